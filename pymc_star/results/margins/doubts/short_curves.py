"""The warning that one level's smooth curve is read where only other levels have rows."""

from collections import Counter

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, warn
from pymc_star.data.dataset import Dataset
from pymc_star.results.margins.doubts.formula_reliance import BEYOND_THE_DATA, FEW_ROWS
from pymc_star.results.margins.plan import Comparison, Plan


def warn_of_short_curves(plan: Plan) -> None:
    """Warn for each smooth that is split by levels, if some lack the rows that are asked for."""
    data = plan.population.data
    if not (data.has_smooths and data.has_rows):
        return
    for x, by in _split_variables(data):
        ranges = data.variables.groupby(by, observed=True)[x].agg(["min", "max"])
        is_short = np.zeros(len(ranges), dtype=bool)
        for comparison in plan.comparisons:
            is_short |= _reads_beyond(plan, comparison, ranges, x, by)
        if is_short.any():
            extents = "; ".join(
                f"{level!r} has {low:.6g} to {high:.6g}"
                for level, low, high in ranges[is_short].itertuples()
            )
            warn(
                f"A curve in {x!r} is read beyond the rows of its own level of {by!r}: {extents}. "
                f"Out there the estimate rests on the formula alone. Set {x!r} within that range."
            )


def _split_variables(data: Dataset) -> list[tuple[str, str]]:
    """Return each number that has a curve for each level of a column, with that column."""
    coefficients = data.coefficients
    n_curves = Counter(smooth.term for smooth in coefficients.smooths if smooth.line)
    pairs = set()
    for term, n in n_curves.items():
        variables = coefficients.variables[term]
        if n > 1 and len(variables) == 2:
            x, by = variables
            if data.is_numeric(x) and data.variables[by].nunique() == n:
                pairs.add((x, by))
    return sorted(pairs)


def _reads_beyond(
    plan: Plan, comparison: Comparison, ranges: pd.DataFrame, x: str, by: str
) -> Array:
    """Return which levels' curves this comparison reads outside their `ranges` of x."""
    values = comparison.set_values.get(x)
    levels = comparison.set_values.get(by)
    rows = plan.population.variables
    outer_quantiles = [FEW_ROWS, 1 - FEW_ROWS]
    if values is not None:
        ends = np.quantile(np.array(values, dtype=float), [0, 1])
    elif levels is not None:
        ends = rows[x].quantile(outer_quantiles).to_numpy()
    else:  # each level is read at its own rows
        by_level = rows.groupby(by, observed=True)[x].quantile(outer_quantiles).unstack()
        ends = by_level.reindex(ranges.index).to_numpy().T

    # Values beyond all the rows are not peculiar to a level.
    lowest = ranges["min"].min()
    highest = ranges["max"].max()
    first, last = np.clip(ends, lowest, highest)
    slack = BEYOND_THE_DATA * (highest - lowest)
    starts_late = ranges["min"] > first + slack
    ends_early = ranges["max"] < last - slack
    is_read = ranges.index.isin(levels or rows[by])
    return np.asarray(is_read & (starts_late | ends_early))
