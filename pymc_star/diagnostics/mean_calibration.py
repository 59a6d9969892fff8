"""Observed means beside fitted ones, within subgroups, with a test of each gap.

A gap is a weighted mean of residuals, so its variance is that of a total over the rows. Each row
adds its own residual, less what it does to the fitted mean through the parameters. That second part
is the fit's influence value, or for a posterior the covariance, over the draws, of the fitted mean
with the row's log-likelihood. It is needed because fitting makes a gap smaller than that of new
rows would be. Fitting leaves little of the overall gap, so on a posterior that gap's error varies
with the draws, and can be half as large again as a fit's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_star.core.common import (
    TINY,
    Array,
    as_list,
    check_probability,
    chunks,
    listing,
    progress,
    warn,
)
from pymc_star.core.predictive import evenly_spaced
from pymc_star.data.columns.aliases import TableLike
from pymc_star.data.dataset import Dataset, pick
from pymc_star.data.rows import Rows
from pymc_star.diagnostics.new_rows import NewRows, rows_to_check
from pymc_star.diagnostics.subgroups import Subgroups, find_subgroups
from pymc_star.estimation.clusters import cells_in_few_clusters
from pymc_star.estimation.variance import total_df, total_variance
from pymc_star.frequentist.state import FitState
from pymc_star.results.banded import need_observed
from pymc_star.results.prediction.evaluator import count_distribution
from pymc_star.results.prediction.methods import PredictiveResult, model_state
from pymc_star.results.prediction.views import RowView
from pymc_star.results.quantity import Draw, ReportingScale
from pymc_star.results.state import ModelState
from pymc_star.results.target import Target, TargetEvaluator
from pymc_star.results.uncertainty import WaldEstimates
from pymc_star.survey.totals import Values

BLOCK_ROWS = 4096
# Where fitting all but forces a gap to 0, what is left of it is of second order. This share of the
# residuals' variance is added to every gap's, so that such a remainder is not called significant.
SECOND_ORDER_SHARE = 0.02
DRAWS_FOR_VARIANCE = 5  # a row's variance differs little between draws


def calibration(
    result: PredictiveResult,
    *,
    data: TableLike | None = None,
    at_least: int | str | None = None,
    at_most: int | str | None = None,
    by: str | Sequence[str] | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Compare observed and fitted means within each level or band of each predictor.

    Nothing makes STAR's fitted means equal the observed ones. Where they differ, `margins` and
    `effects` are biased too, unless they are asked for with `robust=True`.

    Bands hide the observed mean, so they need a threshold that splits none of them. Under `out_of=`
    the table has rows for the numbers too.

    Parameters
    ----------
    result : Fit or Posterior
        With group terms, the fitted means are averaged over groups, as in `margins`.
    data : DataFrame, optional
        Other rows to judge the model on, with their counts. The fit's columns of weights,
        subpopulation, strata, clusters and groups are found in it by name, and incomplete rows are
        left out. The errors then allow for the sampling of these rows and for the uncertainty of
        the fit, as independent, with no allowance for fitting. The fitted table itself is known
        again and checked as fitted, unless the result was saved with `rows=False`.
    at_least, at_most : int or str, optional
        Compare the shares with so many or more, or with so many or fewer, in place of the means.
        The name of a column gives each row its own threshold.
    by : str or list of str, optional
        Compare within the combinations of these columns, which need not be in the formula. A
        number with more than 8 values is cut into 5 bands of about equal size.
    level : float
        The coverage of the gaps' intervals.

    Returns
    -------
    DataFrame
        Indexed by `variable` and `level`, as text, with everyone in the first row. `n` counts the
        observations. `observed` and `fitted` are means under any sampling weights, and `gap` is the
        first less the second. Its `std_error`, `lower`, `upper` and `p_value` follow any design or
        grouping, and allow for the model having been fitted to the same rows. For a posterior with
        group terms they make no such allowance, and are conservative. Each row is tested alone.
        A level that lies in one cluster or group cannot be tested, and has NaN there.

    References
    ----------
    Giordano and Broderick (2023). The Bayesian infinitesimal jackknife for variance.
    arXiv:2305.06466.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_star as star
    >>> data = pd.read_csv("examples/survey.csv")
    >>> fit = star.Regression("days ~ age + sex + income", data, y_max=30).fit()
    >>> table = star.diagnostics.calibration(fit, by="sex")
    >>> table.loc["sex", ["n", "observed", "fitted", "p_value"]].round(2)
              n  observed  fitted  p_value
    level
    female  607      6.85    6.87     0.90
    male    593      4.83    4.82     0.95
    """
    check_probability("level", level)
    state = model_state(result, "calibration()")
    named = [*as_list(by), at_least, at_most]
    checked = rows_to_check(result, data, "calibration()", also_used=named)
    target = Target.of(checked, at_least, at_most=at_most)
    return _table(state, checked, target, by, level)


