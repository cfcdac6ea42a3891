"""The single-variant scan of one trait, from a block to its rows."""

import logging
import math
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.array_types import Flags, Floats, Ints
from rarescan.io.genotypes.block import Block
from rarescan.io.results import Column, Schema
from rarescan.kernels.arrays import CASES
from rarescan.model.design import Design
from rarescan.run.inputs import VariantFilter
from rarescan.run.minima import Minima
from rarescan.run.protocol import Rows
from rarescan.scan.rows import make_rows
from rarescan.scan.selection import Counts, count_variants, take_counts
from rarescan.scan.variants import rarest
from rarescan.scan.variants.batch import Batch, batches
from rarescan.scan.variants.case_counts import warn_of_mid_p
from rarescan.scan.variants.coding import recoded
from rarescan.scan.variants.family_wise import Seen, Shuffles
from rarescan.scan.variants.options import ScanOptions
from rarescan.scan.variants.results import ESTIMATORS, METHODS, STATUSES
from rarescan.scan.variants.trait_model import TraitModel, TraitModels
from rarescan.scan.variants.unwritten import Fates, Summariser, contigs_and_positions
from rarescan.scan.variants.variant_tests import Tests, are_permuted, run_tests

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
_FROM_TESTS = ("mac_cases", "beta", "se", "neg_log10_p", "p_rse", "score", "score_variance", *_LABELS)


@dataclass
class _Findings:
    """A block's results, with a value for each variant that passes the filters."""

    values: dict[str, NDArray[Any]]
    kept: Flags
    screened: Flags
    """Those that the screen of `--max-p` looked at. Of these, it `skipped` some, and `sampled` some at random."""
    skipped: Flags
    sampled: Flags
    histograms: Ints
    minima: Minima

    @classmethod
    def blank(cls, count: int) -> "_Findings":
        values = {name: np.empty(count, np.uint8 if name in _LABELS else float) for name in _FROM_TESTS}
        values["neg_log10_p"][:] = np.nan
        kept, screened, skipped, sampled = np.zeros((4, count), np.bool_)
        histograms = np.zeros((len(rarest.NAMES), len(rarest.EDGES) + 1), np.int64)
        return cls(values, kept, screened, skipped, sampled, histograms, Minima())


class VariantTester:
    """A `Tester` of single variants."""

    schema = SCHEMA
    hit_columns: Mapping[str, int] = {"mac": 8, "beta": 3, "se": 3}

    def __init__(self, design: Design, options: ScanOptions, limits: VariantFilter) -> None:
        self.design, self._options, self._limits = design, options, limits
        self._models = TraitModels(design, options)
        self._shows_rarest = options.permutes and options.genetic_model == "additive"
        self._summariser = None
        if options.max_p is not None:
            self._summariser = Summariser(options.max_p, design.counts, options.genetic_model)
        if options.genetic_model != "additive":  # `meta` must tell the coding without the JSON record.
            self.schema = {**SCHEMA, "genetic_model": "label"}
        _warn_of_choices(self._models.first)

    def start(self, device: str) -> None:
        self._models.start(device)
        self._seen, self._lock = Seen(self._options.shuffles), threading.Lock()
        self._shuffles: Shuffles | None = None

    def describe(self) -> dict[str, Any]:
        return self._models.first.describe()

    def test_block(self, block: Block) -> Rows:
        options, analysed = self._options, self.design.analysed
        alleles = count_variants(block, analysed, self._limits)
        coded_block, coded = self._coded(block, alleles)
        found = _Findings.blank(len(alleles.rows))
        for model, chosen in self._by_model(block, alleles):
            for places, batch in batches(coded_block, coded, chosen, len(analysed), options.seed):
                self._test_batch(model, batch, places, coded.alt_sign, found)
        if coded is not alleles:
            self._restate_for_alleles(block, alleles, found.values)

        if self._summariser is None:
            rows = make_rows(block, alleles, _columns(alleles, found.values))
        else:
            rows = _kept_rows(block, alleles, found, self._summariser)
        rows = replace(rows, minima=found.minima)
        if "genetic_model" in self.schema:
            coding = Column("label", np.zeros(len(rows.sites), np.uint8), (options.genetic_model,))
            rows = replace(rows, columns={**rows.columns, "genetic_model": coding})
        if self._shows_rarest:
            rows = replace(rows, histograms=dict(zip(rarest.NAMES, found.histograms.tolist(), strict=True)))
        return rows

    def _test_batch(
        self, model: TraitModel, batch: Batch, places: Ints, alt_sign: Floats, found: _Findings
    ) -> None:
        """Test a batch, and put its results at `places` of the block's."""
        sampled = np.ones(len(batch), np.bool_)
        if model.screen is not None:
            rare = are_permuted(model, batch) & (batch.problem == 0) & (batch.mac > 0)
            tested, sampled = model.screen.choose(batch, rare)
            found.skipped[places], found.sampled[places] = ~tested, sampled & rare
            found.screened[places] = rare
            batch, places, sampled = batch.take(np.flatnonzero(tested)), places[tested], sampled[tested]
        tests = run_tests(model, batch, max_p=self._options.max_p)
        found.kept[places] = tests.kept
        for name, column in _test_columns(model, tests, alt_sign[places]).items():
            found.values[name][places] = column
        if self._shows_rarest:
            found.histograms += rarest.rarest_histograms(model, batch, tests, sampled)
        if self._options.family_wise:
            found.minima.add(self._shuffles_of(model).search(batch, tests, self._seen))

    def _coded(self, block: Block, alleles: Counts) -> tuple[Block, Counts]:
        """Return the genotypes that are tested, and their counts. The filters see only the alleles."""
        if self._options.genetic_model == "additive":
            return block, alleles
        coded_block = recoded(block, self._options.genetic_model)
        coded = take_counts(
            count_variants(coded_block, self.design.analysed, VariantFilter(min_mac=0)), alleles.rows
        )
        problem = coded.problem.copy()
        problem[alleles.fractional] = STATUSES.index("fractional_dosages")
        problem[(problem == 0) & (coded.mac == 0) & (alleles.mac > 0)] = STATUSES.index("no_variance")
        return coded_block, replace(coded, problem=problem)

    def _restate_for_alleles(self, block: Block, alleles: Counts, values: dict[str, NDArray[Any]]) -> None:
        """Count the cases' minor alleles, where the tests counted their coded genotypes."""
        if not self.design.binary:
            return
        model, analysed = self._models.first, self.design.analysed
        for places, batch in batches(
            block, alleles, np.arange(len(alleles.rows)), len(analysed), self._options.seed
        ):
            sums, _ = model.kernels.score_calls(
                batch.calls, analysed, batch.rows, np.zeros(len(batch), np.bool_)
            )
            values["mac_cases"][places] = sums[:, CASES]

    def _shuffles_of(self, model: TraitModel) -> Shuffles:
        """Shuffles are large, so only the latest model's are kept."""
        with self._lock:
            if self._shuffles is None or self._shuffles.model is not model:
                self._shuffles = Shuffles(model, self._options.shuffles)
            return self._shuffles

    def _by_model(self, block: Block, counts: Counts) -> Iterator[tuple[TraitModel, Ints]]:
        """Yield each model that the block needs, with its places in `counts`."""
        if not self._models.by_chromosome:
            yield self._models.first, np.arange(len(counts.rows))
            return
        names, codes, _ = contigs_and_positions(block)
        codes = codes[counts.rows]
        for code in dict.fromkeys(codes.tolist()):
            yield self._models.for_chromosome(names[code]), np.flatnonzero(codes == code)


