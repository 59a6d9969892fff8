"""What robust errors allow for when few independent rows or clusters bear on a value."""

from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.clusters import clusters_of_rows
from pymc_star.results.margins.robust.correction import Correction, Sensitivity
from pymc_star.results.margins.robust.jackknife import jackknifed_residuals

LEAST_LEFT = 1e-8  # of 1 less a leverage, so that a row which is fitted exactly keeps its 0


class VarianceResiduals(NamedTuple):
    """The residuals that a variance takes in place of a correction's own."""

    correction: Correction
    values: Array
    are_jackknifed: bool = False

    def predictions(self, corrected: Array) -> Array:
        """Return the m* that go with these residuals, in the shape (fitted rows, scenarios).

        The jackknife takes from a prediction what it adds to the residual, so a margin that sets
        nothing keeps the error of a raw mean. A case whose v is below its row's moves less.
        """
        if not self.are_jackknifed:
            return corrected
        fitted = self.correction.residuals
        remaining = self.correction.remaining_residuals
        added = (self.values - remaining) * (fitted.weights > 0)
        own_variance = fitted.working_variance(fitted.observed - remaining)
        shares = np.minimum(fitted.working_variance(corrected) / own_variance[:, None], 1)
        return np.asarray(corrected - shares * added[:, None])


def residuals_for_variance(data: Dataset, correction: Correction) -> VarianceResiduals:
    """Return the residuals, enlarged for leverage if rows are independent or the model smooths."""
    if not (data.is_pseudo or data.groupings):
        left = np.maximum(1 - correction.leverage, LEAST_LEFT)
        return VarianceResiduals(correction, correction.remaining_residuals / np.sqrt(left))
    clusterings = clusters_of_rows(data)
    if not (data.coefficients.smooths and clusterings):
        return VarianceResiduals(correction, correction.remaining_residuals)
    values = jackknifed_residuals(data, correction, clusterings)
    return VarianceResiduals(correction, values, are_jackknifed=True)


def degrees_of_freedom(data: Dataset, sensitivity: Sensitivity) -> Array:
    """Return each value's degrees of freedom, after Bell and McCaffrey (2002).

    With a the value's derivative in an observation and h its leverage, they are

        (sum of a^2)^2 / sum of (a^4 / (1 - h)).

    That is their formula for a model of cells, in which a mean of m rows has m - 1. With further
    columns it is a close bound from below, which needs no product of all pairs of rows.
    """
    correction = sensitivity.correction
    weights = correction.residuals.weights
    repeats = np.ones(len(weights)) if data.frequencies is None else data.frequencies
    left = np.maximum(1 - correction.leverage * weights / repeats, LEAST_LEFT)
    by_observation = 1 / repeats
    squares = np.zeros(sensitivity.cell_directions.shape[1])
    fourth_powers = np.zeros_like(squares)
    for rows in sensitivity.row_chunks(len(weights)):
        powers = sensitivity.times(by_observation, rows)
        powers *= powers
        squares += repeats[rows] @ powers
        powers *= powers
        fourth_powers += (repeats[rows] / left[rows]) @ powers

    most = max(repeats[weights > 0].sum() - correction.rank, 1)
    df = np.full(len(squares), float(most))
    np.divide(squares**2, fourth_powers, out=df, where=fourth_powers > 0)
    return np.asarray(np.clip(df, 1, most))
