"""The public function behind `rarescan epi network`."""

import functools
import logging
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import optimize

from rarescan.array_types import Floats
from rarescan.epi.checks import as_names, check_count
from rarescan.epi.keywords import OutputKeywords, estimator
from rarescan.epi.network.effects import effect_rows
from rarescan.epi.network.epidemic import GROUPS, OUTCOMES, Plan, run_replicate
from rarescan.epi.network.fit import Fit, fit_formation, statistics
from rarescan.epi.network.kernels import Formation
from rarescan.epi.network.model import NetworkModel, load_model
from rarescan.epi.network.monte_carlo import SPREAD, Workers, divide
from rarescan.epi.network.result import NetworkResult
from rarescan.epi.network.schema import MAX_REPLICATES
from rarescan.epi.result import Row
from rarescan.errors import InputError

_log = logging.getLogger("rarescan")
_PER_ACT = "transmission.per_act_probability"
_LEAST_PER_ACT = 1e-12
_FEW_REPLICATES = 20


@estimator
def simulate_network(
    model: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    *,
    scenarios: Sequence[str] = (),
    replicates: int | None = None,
    calibrate: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
    **shared: Unpack[OutputKeywords],
) -> NetworkResult:
    """Simulate HIV transmission on a fitted partnership network, under scenarios of testing and treatment.

    This is `rarescan epi network`. See docs/epi/network.md.

    Parameters
    ----------
    model
        A TOML file, or a mapping of the same shape. By default it is Delaney's (2015) example, which also supplies
        absent keys, and which `write_network_example` writes.
    scenarios
        The scenarios to run. By default, all. The baseline and the parts of a combination always run.
    replicates
        Runs of each scenario. By default, the model's number, or 100.
    calibrate
        First set the per-act probability to give the baseline this median incidence per 100 person-years.
    seed
        Seed of all random numbers.
    threads
        Number of CPU threads. By default, all available.
    progress
        Show a progress bar when standard error is a terminal.

    Returns
    -------
    NetworkResult
        Each scenario's measures in `table`. `measure(name)` picks one.

    Examples
    --------
    >>> import rarescan
    >>> model = {"scenarios": {"more care": {"treatment": {"suppressed": 0.8}}}}
    >>> result = rarescan.simulate_network(model, replicates=5)
    >>> averted = result.measure("percent averted")
    """
    check_count("--seed", seed, 0)
    if threads is not None:
        check_count("--threads", threads, 1)
    if calibrate is not None and not 0 < calibrate < math.inf:
        raise InputError(f"--calibrate must be a positive incidence per 100 person-years, not {calibrate:g}")
    loaded = load_model(model)
    count = loaded["simulation.replicates"] if replicates is None else replicates
    check_count("--replicates", count, 1)
    if count > MAX_REPLICATES:
        raise InputError(f"--replicates must be at most {MAX_REPLICATES:,}, not {count:,}")
    names, workers = loaded.select(as_names(scenarios)), Workers(threads, progress)

    fit = fit_formation(loaded, workers)
    if calibrate is not None:
        loaded = loaded.changed(
            {_PER_ACT: _calibrated(loaded, fit.formation, calibrate, count, seed, workers)}
        )
    _log.info("simulating %s of %s", _counted(count, "replicate"), _counted(len(names), "scenario"))
    plans = [Plan.of(loaded.changed(loaded.scenarios[name].changes)) for name in names]
    done = workers.map(functools.partial(run_replicate, plans, fit.formation, seed), count, "simulating")
    runs = _runs(names, np.array([outcomes for outcomes, _ in done]))
    network = _with_last_day(fit.table, np.array([census for _, census in done]))
    columns = [*Row._fields, "scenario", "measure", *SPREAD, "target"]
    return NetworkResult(
        title="HIV incidence on a partnership network",
        table=pd.DataFrame([*effect_rows(loaded, runs), *network.to_dict("records")], columns=columns),
        runs=runs,
        network=network,
        coefficients=fit.coefficients(),
        per_act_probability=loaded[_PER_ACT],
        converged=not network["missed"].any(),
        notes=_notes(loaded, fit, count, seed, calibrate),
        warnings=tuple(_warnings(loaded, network, runs, count, calibrate)),
    )


