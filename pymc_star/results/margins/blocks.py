"""The cases of a plan, cut into pieces that are quick to evaluate. This file is only for speed.

A *case* is one row under one scenario. The plain way to get a margin is to build each scenario's
design matrices, predict, and average by level. Three things make that faster here, and change no
result:

1. Scenarios are evaluated together in a `Batch`, so that the design is read once for all of them.
2. A batch's rows are taken a `CaseBlock` at a time, which fits in the processor's cache. Many small
   levels share one block, so that thousands of counties need no loop.
3. A `ScenarioView` multiplies by each scenario's matrices without building them.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which loads `scipy.sparse` only once it is used

from pymc_star.core.common import Array, chunks
from pymc_star.data.rows import OUT_OF_KEY, Rows
from pymc_star.results.margins.contrasts import Combination
from pymc_star.results.margins.plan import Comparison, Plan
from pymc_star.results.margins.scenarios import Scenarios
from pymc_star.results.prediction.views import View
from pymc_star.results.target import Target

MOST_CASES_A_BATCH = 2**23  # a survey design keeps one number for each
MOST_SCENARIOS_A_BATCH = 128
CASES_A_BLOCK = 2**16
LEAST_ROWS_A_BLOCK = 256
MOST_ROWS_A_BLOCK = 8192
SMALL_LEVEL = 1024  # cases, below which a level is not worth a block of its own
MOST_KEPT_CASES = 2**21  # up to so many, a batch's blocks are kept for the next draw


class _AddedColumns(NamedTuple):
    """What some of a view's scenarios add to one matrix, as in `ColumnChange`."""

    scenarios: slice
    columns: Array
    table: Array


class ScenarioView(View):
    """Some rows under each of a batch's scenarios.

    `positions` has a line of rows for each of some levels. The table of cases has a line for each
    scenario and, within that, for each level.
    """

    def __init__(self, rows: Rows, positions: Array, sets: Sequence[Scenarios]) -> None:
        selection = _as_slice(positions.ravel())
        chosen = rows.take(selection)
        sizes = [scenarios.size for scenarios in sets]
        self.shape = (sum(sizes), *positions.shape)  # scenarios, levels, rows of a level
        self.matrices: dict[str, Array] = chosen.matrices
        self.groups = {key: self.as_cases(codes) for key, codes in chosen.groups.items()}
        self.set_of_scenario = np.repeat(np.arange(len(sets)), sizes)

        # For each matrix, which of its columns each set of scenarios keeps, and what it adds.
        self.is_kept = {}
        self.added: dict[str, list[_AddedColumns]] = {}
        for key, matrix in self.matrices.items():
            self.is_kept[key] = np.ones((len(sets), matrix.shape[1]))
            self.added[key] = []
        start = 0
        for number, scenarios in enumerate(sets):
            span = slice(start, start + scenarios.size)
            start = span.stop
            in_table = selection if scenarios.codes is None else scenarios.codes[selection]
            for key, change in scenarios.changes.items():
                self.is_kept[key][number, change.cleared] = 0
                table = change.table[:, in_table] if change.differs_by_row else change.table
                self.added[key].append(_AddedColumns(span, change.columns, table))

    def as_cases(self, by_row: Array) -> Array:
        """Return values that are the same in every scenario, as a table of cases."""
        repeated = np.broadcast_to(by_row.reshape(self.shape[1:]), self.shape)
        return repeated.reshape(-1, self.shape[2])

    def linear(self, key: str, coefficients: Array) -> Array:
        """Return a matrix times the coefficients, for each case."""
        matrix = self.matrices[key]
        if not self.added[key]:
            return self.as_cases(matrix @ coefficients)
        of_kept_columns = (self.is_kept[key] * coefficients) @ matrix.T
        products = of_kept_columns[self.set_of_scenario]
        for scenarios, columns, table in self.added[key]:
            products[scenarios] += np.einsum("sic,sc->si", table, coefficients[columns])
        return np.asarray(products.reshape(-1, self.shape[2]))

    def linear_by_row(self, key: str, coefficients: Array) -> Array:
        """Return `linear` with a line of coefficients for each row."""
        of_kept_columns = self.is_kept[key] @ (self.matrices[key] * coefficients).T
        products = of_kept_columns[self.set_of_scenario]
        for scenarios, columns, table in self.added[key]:
            products[scenarios] += np.einsum("sic,isc->si", table, coefficients[:, columns])
        return np.asarray(products.reshape(-1, self.shape[2]))

    def pull(self, key: str, weights: Array) -> Array:
        """Return the weighted sum of a matrix's rows, for each line of the table of cases."""
        n_scenarios, n_levels, n_rows = self.shape
        weights = weights.reshape(self.shape)
        matrix = self.matrices[key].reshape(n_levels, n_rows, -1)
        of_all_columns = (weights.swapaxes(0, 1) @ matrix).swapaxes(0, 1)
        sums = of_all_columns * self.is_kept[key][self.set_of_scenario, None]
        for scenarios, columns, table in self.added[key]:
            if table.shape[1] > 1:
                by_level = table.reshape(len(table), n_levels, n_rows, -1)
                added = (weights[scenarios, :, None] @ by_level)[:, :, 0]
            else:
                added = weights[scenarios].sum(axis=2, keepdims=True) * table
            each_scenario = np.arange(n_scenarios)[scenarios, None, None]
            np.add.at(sums, (each_scenario, np.arange(n_levels)[:, None], columns[:, None]), added)
        return np.asarray(sums.reshape(n_scenarios * n_levels, -1))


