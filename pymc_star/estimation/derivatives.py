"""The chain rule from each row's standardised cell to the step coordinates of `objective.py`.

A step changes a row's cell by three moves, whose derivatives `core.cells` supplies:

- a coefficient of the latent mean shifts it, by minus the row's entry of the design;
- sigma's coordinate stretches it, and gamma's shrink it by the row's entries of sigma's design;
- a shape parameter moves its edge and its width, by amounts that depend on the count alone.

So the rows are summed once over (location, sigma, gamma) and by distinct count, and the shape
parameters enter afterwards, at a cost that does not grow with the rows. docs/method.md,
"Derivatives", has the formulas.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import scipy  # which loads `scipy.sparse` only once it is used

from pymc_star.core.cells import CellInformation, Score
from pymc_star.core.common import Array
from pymc_star.estimation.blockwise import Additive
from pymc_star.estimation.families import ShapeDerivatives
from pymc_star.estimation.parameters import Layout

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class CellLikelihood(Protocol):
    """Each row's log-probability and its derivatives in the moves of its cell, as in `Interval`."""

    @property
    def log_p(self) -> Array: ...

    def score(self) -> Score: ...

    def information(self, *, widths: bool = True) -> CellInformation: ...


class RowBlock(NamedTuple):
    """Some rows at one point. Their shares of the sums are independent, so may run anywhere."""

    location: Array  # (rows, columns): the design of the latent mean
    sigma_design: Array | None  # (rows, columns): that of log sigma, orthonormalised
    inverse_sd_ratio: Array | float  # the typical SD over each row's SD
    weight: Array  # what multiplies each row's log-probability
    codes: Array  # each row's place among the distinct counts
    cell: CellLikelihood

    def weighted_scores(self) -> Score:
        """Return each row's weighted score, for a shift and a widening of one typical SD."""
        score = self.cell.score()
        scaled_weight = self.weight * self.inverse_sd_ratio
        return Score(
            shift=scaled_weight * score.shift,
            stretch=self.weight * score.stretch,
            width=scaled_weight * score.width,
        )


@dataclass
class RowSums(Additive):
    """The log-likelihood of some rows, and its derivatives before the last step of the chain rule.

    The m row coordinates are the columns of `RowBlock.location`, then sigma's coordinate, then the
    columns of sigma's design. The cell coordinates are the edges of the K distinct counts and then
    their widths, in typical SDs. A field that was not asked for is None.
    """

    log_likelihood: float
    gradient: Array  # (m,)
    information: Array | None = None  # (m, m)
    cell_gradient: Array | None = None  # (2, K): in the edges, and in the widths
    cell_information: Array | None = None  # (3, K): edge by edge, edge by width, width by width
    cross_information: Array | None = None  # (2 K, m): cell coordinates by row coordinates


def block_sums(block: RowBlock, n_counts: int, *, shaped: bool, second: bool) -> RowSums:
    """Return one block's share of the log-likelihood and its derivatives.

    Parameters
    ----------
    block : RowBlock
    n_counts : int
        The number of distinct counts.
    shaped : bool
        Whether g has shape parameters, so that the sums by count are needed.
    second : bool
        Whether the information is needed as well as the gradient.
    """
    score = block.weighted_scores()
    gradient = [-score.shift @ block.location, score.stretch.sum(keepdims=True)]
    if block.sigma_design is not None:
        gradient.append(-score.stretch @ block.sigma_design)
    sums = RowSums(float(block.weight @ block.cell.log_p), np.concatenate(gradient))
    if shaped:
        sums.cell_gradient = _by_count(block, n_counts, score.shift, score.width)
    if not second:
        return sums

    information = _weighted_information(block, widths=shaped)
    sums.information = _row_information(block, score, information)
    if shaped:
        sums.cell_information = _by_count(
            block,
            n_counts,
            information.shift_shift,
            information.shift_width,
            information.width_width,
        )
        sums.cross_information = _cross_information(block, n_counts, score, information)
    return sums


def _weighted_information(block: RowBlock, *, widths: bool) -> CellInformation:
    """Return each row's weighted information, in the units of `RowBlock.weighted_scores`."""
    information = block.cell.information(widths=widths)
    scaled_once = block.weight * block.inverse_sd_ratio
    scaled_twice = scaled_once * block.inverse_sd_ratio
    weighted = CellInformation(
        shift_shift=scaled_twice * information.shift_shift,
        shift_stretch=scaled_once * information.shift_stretch,
        stretch_stretch=block.weight * information.stretch_stretch,
    )
    if not widths:
        return weighted
    return weighted._replace(
        shift_width=scaled_twice * information.shift_width,
        stretch_width=scaled_once * information.stretch_width,
        width_width=scaled_twice * information.width_width,
    )


