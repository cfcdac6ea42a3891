"""The calls of VCF records that are not plain GT, parsed by htslib through cyvcf2."""

import os
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rarescan.io.block_builder import ABSENT, MISSING, NO_GENOTYPES, POLYPLOID

_PLACEHOLDER_SITE = "1\t1\t.\tA\tC\t.\t.\t.\t"
_LEADING_PHASE = re.compile(r"\t[/|]")
_LONG_ALLELE = re.compile(r"\t(?:[\d.]++[/|])?\d{5}")


class CallParser:
    """Parses the sample columns of single lines. One thread may use it.

    htslib sees a header of our own that calls every FORMAT field a string, and a placeholder for the site.
    It then converts no numbers, and a flaw in a field that the scan does not use cannot stop the scan.
    """

    def __init__(self, n_samples: int) -> None:
        self._n_samples = n_samples
        self._writer: Any = None
        self._n_fields = 0

    def parse(self, line: bytes, found: NDArray[np.int32]) -> tuple[int, int]:
        """Fill `found` with the calls other than 0/0. Return their number and the record's problem."""
        *_, format_column, columns = line.split(b"\t", 9)
        keys = format_column.split(b":")
        if b"GT" not in keys:
            return 0, NO_GENOTYPES
        # htslib ends the process if GT comes late in FORMAT and every sample stops short of it.
        if keys[0] != b"GT" and all(call.count(b":") < keys.index(b"GT") for call in columns.split(b"\t")):
            return 0, NO_GENOTYPES
        names = [f"F{i}" for i in range(len(keys))]
        names[keys.index(b"GT")] = "GT"
        if len(keys) > self._n_fields:
            self._open(len(keys) + 8)
        # cyvcf2 encodes the line as the locale says, and passes it on as a C string.
        calls = "\t" + columns.decode("ascii", "replace").replace("\ufffd", "?").replace("\0", "?")
        if keys[0] == b"GT":
            calls = _LEADING_PHASE.sub("\t", calls)  # VCF 4.4 allows `|0|1`, and cyvcf2 does not.
            if _LONG_ALLELE.search(calls):  # cyvcf2 would wrap it around to 16 bits.
                raise ValueError("a genotype has an allele index of five digits or more")
        try:
            record = self._writer.variant_from_string(f"{_PLACEHOLDER_SITE}{':'.join(names)}{calls}")
            alleles = record.genotype.array()[:, :-1]
        except Exception:  # cyvcf2 raises nothing more specific.
            raise ValueError(
                "a sample column is not a valid genotype, or has more fields than FORMAT"
            ) from None
        if alleles.shape[1] > 2:
            return 0, POLYPLOID
        first = np.maximum(alleles[:, 0], MISSING)
        second = alleles[:, 1] if alleles.shape[1] == 2 else np.full_like(first, ABSENT)
        listed = np.flatnonzero((first != 0) | ((second != 0) & (second != ABSENT)))
        found[: len(listed)] = np.column_stack((listed, first[listed], second[listed]))
        return len(listed), 0

    def _open(self, n_fields: int) -> None:
        import cyvcf2

        cyvcf2.cyvcf2.set_htslib_log_level(0)
        keys = ["GT", *(f"F{i}" for i in range(n_fields))]
        header = [
            "##fileformat=VCFv4.3",
            "##contig=<ID=1>",
            *(f'##FORMAT=<ID={key},Number=1,Type=String,Description="">' for key in keys),
            "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
            + "\t".join(map(str, range(self._n_samples))),
        ]
        self._writer = cyvcf2.Writer.from_string(os.devnull, "\n".join(header) + "\n")
        self._n_fields = n_fields
