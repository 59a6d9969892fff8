"""What every transformation offers, for NumPy arrays and PyTensor variables alike."""

import copy
import sys
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from pymc_star.core.cells import Cells
from pymc_star.core.common import Array

# The largest count handled. It is a float64 because PyTensor would first try it as a float32.
HUGE = np.float64(1e150)


def is_symbolic(value: Any) -> bool:
    tensor = sys.modules.get("pytensor.tensor")
    return tensor is not None and isinstance(value, sys.modules["pytensor.graph.basic"].Variable)


def namespace(*values: Any) -> Any:
    """`pytensor.tensor` if any value is symbolic, else `numpy`. Never imports PyTensor."""
    return sys.modules["pytensor.tensor"] if any(map(is_symbolic, values)) else np


def as_float(value: Any, xp: Any) -> Any:
    if xp is np:
        return np.asarray(value, dtype=float)
    value = value if is_symbolic(value) else np.asarray(value, dtype=float)
    return xp.as_tensor_variable(value).astype("float64")


def frozen(values: Any) -> Array:
    array = np.array(values, dtype=float)
    array.setflags(write=False)
    return array


class Transformation(ABC):
    """A strictly increasing g: the count j is seen when g(j) <= z < g(j + 1).

    Instances are immutable. Call one as `g(t)`, and invert it with `g.inverse(z)`.
    """

    # The attributes that may be symbolic, each with its number of dimensions.
    dimensions: ClassVar[dict[str, int]] = {}
    name: str
    df: float = 0  # parameters that g took from the data

    def __call__(self, t: Any) -> Any:
        """g(t), for numbers or PyTensor variables."""
        xp = namespace(t, *self.parameters)
        with np.errstate(divide="ignore"):
            value = self._forward(as_float(t, xp), xp)
        return value[()] if xp is np else value

    def inverse(self, z: Any) -> Any:
        """The t with g(t) = z."""
        xp = namespace(z, *self.parameters)
        value = self._inverse(as_float(z, xp), xp)
        return value[()] if xp is np else value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A transformation is immutable: make a new one instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @abstractmethod
    def _forward(self, t: Any, xp: Any) -> Any: ...

    @abstractmethod
    def _inverse(self, z: Any, xp: Any) -> Any: ...

    @abstractmethod
    def step(self, t: Any, xp: Any) -> Any:
        """g(t + 1) - g(t) at whole t >= 1, without the cancellation of the subtraction."""

    def _rough_inverse(self, z: Any, xp: Any) -> Any:
        """The inverse to within one count."""
        return self._inverse(z, xp)

    def conditions(self, xp: Any) -> list[Any]:
        """What symbolic parameters must satisfy for g to increase without bound."""
        return []

    @property
    def joins(self) -> Array:
        """The counts at which g is not smooth."""
        return np.empty(0)

    @property
    def parameters(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self.dimensions)

    def replace(self, *parameters: Any, **attributes: Any) -> Self:
        """A copy with other values, which are not validated."""
        other = copy.copy(self)
        vars(other).update(zip(self.dimensions, parameters, strict=False), **attributes)
        return other

    def cells(self, y: Any, y_max: Any, y_min: Any = 0.0) -> Cells:
        """The latent cell of each count from `y_min` to `y_max`, which may be infinite."""
        xp = namespace(y, y_max, y_min, *self.parameters)
        y = as_float(y, xp)
        t, lowest = xp.maximum(y, y_min + 1.0), y < y_min + 1
        side = xp.where(lowest, -1, xp.where(y >= y_max, 1, 0))
        width = xp.where(lowest | (y >= y_max), 0.0, self.step(t, xp))
        return Cells(self._forward(t, xp), width, side)

    def count(self, z: Any, y_max: Any, y_min: Any = None) -> Any:
        """The count whose cell holds z, as a float."""
        xp = namespace(z, y_max, y_min, *self.parameters)
        z = as_float(z, xp)
        j = xp.clip(xp.floor(self._rough_inverse(z, xp)), 1.0, xp.minimum(y_max, HUGE))
        j = j + (self._forward(j + 1, xp) <= z) - (self._forward(j, xp) > z)
        return xp.minimum(j if y_min is None else xp.maximum(j, y_min), y_max)


def locate(edges: Any, x: Any, xp: Any) -> Any:
    """The index of the last edge at or below x, or 0 below the first."""
    return xp.maximum(xp.searchsorted(edges, x.ravel(), side="right") - 1, 0).reshape(x.shape)
