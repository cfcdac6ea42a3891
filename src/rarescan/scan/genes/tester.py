"""The gene tests of one trait, from a block of whole genes to its rows."""

import logging
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Flags, Floats
from rarescan.io.genotypes.block import Block, Sites
from rarescan.io.results import Column, Schema
from rarescan.kernels.arrays import PROJECTION, VARIANCE, Carriers
from rarescan.kernels.genes.columns import Columns, Outcomes, impute_in_strata
from rarescan.kernels.random import variant_keys
from rarescan.model.design import Design
from rarescan.run.inputs import VariantFilter
from rarescan.run.protocol import Rows
from rarescan.scan.genes.blocks import GeneBlock
from rarescan.scan.genes.columns import build_columns
from rarescan.scan.genes.options import SINGLETON, TESTS, GeneOptions
from rarescan.scan.genes.outcomes import describe_outcomes
from rarescan.scan.genes.set_tests import LABELS, NUMBERS, STATUSES, run_set_tests
from rarescan.scan.genes.sets import VariantSet, variant_sets
from rarescan.scan.rows import make_rows
from rarescan.scan.selection import Selection, select_variants
from rarescan.scan.variants.case_counts import warn_of_mid_p
from rarescan.scan.variants.scores import PROXY_R2
from rarescan.scan.variants.trait_model import TraitModel, TraitModels

logger = logging.getLogger("rarescan")

SCHEMA: Schema = {
    "gene": "label",
    "mask": "label",
    "max_maf": "float",
    "test": "label",
    "n": "integer",
    "n_variants": "integer",
    "n_collapsed": "integer",
    "mac": "float",
    "mac_cases": "float",
    "mac_controls": "float",
    "beta": "float",
    "se": "float",
    "statistic": "float",
    "rho": "float",
    "p": "p_value",
    "neg_log10_p": "float",
    "p_rse": "float",
    "method": "label",
    "status": "label",
    "estimator": "label",
}

_BATCH_ENTRIES = 1 << 19

Table = dict[str, NDArray[Any]]
"""A row for each set, and a column for each of `TESTS`."""


