"""What every streaming command does around its own tests: open, fit, run and record."""

import logging
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

import rarescan
from rarescan.checks import check_number, check_whole
from rarescan.display.text import counted
from rarescan.errors import InputError
from rarescan.io.genotypes.opening import genotype_parts, has_matrix
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.phenotypes import join_causes
from rarescan.io.results import ResultFormat, result_format
from rarescan.io.tables.keywords import with_table_keywords
from rarescan.io.tables.reader import DEFAULT_OPTIONS, TableOptions
from rarescan.kernels.device import choose_device
from rarescan.keywords import public
from rarescan.run.accounting import account_for
from rarescan.run.fingerprint import Fingerprint, StudyFingerprint, options_of
from rarescan.run.inputs import DataOptions
from rarescan.run.logs import EVERY_TIME, without_repeats
from rarescan.run.outputs import Output, result_stems
from rarescan.run.protocol import Tester
from rarescan.run.result import ScanResult, TraitResult, TraitsFailed
from rarescan.run.streaming.job import Job
from rarescan.run.streaming.passes import allow_one_pass, plan_passes, return_freed_memory, warn_of_one_pass
from rarescan.run.streaming.runner import Executor, run_scan
from rarescan.run.streaming.shards import Shard
from rarescan.run.streaming.tasks import Task
from rarescan.run.traits import BadTrait, Fit, PlannedFit, fit_planned, trait_of
from rarescan.threads import available_threads, map_in_order

if TYPE_CHECKING:
    from rarescan.run.cluster.client import Cluster

logger = logging.getLogger("rarescan")

Regroup = Callable[[GenotypeSource], tuple[GenotypeSource, dict[str, Any]]]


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
        if self.block_size is not None:
            check_number("--block-size", self.block_size)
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
    return {each.name: settings.pop(each.name) for each in fields(options) if each.name in settings}


def run_study(
    command: str,
    data: DataOptions,
    run: RunOptions,
    options: Mapping[str, Any],
    fit: Callable[[GenotypeSource], Sequence[Fit]],
    *,
    regroup: Regroup | None = None,
    shared: bool = False,
) -> ScanResult:
    """Run the testers that `fit` plans or makes, one a trait, in as many passes as memory needs.

    `options` is the command's own, for the record and the fingerprint. It must hold every setting that can
    change a row, with input files as absolute paths. If some traits get no tester, the others are
    written and `TraitsFailed` is raised. `regroup` reads the genotypes once, to cut them into other
    chunks, and gives entries for the record. A `shared` record names files without their folders.
    """
    form = _choose_format(command, run)
    shard = None if run.shard is None else Shard.parse(run.shard)
    stream = _check_streams(data, run)
    if regroup and stream:
        raise InputError(f"{command} reads the genotypes twice, so they must be in a file")
    if stream:
        allow_one_pass(len(data.traits), stream)
    with ExitStack() as stack:
        stack.enter_context(without_repeats(data.traits))
        prefix = run.out
        if prefix is None:
            prefix = Path(stack.enter_context(tempfile.TemporaryDirectory()), "scan")
        stems = result_stems(Path(prefix), data.traits)
        for stem in stems.values():
            with Output(stem, form, shard) as output:
                if not run.resume:
                    output.refuse_overwrite(run.force)
        # On a cluster, each worker chooses its own device.
        cluster = None if run.scheduler is None else stack.enter_context(_connect(os.fspath(run.scheduler)))
        device = run.device if cluster else choose_device(run.device)
        source = stack.enter_context(data.open_genotypes(run.block_size))
        # BLAS rounds differently on different numbers of threads.
        stack.enter_context(threadpool_limits(1, "blas"))
        fits = {trait_of(each): each for each in fit(source)}
        data.tables.release()

        fingerprint = None
        # A matrix's fingerprint costs a pass over it, which only results on disk have a use for.
        if not stream and (run.out is not None or not has_matrix(data.genotypes)):
            layout = {
                "the command": command,
                "format": form.name,
                "block_size": run.block_size,
                "shard": shard,
            }
            fingerprint = StudyFingerprint(data, source, {**options, **layout})
        study = _Study(
            run=run,
            source=source,
            form=form,
            shard=shard,
            stems=stems,
            cluster=cluster,
            device=device,
            fingerprint=fingerprint,
            regroup=regroup,
            describe=partial(_describe, command, data, source, options, shared),
            is_part=bool(shard or data.region),
        )
        return study.scan(
            {trait: fits.get(trait, BadTrait(trait, f"trait {trait} cannot be tested")) for trait in stems},
            stream,
        )


