"""Formulas. The only module that imports formulaic, and the home of its workarounds."""

import builtins
import copy
import importlib
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from pymc_star._common import Array, suggestion
from pymc_star.data.columns import (
    as_variable,
    get_column,
)
from pymc_star.data.counts import response_values
from pymc_star.data.expressions import Names, names_in, unsafe_part


def _categorical(data: Any, *args: Any, **kwargs: Any) -> Any:
    """`C`, naming the level 2.0 as 2, so that labels do not depend on the column's dtype."""
    values = pd.Series(data)
    if values.dtype.kind == "f" and (values == values.round()).all() and values.abs().max() < 2**53:
        values = values.astype("int64")
    return TRANSFORMS["C"](values, *args, **kwargs)


# formulaic's exp10 is x**10.
_OVERRIDES: dict[str, Any] = {"C": _categorical, "exp10": lambda x: 10.0**x}


def _names(factor: Any) -> Names:
    if factor.eval_method.value == "lookup":
        return Names(columns=[factor.expr])
    return names_in(factor.expr) if factor.eval_method.value == "python" else Names()


@dataclass
class Formula:
    """A parsed formula, with the columns it reads and the caller's objects that it names."""

    text: str
    header: list[str]  # the columns that "." stands for
    context: dict[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.text, str):
            raise TypeError(
                f"The formula must be text such as 'y ~ x', not {type(self.text).__name__}. For "
                "arrays use Regression.from_arrays(y, X)."
            )
        try:
            available = {"__formulaic_variables_available__": self.header}
            parsed = formulaic.Formula(self.text, _context=available)
        except (FormulaicError, SyntaxError) as error:
            reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
            hint = "Put `backticks` round a column name with spaces or symbols."
            if "|" in reason:
                hint = "For group effects such as (1|site) use bambi_model."
            raise ValueError(f"Cannot read the formula {self.text!r}: {reason} {hint}") from error
        sides: list[Any] = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        left, self.right = sides
        simple = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
        if not simple or len(left) != 1 or len(left[0].factors) != 1:
            raise ValueError(
                f"The formula {self.text!r} needs one response and one list of terms, as in "
                "'y ~ x + z'."
            )
        self.left = left
        self.response = left[0].factors[0]
        self.names = {f.expr: _names(f) for term in (*left, *self.right) for f in term.factors}

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.context.items() if k not in modules}
        return {"text": self.text, "header": self.header, "context": others, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(v) for k, v in state["modules"].items()}
        self.text, self.header = state["text"], state["header"]
        self.context = state["context"] | modules
        self.__post_init__()

    def capture(self, scope: Mapping[str, Any], frame: pd.DataFrame) -> None:
        """Keep the caller's functions and constants that the formula names."""
        for names in self.names.values():
            for name in names.columns:
                get_column(frame, name)
            for name in (*names.functions, *(n for n in names.values if n not in self.header)):
                value = scope.get(name)
                called = name in names.functions
                if callable(value) or isinstance(value, ModuleType):
                    if value is not TRANSFORMS.get(name):
                        self.context[name] = value
                elif name in TRANSFORMS or (called and hasattr(builtins, name)):
                    continue
                elif called:
                    hint = suggestion(name, TRANSFORMS)
                    raise ValueError(f"The formula calls an unknown function {name!r}. {hint}")
                elif name in scope and name not in names.groupings and not _per_row(value, frame):
                    self.context[name] = copy.deepcopy(value)
                elif name not in ("int", "float", "bool", "str"):
                    get_column(frame, name)

    def columns_of(self, expressions: Any) -> list[str]:
        found = [self.names[expression] for expression in expressions]
        names = (name for each in found for name in (*each.columns, *each.values))
        return list(dict.fromkeys(name for name in names if name in self.header))

    @property
    def columns_read(self) -> list[str]:
        """The part of the header that gives the formula the same meaning."""
        used = self.columns_of(self.names)
        return [name for name in self.header if name in used]

    @property
    def predictors(self) -> list[str]:
        return self.columns_of(f.expr for term in self.right for f in term.factors)

    @property
    def groupings(self) -> set[str]:
        return {name for names in self.names.values() for name in names.groupings}

    def unsafe_part(self) -> str | None:
        """The first piece that a saved file may not hold, or None."""
        for term in (*self.left, *self.right):
            for factor in term.factors:
                names = self.names[factor.expr]
                for name in (*names.functions, *names.values):
                    if callable(own := self.context.get(name)) or isinstance(own, ModuleType):
                        return name
                if factor.eval_method.value == "python" and (
                    part := unsafe_part(factor.expr, self.header, self.context)
                ):
                    return part
        return None

    def evaluate(self, spec: Any, variables: pd.DataFrame) -> Any:
        """Materialise a side of the formula, or a model spec, on clean and complete columns."""
        options = {"output": "numpy", "na_action": "ignore", "context": _OVERRIDES | self.context}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return spec.get_model_matrix(variables, **options)
            except DataMismatchWarning as error:
                found = re.search(r"\{.*\}", str(error))
                raise ValueError(
                    f"A categorical term of {self.text!r} meets levels that it was not fitted or "
                    f"declared with: {found[0] if found else error}. Recode those rows."
                ) from None
            except FormulaicError as error:
                hint = "Check the term against the type of its columns."
                if "extend" in str(error) or "bound" in str(error):
                    hint = "Give the spline lower_bound= and upper_bound=, or extrapolation=."
                raise ValueError(f"In the formula {self.text!r}: {error} {hint}") from error

    def counts(self, frame: pd.DataFrame, missing_codes: list[Any]) -> Array:
        """The response of every row as floats, with NaN where it is missing."""
        expression = self.response.expr
        if self.response.eval_method.value == "lookup":
            label = f"The response {expression!r}"
            return response_values(get_column(frame, expression), label, missing_codes)
        sources = pd.DataFrame(index=range(len(frame)))
        for name in self.columns_of([expression]):
            column = as_variable(get_column(frame, name), name, grouping=False)
            if column.dtype == float:
                column = pd.Series(response_values(column, f"Column {name!r}", missing_codes))
            sources[name] = column
        complete = sources.notna().all(axis=1).to_numpy()
        values = np.full(len(frame), np.nan)
        if complete.any():
            matrix = np.asarray(self.evaluate(self.left, select_rows(sources, complete)), float)
            if matrix.shape[1] != 1:
                raise ValueError(f"The response {expression!r} must be one column of counts.")
            values[complete] = matrix[:, 0]
        return values


def _per_row(value: Any, frame: pd.DataFrame) -> bool:
    """Whether a variable of the caller's would stand in for a column, outside the row mask."""
    sized = hasattr(value, "__len__") and not isinstance(value, str) and np.ndim(value) > 0
    return sized and len(value) == len(frame)


def select_rows(variables: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """Complete rows with a fresh index, and flags as plain booleans."""
    chosen = variables if rows.all() else variables[rows].reset_index(drop=True)
    flags = {name: bool for name, dtype in chosen.dtypes.items() if dtype.kind == "b"}
    return chosen.astype(flags) if flags else chosen


def read_variables(formula: Formula, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The clean predictors of every row, and the names of text columns that were numbers."""
    columns, converted, groupings = {}, [], formula.groupings
    for name in formula.predictors:
        raw = get_column(frame, name)
        columns[name] = as_variable(raw, name, grouping=name in groupings)
        if columns[name].dtype == float and raw.dtype.kind not in "iuf" and name not in groupings:
            converted.append(name)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False), converted
