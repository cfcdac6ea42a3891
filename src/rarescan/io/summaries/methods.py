"""What the `method` column of a `scan` result tells of the test that was run."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rarescan.array_types import Flags, Floats

_MOST_ENUMERATED_MAC = 4
"""A sum of residuals is enumerated for at most two carriers."""


@dataclass
class MethodsSeen:
    """Gathers signs of whether a binary trait's permutations counted cases or summed residuals."""

    permuted: bool = False
    sampled: bool = False
    """A count of cases is never sampled."""
    exact_for_many: bool = False

    def add(self, methods: pa.Array, mac: Floats) -> Flags:
        """Take in a batch of rows, and return which of them were permuted."""
        permuted, exact = _match(methods, "perm|own_risks"), _match(methods, "perm_exact|own_risks")
        self.permuted |= bool(permuted.any())
        self.sampled |= bool((permuted & ~exact).any())
        self.exact_for_many |= bool((exact & (mac > _MOST_ENUMERATED_MAC)).any())
        return permuted

    def show_counts(self, genetic_model: str) -> bool:
        """Under a coding that is not additive, the MAC does not tell the number of carriers."""
        return not self.sampled and (self.exact_for_many or genetic_model != "additive")


def _match(methods: pa.Array, pattern: str) -> Flags:
    found = pc.match_substring_regex(methods, pattern, ignore_case=True).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False), np.bool_)
