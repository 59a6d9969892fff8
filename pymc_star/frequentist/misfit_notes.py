"""The notes of a summary that say where a fit misses its data: the mean, the counts, or rows."""

import numpy as np
from scipy.special import chdtrc

from pymc_star.core.common import Array, listing
from pymc_star.core.count_distributions import StarCounts
from pymc_star.core.transformations.marginal import tally
from pymc_star.data.columns.response import band_text
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.variance import total_df, total_variance
from pymc_star.frequentist.outliers import outlying_rows
from pymc_star.frequentist.state import FitState
from pymc_star.results.prediction.evaluator import count_distribution
from pymc_star.results.text import number
from pymc_star.results.uncertainty import two_sided

MEAN_SIGNIFICANCE = 0.05  # of a conservative test, so a true model is noted far less often
NOTABLE_GAP = 0.02  # between the fitted and the observed mean, as a share of the second
FREQUENCY_SIGNIFICANCE = 0.01
MOST_SINGLE_COUNTS = 200  # the commonest counts, each of which is a cell of its own
LEAST_EXPECTED = 5  # in a cell of the chi-square test
MOST_NAMED_ROWS = 5


def misfit_notes(state: FitState) -> list[str]:
    """Return what a user should know of how a fit, which has its rows, misses them."""
    notes = [_mean_note(state), _frequency_note(state), _outlier_note(state)]
    return [note for note in notes if note]


def _mean_note(state: FitState) -> str | None:
    """Say so if the fitted mean misses the observed one by more than chance, and notably.

    The gap is judged by the error that it would have if the fit had not seen these rows, which is
    too large. With group terms the two means may rightly differ, as under dropout.
    """
    data = state.data
    if data.groupings or data.y_upper is not None or not state.converged:
        return None
    weights = data.case_weights_or_ones
    shares = weights / weights.sum()
    residuals = data.y - count_distribution(data, data.rows, state.draw(0)).rough_mean()
    observed = float(shares @ data.y)
    gap = float(shares @ residuals)
    if abs(gap) < NOTABLE_GAP * observed:
        return None
    influence = (shares * (residuals - gap))[:, None]
    (variance,) = total_variance(data, lambda rows: influence[rows].copy(), diagonal=True)
    if variance > 0 and two_sided(gap / np.sqrt(variance), total_df(data)) > MEAN_SIGNIFICANCE:
        return None
    return (
        f"The fitted mean, {number(observed - gap)}, misses the observed mean, {number(observed)}, "
        "so margins and effects may be biased. Use robust=True in them, and see "
        "diagnostics.calibration."
    )


def _frequency_note(state: FitState) -> str | None:
    """Point from `np` to `joint` where the fitted frequencies miss the observed ones."""
    if state.g.name != "np":
        return None
    counts = state.part_fits("This")[0]
    miss = _frequency_miss(counts.objective.data, counts.objective.latent(counts.point))
    if miss is None:
        return None
    return f"{miss} Try transformation='joint', which estimates g with the coefficients."


def _frequency_miss(data: Dataset, distribution: StarCounts) -> str | None:
    """Say where the fitted frequencies miss the observed ones most, if chi-square rejects them."""
    observed_tally = tally(data.y, data.case_weights)
    counts = observed_tally.counts
    totals = observed_tally.totals
    starts = _cell_starts(data, counts[np.argsort(-totals, kind="stable")[:MOST_SINGLE_COUNTS]])
    expected = totals.sum() * distribution.shares(starts, data.case_weights)
    observed = np.bincount(np.searchsorted(starts, counts, "right") - 1, totals, len(starts))

    # A count is singled out for being common, so sparse cells would show false heaps.
    usable = np.flatnonzero(expected >= LEAST_EXPECTED)
    if len(usable) < 2:
        return None
    misses = (observed[usable] - expected[usable]) ** 2 / expected[usable]
    if chdtrc(len(usable) - 1, misses.sum() / data.kish) > FREQUENCY_SIGNIFICANCE:
        return None
    worst = usable[misses.argmax()]
    last = np.append(starts[1:] - 1, data.y_max)[worst]
    return (
        "The fitted frequencies miss the observed ones: most at "
        f"{band_text(starts[worst], last)}, with {observed[worst]:,.0f} observed and "
        f"{expected[worst]:,.0f} expected."
    )


def _cell_starts(data: Dataset, single_counts: Array) -> Array:
    """Return the first count of each cell. The least count and each of these has a cell alone."""
    alone = np.append(data.y_min, single_counts)
    return np.union1d(alone, np.minimum(alone + 1, data.y_max))


def _outlier_note(state: FitState) -> str | None:
    """Name the rows whose counts the others make all but impossible."""
    data = state.data
    rows = outlying_rows(state)
    if not len(rows):
        return None
    named = ", ".join(
        f"{listing([data.index[i]])} ({data.response} = {band_text(data.y[i], data.y_high[i])})"
        for i in rows[:MOST_NAMED_ROWS]
    )
    if len(rows) > MOST_NAMED_ROWS:
        named += f" and {len(rows) - MOST_NAMED_ROWS:,} more"
    subject = "row" if len(rows) == 1 else "rows"
    counts = "that count" if len(rows) == 1 else "those counts"
    return (
        f"Outlying {subject}, by index: {named}. The other rows make {counts} all but impossible. "
        "Check the response and predictors there, and see diagnostics.influence."
    )
