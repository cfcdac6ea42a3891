"""Joining the shards of a run into the files that one process would have written."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rarescan.errors import InputError
from rarescan.io.results import ResultFormat, read_sidecar, result_format, sidecar_path
from rarescan.keywords import public
from rarescan.run.accounting import check_variant_lists
from rarescan.run.fingerprint import Fingerprint, differences, file_digest
from rarescan.run.logs import without_repeats
from rarescan.run.outputs import Output, result_stems
from rarescan.run.releases import (
    check_versions,
    refuse_newer,
    release_number,
    upgraded,
    versions_of,
    warn_of_changed_numbers,
)
from rarescan.run.result import ScanResult, TraitResult
from rarescan.run.streaming.shards import Shard
from rarescan.run.totals import Totals, stretches_of

Name = str | os.PathLike[str]
ShardResult = Name | ScanResult | TraitResult


@dataclass(frozen=True)
class _Part:
    table: Path
    record: dict[str, Any]
    shard: Shard
    form: ResultFormat
    totals: Totals


@public(any_flag=True)
def merge_shards(
    shards: ShardResult | Sequence[ShardResult], *, out: Name, force: bool = False
) -> ScanResult:
    """Join the results of runs with `shard`, as `rarescan merge` does. See docs/clusters.md.

    Parameters
    ----------
    shards
        Result files of those runs, their JSON files, their `out`, or what they returned, in any order. The
        files are left as they are.
    out
        Writes OUT.TRAIT.tsv.gz, or the shards' own format, and OUT.TRAIT.json for each trait.
    force
        Overwrite existing output files.

    Returns
    -------
    ScanResult
        What one run without shards would have returned.

    Raises
    ------
    InputError
        Unless each trait has every shard once, undamaged, and from the same inputs, options and version of
        rarescan. That version may be older than this one. Nothing is written.

    Examples
    --------
    >>> import rarescan
    >>> for shard in ("1/2", "2/2"):
    ...     part = rarescan.scan_variants(
    ...         "cohort.vcf.gz", pheno="cohort.pheno.tsv", trait="disease", shard=shard, out="halves"
    ...     )
    >>> result = rarescan.merge_shards("halves", out="whole")
    """
    names = list(_names(shards))
    if not names:
        raise InputError("no shards to merge")
    # Only names are kept, since the records of many traits and shards would not fit in memory together.
    tables: dict[str, dict[Path, Path]] = defaultdict(dict)
    for name in names:
        for part in _find(Path(name)):
            tables[part.record["trait"]["name"]][part.table.resolve()] = part.table
    stems = result_stems(Path(out), list(tables))
    with without_repeats(list(tables)):
        for trait in tables:
            parts = _read_set(trait, tables[trait].values())
            with Output(stems[trait], parts[0].form) as output:
                output.refuse_overwrite(force)
        for trait in tables:
            _check_contents(_read_set(trait, tables[trait].values()))
        return ScanResult(
            {
                trait: _publish(_read_set(trait, tables[trait].values()), stems[trait], force)
                for trait in tables
            }
        )


def _names(given: object) -> Iterator[Name]:
    if isinstance(given, str | os.PathLike):
        yield given
    elif isinstance(given, TraitResult):
        if given.path is None:
            raise InputError(
                f"the result for {given.trait} is no shard: its scan had no --shard and no --out"
            )
        yield given.path
    elif isinstance(given, ScanResult):
        yield from _names(given.values())
    elif isinstance(given, Iterable) and not isinstance(given, bytes) and not hasattr(given, "columns"):
        for each in given:
            yield from _names(each)
    else:
        raise InputError(
            f"a shard must be a path or the result of a scan, not of type {type(given).__name__}"
        )


def _read_set(trait: str, tables: Iterable[Path]) -> list[_Part]:
    """Return one trait's shards in order, or refuse them if they are not those of one whole run."""
    parts = sorted(map(_read_part, tables), key=lambda part: part.shard)
    _check_set(trait, parts)
    return parts


def _check_contents(parts: list[_Part]) -> None:
    for part in parts:
        if file_digest(part.table) != part.record["checksum"]:
            raise InputError(f"{part.table} has changed since it was written; run that shard again")
    record = _joined_record(parts)
    check_variant_lists(record, is_part=bool(record["options"].get("region")))


def _publish(parts: list[_Part], stem: str, force: bool) -> TraitResult:
    record = _joined_record(parts)
    with Output(stem, parts[0].form) as output:
        output.refuse_overwrite(force)
        advice = "to compute them again, run the shards with --force and without --resume"
        warn_of_changed_numbers(output.table, record["command"], versions_of(record), advice)
        return output.publish(parts[0].record["columns"], _pieces(parts), record)


