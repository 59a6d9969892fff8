"""What turns predictors into a design matrix, and the case where they already are one."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_star._common import Array, listing
from pymc_star.data.columns import (
    as_frame,
    as_numbers,
    as_series,
    check_finite,
    get_column,
    is_table,
    mend_zeros,
)

_LARGEST_COPY = 2**26  # bytes; a larger matrix is read in place


class Encoder(ABC):
    """Knows the design's columns and terms, and codes new rows as the fitted ones were."""

    columns: list[str]
    terms: dict[str, list[int]]  # positions of each term's columns
    factors: dict[str, list[str]]  # what each term multiplies; empty for the intercept
    response: str

    @property
    def description(self) -> str:
        return f"{self.response} on {len(self.columns)} columns"

    @abstractmethod
    def encode(self, data: Any) -> tuple[Array, Array, pd.Index]:
        """The matrix of the complete rows, which rows those are, and the index of all rows."""

    @abstractmethod
    def variables(self, X: Array) -> pd.DataFrame:
        """The predictors of the fitted rows, whose design matrix is X."""

    @abstractmethod
    def matrix(self, variables: pd.DataFrame) -> Array:
        """The design matrix of complete and clean predictors."""

    def levels(self, name: str) -> pd.Index | None:
        """The levels of a predictor that is coded by category."""
        return None

    def terms_using(self, name: str) -> list[list[int]]:
        """The columns of each term in which a predictor occurs."""
        return [self.terms[name]]

    def response_of(self, data: Any, missing_codes: list[Any]) -> Array:
        raise ValueError("This model was made from arrays. Pass the counts as y=.")

    def keep(self, terms: list[str]) -> Self:
        """The encoder of these terms alone, coded as before."""
        other = copy.copy(self)
        positions = [i for term in terms for i in self.terms[term]]
        other.columns = [self.columns[i] for i in positions]
        other.terms = {term: [positions.index(i) for i in self.terms[term]] for term in terms}
        other.factors = {term: self.factors[term] for term in terms}
        return other


def read_matrix(X: Any, names: list[Any] | None = None) -> tuple[Array, list[Any] | None, Any]:
    """X as float64 with NaN for missing values, with its column names and index if it has any."""
    index = None
    if isinstance(X, pd.Series):
        X = X.to_frame(X.name or 0)
    if is_table(X):
        frame = as_frame(X)
        names, index = list(frame.columns) if names is None else names, frame.index
        matrix = np.empty((len(frame), len(names)))
        for j, name in enumerate(names):
            matrix[:, j] = as_numbers(get_column(frame, name), f"Column {name!r} of X")
        return matrix, names, index

    if hasattr(X, "toarray"):
        raise TypeError("X is sparse. Pass X.toarray().")
    matrix = np.ma.filled(X.astype(float), np.nan) if np.ma.isMaskedArray(X) else np.asarray(X)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2:
        raise ValueError(f"X must have rows and columns, not the shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        labels = (f"Column {j} of X" for j in range(matrix.shape[1]))
        columns = [as_numbers(as_series(c, j), j) for c, j in zip(matrix.T, labels, strict=True)]
        matrix = np.column_stack(columns)
    matrix = matrix.astype(float, copy=False)
    return (mend_zeros(matrix) if matrix.nbytes <= _LARGEST_COPY else matrix.view()), None, index


def complete_rows(X: Array, columns: list[str]) -> Array:
    """Which rows have no NaN. Infinite entries are refused."""
    with np.errstate(invalid="ignore", over="ignore"):
        complete = np.isfinite(X @ np.ones(X.shape[1]))
    if not complete.all():
        for name, values in zip(columns, X[~complete].T, strict=True):
            check_finite(values, f"Column {name!r} of X")
    return complete


class ArrayEncoder(Encoder):
    """A design matrix used as it is given: each column is a term."""

    def __init__(self, labels: list[Any] | None, width: int, response: str) -> None:
        self.labels, self.width, self.response = labels, width, response
        self.columns = [f"x{j}" for j in range(width)] if labels is None else [*map(str, labels)]
        self.source = {name: j for j, name in enumerate(self.columns)}
        self.terms = {name: [j] for name, j in self.source.items()}
        self.factors = {name: [name] for name in self.columns}

    def mark_intercept(self, X: Array) -> None:
        for j in np.flatnonzero((X[:: max(len(X) // 1000, 1)] == X[0]).all(axis=0)):
            if X[0, j] != 0 and (X[:, j] == X[0, j]).all():
                self.factors[self.columns[j]] = []

    def encode(self, data: Any) -> tuple[Array, Array, pd.Index]:
        positions = [self.source[name] for name in self.columns]
        if self.labels is not None and is_table(data):
            X, _, index = read_matrix(data, [self.labels[j] for j in positions])
        else:
            if np.ndim(data) == 1 and self.width > 1:
                data = np.asarray(data)[None, :]
            X, _, index = read_matrix(data)
            if X.shape[1] != self.width:
                raise ValueError(
                    f"X has {X.shape[1]} columns, but the model was made with {self.width}: "
                    f"{listing(self.source)}. Pass the same columns in the same order."
                )
            X = X if len(positions) == self.width else X[:, positions]
        complete = complete_rows(X, self.columns)
        index = pd.RangeIndex(len(X)) if index is None else index
        return (X if complete.all() else X[complete]), complete, index

    def variables(self, X: Array) -> pd.DataFrame:
        return pd.DataFrame(X, columns=self.columns)

    def matrix(self, variables: pd.DataFrame) -> Array:
        return np.asarray(variables[self.columns], dtype=float)
