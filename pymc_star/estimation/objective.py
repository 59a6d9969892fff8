"""The log-likelihood of a regression with its derivatives, summed over blocks of rows.

Derivatives are taken in coordinates centred on the current point. A step (delta, t, change) gives

    sigma' = sigma / (1 + t),   beta' = beta + sigma' T delta,   shape' = shape + change.

This is a linear recoding of (beta / sigma, 1 / sigma), in which the log-likelihood is concave for
a fixed g. Centring keeps the information well conditioned whatever the size of the counts, and
makes holding a coefficient fixed a linear constraint on delta.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_star.core.cells import Cells, Interval, interval
from pymc_star.core.common import Array, blocks
from pymc_star.core.predictive import Latent
from pymc_star.core.transformations.marginal import Tally, tally
from pymc_star.data.dataset import Dataset, pick
from pymc_star.estimation.basis import Basis, orthonormalise
from pymc_star.estimation.blockwise import BLOCK, sum_over_blocks
from pymc_star.estimation.families import Family


class Point(NamedTuple):
    beta: Array
    sigma: float
    shape: Array = np.empty(0)


class Evaluation(NamedTuple):
    """The penalised log-likelihood at a point, with derivatives in (delta, t, shape)."""

    value: float
    gradient: Array
    information: Array  # minus the Hessian
    curvature: Array  # the part of its shape block that can make it indefinite
    resolution: float  # the rounding error of a standardised edge


@dataclass(frozen=True)
class Objective:
    data: Dataset
    family: Family
    basis: Basis
    table: Tally

    @classmethod
    def of(cls, data: Dataset, family: Family, table: Tally | None = None) -> "Objective":
        basis = orthonormalise(data.X, data.weights, data.encoder.columns)
        return cls(data, family, basis, table or tally(data.y, data.weights))

    @property
    def sigma_is_free(self) -> bool:
        return self.data.y_max > 1 and not self.family.holds_sigma

    def take(self, rows: Any) -> "Objective":
        table = self.table._replace(codes=self.table.codes[rows])
        return replace(self, data=self.data.take(rows), table=table)

    def latent(self, point: Point) -> Latent:
        g = self.family.transformation(point.shape)
        return self.data.rows.latent(point.beta, point.sigma, g)

    def cells(self, shape: Array) -> Cells:
        """The cells of the distinct counts."""
        return self.family.transformation(shape).cells(self.table.counts, self.data.y_max)

    def move(self, point: Point, step: Array) -> Point:
        p = len(point.beta)
        sigma = point.sigma / (1 + step[p])
        beta = point.beta + sigma * (self.basis.T @ step[:p])
        return Point(beta, sigma, point.shape + step[p + 1 :])

    def directions(self, held: Any = (), *, lam: bool = True) -> Array:
        """A basis of the steps that leave the coefficients `held` (and maybe lam) as they are."""
        p = len(self.basis.T)
        free = np.concatenate([np.ones(p, bool), [self.sigma_is_free], self.family.free])
        free[p + 1 : p + 2] &= lam
        result = np.eye(len(free))
        if len(held):
            rows = self.basis.T[list(held)]
            rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
            result[:p, :p] = np.linalg.qr(rows.T, mode="complete")[0]
            free[: len(held)] = False
        return result[:, free]

    def _block(self, point: Point, cells: Cells, rows: slice) -> tuple[Array, Any, Interval]:
        """The design, root precisions and evaluated cells of some rows."""
        part = self.data.rows.take(rows)
        mu, sigma, _, _ = part.latent(point.beta, point.sigma, self.family.g)
        standard = cells.take(self.table.codes[rows]).standardise(mu, sigma)
        X = self.data.X[rows] @ self.basis.T if self.basis.delicate else self.data.X[rows]
        return X, point.sigma / sigma, interval(standard)

    @property
    def _to_basis(self) -> Array:
        return np.eye(len(self.basis.T)) if self.basis.delicate else self.basis.T

    def evaluate(self, point: Point) -> Evaluation:
        p, q, K = len(point.beta), self.family.size, len(self.table.counts)
        cells = self.cells(point.shape)

        def block_sums(rows: slice) -> list[Any]:
            X, root, cell = self._block(point, cells, rows)
            codes = self.table.codes[rows] if q else None
            return _block_sums(X, cell, root, pick(self.data.case_weights, rows), codes, K)

        sums = sum_over_blocks(block_sums, len(self.data.y))
        value, gram, mixed, scale = map(np.asarray, sums[:4])
        T = self._to_basis
        gradient, information = np.zeros(p + 1 + q), np.zeros((p + 1 + q, p + 1 + q))
        gradient[:p], information[p, :p] = mixed @ T
        gradient[p], information[p, p] = scale
        information[:p, :p] = T.T @ gram @ T
        curvature = np.empty((0, 0))
        if q:
            by_edge, by_width, ee, ew, ww, et, wt = np.asarray(sums[4]) / point.sigma
            edge, width, curvature = self.family.derivatives(
                point.shape, self.table.counts, self.data.y_max, by_edge, by_width
            )
            cross = np.asarray(sums[5]) / point.sigma
            pull, stiffness = self.family.prior_derivatives(point.shape)
            gradient[p + 1 :] = by_edge @ edge + by_width @ width + pull
            information[p + 1 :, :p] = (edge.T @ cross[:K] + width.T @ cross[K:]) @ T
            information[p + 1 :, p] = (et - by_edge) @ edge + (wt - by_width) @ width
            inner = (edge.T * ee + width.T * ew) @ edge + (edge.T * ew + width.T * ww) @ width
            information[p + 1 :, p + 1 :] = inner / point.sigma - curvature + np.diag(stiffness)
            information[: p + 1, p + 1 :] = information[p + 1 :, : p + 1].T
        information[:p, p] = information[p, :p]
        total = float(value + self.family.log_prior(point.shape))
        resolution = float(np.spacing(np.abs(cells.edge).max())) / point.sigma
        return Evaluation(total, gradient, information, curvature, resolution)

    def scores(self, point: Point) -> Iterator[tuple[slice, Array]]:
        """The gradient of each row's weighted log-probability, a block at a time."""
        zero = np.zeros(len(self.table.counts))
        edge, width, _ = self.family.derivatives(
            point.shape, self.table.counts, self.data.y_max, zero, zero
        )
        cells = self.cells(point.shape)
        for rows in blocks(len(self.data.y), BLOCK):
            X, root, cell = self._block(point, cells, rows)
            by_shift, by_scale, by_width = _first_derivatives(cell)
            codes = self.table.codes[rows]
            by_shape = (edge[codes].T * by_shift + width[codes].T * by_width) * root / point.sigma
            scores = np.vstack([-(X @ self._to_basis).T * by_shift * root, by_scale, by_shape])
            case = pick(self.data.case_weights, rows)
            yield rows, (scores if case is None else scores * case).T


