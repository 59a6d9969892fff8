"""A table of robust margins or effects as a quantity.

A row's influence on a value has two terms. One is its residual times the value's sensitivity to
it. The other is its distance from the average, as for any average over a sample. A point of a
curve has a third term, through the estimates of the model.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy  # which loads `scipy.sparse` only once it is used

from pymc_star.core.common import Array, RowIndex
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.families import TransformationFamily
from pymc_star.estimation.leverage import jackknife_scale
from pymc_star.estimation.variance import total_df
from pymc_star.results.banded import need_observed
from pymc_star.results.margins.averages import Predictor, influence_of_predictors
from pymc_star.results.margins.blocks import Batch, in_batches
from pymc_star.results.margins.plan import Comparison, Plan
from pymc_star.results.margins.population import fitted_thresholds
from pymc_star.results.margins.robust import model_gradient
from pymc_star.results.margins.robust.cells import CorrectionCells
from pymc_star.results.margins.robust.columns import Columns
from pymc_star.results.margins.robust.correction import (
    Correction,
    Residuals,
    Sensitivity,
)
from pymc_star.results.margins.robust.jackknife import Jackknife
from pymc_star.results.margins.robust.small_samples import (
    degrees_of_freedom,
    residuals_for_variance,
)
from pymc_star.results.quantity import Bounded, Draw, Linearisation, Quantity

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Of the average v: what the tables of the mean leave of an average that is 0, for want of events.
ROUNDING = 1e-7


class RobustBatch(NamedTuple):
    """Some comparisons that are evaluated together, with the cells of their averages."""

    batch: Batch
    cells: CorrectionCells
    is_curve: bool  # whether they set a continuous variable to some values


class CorrectedBatch(NamedTuple):
    """A batch's robust values, with what their influence values need.

    Attributes
    ----------
    values : array of shape (values,)
    averages : array of shape (averages,)
    jacobian : sparse array of shape (values, averages)
    d_cell_coef, d_column_coefs : arrays of shape (averages,) and (averages, columns)
        Each average of v, and of v u: its derivatives in the correction's coefficients.
    sensitivity : Sensitivity
    predictions : array of shape (the population's rows, scenarios), or None
        m* for each case, if it was asked for. A `jackknife` takes out its own cluster's pull.
    jackknife : Jackknife or None
    """

    values: Array
    averages: Array
    jacobian: "csr_array"
    d_cell_coef: Array
    d_column_coefs: Array
    sensitivity: Sensitivity
    predictions: Array | None
    jackknife: Jackknife | None


class RobustAverages(Quantity):
    """The rows of a plan, from predictions that are corrected by their residuals.

    Parameters
    ----------
    plan : Plan
    most_rows : int, optional
        Average over a sample of about so many rows of each level. The correction still uses all
        the fitted rows.
    """

    def __init__(self, plan: Plan, most_rows: int | None = None) -> None:
        self.data = plan.population.data
        self.data.need_rows("robust=True", "Leave it out, or fit again where the data is.")
        self.rows = plan.rows
        self.scale = plan.reporting_scale
        self.thresholds = fitted_thresholds(self.data, plan.target)
        need_observed(plan.target, self.data, self.thresholds, "robust=True")
        self.columns = Columns.of(self.data)
        self.cells = [
            CorrectionCells.of(plan.population, comparison) for comparison in plan.comparisons
        ]
        if most_rows is not None:
            plan = replace(plan, population=plan.population.thinned(most_rows))
        self.plan = plan
        self.batches = list(self._batches())
        self.n_cases = sum(batch.n_cases for batch, *_ in self.batches)

    def _batches(self) -> Iterator[RobustBatch]:
        """Yield runs of comparisons that share a correction, and are alike in being curves."""

        def kind(pair: tuple[Comparison, CorrectionCells]) -> tuple[object, bool]:
            comparison, cells = pair
            is_curve = bool(cells.continuous(self.data, comparison))
            return cells.beyond_the_model(self.data).key, is_curve

        pairs = zip(self.plan.comparisons, self.cells, strict=True)
        for (_, is_curve), run in itertools.groupby(pairs, key=kind):
            comparisons, all_cells = zip(*run, strict=True)
            needed = [cells.beyond_the_model(self.data) for cells in all_cells]
            of_averages = np.concatenate([cells.of_averages for cells in needed])
            start = 0
            for batch in in_batches(self.plan, comparisons):
                of_batch = of_averages[start : start + batch.n_averages]
                yield RobustBatch(batch, replace(needed[0], of_averages=of_batch), is_curve)
                start += batch.n_averages

    def residuals(self, draw: Draw, weights: Array | None = None) -> Residuals:
        """Return the fitted rows under a draw, and under a replicate's weights if there are any."""
        return Residuals.of(self.data, self.plan.target, self.thresholds, draw, weights)

    def corrected(
        self, draw: Draw, weights: Array | None = None, *, for_errors: bool = False
    ) -> Iterator[CorrectedBatch]:
        """Yield each batch under a draw. `for_errors` adds any predictions and any jackknife."""
        residuals = self.residuals(draw, weights)
        predictor = Predictor(self.plan, draw, self.n_cases)
        shares = self.plan.population.shares_under(weights)
        corrections: dict[object, Correction] = {}
        jackknives: dict[object, Jackknife | None] = {}
        keeps_rows = for_errors and self.plan.population.is_fitted
        for batch, cells, _ in self.batches:
            if cells.key not in corrections:
                corrections[cells.key] = Correction.of(residuals, self.columns, cells.of_rows)
                if for_errors:
                    jackknives[cells.key] = Jackknife.of(self.data, corrections[cells.key])
            correction = corrections[cells.key]
            jackknife = jackknives.get(cells.key)
            yield _correct_batch(
                batch, cells, correction, predictor, shares, jackknife, keeps_rows=keeps_rows
            )

    def values(self, draw: Draw, weights: Array | None = None) -> Array:
        """Return the values under one draw, with the correction solved for it anew."""
        return np.concatenate([np.empty(0), *(b.values for b in self.corrected(draw, weights))])

    def linearise(
        self, draw: Draw, family: TransformationFamily, *, keeps_rows: bool
    ) -> Iterator[Linearisation]:
        """Yield the values of each batch, with their direct influence and a curve's gradient."""
        predictor = Predictor(self.plan, draw, self.n_cases, family)
        all_corrected = self.corrected(draw, for_errors=True)
        scaled_residuals: dict[int, Array] = {}
        for (batch, cells, is_curve), corrected in zip(self.batches, all_corrected, strict=True):
            gradient = np.zeros((len(corrected.values), draw.parameters.layout.size))
            if is_curve:
                gradient = self._gradient(batch, cells, corrected, predictor)
            correction = corrected.sensitivity.correction
            if id(correction) not in scaled_residuals:
                scaled_residuals[id(correction)] = residuals_for_variance(self.data, correction)
            yield self._linearisation(corrected, scaled_residuals[id(correction)], gradient)

    def _gradient(
        self, batch: Batch, cells: CorrectionCells, corrected: CorrectedBatch, predictor: Predictor
    ) -> Array:
        """Return the gradient of a batch's values in the model's parameters."""
        sensitivity = corrected.sensitivity
        of_model = model_gradient.gradient_of_averages(
            batch, cells.of_averages, sensitivity.correction, predictor
        )
        via_residuals = model_gradient.gradient_via_residuals(
            sensitivity, predictor, self.plan.target, self.thresholds
        )
        return np.asarray(corrected.jacobian @ of_model + via_residuals)

    def _linearisation(
        self, batch: CorrectedBatch, residuals: Array, gradient: Array
    ) -> Linearisation:
        population = self.plan.population
        of_predictors = None
        if batch.predictions is not None:
            averages = np.nan_to_num(batch.averages)
            of_predictors = influence_of_predictors(
                population, batch.predictions, averages, batch.jacobian
            )
        factor = _sample_factor(self.data)
        if batch.jackknife is not None:
            residuals = batch.jackknife.residuals
            factor = jackknife_scale(self.data, averages_own_rows=population.is_fitted)
        factors = np.where(np.isfinite(batch.values), factor, np.nan)

        def influence(rows: RowIndex) -> Array:
            values = batch.sensitivity.times(residuals, rows)
            if of_predictors is not None:
                values += of_predictors(rows)
            values *= factors
            return values

        df = None
        if total_df(self.data) is None:
            df = degrees_of_freedom(self.data, batch.sensitivity)
        return Linearisation(batch.values, gradient, influence, df=df)


def _sample_factor(data: Dataset) -> float:
    """Return sqrt(n / (n - 1)) under weights alone, where each row is a sampling unit, else 1."""
    if data.is_pseudo and data.survey_design is None:
        return float(np.sqrt(data.nobs / (data.nobs - 1)))
    return 1.0


def _correct_batch(
    batch: Batch,
    cells: CorrectionCells,
    correction: Correction,
    predictor: Predictor,
    shares: Array,
    jackknife: Jackknife | None,
    *,
    keeps_rows: bool,
) -> CorrectedBatch:
    """Average m* over a batch's cases, and differentiate the values in the correction."""
    columns = correction.columns
    cell_coefs = np.append(correction.cell_coefs, np.nan)[cells.of_averages]
    averages = np.zeros(batch.n_averages)
    d_cell_coef = np.zeros(batch.n_averages)
    mean_numbers = np.zeros(batch.n_averages)
    d_column_coefs = np.zeros((batch.n_averages, columns.size))
    predictions = np.zeros((len(shares), batch.n_scenarios)) if keeps_rows else None
    for block in batch.blocks():
        predicted = predictor.values(block)
        numbers = block.view.out_of()
        variance = correction.residuals.working_variance.of_cases(block.target, numbers)(predicted)
        weights = block.weights(shares)
        if numbers is not None:
            mean_numbers[block.averages] += np.vecdot(numbers, weights)
        weighted_variance = weights * variance
        averages[block.averages] += np.vecdot(predicted, weights)
        d_cell_coef[block.averages] += weighted_variance.sum(axis=1)
        d_column_coefs[block.averages] += columns.weighted_sums(block.view, weighted_variance)
        if predictions is not None:
            linear = columns.times(block.view, correction.column_coefs)
            linear += np.nan_to_num(cell_coefs[block.averages, None])
            if jackknife is not None:
                linear -= jackknife.pulls(block, cells.of_averages[block.averages])
            block.store(predicted + variance * linear, predictions)
    averages += d_cell_coef * cell_coefs + d_column_coefs @ correction.column_coefs
    data = predictor.data
    target_range = batch.plan.target.range(data, None if data.out_of is None else mean_numbers)
    averages = _within_range(averages, target_range, ROUNDING * d_cell_coef)

    places = (np.arange(batch.n_averages), np.maximum(cells.of_averages, 0))
    d_cell_coefs = scipy.sparse.csr_array(
        (d_cell_coef, places), (batch.n_averages, len(correction.cell_coefs))
    )
    gradient = scipy.sparse.hstack(
        [d_cell_coefs, scipy.sparse.csr_array(d_column_coefs)], format="csr"
    )
    jacobian = batch.combination.jacobian(averages, gradient)
    jacobian.data[~np.isfinite(jacobian.data)] = 0  # of values that are not finite themselves
    sensitivity = correction.sensitivity(jacobian @ d_column_coefs, jacobian @ d_cell_coefs)
    values = batch.combination.values(averages)
    return CorrectedBatch(
        values, averages, jacobian, d_cell_coef, d_column_coefs, sensitivity, predictions, jackknife
    )


def _within_range(averages: Array, ends: Bounded, tolerance: Array) -> Array:
    """Return the averages, with those at or beyond an end of the range put exactly on it."""
    averages = np.where(averages < ends.low + tolerance, ends.low, averages)
    return np.where(averages > ends.high - tolerance, ends.high, averages)
