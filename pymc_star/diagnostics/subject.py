"""What every check needs of a result: the observed counts and their predictive distribution."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star.core.common import Array
from pymc_star.core.predictive import Predictive
from pymc_star.data.new_rows import read_new_rows
from pymc_star.results.base import Result
from pymc_star.results.prediction import fitted
from pymc_star.results.simulation import simulated


class Subject(NamedTuple):
    """One entry an observation: rows with frequency weights are repeated."""

    name: str
    y: Array
    predictive: Predictive
    weights: Array  # sampling weights with mean 1, or ones
    rows: Array  # the fitted row of each observation
    labels: pd.Index
    replicates: Callable[[int, np.random.Generator], Iterator[Array]]  # simulated data sets

    @property
    def y_max(self) -> float:
        return float(np.max(self.predictive.draw(0).y_max))


def subject_of(
    result: Any, model: Any = None, var_name: str | None = None, conditional: bool = False
) -> Subject:
    if not isinstance(result, Result):
        if conditional:
            raise ValueError(
                "conditional= is for results of Regression. Other models are checked as they are."
            )
        from pymc_star.distribution.handwritten import read_model

        name, y, predictive = read_model(result, model, var_name)

        def replicates(n: int, rng: np.random.Generator) -> Iterator[Array]:
            return (counts for _, counts in predictive.replicates(n, rng))

        return Subject(
            name,
            y,
            predictive,
            np.ones(len(y)),
            np.arange(len(y)),
            pd.RangeIndex(len(y)),
            replicates,
        )
    behind = fitted(result, "A check")
    data = behind.data
    data.need_rows("A check")
    rows, cases = data.repeats(), read_new_rows(data, None, conditional=conditional)
    cases = cases if data.frequencies is None else cases.take(rows)
    weights = data.weights if data.weighting == "sampling" else None
    return Subject(
        data.response,
        data.y[rows],
        behind.predictive(cases, conditional=conditional),
        np.ones(len(rows)) if weights is None else weights,
        rows,
        data.index[rows],
        partial(simulated, behind, cases, conditional=conditional),
    )
