"""What the single-variant kernels offer on every device."""

from typing import Protocol

from rarescan.array_types import Floats, Ints
from rarescan.kernels.arrays import Carriers, Layout, Tilts


class Kernels(Protocol):
    """One trait's kernels on one device. Arguments and results are on the host. Threads may share it."""

    fixed_work: int
    """Carriers to draw in one call of `count_fixed`."""

    def score(self, carriers: Carriers) -> Floats:
        """Return a row of sums a variant, with the columns of `Model.terms`."""

    def saddlepoint(self, carriers: Carriers, variants: Ints, sums: Floats) -> Floats:
        """Return log p of `variants`, or NaN. `sums` is the whole result of `score`."""

    def count(self, layout: Layout, variants: Ints) -> Floats:
        """Return (variants, 2): hits and draws under sequential stopping."""

    def count_fixed(self, layout: Layout, first: int, stop: int) -> Floats:
        """Return each variant's hits in draws `first:stop`. `first` is a multiple of `BATCH`."""

    def sample_tails(self, layout: Layout, tilts: Tilts) -> Floats:
        """Return (variants, 2): log p and its relative standard error."""
