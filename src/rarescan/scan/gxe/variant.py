"""The scan's fits for one variant held in memory."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.phenotypes import Covariate, Phenotypes, Trait
from rarescan.io.summaries.gxe import Fit
from rarescan.kernels.arrays import MISSING, Carriers
from rarescan.keywords import public
from rarescan.scan.gxe.cohort import build_cohort
from rarescan.scan.gxe.fitter import STATUSES, BlockFits, GxeFitter
from rarescan.scan.gxe.options import GxeOptions


@dataclass(frozen=True)
class VariantFit:
    """Terms are in the order of `rarescan.io.gxe_summary.terms`, with the main effect at `exposure_mean`."""

    status: str
    n: int
    exposure_mean: float
    exposure_variance: float
    _block: BlockFits = field(repr=False)

    def fit(self, name: str, *, robust: bool = False) -> Fit:
        """Return `marginal`, `full`, or for a binary outcome `constrained` or `unconstrained`. NaN if it failed."""
        if name not in self._block.fits:
            raise ValueError(f"name one of the fits: {', '.join(self._block.fits)}")
        estimates = self._block.fits[name]
        return Fit(estimates.beta[0].copy(), estimates.covariance(robust)[0].copy())

    def cross(self, *, robust: bool = False) -> Floats:
        """Return cov(unconstrained, constrained), as `gxe_summary.read_cross` does."""
        own, cross = self.fit("constrained").covariance, self._block.cross[0]
        return cross.copy() if robust else np.eye(*cross.shape) @ own


@public()
def fit_variant(
    genotype: ArrayLike,
    exposure: ArrayLike,
    outcome: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    genetic_model: str = "additive",
    frequency_covariates: ArrayLike | None = None,
    study: ArrayLike | None = None,
    min_carriers: int = 5,
) -> VariantFit:
    """Fit one variant's interaction from arrays, with the kernels of `scan_gxe`. NaN is missing.

    Parameters
    ----------
    genotype
        Each person's copies of the effect allele.
    exposure
        A number for each person.
    outcome
        The trait. One of 0s and 1s is binary.
    covariates
        Numbers, a row a person.
    genetic_model : {"additive", "dominant", "recessive", "codominant"}
        Coding of the effect allele.
    frequency_covariates
        The numbers that model allele frequency. By default they are `covariates`. They may have no columns.
    study
        Labels of pooled cohorts. Each gets its own intercept, allele frequency model and theta, and the
        unconstrained fit ends with the thetas in sorted order of label.
    min_carriers
        Fewest carriers needed in each exposure group.

    Returns
    -------
    VariantFit
        `fit(name)` gives a model's coefficients and their covariance.

    Examples
    --------
    >>> import numpy as np
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> genotype, exposure = rng.binomial(2, 0.3, 1000), rng.normal(size=1000)
    >>> result = rarescan.fit_variant(genotype, exposure, rng.binomial(1, 0.5, 1000), genetic_model="dominant")
    >>> beta, covariance = result.fit("unconstrained", robust=False)
    """
    options = GxeOptions(genetic_model=genetic_model, min_carriers=min_carriers)
    count = np.size(outcome)
    [y], [e], [copies] = (
        _columns(name, values, count, single=True)
        for name, values in (("outcome", outcome), ("exposure", exposure), ("genotype", genotype))
    )
    if ((copies < 0) | (copies > 2)).any():
        raise InputError("genotype must be from 0 to 2, or NaN for no call")
    adjusted = [] if covariates is None else _columns("covariates", covariates, count)
    frequency = adjusted
    if frequency_covariates is not None:
        frequency = _columns("frequency_covariates", frequency_covariates, count)
    y = np.where(np.isnan([y, *frequency]).any(axis=0), np.nan, y)
    members = np.ones((1, count))
    if study is not None:
        if np.shape(study) != (count,):
            raise InputError(f"study has shape {np.shape(study)} for {count:,} people")
        labels, codes = np.unique(np.asarray(study), return_inverse=True)
        members = (codes == np.arange(len(labels))[:, None]).astype(float)
        frequency = [*members[1:], *(column * member for member in members for column in frequency)]
        adjusted = [*members[1:], *adjusted]

    trait = Trait("outcome", y, bool(np.isin(y[~np.isnan(y)], (0, 1)).all()), "as given")
    cohort = build_cohort(
        Phenotypes([trait], _named("covariate", adjusted), None, {}),
        trait,
        Covariate("exposure", e, None),
        None if frequency is adjusted else _named("frequency covariate", frequency),
    )
    analysed = cohort.design.analysed >= 0
    cohort = replace(cohort, theta_features=members[:, analysed] * cohort.samples.exposure)

    copies = copies[analysed]
    called = ~np.isnan(copies)
    alt_is_minor = copies[called].sum() <= called.sum()
    minor = np.where(called, copies if alt_is_minor else 2 - copies, MISSING).astype(np.float32)
    listed = np.flatnonzero(minor).astype(np.int32)
    mean = minor[called].sum(dtype=float) / max(called.sum(), 1)
    carriers = Carriers(np.array([0, len(listed)]), listed, minor[listed], np.array([mean]))
    problem = np.array([0 if called.any() else STATUSES.index("no_genotypes")], np.uint8)
    block = GxeFitter(cohort, options, "cpu", many_variants=False).fit(
        carriers, np.array([alt_is_minor]), problem
    )
    status = STATUSES[block.status[0]]
    return VariantFit(status, int(called.sum()), cohort.exposure_mean, cohort.exposure_sd**2, block)


def _columns(name: str, given: ArrayLike, count: int, *, single: bool = False) -> list[Floats]:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from error
    if values.shape[:1] != (count,) or values.ndim > (1 if single else 2):
        raise InputError(f"{name} has shape {values.shape} for {count:,} people")
    if np.isinf(values).any():
        raise InputError(f"{name} has an infinite value")
    return [values] if values.ndim == 1 else list(values.T)


def _named(kind: str, columns: list[Floats]) -> list[Covariate]:
    return [Covariate(f"{kind} {number}", column, None) for number, column in enumerate(columns, 1)]
