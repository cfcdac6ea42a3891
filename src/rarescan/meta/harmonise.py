"""Deciding which cohorts' rows are one variant, and which of them count its other allele."""

import functools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rarescan.array_types import Bytes, Flags, Floats, Ints
from rarescan.io.tables.grid import tidy

PALINDROMIC = ("frequency", "keep", "drop")

ACTIONS = (
    *("unchanged", "swapped", "strand_flipped", "strand_flipped_swapped", "flipped_by_frequency"),
    *("ambiguous_strand", "frequency_differs"),
    *("dropped_duplicate", "dropped_ambiguous_strand", "dropped_swapped_coding", "dropped_no_alleles"),
)
FIRST_DROP = ACTIONS.index("dropped_duplicate")

_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}
_UNDECIDED = 0.1
"""A frequency this near one half cannot tell the strand.

Two cohorts' frequencies suggest opposite strands only if their sum is this near 1.
"""
_FREQUENCY_GAP = 0.3


@dataclass(frozen=True)
class Alignment:
    """The fate of each row of a window. Variants are numbered in order of position."""

    variant: Ints
    swapped: Flags
    """Whether the row's effect is that of the variant's REF."""
    action: Bytes
    strand: NDArray[np.int8]
    """1 or -1 for a SNP whose alleles tell its strand, and else 0."""
    anchors: Ints
    """For each variant, the row that names it: the first cohort's."""
    ref: pa.Array
    alt: pa.Array
    """Each row's own alleles, in capitals."""


def _clean(allele: str) -> str:
    allele = "".join(tidy(allele).split())
    allele = allele if allele.startswith("<") else allele.upper()
    # R reads a column of T as logical.
    return {"TRUE": "T", "NA": "", "NAN": ""}.get(allele, allele)


@functools.lru_cache(1 << 16)
def _classify(ref: str, alt: str) -> tuple[str, bool, bool, bool]:
    """Return a name shared by all spellings of a variant, and how this spelling differs from that name.

    The flags are: alleles in the other order, on the other strand, and A/T or C/G.
    """
    # Splitting a multi-allelic record can leave bases that both alleles end in.
    while min(len(ref), len(alt)) > 1 and ref[-1] == alt[-1] and ref[-1] in _COMPLEMENT:
        ref, alt = ref[:-1], alt[:-1]
    if len(ref) != len(alt) or not set(ref + alt) <= _COMPLEMENT.keys():
        # An insertion and the deletion that is its reverse can both occur at one position.
        return f"{ref}>{alt}", False, False, False
    palindromic = _COMPLEMENT.get(ref) == alt
    other_strand = len(ref) == 1 and not palindromic and "T" in (ref, alt)
    if other_strand:
        ref, alt = _COMPLEMENT[ref], _COMPLEMENT[alt]
    return "/".join(sorted((ref, alt))), ref > alt, other_strand, palindromic


def align(
    cohort: Ints,
    part: Ints,
    position: Floats,
    ref: pa.Array,
    alt: pa.Array,
    frequency: Floats,
    *,
    palindromic: str,
    can_swap: bool,
    strands_differ: Flags,
) -> Alignment:
    """Match the rows of one contig, which come in order of cohort. A cohort has one row for each `part`.

    `strands_differ` tells for each pair of cohorts whether other SNPs show them on opposite strands.
    """
    alleles = pa.concat_arrays([ref, alt]).dictionary_encode()
    words = [_clean(word) for word in alleles.dictionary.to_pylist()]
    refs, alts = alleles.indices.to_numpy().astype(np.int64).reshape(2, -1)
    pairs, pair = np.unique(refs * len(words) + alts, return_inverse=True)
    spelled = [(words[each // len(words)], words[each % len(words)]) for each in pairs.tolist()]
    names, *flags = zip(*(_classify(*each) for each in spelled), strict=True)
    reversed_, other_strand, is_palindrome = (np.array(flag)[pair] for flag in flags)
    kind = np.unique(np.array(names, object), return_inverse=True)[1][pair]

    keys = position.astype(np.int64) * len(pairs) + kind
    _, anchors, variant = np.unique(keys, return_index=True, return_inverse=True)
    anchor = anchors[variant]
    swapped, flipped = reversed_ ^ reversed_[anchor], other_strand ^ other_strand[anchor]
    action = (swapped + 2 * flipped).astype(np.uint8)

    def mark(where: Flags, name: str) -> None:
        action[where] = ACTIONS.index(name)

    own, first = np.where(swapped, 1 - frequency, frequency) - 0.5, frequency[anchor] - 0.5
    strand_unknown = is_palindrome & (cohort != cohort[anchor]) & (palindromic != "keep")
    informative = np.minimum(abs(own), abs(first)) > _UNDECIDED
    # Ancestry alone can mirror a frequency, so that is no evidence between cohorts that agree elsewhere.
    mirrored = (
        strand_unknown
        & informative
        & (abs(own + first) <= _UNDECIDED)
        & strands_differ[cohort, cohort[anchor]]
    )
    mark(abs(own - first) > _FREQUENCY_GAP, "frequency_differs")
    mark(mirrored, "flipped_by_frequency")
    swapped ^= mirrored
    unresolved = strand_unknown & ~mirrored & ~(informative & (own * first > 0))
    mark(unresolved, "dropped_ambiguous_strand" if palindromic == "drop" else "ambiguous_strand")
    mark(swapped & (not can_swap), "dropped_swapped_coding")

    slots = (variant * (cohort[-1] + 1) + cohort) * 2 + part
    _, slot, copies = np.unique(slots, return_inverse=True, return_counts=True)
    mark(copies[slot] > 1, "dropped_duplicate")
    mark(np.array([not all(each) for each in spelled])[pair], "dropped_no_alleles")
    cleaned = pa.array([word or "." for word in words], pa.string())
    stranded = np.array([name in ("A/C", "A/G") for name in names])[pair]
    strand = np.where(stranded, np.where(other_strand, -1, 1), 0).astype(np.int8)
    return Alignment(variant, swapped, action, strand, anchors, cleaned.take(refs), cleaned.take(alts))
