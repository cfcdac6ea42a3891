"""Read the variants that `--condition` names, as covariates."""

import re
from collections.abc import Sequence
from contextlib import closing

import numpy as np

from rarescan.array_types import Floats
from rarescan.errors import InputError
from rarescan.io.genotypes.block import Block
from rarescan.io.genotypes.region import canonical_contig
from rarescan.io.genotypes.source import Chunk, GenotypeSource
from rarescan.io.phenotypes import Covariate
from rarescan.kernels.arrays import MISSING
from rarescan.run.inputs import DataOptions, VariantFilter
from rarescan.scan.selection import select_variants
from rarescan.threads import available_threads, map_in_order

_PLACE = re.compile(r"([^:\s]+):(\d+)(?:[:_]([^:_/]+)[:_/]([^:_/]+))?")

Found = list[tuple[str, str, Floats]]
"""The name asked for, the variant that fits it, and each sample's copies of ALT."""


def read_conditions(data: DataOptions, names: Sequence[str]) -> list[Covariate]:
    """Find each of `names` (CHR:POS, CHR:POS:REF:ALT or an ID), whatever the region and variant filters.

    A missing call stays NaN.
    """
    given = [data.genotypes] if isinstance(data.genotypes, str) else data.genotypes
    if isinstance(given, Sequence) and "-" in given:
        raise InputError(
            "--condition needs the genotypes in a file, because standard input can be read only once"
        )
    wide = data.with_changes(region=None, extract=None, exclude=None)
    found: Found = []
    for name in names:
        if place := _PLACE.fullmatch(name):
            with wide.with_changes(region=f"{place[1]}:{place[2]}").open_genotypes(None) as source:
                found += _search(source, [name])
    if ids := [name for name in names if not _PLACE.fullmatch(name)]:
        with wide.open_genotypes(None) as source:
            found += _search(source, ids)

    covariates = {}
    for name in names:
        fitting = [(label, copies) for asked, label, copies in found if asked == name]
        if not fitting:
            raise InputError(f"--condition: the genotypes have no variant {name}")
        if len(fitting) > 1:
            labels = ", ".join(label for label, _ in fitting[:3])
            raise InputError(
                f"--condition: {name} fits {len(fitting)} variants ({labels}); give CHR:POS:REF:ALT"
            )
        label, copies = fitting[0]
        covariates[label] = Covariate(label, copies, None)
    return list(covariates.values())


def _search(source: GenotypeSource, names: list[str]) -> Found:
    def search_chunk(chunk: Chunk) -> Found:
        found = []
        for block in source.read(chunk):
            text = block.sites.text.tobytes()
            likely = [name for name in names if _PLACE.fullmatch(name) or name.encode() in text]
            for row in range(len(block) if likely else 0):
                chrom, pos, _, ref, alt = site = block.sites.fields(row)
                for name in (name for name in likely if _fits(name, site)):
                    found.append(
                        (name, f"{chrom}:{pos}:{ref}:{alt}", _alt_copies(block, row, len(source.samples)))
                    )
        return found

    with closing(map_in_order(search_chunk, source.chunks(), available_threads())) as results:
        return [each for found in results for each in found]


def _fits(name: str, site: list[str]) -> bool:
    chrom, pos, ids, ref, alt = site
    if name in ids.split(";"):
        return True
    place = _PLACE.fullmatch(name)
    if not place or (canonical_contig(place[1]), int(place[2])) != (canonical_contig(chrom), int(pos)):
        return False
    return place[3] is None or (place[3].upper(), place[4].upper()) == (ref.upper(), alt.upper())


def _alt_copies(block: Block, row: int, samples: int) -> Floats:
    selection = select_variants(block, np.arange(samples, dtype=np.int32), VariantFilter(min_mac=0))
    carriers, copies = selection.carriers, np.zeros(samples)
    entries = slice(carriers.indptr[row], carriers.indptr[row + 1])
    copies[carriers.samples[entries]] = carriers.copies[entries]
    copies[(copies == MISSING) | (selection.called[row] == 0)] = np.nan
    return copies if selection.alt_sign[row] > 0 else 2 - copies
