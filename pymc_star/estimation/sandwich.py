"""How much each row moves the estimates, and the covariance that follows from that.

A row's influence value is the inverse information times its score. An estimate's error is the
total of these values over the rows, so its variance is that of a total, by whatever design drew the
rows. docs/method/inference.md, "Influence values", has the formulas.

Outside the jackknife of smooths, no matrix with a row for each row of the data is made. Such values
are passed as `Values`: functions from some rows to their values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_star.core.common import Array, RowIndex
from pymc_star.data.dataset import Dataset
from pymc_star.data.survey_design import Replicates
from pymc_star.estimation.fitting import PartFit
from pymc_star.estimation.parameters import Parameters
from pymc_star.estimation.plug_in import TwoStepCorrection
from pymc_star.estimation.score_changes import ScoreChange, score_changes
from pymc_star.estimation.scores import Scores
from pymc_star.estimation.variance import square_root, total_variance, uncorrected_variance
from pymc_star.survey.totals import (
    Values,
)


def in_whole(data: Dataset, submodel: Dataset, values: Values) -> Values:
    """Return a submodel's values by the whole model's rows, with 0 for the rows that it lacks."""
    is_member = data.members(submodel)
    if isinstance(is_member, slice):
        return values
    position_in_submodel = np.cumsum(is_member) - 1

    def padded(rows: RowIndex) -> Array:
        present = is_member[rows]
        of_members = values(position_in_submodel[rows][present])
        result = np.zeros((len(present), of_members.shape[1]))
        result[present] = of_members
        return result

    return padded


@dataclass(frozen=True)
class PartInfluence:
    """The influence of the rows on one part's parameters, which is `loadings` times their sources.

    A row's sources are its whitened score, whose total has variance 1 if the model is true, and
    then, with `two_step`, how far it moves the anchors of a plug-in g. Any
    `score_changes` are added to the scores.
    """

    fit: PartFit
    two_step: TwoStepCorrection | None = None
    score_changes: Sequence[ScoreChange] = ()

    @cached_property
    def scores(self) -> Scores:
        """The rows' weighted scores, in the step coordinates of the objective."""
        return self.fit.objective.scores(self.fit.point)

    def _scores_along(self, directions: Array, rows: RowIndex) -> Array:
        changes = (change.along(directions, rows) for change in self.score_changes)
        return sum(changes, start=self.scores.along(directions, rows))

    @property
    def extended_fit(self) -> PartFit:
        """The fit whose parameters include the anchors, if there are any."""
        return self.fit if self.two_step is None else self.two_step.fit

    @property
    def n_scores(self) -> int:
        """The number of whitened scores, which is that of the free parameters."""
        return int(self.fit.step_cov_factor.shape[1])

    @cached_property
    def loadings(self) -> Array:
        """How each source moves each parameter of `extended_fit`: (parameters, sources)."""
        if self.two_step is None:
            return self.fit.cov_factor
        response = self.two_step.response
        of_scores = np.pad(self.fit.cov_factor, [(0, response.shape[1]), (0, 0)])
        return np.hstack([of_scores, response])

    def sources(self) -> Values:
        """Return the rows' sources: (rows, sources)."""

        def values(rows: RowIndex) -> Array:
            whitened = self._scores_along(self.fit.step_cov_factor, rows)
            if self.two_step is None:
                return whitened
            return np.hstack([whitened, self._by_row(self.two_step.by_count, rows)])

        return values

    def sources_times(self, directions: Array) -> Values:
        """Return the rows' sources times `directions`, which is (sources, quantities).

        The product is taken before the rows come in, which is far cheaper for few quantities.
        """
        of_scores = self.fit.step_cov_factor @ directions[: self.n_scores]
        if self.two_step is None:
            return lambda rows: self._scores_along(of_scores, rows)
        by_count = self.two_step.by_count @ directions[self.n_scores :]
        return lambda rows: self._scores_along(of_scores, rows) + self._by_row(by_count, rows)

    def _by_row(self, by_count: Array, rows: RowIndex) -> Array:
        """Return each row's weight times the entries of its count."""
        objective = self.fit.objective
        values = by_count[objective.tally.codes[rows]]
        weights = objective.data.weights
        return np.asarray(values if weights is None else values * weights[rows, None])

    def model_cov_factor(self) -> Array:
        """Return a factor of the parameters' covariance if the model is true.

        The anchors' moves are split into their regression on the scores and a remainder. Only the
        remainder's variance is taken from the rows: a sandwich for the scores would be poor for
        rare levels.
        """
        if self.two_step is None:
            return self.loadings
        n_scores = self.n_scores
        covariance = uncorrected_variance(self.fit.objective.data, self.sources(), False)
        slope = covariance[n_scores:, :n_scores]
        to_remainder = np.hstack([-slope, np.eye(len(slope))])
        remainder_factor = square_root(to_remainder @ covariance @ to_remainder.T)
        with_scores = self.loadings @ np.vstack([np.eye(n_scores), slope])
        return np.hstack([with_scores, self.two_step.response @ remainder_factor])


