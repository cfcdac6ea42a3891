"""One trait's files: claimed at the start of its pass, and given their final names only when whole."""

import logging
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import rarescan
from rarescan.errors import InputError
from rarescan.io.atomic import refuse_overwrite
from rarescan.io.results import ResultFormat, Schema, read_sidecar, sidecar_path, write_sidecar
from rarescan.run.fingerprint import COLUMNS, COMMAND, Fingerprint, differences, file_digest, with_fit_of
from rarescan.run.releases import (
    check_versions,
    is_newer,
    refuse_newer,
    upgraded,
    versions_of,
    warn_of_changed_numbers,
)
from rarescan.run.result import Hit, TraitResult
from rarescan.run.streaming.checkpoint import Checkpoint, naming
from rarescan.run.streaming.shards import Shard

logger = logging.getLogger("rarescan")

_UPGRADE = "upgrade rarescan, or start again with --force and without --resume"
_RECOMPUTE = "to compute them again, use --force without --resume"


class RunInterrupted(InputError):
    """The run stopped through no fault of its inputs, so its checkpoints are worth keeping."""


def result_stems(prefix: Path, traits: Sequence[str]) -> dict[str, str]:
    """Return PREFIX.TRAIT for each trait, with `_` for what a file name cannot hold."""
    stems: dict[str, str] = {}
    owners: dict[str, str] = {}
    for trait in traits:
        name = re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", trait)
        if (other := owners.setdefault(name.casefold(), trait)) != trait:
            raise InputError(f"the traits {other} and {trait} would share a result file; scan them apart")
        stems[trait] = f"{prefix}.{name}"
    return stems


