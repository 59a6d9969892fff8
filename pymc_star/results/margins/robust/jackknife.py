"""The correction as each cluster would have it, were it solved without that cluster.

The correction takes every column of a smooth, with no penalty. Where few clusters inform a stretch
of the curve, their own residuals are then far too small. docs/method/smooths.md, "Leverage", has
the formulas.
"""

from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.clusters import clusters_of_rows
from pymc_star.estimation.leverage import WhitenedRegression, pull_of_clusters
from pymc_star.results.margins.blocks import CaseBlock
from pymc_star.results.margins.robust.correction import Correction


class Jackknife(NamedTuple):
    """For each fitted row, how far its own cluster pulls x'delta. Crossed groups each pull.

    Attributes
    ----------
    correction : Correction
    column_steps : array of shape (rows, columns)
        The pull on the coefficients of u, about its cell's mean.
    constant_steps : array of shape (rows,)
        The pull on a constant.
    residuals : array of shape (rows,)
        Each row's t - m*, with that pull taken out of m*. It is 0 for a row without weight.
    """

    correction: Correction
    column_steps: Array
    constant_steps: Array
    residuals: Array

    @classmethod
    def of(cls, data: Dataset, correction: Correction) -> "Jackknife | None":
        """Return the jackknife of a model with smooths and clusters, or None for any other."""
        clusterings = clusters_of_rows(data)
        if not (data.has_smooths and clusterings):
            return None
        fitted = correction.residuals
        weights = fitted.weights * fitted.variance
        constant = 1 / np.sqrt(weights.sum())
        whitened = correction.whitened_columns(slice(None))
        columns = np.column_stack([np.full(len(weights), constant), whitened])
        slopes = fitted.weights * correction.remaining_residuals
        regression = WhitenedRegression(columns, columns * weights[:, None], weights, slopes)

        pulls = [pull_of_clusters(data, regression, clusters) for clusters in clusterings]
        steps = np.sum([pull.steps for pull in pulls], axis=0)
        constant_steps = constant * steps[:, 0] + np.sum([pull.offsets for pull in pulls], axis=0)
        changes = sum(pull.deleted_slopes(regression) - slopes for pull in pulls)
        residuals = (slopes + changes) / np.where(fitted.weights > 0, fitted.weights, 1)
        return cls(correction, steps[:, 1:] @ correction.whitening.T, constant_steps, residuals)

    def pulls(self, block: CaseBlock, cells: Array) -> Array:
        """Return the pull on a block's table of cases, whose lines lie in these cells."""
        n_scenarios, n_levels, n_rows = block.view.shape
        steps = self.column_steps[block.positions]
        cell_means = self.correction.cell_means[cells].reshape(n_scenarios, n_levels, -1)
        at_cell_means = np.einsum("slc,lic->sli", cell_means, steps)
        constants = (self.constant_steps[block.positions] - at_cell_means).reshape(-1, n_rows)
        by_row = steps.reshape(n_levels * n_rows, -1)
        return np.asarray(constants + self.correction.columns.times_by_row(block.view, by_row))
