"""A fit as an ordinal probit model with free cut points, and that model's expected information.

Score tests made in it hold whichever way g was estimated. Neighbouring counts share a cell until
each cell is well filled, so the work does not grow with the size of the counts. No cut point
splits a band. Counts out of different numbers are cut at different places, and there the cut points
move with the free ones on either side of them.

A row can be moved in three ways, and each has a design matrix: its latent mean, the log of its
latent SD, and its hurdle. The last shifts the probit of being above the lowest cell, and keeps the
shares of the other cells among themselves. Scores and information list the columns of these three
designs in that order, and then the cut points.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from pymc_star.core.bounds import position
from pymc_star.core.cells import Cells, interval
from pymc_star.core.common import Array, chunks
from pymc_star.core.count_distributions import StarCounts
from pymc_star.core.halving import halve_step
from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset
from pymc_star.diagnostics.common_bands import CommonBands

MOST_CELLS = 24  # about so many share the observations above the smallest count
SMALLEST_CELL = 8  # observations
BLOCK_ROWS = 2048
MOST_STEPS = 20
MOST_HALVINGS = 20
# Fisher's scoring stops at a step that gains less than this chi-square. The tests project out the
# little that such a step leaves.
SMALL_GAIN = 1.0
SINGULAR = 1e-10  # an eigenvalue of the information, once its diagonal is 1


class Designs(NamedTuple):
    """The matrices that move the rows, each with shape (rows, columns). One may have no columns."""

    mean: Array
    log_sd: Array
    hurdle: Array


class _CellDerivatives(NamedTuple):
    """log P of some cells of some rows, and its derivatives, each with shape (rows, cells)."""

    log_p: Array
    by_move: tuple[Array, Array, Array]  # in the order of `Designs`
    by_top: Array  # in the cell's upper cut point
    by_bottom: Array  # in its lower one


class _Scale(NamedTuple):
    """The cut points of the rows whose counts are out of one number."""

    cuts: Array
    loadings: Array  # (cuts, free cut points): how far each moves with each of those


@dataclass(frozen=True)
class OrdinalProbit:
    """A latent normal variable for each row, and cut points that divide it into cells.

    Attributes
    ----------
    scales : list
        The cut points, for each number that counts are out of. Without `out_of=` there is one.
    scale_of_row : array of shape (rows,)
        It is -1 for a row whose counts all share one cell, and which so says nothing.
    mu, sd : arrays of shape (rows,)
    observed_cell : array of shape (rows,)
    weights : array of shape (rows,)
        What multiplies each row's log-probability.
    """

    scales: list[_Scale]
    scale_of_row: Array
    mu: Array
    sd: Array
    observed_cell: Array
    weights: Array

    @classmethod
    def of(cls, distribution: StarCounts, g: Transformation, data: Dataset) -> "OrdinalProbit":
        """Return the ordinal model that gives its cells the probabilities that STAR gives them."""
        ones = np.ones(len(data.y))
        numbers = data.bounds.y_max * ones
        bands = CommonBands.of(data.y, data.y_upper)
        upper_ends = np.minimum(bands.ends(data.y)[1], np.minimum(numbers, data.largest))
        free_starts = cell_starts(replace(data, y=upper_ends).rough_counts, data.frequencies)

        scales: list[_Scale] = []
        scale_of_row = np.full(len(ones), -1)
        observed_cell = np.zeros(len(ones), dtype=int)
        for number in np.unique(numbers):
            stretch = 1.0 if data.out_of is None else data.y_max / number
            nearest = np.round(position(free_starts, 1 / stretch)).clip(data.y_min + 1, number)
            starts = np.unique(bands.ends(nearest)[0])
            starts = starts[starts > data.y_min]
            if len(starts):
                rows = numbers == number
                scale_of_row[rows] = len(scales)
                observed_cell[rows] = np.searchsorted(starts, data.y[rows], side="right")
                cuts = np.asarray(g(position(starts, stretch)))
                scales.append(_Scale(cuts, _interpolation(np.asarray(g(free_starts)), cuts)))
        sd = distribution.sigma * ones
        weights = data.case_weights_or_ones
        return cls(scales, scale_of_row, distribution.mu, sd, observed_cell, weights)

    @property
    def n_cuts(self) -> int:
        """The number of free cut points."""
        return int(self.scales[0].loadings.shape[1])

    def _blocks(self) -> Iterator[tuple[_Scale, Array]]:
        """Yield the positions of the rows in blocks, each with the scale that its rows share."""
        for code, scale in enumerate(self.scales):
            rows = np.flatnonzero(self.scale_of_row == code)
            for block in chunks(len(rows), BLOCK_ROWS):
                yield scale, rows[block]

    def _derivatives(self, cuts: Array, rows: Array, cell: Array) -> _CellDerivatives:
        """Evaluate cells, given by numbers that broadcast against the shape (rows, 1)."""
        mu = self.mu[rows, None]
        sd = self.sd[rows, None]
        edges = np.append(cuts[0], cuts)
        widths = np.pad(np.diff(cuts), 1)
        sides = np.concatenate([[-1], np.zeros(len(cuts) - 1, int), [1]])
        cells = Cells(edges, widths, sides).take(cell)
        log_p, by_shift, by_stretch, by_width = _log_p_and_scores(cells.standardise(mu, sd))

        side_of_hurdle = Cells(cuts[0], 0.0, np.where(cell == 0, -1, 1))
        by_hurdle_shift = _log_p_and_scores(side_of_hurdle.standardise(mu, sd))[1]
        return _CellDerivatives(
            log_p=log_p,
            by_move=(-by_shift / sd, -by_stretch, -by_hurdle_shift),
            by_top=by_width / sd,
            by_bottom=(by_shift - by_width) / sd,
        )

    def log_likelihood(self) -> float:
        """Return the weighted sum of the log-probabilities of the observed cells."""
        total = 0.0
        for scale, rows in self._blocks():
            log_p = self._derivatives(scale.cuts, rows, self.observed_cell[rows, None]).log_p
            total += self.weights[rows] @ log_p[:, 0]
        return total

    def scores(self, designs: Designs, rows: slice | Array) -> Array:
        """Return some rows' weighted scores, with shape (rows, parameters)."""
        positions = np.arange(len(self.mu))[rows]
        codes = self.scale_of_row[rows]
        scores = np.zeros((len(codes), sum(design.shape[1] for design in designs) + self.n_cuts))
        for code in np.unique(codes[codes >= 0]):
            chosen = codes == code
            scores[chosen] = self._scores_of_rows(designs, self.scales[code], positions[chosen])
        return scores

    def _scores_of_rows(self, designs: Designs, scale: _Scale, rows: Array) -> Array:
        cell = self.observed_cell[rows, None]
        derivatives = self._derivatives(scale.cuts, rows, cell)
        columns = [
            design[rows] * by_move
            for design, by_move in zip(designs, derivatives.by_move, strict=True)
        ]
        cut = np.arange(len(scale.cuts))  # cut point k lies between the cells k and k + 1
        by_cuts = derivatives.by_top * (cell == cut) + derivatives.by_bottom * (cell == cut + 1)
        return np.hstack([*columns, by_cuts @ scale.loadings]) * self.weights[rows, None]

    def gradient(self, designs: Designs) -> Array:
        """Return the sum of all rows' scores."""
        totals = [self._scores_of_rows(designs, *block).sum(axis=0) for block in self._blocks()]
        return np.sum(totals, axis=0)

    def information(self, designs: Designs) -> Array:
        """Return the expected information: the sum over rows and cells of w P score score'."""
        blocks = self._blocks()
        return np.asarray(sum(self._information_of_rows(designs, *block) for block in blocks))

    def _information_of_rows(self, designs: Designs, scale: _Scale, rows: Array) -> Array:
        derivatives = self._derivatives(scale.cuts, rows, np.arange(len(scale.cuts) + 1))
        mass = np.exp(derivatives.log_p) * self.weights[rows, None]
        by_top = derivatives.by_top
        by_bottom = derivatives.by_bottom
        matrices = [design[rows] for design in designs]
        moves = list(zip(matrices, derivatives.by_move, strict=True))

        among_moves = []
        moves_with_cuts = []
        for matrix, by_move in moves:
            weighted = mass * by_move
            blocks = []
            for other_matrix, by_other_move in moves:
                row_weights = (weighted * by_other_move).sum(axis=1)
                blocks.append((matrix.T * row_weights) @ other_matrix)
            among_moves.append(blocks)
            with_cuts = (weighted * by_top)[:, :-1] + (weighted * by_bottom)[:, 1:]
            moves_with_cuts.append(matrix.T @ with_cuts)

        # A cut point touches only the cells on its two sides, so this block is tridiagonal.
        diagonal = (mass * by_top**2).sum(axis=0)[:-1] + (mass * by_bottom**2).sum(axis=0)[1:]
        off_diagonal = np.diag((mass * by_top * by_bottom).sum(axis=0)[1:-1], 1)
        among_cuts = np.diag(diagonal) + off_diagonal + off_diagonal.T
        among_cuts = scale.loadings.T @ among_cuts @ scale.loadings

        mixed = np.vstack(moves_with_cuts) @ scale.loadings
        return np.block([[np.block(among_moves), mixed], [mixed.T, among_cuts]])

    def refitted(self, mean_design: Array, log_sd_design: Array) -> "OrdinalProbit":
        """Return the model near its own maximum in these designs and the cut points.

        It takes steps of Fisher's scoring.
        """
        designs = Designs(mean_design, log_sd_design, hurdle=mean_design[:, :0])
        model = self
        for _ in range(MOST_STEPS):
            gradient = model.gradient(designs)
            step = solve_identified(model.information(designs), gradient)
            model = model._after_step(designs, step)
            if step @ gradient < SMALL_GAIN:
                break
        return model

    def _after_step(self, designs: Designs, step: Array) -> "OrdinalProbit":
        """Return the model after as much of the step as does not lower the likelihood."""
        ends = np.cumsum([designs.mean.shape[1], designs.log_sd.shape[1]])
        mean_step, log_sd_step, cuts_step = np.split(step, ends)
        log_likelihood = self.log_likelihood()

        def moved(length: float) -> OrdinalProbit:
            return replace(
                self,
                mu=self.mu + length * (designs.mean @ mean_step),
                sd=self.sd * np.exp(length * (designs.log_sd @ log_sd_step)),
                scales=[
                    _Scale(cuts + length * (loadings @ cuts_step), loadings)
                    for cuts, loadings in self.scales
                ],
            )

        def is_no_worse(model: OrdinalProbit, length: float) -> bool:
            cuts_increase = all((np.diff(scale.cuts) > 0).all() for scale in model.scales)
            return cuts_increase and model.log_likelihood() >= log_likelihood

        trial = halve_step(moved, is_no_worse, max_tries=MOST_HALVINGS)
        return trial.result if trial.accepted else self


