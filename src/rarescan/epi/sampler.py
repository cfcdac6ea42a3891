"""Posterior draws by nutpie's No-U-Turn sampler, and ArviZ's diagnostics. Both are the extra `bayes`.

A model is a plain function from parameters to log density and gradient, so nothing is compiled.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rarescan.array_types import Floats
from rarescan.epi.checks import check_count, import_extra
from rarescan.epi.result import Row

LogDensity: TypeAlias = Callable[[Floats], tuple[float, Floats]]

MAX_R_HAT = 1.01
MIN_EFFECTIVE_DRAWS = 400
"""Both limits are those of Vehtari et al. (2021)."""


@dataclass(frozen=True)
class Chains:
    draws: Floats
    """Shape (chains, draws, parameters), without the warm-up."""
    divergences: int

    @property
    def pooled(self) -> Floats:
        return self.draws.reshape(-1, self.draws.shape[-1])


@dataclass(frozen=True)
class Diagnostics:
    """The largest rank-normalised R-hat and the smallest bulk or tail effective sample size."""

    r_hat: float
    effective_draws: float
    divergences: int
    converged: bool
    note: str
    warnings: tuple[str, ...]


def require_sampler() -> Any:
    """Import nutpie. Call it before slow preparations, so that a missing extra is reported at once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import.
        return import_extra("nutpie", "bayes", "a Bayesian fit")


def sample_posterior(
    log_density: LogDensity,
    start: Floats,
    *,
    scale: Floats | None = None,
    seed: int = 0,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float = 0.8,
) -> Chains:
    """Sample a density on unconstrained parameters, which must be finite at `start`.

    `scale` is a guess at the posterior's spread: standard deviations, or a Cholesky factor of the covariance,
    which also takes the correlations out of the sampler's way. Chains start about that far from `start`.
    A step onto a density of -inf or NaN is rejected, and counts as a divergence.
    """
    check_count("--draws", draws, 100)
    check_count("--seed", seed, 0)
    nutpie = require_sampler()
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(start)
    factor = np.ones(size) if scale is None else scale
    times: Any = np.multiply if factor.ndim == 1 else np.matmul

    def whitened(position: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = log_density(start + times(factor, position))
            return float(value), times(gradient, factor)

    def initial_point(chain_seed: int) -> Floats:
        position = np.random.default_rng(chain_seed).uniform(-1.5, 1.5, size)
        for _ in range(60):
            if math.isfinite(whitened(position)[0]):
                break
            position /= 2
        return position

    model = from_pyfunc(
        size,
        lambda: whitened,
        lambda *_: lambda position: {"parameters": start + times(factor, position)},
        [np.dtype(np.float64)],
        [(size,)],
        ["parameters"],
        make_initial_point_fn=initial_point,
    )
    # One core, as the density holds the interpreter's lock. The blocking call would take Ctrl-C for "enough draws".
    running = nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=1,
        seed=int(np.random.default_rng(seed).integers(1, 2**63)),
        target_accept=target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        trace = running.wait()
    except (KeyboardInterrupt, SystemExit):
        running.cancel()
        raise
    values = np.asarray(trace.posterior["parameters"]).reshape(chains, draws, size)
    return Chains(values, int(np.sum(trace.sample_stats["diverging"].values)))


def diagnose(draws: Floats, names: Sequence[str], *, divergences: int = 0) -> Diagnostics:
    """Judge draws of shape (chains, draws, quantities), from this sampler or any other."""
    stats = import_extra("arviz_stats.base", "bayes", "a Bayesian fit").array_stats
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        r_hats = np.nan_to_num(stats.rhat(draws, **axes), nan=np.inf, posinf=np.inf)
        tails = stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
        sizes = np.nan_to_num(np.minimum(stats.ess(draws, **axes), tails))
    r_hat, effective = float(r_hats.max()), float(sizes.min())
    total = draws.shape[0] * draws.shape[1]
    problems = []
    if r_hat >= MAX_R_HAT:
        problems.append(
            f"The chains disagree (R-hat {r_hat:.3f} for {names[r_hats.argmax()]}): raise --draws."
        )
    if effective < MIN_EFFECTIVE_DRAWS:
        problems.append(f"Only {effective:.0f} effective draws of {names[sizes.argmin()]}: raise --draws.")
    if divergences:
        problems.append(
            f"{divergences:,} of {total:,} transitions diverged: the tails may be explored badly."
        )
    note = (
        f"{draws.shape[0]} chains of {draws.shape[1]:,} draws; R-hat at most {r_hat:.3f}, "
        f"at least {effective:,.0f} effective draws."
    )
    converged = r_hat < MAX_R_HAT and divergences <= 0.01 * total
    return Diagnostics(r_hat, effective, divergences, converged, note, tuple(problems))


def credible_interval(draws: Floats, level: float, *, hpd: bool = False) -> tuple[float, float]:
    """Return the equal-tailed interval or, with `hpd`, the shortest one."""
    if hpd:
        stats = import_extra("arviz_stats.base", "bayes", "an HPD interval").array_stats
        lower, upper = stats.hdi(draws.ravel(), level)
    else:
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    return float(lower), float(upper)


def posterior_row(
    term: str, draws: Floats, scale: str, *, level: float = 0.95, log: bool = False, hpd: bool = False
) -> Row:
    """Return the median, standard deviation and interval. With `log`, draws are log ratios, shown as ratios."""
    reported = np.exp(np.minimum(draws, 700)) if log else draws
    lower, upper = credible_interval(reported, level, hpd=hpd)
    return Row(term, float(np.median(reported)), float(np.std(draws, ddof=1)), lower, upper, math.nan, scale)
