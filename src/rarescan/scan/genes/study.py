"""The gene scan."""

import hashlib
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from rarescan.checks import parse_numbers
from rarescan.errors import InputError
from rarescan.io.genotypes.opening import Genotypes
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.groups.masks import MaskSource, mask_members, read_masks
from rarescan.io.groups.reader import Groups, read_groups
from rarescan.io.tables.reader import TableSource
from rarescan.keywords import public
from rarescan.run.keywords import StudyKeywords
from rarescan.run.result import ScanResult
from rarescan.run.study import run_study, split_settings
from rarescan.run.traits import Fit
from rarescan.scan.adjustments import Adjustments
from rarescan.scan.genes.matching import match_groups
from rarescan.scan.genes.options import TESTS, Cutoff, GeneOptions, parse_cutoffs, parse_tests
from rarescan.scan.genes.source import GeneSource
from rarescan.scan.genes.tester import GeneTester
from rarescan.threads import available_threads

logger = logging.getLogger("rarescan")


@public()
def scan_genes(
    genotypes: Genotypes,
    *,
    groups: TableSource,
    group_format: str = "auto",
    annotations: str | os.PathLike[str] | None = None,
    masks: MaskSource | None = None,
    mask: str | Sequence[str] | Mapping[str, str | Sequence[str]] = (),
    max_maf: Cutoff | Sequence[Cutoff] = 0.01,
    tests: str | Sequence[str] = TESTS,
    weights: str = "auto",
    beta: Sequence[float] = (1, 25),
    collapse_mac: float = 10,
    calibration: str = "saddlepoint",
    strata: str = "risk",
    mid_p: bool | None = None,
    rank_normalize: bool = False,
    pred: str | os.PathLike[str] | None = None,
    condition: str | Sequence[str] = (),
    seed: int = 0,
    **shared: Unpack[StudyKeywords],
) -> ScanResult:
    """Test each gene's rare variants together, as `rarescan genes` does. See docs/genes.md.

    Parameters
    ----------
    genotypes
        A VCF, BCF, BED, PGEN or BGEN file, a list of files that are read in turn, or a `GenotypeMatrix`.
    groups
        Each gene's variants or regions: a file, or a DataFrame with the columns `gene` and `variant`.
    group_format : {"auto", "table", "bed", "gtf", "set-list", "annotations", "saige", "epacts"}
        Layout of `groups`.
    annotations
        REGENIE's annotation file, for a set list.
    masks
        REGENIE's file of mask definitions, or a mapping such as `{"lof": ["stop_gained", "frameshift"]}`.
    mask
        In place of `masks`: one definition such as "lof=stop_gained,frameshift", a list of them, or a mapping.
    max_maf
        One or more cut-offs of minor allele frequency, or "singleton". Each is tested with each mask.
    tests
        Any of "burden", "skat", "skat_o", "acat_v" and "acat_o".
    weights : {"auto", "beta", "equal", "groups"}
        "auto" takes those of `groups`, and if it has none, "beta".
    beta
        The two shapes of the beta density that weights variants by their frequency.
    collapse_mac
        Pool the variants that have at most this many minor alleles.
    calibration : {"saddlepoint", "none"}
        "none" gives the textbook SKAT and ACAT-V, which are inflated when cases are few or variances differ.
    strata : {"risk", "none"} or str
        The groups to permute within: strata of fitted risk, none, or those of a column.
    mid_p
        In the burden test, count permutations that tie with the data as one half. By default, only a binary
        trait's test does so.
    rank_normalize
        Replace quantitative traits by their normal scores.
    pred
        REGENIE step 1's `_pred.list`, to use as an offset.
    condition
        Variants to adjust for, each an ID or CHROM:POS[:REF:ALT].
    seed
        Seed of all random numbers.

    Returns
    -------
    ScanResult
        Each trait's result by its name. `table()` has a row for each gene, mask and cut-off.

    Raises
    ------
    InputError
        For bad input. No result file is left.
    TraitsFailed
        If only some traits are bad. The others are written, and the error holds their `result`.

    Examples
    --------
    >>> import pandas as pd
    >>> import rarescan
    >>> groups = pd.DataFrame({"gene": "GENE1", "variant": ["v1", "v2", "v3", "v4", "v5"]})
    >>> result = rarescan.scan_genes(
    ...     "cohort.vcf.gz", groups=groups, pheno="cohort.pheno.tsv", trait="disease", max_maf=[0.001, 0.01]
    ... )
    >>> table = result.table()
    """
    if mask and masks:
        raise InputError("give --mask or --masks, not both")
    if mask:
        masks = mask if isinstance(mask, Mapping) else _parse_masks([mask] if isinstance(mask, str) else mask)
    options = GeneOptions(
        tests=parse_tests(tests),
        max_maf=parse_cutoffs(max_maf),
        weights=weights,
        beta=tuple(parse_numbers("--beta", beta)),
        collapse_mac=collapse_mac,
        calibration=calibration,
        strata=strata,
        mid_p=mid_p,
        seed=seed,
    )
    data, run = split_settings(genotypes=genotypes, **shared)
    data = data.with_patterns_matched(options.permutation.strata_column)
    adjustments = Adjustments(rank_normalize=rank_normalize, pred=pred, condition=condition)
    listed, definitions = read_groups(groups, format=group_format, annotations=annotations), read_masks(masks)
    options = replace(options, weights=_choose_weights(options, listed))
    in_mask = mask_members(definitions, listed)

    def fit(source: GenotypeSource) -> list[Fit]:
        return adjustments.plan_fits(
            data,
            source,
            options.permutation.strata_column,
            lambda design: GeneTester(design, options, data.limits, list(definitions)),
        )

    def regroup(source: GenotypeSource) -> tuple[GenotypeSource, dict[str, Any]]:
        matches = match_groups(listed, source, run.threads or available_threads())
        return GeneSource(source, listed, matches, in_mask, run.block_size), {"groups": matches.record}

    recorded = asdict(options) | {
        "groups": _path(groups),
        "annotations": _path(annotations),
        "the groups as read": _digest(listed),
        "masks": list(definitions.items()),
    }
    # The record's `max_maf` is the filter of single variants.
    recorded["maf_cutoffs"] = recorded.pop("max_maf")
    return run_study("genes", data, run, recorded | adjustments.describe(data), fit, regroup=regroup)


