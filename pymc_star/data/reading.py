"""From what the user passed to a `Dataset`, under one mask of missing values."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, listing
from pymc_star.data import counts
from pymc_star.data.columns import as_numbers
from pymc_star.data.dataset import Dataset, pick
from pymc_star.data.design import read_design
from pymc_star.data.encoder import ColumnEncoder, complete_rows, read_matrix
from pymc_star.data.options import Options
from pymc_star.data.per_row import per_row, read_groups, read_numbers
from pymc_star.data.predictors import checked_rows, fit_encoders, read_variables, unfitted_encoders
from pymc_star.data.source import MatrixSource, Source, TableSource, response_of, select_rows
from pymc_star.data.table import Table, as_series, warn_if_reordered

# From the rows to keep and their frequencies: the source, the encoders and the matrices.
Encode = Callable[[Array, Array | None], tuple[Source, dict[str, Any], dict[str, Array]]]


def read_table(formula: str, data: Any, scope: Mapping[str, Any], options: Options) -> Dataset:
    """`scope` holds the caller's variables, which the formula may name."""
    # Imported here because formulaic is slow to load, and models from arrays do not need it.
    from pymc_star.data.formula.formula import Formulas

    if not isinstance(formula, str):
        raise TypeError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. For arrays "
            "use Regression.from_arrays(y, X)."
        )
    table, notes = Table(data), list[str]()
    formulas = Formulas.written({"mean": formula}, table, scope)
    y = response_of(formulas, table, options.codes, notes)
    variables, converted = read_variables(formulas, table)
    if converted:
        notes.append(f"Text read as numbers: {listing(converted)}.")
    missing = {str(formulas.parts["mean"].response): np.isnan(y)}
    missing |= {name: np.asarray(pd.isna(column.array)) for name, column in variables.items()}

    def encode(keep: Array, frequencies: Array | None) -> Any:
        rows = checked_rows(formulas, select_rows(variables, keep))
        encoders = unfitted_encoders(formulas, rows)
        return TableSource.of(formulas, rows), encoders, fit_encoders(encoders, frequencies)

    return _assemble(y, missing, encode, table, table.index, options, notes)


def read_arrays(y: Any, X: Any, options: Options) -> Dataset:
    matrix, labels, index = read_matrix(X)
    column, notes = as_series(y, "y"), list[str]()
    if len(column) != len(matrix):
        raise ValueError(f"y has {len(column):,} values but X has {len(matrix):,} rows.")
    index = column.index if index is None else index
    warn_if_reordered(y, index, "y")
    source = MatrixSource(
        column.name if isinstance(column.name, str) else "y", labels, matrix.shape[1]
    )
    values = options.codes.read(column, f"The response {source.response!r}", notes)

    def encode(keep: Array, frequencies: Array | None) -> Any:
        kept, encoder = matrix if keep.all() else matrix[keep], ColumnEncoder(source.names)
        encoder.mark_intercept(kept)
        return source, {"mean": encoder}, {"mean": kept}

    missing = {source.response: np.isnan(values), "X": ~complete_rows(matrix, source.names)}
    return _assemble(values, missing, encode, X, index, options, notes)


def read_learning_task(y: Any, complete: Array, weights: Any, **options: Any) -> Dataset:
    """The counts for a learner, indexed by position. Its frequency weights may be fractional."""
    if weights is not None:
        weights = as_series(weights, "sample_weight").reset_index(drop=True)
    y = as_series(y, "y").reset_index(drop=True)
    data = read_arrays(
        y, np.where(complete, 1.0, np.nan), Options(sampling_weights=weights, **options)
    )
    if data.weights is None:
        return data
    return replace(data, weighting="frequency", weights=data.weights * data.weight_scale)


def _kept_rows(
    missing: dict[str, Array], given: dict[str, Array], weights: Any
) -> tuple[Array, list[str]]:
    """Which rows to fit, and a note of each reason to leave some out."""
    reasons = {
        "outside the subpopulation": given.get("subpopulation", 1) == 0,
        "with zero weight": weights == 0,
        "with missing values": np.logical_or.reduce(list(missing.values())),
    }
    keep, notes = np.ones(len(reasons["with missing values"]), dtype=bool), []
    for reason, rows in reasons.items():
        if np.any(rows) and (number := int((keep & rows).sum())):
            where = ""
            if reason == "with missing values":
                sizes = {name: int((mask & keep).sum()) for name, mask in missing.items()}
                where = f" ({', '.join(f'{n:,} in {name!r}' for name, n in sizes.items() if n)})"
            notes.append(f"Dropped {number:,} of {len(keep):,} rows {reason}{where}.")
            keep &= ~rows
    if not keep.any():
        why = " ".join(notes) or "The data is empty."
        raise ValueError(f"There are no rows to fit. {why} Check the columns and any filter.")
    return keep, notes


def _assemble(
    y: Array,
    missing: dict[str, Array],
    encode: Encode,
    table: Any,
    index: pd.Index,
    options: Options,
    notes: list[str],
) -> Dataset:
    """`missing` marks the rows that lack each variable, starting with the response."""
    response, weighting = next(iter(missing)), options.weighting
    given, sources, labels = {}, {}, {}
    for option in ("offset", f"{weighting}_weights", "subpopulation", "strata", "cluster"):
        if (value := getattr(options, option, None)) is None:
            continue
        if isinstance(value, str):
            sources[option] = value
        if option in ("strata", "cluster"):
            labels[option] = read_groups(value, option, table, index)
            missing |= {name: column.isna().to_numpy() for name, column in labels[option].items()}
        else:
            given[option] = read_numbers(value, option, table, index)
            name = sources.get(option, option)
            missing[name] = missing.get(name, False) | np.isnan(given[option])

    weights = given.get(f"{weighting}_weights")
    keep, dropped = _kept_rows(missing, given, weights)
    rows = slice(None) if keep.all() else keep
    label = f"The response {response!r}"
    y = counts.as_counts(y[rows], label, options.bound)
    counts.check_varies(y, label)
    counts.warn_of_codes(y, label, options.bound)
    if y.min() == 1 and missing[response].mean() > 0.2:
        dropped.append(
            "The response has no zeros and many missing values. If those mean none (read_csv takes "
            "the text None for missing), fill them with 0."
        )
    weights = pick(weights, rows)
    source, encoders, matrices = encode(keep, weights if weighting == "frequency" else None)
    if not matrices["mean"].shape[1]:
        raise ValueError("The model has no columns. Give it at least an intercept, as in 'y ~ 1'.")
    if "offset" in given:
        matrices["shift"] = given["offset"][rows, None]
    scale = 1.0 if weights is None or weighting == "frequency" else float(weights.mean())
    return Dataset(
        y=y,
        y_max=options.bound,
        source=source,
        encoders=encoders,
        matrices=matrices,
        index=index[rows],
        weighting=weighting,
        weights=None if weights is None else weights / scale,
        weight_scale=scale,
        design=read_design(labels.get("strata"), labels.get("cluster"), keep, options.lonely_psu),
        sources=sources,
        codes=options.codes,
        notes=dropped + notes,
    )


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
