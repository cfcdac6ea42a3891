"""Several small cohorts that share one gene-environment interaction, and differ as real ones do."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rarescan.io.atomic import atomic_output, refuse_overwrite
from rarescan.simulate.cohort import PlantedEffect
from rarescan.simulate.encoders import ENCODERS, Header
from rarescan.simulate.genotypes import SPACING, Batch, Site

COHORTS = {
    "north": (2500, 23.0),
    "east": (1200, 25.0),
    "south": (1800, 26.5),
    "west": (900, 28.0),
    "coast": (1500, 30.0),
    "clinic": (1100, 33.0),
}
"""Each cohort's size and mean BMI."""
VARIANTS = 300
INTERACTION = 0.03
"""The change in an allele's effect on `hdl` for a unit of `bmi`, in residual standard deviations."""

_ALLELES = ("AG", "CT", "GA", "TC", "AC", "GT")
_COMPLEMENT = str.maketrans("ACGT", "TGCA")


@dataclass(frozen=True)
class Consortium:
    prefixes: dict[str, Path]
    """For each cohort, the prefix of its BED files and `.pheno.tsv`."""
    planted: PlantedEffect


def simulate_consortium(folder: Path, *, seed: int = 0, force: bool = False) -> Consortium:
    """Write the cohorts. Each lacks a few variants, `east` has its alleles swapped, and `west` its strand."""
    prefixes = {name: folder / name for name in COHORTS}
    suffixes = [*(encoder.suffix for encoder in ENCODERS["bed"]), ".pheno.tsv"]
    refuse_overwrite([f"{prefix}{suffix}" for prefix in prefixes.values() for suffix in suffixes], force)
    rng = np.random.default_rng(seed)
    alleles, frequencies = rng.choice(_ALLELES, VARIANTS).tolist(), rng.uniform(0.1, 0.5, VARIANTS)
    sites = [Site(1, SPACING * (index + 1), f"v{index + 1}", *each) for index, each in enumerate(alleles)]
    planted, mac = int(np.argmin(abs(frequencies - 0.35))), 0

    for name, (samples, mean_bmi) in COHORTS.items():
        kept = np.union1d(np.flatnonzero(rng.random(VARIANTS) < 0.95), planted)
        copies = rng.binomial(
            2, (frequencies + rng.uniform(-0.03, 0.03, VARIANTS))[:, None], (VARIANTS, samples)
        )
        age, bmi = rng.normal(55, 9, samples), rng.normal(mean_bmi, 3.5, samples)
        hdl = 0.01 * age - 0.08 * bmi + INTERACTION * copies[planted] * (bmi - 25) + rng.normal(6, 1, samples)
        mac += int(copies[planted].sum())

        own, copies = [sites[index] for index in kept], copies[kept]
        if name == "east":
            own, copies = [site._replace(ref=site.alt, alt=site.ref) for site in own], 2 - copies
        if name == "west":
            own = [Site(*site[:3], *(allele.translate(_COMPLEMENT) for allele in site[3:])) for site in own]
        ids = [f"{name}{index + 1}" for index in range(samples)]
        rows, people = np.nonzero(copies)
        header, batch = Header(ids, 1, SPACING * VARIANTS), Batch(0, own, rows, people, copies[rows, people])
        table = pd.DataFrame({"IID": ids, "hdl": hdl, "bmi": bmi, "age": age}).round(3)
        contents = [encoder.header(header) + encoder.body(batch, samples) for encoder in ENCODERS["bed"]]
        contents.append(table.to_csv(sep="\t", index=False, lineterminator="\n").encode())
        for suffix, content in zip(suffixes, contents, strict=True):
            with atomic_output(f"{prefixes[name]}{suffix}") as temporary:
                temporary.write_bytes(content)
    site = sites[planted]
    return Consortium(prefixes, PlantedEffect(str(site.chrom), *site[1:], mac=mac, beta=INTERACTION))
