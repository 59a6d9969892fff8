"""The information by which smooths are judged, in a model whose sigma has predictors.

A row's 1 / sigma is the exponential of those predictors. That bending puts the row's own score into
its information, which has no effect on average. But a few rows may carry a stretch of a curve, and
their information can then be near 0 or negative. Without the bending it is never negative.
"""

import numpy as np

from pymc_star.core.common import chunks
from pymc_star.estimation.blockwise import BLOCK
from pymc_star.estimation.newton import Solution
from pymc_star.estimation.objective import Objective


def without_sigma_bending(objective: Objective, solution: Solution) -> Solution:
    """Return the solution with that information. Any other model keeps its own."""
    if objective.sigma_basis is None or not objective.strengths:
        return solution
    W = objective.sigma_basis.design
    scores = objective.scores(solution.point)
    bending = sum(W[rows].T @ scores.along(None, rows) for rows in chunks(len(W), BLOCK))

    gamma = objective.layout["gamma"]
    information = np.array(solution.evaluation.information)
    information[gamma] -= bending
    information[:, gamma] = information[gamma].T
    return solution._replace(evaluation=solution.evaluation._replace(information=information))
