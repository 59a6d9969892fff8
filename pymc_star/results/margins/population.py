"""The rows that a margin averages over, their weights, and the cells that `by` and `at` make."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, as_list, listing, warn
from pymc_star.data.columns.conversion import as_variable
from pymc_star.data.columns.labelled import positions_of
from pymc_star.data.columns.levels import level_text, plain_labels
from pymc_star.data.columns.per_row import number_groups, read_numbers
from pymc_star.data.columns.table import DataTable, is_table
from pymc_star.data.columns.validation import check_weights
from pymc_star.data.dataset import Dataset
from pymc_star.data.reading.new_rows import read_column_as_labels, read_new_rows
from pymc_star.data.rows import Rows
from pymc_star.results.margins.variables import clean_values
from pymc_star.results.prediction.unmatched_groups import warn_of_unmatched_groups
from pymc_star.results.target import Target

# More cells than this usually mean that a continuous column was passed as by=.
MOST_CELLS = 5000
MOST_SMALL_AREA_CELLS = 100_000  # under conditional=True, where thousands of levels are the point
THINNING_SEED = 0

Label: TypeAlias = tuple[object, ...]  # a value for each of some variables


@dataclass(frozen=True)
class Population:
    """Some weighted rows, divided into the levels of `by`.

    A *level* is a combination of the columns of `by` that occurs. A *setting* is a combination of
    the values of `at`. A *cell* is a level under a setting, and has one margin.

    Attributes
    ----------
    data : Dataset
        The model's own data.
    rows : Rows
        The rows to average over.
    weights : array of shape (rows,)
    is_fitted : bool
        Whether these are the fitted rows, which are a sample. Any others are taken as fixed.
    level_codes : array of shape (rows,)
        Each row's level, or -1 for a row that is in none.
    thresholds : array of shape (rows,), or None
        Each row's own threshold, if the target has one.
    threshold_column : str or None
        The column that those come from.
    by : list of str
    levels : list of tuples
        Each level's values of `by`. Without `by` there is one level, the empty tuple.
    at : dict
        The values that each variable is set to.
    categorical : list of str
        Those of `by` and `at` whose values are categories, and not numbers.
    """

    data: Dataset
    rows: Rows
    weights: Array
    is_fitted: bool
    level_codes: Array
    thresholds: Array | None
    threshold_column: str | None
    by: list[str]
    levels: list[Label]
    at: dict[str, list[object]] = field(default_factory=dict)
    categorical: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        data: Dataset,
        target: Target,
        *,
        table: object = None,
        weights: object = None,
        at: Mapping[str, object] | None = None,
        by: str | Sequence[str] | None = None,
        conditional: bool = False,
    ) -> "Population":
        """Read the population that a user's arguments describe. `table` is their `data=`."""
        values_at = _read_at(data, at)
        names = _names_of_by(by)
        filled = table
        if is_table(table):
            table = DataTable(table)
            filled = table.with_defaults({name: values[0] for name, values in values_at.items()})
        rows = read_new_rows(data, filled, conditional=conditional)
        if table is None:
            row_weights = _fitted_weights(data, weights)
            thresholds = fitted_thresholds(data, target)
        else:
            rows, row_weights, thresholds = _members(data, target, filled, rows, weights, names)
            if conditional:
                warn_of_unmatched_groups(data, rows, DataTable(filled))

        columns = [read_column_as_labels(data, rows, table, name, "by") for name in names]
        level_codes, levels = _number_levels(columns, len(rows))
        _check_number_of_cells(names, len(levels), values_at, conditional)

        text_columns = [
            name for name, column in zip(names, columns, strict=True) if _is_text(column)
        ]
        categorical = [
            name
            for name in [*names, *values_at]
            if name in text_columns or data.source.levels(name) is not None
        ]
        return cls(
            data=data,
            rows=rows,
            weights=row_weights,
            is_fitted=table is None,
            level_codes=level_codes,
            thresholds=thresholds,
            threshold_column=None if thresholds is None else str(target.threshold),
            by=names,
            levels=levels,
            at=values_at,
            categorical=categorical,
        )

    @cached_property
    def variables(self) -> pd.DataFrame:
        """Every column that moves the prediction of these rows."""
        return self.data.variables if self.is_fitted else self.data.variables_of(self.rows)

    @property
    def n_levels(self) -> int:
        """The number of levels of `by`, which is 1 without it."""
        return len(self.levels)

    @property
    def settings(self) -> list[dict[str, object]]:
        """Each combination of the values of `at`, the last variable varying fastest."""
        combinations = itertools.product(*self.at.values())
        return [dict(zip(self.at, values, strict=True)) for values in combinations]

    @property
    def cell_names(self) -> list[str]:
        """The variables that label a cell: those of `by`, and then those of `at`."""
        return [*self.by, *self.at]

    @property
    def cells(self) -> list[Label]:
        """The labels of the cells, by level and then by setting."""
        shown = [plain_labels(pd.Series(values)).tolist() for values in self.at.values()]
        settings = list(itertools.product(*shown))
        return [(*level, *setting) for level in self.levels for setting in settings]

    @cached_property
    def shares(self) -> Array:
        """Each row's weight over that of its level."""
        return self._shares_of(self.weights)

    def shares_under(self, replicate_weights: Array | None) -> Array:
        """Return `shares` under a replicate's weights, which apply only to the fitted rows."""
        if replicate_weights is None or not self.is_fitted:
            return self.shares
        return self._shares_of(replicate_weights)

    def _shares_of(self, weights: Array) -> Array:
        bins = self.level_codes + 1
        totals = np.bincount(bins, weights)
        totals[0] = np.inf  # the rows that are in no level have no share
        return np.asarray(weights / totals[bins])

    def in_order_of(self, first: "Population") -> "Population":
        """Return this population with its levels in the order of the first imputed table's."""
        places = positions_of(self.levels, first.levels)
        unshared = [level for level, at in zip(self.levels, places, strict=True) if at is None]
        unshared += [first.levels[at] for at in set(range(first.n_levels)).difference(places)]
        if unshared:
            raise ValueError(
                f"The imputed tables have different levels of by={listing(self.by)}, so these rows "
                f"cannot be pooled: only some have {listing(sorted(map(label_text, unshared)))}. "
                "Merge rare levels, so that every table has all of them."
            )
        new_codes = np.array([*places, -1])
        return replace(self, level_codes=new_codes[self.level_codes], levels=first.levels)

    def thinned(self, most_rows: int) -> "Population":
        """Return a random sample of about `most_rows` of each level's rows, the same every time."""
        bins = self.level_codes + 1
        sizes = np.bincount(bins)
        if sizes.max() <= most_rows:
            return self
        uniform = np.random.default_rng(THINNING_SEED).random(len(bins))
        is_kept = uniform * sizes[bins] < most_rows
        return replace(self, level_codes=np.where(is_kept, self.level_codes, -1))


