"""Telling the user what became of every sample, variant and call."""

import logging
from collections.abc import Mapping
from typing import Any

from rarescan.errors import InputError

logger = logging.getLogger("rarescan")

_NOTES = {
    ("calls", "half_called"): (
        logging.INFO,
        "half calls, haploid on X, Y and MT whatever the sex, and missing elsewhere",
    ),
    ("calls", "low_quality"): (logging.INFO, "calls made missing by --min-gq or --min-dp"),
    ("calls", "male_heterozygous"): (logging.INFO, "heterozygous calls of males on X or Y made missing"),
    ("calls", "dosages_not_by_alt"): (
        logging.WARNING,
        "calls read from GT, as DS lacks one value for each ALT",
    ),
    ("calls", "records_without_quality"): (logging.WARNING, "records that lack the GQ or DP to filter on"),
    ("calls", "records_without_ploidy"): (
        logging.WARNING,
        "records on X, Y or MT with DS and no GT, whose dosages are taken as written, from 0 to 2 in males too",
    ),
    ("unfiltered", "pass_only"): (logging.WARNING, "variants kept that fail FILTER (--pass-only drops them)"),
    ("unfiltered", "no_filter_column"): (logging.WARNING, "variants with no FILTER for --pass-only to read"),
    ("unfiltered", "hwe"): (
        logging.WARNING,
        "variants that --hwe could not judge (Y, MT, or X without --sex)",
    ),
    ("unfiltered", "min_info"): (logging.INFO, "variants of hard calls, which --min-info never drops"),
}


def account_for(record: Mapping[str, Any], *, is_part: bool) -> None:
    """Log the counts of one trait's JSON record. `is_part` says that it covers a region or a shard."""
    trait, samples, variants = record["trait"]["name"], record["samples"], record["variants"]
    listed = {"not in --keep": samples.get("not_in_keep", 0), "in --remove": samples.get("in_remove", 0)}
    lost = {
        **listed,
        "not in the tables": samples["in_genotypes"] - sum(listed.values()) - samples["matched"],
    }
    lost["lacking the trait or a covariate"] = samples["matched"] - samples["analysed"]
    logger.info("trait %s: %s", trait, _balance(samples["in_genotypes"], "samples", lost, "analysed"))
    dropped = {
        "with no p-value" if name == "untestable" else f"dropped by --{name.replace('_', '-')}": count
        for name, count in record.get("dropped", {}).items()
    }
    logger.info("trait %s: %s", trait, _balance(variants["read"], "variants", dropped, "kept"))
    for (section, name), (level, text) in _NOTES.items():
        if count := record.get(section, {}).get(name):
            logger.log(level, "trait %s: %s: %s", trait, text, f"{count:,}")
    check_variant_lists(record, is_part=is_part)


def check_variant_lists(record: Mapping[str, Any], *, is_part: bool) -> None:
    """A list that matches nothing is more likely misspelt than meant, unless only a part was read."""
    inputs, dropped, read = record["inputs"], record.get("dropped", {}), record["variants"]["read"]
    cause = (
        f"none of the {read:,} variants read is in it; "
        "it must give IDs as the genotypes spell them, or CHROM:POS:REF:ALT"
    )
    if "extract" in inputs and dropped.get("extract") == read:
        if not is_part:
            raise InputError(f"--extract {inputs['extract']}: {cause}")
        logger.warning("--extract %s: %s", inputs["extract"], cause)
    elif "exclude" in inputs and not dropped.get("exclude") and not dropped.get("extract") and not is_part:
        logger.warning("--exclude %s: %s", inputs["exclude"], cause)


def _balance(total: int, things: str, lost: Mapping[str, int], outcome: str) -> str:
    parts = [f"{count:,} {reason}" for reason, count in lost.items() if count]
    return f"of {total:,} {things}, {', '.join([*parts, f'{total - sum(lost.values()):,} {outcome}'])}"
