"""The result of maximum likelihood."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, check_choice, check_probability, progress, warn
from pymc_star.core.transformations import Transformation
from pymc_star.frequentist.fit_methods import fit_model
from pymc_star.frequentist.fit_summary import summarise
from pymc_star.frequentist.group_tests import named_effects, variance_test
from pymc_star.frequentist.hypotheses import all_zero
from pymc_star.frequentist.plug_in_bend import warn_of_plug_in_bend
from pymc_star.frequentist.restriction_tests import (
    RestrictionTester,
    checked_method,
    need_likelihood,
)
from pymc_star.frequentist.saving import save_fit
from pymc_star.frequentist.state import TABLE_COLUMNS, FitState
from pymc_star.frequentist.straight_lines import read_restriction
from pymc_star.results.prediction.methods import PredictiveResult
from pymc_star.results.summary import Summary
from pymc_star.results.wald import DesignTooSmallError, TestResult


class Fit(PredictiveResult):
    """A STAR regression fitted by maximum likelihood, as `Regression.fit` returns it.

    `summary` describes the fit, `margins` and `effects` give its results in counts, `test` tests
    its terms, and `predict` predicts rows.

    Attributes
    ----------
    sigma : float
        The SD of the latent error. Under `sigma=` it is that of a row whose predictors are 0.
    transformation : Transformation
        The fitted g. After a Box-Cox fit it has `lam`.
    llf : float
        The log-likelihood, or the pseudo-log-likelihood under sampling weights.
    converged : bool
        Whether the maximum was reached. If not, `fit` warned and the summary says so.
    n_iter : int
        The iterations of the last optimisation.
    llf_trace : array or None
        For `method="em"`, the log-likelihood at the start and after each iteration.

    References
    ----------
    Kowal and Wu (2023). Semiparametric count data regression for self-reported mental health.
    Biometrics 79, 1520-1533.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_star as star
    >>> data = pd.read_csv("examples/survey.csv")
    >>> fit = star.Regression("days ~ age + sex", data, y_max=30, transformation="joint").fit()
    >>> fit.params.round(2).to_dict()
    {'Intercept': 14.25, 'age': -0.16, 'sex[T.male]': -2.74}
    >>> fit.conf_int().loc["age"].round(2).tolist()
    [-0.19, -0.12]
    """

    _state: FitState

    def __init__(self, state: FitState) -> None:
        super().__init__(state)
        self.sigma: float = state.sigma
        self.transformation: Transformation = state.g
        self.llf: float = state.llf
        self.converged: bool = state.converged
        self.n_iter: int = state.n_iter
        self.llf_trace: Array | None = state.llf_trace

    def _write(self, path: str | os.PathLike[str], *, rows: bool) -> None:
        save_fit(self._state, path, rows=rows)

    def __repr__(self) -> str:
        alert = "" if self.converged else ", NOT converged"
        return f"<STAR fit of {self._state.data.description}: {self.nobs:,} observations{alert}>"

    def _wald_column(self, name: str) -> pd.Series:
        return self._state.coefficients(0.95)[name].rename(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients: those of the latent mean, then `sigma~name`, then `hurdle~name`."""
        return self._wald_column("estimate")

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors: model-based, sandwich or design-based."""
        return self._wald_column("std_error")

    @property
    def pvalues(self) -> pd.Series:
        """The coefficients' Wald p-values. `coef_table` gives those of the likelihood ratio."""
        return self._wald_column("p_value")

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the survey design, or else observations less parameters."""
        return self._state.df_resid

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting coefficients, variances and what g took from the data."""
        self._check_criterion("aic")
        return self._state.criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same count of parameters as `aic`."""
        self._check_criterion("bic")
        return self._state.criterion("bic")

    def _check_criterion(self, criterion: str) -> None:
        check_choice("criterion", criterion, ("aic", "bic"))
        need_likelihood(self._state, criterion.upper(), "Use the Wald tests of test() or drop1().")

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
            A row and a column for each entry of `params`.
        """
        names = self._state.data.coefficients.columns
        cov_factor = self._state.coefficient_cov_factor
        return pd.DataFrame(cov_factor @ cov_factor.T, names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals for the coefficients, laid out as in statsmodels.

        Parameters
        ----------
        alpha : float
            1 less the coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with its lower limit in column 0 and its upper in column 1.
        """
        check_probability("alpha", alpha)
        table = self._state.coefficients(1 - alpha)
        return pd.DataFrame({0: table["lower"], 1: table["upper"]})

    def coef_table(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """Give the coefficients with their errors, p-values and intervals.

        Parameters
        ----------
        level : float
            The coverage of the intervals.
        method : {"profile", "wald"}, optional
            `"profile"` gives likelihood-ratio p-values and profile-likelihood intervals, for which
            it refits the model. It is the default, except with sampling weights, strata or
            clusters, or after saving without rows. Those allow only `"wald"`.

        Returns
        -------
        DataFrame
            A row for each coefficient, with `estimate`, `std_error`, `p_value`, `lower` and
            `upper`. A smooth has one row in place of its basis, with its effective df in a further
            column `edf`, and the `p_value` of the test that it is flat.
        """
        state = self._state
        table = state.coefficients(level)[TABLE_COLUMNS]
        tester = RestrictionTester(state, method, choices=("profile", "wald"))
        if tester.method == "wald":
            return state.with_smooth_rows(table)
        positions = state.data.coefficients.outside_smooths
        p_values = []
        intervals = []
        for j in progress(positions, "Profiles"):
            p_values.append(tester.test(all_zero(state.data.coefficients, [j])).pvalue)
            intervals.append(tester.interval(j, level))
        lower, upper = np.reshape(intervals, (-1, 2)).T
        table = table.iloc[positions].assign(p_value=p_values, lower=lower, upper=upper)
        return state.with_smooth_rows(table)

    def test(
        self,
        terms: str | Sequence[str],
        *,
        method: str | None = None,
        all_terms: bool = False,
        nonlinear: bool = False,
    ) -> TestResult:
        """Test that some coefficients are all zero, or a linear hypothesis about them.

        Parameters
        ----------
        terms : str or list of str
            Each is a term, a single coefficient, or an equation such as `"a + b = 0"`. A variable
            that is not itself a term stands for all the terms that use it, and `"a:b"` likewise for
            all that use both. With a bar, as in `"(1 | id)"` or `"t | id"`, it tests that the
            effects written before the bar have no variance. A grouping alone, such as `"id"`,
            tests all of its effects. With `s(x, by=z)`, `"x:z"` tests that the curves are alike.
        method : {"profile", "wald", "rao-scott"}, optional
            The default is the likelihood ratio, `"profile"`. With sampling weights, strata or
            clusters it is `"wald"`, and `"rao-scott"` gives the working likelihood ratio of R's
            `regTermTest`. A smooth always has a score test, which follows any design.
        all_terms : bool
            Let a name that is a term stand for all the terms that use that variable too: its
            interactions and powers, and those in `sigma=` and `hurdle=`.
        nonlinear : bool
            Test only whether the variable's terms `s()`, `bs()` and `cr()` bend, against straight
            lines.

        Returns
        -------
        TestResult
            It has `statistic`, `df`, `pvalue`, `method` and `df_denom`.

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_star as star
        >>> data = pd.read_csv("examples/survey.csv")
        >>> fit = star.Regression("days ~ age + income", data, y_max=30).fit()
        >>> test = fit.test("income")
        >>> round(test.statistic, 1), test.df
        (42.7, 2)
        >>> round(fit.test("income[T.low] = 2 * income[T.middle]").pvalue, 3)
        0.001
        """
        state = self._state
        effects = named_effects(state.data, terms)
        if not effects:
            restriction = read_restriction(
                state.data, terms, all_terms=all_terms, nonlinear=nonlinear
            )
            if nonlinear:
                warn_of_plug_in_bend(state, restriction)
            return RestrictionTester(state, method).test(restriction)
        if method not in (None, "profile"):
            raise ValueError(f"method={method!r} cannot test a variance at 0. Leave method out.")
        return variance_test(state, effects)

    def drop1(self, *, method: str | None = None) -> pd.DataFrame:
        """Test each term that no interaction contains.

        Parameters
        ----------
        method : {"profile", "wald", "rao-scott"}, optional
            The kind of test, as for `test`.

        Returns
        -------
        DataFrame
            A row for each term, with `df`, `statistic` and `p_value`. The last two are NaN, with a
            warning, for a term that has more coefficients than the design can test. A smooth's
            `df` is its effective df.
        """
        coefficients = self._state.data.coefficients
        tester = RestrictionTester(self._state, method)
        rows = []
        for term in progress(coefficients.removable, "Terms"):
            positions = coefficients.terms[term]
            try:
                test = tester.test(all_zero(coefficients, positions))
                rows.append((test.df, test.statistic, test.pvalue))
            except DesignTooSmallError as error:
                warn(f"drop1() gives NaN for {term!r}. {error}")
                rows.append((len(positions), np.nan, np.nan))
        index = pd.Index(coefficients.removable, name="term")
        return pd.DataFrame(rows, index, ["df", "statistic", "p_value"])

    def select(self, criterion: str = "aic") -> "Fit":
        """Drop whole terms, one at a time, for as long as an information criterion falls.

        A term stays while an interaction contains it, and every step uses the same rows.

        Parameters
        ----------
        criterion : {"aic", "bic"}
            What is to fall.

        Returns
        -------
        Fit
            The smaller model, whose `terms` lists those kept. Its p-values do not allow for the
            selection.
        """
        self._check_criterion(criterion)
        self._state.data.need_rows("select()")
        fit = self
        for _ in progress(range(len(self.terms)), "Selection"):
            data = fit._state.data
            change = fit._criterion_changes(criterion)
            if not (change < 0).any():
                break
            fit = Fit(fit_model(data.without(change.idxmin()), self._state.requested))
        return fit

    def _criterion_changes(self, criterion: str) -> pd.Series:
        """Return how much the criterion changes without each term that may be dropped."""
        state = self._state
        coefficients = state.data.coefficients
        if not coefficients.smooths:
            tests = self.drop1().drop(coefficients.last_terms, errors="ignore")
            return tests["statistic"] - state.penalty(criterion) * tests["df"]
        # Without any one term the smooths have other effective df, so each model is fitted anew.
        changes = {}
        for term in coefficients.removable:
            if term not in coefficients.last_terms:
                smaller = fit_model(state.data.without(term), state.requested)
                changes[term] = smaller.criterion(criterion) - state.criterion(criterion)
        return pd.Series(changes, dtype=float)

    def summary(self, level: float = 0.95, method: str = "wald") -> Summary:
        """Describe the model, the fit and the coefficients, with notes on where the fit is poor.

        Parameters
        ----------
        level : float
            The coverage of the coefficients' intervals.
        method : {"wald", "profile"}
            The kind of p-values and intervals, as for `coef_table`.

        Returns
        -------
        Summary
            Print it, or leave it as the last line of a notebook's cell.
        """
        method = checked_method(self._state, method, ("profile", "wald"))
        return summarise(self._state, self.coef_table(level, method), level, method)
