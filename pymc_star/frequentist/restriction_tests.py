"""Tests of a restriction on a fit's coefficients: likelihood ratio, Wald, or Rao and Scott's."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_star.core.common import Array, check_choice
from pymc_star.core.linear_algebra import triangular_factor
from pymc_star.estimation.few_groups import FewGroups
from pymc_star.estimation.maximise import Restriction
from pymc_star.frequentist.profile import Profiler
from pymc_star.frequentist.rao_scott import rao_scott_test
from pymc_star.frequentist.smooth_tests import restricted_smooths, shrunk_gaps
from pymc_star.frequentist.state import FitState
from pymc_star.results.uncertainty import critical_value
from pymc_star.results.wald import TestResult, f_test, wald_statistic, wald_test

METHODS = ("profile", "wald", "rao-scott")


class NoLikelihoodError(ValueError, AttributeError):
    """A fit has only a pseudo-likelihood. Libraries that probe for its `aic` then find none."""


def need_likelihood(state: FitState, what: str, remedy: str) -> None:
    """Refuse something that is valid only for a true likelihood."""
    if state.data.is_pseudo:
        raise NoLikelihoodError(
            f"{what} needs a true likelihood. With sampling weights, strata or clusters the fit "
            f"maximises a pseudo-likelihood, whose ratios are not chi-square. {remedy}"
        )


def checked_method(state: FitState, method: str | None, choices: Sequence[str]) -> str:
    """Return the method that was asked for, or the default, if this fit allows it."""
    data = state.data
    if method is None:
        method = "profile" if data.has_rows and not data.is_pseudo else "wald"
    check_choice("method", method, choices)
    if method == "wald":
        return method
    if method == "profile":
        need_likelihood(state, "A likelihood ratio", "Use method='wald'.")
    elif not data.is_pseudo:
        raise ValueError(
            "method='rao-scott' corrects a likelihood ratio for a survey design, and this fit "
            "has none. Leave method out."
        )
    data.need_rows("A likelihood ratio", "Use method='wald'.")
    if not state.converged:
        raise ValueError("A likelihood ratio needs a fit that converged. Raise max_iter.")
    return method


class RestrictionTester:
    """Tests restrictions on one fit's coefficients by one method, and finds profile intervals."""

    def __init__(
        self, state: FitState, method: str | None, choices: Sequence[str] = METHODS
    ) -> None:
        self.state = state
        self.method = checked_method(state, method, choices)
        self._method_was_given = method is not None
        self._blocks = np.array(state.data.coefficients.blocks)
        self._profilers: list[Profiler] = []
        if self.method != "wald":
            part_fits = state.part_fits("A likelihood ratio")
            self._profilers = [Profiler(part.with_centred_sigma()) for part in part_fits]

    @property
    def _few_groups(self) -> FewGroups | None:
        """The correction of model-based errors for few groups, if there is one."""
        return None if self.state.data.is_pseudo else self.state.few_groups

    def test(self, restriction: Restriction) -> TestResult:
        """Test a restriction. By default, one that cannot be refitted gets Wald's test.

        A restriction on the bends of a smooth gets the score test, whatever the method.
        """
        if restricted_smooths(self.state.data.coefficients.smooths, restriction):
            return shrunk_gaps(self.state, restriction).test()
        if self.method == "wald":
            return self._wald_test(restriction)
        joins_blocks = any(len(set(self._blocks[row != 0])) > 1 for row in restriction.rows)
        if joins_blocks and self._method_was_given:
            raise ValueError(
                f"method={self.method!r} cannot test an equation that joins the coefficients of "
                "the mean, sigma= or hurdle=. Use method='wald'."
            )
        if joins_blocks:
            return self._wald_test(restriction)

        statistic = sum(profiler.statistic(share) for profiler, share in self._by_part(restriction))
        if self.method == "profile":
            statistic /= self._overstatement(restriction.rows, self._gaps(restriction))
            return self._likelihood_ratio_test(restriction, statistic)
        return rao_scott_test(
            statistic,
            restriction.rows @ self.state.coefficient_cov_factor,
            restriction.rows @ self._model_cov_factor(),
            self.state.sandwich_df,
        )

    def interval(self, j: int, level: float) -> tuple[float, float]:
        """Return the values of coefficient j that the likelihood-ratio test does not reject."""
        contrast = np.eye(1, len(self._blocks), j)
        root = float(critical_value(level, None))
        if self._few_groups is not None:
            correction = self._few_groups.of_contrast(
                contrast[0], self.state.coefficient_cov_factor
            )
            critical_t = float(critical_value(level, correction.df))
            root = math.sqrt(correction.likelihood_ratio(critical_t**2))
        root *= math.sqrt(self._overstatement(contrast, np.ones(1)))
        ((profiler, within_part),) = self._by_part(Restriction(contrast, np.zeros(1)))
        position = int(within_part.rows.argmax())
        return profiler.limit(position, -root), profiler.limit(position, root)

    def _overstatement(self, contrasts: Array, gaps: Array) -> float:
        """Return the factor by which a statistic of these gaps is too large for holding penalties.

        It is Wald's statistic under known penalties, over that which allows for their choice.
        """
        state = self.state
        if state.smoothing is None or not gaps.any():
            return 1.0
        rows = state.parameters.layout.coefficients
        if_known = contrasts @ state.cov_factor[rows]
        if_chosen = np.hstack([if_known, contrasts @ state.choice_error[rows]])
        return wald_statistic(gaps, if_known) / wald_statistic(gaps, if_chosen)

    def _gaps(self, restriction: Restriction) -> Array:
        """Return by how much the estimate misses each equation."""
        coefficients = self.state.parameters.coefficients
        return np.asarray(restriction.rows @ coefficients - restriction.values)

    def _wald_test(self, restriction: Restriction) -> TestResult:
        cov_factor = self.state.coefficient_cov_factor
        gaps = self._gaps(restriction)
        if self._few_groups is None:
            return wald_test(gaps, restriction.rows @ cov_factor, self.state.sandwich_df)
        statistic = wald_statistic(gaps, restriction.rows @ cov_factor)
        df_denom = self._few_groups.joint_df(restriction.rows, cov_factor)
        return f_test(statistic / len(gaps), len(gaps), df_denom, "Wald F")

    def _likelihood_ratio_test(self, restriction: Restriction, statistic: float) -> TestResult:
        """Refer a likelihood ratio to chi-square or, with few groups, its Wald equivalent to F."""
        df = len(restriction.values)
        if self._few_groups is None:
            pvalue = float(special.chdtrc(df, statistic))
            return TestResult(statistic, df, pvalue, "likelihood ratio")
        cov_factor = self.state.coefficient_cov_factor
        correction = self._few_groups.of_contrast(self._worst_contrast(restriction), cov_factor)
        df_denom = self._few_groups.joint_df(restriction.rows, cov_factor)
        pvalue = float(special.fdtrc(df, df_denom, correction.wald_statistic(statistic) / df))
        return TestResult(statistic, df, pvalue, "likelihood ratio", df_denom)

    def _worst_contrast(self, restriction: Restriction) -> Array:
        """Return the combination of the equations that the estimate misses by the most errors."""
        gaps = self._gaps(restriction)
        if not gaps.any():
            return np.asarray(restriction.rows[0])
        factor = restriction.rows @ self.state.coefficient_cov_factor
        triangle = triangular_factor(factor.T)
        weights = np.linalg.solve(triangle, np.linalg.solve(triangle.T, gaps))
        return np.asarray(weights @ restriction.rows)

    def _by_part(self, restriction: Restriction) -> list[tuple[Profiler, Restriction]]:
        """Return each part that a restriction concerns, with the equations in its coefficients."""
        in_hurdle = self._blocks == "hurdle_beta"
        shares = []
        for profiler, columns in zip(self._profilers, (~in_hurdle, in_hurdle), strict=False):
            rows = restriction.rows[:, columns]
            concerned = rows.any(axis=1)
            if concerned.any():
                share = Restriction(rows[concerned], restriction.values[concerned])
                shares.append((profiler, share))
        return shares

    def _model_cov_factor(self) -> Array:
        """Return a factor of the coefficients' covariance as if the rows were a plain sample."""
        part_fits = [profiler.best for profiler in self._profilers]
        layout = self.state.parameters.layout
        joined = layout.join(
            [part.cov_factor for part in part_fits], [part.point.layout for part in part_fits]
        )
        return np.asarray(joined[layout.coefficients])
