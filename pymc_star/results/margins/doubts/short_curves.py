"""The warning that one level's smooth curve is read where only other levels have rows."""

from collections import Counter

import numpy as np

from pymc_star.core.common import warn
from pymc_star.data.dataset import Dataset
from pymc_star.results.margins.doubts.formula_reliance import BEYOND_THE_DATA, FEW_ROWS
from pymc_star.results.margins.plan import Comparison, Plan


def warn_of_short_curves(plan: Plan) -> None:
    """Warn for each smooth that is split by levels, if some lack the rows that are asked for."""
    for x, by in _split_variables(plan.population.data):
        short: dict[object, str] = {}
        for comparison in plan.comparisons:
            short |= _short_levels(plan, comparison, x, by)
        if short:
            ranges = "; ".join(f"{level!r} has {extent}" for level, extent in short.items())
            warn(
                f"A curve in {x!r} is read beyond the rows of its own level of {by!r}: {ranges}. "
                f"Out there the estimate rests on the formula alone. Set {x!r} within that range."
            )


def _split_variables(data: Dataset) -> list[tuple[str, str]]:
    """Return each number that has a curve for each level of a column, with that column."""
    if not any(encoder.smooths for encoder in data.encoders.values()):
        return []  # as for a hand-written model, which has no coefficients
    coefficients = data.coefficients
    n_curves = Counter(smooth.term for smooth in coefficients.smooths if smooth.line)
    pairs = set()
    for term, n in n_curves.items():
        variables = coefficients.variables[term]
        if data.has_rows and n > 1 and len(variables) == 2:
            x, by = variables
            if data.is_numeric(x) and data.variables[by].nunique() == n:
                pairs.add((x, by))
    return sorted(pairs)


def _short_levels(plan: Plan, comparison: Comparison, x: str, by: str) -> dict[object, str]:
    """Return the range of x in each level whose curve this comparison reads outside it."""
    values = comparison.set_values.get(x)
    levels = comparison.set_values.get(by)
    if values is None and levels is None:
        return {}
    rows = plan.population.variables
    numbers = np.array(values or rows[x].quantile([FEW_ROWS, 1 - FEW_ROWS]), dtype=float)
    fitted = plan.population.data.variables
    slack = BEYOND_THE_DATA * (fitted[x].max() - fitted[x].min())
    # Values beyond all the rows are not peculiar to a level.
    numbers = np.clip(numbers, fitted[x].min(), fitted[x].max())
    ranges = fitted.groupby(by, observed=True)[x].agg(["min", "max"])
    ranges = ranges[ranges.index.isin(levels or rows[by])]
    return {
        level: f"{low:.6g} to {high:.6g}"
        for level, low, high in ranges.itertuples()
        if numbers.min() < low - slack or numbers.max() > high + slack
    }
