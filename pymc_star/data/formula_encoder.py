"""The coding of rows by a formula, as it was fitted."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_star._common import Array, listing
from pymc_star.data.columns import (
    as_frame,
    as_levels,
    as_numbers,
    check_finite,
    get_column,
    quoted,
    warn_of_odd_levels,
)
from pymc_star.data.encoder import Encoder
from pymc_star.data.formula import Formula, select_rows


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
                sizes = np.bincount(column.array.codes, minlength=len(column.dtype.categories))
                if not sizes.all():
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
