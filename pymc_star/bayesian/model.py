"""The PyMC model of a regression."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_star.bayesian.priors import PRIORS, WIDTH, Guide, Scale, coefficients, register
from pymc_star.core.cells import interval
from pymc_star.core.common import Array, check_choice
from pymc_star.core.transformations import Transformation
from pymc_star.core.transformations.box_cox import LAM_RANGE
from pymc_star.data.dataset import Dataset
from pymc_star.distribution.variable import star_variable
from pymc_star.estimation.basis import RankError
from pymc_star.estimation.families import BoxCoxFamily, Family
from pymc_star.estimation.fitting import (
    estimate,
    marginal_fit,
)
from pymc_star.estimation.joint_family import JointFamily
from pymc_star.estimation.newton import (
    NoMaximumError,
    convex_information,
    solve,
)
from pymc_star.estimation.objective import Objective, Point
from pymc_star.results.summary import number

Values = Mapping[str, Any]


@dataclass(frozen=True)
class BuiltModel:
    model: Any
    data: Dataset
    family: Family
    prior: str
    descriptions: dict[str, str]  # of the priors
    shape_of: Callable[[Values], Array]  # g's parameters from draws of the model's variables


@dataclass(frozen=True)
class Anchor:
    """The latent variable's marginal mean and SD under `g`, and the count at which they hold."""

    mean: float
    sd: float
    g: Any
    pivot: float


def _pivot(objective: Objective, point: Point) -> float:
    """The count t for which sigma / t^lam is uncorrelated with lam.

    Priors scaled there do not pull lam about, however many coefficients they cover.
    """
    family, p = objective.family, len(point.beta)
    if not isinstance(family, BoxCoxFamily):
        return 1.0
    information = objective.evaluate(point).information
    along = solve(information[: p + 1, : p + 1], information[p + 1, : p + 1])
    if along is None:
        return family.pivot
    return float(np.exp(np.clip(along[p], 0, np.log(objective.table.counts[-1] + 1))))


def latent_moments(data: Dataset, g: Transformation) -> tuple[float, float]:
    """The mean and SD of z, less any offset, when the predictors are ignored."""
    point = marginal_fit(data, g)[1]
    return float(point.beta[0]), float(point.sigma)


def build_model(
    data: Dataset,
    transformation: Any,
    prior: str,
    priors: Values | None,
    anchor: Anchor | None = None,
) -> BuiltModel:
    if isinstance(prior, Mapping):
        raise TypeError("prior= takes a name. Pass a dict of distributions as priors=.")
    check_choice("prior", prior, PRIORS)
    if data.weighting == "sampling" or data.design is not None:
        raise ValueError(
            "Sampling weights, strata and clusters give a pseudo-likelihood, and a posterior built "
            "on one has intervals of the wrong width. Use fit() for design-based inference, or put "
            "the design variables in the model and leave these options out."
        )
    try:
        objective, solution = estimate(data, transformation)
        point = solution.point
    except (NoMaximumError, RankError) as error:
        if prior == "flat" and not priors:
            raise ValueError(f"With flat priors there is no posterior. {error}") from error
        objective, point = marginal_fit(data, transformation)
    return assemble(data, objective, point, prior, priors or {}, anchor)


