"""The meta-analysis of summary files: read each once, then pool the genome a window at a time."""

import logging
import math
import os
import tempfile
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Unpack

from tqdm import tqdm

import rarescan
from rarescan.errors import InputError
from rarescan.io.atomic import refuse_overwrite
from rarescan.io.genotypes.region import parse_region
from rarescan.io.results import read_results, result_format, sidecar_path, write_sidecar
from rarescan.io.summaries.layouts import check_mapping, check_mapping_is_used
from rarescan.io.summaries.reader import ReadOptions
from rarescan.io.tables.keywords import LayoutKeywords, with_table_keywords
from rarescan.io.tables.reader import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.keywords import public
from rarescan.meta.association import AssociationAnalysis
from rarescan.meta.compatibility import choose_analysis
from rarescan.meta.harmonise import PALINDROMIC
from rarescan.meta.inputs import CohortResults, list_cohorts
from rarescan.meta.result import MetaResult
from rarescan.meta.store import Loader, StoredCohort, plan_windows
from rarescan.meta.strands import compare_strands
from rarescan.meta.windows import CHANGES_SCHEMA, Outcome, WindowPooler, strongest
from rarescan.threads import available_threads

logger = logging.getLogger("rarescan")

_DEFAULT_THREADS = 8
"""Each thread holds a window, so the default stops here to keep memory bounded on a large machine."""


