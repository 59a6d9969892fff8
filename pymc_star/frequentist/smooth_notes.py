"""The notes of a summary on smooths, and the test of whether they have enough knots."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from pymc_star.core.common import Array, warn
from pymc_star.data.coefficients import PREFIXES
from pymc_star.data.dataset import Dataset
from pymc_star.data.smooths import Smooth
from pymc_star.estimation.clusters import lies_between
from pymc_star.estimation.sandwich import PartInfluence
from pymc_star.estimation.smoothing import Smoothing
from pymc_star.frequentist.state import FitState
from pymc_star.results.moved_estimates import moved_curve_notes, moved_notes

SIGNIFICANCE = 0.002
BANDS_PER_BEND = 3
FEWEST_BANDS = 20
FEWEST_ROWS_A_BAND = 10
NOTABLE_LEVERAGE = 0.15  # of one row on the terms of sigma in a smoothed variable
NOTABLE_SHARE_OF_GROUPS = 0.05  # a smooth's effective df, by about which their variance is too low


def smooth_notes(fits: Sequence[FitState], errors: Array) -> list[str]:
    """Return what a summary says of any smooths, in one fit or pooled fits with these errors."""
    state = fits[0]
    if state.smoothing is None:
        return []
    notes = [
        "A smooth has its effective df (edf), which is 1 for a straight line, and the p-value of "
        "the score test that it is flat. margins() and plots.margins give its curve."
    ]
    if not (state.data.has_rows and state.converged):
        return notes
    notes += _moved_notes(fits, errors) + _lone_row_notes(state)
    return notes + _knot_notes(state) + _group_notes(state)


def _moved_notes(fits: Sequence[FitState], errors: Array) -> list[str]:
    """Return the notes on what smoothing moves. Curves are judged in the first table."""
    estimates = []
    for fit in fits:
        if fit.smoothing is None or not fit.converged:
            return []
        estimates.append((fit.smoothing, fit.parameters.coefficients))
    first = fits[0]
    notes = moved_notes(first.data, estimates, errors)
    return notes + moved_curve_notes(first.data, *estimates[0], first.coefficient_cov_factor)


def warn_of_smooths(state: FitState) -> None:
    """Warn of the estimates that smoothing moves, and of a sigma that rests on very few rows."""
    if state.smoothing is None or not state.converged:
        return
    for note in _moved_notes([state], state.coefficient_estimates.error) + _lone_row_notes(state):
        warn(note)


def _lone_row_notes(state: FitState) -> list[str]:
    """Return a note for each smoothed variable in which one row has much leverage on sigma.

    A curve can pass through such a row while its sigma falls toward 0. The fit then takes the mean
    there to be known almost exactly.
    """
    smoothing = state.smoothing
    assert smoothing is not None
    counts = state.data.submodels[0]
    coefficients = counts.coefficients
    smoothed = [x for smooth in coefficients.smooths for x in smooth.variables]
    notes = []
    for x in dict.fromkeys(smoothed):
        positions = [j for j in coefficients.using(x) if coefficients.blocks[j] == "gamma"]
        if not positions:
            continue
        leverages = _leverages(counts, smoothing, positions)
        if leverages.max() > NOTABLE_LEVERAGE:
            column = state.data.variables[x][state.data.members(counts)]
            value = column.iloc[leverages.argmax()]
            place = f"{value:.6g}" if state.data.is_numeric(x) else value
            notes.append(
                f"Sigma rests on very few rows near {x} = {place}. Tests and intervals for the "
                f"smooths of {x} may then be far too sure. Pull in its outlying values in every "
                "term, as in s(np.clip(x, low, high)), or leave it out of sigma=."
            )
    return notes


def _leverages(data: Dataset, smoothing: Smoothing, positions: list[int]) -> Array:
    """Return each row's leverage on some coefficients, if all rows inform them alike.

    Leverages follow the variances of the rows' fitted values, and add up to the effective df.
    """
    repeats = data.frequencies_or_ones
    columns = data.columns_of(positions)
    columns = columns - np.average(columns, axis=0, weights=repeats)
    factor = smoothing.coefficient_factor[positions]
    variances = np.vecdot(columns @ (factor @ factor.T), columns)
    return np.asarray(smoothing.effective_df[positions].sum() * variances / (repeats @ variances))


def _group_notes(state: FitState) -> list[str]:
    """Return a note for each smooth that takes up much of the variance between some groups."""
    smoothing = state.smoothing
    assert smoothing is not None
    notes = []
    for smooth, grouping in itertools.product(smoothing.smooths, state.data.groupings):
        df = smoothing.effective_df[smooth.positions].sum()
        is_notable = df > NOTABLE_SHARE_OF_GROUPS * grouping.n_groups
        if is_notable and lies_between(state.data, smooth.variables, grouping.codes):
            notes.append(
                f"{smooth.label} varies only between the {grouping.n_groups} groups of "
                f"{grouping.name}, and takes up some of their chance differences. So their SD may "
                "be too low, and its interval too. sample() allows for that."
            )
    return notes


def _knot_notes(state: FitState) -> list[str]:
    """Return a note for each smooth whose `k` is too small."""
    smoothing = state.smoothing
    assert smoothing is not None
    data = state.data
    n_counts_coefficients = len(data.submodels[0].coefficients.columns)
    places: dict[str, Array] = {}  # by term, since the curves of its levels share them
    notes = []
    for smooth, design_effect in zip(smoothing.smooths, smoothing.design_effects, strict=True):
        is_in_hurdle = smooth.bends[0] >= n_counts_coefficients
        influence = state.influence.parts[is_in_hurdle]
        members = data.members(influence.fit.objective.data)
        if smooth.term not in places:
            places[smooth.term] = _places(data, smooth)
        statistic, n_bands = _pattern(influence, smooth.label, places[smooth.term][members])
        df_left = n_bands - smoothing.effective_df[smooth.positions].sum()
        clustering = max(design_effect / data.kish, 1)
        k = len(smooth.bends) + 2
        if n_bands > k and chdtrc(df_left, statistic / clustering) < SIGNIFICANCE:
            notes.append(
                f"k = {k} is too small for {smooth.label}: the residuals still rise and fall with "
                f"{' and '.join(smooth.variables)}. Try k={2 * k}, or a further term for any jump."
            )
    return notes


def _places(data: Dataset, smooth: Smooth) -> Array:
    """Return each row's argument of a smooth, within any cycle."""
    block = data.coefficients.blocks[smooth.bends[0]]
    factor = smooth.term.removeprefix(PREFIXES[block])
    return np.asarray(data.coefficient_designs[block].encoder.values(factor, data.variables).places)


