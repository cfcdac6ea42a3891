"""Small studies held in memory. A genotype matrix has a row a variant: copies of ALT, or -1 for no call."""

import numpy as np
import pandas as pd

from rarescan.io.genotypes import GenotypeMatrix
from rarescan.scan import scan_variants


def write_vcf(path, genotypes, samples=None):
    genotypes = np.atleast_2d(genotypes)
    samples = [f"s{i}" for i in range(genotypes.shape[1])] if samples is None else samples
    spelling = np.array([b"0/0\t", b"0/1\t", b"1/1\t", b"./.\t"])
    with open(path, "wb") as file:
        file.write(b"##fileformat=VCFv4.2\n##contig=<ID=1>\n")
        file.write(b'##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n')
        file.write(
            b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t" + "\t".join(samples).encode() + b"\n"
        )
        for row, calls in enumerate(genotypes):
            file.write(
                f"1\t{row + 1}\t.\tA\tG\t.\t.\t.\tGT\t".encode() + spelling[calls].tobytes()[:-1] + b"\n"
            )
    return path


def phenotypes(**columns):
    table = pd.DataFrame(columns)
    table.insert(0, "IID", [f"s{i}" for i in range(len(table))])
    return table


def scan_matrix(folder, genotypes, y, covariates=None, *, extra=None, **options):
    """Scan through the public function, and return the table."""
    covariates = covariates or {}
    return scan_variants(
        write_vcf(folder / "study.vcf", genotypes),
        pheno=phenotypes(y=y, **covariates, **(extra or {})),
        trait="y",
        covariates=list(covariates),
        **options,
    ).table()


def confounded_study(rng, samples, *, binary=True, intercept=-2.0):
    """Return a trait, and a numeric and a text covariate that both affect it."""
    age, group = rng.normal(50, 10, samples), rng.choice(["a", "b", "c"], samples)
    signal = 0.05 * (age - 50) + 1.2 * (group == "b")
    y = (
        rng.random(samples) < 1 / (1 + np.exp(-intercept - signal))
        if binary
        else signal + rng.gamma(2, size=samples)
    )
    return y.astype(int if binary else float), {"age": age, "group": group}


def design_matrix(covariates, samples):
    dummies = pd.get_dummies(pd.DataFrame(covariates), drop_first=True).to_numpy(float) if covariates else []
    return np.column_stack([np.ones(samples), *np.transpose(dummies)])


def variant(rng, samples, hets, homs=0, missing=0, *, weights=None, missing_weights=None):
    """Return one row of genotypes, with carriers and missing calls drawn in proportion to the weights."""
    calls = np.zeros(samples, int)
    chosen = rng.choice(
        samples, hets + homs, replace=False, p=None if weights is None else weights / weights.sum()
    )
    calls[rng.permutation(chosen)] = [1] * hets + [2] * homs
    free = (calls == 0) * (1.0 if missing_weights is None else missing_weights)
    if missing:
        calls[rng.choice(samples, missing, replace=False, p=free / free.sum())] = -1
    return calls


def scan_in_memory(genotypes, y, covariates=None, *, extra=None, variants=None, **options):
    """Like `scan_matrix` with no file, for large studies and dosages. Return the trait's result."""
    covariates = covariates or {}
    pheno = phenotypes(y=y, **covariates, **(extra or {}))
    matrix = GenotypeMatrix(np.atleast_2d(genotypes).T, samples=pheno.IID, variants=variants)
    return scan_variants(matrix, pheno=pheno, trait="y", covariates=list(covariates), **options)["y"]