class GeneTester:
    """A `Tester` of `GeneBlock`s."""

    schema = SCHEMA
    hit_columns: Mapping[str, int] = {"n_variants": 8, "mac": 8}

    def __init__(
        self, design: Design, options: GeneOptions, limits: VariantFilter, masks: Sequence[str]
    ) -> None:
        self.design, self._options = design, options
        self._limits = replace(limits, max_maf=options.widest_maf)
        self._masks = tuple(f"{mask}.{cutoff}" for mask in masks for cutoff in options.max_maf)
        self._models = TraitModels(design, options.model_options(design.binary))
        if design.binary and self._models.first.strata.tie_weight < 1:
            warn_of_mid_p(design.trait, self._models.first.case_counts)

    def start(self, device: str) -> None:
        self._models.start(device)
        self._outcomes: WeakKeyDictionary[TraitModel, Outcomes] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def describe(self) -> dict[str, Any]:
        return self._models.first.describe()

    def test_block(self, block: Block) -> Rows:
        assert isinstance(block, GeneBlock)
        selection = select_variants(block, self.design.analysed, self._limits)
        places = [block.sites.fields(row)[:2] for row in block.gene_bounds[:-1]]
        table = self._empty_table(len(block.genes) * len(self._masks))
        by_chromosome = self._models.by_chromosome
        for chromosome in dict.fromkeys(chrom if by_chromosome else "" for chrom, _ in places):
            model = self._models.for_chromosome(chromosome) if by_chromosome else self._models.first
            own = np.repeat(
                [chrom == chromosome or not by_chromosome for chrom, _ in places], len(self._masks)
            )
            self._fill(table, model, block, selection, own)
        self._log_untested(block, table)

        columns = self._columns(block, table)
        names = [
            f"{chrom}\t{pos}\t{gene}\t.\t.".encode()
            for gene, (chrom, pos) in zip(block.genes, places, strict=True)
        ]
        sites = Sites(np.frombuffer(b"".join(names), np.uint8), np.cumsum([0, *map(len, names)]))
        counts = make_rows(block, selection, columns).counts
        counts["variants.written"] = len(columns["gene"].values)
        counts["genes.written"] = len(block.genes)
        return Rows(sites.take(columns["gene"].values), columns, counts)

    def _fill(
        self, table: Table, model: TraitModel, block: GeneBlock, selection: Selection, own: Flags
    ) -> None:
        with self._lock:
            if model not in self._outcomes:
                self._outcomes[model] = describe_outcomes(model)
            outcomes = self._outcomes[model]
        variants = impute_in_strata(selection.carriers, outcomes)
        copies = (variants.called + variants.imputed).astype(np.float32)
        sums = model.kernels.score(
            Carriers(variants.indptr, variants.samples, copies, selection.carriers.mean)
        )
        keys = variant_keys(
            block.sites.text, block.sites.offsets, selection.rows, np.uint64(self._options.seed)
        )
        in_cases = np.concatenate(([0], np.cumsum(variants.called * self.design.outcome[variants.samples])))
        mac_cases = np.diff(in_cases[variants.indptr]) if self.design.binary else np.full(len(sums), np.nan)

        sets = {}
        for index, each in enumerate(
            variant_sets(block, selection, _testable(model, sums), keys, self._options)
        ):
            if not own[index]:
                continue
            table["n_variants"][index], table["n_collapsed"][index] = len(each.members), each.collapsed
            table["mac"][index] = selection.mac[each.members].sum()
            table["status"][index] = STATUSES.index(each.status)
            table["mac_cases"][index] = mac_cases[each.members].sum() if self.design.binary else np.nan
            if len(each.members):
                sets[index] = each
        for batch in _batches(sets, variants):
            columns = build_columns(model, outcomes, variants, sums, [sets[index] for index in batch])
            # A sum of keys does not depend on the gene's name, nor on the order of its variants.
            set_keys = np.array([keys[each.members].sum() for each in columns.sets], np.uint64)
            tests = run_set_tests(columns, set_keys, self._options)
            for name in (*NUMBERS, *LABELS):
                table[name][batch] = getattr(tests, name)

    @staticmethod
    def _empty_table(sets: int) -> Table:
        numbers = (*NUMBERS, "n_variants", "n_collapsed", "mac", "mac_cases")
        table: Table = {name: np.full((sets, len(TESTS)), np.nan) for name in numbers}
        return table | {name: np.zeros((sets, len(TESTS)), np.uint8) for name in LABELS}

    def _log_untested(self, block: GeneBlock, table: Table) -> None:
        statuses = table["status"][:, 0].reshape(len(block.genes), -1)
        for gene in np.flatnonzero(~table["n_variants"][:, 0].reshape(statuses.shape).any(axis=1)).tolist():
            if (statuses[gene] == STATUSES.index("no_variants")).all():
                reason = "no variant passes the masks, --max-maf and the filters"
            else:
                reason = "the covariates explain its variants"
            logger.info("trait %s: gene %s is not tested: %s", self.design.trait, block.genes[gene], reason)

    def _columns(self, block: GeneBlock, table: Table) -> dict[str, Column]:
        tests = [TESTS.index(name) for name in self._options.tests]
        values = {name: array[:, tests].ravel() for name, array in table.items()}
        values["gene"], values["mask"], test = np.indices(
            (len(block.genes), len(self._masks), len(tests))
        ).reshape(3, -1)
        cutoffs = np.array([math.nan if cutoff == SINGLETON else cutoff for cutoff in self._options.max_maf])
        neg_log10_p = abs(np.minimum(values["log_p"], 0.0)) / math.log(10)
        values |= {
            "max_maf": cutoffs[values["mask"] % len(cutoffs)],
            "test": test,
            "n": np.full(len(test), len(self.design.outcome)),
            "mac_controls": values["mac"] - values["mac_cases"],
            "p": neg_log10_p,
            "neg_log10_p": neg_log10_p,
            "method": np.where(np.isnan(neg_log10_p), 0, values["method"]),
        }
        labels = {**LABELS, "gene": tuple(block.genes), "mask": self._masks, "test": self._options.tests}
        return {name: Column(kind, values[name], labels.get(name, ())) for name, kind in SCHEMA.items()}


def _testable(model: TraitModel, sums: Floats) -> Flags:
    variance = sums[:, VARIANCE] - (sums[:, PROJECTION:] ** 2).sum(axis=1)
    explained = ((sums[:, PROJECTION:] @ model.conditioned) ** 2).sum(axis=1)
    return (variance > 1e-6 * np.maximum(sums[:, VARIANCE], 1e-3)) & (
        explained <= PROXY_R2 * (explained + variance)
    )


def _batches(sets: Mapping[int, VariantSet], variants: Columns) -> Iterator[list[int]]:
    """Bound the memory: each mask and cut-off copies its variants."""
    sizes, batch, entries = np.diff(variants.indptr), [], 0
    for index, each in sets.items():
        batch.append(index)
        entries += sizes[each.members].sum()
        if entries >= _BATCH_ENTRIES:
            yield batch
            batch, entries = [], 0
    if batch:
        yield batch
