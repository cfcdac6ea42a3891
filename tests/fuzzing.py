"""Damaged genotype files, read with numba's bounds checks on: `python fuzzing.py FOLDER ROUNDS [KIND ...]`.

Each file must be read into valid blocks or refused in one line. After a failure it is still in FOLDER.
"""

import faulthandler
import gzip
import logging
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    os.environ["NUMBA_BOUNDSCHECK"] = "1"
    os.environ.setdefault("NUMBA_OPT", "0")  # The files are tiny, and compiling is most of the time.

import numpy as np
from bgen import BgenWriter
from genotype_files import WRITERS, bgzf_bytes, every_pgen_form, random_cohort, rows_of, vcf_text, write

from rarescan.errors import InputError
from rarescan.io.genotypes.bcf import reader as bcf
from rarescan.io.genotypes.opening import open_genotypes
from rarescan.io.genotypes.vcf.fields import read_text_dosages

KINDS = ("vcf", "bcf", "bgen", "bed", "pvar", "pgen")
"""The parsers of our own. `pgen_dosages` damages the records that pgenlib parses."""

_LIKELY = np.frombuffer(b"\t\t\n\r/|.:,-e0129\0\1\2\x11\x21\x25\x7f\x80\x81\xf1\xf7\xff", np.uint8)
_OPTIONS = [{}, {"hard_calls": True}, {"region": "1"}, {"block_size": 2}]
_QUALITY = [{}, {"min_gq": 20, "min_dp": 5}]


def damage(data, random):
    """Overwrite, insert, delete or repeat a few bytes, more often among the records than in the header."""
    data = bytearray(data)
    for _ in range(random.integers(1, 4)):
        at, size = int(len(data) * random.random() ** 0.5), random.choice([1, 1, 1, 2, 4, 70])
        new = (
            random.choice(_LIKELY, size)
            if random.random() < 0.7
            else random.integers(256, size=size, dtype=np.uint8)
        ).tobytes()
        old = data[at : at + size]
        data[at : at + size] = [new, new, new, new + old, b"", old * 2][random.integers(6)]
    return bytes(data)


def originals(folder, kind):
    """Write good files of one kind. Return the path to open, and those to damage."""
    sites, counts, _ = random_cohort(6, 40)
    if kind in ("vcf", "bcf"):
        body = [
            ("1", 1, "C,G", "GT", ["0/0"] * 37 + ["0|1", "./.", "2/1"]),
            ("1", 2, "C", "GT:DP:GQ:PL", ["0/0:30:99:0,9,900"] * 38 + ["0/1:3:10:.", "./."]),
            ("X", 3, "C,G", "GT:DS:GQ", ["0:0,1e-2:30"] * 20 + ["0/1:0.95,0:."] * 20),
            ("X", 4, "C", "DS", ["0.5"] * 40),
            ("X", 5, "C", "GT", ["1/1"] * 20 + ["1"] * 20),
        ]
        path = write(folder, "vcf" if kind == "vcf" else "raw_bcf", vcf_text(body))
        return path, [path]
    if kind == "bgen":
        path, random = folder / "x.bgen", np.random.default_rng(0)
        with BgenWriter(path, 20, list(map(str, range(20))), compression=None) as file:
            for n_alleles, phased, bits in [(2, False, 8), (2, True, 16), (3, False, 11), (3, True, 32)]:
                shape = (n_alleles, (20, 2)) if phased else (n_alleles * (n_alleles + 1) // 2, 20)
                chances = random.dirichlet(np.ones(shape[0]), shape[1]).reshape(20, -1)
                file.add_variant("", "v", "1", 7, list("ACG"[:n_alleles]), chances, 2, phased, bits)
        return path, [path, path, path, Path(f"{path}.bgi")]
    if kind == "pgen":
        counts = every_pgen_form(300)
        sites = [("1", 1 + i, "C") for i in range(len(counts))]
    if kind == "pgen_dosages":
        sites, counts, _ = random_cohort(12, 600)
        counts = np.where(counts == 1, 0.75, counts)
    path = WRITERS["bed" if kind == "bed" else "pgen"](folder, sites, counts)
    suffixes = {"bed": [".bed", ".bim", ".fam"], "pvar": [".pvar", ".psam"]}.get(kind, [".pgen"])
    return path, list(map(path.with_suffix, suffixes))


def fuzz(folder, kind, rounds):
    """Return how many files were refused."""
    folder.mkdir(parents=True, exist_ok=True)
    path, files = originals(folder, kind)
    good, random, refused = [file.read_bytes() for file in files], np.random.default_rng(0), 0
    for _ in range(rounds):
        which, options = random.integers(len(files)), random.choice(_OPTIONS)
        data = damage(good[which], random)
        if kind in ("vcf", "bcf"):
            # Records from gzip lie in a buffer of just their size, so that a read past them is out of bounds.
            data = random.choice([gzip.compress, gzip.compress, bytes, lambda data: bgzf_bytes(data, 90)])(
                data
            )
            data, options = (
                damage(data, random) if random.random() < 0.1 else data,
                options | random.choice(_QUALITY),
            )
        files[which].write_bytes(data)
        faulthandler.dump_traceback_later(300, exit=True)
        try:
            with open_genotypes(path, **options) as source:
                rows_of(source.blocks(), len(source.samples))
        except InputError as error:
            assert str(error).startswith(str(folder)) and "\n" not in str(error), error
            refused += 1
        files[which].write_bytes(good[which])
    return refused


def require_bounds_checks():
    """Text with no final newline breaks the kernels' contract, and the checks must catch the read past it."""
    text, found = np.frombuffer(bytearray(b"0.5\n"), np.uint8)[:-1], np.zeros((1, 4), np.int32)
    try:
        read_text_dosages(text, found, 1, 1, False, np.empty(1, np.float32))
    except IndexError:
        return
    sys.exit("bounds checks are off")


def main(folder, rounds, *kinds):
    faulthandler.enable()
    logging.disable()
    bcf._WORTH_SKIPPING = 0
    require_bounds_checks()
    for kind in kinds or KINDS:
        print(
            f"{kind}: {fuzz(Path(folder).absolute() / kind, kind, int(rounds))} of {rounds} refused",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
