"""Figures. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes.

`result`, `model` and `var_name` are as in `pymc_star.diagnostics`.
"""

from pymc_star.plots.counts import pmf, rootogram
from pymc_star.plots.estimates import forest, transformation
from pymc_star.plots.uniformity import loo_pit, qq, residuals

__all__ = ["forest", "loo_pit", "pmf", "qq", "residuals", "rootogram", "transformation"]
