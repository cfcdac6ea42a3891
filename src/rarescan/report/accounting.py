"""What a result's JSON record says: where samples and variants went, and how the run was made."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from rarescan.display.text import printable
from rarescan.io.results import sidecar_path
from rarescan.report.digest import Digest, RowCounts
from rarescan.report.source import Source
from rarescan.report.tables import Table, text_row

_MOST_ROWS = 300

_CAPTIONS = {
    "samples": "Samples",
    "variants": "Variants",
    "dropped": "Variants dropped, by the first filter that they failed",
    "unfiltered": "Variants kept, though a filter was off or could not judge them",
    "untestable": "Variants with no p-value and no row, by status",
    "status": "Rows by status",
    "method": "Rows by method",
    "calls": "Genotype calls",
}
_LABELS = {
    "in_genotypes": "in the genotypes",
    "in_table": "in the phenotype table",
    "in_covariate_table": "in the covariate table",
    "matched": "matched by ID",
    "written": "rows written",
    "max_p": "p above --max-p",
    "untestable": "no p-value, under --max-p",
    "own_risks": "own_risks: raised to the tail from the carriers' own risks",
    "with_trait": "with the trait",
    "missing_covariate": "left out for a missing covariate",
}
_NOT_COUNTS = (
    "genes",
    "trait",
    "inputs",
    "options",
    "model",
    "shard",
    "family_wise",
    "fingerprint",
    "groups",
)
_NOT_PROVENANCE = (
    "genes",
    "top_hits",
    "columns",
    "histograms",
    "unwritten",
    "fingerprint",
    "cohorts",
    "shard",
    "groups",
)
_CODINGS = {
    "dominant": "The model is dominant: an effect is that of carrying ALT, in one copy or two.",
    "recessive": "The model is recessive: an effect is that of carrying two copies of ALT.",
}


def cautions(source: Source, digest: RowCounts, checksum: str | None, threshold: float) -> list[str]:
    """Return what a reader must know before trusting the page."""
    messages = []
    sidecar = printable(sidecar_path(source.path).name, 200) if source.path else "the record of the run"
    written = source.counts("variants").get("written", digest.rows)
    if not source.record and source.path is None:
        messages.append("There is no record of the run, so the accounting and the provenance are incomplete.")
    elif not source.record:
        messages.append(f"{sidecar} is missing, so the accounting and the provenance are incomplete.")
    elif written != digest.rows:
        messages.append(
            f"The table has {digest.rows:,} rows, but {sidecar} records {written:,}. The accounting describes "
            "the original run, and if rows were chosen by p-value, the QQ plots and the inflation are wrong."
        )
    elif source.record.get("checksum", checksum) != checksum:
        messages.append(
            f"The table's checksum is not the one in {sidecar}: it was changed or compressed again."
        )
    if source.section("shard"):
        messages.append(
            "This is one shard of a run. Join the shards with rarescan merge to report on the whole."
        )
    if not digest.tested:
        messages.append("No row has a p-value.")
    elif digest.cut and not digest.cut.unwritten:
        messages.append(f"{digest.cut.warning} So there is no QQ plot and no inflation factor.")
    elif digest.cut and digest.cut.max_p < threshold:
        messages.append(
            f"The threshold of {threshold:.3g} is above the scan's --max-p of {digest.cut.max_p:g}, "
            "so hits between the two are neither listed nor counted."
        )
    return messages


def variance_finding(source: Source) -> str:
    """Say in a few words whether the variances were unequal, or nothing if they were not modelled."""
    variance = source.variance
    if not variance:
        return ""
    if variance.get("unequal") is not True:
        return "equal, shape differs" if _listed(variance.get("shape_differs_by")) else "equal"
    return f"unequal: {_spread(variance)}"


def model_notes(source: Source) -> list[str]:
    """Return what a reader needs to know of the model to read its p-values and effects."""
    notes, variance = [], source.variance
    if source.genetic_model in _CODINGS:
        notes.append(f"{_CODINGS[source.genetic_model]} MAC still counts alleles.")
    if source.section("model").get("mid_p") is True:
        notes.append("Permutation p-values are mid-p: a tie with the data counts for a half.")
    if "own_risks" in source.counts("method"):
        notes.append(
            "With the method own_risks, a p-value was raised because the carriers' covariates explain part of it."
        )
    if variance.get("unequal") is True:
        fit = "weighted" if variance.get("weighted") is True else "ordinary"
        notes.append(
            f"Variances are unequal: {_spread(variance)}. The tests allow for that, and effects are by "
            f"{fit} least squares."
        )
    elif variance:
        notes.append("There was no sign of unequal variances, so effects are not weighted.")
    if covariates := _listed(variance.get("shape_differs_by")):
        notes.append(f"The residuals' shape differs by {covariates}, which the tests allow for.")
    return notes


def _spread(variance: Mapping[str, Any]) -> str:
    ratio = variance.get("sd_ratio")
    fold = f" {ratio:.2f}-fold" if isinstance(ratio, int | float) else ""
    return f"SD differs{fold} by {_listed(variance.get('differs_by')) or 'the covariates'}"


def _listed(names: object) -> str:
    return ", ".join(printable(name, 40) for name in names[:4]) if isinstance(names, list) else ""


def accounting_tables(source: Source, digest: Digest) -> list[Table]:
    """Return a table for each group of counts in the record, and one for the rows as they were read."""
    groups = {
        _CAPTIONS.get(name, printable(name).replace("_", " ").capitalize()): source.counts(name)
        for name in dict.fromkeys([*_CAPTIONS, *source.record])
        if _holds_counts(source, name)
    }
    groups |= _gene_counts(source)
    groups["Rows of the table"] = {
        "all": digest.rows,
        "with a p-value": digest.tested - (digest.cut.tests if digest.cut else 0),
        "past the threshold": digest.passing,
    }
    return [
        Table(
            caption,
            [("", False), ("count", True)],
            [
                text_row(_LABELS.get(name, printable(name, 200)), f"{count:,}")
                for name, count in islice(counts.items(), _MOST_ROWS)
            ],
        )
        for caption, counts in groups.items()
    ]


def _gene_counts(source: Source) -> dict[str, dict[str, int]]:
    groups, counts = source.section("groups"), source.counts("groups")
    left_out = groups.get("left_out")
    reasons: Counter[str] = Counter()
    if isinstance(left_out, dict):
        # The brackets after a reason hold details of one gene.
        reasons.update(str(reason).partition(" (")[0] for reason in left_out.values())
    listed = {
        "genes listed": counts.get("genes"),
        "genes left out": reasons.total() if groups else None,
        "genes with rows": source.counts("genes").get("written"),
        "variants or regions listed": counts.get("entries"),
        "of those, found in the genotypes": counts.get("matched"),
    }
    tables = {
        "Groups": {name: count for name, count in listed.items() if count is not None},
        "Genes left out, by reason": dict(reasons.most_common(20)),
    }
    return {caption: rows for caption, rows in tables.items() if rows}


def cohorts_table(source: Source) -> Table | None:
    """Return what became of each cohort's rows in a meta-analysis."""
    stored = source.record.get("cohorts")
    cohorts = [each for each in stored if isinstance(each, dict)] if isinstance(stored, list) else []
    counts: list[dict[str, Any]] = [
        each["counts"] if isinstance(each.get("counts"), dict) else {} for each in cohorts
    ]
    names = list(dict.fromkeys(name for own in counts for name, count in own.items() if count))
    rows = [
        text_row(
            printable(cohort.get("name")),
            *(_format_count(own.get(name, 0)) for name in names),
            printable(cohort.get("program")),
            printable(cohort.get("source"), 300),
        )
        for cohort, own in zip(cohorts, counts, strict=True)
    ]
    if not rows:
        return None
    count_columns = [(printable(name).replace("_", " "), True) for name in names]
    return Table(
        "Cohorts' rows", [("cohort", False), *count_columns, ("program", False), ("file", False)], rows
    )


