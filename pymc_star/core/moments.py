"""The mean and variance of the count, as sums of tail probabilities with no cut-off to choose.

Rows are grouped into fixed bins of mu and sigma. Each bin gets one summation rule, with panels
that end at g's joins, at every doubling of the count and at every SD of the latent scale. A heavy
tail therefore costs the logarithm of its length, and no row's result depends on another row.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from pymc_star.core.common import Array, blocks
from pymc_star.core.summation import summation_rule
from pymc_star.core.transformations import Transformation
from pymc_star.core.transformations.base import HUGE

BIN = 8.0  # width of a bin of mu, in SDs
CERTAIN = 9.0  # SDs beyond which a probability rounds to 1
SHORT = 64  # a support this short is summed term by term


def _rule(
    g: Transformation, y_max: float, low: float, high: float, sigma: float
) -> tuple[float, Array, Array, bool]:
    """A count that every row reaches, the rule for the counts above it, and if they overflow."""
    # Follow the upper tail until it adds nothing to the second moment.
    k = np.arange(80.0)
    z = max(high, float(g(1.0))) + sigma * k
    top = g.count(z, y_max)
    size = 2 * np.log(np.maximum(top, 1)) + log_ndtr(-k)
    last = np.flatnonzero(size > size.max() - 38)[-1]

    start = low - CERTAIN * sigma
    grid = np.append(np.arange(start, high, 0.5 * sigma), np.arange(z[0], z[last], 0.5 * sigma))
    breaks = np.append(g.count(grid, y_max), top[last]) + 1
    first, end = breaks.min(), breaks.max()
    doublings = 2.0 ** np.arange(np.ceil(np.log2(end)))
    breaks = np.unique(np.clip(np.concatenate([breaks, doublings, g.joins]), first, end))
    return first - 1, *summation_rule(breaks), bool(top[size.argmax()] >= HUGE)


def _sum(
    g: Transformation, mu: Array, sigma: Array, floor: float, nodes: Array, weights: Array
) -> Array:
    cuts, result = g(nodes), np.empty((2, len(mu)))
    for rows in blocks(len(mu), 2**16 // max(len(nodes), 1)):
        tails = ndtr((mu[rows, None] - cuts) / sigma[rows, None]) * weights
        excess = tails.sum(axis=1)
        square = (tails * (2 * (nodes - floor) - 1)).sum(axis=1)
        result[:, rows] = floor + excess, np.maximum(square - excess**2, 0)
    return result


def moments(g: Transformation, y_max: float, mu: Array, sigma: Array | float) -> Array:
    """The means and the variances, in an array of shape (2, rows). Infinite past `HUGE`."""
    sigmas = np.broadcast_to(sigma, mu.shape)
    if y_max <= SHORT:
        return _sum(g, mu, sigmas, 0.0, np.arange(1.0, y_max + 1), np.ones(int(y_max)))
    unit = 2.0 ** np.ceil(np.log2(sigmas))
    bins, codes = np.unique(np.floor(mu / (BIN * unit)) + 1j * unit, return_inverse=True)
    result = np.empty((2, len(mu)))
    groups = np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1])
    for key, rows in zip(bins, groups, strict=False):
        low, width = key.real * BIN * key.imag, BIN * key.imag
        floor, nodes, weights, overflow = _rule(g, y_max, low, low + width, key.imag)
        result[:, rows] = _sum(g, mu[rows], sigmas[rows], floor, nodes, weights)
        if overflow:
            result[:, rows] = np.inf
    return result


def tabulated_mean(g: Transformation, y_max: float, mu: Array, sigma: Array | float) -> Array:
    """The mean to about 1e-7, at a cost that hardly grows with the number of rows.

    The log of the mean is interpolated through six points of a grid fixed by sigma alone.
    """
    if np.ndim(sigma) or not mu.size or np.ptp(mu) > 1e4 * sigma:
        return moments(g, y_max, mu, sigma)[0]
    position = mu * (8 / sigma)
    cell = np.floor(position)
    grid = np.arange(cell.min() - 2, cell.max() + 4)
    table = np.log(np.maximum(moments(g, y_max, grid * (sigma / 8), sigma)[0], 1e-300))
    if not np.isfinite(table).all():
        return moments(g, y_max, mu, sigma)[0]
    coefficients = _LAGRANGE @ np.lib.stride_tricks.sliding_window_view(table, 6).T
    index, x = (cell - cell.min()).astype(np.intp), position - cell
    value = coefficients[0][index]
    for row in coefficients[1:]:
        value *= x
        value += row[index]
    return np.minimum(np.exp(value), y_max)


_LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 4.0)))
