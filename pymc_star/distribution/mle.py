"""The maximum of a hand-written model, found to full accuracy and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import UniformRV
from scipy.optimize import minimize

from pymc_star.core.common import Array, listing, warn
from pymc_star.distribution.tensor_math import CELL_OP

Loss = Callable[[Array], tuple[float, Array]]


def find_mle(model: Any = None, *, initvals: dict[str, Any] | None = None) -> dict[str, Array]:
    """The point that `pm.find_MAP` aims for, to full accuracy whatever the scale of the predictors.

    Missing responses are left out of the likelihood, where `pm.find_MAP` would count their
    starting values as data. A warning says if priors make the result a MAP estimate, or if no
    maximum was reached.

    Parameters
    ----------
    model : pm.Model, optional
        The default is the model in context.
    initvals : dict, optional
        Starting values by variable name.

    Returns
    -------
    dict
        The value of every free and deterministic variable, as from `pm.find_MAP`.
    """
    model = pm.modelcontext(model)
    free = [rv for rv in model.free_RVs if not _is_missing_response(rv, model)]
    if discrete := [rv.name for rv in free if "float" not in rv.dtype]:
        raise ValueError(
            f"find_mle needs continuous parameters, but {listing(discrete)} is discrete. "
            "Marginalise it, or use pm.sample."
        )
    if not free:
        raise ValueError("The model has no parameters to estimate.")
    if priors := _priors(model, free):
        warn(
            f"The priors of {listing(priors)} make this a MAP estimate, not the maximum of the "
            "likelihood. For that, use pm.Flat, pm.HalfFlat or pm.Uniform."
        )

    start = make_initial_point_fn(model=model, overrides=initvals, return_transformed=True)(0)
    values = [model.rvs_to_values[rv] for rv in free]
    cost = rewrite_pregrad(
        -model.logp(free + model.observed_RVs + model.potentials, jacobian=False)
    )
    gradient = pt.concatenate(
        [g.ravel() for g in pytensor.grad(cost, values, disconnected_inputs="ignore")]
    )
    options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
    function = model.compile_fn([cost, gradient], **options)
    first = DictToArrayBijection.map({value.name: start[value.name] for value in values})

    def point(x: Array) -> dict[str, Array]:
        return dict(DictToArrayBijection.rmap(RaveledVars(x, first.point_map_info), start))

    def loss(x: Array) -> tuple[float, Array]:
        value, slope = function(point(x))
        finite = np.isfinite(value) and np.isfinite(slope).all()
        return (float(value), np.array(slope)) if finite else (np.inf, np.zeros_like(x))

    with np.errstate(all="ignore"):
        if loss(first.data)[0] == np.inf:
            raise ValueError(
                "The log-likelihood is not finite at the starting point. Pass initvals=, or see "
                "model.debug()."
            )
        x, converged = _polish(loss, minimize(loss, first.data, jac=True, method="BFGS").x)
    if not converged:
        warn(
            "find_mle did not converge to a single maximum. A parameter may not be identified, or "
            "may run off to infinity or to the end of its range. Give it a prior, or remove it."
        )
    outputs = model.unobserved_value_vars
    found = model.compile_fn(outputs, mode="FAST_COMPILE", **options)(point(x))
    return {variable.name: value for variable, value in zip(outputs, found, strict=True)}


def _is_missing_response(rv: Any, model: Any) -> bool:
    """Whether this holds the imputed entries of an observed variable on which nothing depends."""
    twin = rv.name.removesuffix("_unobserved") + "_observed"
    others = [other for other in model.basic_RVs + model.potentials if other is not rv]
    return twin in [observed.name for observed in model.observed_RVs] and rv not in ancestors(
        others
    )


def _priors(model: Any, free: list[Any]) -> list[str]:
    def is_flat(rv: Any) -> bool:
        fixed = not set(free) & set(ancestors(rv.owner.inputs))
        return isinstance(rv.owner.op, FlatRV | HalfFlatRV | UniformRV) and fixed

    def is_likelihood(potential: Any) -> bool:
        ops = (v.owner.op for v in ancestors([potential]) if v.owner)
        return any(getattr(op, "name", None) == CELL_OP for op in ops)

    names = [rv.name for rv in free if not is_flat(rv)]
    return names + [p.name for p in model.potentials if not is_likelihood(p)]


def _polish(loss: Loss, x: Array) -> tuple[Array, bool]:
    """Newton steps with a differenced Hessian, in a basis that each step makes more nearly white.

    In that basis a unit is a standard error, so the differences and the test of convergence do
    not depend on the units of the parameters.
    """
    basis, h = 1e-2 * np.eye(len(x)), 1e-3
    for _ in range(60):
        value, gradient = loss(x)
        slopes = np.array([loss(x + h * b)[1] - loss(x - h * b)[1] for b in basis.T]) @ basis
        curvature, vectors = np.linalg.eigh((slopes + slopes.T) / (4 * h))
        floor = max(1e-12 * np.abs(curvature).max(), 1e-4)
        basis = basis @ vectors / np.sqrt(np.maximum(np.abs(curvature), floor))
        step = -gradient @ basis
        if step @ step < 1e-8 and np.abs(curvature - 1).max() < 0.5:
            x = x + basis @ step
            # At a true maximum, a standard error in any direction costs about 1/2.
            return x, min(loss(x + b)[0] for b in (*basis.T, *-basis.T)) > value + 0.01
        for length in 0.5 ** np.arange(40):
            if loss(trial := x + length * basis @ step)[0] <= value:
                x = trial
                break
        if np.abs(basis).max() > 1e30:
            break
    return x, False
