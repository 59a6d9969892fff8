"""Two ways to run the priors: into a PyMC model, or on arrays of points with their log-density."""

import math
import re
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pymc.printing import str_for_dist
from scipy import special

from pymc_star.core.cells import LOG_ROOT_2PI
from pymc_star.core.common import Array
from pymc_star.core.transformations.base import is_symbolic


class White(NamedTuple):
    """The sampler sees x, where the variable is `centre + root @ x`, with a triangular root."""

    centre: Array
    root: Array


class Backend(ABC):
    """A value is a PyTensor variable, or an array with a row for each point."""

    xp: Any

    @abstractmethod
    def variable(
        self,
        name: str,
        kind: str,
        *parameters: Any,
        size: int | None = None,
        white: White | None = None,
        guess: float | None = None,
    ) -> Any:
        """A free variable with one of PyMC's distributions. `guess` is near its posterior."""

    @abstractmethod
    def penalty(self, name: str, value: Any) -> None:
        """Add to the log-density."""

    @abstractmethod
    def record(self, name: str, value: Any, dims: dict[str, Any] | None = None) -> Any:
        """Keep a value among the draws. `dims` has the labels of each of its axes."""

    def constant(self, value: Any) -> Any:
        """A number or an array that came from the data."""
        return value


class _Whiten(Transform):
    name = "whitened"

    def __init__(self, white: White) -> None:
        self.centre, self.root = white
        self.inverse = np.linalg.inv(white.root)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.dot(value - self.centre, self.inverse.T)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.centre + pt.dot(value, self.root.T)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(np.abs(np.diag(self.root)))


class ModelBackend(Backend):
    """Into the PyMC model in context."""

    xp = pt

    def constant(self, value: Any, *, by_row: bool = False) -> Any:
        """`by_row` says that its last axis may have another length in another table."""
        value = np.asarray(value, order="C")
        return pt.constant(value, dtype="float64" if value.dtype.kind in "bf" else value.dtype)

    def variable(
        self,
        name: str,
        kind: str,
        *parameters: Any,
        size: int | None = None,
        white: White | None = None,
        guess: float | None = None,
    ) -> Any:
        options: dict[str, Any] = {} if size is None else {"shape": size}
        if white is not None:
            options["default_transform"] = _Whiten(white)
        if kind == "TruncatedNormal":
            parameters, options["lower"], options["upper"] = parameters[:2], *parameters[2:]
        return getattr(pm, kind)(name, *parameters, **options)

    def given(self, name: str, dist: Any, label: str, size: tuple[int, ...]) -> tuple[Any, str]:
        """A copy of the user's distribution as a variable of the model, and its description."""
        if not (is_symbolic(dist) and hasattr(getattr(dist.owner, "op", None), "ndim_supp")):
            raise TypeError(
                f"The prior of {label!r} must be a PyMC distribution such as pm.Normal.dist(0, 1), "
                f"not {dist!r}."
            )
        shape = tuple(dist.shape.eval(mode="FAST_COMPILE"))
        if shape not in ((), size):
            raise ValueError(
                f"The prior of {label!r} has the shape {shape}, but needs {size} or none."
            )
        rv = change_dist_size(dist, () if shape else size, expand=True)
        text = str_for_dist(rv).removeprefix("<unnamed> ~ ")
        return pm.modelcontext(None).register_rv(rv, re.sub(r"\W+", "_", name)), text

    def penalty(self, name: str, value: Any) -> None:
        pm.Potential(name, value)

    def record(self, name: str, value: Any, dims: dict[str, Any] | None = None) -> Any:
        pm.modelcontext(None).add_coords(dims or {})
        return pm.Deterministic(
            name, pt.as_tensor_variable(value), dims=tuple(dims) if dims else None
        )


