"""Slow, plain versions of the statistics, which share no code with the package."""

import functools
import itertools
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special, stats

comb = functools.cache(math.comb)


def hypergeometric_p(y, calls, strata=None, tie_weight=1):
    return float(hypergeometric_fraction(y, calls, strata, tie_weight))


def hypergeometric_fraction(y, calls, strata=None, tie_weight=1):
    """Return the exact permutation p-value of a binary trait, in integers, with no covariates but strata."""
    strata = np.zeros(len(y)) if strata is None else np.asarray(strata)
    ways, centre = {0: 1}, Fraction(0)
    for stratum in np.unique(strata):
        inside = (strata == stratum) & (calls >= 0)
        size, cases = int(inside.sum()), int(y[inside].sum())
        hets, homs = int((calls[inside] == 1).sum()), int((calls[inside] == 2).sum())
        centre += Fraction((hets + 2 * homs) * cases, size)
        here, joined = defaultdict(int), defaultdict(int)
        for ones, twos in itertools.product(range(hets + 1), range(homs + 1)):
            if ones + twos <= cases:
                rest = comb(size - hets - homs, cases - ones - twos)
                here[ones + 2 * twos] += comb(hets, ones) * comb(homs, twos) * rest
        for (a, first), (b, second) in itertools.product(ways.items(), here.items()):
            joined[a + b] += first * second
        ways = joined
    observed = abs(int(y @ np.maximum(calls, 0)) - centre)
    beyond = sum(count for total, count in ways.items() if abs(total - centre) > observed)
    tied = sum(count for total, count in ways.items() if abs(total - centre) == observed)
    return (beyond + Fraction(tie_weight) * tied) / Fraction(sum(ways.values()))


def null_fit(y, design):
    """Return fitted values and weights."""
    if set(np.unique(y)) <= {0, 1}:
        fitted = sm.Logit(y, design).fit(disp=0, tol=1e-13).predict()
        return fitted, fitted * (1 - fitted)
    return sm.OLS(y, design).fit().predict(), np.ones(len(y))


def imputed(calls):
    return np.where(calls < 0, calls[calls >= 0].mean(), calls)


def adjusted(genotypes, design, weights):
    """Remove from each row its weighted projection on the covariates."""
    return (
        genotypes
        - genotypes @ (weights[:, None] * design) @ np.linalg.inv(design.T * weights @ design) @ design.T
    )


def permutation_p(y, design, calls, strata, *, standardized=False, tie_weight=1.0, draws=None, rng=None):
    """Shuffle whole genotype vectors among the called samples of each stratum; all ways if `draws` is None."""
    fitted, weights = null_fit(y, design)
    residuals, groups = (y - fitted) * (calls >= 0), [(strata == s) & (calls >= 0) for s in np.unique(strata)]
    for group in groups:
        residuals[group] -= residuals[group].mean()

    def statistic(genotypes):
        scores = abs(genotypes @ residuals)
        return (
            scores / np.sqrt(adjusted(genotypes, design, weights) ** 2 @ weights) if standardized else scores
        )

    observed, blank = statistic(imputed(calls)), imputed(calls) * (calls < 0)
    if draws is None:
        carriers = np.flatnonzero(calls > 0)
        places = itertools.product(*(np.flatnonzero((strata == strata[i]) & (calls >= 0)) for i in carriers))
        places = np.array([place for place in places if len(set(place)) == len(place)])
        shuffled = np.tile(blank, (len(places), 1))
        np.put_along_axis(shuffled, places, calls[carriers], axis=1)
    else:
        shuffled = np.tile(imputed(calls), (draws, 1))
        for group in groups:
            shuffled[:, group] = rng.permuted(shuffled[:, group], axis=1)
    excess = statistic(shuffled) - observed
    return np.mean((excess > 1e-9) + tie_weight * (abs(excess) <= 1e-9))


def saddlepoint_log_p(y, design, calls):
    """Return Barndorff-Nielsen's two-sided log p from all samples, within Chernoff's bound."""
    risk, weights = null_fit(y, design)
    a = adjusted(imputed(calls), design, weights)
    score, tails = abs(a @ (y - risk)), []
    for b in (a, -a):
        if np.maximum(b * (1 - risk), -b * risk).sum() <= score:
            continue
        t = optimize.brentq(
            lambda t, b=b: b @ (special.expit(special.logit(risk) + t * b) - risk) - score, 0, 1e9
        )
        tilted = special.expit(special.logit(risk) + t * b)
        w = np.sqrt(
            2 * (t * score - (np.logaddexp(np.log1p(-risk), np.log(risk) + t * b) - t * b * risk).sum())
        )
        v = t * np.sqrt(b**2 @ (tilted * (1 - tilted)))
        tails.append(min(stats.norm.logsf(w + np.log(v / w) / w), -(w**2) / 2))
    return special.logsumexp(tails)


def firth(y, design, calls):
    """Return beta, its standard error and the likelihood-ratio statistic, from a general optimiser."""
    x = np.column_stack([np.linalg.qr(design)[0] * len(y) ** 0.5, imputed(calls)])

    def loss(coefficients):
        log_odds = x[:, : len(coefficients)] @ coefficients
        risk = special.expit(log_odds)
        information = x.T * (risk * (1 - risk)) @ x
        leverage = risk * (1 - risk) * np.einsum("ij,ij->i", x @ np.linalg.pinv(information), x)
        value = (np.logaddexp(0, log_odds) - y * log_odds).sum() - np.linalg.slogdet(information)[1] / 2
        return value, -(x.T @ (y - risk + leverage * (0.5 - risk)))[: len(coefficients)]

    restricted = optimize.minimize(loss, np.zeros(x.shape[1] - 1), jac=True, tol=1e-9)
    full = optimize.minimize(loss, np.append(restricted.x, 0), jac=True, tol=1e-9)
    risk = special.expit(x @ full.x)
    return (
        full.x[-1],
        np.linalg.inv(x.T * (risk * (1 - risk)) @ x)[-1, -1] ** 0.5,
        2 * (restricted.fun - full.fun),
    )
