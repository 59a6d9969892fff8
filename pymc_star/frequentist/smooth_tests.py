"""The score test of a restriction on penalised coefficients.

A Wald test after the smoothness is chosen would reject too often. This test does not use that
choice. Let u be the efficient score of the restricted contrasts without their penalty, and I their
information. The statistic is u' (I + P)^-1 u, where P is a penalty that depends on I alone. Under
the restriction it is a weighted sum of chi-squares. See docs/method/smooths.md.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.special import chdtri

from pymc_star.core.common import Array
from pymc_star.data.coefficients import Coefficients
from pymc_star.data.dataset import Dataset
from pymc_star.data.smooths import Smooth
from pymc_star.estimation.evidence import Quadratic, split_directions
from pymc_star.estimation.few_groups import FewGroups
from pymc_star.estimation.light_penalties import LEAST_PENALTY, Unpenalised
from pymc_star.estimation.maximise import Restriction
from pymc_star.estimation.parameters import Parameters
from pymc_star.estimation.smoothing import Smoothing
from pymc_star.estimation.variance import square_root
from pymc_star.frequentist.hypotheses import all_zero
from pymc_star.frequentist.rao_scott import weighted_tail
from pymc_star.results.reporting.smooth_rows import EDF
from pymc_star.results.wald import TestResult, check_design_df

METHOD = "score"
FREE_SHARE = 1 / 3  # of a smooth's bends, the best informed, which P shrinks by less than half


class SmoothFit(Protocol):
    """What the test reads of a `FitState`, which describes these."""

    @property
    def data(self) -> Dataset: ...
    @property
    def parameters(self) -> Parameters: ...
    @property
    def cov_factor(self) -> Array: ...
    @property
    def smoothing(self) -> Smoothing | None: ...
    @property
    def few_groups(self) -> FewGroups | None: ...
    @property
    def sandwich_df(self) -> float | None: ...


class ShrunkGaps(NamedTuple):
    """By how much a fit misses a restriction under the penalty P, which is (I + P)^-1 u.

    Attributes
    ----------
    values : array of shape (restrictions,)
    cov_factor : array of shape (restrictions, any)
        A factor of their covariance if the restriction holds.
    metric : array of shape (restrictions, restrictions)
        I + P.
    df : float
        The effective df that the restricted contrasts have in the fit.
    df_denom : float or None
        The degrees of freedom of their covariance, under a design or with few groups.
    """

    values: Array
    cov_factor: Array
    metric: Array
    df: float
    df_denom: float | None

    def test(self, method: str = METHOD) -> TestResult:
        """Return the test, whose statistic is the chi-square on `df` that has the same p-value."""
        check_design_df(1, self.df_denom, 1)
        root = square_root(self.metric).T
        weights = np.linalg.svdvals(root @ self.cov_factor) ** 2
        statistic = float(np.sum((root @ self.values) ** 2))
        pvalue = weighted_tail(statistic, weights, self.df_denom)
        df = max(self.df, 1.0)
        if pvalue > 0:
            statistic = float(chdtri(df, pvalue))
        return TestResult(statistic, df, pvalue, method, self.df_denom)


def smooth_table(
    coefficients: Coefficients, gaps_of: Callable[[Restriction], ShrunkGaps]
) -> pd.DataFrame:
    """Return each smooth's effective df, and the p-value of the test that it is flat."""
    rows = {}
    for smooth in coefficients.smooths:
        gaps = gaps_of(all_zero(coefficients, smooth.positions))
        rows[smooth.label] = (gaps.df, math.nan if gaps.df_denom == 0 else gaps.test().pvalue)
    return pd.DataFrame.from_dict(rows, orient="index", columns=[EDF, "p_value"])


def restricted_smooths(smooths: Sequence[Smooth], restriction: Restriction) -> list[Smooth]:
    """Return the smooths whose bends are in some equation."""
    return [smooth for smooth in smooths if restriction.rows[:, smooth.bends].any()]