@public()
def meta_analyse(
    results: "Sequence[CohortResults] | Mapping[str, CohortResults]",
    *,
    out: str | os.PathLike[str] | None = None,
    names: Sequence[str] = (),
    robust: bool = False,
    mid_p: bool | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    test: str | None = None,
    exposure_mean: Sequence[float] = (),
    exposure_variance: Sequence[float] = (),
    palindromic: str = "frequency",
    region: str | None = None,
    variants: Sequence[str] = (),
    format: str = "tsv",
    threads: int | None = None,
    force: bool = False,
    progress: bool = False,
    table_options: TableOptions = DEFAULT_OPTIONS,
    **shared: Unpack[LayoutKeywords],
) -> MetaResult:
    """Pool the results of `gxe` or `scan`, or other programs' summaries, over cohorts.

    This is `rarescan meta`. See docs/meta.md.

    Parameters
    ----------
    results
        For each cohort a file, a DataFrame or one trait's result of a scan, in a list or by name. The first to
        have a variant decides its alleles.
    out
        Writes OUT.tsv.gz, OUT.changes.tsv.gz and OUT.json. None keeps the results in memory.
    names
        The cohorts' names. By default, their files'.
    robust
        Pool interactions with their sandwich covariances.
    mid_p
        For a binary trait's `scan` results, count ties with the data as one half. By default, that is done if
        every cohort's exact test did so.
    columns
        For a table of no known program, the column or the candidate columns of each field: `{"alt": "EA"}`.
    test
        The value of REGENIE's TEST column to pool.
    exposure_mean, exposure_variance
        One for each cohort, or NaN. They are used where a file has none.
    palindromic : {"frequency", "keep", "drop"}
        For A/T and C/G variants: tell the strand by frequency, trust the alleles, or drop what stays unclear.
    region
        Pool only this part of the genome.
    variants
        IDs or CHROM:POS[:REF:ALT] whose estimates in each cohort the result should keep, for `plot_cohorts`.
    format : {"tsv", "parquet"}
        Format of the result files.
    threads
        Number of CPU threads. By default, up to 8.
    force
        Overwrite existing output files.
    progress
        Show a progress bar when standard error is a terminal.
    table_options
        The table keywords as one object. A keyword overrides it.

    Returns
    -------
    MetaResult
        `table()` has a row for each variant, and `changes()` lists the alleles that were flipped or dropped.

    Raises
    ------
    InputError
        For bad input. No result file is left.

    Examples
    --------
    >>> import rarescan
    >>> cohorts = {"north": "cohorts/north.hdl.tsv.gz", "south": "cohorts/south.hdl.tsv.gz"}
    >>> result = rarescan.meta_analyse(cohorts)
    >>> pooled = result.table()
    """
    inputs = list_cohorts(results)
    if isinstance(results, Mapping):
        names = names or list(results)
    sources = [each.source for each in inputs]
    names = _name_cohorts(sources, names)
    mapping = {key: [each] if isinstance(each, str) else each for key, each in (columns or {}).items()}
    check_mapping(mapping)
    for flag, values in (("--exposure-mean", exposure_mean), ("--exposure-variance", exposure_variance)):
        if len(values) not in (0, len(sources)) or any(map(math.isinf, values)):
            raise InputError(f"{flag} needs a finite number or NA for each of the {len(sources)} cohorts")
    if any(value < 0 for value in exposure_variance):
        raise InputError("--exposure-variance cannot be negative")
    if palindromic not in PALINDROMIC:
        raise InputError(f"--palindromic must be one of {', '.join(PALINDROMIC)}, not {palindromic!r}")
    if format not in ("tsv", "parquet"):
        raise InputError(f"--format must be tsv or parquet, not {format!r}")
    if threads is not None and threads < 1:
        raise InputError(f"--threads must be at least 1, not {threads}")
    moments = (
        map(float, each) if len(each) else [math.nan] * len(sources)
        for each in (exposure_mean, exposure_variance)
    )
    read_options = [
        ReadOptions(columns=mapping, robust=robust, test=test, exposure_mean=mean, exposure_variance=variance)
        for mean, variance in zip(*moments, strict=True)
    ]
    variants = [variants] if isinstance(variants, str) else list(dict.fromkeys(variants))
    form = result_format("parquet" if out is None else format)
    table_options = with_table_keywords(table_options, shared)
    loader = Loader(table_options, parse_region(region) if region else None, threading.Event())

    with ExitStack() as stack:
        if out is not None:
            paths = [Path(f"{out}{part}{form.suffix}") for part in ("", ".changes")]
            _refuse_outputs([*paths, sidecar_path(paths[0])], sources, force)
        # Beside the results, because a cluster's own temporary folder is often small or held in memory.
        parent = None if out is None else paths[0].parent
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(".part", ".meta.", parent)))
        if out is None:
            paths = [scratch / f"{name}{form.suffix}" for name in ("results", "changes")]
        workers = ThreadPoolExecutor(threads or min(available_threads(), _DEFAULT_THREADS))
        stack.callback(workers.shutdown, cancel_futures=True)
        stack.callback(loader.cancelled.set)

        def with_progress(items: Iterable[Any], title: str, total: int) -> Iterable[Any]:
            return tqdm(items, title, total, leave=False, disable=None if progress else True)

        stores = [scratch / str(index) for index in range(len(sources))]
        cohorts = list(
            with_progress(
                workers.map(loader.load, names, sources, read_options, stores), "reading", len(names)
            )
        )
        check_mapping_is_used(mapping, [name for cohort in cohorts for name in cohort.reader.names])
        analysis = choose_analysis(cohorts, [each.record for each in inputs], robust=robust, mid_p=mid_p)
        genetic_model = cohorts[0].reader.genetic_model
        if isinstance(analysis, AssociationAnalysis):
            mid_p, genetic_model = analysis.mid_p, analysis.genetic_model
        windows = plan_windows(cohorts)
        pooler = WindowPooler(
            cohorts, analysis, form, palindromic, compare_strands(cohorts, windows), variants
        )
        total = Outcome()
        with form.writer(paths[0], pooler.schema()) as rows, form.writer(paths[1], CHANGES_SCHEMA) as changes:
            for outcome in with_progress(workers.map(pooler.pool, windows), "pooling", len(windows)):
                for piece in outcome.pieces:
                    rows.write(piece)
                if outcome.changes:
                    changes.write(outcome.changes)
                total.statuses.update(outcome.statuses)
                total.counts.update(outcome.counts)
                total.hits = strongest(total.hits + outcome.hits)
                total.chosen += outcome.chosen
            _check_matches(cohorts, total, region)

        record = {
            "program_version": rarescan.__version__,
            "command": "meta",
            "analysis": analysis.kind,
            "headline": analysis.headline,
            "genetic_model": genetic_model,
            "options": dict(
                robust=robust, mid_p=bool(mid_p), palindromic=palindromic, region=region, test=test
            ),
            "cohorts": [_describe(cohort, index, total.counts) for index, cohort in enumerate(cohorts)],
            "variants": {"written": total.statuses.total()},
            "status": dict(total.statuses),
        }
        chosen = {name: [each for match, each in total.chosen if match == name] for name in variants}
        if out is None:
            return MetaResult(None, None, record, total.hits, chosen, tuple(map(read_results, paths)))
        write_sidecar(paths[0], record)
        return MetaResult(paths[0], paths[1], record, total.hits, chosen)


