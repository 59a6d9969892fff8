"""The probability that a standard normal falls in a cell, with derivatives and moments.

A cell is given by one finite edge, a width and a side, so that no infinity enters the arithmetic
and a narrow cell keeps every digit of its width. Cells are reflected into the upper tail, where
the tail function is relatively accurate. Three ranges need three forms:

- narrow, `width * (1 + midpoint) < NARROW`: a series about the midpoint (error below 1e-14);
- far, more than `FAR` SDs out: the density times Mills ratios, in logs;
- otherwise the difference of two tails.

The forms that PyTensor needs too are plain arithmetic, and serve both libraries.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_star.core.common import Array

NARROW = 0.03
FAR = 25.0
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Cells(NamedTuple):
    """Intervals of the latent scale.

    `side` is 0 for `[edge, edge + width)`, -1 for everything below `edge` and +1 for everything
    above it. Open cells have width 0.
    """

    edge: Any
    width: Any
    side: Any

    def take(self, index: Any) -> "Cells":
        return Cells(self.edge[index], self.width[index], self.side[index])

    def standardise(self, mu: Any, sigma: Any) -> "Cells":
        return Cells((self.edge - mu) / sigma, self.width / sigma, self.side)


class Interval(NamedTuple):
    """A standard normal confined to cells, each reflected (`sign` -1) or not (+1)."""

    log_p: Array
    sign: Array
    near: Array  # the lower edge after reflection
    width: Array
    mean: Array  # of the reflected variable; minus d log_p / d near
    far_density: Array  # at the upper edge after reflection; d log_p / d width

    @property
    def shift_information(self) -> Array:
        """Minus the second derivative of `log_p` in `near`: one minus the truncated variance."""
        exact = self.mean * (self.mean - self.near) + self.width * self.far_density
        return np.clip(exact, 0.0, 1.0)

    def width_information(self) -> tuple[Array, Array]:
        """Minus the second derivatives of `log_p` in (`near`, `width`) and in `width` twice."""
        far = self.near + self.width
        return self.far_density * (far - self.mean), self.far_density * (far + self.far_density)

    def about_zero(self, by_near: Array, by_width: Array) -> Array:
        """A derivative as the cell is scaled about 0, from those in `near` and `width`."""
        return by_near * self.near + by_width * self.width


def mills_ratio(x: Any) -> Any:
    """Upper tail over density, by the asymptotic series: exact to rounding beyond `FAR`."""
    t = 1 / (x * x)
    return (1 + t * (-1 + t * (3 + t * (-15 + t * (105 + t * (-945 + t * 10395)))))) / x


def narrow_mass(middle: Any, width: Any) -> Any:
    """A narrow cell's probability over the density at its midpoint."""
    m2, w2 = middle * middle, width * width
    return width * (1 + w2 * ((m2 - 1) / 24 + w2 * (m2 * (m2 - 6) + 3) / 1920))


def interval(cells: Cells) -> Interval:
    """Evaluate standardised cells, given as 1-D arrays of one length."""
    edge, width, side = cells
    closed = np.flatnonzero(side == 0)
    low, span = edge[closed], width[closed]
    reflect = low + 0.5 * span < 0
    low = np.where(reflect, -(low + span), low)
    sign = side.astype(float)
    sign[closed] = 1.0 - 2.0 * reflect
    near = sign * edge
    near[closed] = low
    middle = low + 0.5 * span
    drop = np.expm1(-span * middle)  # density at the far edge over that at the near edge, less 1

    # `mass` is the probability over exp(-scale), and `scale` is 0 in all but the hard cells.
    mass = ndtr(-near)
    mass[closed] -= ndtr(-(low + span))
    exponent = -0.5 * near * near - LOG_ROOT_2PI
    narrow = np.flatnonzero(span * (1 + middle) < NARROW)
    hard = np.flatnonzero(near > FAR)
    if hard.size:
        x, w = near[hard], width[hard]
        beyond = np.where(side[hard] == 0, np.exp(-w * (x + 0.5 * w)) * mills_ratio(x + w), 0.0)
        mass[hard] = mills_ratio(x) - beyond
    if narrow.size:
        x, w = low[narrow], span[narrow]
        mass[closed[narrow]] = narrow_mass(middle[narrow], w) * np.exp(-0.5 * w * (x + 0.25 * w))
        hard = np.concatenate([hard, closed[narrow]])
    log_p = np.log(mass)
    if hard.size:
        log_p[hard] += exponent[hard]
        exponent[hard] = 0.0

    mean = np.exp(exponent) / mass
    near_density = mean[closed]
    far_density = np.zeros_like(mean)
    far_density[closed] = near_density * (1 + drop)
    mean[closed] = -near_density * drop
    return Interval(log_p, sign, near, width, mean, far_density)


def log_probability(cells: Cells) -> Array:
    """The log-probability of standardised cells whose parts broadcast against each other."""
    parts = np.broadcast_arrays(*cells)
    return interval(Cells(*(part.ravel() for part in parts))).log_p.reshape(parts[0].shape)


def truncated_moments(cells: Cells, mu: Array, sigma: Any) -> tuple[Array, Array, Array]:
    """Mean and variance of N(mu, sigma) confined to each cell, and the cell's log-probability."""
    inside = interval(cells.standardise(mu, sigma))
    mean = mu + sigma * inside.sign * inside.mean
    return mean, sigma**2 * (1 - inside.shift_information), inside.log_p
