"""The log score, as a scorer."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from pymc_star.sklearn.regressor import STARRegressor, scored_rows


class LogScoreScorer:
    """A function, but for the methods by which metadata routing learns that it takes weights."""

    __name__ = "log_score_scorer"

    def __init__(self, sample_weight: bool | str | None = True) -> None:
        self.request = sample_weight

    def __repr__(self) -> str:
        return self.__name__

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        while not isinstance(estimator, STARRegressor):
            if isinstance(estimator, Pipeline):
                X = estimator[:-1].transform(X) if len(estimator) > 1 else X
                estimator = estimator[-1]
            elif hasattr(estimator, "best_estimator_"):
                estimator = estimator.best_estimator_
            else:
                name = type(estimator).__name__
                raise TypeError(f"The log score needs a STARRegressor, not {name}.")
        scores = estimator.log_score(X, y)
        known, weights = scored_rows(scores, sample_weight)
        return float(np.average(scores[known], weights=weights))

    def set_score_request(self, *, sample_weight: bool | str | None = True) -> "LogScoreScorer":
        return LogScoreScorer(sample_weight)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=self.__name__)
        request.score.add_request(param="sample_weight", alias=self.request)
        return request

    def _accept_sample_weight(self) -> bool:  # what a search over several metrics asks
        return True


log_score_scorer = LogScoreScorer()
"""`log_score_scorer(estimator, X, y, sample_weight=None)`: the mean log score. Higher is better.

It is for `scoring=` in `GridSearchCV` and its kin. `estimator` is a `STARRegressor`, a Pipeline
that ends in one, or a fitted search over those.
"""
