"""The independence sampler's proposal: a t distribution, refitted to pilot runs."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_star.core.common import Array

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

    def recentred(self, points: Array, log_weights: Array) -> "Proposal":
        """Moved by the slope of the log-weights across the mirror pairs: from mode toward mean."""
        white = (points[::2] - self.centre) @ np.linalg.inv(self.root).T
        with np.errstate(invalid="ignore"):
            odd = (log_weights[::2] - log_weights[1::2]) / 2
        squares = (white**2).sum(axis=1)
        usual = np.isfinite(odd) & (squares <= np.quantile(squares, 0.95))
        white, odd = white[usual], np.clip(odd[usual], -5, 5)
        slope = np.linalg.solve(white.T @ white + np.eye(len(self.centre)), odd @ white)
        return replace(self, centre=self.centre + self.root @ slope)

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
