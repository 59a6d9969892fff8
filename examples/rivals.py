"""The count models that the paper sets beside STAR, from statsmodels."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime


class Rival(NamedTuple):
    deviance: float  # -2 log-likelihood
    pvalues: np.ndarray  # Wald
    mean: Callable[[Any], np.ndarray]
    log_score: Callable[[Any, Any], np.ndarray]


def gauss_log(y: np.ndarray, X: np.ndarray) -> Rival:
    """Least squares on log(y + 1), with the Jacobian that puts its density on the scale of y."""
    fit = sm.OLS(np.log1p(y), X).fit()
    sd = np.sqrt(fit.ssr / len(y))

    def log_score(y: Any, X: Any) -> np.ndarray:
        return stats.norm.logpdf(np.log1p(y), fit.predict(X), sd) - np.log1p(y)

    def mean(X: Any) -> np.ndarray:
        return np.expm1(fit.predict(X) + sd**2 / 2)

    return Rival(-2 * log_score(y, X).sum(), fit.pvalues, mean, log_score)


def _glm(y: np.ndarray, X: np.ndarray, family: Any) -> Rival:
    fit = sm.GLM(y, X, family).fit(tol=1e-12)
    return Rival(
        -2 * fit.llf, fit.pvalues, fit.predict, lambda y, X: family.loglike_obs(y, fit.predict(X))
    )


def poisson(y: np.ndarray, X: np.ndarray) -> Rival:
    return _glm(y, X, sm.families.Poisson())


def negative_binomial(y: np.ndarray, X: np.ndarray) -> Rival:
    """Tested as R's `glm.nb` does, with the dispersion held at its estimate."""
    alpha = _maximise(sm.NegativeBinomial(y, X)).params[-1]
    return _glm(y, X, sm.families.NegativeBinomial(alpha=alpha))


def binomial_deviance(y: np.ndarray, X: np.ndarray, trials: int) -> float:
    return -2 * sm.GLM(np.column_stack([y, trials - y]), X, sm.families.Binomial()).fit().llf


def zero_inflated(y: np.ndarray, X: np.ndarray, *, overdispersed: bool) -> Any:
    """ZIP or ZINB with every covariate in both parts, as a statsmodels result."""
    model = sm.ZeroInflatedNegativeBinomialP if overdispersed else sm.ZeroInflatedPoisson
    return _maximise(model(y, X, exog_infl=X))


def count_part_pvalues(fit: Any) -> np.ndarray:
    """From a differenced Hessian: statsmodels' own leaves out the terms that join the two parts."""
    hessian = approx_fprime(fit.params, fit.model.score, 1e-5, centered=True)
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    p = fit.model.exog.shape[1]
    return 2 * stats.norm.sf(np.abs(fit.params / errors))[p : 2 * p]


def _maximise(model: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of trial steps that overflow
        fit = model.fit(method="bfgs", maxiter=5000, gtol=1e-7, disp=False)
    if np.abs(model.score(fit.params)).max() > 1e-4 * len(model.endog):
        raise RuntimeError(f"{type(model).__name__} did not converge.")
    return fit