def _as_slice(positions: Array) -> Array | slice:
    """Return consecutive positions as a slice, which takes rows without copying them."""
    if (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions


class CaseBlock(NamedTuple):
    """Some rows of one level, or all the rows of several small ones, with one threshold and number.

    Attributes
    ----------
    target : Target
        With the one threshold of these rows.
    view : ScenarioView
        Each line of its table of cases adds to one average.
    averages : array of shape (lines,)
        The position of each line's average among those of the batch. None occurs twice.
    positions : array of shape (levels, rows of a level)
        The rows' positions in the population. A shorter level is padded with its first row.
    is_real : array of that shape
        False for the padding.
    scenarios : slice
        The view's scenarios among those of the batch.
    """

    target: Target
    view: ScenarioView
    averages: Array
    positions: Array
    is_real: Array
    scenarios: slice

    @property
    def has_one_level(self) -> bool:
        """Whether all the rows are in one level."""
        return len(self.positions) == 1

    def weights(self, by_row: Array) -> Array:
        """Return the population's weights in a shape that broadcasts to the table of cases."""
        weights = by_row[self.positions] * self.is_real
        return weights[0] if self.has_one_level else np.tile(weights, (self.view.shape[0], 1))

    def store(self, cases: Array, by_row: Array) -> None:
        """Write a table of cases into an array of shape (the population's rows, scenarios)."""
        by_scenario = cases.reshape(self.view.shape[0], -1)
        if self.has_one_level:
            by_row[self.positions[0], self.scenarios] = by_scenario.T
        else:
            real_cases = by_scenario.T[self.is_real.ravel()]
            by_row[self.positions[self.is_real], self.scenarios] = real_cases


class Batch:
    """Comparisons whose scenarios are evaluated together.

    Their averages follow one another, so those too are ordered by scenario and then by level.
    """

    def __init__(self, plan: Plan, comparisons: Sequence[Comparison]) -> None:
        self.plan = plan
        self.comparisons = comparisons
        self.n_scenarios = sum(comparison.scenarios.size for comparison in comparisons)
        self.n_averages = self.n_scenarios * plan.population.n_levels
        self.n_cases = self.n_scenarios * int((plan.population.level_codes >= 0).sum())
        weights = comparisons[0].weights
        if len(comparisons) > 1:
            weights = scipy.sparse.block_diag([other.weights for other in comparisons], "csr")
        self.combination = Combination(scipy.sparse.csr_array(weights), plan.contrast_scale)

    def blocks(self) -> Iterable[CaseBlock]:
        """Return the blocks, which hold each case once."""
        return self._kept_blocks if self.n_cases <= MOST_KEPT_CASES else self._make_blocks()

    @cached_property
    def _kept_blocks(self) -> list[CaseBlock]:
        return list(self._make_blocks())

    def _make_blocks(self) -> Iterator[CaseBlock]:
        population = self.plan.population
        all_positions = np.arange(len(population.level_codes))
        span = slice(0, 0)
        for sets, thresholds, numbers in self._runs():
            size = sum(scenarios.size for scenarios in sets)
            span = slice(span.stop, span.stop + size)
            first_averages = np.arange(span.start, span.stop)[:, None] * population.n_levels
            for target, chosen in self.plan.target.split(thresholds):
                for alike in _by_number(all_positions[chosen], numbers):
                    for levels, positions, is_real in _cut(
                        alike, population.level_codes[alike], size
                    ):
                        view = ScenarioView(population.rows, positions, sets)
                        averages = (first_averages + levels).ravel()
                        yield CaseBlock(target, view, averages, positions, is_real, span)

    def _runs(self) -> Iterator[tuple[list[Scenarios], Array | None, Array | None]]:
        """Yield each run of scenarios, with the thresholds and the numbers that its rows have."""
        plan = self.plan
        population = plan.population

        def sets_either(comparison: Comparison) -> bool:
            sets_thresholds = population.threshold_column in comparison.set_values
            return sets_thresholds or OUT_OF_KEY in comparison.scenarios.changes

        for are_set, run in itertools.groupby(self.comparisons, sets_either):
            if not are_set:
                sets = [comparison.scenarios for comparison in run]
                yield sets, population.thresholds, population.rows.out_of
                continue
            for comparison in run:
                for s in range(comparison.scenarios.size):
                    alone = [comparison.scenarios.alone(s)]
                    yield alone, plan.thresholds(comparison, s), plan.numbers(comparison, s)


def _by_number(positions: Array, numbers: Array | None) -> list[Array]:
    """Split some rows' positions into those whose counts are out of the same number."""
    if numbers is None:
        return [positions]
    ordered = positions[np.argsort(numbers[positions], kind="stable")]
    return np.split(ordered, np.flatnonzero(np.diff(numbers[ordered])) + 1)


def _cut(positions: Array, codes: Array, n_scenarios: int) -> Iterator[tuple[Array, Array, Array]]:
    """Cut rows with these levels into blocks, and yield their levels, `positions` and `is_real`."""
    is_in_a_level = codes >= 0
    codes = codes[is_in_a_level]
    by_level = positions[is_in_a_level][np.argsort(codes, kind="stable")]
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    is_large = sizes * n_scenarios >= SMALL_LEVEL

    rows_a_block = np.clip(CASES_A_BLOCK // n_scenarios, LEAST_ROWS_A_BLOCK, MOST_ROWS_A_BLOCK)
    for level in np.flatnonzero(is_large):
        members = by_level[starts[level] : starts[level] + sizes[level]]
        for some in chunks(len(members), int(rows_a_block)):
            line = members[None, some]
            yield np.array([level]), line, np.ones(line.shape, dtype=bool)

    # Small levels share a block with others of up to twice their size, which limits the padding.
    small = np.flatnonzero(~is_large & (sizes > 0))
    size_classes = np.ceil(np.log2(sizes[small]))
    for size_class in np.unique(size_classes):
        similar = small[size_classes == size_class]
        longest = sizes[similar].max()
        for some in chunks(len(similar), CASES_A_BLOCK // (longest * n_scenarios)):
            levels = similar[some]
            is_real = np.arange(longest) < sizes[levels, None]
            places = starts[levels, None] + np.arange(longest) * is_real
            yield levels, by_level[places], is_real


def in_batches(plan: Plan, comparisons: Sequence[Comparison]) -> list[Batch]:
    """Return the comparisons in their order, in as few batches as memory allows."""
    n_rows = int((plan.population.level_codes >= 0).sum())
    most_scenarios = min(MOST_CASES_A_BATCH // n_rows, MOST_SCENARIOS_A_BATCH)
    runs: list[list[Comparison]] = []
    n_scenarios = 0
    for comparison in comparisons:
        n_scenarios += comparison.scenarios.size
        if not runs or n_scenarios > most_scenarios:
            runs.append([])
            n_scenarios = comparison.scenarios.size
        runs[-1].append(comparison)
    return [Batch(plan, run) for run in runs]
