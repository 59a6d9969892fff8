"""The residuals that a cluster would have, were the correction solved without it.

The correction takes every column of a smooth, with no penalty. Where few clusters inform a stretch
of the curve, their own residuals are then far too small. docs/method/smooths.md, "Leverage", has
the formulas.
"""

import numpy as np

from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.derivatives import weighted_products
from pymc_star.estimation.leverage import (
    jackknife_scale,
    magnification,
    step_without,
    weighty_clusters,
)
from pymc_star.results.margins.robust.correction import Correction, cell_totals


def jackknifed_residuals(data: Dataset, correction: Correction, clusterings: list[Array]) -> Array:
    """Return residuals whose `total_variance` is the jackknife's. Crossed groups each pull."""
    pulls = sum(_own_pulls(correction, clusters) for clusters in clusterings)
    return jackknife_scale(data, clusterings[0]) * (correction.remaining_residuals + pulls)


def _own_pulls(correction: Correction, clusters: Array) -> Array:
    """Return each row's m*, less what that would be without the row's cluster."""
    leverage = correction.residuals.weights * correction.leverage
    pulls = correction.remaining_residuals * leverage * magnification(leverage)
    for rows in weighty_clusters(clusters, leverage):
        pulls[rows] = correction.residuals.variance[rows] * _linear_pulls(correction, rows)
    return np.asarray(pulls)


def _linear_pulls(correction: Correction, rows: Array) -> Array:
    """Return x'delta for the rows of one cluster, less what it would be without them.

    The cells' own coefficients are solved out. A cell that lies within the cluster keeps its own.
    """
    residuals = correction.residuals
    columns = correction.whitened_columns(rows)
    weights = residuals.weights[rows] * residuals.variance[rows]
    slopes = residuals.weights[rows] * correction.remaining_residuals[rows]

    cells, codes = np.unique(correction.cells[rows], return_inverse=True)
    cell_weights = correction.cell_weights[cells]
    # 1 over the weight that each cell has outside the cluster.
    inverse_weights = magnification(np.bincount(codes, weights) / cell_weights) / cell_weights
    cell_columns = cell_totals(columns, weights, codes, len(cells))
    cell_slopes = np.bincount(codes, slopes)

    step = step_without(
        weighted_products(columns, weights) + weighted_products(cell_columns, inverse_weights),
        slopes @ columns + (inverse_weights * cell_slopes) @ cell_columns,
    )
    cell_steps = inverse_weights * (cell_slopes + cell_columns @ step)
    return np.asarray(columns @ step + cell_steps[codes])
