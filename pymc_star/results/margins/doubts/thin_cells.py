"""The warnings that a robust estimate has too few rows, events or clusters behind it."""

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, listing, warn
from pymc_star.estimation.clusters import cells_in_few_clusters, warn_of_dominant_clusters
from pymc_star.results.margins.doubts.exact_clusters import rests_on_exact_clusters
from pymc_star.results.margins.plan import Comparison
from pymc_star.results.margins.robust.averages import RobustAverages
from pymc_star.results.margins.robust.cells import CorrectionCells, fitted_column

# With fewer observations or events in a cell, its residuals say too little of its variance.
FEWEST_OBSERVATIONS = 10
FEWEST_EVENTS = 5
NO_ERROR = 1e-12  # a standard error below this is that of residuals which are all 0


def flag_thin_cells(quantity: RobustAverages, table: pd.DataFrame) -> Array:
    """Warn of a table's doubtful rows, and return those whose intervals would have no width."""
    plan = quantity.plan
    unknown = [name for name in plan.population.by if fitted_column(quantity.data, name) is None]
    if unknown:
        warn(
            f"The fitted rows have no column {listing(unknown)}, so robust=True cannot correct "
            "each of its levels on its own. Use a fit, not yet saved, to a table that has it."
        )

    if quantity.data.groupings and not quantity.data.is_pseudo:  # or else `fit` has warned
        warn_of_dominant_clusters(quantity.data)

    in_one_cluster, in_few_clusters = _rests_on_few_clusters(quantity)
    has_no_estimate = table["estimate"].isna().to_numpy()
    is_thin = _rests_on_a_thin_cell(quantity)
    has_no_error = (table["std_error"] < NO_ERROR).to_numpy()
    if not plan.is_contrast:
        ends = plan.target.range(quantity.data)
        has_no_error = has_no_error | table["estimate"].isin([ends.low, ends.high]).to_numpy()
    is_blank = (is_thin & has_no_error) | in_one_cluster

    lacks_error = (is_blank | table["std_error"].isna().to_numpy()) & ~in_few_clusters
    is_doubtful = is_thin | has_no_estimate | lacks_error
    if is_doubtful.any():
        warn(
            f"With robust=True, {_name_rows(quantity, is_doubtful)} rests on fewer than "
            f"{FEWEST_OBSERVATIONS} rows or {FEWEST_EVENTS} events at some level. So its interval "
            "may be too narrow, and what the rows cannot give at all is NaN. Merge rare levels, "
            "choose a less extreme threshold, or leave robust= out to rely on the model."
        )
    if in_few_clusters.any():
        warn(
            f"With robust=True, {_name_rows(quantity, in_few_clusters)} rests on a level that lies "
            "in only a few of the clusters or groups. Its error comes from how those differ, so it "
            "is too small, and with one it is NaN. To compare the clusters themselves, make them a "
            "plain term of the formula, in place of cluster= or a group term."
        )
    is_saturated = rests_on_exact_clusters(quantity) & ~in_one_cluster
    if is_saturated.any():
        warn(
            f"With robust=True, {_name_rows(quantity, is_saturated)} rests on clusters or groups "
            "for each of which the model has a column. No residual is left to tell how they "
            "differ, so the error is NaN. Give them fewer columns, as s(x, k=4) or a group term "
            "does, or leave robust= out of a model with smooths."
        )
    return np.asarray(is_blank | is_saturated)


def _name_rows(quantity: RobustAverages, mask: Array) -> str:
    """Name some rows of the table, for a message."""
    return listing(map(quantity.plan.row_text, np.flatnonzero(mask).tolist()), 4)


def _rests_on(comparison: Comparison, cells: CorrectionCells, is_marked: Array) -> Array:
    """Return, for each of a comparison's rows, whether one of its averages lies in a marked cell.

    `is_marked` has a value for each cell, and then one for an average that lies in none.
    """
    return np.asarray(abs(comparison.weights) @ is_marked[cells.of_averages].astype(float) > 0)


def _rests_on_few_clusters(quantity: RobustAverages) -> tuple[Array, Array]:
    """Return which rows of the table rest on a cell within one cluster, and within few."""
    in_one = [np.empty(0, dtype=bool)]
    in_few = [np.empty(0, dtype=bool)]
    for comparison, cells in zip(quantity.plan.comparisons, quantity.cells, strict=True):
        has_one, has_few = cells_in_few_clusters(
            quantity.data, slice(None), cells.of_rows, cells.n_cells
        )
        in_one.append(_rests_on(comparison, cells, np.append(has_one, False)))
        in_few.append(_rests_on(comparison, cells, np.append(has_few, False)))
    return np.concatenate(in_one), np.concatenate(in_few)


def _rests_on_a_thin_cell(quantity: RobustAverages) -> Array:
    """Return, for each row of the table, whether one of its averages lies in a thin cell."""
    data = quantity.data
    target = quantity.plan.target
    n_observations = data.frequencies_or_ones
    if target.positive:
        n_observations = n_observations * (data.y > 0)
    # An event is a count above the least, or for a probability the rarer of its two outcomes.
    is_above_least = target.observed(data.y, quantity.thresholds) > target.range(data).low

    is_thin = [np.empty(0, dtype=bool)]
    for comparison, cells in zip(quantity.plan.comparisons, quantity.cells, strict=True):
        sizes = np.bincount(cells.of_rows, n_observations)
        events = np.bincount(cells.of_rows, n_observations * is_above_least)
        if target.is_probability:
            events = np.minimum(events, sizes - events)
        is_thin_cell = np.append((sizes < FEWEST_OBSERVATIONS) | (events < FEWEST_EVENTS), True)
        is_thin.append(_rests_on(comparison, cells, is_thin_cell))
    return np.concatenate(is_thin)