def _first_derivatives(cell: Interval) -> tuple[Array, Array, Array]:
    """Of log P as a standardised cell is shifted, scaled about 0, or widened at its top."""
    by_scale = cell.about_zero(-cell.mean, cell.far_density)
    return -cell.sign * cell.mean, by_scale, cell.far_density + (cell.sign < 0) * cell.mean


def _block_sums(
    X: Array, cell: Interval, root: Any, case: Array | None, codes: Array | None, K: int
) -> list[Any]:
    """One block's share of every sum. Shares are independent, so blocks may run anywhere."""
    weight = np.ones(len(X)) if case is None else case
    by_shift, by_scale, by_width = _first_derivatives(cell)
    nn, (nw, ww) = cell.shift_information, cell.width_information()
    nt, wt = cell.about_zero(nn, nw), cell.about_zero(nw, ww)
    once = weight * root
    twice = once * root

    sums = [
        weight @ cell.log_p,
        (X * (twice * nn)[:, None]).T @ X,
        (np.array([by_shift, cell.sign * nt]) * -once) @ X,
        np.array([by_scale, cell.about_zero(nt, wt)]) @ weight,
    ]
    if codes is not None:
        from scipy.sparse import csc_array  # not needed, so not loaded, for a fixed g

        # In terms of the cell's own edge and width: widening a reflected cell moves `near` too.
        flip = cell.sign < 0
        ew = cell.sign * nw + flip * nn
        parts = [once * by_shift, once * by_width, twice * nn, twice * ew]
        parts += [
            twice * (ww + flip * (nn - 2 * nw)),
            once * cell.sign * nt,
            once * (wt - flip * nt),
        ]
        sums.append(np.array([np.bincount(codes, part, K) for part in parts]))
        entries = np.column_stack(parts[2:4]).ravel(), np.column_stack([codes, codes + K]).ravel()
        by_count = csc_array((*entries, np.arange(0, 2 * len(X) + 1, 2)), shape=(2 * K, len(X)))
        sums.append(-(by_count @ X))
    return sums
