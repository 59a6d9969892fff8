"""Newton's method with step halving, in the step coordinates of `objective.py`.

The *gain* of a step is `step @ gradient`: twice the rise in the log-likelihood that the quadratic
approximation predicts. Steps are measured in typical SDs and the designs are orthonormal, so one
set of thresholds serves every table.
"""

from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array
from pymc_star.core.halving import halve_step
from pymc_star.core.transformations.box_cox import LAM_RANGE
from pymc_star.estimation.boundedness import (
    NEARLY_FLAT_INFORMATION,
    check_bounded,
    check_imperfect,
    solve,
)
from pymc_star.estimation.objective import Evaluation, Objective
from pymc_star.estimation.parameters import Parameters

MAX_ITER = 200
PRECISION = 1e-6  # the last step, in SDs; it is taken, so the error left is about its square

# Borrowed information is given up when a gain is above this share of the one before, or after
# this many steps. Fresh information is then the faster way.
SLOW_CONTRACTION = 0.02
MOST_BORROWED_STEPS = 5
# The same for approximate information, which secant updates improve as they go. They are trusted
# only over steps up to this many SDs.
SLOW_SECANT_CONTRACTION = 0.25
LONGEST_SECANT_STEP = 0.3

# A search that still runs after this many steps, with gains below this, may be running off to
# infinity along a flat direction.
USUAL_STEPS = 5
FLAT_GAIN = 1e-6

# When rounding ends the search. A gain below the relative one cannot be seen in the value, which a
# held coefficient can make enormous; the slack keeps that rule away from ordinary values.
RELATIVE_ROUNDING = 1e-15
ABSOLUTE_SLACK = 1e-6
# It has also ended when a step this short fails to halve a gain this small, for each observation.
STALLED_STEP = 1e-4
STALLED_GAIN = 1e-11

# The first trial of a step multiplies the typical SD by at most 10, and other factors by e^2.
MOST_INVERSE_SD_FALL = 0.9
LONGEST_LOG_STEP = 2.0
SUFFICIENT_RISE = 1e-4  # Armijo's share of the gain, that a trial must deliver
# With a gain below this for each observation, a trial may lose this share of the value to noise.
NOISY_GAIN = 1e-8
RELATIVE_NOISE = 1e-9

LAM_AT_END = 1e-12  # the distance from an end of its range at which lam is there
LEAST_EIGENVALUE = 1e-13  # of the largest, where the information is singular


class Solution(NamedTuple):
    """Where a search ended."""

    point: Parameters
    evaluation: Evaluation  # within one last, negligible step of `point`
    converged: bool
    n_iter: int

    @property
    def value(self) -> float:
        """The penalised log-likelihood at the point."""
        return self.evaluation.value


def newton_step(evaluation: Evaluation, directions: Array) -> Array:
    """Return the step along `directions` to the top of the quadratic approximation.

    Where the information is not positive definite, its convex part stands in for it, with every
    eigenvalue made positive.
    """
    gradient = directions.T @ evaluation.gradient
    step = solve(directions.T @ evaluation.information @ directions, gradient)
    if step is None:
        information = directions.T @ evaluation.convex_information @ directions
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        floor = LEAST_EIGENVALUE * max(eigenvalues[-1], 1)
        step = eigenvectors @ (gradient @ eigenvectors / np.maximum(abs(eigenvalues), floor))
    return directions @ step


def newton(
    objective: Objective,
    point: Parameters,
    directions: Array,
    max_iter: int = MAX_ITER,
    precision: float = PRECISION,
    nearby: Evaluation | None = None,
) -> Solution:
    """Maximise the objective from a point, keeping any Box-Cox power in its range.

    Parameters
    ----------
    objective : Objective
    point : Parameters
        The start. A variance of group effects that is near 0 starts a little above that.
    directions : array of shape (parameters, k)
        An orthonormal basis of the steps that are allowed, from `Objective.directions`.
    max_iter : int
        The most steps.
    precision : float
        The length, in SDs, of a step that ends the search.
    nearby : Evaluation, optional
        An evaluation near the maximum. Its information is borrowed for as long as the steps shrink
        fast with it.

    Raises
    ------
    NoMaximumError
        If the likelihood keeps rising along some direction.
    """
    search = _Search(objective, objective.off_zero(point), directions, nearby)
    for iteration in range(1, max_iter + 1):
        step = search.propose_step(iteration)
        if search.gain_of(step) < FLAT_GAIN and iteration > USUAL_STEPS:
            check_bounded(objective, search.evaluation, directions)
        if search.is_last_step(step, precision):
            return search.finish(step, iteration)
        if not search.take(step):
            break
    if max_iter >= MAX_ITER:  # with fewer, the caller has only asked for a rough answer
        search.explain_failure()
    return search.give_up(iteration)


