"""The search for the strength of each smooth's penalty, by its marginal likelihood.

Each round takes the quadratic approximation at the present maximum, finds the best strengths for
it with no pass over the rows, and moves to the new maximum. See docs/method/smooths.md.
"""

from dataclasses import replace

import numpy as np

from pymc_star.core.common import Array, warn
from pymc_star.estimation.evidence import Evidence, Quadratic, terms_quadratic
from pymc_star.estimation.maximise import maximise
from pymc_star.estimation.newton import MAX_ITER, PRECISION, Solution
from pymc_star.estimation.objective import Objective
from pymc_star.estimation.parameters import Parameters
from pymc_star.estimation.sigma_bending import without_sigma_bending
from pymc_star.estimation.variance import total_variance

FIRST_STRENGTH = 1e-3  # of the bends' sum of squares, which leaves a curve about 5 df
STIFFNESS_BESIDE_SIGMA = 1e6  # by which that is multiplied if sigma has predictors
ROUGH = 0.01  # the precision of the maxima that only guide the search
SETTLED = 0.01  # the change in any curve's effective df that ends the search
MOST_ROUNDS = 60
UNDAMPED_ROUNDS = 8  # after which the steps shrink, lest the search swing between two strengths
MOST_SWEEPS = 30  # over the smooths, in one round

# The prior variances that are tried, over the largest information about a bend. At the least of
# them, a curve has 1.001 df and is a straight line.
RELATIVE_VARIANCES = np.geomspace(1e-3, 1e13, 161)
REFINEMENT = np.geomspace(10**-0.1, 10**0.1, 201)  # around the best of those
LEAST_INFORMATION = 1e-9  # of the first strength: a smooth with less cannot bend in its rows


def with_first_strengths(objective: Objective) -> Objective:
    """Return the objective with the penalties from which the search starts.

    If sigma has predictors, the curves start nearly straight. Freer ones could pass through an
    outlying row and take its sigma toward 0, from where the search does not come back.
    """
    stiffness = 1 if objective.sigma_basis is None else STIFFNESS_BESIDE_SIGMA
    strengths = {label: stiffness * first for label, first in _first_strengths(objective).items()}
    return replace(objective, strengths=strengths)


def _first_strengths(objective: Objective) -> dict[str, float]:
    data = objective.data
    if not data.has_smooths:
        return {}
    weights = data.weights_or_ones
    designs = [design.values for design in data.coefficient_designs.values()]
    squares = np.concatenate([np.einsum("i,ij,ij->j", weights, X, X) for X in designs])
    return {
        smooth.label: FIRST_STRENGTH * float(squares[smooth.bends].sum()) or 1.0
        for smooth in data.coefficients.smooths
    }


def maximise_smoothly(
    objective: Objective, point: Parameters, max_iter: int = MAX_ITER, precision: float = PRECISION
) -> tuple[Objective, Solution]:
    """Choose the strengths of any smooths, and return their objective with its maximum."""
    n_iter = 0
    if objective.strengths:
        objective, point, n_iter = _search(objective, point)
    solution = maximise(objective, point, max_iter=max_iter, precision=precision)
    return objective, solution._replace(n_iter=n_iter + solution.n_iter)


def _search(objective: Objective, point: Parameters) -> tuple[Objective, Parameters, int]:
    """Return the objective with the best strengths, a point near its maximum, and the steps."""
    n_iter = 0
    floors = LEAST_INFORMATION * np.array([*_first_strengths(objective).values()])
    for n_rounds in range(MOST_ROUNDS):
        solution = maximise(objective, point, precision=ROUGH)
        point = solution.point
        n_iter += solution.n_iter
        bends = Bends(objective, solution)
        best, change = bends.best_strengths(floors)
        step = 1 / max(n_rounds - UNDAMPED_ROUNDS, 1) ** 0.5
        strengths = bends.strengths * (best / bends.strengths) ** step
        objective = replace(
            objective, strengths=dict(zip(bends.labels, strengths.tolist(), strict=True))
        )
        if step * change < SETTLED or not solution.converged:
            return objective, point, n_iter
    warn(
        "The smoothness of the terms s(...) did not settle, so the curves may be more or less "
        "wiggly than is best. Lower their k, or use fixed splines such as cr(x, df=4)."
    )
    return objective, point, n_iter


