"""One variant's interaction from all cohorts' individual data together (Li 2013, 4.2.1 and 5.2.2).

Each cohort has its own intercept, and its own allele frequency model. All other effects are common.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.summaries.gxe import GENETIC_MODELS
from rarescan.keywords import public
from rarescan.meta.analysis import ENDINGS
from rarescan.meta.empirical_bayes import Fits, estimate_priors, shrink
from rarescan.meta.estimate import Estimate, sandwich
from rarescan.model.newton import Step, maximize

if TYPE_CHECKING:
    import pandas as pd

_CODINGS = {
    "additive": [[0.0], [1.0], [2.0]],
    "dominant": [[0.0], [1.0], [1.0]],
    "recessive": [[0.0], [0.0], [1.0]],
    "codominant": [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]],
}
_MAX_STEPS = 50


class _People(NamedTuple):
    """Complete rows. The exposure is standardised, and covariates are centred within cohorts."""

    outcome: Floats
    genotype: Floats
    exposure: Floats
    membership: Floats
    """An indicator for each cohort."""
    covariates: list[Floats]
    exposure_mean: float
    exposure_sd: float


@public()
def pooled_linear(
    *,
    outcome: ArrayLike,
    genotype: ArrayLike,
    exposure: ArrayLike,
    cohort: ArrayLike,
    covariates: ArrayLike | None = None,
    genetic_model: str = "additive",
) -> "pd.DataFrame":
    """Fit one variant's interaction to the individual data of all cohorts, by least squares.

    Each argument has an entry for each person. People with a NaN are left out.

    Parameters
    ----------
    outcome
        A quantitative trait.
    genotype
        Copies of the effect allele.
    exposure
        Numbers.
    cohort
        Labels. Each cohort gets its own intercept.
    covariates
        A numeric column each.
    genetic_model : {"additive", "dominant", "recessive", "codominant"}
        Coding of the effect allele.

    Returns
    -------
    DataFrame
        The columns `estimator` (here `ipd`), `term` (`g` at exposure zero, `e`, `gxe`; with `_hom` too if
        codominant), `beta`, `se` and `neg_log10_p`. The last is the test of all the row's genotype terms.

    Examples
    --------
    >>> import numpy as np
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> genotype, exposure = rng.binomial(2, 0.3, 1000), rng.normal(size=1000)
    >>> outcome, cohort = rng.normal(0.2 * genotype * exposure), np.arange(1000) % 4
    >>> fits = rarescan.pooled_linear(outcome=outcome, genotype=genotype, exposure=exposure, cohort=cohort)
    """
    people = _prepare(outcome, genotype, exposure, cohort, genetic_model, covariates)
    terms = _terms(_code(people.genotype, genetic_model), people.exposure)
    design = np.hstack([terms, _independent(np.hstack([people.membership, *people.covariates]))])
    covariance = _invert(design.T @ design)
    beta = covariance @ (design.T @ people.outcome)
    if len(design) <= len(beta):
        raise InputError("there are no more samples than coefficients")
    covariance *= ((people.outcome - design @ beta) ** 2).sum() / (len(design) - len(beta))
    return _table({"ipd": Estimate(beta, covariance).part(slice(terms.shape[1]))}, people)


@public()
def pooled_case_control(
    *,
    outcome: ArrayLike,
    genotype: ArrayLike,
    exposure: ArrayLike,
    cohort: ArrayLike,
    covariates: ArrayLike | None = None,
    frequency_covariates: ArrayLike | None = None,
    genetic_model: str = "additive",
) -> "pd.DataFrame":
    """Fit one variant's interaction on a rare disease to the individual data of all cohorts.

    Each argument has an entry for each person. People with a NaN are left out.

    Parameters
    ----------
    outcome
        1 for a case and 0 for a control.
    genotype
        Copies of the effect allele, as hard calls.
    exposure
        Numbers.
    cohort
        Labels. Each cohort gets its own intercept.
    covariates
        A numeric column each.
    frequency_covariates
        Numeric columns that model the allele frequency in each cohort.
    genetic_model : {"additive", "dominant", "recessive", "codominant"}
        Coding of the effect allele.

    Returns
    -------
    DataFrame
        As for `pooled_linear`, with the estimators `logistic`, `unconstrained`, `constrained`, `eb1`, `eb2`, `eb3`
        and `linear_bayes`.

    Examples
    --------
    >>> import numpy as np
    >>> import rarescan
    >>> rng = np.random.default_rng(1)
    >>> genotype, exposure = rng.binomial(2, 0.3, 1000), rng.normal(size=1000)
    >>> ill, cohort = rng.binomial(1, 0.5, 1000), np.arange(1000) % 4
    >>> fits = rarescan.pooled_case_control(outcome=ill, genotype=genotype, exposure=exposure, cohort=cohort)
    """
    people = _prepare(outcome, genotype, exposure, cohort, genetic_model, covariates, frequency_covariates)
    if not np.isin(people.outcome, (0, 1)).all() or not np.isin(people.genotype, (0, 1, 2)).all():
        raise InputError("outcome must be 0 or 1, and genotype 0, 1 or 2")
    cases, membership, level = people.outcome.astype(int), people.membership, people.genotype.astype(int)
    if not ((cases @ membership > 0) & ((1 - cases) @ membership > 0)).all():
        raise InputError("every cohort needs cases and controls")
    risk_terms = _independent(np.hstack([membership, people.covariates[0]]))
    observed = np.hstack([_terms(_code(people.genotype, genetic_model), people.exposure), risk_terms])
    logistic = _fit_cells(np.stack([0 * observed, observed], axis=1), cases, np.zeros(2))

    codes, orders = np.array(_CODINGS[genetic_model]), np.log([1.0, 2.0, 1.0])
    if genetic_model in ("dominant", "recessive"):
        codes, orders, level = np.array([[0.0], [1.0]]), np.zeros(2), codes[level, 0].astype(int)
    by_cohort = [membership * column[:, None] for column in people.covariates[1].T]
    frequency_terms = _independent(np.hstack([membership, *by_cohort]))
    centred = people.exposure - membership @ (people.exposure @ membership / membership.sum(axis=0))
    frequency_terms = np.hstack([frequency_terms, membership * centred[:, None]])
    cells = []
    for diseased in (0, 1):
        for copies, code in enumerate(codes):
            terms = _terms(np.tile(code, (len(cases), 1)), people.exposure)
            cells.append(np.hstack([diseased * terms, diseased * risk_terms, copies * frequency_terms]))
    features, chosen, offsets = np.stack(cells, axis=1), cases * len(codes) + level, np.tile(orders, 2)
    cohorts, common = membership.shape[1], slice(2 * codes.shape[1] + 1)
    tied = _fit_cells(features[:, :, :-cohorts], chosen, offsets)
    free = _fit_cells(features, chosen, offsets, np.append(tied.value, np.zeros(cohorts)))

    theta = free.part(slice(-cohorts, None))
    priors = estimate_priors(theta.value[:, None], theta.se[:, None] ** 2)
    # The covariance of theta with the common effects carries its prior over to them.
    shared = free.covariance[common, -cohorts:]
    gain = shared @ _invert(theta.covariance + priors.mixture_variance[0] * np.eye(cohorts))
    free, tied = free.part(common), tied.part(common)
    first, second = (Estimate(*(array[..., None] for array in fit)) for fit in (free, tied))
    shrunk = shrink(Fits(first, second, second.covariance), priors)
    estimates = {"logistic": logistic.part(common), "unconstrained": free, "constrained": tied}
    estimates |= {name: Estimate(*(array[..., 0] for array in each)) for name, each in shrunk.items()}
    estimates["linear_bayes"] = Estimate(free.value - gain @ theta.value, free.covariance - gain @ shared.T)
    return _table(estimates, people)


def _prepare(
    outcome: ArrayLike,
    genotype: ArrayLike,
    exposure: ArrayLike,
    cohort: ArrayLike,
    genetic_model: str,
    *covariates: ArrayLike | None,
) -> _People:
    import pandas as pd

    if genetic_model not in GENETIC_MODELS:
        raise InputError(f"genetic_model must be one of {', '.join(GENETIC_MODELS)}, not {genetic_model!r}")
    try:
        labels = pd.factorize(np.asarray(cohort))[0]
        core = np.column_stack([np.asarray(each, float) for each in (outcome, genotype, exposure, labels)])
        blocks = [
            np.column_stack([core[:, :0], np.asarray(core[:, :0] if each is None else each, float)])
            for each in covariates
        ]
    except (ValueError, TypeError) as error:
        raise InputError(f"the data must be numbers, with a row a sample in each argument: {error}") from None
    complete = np.isfinite(np.hstack([core, *blocks])).all(axis=1) & (labels >= 0)
    y, g, e, labels = core[complete].T
    if not len(e) or not np.ptp(e) or g.min() < 0 or g.max() > 2:
        raise InputError("the exposure must vary among complete rows, and genotypes lie from 0 to 2")
    membership = (labels[:, None] == np.unique(labels)).astype(float)
    scaled = []
    for all_rows in blocks:
        block = all_rows[complete]
        centred = block - membership @ (membership.T @ block / membership.sum(axis=0)[:, None])
        scaled.append(centred / np.where(np.ptp(block, axis=0) > 0, block.std(axis=0), np.inf))
    return _People(y, g, (e - e.mean()) / e.std(), membership, scaled, e.mean(), e.std())


def _code(genotype: Floats, genetic_model: str) -> Floats:
    if genetic_model == "additive":
        return genotype[:, None]
    if (genotype % 1).any():
        raise InputError(f"the {genetic_model} model needs genotypes of 0, 1 or 2, not dosages")
    return np.array(_CODINGS[genetic_model])[genotype.astype(int)]


def _terms(coded: Floats, exposure: Floats) -> Floats:
    return np.column_stack([coded, exposure, coded * exposure[:, None]])


def _independent(columns: Floats) -> Floats:
    """Drop columns that others determine, such as a covariate that is constant in a cohort."""
    triangle, order = linalg.qr(columns, mode="r", pivoting=True)
    sizes = abs(np.diag(triangle))
    return columns[:, np.sort(order[: np.count_nonzero(sizes > 1e-9 * sizes[0])])]


def _invert(information: Floats) -> Floats:
    values, vectors = np.linalg.eigh(information)
    if not values[0] > 1e-11 * values[-1]:
        raise InputError("the model cannot be fitted: a term is constant or collinear, or a group is empty")
    return (vectors / values) @ vectors.T


def _fit_cells(
    features: Floats, chosen: np.ndarray, offsets: Floats, start: Floats | None = None
) -> Estimate:
    """Fit by Newton's method a model in which each person falls in one cell, with log weight `features @ beta`."""
    people = np.arange(len(features))
    observed, flat = features[people, chosen].sum(axis=0), features.reshape(-1, features.shape[2])

    def evaluate(beta: Floats) -> tuple[float, Floats]:
        log_chances = (flat @ beta).reshape(features.shape[:2]) + offsets
        log_chances -= np.logaddexp.reduce(log_chances, axis=1, keepdims=True)
        return log_chances[people, chosen].sum(), log_chances

    def newton_step(_beta: Floats, log_chances: Floats) -> Step[Floats]:
        chances = np.exp(log_chances)
        means = (chances[:, None, :] @ features)[:, 0]
        weighted = flat * np.sqrt(chances).reshape(-1, 1)
        covariance = _invert(weighted.T @ weighted - means.T @ means)
        change = covariance @ (observed - means.sum(axis=0))
        # Convergence is judged by the step itself, which never shrinks under separation.
        return Step(change, remaining=abs(change).max(), curvature=covariance, allowed_fall=1e-8)

    if start is None:
        start = np.zeros(features.shape[2])
    ascent = maximize(evaluate, newton_step, start, tolerance=1e-5, max_steps=_MAX_STEPS)
    if ascent.status != "converged":
        raise InputError("the model did not converge: cases and controls may be separated")
    return Estimate(ascent.position + ascent.last_step.change, ascent.last_step.curvature)


def _table(estimates: dict[str, Estimate], people: _People) -> "pd.DataFrame":
    """List the estimates on the exposure's own scale."""
    import pandas as pd

    size = len(next(iter(estimates.values())).value)
    width = size // 2
    rescale = np.diag([1.0] * width + [1 / people.exposure_sd] * (width + 1))
    rescale[:width, width + 1 :] = -people.exposure_mean / people.exposure_sd * np.eye(width)
    groups = {"g": slice(width), "e": slice(width, width + 1), "gxe": slice(width + 1, None)}
    rows = []
    for name, each in estimates.items():
        fit = Estimate(
            (rescale @ each.value)[:, None], sandwich(rescale, each.covariance, rescale)[..., None]
        )
        for term, group in groups.items():
            part = fit.part(group)
            for ending, beta, se in zip(ENDINGS, part.value, part.se, strict=False):
                rows.append((name, term + ending, beta[0], se[0], part.neg_log10_p()[0]))
    return pd.DataFrame(rows, columns=["estimator", "term", "beta", "se", "neg_log10_p"])