@dataclass(frozen=True)
class Influence:
    """The influence of each fitted row on the parameters of all parts."""

    data: Dataset
    parts: list[PartInfluence]

    @property
    def point(self) -> Parameters:
        """The estimate, with the anchors of a plug-in g as its shape if a part has them."""
        return Parameters.of_parts(*(part.extended_fit.point for part in self.parts))

    @cached_property
    def for_parameters(self) -> "Influence":
        """The influence behind a sandwich, which in a model with smooths is the jackknife's."""
        data = self.data
        is_sandwich = data.is_pseudo and not isinstance(data.survey_design, Replicates)
        if not (is_sandwich and data.has_smooths):
            return self
        parts = [
            replace(part, score_changes=list(score_changes(data, part.fit, part.scores)))
            for part in self.parts
        ]
        return Influence(data, parts)

    @cached_property
    def for_averages(self) -> "Influence":
        """The influence behind averages over the fitted rows, whose level leverage cannot hide.

        What a cluster's residuals lose by its pull, its rows' distances from the average gain.
        """
        if self.for_parameters is self:
            return self
        parts = [
            replace(part, score_changes=[change.about_the_mean() for change in part.score_changes])
            for part in self.for_parameters.parts
        ]
        return Influence(self.data, parts)

    def on(self, gradient: Array) -> Values:
        """Return the rows' influence on some quantities: (rows, quantities).

        `gradient` is (quantities, parameters), in the layout of `point`.
        """
        directions = (gradient @ self._loadings).T
        ends = np.cumsum([part.loadings.shape[1] for part in self.parts])
        by_part = [
            self._in_whole(part, part.sources_times(part_directions))
            for part, part_directions in zip(
                self.parts, np.split(directions, ends[:-1]), strict=True
            )
        ]

        def values(rows: RowIndex) -> Array:
            total = by_part[0](rows)
            for of_part in by_part[1:]:
                total = total + of_part(rows)
            return total

        return values

    def cov_factor(self) -> Array:
        """Return a factor of the parameters' covariance: (parameters, any).

        It is model-based for a true likelihood, and otherwise a sandwich that follows the design.
        """
        if not self.data.is_pseudo:
            return self._joined([part.model_cov_factor() for part in self.parts])
        by_part = [self._in_whole(part, part.sources()) for part in self.for_parameters.parts]

        def all_sources(rows: RowIndex) -> Array:
            return np.hstack([sources(rows) for sources in by_part])

        return np.asarray(self._loadings @ square_root(total_variance(self.data, all_sources)))

    @cached_property
    def _loadings(self) -> Array:
        """How the sources of all parts, in turn, move all the parameters."""
        return self._joined([part.loadings for part in self.parts])

    def _joined(self, matrices: list[Array]) -> Array:
        """Return the parts' matrices, each with a row a parameter, as one for the whole model."""
        layouts = [part.extended_fit.point.layout for part in self.parts]
        return self.point.layout.join(matrices, layouts)

    def _in_whole(self, part: PartInfluence, values: Values) -> Values:
        return in_whole(self.data, part.fit.objective.data, values)
