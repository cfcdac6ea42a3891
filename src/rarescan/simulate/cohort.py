"""Simulate a cohort and stream it to files."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from tqdm import tqdm

from rarescan.errors import InputError
from rarescan.io.atomic import atomic_output, refuse_overwrite
from rarescan.io.bgzf.writer import BGZF_END, compress_bgzf
from rarescan.keywords import public
from rarescan.simulate.encoders import ENCODERS, Encoder, Header
from rarescan.simulate.genotypes import Site, chromosome_length, draw_batches
from rarescan.simulate.phenotypes import COVARIATES, draw_phenotypes

FORMATS = tuple(ENCODERS)
ANCESTRY_B_SHARE = 0.25


@dataclass(frozen=True)
class PlantedEffect:
    """The one variant that affects a trait."""

    chrom: str
    pos: int
    id: str
    ref: str
    alt: str
    mac: int
    """Copies of ALT, before any call goes missing."""
    beta: float
    """Effect of one copy: a log odds ratio, or residual standard deviations."""


@dataclass(frozen=True)
class Cohort:
    """The files of a simulated cohort, and the truth behind them."""

    genotypes: dict[str, Path]
    """The file to scan, by format."""
    pheno: Path
    planted: dict[str, PlantedEffect]
    """By trait: `disease` and `biomarker`. `null_disease` has none."""
    covariates: tuple[str, ...] = COVARIATES

    def summary(self) -> str:
        """Return the files and the planted effects, as text for the terminal."""
        lines = [f"Genotypes:  {path}" for path in self.genotypes.values()]
        lines += [f"Phenotypes: {self.pheno}", f"Covariates: {','.join(self.covariates)}"]
        lines += [
            f"Planted on {trait}: {hit.chrom}:{hit.pos} ({hit.id}), MAC {hit.mac}, beta {hit.beta:.3g}"
            for trait, hit in self.planted.items()
        ]
        return "\n".join(lines)


@public()
def simulate_cohort(
    out: str | os.PathLike[str],
    *,
    samples: int,
    variants: int,
    format: str | Sequence[str] = "vcf",
    seed: int = 0,
    chromosomes: int = 22,
    prevalence: float = 0.04,
    missing_rate: float = 0.0,
    planted_mac: int | None = None,
    odds_ratio: float = 25.0,
    biomarker_effect: float = 1.2,
    force: bool = False,
    progress: bool = False,
) -> Cohort:
    """Write genotypes and `OUT.pheno.tsv` for a cohort of two ancestries, with planted effects.

    This is `rarescan simulate`. docs/simulate.md gives the model.

    Parameters
    ----------
    out
        Prefix of the files.
    samples
        Number of people.
    variants
        Number of variants, the two planted ones included.
    format
        One or several of "vcf", "bcf" and "bed". A seed gives the same genotypes in each.
    seed
        Seed of all random numbers.
    chromosomes
        The variants are spread evenly over this many autosomes.
    prevalence
        Share of the samples that are cases, for each binary trait.
    missing_rate
        Chance that any one call is missing.
    planted_mac
        Minor allele count of both planted variants. By default 60, or a fifth of `samples` if that is less.
    odds_ratio
        Effect on `disease` of one copy of its planted allele.
    biomarker_effect
        Effect on `biomarker` of one copy of its allele, in residual standard deviations.
    force
        Overwrite existing output files.
    progress
        Show a progress bar when standard error is a terminal.

    Returns
    -------
    Cohort
        The files, and the planted effects.

    Examples
    --------
    >>> import rarescan
    >>> cohort = rarescan.simulate_cohort("small", samples=500, variants=200, format="bed")
    >>> result = rarescan.scan_variants(cohort.genotypes["bed"], pheno=cohort.pheno, trait="biomarker")
    """
    formats = list(dict.fromkeys([format] if isinstance(format, str) else format))
    mac = min(60, samples // 5) if planted_mac is None else planted_mac
    prefix = os.fspath(out)
    known = bool(formats) and set(formats) <= set(FORMATS)
    for name, value, valid, rule in [
        ("out", prefix, os.path.basename(prefix) not in ("", ".", ".."), "a prefix such as results/cohort"),
        ("format", format, known, f"among {', '.join(FORMATS)}"),
        ("samples", samples, 10 <= samples < 2**24, f"from 10 to {2**24 - 1}"),  # BCF's limit
        ("variants", variants, variants >= 2, "at least 2"),
        ("seed", seed, seed >= 0, "at least 0"),
        ("chromosomes", chromosomes, 1 <= chromosomes <= 22, "from 1 to 22"),
        ("prevalence", prevalence, 0 < prevalence < 1, "between 0 and 1"),
        ("missing rate", missing_rate, 0 <= missing_rate < 1, "at least 0 and below 1"),
        ("planted MAC", mac, 1 <= mac <= samples, "from 1 to the number of samples"),
        ("odds ratio", odds_ratio, 0 < odds_ratio < math.inf, "positive and finite"),
        ("biomarker effect", biomarker_effect, math.isfinite(biomarker_effect), "finite"),
    ]:
        if not valid:
            raise InputError(f"{name} must be {rule}, not {value!r}")
    encoders = {Path(prefix + encoder.suffix): encoder for name in formats for encoder in ENCODERS[name]}
    pheno = Path(f"{prefix}.pheno.tsv")
    refuse_overwrite([*encoders, pheno], force)

    design_rng, phenotype_rng, genotype_rng = np.random.default_rng(seed).spawn(3)
    in_b = design_rng.permutation(samples) < round(ANCESTRY_B_SHARE * samples)
    betas = {"disease": math.log(odds_ratio), "biomarker": biomarker_effect}
    indices = dict(zip(betas, design_rng.choice(variants, 2, replace=False).tolist(), strict=True))
    haplotypes = {index: design_rng.choice(2 * samples, mac, replace=False) for index in indices.values()}
    copies = {trait: np.bincount(haplotypes[indices[trait]] // 2, minlength=samples) for trait in betas}
    table = draw_phenotypes(
        in_b,
        prevalence=prevalence,
        disease_shift=betas["disease"] * copies["disease"],
        biomarker_shift=betas["biomarker"] * copies["biomarker"],
        rng=phenotype_rng,
    )
    chromosomes = min(chromosomes, variants)
    header = Header(table["IID"].tolist(), chromosomes, chromosome_length(variants, chromosomes))
    batches = draw_batches(
        in_b,
        variants=variants,
        chromosomes=chromosomes,
        planted=haplotypes,
        missing_rate=missing_rate,
        rng=genotype_rng,
    )

    sites: dict[str, Site] = {}
    with ExitStack() as stack:
        temporary = {path: stack.enter_context(atomic_output(path)) for path in [*encoders, pheno]}
        table.to_csv(temporary[pheno], sep="\t", index=False, lineterminator="\n")
        files = [(stack.enter_context(temporary[path].open("wb")), each) for path, each in encoders.items()]
        bar = stack.enter_context(
            tqdm(desc="Simulating", total=variants, unit=" variants", disable=None if progress else True)
        )
        _write(files, (encoder.header(header) for _, encoder in files))
        for batch in batches:
            _write(files, (encoder.body(batch, samples) for _, encoder in files))
            for trait, index in indices.items():
                if 0 <= index - batch.start < len(batch.sites):
                    sites[trait] = batch.sites[index - batch.start]
            bar.update(len(batch.sites))
        for file, encoder in files:
            if encoder.bgzf:
                file.write(BGZF_END)

    return Cohort(
        genotypes={name: Path(prefix + ENCODERS[name][0].suffix) for name in formats},
        pheno=pheno,
        planted={
            trait: PlantedEffect(str(sites[trait].chrom), *sites[trait][1:], mac=mac, beta=beta)
            for trait, beta in betas.items()
        },
    )


def _write(files: Sequence[tuple[BinaryIO, Encoder]], pieces: Iterable[bytes]) -> None:
    for (file, encoder), piece in zip(files, pieces, strict=True):
        # On genotypes, the default level is several times slower and no smaller.
        file.write(compress_bgzf(piece, level=1) if encoder.bgzf else piece)
