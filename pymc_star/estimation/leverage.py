"""What a cluster hides of its own residuals, by pulling the fit toward itself.

A sandwich of the plain residuals is too small where few clusters inform a stretch of a curve. The
jackknife takes each cluster's residuals from the fit without that cluster, which one Newton step
gives. docs/method/smooths.md, "Leverage", has the formulas.

A *whitened* design is one in which the information of all rows is the identity.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array, RowIndex
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.clusters import cluster_counts, clusters_of_rows
from pymc_star.estimation.fitting import PartFit
from pymc_star.estimation.groups.base import GroupObjective
from pymc_star.estimation.objective import ALL_ROWS
from pymc_star.estimation.scores import Scores

LEAST_LEFT = 1e-8  # of a direction's information: with less, the other rows say nothing of it
# A cluster's total leverage, up to which its rows are left out singly. That errs by about this
# share of its residuals at most, and bounds the number of clusters that need a solve.
SLIGHT_LEVERAGE = 0.005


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
    scale = jackknife_scale(data, clusters)
    clusters = clusters[data.members(fit.objective.data)]
    penalty = fit.objective.penalty(fit.point).information
    for positions, columns, informed, slopes in _predictors(fit, scores):
        information = columns.T @ informed + penalty[np.ix_(positions, positions)]
        whitening = np.linalg.inv(np.linalg.cholesky(information)).T
        columns = columns @ whitening
        deleted = _deleted_slopes(columns, informed @ whitening, slopes, clusters)
        centre = np.average(columns, axis=0, weights=fit.objective.data.case_weights)
        to_scores = whitening.T @ fit.evaluation.information[positions]
        yield ScoreChange(scale * deleted - slopes, columns, centre, to_scores)


class _Predictor(NamedTuple):
    """The latent mean or log sigma, as a linear model in the step coordinates."""

    positions: Array  # of its coefficients in a step
    columns: Array  # (rows, columns): the design X
    informed: Array  # the rows' information about the predictor, times X
    slopes: Array  # (rows,): each row's score for its own value of the predictor


def _predictors(fit: PartFit, scores: Scores) -> Iterator[_Predictor]:
    """Yield the latent mean of a part, and then log sigma if that has predictors."""
    objective = fit.objective
    data = objective.data
    X = data.X @ objective.basis.matrix
    weights = np.ones(len(X)) if data.case_weights is None else data.case_weights
    if isinstance(objective, GroupObjective):
        informed = objective.working_precision(fit.point)(X) * objective.typical_sd(fit.point) ** 2
        if data.group_weights is not None:
            informed *= data.group_weights[:, None]
    else:
        block = objective.block(fit.point, objective.cells(fit.point.shape), ALL_ROWS)
        information = block.cell.information(widths=False).shift_shift
        informed = X * (weights * block.inverse_sd_ratio**2 * information)[:, None]
    yield _Predictor(objective.layout.positions("beta"), X, informed, -scores.cell_scores.shift)

    W = scores.sigma_design
    if W is None:
        return
    positions = objective.layout.positions("gamma")
    if not data.is_binary:  # sigma's own coordinate is the constant, and lowers the SD
        positions = objective.layout.positions("sigma", "gamma")
        W = np.column_stack([-np.ones(len(W)), W])
    # A row's own information about log sigma can be negative, so each gets the mean.
    slopes = -scores.cell_scores.stretch
    mean_information = np.sum(slopes**2 / weights) / weights.sum()
    yield _Predictor(positions, W, W * (weights * mean_information)[:, None], slopes)


def _deleted_slopes(columns: Array, informed: Array, slopes: Array, clusters: Array) -> Array:
    """Return each row's slope under the fit without its cluster, given a whitened predictor."""
    leverage = np.vecdot(columns, informed)
    deleted = slopes * (1 + leverage * magnification(leverage))
    for rows in weighty_clusters(clusters, leverage):
        step = step_without(columns[rows].T @ informed[rows], slopes[rows] @ columns[rows])
        deleted[rows] = slopes[rows] + informed[rows] @ step
    return np.asarray(deleted)


def magnification(leverage: Array) -> Array:
    """Return 1 / (1 - leverage), or 0 where the other rows say nothing."""
    left = 1 - leverage
    return np.asarray(1 / np.where(left > LEAST_LEFT, left, np.inf))


def step_without(information: Array, score: Array) -> Array:
    """Return the fit less the fit without some rows, from their whitened information and score."""
    leverages, directions = np.linalg.eigh(information)
    return np.asarray(directions @ (magnification(leverages) * (score @ directions)))


def weighty_clusters(clusters: Array, leverage: Array) -> Iterator[Array]:
    """Yield the rows of each cluster that has several of them, and more than slight leverage."""
    sizes = np.bincount(clusters)
    ends = np.cumsum(sizes)
    order = np.argsort(clusters, kind="stable")
    is_weighty = (sizes > 1) & (np.bincount(clusters, leverage) > SLIGHT_LEVERAGE)
    for cluster in np.flatnonzero(is_weighty):
        yield order[ends[cluster] - sizes[cluster] : ends[cluster]]


def jackknife_scale(data: Dataset, clusters: Array) -> float:
    """Return what scales deleted residuals so that their `total_variance` is the jackknife's.

    With G clusters, the jackknife takes (G - 1) / G of their squares, and `total_variance` takes
    G / (G - p), where p is 1 without group terms.
    """
    n_clusters = int(np.count_nonzero(np.bincount(clusters)))
    n_clusters, df = cluster_counts(data) or (n_clusters, n_clusters - 1)
    return math.sqrt((n_clusters - 1) * df) / n_clusters
