"""Fits to imputed tables, combined by Rubin's rules."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence

import pandas as pd

from pymc_star.core.common import as_list
from pymc_star.frequentist.d1 import d1_test
from pymc_star.frequentist.fit import Fit
from pymc_star.frequentist.group_tests import named_effects
from pymc_star.frequentist.plug_in_bend import warn_of_plug_in_bend
from pymc_star.frequentist.pooled_checks import check_poolable
from pymc_star.frequentist.pooled_state import PooledState
from pymc_star.frequentist.pooled_summary import summarise_pooled
from pymc_star.frequentist.saving import save_pooled
from pymc_star.frequentist.state import TABLE_COLUMNS, FitState
from pymc_star.frequentist.straight_lines import read_restriction
from pymc_star.results.base import Result, result_state
from pymc_star.results.summary import Summary
from pymc_star.results.wald import TestResult


def pool(fits: Iterable[Fit] | Mapping[Hashable, Fit]) -> "Pooled":
    """Combine fits of one model to several imputed tables, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of Fit, or dict
        Two or more results of `Regression.fit`, with the same formulas and options.

    Returns
    -------
    Pooled
        It gives coefficients, tests, margins and effects that allow for the imputation.

    Raises
    ------
    ValueError
        If the fits are of different models or different rows, if one did not converge, or if one
        table has missing values that the others have imputed.

    References
    ----------
    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika
    86, 948-955.

    Examples
    --------
    Here the first 300 values of `bmi` are imputed five times, crudely, by drawing from the rest.

    >>> import pandas as pd
    >>> import pymc_star as star
    >>> data = pd.read_csv("examples/survey.csv")
    >>> fits = []
    >>> for seed in range(5):
    ...     table = data.copy()
    ...     table.loc[:299, "bmi"] = data["bmi"][300:].sample(300, random_state=seed).to_numpy()
    ...     fits.append(star.Regression("days ~ age + bmi", table, y_max=30).fit())
    >>> star.pool(fits).coef_table()[["estimate", "std_error", "fmi"]].round(2)
               estimate  std_error   fmi
    Intercept     12.88       2.23  0.14
    age           -0.15       0.02  0.00
    bmi           -0.01       0.08  0.17
    """
    states = []
    for fit in fits.values() if isinstance(fits, Mapping) else as_list(fits):
        state = result_state(fit, "pool()")
        if not isinstance(state, FitState):
            raise TypeError("pool() takes the results of fit(). For posteriors, join their draws.")
        states.append(state)
    check_poolable(states)
    return Pooled(PooledState(states))


class Pooled(Result):
    """Fits to imputed tables, combined by Rubin's rules, as `pool` returns them.

    `margins` and `effects` are computed in each table and then pooled. The degrees of freedom are
    Barnard and Rubin's, starting from those that each fit has. `pool` has an example.
    """

    _state: PooledState

    def __init__(self, state: PooledState) -> None:
        super().__init__(state)

    def _write(self, path: str | os.PathLike[str], *, rows: bool) -> None:
        save_pooled(self._state, path, rows=rows)

    def __repr__(self) -> str:
        return f"<STAR fits of {self._state.data.description}: {len(self._state.fits)} imputations>"

    @property
    def nobs(self) -> int:
        """The number of observations in each fit, or the smallest if a subpopulation varies."""
        return min(fit.data.nobs for fit in self._state.fits)

    @property
    def params(self) -> pd.Series:
        """The means of the fits' coefficients."""
        return self._state.coefficients(0.95)["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors, from the variance within and between imputations."""
        return self._state.coefficients(0.95)["std_error"].rename(None)

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Give the pooled coefficients with their errors, p-values and intervals.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with `estimate`, `std_error`, `p_value`, `lower`, `upper`,
            the degrees of freedom `df`, and `fmi`, which is the fraction of missing information.
            A smooth has one row, as in `Fit.coef_table`.
        """
        estimates, missing_information = self._state.pooled_coefficients
        table = self._state.coefficients(level)[TABLE_COLUMNS]
        return self._state.with_smooth_rows(table.assign(df=estimates.df, fmi=missing_information))

    def test(
        self,
        terms: str | Sequence[str],
        *,
        method: str | None = None,
        all_terms: bool = False,
        nonlinear: bool = False,
    ) -> TestResult:
        """Test that some coefficients are all zero, or a linear hypothesis about them.

        This is the pooled Wald test that is known as D1. Its denominator has Reiter's degrees of
        freedom, or for one coefficient Barnard and Rubin's.

        Parameters
        ----------
        terms : str or list of str
            Terms, coefficients or equations, as for `Fit.test`. A group term cannot be tested.
        method : {"wald"}, optional
            The only choice. It lets one call serve for both a fit and a pooled result.
        all_terms : bool
            Let a name that is a term stand for all the terms that use that variable too.
        nonlinear : bool
            Test only whether the variable's splines bend, as for `Fit.test`.

        Returns
        -------
        TestResult
            It has the F `statistic`, `df`, `pvalue`, `method` and `df_denom`.

        References
        ----------
        Li, Raghunathan and Rubin (1991). Large-sample significance levels from multiply imputed
        data using moment-based statistics and an F reference distribution. Journal of the American
        Statistical Association 86, 1065-1073.

        Reiter (2007). Small-sample degrees of freedom for multi-component significance tests with
        multiple imputation for missing data. Biometrika 94, 502-508.
        """
        data = self._state.data
        if method not in (None, "wald"):
            raise ValueError(f"method={method!r} does not go with pooled fits, whose test is D1.")
        if named_effects(data, terms):
            raise ValueError(
                f"Pooled fits cannot test the variance of {terms!r}, since Rubin's rules fail at "
                "the edge of its range. See its interval in group_sd, or test it in each fit."
            )
        restriction = read_restriction(data, terms, all_terms=all_terms, nonlinear=nonlinear)
        if nonlinear:
            warn_of_plug_in_bend(self._state.fits[0], restriction)
        return d1_test(self._state, restriction)

    def summary(self, level: float = 0.95) -> Summary:
        """Describe the model and the pooled coefficients.

        Parameters
        ----------
        level : float
            The coverage of the coefficients' intervals.

        Returns
        -------
        Summary
            Print it, or leave it as the last line of a notebook's cell.
        """
        return summarise_pooled(self._state, self.coef_table(level), level)
