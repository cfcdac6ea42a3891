"""One pass over the genotypes: each trait's rows go to its own checkpoint."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing

from tqdm import tqdm

from rarescan.errors import InputError
from rarescan.io.genotypes.source import Chunk, GenotypeSource
from rarescan.run.streaming.checkpoint import Checkpoint
from rarescan.run.streaming.job import Outcome
from rarescan.run.streaming.shards import Shard
from rarescan.run.streaming.tasks import Task, grouped

Executor = Callable[[Iterable[Task]], Generator[Outcome, None, None]]
"""Yields the outcomes in the order of the tasks, from threads or from a cluster."""


def run_scan(
    source: GenotypeSource,
    checkpoints: Mapping[str, Checkpoint],
    execute: Executor,
    *,
    shard: Shard | None,
    progress: bool,
) -> None:
    """Add to each checkpoint the chunks that it lacks."""
    tasks = _remaining(shard.chunks(source) if shard else source.chunks(), checkpoints)
    total = -(-source.size // (shard.total if shard else 1))
    done = min(checkpoint.size for checkpoint in checkpoints.values())
    tasks = grouped(tasks, source.chunk_variants, max(total - done, 0))
    # Into a log file, the bar is redrawn seldom.
    bar = tqdm(
        total=total or None,
        initial=min(done, total),
        disable=not progress,
        leave=False,
        bar_format="scanning "
        + ("{percentage:3.0f}% |{bar}| {elapsed}<{remaining}" if total else "{elapsed}"),
        mininterval=0.2 if sys.stderr.isatty() else 60,
        maxinterval=120,
        delay=0 if sys.stderr.isatty() else 60,
    )
    with bar, closing(execute(tasks)) as outcomes:
        for outcome in outcomes:
            for trait, (pieces, totals) in outcome.rows.items():
                checkpoints[trait].add(outcome.size, pieces, totals, outcome.chunks)
            # A shard's last chunk reaches past its stretch.
            bar.update(min(outcome.size, total - bar.n) if total else 1)


def _remaining(chunks: Iterable[Chunk], checkpoints: Mapping[str, Checkpoint]) -> Iterator[Task]:
    stored = {trait: checkpoint.chunks for trait, checkpoint in checkpoints.items()}
    unconfirmed = {trait: checkpoint.size for trait, checkpoint in checkpoints.items() if checkpoint.chunks}
    size = 0
    for number, chunk in enumerate(chunks):
        if traits := [trait for trait in stored if stored[trait] <= number]:
            if any(trait in unconfirmed for trait in traits):
                break
            yield Task((chunk,), {trait: checkpoints[trait].totals.hit_floor for trait in traits})
        size += chunk.size
        for trait in list(unconfirmed):
            if (stored[trait], unconfirmed[trait]) == (number + 1, size):
                del unconfirmed[trait]
    # The fingerprint should rule this out. If it did not, rows would be lost or repeated.
    if unconfirmed:
        path = checkpoints[next(iter(unconfirmed))].path
        raise InputError(
            f"cannot resume from {path}: the genotypes are now cut into other blocks; "
            "start again with --force and without --resume"
        )
