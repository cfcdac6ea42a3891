"""Bias and coverage of the case-crossover estimators. Prints the tables of docs/epi/case-crossover.md.

python -m benchmarks.epi.case_crossover [--sections paper dispersion full] [--replicates 1000] [--chains 40]
"""

import argparse

import numpy as np
from scipy import signal, special
from threadpoolctl import threadpool_limits

from benchmarks.markdown import print_header, print_row
from rarescan.epi.case_crossover.conditional import (
    estimate_dispersion,
    expected_counts,
    fit_conditional,
    log_shares,
)
from rarescan.epi.case_crossover.days import Calendar
from rarescan.epi.case_crossover.full import FullChain
from rarescan.epi.case_crossover.priors import Beliefs
from rarescan.epi.case_crossover.windows import bidirectional, time_strata

DAYS, EXPOSURE_SD, Z = 1096, 0.45, special.ndtri(0.975)
TIME = np.arange(DAYS)
SEASON = np.cos(2 * np.pi * TIME / 365)
CALENDAR = Calendar(np.zeros(DAYS, int), TIME + np.datetime64("2004-01-01").astype(int))
# Li (2013), Table 3.1, relative bias and MSE: time-stratified, that with the informative prior, and bidirectional.
PAPER = {
    ("E1", "B1"): [(-0.08, 3.66), (-5.67, 2.86), (2.59, 7.01)],
    ("E1", "B2"): [(-0.33, 3.39), (-5.04, 2.71), (2.03, 6.80)],
    ("E1", "B3"): [(-0.65, 3.77), (-4.89, 2.97), (3.03, 7.42)],
    ("E2", "B1"): [(-0.44, 4.29), (-6.87, 3.27), (-0.75, 10.87)],
    ("E2", "B2"): [(0.92, 4.33), (-5.97, 3.35), (-0.87, 9.40)],
    ("E2", "B3"): [(-1.44, 4.28), (-7.88, 3.32), (-2.24, 9.87)],
}


def autoregressive(rng):
    return signal.lfilter([0.8], [1, -0.6], rng.normal(size=DAYS + 50))[50:]


def exposure(rng, kind):
    """Li gives no sizes for E2. Ours puts a quarter of the variance in season, trend and weekday."""
    values = autoregressive(rng)
    if kind == "E2":
        pattern = SEASON - TIME / DAYS + 0.4 * (TIME % 7 < 5)
        values = 0.75**0.5 * values + 0.5 * (pattern - pattern.mean()) / pattern.std()
    return EXPOSURE_SD * values


def expected(rng, x, baseline, beta, events):
    omega = 0.05 * (1 - 0.001 * TIME) * (1 + 0.5 * SEASON) * (baseline != "B1")
    if baseline == "B3":
        omega = np.where(rng.random(DAYS) < 0.1, rng.uniform(0.1, 0.2, DAYS), omega)
    return events * special.softmax(beta * x + omega)


def estimate(x, windows):
    fit = fit_conditional(x[:, None], windows)
    return fit.coefficients[0], fit.covariance[0, 0] ** 0.5, fit.information[0, 0] ** -0.5


def posterior(x, windows, prior, centre, se):
    """Return the mean and the standard deviation, by quadrature."""
    grid, contrasts = centre + se * np.linspace(-6, 6, 15), windows.contrasts(x[:, None])[..., 0]
    weights = special.softmax([log_shares(contrasts * b, windows)[0] + prior(np.array([b]))[0] for b in grid])
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


def header(*names):
    print()
    print_header(*names)


def covered(errors, reaches):
    return f"{100 * np.mean(np.abs(errors) < reaches):.1f}"


