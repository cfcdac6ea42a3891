"""Single-variant results in other tools' layouts: GWAS-SSF 1.1 and REGENIE step 2."""

import datetime
import functools
import hashlib
import logging
import math
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rarescan.io.atomic import atomic_output
from rarescan.io.bgzf.writer import compress_bgzf
from rarescan.io.genotypes.block import Sites
from rarescan.io.genotypes.region import canonical_contig
from rarescan.io.results.columns import Column, Schema, check_columns
from rarescan.io.results.text_rows import format_rows
from rarescan.io.results.tsv import TsvFormat

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger("rarescan")

_NUMBERS = {str(number): str(number) for number in range(1, 23)}
_NUMBERS |= {"X": "23", "XY": "23", "PAR1": "23", "PAR2": "23", "Y": "24", "MT": "25"}
_BASES = re.compile("[ACGT]+")
_RSID = re.compile(r"(?:^|;)(rs[0-9]+)(?:;|$)")
_UNREPORTED = "NR"

# The catalogue's validator wants p above 0 in its column, which rules out -log10(p) there when p is 1.
_SSF_COLUMNS = {
    "beta": "beta",
    "se": "standard_error",
    "af": "effect_allele_frequency",
    "p": "p_value",
    "neg_log10_p": "neg_log_10_p_value",
    "n": "n",
    "info": "info",
}


class SsfFormat(TsvFormat):
    """The GWAS Catalog's format. Its first eight columns allow no gaps, so some rows are left out."""

    name = "gwas-ssf"
    suffix = ".ssf.tsv.gz"
    is_export = True

    def header(self, schema: Schema) -> str:
        site = ["chromosome", "base_pair_location", "effect_allele", "other_allele"]
        numbers = [title for name, title in _SSF_COLUMNS.items() if name in schema]
        return "\t".join([*site, *numbers, "variant_id", "rsid", "ref_allele"])

    def encode(self, sites: Sites, columns: Mapping[str, Column]) -> bytes:
        return self.encode_counted(sites, columns)[0]

    def encode_counted(self, sites: Sites, columns: Mapping[str, Column]) -> tuple[bytes, Mapping[str, int]]:
        numbers = {name: columns[name] for name in _SSF_COLUMNS if name in columns}
        if "info" in numbers:
            numbers["info"] = Column("float", numbers["info"].values.clip(0, 1))
        tested = np.isfinite(np.sum([columns[name].values for name in ("beta", "se", "af", "p")], axis=0))
        lines, left_out = [], Counter[str]()
        for row, cells in enumerate(_print_cells(len(sites), numbers)):
            chrom, pos, name, ref, alt = sites.fields(row)
            number, ref, alt = _chromosome_number(chrom), ref.upper(), alt.upper()
            if not tested[row]:
                left_out["no_estimate"] += 1
            elif number is None or pos == "0":
                left_out["unplaced"] += 1
            elif not (_BASES.fullmatch(ref) and _BASES.fullmatch(alt)):
                left_out["not_nucleotides"] += 1
            else:
                rsid = found[1] if (found := _RSID.search(name)) else "#NA"
                fields = [number, pos, alt, ref, cells.replace("NA", "#NA"), f"{number}_{pos}_{ref}_{alt}"]
                lines.append("\t".join([*fields, rsid, "OA\n"]))
        return compress_bgzf("".join(lines).encode()), left_out

    def companions(self, path: Path) -> list[Path]:
        return [path.with_name(f"{path.name}-meta.yaml")]

    def write_companions(self, path: Path, record: Mapping[str, Any]) -> None:
        import yaml

        (metadata_path,) = self.companions(path)
        counts, binary = record["samples"], record["trait"]["binary"]
        sample = {
            "sample_ancestry_category": [_UNREPORTED],
            "sample_size": counts["analysed"],
            "case_control_study": binary,
        }
        if binary:
            sample |= {"case_count": counts["cases"], "control_count": counts["controls"]}
        if not (build := record["options"].get("build")):
            logger.warning("%s does not name the genome assembly; give --build", metadata_path.name)
        with path.open("rb") as file:
            md5 = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        metadata = {
            "date_metadata_last_modified": datetime.date.today(),
            "trait_description": [record["trait"]["name"]],
            "genome_assembly": build or _UNREPORTED,
            "coordinate_system": "1-based",
            "genotyping_technology": [_UNREPORTED],
            "samples": [sample],
            "data_file_name": path.name,
            "file_type": "GWAS-SSF v1.1",
            "data_file_md5sum": md5.hexdigest(),
            "analysis_software": f"rarescan {record['program_version']}",
            "adjusted_covariates": list(record["model"]["covariates"]),
            "is_harmonised": False,
            "is_sorted": _is_sorted(path),
        }
        notes = []
        if (max_p := record["options"].get("max_p")) is not None:
            logger.warning(
                "%s holds only the rows with p at or under %g, so it is not genome-wide", path.name, max_p
            )
            notes.append(f"Not genome-wide: only the variants with p at or under {max_p:g} are listed.")
        if (genetic_model := record["options"].get("genetic_model", "additive")) != "additive":
            notes.append(f"The genetic model is {genetic_model}.")
        if notes:
            metadata["author_notes"] = " ".join(notes)
        with atomic_output(metadata_path) as temporary:
            temporary.write_text(yaml.safe_dump(metadata, sort_keys=False), encoding="utf-8")


