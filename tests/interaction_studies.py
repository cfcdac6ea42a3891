"""Small studies for the tests of `epi interaction`."""

import numpy as np
import pandas as pd

from rarescan.epi import fit_interaction


def counts(cases, controls):
    return pd.DataFrame({"a": [0, 1, 0, 1], "b": [0, 0, 1, 1], "y": cases, "controls": controls})


ORAL_CANCER = counts([3, 8, 6, 225], [20, 18, 12, 166])
"""Rothman and Keller (1972): smoking and alcohol."""


def cohort(people=600, clusters=30, sd=0.0, risks=(0.15, 0.25, 0.3, 0.5), seed=0):
    random = np.random.default_rng(seed)
    cell, site = random.integers(4, size=people), random.integers(clusters, size=people)
    age = random.uniform(20, 60, people)
    risk = np.array(risks)[cell] * np.exp(0.008 * (age - 40) + random.normal(0, sd, clusters)[site])
    outcome = (random.random(people) < risk).astype(int)
    return pd.DataFrame({"y": outcome, "a": cell & 1, "b": cell >> 1, "age": age, "site": site})


def fit(data, **settings):
    if "controls" in data:
        settings["controls"] = "controls"
    return fit_interaction(data, outcome="y", exposures=["a", "b"], **settings)


def row(result, term="RERI"):
    return result.table.set_index("term").loc[term]


def interval(result, term="RERI"):
    return row(result, term)[["estimate", "lower", "upper"]].to_numpy(float)


def product_design(data):
    return np.column_stack([np.ones(len(data)), data["a"], data["b"], data["a"] * data["b"], data["age"]])
