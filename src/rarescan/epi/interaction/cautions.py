"""Warnings about results that are computed rightly and may still mislead."""

from collections.abc import Iterator

import numpy as np

from rarescan.epi.interaction.inference import Inference
from rarescan.epi.interaction.models import MODELS
from rarescan.epi.risk_ratio.inference import FEWEST_CLUSTERS

_COMMON = 0.1
_FEW_CLUSTERS = 40
_FEW = 5


def cautions(inference: Inference, tests: bool) -> list[str]:
    if np.isnan(inference.parameters).any():
        return []
    return [*_on_scale(inference), *_on_cells(inference), *_on_clusters(inference, tests)]


def _on_scale(inference: Inference) -> Iterator[str]:
    model, study = MODELS[inference.options.model], inference.study
    risks = np.divide(*study.cell_counts)
    if model.link == "logit" and not inference.options.case_control and risks.max() > _COMMON:
        yield (
            f"RERI, AP and S come from odds ratios, and the outcome is common (up to {risks.max():.0%} in a cell), "
            "so they can differ in size and sign from those of risks. For a cohort or trial, use --model "
            "log-binomial or poisson. If people were sampled by outcome, use --case-control: IC and the risks "
            "then mean nothing."
        )
    highest = (study.matrix @ inference.parameters[: study.matrix.shape[1]]).max()
    if model.variance == "poisson" and highest > 1e-6:
        yield f"Fitted risks reach {np.exp(highest):.3g}, so the Poisson model does not suit everyone."


def _on_cells(inference: Inference) -> Iterator[str]:
    options, cells = inference.options, inference.parameters[:4]
    if cells.min() < cells[0] - 1e-9:
        yield (
            f"{inference.labels.cell(int(cells.argmin()))} has a lower risk than the reference. RERI, AP and S are "
            "meant for harmful exposures: --recode makes the lowest cell the reference."
        )
    cases, totals = inference.study.cell_counts
    fewest = np.minimum(cases, totals - cases)
    if options.interval == "delta" and fewest.min() < _FEW:
        yield (
            f"{inference.labels.cell(int(fewest.argmin()))} has under {_FEW} cases or controls, where delta "
            "intervals are poor. Use --interval profile or bayes."
        )


def _on_clusters(inference: Inference, tests: bool) -> Iterator[str]:
    options, study = inference.options, inference.study
    if study.clusters is None:
        return
    if inference.withheld:
        yield (
            f"No interval or p-value for {', '.join(inference.withheld)}: in effect fewer than {FEWEST_CLUSTERS} "
            "clusters decide the estimate, too few to give its variance."
        )
    clusters = len(study.cluster_starts)
    sandwich = tests or not options.mixed or options.model == "poisson"
    if sandwich and clusters < _FEW_CLUSTERS and not options.small_sample:
        yield f"With {clusters} clusters, sandwich variances tend to be too small. GEE has --small-sample."
    spans = [len(np.unique(study.clusters[study.cells == cell])) for cell in range(4)]
    if sandwich and min(spans) < _FEW:
        cell = inference.labels.cell(int(np.argmin(spans)))
        yield f"{cell} occurs in only {min(spans)} of the clusters, too few to estimate its variance."
    if options.mixed and inference.parameters[-1] < 1e-3:
        yield "The cluster SD is estimated as zero, so the clusters play no part. --interval bayes allows for them."
    if options.mixed and options.model == "log-binomial":
        from rarescan.epi.interaction.random_intercepts import excess_clustering, invalid_share

        share = invalid_share(study, inference.parameters)
        if share > 0.05:
            yield (
                f"Normal intercepts would put a risk above 1 in {share:.0%} of clusters. They are cut off there, "
                "which can bias the ratios and inflates IC and the risks: compare with GEE."
            )
        if excess_clustering(study, inference.parameters) > 3:
            yield (
                "Clusters differ more than log-binomial intercepts can while risks stay under 1, so these "
                "intervals may be too narrow. Use GEE, or --model logistic."
            )
