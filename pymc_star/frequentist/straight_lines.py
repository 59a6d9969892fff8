"""The restriction that some splines are straight lines, for `test(..., nonlinear=True)`."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd
from scipy.linalg import orth

from pymc_star.core.common import Array, check_flags, listing, warn
from pymc_star.data.coefficients import PREFIXES
from pymc_star.data.dataset import Dataset
from pymc_star.data.encoder import Encoder
from pymc_star.data.smooths import LINE
from pymc_star.estimation.maximise import Restriction
from pymc_star.frequentist.hypotheses import hypothesis_items, read_hypothesis

FIXED_SPLINES = ("bs(", "cr(", "cs(")
ROUNDING = 1e-9
BARELY_CURVED = 1e-4  # of a column's range, by which it may leave a straight line
# Shares of a variable's range, dense enough near its ends for the knots of a skewed one.
_NEAR_AN_END = np.geomspace(1e-8, 0.5, 200)
GRID = np.concatenate([_NEAR_AN_END, np.linspace(0, 1, 2000), 1 - _NEAR_AN_END])


def read_restriction(
    data: Dataset, hypothesis: str | Sequence[str], *, all_terms: bool, nonlinear: bool
) -> Restriction:
    """Return the restriction that the arguments of `test` state."""
    check_flags(all_terms=all_terms, nonlinear=nonlinear)
    coefficients = data.coefficients
    whole = read_hypothesis(coefficients, hypothesis, all_terms=all_terms or nonlinear)
    if not nonlinear:
        return whole
    names = hypothesis_items(hypothesis)
    bends = [
        bend
        for smooth in coefficients.smooths
        if any(coefficients.names_curve(name, smooth.term, smooth.variables) for name in names)
        for bend in smooth.bends
    ]
    rows = list(whole.rows[whole.rows[:, bends].any(axis=1)])
    rows += _fixed_spline_rows(data, np.asarray(whole.rows.any(axis=0)), names)
    if not rows:
        raise ValueError(
            f"nonlinear=True tests whether a term s(), bs() or cr() bends, and {hypothesis!r} is "
            "in none, or only multiplies one. Write it as s(x), or test a term such as I(x**2) by "
            "its name."
        )
    for name in names:
        _warn_of_curves_left(data, name)
    return Restriction(np.array(rows), np.zeros(len(rows)))


def _warn_of_curves_left(data: Dataset, name: str) -> None:
    """Warn if the model can still bend in a named variable once its splines are straight."""
    curves = []
    for block, design in data.coefficient_designs.items():
        encoder = design.encoder
        distinct_factors = dict.fromkeys(chain(*encoder.factors.values()))
        for factor in distinct_factors:
            if name in encoder.factor_uses(factor) and _stays_curved(data, encoder, factor):
                curves.append(PREFIXES[block] + factor)
    if curves:
        warn(
            f"This is not a test that the model is straight in {name!r}, since {listing(curves)} "
            "can still bend in it once every spline is a line in its own argument. For that test, "
            f"give {name!r} only a spline of itself. If you meant this one, name the spline's term."
        )


def _stays_curved(data: Dataset, encoder: Encoder, factor: str) -> bool:
    """Say whether a factor is other than a line in its variable, without any spline's bends."""
    variable, *others = encoder.factor_uses(factor)
    is_smooth = any(smooth.term == factor for smooth in encoder.smooths)
    if others:
        return is_smooth
    if factor.startswith(FIXED_SPLINES):  # `_bends` straightens it, or refuses
        return False
    if encoder.is_categorical(factor):
        return True
    if not data.is_numeric(variable):  # a date has no line of its own to compare with
        return False
    values = encoder.values(factor, _grid(data, variable))
    if is_smooth:
        values = values.get(LINE, GRID)  # a cycle has no line
    columns = pd.DataFrame(values).to_numpy(dtype=float)
    spread = np.ptp(columns, axis=0) + np.abs(columns).max(axis=0) * ROUNDING
    return not (np.abs(_off_a_line(columns)) <= BARELY_CURVED * spread).all()


def _grid(data: Dataset, variable: str) -> pd.DataFrame:
    """Return the values of a variable at `GRID`."""
    low, high, *_ = data.extremes(variable)
    return pd.DataFrame({variable: np.clip(low + (high - low) * GRID, low, high)})


def _off_a_line(columns: Array) -> Array:
    """Return the residuals of columns along `GRID` from their straight lines."""
    lines = orth(np.column_stack([np.ones(len(GRID)), GRID]))
    return np.asarray(columns - lines @ (lines.T @ columns))


def _fixed_spline_rows(data: Dataset, is_tested: Array, names: list[str]) -> Iterator[Array]:
    """Yield the equations that straighten the fixed spline of each term that is tested whole."""
    coefficients = data.coefficients
    unit_rows = np.eye(len(coefficients.columns))
    for block, design in data.coefficient_designs.items():
        encoder = design.encoder
        start = coefficients.blocks.index(block)
        for term, factors in encoder.factors.items():
            label = PREFIXES[block] + term
            splines = [
                factor
                for factor in factors
                for name in names
                if factor.startswith(FIXED_SPLINES)
                and coefficients.names_curve(name, label, encoder.factor_uses(factor))
            ]
            if not (splines and is_tested[coefficients.terms[label]].all()):
                continue
            spline = splines[0]
            for positions in encoder.copies(term, spline).values():
                bends = _bends(data, encoder, spline, list(positions))
                yield from bends @ unit_rows[start + np.array(list(positions.values()))]


def _bends(data: Dataset, encoder: Encoder, spline: str, keys: list[str]) -> Array:
    """Return the combinations of a spline's coefficients that are 0 just when it is straight."""
    variable, *others = encoder.factor_uses(spline)
    if not others:
        grid = _grid(data, variable)
        by_key = {str(key): column for key, column in encoder.values(spline, grid).items()}
        columns = np.column_stack([by_key[key] for key in keys])
        curved = orth(_off_a_line(columns).T, ROUNDING).T
        if len(curved) < np.linalg.matrix_rank(columns - columns.mean(axis=0), rtol=ROUNDING):
            return curved
    raise ValueError(
        f"nonlinear=True cannot test {spline!r}, since no straight line in {variable!r} is among "
        "its curves. Compute the spline's argument as a column of the data."
    )