def _row_information(block: RowBlock, score: Score, information: CellInformation) -> Array:
    """Return the information in the row coordinates."""
    X = block.location
    W = block.sigma_design
    location = slice(X.shape[1])
    sigma = X.shape[1]
    gamma = slice(sigma + 1, None)
    size = sigma + 1 + (0 if W is None else W.shape[1])

    matrix = np.empty((size, size))
    matrix[location, location] = weighted_products(X, information.shift_shift)
    matrix[sigma, location] = -information.shift_stretch @ X
    matrix[location, sigma] = matrix[sigma, location]
    matrix[sigma, sigma] = information.stretch_stretch.sum()
    if W is not None:
        # gamma's stretch multiplies the other moves, so the product rule adds a first derivative.
        with_shift = information.shift_stretch - score.shift
        with_stretch = information.stretch_stretch - score.stretch
        matrix[gamma, location] = (W.T * with_shift) @ X
        matrix[gamma, sigma] = -with_stretch @ W
        matrix[gamma, gamma] = (W.T * with_stretch) @ W
        matrix[: sigma + 1, gamma] = matrix[gamma, : sigma + 1].T
    return matrix


def _cross_information(
    block: RowBlock, n_counts: int, score: Score, information: CellInformation
) -> Array:
    """Return the information between the cell coordinates and the row coordinates."""
    # Any stretch multiplies a change of the cell, so the product rule adds a first derivative.
    edge_stretch = information.shift_stretch - score.shift
    width_stretch = information.stretch_width - score.width
    with_shift = _cell_summer(block, n_counts, information.shift_shift, information.shift_width)
    columns = [
        -(with_shift @ block.location),
        _by_count(block, n_counts, edge_stretch, width_stretch).reshape(-1, 1),
    ]
    if block.sigma_design is not None:
        with_stretch = _cell_summer(block, n_counts, edge_stretch, width_stretch)
        columns.append(-(with_stretch @ block.sigma_design))
    return np.hstack(columns)


def weighted_products(X: Array, weights: Array) -> Array:
    """Return X' diag(weights) X, by a symmetric product that takes half the time of a general one.

    A few weights may be negative, as in the replicates of some surveys.
    """
    if not weights.min(initial=0.0) < 0:
        rooted = X * np.sqrt(weights)[:, None]
        return rooted.T @ rooted
    is_negative = weights < 0
    positive_part = weighted_products(X, np.maximum(weights, 0))
    return positive_part - weighted_products(X[is_negative], -weights[is_negative])


def weighted_totals(values: Array, weights: Array, codes: Array, n_codes: int) -> Array:
    """Return the weighted total of the rows of `values` that have each code."""
    if n_codes == 1:
        return np.asarray(weights @ values)[None]
    starts = np.arange(len(codes) + 1)
    by_code = scipy.sparse.csc_array((weights, codes, starts), (n_codes, len(codes)))
    return np.asarray(by_code @ values)


def _by_count(block: RowBlock, n_counts: int, *row_values: Array) -> Array:
    """Return the totals of each array of `row_values` by distinct count: shape (arrays, counts)."""
    return np.array([np.bincount(block.codes, values, n_counts) for values in row_values])


def _cell_summer(block: RowBlock, n_counts: int, of_edge: Array, of_width: Array) -> "csc_array":
    """Return the sparse matrix that sums a design's rows by count, under two sets of weights.

    Its rows are the cell coordinates: those with the weights `of_edge`, and then `of_width`.
    """
    from scipy.sparse import csc_array  # not needed, so not loaded, for a fixed g

    n_rows = len(block.codes)
    entries = np.column_stack([of_edge, of_width]).ravel()
    cell_coordinates = np.column_stack([block.codes, block.codes + n_counts]).ravel()
    column_starts = np.arange(0, 2 * n_rows + 1, 2)
    return csc_array((entries, cell_coordinates, column_starts), shape=(2 * n_counts, n_rows))


def in_step_coordinates(
    sums: RowSums, layout: Layout, to_basis: Array, shape: ShapeDerivatives | None
) -> tuple[Array, Array | None]:
    """Return the gradient and, if the sums have it, the information, in the order of `layout`.

    `to_basis` takes the columns of `RowBlock.location` to the step coordinates of beta and the
    group factors. `shape` has the derivatives of the cells in typical SDs, or None for a fixed g.
    """
    row_positions = layout.positions("beta", "group_factors", "sigma", "gamma")
    shape_positions = layout["shape"]
    n_columns, n_location = to_basis.shape
    row_map = np.zeros((len(sums.gradient), len(row_positions)))
    row_map[:n_columns, :n_location] = to_basis
    row_map[n_columns:, n_location:] = np.eye(len(row_positions) - n_location)

    gradient = np.zeros(layout.size)
    gradient[row_positions] = sums.gradient @ row_map
    if shape is not None:
        assert sums.cell_gradient is not None
        by_edge, by_width = sums.cell_gradient
        gradient[shape_positions] = by_edge @ shape.edge + by_width @ shape.width
    if sums.information is None:
        return gradient, None

    information = np.zeros((layout.size, layout.size))
    information[row_positions[:, None], row_positions] = row_map.T @ sums.information @ row_map
    if shape is not None:
        assert sums.cell_information is not None
        cross = np.vstack([shape.edge, shape.width]).T @ sums.cross_information @ row_map
        information[shape_positions, row_positions] = cross
        information[row_positions, shape_positions] = cross.T
        edge_edge, edge_width, width_width = sums.cell_information
        with_edge = shape.edge.T * edge_edge + shape.width.T * edge_width
        with_width = shape.edge.T * edge_width + shape.width.T * width_width
        convex_part = with_edge @ shape.edge + with_width @ shape.width
        information[shape_positions, shape_positions] = convex_part - shape.curvature
    return gradient, information