def _name_cohorts(sources: Sequence[TableSource], names: Sequence[str]) -> list[str]:
    if not sources:
        raise InputError("there are no results to pool")
    files = [Path(source) if isinstance(source, str | os.PathLike) else None for source in sources]
    for file, count in Counter(file.resolve() for file in files if file).items():
        if count > 1:
            raise InputError(f"{file} is given {count} times, and a cohort must count once")
    if len(names) != len(set(names)) or len(names) not in (0, len(sources)):
        raise InputError(f"--names needs {len(sources)} different names, one for each cohort")
    candidates = [
        names,
        [file.name.split(".")[0] if file else "" for file in files],
        [file.name if file else "" for file in files],
        [file.parent.name if file else "" for file in files],
        [f"cohort{index + 1}" for index in range(len(files))],
    ]
    tidied = ([" ".join(str(name).split()) for name in each] for each in candidates)
    return next(each for each in tidied if all(each) and len(set(each)) == len(sources))


def _refuse_outputs(paths: list[Path], sources: Sequence[TableSource], force: bool) -> None:
    files = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]
    inputs = {each.resolve() for file in files if file.name for each in (file, sidecar_path(file))}
    for path in paths:
        if path.resolve() in inputs:
            raise InputError(f"{path} belongs to a cohort's results; choose another --out")
    refuse_overwrite(paths, force)


def _check_matches(cohorts: Sequence[StoredCohort], total: Outcome, region: str | None) -> None:
    counts = total.counts
    if not total.statuses.total():
        raise InputError("no row has a position and alleles" + (f" in the region {region}" if region else ""))
    for index, cohort in enumerate(cohorts):
        source = cohort.reader.source
        if len(cohorts) > 1 and not counts[index, "shared"] and not region:
            raise InputError(
                f"{source} shares no variant with another cohort; check its genome build and allele columns"
            )
        if not counts[index, "used"]:
            logger.warning("%s has no usable estimate", source)
        dropped = {name: n for (k, name), n in counts.items() if k == index and name.startswith("dropped")}
        for name, count in {**dropped, "dropped_no_site": cohort.counts["no_site"]}.items():
            if count:
                logger.warning("%s: rows %s: %d", source, name.replace("dropped_", "dropped as "), count)
    if total.statuses["approximate"]:
        logger.warning(
            "%d variants are rare in a cohort whose file has no counts, and have the status approximate",
            total.statuses["approximate"],
        )


def _describe(cohort: StoredCohort, index: int, counts: Counter[tuple[int, str]]) -> dict[str, Any]:
    own = dict(sorted((name, count) for (k, name), count in counts.items() if k == index))
    return {
        "name": cohort.name,
        "source": cohort.reader.source,
        "program": cohort.reader.program,
        "columns": {key: name for key, name in cohort.reader.columns.items() if key != name},
        "exposure": dict(zip(("mean", "variance"), cohort.exposure, strict=True)),
        "counts": {**cohort.counts, "variants": 0, "shared": 0, "used": 0, **own},
    }
