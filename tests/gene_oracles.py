"""The gene tests as their papers write them, on dense matrices, and a way to run ours on a matrix."""

import numpy as np
import pandas as pd
from oracles import adjusted
from scipy import integrate, stats
from studies import phenotypes, write_vcf

from rarescan.scan import scan_genes


def imhof_p(weights, q):
    """Return P(sum of weights times chi-squares > q) by Imhof's integral."""
    weights, q = weights[weights > 1e-10 * weights.max()] / weights.max(), q / weights.max()

    def part(u, wave, shift=0.0):
        return (
            wave(np.arctan(weights * u).sum() / 2 - shift * u) / u / np.prod((1 + (weights * u) ** 2) ** 0.25)
        )

    near = integrate.quad(part, 0, 1, (np.sin, q / 2))[0]
    far = integrate.quad(part, 1, np.inf, (np.sin,), weight="cos", wvar=q / 2, epsabs=1e-7)[0]
    far -= integrate.quad(part, 1, np.inf, (np.cos,), weight="sin", wvar=q / 2, epsabs=1e-7)[0]
    return 0.5 + (near + far) / np.pi


def cauchy_p(p, weights):
    return stats.cauchy.sf(np.average(np.tan((0.5 - np.minimum(p, 0.99)) * np.pi), weights=weights))


def textbook(calls, residuals, design, variances, *, max_maf=0.01, collapse_mac=10, weights=None):
    """Return a gene's statistics. `variances` are those of the residuals under the null model."""
    calls = np.where(calls.mean(axis=1, keepdims=True) > 1, 2 - calls, calls)
    mac, maf = calls.sum(axis=1), calls.mean(axis=1) / 2
    weights = stats.beta.pdf(maf, 1, 25) if weights is None else weights
    kept = (mac > 0) & (maf <= max_maf)
    pooled = kept & (mac <= collapse_mac)
    members = np.vstack([pooled[None][: int(pooled.any())], np.eye(len(mac), dtype=bool)[kept & ~pooled]])
    columns = adjusted((members * weights) @ calls, design, variances)
    scores, covariance = columns @ residuals, columns * variances @ columns.T
    dispersion = variances[0] if np.ptp(variances) == 0 else 1.0
    mean_maf, mean_weight = members @ maf / members.sum(axis=1), members @ weights / members.sum(axis=1)
    single_p = stats.chi2.sf(scores**2 / np.diag(covariance), 1)
    return {
        "n_variants": kept.sum(),
        "mac": mac[kept].sum(),
        "burden_statistic": scores.sum() ** 2 / covariance.sum(),
        "skat_statistic": scores @ scores / dispersion,
        "skat": imhof_p(np.linalg.eigvalsh(covariance), scores @ scores),
        "acat_v": cauchy_p(single_p, mean_weight**2 * mean_maf * (1 - mean_maf)),
    }


def scan_sets(folder, genotypes, sets, y, covariates=None, **options):
    """Test `sets`, which gives each gene's rows, and return the table indexed by gene and test."""
    groups = [(gene, f"1:{row + 1}:A:G") for gene, rows in sets.items() for row in rows]
    return (
        scan_genes(
            write_vcf(folder / "study.vcf", genotypes),
            groups=pd.DataFrame(groups, columns=["gene", "variant"]),
            pheno=phenotypes(y=y, **(covariates or {})),
            trait="y",
            covariates=list(covariates or {}),
            **{"device": "cpu", "max_maf": 0.5, **options},
        )
        .table()
        .set_index(["gene", "test"])
    )
