"""The rules that turn the calls of one VCF or BCF record into rows, whichever parser found the alleles."""

import numpy as np

from rarescan.array_types import Bytes, Indices, Ints
from rarescan.io.genotypes.block import MISSING_CALL, PROBLEMS
from rarescan.io.genotypes.dense import NO_CALL
from rarescan.io.genotypes.limits import MAX_ALLELES, MAX_RECORD
from rarescan.jit import portable

NO_GENOTYPES, POLYPLOID = PROBLEMS.index("no_genotypes"), PROBLEMS.index("polyploid")
_UNNAMED_ALLELE = PROBLEMS.index("unnamed_allele")

# Alleles other than an index. ABSENT is the second allele of a haploid call, and both alleles of a call
# that fails --min-gq or --min-dp are MASKED.
MISSING, ABSENT, MASKED = -1, -2, -3
NO_BACKGROUND = -4
"""Makes a parser list every sample."""

# Why a kernel returned. It leaves `state[AT]` at the record in question.
DONE, FULL, NEW_CONTIG, HAS_DOSAGES = range(4)
MALFORMED, BAD_POSITION, BAD_CALL, BAD_ALLELE, BAD_QUALITY, BAD_DOSAGE, MANY_ALLELES, LONG_NAMES = range(
    4, 12
)

# Slots of the `state` array that a kernel and its caller share.
AT = 0
N_ROWS = 1
N_ALTS_DONE, BYTES_NEEDED = 2, 3  # Of the record at AT, after FULL. Its rows may span blocks.
N_HALF_CALLS, N_MASKED, N_LACKING_QUALITY = 4, 5, 6
FIRST_POSITION, LAST_POSITION = 7, 8  # The positions wanted on the current contig.
DIPLOID_SPANS = 9  # Four slots: the first and last positions of two spans of the current contig.
MIN_GQ, MIN_DP, HARD_CALLS = 13, 14, 15
# What a parser knows of the record at AT. `site[SITE:ALTS]` is chrom, pos, id and ref, each ended by a tab,
# and `site[ALTS:SITE_END]` lists the ALTs.
SITE, ALTS, SITE_END, NEXT_RECORD, FAILS_FILTER, MAY_BE_HAPLOID, HAS_GT = range(16, 23)
N_SLOTS = 23

# Columns of the `rows` array. The first two are running totals, and row 0 holds their zeros.
TEXT_END, ENTRY_END, COUNTS_REF, PROBLEM, FAILED_FILTER, FRACTIONAL = range(6)

_COMMA, _DOT = b",."
_DOSAGE_ROUNDING = 0.011


@portable
def may_be_haploid(position: int, state: Ints) -> bool:
    return not (
        state[DIPLOID_SPANS] <= position <= state[DIPLOID_SPANS + 1]
        or state[DIPLOID_SPANS + 2] <= position <= state[DIPLOID_SPANS + 3]
    )


@portable
def sample_dosage(written: float, first: int, second: int, allele: int, haploid_site: bool) -> float:
    """Return a sample's copies of an allele from its DS or, if that is NaN, its GT. NaN means a bad DS."""
    if first == MASKED:
        return NO_CALL
    half = (first < 0) != (second < 0)
    haploid = (second == ABSENT and first >= 0) or (haploid_site and (half or second == ABSENT))
    if written == written:
        most = 1.0 if haploid else 2.0
        if not -_DOSAGE_ROUNDING <= written <= most + _DOSAGE_ROUNDING:
            return np.nan
        return (written if written > 0 else 0.0) * 2 / most
    if (first < 0 and second < 0) or (half and not haploid):
        return NO_CALL
    return (int(first == allele) + int(second == allele)) * (2.0 if half else 1.0)


