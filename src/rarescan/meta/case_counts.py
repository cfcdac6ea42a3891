"""The null distribution of a sum of cohorts' scores for a binary trait, rebuilt from their counts.

A cohort's score is the number of minor alleles in cases less its expectation under the covariate model.
The minor allele count, that expectation and the score's variance then fix its distribution closely, however
rare the variant and however few the cases. Dey et al. (2019) do this with one risk for a whole cohort.

Arrays have a row a variant and a column a cohort; `mac` is 0 where a cohort lacks the variant. Where ALT is
a cohort's major allele, `risk` is that of being a control, so that every score counts ALT.
"""

import math

import numpy as np

from rarescan.array_types import Floats
from rarescan.jit import cpu_kernel, vectorised
from rarescan.kernels.distributions import log_add, log_normal_tail

EXACT_MAC = 100
"""Up to this pooled minor allele count, the distribution is convolved exactly."""
METHODS = ("convolution", "saddlepoint", "normal")

_GROUPS = 6
"""Three genotypes in each of two classes of risk."""
_COUNT, _GENOTYPE, _RISK = range(3)
_ONE_STEP_BELOW = 0.2
_AMPLE_INFORMATION = 25.0
"""Above this variance of the score, the normal tail serves within two standard deviations."""
_MAX_STEPS = 100


@vectorised
def _convolve(mac: Floats, risk: Floats, variance: Floats, chances: Floats) -> int:
    """Fill in the distribution of the count in cases, and return its largest value.

    Variance beyond the binomial's means homozygotes: each pair of alleles is then one person with the
    chance that restores it. Variance short of it is ignored, which errs towards larger p-values.
    """
    chances[:] = 0.0
    chances[0], top = 1.0, 0
    for k in range(len(mac)):
        alleles, p, q = int(mac[k] + 0.5), risk[k], 1.0 - risk[k]
        pairs = alleles // 2
        paired = min(max((variance[k] / (p * q) - alleles) / max(2 * pairs, 1), 0.0), 1.0)
        for draw in range(pairs + alleles % 2):
            none, one, two = q, p, 0.0
            if draw < pairs:
                none, one, two = q * (q + paired * p), 2 * p * q * (1.0 - paired), p * (p + paired * q)
            top += 2 if draw < pairs else 1
            for count in range(top, -1, -1):
                chances[count] *= none
                if count >= 1:
                    chances[count] += one * chances[count - 1]
                if count >= 2:
                    chances[count] += two * chances[count - 2]
    return top


@vectorised
def _lay_out_groups(samples: Floats, mac: Floats, risk: Floats, variance: Floats, groups: Floats) -> int:
    """Describe people as groups of one centred genotype and one risk that have the cohorts' variances."""
    used = 0
    for k in range(len(mac)):
        if not mac[k] > 0.0:
            continue
        p, q, mean = risk[k], 1.0 - risk[k], mac[k] / samples[k]
        implied = (variance[k] / (p * q) - mac[k] * (1.0 - mean)) / 2
        homozygotes = min(max(implied, mac[k] * mean / 4), mac[k] / 2)
        explained = variance[k] / (p * q * (mac[k] * (1.0 - mean) + 2 * homozygotes))
        # Two classes of risk, with mean p, account for the variance that covariates take away.
        apart = math.sqrt(max(1.0 - explained, 0.0))
        people = (samples[k] - mac[k] + homozygotes, mac[k] - 2 * homozygotes, homozygotes)
        for copies in range(3):
            for share, chance in ((q, p * (1.0 - apart)), (p, p + q * apart)):
                groups[used, _COUNT] = people[copies] * share * max(explained, 1.0)
                groups[used, _GENOTYPE], groups[used, _RISK] = copies - mean, chance
                used += 1
    return used


@vectorised
def _derivatives(groups: Floats, t: float) -> tuple[float, float, float]:
    """Return the first three derivatives of the score's cumulant generating function at t."""
    first = second = third = odds_ratio = 0.0
    for row in range(len(groups)):
        count, genotype, risk = groups[row, _COUNT], groups[row, _GENOTYPE], groups[row, _RISK]
        if row % 2 == 0:
            odds_ratio = math.exp(min(genotype * t, 300.0))
        total = 1.0 - risk + risk * odds_ratio
        tilted = risk * odds_ratio / total
        spread = count * genotype * genotype * tilted * (1.0 - risk) / total
        first += count * genotype * (tilted - risk)
        second += spread
        third += spread * genotype * (1.0 - 2.0 * tilted)
    return first, second, third


