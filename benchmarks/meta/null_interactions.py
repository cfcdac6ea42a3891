"""Null interactions through `gxe` and `meta`: cohorts with unlike main effects, and `--robust` with few carriers."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from rarescan.meta import meta_analyse
from rarescan.scan import scan_gxe

rng = np.random.default_rng(1)


def summary(frequency: float, variants: int, y: np.ndarray, e: np.ndarray) -> pd.DataFrame:
    copies = rng.binomial(2, frequency, (variants, len(y)))
    codes = np.array([3, 2, 0], np.uint8)[copies].reshape(variants, -1, 4)
    packed = np.bitwise_or.reduce(codes << np.array([0, 2, 4, 6], np.uint8), axis=2)
    pheno = pd.DataFrame({"IID": [f"s{index}" for index in range(len(y))], "y": y, "e": e})
    with tempfile.TemporaryDirectory() as folder:
        (bed := Path(folder, "cohort.bed")).write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
        bed.with_suffix(".bim").write_text("".join(f"1 v{k} 0 {k + 1} G A\n" for k in range(variants)))
        bed.with_suffix(".fam").write_text("".join(f"{name} {name} 0 0 0 -9\n" for name in pheno.IID))
        return scan_gxe(bed, pheno=pheno, trait="y", exposure="e", threads=1, device="cpu").table()


def size(neg_log10_p: pd.Series, level: float) -> str:
    return f"{(neg_log10_p.dropna() > -np.log10(level)).mean() / level:.2f}"


def main() -> None:
    y = np.arange(1000) % 2
    cohorts = [
        summary(af, 5000, y, rng.normal(size=len(y)) + slope * y) for af, slope in ((0.15, 0.2), (0.4, 0.8))
    ]
    table = meta_analyse(cohorts, threads=1).table()
    print("estimator, bias, empirical SD, mean SE, rejections over 0.05 and 0.001")
    for name in ("eb1", "unconstrained", "constrained", "logistic"):
        beta, strength = table[f"beta_{name}"], table[f"neg_log10_p_{name}"]
        moments = (f"{each:.4f}" for each in (beta.mean(), beta.std(), table[f"se_{name}"].mean()))
        print(name, *moments, size(strength, 0.05), size(strength, 0.001))

    print("slope of log residual SD, robust, variants, interaction and joint rejections over 0.001")
    for slope in (0.0, 0.3):
        exposures = rng.normal(size=(3, 1000))
        cohorts = [summary(0.01, 10_000, rng.normal(0, np.exp(slope * e)), e) for e in exposures]
        for robust in (False, True):
            table = meta_analyse(cohorts, robust=robust, threads=1).table()
            print(
                slope,
                robust,
                table.p.count(),
                size(table.neg_log10_p, 0.001),
                size(table.neg_log10_p_joint, 0.001),
            )


if __name__ == "__main__":
    main()
