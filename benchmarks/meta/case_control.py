"""The simulations of Li (2013), section 5.3, and their far tails, for docs/meta-simulations.md."""
# ruff: noqa: E501

import argparse
from collections import defaultdict

import numpy as np
from scipy.special import expit

from benchmarks.meta.pooling import add_fit, pool, show
from rarescan.meta import pooled_case_control
from rarescan.meta.empirical_bayes import Fits, estimate_priors, pool_case_control, shrink
from rarescan.meta.estimate import Estimate, scalar
from rarescan.scan.gxe import fit_variant

SIZES_5 = [1000, 750, 500, 500, 400, 400, 400, 400, 400, 250]
POPULATIONS = 10
"""The paper draws one population for a table. Bias depends on that draw, so several are drawn here."""

# The interaction term in Tables 5.1 and 5.2: relative bias, model SE, empirical SE and 1000 MSE, for theta
# within 0, 0.2 and 0.5. Then Table 5.4: power for theta within 0 and 0.5, and type I error likewise.
PAPER = {
    "logistic": [(-.011, .025, .023, .534), (-.026, .024, .025, .629), (-.023, .020, .019, .351), (.68, .69, .05, .05)],
    "unconstrained": [(-.012, .024, .022, .498), (-.025, .023, .023, .595), (-.033, .020, .018, .344), (.70, .72, .05, .06)],
    "constrained": [(-.034, .012, .011, .123), (-.246, .012, .011, .727), (.563, .014, .010, 3.275), (.92, .94, .06, .35)],
    "eb1": [(-.025, .015, .015, .276), (-.066, .015, .017, .424), (-.002, .014, .018, .323), (.79, .78, .05, .06)],
    "eb2": [(-.025, .012, .011, .124), (-.085, .012, .011, .391), (.160, .013, .018, .567), (.81, .82, .06, .10)],
    "eb3": [(-.026, .012, .011, .125), (-.084, .012, .011, .392), (.143, .013, .018, .522), (.81, .81, .05, .12)],
    "ivw_eb": [(-.013, .017, .015, .329), (-.066, .018, .023, .573), (-.153, .019, .022, .709), (.77, .81, .05, .14)],
    "hivw_eb": [(-.019, .016, .015, .302), (-.062, .015, .019, .413), (-.147, .017, .019, .653), (.80, .82, .05, .11)],
    "linear_bayes": None,
    "ipd logistic": [(.016, .025, .024, .603), (-.013, .024, .025, .619), (.036, .020, .019, .365), (.69, .70, .05, .05)],
    "ipd unconstrained": [(-.023, .023, .022, .461), (-.020, .023, .023, .595), (.011, .019, .018, .353), (.71, .72, .05, .06)],
    "ipd constrained": [(-.036, .011, .011, .127), (-.177, .012, .011, .630), (.414, .011, .010, 1.808), (.92, .95, .06, .38)],
    "ipd eb1": [(-.026, .016, .016, .254), (-.063, .015, .018, .439), (.073, .012, .019, .345), (.81, .78, .05, .07)],
    "ipd eb2": [(-.036, .011, .011, .128), (-.072, .012, .012, .384), (.240, .012, .016, .616), (.84, .81, .06, .11)],
    "ipd eb3": [(-.036, .011, .011, .127), (-.071, .012, .012, .381), (.229, .012, .016, .675), (.82, .80, .06, .12)],
    "ipd linear_bayes": None,
}  # fmt: skip


def population(rng, interaction, dependence, standardised, size=60_000):
    """Return one cohort's people, and the cumulative chances of drawing each as a case and as a control."""
    strata = np.column_stack([rng.random(size) < 0.55, rng.normal(size=size)])
    exposure = np.minimum(10, np.exp(rng.normal(0.05 * strata[:, 0])))
    if standardised:
        exposure = (exposure - exposure.mean()) / exposure.std()
    slopes, theta = rng.uniform([0.1, 0], [0.3, 0.2]), rng.uniform(-dependence, dependence)
    carrier = 1.0 * (rng.random(size) < expit(rng.uniform(-1.6, -1.3) + strata @ slopes + theta * exposure))
    effects = 0.2 * carrier + 0.1 * exposure + interaction * carrier * exposure + strata @ [0.1, 0.05]
    risk = expit(rng.uniform(-4.6, -4.2) + effects)
    return np.column_stack([carrier, exposure, strata]), [
        np.cumsum(each) / each.sum() for each in (risk, 1 - risk)
    ]


