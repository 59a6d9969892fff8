"""The checked arrays of one model, and those of the rows to predict."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_star.core.common import Array
from pymc_star.core.predictive import Latent
from pymc_star.core.transformations import Transformation
from pymc_star.data.design import SurveyDesign
from pymc_star.data.encoder import ColumnEncoder, Encoder
from pymc_star.data.response import Codes
from pymc_star.data.source import MatrixSource, Source

OFFSETS = ("offset", "shift")  # the terms offset(...) of the formula, and the option offset=


@dataclass(frozen=True)
class Rows:
    """Rows to predict. The matrices hold the complete ones, which `complete` marks in `labels`."""

    matrices: dict[str, Array]
    complete: Array
    labels: pd.Index
    y_max: float

    def __len__(self) -> int:
        return len(self.matrices["mean"])

    def latent(self, beta: Array, sigma: float, g: Transformation) -> Latent:
        mu = self.matrices["mean"] @ beta
        for key in OFFSETS:
            mu += self.matrices[key].sum(axis=1) if key in self.matrices else 0
        if "precision" in self.matrices:
            sigma = sigma / np.sqrt(self.matrices["precision"][:, 0])
        return Latent(mu, sigma, g, self.y_max)

    def take(self, rows: Any) -> "Rows":
        """Some of the complete rows, for arithmetic only."""
        matrices = {key: matrix[rows] for key, matrix in self.matrices.items()}
        return replace(self, matrices=matrices)

    def narrow(self, usable: Array) -> "Rows":
        """These rows, with some more of them marked as incomplete."""
        if usable.all():
            return self
        complete = self.complete.copy()
        complete[complete] = usable
        return replace(self.take(usable), complete=complete)

    def restore(self, values: Array) -> Array:
        return restore(values, self.complete)


def restore(values: Array, complete: Array) -> Array:
    """One result for each row that came in, with NaN for the incomplete ones."""
    if complete.all():
        return values
    result = np.full((len(complete), *values.shape[1:]), np.nan)
    result[complete] = values
    return result


def pick(values: Array | None, rows: Any) -> Array | None:
    return None if values is None else values[rows]


@dataclass(frozen=True)
class Dataset:
    """The rows that are fitted. No array here is ever written to."""

    y: Array
    y_max: float  # infinite without a bound
    source: Source
    encoders: dict[str, Encoder]  # "mean", and any "offset"
    matrices: dict[str, Array]  # what they give, and any "shift"
    index: pd.Index
    weighting: str | None = None  # "frequency", "sampling" or "precision"
    weights: Array | None = None  # of that kind; the last two have mean 1
    weight_scale: float = 1.0  # the mean they had
    design: SurveyDesign | None = None
    sources: dict[str, str] = field(default_factory=dict)  # options that were column names
    codes: Codes = field(default_factory=Codes)
    notes: list[str] = field(default_factory=list)  # for the summary

    @property
    def X(self) -> Array:
        return self.matrices["mean"]

    @property
    def encoder(self) -> Encoder:
        return self.encoders["mean"]

    @property
    def response(self) -> str:
        return self.source.response

    @property
    def description(self) -> str:
        return self.source.describe(self.encoder)

    @cached_property
    def offset(self) -> Array | None:
        parts = [self.matrices[key].sum(axis=1) for key in OFFSETS if key in self.matrices]
        return np.sum(parts, axis=0) if parts else None

    @property
    def case_weights(self) -> Array | None:
        """What multiplies each row's log-probability."""
        return None if self.weighting == "precision" else self.weights

    @property
    def precision(self) -> Array | None:
        return self.weights if self.weighting == "precision" else None

    @property
    def frequencies(self) -> Array | None:
        return self.weights if self.weighting == "frequency" else None

    @cached_property
    def nobs(self) -> int:
        return len(self.y) if self.frequencies is None else max(round(self.frequencies.sum()), 1)

    @property
    def kish(self) -> float:
        """Kish's factor, by which sampling weights overstate the information in the rows."""
        if self.weights is None or self.weighting != "sampling":
            return 1.0
        return float(np.mean(self.weights**2))

    @property
    def is_pseudo(self) -> bool:
        """Whether the sum of log-probabilities is not the likelihood of the sample."""
        return self.weighting == "sampling" or self.design is not None

    @property
    def rows(self) -> Rows:
        own = {} if self.precision is None else {"precision": self.precision[:, None]}
        complete = np.broadcast_to(True, len(self.y))
        return Rows(self.matrices | own, complete, self.index, self.y_max)

    @property
    def predictors(self) -> list[str]:
        """The columns of the data that the terms read, those of offsets included."""
        return list(dict.fromkeys(name for e in self.encoders.values() for name in e.variables))

    @property
    def variables(self) -> pd.DataFrame:
        """Those columns, in the fitted rows."""
        return self.source.fitted(self.encoders, self.matrices)[self.predictors]

    def take(self, rows: Any) -> "Dataset":
        """Some of the rows, for arithmetic only."""
        matrices = {key: np.ascontiguousarray(m[rows]) for key, m in self.matrices.items()}
        return replace(self, y=self.y[rows], matrices=matrices, weights=pick(self.weights, rows))

    def keep(self, terms: list[str]) -> "Dataset":
        """The same rows with these terms alone."""
        X = self.X.take(self.encoder.positions(terms), axis=1)
        encoders = self.encoders | {"mean": self.encoder.keep(terms)}
        return replace(self, encoders=encoders, matrices=self.matrices | {"mean": X})

    def with_design(self, X: Array, names: list[str]) -> "Dataset":
        """The same counts, weights and offsets, on other columns."""
        encoder = ColumnEncoder(names)
        encoder.mark_intercept(X)
        offsets = {key: self.matrices[key] for key in OFFSETS if key in self.matrices}
        source = MatrixSource(self.response, names, len(names))
        return replace(
            self, source=source, encoders={"mean": encoder}, matrices={"mean": X} | offsets
        )

    def repeats(self) -> Array:
        """The position of each observation's row: rows are repeated by their frequencies."""
        if self.frequencies is None:
            return np.arange(len(self.y))
        if self.nobs > 20_000_000:
            raise ValueError(
                f"This needs one row an observation, and the frequency weights add up to "
                f"{self.nobs:,}. Use a fit to a random sample of them."
            )
        return np.repeat(np.arange(len(self.y)), self.frequencies.astype(int))

    @property
    def predictor_terms(self) -> list[str]:
        """The terms, apart from the intercept."""
        return [term for term, factors in self.encoder.factors.items() if factors]

    def term_of(self, column: int) -> str:
        return next(term for term, where in self.encoder.terms.items() if column in where)
