"""The score and its variance, in O(carriers).

With g the mean-imputed genotype, r the residuals, W the weights and Q the model's basis,
U = g'r and Var U = g'Wg - |Q'Wg|^2. The N by N matrix of Correia (2018, A.6) is never formed.
"""

from rarescan.array_types import Floats
from rarescan.jit import portable
from rarescan.kernels.arrays import CASES, MISSING, PROJECTION, SCORE, VARIANCE, Carriers, Model, unsigned


@portable
def imputed_copies(carriers: Carriers, variant: int, entry: int) -> float:
    copies = carriers.copies[entry]
    return carriers.mean[variant] if copies == MISSING else float(copies)


@portable
def add_score_terms(
    model: Model, carriers: Carriers, variant: int, entry: int, sums: Floats, lane: int, lanes: int
) -> None:
    """Add one entry's row of `model.terms` to `sums`. Lanes divide the columns."""
    sample = carriers.samples[entry]
    copies = imputed_copies(carriers, variant, entry)
    terms = model.terms[sample]
    if lane == 0:
        sums[SCORE] += copies * terms[SCORE]
        sums[CASES] += max(carriers.copies[entry], 0.0) * terms[CASES]
        sums[VARIANCE] += copies * copies * terms[VARIANCE]
    for step in range(lane, len(sums) - PROJECTION, lanes):
        column = unsigned(PROJECTION + step)
        sums[column] += copies * terms[column]


@portable
def adjusted_variance(sums: Floats, at: int) -> float:
    """Return Var U, given g'Wg in `sums[at]` and Q'Wg after it."""
    variance = sums[at]
    for column in range(at + 1, len(sums)):
        variance -= sums[column] * sums[column]
    return variance
