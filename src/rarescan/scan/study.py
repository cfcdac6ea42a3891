"""What every streaming command does around its own tests: open, fit, run and record."""

import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import rarescan
from rarescan.io.atomic import refuse_overwrite
from rarescan.io.genotypes import GenotypeSource
from rarescan.io.results import read_results, result_format, sidecar_path, write_sidecar
from rarescan.kernels.device import choose_device
from rarescan.scan.inputs import DataOptions
from rarescan.scan.options import check_whole
from rarescan.scan.protocol import Tester
from rarescan.scan.result import ScanResult, TraitResult
from rarescan.scan.runner import result_paths, run_scan
from rarescan.scan.streaming import available_threads


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """How a study runs, which changes no result. Each field is a keyword of the scanning functions."""

    out: str | os.PathLike[str] | None = None
    """Each trait gets OUT.TRAIT.tsv.gz (or .parquet) and OUT.TRAIT.json. None keeps the results in memory."""
    format: str = "tsv"
    force: bool = False
    threads: int | None = None
    device: str = "auto"
    block_size: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.threads is not None:
            check_whole("--threads", self.threads, 1, 4096)


def split_settings(**settings: Any) -> tuple[DataOptions, RunOptions]:
    """Sort the keywords that the scanning functions share."""
    running = {field.name: settings.pop(field.name) for field in fields(RunOptions) if field.name in settings}
    return DataOptions(**settings), RunOptions(**running)


def run_study(
    command: str,
    data: DataOptions,
    run: RunOptions,
    options: Mapping[str, Any],
    fit: Callable[[GenotypeSource], list[Tester]],
) -> ScanResult:
    """Run the testers that `fit` makes, one a trait. `options` is the command's own, for the record."""
    form = result_format("parquet" if run.out is None else run.format)
    with ExitStack() as stack:
        prefix = (
            Path(stack.enter_context(tempfile.TemporaryDirectory()), "scan")
            if run.out is None
            else Path(run.out)
        )
        paths = result_paths(prefix, data.traits, form.suffix)
        refuse_overwrite([*paths.values(), *map(sidecar_path, paths.values())], run.force)
        device = choose_device(run.device)
        source = stack.enter_context(data.open_genotypes(run.block_size))
        # BLAS rounds differently on different numbers of threads.
        stack.enter_context(threadpool_limits(1, "blas"))
        testers = {tester.design.trait: tester for tester in fit(source)}
        for tester in testers.values():
            tester.start(device)
        threads = run.threads or available_threads()
        totals = run_scan(source, testers, paths, form, threads=threads, progress=run.progress)

        results = {}
        for trait, tester in testers.items():
            design, path, hits = tester.design, paths[trait], totals[trait].hits
            record = {
                "program_version": rarescan.__version__,
                "command": command,
                "inputs": data.describe_inputs(source),
                "trait": {"name": trait, "binary": design.binary, "coding": design.coding},
                "options": {**options, **data.describe_options()},
                "seed": options.get("seed"),
                "device": device,
                "model": {
                    "covariates": list(design.columns),
                    "dropped_covariates": list(design.dropped_columns),
                    **tester.describe(),
                },
                "samples": design.counts,
                **totals[trait].sections(),
            }
            if run.out is None:
                results[trait] = TraitResult(trait, None, record, hits, read_results(path))
            else:
                write_sidecar(path, record)
                results[trait] = TraitResult(trait, path, record, hits)
    return ScanResult(results)
