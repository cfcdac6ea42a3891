"""One trait's samples, exposure and null fit: all that does not depend on the variant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rarescan.array_types import Bytes, Floats
from rarescan.errors import InputError
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.kernels.gxe.sums import Samples
from rarescan.model.design import Design, build_design
from rarescan.model.null_model import NullModel, fit_null_model
from rarescan.scan.adjustments import rank_normalized


@dataclass(frozen=True)
class GxeCohort:
    """The fits use the standardized exposure, so its origin and unit cannot change a test."""

    design: Design
    """Its last column is the exposure."""
    samples: Samples
    fitted: Floats
    """The null model's risk, or mean."""
    exposure_mean: float
    exposure_sd: float
    exposure_is_binary: bool
    exposed: Bytes
    """1 in the higher of the two exposure groups."""
    frequency_basis: Floats
    """Orthonormal columns of the allele frequency model, the intercept first."""
    frequency_columns: tuple[str, ...]
    theta_features: Floats
    """(thetas, N): what each theta multiplies."""

    @property
    def exposure_length(self) -> float:
        """The coefficient of the basis's last column, over that of the standardized exposure."""
        return float(self.samples.basis[:, -1] @ (self.samples.weights * self.samples.exposure))


def build_cohort(
    phenotypes: Phenotypes,
    trait: Trait,
    exposure: Covariate,
    frequency: Sequence[Covariate] | None,
    *,
    rank_normalize: bool = False,
) -> GxeCohort:
    """Fit the null model. `frequency` models allele frequency; None stands for all covariates."""
    design = build_design(replace(phenotypes, covariates=[*phenotypes.covariates, exposure]), trait)
    design = rank_normalized(design) if rank_normalize else design
    analysed = design.analysed >= 0
    values = exposure.values[analysed]
    if values.min() == values.max():
        raise InputError(
            f"trait {trait.name}: the exposure {exposure.name} has only one value in its samples"
        )
    if design.columns[-1:] != (exposure.name,):
        raise InputError(
            f"trait {trait.name}: the exposure {exposure.name} is a combination of the covariates; "
            "leave out those that repeat it"
        )
    mean, sd = float(values.mean()), float(values.std())
    standardized = (values - mean) / sd
    null = fit_null_model(design)
    basis = _exposure_last(design, null, exposure.name)

    frequency_basis, frequency_columns = design.basis[:, :-1], design.columns[:-1]
    if frequency is not None and design.binary:
        # As a quantitative trait, so that levels with no cases are not reported twice.
        same_samples = replace(trait, values=np.where(analysed, trait.values, np.nan), binary=False)
        chosen = build_design(replace(phenotypes, covariates=list(frequency)), same_samples)
        frequency_basis, frequency_columns = chosen.basis, chosen.columns

    distinct, counts = np.unique(values, return_counts=True)
    cut = distinct[np.argmin(abs(2 * np.cumsum(counts[:-1]) - len(values)))]
    return GxeCohort(
        design=design,
        samples=Samples(basis, null.residuals, null.weights, standardized),
        fitted=null.fitted,
        exposure_mean=mean,
        exposure_sd=sd,
        exposure_is_binary=len(distinct) == 2,
        exposed=(values > cut).astype(np.uint8),
        frequency_basis=frequency_basis,
        frequency_columns=frequency_columns,
        theta_features=standardized[None],
    )


def _exposure_last(design: Design, null: NullModel, exposure: str) -> Floats:
    """Rotate the null model's basis so that all columns but the last span the other covariates."""
    basis = null.arrays.basis
    rotation, lengths, _ = np.linalg.svd(basis.T @ (design.basis[:, :-1] * null.weights[:, None]))
    if np.count_nonzero(lengths > 1e-8) >= basis.shape[1]:
        raise InputError(
            f"trait {design.trait}: the exposure {exposure} separates cases from controls, "
            "so no interaction can be estimated"
        )
    return np.ascontiguousarray(basis @ rotation)
