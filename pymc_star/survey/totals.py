"""The variance of a total over rows: independent ones, clusters, PSUs in strata, or replicates.

Each function takes the rows' values as a function, so that no matrix of all rows is made. It
returns the covariance matrix of the totals, or with `diagonal=True` only their variances.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from pymc_star.core.common import Array, chunks
from pymc_star.data.survey_design import Replicates, SurveyDesign

ROWS_AT_ONCE = 4096
VALUES_AT_ONCE = 2**21

# From a slice or from positions of rows to a new array of their values, a column for each total.
Values: TypeAlias = Callable[[Any], Array]


def rows_at_once(n_totals: int) -> int:
    """Return how many rows' values to hold together, so that many totals need no more memory."""
    return max(min(ROWS_AT_ONCE, VALUES_AT_ONCE // max(n_totals, 1)), 1)


def _sum_of_squares(values: Array, diagonal: bool) -> Array:
    """Return the sum of the rows' outer products, or only its diagonal."""
    return np.einsum("ij,ij->j", values, values) if diagonal else values.T @ values


def _run_starts(sorted_codes: Array) -> Array:
    """Return the position at which each run of equal codes starts."""
    return np.flatnonzero(np.diff(sorted_codes, prepend=-1))


def unit_totals(values: Values, units: Array) -> Iterator[tuple[Array, Array]]:
    """Yield some units with the totals of their rows, in order, until each unit has come once.

    `units` has the number of each row's unit. A unit whose rows run on into the next chunk is
    held back, and its total so far is carried over.
    """
    order = np.argsort(units, kind="stable")
    carried: Array | float = 0.0
    for chunk in chunks(len(order), rows_at_once(values(order[:1]).shape[1])):
        rows = order[chunk]
        chunk_units = units[rows]
        starts = _run_starts(chunk_units)
        totals = values(rows)
        if len(starts) < len(rows):
            totals = np.add.reduceat(totals, starts)
        totals[0] += carried

        last_runs_on = chunk.stop < len(order) and units[order[chunk.stop]] == chunk_units[-1]
        carried = totals[-1].copy() if last_runs_on else 0.0
        n_finished = len(starts) - 1 if last_runs_on else len(starts)
        if n_finished:
            yield chunk_units[starts[:n_finished]], totals[:n_finished]


def independent_variance(values: Values, units: Array, *, diagonal: bool = False) -> Array:
    """Return the variance of totals over independent units whose values have mean 0."""
    squares = (_sum_of_squares(totals, diagonal) for _, totals in unit_totals(values, units))
    return np.asarray(sum(squares))


def replicate_variance(
    values: Values, design: Replicates, weights: Array, *, diagonal: bool = False
) -> Array:
    """Return the variance of totals from replicate weights.

    The values already hold the full sample's `weights`, so a replicate changes a total by the sum
    of (its weight / the full weight - 1) times the values.
    """
    changes = sum(
        (design.weights[:, rows] / weights[rows] - 1) @ values(rows)
        for rows in chunks(len(weights), rows_at_once(values(slice(1)).shape[1]))
    )
    return _sum_of_squares(changes * np.sqrt(design.factors)[:, None], diagonal)


def design_variance(values: Values, design: SurveyDesign, *, diagonal: bool = False) -> Array:
    """Return the variance of totals over PSUs that were drawn within strata.

    A stratum of n PSUs with totals t adds (1 - f) n / (n - 1) sum (t - mean t)^2, where f is its
    sampling fraction, or 0 if none is known. PSUs without a fitted row have t = 0. The sum is
    taken in one pass, as sum t^2 - (sum t)^2 / n.
    """
    n_psus = np.bincount(design.stratum)
    within_factor, lonely_factor = stratum_factors(design, n_psus)

    squares: Array | float = 0.0
    stratum_totals = None
    for psus, totals in unit_totals(values, design.psu):
        if stratum_totals is None:
            stratum_totals = np.zeros((len(n_psus), totals.shape[1]))
        strata = design.stratum[psus]
        starts = _run_starts(strata)  # PSUs are numbered stratum by stratum
        stratum_totals[strata[starts]] += np.add.reduceat(totals, starts)
        squares = squares + _sum_of_squares(totals * np.sqrt(within_factor[strata, None]), diagonal)
    assert stratum_totals is not None

    centring = _sum_of_squares(stratum_totals * np.sqrt(within_factor / n_psus)[:, None], diagonal)
    from_grand_mean = stratum_totals - stratum_totals.sum(axis=0) / n_psus.sum()
    lonely = _sum_of_squares(from_grand_mean * np.sqrt(lonely_factor)[:, None], diagonal)
    return np.asarray(squares - centring + lonely)


def stratum_factors(design: SurveyDesign, n_psus: Array) -> tuple[Array, Array]:
    """Return what multiplies each stratum's squares about its own mean, and about the grand mean.

    The second is 0, apart from the strata with one PSU under `lonely_psu="adjust"`.
    """
    unsampled_share = 1.0 if design.fraction is None else 1 - design.fraction
    factor = unsampled_share * n_psus / np.maximum(n_psus - 1, 1)
    is_lonely = (n_psus == 1) & (unsampled_share > 0)
    if design.lonely_psu == "average":  # over the strata that hold a row, as in R
        has_rows = design.occupied > 0
        factor *= has_rows.sum() / max((has_rows & ~is_lonely).sum(), 1)
    is_adjusted = is_lonely & (design.lonely_psu == "adjust")
    return np.where(is_lonely, 0.0, factor), np.where(is_adjusted, factor, 0.0)
