"""Bias, coverage, calibration and time of the distance-odds model. Prints the tables of docs/epi/point-source.md.

python -m benchmarks.epi.point_source [--sections coverage calibration search speed] [--scale 1]
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from rarescan.epi import TableOptions, fit_point_source
from rarescan.epi.point_source.bayes import marginal_mode
from rarescan.epi.point_source.data import load_study
from rarescan.epi.point_source.frequentist import fit_frequentist
from rarescan.epi.point_source.monte_carlo import monte_carlo_test
from rarescan.epi.point_source.priors import make_prior
from rarescan.epi.point_source.search import fit_null, search
from rarescan.epi.sampler import credible_interval

COHORT = 1_000_000
# Model, pairs, (alpha, beta) of each curve as in Li's Tables A.1 to A.4, replicates, and the row of Table 2.1:
# percent not converged, range of relative bias in u and in v, and mean coverage.
SETTINGS = [
    ("homogeneous", 500, [(0.7, 500)], 300, "8 | 9.0 to 25.6 | -0.8 to 1.7 | 93.2"),
    ("homogeneous", 2000, [(0.7, 500)], 200, "3 | -0.5 to 6.9 | -0.4 to 1.3 | 93.8"),
    ("adjacent", 1000, [(0.5, 500), (0.5, 500)], 80, "15 | 3.3 to 17.5 | -0.6 to 1.4 | 93.6"),
    ("polychotomous", 1000, [(0.5, 500), (0.5, 500)], 80, "13 | 1.2 to 14.9 | -0.2 to 0.8 | 93.6"),
    ("homogeneous", 500, [(0.5, 500), (0.3, 300)], 80, "10 | 10.0 to 23.1 | -0.4 to 0.8 | 94.5"),
]


def decay(distance, alpha, beta):
    return 1 + alpha * np.exp(-((distance / beta) ** 2))


def roadside(rng, count, near=0.15, rate=0.003):
    return np.where(rng.random(count) < near, rng.uniform(0, 500, count), rng.gamma(3, 1 / rate, count))


def categories_from(rng, log_odds):
    log_odds = np.vstack([np.zeros(log_odds.shape[1]), log_odds])
    return np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=0)


def study_of(data, kind):
    return load_study(
        data,
        outcome="y",
        distances=[name for name in data if name.startswith("d")],
        covariates=[name for name in data if name.startswith("x")],
        strata="set" if "set" in data else None,
        kind=kind,
        categories=[],
        options=TableOptions(),
    )


def paired_studies(rng, kind, pairs, curves):
    """Li's cohort, with about a tenth in each kind of case, and pairs matched on sex and year of age."""
    age, male = rng.integers(2, 19, COHORT), rng.random(COHORT) < 0.55
    distances = {"d1": roadside(rng, COHORT)}
    if kind == "homogeneous" and len(curves) == 2:
        distances["d2"] = roadside(rng, COHORT, 0.2, 0.005)
    if kind == "homogeneous":
        logs = np.tile(
            sum(np.log(decay(d, *curve)) for d, curve in zip(distances.values(), curves, strict=True)), (2, 1)
        )
    else:
        logs = np.log([decay(distances["d1"], *curve) for curve in curves])
    logs += -0.05 * age + 0.3 * male + np.array([[-1.85], [-1.85 if kind == "polychotomous" else 0.15]])
    y = categories_from(rng, logs if kind == "polychotomous" else logs.cumsum(axis=0))
    group, cases, controls = 2 * age + male, np.flatnonzero(y), np.flatnonzero(y == 0)
    controls = controls[np.argsort(group[controls])]
    bounds = np.searchsorted(group[controls], np.arange(group.max() + 2))
    while True:
        drawn = rng.choice(cases, pairs, replace=False)
        rows = np.r_[drawn, controls[rng.integers(bounds[group[drawn]], bounds[group[drawn] + 1])]]
        yield pd.DataFrame(
            {"y": y[rows], "set": np.tile(range(pairs), 2), **{k: d[rows] for k, d in distances.items()}}
        )


