"""The distribution of the count given (mu, sigma, g), and mixtures of it over posterior draws."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pymc_star.core.cells import Cells, log_probability
from pymc_star.core.common import Array, blocks, check_probability, progress
from pymc_star.core.moments import moments, tabulated_mean
from pymc_star.core.transformations import BoxCox, Transformation

LARGEST_COUNT = 2.0**53
LARGEST_TABLE = 50_000_000
TABLE_TAIL = 1e-7
MOST_DRAWS = 1000


class Latent(NamedTuple):
    """Rows with latent means `mu` and SD `sigma` (one number, or one a row)."""

    mu: Array
    sigma: Any
    g: Transformation
    y_max: Any

    def take(self, rows: Any) -> "Latent":
        def part(value: Any) -> Any:
            return value[rows] if np.ndim(value) else value

        # In a hand-written model, lam and the bound may differ by row too.
        g = self.g.replace(part(self.g.lam)) if isinstance(self.g, BoxCox) else self.g
        return Latent(self.mu[rows], part(self.sigma), g, part(self.y_max))

    def cut(self, k: Any) -> Array:
        """The standardised cut point under the count k, so that P(y < k) = Phi(cut)."""
        z = np.where(k < 1, -np.inf, np.where(k > self.y_max, np.inf, self.g(np.maximum(k, 1))))
        return (z - self.mu) / self.sigma

    def log_pmf(self, y: Array) -> Array:
        """log P(y), where the last axis of y runs over the rows or has length 1."""
        cells = self.g.cells(np.minimum(y, self.y_max), self.y_max)
        log_p = log_probability(cells.standardise(self.mu, self.sigma))
        return np.where(y > self.y_max, -np.inf, log_p)

    def count_at(self, standard: Any) -> Array:
        """The count seen when the latent error is `standard` SDs."""
        return self.g.count(self.mu + self.sigma * standard, self.y_max)

    def shares(self, starts: Array, weights: Array | None = None) -> Array:
        """The expected share of rows from each count in `starts` up to the next, or without end.

        Rows within 1/32 SD of each other are pooled, which moves a share by less than 1e-4 of
        itself in the body of the distribution.
        """
        sigma = np.broadcast_to(self.sigma, self.mu.shape)
        key = np.round(32 * self.mu / sigma)
        if np.ndim(self.sigma):
            key = key + 1j * np.round(32 * np.log(sigma))
        codes = np.unique(key, return_inverse=True)[1]
        weights = np.ones(len(codes)) if weights is None else weights
        totals = np.bincount(codes, weights)
        mu, sigma = (np.bincount(codes, weights * part) / totals for part in (self.mu, sigma))

        edges = self.g(np.maximum(starts, 1))
        widths = np.maximum(np.diff(edges), self.g.step(np.maximum(starts[:-1], 1), np))
        cells = Cells(edges, np.append(widths, 0.0), np.append(np.zeros(len(widths)), 1))
        if starts[0] == 0:
            cells.edge[0], cells.width[0], cells.side[0] = edges[1], 0.0, -1
        result = np.empty(len(starts))
        for part in blocks(len(starts), 2**16 // len(mu)):
            standard = cells.take((part, None)).standardise(mu, sigma)
            result[part] = np.exp(log_probability(standard)) @ totals
        return result / totals.sum()


@dataclass(frozen=True)
class Predictive:
    """An equal mixture over draws: one draw for a fit, many for a posterior."""

    draw: Callable[[int], Latent]
    n_draws: int = 1

    @classmethod
    def of(cls, latent: Latent) -> "Predictive":
        return cls(lambda _: latent)

    def take(self, rows: Any) -> "Predictive":
        return Predictive(lambda i: self.draw(i).take(rows), self.n_draws)

    def __iter__(self) -> Iterator[Latent]:
        for i in progress(spread(self.n_draws), "Posterior draws"):
            yield self.draw(i)

    @property
    def _size(self) -> int:
        return min(self.n_draws, MOST_DRAWS)

    def average(self, function: Callable[[Latent], Any]) -> Array:
        return reduce(np.add, map(function, self)) / self._size

    def log_average(self, function: Callable[[Latent], Array]) -> Array:
        return reduce(np.logaddexp, map(function, self)) - math.log(self._size)

    def mean_of(self, latent: Latent) -> Array:
        """The expected count under one draw."""
        if self.n_draws > 1:
            return tabulated_mean(latent.g, latent.y_max, latent.mu, latent.sigma)
        return moments(latent.g, latent.y_max, latent.mu, latent.sigma)[0]

    def mean(self) -> Array:
        return self.average(self.mean_of)

    def variance(self) -> Array:
        centre = self.mean() if self.n_draws > 1 else None

        def about_centre(latent: Latent) -> Array:
            mean, variance = moments(latent.g, latent.y_max, latent.mu, latent.sigma)
            return variance if centre is None else variance + (mean - centre) ** 2

        return self.average(about_centre)

    def log_pmf(self, y: Array) -> Array:
        return self.log_average(lambda latent: latent.log_pmf(y))

    def cdf(self, y: Any) -> Array:
        return self.average(lambda latent: ndtr(latent.cut(y + 1)))

    def at_least(self, k: int) -> Array:
        return self.average(lambda latent: ndtr(-latent.cut(k)))

    def reach(self) -> float:
        """A count above which every row has less than `TABLE_TAIL` of its probability."""
        z = -ndtri(TABLE_TAIL)
        return max(float(latent.count_at(z).max(initial=0)) for latent in self)

    def table(self, kind: str, last: float) -> Array:
        """The `"pmf"` or `"cdf"` at the counts 0 to `last`, with shape (rows, counts)."""
        n = len(self.draw(0).mu)
        if max(n, 1) * (last + 1) > LARGEST_TABLE:
            raise ValueError(
                f"A table of {n:,} rows and the counts 0 to {last:,.0f} is past the limit of "
                f"{LARGEST_TABLE:,} entries. Pass a smaller max_count or fewer rows, or ask for "
                "quantiles or for the log_score of the counts you need."
            )
        counts = np.arange(last + 1)[:, None]
        table = np.zeros((n, len(counts)))
        for latent in self:
            for rows in blocks(n, 2**16 // len(counts)):
                part = latent.take(rows)
                values = (
                    np.exp(part.log_pmf(counts)) if kind == "pmf" else ndtr(part.cut(counts + 1))
                )
                table[rows] += values.T
        table /= self._size
        return table

    def quantiles(self, q: Any) -> Array:
        """One value a row for a single q, and a column for each of several."""
        if np.ndim(q):
            return np.column_stack([self.quantiles(one) for one in q])
        check_probability("q", q)
        return self._quantile(q)

    def _quantile(self, q: float) -> Array:
        """The smallest count whose CDF reaches q. It lies among the quantiles of the draws."""
        each = (latent.count_at(ndtri(q)) for latent in self)
        low = high = next(each)
        for counts in each:
            low, high = np.minimum(low, counts), np.maximum(high, counts)
        low, high = np.maximum(low - 1, 0), np.minimum(high + 1, self.draw(0).y_max)
        while (rows := np.flatnonzero(high - low > 2e-16 * high)).size:
            middle = np.floor(0.5 * (low[rows] + high[rows]))
            enough = self.take(rows).cdf(middle) >= q
            high[rows] = np.where(enough, middle, high[rows])
            low[rows] = np.where(enough, low[rows], np.maximum(middle + 1, middle * (1 + 2e-16)))
        return high

    def replicates(self, n: int, rng: np.random.Generator) -> Iterator[tuple[Latent, Array]]:
        """Simulated data sets, each from one draw picked at random, with that draw."""
        for i in progress(rng.integers(self.n_draws, size=n), "Simulating"):
            latent = self.draw(i)
            yield latent, simulate(latent, rng)

    def residuals(self, y: Array, replicates: int, rng: np.random.Generator) -> Array:
        """Randomised quantile residuals, shape (replicates, rows), each from its nearer tail."""

        def logs(latent: Latent) -> Array:
            below, above = log_ndtr(latent.cut(y)), log_ndtr(-latent.cut(y + 1))
            return np.array([below, latent.log_pmf(y), above])

        below, inside, above = self.log_average(logs)
        u = np.maximum(rng.random((replicates, len(y))), 2.0**-54)
        lower = np.logaddexp(below, inside + np.log(u))
        upper = np.logaddexp(above, inside + np.log1p(-u))
        return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def spread(n_draws: int, most: int = MOST_DRAWS) -> Array:
    """The indices of at most `most` evenly spaced draws."""
    return np.linspace(0, n_draws, min(n_draws, most), endpoint=False).astype(int)


def simulate(latent: Latent, rng: np.random.Generator) -> Array:
    """One count a row."""
    counts = latent.count_at(rng.standard_normal(len(latent.mu)))
    return np.minimum(counts, LARGEST_COUNT).astype(np.int64)
