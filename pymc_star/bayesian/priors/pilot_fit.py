"""A rough fit of one part of a model. It sets the scale of the priors, and steers the samplers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_star.bayesian.priors.scale import PriorScale, latent_moments
from pymc_star.bayesian.priors.working_model import WorkingModel
from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset
from pymc_star.data.groups import Grouping
from pymc_star.estimation.basis import RankError
from pymc_star.estimation.boundedness import NoMaximumError, solve
from pymc_star.estimation.families import TransformationFamily
from pymc_star.estimation.fitting import PartFit, estimate, marginal_fit
from pymc_star.estimation.objective import Objective
from pymc_star.estimation.parameters import Parameters

MOST_EFFECTS = 2  # of a grouping in the pilot fit; with more, integrating them out is slow


@dataclass(frozen=True)
class PilotFit:
    """The maximum of one part's likelihood, or of a simpler model where that has none.

    Attributes
    ----------
    data : Dataset
        The part: the counts, or a hurdle as a probit model.
    objective : Objective
        That of the model which was fitted. It has at most one grouping, and maybe no predictors.
    point : Parameters
        Its maximum.
    given_scale : PriorScale or None
        A scale to use in place of the data's, as a simulation from the prior needs.
    fit : PartFit or None
        The fit that the maximum comes from, if it has the predictors.
    """

    data: Dataset
    objective: Objective
    point: Parameters
    given_scale: PriorScale | None = None
    fit: PartFit | None = None

    @classmethod
    def of(
        cls, data: Dataset, transformation: str | Transformation, *, needs_maximum: bool
    ) -> "PilotFit":
        """Fit with the finest grouping, or failing that with none, or without the predictors."""
        finest = _finest_grouping(data)
        if finest is not None:
            try:
                fit = estimate(data.with_groupings([finest]), transformation)
                return cls(data, fit.objective, fit.point, fit=fit)
            except (NoMaximumError, RankError):
                pass  # the priors of the group SDs are proper, so there is a posterior all the same
        try:
            fit = estimate(data.with_groupings([]), transformation)
        except (NoMaximumError, RankError) as error:
            if needs_maximum:
                raise ValueError(f"With flat priors there is no posterior. {error}") from error
            return cls(data, *marginal_fit(data, transformation))
        return cls(data, fit.objective, fit.point, fit=fit)

    @property
    def family(self) -> TransformationFamily:
        """The transformations among which the posterior lies."""
        return self.objective.family

    @cached_property
    def g(self) -> Transformation:
        """The fitted transformation."""
        return self.family.transformation(self.point.shape)

    @property
    def typical_sd(self) -> float:
        """The fitted SD of a row whose predictors of sigma are average."""
        return self.objective.typical_sd(self.point)

    @cached_property
    def working_model(self) -> WorkingModel:
        """The normal approximation to the likelihood at this fit."""
        return WorkingModel.of(self.data, self.objective, self.point)

    @cached_property
    def prior_scale(self) -> PriorScale:
        """The scale in which the named priors are stated."""
        if self.given_scale is not None:
            return self.given_scale
        mean, sd = latent_moments(self.data, self.g)
        if not self.family.scale_follows_lam:
            return PriorScale(mean, sd)
        return PriorScale(mean, sd, self.family.lam(self.point.shape), self._pivot())

    def _pivot(self) -> float:
        """Return the count t for which sigma / t^lam is uncorrelated with lam.

        Its log is the slope of log sigma on lam along the profile likelihood. Priors that are
        scaled there do not pull lam about, however many coefficients they cover.
        """
        layout = self.objective.layout
        information = self.objective.evaluate(self.point).information
        others = self.objective.directions(lam=False)
        with_lam = information[self.objective.lam_position] @ others
        slopes = solve(others.T @ information @ others, with_lam)
        if slopes is None:
            return self.family.pivot
        log_pivot = (others @ slopes)[layout.start("sigma")]
        return float(np.exp(np.clip(log_pivot, 0, np.log(self.data.largest + 1))))


def _finest_grouping(data: Dataset) -> Grouping | None:
    """Return the grouping with the most groups, among those that are quick to fit."""

    def is_usable(grouping: Grouping) -> bool:
        sizes = np.bincount(grouping.codes, data.frequencies)
        return grouping.design.n_columns <= MOST_EFFECTS and bool(sizes.max() > 1)

    def rank(grouping: Grouping) -> tuple[int, bool]:
        has_intercept = np.ptp(grouping.design.values[:, 0]) == 0
        return grouping.n_groups, bool(has_intercept)

    usable = [grouping for grouping in data.groupings if is_usable(grouping)]
    return max(reversed(usable), key=rank, default=None)
