"""What lies behind a result. Checks, plots and tables read any result through this."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from pymc_star.core.predictive import Predictive, spread
from pymc_star.data.dataset import Dataset
from pymc_star.data.rows import Rows
from pymc_star.estimation.fitting import Maximum
from pymc_star.results.groups import variance_shares
from pymc_star.results.predictor import law_of
from pymc_star.results.quantity import Draw
from pymc_star.results.uncertainty import Uncertainty


class Inferred(ABC):
    """A fit, a posterior, or fits pooled over imputations."""

    data: Dataset  # of a pooled result, the first table's

    @property
    @abstractmethod
    def uncertainty(self) -> Uncertainty: ...

    @abstractmethod
    def coefficients(self, level: float) -> pd.DataFrame:
        """`estimate`, `std_error`, `lower`, `upper` and `p_value`, with no refitting."""

    @property
    @abstractmethod
    def sigma(self) -> float: ...

    @property
    @abstractmethod
    def statistics(self) -> dict[str, Any]:
        """For a table's foot: any of `transformation`, `llf`, `aic`, `bic`, `df`, `draws`, `m`."""

    @abstractmethod
    def record(self, *, rows: bool) -> dict[str, Any]:
        """The plain data that a saved file holds."""

    @classmethod
    @abstractmethod
    def from_record(cls, record: dict[str, Any]) -> "Inferred": ...


class Fitted(Inferred):
    """One model of one table: a single set of parameters, or many draws of them."""

    n_draws: int = 1

    @abstractmethod
    def draw(self, i: int, conditional: bool = False) -> Draw: ...

    def maxima(self, what: str) -> list[Maximum]:
        """Each part at its maximum, for the checks that need the scores."""
        raise TypeError(f"{what} takes the result of fit(), not a posterior.")

    def predictive(self, rows: Rows, *, conditional: bool = False) -> Predictive:
        if self.n_draws == 1:
            return Predictive.of(law_of(self.data, rows, self.draw(0, conditional)))
        return Predictive(
            lambda i: law_of(self.data, rows, self.draw(i, conditional)), self.n_draws
        )

    @property
    def icc(self) -> dict[str, float]:
        if self.data.outline is not None:
            return self.data.outline.icc
        each = [variance_shares(self.data, self.draw(i).parameters) for i in spread(self.n_draws)]
        return {name: float(np.mean([shares[name] for shares in each])) for name in each[0]}