def _table(
    state: ModelState, data: Dataset, target: Target, by: str | Sequence[str] | None, level: float
) -> pd.DataFrame:
    """Return the table of `calibration` for these rows."""
    thresholds = target.read_thresholds(data, data.rows)
    is_usable = np.ones(len(data.y), dtype=bool) if thresholds is None else ~np.isnan(thresholds)
    if not is_usable.any():
        raise ValueError(f"Column {target.threshold!r} is missing in every fitted row.")
    need_observed(target, data, thresholds, "calibration()")
    subgroups = find_subgroups(data, by, is_usable)
    means = _SubgroupMeans(data, target, thresholds, _shares(data, subgroups.members))

    if isinstance(state, FitState):
        fitted = _fitted_by_fit(means, state)
    else:
        fitted = _fitted_by_draws(means, state)
    observed = target.observed(data.y, thresholds)
    residuals = (observed - fitted.by_row) * is_usable
    model_variances = _model_variances(state, data, target, fitted.by_row)
    error = np.sqrt(
        _gap_variance(means, residuals, fitted.influence, model_variances) + fitted.variance
    )
    error[_flag_few_clusters(data, subgroups)] = np.nan
    gaps = WaldEstimates(residuals @ means.shares, error, total_df(data))

    frequencies = data.frequencies_or_ones
    columns = {
        "n": np.round(frequencies @ subgroups.members).astype(np.int64),
        "observed": observed @ means.shares,
        "fitted": fitted.by_row @ means.shares,
        **gaps.columns(level, ReportingScale()),
    }
    table = pd.DataFrame(columns, subgroups.index).rename(columns={"estimate": "gap"})
    table.attrs["subgroups"] = list(subgroups.parts.values())
    return table


def _flag_few_clusters(data: Dataset, subgroups: Subgroups) -> Array:
    """Warn of the subgroups that lie in few clusters, and return which lie in only one."""
    rows, cells = subgroups.members.nonzero()
    in_one, in_few = cells_in_few_clusters(data, rows, cells, len(subgroups.index))
    if in_few.any():
        names = [f"{variable} = {level}" for variable, level in subgroups.index[in_few]]
        warn(
            f"In calibration(), the rows of {listing(names, 4)} lie in only a few of the clusters "
            "or groups. A gap's error comes from how those differ, so its test cannot be trusted, "
            "and with one it is NaN. Give by= a column whose levels each span more of them."
        )
    return in_one


def _shares(data: Dataset, members: sparse.csr_array) -> sparse.csr_array:
    """Return each row's share of the weight of each subgroup."""
    weights = data.case_weights_or_ones
    return sparse.csr_array(members * weights[:, None] * (1 / (weights @ members)))


@dataclass(frozen=True)
class _SubgroupMeans:
    """The means of a target within subgroups, whose `shares` are (rows, subgroups)."""

    data: Dataset
    target: Target
    thresholds: Array | None
    shares: sparse.csr_array

    def pieces(self) -> list[tuple[Target, Array, Rows]]:
        """Return each threshold's target, with the positions and the matrices of its rows."""
        positions = np.arange(len(self.data.y))
        return [
            (target, positions[rows], self.data.rows.take(rows))
            for target, rows in self.target.split(self.thresholds)
        ]


class _Fitted(NamedTuple):
    """Each row's fitted target, and the rows' influence on the subgroups' fitted means.

    New rows have no influence. For them the fit adds a `variance` of its own to those means.
    """

    by_row: Array
    influence: Values | None
    variance: Array | float = 0.0


