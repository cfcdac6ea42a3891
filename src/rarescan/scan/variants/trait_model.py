"""A trait's null fit with all that the tests derive from it, and which fit serves which chromosome."""

import functools
import threading

import numpy as np
from threadpoolctl import threadpool_limits

from rarescan.kernels.device import make_kernels
from rarescan.kernels.variants.counting import make_draw_table
from rarescan.model.design import Design
from rarescan.model.null_model import fit_null_model
from rarescan.model.strata import build_strata
from rarescan.scan.variants.heavy_tails import ResidualTails
from rarescan.scan.variants.options import AUTO_MAC, ScanOptions
from rarescan.scan.variants.permutation import Permuter

_KEPT = 3
"""Chromosomes whose fits are held at once. Threads work on neighbouring chunks, so few are in use."""


class TraitModel:
    """It pickles until `start` is called. Threads may share it."""

    def __init__(self, design: Design, options: ScanOptions, prediction_row: int = 0) -> None:
        self.design, self.options = design, options
        self.null = fit_null_model(
            design, design.predictions.values[prediction_row] if design.predictions else None
        )
        self.strata = build_strata(design, self.null, options)
        self.freedom = len(design.outcome) - design.basis.shape[1]
        self.residual_squares = float(self.null.residuals @ self.null.residuals)
        self.dispersion = 1.0 if design.binary else self.residual_squares / self.freedom
        # In the coordinates of the kernels' basis: the directions that only conditioned variants span.
        ordinary = design.basis[:, : design.basis.shape[1] - design.conditioned]
        self.conditioned = np.empty((self.null.arrays.basis.shape[1], 0))
        if design.conditioned:
            overlap = self.null.arrays.basis.T @ (ordinary * self.null.weights[:, None])
            directions, lengths, _ = np.linalg.svd(overlap)
            self.conditioned = directions[:, np.count_nonzero(lengths > 1e-7) :]

    @functools.cached_property
    def tails(self) -> ResidualTails:
        return ResidualTails(self.null.residuals)

    def start(self, device: str, shared_carriers: int = AUTO_MAC) -> None:
        options, standardized = self.options, self.strata.variance_terms.size > 0
        shares_draws = options.permutes and options.permutations is None and not standardized
        table = make_draw_table(self.strata, options.seed, shared_carriers if shares_draws else 0)
        self.kernels = make_kernels(device, self.null.arrays, self.strata, table)
        self.permuter = Permuter(self.strata, self.kernels, options.permutations)


class TraitModels:
    """One model, or with `--pred` one for each chromosome, fitted when it is first needed."""

    def __init__(self, design: Design, options: ScanOptions, shared_carriers: int = AUTO_MAC) -> None:
        self.first, self._shared_carriers = TraitModel(design, options), shared_carriers
        self.by_chromosome = design.predictions is not None

    def start(self, device: str) -> None:
        self._device, self._lock = device, threading.Lock()
        self._recent: dict[int, TraitModel] = {}
        self.first.start(device, self._shared_carriers)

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
                model.start(self._device, self._shared_carriers)
            self._recent = dict([*self._recent.items(), (row, model)][-_KEPT:])
            return model