@vectorised
def _solve(groups: Floats, score: float, penalty: float) -> tuple[float, float]:
    """Return the t at which the mean is `score`, and the variance there. `penalty` 0.5 is Firth's."""
    t, low, high, second = 0.0, -math.inf, math.inf, math.nan
    for _ in range(_MAX_STEPS):
        first, second, third = _derivatives(groups, t)
        gap = score - first + penalty * third / second
        if gap * gap <= 1e-10 * second:
            break
        low, high = (t, high) if gap > 0.0 else (low, t)
        t += min(max(gap / second, -2.0), 2.0)
        if not low < t < high:
            t = 0.5 * (low + high)
    return t, second


@vectorised
def _log_tail(groups: Floats, score: float, side: float, lattice: bool) -> float:
    """Return log P(side * S >= score) by Barndorff-Nielsen's formula, or Daniels' on a lattice."""
    t, second = _solve(groups, side * score, 0.0)
    if abs(t) * math.sqrt(second) < 1e-2:
        _, second, third = _derivatives(groups, 0.0)
        return log_normal_tail((score + side * third / (6 * second)) / math.sqrt(second))
    chernoff = -t * side * score
    for row in range(len(groups)):
        x, risk = min(groups[row, _GENOTYPE] * t, 300.0), groups[row, _RISK]
        chernoff += groups[row, _COUNT] * (math.log1p(risk * math.expm1(x)) - risk * x)
    w = math.copysign(math.sqrt(max(-2.0 * chernoff, 1e-300)), side * t)
    v = side * (2.0 * math.sinh(t / 2) if lattice else t) * math.sqrt(second)
    log_p = log_normal_tail(w + math.log(v / w) / w)
    return chernoff if w > 0.0 and not log_p < chernoff else log_p


@cpu_kernel
def pool_scores(
    scores: Floats, samples: Floats, mac: Floats, risk: Floats, variance: Floats, mid_p: bool
) -> Floats:
    """Return log p, an index into `METHODS`, the log odds ratio and its standard error, a row a variant.

    `scores` is already summed over cohorts. The p-value is the chance of a sum at least as far from zero.
    """
    result = np.full((len(scores), 4), np.nan)
    chances, space = np.empty(EXACT_MAC + 1), np.empty((_GROUPS * mac.shape[1], 3))
    for row in range(len(scores)):
        alleles = expected = information = 0.0
        whole = True
        for k in range(mac.shape[1]):
            alleles, expected = alleles + mac[row, k], expected + mac[row, k] * risk[row, k]
            information += variance[row, k]
            whole &= mac[row, k] == math.floor(mac[row, k])
        if not information > 0.0:
            continue
        groups = space[: _lay_out_groups(samples[row], mac[row], risk[row], variance[row], space)]
        size, side = abs(scores[row]), math.copysign(1.0, scores[row])
        beta, curvature = scores[row] / information, information
        if abs(beta) > _ONE_STEP_BELOW or information < _AMPLE_INFORMATION:
            beta, curvature = _solve(groups, scores[row], 0.5)

        observed = np.rint(expected + scores[row])
        whole &= abs(expected + scores[row] - observed) < 1e-2
        p, method = 0.0, 0
        if whole and alleles <= EXACT_MAC:
            for count in range(_convolve(mac[row], risk[row], variance[row], chances) + 1):
                beyond = abs(count - expected) - abs(observed - expected)
                if beyond >= -1e-5:
                    p += chances[count] * (0.5 if mid_p and beyond <= 1e-5 else 1.0)
        if p > 1e-290:
            log_p = math.log(p)
        else:
            lattice = whole and not mid_p
            near = far = size
            if lattice:
                # Each tail starts half a step before its first possible value.
                mirror = side * expected - size
                near, far = size - 0.5, side * expected - math.floor(mirror + 1e-5) - 0.5
            if information > _AMPLE_INFORMATION and size * size < 4.0 * information:
                method, scale = 2, math.sqrt(information)
                log_p = log_add(log_normal_tail(near / scale), log_normal_tail(far / scale))
            else:
                method, log_p = 1, _log_tail(groups, near, side, lattice)
                log_p = log_add(log_p, _log_tail(groups, far, -side, lattice))
        result[row, 0], result[row, 1] = 0.0 if log_p > 0.0 else log_p, method
        result[row, 2], result[row, 3] = beta, curvature**-0.5
    return result
