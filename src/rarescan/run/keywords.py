"""The keywords that the scanning functions share, with their documentation.

Each is a field of `DataOptions`, `TableOptions` or `RunOptions`, which holds its default and checks it.
"""

import os
from collections.abc import Sequence
from typing import Annotated, Required, TypedDict

from rarescan.io.genotypes.id_lists import IdList
from rarescan.io.tables.keywords import TableKeywords
from rarescan.io.tables.reader import TableOptions, TableSource
from rarescan.keywords import Shared
from rarescan.run.inputs import CovariatesByTrait, DataOptions
from rarescan.run.study import RunOptions

FilePath = str | os.PathLike[str]


def _data(name: str, description: str, choices: Sequence[str] = ()) -> Shared:
    return Shared(description, getattr(DataOptions, name), choices)


def _run(name: str, description: str, choices: Sequence[str] = ()) -> Shared:
    return Shared(description, getattr(RunOptions, name), choices)


class DataKeywords(TypedDict, total=False):
    pheno: Required[Annotated[TableSource, Shared("Table of traits and sample IDs: a file or a DataFrame.")]]
    trait: Required[
        Annotated[
            str | Sequence[str], Shared('The column to test, a pattern such as "icd_*", or a list of either.')
        ]
    ]
    covariates: Annotated[
        str | Sequence[str], _data("covariates", "Columns to adjust for. By default, all those of `covar`.")
    ]
    trait_covariates: Annotated[
        CovariatesByTrait,
        _data("trait_covariates", 'Further covariates of single traits or patterns: {"ldl": ["statin"]}.'),
    ]
    covar: Annotated["TableSource | None", _data("covar", "Table of covariates, if `pheno` lacks them.")]
    keep: Annotated[IdList | None, _data("keep", "Only these samples: a file, or a collection of IDs.")]
    remove: Annotated[IdList | None, _data("remove", "Leave out these samples.")]
    region: Annotated[str | None, _data("region", 'Only the variants here, such as "22" or "22:100-200".')]
    extract: Annotated[
        IdList | None, _data("extract", "Only these variants, by ID or CHROM:POS:REF:ALT: a file or a list.")
    ]
    exclude: Annotated[IdList | None, _data("exclude", "Leave out these variants.")]
    pass_only: Annotated[bool, _data("pass_only", "Drop variants whose FILTER is neither PASS nor '.'.")]
    max_missing: Annotated[
        float | None, _data("max_missing", "Drop variants with a higher share of missing calls.")
    ]
    min_mac: Annotated[float, _data("min_mac", "Drop variants with fewer minor alleles.")]
    min_info: Annotated[
        float | None, _data("min_info", "Drop dosages with a lower imputation quality (MaCH r2).")
    ]
    hwe: Annotated[float | None, _data("hwe", "Drop variants with a lower Hardy-Weinberg p-value.")]
    min_gq: Annotated[int, _data("min_gq", "Make calls with a lower GQ missing.")]
    min_dp: Annotated[int, _data("min_dp", "Make calls with a lower DP missing.")]
    hard_calls: Annotated[bool, _data("hard_calls", "Use genotypes even where the file has dosages.")]
    build: Annotated[
        str | None, _data("build", "Places the pseudoautosomal regions of X.", ("GRCh37", "GRCh38", "none"))
    ]
    sex: Annotated[
        str | None,
        _data("sex", '"COLUMN" or "COLUMN=MALE". Calls on X and Y that sex rules out become missing.'),
    ]
    sample_file: Annotated[
        FilePath | None, _data("sample_file", "The .sample of a BGEN file, if it has another name.")
    ]
    alt_first: Annotated[bool, _data("alt_first", "The first allele of a BGEN variant is ALT, not REF.")]
    table_options: Annotated[
        TableOptions, _data("table_options", "The table keywords as one object. A keyword overrides it.")
    ]


class RunKeywords(TypedDict, total=False):
    out: Annotated[
        FilePath | None, _run("out", "Writes OUT.TRAIT.tsv.gz and .json. None keeps the results in memory.")
    ]
    format: Annotated[
        str,
        _run(
            "format",
            "Format of the result files. The last two export a scan of single variants for other tools.",
            ("tsv", "parquet", "gwas-ssf", "regenie"),
        ),
    ]
    force: Annotated[bool, _run("force", "Overwrite existing output files.")]
    resume: Annotated[bool, _run("resume", "Go on from where the same call was stopped, if it was.")]
    shard: Annotated[str | None, _run("shard", '"I/N" runs part I of N, for `merge_shards` to join.')]
    scheduler: Annotated[
        FilePath | None, _run("scheduler", "Run on the Dask cluster with this address or scheduler file.")
    ]
    threads: Annotated[int | None, _run("threads", "Number of CPU threads. By default, all available.")]
    device: Annotated[str, _run("device", "Where kernels run.", ("auto", "cpu", "cuda"))]
    block_size: Annotated[int | None, _run("block_size", "Variants read at a time. Changes no result.")]
    progress: Annotated[bool, _run("progress", "Show a progress bar when standard error is a terminal.")]


class StudyKeywords(DataKeywords, TableKeywords, RunKeywords):
    """What every scanning function takes."""


class VariantStudyKeywords(StudyKeywords, total=False):
    """What the scans of single variants take. For genes, `max_maf` is a list of cut-offs instead."""

    max_maf: Annotated[float | None, _data("max_maf", "Drop variants with a higher minor allele frequency.")]
