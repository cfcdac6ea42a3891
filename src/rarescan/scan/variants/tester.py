"""The single-variant scan of one trait, from a block to its rows."""

import logging
import math
import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Ints
from rarescan.io.genotypes.block import Block
from rarescan.io.results import Column, Schema
from rarescan.kernels.arrays import CASES
from rarescan.model.design import Design
from rarescan.run.inputs import VariantFilter
from rarescan.run.minima import Minima
from rarescan.run.protocol import Rows
from rarescan.scan.rows import make_rows
from rarescan.scan.selection import Selection, select_variants, take_selection
from rarescan.scan.variants.family_wise import Seen, Shuffles
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.rarest import rarest_histograms
from rarescan.scan.variants.trait_model import TraitModel, TraitModels
from rarescan.scan.variants.variant_tests import ESTIMATORS, METHODS, STATUSES, VariantTests

logger = logging.getLogger("rarescan")

SCHEMA: Schema = {
    "n": "integer",
    "af": "float",
    "mac": "float",
    "mac_cases": "float",
    "mac_controls": "float",
    "beta": "float",
    "se": "float",
    "p": "p_value",
    "neg_log10_p": "float",
    "p_rse": "float",
    "method": "label",
    "status": "label",
    "estimator": "label",
    "score": "float",
    "score_variance": "float",
    "info": "float",
}
_LABELS = {"method": METHODS, "status": STATUSES, "estimator": ESTIMATORS}


class VariantTester:
    """A `Tester` of single variants."""

    schema = SCHEMA
    shown: Mapping[str, int] = {"mac": 8, "beta": 3, "se": 3}

    def __init__(self, design: Design, options: ScanOptions, limits: VariantFilter) -> None:
        self.design, self._options, self._limits = design, options, limits
        self._models = TraitModels(design, options)
        if not design.binary and options.test == "firth":
            logger.warning(
                "trait %s is quantitative, so it gets the score test, not %s", design.trait, options.test
            )

    def start(self, device: str) -> None:
        self._models.start(device)
        self._seen, self._lock = Seen(self._options.shuffles), threading.Lock()
        self._shuffles: Shuffles | None = None

    def describe(self) -> dict[str, Any]:
        return {"strata": len(self._models.first.strata.bounds) - 1 if self._options.permutes else None}

    def test_block(self, block: Block) -> Rows:
        selection = select_variants(block, self.design.analysed, self._limits)
        count = len(selection.rows)
        values = {name: np.empty(count, np.uint8 if name in _LABELS else float) for name in SCHEMA}
        histograms: dict[str, Any] = {}
        minima = Minima()
        for model, rows, part in self._by_model(block, selection):
            tests = VariantTests(model, block.sites, part)
            for name, column in _columns(tests).items():
                values[name][rows] = column
            for name, counts in rarest_histograms(tests).items() if self._options.permutes else ():
                histograms[name] = np.add(histograms.get(name, 0), counts).tolist()
            if self._options.family_wise:
                minima.add(self._shuffles_of(model).search(block.sites, tests, self._seen))
        columns = {name: Column(kind, values[name], _LABELS.get(name, ())) for name, kind in SCHEMA.items()}
        return replace(make_rows(block, selection, columns), histograms=histograms, minima=minima)

    def _shuffles_of(self, model: TraitModel) -> Shuffles:
        """Shuffles are large, so only the latest model's are kept."""
        with self._lock:
            if self._shuffles is None or self._shuffles.model is not model:
                self._shuffles = Shuffles(model, self._options.shuffles)
            return self._shuffles

    def _by_model(
        self, block: Block, selection: Selection
    ) -> Iterator[tuple[TraitModel, Ints | slice, Selection]]:
        if not self._models.by_chromosome:
            yield self._models.first, slice(None), selection
            return
        chromosomes = np.array([block.sites.fields(row)[0] for row in selection.rows])
        for chromosome in dict.fromkeys(chromosomes.tolist()):
            rows = np.flatnonzero(chromosomes == chromosome)
            yield self._models.for_chromosome(chromosome), rows, take_selection(selection, rows)


def _columns(tests: VariantTests) -> dict[str, NDArray[Any]]:
    """Turn the results from the minor allele to ALT."""
    selection, model = tests.selection, tests.model
    mac_cases = tests.sums[:, CASES] if model.design.binary else np.full(len(tests.sums), np.nan)
    information = np.where(tests.testable, 1 / model.dispersion, np.nan)
    neg_log10_p = abs(np.minimum(tests.log_p, 0.0)) / math.log(10)
    return {
        "n": selection.called,
        "af": selection.alt_frequency,
        "mac": selection.mac,
        "mac_cases": mac_cases,
        "mac_controls": selection.mac - mac_cases,
        "beta": selection.alt_sign * tests.beta,
        "se": tests.se,
        "p": neg_log10_p,
        "neg_log10_p": neg_log10_p,
        "p_rse": np.where(np.isnan(tests.log_p), np.nan, tests.error),
        "method": tests.method,
        "status": tests.status,
        "estimator": tests.estimator,
        "score": selection.alt_sign * tests.score * information,
        "score_variance": tests.variance * information,
        "info": selection.info,
    }
