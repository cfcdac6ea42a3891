"""Coverage, power and speed of the interaction estimators. Prints the tables of docs/epi/interaction-evidence.md.

python -m benchmarks.epi.interaction [--sections lin correia few_clusters delaney speed bayes] [--scale 1]
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd

from benchmarks.markdown import print_header, print_row
from rarescan.epi import fit_interaction, simulate_power
from rarescan.epi.interaction.bayes import prior_precision
from rarescan.epi.interaction.bootstrap import percentile_row, resample
from rarescan.epi.interaction.fit import fit_study
from rarescan.epi.interaction.intervals import delta_row, mover_row
from rarescan.epi.interaction.measures import additive_measures
from rarescan.epi.interaction.models import CONTRAST, MODELS
from rarescan.epi.interaction.options import Options
from rarescan.epi.interaction.profile import profile_row
from rarescan.epi.interaction.study import Study, collapse
from rarescan.epi.sampler import require_sampler

# Lin et al., Tables 1 and 2: the three odds ratios, then the delta, bootstrap and Bayesian coverage.
LIN = {
    "A1": ((5, 4, 20), 92.7, 94.4, 93.8),
    "A3": ((5, 4, 8), 96.8, 94.8, 94.9),
    "A5": ((5, 4, 4), 97.9, 94.7, 94.5),
    "B1": ((5, 2, 15), 91.2, 92.5, 92.8),
    "C4": ((2.5, 4, 4.125), 99.1, 95.4, 94.7),
    "D3": ((2.5, 2, 3.5), 96.9, 95.2, 95.1),
}
# Correia (2018), Tables 2.1 and 2.2: baseline risk, risk ratios, SD of the intercepts, then the mean RERI and
# the delta and MOVER coverage of log-binomial and of Poisson GEE.
CORREIA = {
    1: (0.01, (2, 3, 9), 0.61, 5.25, 94.7, 94.1, 94.7, 94.1),
    4: (0.1, (2, 3, 5), 0.17, 0.98, 95.5, 95.5, 95.5, 95.6),
    6: (0.2, (1, 1, 2), 0.23, 1.00, 95.5, 95.5, 95.5, 95.5),
    8: (0.2, (2, 2, 4), 0.05, 1.00, 94.9, 95.0, 95.0, 95.1),
    11: (0.6, (1, 1, 1.5), 0.02, 0.50, 95.2, 95.5, 95.2, 95.4),
}


def header(*cells):
    print()
    print_header(*cells)


def coverage(rows, truth):
    """A fit that failed has NaN limits, and counts as a miss."""
    return f"{100 * np.mean([row.lower <= truth <= row.upper for row in rows]):.1f}"


def posterior_tail(cases, totals, truth, random):
    """P(RERI < truth) under the default prior, by direct draws, since the sampler takes seconds a study.

    Under a flat prior each cell's odds are a ratio of gamma variables; weights then add the normal prior.
    """
    logs = np.log(random.gamma(cases, size=(2000, 4)) / random.gamma(totals - cases, size=(2000, 4)))
    weights = np.exp(-((logs @ prior_precision(4, 10.0)) * logs).sum(axis=1) / 2)
    return np.average(np.exp(logs - logs[:, :1]) @ CONTRAST < truth, weights=weights)


def lin(scale):
    replicates, reri = int(1000 * scale), additive_measures(MODELS["logistic"]).reri
    header("Scenario", "RERI", "delta", "bootstrap", "Bayes", "MOVER", "profile")
    for number, (name, (ratios, *published)) in enumerate(LIN.items()):
        random, odds = np.random.default_rng([1, number]), np.array([1, *ratios])
        truth, shares = CONTRAST @ odds, np.array([0.6, 0.1, 0.2, 0.1])
        rows, tails = [], []
        for replicate in range(replicates):
            cases = random.multinomial(300, shares * odds / (shares @ odds)).astype(float)
            study = Study(np.arange(4), np.empty((4, 0)), cases, cases + random.multinomial(300, shares))
            options = Options(case_control=True, seed=replicate)
            fit, resamples = fit_study(study, options), resample(study, options, 4).parameters
            delta, mover = delta_row(reri, fit, 0.95), mover_row(reri, fit, 0.95, denominator=0)
            percentile = percentile_row(reri, fit.parameters, resamples, 0.95)
            rows.append((delta, percentile, mover, fit))
            tails.append(posterior_tail(cases, study.totals, truth, random))
        delta, percentile, mover, fits = zip(*rows, strict=True)
        ours = (
            coverage(delta, truth),
            coverage(percentile, truth),
            f"{100 * np.mean(abs(np.array(tails) - 0.5) < 0.475):.1f}",
        )
        profile = [profile_row(reri, fit, 0.95) for fit in fits[: replicates // 4]]
        paired = [f"{mine} ({theirs})" for mine, theirs in zip(ours, published, strict=True)]
        print_row(name, f"{truth:g}", *paired, coverage(mover, truth), coverage(profile, truth))


def clustered(scenario, random, clusters=275, sizes=(1, 20)):
    baseline, ratios, sd = CORREIA[scenario][:3]
    cluster = np.repeat(np.arange(clusters), random.integers(*sizes, size=clusters, endpoint=True))
    cells = random.choice(4, len(cluster), p=[0.6, 0.2, 0.1, 0.1])
    risks = baseline * np.array([1, *ratios])[cells] * np.exp(random.normal(0, sd, clusters))[cluster]
    return cells, (random.random(len(cells)) < risks).astype(float), cluster


def clustered_fits(scenario, replicates, settings, **layout):
    random, fits = np.random.default_rng([2, scenario]), []
    for _ in range(replicates):
        cells, outcome, cluster = clustered(scenario, random, **layout)
        study, _ = collapse(cells, np.empty((len(cells), 0)), outcome, np.ones(len(cells)), cluster)
        fits.append([fit_study(study, Options(clustered=True, **each)) for each in settings])
    return list(zip(*fits, strict=True))


def correia(scale):
    reri = additive_measures(MODELS["poisson"]).reri
    header(
        "Scenario",
        "Baseline risk",
        "RERI",
        "Mean estimate",
        "log-binomial delta",
        "MOVER",
        "Poisson delta",
        "MOVER",
    )
    for scenario, (baseline, ratios, _, mean, *published) in CORREIA.items():
        truth, ours = CONTRAST @ [1, *ratios], []
        models = clustered_fits(
            scenario, int(1000 * scale), [{"model": "log-binomial"}, {"model": "poisson"}]
        )
        for fits in models:
            ours.append(coverage([delta_row(reri, fit, 0.95) for fit in fits], truth))
            ours.append(coverage([mover_row(reri, fit, 0.95, denominator=0) for fit in fits], truth))
        estimate = np.nanmean([reri.values(fit.parameters) for fit in models[0]])
        paired = [f"{mine} ({theirs})" for mine, theirs in zip(ours, published, strict=True)]
        print_row(scenario, baseline, f"{truth:g}", f"{estimate:.2f} ({mean:.2f})", *paired)


def few_clusters(scale):
    reri = additive_measures(MODELS["poisson"]).reri
    settings = {
        "GEE": {},
        "GEE, `--small-sample`": {"small_sample": True},
        "`--random-intercepts`": {"random_intercepts": True},
    }
    models = [{"model": "log-binomial", **each} for each in settings.values()]
    header("20 clusters, scenario 6", "Converged", "Coverage")
    for name, fits in zip(
        settings, clustered_fits(6, int(1000 * scale), models, clusters=20, sizes=(80, 200)), strict=True
    ):
        converged = np.mean([fit.status == "converged" for fit in fits])
        print_row(name, f"{100 * converged:.1f}", coverage([delta_row(reri, fit, 0.95) for fit in fits], 1))


def delaney(scale):
    tests = [
        "ic-linear-risk",
        *(f"reri-{model}{kind}" for model in ("logistic", "poisson", "log-binomial") for kind in ("", "-lr")),
    ]
    kappas = [np.inf, 5, 3, 2, 1.75, 1.5, 1.25, 1]
    result = simulate_power(
        baseline_risk=0.05,
        risk_ratios=(2.75, 2.25),
        kappa=kappas,
        n=4000,
        tests=tests,
        replicates=max(100, int(10_000 * scale)),
    )
    table = result.table.pivot(index="term", columns="reri", values="estimate").loc[tests]
    header("RERI", *(f"{reri:.2f}" for reri in table.columns))
    for test, powers in table.iterrows():
        print_row(f"`{test}`", *(f"{100 * power:.1f}" for power in powers))


def frame(scenario, covariates, **layout):
    random = np.random.default_rng([3, scenario])
    cells, outcome, cluster = clustered(scenario, random, **layout)
    extra = {f"x{index}": random.normal(size=len(cells)) for index in range(covariates)}
    data = pd.DataFrame({"y": outcome, "a": cells & 1, "b": cells >> 1, "site": cluster, **extra})
    return {"data": data, "outcome": "y", "exposures": ["a", "b"], "covariates": list(extra)}


def timed(**settings):
    start = time.process_time()
    result = fit_interaction(**settings)
    return result, f"{time.process_time() - start:.1f}"


def speed(scale):
    fit_interaction(**frame(6, 0), model="poisson", cluster="site", random_intercepts=True)  # Compiles.
    data = frame(6, 3, clusters=int(1000 * scale), sizes=(100, 100))
    header(f"{len(data['data']):,} rows, 3 covariates", "CPU seconds", "Converged")
    for name, settings in {
        **{model: {"model": model} for model in ("logistic", "log-binomial", "poisson", "linear-risk")},
        "log-binomial, profile": {"model": "log-binomial", "interval": "profile"},
        "logistic, with the 13 tests": {"tests": True},
        "log-binomial GEE": {"model": "log-binomial", "cluster": "site", "small_sample": True},
        "log-binomial, random intercepts": {
            "model": "log-binomial",
            "cluster": "site",
            "random_intercepts": True,
        },
    }.items():
        result, seconds = timed(**data, **settings)
        print_row(name, seconds, result.converged)
    header("GEE, cluster size", "Peak MB")
    for size in (10, int(10_000 * scale)):
        data = frame(6, 3, clusters=int(100_000 * scale) // size, sizes=(size, size))
        tracemalloc.start()
        fit_interaction(**data, model="poisson", cluster="site", small_sample=True)
        print_row(f"{size:,}", tracemalloc.get_traced_memory()[1] >> 20)
        tracemalloc.stop()


def bayes(scale):
    require_sampler()
    header(
        "Scenario",
        "Rows",
        "Covariates",
        "Prior",
        "CPU seconds",
        "R-hat",
        "Effective draws",
        "RERI",
        "Cluster SD",
    )
    for scenario, covariates, prior in ((8, 0, "half-cauchy"), (6, 1, "gamma")):
        data = frame(scenario, covariates, sizes=(2, 20))
        settings = {"model": "log-binomial", "cluster": "site", "interval": "bayes", "cluster_prior": prior}
        result, seconds = timed(**data, **settings, draws=max(100, int(1000 * scale)))
        rows, checks = result.table.set_index("term").loc[["RERI", "cluster SD"]], result.diagnostics
        estimates = [f"{row.estimate:.2f} ({row.lower:.2f}, {row.upper:.2f})" for row in rows.itertuples()]
        print_row(
            scenario,
            len(data["data"]),
            covariates,
            prior,
            seconds,
            f"{checks.r_hat:.3f}",
            f"{checks.effective_draws:.0f}",
            *estimates,
        )


SECTIONS = {section.__name__: section for section in (lin, correia, few_clusters, delaney, speed, bayes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--scale", type=float, default=1.0, help="Share of the full workload.")
    arguments = parser.parse_args()
    for section in arguments.sections:
        began = time.process_time()
        SECTIONS[section](arguments.scale)
        print(f"\n{section}: {time.process_time() - began:.1f} CPU seconds")