def paper(arguments):
    rng, prior = np.random.default_rng(1), Beliefs((0.08, 0.03)).prior(1)
    header("Setting", "Fit", "Bias %", "Li", "MSE", "Li", "Coverage")
    for (kind, baseline), theirs in PAPER.items():
        fits = []
        for _ in range(arguments.replicates):
            x = exposure(rng, kind)
            counts = rng.poisson(expected(rng, x, baseline, 0.1, 20_000)).astype(float)
            strata = time_strata(CALENDAR, counts)
            plain, symmetric = (
                estimate(x, strata)[:2],
                estimate(x, bidirectional(CALENDAR, counts, (7, 14)))[:2],
            )
            fits.append([plain, posterior(x, strata, prior, *plain), symmetric])
        names = ("time-stratified", "with the prior", "bidirectional")
        for name, (betas, ses), (bias, mse) in zip(names, np.transpose(fits, (1, 2, 0)), theirs, strict=True):
            errors = betas - 0.1
            ours = f"{1000 * errors.mean():.1f}", f"{1e4 * np.mean(errors**2):.2f}"
            print_row(
                f"{kind} {baseline}",
                name,
                ours[0],
                f"{bias:.2f}",
                ours[1],
                f"{mse:.2f}",
                covered(errors, Z * ses),
            )

    # One smooth exposure, held fixed so that the overlap bias is a constant.
    x = 0.45 * np.sin(TIME / 9)
    means = expected(rng, x, "B1", 0.1, 20_000)
    fits = [
        estimate(x, bidirectional(CALENDAR, rng.poisson(means) * 1.0, (7, 14)))
        for _ in range(arguments.replicates)
    ]
    betas, sandwich, naive = np.transpose(fits)
    header("Spread of bidirectional estimates", "Sandwich standard error", "From the information")
    print_row(f"{betas.std():.4f}", f"{sandwich.mean():.4f}", f"{naive.mean():.4f}")


def dispersion(arguments):
    rng = np.random.default_rng(2)
    header(
        "Events a day",
        "Counts",
        "Model-based",
        "Plain Pearson",
        "`--overdispersion`",
        "The same, bidirectional",
    )
    draw = {
        "Poisson": rng.poisson,
        "twice the variance": lambda means: rng.negative_binomial(means, 0.5),
        "twice, autocorrelated": lambda means: rng.poisson(
            means * np.exp(autoregressive(rng) / means.mean() ** 0.5)
        ),
    }
    settings = [(rate, name) for rate in (20, 0.3) for name in list(draw)[:2]] + [
        (20, "twice, autocorrelated")
    ]
    for rate, name in settings:
        results = []
        for _ in range(arguments.replicates):
            x = exposure(rng, "E1")
            counts = draw[name](expected(rng, x, "B1", 0.1, rate * DAYS)).astype(float)
            strata = time_strata(CALENDAR, counts)
            fits = [
                estimate(x, windows)[:2] for windows in (strata, bidirectional(CALENDAR, counts, (7, 14)))
            ]
            (beta, se), means = fits[0], expected_counts(fits[0][0] * x, strata)[strata.days]
            pearson = ((counts[strata.days] - means) ** 2 / means).sum() / (len(means) - len(strata) - 1)
            results.append([(beta, Z * se), (beta, Z * se * pearson**0.5)])
            for beta, se in fits:
                found = estimate_dispersion(beta * x, CALENDAR, strata, 1)
                results[-1].append((beta, special.stdtrit(found.freedom, 0.975) * se * found.estimate**0.5))
        print_row(
            rate,
            name,
            *(covered(betas - 0.1, reaches) for betas, reaches in np.transpose(results, (1, 2, 0))),
        )


def full(arguments):
    rng, models = np.random.default_rng(3), ("full-day", "full-person", "full-both")
    header("Exposure", "Events", "Truth", "Conditional", *(f"`{model}`" for model in models))
    settings = [
        ("E1", 20_000, 0.1),
        ("E2", 20_000, 0.1),
        ("E1", 1000, 1),
        ("E2", 1000, 1),
        ("season", 500_000, 0),
    ]
    for kind, events, truth in settings:
        results = []
        for _ in range(arguments.chains):
            x = exposure(rng, "E1") / 2 + 0.55 * SEASON if kind == "season" else exposure(rng, kind)
            strata = time_strata(CALENDAR, rng.poisson(expected(rng, x, "B1", truth, events)).astype(float))
            beta, se, _ = estimate(x, strata)
            results.append([(beta, beta - Z * se, beta + Z * se)])
            for model in models:
                chain = FullChain(
                    (x - x.mean())[:, None], strata, model, Beliefs().prior(1), (0.5, 0.1), 2, rng
                )
                draws = chain.run(200, 50)[:, 0]
                results[-1].append(
                    (draws.mean(), draws.mean() - Z * draws.std(), draws.mean() + Z * draws.std())
                )
        cells = [
            f"{betas.mean():.3f} ({np.mean((lower < truth) & (truth < upper)):.0%})"
            for betas, lower, upper in np.transpose(results, (1, 2, 0))
        ]
        print_row(kind, f"{events:,}", truth, *cells)


if __name__ == "__main__":
    sections = {"paper": paper, "dispersion": dispersion, "full": full}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument(
        "--chains", type=int, default=40, help="Replicates of the full likelihoods, a chain each."
    )
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.sections:
            sections[name](arguments)
