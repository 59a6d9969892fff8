"""The warnings that smoothing moves the estimate for a predictor which is partly a curve.

Such a predictor takes up what the penalty takes off that curve. docs/method/smooths.md, "Moved
estimates", has the rule.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import betainccinv

from pymc_star.core.common import TINY, Array
from pymc_star.data.coefficients import Coefficients
from pymc_star.data.dataset import Dataset
from pymc_star.data.smooths import Smooth
from pymc_star.estimation.clusters import clusters_of_rows, lies_between
from pymc_star.estimation.derivatives import weighted_totals
from pymc_star.estimation.light_penalties import LightFit
from pymc_star.estimation.smoothing import Smoothing
from pymc_star.estimation.variance import square_root
from pymc_star.results.text import number

NOTABLE_SHIFT = 0.5  # standard errors, by which a bias takes a 5% test to 8%
SIGNIFICANCE = 0.001  # of the test that a predictor is unrelated to the bends
# A level's height moves far by chance, since its freed curve swings where only others have rows.
HEIGHTS_SHIFT = 1.5  # SDs of that chance movement
MOST_NAMED = 4
EXPLANATION = (
    "A predictor that is partly a curve in a smoothed variable takes up what the penalty takes off "
    "that curve, so its estimate may be biased. To adjust for the variable, use a fixed spline "
    "with as many columns, such as cr(x, df=9, constraints='center') for k=10. For period=365, "
    "write x % 365 in it. For a variable with fewer than 10 values, use C(x)."
)


def moved_notes(data: Dataset, light_fits: Sequence[LightFit], errors: Array) -> list[str]:
    """Return a note if smoothing moves some coefficients by much of their `errors`.

    There is a light fit for each imputed table, or just one.
    """
    coefficients = data.coefficients
    values = np.mean([fit.values for fit in light_fits], axis=0)
    shifts = np.mean([fit.shifts for fit in light_fits], axis=0)
    moved = []
    for term in _plain_terms(coefficients):
        positions = coefficients.terms[term]
        # One of a term's many columns must move further to matter to its test.
        least_shifts = NOTABLE_SHIFT * np.sqrt(len(positions)) * errors
        if _is_height(coefficients, term):
            by_chance = np.sqrt(np.abs(light_fits[0].added_variances))
            least_shifts = np.maximum(least_shifts, HEIGHTS_SHIFT * by_chance)
        shifted = [j for j in positions if abs(shifts[j]) > least_shifts[j]]
        if shifted:
            least_share = _share_by_chance(data, light_fits[0].smoothing, term)
            moved += [j for j in shifted if light_fits[0].shares_in_bends[j] > least_share]
    if not moved:
        return []
    shown = [f"{coefficients.columns[j]} would be {number(values[j])}" for j in moved[:MOST_NAMED]]
    if len(moved) > MOST_NAMED:
        shown.append(f"and {len(moved) - MOST_NAMED:,} more would move")
    return [f"With hardly any penalty on the smooths, {', '.join(shown)}. {EXPLANATION}"]


def moved_curve_notes(
    data: Dataset, smoothing: Smoothing, coefficients: Array, cov_factor: Array
) -> list[str]:
    """Return a note if the smoothing of other variables moves some curves by much of their error.

    `cov_factor` is a factor of the coefficients' covariance.
    """
    moved = []
    for smooth in smoothing.smooths:
        own_variables = set(smooth.variables)
        is_held = np.array([bool(own_variables & {*each.variables}) for each in smoothing.smooths])
        if is_held.all():
            continue
        contrasts = _along_the_curve(data, smooth)
        light = LightFit.of(smoothing, coefficients, contrasts, is_held)
        shift = np.linalg.norm(light.shifts)
        error = np.linalg.norm(contrasts @ cov_factor)
        if not shift > NOTABLE_SHIFT * error > 0:
            continue
        share_in_bends = light.added_variances.sum() / light.variances.sum()
        if share_in_bends > _share_by_chance(data, smoothing, smooth.term):
            moved.append(f"{smooth.label} would move by {shift / error:.1f} standard errors")
    if not moved:
        return []
    return [f"With hardly any penalty on the other smooths, {' and '.join(moved)}. {EXPLANATION}"]


def _along_the_curve(data: Dataset, smooth: Smooth) -> Array:
    """Return contrasts whose squares add up to the curve's squares over the rows."""
    columns = data.columns_of(smooth.positions)
    products = columns.T @ (columns * data.case_weights_or_ones[:, None])
    root = square_root(products).T
    contrasts = np.zeros((len(root), len(data.coefficients.columns)))
    contrasts[:, smooth.positions] = root
    return contrasts


def _share_by_chance(data: Dataset, smoothing: Smoothing, term: str) -> float:
    """Return the most of an unrelated term's information that the freed bends take by chance.

    That is a quantile of R-squared. For a term that is constant within clusters, the clusters are
    the observations, and a smooth counts only as far as it differs between them.
    """
    smooths = smoothing.smooths
    freed_df = np.array([np.sum(1 - smoothing.effective_df[smooth.bends]) for smooth in smooths])
    n_effective = data.nobs / max(smoothing.design_effects.mean(), 1)
    most = _r_squared_by_chance(freed_df.sum(), n_effective)
    for clusters in clusters_of_rows(data):
        if lies_between(data, data.coefficients.variables[term], clusters):
            shares = [_share_between(data.columns_of(each.bends), clusters) for each in smooths]
            most = max(most, _r_squared_by_chance(freed_df @ shares, len(np.unique(clusters))))
    return most


def _r_squared_by_chance(n_columns: float, n_rows: float) -> float:
    """Return the R-squared on unrelated columns that is significant."""
    n_columns = max(n_columns, 1)
    return float(betainccinv(n_columns / 2, max(n_rows - n_columns - 1, 1) / 2, SIGNIFICANCE))


def _share_between(columns: Array, clusters: Array) -> float:
    """Return the share of the columns' squares that lies in the means of the clusters."""
    sizes = np.bincount(clusters)
    scaled_totals = weighted_totals(columns, 1 / np.sqrt(sizes[clusters]), clusters, len(sizes))
    return float(np.sum(scaled_totals**2) / max(np.sum(columns**2), TINY))


def _is_height(coefficients: Coefficients, term: str) -> bool:
    """Return whether a term reads only variables that are the `by` of a smooth."""
    multipliers: set[str] = set()
    for smooth in coefficients.smooths:
        multipliers |= set(coefficients.variables[smooth.term]) - set(smooth.variables)
    return multipliers.issuperset(coefficients.variables[term])


def _plain_terms(coefficients: Coefficients) -> list[str]:
    """Return the terms that are no smooth and no intercept."""
    smooth_terms = {smooth.term for smooth in coefficients.smooths}
    return [term for term in coefficients.predictors if term not in smooth_terms]
