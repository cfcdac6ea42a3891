"""Pool simulated fits as `meta` pools a block of variants, a replicate in the place of a variant."""

import numpy as np

from benchmarks.markdown import print_header, print_row
from rarescan.io.summaries import gxe as gxe_summary
from rarescan.meta.interaction import InteractionAnalysis


def show(header, rows):
    print_header(*header)
    for row in rows:
        print_row(*row)
    print(flush=True)


def add_fit(rows, name, model, beta, covariance):
    """Store fits with shape (cohorts, replicates, terms...) as `meta` holds a block of variants."""
    rows.update(zip(gxe_summary.estimate_columns(name, model), np.moveaxis(beta, -1, 0), strict=True))
    for column, first, second in gxe_summary.covariance_columns(name, model, robust=False):
        rows[column] = covariance[..., first, second]


def pool(rows, model, retrospective):
    rows["exposure_origin"] = rows["exposure_mean"]
    with np.errstate(all="ignore"):
        analysis = InteractionAnalysis(model, retrospective, False, whole_vectors=True)
        pooled = analysis.pool(rows, np.zeros(rows["n"].shape, bool))
    return {name: column.values for name, column in pooled.columns.items()}
