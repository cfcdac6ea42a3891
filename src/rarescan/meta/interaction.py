"""Pooling gene-environment interactions: from the cohorts' stored fits to the columns of the result."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rarescan.array_types import Flags, Floats
from rarescan.io.results import Column
from rarescan.io.summaries import gxe as gxe_summary
from rarescan.meta import awe
from rarescan.meta.analysis import ENDINGS, Pooled, effect_columns
from rarescan.meta.empirical_bayes import Fits, pool_case_control
from rarescan.meta.estimate import Estimate, apply, sandwich


@dataclass(frozen=True)
class InteractionAnalysis:
    """Applies Li's chapter 4, or with `retrospective` fits chapter 5."""

    genetic_model: str
    retrospective: bool
    robust: bool
    whole_vectors: bool = False
    """Pool case-control fits with their main effects, as Li does. That is valid only if all cohorts share them."""

    @property
    def kind(self) -> str:
        return "case_control" if self.retrospective else "interaction"

    @property
    def headline(self) -> str:
        return "eb1" if self.retrospective else "awe"

    @property
    def can_swap(self) -> bool:
        return self.genetic_model in ("additive", "codominant")

    @property
    def _width(self) -> int:
        return len(gxe_summary.suffixes(self.genetic_model))

    @property
    def _product_terms(self) -> slice:
        return slice(self._width + 1, 2 * self._width + 1)

    def pool(self, rows: Mapping[str, Floats], swapped: Flags) -> Pooled:
        means, width = rows["exposure_mean"], self._width
        sizes = np.where(np.isfinite(means), np.where(rows["n"] > 0, rows["n"], 1.0), 0.0)
        centre = np.nansum(sizes * means, axis=0) / np.maximum(sizes.sum(axis=0), 1.0)
        # Without a cohort's mean, there is no telling whether its genetic effect is at zero or at that mean.
        shift = np.where(np.isnan(means) & sizes.any(axis=0), np.nan, centre - rows["exposure_origin"])
        marginal, full = (self._gather(rows, fit, swapped, shift) for fit in ("marginal", "full"))
        interaction = full.part(self._product_terms)
        used = interaction.defined & (interaction.se > 0).all(axis=0)
        full, interaction = full.where(used), interaction.where(used)
        cohorts = effect_columns(interaction) | effect_columns(marginal, "_marginal")
        pooled = Pooled(used, cohorts | {"exposure_mean": means})

        within = awe.random_effects(interaction)
        if self.retrospective:
            self._add_case_control(pooled, rows, swapped, shift, full, within.fixed)
        else:
            self._add_adaptive(pooled, rows, marginal, full, within.fixed)
        pooled.add_estimates(uivw=within.fixed, random=within.random)
        pooled.add_heterogeneity(within)
        # Leaving out the exposure's own effect lets it differ between cohorts (Manning et al. 2011).
        joint = awe.pool_all(full.part([term for term in range(2 * width + 1) if term != width]), used)
        pooled.add(**effect_columns(joint.part(slice(width)), "_g"), neg_log10_p_joint=joint.neg_log10_p())
        pooled.add(exposure_mean=np.where(sizes.any(axis=0), centre, np.nan))
        pooled.add_estimates(marginal=awe.pool_all(marginal, marginal.defined))
        return pooled

    def _add_adaptive(
        self, pooled: Pooled, rows: Mapping[str, Floats], marginal: Estimate, full: Estimate, uivw: Estimate
    ) -> None:
        means, variances, width = rows["exposure_mean"], rows["exposure_variance"], self._width
        mr = awe.meta_regression(marginal, means, np.sqrt(abs(variances))).slope
        mivw = awe.pool_all(full, pooled.used).part(self._product_terms)
        mivw2 = awe.pool_all(full.part(slice(width, None)), pooled.used).part(slice(1, None))
        q_exposure = awe.exposure_heterogeneity(rows["n"], means, variances, pooled.used)
        combined, weight = awe.adaptively_weighted(uivw, mr)
        difference = awe.ecological_difference(uivw, mr)

        pooled.add_headline(combined.neg_log10_p())
        pooled.add_estimates(awe=combined)
        pooled.add(weight_mr=weight)
        pooled.add(
            **{
                f"z_ecological{end}": z
                for end, z in zip(ENDINGS, difference.value / difference.se, strict=False)
            }
        )
        pooled.add(neg_log10_p_ecological=difference.neg_log10_p(), q_exposure=q_exposure)
        pooled.add_estimates(
            mr=mr,
            mivw=mivw,
            mivw2=mivw2,
            awe2=awe.adaptively_weighted(mivw2, mr)[0],
            two_stage=awe.two_stage(uivw, mr, q_exposure),
        )

    def _add_case_control(
        self,
        pooled: Pooled,
        rows: Mapping[str, Floats],
        swapped: Flags,
        shift: Floats,
        full: Estimate,
        uivw: Estimate,
    ) -> None:
        shared = slice(2 * self._width + 1) if self.whole_vectors else self._product_terms
        free, tied = (self._gather(rows, fit, swapped, shift) for fit in ("unconstrained", "constrained"))
        # Under the model, the covariance of the two fits is the constrained one's own.
        cross = self._gather_cross(rows, swapped, shift) if self.robust else tied.covariance
        estimates, priors, used = pool_case_control(
            Fits(free.part(shared), tied.part(shared), cross[shared, shared]), free.part(slice(-1, None))
        )
        estimates["logistic"] = awe.pool_all(full.part(shared), pooled.used)
        estimates = {name: each.part(slice(-self._width, None)) for name, each in estimates.items()}
        # The headline must rest on the cohorts that `n` and `direction` count.
        pooled.logistic_only = (used != pooled.used).any(axis=0)
        pooled.add_headline(uivw.where(pooled.logistic_only, estimates["eb1"]).neg_log10_p())
        pooled.add_estimates(eb1=estimates.pop("eb1"), **estimates)
        pooled.columns["n_studies_eb"] = Column("integer", used.sum(axis=0))
        pooled.add(tau2_theta=priors.tau2)

    def _gather(self, rows: Mapping[str, Floats], fit: str, swapped: Flags, shift: Floats) -> Estimate:
        """Return the cohorts' fits on the variant's ALT, with the genetic effect at one common exposure."""
        value = np.array([rows[name] for name in gxe_summary.estimate_columns(fit, self.genetic_model)])
        covariance = np.empty((len(value), *value.shape))
        for name, row, column in gxe_summary.covariance_columns(fit, self.genetic_model, robust=False):
            covariance[row, column] = covariance[column, row] = rows[name]
        if swapped.any():
            # Other programs give only some terms, and those never depend on the rest. So an absent term counts
            # as 0 in the product, and adding 0 * part makes it NaN again.
            part, matrix = value[:, swapped], gxe_summary.other_allele(fit, self.genetic_model)
            value[:, swapped] = apply(matrix, np.nan_to_num(part)) + 0 * part
            _recode(covariance, matrix, swapped)
        if fit != "marginal":
            for array in (value, covariance, covariance.swapaxes(0, 1)):
                array[: self._width] += shift * array[self._product_terms]
        return Estimate(value, covariance)

    def _gather_cross(self, rows: Mapping[str, Floats], swapped: Flags, shift: Floats) -> Floats:
        size = 2 * self._width + 1
        names = [name for name, row, _ in gxe_summary.cross_columns(self.genetic_model) if row < size]
        cross = np.array([rows[name] for name in names]).reshape(size, size, *shift.shape)
        _recode(cross, gxe_summary.other_allele("constrained", self.genetic_model), swapped)
        for array in (cross, cross.swapaxes(0, 1)):
            array[: self._width] += shift * array[self._product_terms]
        return cross


def _recode(covariance: Floats, matrix: Floats, swapped: Flags) -> None:
    part = covariance[:, :, swapped]
    covariance[:, :, swapped] = sandwich(matrix, np.nan_to_num(part), matrix) + 0 * part
