"""The bundles of arrays that kernels take. N is the number of analysed samples, K of covariate columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Floats, Indices, Ints, Singles

unsigned = np.uint64
"""Wraps an index in a hot loop: numba checks signed indices for negative values, which stops vectorisation."""

Total = Callable[[float], float]
"""Sums a number over the lanes that share one variant, and gives each of them the result.

Arithmetic that takes `lane`, `lanes` and `total` visits items `lane, lane + lanes, ...`. A CPU thread is
one lane; a CUDA block has one for each thread.
"""

MISSING = -1.0
"""The value in `Carriers.copies` of a sample with no call."""

# Columns of `Model.terms`, and of the sums made from them.
SCORE, CASES, VARIANCE, PROJECTION = 0, 1, 2, 3


class Carriers(NamedTuple):
    """Minor-allele carriers and missing calls among the analysed samples, a row a variant."""

    indptr: Ints
    samples: Indices
    copies: NDArray[np.float32]
    mean: Floats
    """Mean copies of the called samples, which a missing call counts as."""


class SplitCalls(NamedTuple):
    """A block's carriers and, apart from them, its missing calls. Samples are numbered as in the file.

    It knows nothing of any trait, so all traits read the same one.
    """

    indptr: Ints
    samples: Indices
    copies: Singles
    missing_indptr: Ints
    missing: Indices


class Model(NamedTuple):
    """The null fit, as the score and saddlepoint kernels read it."""

    terms: Floats
    """(N, 3 + K): weighted residual, 1 for a case, weight, then weight times `basis`.

    A quantitative trait has no cases. That column holds its weight times its squared residual.
    """
    basis: Floats
    """(N, K): the covariates, rotated so that basis' diag(weight) basis is the identity."""
    risk: Floats
    total_weight: float


class Strata(NamedTuple):
    """The samples ranked by stratum and then by residual. A place in that order is a rank."""

    rank: Indices
    """(N,) by sample."""
    stratum: Indices
    """(N,) by sample."""
    bounds: Ints
    """Stratum `s` holds ranks `bounds[s]:bounds[s + 1]`."""
    residuals: Floats
    """(N,) by rank, summing to zero in each stratum."""
    variance_terms: Floats
    """(N, 1 + K) by rank: weight, then weight times basis. No columns unless the statistic is standardized."""
    residual_sums: Floats
    """(N + 1,) running sums of `residuals`."""
    weight_sums: Floats
    scale: float
    """The largest absolute residual."""
    tie_weight: float
    """What a draw that ties with the observed statistic counts for: 1, or 0.5 for mid-p."""


class Places(NamedTuple):
    """`Strata.rank` and `Strata.stratum` by the samples of the file."""

    rank: Indices
    stratum: NDArray[np.uint8] | Indices
    """The number of strata, for a sample that is not analysed. Bytes, where they do, stay in the cache."""


class CaseCounts(NamedTuple):
    """What the exact test of a binary trait needs. In each stratum, the cases have the last ranks."""

    bounds: Ints
    """As in `Strata`."""
    cases: Ints
    """By stratum."""
    log_factorials: Floats
    """Up to the size of the largest stratum."""
    tie_weight: float


class Shuffled(NamedTuple):
    """`Strata.residuals` in a random order within each stratum."""

    residuals: Floats
    """Or singles."""
    place: Indices
    """Where each rank went."""


class DrawTable(NamedTuple):
    """Draws without replacement that all variants share."""

    sums: Floats
    """`sums[first[s] + k, b]` adds up the first `k + 1` residuals of draw `b` from stratum `s`."""
    first: Ints
    depth: Ints
    """The number of rows of each stratum."""


class Layout(NamedTuple):
    """What a permutation keeps fixed. A group is one variant's carriers in one stratum."""

    groups: Ints
    """Variant `v` owns groups `groups[v]:groups[v + 1]`, in rising order of stratum."""
    stratum: Indices
    carrier_bounds: Ints
    """Group `g` owns `copies[carrier_bounds[g]:carrier_bounds[g + 1]]`."""
    copies: Floats
    """Each carrier's genotype, or any other positive value such as a gene's burden. Falls within a group."""
    missing_bounds: Ints
    """Likewise for `missing`."""
    missing: Indices
    """Ranks with no call, which no draw may take."""
    key: NDArray[np.uint64]
    centre: Floats
    """Mean of the score over all permutations."""
    observed: Floats
    """Distance of the observed score from `centre`; in standard deviations if standardized."""
    tolerance: Floats
    """Scores closer than this are ties."""
    imputed: Floats
    """(variants, 1 + K) or no columns: the missing calls' share of the summed `variance_terms`."""


class Tilts(NamedTuple):
    """Proposals for tail sampling: each group's stratum cut into classes of similar residuals.

    Sides 0 and 1 are the upper and the lower tail.
    """

    theta: Floats
    """(variants, 2). Negative where no permutation reaches that tail."""
    classes: Ints
    """(groups, 2, 2): the first and the past-the-end class of each group and side."""
    chances: Ints
    """(groups, 2, 2): likewise in `inverse_chance`."""
    start: Indices
    size: Indices
    called: Indices
    inverse_chance: Floats
    """By kind of carrier, then by class: 1 / P(a member is of this kind | it is of no earlier kind)."""


class Scratch(NamedTuple):
    """Working memory of one lane."""

    taken: Ints
    """Hash set of the ranks in the current draw: see `draws.draw_rank`."""
    absent: NDArray[np.uint32]
    """A bit a rank, set for the variant's missing calls. All lanes of a variant share it."""
    sums: Floats
    """The current draw's summed `variance_terms`."""
    remaining: Floats
    """Members of each class not yet drawn, and after those the running sums of the classes' rates."""
