"""What the jackknife adds to the rows' scores, in a model with smooths.

A *whitened* design is one in which the information of all rows is the identity.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array, RowIndex
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.clusters import clusters_of_rows
from pymc_star.estimation.fitting import PartFit
from pymc_star.estimation.groups.base import GroupObjective
from pymc_star.estimation.leverage import WhitenedRegression, jackknife_scale, pull_of_clusters
from pymc_star.estimation.objective import ALL_ROWS
from pymc_star.estimation.scores import Scores


class ScoreChange(NamedTuple):
    """What the jackknife adds to the rows' scores, through the latent mean or through log sigma.

    Attributes
    ----------
    sizes : array of shape (rows,)
        The change in each row's score for its own value of that predictor.
    design : array of shape (rows, columns)
        The predictor's whitened design.
    centre : array of shape (columns,)
        Its weighted mean.
    to_scores : array of shape (columns, parameters)
        The scores that move one whitened coefficient by 1, and no other parameter.
    """

    sizes: Array
    design: Array
    centre: Array
    to_scores: Array

    def about_the_mean(self) -> "ScoreChange":
        """Return the same change without its effect on the predictor's mean over the rows."""
        return self._replace(design=self.design - self.centre)

    def along(self, directions: Array, rows: RowIndex) -> Array:
        """Return some rows' changes times `directions`, as `Scores.along` does."""
        changes = self.design[rows] @ (self.to_scores @ directions)
        return np.asarray(self.sizes[rows, None] * changes)


def score_changes(data: Dataset, fit: PartFit, scores: Scores) -> Iterator[ScoreChange]:
    """Yield what the jackknife adds to the scores of one part of a model with these data."""
    (clusters,) = clusters_of_rows(data) or [np.arange(len(data.y))]
    scale = jackknife_scale(data)
    clusters = clusters[data.members(fit.objective.data)]
    case_weights = fit.objective.data.case_weights_or_ones
    penalty = fit.objective.penalty(fit.point).information
    for positions, columns, informed, weights, slopes in _predictors(fit, scores):
        information = columns.T @ informed + penalty[np.ix_(positions, positions)]
        whitening = np.linalg.inv(np.linalg.cholesky(information)).T
        columns = columns @ whitening
        informed = informed @ whitening
        regression = WhitenedRegression(columns, informed, weights, slopes)
        deleted = pull_of_clusters(data, regression, clusters).deleted_slopes(regression)
        centre = case_weights @ columns / case_weights.sum()
        to_scores = whitening.T @ fit.evaluation.information[positions]
        yield ScoreChange(scale * deleted - slopes, columns, centre, to_scores)


class _Predictor(NamedTuple):
    """The latent mean or log sigma, as a linear model in the step coordinates."""

    positions: Array  # of its coefficients in a step
    columns: Array  # (rows, columns): the design X
    informed: Array  # the rows' information about the predictor, times X
    weights: Array  # (rows,): that information times a column of ones
    slopes: Array  # (rows,): each row's score for its own value of the predictor


def _predictors(fit: PartFit, scores: Scores) -> Iterator[_Predictor]:
    """Yield the latent mean of a part, and then log sigma if that has predictors."""
    objective = fit.objective
    data = objective.data
    weights = data.case_weights_or_ones
    with_ones = np.column_stack([np.ones(len(weights)), data.X @ objective.basis.matrix])
    if isinstance(objective, GroupObjective):
        informed = objective.working_precision(fit.point)(with_ones)
        informed *= objective.typical_sd(fit.point) ** 2
        if data.group_weights is not None:
            informed *= data.group_weights[:, None]
    else:
        block = objective.block(fit.point, objective.cells(fit.point.shape), ALL_ROWS)
        information = block.cell.information(widths=False).shift_shift
        informed = with_ones * (weights * block.inverse_sd_ratio**2 * information)[:, None]
    positions = objective.layout.positions("beta")
    slopes = -scores.cell_scores.shift
    yield _Predictor(positions, with_ones[:, 1:], informed[:, 1:], informed[:, 0], slopes)

    W = scores.sigma_design
    if W is None:
        return
    positions = objective.layout.positions("gamma")
    if not data.is_binary:  # sigma's own coordinate is the constant, and lowers the SD
        positions = objective.layout.positions("sigma", "gamma")
        W = np.column_stack([-np.ones(len(W)), W])
    # A row's own information about log sigma can be negative, so each gets the mean.
    slopes = -scores.cell_scores.stretch
    information = weights * np.sum(slopes**2 / weights) / weights.sum()
    yield _Predictor(positions, W, W * information[:, None], information, slopes)
