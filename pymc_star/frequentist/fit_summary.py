"""What the summary of a fit says."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pymc_star.core.predictive import Latent
from pymc_star.core.transformations.box_cox import LAM_RANGE
from pymc_star.core.transformations.marginal import tally
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.families import BoxCoxFamily
from pymc_star.estimation.joint_family import JointFamily
from pymc_star.results.summary import Summary, data_facts, describe_transformation, number

if TYPE_CHECKING:
    from pymc_star.frequentist.fit import Fit

_METHODS = {"newton": "Newton's method", "em": "EM", "map": "pm.find_MAP"}


def summarise(fit: "Fit", table: pd.DataFrame, level: float, method: str) -> Summary:
    data, found, family = fit._data, fit._found, fit._family
    errors = np.linalg.norm(found.root[len(found.beta) :], axis=1)
    facts = data_facts(data)
    facts["Transformation"] = describe_transformation(fit.transformation, data)
    if isinstance(family, BoxCoxFamily):
        lam = found.shape[0]
        detail = "at the end of its range" if lam in LAM_RANGE else f"SE {number(errors[1])}"
        facts["Transformation"] = f"box-cox, lam = {number(lam)} ({detail})"
    elif isinstance(family, JointFamily):
        facts["Transformation"] = f"{family.description}; {found.g_df:.1f} effective parameters"
    facts["Sigma"] = f"{number(fit.sigma)} (SE {number(errors[0])})"
    if not errors[0]:
        facts["Sigma"] = f"{number(fit.sigma)} (held fixed, to set the scale)"
    if data.is_pseudo:
        facts["Pseudo-log-lik."] = f"{fit.llf:,.2f}"
    else:
        facts["Log-likelihood"] = f"{fit.llf:,.2f} (AIC {fit.aic:,.1f}, BIC {fit.bic:,.1f})"
    outcome = "converged in" if fit.converged else "stopped after"
    facts["Method"] = f"{_METHODS[found.method]}, {outcome} {fit.n_iter:,} iterations"

    inference = f"Wald p-values and {100 * level:g}% intervals"
    if method == "profile":
        inference = f"Likelihood-ratio p-values and {100 * level:g}% profile intervals"
    elif data.design is not None:
        kind = "design-based" if data.design.n_strata > 1 else "cluster-robust"
        inference += f", from {kind} errors and the t distribution"
    elif data.is_pseudo:
        inference += ", from sandwich errors"
    notes = [f"{inference}. Coefficients are on the latent scale; effects() gives them in counts."]
    if fit.transformation.name == "np" and (
        miss := frequency_miss(data, data.rows.latent(*fit._draw(0)))
    ):
        notes.append(f"{miss} Try transformation='joint', which estimates g with the coefficients.")
    alerts = [] if fit.converged else ["The fit did not converge. These are not the estimates."]
    return Summary(
        "STAR regression by maximum likelihood", facts, table, notes + data.notes, alerts
    )


def frequency_miss(data: Dataset, latent: Latent) -> str | None:
    """Where the fitted frequencies miss the observed ones most, if chi-square rejects at 1%."""
    counts, totals, _ = tally(data.y, data.case_weights)
    common = counts[np.argsort(-totals, kind="stable")[:200]]
    starts = np.unique(np.concatenate([[0, 1], common, np.minimum(common + 1, data.y_max)]))
    expected = totals.sum() * latent.shares(starts, data.case_weights)
    observed = np.bincount(np.searchsorted(starts, counts, "right") - 1, totals, len(starts))
    # A count is singled out for being common, so sparse cells would show false heaps.
    usable = expected >= 5
    if usable.sum() < 2:
        return None
    misses = np.where(usable, (observed - expected) ** 2 / np.maximum(expected, 5), 0)
    if chdtrc(usable.sum() - 1, misses.sum() / data.kish) > 0.01:
        return None
    k = misses.argmax()
    last = starts[k + 1] - 1 if k + 1 < len(starts) else data.y_max
    where = f"{starts[k]:.0f}" + (
        "" if last == starts[k] else " or more" if last == np.inf else f" to {last:.0f}"
    )
    return (
        f"The fitted frequencies miss the observed ones: most at {where}, with "
        f"{observed[k]:,.0f} observed and {expected[k]:,.0f} expected."
    )
