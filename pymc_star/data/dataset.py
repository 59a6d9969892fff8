"""The checked arrays of one model, and those of the rows to predict."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star._common import Array
from pymc_star.data.encoder import Encoder
from pymc_star.data.survey import SurveyDesign
from pymc_star.predictive import Latent
from pymc_star.transformations import Transformation


class Rows(NamedTuple):
    """Rows to predict. The arrays hold the complete ones, which `complete` marks in `index`."""

    X: Array
    offset: Array | None
    precision: Array | None
    complete: Array
    labels: pd.Index
    y_max: float

    def latent(self, beta: Array, sigma: float, g: Transformation) -> Latent:
        mu = self.X @ beta
        if self.offset is not None:
            mu += self.offset
        sd = sigma if self.precision is None else sigma / np.sqrt(self.precision)
        return Latent(mu, sd, g, self.y_max)

    def take(self, rows: Any) -> "Rows":
        """Some of the complete rows, for arithmetic only."""
        offset, precision = pick(self.offset, rows), pick(self.precision, rows)
        return self._replace(X=self.X[rows], offset=offset, precision=precision)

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
    X: Array
    y_max: float  # infinite without a bound
    encoder: Encoder
    index: pd.Index
    offset: Array | None = None
    weighting: str | None = None  # "frequency", "sampling" or "precision"
    weights: Array | None = None  # of that kind; the last two have mean 1
    weight_scale: float = 1.0  # the mean they had
    design: SurveyDesign | None = None
    sources: dict[str, str] = field(default_factory=dict)  # options that were column names
    missing_codes: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # for the summary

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

    @property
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
        complete = np.broadcast_to(True, len(self.y))
        return Rows(self.X, self.offset, self.precision, complete, self.index, self.y_max)

    def take(self, rows: Any) -> "Dataset":
        """Some of the rows, for arithmetic only."""
        return replace(
            self,
            y=self.y[rows],
            X=np.ascontiguousarray(self.X[rows]),
            offset=pick(self.offset, rows),
            weights=pick(self.weights, rows),
        )

    def keep(self, terms: list[str]) -> "Dataset":
        """The same rows with these terms alone."""
        positions = [i for term in terms for i in self.encoder.terms[term]]
        return replace(self, X=self.X.take(positions, axis=1), encoder=self.encoder.keep(terms))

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