class Bends:
    """What the rows say of all the smooths' bends near a maximum, apart from their penalty.

    Attributes
    ----------
    labels : list of str
        The smooths.
    strengths : array of shape (smooths,)
        Those that the objective has.
    """

    def __init__(self, objective: Objective, solution: Solution) -> None:
        smooths = objective.data.coefficients.smooths
        point = solution.point
        self.labels = [smooth.label for smooth in smooths]
        self.strengths = np.array([objective.strengths[label] for label in self.labels])
        self._smooth_of_bend = np.repeat(range(len(smooths)), [len(s.bends) for s in smooths])

        values, slopes = zip(*(objective.bends(point, smooth) for smooth in smooths), strict=True)
        directions = objective.directions(lam=not objective.family.lam_is_at_end(point.shape))
        # The groups' variances are held. Profiling them out could leave a negative information.
        directions = directions[:, ~directions[objective.layout["group_factors"]].any(axis=0)]
        evaluation = without_sigma_bending(objective, solution).evaluation
        penalised, steps = terms_quadratic(
            evaluation, directions, np.concatenate(values), np.vstack(slopes)
        )
        self._quadratic = penalised.with_prior(-self.strengths[self._smooth_of_bend])
        self._score_covariance = None
        if objective.data.is_pseudo:
            self._score_covariance = _covariance_of_scores(objective, point, steps)

    def _alone(self, j: int, strengths: Array) -> tuple[Quadratic, float]:
        """Return one smooth's quadratic under the others' penalties, and its design effect.

        That is the variance of its score by design over its information, both in the directions
        that its penalty leaves free.
        """
        is_own = self._smooth_of_bend == j
        identity = np.eye(len(is_own))
        with_others = self._quadratic.with_prior(strengths[self._smooth_of_bend] * ~is_own)
        alone, steps = with_others.profiled(identity[:, is_own], identity[:, ~is_own])
        if self._score_covariance is None:
            return alone, 1.0
        covariance = np.linalg.inv(alone.information + strengths[j] * np.eye(is_own.sum()))
        weighting = steps @ covariance @ steps.T
        by_design = np.sum(weighting * self._score_covariance)
        by_model = np.sum(weighting * self._quadratic.information)
        return alone, float(by_design / by_model) if min(by_design, by_model) > 0 else 1.0

    @property
    def design_effects(self) -> Array:
        """The factor by which the rows overstate their information about each smooth."""
        return np.array([self._alone(j, self.strengths)[1] for j in range(len(self.labels))])

    def best_strengths(self, floors: Array) -> tuple[Array, float]:
        """Return the best strengths, and the most that they change a curve's effective df.

        A smooth whose information is below its entry of `floors` keeps its strength.
        """
        strengths = self.strengths.copy()
        total_changes = np.zeros(len(strengths))
        for _ in range(MOST_SWEEPS):
            changes = np.zeros(len(strengths))
            for j, floor in enumerate(floors):
                alone, design_effect = self._alone(j, strengths)
                evidence = Evidence.of(alone.tempered(design_effect))
                if evidence.eigenvalues[-1] > floor:
                    variance = _best_variance(evidence)
                    changes[j] = evidence.df(variance) - evidence.df(design_effect / strengths[j])
                    strengths[j] = design_effect / variance
            total_changes += changes
            if np.abs(changes).max() < SETTLED / 10:
                break
        return strengths, float(np.abs(total_changes).max())


def _best_variance(evidence: Evidence) -> float:
    candidates = RELATIVE_VARIANCES / evidence.eigenvalues[-1]
    rough, _ = evidence.best(candidates)
    return evidence.best(np.maximum(rough * REFINEMENT, candidates[0]))[0]


def _covariance_of_scores(objective: Objective, point: Parameters, steps: Array) -> Array:
    """Return the covariance by design of the total score along some steps."""
    scores = objective.scores(point)
    return total_variance(objective.data, lambda rows: scores.along(steps, rows))
