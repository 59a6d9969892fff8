"""Checks of a fit, a posterior, or any PyMC model with a `STAR` variable.

`specification` and `influence` take a fit. The others take as `result` a fit or a posterior from
`Regression`. For a hand-written model they take the result of `pm.sample` or `find_mle`, with
`model=` (or inside the model's with-block), and `var_name=` if the model has several observed
`STAR` variables.
"""

from pymc_star.diagnostics.counts import check, frequencies
from pymc_star.diagnostics.influential import influence
from pymc_star.diagnostics.score_tests import specification
from pymc_star.diagnostics.uniformity import loo_pit, residuals

__all__ = ["check", "frequencies", "influence", "loo_pit", "residuals", "specification"]
