"""Small analyses that between them call every CPU kernel, with the argument types of real ones.

A new kernel needs a run here that reaches it. `tests/precompile` names those that have none.
"""

import csv
from typing import Any

import numpy as np
import pandas as pd

from rarescan.epi import fit_interaction, simulate_network
from rarescan.io.genotypes import GenotypeMatrix
from rarescan.meta import meta_analyse
from rarescan.precompile.inputs import Inputs
from rarescan.scan import scan_genes, scan_gxe, scan_variants

_TRAITS = ["disease", "biomarker"]


def _settings(inputs: Inputs, **changes: Any) -> dict[str, Any]:
    common = {"pheno": inputs.pheno, "trait": _TRAITS, "covariates": ["age", "sex"]}
    return {**common, "out": inputs.folder / "out", "force": True, "device": "cpu", **changes}


def _formats(inputs: Inputs) -> None:
    for path in (*inputs.calls, *inputs.dosages):
        scan_variants(path, **_settings(inputs, trait="biomarker", test="score", hwe=1e-30))
    pgen = next(path for path in inputs.dosages if path.suffix == ".pgen")
    scan_variants(pgen, **_settings(inputs, trait="biomarker", test="score", hard_calls=True))


def _quoted_table(inputs: Inputs) -> None:
    quoted = inputs.folder / "quoted.csv"
    pd.read_csv(inputs.pheno, sep="\t").to_csv(quoted, index=False, quoting=csv.QUOTE_NONNUMERIC)
    scan_variants(inputs.calls[0], **_settings(inputs, pheno=quoted, trait="biomarker", test="score"))


def _variants(inputs: Inputs) -> None:
    choices: list[dict[str, Any]] = [
        {},
        {"test": "perm"},
        {"test": "spa"},
        {"test": "firth", "trait": "disease"},
        {"statistic": "standardized"},
        {"permutations": 100},
        {"max_p": 0.5, "block_size": 16},
        {"family_wise": True, "shuffles": 100},
    ]
    for choice in choices:
        scan_variants(inputs.calls[0], **_settings(inputs, **choice))
    scan_variants(inputs.dosages[0], **_settings(inputs))


def _large_cohort(inputs: Inputs) -> None:
    """What only many samples, many covariates, outliers, a floor, or a change of the minor allele reach."""
    rng, samples = np.random.default_rng(0), 12_000
    covariates = {f"x{number}": rng.normal(size=samples) for number in range(6)}
    calls = rng.binomial(2, np.geomspace(2e-4, 0.2, 40), (samples, 40))
    calls[:, 0] = 2 * (np.arange(samples) < 5500)
    signal = calls[:, 1:].sum(axis=1) + covariates["x0"]
    pheno = pd.DataFrame({"IID": [f"s{number}" for number in range(samples)], **covariates})
    pheno["disease"] = (rng.logistic(signal - 6) > 0).astype(int)
    pheno["biomarker"] = rng.normal(signal)
    pheno["outlying"] = np.where(np.arange(samples) == 0, 1e6, pheno["biomarker"])
    pheno["curved"] = np.maximum(pheno["biomarker"], 3)
    calls[rng.random(calls.shape) < 0.01] = -1
    settings = _settings(
        inputs, pheno=pheno[:10_500], trait=[*_TRAITS, "outlying", "curved"], covariates=list(covariates)
    )
    for max_p in (None, 1e-3):
        scan_variants(GenotypeMatrix(calls, samples=pheno["IID"].tolist()), max_p=max_p, **settings)


def _genes(inputs: Inputs) -> None:
    for path in (inputs.calls[0], inputs.dosages[0]):
        scan_genes(path, groups=inputs.groups, **_settings(inputs))
    # Only a small p-value is checked against its carriers' own risks, and some of these genes have one.
    variants = [f"v{index}" for index in range(1, 61)]
    scan_genes(
        inputs.calls[0], groups=pd.DataFrame({"gene": variants, "variant": variants}), **_settings(inputs)
    )


def _gxe(inputs: Inputs) -> None:
    for path in (inputs.calls[0], inputs.dosages[0]):
        for exposure in ("bmi", "smoker"):
            scan_gxe(path, exposure=exposure, robust=True, **_settings(inputs))


def _meta(inputs: Inputs) -> None:
    scans, interactions = {}, {}
    for cohort, trait in (("first", "disease"), ("second", "null_disease")):
        pheno = pd.read_csv(inputs.pheno, sep="\t").assign(outcome=lambda table, trait=trait: table[trait])
        settings = _settings(inputs, pheno=pheno, trait="outcome", out=inputs.folder / cohort)
        scans[cohort] = str(scan_variants(inputs.calls[0], **settings)["outcome"].path)
        settings["out"] = inputs.folder / f"{cohort}-gxe"
        interactions[cohort] = str(scan_gxe(inputs.dosages[0], exposure="smoker", **settings)["outcome"].path)
    for results in (scans, interactions):
        meta_analyse(results, out=inputs.folder / "meta", force=True)


def _random_intercepts(_: Inputs) -> None:
    rng, cluster = np.random.default_rng(0), np.arange(400) // 20
    first, second = rng.integers(2, size=(2, len(cluster)))
    outcome = rng.logistic(first + second + rng.normal(size=20)[cluster]) > 1
    table = pd.DataFrame({"y": outcome.astype(int), "a": first, "b": second, "cluster": cluster})
    fit_interaction(table, outcome="y", exposures=["a", "b"], cluster="cluster", random_intercepts=True)


def _network(_: Inputs) -> None:
    simulate_network({"format": 1, "simulation": {"days": 365}}, replicates=2)


RUNS = (_formats, _quoted_table, _variants, _large_cohort, _genes, _gxe, _meta, _random_intercepts, _network)
