"""Piecewise polynomials through the points of an even grid."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array


@functools.cache
def _lagrange(order: int) -> Array:
    """From values at `order` points around a cell to its coefficients, highest power first."""
    return np.linalg.inv(np.vander(np.arange(order) - (order // 2 - 1.0)))


class Axis(NamedTuple):
    """The cells [k step, (k + 1) step), for `size` values of k from `first`."""

    first: int
    size: int
    step: float
    order: int  # the points that each cell's polynomial passes through

    @classmethod
    def over(cls, low: float, high: float, step: float, order: int) -> "Axis":
        first = math.floor(low / step) - 1  # a spare cell at each end absorbs rounding
        return cls(first, math.floor(high / step) + 2 - first, step, order)

    def holds(self, low: float, high: float) -> bool:
        return (
            self.first + 0.5 < low / self.step and high / self.step < self.first + self.size - 0.5
        )

    @property
    def points(self) -> Array:
        return (
            np.arange(self.size + self.order - 1) + self.first - self.order // 2 + 1
        ) * self.step

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The cell of each x, and its place in the cell from 0 to 1."""
        position = x * (1 / self.step)
        cell = np.floor(position)
        position -= cell
        cell -= self.first
        return cell.astype(np.intp), position

    def polynomials(self, table: Array) -> Array:
        """Coefficients of shape (powers, cells, ...) from values at `points`, on the first axis."""
        windows = np.stack([table[k : k + self.size] for k in range(self.order)])
        return (_lagrange(self.order) @ windows.reshape(self.order, -1)).reshape(windows.shape)

    @staticmethod
    def horner(coefficients: Array, index: Array, x: Array) -> Array:
        value = coefficients[0].take(index, mode="clip")
        for row in coefficients[1:]:
            value *= x
            value += row.take(index, mode="clip")
        return value

    def weights(self, x: Array) -> Iterator[Array]:
        """The weight of each of a cell's points, at the places x."""
        return (np.polyval(column, x) for column in _lagrange(self.order).T)
