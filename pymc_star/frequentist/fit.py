"""The result of maximum likelihood."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, check_choice, check_probability, progress, warn
from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.families import Family
from pymc_star.estimation.fitting import effective_df, estimate, fitted_transformation
from pymc_star.estimation.newton import Solution
from pymc_star.estimation.objective import Objective, Point
from pymc_star.estimation.records import family_from, family_record
from pymc_star.frequentist import hypotheses
from pymc_star.frequentist.fit_summary import summarise
from pymc_star.frequentist.hypotheses import TestResult
from pymc_star.frequentist.profile import Profiler
from pymc_star.frequentist.variance import covariance_root
from pymc_star.results.base import Intervals, Parameters, Results, identity
from pymc_star.results.summary import Summary
from pymc_star.storage.records import (
    dataset_from,
    dataset_record,
    transformation_from,
    transformation_record,
)


class Estimate(NamedTuple):
    """What the optimiser found. Together with the data and the family, it is the whole fit."""

    beta: Array
    sigma: float
    shape: Array
    root: Array  # of the covariance of (beta, sigma, shape)
    llf: float
    df: float
    g_df: float
    converged: bool
    n_iter: int
    method: str
    trace: Array | None


class Fit(Results):
    """A maximum-likelihood fit, as `Regression.fit` returns it.

    Attributes
    ----------
    sigma : float
        The SD of the latent error.
    transformation : Transformation
        The fitted g. After a Box-Cox fit it has `lam`.
    llf : float
        The log-likelihood, or the pseudo-log-likelihood under sampling weights.
    converged : bool
        Whether the maximum was reached. If not, `fit` warned and the summary says so.
    n_iter : int
        The iterations taken.
    llf_trace : array or None
        For `method="em"`, the log-likelihood at the start and after each iteration.
    """

    def __init__(self, data: Dataset, requested: Any, family: Family, found: Estimate) -> None:
        self._data, self._requested, self._family, self._found = data, requested, family, found
        self._point = Point(found.beta, found.sigma, found.shape)
        self.sigma: float = found.sigma
        self.transformation = family.transformation(found.shape).replace(df=found.g_df)
        self.llf: float = found.llf
        self.converged: bool = found.converged
        self.n_iter: int = found.n_iter
        self.llf_trace: Array | None = found.trace

    @classmethod
    def _of(
        cls,
        requested: Any,
        objective: Objective,
        solution: Solution,
        method: str = "newton",
        trace: Array | None = None,
    ) -> "Fit":
        if not solution.converged:
            warn(
                f"The fit did not converge in {solution.n_iter} iterations of method={method!r}, "
                "so its estimates are not the maximum. Raise max_iter, or try another method."
            )
        beta, sigma, shape = solution.point
        found = Estimate(
            beta=beta,
            sigma=float(sigma),
            shape=shape,
            root=covariance_root(objective, solution),
            llf=float(solution.value - objective.family.log_prior(shape)),
            df=effective_df(objective, solution),
            g_df=fitted_transformation(objective, solution).df,
            converged=bool(solution.converged),
            n_iter=solution.n_iter,
            method=method,
            trace=trace,
        )
        return cls(objective.data, requested, objective.family, found)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<STAR fit of {self._data.description}: {self.nobs:,} observations{state}>"

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._data.encoder.columns, copy=True)

    @property
    def _beta_root(self) -> Array:
        return self._found.root[: len(self._found.beta)]

    @property
    def _design_df(self) -> int | None:
        return None if self._data.design is None else self._data.design.df

    @property
    def params(self) -> pd.Series:
        """The coefficients, on the latent scale."""
        return self._labelled(self._found.beta)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors: model-based, sandwich or design-based, as the data demands."""
        return self._labelled(np.linalg.norm(self._beta_root, axis=1))

    @property
    def pvalues(self) -> pd.Series:
        """Wald p-values. `coef_table` gives those of the likelihood ratio."""
        z = (self.params / self.bse).to_numpy()
        return self._labelled(hypotheses.two_sided(z, self._design_df))

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the survey design, or else observations less parameters."""
        return self._design_df or self.nobs - self._found.df

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        names = self._data.encoder.columns
        return pd.DataFrame(self._beta_root @ self._beta_root.T, names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns 0 and 1 as in statsmodels."""
        check_probability("alpha", alpha)
        margin = hypotheses.critical_value(1 - alpha, self._design_df) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def _need_likelihood(self, what: str, instead: str) -> None:
        if self._data.is_pseudo:
            raise ValueError(
                f"{what} needs a true likelihood. With sampling weights, strata or clusters the "
                f"fit maximises a pseudo-likelihood, whose ratios are not chi-square. {instead}"
            )

    def _penalty(self, criterion: str) -> float:
        check_choice("criterion", criterion, ("aic", "bic"))
        self._need_likelihood(criterion.upper(), "Use the Wald tests of test() or drop1().")
        return 2.0 if criterion == "aic" else math.log(self.nobs)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the coefficients, sigma and what g took from the data."""
        return -2 * self.llf + self._penalty("aic") * self._found.df

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same count of parameters as `aic`."""
        return -2 * self.llf + self._penalty("bic") * self._found.df

    def _profiler(self, method: str | None) -> Profiler | None:
        """What refits the model, or None for Wald's method."""
        if method is not None:
            check_choice("method", method, ("profile", "wald"))
        if method == "wald" or (method is None and self._data.is_pseudo):
            return None
        self._need_likelihood("A likelihood ratio", "Use method='wald'.")
        if not self.converged:
            raise ValueError("A likelihood ratio needs a fit that converged. Raise max_iter.")
        value = self.llf + float(self._family.log_prior(self._found.shape))
        return Profiler(self._objective, self._point, value, self._found.root)

    @cached_property
    def _objective(self) -> Objective:
        return Objective.of(self._data, self._family)

    def coef_table(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """A row per coefficient, with `estimate`, `std_error`, `p_value`, `lower` and `upper`.

        Parameters
        ----------
        level : float
            The coverage of the intervals.
        method : {"profile", "wald"}, optional
            `"profile"` gives likelihood-ratio p-values and profile-likelihood intervals. It is
            the default, except under a pseudo-likelihood, which allows only `"wald"`.
        """
        check_probability("level", level)
        table = pd.DataFrame({"estimate": self.params, "std_error": self.bse})
        if (profiler := self._profiler(method)) is None:
            ends = self.conf_int(1 - level)
            return table.assign(p_value=self.pvalues, lower=ends[0], upper=ends[1])
        z = hypotheses.critical_value(level, None)
        table[["p_value", "lower", "upper"]] = [
            (self._test([j], profiler).pvalue, profiler.limit(j, -z), profiler.limit(j, z))
            for j in progress(range(len(table)), "Profiles")
        ]
        return table

    def _test(self, held: list[int], profiler: Profiler | None) -> TestResult:
        if profiler is None:
            beta, root = self._found.beta[held], self._beta_root[held]
            return hypotheses.wald_test(beta, root, self._design_df)
        return hypotheses.likelihood_ratio_test(profiler.statistic(held), len(held))

    def test(self, terms: str | Sequence[str], *, method: str | None = None) -> TestResult:
        """Test that these terms (or single coefficients) are all zero.

        The result has `statistic`, `df` and `pvalue`. `method` is as for `coef_table`. Under a
        survey design the statistic is F, with the design's degrees of freedom in `df_denom`.
        """
        return self._test(hypotheses.positions(self._data.encoder, terms), self._profiler(method))

    def drop1(self, *, method: str | None = None) -> pd.DataFrame:
        """Test each term that no interaction contains: `df`, `statistic` and `p_value`."""
        encoder, profiler = self._data.encoder, self._profiler(method)
        terms = hypotheses.removable_terms(encoder)
        tests = [self._test(encoder.terms[term], profiler) for term in progress(terms, "Terms")]
        rows = [(test.df, test.statistic, test.pvalue) for test in tests]
        return pd.DataFrame(rows, pd.Index(terms, name="term"), ["df", "statistic", "p_value"])

    def select(self, criterion: str = "aic") -> "Fit":
        """Drop whole terms, one at a time, for as long as `"aic"` or `"bic"` falls.

        A term stays while an interaction contains it, and every step uses the same rows. The
        result's `terms` lists those kept. Its p-values do not allow for the selection.
        """
        penalty, fit = self._penalty(criterion), self
        for _ in progress(range(len(self._data.encoder.terms) - 1), "Selection"):
            table = fit.drop1()
            change = table["statistic"] - penalty * table["df"]
            if not (change < 0).any():
                break
            data = fit._data.keep([t for t in fit._data.encoder.terms if t != change.idxmin()])
            fit = Fit._of(self._requested, *estimate(data, self._requested))
        return fit

    def summary(self, level: float = 0.95, method: str = "wald") -> Summary:
        """The model, the fit and `coef_table(level, method)`, to print or show in a notebook."""
        return summarise(self, self.coef_table(level, method), level, method)

    def _draw(self, i: int) -> Parameters:
        return Parameters(self._found.beta, self.sigma, self.transformation)

    def _intervals(
        self,
        function: Callable[[Parameters], Array],
        level: float,
        back: Callable[[Array], Array] = identity,
    ) -> Intervals:
        """By the delta method, differencing along each column of the covariance's root."""
        centre, p, h = np.hstack(self._point), len(self._found.beta), 1e-4

        def at(theta: Array) -> Array:
            g = self._family.transformation(theta[p + 1 :])
            return function(Parameters(theta[:p], theta[p], g))

        value = at(centre)
        variance = np.zeros_like(value)
        for step in progress(h * self._found.root.T, "Standard errors"):
            variance += ((at(centre + step) - at(centre - step)) / (2 * h)) ** 2
        error = np.sqrt(variance)
        margin = hypotheses.critical_value(level, self._design_df) * error
        return Intervals(back(value), error, back(value - margin), back(value + margin))

    def _state(self) -> dict[str, Any]:
        requested = self._requested
        if isinstance(requested, Transformation):
            requested = transformation_record(requested)
        return {
            "kind": "fit",
            "data": dataset_record(self._data),
            "requested": requested,
            "family": family_record(self._family),
            "estimate": self._found._asdict(),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Fit":
        requested = state["requested"]
        return cls(
            dataset_from(state["data"]),
            requested if isinstance(requested, str) else transformation_from(requested),
            family_from(state["family"]),
            Estimate(**state["estimate"]),
        )
