"""The normal distribution's cells, tails and quantiles in PyTensor.

The ranges and series are those of `pymc_star.core.cells`. Only `erfc` is used, since JAX lacks
`erfcx` and `erfcinv`. Each branch of a switch gets harmless inputs where it is not chosen, so that
JAX can differentiate the graph itself. PyTensor gets the analytic gradient, which is faster and
keeps its accuracy in narrow cells.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_star.core.cells import FAR, LOG_ROOT_2PI, NARROW, Cells, mills_ratio, narrow_mass
from pymc_star.distribution.compat import op_with_gradient

CELL_OP = "log_cell"
_ROOT_HALF = np.float64(math.sqrt(0.5))


def _drop(near: Any, width: Any) -> Any:
    """The density at the far edge over that at the near one, less 1."""
    return pt.expm1(-width * (near + 0.5 * width))


def _log_density(x: Any) -> Any:
    return -0.5 * x * x - LOG_ROOT_2PI


def _tail_mass(near: Any) -> tuple[Any, Any]:
    """`_cell_mass` where every cell is open, in a graph that compiles in far less time."""
    far = near > FAR
    mass = 0.5 * pt.erfc(pt.switch(far, 0.0, near) * _ROOT_HALF)
    far_mass = mills_ratio(pt.switch(far, near, FAR))
    return pt.switch(far, _log_density(near), 0.0), pt.switch(far, far_mass, mass)


def _cell_mass(near: Any, width: Any, is_closed: Any) -> tuple[Any, Any]:
    """A cell's probability is `exp(scale) * mass`."""
    closed, middle = is_closed > 0, near + 0.5 * width
    narrow = closed & (width * (1 + middle) < NARROW)
    far = ~narrow & (near > FAR)
    usual = ~narrow & ~far

    # An open cell's far edge is given the argument 0, for which erfc returns at once.
    beyond = pt.erfc(pt.switch(usual & closed, near + width, 0.0) * _ROOT_HALF)
    mass = 0.5 * (pt.erfc(pt.switch(usual, near, 0.0) * _ROOT_HALF) - is_closed * beyond)
    x = pt.switch(far, near, FAR)
    far_mass = mills_ratio(x) - is_closed * (1 + _drop(near, width)) * mills_ratio(x + width)
    small = narrow_mass(pt.switch(narrow, middle, 0.0), pt.switch(narrow, width, NARROW))

    scale = pt.switch(usual, 0.0, _log_density(pt.switch(narrow, middle, near)))
    return scale, pt.switch(usual, mass, pt.switch(far, far_mass, small))


def _edge_density(mass_of: Callable[..., tuple[Any, Any]], inputs: Any) -> Any:
    """The density at the near edge over the probability."""
    # The compiler merges this with the value's own mass, and the exp need not wait for the log.
    scale, mass = mass_of(*inputs)
    return pt.exp(_log_density(inputs[0]) - scale) / mass


def _tail_gradient(inputs: Any, outputs: Any, seeds: Any) -> list[Any]:
    return [-(_edge_density(_tail_mass, inputs) * seeds[0])]


def _cell_gradient(inputs: Any, outputs: Any, seeds: Any) -> list[Any]:
    near, width, is_closed = inputs
    density = _edge_density(_cell_mass, inputs) * seeds[0]
    drop = pt.switch(is_closed > 0, _drop(near, width), -1.0)
    return [density * drop, density * (1 + drop), pt.zeros_like(is_closed)]


@functools.cache
def _log_op(mass_of: Callable[..., Any], gradient: Callable[..., Any], *types: Any) -> Any:
    inputs = [make() for make in types]
    scale, mass = mass_of(*inputs)
    return op_with_gradient(inputs, scale + pt.log(mass), gradient, CELL_OP)


def log_cell(cells: Cells) -> Any:
    """The log-probability of standardised cells."""
    edge, width, side = cells
    closed = pt.eq(side, 0)
    reflect = pt.switch(closed, edge + 0.5 * width < 0, pt.lt(side, 0))
    parts = pt.switch(reflect, -(edge + width), edge), width, closed
    inputs = pt.broadcast_arrays(*(pt.cast(part, "float64") for part in parts))
    return _log_op(_cell_mass, _cell_gradient, *(part.type for part in inputs))(*inputs)


def log_tail(x: Any) -> Any:
    """log P(Z > x). Where that is near 0, its error is small only in absolute terms."""
    x = pt.cast(x, "float64")
    return _log_op(_tail_mass, _tail_gradient, x.type)(x)


def log_upper_tail(x: Any) -> Any:
    """log P(Z > x), relatively accurate where it is near 0 too."""
    small = log_tail(pt.switch(x < 0, -x, x))
    return pt.switch(x < 0, pt.log1p(-pt.exp(small)), small)


def upper_quantile(log_q: Any) -> Any:
    """The x with log P(Z > x) = log_q.

    Hastings' approximation is good to 3e-3, and three Newton steps in logs make that exact.
    """
    lower = log_q > -math.log(2)
    target = pt.switch(lower, pt.log(-pt.expm1(pt.minimum(log_q, -1e-300))), log_q)
    t = pt.sqrt(-2 * target)
    x = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    for _ in range(3):
        found = log_tail(x)
        x = x + (found - target) * pt.exp(found - _log_density(x))
    return pt.switch(lower, -x, x)
