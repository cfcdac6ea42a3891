"""Joining the shards of a run into the files that one process would have written."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rarescan.errors import InputError
from rarescan.io.results import ResultFormat, read_sidecar, result_format, sidecar_path
from rarescan.run.accounting import check_variant_lists
from rarescan.run.fingerprint import differences, file_digest
from rarescan.run.outputs import Output, result_stems
from rarescan.run.result import ScanResult
from rarescan.run.shards import Shard
from rarescan.run.totals import Totals

Name = str | os.PathLike[str]


@dataclass(frozen=True)
class _Part:
    table: Path
    record: dict[str, Any]
    shard: Shard
    form: ResultFormat
    totals: Totals


def merge_shards(shards: Name | Sequence[Name], *, out: Name, force: bool = False) -> ScanResult:
    """Write OUT.TRAIT.tsv.gz, or the shards' own format, and OUT.TRAIT.json for each trait.

    `shards` names result files of runs with `shard=`, their JSON files, or the `out` of those runs, in any
    order. They are left as they are. Raises `rarescan.errors.InputError`, and writes nothing, unless each
    trait has every shard once, undamaged, and from the same inputs and options.
    """
    names = [shards] if isinstance(shards, str | os.PathLike) else shards
    if not names:
        raise InputError("no shards to merge")
    found = {part.table.resolve(): part for name in names for part in _find(Path(name))}
    traits = defaultdict(list)
    for part in sorted(found.values(), key=lambda part: part.shard):
        traits[part.record["trait"]["name"]].append(part)
    for trait, parts in traits.items():
        _check_set(trait, parts)

    with ExitStack() as stack:
        stems = result_stems(Path(out), list(traits))
        outputs = {
            trait: stack.enter_context(Output(stems[trait], traits[trait][0].form)) for trait in traits
        }
        for output in outputs.values():
            output.refuse_overwrite(force)
        for part in found.values():
            if file_digest(part.table) != part.record["checksum"]:
                raise InputError(f"{part.table} has changed since it was written; run that shard again")
        records = {trait: _joined_record(parts) for trait, parts in traits.items()}
        for record in records.values():
            check_variant_lists(record, is_part=bool(record["options"].get("region")))
        return ScanResult(
            {
                trait: outputs[trait].publish(parts[0].record["columns"], _pieces(parts), records[trait])
                for trait, parts in traits.items()
            }
        )


def _find(name: Path) -> list[_Part]:
    """Return the shard that a file belongs to, or those of a prefix."""
    if name.is_file():
        return [_read_part(name)]
    parts = []
    for path in sorted(name.parent.glob(f"{glob.escape(name.name)}.*.shard-*-of-*")):
        if path.suffix in (".json", ".checkpoint"):
            part = _read_part(path)
            # The prefix `run` must not take in the shards of `run.old`.
            (stem,) = result_stems(name, [part.record["trait"]["name"]]).values()
            parts += [part] if part.table == Path(stem + part.shard.tag + part.form.suffix) else []
    if not parts:
        raise InputError(f"{name} is neither a file nor the --out of a run with --shard")
    return parts


def _read_part(path: Path) -> _Part:
    if path.suffix == ".checkpoint":
        raise InputError(f"{path}: that shard has not finished; wait for it, or run it again with --resume")
    record, sidecar = read_sidecar(path), sidecar_path(path)
    if "shard" not in record:
        raise InputError(f"{path} is not from a run with --shard")
    try:
        shard = Shard(record["shard"]["number"], record["shard"]["total"])
        form, totals = result_format(record["format"]), Totals.from_json(record["shard"])
        for needed in ("trait", "columns", "fingerprint", "checksum"):
            record[needed]
    except (KeyError, TypeError) as error:
        raise InputError(f"{sidecar} is not a shard's record as rarescan writes it: {error}") from None
    stem = sidecar.name.removesuffix(sidecar_path(f"x{form.suffix}").name[1:])
    table = sidecar.with_name(stem + form.suffix)
    if not table.is_file():
        raise InputError(f"{table} is missing; run shard {shard.number}/{shard.total} again with --resume")
    if path not in (table, sidecar):
        raise InputError(f"{path} is not the table that {sidecar.name} describes, which is {table.name}")
    return _Part(table, record, shard, form, totals)


def _check_set(trait: str, parts: list[_Part]) -> None:
    first, total = parts[0], parts[0].shard.total
    seen: dict[int, Path] = {}
    for part in parts:
        changed = differences(_whole_run(first), _whole_run(part))
        if part.shard.total != total:
            changed = f"the number of shards ({total}, then {part.shard.total})"
        if changed:
            raise InputError(
                f"{first.table} and {part.table} are from different runs: they differ in {changed}"
            )
        if (other := seen.setdefault(part.shard.number, part.table)) != part.table:
            raise InputError(f"{other} and {part.table} are both shard {part.shard.number}/{total}")
    if len(seen) < total:
        raise InputError(
            f"trait {trait} lacks {total - len(seen)} of {total} shards: {_gaps(list(seen), total)}"
        )


def _gaps(present: list[int], total: int) -> str:
    """Write the missing numbers as `sbatch --array` takes them."""
    ends = zip([0, *present], [*present, total + 1], strict=True)
    spans = [(before + 1, after - 1) for before, after in ends if after - before > 1]
    return ",".join(f"{first}-{last}" if first < last else str(first) for first, last in spans)


def _whole_run(part: _Part) -> dict[str, Any]:
    return {**part.record["fingerprint"], "--shard": None}


def _pieces(parts: list[_Part]) -> Iterator[bytes]:
    for part in parts:
        yield from part.form.pieces(part.table)


def _joined_record(parts: list[_Part]) -> dict[str, Any]:
    totals = Totals()
    for part in parts:
        totals.add(part.totals)
    record = {**parts[0].record, **totals.for_record(), "fingerprint": _whole_run(parts[0])}
    del record["shard"]
    return record
