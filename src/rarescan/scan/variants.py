"""The single-variant scan, from files to results."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

import rarescan
from rarescan.errors import InputError
from rarescan.io.atomic import refuse_overwrite
from rarescan.io.genotypes import open_genotypes
from rarescan.io.phenotypes import load_phenotypes
from rarescan.io.results import read_results, result_format, sidecar_path, write_sidecar
from rarescan.io.table import DEFAULT_OPTIONS, TableOptions, TableSource
from rarescan.scan.design import build_design
from rarescan.scan.options import ScanOptions, VariantFilter, check_whole
from rarescan.scan.result import ScanResult, TraitResult
from rarescan.scan.runner import result_paths, run_scan
from rarescan.scan.streaming import available_threads
from rarescan.scan.tester import VariantTester


def scan_variants(
    genotypes: str | os.PathLike[str],
    *,
    pheno: TableSource,
    trait: str | Sequence[str],
    covariates: str | Sequence[str] = (),
    covar: "TableSource | None" = None,
    out: str | os.PathLike[str] | None = None,
    test: str = "auto",
    strata: str = "risk",
    statistic: str = "score",
    mid_p: bool = False,
    permutations: int | None = None,
    min_mac: float = 1,
    max_maf: float | None = None,
    region: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    format: str = "tsv",
    force: bool = False,
    progress: bool = False,
    block_size: int | None = None,
    table_options: TableOptions = DEFAULT_OPTIONS,
) -> ScanResult:
    """Test each variant of a genotype file against one or more traits.

    The keywords are the flags of `rarescan scan`. `pheno` and `covar` are paths or DataFrames. `trait` and
    `covariates` are one column name or a list. With `out`, each trait gets OUT.TRAIT.tsv.gz (or .parquet)
    and OUT.TRAIT.json; without it the results stay in memory.

    Raises `rarescan.errors.InputError` for bad input, and then leaves no result file.
    """
    options = ScanOptions(
        test=test, strata=strata, statistic=statistic, mid_p=mid_p, permutations=permutations, seed=seed
    )
    limits = VariantFilter(min_mac=min_mac, max_maf=max_maf)
    threads = available_threads() if threads is None else threads
    check_whole("--threads", threads, 1, 4096)
    traits = list(dict.fromkeys(_names(trait)))
    if not traits:
        raise InputError("--trait names no column")
    form = result_format(format)

    with ExitStack() as stack:
        if out is None:
            prefix, form = (
                Path(stack.enter_context(tempfile.TemporaryDirectory()), "scan"),
                result_format("parquet"),
            )
        else:
            prefix = Path(out)
        paths = result_paths(prefix, traits, form.suffix)
        refuse_overwrite([*paths.values(), *map(sidecar_path, paths.values())], force)
        source = stack.enter_context(open_genotypes(genotypes, region=region, block_size=block_size))
        phenotypes = load_phenotypes(
            pheno,
            samples=source.samples,
            traits=traits,
            covariates=_names(covariates),
            covar=covar,
            strata=options.strata_column,
            options=table_options,
            genotypes_name=os.fspath(genotypes),
        )
        # BLAS rounds differently on different numbers of threads.
        with threadpool_limits(1, "blas"):
            testers = {
                each.name: VariantTester(build_design(phenotypes, each), options, limits)
                for each in phenotypes.traits
            }
        totals = run_scan(source, testers, paths, form, threads=threads, progress=progress)

        results = {}
        for each in phenotypes.traits:
            tester, path = testers[each.name], paths[each.name]
            record = {
                "program_version": rarescan.__version__,
                "command": "scan",
                "inputs": {
                    "genotypes": [str(file) for file in source.paths],
                    "pheno": _describe(pheno),
                    "covar": _describe(covar),
                },
                "trait": {"name": each.name, "binary": each.binary, "coding": each.coding},
                "options": {
                    **asdict(options),
                    **asdict(limits),
                    "region": region,
                    "tables": asdict(table_options),
                },
                "seed": seed,
                "device": "cpu",
                "model": {
                    "covariates": list(tester.design.columns),
                    "dropped_covariates": list(tester.design.dropped_columns),
                    "strata": len(tester.strata.bounds) - 1 if options.permutes else None,
                },
                "samples": tester.design.counts,
                **totals[each.name].sections(),
            }
            hits = totals[each.name].hits
            if out is None:
                results[each.name] = TraitResult(each.name, None, record, hits, read_results(path))
            else:
                write_sidecar(path, record)
                results[each.name] = TraitResult(each.name, path, record, hits)
    return ScanResult(results)


def _names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _describe(table: "TableSource | None") -> str | None:
    if isinstance(table, str | os.PathLike):
        return str(Path(table).absolute())
    return None if table is None else "DataFrame"