def _kept_rows(block: Block, alleles: Counts, found: _Findings, summariser: Summariser) -> Rows:
    """Return the rows at or under `--max-p`, with an account of the others."""
    kept, neg_log10_p = np.flatnonzero(found.kept), found.values["neg_log10_p"]
    written, values = (
        take_counts(alleles, kept),
        {name: column[kept] for name, column in found.values.items()},
    )
    rows = make_rows(block, written, _columns(written, values))
    untestable = found.values["status"][np.isnan(neg_log10_p) & ~found.skipped]
    tests = len(neg_log10_p) - len(untestable)
    rows.counts["variants.tested"], rows.counts["dropped.max_p"] = tests, tests - len(kept)
    if len(untestable):
        rows.counts["dropped.untestable"] = len(untestable)
        for status, count in enumerate(np.bincount(untestable).tolist()):
            if count:
                rows.counts[f"untestable.{STATUSES[status]}"] = count
    fates = Fates(found.kept, found.screened, found.skipped, found.sampled)
    return replace(rows, unwritten=summariser.summarise(block, alleles.rows, alleles.mac, neg_log10_p, fates))


def _warn_of_choices(model: TraitModel) -> None:
    trait, options = model.design.trait, model.options
    if not model.design.binary:
        if options.test == "firth":
            logger.warning("trait %s is quantitative, so it gets the score test, not firth", trait)
    elif options.is_default_test:
        if model.strata.tie_weight < 1:
            warn_of_mid_p(trait, model.case_counts)
    elif options.permutes and model.own_risks.needed:
        logger.warning(
            "trait %s: in the test that you chose, covariates break ties between permutations, so a few "
            "carriers can get a far smaller p-value than their risks allow; the default test counts cases",
            trait,
        )


def _test_columns(model: TraitModel, tests: Tests, alt_sign: Floats) -> dict[str, NDArray[Any]]:
    """Turn the results from the minor allele to ALT."""
    results, scores, copies = tests.results, tests.scores, model.coded_copies
    information = np.where(tests.testable, 1 / model.dispersion, np.nan)
    # A binary trait's score is a count, and stays one. A quantitative trait's is scaled by its variance.
    variance_factor = scores.inflation if model.design.binary else 1 / scores.inflation
    score_factor = 1.0 if model.design.binary else variance_factor
    return {
        "mac_cases": scores.sums[:, CASES] if model.design.binary else np.full(len(alt_sign), np.nan),
        "beta": alt_sign * results.beta * copies,
        "se": results.se * copies,
        "neg_log10_p": abs(np.minimum(results.log_p, 0.0)) / math.log(10),
        "p_rse": np.where(np.isnan(results.log_p), np.nan, results.error),
        "method": results.method,
        "status": results.status,
        "estimator": results.estimator,
        "score": alt_sign * scores.score * information * score_factor / copies,
        "score_variance": scores.variance * information * variance_factor / copies**2,
    }


def _columns(counts: Counts, tested: dict[str, NDArray[Any]]) -> dict[str, Column]:
    values = {
        **tested,
        "n": counts.called.astype(float),
        "af": counts.alt_frequency,
        "mac": counts.mac,
        "mac_controls": counts.mac - tested["mac_cases"],
        "p": tested["neg_log10_p"],
        "info": counts.info,
    }
    return {name: Column(kind, values[name], _LABELS.get(name, ())) for name, kind in SCHEMA.items()}
