"""One cohort's summary statistics, whoever wrote them, as rows with the same fields.

An association has `beta`, `se` and `neg_log10_p`, and from `scan` its counts and score. Where the file has no
p-value or one that underflowed, `neg_log10_p` is infinite. An interaction has the stored fits of
`gxe_summary`, as far as the file gives them, with `gc` taken at `exposure_origin`.
"""

import itertools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rarescan.array_types import Flags, Floats
from rarescan.errors import InputError
from rarescan.io.summaries.gxe import GENETIC_MODELS
from rarescan.io.summaries.layouts import recognise
from rarescan.io.summaries.methods import MethodsSeen
from rarescan.io.summaries.robust import replace_noisy_sandwiches
from rarescan.io.summaries.table import Batch, SummaryTable
from rarescan.io.tables.column import MISSING
from rarescan.io.tables.grid import tidy
from rarescan.io.tables.names import examples

logger = logging.getLogger("rarescan")


LAST_POSITION = 2**32
MARGINAL_ONLY = "marginal_only"
"""A field that is 1 in rows that hold only the marginal fit: REGENIE gives each test its own row."""

_TEXT_FIELDS = ("chrom", "id", "ref", "alt", "method", "genetic_model", "test", "p", "effect_allele")
_REGENIE_INTERACTION = "-INT_SNPx"


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    robust: bool = False
    test: str | None = None
    exposure_mean: float = math.nan
    exposure_variance: float = math.nan


class SummaryRows(NamedTuple):
    text: dict[str, pa.Array]
    """`chrom`, `id`, `ref` and `alt`, as written."""
    numbers: dict[str, Floats]