@portable
def add_rows(
    site: Bytes,
    found: Indices,
    n_found: int,
    background: int,
    problem: int,
    state: Ints,
    rows: Ints,
    text: Bytes,
    samples: Indices,
    calls: Bytes,
) -> int:
    """Add a row for each ALT of a record that has none yet, and return `DONE` or why not.

    A sample that is not in `found[:n_found]` is homozygous for the allele `background`. With
    `NO_BACKGROUND`, the record is only checked, and left to the caller as `HAS_DOSAGES`.
    """
    n_samples, start, alts, stop = len(found), state[SITE], state[ALTS], state[SITE_END]
    n_rows = 1
    for at in range(alts, stop):
        n_rows += int(site[at] == _COMMA)
    if n_rows >= MAX_ALLELES:
        return MANY_ALLELES
    if n_rows * (alts - start) + stop - alts > MAX_RECORD:
        return LONG_NAMES
    if stop - alts == 1 and site[alts] == _DOT:
        # The specification's own examples have carriers of an ALT that is not there.
        greatest = background
        for i in range(n_found):
            greatest = max(greatest, max(found[i, 1], found[i, 2]))
        background = 0
        if greatest > 0:
            n_found, problem = 0, _UNNAMED_ALLELE

    n_called, n_half_calls, n_masked = n_samples, 0, 0
    for i in range(n_found):
        first, second = found[i, 1], found[i, 2]
        if first > n_rows or second > n_rows:
            return BAD_ALLELE
        if first < 0 or second < 0:
            half = second != ABSENT and (first >= 0 or second >= 0)
            n_half_calls += int(half)
            n_masked += int(first == MASKED)
            if background != NO_BACKGROUND:
                if half and not state[MAY_BE_HAPLOID]:
                    first = second = MISSING
                found[i, 1] = found[i, 2] = first if first >= second else second
                n_called -= int(found[i, 1] < 0)

    if background == NO_BACKGROUND:
        n_rows = 0  # The caller adds them, from the dosages.
    next_alt = alts
    for allele in range(1, n_rows + 1):
        alt = alt_end = next_alt
        while alt_end < stop and site[alt_end] != _COMMA:
            alt_end += 1
        next_alt = alt_end + 1
        if allele <= state[N_ALTS_DONE]:
            continue
        row, state[BYTES_NEEDED] = state[N_ROWS], alts - start + alt_end - alt
        n_bytes, n_entries = rows[row, TEXT_END], rows[row, ENTRY_END]
        if row + 1 == len(rows) or n_bytes + state[BYTES_NEEDED] > len(text):
            return FULL
        if n_entries + n_samples >= len(samples):
            return FULL
        for at in range(start, alts):
            text[n_bytes] = site[at]
            n_bytes += 1
        for at in range(alt, alt_end):
            text[n_bytes] = site[at]
            n_bytes += 1

        n_alt = 2 * (n_samples - n_found) if allele == background else 0
        for i in range(n_found):
            n_alt += int(found[i, 1] == allele) + int(found[i, 2] == allele)
        counts_ref = n_alt > n_called
        background_counts = counts_ref != (allele == background)

        sample = 0
        for i in range(n_found + 1):
            listed = found[i, 0] if i < n_found else n_samples
            while background_counts and sample < listed:
                samples[n_entries], calls[n_entries] = sample, 2
                n_entries += 1
                sample += 1
            if i < n_found:
                copies = int(found[i, 1] == allele) + int(found[i, 2] == allele)
                counted = 2 - copies if counts_ref else copies
                call = MISSING_CALL if found[i, 1] < 0 else counted
                samples[n_entries], calls[n_entries] = listed, call
                n_entries += int(call != 0)  # Keeps the entry, without a branch.
                sample = listed + 1

        row += 1
        rows[row, TEXT_END], rows[row, ENTRY_END], rows[row, FRACTIONAL] = n_bytes, n_entries, 0
        rows[row, COUNTS_REF], rows[row, PROBLEM] = counts_ref, problem
        rows[row, FAILED_FILTER] = state[FAILS_FILTER]
        state[N_ROWS], state[N_ALTS_DONE] = row, allele
    state[N_ALTS_DONE] = 0
    state[N_HALF_CALLS] += n_half_calls
    state[N_MASKED] += n_masked
    return HAS_DOSAGES if background == NO_BACKGROUND else DONE
