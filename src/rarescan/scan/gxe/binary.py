"""The maximum likelihood fits of a binary trait, a variant at a time."""

from typing import NamedTuple

import numpy as np

from rarescan.array_types import Floats, Ints
from rarescan.io.summaries.gxe import RETROSPECTIVE_FITS
from rarescan.kernels.arrays import MISSING, Carriers
from rarescan.kernels.gxe.newton import CellFit, People, Terms, fit_cells
from rarescan.scan.gxe.coding import CODES
from rarescan.scan.gxe.cohort import GxeCohort

_SEPARATED = 1e4
"""A log odds ratio with a variance above this is on its way to infinity."""
_MAX_INBREEDING = 0.1
"""An inbreeding coefficient F makes the retrospective variances too small by up to 1 + F."""


class _Submodel(NamedTuple):
    places: Ints
    """Where its coefficients lie in the vector that all models share."""
    terms: Terms
    wanted: int


class BinaryFitter:
    """The four models are nested in one vector of coefficients, so each fit starts where the last ended."""

    def __init__(self, cohort: GxeCohort, genetic_model: str, offset: Floats, exposure_effect: float) -> None:
        count, samples = len(offset), cohort.samples
        self._outcome, self._offset = cohort.design.outcome, offset
        self._counts_alleles = genetic_model in ("additive", "codominant")
        codes = CODES[genetic_model if self._counts_alleles else "additive"]
        width = len(codes)
        frequency = cohort.frequency_basis.T * count**0.5
        covariates = samples.basis[:, :-1].T * samples.weights.sum() ** 0.5
        parts = [np.ones((1, count)), samples.exposure[None], covariates, frequency, cohort.theta_features]
        self._features = np.ascontiguousarray(np.concatenate(parts))
        one, exposure, covariate_rows, frequency_rows, theta_rows = np.split(
            np.arange(len(self._features)), np.cumsum([len(part) for part in parts[:-1]])
        )

        genetic = np.arange(1, width + 1)
        groups: dict[str, tuple[Ints, Ints | int]] = {
            "covariates": (covariate_rows, 0),
            "frequency": (frequency_rows, width + 1),
            "g": (one, genetic),
            "e": (exposure, 0),
            "gxe": (exposure, genetic),
            "theta": (theta_rows, width + 1),
        }
        pairs = [np.array(np.broadcast_arrays(*group), np.int64) for group in groups.values()]
        feature, statistic = np.concatenate(pairs, axis=1)
        bounds = np.cumsum([pair.shape[1] for pair in pairs])
        places = dict(zip(groups, np.split(np.arange(bounds[-1]), bounds[:-1]), strict=True))
        self._frequency_intercept = places["frequency"][0]
        self._null = np.zeros(len(feature))
        self._null[places["e"]] = exposure_effect

        by_genotype = np.concatenate([np.ones((1, 3)), codes])
        cells = np.block([[np.zeros_like(by_genotype), by_genotype], [np.tile(np.arange(3.0), 2)]])
        ways = np.array([1.0, 2.0, 1.0] if self._counts_alleles else [1.0, 1.0, 0.0])

        def model(nuisance: list[str], wanted: list[str]) -> _Submodel:
            chosen = np.concatenate([places[name] for name in nuisance + wanted])
            own_cells = cells if "frequency" in nuisance else np.empty((0, 6))
            terms = Terms(feature[chosen], statistic[chosen], own_cells, ways)
            return _Submodel(chosen, terms, sum(len(places[name]) for name in wanted))

        self._models = {
            "marginal": model(["covariates", "e"], ["g"]),
            "full": model(["covariates"], ["g", "e", "gxe"]),
            "constrained": model(["covariates", "frequency"], ["g", "e", "gxe"]),
            "unconstrained": model(["covariates", "frequency"], ["g", "e", "gxe", "theta"]),
        }

    def fit(
        self,
        carriers: Carriers,
        coding: Floats,
        variant: int,
        *,
        hard_calls: bool,
        score_only: bool,
    ) -> tuple[dict[str, CellFit], str]:
        """Return the logistic fits and the retrospective ones, each only as a pair, and the status.

        With `score_only`, the full fit is one step from the marginal one, so its Wald test is the score test.
        """
        people = self._people(carriers, coding[variant], variant)
        coefficients = np.zeros(len(self._null))
        logistic = self._fit_pair(people, coefficients, ("marginal", "full"), score_only)
        if not logistic or score_only:
            return logistic, "ok" if logistic else "no_convergence"
        if not hard_calls:
            return logistic, "retrospective_needs_hard_calls"
        largest_code = 2 if self._counts_alleles else 1
        share = people.codes[-1].sum() / people.called.sum() / largest_code
        coefficients[self._frequency_intercept] = np.log(share / (1 - share))
        retrospective = self._fit_pair(people, coefficients, RETROSPECTIVE_FITS, False)
        if not retrospective:
            return logistic, "retrospective_no_convergence"
        if self._counts_alleles and not _in_equilibrium(people, retrospective["unconstrained"].chances):
            return logistic, "retrospective_not_in_equilibrium"
        return logistic | retrospective, "ok"

    def _fit_pair(
        self, people: People, coefficients: Floats, names: tuple[str, str], one_step: bool
    ) -> dict[str, CellFit]:
        fits = {}
        for name in names:
            places, terms, wanted = self._models[name]
            own = coefficients[places]
            fit = fit_cells(people, terms, own, wanted, one_step=one_step and name == names[1])
            if fit is None or not fit.covariance.diagonal().max() < _SEPARATED:
                return {}
            coefficients[places] = own
            fits[name] = fit._replace(beta=fit.beta + self._null[places[-wanted:]])
        return fits

    def _people(self, carriers: Carriers, coding: Floats, variant: int) -> People:
        entries = slice(*carriers.indptr[variant : variant + 2])
        listed, copies = carriers.samples[entries], carriers.copies[entries].astype(float)
        missing = copies == MISSING
        codes, called = np.zeros((len(coding) + 2, len(self._outcome))), np.ones(len(self._outcome))
        values = coding[:, :1] * np.minimum(copies, 1) + coding[:, 1:2] * np.maximum(copies - 1, 0)
        codes[0], codes[1:-1, listed] = 1.0, np.where(missing, coding[:, 2:], values)
        codes[-1, listed] = np.where(missing, 0.0, copies if self._counts_alleles else values[0])
        called[listed[missing]] = 0.0
        return People(self._features, self._offset, self._outcome, codes, called)


def _in_equilibrium(people: People, chances: Floats) -> bool:
    """Tell whether the controls have about as many homozygotes as their fitted allele frequencies imply.

    Haploid males on X do not, nor do mixed ancestries that the frequency model cannot tell apart.
    """
    controls = (people.outcome == 0) & (people.called > 0)
    frequency = (chances[1] / 2 + chances[2])[controls] / chances[:3].sum(axis=0)[controls]
    spread, copies = frequency * (1 - frequency), people.codes[-1][controls]
    # The score for F, in homozygotes. It is blind to an error in the frequency.
    excess = abs(((copies == 2) - copies * frequency + frequency**2).sum())
    # The 2 keeps a stray homozygote of a rare variant from counting.
    return bool(excess <= max(_MAX_INBREEDING * spread.sum(), 4 * np.linalg.norm(spread) + 2))
