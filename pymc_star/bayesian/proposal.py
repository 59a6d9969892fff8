"""The independence sampler's proposal: a t distribution at the mode, refitted to a pilot run."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_star.bayesian.density import Density
from pymc_star.core.common import Array
from pymc_star.estimation.newton import convex_information
from pymc_star.estimation.objective import Objective
from pymc_star.estimation.parameters import Parameters

HEAVY_SHARE, HEAVY_DF, HEAVY_SCALE = 0.03, 3.0, 1.5  # a component that keeps the weights bounded
DFS = (4.0, 8.0, 20.0, 200.0)


def _log_t(squares: Array, d: int, df: float) -> Array:
    constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * math.pi)
    return np.asarray(constant - (df + d) / 2 * np.log1p(squares / df))


@dataclass(frozen=True)
class Proposal:
    """It is symmetric about `centre`, so each point has a mirror image that is as likely."""

    centre: Array
    root: Array
    df: float = DFS[-1]

    def draw_pairs(self, n: int, rng: np.random.Generator) -> Array:
        """2 n points, each beside its mirror image."""
        is_heavy = rng.random(n) < HEAVY_SHARE
        df = np.where(is_heavy, HEAVY_DF, self.df)
        size = np.where(is_heavy, HEAVY_SCALE, 1) / np.sqrt(rng.chisquare(df) / df)
        steps = rng.standard_normal((n, len(self.centre))) * size[:, None] @ self.root.T
        return np.asarray(self.centre + np.stack([steps, -steps], axis=1).reshape(2 * n, -1))

    def log_density(self, points: Array) -> Array:
        d, squares = (
            len(self.centre),
            (((points - self.centre) @ np.linalg.inv(self.root).T) ** 2).sum(axis=1),
        )
        usual = math.log1p(-HEAVY_SHARE) + _log_t(squares, d, self.df)
        heavy = (
            math.log(HEAVY_SHARE)
            + _log_t(squares / HEAVY_SCALE**2, d, HEAVY_DF)
            - d * math.log(HEAVY_SCALE)
        )
        return np.asarray(np.logaddexp(usual, heavy) - np.linalg.slogdet(self.root)[1])

    def refitted(self, points: Array, log_target: Array, log_weights: Array) -> "Proposal":
        """Toward the weighted points' mean and covariance, as far as their number bears."""
        d, power = len(self.centre), 1.0
        while (size := effective_size(power * log_weights)) < min(4 * d, len(points) / 10):
            power *= 0.8  # a few heavy points would collapse the proposal onto themselves
        weights = special.softmax(power * log_weights)
        white = (points - self.centre) @ np.linalg.inv(self.root).T
        mean = weights @ white
        old = np.eye(d) * self.df / (self.df - 2)
        change = ((white - mean).T * weights) @ (white - mean) - old
        trust = np.clip(
            1 - (np.trace(old) ** 2 + np.trace(old @ old)) / size / (change**2).sum(), 0, 1
        )
        root = self.root @ np.linalg.cholesky(old + trust * change + 1e-3 * np.eye(d))
        options = [
            Proposal(self.centre + self.root @ mean, root * math.sqrt(1 - 2 / df), df) for df in DFS
        ]
        # The best has the least mean square of the weights, which these points can estimate.
        usable = np.isfinite(log_target)
        costs = [
            special.logsumexp((log_weights + log_target - one.log_density(points))[usable])
            for one in options
        ]
        return options[int(np.argmin(costs))]


def effective_size(log_weights: Array) -> float:
    return float(1 / (special.softmax(log_weights) ** 2).sum())


def at_mode(density: Density) -> Proposal:
    """By Gauss-Newton steps: the estimator has the likelihood's derivatives."""
    program, point = density.program, density.guess
    objectives = [Objective.of(guide.data, guide.objective.family) for guide in program.guides]
    value, d = density.log_density(point[None])[0], len(point)
    for _ in range(40):
        gradient, information = _derivatives(density, objectives, point)
        values, vectors = np.linalg.eigh(information)
        root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-10 * values[-1]))
        if (white := gradient @ root) @ white < 1e-3 * d:
            point = point + root @ white
            break
        trials = point + np.outer(0.5 ** np.arange(8), root @ white)
        found = density.log_density(trials)
        if not found.max() > value:
            break
        point, value = trials[found.argmax()], found.max()
    return Proposal(point, root)


def _derivatives(
    density: Density, objectives: list[Objective], point: Array
) -> tuple[Array, Array]:
    d, h = len(point), 1e-2
    unit, (a, b) = h * np.eye(d), np.triu_indices(d, 1)
    backend, values = density.run(point + np.vstack([np.zeros(d), unit, -unit, unit[a] + unit[b]]))
    centre, up, down, both = np.split(backend.log_prior, [1, d + 1, 2 * d + 1])
    gradient, information = (up - down) / (2 * h), np.diag(2 * centre - up - down) / h**2
    information[a, b] = information[b, a] = (up[a] + up[b] - both - centre) / h**2
    wide = {
        key: np.broadcast_to(v, (len(backend.log_prior), np.shape(v)[-1]))
        for key, v in values.blocks.items()
    }
    each = [Parameters.of_row(wide, i).parts() for i in range(2 * d + 1)]
    for objective, (here, *moved) in zip(objectives, zip(*each, strict=True), strict=True):
        ups, downs = np.split(np.array([one.vector for one in moved]), 2)
        to_step = np.linalg.solve(objective.jacobian(here), (ups - downs).T / (2 * h))
        found = objective.evaluate(here)  # which holds the penalty of "joint"
        gradient += found.gradient @ to_step
        own = to_step.T @ found.information @ to_step
        is_concave = np.linalg.eigvalsh(own)[0] > -1e-8 * np.abs(own).max()
        information += own if is_concave else to_step.T @ convex_information(found) @ to_step
    return gradient, information
