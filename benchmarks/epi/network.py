"""Delaney's scenarios, their dependence on what the paper omits, and speed. Prints the tables of docs/epi/network.md.

python -m benchmarks.epi.network [--sections speed delaney sensitivity] [--replicates 400]

For the time of compilation, set NUMBA_CACHE_DIR to an empty folder.
"""

import argparse
import time

import numpy as np

from benchmarks.markdown import print_row
from rarescan.epi import simulate_network
from rarescan.epi.network.epidemic import Plan, draw_start, run_replicate
from rarescan.epi.network.fit import fit_formation
from rarescan.epi.network.model import load_model
from rarescan.epi.network.monte_carlo import Workers
from rarescan.epi.network.schema import STATUSES
from rarescan.epi.network.targets import initial_formation

# Median and quartiles of 20 runs. The quartiles of the never-tester rows are absent from our copy of the table.
DELANEY = {
    "baseline": (2.87, 2.76, 3.06),
    "test-5d": (2.63, 2.32, 2.75),
    "test-90d": (2.57, 2.34, 2.78),
    "test-180d": (2.80, 2.50, 2.92),
    "test-365d": (2.98, 2.64, 3.07),
    "test-1095d": (3.27, 3.10, 3.57),
    "never-7": (2.67,),
    "never-0.2": (2.60,),
    "suppress-68.5": (2.19, 2.03, 2.47),
    "suppress-100": (1.43, 1.32, 1.57),
    "window-70d": (2.89, 2.83, 3.12),
    "window-22d": (2.68, 2.53, 3.02),
    "window-0d": (2.84, 2.64, 3.17),
}
HEADLINES = {
    "suppress-68.5": {"treatment": {"suppressed": 0.685}},
    "suppress-100": {"treatment": {"suppressed": 1}},
    "test-90d": {"testing": {"interval_days": 90}},
}
ALL_THREE = {"testing": {"interval_days": 90, "window_days": 22}, "treatment": {"suppressed": 1}}
VARIANTS = {
    "None": {},
    "Table S4's 1,400 never-testers": {"testing": {"never": 1400 / 4900}},
    "All infections new at the start": {"population": {"infected_days": {name: [0, 0] for name in STATUSES}}},
    "The suppressed transmit as at 1.5 log10 copies (`residual_risk` 0.068)": {
        "treatment": {"residual_risk": 0.068}
    },
    "`risk_ratio_per_log10` 4": {"transmission": {"risk_ratio_per_log10": 4}},
    "`concurrent` 0.15, 0.2 and 0.2, `isolated` free": {
        "network": {
            "concurrent": dict(zip(STATUSES, (0.15, 0.2, 0.2), strict=True)),
            "isolated": dict.fromkeys(STATUSES, "free"),
        }
    },
}


def with_error(row, decimals):
    """An error that would round to 0 gets one more decimal."""
    return f"{row['estimate']:.{decimals}f} ± {row['se']:.{decimals + (row['se'] < 10**-decimals / 2)}f}"


def delaney(replicates):
    result = simulate_network(replicates=replicates, threads=1)
    incidence, averted = result.measure("incidence"), result.measure("percent averted")
    print_row(
        "Scenario", "Paper (quartiles)", "Here (quartiles)", "Fall, paper", "Fall, here", "Averted, here"
    )
    for name, row in incidence.iterrows():
        median, *quartiles = DELANEY.get(name, [None])
        paper = f"{median:.2f}" if median else ""
        paper += " ({:.2f}-{:.2f})".format(*quartiles) if quartiles else ""
        falls = ["", "", ""]
        if name != "baseline":
            falls = [
                f"{100 * (1 - median / DELANEY['baseline'][0]):.1f}" if median else "",
                f"{100 * (1 - row['estimate'] / incidence['estimate'].iloc[0]):.1f}",
                with_error(averted.loc[name], 1),
            ]
        print_row(f"`{name}`", paper, f"{with_error(row, 2)} ({row['q25']:.2f}-{row['q75']:.2f})", *falls)
    infections = result.runs.pivot(index="replicate", columns="scenario", values="infections")
    for name in HEADLINES:
        apart = infections[name].var() + infections["baseline"].var()
        print(
            f"Pairing divides the variance of {name} by {apart / (infections[name] - infections['baseline']).var():.1f}"
        )
    print(result)


def sensitivity(replicates):
    print_row("Change", "Per-act probability", *HEADLINES, "Viral load left")
    for label, changes in VARIANTS.items():
        result = simulate_network(
            changes | {"scenarios": HEADLINES | {"all": ALL_THREE}},
            replicates=replicates // 4,
            calibrate=2.87,
            threads=1,
        )
        assert result.converged
        averted = result.measure("percent averted")
        print_row(
            label,
            f"{result.per_act_probability:.4f}",
            *(with_error(averted.loc[name], 1) for name in HEADLINES),
            with_error(result.measure("viral load").loc["all"], 1),
        )
    durations = {"unknown": 254 / 4, "negative": 436 / 4, "positive": 570 / 4, "discordant": 369 / 4}
    short = {"network": {"duration_days": durations}, "scenarios": HEADLINES}
    result = simulate_network(short, scenarios="test-90d", replicates=replicates // 4, threads=1)
    for name, row in result.measure("incidence").iterrows():
        print(f"A quarter of the durations, not recalibrated: {name} {with_error(row, 2)}")


def cpu_seconds(task, *arguments):
    start = time.process_time()
    task(*arguments)
    return time.process_time() - start


def speed(_replicates):
    example = load_model(None)
    first = cpu_seconds(run_replicate, [Plan.of(example)], initial_formation(example)[1], 0, 0)
    print(
        f"First run, compiling or loading: {first:.2f} s; fit: {cpu_seconds(fit_formation, example, Workers()):.2f} s"
    )
    for factor in (1, 10):
        sizes = {key: factor * value for key, value in example.values.items() if "infected." in key}
        model = example.changed(sizes)
        formation, plan = initial_formation(model)[1], Plan.of(model)
        start = draw_start(model, formation, 0, 0)
        times = [
            (cpu_seconds(draw_start, model, formation, 0, index), cpu_seconds(plan.run, start, formation))
            for index in range(30 // factor)
        ]
        print(
            "{:,} people: {:.3f} s to draw a start, {:.3f} s a run".format(
                model.sizes.sum(), *np.median(times, axis=0)
            )
        )


if __name__ == "__main__":
    sections = {"speed": speed, "delaney": delaney, "sensitivity": sensitivity}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--replicates", type=int, default=400)
    options = parser.parse_args()
    for section in options.sections:
        sections[section](options.replicates)
