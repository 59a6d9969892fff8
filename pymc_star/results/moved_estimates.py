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
from pymc_star.estimation.clusters import clusters_of_rows, lies_between, scaled_totals
from pymc_star.estimation.derivatives import weighted_products
from pymc_star.estimation.light_penalties import LightFit
from pymc_star.estimation.smoothing import Smoothing
from pymc_star.estimation.variance import square_root
from pymc_star.results.text import number

NOTABLE_SHIFT = 0.5  # standard errors, by which a bias takes a 5% test to 8%
SIGNIFICANCE = 0.001  # of the test that a predictor is unrelated to the bends
SIGNIFICANCE_OF_CLUSTERS = 0.01  # where few clusters leave that test little power
# A level's height moves far by chance, since its freed curve swings where only others have rows.
HEIGHTS_SHIFT = 2.0  # SDs of that chance movement
FEW_CLUSTERS = 60  # below which a sandwich is too small beside nine columns between them
MOST_NAMED = 4


def moved_notes(data: Dataset, fits: Sequence[tuple[Smoothing, Array]], errors: Array) -> list[str]:
    """Return a note if smoothing moves some coefficients by much of their `errors`.

    `fits` has the smoothing and the coefficients of each imputed table, or of the only one.
    """
    coefficients = data.coefficients
    all_freed = [LightFit.of(*fit) for fit in fits]
    by_chance = np.sqrt(np.abs(all_freed[0].added_variances))
    values: dict[str, float] = {}
    for term, positions in _plain_terms(coefficients).items():
        # One of a term's many columns must move further to matter to its test.
        least_shifts = NOTABLE_SHIFT * np.sqrt(len(positions)) * errors
        is_multiplied = _multiplied_smooths(coefficients, term)
        if is_multiplied.any():
            others_freed = [LightFit.of(*fit, is_held=is_multiplied) for fit in fits]
            values |= _moved_values(data, term, others_freed, least_shifts)
            least_shifts = np.maximum(least_shifts, HEIGHTS_SHIFT * by_chance)
        values |= _moved_values(data, term, all_freed, least_shifts)
    if not values:
        return []
    shown = [f"{name} would be {number(value)}" for name, value in values.items()]
    if len(shown) > MOST_NAMED:
        shown[MOST_NAMED:] = [f"and {len(shown) - MOST_NAMED:,} more would move"]
    return [f"With hardly any penalty on the smooths, {', '.join(shown)}. {_advice(data)}"]


def _moved_values(
    data: Dataset, term: str, light_fits: list[LightFit], least_shifts: Array
) -> dict[str, float]:
    """Return, by name, the light values of those of a term's coefficients that move notably."""
    values = np.mean([fit.values for fit in light_fits], axis=0)
    shifts = np.mean([fit.shifts for fit in light_fits], axis=0)
    shifted = [j for j in data.coefficients.terms[term] if abs(shifts[j]) > least_shifts[j]]
    if not shifted:
        return {}
    least_share = _share_by_chance(data, light_fits[0].smoothing, term)
    moved = [j for j in shifted if light_fits[0].shares_in_bends[j] > least_share]
    return {data.coefficients.columns[j]: values[j] for j in moved}


def moved_curve_notes(
    data: Dataset, smoothing: Smoothing, coefficients: Array, cov_factor: Array
) -> list[str]:
    """Return a note if the smoothing of other variables moves some curves by much of their error.

    `cov_factor` is a factor of the coefficients' covariance.
    """
    moved = []
    for smooth in smoothing.smooths:
        is_held = np.array([_share_a_variable(smooth, other) for other in smoothing.smooths])
        if is_held.all():
            continue
        contrasts = _along_the_curve(data, smooth)
        light = LightFit.of(smoothing, coefficients, contrasts, is_held)
        shift = np.linalg.norm(light.shifts)
        error = np.linalg.norm(contrasts @ cov_factor)
        is_shifted = error > 0 and shift > NOTABLE_SHIFT * error
        if not is_shifted:
            continue
        share_in_bends = light.added_variances.sum() / light.variances.sum()
        if share_in_bends > _share_by_chance(data, smoothing, smooth.term):
            moved.append(f"{smooth.label} would move by {shift / error:.1f} standard errors")
    if not moved:
        return []
    return [f"With hardly any penalty on the other smooths, {' and '.join(moved)}. {_advice(data)}"]


def _share_a_variable(smooth: Smooth, other: Smooth) -> bool:
    """Return whether two smooths are curves of some same column of the data."""
    return not set(smooth.variables).isdisjoint(other.variables)


def _along_the_curve(data: Dataset, smooth: Smooth) -> Array:
    """Return contrasts whose squares add up to the curve's squares over the rows."""
    products = weighted_products(data.columns_of(smooth.positions), data.case_weights_or_ones)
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
    most = _r_squared_by_chance(freed_df.sum(), n_effective, SIGNIFICANCE)
    for clusters in clusters_of_rows(data):
        if lies_between(data, data.coefficients.variables[term], clusters):
            shares = [_share_between(data.columns_of(each.bends), clusters) for each in smooths]
            n_clusters = len(np.unique(clusters))
            between = _r_squared_by_chance(freed_df @ shares, n_clusters, SIGNIFICANCE_OF_CLUSTERS)
            most = max(most, between)
    return most


def _r_squared_by_chance(n_columns: float, n_rows: float, significance: float) -> float:
    """Return the R-squared on unrelated columns that is significant."""
    n_columns = max(n_columns, 1)
    residual_df = max(n_rows - n_columns - 1, 1)
    return float(betainccinv(n_columns / 2, residual_df / 2, significance))


def _share_between(columns: Array, clusters: Array) -> float:
    """Return the share of the columns' squares that lies in the means of the clusters."""
    between = np.sum(scaled_totals(columns, clusters) ** 2)
    return float(between / max(np.sum(columns**2), TINY))


def _multiplied_smooths(coefficients: Coefficients, term: str) -> Array:
    """Return which smooths have a `by` that is all that a term reads."""
    variables = set(coefficients.variables[term])
    multipliers = [coefficients.by_variables(smooth) for smooth in coefficients.smooths]
    return np.array([variables <= by for by in multipliers])


def _plain_terms(coefficients: Coefficients) -> dict[str, list[int]]:
    """Return the positions of each term that is no smooth and no intercept."""
    smooth_terms = {smooth.term for smooth in coefficients.smooths}
    terms = [term for term in coefficients.predictors if term not in smooth_terms]
    return {term: coefficients.terms[term] for term in terms}


def _advice(data: Dataset) -> str:
    """Return why an estimate moves, and what to do about it."""
    advice = (
        "A predictor that is partly a curve in a smoothed variable takes up what the penalty takes "
        "off that curve, so its estimate may be biased. To adjust for the variable, use a fixed "
        "spline with as many columns, such as cr(x, df=9, constraints='center') for k=10, or C(x) "
        "if x has fewer than 10 values."
    )
    smooths = data.coefficients.smooths
    if not all(smooth.line for smooth in smooths):
        advice += " For a cycle, put x % period in the spline."
    if data.survey_design is None:
        return advice
    for clusters in clusters_of_rows(data):
        is_between = any(lies_between(data, smooth.variables, clusters) for smooth in smooths)
        if is_between and len(np.unique(clusters)) < FEW_CLUSTERS:
            advice += (
                " A fixed spline that varies only between so few clusters makes the errors too "
                "small, so give them a group term in place of cluster=."
            )
    return advice
