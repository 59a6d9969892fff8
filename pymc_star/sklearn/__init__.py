"""Any scikit-learn regressor as a count model."""

try:
    import sklearn  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError("pymc_star.sklearn needs scikit-learn: pip install scikit-learn") from error

from pymc_star.sklearn.regressor import STARRegressor
from pymc_star.sklearn.scoring import log_score_scorer

__all__ = ["STARRegressor", "log_score_scorer"]
