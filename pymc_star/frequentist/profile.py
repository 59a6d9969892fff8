"""Likelihood-ratio statistics and profile-likelihood intervals."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_star.core.common import Array, listing, warn
from pymc_star.core.transformations.box_cox import LAM_RANGE
from pymc_star.estimation.families import BoxCoxFamily
from pymc_star.estimation.newton import NoMaximumError, Solution, maximise
from pymc_star.estimation.objective import Objective, Point

PRECISION = 3e-5  # of the restricted fits, whose maxima are then right to about its cube


@dataclass(frozen=True)
class Profiler:
    """Refits with coefficients held, starting where the quadratic approximation points."""

    objective: Objective
    best: Point
    value: float
    root: Array  # of the model-based covariance

    def _refit(self, start: Point, held: list[int], values: Array) -> Solution:
        """Move from `start` to `beta[held] = values` along the regression of all on those."""
        objective, p = self.objective, len(start.beta)
        rows = self.root[held]
        size = np.linalg.norm(rows, axis=1)
        change = (
            self.root @ np.linalg.lstsq(rows / size[:, None], (values - start.beta[held]) / size)[0]
        )
        shape = start.shape + np.clip(change[p + 1 :], -1, 1)
        shape[:1] = np.clip(shape[:1], *LAM_RANGE)
        if isinstance(objective.family, BoxCoxFamily) and abs(change[p]) > 0.2 * start.sigma:
            point = start._replace(beta=start.beta.copy())  # too far along a curved ridge
        else:
            sigma = start.sigma * math.exp(np.clip(change[p] / start.sigma, -1, 1))
            point = Point(start.beta + change[:p], sigma, shape)
        point.beta[held] = values
        solution = maximise(objective, point, held, precision=PRECISION)
        if not solution.converged:
            names = listing(objective.data.encoder.columns[j] for j in held)
            warn(f"The fit with {names} held fixed did not converge. Use method='wald' instead.")
        return solution

    def _statistic(self, restricted: Solution) -> float:
        if not restricted.converged:
            return math.nan
        return max(2 * (self.value - restricted.value), 0.0)

    def statistic(self, held: list[int]) -> float:
        """Twice the log-likelihood lost when these coefficients are zero."""
        return self._statistic(self._refit(self.best, held, np.zeros(len(held))))

    def limit(self, j: int, z: float) -> float:
        """The value of coefficient j at which the signed root of the statistic is z.

        The root is nearly linear in the coefficient, so Newton's method on it needs a step or
        two. The profile's slope is the restricted fit's remaining gradient.
        """
        point, row = self.best, self.objective.basis.T[j]
        estimate, error = point.beta[j], math.copysign(np.linalg.norm(self.root[j]), z)
        inside, outside, x = 0.0, math.inf, abs(z)  # distances in standard errors
        for _ in range(100):
            try:
                fit = self._refit(point, [j], np.array([estimate + x * error]))
            except NoMaximumError:
                return math.copysign(math.inf, z)
            point, root = fit.point, math.sqrt(self._statistic(fit))
            if math.isnan(root):
                return math.nan
            slope = -error * (fit.evaluation.gradient[: len(row)] @ row) / (row @ row) / point.sigma
            inside, outside = (x, outside) if root < abs(z) else (inside, x)
            step = (abs(z) - root) * root / slope if slope > 0 and root > 0 else math.inf
            if abs(step) < 1e-4 * x:
                return float(estimate + (x + step) * error)
            if inside < x + step < min(outside, 4 * x):
                x += step
            else:
                x = 4 * x if outside == math.inf else 0.5 * (inside + outside)
        return math.copysign(math.inf, z) if outside == math.inf else float(estimate + x * error)
