"""The summary of a fit: the facts above its table, and the notes on its method below."""

import pandas as pd

from pymc_star.data.survey_design import SurveyDesign
from pymc_star.estimation.groups.maximum import integrator_of
from pymc_star.frequentist.group_tests import variance_test
from pymc_star.frequentist.misfit_notes import misfit_notes
from pymc_star.frequentist.smooth_notes import smooth_notes
from pymc_star.frequentist.state import FitState
from pymc_star.results.facts import data_facts, describe_transformation, group_sd_facts, scale_note
from pymc_star.results.groups import GroupSDs
from pymc_star.results.summary import Summary
from pymc_star.results.text import number, p_text

METHOD_NAMES = {"newton": "Newton's method", "em": "EM", "map": "pm.find_MAP"}
PERFECT_CORRELATION = 1 - 1e-6
NEGLIGIBLE_SD = 1e-4  # of the upper limit of its interval
ROUNDING = 1e-12  # the relative error that a held sigma gets from columns whose mean is nearly 0
NOTABLY_FEW_DF = 100  # with more, the correction for few groups is too small to mention


def summarise(state: FitState, table: pd.DataFrame, level: float, method: str) -> Summary:
    """Return the summary around a table of coefficients, which `level` and `method` made."""
    data = state.data
    facts = data_facts(data)
    facts["Transformation"] = _describe_g(state)
    facts["Sigma"] = _describe_sigma(state)
    notes = [f"{_describe_intervals(state, level, method)}. {scale_note(data)}"]
    notes += smooth_notes([state], state.coefficient_estimates.error)

    if data.groupings:
        group_sd = state.uncertainty.table(GroupSDs, 0.95)
        facts |= group_sd_facts(group_sd, state.icc)
        notes += _few_groups_notes(state) + _edge_notes(group_sd) + _variance_test_notes(state)
        notes += _within_weights_notes(state)
    if data.is_pseudo:
        facts["Pseudo-log-lik."] = f"{state.llf:,.2f}"
    else:
        criteria = f"AIC {state.criterion('aic'):,.1f}, BIC {state.criterion('bic'):,.1f}"
        facts["Log-likelihood"] = f"{state.llf:,.2f} ({criteria})"
    facts["Method"] = _describe_method(state)

    if data.has_rows:
        notes += misfit_notes(state)
    else:
        notes.append("This fit was saved without its rows.")
    alerts = [] if state.converged else ["The fit did not converge. These are not the estimates."]
    title = "STAR regression by maximum likelihood"
    return Summary(title, facts, table, notes + data.notes, alerts)


def _describe_g(state: FitState) -> str:
    """Name the transformation, with what was estimated of it."""
    family = state.family
    shape = state.parameters.shape
    if family.description is None:
        return describe_transformation(state.g, state.data)
    if not family.scale_follows_lam:
        return f"{family.description}; {state.g_df:.1f} effective parameters"
    if family.lam_is_at_end(shape):
        detail = "at the end of its range"
    else:
        detail = f"SE {number(state.errors_of('shape')[family.lam_index].item())}"
    return f"{family.description}, lam = {number(family.lam(shape))} ({detail})"


def _describe_sigma(state: FitState) -> str:
    (error,) = state.errors_of("sigma")
    is_free = error > ROUNDING * state.sigma
    detail = f"SE {number(error)}" if is_free else "held fixed, to set the scale"
    text = f"{number(state.sigma)} ({detail})"
    if state.data.counts.sigma_design is not None:
        text += " where its predictors are 0"
    return text


def _describe_method(state: FitState) -> str:
    """Say how the maximum was sought, and whether it was found."""
    method = METHOD_NAMES[state.method]
    integrators = [integrator_of(part).method for part in state.data.parts if part.groupings]
    if integrators:
        method += " on " + " and ".join(dict.fromkeys(integrators))
    outcome = "converged in" if state.converged else "stopped after"
    unit = "iteration" if state.n_iter == 1 else "iterations"
    return f"{method}, {outcome} {state.n_iter:,} {unit}"


def _describe_intervals(state: FitState, level: float, method: str) -> str:
    """Say what kind of p-values and intervals the table has."""
    data = state.data
    if method == "profile":
        return f"Likelihood-ratio p-values and {100 * level:g}% profile intervals"
    wald = f"Wald p-values and {100 * level:g}% intervals"
    if not data.is_pseudo:
        return wald
    if data.design_df is None:
        return f"{wald}, from sandwich errors"
    design = data.survey_design
    has_only_clusters = (
        isinstance(design, SurveyDesign) and design.n_strata == 1 and design.fraction is None
    )
    kind = "cluster-robust" if has_only_clusters else "design-based"
    return f"{wald}, from {kind} errors and the t distribution"


def _few_groups_notes(state: FitState) -> list[str]:
    """Return the note on the correction for few groups, where that matters."""
    if state.few_groups is None:
        return []
    fewest_df = float(pd.Series(state.coefficient_estimates.df).min())
    if fewest_df > NOTABLY_FEW_DF:
        return []
    return [
        "Errors, p-values and intervals allow for there being few groups, by t distributions on "
        f"as few as {fewest_df:.0f} degrees of freedom."
    ]


def _within_weights_notes(state: FitState) -> list[str]:
    """Return the caution that goes with sampling weights that vary within groups."""
    if state.data.within_weights is None:
        return []
    return [
        "The sampling weights vary within groups. If they depend on the counts and the groups are "
        "small, coefficients and model-based margins are biased. Those with robust=True are not."
    ]


def _edge_notes(group_sd: pd.DataFrame) -> list[str]:
    """Return a note for each SD that is estimated at 0, and each correlation at 1 or -1."""
    notes = []
    for name, row in group_sd.iterrows():
        is_correlation = name.startswith("corr(")
        if is_correlation and abs(row["estimate"]) > PERFECT_CORRELATION:
            notes.append(
                f"The estimate of {name} is {row['estimate']:.0f}, the edge of its range: fewer "
                "effects would do."
            )
        elif not is_correlation and row["estimate"] < NEGLIGIBLE_SD * row["upper"]:
            notes.append(
                f"The variance of {name} is estimated at zero, the edge of its range: the groups "
                "differ no more than chance makes them."
            )
    return notes


def _variance_test_notes(state: FitState) -> list[str]:
    """Return the test of each grouping against the model without it, if the fit allows that."""
    data = state.data
    if data.is_pseudo or not data.has_rows or not state.converged:
        return []
    notes = []
    for label in dict.fromkeys(grouping.label for grouping in data.groupings):
        effects = {
            grouping.key: list(grouping.design.encoder.terms)
            for grouping in data.groupings
            if grouping.label == label
        }
        test = variance_test(state, effects)
        p_value = p_text(test.pvalue)
        relation = p_value.replace("<", "< ") if p_value.startswith("<") else f"= {p_value}"
        notes.append(
            f"Against no effects of {label}: likelihood ratio {test.statistic:,.1f}, p {relation}."
        )
    return notes
