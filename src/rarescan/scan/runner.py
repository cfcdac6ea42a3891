"""One pass over the genotypes: each trait's rows go to its own file."""

import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from tqdm import tqdm

from rarescan.errors import InputError
from rarescan.io.genotypes import Chunk, GenotypeSource
from rarescan.io.results import ResultFormat
from rarescan.scan.protocol import Rows, Tester
from rarescan.scan.result import Hit
from rarescan.scan.streaming import map_in_order, stop_if_cancelled

_TOP_HITS = 10


@dataclass
class Totals:
    """What is kept of rows once they are written."""

    counts: Counter[str] = field(default_factory=Counter)
    hits: list[Hit] = field(default_factory=list)

    def add(self, other: "Totals") -> None:
        self.counts.update(other.counts)
        self.hits = sorted(self.hits + other.hits, key=lambda hit: -hit.neg_log10_p)[:_TOP_HITS]

    def sections(self) -> dict[str, dict[str, int]]:
        """Return the counts grouped by what stands before the dot in their names."""
        sections = {"variants": {"read": 0, "written": 0}}
        for key, count in sorted(self.counts.items()):
            section, name = key.split(".", 1)
            sections.setdefault(section, {})[name] = count
        return sections


def result_paths(prefix: Path, traits: Sequence[str], suffix: str) -> dict[str, Path]:
    """Return PREFIX.TRAIT.SUFFIX for each trait, with `_` for what a file name cannot hold."""
    safe = {trait: re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", trait) for trait in traits}
    if len({name.casefold() for name in safe.values()}) < len(safe):
        raise InputError(f"two of the traits {', '.join(traits)} would share a result file; scan them apart")
    return {trait: Path(f"{prefix}.{name}{suffix}") for trait, name in safe.items()}


def run_scan(
    source: GenotypeSource,
    testers: Mapping[str, Tester],
    paths: Mapping[str, Path],
    form: ResultFormat,
    *,
    threads: int,
    progress: bool,
) -> dict[str, Totals]:
    """Write every trait's file, or on any error none."""

    def work(chunk: Chunk) -> tuple[int, list[tuple[str, bytes, Totals]]]:
        pieces = []
        for block in source.read(chunk):
            for trait, tester in testers.items():
                stop_if_cancelled()
                rows = tester.test_block(block)
                pieces.append(
                    (
                        trait,
                        form.encode(rows.sites, rows.columns),
                        Totals(rows.counts, _hits(rows, tester.shown)),
                    )
                )
        return chunk.size, pieces

    totals = {trait: Totals() for trait in testers}
    with ExitStack() as stack:
        writers = {
            name: stack.enter_context(form.writer(paths[name], testers[name].schema)) for name in testers
        }
        # Into a log file, the bar is redrawn seldom.
        bar = tqdm(
            total=source.size,
            disable=not progress,
            leave=False,
            bar_format="scanning {percentage:3.0f}% |{bar}| {elapsed}<{remaining}",
            mininterval=0.2 if sys.stderr.isatty() else 60,
            maxinterval=120,
            delay=0 if sys.stderr.isatty() else 60,
        )
        stack.enter_context(bar)
        for size, pieces in stack.enter_context(closing(map_in_order(work, source.chunks(), threads))):
            for trait, piece, more in pieces:
                writers[trait].write(piece)
                totals[trait].add(more)
            bar.update(size)
    return totals


def _hits(rows: Rows, shown: Mapping[str, int]) -> list[Hit]:
    strength, hits = rows.columns["neg_log10_p"].values, []
    for row in np.argsort(-strength, kind="stable")[:_TOP_HITS]:
        if np.isnan(strength[row]):
            break
        chrom, pos, _, ref, alt = rows.sites.fields(row)
        details = {name: f"{rows.columns[name].values[row]:.{digits}g}" for name, digits in shown.items()}
        hits.append(Hit(float(strength[row]), f"{chrom}:{pos}:{ref[:12]}:{alt[:12]}", details))
    return hits
