"""Incidence, infections averted and synergy, from the replicates of each scenario."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rarescan.array_types import Floats
from rarescan.epi.network.epidemic import GROUPS
from rarescan.epi.network.model import BASELINE, NetworkModel
from rarescan.epi.network.monte_carlo import divide, linearised_row, median_row, ratio_row, spread_over
from rarescan.epi.result import Row

_Measured = tuple[Row, Floats]
"""A row, and the value in each replicate."""


def effect_rows(model: NetworkModel, runs: pd.DataFrame) -> list[dict[str, Any]]:
    """Contrasts pair each replicate with its own baseline, which cancels most of the noise."""
    outcomes = {
        str(name): {
            str(column): values.to_numpy(float) for column, values in rows.drop(columns="scenario").items()
        }
        for name, rows in runs.groupby("scenario", sort=False)
    }
    baseline, rows = outcomes[BASELINE], []
    for name, own in outcomes.items():
        measured = [(median_row("incidence", own["incidence"], "per 100 person-years"), own["incidence"])]
        measured.append(_mean("infections", own["infections"], "infections"))
        if name != BASELINE:
            parts = [outcomes[part]["infections"] for part in model.scenarios[name].parts]
            measured += _contrasts(baseline["infections"], own["infections"], parts)
        measured += _pathways(own, baseline)
        rows += [
            row._asdict()
            | {"term": f"{row.term}: {name}", "scenario": name, "measure": row.term}
            | spread_over(values)
            for row, values in measured
        ]
    return rows


def _mean(measure: str, values: Floats, scale: str) -> _Measured:
    defined = values[~np.isnan(values)]
    return linearised_row(measure, defined.mean() if len(defined) else math.nan, defined, scale), values


def _percent(measure: str, top: Floats, bottom: Floats, scale: str = "percent of baseline") -> _Measured:
    numbers = 100 * np.array(ratio_row(measure, top, bottom, scale)[1:5])
    return Row(measure, *numbers.tolist())._replace(scale=scale), 100 * divide(top, bottom)


def _contrasts(baseline: Floats, own: Floats, parts: Sequence[Floats]) -> Iterator[_Measured]:
    averted = baseline - own
    yield _mean("infections averted", averted, "infections")
    yield _percent("percent averted", averted, baseline)
    if parts:
        yield _percent("synergy", averted - sum(baseline - part for part in parts), baseline)
        yield _synergy_ratio(np.array([own, baseline, *parts]))


def _synergy_ratio(infections: Floats) -> _Measured:
    """The combination's relative risk over the product of its parts'. Rows: it, the baseline, the parts."""
    parts = len(infections) - 2
    powers, means = np.array([1, parts - 1, *[-1] * parts]), infections.mean(axis=1)
    each = np.exp(powers @ np.log(np.where(infections > 0, infections, np.nan)))
    if not means.all():
        return Row("synergy ratio", math.nan, scale="ratio"), each
    row = linearised_row("synergy ratio", powers @ np.log(means), (powers / means) @ infections, "ratio")
    estimate, lower, upper = np.exp([row.estimate, row.lower, row.upper])
    return row._replace(estimate=estimate, lower=lower, upper=upper), each


def _pathways(own: dict[str, Floats], baseline: dict[str, Floats]) -> Iterator[_Measured]:
    yield _mean("tests", own["tests"], "tests")
    yield _mean("days to diagnosis", own["days_to_diagnosis"], "days")
    load, baseline_load = (
        np.sum([each[f"load_{group}"] for group in GROUPS], axis=0) for each in (own, baseline)
    )
    yield _percent("viral load", load, baseline_load)
    for group in GROUPS:
        words = group.replace("_", "-")
        yield _percent(f"viral load in {words}", own[f"load_{group}"], baseline_load)
        yield _percent(f"from {words}", own[f"from_{group}"], own["infections"], "percent of infections")
