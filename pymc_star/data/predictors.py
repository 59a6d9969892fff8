"""From a table and its formulas to clean predictors, and from those to design matrices."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, listing
from pymc_star.data.columns import as_variable, check_finite, quoted
from pymc_star.data.levels import warn_of_labelled_numbers, warn_of_odd_levels
from pymc_star.data.table import Table

if TYPE_CHECKING:
    from pymc_star.data.formula.encoder import FormulaEncoder
    from pymc_star.data.formula.formula import Formulas


def read_variables(formulas: "Formulas", table: Table) -> tuple[pd.DataFrame, list[str]]:
    """The clean predictors of every row, and the names of text columns that were numbers."""
    columns, converted, groupings, bare = {}, [], formulas.groupings, formulas.bare
    for name in formulas.predictors:
        raw = table[name]
        columns[name] = as_variable(raw, name, grouping=name in groupings)
        if name in groupings:
            continue
        if columns[name].dtype == float and raw.dtype.kind not in "iuf":
            converted.append(name)
        warn_of_labelled_numbers(raw, name, quoted(name), is_factor=name in bare)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False), converted


def checked_rows(formulas: "Formulas", rows: pd.DataFrame) -> pd.DataFrame:
    """A copy of the predictors of the rows to fit, without the levels that they lack."""
    rows, groupings = rows.copy(), formulas.groupings
    for name, column in list(rows.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            if not np.bincount(column.array.codes, minlength=len(column.dtype.categories)).all():
                rows[name] = column = column.cat.remove_unused_categories()
            _check_levels(column.dtype.categories, name, len(rows))
            warn_of_odd_levels(column, name)
        elif column.dtype == float:
            check_finite(column.to_numpy(), f"Column {name!r}")
            if name in groupings:
                _check_levels(column.unique(), name, len(rows))
        elif column.dtype.kind in "mM" and name in formulas.bare:
            raise ValueError(
                f"Column {name!r} holds dates or times. Convert it to a number (days since a "
                f"start, say), or write C({quoted(name)}) for one level a value."
            )
    return rows


def _check_levels(levels: Any, name: str, n: int) -> None:
    if len(levels) == 1:
        raise ValueError(
            f"Column {name!r} is {listing(levels)} in every row used, so it is collinear with "
            "the intercept. Remove it from the formula."
        )
    if len(levels) > max(0.9 * n, 50):
        raise ValueError(
            f"Column {name!r} has {len(levels):,} levels ({listing(levels, 3)}) in {n:,} rows, "
            "which is about as many coefficients as rows. Make it numeric, group its levels or "
            "remove it from the formula."
        )


def unfitted_encoders(formulas: "Formulas", rows: pd.DataFrame) -> dict[str, "FormulaEncoder"]:
    """An encoder for each design matrix that the formulas call for."""
    parsed = formulas.parts["mean"]
    if parsed.groups:
        raise ValueError("For group effects such as (1|site) use bambi_model.")
    lists = {"mean": parsed.terms} | ({"offset": parsed.offsets} if parsed.offsets else {})
    return {key: formulas.encoder("mean", terms, rows) for key, terms in lists.items()}


def fit_encoders(
    encoders: dict[str, "FormulaEncoder"], frequencies: Array | None
) -> dict[str, Array]:
    matrices = {}
    for key, encoder in encoders.items():
        matrices[key] = encoder.fit(frequencies) if encoder.written else np.empty((0, 0))
        if key.endswith("offset") and list(encoder.terms) != encoder.columns:
            raise ValueError(
                f"Each offset must be one numeric column, unlike {listing(encoder.terms)}."
            )
    return matrices