class _Search:
    """The state of one run of Newton's method, and its steps."""

    def __init__(
        self, objective: Objective, point: Parameters, directions: Array, nearby: Evaluation | None
    ) -> None:
        self.objective = objective
        self.directions = directions
        self.point = point
        self.evaluation = objective.evaluate(point, nearby)
        self.is_borrowing = nearby is not None  # whether the information is from another point
        self.may_end_borrowing = nearby is not None
        self.last_gain = np.inf
        self.gain_to_halve = np.inf  # the last gain, if that step was already very short

        layout = objective.layout
        self.n_obs = objective.data.nobs
        self.sigma_position = layout.start("sigma")
        self.settling_positions = layout.positions("beta", "sigma", "gamma", "group_factors")
        log_shapes = layout.start("shape") + objective.family.free_besides_lam
        self.log_positions = np.append(layout.positions("gamma"), log_shapes)
        lam_position = objective.lam_position
        self.moves_lam = lam_position is not None and bool(directions[lam_position].any())

    def gain_of(self, step: Array) -> float:
        """Return twice the rise that the quadratic approximation predicts for a Newton step."""
        return float(step @ self.evaluation.gradient)

    def propose_step(self, iteration: int) -> Array:
        """Return the next step, after renewing borrowed information that no longer serves."""
        step = newton_step(self.evaluation, self.directions)
        if self.is_borrowing and self._borrowing_is_slow(step, iteration):
            self._renew_information()
            step = newton_step(self.evaluation, self.directions)
        return self._within_lam_range(step) if self.moves_lam else step

    def _borrowing_is_slow(self, step: Array, iteration: int) -> bool:
        gain = self.gain_of(step)
        if not self.objective.has_exact_information:
            return gain > SLOW_SECANT_CONTRACTION * self.last_gain
        return gain > SLOW_CONTRACTION * self.last_gain or iteration > MOST_BORROWED_STEPS

    def _renew_information(self) -> None:
        self.evaluation = self.objective.evaluate(self.point)
        self.is_borrowing = False
        self.may_end_borrowing = False

    def _within_lam_range(self, step: Array) -> Array:
        """Return the step, shortened to end at lam's limit, or with lam held if it is there."""
        position = self.objective.lam_position
        lam = self.objective.family.lam(self.point.shape)
        lowest, highest = LAM_RANGE
        if lowest <= lam + step[position] <= highest:
            return step
        room = np.clip(lam + step[position], lowest, highest) - lam
        if abs(room) < LAM_AT_END:
            holding_lam = self.directions[:, self.directions[position] == 0]
            return newton_step(self.evaluation, holding_lam)
        self.gain_to_halve = np.inf  # a shortened step is no sign of a stall
        return step * (room / step[position])

    def _length_of(self, step: Array) -> float:
        """Return a step's length without its shape block, where weak heap effects settle late."""
        return float(np.linalg.norm(step[self.settling_positions]))

    def is_last_step(self, step: Array, precision: float) -> bool:
        """Return whether the step is within the precision, or as short as rounding allows."""
        gain = self.gain_of(step)
        tolerance = max(precision, 2 * self.evaluation.resolution)
        is_short = gain < self.n_obs * tolerance**2 and self._length_of(step) < tolerance
        is_lost_in_rounding = gain < RELATIVE_ROUNDING * abs(self.evaluation.value) - ABSOLUTE_SLACK
        has_stalled = self.gain_to_halve / 2 < gain < STALLED_GAIN * self.n_obs
        return bool(is_short or is_lost_in_rounding or has_stalled)

    def take(self, step: Array) -> bool:
        """Move along the step, halving it until the value rises. Return whether it ever did."""
        start = self.evaluation
        gain = self.gain_of(step)
        self.last_gain = gain
        is_very_short = self._length_of(step) < STALLED_STEP and not self.is_borrowing
        self.gain_to_halve = gain if is_very_short else np.inf

        noise = self.n_obs * start.resolution
        if gain < NOISY_GAIN * self.n_obs:
            noise += RELATIVE_NOISE * abs(start.value)
        uses_secant = (
            not self.objective.has_exact_information and np.linalg.norm(step) < LONGEST_SECANT_STEP
        )
        borrows = uses_secant or (self.is_borrowing and self.objective.has_exact_information)

        def evaluate(length: float) -> tuple[Parameters, Evaluation]:
            with np.errstate(all="ignore"):  # a wild trial may overflow, and is then rejected
                point = self._moved(length * step)
                return point, self.objective.evaluate(point, start if borrows else None)

        def rises_enough(trial: tuple[Parameters, Evaluation], length: float) -> bool:
            value = trial[1].value
            least = start.value + SUFFICIENT_RISE * length * gain - noise
            return bool(np.isfinite(value) and value >= least)

        trial = halve_step(evaluate, rises_enough, self._first_length(step))
        if not trial.accepted:
            return False
        self.point, self.evaluation = trial.result
        self.is_borrowing = bool(borrows)
        if uses_secant:
            self.evaluation = self._secant_update(start, trial.length * step)
        return True

    def _first_length(self, step: Array) -> float:
        """Return the share of a step to try first, so that no SD or factor of g changes wildly."""
        for_sigma = -step[self.sigma_position] / MOST_INVERSE_SD_FALL
        for_logs = np.abs(step[self.log_positions]).max(initial=0) / LONGEST_LOG_STEP
        return float(1 / max(1.0, for_sigma, for_logs))

    def _moved(self, step: Array) -> Parameters:
        point = self.objective.move(self.point, step)
        if not self.moves_lam:
            return point
        return point.replace(shape=self.objective.family.clip(point.shape))  # rounding overshoots

    def _secant_update(self, before: Evaluation, step: Array) -> Evaluation:
        """Return the evaluation, with information that explains the gradient's fall along a step.

        This is the BFGS update.
        """
        fall = before.gradient - self.evaluation.gradient
        predicted_fall = before.information @ step
        if not (step @ fall > 0 and step @ predicted_fall > 0):
            return self.evaluation
        added = np.outer(fall, fall) / (step @ fall)
        removed = np.outer(predicted_fall, predicted_fall) / (step @ predicted_fall)
        return self.evaluation._replace(information=before.information + added - removed)

    def _needs_final_information(self) -> bool:
        """Return whether the information is from secants, where the caller expects the point's."""
        return self.is_borrowing and not self.may_end_borrowing

    def finish(self, step: Array, n_iter: int) -> Solution:
        """Take the last step, and predict the value and the gradient after it."""
        point = self._moved(step)
        if self._needs_final_information():
            evaluation = self.objective.evaluate(point)
        else:
            evaluation = self.evaluation._replace(
                value=self.evaluation.value + self.gain_of(step) / 2,
                gradient=self.evaluation.gradient - self.evaluation.information @ step,
            )
        if not (self.is_borrowing and self.may_end_borrowing):
            check_bounded(self.objective, evaluation, self.directions)
        return Solution(point, evaluation, True, n_iter)

    def explain_failure(self) -> None:
        """Raise a `NoMaximumError` if the lack of a maximum is why the search has not ended."""
        check_bounded(self.objective, self.evaluation, self.directions)
        n_unrestricted = self.objective.directions(lam=self.moves_lam).shape[1]
        if self.directions.shape[1] >= n_unrestricted:
            check_imperfect(self.objective, self.point)
            check_bounded(self.objective, self.evaluation, self.directions, NEARLY_FLAT_INFORMATION)

    def give_up(self, n_iter: int) -> Solution:
        """Return the present point as a solution that has not converged."""
        if self._needs_final_information():
            self._renew_information()
        return Solution(self.point, self.evaluation, False, n_iter)
