"""The warning that the model's estimates differ from the robust ones, notably and beyond chance."""

from collections.abc import Sequence

import numpy as np

from pymc_star.core.common import Array, warn
from pymc_star.results.banded import is_unknown
from pymc_star.results.margins.plan import Plan
from pymc_star.results.margins.population import fitted_thresholds
from pymc_star.results.margins.robust.gaps import Gaps
from pymc_star.results.text import number
from pymc_star.results.uncertainty import Sampling, WaldEstimates, rubin, two_sided

SIGNIFICANCE = 0.01  # for all of a table's rows together
AMPLITUDE_SIGNIFICANCE = 0.001
# A gap matters if it is above both of these. One standard error lowers a 95% interval's coverage to
# 83%.
NOTABLE_ERRORS = 1.0
NOTABLE_SHARE = 0.02  # of the model's estimate
NOTABLE_SHARE_IN_TAIL = 0.1  # in place of both, and of the test, where the tail is inflated
MOST_NAMED_ROWS = 4
MISFIT = "STAR does not fit these means, so their intervals may miss too."
REMEDY = (
    "Pass robust=True for estimates that do not rely on the model, and see diagnostics.calibration."
)


def warn_of_misfit(fits: Sequence[Sampling], plans: Sequence[Plan], model: WaldEstimates) -> None:
    """Compare a table of model-based estimates with the robust ones, for one fit or pooled fits."""
    gaps = _gaps_of(fits, plans)
    if not gaps:
        return
    mean_gap = np.mean([of_fit.values for of_fit in gaps], axis=0)
    has_inflated_tail = any(of_fit.has_inflated_tail for of_fit in gaps)
    if has_inflated_tail:
        is_doubtful = np.abs(mean_gap) > NOTABLE_SHARE_IN_TAIL * np.abs(model.value)
    else:
        is_doubtful = is_notable(mean_gap, model.value, model.error)
        is_doubtful = _significant(gaps, is_doubtful, SIGNIFICANCE / len(is_doubtful))
    if not is_doubtful.any():
        if _is_one_curve(plans[0]):
            _warn_of_amplitude(gaps, mean_gap, model)
        return

    rows = _describe_rows(plans[0], np.flatnonzero(is_doubtful), model.value, mean_gap)
    cause = MISFIT
    if has_inflated_tail:
        cause = (
            "Without y_max, this transformation puts much of the mean in a tail beyond the largest "
            "count. transformation='joint' or a top code would mend that."
        )
    warn(
        f"The model's estimates differ from those that the data support in {rows}. {cause} {REMEDY}"
    )


def _is_one_curve(plan: Plan) -> bool:
    """Return whether a table is one comparison, which sets the variable of a smooth."""
    smooths = plan.population.data.coefficients.smooths
    smoothed = {name for smooth in smooths for name in smooth.variables}
    return len(plan.comparisons) == 1 and not smoothed.isdisjoint(plan.comparisons[0].set_values)


def _warn_of_amplitude(gaps: list[Gaps], mean_gap: Array, model: WaldEstimates) -> None:
    """Warn if the robust values rise and fall more than the model's do, or less.

    One point of a robust curve is too noisy to show that. So the gaps are regressed on the model's
    values, and the slope is tested.
    """
    is_known = np.isfinite(mean_gap)
    if is_known.sum() < 2 or np.ptp(model.value[is_known]) == 0:
        return
    pattern = np.where(is_known, model.value - model.value[is_known].mean(), 0)
    weights = pattern / (pattern @ pattern)
    slope = float(weights[is_known] @ mean_gap[is_known])
    matters = np.array([is_notable(slope * pattern, model.value, model.error).any()])
    totals = [of_fit.total(weights) for of_fit in gaps]
    if _significant(totals, matters, AMPLITUDE_SIGNIFICANCE).any():
        warn(
            "The model's estimates differ from those that the data support, which vary about "
            f"{abs(slope):.0%} {'more' if slope > 0 else 'less'} between these rows. {MISFIT} "
            f"{REMEDY} A usual cause is a spread that varies with predictors which sigma= lacks."
        )


def is_notable(gaps: Array, values: Array, errors: Array) -> Array:
    """Return which gaps are large enough to matter, beside estimates and their standard errors."""
    least = np.maximum(NOTABLE_ERRORS * errors, NOTABLE_SHARE * np.abs(values))
    return np.asarray(np.abs(gaps) > least)


def _gaps_of(fits: Sequence[Sampling], plans: Sequence[Plan]) -> list[Gaps]:
    """Return each fit's gaps, or none if the comparison cannot be made or would mean nothing.

    With group terms the two estimates may rightly differ, as they do under dropout.
    """
    gaps = []
    for fit, plan in zip(fits, plans, strict=True):
        delta_method = fit.delta_method
        if delta_method is None or fit.data.groupings or not fit.data.has_rows:
            return []
        if not plan.comparisons or not _has_fitted_outcomes(plan):
            return []
        gaps.append(Gaps(plan, delta_method))
    return gaps


def _has_fitted_outcomes(plan: Plan) -> bool:
    """Return whether each fitted row has any threshold by row, and no band hides its outcome."""
    data = plan.population.data
    try:
        thresholds = fitted_thresholds(data, plan.target)
    except ValueError:
        return False
    return not is_unknown(plan.target, data, thresholds).any()


def _significant(gaps: list[Gaps], chosen: Array, level: float) -> Array:
    """Return which of the chosen gaps are beyond chance at this level."""
    chosen = chosen.copy()
    # The second test is the stricter and the slower, so only what passes the first takes it.
    for allow_for_chance in (False, True):
        if not chosen.any():
            break
        by_fit = [of_fit.estimates(chosen, allow_for_chance=allow_for_chance) for of_fit in gaps]
        estimates = by_fit[0] if len(by_fit) == 1 else rubin(by_fit, gaps[0].data.nobs)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            chosen[chosen] = two_sided(estimates.value / estimates.error, estimates.df) < level
    return chosen


def _describe_rows(plan: Plan, positions: Array, values: Array, gaps: Array) -> str:
    """Name some rows of the table, each with its two estimates."""
    report = plan.reporting_scale.report
    texts = []
    for i in positions[:MOST_NAMED_ROWS]:
        model = number(float(report(values[i])))
        robust = number(float(report(values[i] + gaps[i])))
        texts.append(f"{plan.row_text(i)!r} ({model}, against about {robust})")
    if len(positions) > MOST_NAMED_ROWS:
        texts.append(f"and {len(positions) - MOST_NAMED_ROWS:,} more")
    return f"{'the row' if len(positions) == 1 else 'the rows'} {', '.join(texts)}"
