"""Which robust values rest on clusters whose means the model's columns fit exactly.

Such a cluster's residuals add up to 0 whatever its counts, so a sandwich misses the error of its
mean. A value may still hold that cluster's own rows, whose distances from the average show it.
This depends on the predictors alone, so it is judged by ordinary least squares.
"""

import numpy as np

from pymc_star.core.common import Array
from pymc_star.core.linear_algebra import whitening_matrix
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.clusters import clusters_of_rows, n_dimensions_between, scaled_totals
from pymc_star.estimation.derivatives import weighted_totals
from pymc_star.estimation.leverage import LEAST_LEFT
from pymc_star.results.margins.robust.averages import RobustAverages
from pymc_star.results.margins.robust.correction import DEPENDENT

NOTABLE_SHARE = 0.2  # of a value's variance under independence, which its sandwich would miss


def rests_on_exact_clusters(quantity: RobustAverages) -> Array:
    """Return which rows of a table have much of their variance in such clusters' means."""
    is_marked = np.zeros(len(quantity.rows), dtype=bool)
    for clusters in clusters_of_rows(quantity.data):
        if _may_have_exact_clusters(quantity.data, clusters):
            is_marked |= _rests_on(quantity, clusters)
    return is_marked


def _may_have_exact_clusters(data: Dataset, clusters: Array) -> bool:
    """Return whether clusters have several rows, and more than a constant lies between them."""
    if np.bincount(clusters).max() == 1:
        return False
    matrices = [matrix.values for part in data.parts for matrix in part.model_matrices]
    return n_dimensions_between(np.column_stack([np.ones(len(clusters)), *matrices]), clusters) > 1


def _rests_on(quantity: RobustAverages, clusters: Array) -> Array:
    """Return which rows of the table rest on exactly fitted clusters of this one clustering."""
    ones = np.ones(len(clusters))
    X = np.column_stack([ones, quantity.columns.of_rows(slice(None))])
    whitening = whitening_matrix(X.T @ X, DEPENDENT)

    # The whitened indicator of a cluster has the length 1 if the columns hold all of it.
    indicators = scaled_totals(X, clusters) @ whitening
    exact = indicators[np.vecdot(indicators, indicators) > 1 - LEAST_LEFT]
    if not len(exact):
        return np.zeros(len(quantity.rows), dtype=bool)

    of_cases, of_own_rows = _mean_columns(quantity, X)
    variances = np.sum((of_cases @ whitening) ** 2, axis=1)
    missed = np.sum(((of_cases - of_own_rows) @ whitening @ exact.T) ** 2, axis=1)
    return np.asarray(missed > NOTABLE_SHARE * variances + DEPENDENT / len(X))


def _mean_columns(quantity: RobustAverages, X: Array) -> tuple[Array, Array]:
    """Return each value's contrast of the mean columns of its cases, and of its fitted rows."""
    population = quantity.plan.population
    own_means = np.zeros((population.n_levels, X.shape[1]))
    if population.is_fitted:
        levels = np.maximum(population.level_codes, 0)  # a row in no level has no share
        own_means = weighted_totals(X, population.shares, levels, population.n_levels)

    of_cases = []
    of_own_rows = []
    for batch, *_ in quantity.batches:
        means = np.zeros((batch.n_averages, X.shape[1]))
        for block in batch.blocks():
            weights = block.weights(population.shares) * np.ones((len(block.averages), 1))
            means[block.averages, 0] += weights.sum(axis=1)
            means[block.averages, 1:] += quantity.columns.weighted_sums(block.view, weights)
        contrasts = batch.combination.weights
        of_cases.append(contrasts @ means)
        of_own_rows.append(contrasts @ np.tile(own_means, (batch.n_scenarios, 1)))
    return np.vstack(of_cases), np.vstack(of_own_rows)
