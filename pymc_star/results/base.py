"""The methods that a fit and a posterior have in common, written once."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from pymc_star.core.common import Array, Seed, blocks, check_choice, check_probability, check_whole
from pymc_star.core.predictive import Predictive
from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset, Rows
from pymc_star.data.formula.guard import UnsafeFormulaError
from pymc_star.data.new_rows import read_new_counts, read_new_rows
from pymc_star.results.effects import average_effects, contrasts
from pymc_star.results.summary import Summary
from pymc_star.storage.archive import write_archive

# The argument that each kind of prediction takes.
_KINDS = {
    "mean": None,
    "variance": None,
    "latent": None,
    "pmf": "max_count",
    "cdf": "max_count",
    "quantile": "q",
    "exceedance": "at_least",
}


class Parameters(NamedTuple):
    beta: Array
    sigma: float
    g: Transformation


class Intervals(NamedTuple):
    estimate: Array
    std_error: Array
    lower: Array
    upper: Array


def identity(values: Array) -> Array:
    return values


class Results(ABC):
    """A fit, which is one set of parameters, or a posterior, which is many."""

    _data: Dataset
    _n_draws: int = 1

    @abstractmethod
    def _draw(self, i: int) -> Parameters: ...

    @abstractmethod
    def _intervals(
        self,
        function: Callable[[Parameters], Array],
        level: float,
        back: Callable[[Array], Array] = identity,
    ) -> Intervals:
        """For `back(function(parameters))`, where `function` is the more nearly normal."""

    @abstractmethod
    def _state(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def _from_state(cls, state: dict[str, Any]) -> "Results": ...

    @abstractmethod
    def summary(self) -> Summary: ...

    @property
    def nobs(self) -> int:
        """The number of observations used: rows, or the sum of the frequency weights."""
        return self._data.nobs

    @property
    def terms(self) -> list[str]:
        """The terms of the model, apart from the intercept."""
        return self._data.predictor_terms

    def _predictive(self, rows: Rows) -> Predictive:
        return Predictive(lambda i: rows.latent(*self._draw(i)), self._n_draws)

    def predict(
        self,
        data: Any = None,
        kind: str = "mean",
        *,
        q: float | Sequence[float] | None = None,
        at_least: int | None = None,
        max_count: int | None = None,
        offset: Any = None,
    ) -> Any:
        """Predict the count of each row.

        Parameters
        ----------
        data : table, optional
            New rows, which need no response. The default is the rows that were fitted.
        kind : str
            `"mean"`, `"variance"`, `"latent"` (the mean of z) or `"exceedance"`
            (P(y >= `at_least`)) give a Series. `"pmf"` and `"cdf"` give a DataFrame with a column
            per count. `"quantile"` gives a Series for one `q` and a DataFrame for several.
        q : float or list of floats
            For `"quantile"`.
        at_least : int
            For `"exceedance"`.
        max_count : int, optional
            The last column of `"pmf"` or `"cdf"`. The default is `y_max`, or else a count beyond
            which every row has a probability under 1e-7. A table may have 50 million entries.
        offset : array or column name, optional
            For new rows, if the fit had an offset and `data` does not hold its column.

        Returns
        -------
        Series or DataFrame
            With the index of `data`, and NaN where a predictor is missing.
        """
        check_choice("kind", kind, _KINDS)
        for name, value in {"q": q, "at_least": at_least, "max_count": max_count}.items():
            if value is not None and _KINDS[kind] != name:
                kinds = " or ".join(repr(k) for k, takes in _KINDS.items() if takes == name)
                raise ValueError(f"{name}= goes with kind={kinds}, not {kind!r}.")
        rows = read_new_rows(self._data, data, offset)
        predictive = self._predictive(rows)
        if kind in ("pmf", "cdf"):
            last = self._last_count(predictive, data, max_count)
            table = rows.restore(predictive.table(kind, last))
            counts = pd.RangeIndex(table.shape[1], name="count")
            return pd.DataFrame(table, rows.labels, counts, copy=False)
        if kind == "quantile":
            table = rows.restore(predictive.quantiles(q))
            if table.ndim > 1:
                return pd.DataFrame(table, rows.labels, pd.Index(q, name="q"))
            return pd.Series(table, rows.labels, name=kind)
        if kind == "exceedance":
            values = predictive.at_least(check_whole("at_least", at_least, 0))
        elif kind == "latent":
            beta = np.mean([self._draw(i).beta for i in range(self._n_draws)], axis=0)
            values = rows.latent(*self._draw(0)._replace(beta=beta)).mu
        else:
            values = predictive.mean() if kind == "mean" else predictive.variance()
        return pd.Series(rows.restore(values), rows.labels, name=kind)

    def _last_count(self, predictive: Predictive, data: Any, max_count: int | None) -> float:
        if max_count is not None:
            return check_whole("max_count", max_count, 0)
        if self._data.y_max < np.inf:
            return self._data.y_max
        # The fitted rows take part so that the columns rarely depend on which rows are asked for.
        fitted = 0 if data is None else self._predictive(self._data.rows).reach()
        return max(predictive.reach(), fitted, self._data.y.max())

    def predict_interval(
        self,
        data: Any = None,
        kind: str = "count",
        *,
        level: float = 0.95,
        at_least: int | None = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Intervals for each row, in the columns `estimate`, `lower` and `upper`.

        Parameters
        ----------
        data : table, optional
            As for `predict`.
        kind : {"count", "mean", "exceedance"}
            `"count"` is an equal-tailed prediction interval for a new count, beside its mean. A
            fit gives it at the estimates; a posterior adds their uncertainty. The others are
            confidence or credible intervals for E y and for P(y >= `at_least`).
        level : float
            The coverage.
        at_least : int
            For `"exceedance"`.
        offset : array or column name, optional
            As for `predict`.
        """
        check_choice("kind", kind, ("count", "mean", "exceedance"))
        check_probability("level", level)
        rows, y_max = read_new_rows(self._data, data, offset), self._data.y_max
        predictive = self._predictive(rows)
        if kind == "exceedance":
            at_least = self._check_threshold(at_least)
        elif at_least is not None:
            raise ValueError(f"at_least= goes with kind='exceedance', not {kind!r}.")

        def block(part: Rows) -> Array:
            def linked(parameters: Parameters) -> Array:
                latent = part.latent(*parameters)
                if kind == "exceedance":
                    return -latent.cut(at_least)
                mean = np.maximum(predictive.mean_of(latent), 1e-300)
                return np.log(mean) - np.log(np.maximum(1 - mean / y_max, 1e-16))

            def to_mean(x: Array) -> Array:
                return np.exp(x) if y_max == np.inf else y_max * expit(x - np.log(y_max))

            found = self._intervals(linked, level, ndtr if kind == "exceedance" else to_mean)
            return np.column_stack([found.estimate, found.lower, found.upper])

        if kind == "count":
            ends = predictive.quantiles([0.5 - level / 2, 0.5 + level / 2])
            table = np.column_stack([predictive.mean(), ends])
        else:
            parts = [block(rows.take(part)) for part in blocks(len(rows), 20_000)]
            table = np.vstack([np.empty((0, 3)), *parts])
        return pd.DataFrame(rows.restore(table), rows.labels, ["estimate", "lower", "upper"])

    def _check_threshold(self, at_least: Any) -> int:
        if (k := check_whole("at_least", at_least, 1)) > self._data.y_max:
            raise ValueError(f"at_least={k} is above y_max={self._data.y_max:.0f}. Lower it.")
        return k

    def log_score(self, data: Any = None, *, y: Any = None, offset: Any = None) -> pd.Series:
        """log P(y) of each row, with NaN where the response or a predictor is missing.

        Parameters
        ----------
        data : table, optional
            New rows with their response. The default is the rows that were fitted.
        y : array, optional
            The counts, if they are not in `data`, as with `from_arrays`.
        offset : array or column name, optional
            As for `predict`.
        """
        rows, counts = self._with_counts(data, y, offset)
        values = self._predictive(rows).log_pmf(counts)
        return pd.Series(rows.restore(values), rows.labels, name="log_score")

    def _with_counts(self, data: Any, y: Any, offset: Any) -> tuple[Rows, Array]:
        return read_new_counts(self._data, read_new_rows(self._data, data, offset), data, y)

    def simulate(
        self,
        data: Any = None,
        *,
        replicates: int | None = None,
        random_seed: Seed = None,
        offset: Any = None,
    ) -> Any:
        """Draw a count for each row: a Series, or a DataFrame with a column per replicate.

        A fit simulates at its estimates. A posterior takes a new draw for each replicate.
        """
        rows, rng = read_new_rows(self._data, data, offset), np.random.default_rng(random_seed)
        sets = self._predictive(rows).replicates(_how_many(replicates), rng)
        return _replicated(np.array([y for _, y in sets]), rows, replicates, "simulated")

    def residuals(
        self,
        data: Any = None,
        *,
        replicates: int | None = None,
        random_seed: Seed = None,
        y: Any = None,
        offset: Any = None,
    ) -> Any:
        """Randomised quantile (Dunn-Smyth) residuals, which are N(0, 1) under a true model.

        A Series, or a DataFrame with a column per replicate of the randomisation. `data`, `y` and
        `offset` are as for `log_score`.
        """
        rows, counts = self._with_counts(data, y, offset)
        rng = np.random.default_rng(random_seed)
        values = self._predictive(rows).residuals(counts, _how_many(replicates), rng)
        return _replicated(values, rows, replicates, "residual")

    def effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at_least: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average effects on the expected count, or on P(y >= `at_least`).

        Each variable is changed in every fitted row, through all the terms that use it, and the
        change in the prediction is averaged with any sampling or frequency weights.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data. The default is all the predictors.
        at_least : int, optional
            Give effects on the probability of this count or more.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            A row per numeric variable and per level other than the first, with `estimate`,
            `std_error`, `lower`, `upper` and, in `contrast`, what was compared.
        """
        check_probability("level", level)
        k = None if at_least is None else self._check_threshold(at_least)
        changes = contrasts(self._data, variables)
        found = self._intervals(lambda draw: average_effects(self._data, changes, *draw, k), level)
        table = pd.DataFrame(found._asdict(), pd.Index([c.name for c in changes], name="variable"))
        return table.assign(contrast=[c.description for c in changes])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `pymc_star.load` opens. It holds the fitted rows of the data."""
        try:
            write_archive(path, self._state(), self._from_state)
        except UnsafeFormulaError as error:
            raise ValueError(
                f"Cannot save the formula, because loading it would have to run {error}. A saved "
                "formula may use arithmetic, comparisons, formulaic's transforms and common NumPy "
                "functions. Compute that term as a column of the data, and fit again."
            ) from None


def _how_many(replicates: int | None) -> int:
    return 1 if replicates is None else check_whole("replicates", replicates, 1)


def _replicated(values: Array, rows: Rows, replicates: int | None, name: str) -> Any:
    table = rows.restore(values.T)
    if replicates is None:
        return pd.Series(table[:, 0], rows.labels, name=name)
    return pd.DataFrame(table, rows.labels, pd.RangeIndex(table.shape[1], name="replicate"))
