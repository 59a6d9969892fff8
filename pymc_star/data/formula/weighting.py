"""The state of `scale`, `bs` and their kin as it would be if each row were repeated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from pymc_star.core.common import Array


def reweigh(function: Any, arguments: Mapping[str, Any], state: dict[Any, Any], f: Array) -> None:
    """Amend `state`, which `function` has just filled from rows with the frequencies `f`."""
    data, *_ = arguments.values()
    if isinstance(data, dict):
        for key in state:
            reweigh(function, {**arguments, next(iter(arguments)): data[key]}, state[key], f)
        return
    x = np.asarray(data, dtype=float)
    if any(function is TRANSFORMS[name] for name in ("scale", "center", "standardize")):
        if arguments.get("center", True) is True:
            state["center"] = np.average(x, axis=0, weights=f)
        if arguments.get("scale", arguments.get("rescale")) is True:
            squares = (x - (0 if state["center"] is None else state["center"])) ** 2
            state["scale"] = np.sqrt(f @ squares / (f.sum() - state["ddof"]))
    elif function is TRANSFORMS["bs"] and arguments["df"]:
        used = (x >= state["lower_bound"]) & (x <= state["upper_bound"])
        used |= arguments["extrapolation"] == "extend"
        inner = slice(arguments["degree"] + 1, -arguments["degree"] - 1)
        shares = np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
        state["knots"][inner] = _quantiles(x[used], f[used], shares).tolist()
    elif function is TRANSFORMS["poly"] and state:
        # The three-term recurrence of the polynomials that are orthogonal under f.
        before, now = np.zeros_like(x), np.ones_like(x)
        for k in range(arguments["degree"] + 1):
            state["norms2"][k] = norm = f @ now**2
            state["alpha"][k] = centre = f @ (x * now**2) / norm
            before, now = now, (x - centre) * now - norm / state["norms2"][max(k - 1, 0)] * before
    elif isinstance(arguments.get("constraints"), str):  # cr or cc, centred
        unconstrained = state | {"constraints": None}
        free = function(data, extrapolation=arguments["extrapolation"], _state=unconstrained)
        state["constraints"] = np.array([[np.average(c, weights=f) for c in free.values()]])


def _quantiles(x: Array, f: Array, shares: Array) -> Array:
    order = np.argsort(x)
    ends, position = np.cumsum(f[order]), shares * (f.sum() - 1)
    low, high = (
        x[order][np.searchsorted(ends, rank, side="right")]
        for rank in (np.floor(position), np.ceil(position))
    )
    return low + (position - np.floor(position)) * (high - low)