def _interpolation(knots: Array, points: Array) -> Array:
    """Return the matrix that takes values at the knots to the points, along straight lines."""
    if len(knots) == 1:
        return np.ones((len(points), 1))
    return np.asarray(make_interp_spline(knots, np.eye(len(knots)), k=1)(points))


def _log_p_and_scores(cells: Cells) -> list[Array]:
    """Return log P of standardised cells, and its derivatives in their shift, stretch and width."""
    fields = np.broadcast_arrays(*cells)
    evaluated = interval(Cells(*(field.ravel() for field in fields)))
    return [values.reshape(fields[0].shape) for values in (evaluated.log_p, *evaluated.score())]


def cell_starts(y: Array, frequencies: Array | None) -> Array:
    """Return the first count of each cell but the lowest.

    The smallest count has a cell to itself if it is common enough. Cells are filled with
    observations, so a row counts as often as its frequency weight says.
    """
    counts, codes = np.unique(y, return_inverse=True)
    sizes = np.bincount(codes, frequencies)
    sizes_above = sizes.sum() - np.cumsum(sizes)
    usual_size = max(sizes[1:].sum() / MOST_CELLS, SMALLEST_CELL)
    starts: list[int] = []
    filled = 0
    for count, size, size_above in zip(counts, sizes, sizes_above, strict=True):
        filled += size
        needed = usual_size if starts else SMALLEST_CELL
        if filled >= needed and size_above >= SMALLEST_CELL:
            starts.append(count + 1)
            filled = 0
    if not starts:
        raise ValueError(
            f"Score tests need at least {SMALLEST_CELL} observations on each side of some count "
            f"that splits no band, and these {sizes.sum():,.0f} have not. Look at the "
            "residuals instead."
        )
    return np.array(starts, dtype=float)


def solve_identified(information: Array, right_side: Array) -> Array:
    """Solve a linear system, and leave out the directions about which there is no information."""
    sizes = np.sqrt(np.maximum(np.diag(information), 1e-300))
    products = np.outer(sizes, sizes)
    inverse = np.linalg.pinv(information / products, SINGULAR, hermitian=True)
    return np.asarray(inverse / products @ right_side)
