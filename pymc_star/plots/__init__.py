"""Figures. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes.

`result`, `model` and `var_name` are as in `pymc_star.diagnostics`.
"""

from pymc_star.plots.adjusted import margins
from pymc_star.plots.counts import pmf, rootogram
from pymc_star.plots.estimates import forest, transformation
from pymc_star.plots.uniformity import loo_pit, qq, residuals
from pymc_star.plots.units import caterpillar, influence

__all__ = [
    "caterpillar",
    "forest",
    "influence",
    "loo_pit",
    "margins",
    "pmf",
    "qq",
    "residuals",
    "rootogram",
    "transformation",
]