class RegenieFormat(TsvFormat):
    """The columns of REGENIE step 2, with spaces between them."""

    name = "regenie"
    suffix = ".regenie.gz"
    is_export = True

    def header(self, schema: Schema) -> str:
        info = "INFO " if "info" in schema else ""
        return f"CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ {info}N TEST BETA SE CHISQ LOG10P EXTRA"

    def encode(self, sites: Sites, columns: Mapping[str, Column]) -> bytes:
        from scipy.special import ndtri_exp

        strength = columns["neg_log10_p"].values
        # Tools that take p or the genomic inflation from CHISQ must get the p-value that was reported.
        chi_square = np.where(strength == 0, 0, ndtri_exp(-strength * math.log(10) - math.log(2)) ** 2)
        coding = columns["genetic_model"].labels[0] if "genetic_model" in columns else "additive"
        numbers = {
            **{name: columns[name] for name in ("af", "info", "n") if name in columns},
            "test": Column("label", np.zeros(len(sites), np.uint8), (coding[:3].upper(),)),
            "beta": columns["beta"],
            "se": columns["se"],
            "chi_square": Column("float", chi_square),
            "neg_log10_p": columns["neg_log10_p"],
            "extra": Column("label", np.isnan(strength).astype(np.uint8), ("", "TEST_FAIL")),
        }
        lines = []
        for row, cells in enumerate(_print_cells(len(sites), numbers)):
            chrom, pos, name, ref, alt = sites.fields(row)
            name = f"{chrom}:{pos}:{ref}:{alt}" if name in ("", ".") else name
            lines.append("\t".join([_chromosome_number(chrom) or chrom, pos, name, ref, alt, cells + "\n"]))
        return compress_bgzf("".join(lines).replace(" ", "_").replace("\t", " ").encode())


def read_export(path: Path) -> "pd.DataFrame":
    """Read an export, with its own names for the columns."""
    import csv

    import pandas as pd

    separator, missing = (" ", "NA") if path.name.endswith(RegenieFormat.suffix) else ("\t", "#NA")
    text = dict.fromkeys(["CHROM", "ID", "ALLELE0", "ALLELE1", "EXTRA", "rsid"], str)
    return pd.read_csv(
        path, sep=separator, dtype=text, na_values=[missing], keep_default_na=False, quoting=csv.QUOTE_NONE
    )


@functools.lru_cache(maxsize=256)
def _chromosome_number(contig: str) -> str | None:
    return _NUMBERS.get(canonical_contig(contig))


def _print_cells(rows: int, columns: Mapping[str, Column]) -> list[str]:
    """Return each row's cells joined by tabs, with the digits of rarescan's own table."""
    check_columns(rows, columns)
    unnamed = Sites(np.empty(0, np.uint8), np.zeros(rows + 1, np.int64))
    return [line[1:] for line in format_rows(unnamed, list(columns.values())).tobytes().decode().splitlines()]


def _is_sorted(path: Path) -> bool:
    from isal import igzip

    last = (0, 0)
    with igzip.open(path) as file:
        next(file)
        for line in file:
            chromosome, position, _ = line.split(b"\t", 2)
            if (place := (int(chromosome), int(position))) < last:
                return False
            last = place
    return True
