"""The columns of several sets, with their scores and variances."""

from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats, Ints
from rarescan.kernels.arrays import PROJECTION, SCORE
from rarescan.kernels.genes.columns import Columns, Outcomes, add_columns
from rarescan.scan.genes.sets import VariantSet
from rarescan.scan.variants.trait_model import TraitModel


@dataclass(frozen=True)
class SetColumns:
    """Set `s` owns columns `bounds[s]:bounds[s + 1]`: its collapsed variants, each other one, and the burden."""

    model: TraitModel
    outcomes: Outcomes
    sets: list[VariantSet]
    bounds: Ints
    burdens: Ints
    """Each set's last column."""
    genotypes: Columns
    """The weighted copies of the samples that have any."""
    score: Floats
    projection: Floats
    """On the covariates, with a row for each column."""
    raw_variance: Floats
    variance: Floats
    """What the covariates leave of `raw_variance`; 0 in a column that is not informative."""
    informative: Flags
    cauchy_weights: Floats
    dispersion: float


def build_columns(
    model: TraitModel, outcomes: Outcomes, variants: Columns, sums: Floats, sets: list[VariantSet]
) -> SetColumns:
    """Add up the weighted variants of each set. `sums` holds the score kernel's row for each of `variants`."""
    sizes = [_variants_per_column(each) for each in sets]
    bounds = np.cumsum([0, *map(len, sizes)])
    counts = np.concatenate(sizes)
    starts = np.concatenate(([0], np.cumsum(counts)))
    # A set's variants are listed twice: once for their own columns, and once for the burden.
    twice = [each for each in sets for _ in range(2)]
    members = np.concatenate([each.members for each in twice])
    weights = np.concatenate([each.weights for each in twice])
    columns = add_columns(variants, starts, members, weights, len(outcomes.stratum))

    totals = np.add.reduceat(sums[members] * weights[:, None], starts[:-1])
    projection = totals[:, PROJECTION:]
    squares = (columns.called + columns.imputed) ** 2 * model.null.weights[columns.samples]
    raw_variance = np.add.reduceat(squares, columns.indptr[:-1])
    variance = raw_variance - (projection**2).sum(axis=1)
    informative = variance > 1e-6 * raw_variance
    variance[~informative] = 0.0

    mean_maf = np.add.reduceat(np.concatenate([each.maf for each in twice]), starts[:-1]) / counts
    mean_weight = np.add.reduceat(weights, starts[:-1]) / counts
    return SetColumns(
        model=model,
        outcomes=outcomes,
        sets=sets,
        bounds=bounds,
        burdens=bounds[1:] - 1,
        genotypes=columns,
        score=totals[:, SCORE],
        projection=projection,
        raw_variance=raw_variance,
        variance=variance,
        informative=informative,
        cauchy_weights=mean_weight**2 * mean_maf * (1 - mean_maf),
        dispersion=model.dispersion,
    )


def _variants_per_column(variant_set: VariantSet) -> list[int]:
    total, collapsed = len(variant_set.members), variant_set.collapsed
    sizes = [1] * (total - collapsed)
    if collapsed:
        sizes.insert(0, collapsed)
    return [*sizes, total]
