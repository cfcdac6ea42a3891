"""What the single-variant kernels offer on every device."""

from typing import Protocol

from rarescan.array_types import Flags, Floats, Indices, Ints, Singles
from rarescan.kernels.arrays import Carriers, CaseCounts, Layout, Shuffled, SplitCalls, Tilts


class Kernels(Protocol):
    """One trait's kernels on one device. Arguments and results are on the host. Threads may share it."""

    fixed_work: int
    """Carriers to draw in one call of `count_fixed`."""

    def score(self, carriers: Carriers) -> Floats:
        """Return a row of sums a variant, with the columns of `Model.terms`."""

    def score_calls(
        self, calls: SplitCalls, analysed: Indices, rows: Ints, with_missing: Flags
    ) -> tuple[Floats, Floats]:
        """Return the sums of `score` over the carriers of `rows` alone, and the plain sums of their missing calls.

        The second are zero for a row that is not `with_missing`.
        """

    def score_missing(self, calls: SplitCalls, analysed: Indices, rows: Ints) -> Singles:
        """Return the second result of `score_calls` in single precision, which is quicker."""

    def count_cases(self, trait: CaseCounts, layout: Layout) -> Floats:
        """Return each variant's exact log p-value. Its copies must be 1 or 2."""

    def count_windows(
        self, shuffled: Shuffled, layout: Layout, variants: Ints, wanted_p: float, most_draws: int
    ) -> Floats:
        """Return (variants, 3): hits, draws, and 1 where those settle the p-value."""

    def saddlepoint(self, carriers: Carriers, variants: Ints, sums: Floats) -> Floats:
        """Return log p of `variants`, or NaN. `sums` has a row for each of the carriers'."""

    def saddlepoint_series(self, carriers: Carriers, sums: Floats) -> Floats:
        """Return nearly the same, much sooner, for every variant whose tilt is small. The others get NaN."""

    def count(self, layout: Layout, variants: Ints) -> Floats:
        """Return (variants, 2): hits and draws under sequential stopping."""

    def count_fixed(self, layout: Layout, first: int, stop: int) -> Floats:
        """Return each variant's hits in draws `first:stop`. `first` is a multiple of `BATCH`."""

    def sample_tails(self, layout: Layout, tilts: Tilts) -> Floats:
        """Return (variants, 2): log p and its relative standard error."""
