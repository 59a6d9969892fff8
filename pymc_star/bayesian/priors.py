"""Priors on the coefficients, written in variables that are easy to sample."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pymc.printing import str_for_dist

from pymc_star.core.common import Array
from pymc_star.core.transformations.base import is_symbolic
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.basis import orthonormalise
from pymc_star.frequentist.hypotheses import positions
from pymc_star.results.summary import number

PRIORS = ("default", "flat", "g-prior", "ridge", "horseshoe")
SHRINKING = ("ridge", "horseshoe")
WIDTH = 2.5  # of the default priors, in SDs of the latent variable


@dataclass(frozen=True)
class Guide:
    """The latent variable's marginal mean and SD, and a rough fit that only steers the sampler."""

    mean: float
    sd: float
    mu: Array  # without the offset
    sigma: float
    information: Array  # of each row about its mu
    coupling: Array  # the same between its mu and log sigma


@dataclass(frozen=True)
class Scale:
    """The symbolic counterparts, which move with lam under Box-Cox."""

    mean: Any
    sd: Any
    sigma: Any


class Whiten(Transform):
    """Lets the sampler see `value = centre + root @ x`. The prior is not affected."""

    name = "whitened"

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = centre, root

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(value - self.centre, np.linalg.inv(self.root).T)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.centre + pt.dot(value, self.root.T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(np.diag(self.root))  # the root is triangular


def register(name: str, dist: Any, label: str, size: tuple[int, ...]) -> tuple[Any, str]:
    """A copy of the user's distribution as a variable of the model, and its description."""
    if not (is_symbolic(dist) and hasattr(getattr(dist.owner, "op", None), "ndim_supp")):
        raise TypeError(
            f"The prior of {label!r} must be a PyMC distribution such as pm.Normal.dist(0, 1), "
            f"not {dist!r}."
        )
    shape = tuple(dist.shape.eval(mode="FAST_COMPILE"))
    if shape not in ((), size):
        raise ValueError(f"The prior of {label!r} has the shape {shape}, but needs {size} or none.")
    rv = change_dist_size(dist, () if shape else size, expand=True)
    text = str_for_dist(rv).removeprefix("<unnamed> ~ ")
    return pm.modelcontext(None).register_rv(rv, name), text


def coefficients(
    data: Dataset, prior: str, priors: Mapping[str, Any], guide: Guide, scale: Scale
) -> tuple[Any, dict[str, str]]:
    """beta in the user's units, and a description of each prior."""
    p, texts = data.X.shape[1], {}
    own: list[int] = []
    own_values = []
    for label, dist in priors.items():
        where = positions(data.encoder, label)
        if twice := set(where) & set(own):
            raise ValueError(f"{data.encoder.columns[min(twice)]!r} is given two priors. Keep one.")
        name = re.sub(r"\W+", "_", f"beta_{where[0]}_{label}")
        value, texts[label] = register(name, dist, label, (len(where),))
        own += where
        own_values.append(value)

    rest = [j for j in range(p) if j not in own]
    given = pt.concatenate(own_values) if own else None
    parts = [given] if own else []
    if rest:
        build = _shrunk if prior in SHRINKING else _orthogonal
        beta, absorb, text = build(data, rest, prior, guide, scale)
        # The others absorb what they can explain of the given columns, as centring would.
        parts.append(beta - pt.dot(absorb(data.X[:, own]), given) if own else beta)
        texts = {"other coefficients" if own else "coefficients": text} | texts
    return pt.concatenate(parts)[np.argsort(own + rest)] if own else parts[0], texts


def _orthogonal(
    data: Dataset, columns: list[int], prior: str, guide: Guide, scale: Scale
) -> tuple[Any, Any, str]:
    """Independent priors on orthonormalised columns, which no recoding of X can change."""
    X = data.X if len(columns) == data.X.shape[1] else data.X[:, columns]
    basis = orthonormalise(X, data.weights, [data.encoder.columns[j] for j in columns])
    wide = WIDTH * guide.sd
    level = np.outer(basis.ones, basis.ones) * basis.has_constant  # projects on the constant
    slopes = np.eye(len(columns)) - level

    def spread(wide: Any, sigma: Any) -> tuple[Any, Any]:
        return wide, sigma if prior == "g-prior" else wide

    a, b = spread(wide, guide.sigma)
    Z = X @ (basis.T @ (a * level + b * slopes))
    precision = (Z.T * guide.information) @ Z + np.eye(len(columns))
    target = guide.mu - guide.mean * X @ basis.constant
    centre = np.linalg.solve(precision, (guide.information * target) @ Z)
    whiten = Whiten(centre, np.linalg.inv(np.linalg.cholesky(precision)).T)
    # The sampler sees the residual of a regression on log sigma. Shifting the prior's mean by
    # as much leaves `raw` standard normal, and independent of sigma.
    lean = -np.linalg.solve(precision, guide.coupling @ Z) - (prior == "g-prior") * slopes @ centre
    shift = lean * pt.log(scale.sigma / scale.sd * (guide.sd / guide.sigma))
    options = {"shape": len(columns), "default_transform": whiten}
    raw = (
        pm.Flat("beta_raw", **options)
        if prior == "flat"
        else pm.Normal("beta_raw", -shift, **options)
    )
    raw = raw + shift

    a, b = spread(WIDTH * scale.sd, scale.sigma)
    if prior == "g-prior":
        beta = a * pt.dot(basis.T @ level, raw) + b * pt.dot(basis.T @ slopes, raw)
    else:
        beta = a * pt.dot(basis.T, raw)
    mean = f"the mean of mu ~ Normal({number(guide.mean)}, {number(wide)})"
    text = {
        "flat": "flat",
        "default": f"Normal(0, {number(wide)}) on orthonormalised predictors; {mean}",
        "g-prior": f"Zellner's g-prior with g = {data.nobs:,}; {mean}",
    }[prior]

    def absorb(others: Array) -> Array:
        return np.column_stack([basis.project(X, z, data.weights) for z in others.T])

    return scale.mean * basis.constant + beta, absorb, text


def _shrunk(
    data: Dataset, columns: list[int], prior: str, guide: Guide, scale: Scale
) -> tuple[Any, Any, str]:
    """Ridge and the regularised horseshoe (Piironen and Vehtari 2017), on standardised columns."""
    X, n = data.X[:, columns], data.nobs
    is_level = np.array([not data.encoder.factors[data.term_of(j)] for j in columns])
    is_level &= np.cumsum(is_level) == 1
    constant = is_level / np.where(is_level, X[0], 1)

    def absorb(others: Array) -> Array:
        return np.outer(constant, np.average(others, axis=0, weights=data.weights))

    slopes = X[:, ~is_level]
    centred = slopes - X @ absorb(slopes)
    sizes = np.sqrt(np.average(centred**2, axis=0, weights=data.weights))
    if not sizes.size:
        raise ValueError(f"prior={prior!r} needs a predictor to shrink. Use the default prior.")
    sizes[sizes <= 1e-12 * np.abs(slopes).max(axis=0)] = 1
    k, wide = len(sizes), WIDTH * scale.sd
    if prior == "ridge":
        spread = pm.HalfNormal("ridge_scale") * scale.sd
        text = "ridge: Normal(0, tau) on standardised predictors"
        text += f", tau ~ HalfNormal({number(guide.sd)})"
    else:
        active = min(k / 2, max(min(k, n) / 10, 1))
        overall = pm.HalfCauchy("horseshoe_global", 1) * active / (k - active) / np.sqrt(n)
        free = overall * pm.HalfCauchy("horseshoe_local", 1, shape=k) * scale.sigma
        spread = free / pt.sqrt(1 + (free / wide) ** 2)
        text = (
            f"regularised horseshoe on standardised predictors, expecting {active:.3g} of {k} to "
            f"matter, with the slab Normal(0, {number(WIDTH * guide.sd)})"
        )
    beta = spread * pm.Normal("beta_raw", shape=k) / sizes
    beta = pt.set_subtensor(pt.zeros(len(columns))[np.flatnonzero(~is_level)], beta) - pt.dot(
        absorb(slopes), beta
    )
    if is_level.any():
        beta = beta + constant * (scale.mean + wide * pm.Normal("level_raw"))
        text += f"; the mean of mu ~ Normal({number(guide.mean)}, {number(WIDTH * guide.sd)})"
    return beta, absorb, text
