"""The normal distribution's cells, tails and quantiles in PyTensor.

The ranges and series are those of `pymc_star.core.cells`. Only `erfc` is used, since JAX lacks
`erfcx` and `erfcinv`. Each branch of a switch gets harmless inputs where it is not chosen, so that
JAX can differentiate the graph itself. PyTensor gets the analytic gradient, which is faster and
keeps its accuracy in narrow cells.
"""

import functools
import math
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


def _mass(near: Any, width: Any, is_closed: Any) -> tuple[Any, Any]:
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

    at = pt.switch(narrow, middle, near)
    scale = pt.switch(usual, 0.0, -0.5 * at * at - LOG_ROOT_2PI)
    return scale, pt.switch(usual, mass, pt.switch(far, far_mass, small))


def _gradient(inputs: Any, outputs: Any, seeds: Any) -> list[Any]:
    near, width, is_closed = inputs
    # The compiler merges this with the value's own mass, and the exp need not wait for the log.
    scale, mass = _mass(*inputs)
    density = pt.exp(-0.5 * near * near - LOG_ROOT_2PI - scale) / mass * seeds[0]
    drop = pt.switch(is_closed > 0, _drop(near, width), -1.0)
    return [density * drop, density * (1 + drop), pt.zeros_like(is_closed)]


@functools.cache
def _cell_op(*types: Any) -> Any:
    inputs = [make() for make in types]
    scale, mass = _mass(*inputs)
    return op_with_gradient(inputs, scale + pt.log(mass), _gradient, CELL_OP)


def log_cell(cells: Cells) -> Any:
    """The log-probability of standardised cells."""
    edge, width, side = cells
    closed = pt.eq(side, 0)
    reflect = pt.switch(closed, edge + 0.5 * width < 0, pt.lt(side, 0))
    parts = pt.switch(reflect, -(edge + width), edge), width, closed
    inputs = pt.broadcast_arrays(*(pt.cast(part, "float64") for part in parts))
    return _cell_op(*(part.type for part in inputs))(*inputs)


def _log_small_tail(x: Any) -> Any:
    return log_cell(Cells(x, pt.zeros_like(x), 1))


def log_upper_tail(x: Any) -> Any:
    """log P(Z > x), relatively accurate where it is near 0 too."""
    small = _log_small_tail(pt.switch(x < 0, -x, x))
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
        log_tail = _log_small_tail(x)
        x = x + (log_tail - target) * pt.exp(log_tail + 0.5 * x * x + LOG_ROOT_2PI)
    return pt.switch(lower, -x, x)