class Study:
    """One case-control sample, with a fit that is some thirty times quicker than the general ones.

    A person's cell has log weight d x'a + g x'h + d g (bG + bGE E), where x = (1, E, S1, S2). Coefficients are
    in the order a, h, bG, bGE; theta is h[1].
    """

    COMMON, THETA = (8, 1, 9), 5
    FREE = (
        ("full", (8, 1, 9, 0, 2, 3)),
        ("constrained", (8, 1, 9, 0, 2, 3, 4, 6, 7)),
        ("unconstrained", (8, 1, 9, 5, 0, 2, 3, 4, 6, 7)),
    )

    def __init__(self, rng, people, chances, size):
        self.rows = np.vstack([people[np.searchsorted(each, rng.random(size // 2))] for each in chances])
        self.cases, self.carrier = np.repeat([1.0, 0.0], size // 2), self.rows[:, 0]
        self.x = np.vstack([np.ones(size), self.rows[:, 1:].T])


def fit_studies(studies, slots, logistic):
    """Maximise the likelihood of several studies. `slots[k, j]` numbers study k's coefficient j, or is -1 if 0."""
    x, cases, carrier = (
        np.hstack([getattr(each, name) for each in studies]) for name in ("x", "cases", "carrier")
    )
    sizes = [len(each.cases) for each in studies]
    parts = [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes), strict=True)]
    products, observed = (x[:, None] * x).reshape(16, -1), np.array([cases, carrier, cases * carrier])
    spread = (slots[..., None] == np.arange(slots.max() + 1)).astype(float)
    flat, beta = spread.reshape(-1, spread.shape[2]), np.zeros(spread.shape[2])
    beta[slots[:, 4][slots[:, 4] >= 0]] = -1.2
    for _ in range(30):
        own = np.pad(spread @ beta, ((0, 0), (0, 2))).reshape(-1, 3, 4)
        case, gene, both = np.exp(
            np.hstack([each @ x[:, part] for each, part in zip(own, parts, strict=True)])
        )
        cells = np.array([np.ones(len(case)), case, gene, case * gene * both])
        if logistic:
            cells *= [1 - carrier, 1 - carrier, carrier, carrier]
        cells /= cells.sum(axis=0)
        means = np.array([cells[1] + cells[3], cells[2] + cells[3], cells[3]])
        weights = cells[3] - means[:, None] * means
        weights[[0, 1], [0, 1]] = means[:2] * (1 - means[:2])
        weights, residuals = weights.reshape(9, -1), observed - means
        score = np.array([residuals[:, part] @ x[:, part].T for part in parts]).reshape(-1, 12)[:, :10]
        blocks = np.array([weights[:, part] @ products[:, part].T for part in parts])
        blocks = blocks.reshape(-1, 3, 3, 4, 4).swapaxes(2, 3).reshape(-1, 12, 12)[:, :10, :10]
        covariance = np.linalg.inv(flat.T @ (blocks @ spread).reshape(flat.shape))
        step = covariance @ (flat.T @ score.ravel())
        beta = beta + step / max(1, abs(step).max())
        if abs(step).max() < 1e-4:
            return beta, covariance
    raise ArithmeticError("no convergence")


def fit_both_ways(studies, name, free):
    """Return each study's own fit, and the fit in which they share the disease model's slopes."""
    slots, shared = np.full((len(studies), 10), -1), [each for each in free if each in (*Study.COMMON, 2, 3)]
    numbers = np.arange(len(studies) * len(free)).reshape(len(studies), -1)
    slots[:, list(free)] = numbers
    beta, covariance = fit_studies(studies, slots, name == "full")
    kept = numbers[:, : 3 + (name == "unconstrained")]
    separate = beta[kept], covariance[kept[:, :, None], kept[:, None]]
    slots[:, shared] = slots[0, shared]
    slots[slots >= 0] = np.unique(slots[slots >= 0], return_inverse=True)[1]
    beta, covariance = fit_studies(studies, slots, name == "full")
    kept = [*slots[0, list(Study.COMMON)], *(slots[:, Study.THETA] if name == "unconstrained" else ())]
    return separate, (beta[kept], covariance[np.ix_(kept, kept)])


def individual_estimates(fits):
    """Apply to all replicates at once what `pooled_case_control` does after its fits."""
    logistic, tied, free = (
        Estimate(*(np.moveaxis(each, 0, -1) for each in fits[name])) for name, _ in Study.FREE
    )
    theta = free.part(slice(3, None))
    priors = estimate_priors(theta.value, theta.se**2)
    beta, covariance = fits["unconstrained"]
    prior = priors.mixture_variance[:, None, None] * np.eye(len(SIZES_5))
    gain = np.linalg.solve(covariance[:, 3:, 3:] + prior, covariance[:, 3:, 2:3])[..., 0]
    linear = scalar(
        beta[:, 2] - (gain * beta[:, 3:]).sum(axis=1),
        (covariance[:, 2, 2] - (gain * covariance[:, 2, 3:]).sum(axis=1)) ** 0.5,
    )
    free = free.part(slice(3))
    found = {
        "logistic": logistic,
        "constrained": tied,
        "unconstrained": free,
        **shrink(Fits(free, tied, tied.covariance), priors),
    }
    return {
        f"ipd {name}": (each.value[-1], each.se[-1])
        for name, each in {**found, "linear_bayes": linear}.items()
    }


def check_against_rarescan(studies, separate, results):
    """The last replicate's quick fits must be those of `gxe` and of `pooled_case_control`."""
    rows = studies[0].rows
    fit = fit_variant(rows[:, 0], rows[:, 1], studies[0].cases, rows[:, 2:], genetic_model="dominant")
    for name, (beta, covariance) in separate.items():
        own = fit.fit(name)
        assert np.allclose(own.beta[1:], beta[0, -1, 1:], atol=1e-4)
        assert np.allclose(own.covariance[1:, 1:], covariance[0, -1, 1:, 1:], rtol=0.01, atol=1e-6)
    rows = np.vstack([each.rows for each in studies])
    table = pooled_case_control(
        outcome=np.concatenate([each.cases for each in studies]),
        genotype=rows[:, 0],
        exposure=rows[:, 1],
        cohort=np.repeat(np.arange(len(SIZES_5)), SIZES_5),
        covariates=rows[:, 2:],
        frequency_covariates=rows[:, 2:],
        genetic_model="dominant",
    )
    for row in table[table.term == "gxe"].itertuples():
        assert np.allclose(
            [each[-1] for each in results[f"ipd {row.estimator}"]], [row.beta, row.se], atol=1e-4
        )


def case_control_setting(rng, arguments, interaction, dependence, standardised):
    """Return each estimator's estimates and standard errors, with a row a population."""
    separate, together = defaultdict(list), defaultdict(list)
    for _ in range(POPULATIONS):
        cohorts = [population(rng, interaction, dependence, standardised) for _ in SIZES_5]
        for _ in range(arguments.replicates // POPULATIONS):
            studies = [Study(rng, *cohort, size) for cohort, size in zip(cohorts, SIZES_5, strict=True)]
            for name, free in Study.FREE:
                for kept, fit in zip((separate, together), fit_both_ways(studies, name, free), strict=True):
                    kept[name].append(fit)
    separate = {
        name: [np.stack(each, axis=1) for each in zip(*fits, strict=True)] for name, fits in separate.items()
    }
    together = {name: [np.stack(each) for each in zip(*fits, strict=True)] for name, fits in together.items()}

    shape = separate["full"][0].shape[:2]
    rows = {"n": np.ones(shape), "exposure_mean": np.zeros(shape)}
    add_fit(rows, "marginal", "dominant", np.full((*shape, 1), np.nan), np.full((*shape, 1, 1), np.nan))
    for name, fit in separate.items():
        add_fit(rows, name, "dominant", *fit)
    columns = pool(rows, "dominant", retrospective=True)
    results = {
        name: (columns[f"beta_{name}"], columns[f"se_{name}"]) for name in PAPER if f"se_{name}" in columns
    }
    results |= individual_estimates(together)
    check_against_rarescan(studies, separate, results)
    return {name: np.reshape(results[name], (2, POPULATIONS, -1)) for name in PAPER}


def case_control(arguments):
    rng = np.random.default_rng(5)
    for index, dependence in enumerate((0.0, 0.2, 0.5)):
        rows = []
        for name, (beta, se) in case_control_setting(rng, arguments, 0.1, dependence, False).items():
            noise = beta.var(axis=1, ddof=1).mean()
            bias = np.sqrt(max(((beta.mean(axis=1) - 0.1) ** 2).mean() - noise / beta.shape[1], 0)) / 0.1
            ours = [
                f"{bias:.2f}",
                f"{se.mean():.3f}",
                f"{noise**0.5:.3f}",
                f"{1000 * ((beta - 0.1) ** 2).mean():.2f}",
            ]
            theirs = PAPER[name] and map(format, PAPER[name][index], ("+.2f", ".3f", ".3f", ".2f"))
            rows.append([name, *(map("{} ({})".format, ours, theirs) if theirs else ours)])
        show([f"theta within {dependence:g}", "Relative bias", "Stated SE", "Empirical SE", "1000 MSE"], rows)
    settings = [(effect, dependence) for effect in (0.2, 0.0) for dependence in (0.0, 0.5)]
    results = [case_control_setting(rng, arguments, *each, True) for each in settings]
    rows = []
    for name, theirs in PAPER.items():
        ours = [f"{(abs(each[name][0] / each[name][1]) > 1.96).mean():.2f}" for each in results]
        rows.append([name, *(map("{} ({:.2f})".format, ours, theirs[3]) if theirs else ours)])
    show(
        [
            "Estimator",
            "Power, theta 0",
            "Power, theta within 0.5",
            "Type I, theta 0",
            "Type I, theta within 0.5",
        ],
        rows,
    )


def tails(_arguments, replicates=100_000, blocks=20):
    """Draw the cohorts' fits from their large-sample distribution, which is cheap enough for small p-values."""
    rng, tied, slopes, variances = np.random.default_rng(6), [], [], []
    for size in SIZES_5:
        people, chances = population(rng, 0.0, 0.0, True)
        each = np.vstack([people[np.searchsorted(each, rng.random(size // 2))] for each in chances])
        fit = fit_variant(
            each[:, 0], each[:, 1], np.repeat([1, 0], size // 2), each[:, 2:], genetic_model="dominant"
        )
        free = fit.fit("unconstrained").covariance
        tied.append(fit.fit("constrained").covariance)
        slopes.append(free[:3, 3] / free[3, 3])
        variances.append(free[3, 3])
    tied, slopes, variances = np.array(tied), np.array(slopes), np.array(variances)
    shape = (len(SIZES_5), replicates // blocks)
    low = np.broadcast_to(tied.transpose(1, 2, 0)[..., None], (3, 3, *shape))
    high = low + np.einsum("ki,kj,k->ijk", slopes, slopes, variances)[..., None]
    columns = {}
    for label, reach, shared in (
        ("0", 0, 0),
        ("within 0.2", 0.2, 0),
        ("within 0.5", 0.5, 0),
        ("0.1 in all", 0, 0.1),
    ):
        found = defaultdict(list)
        for _ in range(blocks):
            theta, noise = (
                shared + rng.uniform(-reach, reach, shape),
                rng.normal(0, variances[:, None] ** 0.5, shape),
            )
            error = np.einsum("kij,jkr->ikr", np.linalg.cholesky(tied), rng.normal(size=(3, *shape)))
            fits = Fits(
                Estimate(error + slopes.T[..., None] * noise, high),
                Estimate(error - slopes.T[..., None] * theta, low),
                low,
            )
            estimates, _, _ = pool_case_control(
                fits, scalar(theta + noise, np.broadcast_to(variances[:, None] ** 0.5, shape))
            )
            for name, estimate in estimates.items():
                found[name].append(estimate.part([2]).neg_log10_p())
        columns[label] = {
            name: f"{(np.array(each) > -np.log10(0.05)).mean() / 0.05:.2f}, {(np.array(each) > 3).mean() * 1e3:.1f}"
            for name, each in found.items()
        }
    show(
        ["Estimator", *(f"theta {label}" for label in columns)],
        [[name, *(each[name] for each in columns.values())] for name in found],
    )


if __name__ == "__main__":
    sections = {"case_control": case_control, "tails": tails}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--replicates", type=int, default=400, help="Replicates of section 5.3.")
    options = parser.parse_args()
    for section in options.sections:
        sections[section](options)
