"""Draw independent variants with a sequencing-like spectrum, for two ancestries."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarescan.array_types import Flags, Ints
from rarescan.io.genotypes.block import MISSING_CALL

SPECTRUM_EXPONENT = -1.5
RARE_FREQUENCY = 0.01
PRIVATE_SHARE = 0.9
"""The share of rare variants that arose in one ancestry and stayed there."""
SHARING = 10.0
"""Concentration of the beta distribution that splits the other variants' alleles between ancestries."""
SPACING = 100
"""Each variant lies somewhere in its own window of this many bases."""
CALLS_PER_BATCH = 500_000
BASES = "ACGT"


class Site(NamedTuple):
    chrom: int
    pos: int
    id: str
    ref: str
    alt: str


@dataclass(frozen=True)
class Batch:
    """Consecutive variants. Every call that is not listed is homozygous for REF."""

    start: int
    """Index of the first variant in the cohort."""
    sites: list[Site]
    rows: Ints
    samples: Ints
    calls: Ints
    """1 or 2 copies of ALT, or `MISSING_CALL`, for each pair of `rows` and `samples`."""


def draw_batches(
    in_b: Flags,
    *,
    variants: int,
    chromosomes: int,
    planted: Mapping[int, Ints],
    missing_rate: float,
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Yield the cohort's variants in genome order.

    `in_b` marks the samples of ancestry B. `planted` maps a variant's index to its ALT haplotypes, of which
    sample `i` owns `2i` and `2i + 1`.
    """
    samples = len(in_b)
    # Missing calls have their own stream, so that they hide genotypes and change none.
    genotype_rng, missing_rng = rng.spawn(2)
    pools = [np.flatnonzero(np.repeat(members, 2)) for members in (~in_b, in_b)]
    spectrum = np.cumsum(np.arange(1, samples + 1) ** SPECTRUM_EXPONENT)
    size = int(np.clip(CALLS_PER_BATCH // samples, 1, 1000))
    for start in range(0, variants, size):
        indices = np.arange(start, min(start + size, variants))
        macs = 1 + np.searchsorted(spectrum, spectrum[-1] * genotype_rng.random(len(indices)))
        counts = _split_by_ancestry(macs, len(pools[0]), len(pools[1]), genotype_rng)
        # A cell is row * samples + sample; it is listed once for each ALT allele that it holds.
        alleles = []
        for row, index in enumerate(indices.tolist()):
            haplotypes = planted[index] if index in planted else _place(pools, counts[row], genotype_rng)
            alleles.append(row * samples + haplotypes // 2)
        cells, calls = np.unique(np.concatenate(alleles), return_counts=True)
        if missing_rate:
            cells, calls = _hide(cells, calls, len(indices) * samples, missing_rate, missing_rng)
        sites = _draw_sites(indices, variants, chromosomes, genotype_rng)
        yield Batch(start, sites, cells // samples, cells % samples, calls)


def _split_by_ancestry(
    macs: Ints, haplotypes_a: int, haplotypes_b: int, rng: np.random.Generator
) -> list[tuple[int, int]]:
    """Return how many of each variant's alleles go to A and to B. They always sum to its MAC."""
    haplotypes = haplotypes_a + haplotypes_b
    size_b = haplotypes_b / haplotypes
    private = (macs <= RARE_FREQUENCY * haplotypes) & (rng.random(len(macs)) < PRIVATE_SHARE)
    share_b = np.where(
        private,
        rng.random(len(macs)) < size_b,
        rng.beta(SHARING * size_b, SHARING * (1 - size_b), len(macs)),
    )
    count_b = np.clip(rng.binomial(macs, share_b), macs - haplotypes_a, haplotypes_b)
    return list(zip((macs - count_b).tolist(), count_b.tolist(), strict=True))


def _place(pools: list[Ints], counts: tuple[int, int], rng: np.random.Generator) -> Ints:
    return np.concatenate(
        [
            pool[rng.choice(len(pool), count, replace=False, shuffle=False)]
            for pool, count in zip(pools, counts, strict=True)
            if count
        ]
    )


def _hide(cells: Ints, calls: Ints, total: int, rate: float, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Make each of `total` cells missing with probability `rate`."""
    hidden = rng.choice(total, rng.binomial(total, rate), replace=False, shuffle=False)
    seen = ~np.isin(cells, hidden, assume_unique=True)
    return np.append(cells[seen], hidden), np.append(calls[seen], np.full(len(hidden), MISSING_CALL))


def _draw_sites(indices: Ints, variants: int, chromosomes: int, rng: np.random.Generator) -> list[Site]:
    chroms = indices * chromosomes // variants
    first_on_chrom = -(-chroms * variants // chromosomes)
    positions = (indices - first_on_chrom) * SPACING + rng.integers(1, SPACING + 1, len(indices))
    refs = rng.integers(4, size=len(indices))
    alts = (refs + rng.integers(1, 4, len(indices))) % 4
    return [
        Site(chrom + 1, pos, f"v{index + 1}", BASES[ref], BASES[alt])
        for index, chrom, pos, ref, alt in np.column_stack((indices, chroms, positions, refs, alts)).tolist()
    ]


def chromosome_length(variants: int, chromosomes: int) -> int:
    """Return a length that holds the variants of any one chromosome."""
    return -(-variants // chromosomes) * SPACING
