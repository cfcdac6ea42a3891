"""Coverage, efficiency, time and memory of the risk-ratio estimators. Prints the tables of docs/epi/risk-ratio.md.

python -m benchmarks.epi.risk_ratio [--sections coverage high_risks speed] [--replicates 500]
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from rarescan.epi import fit_risk_ratio
from rarescan.epi.gee_correlation import Exchangeable, Independence, sort_into_clusters
from rarescan.epi.risk_ratio.estimators import fit_risks

CLUSTERS, SIZE, BASELINE, DOSE_RATIO = 1000, 5, 0.37, 1.2
METHODS = ("independent", "poisson", "efficient", "bounded")
# Cefalu and Tchetgen Tchetgen (2013), Table 1: coverage of the efficient estimator by true risk ratio.
PAPER = {
    "exchangeable": {1: 94.5, 1.05: 95.1, 1.5: 94.7, 2: 96.2},
    "household": {1: 94.5, 1.05: 95.6, 1.5: 95.8, 2: 95.0},
}


def true_correlation(name):
    matrix = np.full((SIZE, SIZE), 0.3)
    if name == "household":  # Ours: two parents, then their children.
        matrix[:2] = matrix[:, :2] = 0.1
        matrix[:2, :2] = 0.05
    np.fill_diagonal(matrix, 1)
    return matrix


def correlated_outcomes(rng, risks, correlation):
    """Draw each outcome with a chance linear in those before it, which gives exactly these means and correlations."""
    spreads, outcomes = np.sqrt(risks * (1 - risks)), np.zeros(risks.shape)
    for j in range(SIZE):
        slopes = np.linalg.solve(correlation[:j, :j], correlation[:j, j])
        chances = risks[:, j] + spreads[:, j] * (((outcomes - risks) / spreads)[:, :j] @ slopes)
        assert chances.min() >= 0 and chances.max() <= 1
        outcomes[:, j] = rng.random(len(risks)) < chances
    return outcomes.ravel()


def replicate(rng, clusters, truth, correlation):
    """Return, by method, the errors of the two log risk ratios and their standard errors."""
    rows = CLUSTERS * SIZE
    design = np.c_[np.ones(rows), np.repeat(np.arange(CLUSTERS) % 2, SIZE), rng.uniform(-0.5, 0.5, rows)]
    outcome = correlated_outcomes(rng, np.exp(design @ truth).reshape(-1, SIZE), correlation)
    start, results = np.array([np.log(outcome.mean()), 0, 0]), []
    for method in METHODS:
        working = (Independence if method == "independent" else Exchangeable)(clusters)
        fit = fit_risks(design, outcome, np.zeros(rows, int), working, method=method, start=start).gee
        assert fit.status == "converged"
        results.append([(fit.coefficients - truth)[1:], np.sqrt(np.diag(fit.equations.sandwich()))[1:]])
        if method == "poisson":  # It is the first stage of the next two.
            start = fit.coefficients
    return results


def coverage(replicates):
    rng = np.random.default_rng(2013)
    _, clusters = sort_into_clusters(np.repeat(np.arange(CLUSTERS), SIZE))
    print(
        "| Truth | Risk ratio | Paper | Efficient | Bounded | Poisson | Independent | Dose: efficient |",
        end="",
    )
    print(" Dose MSE: independent | Poisson | Efficient |\n" + "| --- " * 11 + "|")
    for name, published in PAPER.items():
        for ratio, paper in published.items():
            truth, correlation = np.log([BASELINE, ratio, DOSE_RATIO]), true_correlation(name)
            draws = np.array([replicate(rng, clusters, truth, correlation) for _ in range(replicates)])
            errors, standard = draws[:, :, 0], draws[:, :, 1]
            covered = 100 * (abs(errors) < 1.959964 * standard).mean(axis=0)
            cells = [f"{each:.1f}" for each in (paper, *covered[[2, 3, 1, 0], 0], covered[2, 1])]
            cells += [f"{each:.2f}" for each in 1e3 * (errors[:, :3, 1] ** 2).mean(axis=0)]
            print(f"| {name} | {ratio} | {' | '.join(cells)} |", flush=True)


def high_risks(replicates, count=100, size=4):
    """A small study of six covariates, in which the highest possible risk is 1."""
    rng = np.random.default_rng(1)
    _, clusters = sort_into_clusters(np.repeat(np.arange(count), size))
    effects, rows = np.array([0.4, 0.6, 0.1, 0.1, 0.1, 0]), count * size
    truth, methods = np.r_[-effects.sum(), effects], ("poisson", "efficient")
    errors, covered = np.zeros((replicates, 2, 6)), np.zeros((replicates, 2, 2))
    for index in range(replicates):
        people = np.c_[np.ones(count), rng.integers(0, 2, (count, 4)), rng.random(count)]
        design = np.c_[np.repeat(people, size, axis=0), rng.random(rows)]
        latent = (np.repeat(rng.normal(size=count), size) + rng.normal(size=rows)) / 2**0.5
        outcome = 1.0 * (latent < special.ndtri(np.exp(design @ truth)))
        start = np.r_[np.log(outcome.mean()), np.zeros(6)]
        for place, method in enumerate(methods):
            fit = fit_risks(
                design, outcome, np.zeros(rows, int), Exchangeable(clusters), method=method, start=start
            ).gee
            errors[index, place], start = (fit.coefficients - truth)[1:], fit.coefficients
            for small, freedom in enumerate((np.inf, count - len(truth))):
                standard = np.sqrt(np.diag(fit.equations.sandwich(small_sample=bool(small))))[1:]
                covered[index, place, small] = np.mean(
                    abs(errors[index, place]) < special.stdtrit(freedom, 0.975) * standard
                )
    print("| Method | Coverage | With `--small-sample` | MSE |\n" + "| --- " * 4 + "|")
    for place, method in enumerate(methods):
        plain, corrected = 100 * covered[:, place].mean(axis=0)
        print(f"| {method} | {plain:.1f} | {corrected:.1f} | {1e3 * np.mean(errors[:, place] ** 2):.1f} |")


def cohort(size, rows=100_000):
    rng = np.random.default_rng(size)
    frame = pd.DataFrame(rng.random((rows, 5)), columns=list("abcde"))
    frame["cluster"], frame["visit"] = np.divmod(np.arange(rows), size)
    latent = 0.3 * rng.normal(size=rows)[frame.cluster] + 0.91**0.5 * rng.normal(size=rows)
    return frame.assign(ill=1 * (latent < special.ndtri(0.3 * np.exp(0.4 * frame.a + 0.2 * frame.b))))


def speed(_replicates):
    def fit(frame, **options):
        assert fit_risk_ratio(
            frame, outcome="ill", covariates=list("abcde"), cluster="cluster", **options
        ).converged

    fit(cohort(5, 500))
    print("| Cluster size | Method | Correlation | CPU seconds | Peak MB |\n" + "| --- " * 5 + "|")
    cases = [(5, method, "exchangeable") for method in ("poisson", "log-binomial", "bounded")]
    cases += [
        (5, "efficient", correlation) for correlation in ("autoregressive", "unstructured", "exchangeable")
    ]
    for size, method, correlation in [
        *cases,
        *((size, "efficient", "exchangeable") for size in (500, 10_000)),
    ]:
        frame, options = cohort(size), {"method": method, "correlation": correlation, "visit": "visit"}
        began = time.process_time()
        fit(frame, **options)
        seconds = time.process_time() - began
        tracemalloc.start()
        fit(frame, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {size:,} | {method} | {correlation} | {seconds:.1f} | {peak / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    sections = {"coverage": coverage, "high_risks": high_risks, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for section in arguments.sections:
            sections[section](arguments.replicates)