def _calibrated(
    model: NetworkModel, formation: Formation, incidence: float, replicates: int, seed: int, workers: Workers
) -> float:
    """Every trial has the same random numbers, so the median is nearly a smooth function of the probability."""

    @functools.cache
    def excess(log_probability: float) -> float:
        plans = [Plan.of(model.changed({_PER_ACT: math.exp(log_probability)}))]
        done = workers.map(
            functools.partial(run_replicate, plans, formation, seed), replicates, "calibrating"
        )
        median = float(np.median([outcomes[0, OUTCOMES.index("incidence")] for outcomes, _ in done]))
        _log.info("calibrating: a per-act probability of %.4g gives %.4g", math.exp(log_probability), median)
        return 0.0 if math.isclose(median, incidence, rel_tol=1e-3) else median - incidence

    least = math.log(_LEAST_PER_ACT)
    near = far = math.log(max(model[_PER_ACT], 1e-4))
    while excess(near) * excess(far) > 0:
        # Incidence grows about in proportion, so a little more than its shortfall should pass the target.
        step = 1.1 * math.log(incidence / max(excess(far) + incidence, incidence / 100))
        near, far = far, min(max(far + math.copysign(max(abs(step), 0.02), step), least), 0)
        if near == far:
            raise InputError(
                f"--calibrate {incidence:g} is out of reach of {model.source}: a per-act probability of "
                f"{math.exp(far):g} gives an incidence of {excess(far) + incidence:.4g}"
            )
    root = far if excess(far) == 0 else optimize.brentq(excess, near, far, xtol=1e-3)
    # Rounded as it is shown, so that the number copied into the file gives the same results.
    return float(f"{math.exp(root):.4g}")


def _runs(names: Sequence[str], outcomes: Floats) -> pd.DataFrame:
    runs = pd.DataFrame(outcomes.transpose(1, 0, 2).reshape(-1, len(OUTCOMES)), columns=OUTCOMES)
    runs.insert(0, "scenario", np.repeat(names, len(outcomes)))
    runs.insert(1, "replicate", np.tile(np.arange(1, len(outcomes) + 1), len(names)))
    counts = ["infections", "tests", "diagnoses", *(f"from_{group}" for group in GROUPS)]
    return runs.astype(dict.fromkeys(counts, int))


def _with_last_day(table: pd.DataFrame, censuses: Floats) -> pd.DataFrame:
    """Tests move people between groups, so an epidemic's network drifts from the targets."""
    means = {
        f"{measure}: {group}": float(divide(top.mean(), bottom.mean()))
        for measure, group, top, bottom in statistics(censuses)
    }
    return table.assign(baseline_end=table["term"].map(means))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _notes(
    model: NetworkModel, fit: Fit, replicates: int, seed: int, calibrate: float | None
) -> tuple[str, ...]:
    calibrated = "" if calibrate is None else f", calibrated to a baseline incidence of {calibrate:g}"
    corrected = f", after {_counted(fit.corrections, 'correction')}" if fit.corrections else ""
    return (
        f"From {model.source}: {model.sizes.sum():,} people, {model.by_status('population.infected').sum():,} "
        f"infected; {model['simulation.days']:,} days; {_counted(replicates, 'replicate')}; seed {seed}.",
        f"Per-act probability {model[_PER_ACT]:.4g}{calibrated}. "
        f"Formation checked on {fit.networks:,} networks{corrected}.",
        "se is Monte Carlo error, which more replicates shrink; quartiles are the spread over replicates.",
    )


def _warnings(
    model: NetworkModel, network: pd.DataFrame, runs: pd.DataFrame, replicates: int, calibrate: float | None
) -> list[str]:
    warnings = []
    missed = [
        f"{row.measure}, {row.group} ({row.estimate:.3g} for {row.target:.3g})"
        for row in network[network["missed"]].itertuples()
    ]
    if missed:
        warnings.append(
            f"The network misses its targets: {'; '.join(missed)}. The groups may be too small for them, or "
            "the degrees too far from Poisson's for this model to hold steady."
        )
    if replicates < _FEW_REPLICATES:
        warnings.append(f"With under {_FEW_REPLICATES} replicates, spreads and Monte Carlo errors are rough.")
    baseline = runs.iloc[:replicates]
    if not baseline["infections"].any():
        warnings.append("Nobody was infected at baseline, so percentages are undefined.")
    median = baseline["incidence"].median()
    if calibrate is not None and not math.isclose(median, calibrate, rel_tol=0.02):
        warnings.append(f"Calibration reached {median:.3g}, not {calibrate:g}: there are too few infections.")
    last, oldest = model["viral_load.curve"][-1][0], model.by_status("population.infected_days").max()
    if oldest + model["simulation.days"] > last:
        warnings.append(
            f"Some infections outlast the viral-load curve ({last:,.0f} days). Untreated, those people stop "
            "transmitting, but they stay in the network: the model has no deaths or arrivals."
        )
    return warnings
