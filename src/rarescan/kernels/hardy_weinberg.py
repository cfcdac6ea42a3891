"""The exact test of Hardy-Weinberg proportions (Wigginton, Cutler and Abecasis 2005)."""

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.jit import cpu_kernel

_NEGLIGIBLE = 1e-300
_TIE = 1 + 1e-9


@cpu_kernel
def hardy_weinberg_p(hets: Ints, homs: Ints, called: Ints) -> Floats:
    """Return the chance, given the allele counts, of a number of heterozygotes no likelier than `hets`.

    `homs` counts the homozygotes of either allele. A p-value under 1e-300 may come out as 0.
    """
    p_values = np.empty(len(hets))
    for row in range(len(hets)):
        copies = hets[row] + 2 * homs[row]
        others = 2 * called[row] - copies
        mode = copies * others // max(2 * called[row], 1)
        mode += (mode ^ copies) & 1
        # Chances are relative to that of the mode. The first sweep finds the observed one.
        observed = 1.0 if hets[row] == mode else 0.0
        total = tail = 0.0
        for _ in range(2):
            total, tail = 1.0, 1.0 if observed * _TIE >= 1 else 0.0
            for step in (-2, 2):
                count, chance = mode, 1.0
                while 0 <= count + step <= min(copies, others) and chance > _NEGLIGIBLE:
                    low = min(count, count + step)
                    ratio = (copies - low) * (others - low) / ((low + 1) * (low + 2))
                    chance = chance * ratio if step > 0 else chance / ratio
                    count += step
                    if count == hets[row]:
                        observed = chance
                    total += chance
                    tail += chance if chance <= observed * _TIE else 0.0
        p_values[row] = tail / total
    return p_values
