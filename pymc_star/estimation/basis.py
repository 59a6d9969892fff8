"""An orthonormal basis of a design, so that no result depends on a column's units or origin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array, chunks, listing
from pymc_star.core.linear_algebra import triangular_factor
from pymc_star.data.dataset import Dataset
from pymc_star.data.smooths import LINE
from pymc_star.estimation.blockwise import BLOCK, Additive, sum_over_blocks

# With a smaller ratio of the extreme eigenvalues of X'X, Cholesky keeps fewer than ten digits.
LEAST_EIGENVALUE_RATIO = 1e-6
DEPENDENT = 1e-11  # a column of length 1 with less than this outside the others depends on them
INVOLVED = 1e-7  # the coefficient from which a column is named as part of such a dependence
PENALISED_RIDGE = 1e-3  # of a penalised column's mean square, so that it may depend on the others
CONSTANT_MISS = 1e-9  # of the mean square of a constant 1, that a design which holds it may miss

# A column of one of formulaic's cubic splines, such as cr(age, df=4)[1], up to its last bracket.
_SPLINE_COLUMN = re.compile(r"\b(c[rsc]\(.*)\)\[\d+\]")


class RankError(ValueError):
    """The coefficients are not identified by the design."""


class Basis(NamedTuple):
    """The columns of `X @ matrix` are orthogonal under the weights, each with mean square 1.

    That holds only roughly for the bends of smooths, which need not be independent.
    """

    matrix: Array  # (columns, columns), upper triangular
    ones: Array  # the coordinates of the projection of a constant 1
    ill_conditioned: bool  # whether sums of squares of X itself would lose too many digits

    @property
    def has_constant(self) -> bool:
        """Whether some combination of the columns is 1 in every row."""
        return bool(self.ones @ self.ones > 1 - CONSTANT_MISS)

    @property
    def constant(self) -> Array:
        """The coefficients that come closest to adding 1 to every row."""
        return self.matrix @ self.ones

    def project(self, X: Array, z: Array, weights: Array | None) -> Array:
        """Return the weighted least-squares coefficients of z on X."""
        weighted = z / len(z) if weights is None else z * weights / weights.sum()
        if not self.ill_conditioned:
            return self.matrix @ (weighted @ X @ self.matrix)
        coordinates = np.zeros(len(self.matrix))
        for rows in chunks(len(X), BLOCK):
            coordinates += weighted[rows] @ (X[rows] @ self.matrix)
        return self.matrix @ coordinates


@dataclass(frozen=True)
class _ColumnMoments(Additive):
    """Sums over rows of the products of a design's columns, and of the columns themselves."""

    products: Array
    means: Array


def design_basis(data: Dataset, block: str, X: Array, weights: Array | None) -> Basis:
    """Return the basis of X, whose columns are those of one block of a model's coefficients."""
    coefficients = data.coefficients
    return orthonormalise(
        X, weights, coefficients.columns_of(block), coefficients.penalised_of(block)
    )


def orthonormalise(
    X: Array, weights: Array | None, names: list[str], is_penalised: Sequence[bool] = ()
) -> Basis:
    """Return the basis of X, or raise a `RankError` that names its dependent columns.

    It comes from Cholesky's factor of X'X where that is accurate, and otherwise from QR.
    """
    n_rows, n_columns = X.shape
    ridge = np.zeros(n_columns)
    ridge[np.flatnonzero(is_penalised)] = PENALISED_RIDGE
    if n_columns - np.count_nonzero(ridge) > n_rows:
        raise RankError(
            f"The model has more coefficients ({n_columns}) than rows ({n_rows}). Remove terms. "
            "For those of the mean, without sampling weights or a survey design, you can also use "
            "sample(prior='ridge') or sample(prior='horseshoe')."
        )
    shares = np.full(n_rows, 1 / n_rows) if weights is None else weights / weights.sum()

    def moments_of(rows: slice) -> _ColumnMoments:
        if weights is None:
            products = X[rows].T @ X[rows] / n_rows
        else:
            scaled = X[rows] * np.sqrt(shares[rows, None])
            products = scaled.T @ scaled
        return _ColumnMoments(products, shares[rows] @ X[rows])

    moments = sum_over_blocks(moments_of, n_rows)
    lengths = np.sqrt(np.diag(moments.products))
    lengths[lengths == 0] = 1
    cosines = moments.products / np.outer(lengths, lengths) + np.diag(ridge)
    eigenvalues = np.linalg.eigvalsh(cosines)
    if eigenvalues[0] <= LEAST_EIGENVALUE_RATIO * eigenvalues[-1]:
        return _basis_by_qr(X, shares, lengths, ridge, names)
    matrix = np.linalg.inv(np.linalg.cholesky(cosines).T) / lengths[:, None]
    return Basis(matrix, moments.means @ matrix, ill_conditioned=False)


def _basis_by_qr(X: Array, shares: Array, lengths: Array, ridge: Array, names: list[str]) -> Basis:
    """Return the basis from a QR factorisation that is updated block by block.

    A constant is appended as a last column, so that the factor gives its projection too.
    """
    factor: Array = np.diag(np.sqrt(np.append(ridge, 0)))
    for rows in chunks(len(X), BLOCK):
        root_shares = np.sqrt(shares[rows, None])
        block = np.hstack([X[rows] * root_shares / lengths, root_shares])
        factor = triangular_factor(np.vstack([factor, block]))
    R = factor[:-1, :-1]
    _check_rank(R, names)
    return Basis(np.linalg.inv(R) / lengths[:, None], factor[:-1, -1], ill_conditioned=True)


def _check_rank(R: Array, names: list[str]) -> None:
    """Refuse the first column that depends on earlier ones, given the triangular factor."""
    dependent = np.flatnonzero(np.abs(np.diag(R)) < DEPENDENT)
    if not dependent.size:
        return
    j = dependent[0]
    combination = np.linalg.solve(R[:j, :j], R[:j, j])
    others = [names[k] for k in np.flatnonzero(np.abs(combination) > INVOLVED)]
    if not others:
        raise RankError(
            f"The column {names[j]!r} is 0 in every row used (an empty cell of an interaction, "
            "perhaps), so it is collinear with any other. Remove it, or merge levels."
        )
    raise RankError(
        f"The columns are collinear: {names[j]!r} is a linear combination of "
        f"{listing(others, 10)}. {_collinearity_remedy([names[j], *others])}"
    )


def _collinearity_remedy(columns: list[str]) -> str:
    """Return the advice for these collinear columns."""
    for column in reversed(columns):
        smooth, is_line, _ = column.partition(f"[{LINE}]")
        if is_line:
            repeated = f"The smooth {smooth} has a straight line of its own"
            if "by=" not in smooth:
                return f"{repeated}, so remove the term that repeats it."
            return (
                f"{repeated} for each level. Either a term repeats it, and must go. Or a level has "
                "only one value, as the unexposed have of a dose: then leave out by=, or multiply "
                "a smooth by a 0/1 number for each of the other levels."
            )
        spline = _SPLINE_COLUMN.search(column)
        if spline and "constraints" not in column:
            return (
                "That spline's columns add up to a constant. Write "
                f"{spline[1]}, constraints='center') in its place."
            )
    return "Remove one of them from the model."
