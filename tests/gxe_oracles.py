"""Slow, plain versions of the interaction models, and small studies to run them on."""

import numpy as np
from scipy.special import softmax
from studies import phenotypes, write_vcf

from rarescan.kernels.arrays import MISSING, Carriers
from rarescan.kernels.gxe.sums import Samples, Solution
from rarescan.scan import scan_gxe

MODELS = ("additive", "dominant", "recessive", "codominant")


def genetic_codes(copies, model):
    """Return (people, codes) for copies of ALT, with the mean where a call is -1."""
    copies = np.asarray(copies, float)
    codes = {
        "additive": [copies],
        "dominant": [copies > 0],
        "recessive": [copies == 2],
        "codominant": [copies == 1, copies == 2],
    }
    codes = np.column_stack(codes[model]).astype(float)
    codes[copies < 0] = codes[copies >= 0].mean(axis=0)
    return codes


def retrospective(copies, exposure, outcome, covariates, frequency, thetas, model):
    """Fit the multinomial model over cells (d, g) from its full design array.

    Returns the estimates of (g, e, gxe, thetas), their covariance, and each person's influence on them.
    """
    count, binary_g = len(outcome), model in ("dominant", "recessive")
    genotype = genetic_codes(copies, model)[:, 0] if binary_g else copies
    levels = [0, 1] if binary_g else [0, 1, 2]
    codes = genetic_codes(levels, "additive" if binary_g else model)
    e, one = exposure[:, None], np.ones((count, 1))
    cells = [(d, g) for d in (0, 1) for g in levels]
    design = np.stack(
        [
            np.hstack(
                [d * covariates, g * frequency, d * codes[g] * one, d * e, d * codes[g] * e, g * thetas]
            )
            for d, g in cells
        ],
        axis=1,
    )
    base = np.log([2 if g == 1 and not binary_g else 1 for _, g in cells])
    observed = design[np.arange(count), (outcome * len(levels) + genotype).astype(int)]
    beta = np.zeros(design.shape[2])
    for _ in range(12):
        chances = softmax(design @ beta + base, axis=1)
        means = np.einsum("nc,ncp->np", chances, design)
        spread = ((design - means[:, None]) * np.sqrt(chances)[..., None]).reshape(-1, len(beta))
        inverse = np.linalg.inv(spread.T @ spread)
        beta += inverse @ (observed - means).sum(axis=0)
    keep = slice(covariates.shape[1] + frequency.shape[1], None)
    return beta[keep], inverse[keep, keep], (inverse @ (observed - means).T)[keep]


def make_study(rng, count, *, binary, binary_exposure=False, frequencies=(0.3, 0.72), missing=0.02):
    """Return genotypes, an outcome that interacts with the first variant, an exposure and two covariates."""
    covariates = {"age": rng.normal(50, 10, count), "site": rng.integers(0, 2, count).astype(float)}
    latent = rng.normal(size=count) + 0.3 * covariates["site"]
    exposure = (latent > 0.2).astype(float) if binary_exposure else 26 + 4 * latent
    genotypes = rng.binomial(2, np.array(frequencies)[:, None], (len(frequencies), count))
    signal = 0.02 * (covariates["age"] - 50) + 0.2 * latent + genotypes[0] * (0.15 + 0.25 * latent)
    if binary:
        outcome = (rng.random(count) < 1 / (1 + np.exp(0.4 - signal))).astype(float)
    else:
        outcome = signal + rng.normal(size=count) * (1 + 0.5 * abs(latent))
    genotypes[rng.random(genotypes.shape) < missing] = -1
    return genotypes, outcome, exposure, covariates


def scan(folder, genotypes, outcome, exposure, covariates=None, **options):
    covariates = covariates or {}
    return scan_gxe(
        write_vcf(folder / "study.vcf", genotypes),
        pheno=phenotypes(y=outcome, e=exposure, **covariates),
        trait="y",
        exposure="e",
        covariates=list(covariates),
        **options,
    )


def random_sums_input(count, size, codes):
    """Return the kernels' arguments for five variants, from absent to dense, and each one's columns x."""
    rng = np.random.default_rng(count)
    samples = Samples(
        rng.normal(size=(count, size)), rng.normal(size=count), rng.random(count), rng.normal(size=count)
    )
    listed = rng.random((5, count)) < np.array([0, 0.01, 0.3, 0.1, 1])[:, None]
    copies = listed * rng.choice([MISSING, 0.25, 1, 1.5, 2], listed.shape)
    indptr = np.concatenate([[0], np.cumsum(listed.sum(axis=1))])
    carriers = Carriers(
        indptr, np.nonzero(listed)[1].astype(np.int32), copies[listed].astype(np.float32), np.ones(5)
    )
    coding = rng.normal(size=(5, codes, 3))
    solution = Solution(rng.normal(size=(5, size, 4)) / 4, rng.normal(size=(5, 2, 4)))
    solution.projections[..., 2 * codes :] = solution.effects[..., 2 * codes :] = solution.effects[
        :, 1, 1::2
    ] = 0
    steps = np.stack([copies.clip(0, 1), (copies - 1).clip(0), copies == MISSING], axis=2)
    values = steps @ coding.transpose(0, 2, 1)
    columns = np.stack([values, values * samples.exposure[:, None]], axis=3).reshape(5, count, -1)
    return samples, carriers, coding, solution, columns
