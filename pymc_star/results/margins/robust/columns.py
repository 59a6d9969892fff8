"""The columns of all of a model's matrices, in coordinates that suit one more regression."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_star.core.common import Array, RowIndex
from pymc_star.core.linear_algebra import triangular_factor
from pymc_star.data.dataset import Dataset
from pymc_star.results.margins.blocks import ScenarioView
from pymc_star.results.prediction.views import View

SAMPLED_ROWS = 2000  # from which the centre, the units and any near dependence are judged
# A combination of the scaled columns whose length lies between these is stretched to length 1, as
# the powers of a calendar year need. A shorter one is rounding error.
NEARLY_DEPENDENT = (1e-11, 1e-3)


@dataclass(frozen=True)
class Columns:
    """The distinct columns x of the model's matrices, recoded as u = (x - `centre`) @ `recoding`.

    A regression on an intercept and u has the same fitted values as one on an intercept and x.

    Attributes
    ----------
    matrices : dict
        By key, the fitted rows of each matrix that has a column in x.
    positions : dict
        By key, which of that matrix's columns are in x.
    centre : array of shape (columns,)
    recoding : array of shape (columns, columns)
    is_diagonal : bool
        Whether the recoding only changes the columns' units.
    """

    matrices: dict[str, Array]
    positions: dict[str, Array]
    centre: Array
    recoding: Array
    is_diagonal: bool

    @classmethod
    def of(cls, data: Dataset) -> "Columns":
        """Collect the columns of every part, and take each that several parts have only once."""
        matrices = {}
        positions = {}
        seen: dict[str, Array] = {}
        for matrix in (matrix for part in data.parts for matrix in part.model_matrices):
            is_new = []
            for name, column in zip(matrix.encoder.columns, matrix.values.T, strict=True):
                is_new.append(name not in seen or not np.array_equal(seen[name], column))
                seen.setdefault(name, column)
            if any(is_new):
                matrices[matrix.key] = matrix.values
                positions[matrix.key] = np.flatnonzero(is_new)

        stride = max(len(data.y) // SAMPLED_ROWS, 1)
        sample = np.hstack([matrices[key][::stride, positions[key]] for key in matrices])
        centre = np.where(np.ptp(sample, axis=0) > 0, sample.mean(axis=0), sample[0])
        units = (sample - centre).std(axis=0)
        all_columns = [matrices[key][:, j] for key in matrices for j in positions[key]]
        for j in np.flatnonzero(units == 0):  # a rare level, or the intercept
            units[j] = np.ptp(all_columns[j]) or 1.0

        scaled = (sample - centre) / (units * np.sqrt(len(sample)))
        _, lengths, directions = np.linalg.svd(triangular_factor(scaled), full_matrices=False)
        is_short = (lengths > NEARLY_DEPENDENT[0]) & (lengths < NEARLY_DEPENDENT[1])
        short = directions[is_short]
        stretch = np.eye(len(units)) + short.T * (1 / lengths[is_short] - 1) @ short
        return cls(matrices, positions, centre, stretch / units[:, None], not is_short.any())

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.centre)

    def of_rows(self, rows: RowIndex) -> Array:
        """Return u for some of the fitted rows."""
        pieces = []
        for key, matrix in self.matrices.items():
            takes_all = len(self.positions[key]) == matrix.shape[1]
            pieces.append(matrix[rows] if takes_all else matrix[rows][:, self.positions[key]])
        centred = (pieces[0] if len(pieces) == 1 else np.hstack(pieces)) - self.centre
        if self.is_diagonal:
            centred *= np.diag(self.recoding)
            return np.asarray(centred)
        return np.asarray(centred @ self.recoding)

    def times(self, view: View, coefficients: Array) -> Array:
        """Return u times the coefficients, for each of a view's cases."""
        of_x = self.recoding @ coefficients
        products = (view.linear(key, of_matrix) for key, of_matrix in self._by_matrix(of_x))
        return np.asarray(sum(products) - self.centre @ of_x)

    def times_by_row(self, view: ScenarioView, coefficients: Array) -> Array:
        """Return u times the coefficients, of which each of the view's rows has its own line."""
        of_x = coefficients @ self.recoding.T
        products = (view.linear_by_row(key, of_matrix) for key, of_matrix in self._by_matrix(of_x))
        return np.asarray(sum(products) - view.as_cases(of_x @ self.centre))

    def _by_matrix(self, of_x: Array) -> Iterator[tuple[str, Array]]:
        """Yield each matrix's key and its coefficients, which are 0 where x lacks a column."""
        start = 0
        for key, positions in self.positions.items():
            of_matrix = np.zeros((*of_x.shape[:-1], self.matrices[key].shape[1]))
            of_matrix[..., positions] = of_x[..., start : start + len(positions)]
            yield key, of_matrix
            start += len(positions)

    def weighted_sums(self, view: View, weights: Array) -> Array:
        """Return the weighted sum of u along each line of a view's table of cases."""
        sums = [view.pull(key, weights)[:, positions] for key, positions in self.positions.items()]
        centred = np.hstack(sums) - np.outer(weights.sum(axis=1), self.centre)
        return np.asarray(centred @ self.recoding)
