"""False discoveries, power and time of the hierarchical model. Prints the tables of docs/epi/hierarchical.md.

python -m benchmarks.epi.hierarchical [--sections discoveries speed] [--replicates 300]
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from rarescan.epi import fit_hierarchical
from rarescan.epi.hierarchical.estimators import ExposureModels

CLASSES = {
    "NRTI": ["ABC", "FTC", "TDF", "ZDV", "3TC"],
    "NNRTI": ["EFV", "ETR", "NVP", "RPV"],
    "PI": ["ATV", "DRV", "FPV", "LPV", "NFV"],
}
DRUGS = [drug for listed in CLASSES.values() for drug in listed]
MEMBERSHIP = np.array([[drug in listed for listed in CLASSES.values()] for drug in DRUGS], float)
# Correia's 107 regimens are not published. These are ours: a backbone, and a third drug that depends on it.
OLDER = {
    "LPV": 0.6,
    "NFV": 0.09,
    "ATV": 0.08,
    "DRV": 0.04,
    "NVP": 0.04,
    "FPV": 0.015,
    "EFV": 0.005,
    "ETR": 0.01,
}
NEWER = {
    "ATV": 0.4,
    "DRV": 0.21,
    "RPV": 0.1,
    "LPV": 0.1,
    "FPV": 0.015,
    "EFV": 0.015,
    "ETR": 0.02,
    "NVP": 0.01,
}
BACKBONES = [
    ("ZDV 3TC", 0.34, OLDER), ("ZDV 3TC ABC", 0.06, OLDER), ("ABC 3TC", 0.05, NEWER), ("TDF FTC", 0.49, NEWER),
    ("TDF FTC ZDV", 0.02, NEWER), ("TDF 3TC", 0.01, NEWER), ("FTC ABC", 0.005, NEWER), ("TDF ZDV", 0.005, OLDER),
    ("", 0.02, NEWER),
]  # fmt: skip
# Her Table 1.1: log odds ratios, and differences in a standardised score.
SCENARIOS = {
    "no effect": ({}, {}),
    "every PI": (dict.fromkeys(CLASSES["PI"], 0.3365), dict.fromkeys(CLASSES["PI"], -0.3)),
    "a common drug": ({"LPV": 0.6678}, {"LPV": -0.5}),
    "a less common drug": ({"ABC": 0.6678}, {"ABC": -0.5}),
    "a rare drug": ({"EFV": 0.6678}, {"EFV": -0.5}),
    "two opposite PIs": ({"LPV": 0.6678, "DRV": -0.5978}, {"LPV": -0.5, "DRV": 0.5}),
}


def regimens():
    """Return a row of exposures for each regimen, and its chance."""
    listed = [
        ([*backbone.split(), third], share * chance)
        for backbone, share, thirds in BACKBONES
        for third, chance in [*thirds.items(), ("", 1 - sum(thirds.values()))]
    ]
    return np.array([np.isin(DRUGS, drugs) for drugs, _ in listed], float), [chance for _, chance in listed]


def draw_outcome(rng, predictor, binary):
    if binary:
        return (rng.random(len(predictor)) < special.expit(predictor - 1.9924)).astype(float)
    return predictor + rng.normal(size=len(predictor))


def discoveries(replicates, rows=1000):
    rng = np.random.default_rng(2018)
    table, chances = regimens()
    print("| Outcome | True effect | Any false discovery | False discovery rate | Power | Coverage |")
    print("| --- " * 6 + "|")
    for binary in (True, False):
        for name, effects in SCENARIOS.items():
            truth = np.array([effects[not binary].get(drug, 0) for drug in DRUGS])
            found, covered = np.zeros((2, replicates, 3, len(DRUGS)))
            for index in range(replicates):
                exposures = table[rng.choice(len(table), rows, p=chances)]
                outcome = draw_outcome(rng, exposures @ truth, binary)
                models = ExposureModels(outcome, np.ones((rows, 1)), exposures, MEMBERSHIP, binary=binary)
                fits = models.separate(), models.full(), models.hierarchical(0.125 if binary else 0.26)
                for place, fit in enumerate(fits):
                    assert fit.converged
                    estimates = fit.estimates[: len(DRUGS)]
                    reach = (special.stdtrit(fit.freedom, 0.975) * fit.errors)[: len(DRUGS)]
                    found[index, place] = abs(estimates) > reach
                    covered[index, place] = np.where(np.isnan(reach), np.nan, abs(estimates - truth) < reach)
            false = found[:, :, truth == 0].sum(axis=2)
            rates = [
                (false > 0).mean(axis=0),
                (false / np.maximum(found.sum(axis=2), 1)).mean(axis=0),
                found[:, :, truth != 0].mean(axis=(0, 2)) if truth.any() else [],
                np.nanmean(covered, axis=(0, 2)),
            ]
            cells = " | ".join(" / ".join(f"{100 * rate:.0f}" for rate in each) for each in rates)
            print(f"| {'binary' if binary else 'continuous'} | {name} | {cells} |", flush=True)


def speed(_replicates, rows=100_000):
    rng = np.random.default_rng(0)
    table, chances = regimens()
    frame = pd.DataFrame(table[rng.choice(len(table), rows, p=chances)], columns=DRUGS)
    frame["age"] = rng.normal(30, 5, rows)
    print("| Outcome | `--tau2` | CPU seconds |\n" + "| --- " * 3 + "|")
    for binary in (True, False):
        frame["outcome"] = draw_outcome(rng, 0.5 * frame.LPV.to_numpy(), binary)
        for tau2 in (0.125, "estimate"):
            began = time.process_time()
            assert fit_hierarchical(
                frame, outcome="outcome", classes=CLASSES, covariates="age", tau2=tau2
            ).converged
            print(f"| {'binary' if binary else 'continuous'} | {tau2} | {time.process_time() - began:.1f} |")


if __name__ == "__main__":
    sections = {"discoveries": discoveries, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--replicates", type=int, default=300)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for section in arguments.sections:
            sections[section](arguments.replicates)
