"""The choices of an interaction analysis, and which of them go together."""

import math
from dataclasses import dataclass

from rarescan.epi.checks import check_choice, check_count, check_fraction
from rarescan.epi.interaction.models import MODELS
from rarescan.errors import InputError

INTERVALS = ("delta", "mover", "profile", "bootstrap", "bayes")
CORRELATIONS = ("exchangeable", "independence")
SD_PRIORS = {"half-cauchy": "half-Cauchy(0, 5)", "gamma": "gamma(2, 0.1)"}


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `fit_interaction`."""

    model: str = "logistic"
    interval: str = "delta"
    level: float = 0.95
    case_control: bool = False
    recode: bool = False
    clustered: bool = False
    correlation: str | None = None
    small_sample: bool = False
    random_intercepts: bool = False
    resamples: int = 1000
    draws: int = 1000
    hpd: bool = False
    prior_sd: float = 10.0
    cluster_prior: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("--model", self.model, MODELS)
        check_choice("--interval", self.interval, INTERVALS)
        check_choice("--correlation", self.correlation or CORRELATIONS[0], CORRELATIONS)
        check_choice("--cluster-prior", self.cluster_prior or "gamma", SD_PRIORS)
        check_fraction("--level", self.level)
        check_count("--resamples", self.resamples, 100)
        check_count("--draws", self.draws, 100)
        check_count("--seed", self.seed, 0)
        if not 0 < self.prior_sd < math.inf:
            raise InputError(f"--prior-sd must be a positive number, not {self.prior_sd:g}")
        for conflict, message in self._conflicts():
            if conflict:
                raise InputError(message)

    @property
    def bayesian(self) -> bool:
        return self.interval == "bayes"

    @property
    def mixed(self) -> bool:
        """Whether clusters have random intercepts."""
        return self.random_intercepts or (self.clustered and self.bayesian)

    @property
    def working_correlation(self) -> str:
        return self.correlation or ("independence" if self.interval == "profile" else "exchangeable")

    def _conflicts(self) -> list[tuple[bool, str]]:
        gee = self.clustered and not self.mixed
        needs_gee = "applies to GEE: it needs --cluster, without --random-intercepts or --interval bayes"
        return [
            (
                self.case_control and MODELS[self.model].link != "logit",
                f"--model {self.model} estimates risks, which a case-control study cannot; use logistic",
            ),
            (
                self.bayesian and self.model == "poisson",
                "--interval bayes needs a likelihood for a binary outcome; use --model log-binomial",
            ),
            (self.random_intercepts and not self.clustered, "--random-intercepts needs --cluster"),
            (
                self.mixed and self.model == "linear-risk",
                "--model linear-risk has no random-intercept form; use GEE, or --model log-binomial",
            ),
            (self.correlation is not None and not gee, f"--correlation {needs_gee}"),
            (self.small_sample and not gee, f"--small-sample {needs_gee}"),
            (
                self.small_sample and self.interval == "bootstrap",
                "--small-sample corrects the sandwich variance, which --interval bootstrap does not use",
            ),
            (
                self.interval == "profile" and self.correlation == "exchangeable",
                "exchangeable GEE has no likelihood to profile; use --correlation independence",
            ),
            (self.hpd and not self.bayesian, "--hpd needs --interval bayes"),
            (self.prior_sd != 10 and not self.bayesian, "--prior-sd needs --interval bayes"),
            (
                self.cluster_prior is not None and not (self.bayesian and self.clustered),
                "--cluster-prior needs --cluster and --interval bayes",
            ),
        ]