def _fitted_by_fit(means: _SubgroupMeans, state: FitState) -> _Fitted:
    delta_method = state.uncertainty.delta_method
    if delta_method is None:
        return _fitted_by_replicates(means, state)
    draw = delta_method.draw(False)
    by_row = np.zeros(len(means.data.y))
    gradient = np.zeros((means.shares.shape[1], draw.parameters.layout.size))
    for target, positions, rows in means.pieces():
        evaluator = TargetEvaluator(state.data, draw, target, family=delta_method.family)
        for block in chunks(len(positions), BLOCK_ROWS):
            linear = evaluator.linearise(RowView(rows.take(block), apart=True), np.ones(1))
            by_row[positions[block]] = linear.values[:, 0]
            gradient += means.shares[positions[block]].T @ linear.gradient
    if isinstance(means.data, NewRows):
        return _Fitted(by_row, None, ((gradient @ delta_method.cov_factor) ** 2).sum(axis=1))
    return _Fitted(by_row, state.influence.on(gradient))


def _fitted_by_replicates(means: _SubgroupMeans, state: FitState) -> _Fitted:
    """Predict new rows by a fit that was saved without its own, and has only its replicates."""

    def under(draw: Draw) -> Array:
        distribution = count_distribution(state.data, means.data.rows, draw)
        return np.nan_to_num(means.target.of_rows(distribution, means.thresholds))

    by_row = under(state.draw(0))
    errors = np.array([(under(draw) - by_row) @ means.shares for draw in state.replicates])
    return _Fitted(by_row, None, state.replicate_factors @ errors**2)


def _fitted_by_draws(means: _SubgroupMeans, state: ModelState) -> _Fitted:
    data = means.data
    predictive, numbers, weight = state.spread(data.rows)
    by_row = np.zeros(len(data.y))
    by_draw = []
    for i in progress(numbers, "Posterior draws"):
        values = np.nan_to_num(means.target.of_rows(predictive.draw(i), means.thresholds))
        by_row += values / len(numbers)
        by_draw.append(values @ means.shares)
    if isinstance(data, NewRows):
        return _Fitted(by_row, None, weight * len(numbers) * np.var(by_draw, axis=0))
    if data.groupings:  # a group's likelihood, with its effects integrated out, is not at hand
        return _Fitted(by_row, None)

    deviations = weight * (by_draw - np.mean(by_draw, axis=0))
    weights = data.case_weights_or_ones

    def influence(chosen: Array) -> Array:
        of_chosen = state.spread(data.rows.take(chosen)).predictive
        y_upper = pick(data.y_upper, chosen)
        log_p = [of_chosen.draw(i).log_between(data.y[chosen], y_upper) for i in numbers]
        return np.asarray(weights[chosen, None] * (np.transpose(log_p) @ deviations))

    return _Fitted(by_row, influence)


def _model_variances(state: ModelState, data: Dataset, target: Target, fitted: Array) -> Array:
    """Return the variance of each row's residual under the model.

    That of a count is held below what a count within the observed range could have. Otherwise a
    tail that is far too long would hide the very gap that it causes.
    """
    if target.is_probability:
        return np.asarray(fitted * (1 - fitted))
    largest = max(data.largest, state.data.largest)
    predictive = state.predictive(data.rows)
    numbers = evenly_spaced(state.n_draws, DRAWS_FOR_VARIANCE)
    variances = [predictive.draw(i).moments()[1] for i in numbers]
    return np.asarray(np.fmin(np.mean(variances, axis=0), fitted * largest))


def _gap_variance(
    means: _SubgroupMeans, residuals: Array, influence: Values | None, model_variances: Array
) -> Array:
    """Return the variance of each subgroup's gap.

    A small subgroup often lacks the rare large counts, and then both its gap and its squared
    residuals are low. So the variance is raised where those fall short of the model's.
    """
    data = means.data

    # Fitting does not bring the gaps of new rows near 0, so their residuals are centred.
    is_new = isinstance(data, NewRows)
    centres = residuals @ means.shares if is_new else 0.0

    def influence_on_gaps(rows: Array) -> Array:
        direct = means.shares[rows].toarray() * (residuals[rows, None] - centres)
        return np.asarray(direct if influence is None else direct - influence(rows))

    variance = total_variance(data, influence_on_gaps, diagonal=True)

    # A row with a frequency of f holds f observations, each with an f-th of its share.
    frequencies = 1 if data.frequencies is None else data.frequencies
    squared_shares = means.shares.power(2)
    seen = (residuals**2 / frequencies) @ squared_shares
    expected = (model_variances / frequencies) @ squared_shares
    shortfall = np.maximum(expected - seen, 0)
    share_left_by_fitting = np.minimum(variance / np.maximum(seen, TINY), 1)
    second_order = 0.0 if is_new else SECOND_ORDER_SHARE * (seen + shortfall)
    return np.asarray(variance + share_left_by_fitting * shortfall + second_order)