def _find(name: Path) -> Iterator[_Part]:
    """Yield the shard that a file belongs to, or those of a prefix."""
    if name.is_file():
        yield _read_part(name)
        return
    found = False
    for path in sorted(name.parent.glob(f"{glob.escape(name.name)}.*.shard-*-of-*")):
        if path.suffix in (".json", ".checkpoint"):
            part = _read_part(path)
            # The prefix `run` must not take in the shards of `run.old`.
            (stem,) = result_stems(name, [part.record["trait"]["name"]]).values()
            if part.table == Path(stem + part.shard.tag + part.form.suffix):
                found = True
                yield part
    if not found:
        raise InputError(f"{name} is neither a file nor the --out of a run with --shard")


def _read_part(path: Path) -> _Part:
    if path.suffix == ".checkpoint":
        raise InputError(f"{path}: that shard has not finished; wait for it, or run it again with --resume")
    record, sidecar = read_sidecar(path), sidecar_path(path)
    if "shard" not in record:
        raise InputError(f"{path} is not from a run with --shard")
    try:
        # First, because a newer version's record may have another shape.
        refuse_newer(path, record["program_version"], "upgrade rarescan to merge it")
        check_versions(record)
        shard = Shard(record["shard"]["number"], record["shard"]["total"])
        form, totals = result_format(record["format"]), Totals.from_json(record["shard"])
        for needed in ("command", "trait", "columns", "fingerprint", "checksum"):
            if needed not in record:
                raise KeyError(needed)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{sidecar} is not a shard's record as rarescan writes it: {error}") from None
    stem = sidecar.name.removesuffix(sidecar_path(f"x{form.suffix}").name[1:])
    table = sidecar.with_name(stem + form.suffix)
    if not table.is_file():
        raise InputError(f"{table} is missing; run shard {shard.number}/{shard.total} again with --resume")
    if path not in (table, sidecar):
        raise InputError(f"{path} is not the table that {sidecar.name} describes, which is {table.name}")
    return _Part(table, record, shard, form, replace(totals, written_by=stretches_of(record)))


def _check_set(trait: str, parts: list[_Part]) -> None:
    _check_common_version(trait, parts)
    newest = _newest(parts)
    run, total = _whole_run(newest), newest.shard.total
    seen: dict[int, Path] = {}
    for part in parts:
        changed = differences(run, upgraded(_whole_run(part), run))
        if part.shard.total != total:
            changed = f"the number of shards ({total}, then {part.shard.total})"
        if changed:
            raise InputError(
                f"{newest.table} and {part.table} are from different runs: they differ in {changed}"
            )
        if (other := seen.setdefault(part.shard.number, part.table)) != part.table:
            raise InputError(f"{other} and {part.table} are both shard {part.shard.number}/{total}")
    if len(seen) < total:
        raise InputError(
            f"trait {trait} lacks {total - len(seen)} of {total} shards: {_gaps(list(seen), total)}"
        )


def _check_common_version(trait: str, parts: list[_Part]) -> None:
    """Require a version that worked on every shard. A shard that was resumed after an upgrade has several."""
    versions = [set(versions_of(part.record)) for part in parts]
    if set.intersection(*versions):
        return
    latest = max(sorted(set.union(*versions)), key=release_number)
    ahead = [part for part in parts if latest in versions_of(part.record)]
    behind = next(part for part in parts if latest not in versions_of(part.record))
    lacking = _gaps([part.shard.number for part in ahead], behind.shard.total)
    raise InputError(
        f"{behind.table} and {ahead[0].table} are from different versions of rarescan "
        f"({versions_of(behind.record)[-1]} and {latest}); run these shards of trait {trait} again under "
        f"{latest}, with --force and without --resume: {lacking}"
    )


def _newest(parts: list[_Part]) -> _Part:
    """Return the first shard that the latest version finished. Its record names every option."""
    return max(parts, key=lambda part: release_number(part.record["program_version"]))


def _gaps(present: list[int], total: int) -> str:
    """Write the missing numbers as `sbatch --array` takes them."""
    ends = zip([0, *present], [*present, total + 1], strict=True)
    spans = [(before + 1, after - 1) for before, after in ends if after - before > 1]
    return ",".join(f"{first}-{last}" if first < last else str(first) for first, last in spans)


def _whole_run(part: _Part) -> Fingerprint:
    return {**part.record["fingerprint"], "--shard": None}


def _pieces(parts: list[_Part]) -> Iterator[bytes]:
    for part in parts:
        yield from part.form.pieces(part.table)


def _joined_record(parts: list[_Part]) -> dict[str, Any]:
    totals = Totals()
    for part in parts:
        totals.add(part.totals)
    newest = _newest(parts)
    record = {**newest.record, **totals.for_record(), "fingerprint": _whole_run(newest)}
    del record["shard"]
    return record
