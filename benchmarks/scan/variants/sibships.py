"""Type I error among siblings, with and without a polygenic offset. Prints the table of docs/models.md.

The offset is a five-fold cross-validated ridge prediction from the markers, which is the kind of fit that
REGENIE's step 1 makes; REGENIE itself is not run. The tested variants lie on another chromosome.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import special

from benchmarks.scan.variants.calibration import block_of, table
from rarescan.io.phenotypes import Phenotypes, Trait
from rarescan.io.predictions import Predictions
from rarescan.model.design import build_design
from rarescan.run.inputs import VariantFilter
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.tester import VariantTester

SAMPLES, MARKERS, VARIANTS, COHORTS = 6000, 1000, 10_000, 4
HERITABILITY, PREVALENCE = 0.5, 0.1


def markers_of(rng, siblings):
    parents = rng.random((SAMPLES // siblings, 1, 2, 2, MARKERS)) < 0.3
    first = rng.random((SAMPLES // siblings, siblings, 2, MARKERS)) < 0.5
    copies = np.where(first, parents[:, :, :, 0], parents[:, :, :, 1]).sum(axis=2).reshape(SAMPLES, MARKERS)
    return ((copies - 0.6) / np.sqrt(0.42 * MARKERS)).astype(np.float32)


def rare_variants(rng, siblings):
    """Put each variant on 2 to 30 parental haplotypes, which each child inherits with probability one half."""
    families, samples, calls = SAMPLES // siblings, [], []
    for founders in np.exp(rng.uniform(np.log(2), np.log(31), VARIANTS)).astype(int):
        children = rng.choice(families, founders, replace=False)[:, None] * siblings + np.arange(siblings)
        samples.append(np.sort(children[rng.random(children.shape) < 0.5]))
        calls.append(np.ones(len(samples[-1])))
    return block_of(rng, samples, calls)


def predict(rng, markers, gram, y, binary):
    folds, centred, prediction = rng.integers(5, size=SAMPLES), (y - y.mean()) / y.std(), np.empty(SAMPLES)
    for fold in range(5):
        held = folds == fold
        information = gram - markers[held].T @ markers[held] + (4 if binary else 1) * np.eye(MARKERS)
        prediction[held] = markers[held] @ np.linalg.solve(information, centred[~held] @ markers[~held])
    slope = prediction @ centred / (prediction @ prediction)
    return slope * prediction / (y.std() if binary else 1)


def row(siblings, environment, binary):
    found = {
        (offset, test): [] for offset in (False, True) for test in ("auto", "spa" if binary else "score")
    }
    for seed in range(COHORTS):
        rng = np.random.default_rng([seed, siblings])
        markers, block = markers_of(rng, siblings), rare_variants(rng, siblings)
        y = HERITABILITY**0.5 * markers @ rng.normal(size=MARKERS)
        y += environment**0.5 * rng.normal(size=SAMPLES // siblings).repeat(siblings)
        y += (1 - HERITABILITY - environment) ** 0.5 * rng.normal(size=SAMPLES)
        y = (y > special.ndtri(1 - PREVALENCE)).astype(float) if binary else y
        trait = Trait("y", y, binary, "")
        design = build_design(Phenotypes([trait], [], None, {}), trait)
        predictions = Predictions(
            Path(), {"1": 0}, predict(rng, markers, markers.T @ markers, y, binary)[None]
        )
        for (offset, test), p in found.items():
            own = replace(design, predictions=predictions if offset else None)
            tester = VariantTester(own, ScanOptions(test=test), VariantFilter())
            tester.start("cpu")
            p.extend(10 ** -tester.test_block(block).columns["neg_log10_p"].values)
    cells = [
        " / ".join(f"{np.mean(np.array(p) <= level) / level:.2f}" for level in (0.05, 0.001))
        for p in found.values()
    ]
    return ["binary" if binary else "quantitative", siblings, f"{environment:.0%}", *cells]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    header = [
        "Trait",
        "Siblings",
        "Shared environment",
        "default",
        "spa or score",
        "default, offset",
        "spa or score, offset",
    ]
    designs = [(1, 0.0), (2, 0.0), (4, 0.0), (4, 0.2)]
    table(header, (row(*design, binary) for binary in (True, False) for design in designs))