def by_quadrature(rng, study):
    """The mode and HPD interval under Li's vague prior, from draws off a grid, where chains would take hours."""
    prior = make_prior(study, "lognormal", (0.5, 0.5), (400, 400), None, None)
    axis, step = np.linspace(-4, 4, 41, retstep=True)
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights = special.softmax(
        study.model.log_likelihood(prior.parameters(x)) + prior.log_densities(x).sum(axis=1)
    )
    u, v = prior.parameters(
        x[rng.choice(len(x), 2000, p=weights)] + step * rng.uniform(-0.5, 0.5, (2000, 2))
    ).T
    draws = np.expm1(u), study.curves[0].unit * np.exp(v)
    return [(marginal_mode(each), *credible_interval(each, 0.95, hpd=True)) for each in draws]


def information_bound(studies, kind, curves):
    total = 0
    for _ in range(20):
        study = study_of(next(studies), kind)
        alphas, betas = np.transpose(curves)
        theta = np.r_[np.log1p(alphas), np.log(betas / [named.unit for named in study.curves])]
        total += study.model.derivatives(theta[None]).information[0] / 20
    return np.diag(np.linalg.inv(total))[: len(curves)].round(3)


def coverage(scale):
    print(
        "| Model | Pairs | Replicates | Method | No estimate | Bias of u | Bias of v | Coverage of alpha | Of beta |"
    )
    for index, (kind, pairs, curves, replicates, paper) in enumerate(SETTINGS):
        rng, replicates = np.random.default_rng(index), max(2, round(replicates * scale))
        studies, found = paired_studies(rng, kind, pairs, curves), {}
        for _ in range(replicates):
            study = study_of(next(studies), kind)
            searched = search(study.model, fit_null(study.model), 12)
            for method in ("profile", "ml", "irls") if len(curves) == 1 else ("profile", "ml"):
                rows = fit_frequentist(study, searched, method, 0.95).rows
                found.setdefault(method, []).append([(row.estimate, row.lower, row.upper) for row in rows])
            if index == 0:
                found.setdefault("posterior", []).append(by_quadrature(rng, study))
        truth = np.ravel(curves)
        print(f"| {kind} {curves} | {pairs} | 500 | paper | {paper} |")
        print(
            "  Least variance of u, from the information at the truth:",
            information_bound(studies, kind, curves),
        )
        for method, results in found.items():
            finite = np.array([each for each in results if np.isfinite(np.array(each)[:, 0]).all()])
            if not len(finite):
                continue
            shift = np.resize([1, 0], len(truth))
            errors = 100 * (np.log(finite[..., 0] + shift) / np.log(truth + shift) - 1)
            covered = 100 * ((finite[..., 1] <= truth) & (truth <= finite[..., 2]))
            biases = [
                f"{errors[:, k::2].mean():.1f} (median {np.median(errors[:, k::2]):.1f})" for k in (0, 1)
            ]
            shares = [f"{covered[:, k::2].mean():.1f}" for k in (0, 1)]
            lost = f"{100 - 100 * len(finite) / replicates:.0f}"
            print(
                "|",
                " | ".join([kind, str(pairs), str(replicates), method, lost, *biases, *shares]),
                "|",
                flush=True,
            )


def null_study(rng, name):
    """No source matters, but a covariate that falls with distance does."""
    people = {"rare": 400, "sets": 120}.get(name, 240)
    d = roadside(rng, people)
    x = 1.5 * np.exp(-d / 600) + rng.normal(0, 0.5, people)
    data = pd.DataFrame({"d": d, "x": x})
    if name == "rare":
        data["x_level"] = 1 * (np.arange(people) < 12)
        return data.assign(y=categories_from(rng, (-3.6 + x + data.x_level.to_numpy())[None])), "binary"
    if name == "adjacent":
        return data.assign(y=categories_from(rng, np.outer([1, 2], x - 1))), "adjacent"
    data["set"] = np.arange(people) // (3 if name == "triples" else 6)
    if name == "triples":
        cases = np.argmax((1.5 * x + rng.gumbel(size=people)).reshape(-1, 3), axis=1)
        return data.assign(y=1 * (np.arange(3) == cases[:, None]).ravel()), "binary"
    return data.assign(
        y=categories_from(rng, (1.5 * x - 1 + rng.normal(size=people)[data.set])[None])
    ), "binary"


