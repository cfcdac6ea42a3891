"""What a result's JSON record says: where samples and variants went, and how the run was made."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from rarescan.display.text import printable
from rarescan.io.results import sidecar_path
from rarescan.report.digest import Digest
from rarescan.report.source import Source
from rarescan.report.tables import Table, text_row

_MOST_ROWS = 300

_CAPTIONS = {
    "samples": "Samples",
    "variants": "Variants",
    "dropped": "Variants dropped, by the first filter that they failed",
    "unfiltered": "Variants kept, though a filter was off or could not judge them",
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
_NOT_PROVENANCE = ("genes", "top_hits", "columns", "histograms", "fingerprint", "cohorts", "shard", "groups")


def cautions(source: Source, digest: Digest, checksum: str | None) -> list[str]:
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
    return messages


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
        "with a p-value": digest.tested,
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
