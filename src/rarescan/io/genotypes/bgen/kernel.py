"""The compiled decoder of BGEN's layout 2 probabilities. It checks their length before it reads them."""

from typing import Any

import numpy as np

from rarescan.array_types import Bytes, Singles
from rarescan.io.genotypes.dense import NO_CALL
from rarescan.jit import cpu_kernel, portable

DECODED, POLYPLOID, CORRUPT = range(3)

HEAD_BYTES = 8
"""The numbers of samples and alleles, and the least and greatest ploidy. A byte for each sample follows."""

_PLOIDY, _MISSING = 0x3F, 0x80
# Compiled code mixes these freely with Python's integers, which the type checker would not allow.
_int32: Any = np.int32
_int64: Any = np.int64


@cpu_kernel
def decode_bgen(data: Bytes, n_alleles: int, allele: int, values: Singles) -> int:
    """Fill `values` with the expected copies of an allele, doubled for a haploid sample."""
    n_samples = len(values)
    start = HEAD_BYTES + n_samples + 2
    if len(data) < start:
        return CORRUPT
    ploidies, probabilities = data[HEAD_BYTES : start - 2], data[start:]
    phased, bits = _int64(data[start - 2]), _int64(data[start - 1])
    n_haploid = n_diploid = n_polyploid = 0
    for sample in range(n_samples):
        n_haploid += int(ploidies[sample] & _PLOIDY == 1)
        n_diploid += int(ploidies[sample] & _PLOIDY == 2)
        n_polyploid += int(ploidies[sample] & _PLOIDY > 2)
    if phased > 1 or not 1 <= bits <= 32:
        return CORRUPT
    if n_polyploid:
        return POLYPLOID
    # The last probability of a haplotype or a genotype is not stored.
    of_haploid = n_alleles - 1
    of_diploid = 2 * of_haploid if phased else n_alleles * (n_alleles + 1) // 2 - 1
    if len(probabilities) != ((n_haploid * of_haploid + n_diploid * of_diploid) * bits + 7) >> 3:
        return CORRUPT

    one = (1 << bits) - 1
    if n_alleles == 2 and n_diploid == n_samples and (bits == 8 or bits == 16):
        return _decode_usual(ploidies, probabilities, bits, 2 - phased, allele, values)
    at = 0
    for sample in range(n_samples):
        ploidy = _int64(ploidies[sample] & _PLOIDY)
        values[sample] = NO_CALL
        if ploidy and not ploidies[sample] & _MISSING:
            # The last allele has the copies that the others leave.
            copies, is_last = 0, allele == n_alleles - 1
            summed = range(allele) if is_last else range(allele, allele + 1)
            for each in summed:
                if phased or ploidy == 1:
                    for haplotype in range(ploidy):
                        copies += _stored(probabilities, at + haplotype * of_haploid + each, bits)
                else:
                    for other in range(n_alleles):
                        low, high = min(each, other), max(each, other)
                        chance = _stored(probabilities, at + high * (high + 1) // 2 + low, bits)
                        copies += 2 * chance if each == other else chance
            if copies > ploidy * (one + n_alleles):
                return CORRUPT
            copies = min(copies, ploidy * one)
            values[sample] = (ploidy * one - copies if is_last else copies) * (3 - ploidy) / one
        at += of_diploid if ploidy == 2 else of_haploid * ploidy
    return DECODED


@portable
def _decode_usual(
    ploidies: Bytes, probabilities: Bytes, bits: int, weight: int, allele: int, values: Singles
) -> int:
    """Two alleles, all samples diploid, and whole bytes: loops that compile to vector instructions."""
    one, most = (1 << bits) - 1, 0
    for sample in range(len(values)):
        if bits == 8:
            first, second = _int32(probabilities[2 * sample]), _int32(probabilities[2 * sample + 1])
        else:
            first = _int32(probabilities[4 * sample] + 256 * _int32(probabilities[4 * sample + 1]))
            second = _int32(probabilities[4 * sample + 2] + 256 * _int32(probabilities[4 * sample + 3]))
        missing = ploidies[sample] >= _MISSING
        copies = _int32(0 if missing else weight * first + second)
        most = max(most, copies)
        counted = _int32(max(2 * one - copies, 0) if allele else copies)
        values[sample] = np.float32(NO_CALL) if missing else np.float32(counted) / np.float32(one)
    return CORRUPT if most > 2 * (one + 2) else DECODED


@portable
def _stored(probabilities: Bytes, index: int, bits: int) -> int:
    first, value = index * bits, 0
    for at in range((first + bits - 1) >> 3, (first >> 3) - 1, -1):
        value = value << 8 | _int64(probabilities[at])
    return (value >> (first & 7)) & ((1 << bits) - 1)
