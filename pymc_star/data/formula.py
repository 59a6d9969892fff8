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

from pymc_star._common import Array, listing, suggestion
from pymc_star.data.columns import (
    as_frame,
    as_levels,
    as_numbers,
    as_variable,
    check_finite,
    get_column,
    quoted,
    warn_of_odd_levels,
)
from pymc_star.data.counts import response_values
from pymc_star.data.encoder import Encoder
from pymc_star.data.expressions import Names, names_in, unsafe_part


def _categorical(data: Any, *args: Any, **kwargs: Any) -> Any:
    """`C`, naming the level 2.0 as 2, so that labels do not depend on the column's dtype."""
    values = pd.Series(data)
    if values.dtype.kind == "f" and (values == values.round()).all() and values.abs().max() < 2**53:
        values = values.astype("int64")
    return TRANSFORMS["C"](values, *args, **kwargs)


_OVERRIDES = {"C": _categorical, "exp10": lambda x: 10.0**x}  # formulaic's exp10 is x**10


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
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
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


class FormulaEncoder(Encoder):
    """A formula with the predictors of the fitted rows, from which all its state derives."""

    def __init__(self, formula: Formula, rows: pd.DataFrame, X: Array | None = None) -> None:
        self.formula, self.rows, self.response = formula, rows, formula.response.expr
        self._spec: Any = None
        self._fitted = X  # the fitted matrix, until `_ready` has checked it

    @classmethod
    def fit(cls, formula: Formula, rows: pd.DataFrame) -> tuple["FormulaEncoder", Array]:
        rows = rows.copy()
        for name, column in list(rows.items()):
            if isinstance(column.dtype, pd.CategoricalDtype):
                if (
                    np.bincount(column.array.codes, minlength=len(column.dtype.categories)).min()
                    == 0
                ):
                    rows[name] = column = column.cat.remove_unused_categories()
                _check_levels(column.dtype.categories, name, len(rows))
            elif column.dtype == float:
                check_finite(column.to_numpy(), f"Column {name!r}")
                if name in formula.groupings:
                    _check_levels(column.unique(), name, len(rows))
            elif column.dtype.kind in "mM" and name in formula.names:
                raise ValueError(
                    f"Column {name!r} holds dates or times. Convert it to a number (days since a "
                    f"start, say), or write C({quoted(name)}) for one level a value."
                )
        self = cls(formula, rows)
        result = formula.evaluate(formula.right, rows)
        self._spec = spec = result.model_spec
        self.columns = list(spec.column_names)
        self.terms = {str(term): list(where) for term, where in spec.term_indices.items()}
        self.factors = {str(t): [f.expr for f in t.factors if f.expr != "1"] for t in spec.terms}
        self._fitted = self._as_matrix(result)
        return self, self._fitted

    def _as_matrix(self, result: Any) -> Array:
        X = np.ascontiguousarray(np.asarray(result), dtype=float)
        if not np.isfinite(X).all():
            j = int(np.isfinite(X).all(axis=0).argmin())
            bad = ~np.isfinite(X[:, j])
            raise ValueError(
                f"The term {result.model_spec.column_names[j]!r} is {listing(X[bad, j])} in "
                f"{bad.sum():,} rows whose predictors are not missing. Change the term (log1p for "
                "log, say), or leave those rows out."
            )
        return X

    def keep(self, terms: list[str]) -> "FormulaEncoder":
        other = super().keep(terms)
        if self._fitted is not None:
            other._fitted = self._fitted[:, [i for term in terms for i in self.terms[term]]]
        return other

    def _ready(self) -> Any:
        """The spec of the kept terms, once it is known to code each row on its own as fitted."""
        if self._spec is None:
            self._spec = self.formula.evaluate(self.formula.right, self.rows).model_spec
        if len(self._spec.terms) != len(self.terms):
            self._spec = self._spec.subset([t for t in self._spec.terms if str(t) in self.terms])
        if (fitted := self._fitted) is not None:
            n = len(fitted)
            ends = np.unique([fitted.argmin(axis=0), fitted.argmax(axis=0)])
            ends = ends[np.linspace(0, len(ends) - 1, min(len(ends), 4)).astype(int)]
            for part in (np.arange(n - 1, -1, -max(2, n // 200)), *ends[:, None]):
                sample = self.rows.iloc[part].reset_index(drop=True)
                X = np.asarray(self.formula.evaluate(self._spec, sample), dtype=float)
                same = np.zeros(fitted.shape[1], dtype=bool)
                if X.shape == fitted[part].shape:
                    size = 1e-9 * np.abs(fitted[ends]).max(axis=0)
                    same = np.isclose(X, fitted[part], rtol=1e-9, atol=size).all(axis=0)
                if not same.all():
                    raise ValueError(
                        f"The term {self.columns[same.argmin()]!r} does not give a row on its own "
                        "the value it had in the fit, so it cannot be used on new data. Use "
                        "center(), scale() or bs(), which remember the fitted rows, or compute it "
                        "as a column beforehand."
                    )
            self._fitted = None
        return self._spec

    def variables(self, X: Array) -> pd.DataFrame:
        return self.rows[self._needed]

    @property
    def _needed(self) -> list[str]:
        return self.formula.columns_of(f for factors in self.factors.values() for f in factors)

    def levels(self, name: str) -> pd.Index | None:
        column = self.rows[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.dtype.categories
        if name in self.formula.groupings or column.dtype == bool:
            return pd.Index(column.unique()).sort_values()
        return None

    def terms_using(self, name: str) -> list[list[int]]:
        uses = self.formula.columns_of
        return [self.terms[term] for term, factors in self.factors.items() if name in uses(factors)]

    @property
    def description(self) -> str:
        if len(self.terms) == len(self.formula.right):
            return " ".join(self.formula.text.split())
        terms = [term for term in self.terms if term != "1"]
        return f"{self.response} ~ {' + '.join(terms if '1' in self.terms else ['0', *terms]) or 1}"

    def matrix(self, variables: pd.DataFrame) -> Array:
        if not len(variables):
            return np.empty((0, len(self.columns)))
        return self._as_matrix(self.formula.evaluate(self._ready(), variables))

    def encode(self, data: Any) -> tuple[Array, Array, pd.Index]:
        frame = as_frame(data)
        variables = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        for name in self._needed:
            column, dtype = get_column(frame, name), self.rows[name].dtype
            if (levels := self.levels(name)) is not None:
                plain = "boolean" if dtype.kind == "b" else dtype
                coded = as_levels(column, levels, name)
                is_category = isinstance(dtype, pd.CategoricalDtype)
                variables[name] = (
                    coded.astype(dtype) if is_category else coded.astype(object).astype(plain)
                )
            elif dtype.kind == "f":
                variables[name] = values = as_numbers(column, f"Column {name!r}")
                check_finite(values, f"Column {name!r}")
            else:
                variables[name] = column.array
        complete = variables.notna().all(axis=1).to_numpy()
        return self.matrix(select_rows(variables, complete)), complete, frame.index

    def response_of(self, data: Any, missing_codes: list[Any]) -> Array:
        return self.formula.counts(as_frame(data), missing_codes)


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
    warn_of_odd_levels(levels, name)
