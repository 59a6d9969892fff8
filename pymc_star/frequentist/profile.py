"""Likelihood-ratio statistics and profile-likelihood intervals, within one part of a model."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_star.core.common import Array, listing, warn
from pymc_star.estimation.boundedness import NoMaximumError
from pymc_star.estimation.fitting import PartFit
from pymc_star.estimation.maximise import Restriction, maximise
from pymc_star.estimation.newton import Solution
from pymc_star.estimation.parameters import Parameters

PRECISION = 3e-5  # of the restricted fits, whose maxima are then right to about its cube
BORROWING_SIZE = 100_000  # entries of X from which the maximum's information is worth reusing
LONGEST_LOG_STRETCH = 0.2  # of the latent scale, beyond which a line leaves Box-Cox's curved ridge
LIMIT_PRECISION = 1e-4  # of the last step toward a limit, relative to the limit's distance
MOST_LIMIT_STEPS = 100
MOST_GROWTH = 4  # of the distance in one step, while the limit has not been passed


@dataclass(frozen=True)
class Profiler:
    """Refits one part under restrictions on its coefficients. `best` is its free maximum."""

    best: PartFit

    def statistic(self, restriction: Restriction) -> float:
        """Return twice the log-likelihood that is lost under a restriction."""
        return self._statistic(self._refit(self.best.point, restriction))

    def limit(self, j: int, signed_root: float) -> float:
        """Return the value of coefficient j at which the statistic has this signed root.

        The root is nearly linear in the coefficient, so Newton's method on it needs a step or two.
        The limit is infinite if the profile never falls so far, and NaN if a refit fails.
        """
        target = abs(signed_root)
        contrast = np.eye(1, len(self._cov_factor), j)
        point = self.best.point
        estimate = point.coefficients[j]
        # Distances are in standard errors, toward the side of the limit.
        unit = math.copysign(np.linalg.norm(self._cov_factor[j]), signed_root)
        distance = target
        inside = 0.0
        outside = math.inf
        for _ in range(MOST_LIMIT_STEPS):
            held_at = np.array([estimate + distance * unit])
            try:
                restricted = self._refit(point, Restriction(contrast, held_at))
            except NoMaximumError:
                return math.copysign(math.inf, signed_root)
            point = restricted.point
            root = math.sqrt(self._statistic(restricted))
            if math.isnan(root):
                return math.nan
            if root < target:
                inside = distance
            else:
                outside = distance

            # The root is sqrt(2 loss), so its slope is that of the loss over the root.
            loss_slope = -unit * self._profile_slope(restricted, j)
            step = math.inf
            if loss_slope > 0 and root > 0:
                step = (target - root) * root / loss_slope
            if abs(step) < LIMIT_PRECISION * distance:
                return float(estimate + (distance + step) * unit)
            distance = _next_distance(distance, step, inside, outside)
        if outside == math.inf:
            return math.copysign(math.inf, signed_root)
        return float(estimate + distance * unit)

    @cached_property
    def _cov_factor(self) -> Array:
        """A factor of the model-based covariance of the part's coefficients."""
        return np.asarray(self.best.cov_factor[self.best.objective.layout.coefficients])

    def _statistic(self, restricted: Solution) -> float:
        if not restricted.converged:
            return math.nan
        return max(2 * (self.best.solution.value - restricted.value), 0.0)

    def _profile_slope(self, restricted: Solution, j: int) -> float:
        """Return the profile's derivative in coefficient j: the gradient that the refit left."""
        objective = self.best.objective
        by_step = objective.jacobian(restricted.point)[objective.layout.coefficients[j]]
        return float(restricted.evaluation.gradient @ by_step / (by_step @ by_step))

    def _refit(self, last_point: Parameters, restriction: Restriction) -> Solution:
        """Return the maximum under a restriction, starting near the last one that was found."""
        objective = self.best.objective
        start = self._start(last_point, restriction)
        nearby = self.best.evaluation if objective.data.X.size > BORROWING_SIZE else None
        solution = maximise(objective, start, restriction, precision=PRECISION, nearby=nearby)
        if not solution.converged:
            columns = np.array(objective.data.coefficients.columns)
            names = listing(columns[restriction.rows.any(axis=0)])
            warn(f"The fit with {names} held fixed did not converge. Use method='wald' instead.")
        return solution

    def _start(self, last_point: Parameters, restriction: Restriction) -> Parameters:
        """Return where the quadratic approximation puts the maximum under a restriction."""
        objective = self.best.objective
        # The shortest whitened step that closes the gaps loses the least log-likelihood.
        whitened = restriction.rows @ self._cov_factor
        errors = np.linalg.norm(whitened, axis=1)
        gaps = restriction.values - restriction.rows @ last_point.coefficients
        shortest = np.linalg.lstsq(whitened / errors[:, None], gaps / errors)[0]
        step = self.best.step_cov_factor @ shortest
        start = objective.tempered(last_point, step, objective.typical_sd(self.best.point))
        start = start.replace(shape=objective.family.clip(start.shape))

        log_stretch = math.log(objective.typical_sd(start) / objective.typical_sd(last_point))
        if objective.family.scale_follows_lam and abs(log_stretch) > LONGEST_LOG_STRETCH:
            start = last_point
        return start


def _next_distance(distance: float, step: float, inside: float, outside: float) -> float:
    """Take Newton's step if it stays in the bracket, and otherwise grow or bisect the bracket."""
    if inside < distance + step < min(outside, MOST_GROWTH * distance):
        return distance + step
    if outside == math.inf:
        return MOST_GROWTH * distance
    return (inside + outside) / 2
