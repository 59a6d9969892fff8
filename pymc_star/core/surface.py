"""An expected count for very many (mu, sigma), read from a table of cubics to about 1e-8."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymc_star.core.common import Array
from pymc_star.core.interpolation import Axis
from pymc_star.core.moments import Expectation, Slopes

STEPS_AN_SD = 64
STEPS_A_LOG_SD = 48
LARGEST = 2**18  # points of a table


class Surface:
    """It takes arrays of shape (scenarios, rows), `work` elements in all, in any number of calls.

    Where a table would have nearly as many points as that, it sums for each element instead.
    """

    def __init__(
        self, exact: Expectation, work: int, cut_gradient: Callable[[Array], Array] | None = None
    ) -> None:
        self.exact, self.cut_gradient = exact, cut_gradient
        is_one_term = exact.at_least is not None or exact.y_max - exact.y_min < 3
        self.most_points = 0 if is_one_term else min(work // 3, LARGEST)
        self.axes: list[Axis] = []  # of mu, and of log sigma if that varies
        self.tables: list[Array] = []  # the fields of `Slopes`, each (powers, cells, ...)

    def _cover(self, mu: Array, sigma: Any) -> bool:
        """Make the table reach these values, if that is worth while."""
        if not self.most_points:
            return False
        ranges = [(mu.min(), mu.max())]
        if np.ndim(sigma):
            ranges.append((np.log(sigma.min()), np.log(sigma.max())))
        if self.axes and all(
            axis.holds(*ends) for axis, ends in zip(self.axes, ranges, strict=True)
        ):
            return True
        if not np.isfinite(ranges).all():
            return False
        if self.axes:  # with room to spare, so that it seldom grows again
            ends = [(axis.points[0], axis.points[-1]) for axis in self.axes]
            ranges = [_widened(old, new) for old, new in zip(ends, ranges, strict=True)]
        least = np.exp(ranges[1][0]) if np.ndim(sigma) else float(sigma)
        steps = least / STEPS_AN_SD, 1 / STEPS_A_LOG_SD
        axes = [Axis.over(*ends, step, 4) for ends, step in zip(ranges, steps, strict=False)]
        if np.prod([axis.size + 3.0 for axis in axes]) > self.most_points:
            return False
        sigmas = np.exp(axes[1].points) if np.ndim(sigma) else np.array([sigma])
        mus, sigmas = (grid.ravel() for grid in np.meshgrid(axes[0].points, sigmas, indexing="ij"))
        fields: Any = [self.exact.value(mus, sigmas)] if self.cut_gradient is None else None
        fields = fields or self.exact.slopes(mus, sigmas, self.cut_gradient)  # type: ignore[arg-type]
        if not np.isfinite(fields[0]).all():
            self.most_points = 0
            return False
        across = len(mus) // (axes[0].size + 3)
        self.axes, self.tables = axes, []
        for field in fields:
            table = axes[0].polynomials(field.reshape(axes[0].size + 3, across, *field.shape[1:]))
            self.tables.append(table.reshape(4, axes[0].size * across, *field.shape[1:]))
        return True

    def _corners(self, mu: Array, sigma: Any) -> Iterator[tuple[Array, Array, Any]]:
        """For each sigma of the grid that counts: the cell, the place in it and the weight."""
        index, x = self.axes[0].locate(mu)
        if len(self.axes) == 1:
            yield index, x, None
            return
        row, place = self.axes[1].locate(np.log(sigma))
        index = index * (self.axes[1].size + 3) + row
        for k, weight in enumerate(self.axes[1].weights(place)):
            yield index + k, x, weight

    def _read(self, field: int, corners: list[Any]) -> Array:
        parts = ((Axis.horner(self.tables[field], index, x), w) for index, x, w in corners)
        return next(parts)[0] if len(corners) == 1 else np.sum([v * w for v, w in parts], axis=0)

    def value(self, mu: Array, sigma: Any) -> Array:
        if self._cover(mu, sigma):
            return self._read(0, list(self._corners(mu, sigma)))
        return self.exact.value(mu.ravel(), _flat(sigma, mu)).reshape(mu.shape)

    def slopes(self, mu: Array, sigma: Any, weights: Array) -> Slopes:
        """The value, and `weights` times each derivative.

        `by_shape` is summed over the rows, and so may `by_sigma` be if sigma is one number.
        """
        assert self.cut_gradient is not None
        if not self._cover(mu, sigma):
            found = self.exact.slopes(mu.ravel(), _flat(sigma, mu), self.cut_gradient)
            value, by_mu, by_sigma, by_shape = (f.reshape(*mu.shape, *f.shape[1:]) for f in found)
            totals = (np.broadcast_to(weights, mu.shape)[:, None] @ by_shape)[:, 0]
            return Slopes(value, weights * by_mu, weights * by_sigma, totals)
        corners, cells = list(self._corners(mu, sigma)), self.tables[0].shape[1]
        # A total is linear in the table, so the weights are binned onto it, power by power.
        binned, first = np.zeros((4, len(mu) * cells)), np.arange(len(mu))[:, None] * cells
        for index, x, share in corners:
            bins = (index + first).ravel()
            term = np.broadcast_to(weights if share is None else weights * share, mu.shape).copy()
            for power in binned[::-1]:
                power += np.bincount(bins, term.ravel(), len(power))
                term *= x
        binned = binned.reshape(4, len(mu), cells)
        if np.ndim(sigma):
            by_sigma = weights * self._read(2, corners)
        else:
            by_sigma = (binned @ self.tables[2][:, :, None]).sum(axis=0)
        by_shape = (binned @ self.tables[3]).sum(axis=0)
        return Slopes(self._read(0, corners), weights * self._read(1, corners), by_sigma, by_shape)


def _widened(old: tuple[float, float], new: tuple[float, float]) -> tuple[float, float]:
    spare = 0.15 * (old[1] - old[0])
    return min(old[0], new[0] - spare), max(old[1], new[1] + spare)


def _flat(sigma: Any, mu: Array) -> Any:
    return np.broadcast_to(sigma, mu.shape).ravel() if np.ndim(sigma) else sigma
