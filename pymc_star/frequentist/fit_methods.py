"""From a model's data to its fit, by Newton's method, by EM or by PyMC's optimiser.

Newton's method always runs first. It tells whether there is a maximum and chooses the penalty of
`joint`. The other two methods then find the same maximum again, from a fresh start.
"""

from collections.abc import Callable

import numpy as np

from pymc_star.core.common import Array, check_choice, check_whole, warn
from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset
from pymc_star.data.survey_design import Replicates
from pymc_star.estimation import em, newton
from pymc_star.estimation.clusters import warn_of_absorbed_strata, warn_of_dominant_clusters
from pymc_star.estimation.few_groups_working_model import few_groups_correction
from pymc_star.estimation.fitting import PartFit, estimate
from pymc_star.estimation.groups.maximum import warn_of_propagation_bias
from pymc_star.estimation.newton import Solution
from pymc_star.estimation.objective import Objective
from pymc_star.estimation.parameters import Parameters
from pymc_star.estimation.replication import replicate_cov_factor, replicate_fits
from pymc_star.estimation.sandwich import Influence, PartInfluence
from pymc_star.estimation.smoothing import Smoothing
from pymc_star.estimation.starts import least_squares_start
from pymc_star.frequentist.state import FitState
from pymc_star.results.quantity import Draw

# The optimiser of method="map", which the caller supplies because it lives beside the PyMC model.
# It takes an objective, a start, the most iterations and the maximum that Newton's method found.
MapRoute = Callable[[Objective, Parameters, int, float], Solution]


def fit_model(
    data: Dataset,
    transformation: str | Transformation,
    method: str = "newton",
    max_iter: int | None = None,
    by_map: MapRoute | None = None,
) -> FitState:
    """Fit each part of a model, and return the estimate with its covariance."""
    _check_method(data, method)
    if max_iter is None:
        max_iter = newton.MAX_ITER if method == "newton" else em.MAX_ITER
    max_iter = check_whole("max_iter", max_iter, 1)

    llf_trace = None
    if method == "newton":
        part_fits = _by_newton(data, transformation, max_iter)
    elif method == "em":
        pilots = _by_newton(data, transformation, newton.MAX_ITER)
        part_fits, llf_trace = _by_em(data, pilots, max_iter)
    else:
        assert by_map is not None
        part_fits = []
        for pilot in _by_newton(data, transformation, newton.MAX_ITER):
            solution = by_map(pilot.objective, _fresh_start(pilot), max_iter, pilot.solution.value)
            part_fits.append(PartFit(pilot.objective, solution))
    return _whole_fit(data, transformation, part_fits, method, llf_trace)


def _check_method(data: Dataset, method: str) -> None:
    """Refuse an unknown method, or one that cannot fit this model."""
    check_choice("method", method, ("newton", "em", "map"))
    if method == "em" and data.counts.sigma_design is not None:
        raise ValueError("method='em' does not go with sigma=. Use method='newton', the default.")
    if method != "newton" and data.has_smooths:
        raise ValueError(
            f"method={method!r} does not go with smooths such as s(x), whose penalty it cannot "
            "choose. Use method='newton', the default."
        )
    if method != "newton" and data.groupings:
        raise ValueError(
            f"method={method!r} does not go with group terms such as (1 | id), which it cannot "
            "integrate out. Use method='newton', the default."
        )


def _by_newton(data: Dataset, transformation: str | Transformation, max_iter: int) -> list[PartFit]:
    """Return the maximum of the counts and then that of any hurdle."""
    # The hurdle is fitted first, so that a level with only zeros is reported as its separation
    # and not as an empty column among the positive counts.
    hurdle_first = [estimate(part, transformation, max_iter) for part in reversed(data.submodels)]
    return hurdle_first[::-1]


def _by_em(data: Dataset, pilots: list[PartFit], max_iter: int) -> tuple[list[PartFit], Array]:
    """Return each part's maximum by EM, and the whole log-likelihood at each iteration."""
    part_fits = []
    traces = []
    for pilot in pilots:
        solution, trace = em.fit_em(pilot.objective, _fresh_start(pilot), max_iter)
        part_fits.append(PartFit(pilot.objective, solution))
        traces.append(trace * _weight_ratio(data, pilot))
    longest = max(map(len, traces))
    padded = [np.pad(trace, (0, longest - len(trace)), "edge") for trace in traces]
    return part_fits, np.sum(padded, axis=0)


def _fresh_start(pilot: PartFit) -> Parameters:
    """Return a start that takes from Newton's maximum only what sets the latent scale."""
    objective = pilot.objective
    family = objective.family
    shape = pilot.point.shape if family.holds_sigma else family.first_shape()
    start = least_squares_start(objective, shape)
    if objective.sigma_is_free:
        return start
    return start.replace(sigma=objective.typical_sd(pilot.point))


def _weight_ratio(data: Dataset, part_fit: PartFit) -> float:
    """Return what puts a part's log-likelihood on the scale of the whole model's.

    A part's sampling weights have mean 1 over its own rows, and the whole model's over all rows.
    """
    return part_fit.objective.data.weight_scale / data.weight_scale


def _whole_fit(
    data: Dataset,
    transformation: str | Transformation,
    part_fits: list[PartFit],
    method: str,
    llf_trace: Array | None,
) -> FitState:
    """Join the parts' maxima, and give them the covariance that the sample calls for."""
    n_iter = max(part.solution.n_iter for part in part_fits)
    converged = all(part.solution.converged for part in part_fits)
    if not converged:
        warn(
            f"The fit did not converge in {n_iter} iterations of method={method!r}, so its "
            "estimates are not the maximum. Raise max_iter, or simplify the model."
        )
    for part in part_fits:
        warn_of_propagation_bias(part.objective, part.point)
    warn_of_absorbed_strata(data)
    if data.is_pseudo:
        warn_of_dominant_clusters(data)

    influence = Influence(data, [PartInfluence(part) for part in part_fits])
    replicates = []
    replicate_factors = None
    if isinstance(data.survey_design, Replicates):
        replicates = [Draw(*refit) for refit in replicate_fits(data, part_fits, transformation)]
        replicate_factors = data.survey_design.factors
        points = [replicate.parameters for replicate in replicates]
        cov_factor = replicate_cov_factor(influence.point, points, replicate_factors)
    else:
        cov_factor = influence.cov_factor()

    counts = part_fits[0]
    return FitState(
        data=data,
        requested=transformation,
        family=counts.objective.family,
        parameters=influence.point,
        cov_factor=cov_factor,
        llf=sum(part.llf * _weight_ratio(data, part) for part in part_fits),
        df=sum(part.df for part in part_fits),
        g_df=counts.transformation.df,
        converged=converged,
        n_iter=n_iter,
        method=method,
        llf_trace=llf_trace,
        replicates=replicates,
        replicate_factors=replicate_factors,
        few_groups=few_groups_correction(data, part_fits) if converged else None,
        smoothing=Smoothing.of(data, part_fits),
    )
