"""From what the user passed to a `Dataset`, under one mask of missing values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_star._common import Array, listing
from pymc_star.data import counts
from pymc_star.data.columns import (
    as_frame,
    as_numbers,
    as_series,
    as_variable,
    check_finite,
    get_column,
    is_table,
    warn_if_reordered,
    warn_of_odd_levels,
)
from pymc_star.data.dataset import Dataset, Rows, pick
from pymc_star.data.encoder import ArrayEncoder, Encoder, complete_rows, read_matrix
from pymc_star.data.survey import read_design

WEIGHTINGS = ("sampling", "frequency", "precision")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `Regression` that concern the data."""

    y_max: Any = None
    offset: Any = None
    sampling_weights: Any = None
    frequency_weights: Any = None
    precision_weights: Any = None
    strata: Any = None
    cluster: Any = None
    subpopulation: Any = None
    lonely_psu: str = "raise"
    missing_codes: Any = None


def per_row(value: Any, option: str, table: Any, index: pd.Index) -> tuple[pd.Series, str]:
    """An option given as a column name or as an array, and what to call it in messages."""
    if isinstance(value, str):
        if not is_table(table):
            raise ValueError(f"{option}={value!r} names a column, but X has none. Pass an array.")
        return get_column(as_frame(table), value), f"Column {value!r} ({option})"
    if option == "offset" and np.ndim(value) == 0:
        value = np.full(len(index), value)
    column = as_series(value, option)
    if len(column) != len(index):
        raise ValueError(
            f"{option} has {len(column):,} values, but the data has {len(index):,} rows. Give one "
            "for every row, including rows with missing values."
        )
    warn_if_reordered(value, index, option)
    return column, option


def read_table(formula: str, data: Any, scope: Mapping[str, Any], options: Options) -> Dataset:
    """`scope` holds the caller's variables, which the formula may name."""
    # Imported here because formulaic is slow to load, and models from arrays do not need it.
    from pymc_star.data.formula import Formula, read_variables, select_rows
    from pymc_star.data.formula_encoder import FormulaEncoder

    frame = as_frame(data)
    parsed = Formula(formula, [name for name in frame.columns if isinstance(name, str)], {})
    parsed.capture(scope, frame)
    y = parsed.counts(frame, counts.as_codes(options.missing_codes))
    variables, converted = read_variables(parsed, frame)
    missing = {name: np.asarray(pd.isna(column.array)) for name, column in variables.items()}

    def encode(keep: Array) -> tuple[Encoder, Array]:
        return FormulaEncoder.fit(parsed, select_rows(variables, keep))

    dataset = _assemble(y, parsed.response.expr, missing, encode, frame, frame.index, options)
    if converted:
        dataset.notes.append(f"Text read as numbers: {listing(converted)}.")
    return dataset


def read_arrays(y: Any, X: Any, options: Options) -> Dataset:
    matrix, labels, index = read_matrix(X)
    column = as_series(y, "y")
    if len(column) != len(matrix):
        raise ValueError(f"y has {len(column):,} values but X has {len(matrix):,} rows.")
    index = column.index if index is None else index
    warn_if_reordered(y, index, "y")
    response = column.name if isinstance(column.name, str) else "y"
    encoder = ArrayEncoder(labels, matrix.shape[1], response)
    codes = counts.as_codes(options.missing_codes)
    values = counts.response_values(column, f"The response {response!r}", codes)

    def encode(keep: Array) -> tuple[Encoder, Array]:
        kept = matrix if keep.all() else matrix[keep]
        encoder.mark_intercept(kept)
        return encoder, kept

    missing = {"X": ~complete_rows(matrix, encoder.columns)}
    return _assemble(values, response, missing, encode, X, index, options)


def read_learning_task(y: Any, complete: Array, weights: Any, y_max: Any, codes: Any) -> Dataset:
    """The counts for a learner, indexed by position. Its frequency weights may be fractional."""
    if weights is not None:
        weights = as_series(weights, "sample_weight").reset_index(drop=True)
    options = Options(y_max=y_max, missing_codes=codes, sampling_weights=weights)
    y = as_series(y, "y").reset_index(drop=True)
    data = read_arrays(y, np.where(complete, 1.0, np.nan), options)
    if data.weights is None:
        return data
    return replace(data, weighting="frequency", weights=data.weights * data.weight_scale)


def _weighting(options: Options) -> str | None:
    kinds = [kind for kind in WEIGHTINGS if getattr(options, f"{kind}_weights") is not None]
    if len(kinds) > 1:
        raise ValueError(f"Give one kind of weights, not {kinds[0]}_ and {kinds[1]}_weights.")
    if kinds == ["frequency"] and options.strata is not None and options.cluster is None:
        raise ValueError(
            "With strata and no cluster each row is a PSU, which a row with frequency_weights is "
            "not. Give cluster too, or repeat the rows."
        )
    return kinds[0] if kinds else None


