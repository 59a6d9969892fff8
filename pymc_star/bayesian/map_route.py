"""`fit(method="map")`: maximum likelihood by `pm.find_MAP` under flat priors."""

import numpy as np

from pymc_star.bayesian.model import assemble
from pymc_star.distribution.compat import find_map
from pymc_star.estimation.newton import Solution
from pymc_star.estimation.objective import Objective, Point


def fit_map(objective: Objective, start: Point, max_iter: int, maximum: float) -> Solution:
    """It counts as converged if it comes within 1e-6 of the log-likelihood `maximum`."""
    built = assemble(objective.data, objective, start, "flat", {})
    values, n_iter = find_map(built.model, max_iter)
    point = Point(np.array(values["beta"]), float(values["sigma"]), built.shape_of(values))
    evaluation = objective.evaluate(point)
    return Solution(point, evaluation, evaluation.value > maximum - 1e-6, n_iter)
