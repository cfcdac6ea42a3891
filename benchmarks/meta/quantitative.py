"""The simulations of Li (2013), section 4.3, for docs/meta-simulations.md."""

import argparse

import numpy as np

from benchmarks.meta.pooling import add_fit, pool, show
from rarescan.meta import pooled_linear

SIZES_4 = np.array([200] * 6 + [400] * 5 + [500] * 6 + [800, 1000, 2000])
CODES = {"additive": [[0], [1], [2]], "dominant": [[0], [1], [1]], "codominant": [[0, 0], [1, 0], [0, 1]]}
QUANTITATIVE = ("ipd", "uivw", "random", "mivw", "mivw2", "mr", "two_stage", "awe", "awe2")


def least_squares(products, freedom):
    """Fit from centred sums of products whose last row and column are the outcome's."""
    singular = np.linalg.cond(products[..., :-1, :-1]) > 1e10
    inverse = np.linalg.pinv(products[..., :-1, :-1], hermitian=True)
    beta = np.where(
        singular[..., None], np.nan, np.einsum("...ij,...j->...i", inverse, products[..., :-1, -1])
    )
    residual = products[..., -1, -1] - (beta * products[..., :-1, -1]).sum(axis=-1)
    return beta, inverse * (residual / (freedom - beta.shape[-1]))[..., None, None]


def quantitative_setting(rng, replicates, model, dependent, same_frequency, within_share):
    count, cohort, codes = (
        len(SIZES_4),
        np.repeat(np.arange(len(SIZES_4)), SIZES_4),
        np.array(CODES[model], float),
    )
    share, width, starts = SIZES_4 / SIZES_4.sum(), codes.shape[1], np.cumsum(SIZES_4) - SIZES_4
    frequency = rng.uniform(0.15, 0.35, 1 if same_frequency else count) * np.ones(count)
    means, variances = rng.normal(size=count), rng.uniform(0.5, 1.5, count)
    means -= share @ means
    means, variances = (
        means * np.sqrt((1 - within_share) / (share @ means**2)),
        variances * within_share / (share @ variances),
    )
    chances = np.transpose([(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2])
    first = rng.uniform(0, 0.5, count)
    second = rng.uniform(first, 1)
    shifts = dependent * np.transpose([0 * first, second - first, second]) * np.sqrt(variances)[:, None]
    shifts -= (chances * shifts).sum(axis=1, keepdims=True)
    spread, intercepts = np.sqrt(variances - (chances * shifts**2).sum(axis=1)), rng.uniform(1.3, 1.5, count)
    # The exposure, the genotype and their product explain 10%, 1% and 0.5% of a variance of 0.4^2.
    per_copy = np.arange(1, width + 1) / (codes.sum(axis=1)[rng.binomial(2, 0.25, 10000)].std())
    effects = 0.4 * np.concatenate([0.01**0.5 * per_copy, [0.1**0.5], 0.005**0.5 * per_copy])

    products = np.empty((count, replicates, 2 * width + 2, 2 * width + 2))
    exposure_means = np.empty((count, replicates))
    for replicate in range(replicates):
        copies = (rng.random((2, len(cohort))) < frequency[cohort]).sum(axis=0)
        exposure = means[cohort] + shifts[cohort, copies] + spread[cohort] * rng.normal(size=len(cohort))
        terms = np.column_stack([codes[copies], exposure, codes[copies] * exposure[:, None]])
        outcome = intercepts[cohort] + terms @ effects + rng.normal(0, 0.4 * 0.885**0.5, len(cohort))
        columns = np.column_stack([terms, outcome])
        averages = np.add.reduceat(columns, starts) / SIZES_4[:, None]
        products[:, replicate] = [each.T @ each for each in np.split(columns - averages[cohort], starts[1:])]
        exposure_means[:, replicate] = averages[:, width]

    sizes, marginal = SIZES_4[:, None] * np.ones(replicates), [*range(width + 1), -1]
    rows = {
        "n": sizes,
        "exposure_mean": exposure_means,
        "exposure_variance": products[..., width, width] / sizes,
    }
    add_fit(
        rows,
        "marginal",
        model,
        *(each[:, :, :width] for each in least_squares(products[..., marginal, :][..., marginal], sizes - 1)),
    )
    beta, covariance = least_squares(products, sizes - 1)
    shift = np.broadcast_to(np.eye(2 * width + 1), covariance.shape).copy()
    shift[..., :width, width + 1 :] = exposure_means[..., None, None] * np.eye(width)
    add_fit(
        rows, "full", model, (shift @ beta[..., None])[..., 0], shift @ covariance @ shift.swapaxes(-1, -2)
    )
    results = pool(rows, model, retrospective=False)
    beta, covariance = least_squares(products.sum(axis=0), len(cohort) - count)
    results |= {"beta_ipd": beta[:, width + 1], "se_ipd": covariance[:, width + 1, width + 1] ** 0.5}
    check = pooled_linear(
        outcome=outcome, genotype=copies, exposure=exposure, cohort=cohort, genetic_model=model
    )
    assert np.allclose(
        check.set_index("term").loc["gxe", ["beta", "se"]].tolist(),
        [beta[-1, width + 1], results["se_ipd"][-1]],
    )
    return results, effects[width + 1]


def quantitative(arguments):
    rng, efficiency, errors = np.random.default_rng(4), [], []
    settings = {"a": (False, True), "b": (False, False), "c": (True, True), "d": (True, False)}
    for model, setting in [
        *(("additive", each) for each in settings),
        ("dominant", "d"),
        ("codominant", "d"),
    ]:
        for within in (2 / 3, 1 / 3):
            results, truth = quantitative_setting(
                rng, arguments.replicates, model, *settings[setting], within
            )
            variance = {name: results[f"beta_{name}"].var(ddof=1) for name in QUANTITATIVE}
            stated = {name: np.mean(results[f"se_{name}"] ** 2) for name in QUANTITATIVE}
            label = [model, setting, f"{within:.2f}"]
            ratios = [variance["ipd"] / variance["uivw"], variance["ipd"] / variance["mr"]]
            ratios += [
                stated["awe"] / stated["ipd"],
                *(variance[each] / variance["ipd"] for each in ("awe", "awe2", "mivw")),
            ]
            efficiency.append(
                [
                    *label,
                    *(f"{each:.3f}" for each in ratios),
                    f"{results['beta_awe'].mean() / truth - 1:+.1%}",
                ]
            )
            errors.append(
                [*label, *(f"{(stated[name] / variance[name]) ** 0.5:.2f}" for name in QUANTITATIVE)]
            )
    label = ["Model", "Setting", "WSS/TSS"]
    show(
        [*label, "UIVW efficiency", "MR efficiency", "AWE, stated", "AWE", "AWE2'", "MIVW", "AWE's bias"],
        efficiency,
    )
    show([*label, *QUANTITATIVE], errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    quantitative(parser.parse_args())