def assemble(
    data: Dataset,
    objective: Objective,
    point: Point,
    prior: str,
    priors: Values,
    anchor: Anchor | None = None,
) -> BuiltModel:
    """The model, with a sampler's view of it that is white near `point`.

    The default priors are set by `anchor`, which is taken from the data if not given.
    """
    family, latent = objective.family, objective.latent(point)
    cell = interval(latent.g.cells(data.y, data.y_max).standardise(latent.mu, latent.sigma))
    case = 1.0 if data.case_weights is None else data.case_weights
    by_scale = cell.about_zero(cell.shift_information, cell.width_information()[0])
    anchor = anchor or Anchor(*latent_moments(data, latent.g), latent.g, _pivot(objective, point))
    guide = Guide(
        mean=anchor.mean,
        sd=anchor.sd,
        mu=objective.data.X @ point.beta,
        sigma=point.sigma,
        information=case * cell.shift_information / latent.sigma**2,
        coupling=case * cell.sign * (cell.mean + by_scale) / latent.sigma,
    )
    priors, texts, flat = dict(priors), {}, prior == "flat"
    with pm.Model(coords={"coef": data.encoder.columns, "obs": range(len(data.y))}) as model:
        values: dict[str, Any] = {}
        if family.size and family.free[0]:
            values["lam"], texts["lam"] = _lam(priors.pop("lam", None), flat)
        shape_of = _shape_map(objective, point)
        if isinstance(family, JointFamily):
            values["g_raw"] = pm.Flat("g_raw", shape=int(family.free[1:].sum()))
            pm.Potential("g_prior", family.log_prior(shape_of(values)))
            texts["g"] = "the penalty that fit() chooses, as a prior"
        g: Any = family.transformation(shape_of(values))
        if (
            isinstance(family, JointFamily)
            and (shown := np.flatnonzero(family.knots != family.pivot)).size
        ):
            model.add_coord("count", family.knots[shown].astype(int))
            pm.Deterministic("cutpoints", g.values[shown], dims="count")

        mean, sd = guide.mean, guide.sd
        if isinstance(family, BoxCoxFamily):
            # The priors follow g's value and slope at a typical count as lam changes them.
            stretch = anchor.pivot ** (values["lam"] - anchor.g.lam)
            mean = g(anchor.pivot) + stretch * (mean - float(anchor.g(anchor.pivot)))
            sd = sd * stretch
            texts["lam"] += f"; the scales given are those at lam = {number(anchor.g.lam)}"
        if not objective.sigma_is_free:
            sigma = pm.Deterministic("sigma", pt.constant(point.sigma, dtype="float64"))
        elif "sigma" in priors:
            sigma, texts["sigma"] = register("sigma", priors.pop("sigma"), "sigma", ())
        else:
            sigma = _sigma(sd, flat)
            texts["sigma"] = "flat" if flat else f"HalfNormal({number(WIDTH * guide.sd)})"
        for name in {"sigma", "lam"} & priors.keys() - data.encoder.terms.keys():
            raise ValueError(f"{name} is not estimated in this model, so it takes no prior.")

        beta, described = coefficients(data, prior, priors, guide, Scale(mean, sd, sigma))
        _observe(data, pm.Deterministic("beta", beta, dims="coef"), sigma, g)
    return BuiltModel(model, data, family, prior, described | texts, shape_of)


def _lam(given: Any, flat: bool) -> tuple[Any, str]:
    low, high = LAM_RANGE
    if given is not None:
        return register("lam", given, "lam", ())
    if flat:
        return pm.Uniform("lam", low, high), f"Uniform({low:g}, {high:g})"
    lam = pm.TruncatedNormal("lam", 0.5, 1.0, lower=low, upper=high)
    return lam, f"Normal(0.5, 1) within [{low:g}, {high:g}]"


def _sigma(sd: Any, flat: bool) -> Any:
    if not flat and isinstance(sd, float):
        return pm.HalfNormal("sigma", WIDTH * sd)
    raw = pm.HalfFlat("sigma_raw") if flat else pm.HalfNormal("sigma_raw", WIDTH)
    return pm.Deterministic("sigma", sd * raw)


def _observe(data: Dataset, beta: Any, sigma: Any, g: Transformation) -> None:
    mu = pt.dot(data.X, beta)
    mu = mu if data.offset is None else mu + data.offset
    sd = sigma if data.precision is None else sigma / np.sqrt(data.precision)
    y = star_variable(mu, sd, g, data.y_max, weight=data.case_weights)
    pm.modelcontext(None).register_rv(y, "y", observed=data.y, dims=("obs",))


def _shape_map(objective: Objective, point: Point) -> Callable[[Values], Any]:
    """g's parameters from the model's variables, be they symbolic or arrays of draws.

    Under `joint` they trade off strongly against each other and against lam. So `g_raw` holds
    their whitened residuals from a linear regression on lam.
    """
    family, p = objective.family, len(point.beta)
    if not family.size:
        return lambda values: np.empty(0)
    if not isinstance(family, JointFamily):
        return lambda values: values["lam"][..., None]
    information = convex_information(objective.evaluate(point))
    directions = objective.directions(lam=False)
    covariance = directions @ np.linalg.inv(directions.T @ information @ directions) @ directions.T
    slope = -(covariance @ information[p + 1])[p + 1 :]
    slope[0] = 1.0
    free = np.flatnonzero(family.free[1:]) + 1
    root = np.zeros((len(free), family.size))
    root[:, free] = np.linalg.cholesky(covariance[np.ix_(p + 1 + free, p + 1 + free)]).T

    def shape_of(values: Values) -> Any:
        shape = values["g_raw"] @ root + point.shape
        if family.free_lam:
            shape = shape + (values["lam"] - point.shape[0])[..., None] * slope
        return shape

    return shape_of
