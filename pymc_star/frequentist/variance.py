"""The covariance of the estimates: model-based, sandwich or design-based."""

import numpy as np

from pymc_star.core.common import Array
from pymc_star.data.design import SurveyDesign
from pymc_star.estimation.fitting import information_root
from pymc_star.estimation.newton import Solution
from pymc_star.estimation.objective import Objective


def covariance_root(objective: Objective, solution: Solution) -> Array:
    """L such that L @ L.T is the covariance of (beta, sigma, shape).

    A root keeps the digits that the covariance of nearly collinear columns would lose.
    """
    root, point = information_root(objective, solution), solution.point
    if objective.data.is_pseudo and np.isfinite(root).all():
        values, vectors = np.linalg.eigh(root.T @ _score_variance(objective, solution) @ root)
        root = root @ vectors * np.sqrt(np.maximum(values, 0))
    p = len(point.beta)
    root[:p] = point.sigma * objective.basis.T @ root[:p]
    root[p] *= -point.sigma
    return root


def _score_variance(objective: Objective, solution: Solution) -> Array:
    design, scores = objective.data.design, objective.scores(solution.point)
    if design is None:
        return np.asarray(sum(block.T @ block for _, block in scores))
    totals = np.zeros((len(design.stratum), len(solution.evaluation.gradient)))
    for rows, block in scores:
        np.add.at(totals, design.psu[rows], block)
    return _between_psus(totals, design)


def _between_psus(totals: Array, design: SurveyDesign) -> Array:
    """The variance of a total over PSUs drawn with replacement within strata."""
    sizes = np.bincount(design.stratum)
    lonely = sizes == 1
    means = np.zeros((len(sizes), totals.shape[1]))
    np.add.at(means, design.stratum, totals)
    means /= sizes[:, None]
    factor = sizes / np.maximum(sizes - 1, 1)
    if design.lonely_psu == "adjust":
        means[lonely] = totals.mean(axis=0)
    elif design.lonely_psu == "average":
        factor *= len(sizes) / (~lonely).sum()
    deviations = (totals - means[design.stratum]) * np.sqrt(factor[design.stratum, None])
    return deviations.T @ deviations