@dataclass(kw_only=True)
class _Study:
    """What the passes of one run share."""

    run: RunOptions
    source: GenotypeSource
    form: ResultFormat
    shard: Shard | None
    stems: Mapping[str, str]
    cluster: "Cluster | None"
    device: str
    fingerprint: StudyFingerprint | None
    regroup: Regroup | None
    describe: Callable[[Tester], dict[str, Any]]
    is_part: bool
    results: dict[str, TraitResult] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def scan(self, fits: Mapping[str, Fit], stream: str | None) -> ScanResult:
        passes = self._plan(fits, stream)
        if self.run.resume and self.fingerprint:
            for trait in chain.from_iterable(passes[1:]):
                with self._output(trait) as output:
                    output.refuse_other_run(self.fingerprint.before_fit(trait), self.run.force)
        for number, traits in enumerate(passes, 1):
            if len(passes) > 1:
                which = f"{counted(len(traits), 'trait')} from {traits[0]}"
                logger.info("pass %s of %s: %s", number, len(passes), which, extra=EVERY_TIME)
            self._run_pass({trait: fits[trait] for trait in traits})
            if number < len(passes):
                return_freed_memory()
        result = ScanResult({trait: self.results[trait] for trait in fits if trait in self.results})
        if self.failures:
            raise TraitsFailed(self.failures, result)
        return result

    @cached_property
    def _threads(self) -> int:
        return self.run.threads or available_threads()

    @cached_property
    def _regrouped(self) -> tuple[GenotypeSource, dict[str, Any]]:
        return self.regroup(self.source) if self.regroup else (self.source, {})

    def _output(self, trait: str) -> Output:
        return Output(self.stems[trait], self.form, self.shard)

    def _plan(self, fits: Mapping[str, Fit], stream: str | None) -> list[list[str]]:
        model_bytes = {
            trait: fit.model_bytes if isinstance(fit, PlannedFit) else 0 for trait, fit in fits.items()
        }
        if stream:
            warn_of_one_pass(model_bytes, stream)
            return [list(fits)]
        value_bytes = sum(fit.value_bytes for fit in fits.values() if isinstance(fit, PlannedFit))
        return plan_passes(
            model_bytes, threads=self._threads, on_cluster=self.cluster is not None, value_bytes=value_bytes
        )

    def _run_pass(self, fits: Mapping[str, Fit]) -> None:
        """Claim the traits' files, fit, scan and publish."""
        with ExitStack() as stack:
            claims = {trait: stack.enter_context(ExitStack()) for trait in fits}
            outputs = {trait: claims[trait].enter_context(self._output(trait)) for trait in fits}
            if not self.run.resume:
                # Another run may have written them since this one began.
                for output in outputs.values():
                    output.refuse_overwrite(self.run.force)
            testers = self._fit(fits, outputs)
            fingerprints = {}
            if self.fingerprint:
                fingerprints = {trait: self.fingerprint.of_trait(tester) for trait, tester in testers.items()}
            if self.run.resume:
                self.results |= _already_finished(outputs, fingerprints, self.run.force)
            testers = {trait: tester for trait, tester in testers.items() if trait not in self.results}
            if not testers:
                return
            job = Job(self._regrouped[0], testers, self.form, self._threads)
            execute = self._executor(job)
            for trait in testers:
                outputs[trait].begin(fingerprints.get(trait), self.run.resume)
            checkpoints = {trait: outputs[trait].checkpoint for trait in testers}
            run_scan(job.source, checkpoints, execute, shard=self.shard, progress=self.run.progress)
            for trait, tester in testers.items():
                self.results[trait] = self._publish(tester, outputs[trait], fingerprints.get(trait))
                claims[trait].close()  # This removes the checkpoint, which makes room for the next table.

    def _fit(self, fits: Mapping[str, Fit], outputs: Mapping[str, Output]) -> dict[str, Tester]:
        """Return the testers, and note why the other traits have none. Raise once that is every trait."""
        testers, failures = {}, {}
        for trait, fitted in zip(fits, fit_planned(list(fits.values()), self._threads), strict=True):
            if isinstance(fitted, BadTrait):
                failures[trait] = fitted.cause
            else:
                testers[trait] = fitted
        self.failures |= failures
        if len(self.failures) == len(self.stems):
            raise InputError(join_causes(self.failures.values()))
        for trait, cause in failures.items():
            logger.warning("going on without %s: %s", trait, cause)
            if outputs[trait].table.exists():
                logger.warning("%s is from an earlier run", outputs[trait].table)
        return testers

    def _executor(self, job: Job) -> Executor:
        if self.cluster:
            return partial(self.cluster.map, job, self.device)
        job.start(self.device)
        return partial(map_in_order, job.run, threads=self._threads, weight=Task.weight)

    def _publish(self, tester: Tester, output: Output, fingerprint: Fingerprint | None) -> TraitResult:
        totals = output.checkpoint.totals
        record = {
            **self.describe(tester),
            **totals.for_record(),
            **self._regrouped[1],
            "format": self.form.name,
            "columns": tester.schema,
            "fingerprint": fingerprint,
        }
        account_for(record, is_part=self.is_part)
        if self.shard:
            record["shard"] = {**self.shard._asdict(), **totals.to_json()}
        result = output.publish(tester.schema, output.checkpoint.pieces(), record)
        if self.run.out is None:
            result = replace(result, path=None, _frame=result.table())
            output.table.unlink()
        return result


