"""Masks: named sets of annotations."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from rarescan.array_types import Flags
from rarescan.errors import InputError
from rarescan.io.groups.lines import Groups, read_lines
from rarescan.io.tables.names import examples

logger = logging.getLogger("rarescan")

MaskSource: TypeAlias = str | os.PathLike[str] | Mapping[str, str | Sequence[str]]
"""REGENIE's mask file, or each mask's annotations by its name."""

EVERYTHING = "*"


def read_masks(source: MaskSource | None) -> dict[str, list[str]]:
    """Return each mask's annotations. With no source, the one mask `all` takes every variant."""
    if source is None:
        return {"all": [EVERYTHING]}
    given = source if isinstance(source, Mapping) else _read_mask_file(source)
    masks = {name: listed.split(",") if isinstance(listed, str) else listed for name, listed in given.items()}
    if not masks:
        raise InputError("--masks defines no mask")
    for name in masks:
        if not name or not name.isprintable():
            raise InputError(f"{name!r} cannot be the name of a mask")
    return {name: sorted({label.strip() for label in listed}) for name, listed in masks.items()}


def _read_mask_file(path: str | os.PathLike[str]) -> Mapping[str, str | Sequence[str]]:
    masks: dict[str, list[str]] = {}
    for number, line in read_lines(path):
        if line.startswith("#"):
            continue
        name, *listed = line.split(maxsplit=1)
        if not listed or name in masks:
            cause = "is defined twice" if listed else "has no annotations"
            raise InputError(f"{path}, line {number}: mask {name} {cause}")
        masks[name] = listed[0].replace(",", " ").split()
    return masks


def mask_members(masks: Mapping[str, list[str]], groups: Groups) -> Flags:
    """Return (annotations, masks): which takes which."""
    known = sorted(filter(None, groups.annotations))
    members = np.array(
        [
            [EVERYTHING in listed or label in listed for listed in masks.values()]
            for label in groups.annotations
        ]
    )
    if not members.any():
        raise InputError(f"no mask names an annotation of the groups, which have {examples(known, 12)}")
    for name, listed in masks.items():
        if unknown := [label for label in listed if label not in groups.annotations and label != EVERYTHING]:
            logger.warning("mask %s: no variant is annotated %s", name, examples(unknown, 8))
    if known:
        logger.info("annotations: %s; masks: %s", examples(known, 12), ", ".join(masks))
    return members
