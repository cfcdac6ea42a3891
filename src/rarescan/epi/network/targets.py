"""From target statistics to the coefficients of formation, in the limit of a large network.

Two people of statuses s and t with d and e partners pair up at the rate `rate[s, t] * weight[s, d] *
weight[t, e]`, with degrees cut off at 2, and part at the rate `1 / duration[s, t]`. The process is reversible,
and its equilibrium is the exponential random graph model whose statistics are the partnerships of each pair of
statuses, and the isolated and the concurrent people of each status.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rarescan.array_types import Floats
from rarescan.epi.network.kernels import Formation
from rarescan.epi.network.model import NetworkModel
from rarescan.epi.network.schema import STATUSES

_ROUNDING = 0.005
"""How far targets may contradict each other, relative to their size, because they were rounded."""
_EXACT = 1e-9


class Targets(NamedTuple):
    partnerships: Floats
    """Symmetric, by the two statuses."""
    isolated: Floats
    concurrent: Floats
    """Shares, or NaN where the term is left out."""


def initial_formation(model: NetworkModel) -> tuple[Targets, Formation]:
    """Solve the moment equations, or say which target no network can meet."""
    sizes, degree = model.sizes, model.by_status("network.mean_degree")
    partnerships = _partnerships(model)
    pairs = np.outer(sizes, sizes).astype(float)
    np.fill_diagonal(pairs, sizes * (sizes - 1) / 2)
    impossible = np.argwhere((partnerships >= pairs) & (pairs > 0))
    if len(impossible):
        s, t = impossible[0]
        model.fail(
            f"network.mean_degree.{STATUSES[s]}",
            f"with this homophily it takes {partnerships[s, t]:,.1f} {STATUSES[s]}-{STATUSES[t]} "
            f"partnerships, but the population has only {pairs[s, t]:,.0f} such pairs",
        )
    duration = np.full((3, 3), model["network.duration_days.discordant"])
    np.fill_diagonal(duration, model.by_status("network.duration_days"))
    weight = np.array(
        [_weights(model, STATUSES[s]) / degree[s] if sizes[s] else np.ones(3) for s in range(3)]
    )
    _check_stable(model, partnerships, weight * degree[:, None])
    rate = partnerships / np.where(pairs > 0, pairs - partnerships, 1) / duration
    targets = Targets(
        partnerships, model.by_status("network.isolated"), model.by_status("network.concurrent")
    )
    return targets, Formation(rate, weight, duration)


def _partnerships(model: NetworkModel) -> Floats:
    """With three groups, the partners that each has outside itself fix all three discordant counts."""
    ends = model.sizes * model.by_status("network.mean_degree")
    inside = ends * model.by_status("network.homophily")
    outside = ends - inside
    most = int(outside.argmax())
    others = outside.sum() - outside[most]
    if outside[most] - others > _ROUNDING * ends[most]:
        model.fail(
            f"network.homophily.{STATUSES[most]}",
            f"impossible: this group would have {outside[most]:,.0f} partners of another status, and the other "
            f"groups have only {others:,.0f} to match; raise it to {1 - others / ends[most]:.3f} or more, "
            "or lower theirs",
        )
    counts = np.maximum(outside[:, None] + outside - outside.sum() / 2, 0) * np.outer(ends > 0, ends > 0)
    np.fill_diagonal(counts, inside / 2)
    return counts


def _check_stable(model: NetworkModel, partnerships: Floats, weight: Floats) -> None:
    """Refuse a degenerate model, in which partnerships breed partnerships until the network is empty or crowded.

    If a group meets 1% more offers, its own offers rise by its degrees' variance / mean - 1 percent.
    """
    degrees = np.arange(2000)
    with np.errstate(divide="ignore"):
        logs = np.log(weight[:, np.minimum(degrees[:-1], 2)] / degrees[1:]).cumsum(axis=1)
    law = special.softmax(np.column_stack([np.zeros(3), logs]), axis=1)
    mean = law @ degrees
    dispersion = np.where(model.sizes > 0, law @ degrees**2 / mean - mean, 1)
    ends = partnerships + np.diag(partnerships.diagonal())
    feedback = ends / np.maximum(ends.sum(axis=1, keepdims=True), _EXACT) * (dispersion - 1)
    if np.linalg.eigvals(feedback).real.max() >= 1:
        worst = int(dispersion.argmax())
        model.fail(
            f"network.isolated.{STATUSES[worst]}",
            f"impossible for this model: the degrees' variance would be {dispersion[worst]:.1f} times their mean, "
            "and from about 2 the network is unstable; lower this share or the mean degree",
        )


def _weights(model: NetworkModel, status: str) -> Floats:
    """The relative rates at which people with 0, 1 and more partners find another. They average the mean degree.

    In equilibrium, degree d has the share p(d) with p(d + 1) (d + 1) = p(d) weight(d). From 2 upwards that is a
    Poisson law, whose parameter z is set by the mean degree.
    """
    mean, isolated, concurrent = (
        model[f"network.{key}.{status}"] for key in ("mean_degree", "isolated", "concurrent")
    )
    if math.isnan(isolated) and math.isnan(concurrent):
        return np.full(3, mean)

    def shares(z: float) -> tuple[float, float, float]:
        if math.isnan(isolated):
            return (1 - concurrent) / (1 + z), (1 - concurrent) * z / (1 + z), concurrent
        if math.isnan(concurrent):
            several = (1 - isolated) * special.gammainc(2, z) / special.gammainc(1, z)
            return isolated, 1 - isolated - several, several
        return isolated, 1 - isolated - concurrent, concurrent

    def excess(z: float) -> float:
        _, one, several = shares(z)
        return one + several * z * special.gammainc(1, z) / special.gammainc(2, z) - mean

    def fail(key: str, cause: str) -> None:
        model.fail(f"network.{key}.{status}", f'impossible: {cause}; change one, or make it "free"')

    if isolated == 0:
        model.fail(f"network.isolated.{status}", "must be above 0, because partnerships end")
    if np.nansum([isolated, concurrent]) > 1 - _EXACT:
        key = "concurrent" if math.isnan(isolated) else "isolated"
        fail(key, "the isolated and concurrent shares leave nobody with one partner")
    low, high = _EXACT, 1e6
    given = " and ".join(
        f"{key} {value:g}"
        for key, value in (("isolated", isolated), ("concurrent", concurrent))
        if not math.isnan(value)
    )
    key = "isolated" if math.isnan(concurrent) else "concurrent"
    if excess(low) > _ROUNDING * mean or (excess(low) >= 0 and math.isnan(isolated)):
        fail(key, f"with {given} the mean degree is at least {excess(low) + mean:.4g}, not {mean:g}")
    if excess(high) < -_ROUNDING * mean or (excess(high) <= 0 and math.isnan(isolated)):
        fail(key, f"with {given} the mean degree is at most {excess(high) + mean:.4g}, not {mean:g}")
    z = optimize.brentq(excess, low, high) if excess(low) < -_EXACT and excess(high) > 0 else low
    none, one, several = shares(z)
    two = several * math.exp(-z) * z**2 / 2 / special.gammainc(2, z)
    if one <= 0:
        fail(key, f"with {given} and a mean degree of {mean:g} nobody has one partner")
    return np.array([one / none, 2 * two / one, z if several else 0])
