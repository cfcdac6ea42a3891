"""What every streaming command does around its own tests: open, fit, run and record."""

import logging
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

import rarescan
from rarescan.checks import check_whole
from rarescan.errors import InputError
from rarescan.io.genotypes.opening import genotype_parts, has_matrix
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.results import ResultFormat, result_format
from rarescan.io.tables.keywords import with_table_keywords
from rarescan.io.tables.reader import DEFAULT_OPTIONS, TableOptions
from rarescan.kernels.device import choose_device
from rarescan.keywords import public
from rarescan.run.accounting import account_for
from rarescan.run.fingerprint import Fingerprint, StudyFingerprint
from rarescan.run.inputs import DataOptions
from rarescan.run.job import Job
from rarescan.run.outputs import Output, result_stems
from rarescan.run.protocol import Tester
from rarescan.run.result import ScanResult, TraitResult, TraitsFailed
from rarescan.run.runner import Executor, run_scan
from rarescan.run.shards import Shard
from rarescan.run.traits import BadTrait, separate_failures
from rarescan.threads import available_threads, map_in_order

if TYPE_CHECKING:
    from rarescan.run.cluster.client import Cluster

logger = logging.getLogger("rarescan")


@public()
@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a study runs, which changes no result. Each field is a keyword of the scanning functions."""

    out: str | os.PathLike[str] | None = None
    """Each trait gets OUT.TRAIT.tsv.gz (or .parquet) and OUT.TRAIT.json. None keeps the results in memory."""
    format: str = "tsv"
    force: bool = False
    resume: bool = False
    """Go on from OUT.TRAIT.checkpoint, if a run with the same inputs and options left one."""
    shard: str | None = None
    """`I/N` runs the Ith of N parts, for `merge_shards` to join."""
    scheduler: str | os.PathLike[str] | None = None
    """The address or the scheduler file of a Dask cluster to run on."""
    threads: int | None = None
    device: str = "auto"
    block_size: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.threads is not None:
            check_whole("--threads", self.threads, 1, 4096)
        if self.out is None and (self.resume or self.shard is not None):
            raise InputError(f"{'--resume' if self.resume else '--shard'} needs --out")
        if self.scheduler is not None and not os.fspath(self.scheduler).strip():
            raise InputError("--scheduler is empty; give an address such as tcp://HOST:8786")


def split_settings(**settings: Any) -> tuple[DataOptions, RunOptions]:
    """Sort the genotypes and the keywords that the scanning functions share, which `run.keywords` lists."""
    running, tables = _take_fields(RunOptions, settings), _take_fields(TableOptions, settings)
    settings["table_options"] = with_table_keywords(settings.get("table_options", DEFAULT_OPTIONS), tables)
    return DataOptions(**settings), RunOptions(**running)


def _take_fields(options: type, settings: dict[str, Any]) -> dict[str, Any]:
    return {field.name: settings.pop(field.name) for field in fields(options) if field.name in settings}


def run_study(
    command: str,
    data: DataOptions,
    run: RunOptions,
    options: Mapping[str, Any],
    fit: Callable[[GenotypeSource], Sequence[Tester | BadTrait]],
    *,
    regroup: Callable[[GenotypeSource], tuple[GenotypeSource, dict[str, Any]]] | None = None,
    shared: bool = False,
) -> ScanResult:
    """Run the testers that `fit` makes, one a trait.

    `options` is the command's own, for the record and the fingerprint. It must hold every setting that can
    change a row, with input files as absolute paths. If some traits get no tester, the others are
    written and `TraitsFailed` is raised. `regroup` reads the genotypes once, to cut them into other
    chunks, and gives entries for the record. A `shared` record names files without their folders.
    """
    form = _choose_format(command, run)
    shard = None if run.shard is None else Shard.parse(run.shard)
    repeatable = _check_repeatable(data, run)
    if regroup and not repeatable:
        raise InputError(f"{command} reads the genotypes twice, so they must be in a file")
    with ExitStack() as stack:
        prefix = (
            Path(stack.enter_context(tempfile.TemporaryDirectory()), "scan") if run.out is None else run.out
        )
        outputs = {
            trait: stack.enter_context(Output(stem, form, shard))
            for trait, stem in result_stems(Path(prefix), data.traits).items()
        }
        if not run.resume:
            for output in outputs.values():
                output.refuse_overwrite(run.force)
        # On a cluster, each worker chooses its own device.
        cluster = None if run.scheduler is None else stack.enter_context(_connect(os.fspath(run.scheduler)))
        device = run.device if cluster else choose_device(run.device)
        source = stack.enter_context(data.open_genotypes(run.block_size))
        # BLAS rounds differently on different numbers of threads.
        stack.enter_context(threadpool_limits(1, "blas"))
        testers, failures = separate_failures(data.traits, fit(source))
        for trait in failures:
            if outputs[trait].table.exists():
                logger.warning("%s is from an earlier run", outputs[trait].table)

        fingerprints: dict[str, Fingerprint] = {}
        # A matrix's fingerprint costs a pass over it, which only results on disk have a use for.
        if repeatable and (run.out is not None or not has_matrix(data.genotypes)):
            layout = {
                "the command": command,
                "format": form.name,
                "block_size": run.block_size,
                "shard": shard,
            }
            study = StudyFingerprint(data, source, {**options, **layout})
            fingerprints = {trait: study.of_trait(tester) for trait, tester in testers.items()}
        results = _already_finished(outputs, fingerprints, run.force) if run.resume else {}
        job = Job(source, {trait: testers[trait] for trait in testers if trait not in results}, form)
        regrouped: dict[str, Any] = {}
        if job.testers:
            if regroup:
                job.source, regrouped = regroup(source)
            execute = partial(cluster.map, job, device) if cluster else _on_threads(job, device, run.threads)
            for trait in job.testers:
                outputs[trait].begin(fingerprints.get(trait), run.resume)
            checkpoints = {trait: outputs[trait].checkpoint for trait in job.testers}
            run_scan(job.source, checkpoints, execute, shard=shard, progress=run.progress)

        for trait, tester in job.testers.items():
            checkpoint = outputs[trait].checkpoint
            record = {
                **_describe(command, data, source, options, tester),
                **checkpoint.totals.for_record(),
                **regrouped,
                "format": form.name,
                "columns": tester.schema,
                "fingerprint": fingerprints.get(trait),
            }
            if shared:
                record |= {key: _without_folders(record[key]) for key in ("inputs", "options")}
            account_for(record, is_part=bool(shard or data.region))
            if shard:
                record["shard"] = {**shard._asdict(), **checkpoint.totals.to_json()}
            results[trait] = result = outputs[trait].publish(tester.schema, checkpoint.pieces(), record)
            if run.out is None:
                results[trait] = replace(result, path=None, _frame=result.table())
    scan = ScanResult({trait: results[trait] for trait in testers})
    if failures:
        raise TraitsFailed(failures, scan)
    return scan


def _choose_format(command: str, run: RunOptions) -> ResultFormat:
    form = result_format(run.format)
    if form.is_export and command != "scan":
        raise InputError(
            f"--format {form.name} has one effect for each variant, so it cannot hold the results of "
            f"{command}; use tsv or parquet"
        )
    return result_format("parquet") if run.out is None and not form.is_export else form


def _check_repeatable(data: DataOptions, run: RunOptions) -> bool:
    """Tell whether the genotypes can be read again, and refuse the flags that need that if they cannot."""
    if run.scheduler is not None and has_matrix(data.genotypes):
        raise InputError("--scheduler needs a genotype file that workers can open, not a GenotypeMatrix")
    named = [part for part in genotype_parts(data.genotypes) if isinstance(part, str | os.PathLike)]
    streams = [str(name) for name in named if str(name) == "-" or _is_stream(Path(name))]
    for flag, given in {"--resume": run.resume, "--shard": run.shard, "--scheduler": run.scheduler}.items():
        if given and streams:
            what = "standard input" if streams[0] == "-" else streams[0]
            raise InputError(f"{flag} needs the genotypes in a file, because {what} can be read only once")
    return not streams


def _is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device() or path.is_socket()


def _connect(scheduler: str) -> "Cluster":
    try:
        from rarescan.run.cluster.client import Cluster
    except ModuleNotFoundError as error:
        if error.name not in ("dask", "distributed"):
            raise
        raise InputError("--scheduler needs Dask: pip install 'rarescan[cluster]'") from None
    return Cluster(scheduler)


def _on_threads(job: Job, device: str, threads: int | None) -> Executor:
    job.start(device)
    return partial(map_in_order, job.run, threads=threads or available_threads())


def _already_finished(
    outputs: Mapping[str, Output], fingerprints: Mapping[str, Fingerprint], force: bool
) -> dict[str, TraitResult]:
    results = {}
    for trait, fingerprint in fingerprints.items():
        if result := outputs[trait].check_resume(fingerprint, force):
            logger.info("%s is already finished", result.path)
            results[trait] = result
    return results


def _without_folders(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _without_folders(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_folders(item) for item in value]
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isabs(value)):
        return Path(value).name or value
    return value


def _describe(
    command: str, data: DataOptions, source: GenotypeSource, options: Mapping[str, Any], tester: Tester
) -> dict[str, Any]:
    design = tester.design
    return {
        "program_version": rarescan.__version__,
        "command": command,
        "inputs": data.describe_inputs(source),
        "trait": {"name": design.trait, "binary": design.binary, "coding": design.coding},
        "options": {**options, **data.describe_options()},
        "seed": options.get("seed"),
        "model": {
            "covariates": list(design.columns),
            "dropped_covariates": list(design.dropped_columns),
            **tester.describe(),
        },
        "samples": design.counts,
    }
