"""Telling the user what became of every sample, variant and call."""

import logging
from collections.abc import Mapping
from typing import Any

from rarescan.errors import InputError

logger = logging.getLogger("rarescan")

_NOTES = {
    ("calls", "half_called"): (logging.INFO, "half calls, haploid on X, Y and MT and missing elsewhere"),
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
        f"dropped by --{name.replace('_', '-')}": count for name, count in record.get("dropped", {}).items()
    }
    logger.info("trait %s: %s", trait, _balance(variants["read"], "variants", dropped, "kept"))
    for (section, name), (level, text) in _NOTES.items():
        if count := record.get(section, {}).get(name):
            logger.log(level, "trait %s: %s: %s", trait, text, f"{count:,}")

    if "extract" in record["inputs"] and dropped.get("dropped by --extract") == variants["read"]:
        message = (
            f"--extract {record['inputs']['extract']}: none of the {variants['read']:,} variants read is in it; "
            "it must give IDs as the genotypes spell them, or CHROM:POS:REF:ALT"
        )
        if not is_part:
            raise InputError(message)
        logger.warning("%s", message)


def _balance(total: int, things: str, lost: Mapping[str, int], outcome: str) -> str:
    parts = [f"{count:,} {reason}" for reason, count in lost.items() if count]
    return f"of {total:,} {things}, {', '.join([*parts, f'{total - sum(lost.values()):,} {outcome}'])}"