class ReusableBackend(ModelBackend):
    """Into a model whose graph holds no number from the data, so that its code serves again.

    It is for sampling only: PyMC's predictions would take its shared variables for changed data.
    """

    def __init__(self) -> None:
        # nutpie's compiling slows with each shared variable, so one holds all the small arrays.
        self.numbers, self.n_shared = pytensor.shared(np.empty(0), "constants"), 0

    def constant(self, value: Any, *, by_row: bool = False) -> Any:
        value = np.array(value, order="C", dtype=None if by_row else float)
        if by_row:
            self.n_shared += 1
            shape = (*value.shape[:-1], None)
            return pytensor.shared(value, f"constant {self.n_shared}", shape=shape, borrow=True)
        start = len(before := self.numbers.get_value(borrow=True))
        self.numbers.set_value(np.append(before, value), borrow=True)
        if not value.ndim:
            return self.numbers[start]
        return self.numbers[start : start + value.size].reshape(value.shape)

    def variable(self, name: str, kind: str, *parameters: Any, **options: Any) -> Any:
        if (white := options.get("white")) is None:
            return super().variable(name, kind, *parameters, **options)
        x = pm.Flat(f"{name}_whitened__", shape=options["size"])
        value = self.constant(white.centre) + x @ self.constant(white.root.T)
        jacobian = self.constant(np.linalg.slogdet(white.root)[1])
        prior = pm.logp(getattr(pm, kind).dist(*parameters), value).sum()
        self.penalty(f"{name}_prior", prior + jacobian)
        return self.record(name, value)


def _normal(x: Array, mu: Any = 0.0, sigma: Any = 1.0) -> Array:
    return np.asarray(-0.5 * ((x - mu) / sigma) ** 2 - np.log(sigma) - LOG_ROOT_2PI)


def _truncated_normal(x: Array, mu: float, sigma: float, low: float, high: float) -> Array:
    return _normal(x, mu, sigma) - math.log(
        np.diff(special.ndtr((np.array([low, high]) - mu) / sigma))[0]
    )


_DENSITIES: dict[str, Any] = {
    "Normal": _normal,
    "HalfNormal": lambda x, sigma: _normal(x, 0.0, sigma) + math.log(2),
    "TruncatedNormal": _truncated_normal,
    "Uniform": lambda x, low, high: np.full_like(x, -math.log(high - low)),
    "Flat": np.zeros_like,
    "HalfFlat": np.zeros_like,
}


class ArrayBackend(Backend):
    """On points in the sampler's own coordinates, those of the PyMC model's value variables.

    With None it runs on one point of guesses, which it leaves in `guesses`.
    """

    xp = np

    def __init__(self, points: Array | None) -> None:
        self.points, self.guesses = points, list[float]()
        n = 1 if points is None else len(points)
        self.log_prior, self.log_penalty = np.zeros(n), np.zeros(n)  # the first with the Jacobians
        self.is_proper = True
        self.places: dict[str, slice] = {}  # of each free variable in a point
        self.recorded: dict[str, tuple[Array, dict[str, Any]]] = {}

    def variable(
        self,
        name: str,
        kind: str,
        *parameters: Any,
        size: int | None = None,
        white: White | None = None,
        guess: float | None = None,
    ) -> Any:
        is_positive, is_bounded = kind.startswith("Half"), kind in ("Uniform", "TruncatedNormal")
        low, high = parameters[-2:] if is_bounded else (0.0, 1.0)
        start = 0.0
        if guess is not None:
            start = (
                math.log(guess)
                if is_positive
                else special.logit(np.clip((guess - low) / (high - low), 0.01, 0.99))
            )
        where = self.places[name] = slice(len(self.guesses), len(self.guesses) + (size or 1))
        self.guesses += [start] * (size or 1)
        x = np.array([self.guesses[where]]) if self.points is None else self.points[:, where]
        value, jacobian = x, np.zeros(1)
        if white is not None:
            value, jacobian = white.centre + x @ white.root.T, np.log(np.abs(np.diag(white.root)))
        elif is_positive:
            value, jacobian = np.exp(x), x
        elif is_bounded:
            value = low + (high - low) * special.expit(x)
            jacobian = math.log(high - low) + special.log_expit(x) + special.log_expit(-x)
        self.log_prior += (_DENSITIES[kind](value, *parameters) + jacobian).sum(axis=1)
        self.is_proper &= not kind.endswith("Flat")
        return self.record(name, value, None if size is None else {f"{name}_dim_0": range(size)})

    def penalty(self, name: str, value: Any) -> None:
        self.log_penalty += value

    def record(self, name: str, value: Any, dims: dict[str, Any] | None = None) -> Any:
        value = np.broadcast_to(value, (len(self.log_prior), np.shape(value)[-1] if dims else 1))
        self.recorded[name] = (value, dims) if dims else (value[:, 0], {})
        return value