def calibration(scale):
    print("| Design | Studies | Rejected at 0.01 | 0.05 | 0.10 | Chi-square, at 0.05 |")
    for index, (name, count) in enumerate(
        {"rare": 600, "triples": 2000, "adjacent": 300, "sets": 300}.items()
    ):
        rng, tests, fits = np.random.default_rng(100 + index), [], []
        for seed in range(max(2, round(count * scale))):
            study = study_of(*null_study(rng, name))
            model, null = study.model, fit_null(study.model)
            tests.append(monte_carlo_test(model, null, 199, seed))
            if name == "triples" and seed < 600:
                fits.append(fit_frequentist(study, search(model, null, 12), "profile", 0.95).rows)
        rates = [np.mean([test.p <= level for test in tests]) for level in (0.01, 0.05, 0.1)]
        rates.append(np.mean([special.chdtrc(2 * model.curves, test.statistic) <= 0.05 for test in tests]))
        print(f"| {name} | {len(tests)} |", " | ".join(f"{rate:.3f}" for rate in rates), "|", flush=True)
        if fits:
            finite = [alpha for alpha, _, _ in fits if np.isfinite(alpha.estimate)]
            excluding = np.mean([alpha.lower > 0 or alpha.upper < 0 for alpha in finite])
            covering = np.mean([x.lower <= np.exp(1.5) <= x.upper for _, _, x in fits])
            print(
                f"  {len(finite)} of {len(fits)} fits are finite; {excluding:.3f} of those exclude alpha = 0."
            )
            print(f"  The covariate's interval covers in {covering:.3f}.")


def search_quality(scale):
    """Weak or absent effects give the most peaks. A dense grid must never beat the search."""
    rng, shortfalls = np.random.default_rng(200), []
    u = np.r_[-np.geomspace(0.03, 20, 35), np.geomspace(0.03, 300, 65)][:, None]
    for index in range(max(2, round(100 * scale))):
        d = roadside(rng, 200).reshape(-1, 2)
        first = np.log(decay(d, index % 2, 500)) @ [1, -1] + rng.logistic(size=100) > 0
        data = pd.DataFrame(
            {"d": d.ravel(), "y": 1 * np.c_[first, ~first].ravel(), "set": np.arange(200) // 2}
        )
        model = study_of(data, "binary").model
        v = np.log(np.geomspace(model.distances.min() / 2, 30, 120)) - np.log(np.maximum(u, 1)) / 2
        heights = model.log_likelihood(np.column_stack([np.repeat(u, 120), v.ravel()]))
        shortfalls.append(heights.max() - search(model, fit_null(model), 12).best.value[0])
    missed = np.array(shortfalls) > 1e-3
    print(
        f"A grid of 12,000 points beat the search in {missed.sum()} of {len(missed)}, by {max(shortfalls):.3f} at most."
    )


def speed(scale):
    print("| People | Design | CPU seconds without the test | With it |")
    for people, size in (1000, 0), (1000, 4), (1000, 100), (20_000, 0):
        rng, people = np.random.default_rng(300), max(200, int(people * min(scale, 1)))
        data = pd.DataFrame({"d": roadside(rng, people), "set": np.arange(people) // max(size, 1)})
        data["y"] = categories_from(rng, np.log(decay(data.d.to_numpy(), 2, 400) / 4)[None])
        seconds = []
        for replicates in 0, 999:
            start = time.process_time()
            fit_point_source(
                data, outcome="y", distance="d", strata="set" if size else None, replicates=replicates
            )
            seconds.append(f"{time.process_time() - start:.1f}")
        print(
            f"| {people:,} | {f'sets of {size}' if size else 'unmatched'} |",
            " | ".join(seconds),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    sections = {"coverage": coverage, "calibration": calibration, "search": search_quality, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--scale", type=float, default=1.0, help="Multiplies the numbers of replicates.")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for section in arguments.sections:
            began = time.process_time()
            sections[section](arguments.scale)
            print(f"({section}: {time.process_time() - began:.0f} CPU seconds)\n")
