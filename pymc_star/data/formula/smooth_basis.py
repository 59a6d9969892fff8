"""The columns of `s(x)`: a cubic spline, in a basis whose penalty is a sum of squares.

The spline is a straight line and some *bends*. The bends are scaled so that the integrated squared
second derivative of the curve is the sum of the squares of their coefficients. A cyclic spline has
no line. docs/method/smooths.md has the formulas.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_transform

from pymc_star.core.common import Array, check_whole, listing
from pymc_star.data.smooths import BEND, LINE

DEFAULT_KNOTS = 10
FEWEST_KNOTS = 3
MOST_KNOTS = 100
DISTINCT_DIGITS = 9  # values that agree to so many digits of their range are one value
WIDEST_GAP = 1000  # times the median gap between knots, beyond which rounding spoils the penalty


class SmoothColumns(dict[str, Array]):
    """A smooth's columns by name. `places` has each row's argument, within any cycle."""

    places: Array


@stateful_transform
def smooth(
    x: Any, *, k: int = DEFAULT_KNOTS, period: float | None = None, _state: Any = None
) -> SmoothColumns:
    """Return the columns by name, each with the mean 0 in the fitted rows."""
    if pd.Series(x).dtype.kind not in "iufb":
        raise ValueError(
            "a smooth needs numbers. Convert dates to days, and for a curve for each level write "
            "s(x, by=level)"
        )
    values = np.asarray(x, dtype=float)
    is_finite = np.isfinite(values)
    if "knots" not in _state:
        _state["knots"] = _choose_knots(values[is_finite], k, period)
    knots = np.asarray(_state["knots"])
    bends = _bends(values, knots, is_cyclic=period is not None)
    columns = {} if period is not None else {LINE: values}
    columns |= {f"{BEND}{j}": bend for j, bend in enumerate(bends, start=1)}
    if "means" not in _state:
        _state["means"] = np.array([column[is_finite].mean() for column in columns.values()])
    means = zip(columns, _state["means"], strict=True)
    centred = SmoothColumns({name: columns[name] - mean for name, mean in means})
    centred.places = values if period is None else values % period
    return centred


def _choose_knots(values: Array, k: int, period: float | None) -> Array:
    """Return up to k evenly spaced quantiles of the distinct values. A cycle's ends are both."""
    k = check_whole("k", k, FEWEST_KNOTS)
    if k > MOST_KNOTS:
        raise ValueError(f"k can be at most {MOST_KNOTS}, not {k}")
    if period is not None and not (isinstance(period, Real) and 0 < period < np.inf):
        raise ValueError(f"period must be a positive number, not {period!r}")
    distinct = _distinct(values if period is None else values % period)
    if len(distinct) < FEWEST_KNOTS:
        raise ValueError(
            f"a curve needs {FEWEST_KNOTS} distinct values, and the rows used have only "
            f"{listing(distinct)}. Leave out s() around it"
        )
    if period is not None:
        distinct = _distinct(np.append(distinct, distinct[0] + period))
    knots = np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct))))
    gaps = np.diff(knots)
    if gaps.max() > WIDEST_GAP * np.median(gaps):
        raise ValueError(
            f"its values run from {listing(knots[:1])} to {listing(knots[-1:])} too unevenly for "
            "one curve, and a few lie far from the rest. Recode any that mean missing, or smooth "
            "np.arcsinh of it, which is like a log"
        )
    return knots


def _distinct(values: Array) -> Array:
    """Return the sorted distinct values, without those that differ only by rounding."""
    ordered = np.unique(values)
    if len(ordered) < 2:
        return ordered
    is_new = np.diff(ordered) > np.ptp(ordered) * 10.0**-DISTINCT_DIGITS
    return ordered[np.append(True, is_new)]


def _bends(values: Array, knots: Array, *, is_cyclic: bool) -> Array:
    """Return the bends at these values, in the shape (bends, values). They are 0 at both ends."""
    from scipy.interpolate import CubicSpline  # slow to load

    span = knots[-1] - knots[0]
    unit_knots = (knots - knots[0]) / span
    positions = (values - knots[0]) / span
    ends = "periodic" if is_cyclic else "natural"
    at_inner_knots = np.eye(len(knots))[:, 1:-1]
    cardinal = CubicSpline(unit_knots, at_inner_knots, bc_type=ends)
    root = np.linalg.cholesky(_penalty(unit_knots, cardinal(unit_knots, 2)))
    spline = CubicSpline(unit_knots, at_inner_knots @ np.linalg.inv(root).T, bc_type=ends)

    nearest = positions % 1 if is_cyclic else np.clip(positions, 0, 1)
    bends = spline(nearest)
    if not is_cyclic:
        beyond = np.flatnonzero(positions != nearest)
        bends[beyond] += spline(nearest[beyond], 1) * (positions - nearest)[beyond, None]
    return bends.T


def _penalty(knots: Array, second_derivatives: Array) -> Array:
    """Return the integrals of the products of second derivatives, which are linear between knots.

    `second_derivatives` has a row for each knot and a column for each curve.
    """
    middles = (second_derivatives[1:] + second_derivatives[:-1]) / 2
    rises = np.diff(second_derivatives, axis=0)
    gaps = np.diff(knots)
    return (middles.T * gaps) @ middles + (rises.T * gaps) @ rises / 12
