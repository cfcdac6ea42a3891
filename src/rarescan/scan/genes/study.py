"""The gene scan."""

import hashlib
import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from rarescan.errors import InputError
from rarescan.io.genotypes.opening import Genotypes
from rarescan.io.genotypes.source import GenotypeSource
from rarescan.io.groups.masks import MaskSource, mask_members, read_masks
from rarescan.io.groups.reader import Groups, read_groups
from rarescan.io.tables.reader import TableSource
from rarescan.run.protocol import Tester
from rarescan.run.result import ScanResult
from rarescan.run.study import run_study, split_settings
from rarescan.run.traits import BadTrait, fit_each
from rarescan.scan.adjustments import Adjustments
from rarescan.scan.genes.matching import match_groups
from rarescan.scan.genes.options import TESTS, Cutoff, GeneOptions, parse_cutoffs, parse_number, parse_tests
from rarescan.scan.genes.source import GeneSource
from rarescan.scan.genes.tester import GeneTester
from rarescan.threads import available_threads

logger = logging.getLogger("rarescan")


def scan_genes(
    genotypes: Genotypes,
    *,
    groups: TableSource,
    group_format: str = "auto",
    annotations: str | os.PathLike[str] | None = None,
    masks: MaskSource | None = None,
    max_maf: Cutoff | Sequence[Cutoff] = 0.01,
    tests: str | Sequence[str] = TESTS,
    weights: str = "auto",
    beta: Sequence[float] = (1, 25),
    collapse_mac: float = 10,
    calibration: str = "saddlepoint",
    strata: str = "risk",
    rank_normalize: bool = False,
    pred: str | os.PathLike[str] | None = None,
    condition: str | Sequence[str] = (),
    seed: int = 0,
    **settings: Any,
) -> ScanResult:
    """Test each gene, under each mask and MAF cut-off, against one or more traits.

        scan_genes("cohort.bed", groups="genes.tsv", pheno="traits.tsv", trait="disease").table()

    The keywords are the flags of `rarescan genes`. `groups` may also be a DataFrame with the columns gene
    and variant, and `masks` a mapping such as `{"lof": ["stop_gained", "frameshift"]}`. `settings` and
    errors are as for `scan_variants`.
    """
    options = GeneOptions(
        tests=parse_tests(tests),
        max_maf=parse_cutoffs(max_maf),
        weights=weights,
        beta=tuple(parse_number("--beta", shape) for shape in beta),
        collapse_mac=collapse_mac,
        calibration=calibration,
        strata=strata,
        seed=seed,
    )
    data, run = split_settings(genotypes=genotypes, **settings)
    adjustments = Adjustments(rank_normalize=rank_normalize, pred=pred, condition=condition)
    listed, definitions = read_groups(groups, format=group_format, annotations=annotations), read_masks(masks)
    options = replace(options, weights=_choose_weights(options, listed))
    in_mask = mask_members(definitions, listed)

    def fit(source: GenotypeSource) -> list[Tester | BadTrait]:
        phenotypes = data.load_phenotypes(source, strata=options.permutation.strata_column)
        design_of = adjustments.designer(data, source.samples, phenotypes)
        return fit_each(
            phenotypes, lambda trait: GeneTester(design_of(trait), options, data.limits, list(definitions))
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


def _choose_weights(options: GeneOptions, groups: Groups) -> str:
    if options.weights == "groups" and not groups.weights:
        raise InputError(f"--weights groups: {groups.source} has no weights")
    chosen = options.weights if options.weights != "auto" else "groups" if groups.weights else "beta"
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