def _assemble(
    y: Array,
    response: str,
    missing: dict[str, Array],
    encode: Callable[[Array], tuple[Encoder, Array]],
    table: Any,
    index: pd.Index,
    options: Options,
) -> Dataset:
    y_max, weighting = counts.as_bound(options.y_max), _weighting(options)
    missing = {response: np.isnan(y), **missing}
    given: dict[str, Any] = {}
    sources = {}
    for option in ("offset", f"{weighting}_weights", "subpopulation", "strata", "cluster"):
        if (value := getattr(options, option, None)) is None:
            continue
        column, label = per_row(value, option, table, index)
        if isinstance(value, str):
            sources[option] = value
        name = sources.get(option, option)
        given[option] = _read_option(option, column, name, label)
        missing[name] = np.asarray(pd.isna(given[option]))

    weights = given.get(f"{weighting}_weights")
    reasons = {
        "outside the subpopulation": given.get("subpopulation", 1) == 0,
        "with zero weight": weights == 0,
        "with missing values": np.logical_or.reduce(list(missing.values())),
    }
    keep, notes = np.ones(len(y), dtype=bool), []
    for reason, rows in reasons.items():
        if np.any(rows) and (number := int((keep & rows).sum())):
            where = ""
            if reason == "with missing values":
                where = f" (in {listing(name for name, m in missing.items() if (m & keep).any())})"
            notes.append(f"Dropped {number:,} of {len(y):,} rows {reason}{where}.")
            keep &= ~rows
    if not keep.any():
        why = " ".join(notes) or "The data is empty."
        raise ValueError(f"There are no rows to fit. {why} Check the columns and any filter.")

    rows = slice(None) if keep.all() else keep
    label = f"The response {response!r}"
    y = counts.as_counts(y[rows], label, y_max)
    counts.check_varies(y, label)
    if y_max == np.inf:
        counts.warn_of_codes(y, label)
    encoder, X = encode(keep)
    if not X.shape[1]:
        raise ValueError("The model has no columns. Give it at least an intercept, as in 'y ~ 1'.")
    weights = pick(weights, rows)
    scale = 1.0 if weights is None or weighting == "frequency" else float(weights.mean())
    return Dataset(
        y=y,
        X=X,
        y_max=y_max,
        encoder=encoder,
        index=index[rows],
        offset=pick(given.get("offset"), rows),
        weighting=weighting,
        weights=None if weights is None else weights / scale,
        weight_scale=scale,
        design=read_design(given.get("strata"), given.get("cluster"), keep, options.lonely_psu),
        sources=sources,
        missing_codes=counts.as_codes(options.missing_codes),
        notes=notes,
    )


def _read_option(option: str, column: pd.Series, name: str, label: str) -> Any:
    if option in ("strata", "cluster"):
        groups = as_variable(column, name, grouping=True)
        if isinstance(groups.dtype, pd.CategoricalDtype):
            warn_of_odd_levels(groups.dtype.categories, name)
        return groups
    values = as_numbers(column, label)
    check_finite(values, label)
    if option.endswith("_weights"):
        counts.check_weights(values, label, whole=option == "frequency_weights")
    if (
        option == "subpopulation"
        and (odd := (values * (values - 1) != 0) & ~np.isnan(values)).any()
    ):
        raise ValueError(f"{label} must be true or false, but has {listing(values[odd])}.")
    return values


def read_new_rows(dataset: Dataset, data: Any, offset: Any = None) -> Rows:
    """The rows to predict: the fitted ones if `data` is None."""
    if offset is not None and (dataset.offset is None or data is None):
        raise ValueError("offset= is for new data under a model that was fitted with an offset.")
    if data is None:
        return dataset.rows
    X, complete, index = dataset.encoder.encode(data)
    header = as_frame(data).columns if is_table(data) else []

    def read(value: Any, option: str) -> Array:
        column, label = per_row(value, option, data, index)
        return np.asarray(_read_option(option, column, option, label))[complete]

    shift = precision = None
    if dataset.offset is not None:
        name = dataset.sources.get("offset")
        if offset is None and name not in header:
            column = f"Add the column {name!r} to the data, or pass" if name else "Pass"
            raise ValueError(
                f"The model was fitted with an offset. {column} offset= with one value a row "
                "(0 for none)."
            )
        shift = read(name if offset is None else offset, "offset")
    if (name := dataset.sources.get("precision_weights")) and name in header:
        precision = read(name, "precision_weights") / dataset.weight_scale

    usable = np.ones(len(X), dtype=bool)
    if shift is not None:
        usable &= ~np.isnan(shift)
    if precision is not None:
        usable &= precision > 0
    rows = Rows(X, shift, precision, complete, index, dataset.y_max)
    return rows if usable.all() else narrow(rows, usable)


def narrow(rows: Rows, usable: Array) -> Rows:
    complete = rows.complete.copy()
    complete[complete] = usable
    return rows.take(usable)._replace(complete=complete)


def read_new_counts(dataset: Dataset, rows: Rows, data: Any, y: Any) -> tuple[Rows, Array]:
    """The rows that also have a response, and their counts."""
    if data is None and y is None:
        return rows, dataset.y
    label = f"The response {dataset.encoder.response!r}"
    if y is None:
        values = dataset.encoder.response_of(data, dataset.missing_codes)
    else:
        column = per_row(y, "y", data, rows.labels)[0]
        values = counts.response_values(column, label, dataset.missing_codes)
    values = values[rows.complete]
    known = ~np.isnan(values)
    return narrow(rows, known), counts.as_counts(values[known], label, dataset.y_max)


def read_counts(y: Any, weights: Any, y_max: float) -> tuple[Array, Array | None]:
    """A response on its own, without its missing values and its rows of zero weight."""
    column = as_series(y if np.ndim(y) <= 1 else np.ravel(y), "y")
    values = as_numbers(column, "y")
    keep = ~np.isnan(values)
    if weights is not None:
        weights = as_numbers(per_row(weights, "weights", None, column.index)[0], "weights")
        counts.check_weights(weights, "weights")
        keep &= weights > 0
    if not keep.any():
        raise ValueError("y has no rows that are observed and have a positive weight.")
    return counts.as_counts(values[keep], "y", y_max, codes_option=False), pick(weights, keep)