class Output:
    """Inside its `with` block, no other run can write these files."""

    checkpoint: Checkpoint

    def __init__(self, stem: str, form: ResultFormat, shard: Shard | None = None) -> None:
        stem += shard.tag if shard else ""
        self.table, self._checkpoint_path = Path(stem + form.suffix), Path(f"{stem}.checkpoint")
        self._staging = self.table.with_name(f".{Path(stem).name}.part")
        self._form = form
        self._companions = [] if shard else form.companions(self.table)
        self.files = [sidecar_path(self.table), *self._companions, self.table]
        """In the order in which they appear, so that a table is never without the rest."""
        self._started = self._resumed = self._finished = False
        self._resumable = True

    def __enter__(self) -> Self:
        refuse_overwrite([*reversed(self.files), self._checkpoint_path], force=True)
        self.checkpoint = Checkpoint(self._checkpoint_path)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        # Mending a bad input changes the fingerprint, so what was done with it could never be resumed.
        bad_input = isinstance(error, InputError) and not isinstance(error, RunInterrupted)
        if self._finished:
            keep = False
        elif self._started:
            keep = self._resumable and self.checkpoint.chunks > 0 and not bad_input
        else:
            keep = not self.checkpoint.is_empty()
        shutil.rmtree(self._staging, ignore_errors=True)
        self.checkpoint.close(keep=keep)
        if keep and (self._started or self._resumed):
            logger.info("%s holds the finished blocks; add --resume to go on", self.checkpoint.path)

    def refuse_overwrite(self, force: bool) -> None:
        """Check that a run from the start would destroy nothing."""
        if not force and self.checkpoint.stored_fingerprint() is not None:
            raise InputError(
                f"{self.checkpoint.path} holds an unfinished run; use --resume to finish it, "
                "or --force to start again"
            )
        refuse_overwrite(reversed(self.files), force)

    def refuse_other_run(self, unfitted: Fingerprint, force: bool) -> None:
        """Refuse what `check_resume` would, as far as that can be told before the trait is fitted."""
        if (stored := self.checkpoint.stored_fingerprint()) is not None:
            self._check_checkpoint(with_fit_of(stored, unfitted))
        record = _read_record(self.table)
        if record is None:
            refuse_overwrite(reversed(self.files), force)
        elif not force:
            self._check_result(record, with_fit_of(record["fingerprint"], unfitted), force)

    def check_resume(self, fingerprint: Fingerprint, force: bool) -> TraitResult | None:
        """Refuse what another run left, and return the result if this run has already finished."""
        has_checkpoint = self._check_checkpoint(fingerprint)
        record = _read_record(self.table)
        if record is None or not self._check_result(record, fingerprint, force):
            refuse_overwrite(reversed(self.files), force)
            return None
        versions = versions_of(record)
        # A checkpoint beside an older result is from a run with --force that set out to replace it.
        is_being_replaced = has_checkpoint and versions != [rarescan.__version__]
        if is_being_replaced or not all(path.exists() for path in self.files):
            return None
        warn_of_changed_numbers(self.table, fingerprint[COMMAND], versions, _RECOMPUTE)
        self._finished = True
        return trait_result(record, self.table)

    def _check_checkpoint(self, fingerprint: Fingerprint) -> bool:
        """Tell whether there is a checkpoint to go on from, and refuse one that is not this run's."""
        path, stored = self.checkpoint.path, self.checkpoint.stored_fingerprint()
        if stored is None:
            return False
        for version in self.checkpoint.versions():
            refuse_newer(path, version, _UPGRADE)
        stored = upgraded(stored, fingerprint)
        changed = differences(stored, fingerprint)
        if changed == COLUMNS and (last := self.checkpoint.versions()[-1]) != rarescan.__version__:
            raise InputError(
                f"cannot resume from {path}, because rarescan {last} wrote other columns; "
                "finish it with that version, or start again with --force and without --resume"
            )
        if changed:
            raise InputError(
                f"cannot resume from {path}, because of a change in {changed}; "
                "undo it, or start again with --force and without --resume"
            )
        return True

    def _check_result(self, record: dict[str, Any], fingerprint: Fingerprint, force: bool) -> bool:
        """Tell whether a result is this run's. Without `force`, refuse one that is not."""
        if force and is_newer(record["program_version"]):
            return False
        refuse_newer(self.table, record["program_version"], _UPGRADE)
        stored = upgraded(record["fingerprint"], fingerprint)
        if record["program_version"] != rarescan.__version__:
            # A finished table takes no more rows, so it need not have this version's columns.
            stored = {**stored, COLUMNS: fingerprint[COLUMNS]}
        changed = differences(stored, fingerprint)
        if not changed and self.table.exists() and file_digest(self.table) != record.get("checksum"):
            changed = "the table itself"
        if changed and not force:
            raise InputError(
                f"{self.table} is not this run's, because of a change in {changed}; "
                "use --force as well as --resume to overwrite it"
            )
        return not changed

    def begin(self, fingerprint: Fingerprint | None, resume: bool) -> None:
        """Make the checkpoint ready for chunks. A run without a fingerprint cannot be resumed later."""
        if resume and (stored := self.checkpoint.stored_fingerprint()) is not None:
            self.checkpoint.resume()
            self._resumed = True
            logger.info("%s: resuming after %s blocks", self.checkpoint.path, f"{self.checkpoint.chunks:,}")
            versions = [stretch.version for stretch in self.checkpoint.totals.written_by]
            warn_of_changed_numbers(self.checkpoint.path, stored[COMMAND], versions, _RECOMPUTE)
        else:
            self._started, self._resumable = True, fingerprint is not None
            self.checkpoint.start(fingerprint or {"the genotypes": "standard input"})

    def publish(self, schema: Schema, pieces: Iterable[bytes], record: dict[str, Any]) -> TraitResult:
        """Write all files out of sight, then move them in place, which takes no room on the disk."""
        shutil.rmtree(self._staging, ignore_errors=True)
        with naming(self.table):
            self._staging.mkdir()
            staged = self._staging / self.table.name
            with self._form.writer(staged, schema) as writer:
                for piece in pieces:
                    writer.write(piece)
            if self._companions:
                self._form.write_companions(staged, record)
            write_sidecar(staged, {**record, "checksum": file_digest(staged)})
        self.table.unlink(missing_ok=True)
        for path in self.files:
            (self._staging / path.name).replace(path)
        self._finished = True
        return trait_result(read_sidecar(self.table), self.table)


def trait_result(record: dict[str, Any], path: Path) -> TraitResult:
    return TraitResult(record["trait"]["name"], path, record, [Hit(**hit) for hit in record["top_hits"]])


def _read_record(table: Path) -> dict[str, Any] | None:
    try:
        record = read_sidecar(table)
        check_versions(record)
    except (InputError, KeyError, TypeError, ValueError):
        return None
    return record
