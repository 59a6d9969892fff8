"""The regression of the residuals t - m on v x, with an indicator for each cell.

The indicators are never built. The columns are centred within the cells, which gives the same
coefficients, and each cell's own coefficient then follows from its totals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # which loads `scipy.sparse` only once it is used

from pymc_star.core.common import Array, RowIndex, chunks
from pymc_star.core.linear_algebra import whitening_matrix
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.blockwise import BLOCK, Additive, sum_over_blocks
from pymc_star.estimation.derivatives import weighted_products, weighted_totals
from pymc_star.results.margins.robust.columns import Columns
from pymc_star.results.prediction.views import RowView
from pymc_star.results.quantity import Draw
from pymc_star.results.target import Target, TargetEvaluator
from pymc_star.survey.totals import rows_at_once

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Of the v of the mean observation. Without a floor, no correction could move the rows in which the
# model expects no event, and their events would go to other rows.
LEAST_VARIANCE = 1e-4
# What a solve may leave of a total of residuals: of their typical total, and of their sizes.
LEFT_BY_DEPENDENCE = 1e-5
LEFT_BY_ROUNDING = 1e-13
DEPENDENT = 1e-12  # of the total weight: an eigenvalue below this is that of dependent columns


class WorkingVariance(NamedTuple):
    """v = m (1 - m / `top`), held between `least` and `most`. `top` may be infinite.

    Under `out_of=` each case has its own `top`. For a certain probability that is 0, as is v.
    """

    top: Array | float
    least: float = 0.0
    most: float = np.inf

    def __call__(self, predictions: Array) -> Array:
        """Return v for these predictions."""
        variance = predictions * (1 - predictions / self._divisor)
        return np.asarray(np.clip(variance, self.least, self.most) * (self.top > 0))

    @property
    def _divisor(self) -> Array:
        return np.where(self.top > 0, self.top, 1.0)

    def slope(self, predictions: Array) -> Array:
        """Return the derivative of v in m, which is 0 where v is held."""
        variance = self(predictions)
        is_free = (variance > self.least) & (variance < self.most)
        return np.asarray(is_free * (1 - 2 * predictions / self._divisor))

    def of_cases(
        self, target: Target, numbers: Array | None, thresholds: Array | None = None
    ) -> "WorkingVariance":
        """Return the function for cases whose counts are out of these numbers, if of any."""
        if numbers is None:
            return self
        if not target.is_probability:
            return self._replace(top=numbers)
        at_ends = [target.observed(end, thresholds) for end in (np.zeros(1), numbers)]
        return self._replace(top=np.abs(at_ends[1] - at_ends[0]))


@dataclass(frozen=True)
class Residuals:
    """The fitted rows under one draw. Each array has a value for each row.

    Attributes
    ----------
    observed : array
        t, which is the count or the indicator of its range.
    predicted : array
        m, the model's prediction of t.
    working_variance : WorkingVariance
        The function from m to v, with the `top` of all rows.
    tops : array or float
        Each row's own `top`.
    weights : array
        W, which is 0 for a row that is no observation of the target.
    """

    observed: Array
    predicted: Array
    working_variance: WorkingVariance
    tops: Array | float
    weights: Array

    @property
    def own_variance(self) -> WorkingVariance:
        """The function from each row's m to its v."""
        return self.working_variance._replace(top=self.tops)

    @cached_property
    def variance(self) -> Array:
        """Each row's v."""
        return self.own_variance(self.predicted)

    @property
    def tolerance(self) -> float:
        """How far from 0 a total of the residuals may be once they are corrected."""
        weights = np.abs(self.weights)
        sizes = np.abs(self.observed - self.predicted)
        modest_sizes = np.minimum(sizes, max(self.observed.max(), 1))
        typical_total = np.sqrt(weights.sum() * (weights @ modest_sizes**2))
        return float(LEFT_BY_DEPENDENCE * typical_total + LEFT_BY_ROUNDING * (weights @ sizes))

    @classmethod
    def of(
        cls,
        data: Dataset,
        target: Target,
        thresholds: Array | None,
        draw: Draw,
        weights: Array | None = None,
    ) -> "Residuals":
        """Predict the fitted rows. `weights` are a replicate's, in place of the rows' own."""
        predicted = np.empty(len(data.y))
        for fixed_target, members in target.split(thresholds):
            rows = data.rows.take(members)
            evaluator = TargetEvaluator(data, draw, fixed_target, len(rows))
            predicted[members] = evaluator.values(RowView(rows))
        if weights is None:
            weights = data.case_weights_or_ones
        if target.positive:
            weights = weights * (data.y > 0)
        observed = target.observed(data.y, thresholds)
        unheld = WorkingVariance(target.range(data).high)
        typical = float(unheld(np.average(observed, weights=data.case_weights))) or 1.0
        working_variance = unheld._replace(least=LEAST_VARIANCE * typical)
        tops = working_variance.of_cases(target, data.out_of, thresholds).top
        return cls(observed, predicted, working_variance, tops, weights)


