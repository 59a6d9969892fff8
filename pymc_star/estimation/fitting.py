"""From a data set and a choice of transformation to the objective and its maximum."""

from typing import Any

import numpy as np

from pymc_star.core.common import Array, check_choice, listing
from pymc_star.core.transformations import NAMES, BoxCox, Transformation, fixed_power
from pymc_star.core.transformations.box_cox import FIXED_POWERS
from pymc_star.core.transformations.marginal import MARGINAL, Tally, marginal_transformation, tally
from pymc_star.data.counts import as_bound, check_varies
from pymc_star.data.dataset import Dataset
from pymc_star.data.options import Options
from pymc_star.data.reading import read_arrays, read_counts
from pymc_star.estimation.families import BoxCoxFamily, Family
from pymc_star.estimation.joint import fit_joint
from pymc_star.estimation.newton import (
    MAX_ITER,
    NoMaximumError,
    Solution,
    least_squares_start,
    maximise,
    starting_point,
)
from pymc_star.estimation.objective import Objective, Point


def _n_edges(table: Tally, y_max: float) -> int:
    """How many cut points the observed counts touch. Two of them only set location and scale."""
    edges = np.union1d(table.counts, table.counts + 1)
    return int(((edges >= 1) & (edges <= y_max)).sum())


def choose_family(data: Dataset, transformation: Any, table: Tally) -> Family:
    """The family to maximise over. For `joint` it is that of `np`, from which the fit starts."""
    if isinstance(transformation, Transformation):
        return Family(transformation)
    if data.y_max == 1:
        return Family(fixed_power("identity"))  # the one cut point is 0, as in a probit model
    if transformation in FIXED_POWERS:
        return Family(fixed_power(transformation))
    if transformation == "box-cox":
        if _n_edges(table, data.y_max) <= 2:
            return Family(BoxCox(1))
        logs = np.log(np.maximum(table.counts + 0.5, 1))
        return BoxCoxFamily(float(np.exp(np.average(logs, weights=table.totals))))
    name = "np" if transformation == "joint" else transformation
    unbiased = data.weighting in (None, "frequency")
    return Family(marginal_transformation(name, table, data.nobs, unbiased=unbiased))


def first_shape(family: Family) -> Array:
    return np.full(family.size, 0.5)


def _check_spread(data: Dataset, table: Tally) -> None:
    """Two patterns of counts leave sigma without an estimate, whatever the predictors."""
    counts = table.counts
    if data.y_max == 1 or len(counts) > 2 or data.offset is not None:
        return
    if counts[1] - counts[0] == 1 or (counts[0] == 0 and counts[1] == data.y_max):
        raise NoMaximumError(
            f"The likelihood has no finite maximum: the response {data.response!r} takes "
            f"only the values {listing(counts)}, which say nothing about sigma. Code it as 0 and 1 "
            "and pass y_max=1 for a probit model, or use sample()."
        )


def estimate(
    data: Dataset, transformation: Any, max_iter: int = MAX_ITER
) -> tuple[Objective, Solution]:
    """Maximum likelihood by Newton's method."""
    table = tally(data.y, data.weights)
    objective = Objective.of(data, choose_family(data, transformation, table), table)
    _check_spread(data, table)
    start = starting_point(objective, first_shape(objective.family))
    if transformation == "joint" and data.y_max > 1:
        pilot = maximise(objective, start).point
        return fit_joint(objective, pilot, _n_edges(table, data.y_max) > 2, max_iter)
    return objective, maximise(objective, start, max_iter=max_iter)


def marginal_fit(data: Dataset, transformation: Any) -> tuple[Objective, Point]:
    """The fit of an intercept alone, or a least-squares guess where even that has no maximum."""
    data = data.with_design(np.ones((len(data.y), 1)), ["Intercept"])
    try:
        objective, solution = estimate(data, transformation)
    except NoMaximumError:
        objective = Objective.of(
            data, choose_family(data, transformation, tally(data.y, data.weights))
        )
        return objective, least_squares_start(objective, first_shape(objective.family))
    return objective, solution.point


def effective_df(objective: Objective, solution: Solution) -> float:
    """The number of parameters, less what the penalty holds back."""
    directions = objective.directions()
    df = directions.shape[1] + objective.family.g.df
    stiffness = objective.family.prior_derivatives(solution.point.shape)[1]
    if stiffness.any():
        root = information_root(objective, solution)
        return float(root.shape[1] - stiffness @ (root[-len(stiffness) :] ** 2).sum(axis=1))
    return df


def information_root(objective: Objective, solution: Solution) -> Array:
    """L such that L @ L.T is the inverse information of the free parameters.

    With lam at an end of its range the log-likelihood need not curve down in it; lam is then held.
    """
    for lam in (True, False):
        directions = objective.directions(lam=lam)
        information = directions.T @ solution.evaluation.information @ directions
        try:
            return directions @ np.linalg.inv(np.linalg.cholesky(information)).T
        except np.linalg.LinAlgError:
            continue
    return directions * np.nan


def fitted_transformation(objective: Objective, solution: Solution) -> Transformation:
    """g at the maximum, with the degrees of freedom that it took beyond location and scale."""
    df = effective_df(objective, solution) - len(solution.point.beta) - (objective.data.y_max > 1)
    return objective.family.transformation(solution.point.shape).replace(df=max(df, 0))


def fit_transformation(
    name: str, y: Any, weights: Any = None, scale: str = "counts", *, y_max: int | None = None
) -> Transformation:
    """Estimate a transformation from counts alone, for use in `STAR` or `Regression`.

    Parameters
    ----------
    name : str
        `"np"`, `"pois"`, `"neg-bin"`, `"identity"`, `"sqrt"`, `"log"`, `"box-cox"` or `"joint"`.
        The last two are fitted by a model with an intercept alone. To estimate them together with
        predictors, use `Regression` and take `fit.transformation`.
    y : array
        The counts. Missing values are left out.
    weights : array, optional
        Sampling or precision weights, of any scale.
    scale : {"counts", "standard"}
        For `"np"`, `"pois"` and `"neg-bin"`: whether the latent variable has the mean and SD of y,
        or 0 and 1 as in countSTAR.
    y_max : int, optional
        The largest possible count, which matters to `"box-cox"` and `"joint"`.

    Returns
    -------
    Transformation
        Immutable, with `g(t)` and `g.inverse(z)`.
    """
    check_choice("transformation", name, NAMES)
    check_choice("scale", scale, ("counts", "standard"))
    y, weights = read_counts(y, weights, as_bound(y_max))
    if name in FIXED_POWERS:
        return fixed_power(name)
    check_varies(y, "y")
    if name in MARGINAL:
        options = {"unbiased": weights is None, "standard": scale == "standard"}
        return marginal_transformation(name, tally(y, weights), len(y), **options)
    if name == "joint" and scale == "standard":
        raise ValueError("scale='standard' is countSTAR's, which has no 'joint'. Use 'counts'.")
    data = read_arrays(y, np.ones((len(y), 1)), Options(y_max=y_max, sampling_weights=weights))
    return fitted_transformation(*estimate(data, name))