def shrunk_gaps(state: SmoothFit, restriction: Restriction) -> ShrunkGaps:
    """Return the gaps of a fit from a restriction on some of its smooths."""
    smoothing = state.smoothing
    assert smoothing is not None
    smooths = restricted_smooths(smoothing.smooths, restriction)
    contrasts, to_score, bias_factor = _without_penalty(state, restriction, smooths)
    metric = contrasts.with_prior(_fixed_penalty(contrasts, restriction, smooths)).information

    df_denom = state.sandwich_df
    if state.data.is_pseudo:
        if df_denom is None:  # under weights alone, few rows may carry the variance
            is_tested = [smooth in smooths for smooth in smoothing.smooths]
            df_denom = float(state.data.nobs / smoothing.design_effects[is_tested].mean())
        by_design = to_score @ state.cov_factor[smoothing.layout.coefficients]
        score_factor = np.hstack([by_design, bias_factor])
    else:
        score_factor = square_root(contrasts.information)
        if not state.data.groupings:  # maximum likelihood leaves sigma too small by about this
            n = state.data.nobs
            score_factor *= math.sqrt(n / max(n - smoothing.effective_df.sum(), 1))
    if state.few_groups is not None and not state.data.is_pseudo:
        score_factor = np.hstack([score_factor, to_score @ state.few_groups.extra_cov_factor])
        root = square_root(metric)
        variances = (np.linalg.solve(root, score_factor) ** 2).sum(axis=1)
        dfs = state.few_groups.degrees_of_freedom(np.linalg.solve(root, to_score), variances)
        df_denom = float(1 / np.average(1 / dfs, weights=variances))

    shares = restriction.rows**2 / (restriction.rows**2).sum(axis=1, keepdims=True)
    return ShrunkGaps(
        values=np.linalg.solve(metric, contrasts.score),
        cov_factor=np.linalg.solve(metric, score_factor),
        metric=metric,
        df=float(np.sum(shares @ smoothing.effective_df)),
        df_denom=df_denom,
    )


class _Scores(NamedTuple):
    """What a fit says of the restricted contrasts, without their own penalty."""

    contrasts: Quadratic  # u and I
    to_score: Array  # what takes a change in the coefficients to one in u
    bias_factor: Array  # of the mean square of what the other smooths' penalties add to u


def _without_penalty(state: SmoothFit, restriction: Restriction, smooths: list[Smooth]) -> _Scores:
    """Return the scores with no penalty on these smooths, and only a light one on others."""
    smoothing = state.smoothing
    assert smoothing is not None
    is_restricted = np.asarray(restriction.rows.any(axis=0))
    involved = Unpenalised.of(smoothing, state.parameters.coefficients, is_restricted)
    is_tested = [smooth in smooths for smooth in smoothing.smooths]
    kept = np.where(is_tested, 0.0, involved.light_precisions())

    slopes = restriction.rows[:, involved.is_involved] * involved.units
    lightly_penalised = involved.quadratic.with_prior(involved.in_units(kept))
    contrasts, steps = lightly_penalised.profiled(*split_directions(slopes))
    typical_information = np.diag(steps.T @ involved.penalised_information @ steps)
    root = square_root(contrasts.information, typical_information)
    information = root @ root.T
    score = contrasts.score - information @ restriction.values
    bias_factor = steps.T * np.sqrt(involved.in_units(kept * smoothing.design_effects))
    return _Scores(Quadratic(score, information), steps.T @ involved.to_score, bias_factor)


def _fixed_penalty(contrasts: Quadratic, restriction: Restriction, smooths: list[Smooth]) -> Array:
    """Return the diagonal of P, which is one number for the bends of each term and otherwise 0."""
    rows_by_term: dict[str, Array] = {}
    for smooth in smooths:
        has_bend = np.asarray(restriction.rows[:, smooth.bends].any(axis=1))
        rows_by_term[smooth.term] = rows_by_term.get(smooth.term, False) | has_bend
    identity = np.eye(len(restriction.rows))
    is_unpenalised = ~np.logical_or.reduce(list(rows_by_term.values()))

    penalty = np.zeros(len(identity))
    for is_of_term in rows_by_term.values():
        bends, _ = contrasts.profiled(identity[:, is_of_term], identity[:, is_unpenalised])
        descending = np.linalg.eigvalsh(bends.information)[::-1]
        chosen = descending[int(FREE_SHARE * len(descending))]
        penalty[is_of_term] = max(chosen, LEAST_PENALTY * descending[0]) or 1.0
    return penalty