def _choose_format(command: str, run: RunOptions) -> ResultFormat:
    form = result_format(run.format)
    if form.is_export and command != "scan":
        raise InputError(
            f"--format {form.name} has one effect for each variant, so it cannot hold the results of "
            f"{command}; use tsv or parquet"
        )
    return result_format("parquet") if run.out is None and not form.is_export else form


def _check_streams(data: DataOptions, run: RunOptions) -> str | None:
    """Name the genotypes that can be read only once, if any, and refuse the flags that would read them again."""
    if run.scheduler is not None and has_matrix(data.genotypes):
        raise InputError("--scheduler needs a genotype file that workers can open, not a GenotypeMatrix")
    named = [part for part in genotype_parts(data.genotypes) if isinstance(part, str | os.PathLike)]
    streams = [str(name) for name in named if str(name) == "-" or _is_stream(Path(name))]
    if not streams:
        return None
    stream = "standard input" if streams[0] == "-" else streams[0]
    for flag, given in {"--resume": run.resume, "--shard": run.shard, "--scheduler": run.scheduler}.items():
        if given:
            raise InputError(f"{flag} needs the genotypes in a file, because {stream} can be read only once")
    return stream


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
    command: str,
    data: DataOptions,
    source: GenotypeSource,
    options: Mapping[str, Any],
    shared: bool,
    tester: Tester,
) -> dict[str, Any]:
    design = tester.design
    record = {
        "program_version": rarescan.__version__,
        "command": command,
        "inputs": data.describe_inputs(source),
        "trait": {"name": design.trait, "binary": design.binary, "coding": design.coding},
        "options": {**options_of(design.trait, options), **data.describe_options()},
        "seed": options.get("seed"),
        "model": {
            "covariates": list(design.columns),
            "dropped_covariates": list(design.dropped_columns),
            **tester.describe(),
        },
        "samples": design.counts,
    }
    if shared:
        record |= {key: _without_folders(record[key]) for key in ("inputs", "options")}
    return record