def label_text(label: Label) -> str:
    """Return a label as it appears in the name of a contrast, and in messages."""
    return ", ".join(map(level_text, label))


def fitted_thresholds(data: Dataset, target: Target) -> Array | None:
    """Return the own threshold of each fitted row, if the target names a column of them."""
    thresholds = target.read_thresholds(data, data.rows)
    if thresholds is not None and np.isnan(thresholds).any():
        raise ValueError(
            f"Column {target.threshold!r} ({target.option}) is missing in "
            f"{np.isnan(thresholds).sum():,} of the fitted rows. Give each row a threshold, or "
            "leave those rows out of the fit."
        )
    return thresholds


def _read_at(data: Dataset, at: Mapping[str, object] | None) -> dict[str, list[object]]:
    """Return the clean values of each variable of `at`."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict such as {{'age': [30, 60]}}, not {at!r}.")
    return {name: clean_values(data, name, values) for name, values in at.items()}


def _fitted_weights(data: Dataset, weights: object) -> Array:
    """Return the weights of the fitted rows, which are the fit's own."""
    if weights is not None:
        raise ValueError(
            "weights= names a column of data=, and goes only with it. Pass the table as data=. "
            "The fitted rows are averaged with the fit's own sampling or frequency weights."
        )
    return data.case_weights_or_ones


def _members(
    data: Dataset, target: Target, table: object, rows: Rows, weights: object, by: list[str]
) -> tuple[Rows, Array, Array | None]:
    """Return the rows of another table that count, with their weights and thresholds."""
    table_weights = _table_weights(data, table, rows, weights)
    is_inside = _in_subpopulation(data, table, rows)
    is_member = is_inside & (table_weights != 0)
    thresholds = target.read_thresholds(data, rows, table)

    is_usable = (is_member & ~np.isnan(table_weights))[rows.complete]
    if thresholds is not None:
        is_usable &= ~np.isnan(thresholds)
        thresholds = thresholds[is_usable]
    if not is_usable.any():
        raise ValueError("data has no complete row with a positive weight to average over.")

    n_incomplete = int(is_member.sum() - is_usable.sum())
    if weights is not None and n_incomplete:
        warn(
            f"{n_incomplete:,} of the {is_member.sum():,} rows of data= have a missing value, so "
            "the margins are of the rest of that population. Fill the values in, or drop the rows."
        )
    members = rows.narrow(is_usable)
    if by and isinstance(table, DataTable) and len(members) < is_inside.sum():
        _warn_of_empty_levels(table, by, is_inside, members.complete)
    return members, table_weights[members.complete], thresholds