def _pattern(influence: PartInfluence, label: str, x: Array) -> tuple[float, int]:
    """Return the chi-square of the rows' total scores in narrow bands of x, and the bands."""
    data = influence.fit.objective.data
    smooth = next(smooth for smooth in data.coefficients.smooths if smooth.label == label)
    block = data.coefficients.blocks[smooth.bends[0]]
    columns = data.columns_of(smooth.bends)
    rows = np.flatnonzero(columns.any(axis=1))
    n_bands = max(BANDS_PER_BEND * len(smooth.bends), FEWEST_BANDS)
    n_bands = min(n_bands, len(rows) // FEWEST_ROWS_A_BAND)
    if not n_bands:
        return 0.0, 0
    edges = np.quantile(x[rows], np.arange(1, n_bands) / n_bands)
    _, first, bands = np.unique(edges.searchsorted(x[rows]), return_index=True, return_inverse=True)

    # Within a band the columns are nearly one vector, times whatever `by` multiplies it by.
    multipliers = np.vecdot(columns[rows], columns[rows[first]][bands])
    cell_scores = influence.scores.cell_scores
    scores = (cell_scores.stretch if block == "gamma" else cell_scores.shift)[rows]
    repeats = data.frequencies_or_ones[rows]
    squares = scores**2 / repeats
    # A band that by chance has no event understates its variance, so the mean square is a floor.
    floors = np.bincount(bands, multipliers**2 * repeats) * squares.sum() / repeats.sum()
    variances = np.maximum(np.bincount(bands, multipliers**2 * squares), floors)
    return float(np.sum(np.bincount(bands, multipliers * scores) ** 2 / variances)), len(first)