def _parse_masks(given: Sequence[str]) -> dict[str, str]:
    """Read NAME=A,B. A bare list of annotations is its own name."""
    masks = {text.partition("=")[0].replace(",", "+"): text.partition("=")[2] or text for text in given}
    if len(masks) < len(given):
        raise InputError("--mask: two masks have the same name")
    return masks


def _choose_weights(options: GeneOptions, groups: Groups) -> str:
    if options.weights == "groups" and not groups.weights:
        raise InputError(f"--weights groups: {groups.source} has no weights")
    chosen = options.weights
    if chosen == "auto":
        chosen = "groups" if groups.weights else "beta"
    if chosen != "beta" and options.beta != GeneOptions.beta:
        raise InputError(
            f"--beta has no effect on the weights in use, which are {chosen}; add --weights beta"
        )
    said = {"beta": "Beta({:g}, {:g}) density at the MAF".format(*options.beta), "groups": "from the groups"}
    logger.info("weights: %s", said.get(chosen, chosen))
    return chosen


def _path(source: object) -> str | None:
    return str(Path(source).absolute()) if isinstance(source, str | os.PathLike) else None


def _digest(groups: Groups) -> str:
    """Cover what a file's own digest does not: a DataFrame, a pipe, and the format that it was read as."""
    digest = hashlib.sha256()
    for names in (groups.genes, groups.annotations, groups.variants, groups.contigs):
        digest.update("\n".join(names).encode() + b"\0")
    for numbers in (groups.gene, groups.annotation, groups.weights, groups.spans):
        digest.update(np.array(numbers).tobytes())
    return digest.hexdigest()[:16]
