"""What every check needs of a result: the observed counts and their predictive distribution."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star.core.common import Array
from pymc_star.core.predictive import Predictive
from pymc_star.results.base import Results


class Subject(NamedTuple):
    """One entry an observation: rows with frequency weights are repeated."""

    name: str
    y: Array
    predictive: Predictive
    weights: Array  # sampling weights with mean 1, or ones
    rows: Array  # the fitted row of each observation
    labels: pd.Index

    @property
    def y_max(self) -> float:
        return float(np.max(self.predictive.draw(0).y_max))


def subject_of(result: Any, model: Any = None, var_name: str | None = None) -> Subject:
    if not isinstance(result, Results):
        from pymc_star.distribution.handwritten import read_model

        name, y, predictive = read_model(result, model, var_name)
        return Subject(
            name, y, predictive, np.ones(len(y)), np.arange(len(y)), pd.RangeIndex(len(y))
        )
    data = result._data
    rows = data.repeats()
    weights = data.weights if data.weighting == "sampling" else None
    predictive = result._predictive(data.rows)
    return Subject(
        data.response,
        data.y[rows],
        predictive if data.frequencies is None else predictive.take(rows),
        np.ones(len(rows)) if weights is None else weights,
        rows,
        data.index[rows],
    )
