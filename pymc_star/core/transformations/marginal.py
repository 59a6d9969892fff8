"""`np`, `pois` and `neg-bin`: transformations read off the marginal distribution of the counts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_star.core.cells import LOG_ROOT_2PI
from pymc_star.core.common import Array, warn
from pymc_star.core.summation import summation_rule
from pymc_star.core.transformations.base import Transformation
from pymc_star.core.transformations.spline import Spline, monotone_spline

MARGINAL = ("np", "pois", "neg-bin")
LEAST_DISPERSION = 1.21  # what "neg-bin" takes for counts that are not overdispersed


class Tally(NamedTuple):
    """The distinct counts, the total weight of each, and the index of each row's count."""

    counts: Array
    totals: Array
    codes: Array


def tally(y: Array, weights: Array | None = None) -> Tally:
    if y.max() <= y.size:  # a table no longer than the data is faster than sorting
        seen = np.bincount(y) > 0
        counts, codes = np.flatnonzero(seen), (np.cumsum(seen) - 1)[y]
    else:
        counts, codes = np.unique(y, return_inverse=True)
    return Tally(counts.astype(float), np.bincount(codes, weights).astype(float), codes)


def _normal_scores(
    knots: Array, below: Array, above: Array, log_pmf: Callable[[Array], Array]
) -> Array:
    """Phi^-1(P(Y < knot)) from the smaller tail, which is summed in logs where it underflows."""
    upper = above < below
    with np.errstate(divide="ignore"):
        log_tail = np.log(np.minimum(below, above))
    lost = log_tail < -600
    if lost.any():
        steps, weights = summation_rule(np.append([0, 8], np.round(16 * 1.5 ** np.arange(70))))
        t = knots[lost, None]
        terms = np.where(upper[lost, None], t + steps, t - 1 - steps)
        logs = np.where(terms >= 0, log_pmf(np.maximum(terms, 0)), -np.inf)
        log_tail[lost] = special.logsumexp(logs, b=weights, axis=1)
    return np.where(upper, -1, 1) * special.ndtri_exp(log_tail)


def _poisson_scores(knots: Array, mean: float) -> Array:
    def log_pmf(j: Array) -> Array:
        return j * math.log(mean) - mean - special.gammaln(j + 1)

    below, above = special.gammaincc(knots, mean), special.gammainc(knots, mean)
    return _normal_scores(knots, below, above, log_pmf)


def _negative_binomial_scores(knots: Array, mean: float, variance: float) -> Array:
    size, p = mean**2 / (variance - mean), mean / variance

    def log_pmf(j: Array) -> Array:
        choose = -np.log(size + j) - special.betaln(size, j + 1)
        return choose + size * math.log(p) + j * math.log1p(-p)

    below, above = special.betainc(size, knots, p), special.betaincc(size, knots, p)
    return _normal_scores(knots, below, above, log_pmf)


def _parametric_scores(name: str, knots: Array, mean: float, variance: float) -> Array:
    if name == "pois":
        return _poisson_scores(knots, mean)
    return _negative_binomial_scores(knots, mean, variance)


def _mean_and_variance(table: Tally, n: float, unbiased: bool) -> tuple[float, float]:
    share = table.totals / table.totals.sum()
    mean = float(share @ table.counts)
    return mean, float(share @ (table.counts - mean) ** 2) * (
        n / (n - 1) if unbiased and n > 1 else 1
    )


def marginal_transformation(
    name: str, table: Tally, n: float, *, unbiased: bool, standard: bool = False, y_min: float = 0
) -> Spline:
    """Estimate g from at least two distinct counts.

    `n` is the number of observations in the factor n / (n + 1). The SD has the divisor n - 1 if
    `unbiased`, and else the sum of the weights. `standard` leaves out the mean and SD of y.
    """
    counts, share = table.counts, table.totals / table.totals.sum()
    mean, variance = _mean_and_variance(table, n, unbiased)
    knots = counts[counts > y_min]
    if name == "np":
        knots = counts[1:]
        below = np.cumsum(share)[:-1] * n / (n + 1)
        above = (np.cumsum(share[::-1])[::-1][1:] * n + 1) / (n + 1)
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    else:
        if name == "neg-bin" and variance <= mean:
            warn(
                f"'neg-bin' needs overdispersed counts, but the variance {variance:.4g} is at most "
                f"the mean {mean:.4g}. Using the SD 1.1 sqrt(mean); 'np' or 'pois' may suit better."
            )
            variance = LEAST_DISPERSION * mean
        scores = _parametric_scores(name, knots, mean, variance)

    sd = math.sqrt(variance)
    values = scores if standard else mean + sd * scores
    # A count with a negligible weight can tie with the one before, to rounding.
    keep = values > np.maximum.accumulate(np.append(-np.inf, values[:-1]))
    knots, values = knots[keep], values[keep]
    if len(knots) > 1:
        g = monotone_spline(knots, values)
    else:
        slope = np.array([1 / sd if standard else 1.0])
        g = Spline(knots, values, slope, slope)
    # Two knots only fix the location and scale, which the intercept and sigma are charged for.
    df = min({"pois": 1, "neg-bin": 2}.get(name, len(knots)), max(len(knots) - 2, 0))
    return g.replace(name=name, df=df)


def marginal_influence(
    g: Transformation, knots: Array, table: Tally, n: float, *, unbiased: bool
) -> Array:
    """How g moves at `knots` as the share of each count grows: shape (counts, knots)."""
    counts, share = table.counts, table.totals / table.totals.sum()
    mean, variance = _mean_and_variance(table, n, unbiased)
    by_mean = counts - mean
    by_variance = variance * (by_mean**2 / (share @ by_mean**2) - 1)
    if g.name == "neg-bin" and variance <= mean:
        variance, by_variance = LEAST_DISPERSION * mean, LEAST_DISPERSION * by_mean
    sd = math.sqrt(variance)
    scores = (g(knots) - mean) / sd
    if g.name == "np":
        below = counts[:, None] < knots
        density = np.exp(-0.5 * scores**2 - LOG_ROOT_2PI)
        of_scores = (below - share @ below) * (n / (n + 1) / density)
    else:
        h = 1e-4 * (min(mean, variance - mean) if g.name == "neg-bin" else mean)

        def slope(a: float, b: float) -> Array:
            ends = (
                _parametric_scores(g.name, knots, mean + k * a, variance + k * b) for k in (h, -h)
            )
            return (next(ends) - next(ends)) / (2 * h)

        of_scores = np.outer(by_mean, slope(1, 0)) + np.outer(by_variance, slope(0, 1))
    return by_mean[:, None] + np.outer(by_variance / (2 * sd), scores) + sd * of_scores
