"""Average effects of the variables, on the scale of the counts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_star.core.common import Array, check_choice
from pymc_star.core.moments import tabulated_mean
from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset


class Contrast(NamedTuple):
    """Two versions of the design, stored as their changes in the columns that change."""

    name: str
    description: str
    columns: Array
    changes: Array  # (2, rows, columns): from, then to
    distance: Array | float  # what the difference of the predictions is divided by


def contrasts(data: Dataset, names: Any) -> list[Contrast]:
    variables = data.variables
    if names is None:
        names = [name for name in data.encoder.variables if variables[name].nunique() > 1]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        check_choice("variable", name, variables.columns)
    return [contrast for name in names for contrast in _contrasts_of(data, variables, name)]


def _contrasts_of(data: Dataset, variables: pd.DataFrame, name: str) -> Iterator[Contrast]:
    column = variables[name]

    def design(values: Any) -> Array:
        changed = variables.copy(deep=False)
        changed[name] = pd.Series(values, column.index, dtype=column.dtype)
        return data.encoder.matrix(changed)

    def contrast(label: str, text: str, start: Array, end: Array, distance: Any = 1.0) -> Contrast:
        where = np.flatnonzero((start != data.X).any(axis=0) | (end != data.X).any(axis=0))
        changes = np.stack([start[:, where], end[:, where]]) - data.X[:, where]
        return Contrast(label, text, where, changes, distance)

    if (levels := data.source.levels(name)) is not None:
        base = design(levels[0])
        for level in levels[1:]:
            label = name if column.dtype == bool else f"{name}[{_text(level)}]"
            yield contrast(label, f"{_text(level)} vs {_text(levels[0])}", base, design(level))
        return
    if column.dtype.kind != "f":
        raise ValueError(f"Column {name!r} has no unit to give an effect in. Make it a number.")
    x = column.to_numpy()
    if np.isin(x, (0, 1)).all():
        yield contrast(name, "1 vs 0", design(0.0), design(1.0))
        return

    def nudge(h: float) -> tuple[Array, Array, Array]:
        # Inside the observed range, where splines and logs are defined.
        step = h * (np.minimum(x.std(), x) if x.min() > 0 else x.std())
        low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
        return design(low), design(high), high - low

    low, high, distance = nudge(1e-4)
    # A term that jumps, such as I(age >= 65), moves as much for half the nudge, or not at all.
    finer = nudge(5e-5)
    moved, half_moved = np.abs(high - low).max(axis=0), np.abs(finer[1] - finer[0]).max(axis=0)
    flat = any(
        not moved[where].any()
        for term, where in data.encoder.terms.items()
        if name in data.encoder.uses(term)
    )
    if flat or (half_moved > 0.9 * moved).any():
        yield contrast(name, "+1", data.X, design(x + 1))
    else:
        yield contrast(name, "per unit", low, high, distance)


def _text(level: Any) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def average_effects(
    data: Dataset,
    changes: list[Contrast],
    beta: Array,
    sigma: float,
    g: Transformation,
    at_least: int | None,
) -> Array:
    latent, n = data.rows.latent(beta, sigma, g), len(data.y)
    effects: list[float] = []
    batch = max(500_000 // n, 1)  # contrasts that share one table of the mean
    for start in range(0, len(changes), batch):
        group = changes[start : start + batch]
        mu = latent.mu + np.array([c.changes @ beta[c.columns] for c in group])
        if at_least is None:
            sd = np.broadcast_to(latent.sigma, mu.shape).ravel() if np.ndim(latent.sigma) else sigma
            values = tabulated_mean(g, data.y_max, mu.ravel(), sd).reshape(mu.shape)
        else:
            values = ndtr(-latent._replace(mu=mu).cut(at_least))
        for c, (before, after) in zip(group, values, strict=True):
            effects.append(np.average((after - before) / c.distance, weights=data.case_weights))
    return np.array(effects)
