"""What a cluster hides of its own residuals, by pulling a regression toward itself.

A sandwich of the plain residuals is too small where few clusters inform a stretch of a curve. The
jackknife takes each cluster's residuals from the fit without that cluster, which one Newton step
gives. docs/method/smooths.md, "Leverage", has the formulas.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.data.survey_design import SurveyDesign
from pymc_star.estimation.clusters import cluster_counts
from pymc_star.estimation.derivatives import weighted_totals

LEAST_LEFT = 1e-8  # of a direction's information: with less, the other rows say nothing of it
# A cluster's total leverage, up to which all of it is taken to lie along the cluster's score. That
# errs by the square of this share, and bounds the number of clusters that need a solve.
SLIGHT_LEVERAGE = 0.005


class WhitenedRegression(NamedTuple):
    """A fitted regression, in coordinates in which the information of all rows is the identity.

    Attributes
    ----------
    columns : array of shape (rows, columns)
        The design X.
    informed : array of shape (rows, columns)
        W X, where W is the rows' information about their linear predictor.
    weights : array of shape (rows,)
        W times a column of ones.
    slopes : array of shape (rows,)
        Each row's score for its own linear predictor.
    """

    columns: Array
    informed: Array
    weights: Array
    slopes: Array

    def shifted(self, shifts: Array) -> "WhitenedRegression":
        """Return the regression with these values added to its columns."""
        informed = self.informed + self.weights[:, None] * shifts
        return self._replace(columns=self.columns + shifts, informed=informed)


class Pull(NamedTuple):
    """For each row, the fit less the fit without that row's cluster.

    A case x of that cluster has its linear predictor pulled by x'`steps` + `offsets`.
    """

    steps: Array  # (rows, columns)
    offsets: Array  # (rows,)

    def deleted_slopes(self, regression: WhitenedRegression) -> Array:
        """Return each row's slope under the fit without its cluster."""
        changes = np.vecdot(regression.informed, self.steps) + regression.weights * self.offsets
        return np.asarray(regression.slopes + changes)


def pull_of_clusters(data: Dataset, regression: WhitenedRegression, clusters: Array) -> Pull:
    """Return how far its own cluster pulls the regression, for each of the regression's rows."""
    design = data.survey_design
    if not isinstance(design, SurveyDesign) or design.n_strata == 1:
        return Pull(_steps(regression, clusters)[clusters], np.zeros(len(clusters)))
    shifts = _shifts_within_strata(regression, clusters, design.stratum)
    steps = _steps(regression.shifted(shifts[clusters]), clusters)
    offsets = np.vecdot(shifts[: len(steps)], steps)  # the last PSUs may have no rows
    return Pull(steps[clusters], offsets[clusters])


def _steps(regression: WhitenedRegression, clusters: Array) -> Array:
    """Return, for each cluster, the coefficients less what they would be without it."""
    columns, informed, _, slopes = regression
    leverages = np.bincount(clusters, np.vecdot(columns, informed))
    scores = weighted_totals(columns, slopes, clusters, len(leverages))
    steps = scores * _inverse(1 - leverages, LEAST_LEFT)[:, None]
    for cluster, rows in _weighty_clusters(clusters, leverages):
        shares, directions = np.linalg.eigh(columns[rows].T @ informed[rows])
        along_directions = scores[cluster] @ directions
        steps[cluster] = directions @ (along_directions * _inverse(1 - shares, LEAST_LEFT))
    return np.asarray(steps)


def _weighty_clusters(clusters: Array, leverages: Array) -> Iterator[tuple[int, Array]]:
    """Yield each cluster that has several rows and more than slight leverage, with its rows."""
    sizes = np.bincount(clusters)
    ends = np.cumsum(sizes)
    order = np.argsort(clusters, kind="stable")
    for cluster in np.flatnonzero((sizes > 1) & (leverages > SLIGHT_LEVERAGE)):
        yield int(cluster), order[ends[cluster] - sizes[cluster] : ends[cluster]]


def _shifts_within_strata(regression: WhitenedRegression, psus: Array, stratum: Array) -> Array:
    """Return what to add to each PSU's rows, so that only its distance from its stratum pulls.

    The rest of a stratum stands in for a PSU that is left out, so the stratum's mean is not lost.
    """
    weights = np.bincount(psus, regression.weights, len(stratum))
    totals = weighted_totals(regression.informed, np.ones(len(psus)), psus, len(stratum))
    means = totals * _inverse(weights)[:, None]
    stratum_weights = np.bincount(stratum, weights)
    stratum_totals = weighted_totals(means, weights, stratum, len(stratum_weights))
    stratum_means = stratum_totals * _inverse(stratum_weights)[:, None]

    # A mean that includes the PSU lies nearer to it, and a stratum's more so than the sample's.
    left_in_stratum = 1 - weights * _inverse(stratum_weights)[stratum]
    left_in_sample = 1 - weights / weights.sum()
    stretch = np.sqrt(left_in_sample * _inverse(left_in_stratum, LEAST_LEFT))
    distances = stretch[:, None] * (means - stratum_means[stratum])
    return np.asarray(totals.sum(axis=0) / weights.sum() + distances - means)


def _inverse(values: Array, least: float = 0.0) -> Array:
    """Return 1 over each value, or 0 for one that is not above `least`."""
    return np.asarray(1 / np.where(values > least, values, np.inf))


def jackknife_scale(data: Dataset, *, averages_own_rows: bool = False) -> float:
    """Return what scales influence values so that their `total_variance` is the jackknife's.

    With G clusters, the jackknife takes (G - 1) / G of their squares, and `total_variance` takes
    G / (G - p), where p is 1 without group terms. An average that leaves out each cluster's own
    rows has shrunk by (G - 1) / G already.
    """
    design = data.survey_design
    n_units = len(design.stratum) if isinstance(design, SurveyDesign) else len(data.y)
    n_clusters, df = cluster_counts(data) or (n_units, n_units - 1)
    shrinkage = 1 if averages_own_rows else 1 - 1 / n_clusters
    return shrinkage * math.sqrt(df / (n_clusters - 1))
