"""A trait's null fit with all that the tests derive from it, and which fit serves which chromosome."""

import logging
import threading
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rarescan.array_types import Floats
from rarescan.kernels.arrays import CASES
from rarescan.kernels.device import make_kernels
from rarescan.kernels.variants.counting import make_draw_table
from rarescan.kernels.variants.layout import places_in_file
from rarescan.kernels.variants.windows import shuffle_strata
from rarescan.model.design import Design
from rarescan.model.null_model import fit_null_model
from rarescan.model.strata import build_strata
from rarescan.model.variances import fit_variances
from rarescan.scan.variants.case_counts import OwnRisks, case_counts
from rarescan.scan.variants.coding import CODED_COPIES
from rarescan.scan.variants.heavy_tails import describe_residuals
from rarescan.scan.variants.misfit import MisfitGuard
from rarescan.scan.variants.options import AUTO_MAC, ScanOptions
from rarescan.scan.variants.permutation import Permuter
from rarescan.scan.variants.screen import Screen, is_screened

logger = logging.getLogger("rarescan")

_KEPT = 3
"""Chromosomes whose fits are held at once. Threads work on neighbouring chunks, so few are in use."""


class TraitModel:
    """It pickles until `start` is called. Threads may share it."""

    def __init__(self, design: Design, options: ScanOptions, prediction_row: int = 0) -> None:
        self.design, self.options = design, options
        prediction = design.predictions.values[prediction_row] if design.predictions else None
        self.variances = None if design.binary else fit_variances(design, prediction)
        modelled = self.variances if options.is_default_test else None
        self.weighted = modelled is not None and modelled.weighted
        self.coded_copies = 1.0 if options.genetic_model == "additive" else CODED_COPIES
        """The copies in a block that stand for a genotype of 1."""
        self.null = fit_null_model(design, prediction, modelled.weights if modelled else None)
        self.strata = build_strata(design, self.null, options, modelled)
        self.places = places_in_file(self.strata, design.analysed)
        self.freedom = len(design.outcome) - design.basis.shape[1]
        self.conditioned = self._conditioned_directions()
        if design.binary:
            self.residual_squares = float(self.null.residuals @ self.null.residuals)
            self.dispersion = 1.0
            self.case_counts = case_counts(self.strata, design.outcome)
            self.own_risks = OwnRisks(self.strata, design.outcome, self.null.fitted)
            return
        squares = self.null.arrays.terms[:, CASES].copy()
        self.residual_squares = float(squares.sum())
        if modelled and modelled.weighted:
            # A class whose deviation was raised to the floor must not dilute the variance of the others.
            assumed = float(self.null.weights @ modelled.deviations**2)
            self.residual_squares = max(self.residual_squares, assumed)
        self.dispersion = self.residual_squares / self.freedom
        self.square_moments = np.array([len(squares), squares.mean(), (squares / squares.mean()).var()])
        self.misfit = MisfitGuard(self.strata, self.null, self.dispersion)
        self.shapes = describe_residuals(self.null, modelled, self.residual_squares / len(squares))

    def _conditioned_directions(self) -> Floats:
        """Return the directions that only conditioned variants span, in the coordinates of the kernels' basis."""
        design, basis = self.design, self.null.arrays.basis
        if not design.conditioned:
            return np.empty((basis.shape[1], 0))
        ordinary = design.basis[:, : design.basis.shape[1] - design.conditioned]
        directions, lengths, _ = np.linalg.svd(basis.T @ (ordinary * self.null.weights[:, None]))
        return directions[:, np.count_nonzero(lengths > 1e-7) :]

    def start(self, device: str) -> None:
        options, strata = self.options, self.strata
        counts_in_sequence = options.permutes and options.permutations is None
        uses_table = counts_in_sequence and not options.is_default_test and not strata.variance_terms.size
        table = make_draw_table(strata, options.seed, AUTO_MAC if uses_table else 0)
        self.kernels = make_kernels(device, self.null.arrays, strata, table)
        shuffled = None
        if options.is_default_test:
            shuffled = shuffle_strata(strata, options.seed)
        self.permuter = Permuter(strata, self.kernels, options.permutations, shuffled)
        self.screen = None
        if options.max_p is not None and is_screened(options, len(self.design.outcome)):
            self.screen = Screen(strata, self.places, self.design.analysed, options.max_p, self.design.binary)

    def describe(self) -> dict[str, Any]:
        """Return what the JSON record says of the model."""
        described: dict[str, Any] = {"strata": len(self.strata.bounds) - 1 if self.options.permutes else None}
        if self.options.permutes:
            described["mid_p"] = self.strata.tie_weight < 1
        if self.variances is not None and self.options.is_default_test:
            described["variance"] = self.variances.describe()
        return described

    def log_variances(self) -> None:
        if self.variances is None:
            return
        trait, finding = self.design.trait, self.variances.finding()
        if self.options.is_default_test:
            outcome = "; the tests allow for that" if finding else "no sign of unequal variances"
            logger.info("trait %s: %s%s", trait, finding, outcome)
        elif finding:
            logger.warning(
                "trait %s: %s. The test that you chose assumes otherwise, and will give false hits; "
                "the default test allows for it",
                trait,
                finding,
            )


class TraitModels:
    """One model, or with `--pred` one for each chromosome, fitted when it is first needed."""

    def __init__(self, design: Design, options: ScanOptions) -> None:
        self.first = TraitModel(design, options)
        self.first.log_variances()
        self.by_chromosome = design.predictions is not None

    def start(self, device: str) -> None:
        self._device, self._lock = device, threading.Lock()
        self._recent: dict[int, TraitModel] = {}
        self.first.start(device)

    def for_chromosome(self, chromosome: str) -> TraitModel:
        design = self.first.design
        row = design.predictions.row_for(chromosome) if design.predictions else 0
        if row == 0:
            return self.first
        with self._lock:
            model = self._recent.pop(row, None)
            if model is None:
                with threadpool_limits(1, "blas"):
                    model = TraitModel(design, self.first.options, row)
                model.start(self._device)
            self._recent = dict([*self._recent.items(), (row, model)][-_KEPT:])
            return model