@dataclass
class _Sums(Additive):
    """Some rows' share of U'WVU, of U'W (t - m), and of each cell's total of WVU."""

    products: Array
    with_residuals: Array
    cell_totals: Array


@dataclass(frozen=True)
class Correction:
    """The fitted regression, by which m* = m + v (`cell_coefs`[cell] + u'`column_coefs`).

    Attributes
    ----------
    residuals : Residuals
    columns : Columns
    cells : array of shape (rows,)
        Each fitted row's cell.
    cell_weights : array of shape (cells,)
        Each cell's total of WV. It is infinite in place of 0, so that dividing by it gives 0.
    cell_means : array of shape (cells, columns)
        Each cell's mean of u, under the weights WV.
    whitening : array of shape (columns, rank)
        F, where F F' inverts the weighted products of the columns about their cells' means.
    column_coefs : array of shape (columns,)
    cell_coefs : array of shape (cells,)
        It is NaN for a cell that has no weight.
    """

    residuals: Residuals
    columns: Columns
    cells: Array
    cell_weights: Array
    cell_means: Array
    whitening: Array
    column_coefs: Array
    cell_coefs: Array

    @classmethod
    def of(cls, residuals: Residuals, columns: Columns, cells: Array) -> "Correction":
        """Solve the regression, and check that the residuals then add up to 0 in every column.

        If the rows' v differ too much for that, it is solved with one v for all of them.
        """
        least = residuals.working_variance.least
        level = replace(residuals, working_variance=residuals.working_variance._replace(most=least))
        if np.isfinite(residuals.predicted).all():
            for candidate in (residuals, level):
                correction, left = cls._solve(candidate, columns, cells)
                # A replicate with negative weights need not have a solution.
                if left <= residuals.tolerance or residuals.weights.min() < 0:
                    return correction
        raise ValueError(
            "robust=True cannot correct this model, whose predictions are far beyond the counts. "
            "Fit it with transformation='joint', or with a top code as y_max."
        )

    @classmethod
    def _solve(
        cls, residuals: Residuals, columns: Columns, cells: Array
    ) -> tuple["Correction", float]:
        """Return the solution, and the largest total of the residuals that it leaves."""
        n_cells = int(cells.max()) + 1
        weights = residuals.weights * residuals.variance
        weighted_residuals = residuals.weights * (residuals.observed - residuals.predicted)

        def sums_of(rows: slice) -> _Sums:
            u = columns.of_rows(rows)
            totals = weighted_totals(u, weights[rows], cells[rows], n_cells)
            return _Sums(weighted_products(u, weights[rows]), weighted_residuals[rows] @ u, totals)

        sums = sum_over_blocks(sums_of, len(cells))
        cell_weights = np.bincount(cells, weights)
        cell_weights[cell_weights <= 0] = np.inf
        cell_means = sums.cell_totals / cell_weights[:, None]
        cell_residuals = np.bincount(cells, weighted_residuals)

        within_cells = sums.products - sums.cell_totals.T @ cell_means
        whitening = whitening_matrix(within_cells, DEPENDENT, weights.sum())
        column_coefs = whitening @ ((sums.with_residuals - cell_residuals @ cell_means) @ whitening)
        cell_coefs = cell_residuals / cell_weights - cell_means @ column_coefs
        left_in_columns = (
            sums.with_residuals - sums.products @ column_coefs - cell_coefs @ sums.cell_totals
        )
        cell_coefs[np.bincount(cells, residuals.weights) <= 0] = np.nan
        correction = cls(
            residuals, columns, cells, cell_weights, cell_means, whitening, column_coefs, cell_coefs
        )
        return correction, float(np.abs(left_in_columns).max())

    @property
    def rank(self) -> int:
        """The number of coefficients, without those of dependent columns."""
        return int(self.whitening.shape[1] + np.isfinite(self.cell_weights).sum())

    @cached_property
    def fitted_linear(self) -> Array:
        """Each fitted row's x'delta."""
        linear = np.nan_to_num(self.cell_coefs)[self.cells]
        for rows in chunks(len(linear), BLOCK):
            linear[rows] += self.columns.of_rows(rows) @ self.column_coefs
        return np.asarray(linear)

    @cached_property
    def remaining_residuals(self) -> Array:
        """Each fitted row's t - m*."""
        residuals = self.residuals
        corrected = residuals.predicted + residuals.variance * self.fitted_linear
        return np.asarray(residuals.observed - corrected)

    def whitened_columns(self, rows: RowIndex) -> Array:
        """Return u about its cell's mean, times `whitening`, for some of the fitted rows."""
        centred = self.columns.of_rows(rows) - self.cell_means[self.cells[rows]]
        return np.asarray(centred @ self.whitening)

    @cached_property
    def leverage(self) -> Array:
        """The leverage that each fitted row has for a unit of its weight."""
        leverage = 1 / self.cell_weights[self.cells]
        for rows in chunks(len(leverage), BLOCK):
            whitened = self.whitened_columns(rows)
            leverage[rows] += np.einsum("ij,ij->i", whitened, whitened)
        return np.asarray(self.residuals.variance * leverage)

    def sensitivity(self, d_column_coefs: Array, d_cell_coefs: "csr_array") -> "Sensitivity":
        """Return how each row's residual moves some values, through this regression.

        The arguments are the values' derivatives in `column_coefs` and in `cell_coefs`, with a
        row for each value.
        """
        within_cells = d_column_coefs - d_cell_coefs @ self.cell_means
        directions = self.whitening @ (within_cells @ self.whitening).T
        cell_directions = scipy.sparse.csr_array((d_cell_coefs * (1 / self.cell_weights)).T)
        return Sensitivity(self, directions, cell_directions)


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of some values in each fitted row's t, which are W x'(X'WVX)^-1 M.

    Attributes
    ----------
    correction : Correction
    column_directions : array of shape (columns, values)
        For the columns about their cells' means.
    cell_directions : sparse array of shape (cells, values)
    """

    correction: Correction
    column_directions: Array
    cell_directions: "csr_array"

    def row_chunks(self, n_rows: int) -> Iterator[slice]:
        """Yield slices of so many rows, each short enough for its derivatives to be held."""
        return chunks(n_rows, rows_at_once(self.cell_directions.shape[1]))

    def times(self, residuals: Array, rows: RowIndex) -> Array:
        """Return these rows' derivatives times their `residuals`, in the shape (rows, values)."""
        correction = self.correction
        cells, codes = np.unique(correction.cells[rows], return_inverse=True)
        cell_directions = (
            self.cell_directions[cells].toarray()
            - correction.cell_means[cells] @ self.column_directions
        )
        product = correction.columns.of_rows(rows) @ self.column_directions
        product += cell_directions[codes]
        product *= (correction.residuals.weights[rows] * residuals[rows])[:, None]
        return np.asarray(product)

    def take(self, values: Array) -> "Sensitivity":
        """Return the derivatives of a mask of the values."""
        return Sensitivity(
            self.correction,
            self.column_directions[:, values],
            self.cell_directions[:, np.flatnonzero(values)],
        )

    def total(self, weights: Array) -> "Sensitivity":
        """Return the derivatives of one weighted sum of the values."""
        cell_directions = scipy.sparse.csr_array(self.cell_directions @ weights[:, None])
        return Sensitivity(
            self.correction, self.column_directions @ weights[:, None], cell_directions
        )
