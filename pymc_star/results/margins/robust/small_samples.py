"""What robust errors allow for when few independent rows bear on a value."""

import numpy as np

from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.leverage import LEAST_LEFT
from pymc_star.results.margins.robust.correction import Correction, Sensitivity


def residuals_for_variance(data: Dataset, correction: Correction) -> Array:
    """Return the residuals, for independent rows enlarged by what their own leverage took."""
    if data.is_pseudo or data.groupings:
        return correction.remaining_residuals
    left = np.maximum(1 - correction.leverage, LEAST_LEFT)
    return np.asarray(correction.remaining_residuals / np.sqrt(left))


def degrees_of_freedom(data: Dataset, sensitivity: Sensitivity) -> Array:
    """Return each value's degrees of freedom, after Bell and McCaffrey (2002).

    With a the value's derivative in an observation and h its leverage, they are

        (sum of a^2)^2 / sum of (a^4 / (1 - h)).

    That is their formula for a model of cells, in which a mean of m rows has m - 1. With further
    columns it is a close bound from below, which needs no product of all pairs of rows.
    """
    correction = sensitivity.correction
    weights = correction.residuals.weights
    repeats = data.frequencies_or_ones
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
