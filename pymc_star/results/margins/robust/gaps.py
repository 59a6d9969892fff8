"""Hausman's test of whether the model's own margins differ from the robust ones.

Under a true model both estimate the same thing, and the variance of their gap is that of the
difference of their influence values. docs/method/margins.md, "The default's check", has more.
"""

import copy

import numpy as np

from pymc_star.core.common import Array, RowIndex, chunks
from pymc_star.core.count_distributions import HurdleCounts
from pymc_star.core.transformations.marginal import MARGINAL
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.variance import total_df, total_variance
from pymc_star.results.margins.averages import Predictor, linearise_batch
from pymc_star.results.margins.plan import Plan
from pymc_star.results.margins.robust.averages import RobustAverages
from pymc_star.results.margins.robust.correction import Residuals, Sensitivity
from pymc_star.results.prediction.evaluator import count_distribution
from pymc_star.results.quantity import Draw
from pymc_star.results.uncertainty import DeltaMethod, WaldEstimates
from pymc_star.survey.totals import rows_at_once

MOST_ROWS = 4000  # of each level. The gap is an average, which so many rows give well enough.
INFLATED_MEAN = 1.2  # times the observed mean, from which a plug-in g's tail is blamed


class Gaps:
    """The robust values of one fit's table, less the model's own.

    Attributes
    ----------
    values : array of shape (values,)
        The gaps, on the working scale. A gap is NaN if the robust value is not finite.
    """

    def __init__(self, plan: Plan, delta_method: DeltaMethod) -> None:
        self.data = plan.population.data
        self.target = plan.target
        self.delta_method = delta_method
        self.draw = delta_method.draw(False)
        robust = RobustAverages(plan, MOST_ROWS)
        predictor = Predictor(robust.plan, self.draw, robust.n_cases, delta_method.family)
        gaps = []
        gradients = []
        self._sensitivities: list[Sensitivity] = []
        for (batch, *_), corrected in zip(robust.batches, robust.corrected(self.draw), strict=True):
            model = linearise_batch(batch, predictor, keeps_rows=False)
            with np.errstate(invalid="ignore"):
                gaps.append(corrected.values - model.value)
            gradients.append(model.gradient)
            self._sensitivities.append(corrected.sensitivity)
        self.values = np.concatenate(gaps)
        self.values[~np.isfinite(self.values)] = np.nan
        self._gradient = np.vstack(gradients)

    def total(self, weights: Array) -> "Gaps":
        """Return the one gap that is a weighted sum of these, which are those of one comparison."""
        (sensitivity,) = self._sensitivities
        is_used = weights != 0
        total = copy.copy(self)
        total.values = weights[None, is_used] @ self.values[is_used]
        total._gradient = weights[None, is_used] @ self._gradient[is_used]
        total._sensitivities = [sensitivity.take(is_used).total(weights[is_used])]
        return total

    @property
    def residuals(self) -> Residuals:
        """The fitted rows' counts and predictions."""
        return self._sensitivities[0].correction.residuals

    @property
    def has_inflated_tail(self) -> bool:
        """Whether g was read off counts without a bound, and gives far too large a mean.

        Beyond the largest count such a g goes on at the slope of its last two knots, which rests
        on two rows. The model's error is then so large too that no test would show the gap.
        """
        has_open_tail = self.draw.g.name in MARGINAL and self.data.y_max == np.inf
        if not has_open_tail or self.target.is_probability:
            return False
        residuals = self.residuals
        fitted = residuals.weights @ residuals.predicted
        return bool(fitted > INFLATED_MEAN * residuals.weights @ residuals.observed)

    def estimates(self, chosen: Array, *, allow_for_chance: bool) -> WaldEstimates:
        """Return the gaps of a mask of the values, with their standard errors.

        A few rows may by chance have no event, or none of the large counts, and then their own
        residuals understate the error. With `allow_for_chance`, the variance is raised to what the
        model expects of the residuals.
        """
        assert self.delta_method.make_influence is not None
        through_estimate = self.delta_method.make_influence().on(self._gradient[chosen])
        residuals = self.residuals.observed - self.residuals.predicted

        def difference(rows: RowIndex) -> Array:
            return self._robust_influence(chosen, residuals, rows) - through_estimate(rows)

        variance = total_variance(self.data, difference, diagonal=True)
        variance += self.delta_method.squared_bias(self._gradient[chosen], diagonal=True)
        if allow_for_chance:
            expected = self._sum_of_squares(chosen, self._model_sd())
            variance = variance + np.maximum(expected - self._sum_of_squares(chosen, residuals), 0)
        errors = np.sqrt(np.maximum(variance, 0))
        return WaldEstimates(self.values[chosen], errors, total_df(self.data))

    def _robust_influence(self, chosen: Array, residuals: Array, rows: RowIndex) -> Array:
        """Return some rows' influence on the chosen robust values, if they had these residuals."""
        sizes = [sensitivity.cell_directions.shape[1] for sensitivity in self._sensitivities]
        masks = np.split(chosen, np.cumsum(sizes)[:-1])
        pairs = zip(self._sensitivities, masks, strict=True)
        return np.hstack([s.take(mask).times(residuals, rows) for s, mask in pairs if mask.any()])

    def _sum_of_squares(self, chosen: Array, residuals: Array) -> Array:
        """Return the chosen robust values' variance, were the rows independent."""
        if self.data.frequencies is not None:
            residuals = residuals / np.sqrt(self.data.frequencies)
        total = np.zeros(chosen.sum())
        for rows in chunks(len(residuals), rows_at_once(len(total))):
            total += (self._robust_influence(chosen, residuals, rows) ** 2).sum(axis=0)
        return total

    def _model_sd(self) -> Array:
        """Return the SD of each fitted row's t under the model."""
        if self.target.is_probability:
            return np.sqrt(self.residuals.variance)
        return _count_sd(self.data, self.draw, positive=self.target.positive)


def _count_sd(data: Dataset, draw: Draw, *, positive: bool) -> Array:
    """Return the SD of each fitted row's count, if `positive` given that it is above 0."""
    distribution = count_distribution(data, data.rows, draw)
    if positive:
        assert isinstance(distribution, HurdleCounts)
        distribution = distribution.inner
    return np.asarray(np.sqrt(distribution.moments()[1]))
