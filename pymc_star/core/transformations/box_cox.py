"""The Box-Cox family."""

import math
import numbers
from typing import Any, ClassVar

import numpy as np

from pymc_star.core.transformations.base import HUGE, Transformation, is_symbolic

FIXED_POWERS = {"identity": 1.0, "sqrt": 0.5, "log": 0.0}
LAM_RANGE = (0.0, 3.0)


def box_cox(t: Any, log_t: Any, lam: Any, xp: Any) -> Any:
    """(t^lam - 1) / lam. Near lam log t = 0, expm1 keeps it exact, and a series its gradient.

    The series is short because each term adds a loop to the gradient that PyTensor compiles.
    """
    x = lam * xp.clip(log_t, -HUGE, HUGE)
    small, tiny = xp.abs(x) < 0.05, xp.abs(x) < 1e-4
    x = xp.where(small, x, 0.0)
    rise = xp.where(small, xp.expm1(x), t**lam - 1)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))
    return xp.where(tiny, log_t * series, rise / xp.where(tiny, 1.0, lam))


def box_cox_step(t: Any, lam: Any, xp: Any) -> Any:
    """The rise of the Box-Cox curve from t to t + 1."""
    return t**lam * box_cox(1 + 1 / t, xp.log1p(1 / t), lam, xp)


def inverse_box_cox(z: Any, lam: Any, xp: Any) -> Any:
    """The inverse, which is 0 below the curve's lowest value -1 / lam."""
    x = lam * xp.clip(z, -(HUGE**2), HUGE**2)
    small, below = xp.abs(x) < 1e-5, x <= -1
    exact = xp.log1p(xp.where(small | below, 1.0, x)) / xp.where(small, 1.0, lam)
    x = xp.where(small, x, 0.0)
    log_t = xp.where(small, z * (1 - x * (1 / 2 - x / 3)), exact)
    return xp.where(below, 0.0, xp.exp(xp.minimum(log_t, 709.0)))


class BoxCox(Transformation):
    """g(t) = (t^lam - 1) / lam, which is log t at lam = 0.

    Parameters
    ----------
    lam : float or PyMC variable
        The power, at least 0. `"identity"`, `"sqrt"` and `"log"` are 1, 1/2 and 0.
    """

    dimensions: ClassVar[dict[str, int]] = {"lam": 0}
    lam: Any

    def __init__(self, lam: Any) -> None:
        if not is_symbolic(lam):
            lam = lam[()] if isinstance(lam, np.ndarray) else lam
            if not (isinstance(lam, numbers.Real) and 0 <= float(lam) < math.inf):
                raise ValueError(
                    f"lam must be one number of at least 0, or a PyMC variable, not {lam!r}. "
                    "Below 0, g is bounded and some probability would belong to no count."
                )
            lam = float(lam)
        vars(self).update(lam=lam, name="box-cox")

    def __repr__(self) -> str:
        return f"BoxCox(lam={self.lam})"

    def _forward(self, t: Any, xp: Any) -> Any:
        return box_cox(t, xp.log(t), self.lam, xp)

    def _inverse(self, z: Any, xp: Any) -> Any:
        return inverse_box_cox(z, self.lam, xp)

    def step(self, t: Any, xp: Any) -> Any:
        return box_cox_step(t, self.lam, xp)

    def conditions(self, xp: Any) -> list[Any]:
        return [self.lam >= 0]