class SummaryReader:
    """Learns from the first rows what a file holds, and then yields all its rows once."""

    def __init__(self, table: SummaryTable, options: ReadOptions) -> None:
        self._table, self._options, self.source = table, options, table.source
        self.names = table.names
        layout = recognise(table.source, table.names, options.columns, options.robust)
        self.program, self.columns = layout.program, layout.columns
        batches = table.batches(
            [name for key, name in self.columns.items() if key in _TEXT_FIELDS],
            [name for key, name in self.columns.items() if key not in _TEXT_FIELDS],
        )
        first = next(batches, None)
        if first is None:
            raise InputError(f"{self.source} has no rows under its header")
        self._batches = itertools.chain([first], batches)

        self._test = self._choose_test(first) if self.program == "regenie" else ""
        self.interaction = (
            self.program == "gxe" or "beta_gxe" in self.columns or _REGENIE_INTERACTION in self._test
        )
        self.retrospective = "est_constrained_gxe" in self.columns
        implied = {"DOM": "dominant", "REC": "recessive"}.get(self._test[:3], "additive")
        self.genetic_model = next(iter(self._labels(first, "genetic_model")), implied)
        self.binary: bool | None = True if self.retrospective else None
        """None while the rows have not told."""
        self.methods_seen = MethodsSeen()
        self._origin = self._find_origin(first)

    def __iter__(self) -> Iterator[SummaryRows]:
        for batch in self._batches:
            text = {key: batch.text[name] for key, name in self.columns.items() if key in _TEXT_FIELDS}
            numbers = {key: batch.numbers[name] for key, name in self.columns.items() if key not in text}
            self._check(batch, numbers)
            if self.program == "table":
                self._check_effect_allele(batch, text)
            sites = {key: text.get(key, pa.repeat(".", len(numbers["pos"]))) for key in _TEXT_FIELDS[:4]}
            rows = SummaryRows(sites, numbers)
            if "p" in text:
                numbers["neg_log10_p"] = self._neg_log10(batch)
            elif not self.interaction:
                numbers.setdefault("neg_log10_p", np.full(len(numbers["pos"]), np.inf))
            if self.program == "scan":
                numbers["permuted"] = self.methods_seen.add(text["method"], numbers["mac"]).astype(float)
                if np.isfinite(numbers["score"]).any():
                    self.binary = bool((numbers["mac_cases"] >= 0).any())
            elif self.program == "gxe":
                if methods := {"least_squares", "logistic", "score"} & {*self._labels(batch, "method")}:
                    self.binary = "least_squares" not in methods
                numbers["exposure_origin"] = numbers["exposure_mean"]
                if self._options.robust:
                    replace_noisy_sandwiches(numbers, self.genetic_model)
            else:
                rows = self._pick_tests(batch, rows) if self.program == "regenie" else rows
                rows = self._as_fits(rows) if self.interaction else rows
            yield rows

    def _labels(self, batch: Batch, key: str, *, fold: bool = True) -> list[str]:
        if key not in self.columns:
            return []
        written = map(tidy, pc.unique(batch.text[self.columns[key]]).to_pylist())
        labels = (label.casefold() if fold else label for label in written if label.casefold() not in MISSING)
        return list(dict.fromkeys(labels))

    def _fail(self, batch: Batch, row: int, key: str, cause: str) -> NoReturn:
        place = self._table.place(batch.first + row)
        raise InputError(f"{self.source}, {place}, column {self.columns[key]!r}: {cause}")

    def _check(self, batch: Batch, numbers: dict[str, Floats]) -> None:
        position = numbers["pos"]
        bad_position = (position > np.floor(position)) | (position >= LAST_POSITION)
        if bad_position.any():
            row = int(bad_position.argmax())
            self._fail(batch, row, "pos", f"{position[row]:.12g} is not a position")
        bad_frequency = numbers.get("af", position[:0]) > 1
        if bad_frequency.any():
            row = int(bad_frequency.argmax())
            self._fail(batch, row, "af", f"{numbers['af'][row]:g} is not a frequency between 0 and 1")
        # A negative count or frequency can only be a code for missing.
        for key in numbers.keys() & {"pos", "af", "n", "mac_cases", "neg_log10_p"}:
            numbers[key] = np.where(numbers[key] > -1e-6, abs(numbers[key]), np.nan)
        models = {self.genetic_model, *self._labels(batch, "genetic_model")}
        if len(models) > 1 or self.genetic_model not in GENETIC_MODELS:
            raise InputError(f"{self.source} must have one genetic model, not {examples(sorted(models))}")

    def _check_effect_allele(self, batch: Batch, text: dict[str, pa.Array]) -> None:
        def same(first: str, second: str) -> Flags:
            one, other = (pc.utf8_upper(pc.utf8_trim_whitespace(text[key])) for key in (first, second))
            absent = pc.is_in(pc.utf8_lower(one), pa.array(sorted(MISSING)))
            return _floats(pc.and_not(pc.equal(one, other), absent)) > 0

        advice = (
            "use --column to name the effect allele as alt and the other as ref, or plink2's --glm omit-ref"
        )
        if "effect_allele" in text:
            differs = same("alt", "alt") & ~same("alt", "effect_allele")
            if differs.any():
                row = int(differs.argmax())
                self._fail(
                    batch, row, "effect_allele", f"the effect allele is not {self.columns['alt']}; {advice}"
                )
        elif self.columns["alt"].casefold() != "alt" and self.columns["ref"].casefold() == "ref":
            is_ref = same("alt", "ref")
            if is_ref.any():
                row = int(is_ref.argmax())
                self._fail(batch, row, "alt", f"the effect allele is also {self.columns['ref']}; {advice}")

    def _neg_log10(self, batch: Batch) -> Floats:
        """Read p-values as text, since they can be too small for a double. A zero gives infinity."""
        cells = pc.replace_substring(pc.utf8_trim_whitespace(batch.text[self.columns["p"]]), ",", ".")
        plain = pc.match_substring_regex(cells, r"^(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?$")
        p = _floats(pc.if_else(plain, cells, None))
        result = -np.log10(np.where(p > 1e-300, p, np.nan))
        for row in np.flatnonzero(~((p > 1e-300) & (p <= 1))).tolist():
            cell = tidy(cells[row].as_py()).replace("\N{MINUS SIGN}", "-")
            if cell.casefold() in MISSING or cell in ("-9", "-99", "-999", "-9999"):
                continue
            try:
                result[row] = -float(Decimal(cell).log10())
            except InvalidOperation:
                result[row] = math.nan
            if not result[row] >= 0:
                self._fail(batch, row, "p", f"{examples([cell])} is not a p-value")
        return result

    def _choose_test(self, batch: Batch) -> str:
        tests = self._labels(batch, "test", fold=False)
        if self._options.test in tests:
            return self._options.test
        candidates = [test for test in tests if _REGENIE_INTERACTION in test] or tests
        if len(candidates) != 1 or self._options.test:
            wanted = f"no test {self._options.test!r}" if self._options.test else "several tests"
            raise InputError(f"{self.source} has {wanted}; choose among {examples(tests, 8)} with --test")
        return candidates[0]

    def _pick_tests(self, batch: Batch, rows: SummaryRows) -> SummaryRows:
        if not self._options.test and self._interaction_tests(batch) - {self._test}:
            raise InputError(f"{self.source} has several interaction tests; choose one with --test")
        tests = pc.utf8_trim_whitespace(batch.text[self.columns["test"]])
        coding = self._test[:3]
        marginal = np.zeros(len(tests))
        if self.interaction:
            marginal = _floats(pc.is_in(tests, pa.array([coding, f"{coding}-CONDTL"])))
        kept = np.flatnonzero(_floats(pc.equal(tests, self._test)) + marginal)
        numbers = {key: values[kept] for key, values in rows.numbers.items()}
        if self.interaction:
            # A row whose correction failed has an estimate and no p-value.
            failed, only = np.isnan(numbers.pop("neg_log10_p")), marginal[kept]
            for key in ("beta", "se"):
                values = np.where(failed, np.nan, numbers.pop(key))
                numbers[f"{key}_gxe"] = np.where(only, np.nan, values)
                numbers[f"{key}_marginal"] = np.where(only, values, np.nan)
            numbers[MARGINAL_ONLY] = only
        return SummaryRows({key: values.take(kept) for key, values in rows.text.items()}, numbers)

    def _interaction_tests(self, batch: Batch) -> set[str]:
        return {test for test in self._labels(batch, "test", fold=False) if _REGENIE_INTERACTION in test}

    def _find_origin(self, batch: Batch) -> float:
        """Tell whether `beta_g` is at exposure zero or, as after GEM's centring, at the mean.

        The genetic effect is uncorrelated with the interaction when taken at the carriers' mean exposure.
        """
        if not self.columns.keys() >= {"cov_g_gxe", "se_gxe"}:
            return 0.0
        covariance, se = (batch.numbers[self.columns[key]] for key in ("cov_g_gxe", "se_gxe"))
        offsets = -covariance / np.where(se > 0, se, np.nan) ** 2
        if not (known := np.isfinite(offsets)).any():
            return 0.0
        offset, mean = np.median(offsets[known]), self._options.exposure_mean
        if "exposure_mean" in self.columns:
            mean = batch.numbers[self.columns["exposure_mean"]][known][0]
        if abs(offset) < abs(offset - mean):
            logger.info("%s: the exposure was centred, so beta_g is taken at %g", self.source, mean)
            return float(mean)
        return 0.0

    def _as_fits(self, rows: SummaryRows) -> SummaryRows:
        numbers, count = rows.numbers, len(rows.numbers["pos"])
        for name, fit, term in (("gxe", "full", "gxe"), ("g", "full", "gc"), ("marginal", "marginal", "g")):
            beta, se = numbers.pop(f"beta_{name}", None), numbers.pop(f"se_{name}", None)
            if beta is not None and se is not None:
                numbers[f"est_{fit}_{term}"] = beta
                numbers[f"cov_{fit}_{term}_{term}"] = np.where(se > 0, se * se, np.nan)
        if "cov_g_gxe" in numbers:
            numbers["cov_full_gc_gxe"] = numbers.pop("cov_g_gxe")
        numbers.setdefault("exposure_mean", np.full(count, self._options.exposure_mean))
        numbers.setdefault("exposure_variance", np.full(count, self._options.exposure_variance))
        numbers["exposure_origin"] = np.full(count, self._origin)
        return rows


def _floats(values: pa.Array) -> Floats:
    return values.cast(pa.float64()).to_numpy(zero_copy_only=False)