def _warn_of_empty_levels(table: DataTable, by: list[str], is_inside: Array, counts: Array) -> None:
    """Warn of the levels that have rows in the subpopulation, but none in the mask `counts`."""
    columns = [as_variable(table[name], name, identifies=True) for name in by]
    codes, levels = _number_levels(columns, len(table))
    empty = np.setdiff1d(codes[is_inside & (codes >= 0)], codes[counts])
    if len(empty):
        warn(
            f"The table leaves out {len(empty):,} of the levels of by={listing(by)} "
            f"({listing(label_text(levels[code]) for code in empty)}), since each of their rows in "
            "data= has a weight of 0 or a missing value. Give them complete rows with a positive "
            "weight, or drop them from data=."
        )


def _table_weights(data: Dataset, table: object, rows: Rows, weights: object) -> Array:
    """Return a weight for every row of a table: from `weights`, the fit's own column, or 1."""
    if weights is not None:
        numbers = read_numbers(weights, "weights", table, rows.labels)
        check_weights(numbers, f"Column {weights!r}" if isinstance(weights, str) else "weights")
        return numbers

    if data.case_weights is not None:
        option = f"{data.weighting}_weights"
        column = data.weights_column
        if isinstance(table, DataTable) and column is not None and column in table:
            return read_numbers(column, option, table, rows.labels)
        if column is None and len(rows) > 1:
            warn(
                f"The fit's {option} were given as values and not as a column, so data= is "
                "averaged without them. Pass weights= with that table's weights, or with ones."
            )
    return np.ones(len(rows.labels))


def _in_subpopulation(data: Dataset, table: object, rows: Rows) -> Array:
    """Return which rows of a table are in the fit's subpopulation, as far as the table says."""
    column = data.subpopulation_column
    if isinstance(table, DataTable) and column is not None and column in table:
        is_inside = read_numbers(column, "subpopulation", table, rows.labels) == 1
        if not is_inside.any():
            raise ValueError(
                f"No row of data= is in the fit's subpopulation, which the column {column!r} "
                "marks. To average over these rows all the same, drop that column."
            )
        return np.asarray(is_inside)

    selection = data.selection
    if (
        column is None
        and selection.n_outside_subpopulation
        and len(rows.labels) == selection.n_rows
    ):
        warn(
            f"data= has all {selection.n_rows:,} rows, and the fit's subpopulation left out "
            f"{selection.n_outside_subpopulation:,}. It was given as values and not as a column, "
            "so all the rows are averaged. Pass only the subpopulation's rows as data=."
        )
    return np.ones(len(rows.labels), dtype=bool)


def _names_of_by(by: str | Sequence[str] | None) -> list[str]:
    """Return `by` as a list of names."""
    names = as_list(by)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            "by takes the name of a column, or a list of names. Add it to the data first."
        )
    return [str(name) for name in names]


def _is_text(column: pd.Series) -> bool:
    """Return whether a clean column holds categories or flags."""
    return column.dtype.kind in "Ob"


def _number_levels(columns: list[pd.Series], n_rows: int) -> tuple[Array, list[Label]]:
    """Return each row's level, and the levels' labels in their order."""
    if not columns:
        return np.zeros(n_rows, dtype=int), [()]
    codes, examples = number_groups(columns, sort=True)
    labels = [plain_labels(column.iloc[examples]).tolist() for column in columns]
    return codes, list(zip(*labels, strict=True))


def _check_number_of_cells(
    by: list[str], n_levels: int, at: dict[str, list[object]], conditional: bool
) -> None:
    """Refuse a table without rows, or with more than a user can have meant."""
    n_cells = n_levels * math.prod(len(values) for values in at.values())
    most = MOST_SMALL_AREA_CELLS if conditional else MOST_CELLS
    if not n_cells:
        raise ValueError(f"by={listing(by)} is missing in every row. Fill it in, or name another.")
    if n_cells > most:
        raise ValueError(
            f"by={listing(by)} and at= make {n_cells:,} combinations, and there may be "
            f"1 to {most:,}. Cut a number into bands first."
        )