def _format_count(count: object) -> str:
    return f"{count:,}" if type(count) is int else printable(count)


def provenance_table(source: Source, checksum: str | None) -> Table:
    """List every setting that the record holds, under its own name."""
    entries = {
        "result file": str(source.path.absolute()) if source.path else "none: the results were in memory",
        "result file, bytes:CRC-32": checksum,
    }
    entries |= {
        name: value
        for name, value in source.record.items()
        if name not in _NOT_PROVENANCE and not _holds_counts(source, name) and name != "checksum"
    }
    for name, value in source.section("fingerprint").items():
        if name.startswith("the content"):
            entries[f"digest of {name.removeprefix('the ')}"] = value
    rows = [
        text_row(printable(name), printable(value, 1000))
        for name, value in islice(_flat(entries), _MOST_ROWS)
    ]
    return Table("", [("setting", False), ("value", False)], rows)


def _holds_counts(source: Source, name: str) -> bool:
    return name not in _NOT_COUNTS and 0 < len(source.counts(name)) == len(source.section(name))


def _flat(entries: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield dotted names and their values, leaving out what is unset."""
    for name, value in entries.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            items = value if isinstance(value, list) else [value]
            texts = (
                each if isinstance(each, str) else json.dumps(each, ensure_ascii=False) for each in items
            )
            yield prefix + name, ", ".join(texts)
