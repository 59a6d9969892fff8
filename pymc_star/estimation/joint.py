"""`transformation="joint"`: how much freedom g gets, chosen by marginal likelihood.

The fit starts as Box-Cox. Heap effects are added if counts repeat more often than that curve
explains, and a smooth bend if the curve misses the broad shape. Each addition must beat the
simpler model by the log Bayes factor `EVIDENCE`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri

from pymc_star.core.common import Array
from pymc_star.core.transformations import Transformation
from pymc_star.core.transformations.base import locate
from pymc_star.core.transformations.box_cox import LAM_RANGE
from pymc_star.core.transformations.marginal import tally
from pymc_star.core.transformations.piecewise import segment_rise
from pymc_star.estimation.joint_family import LEADING, JointFamily
from pymc_star.estimation.newton import MAX_ITER, Solution, convex_information, maximise
from pymc_star.estimation.objective import Objective
from pymc_star.estimation.parameters import Parameters

EVIDENCE = 3.0
MOST_HEAPS = 200  # counts with an effect of their own
SMOOTH_SEGMENTS = 40
SMOOTH_TERMS = 20
LEAST_STRENGTH = 0.5  # of a segment that shows no heap: half an observation, as in Jeffreys' prior
ROUGH = 3e-3  # precision of the fits that only guide the choices


def fit_joint(
    base: Objective, pilot: Parameters, free_lam: bool, max_iter: int = MAX_ITER
) -> tuple[Objective, Solution]:
    """Fit from `pilot`, the maximum under `np`, which also sets the location and the scale."""
    objective, start = _box_cox_stage(base, pilot, free_lam)
    point = maximise(objective, start, precision=ROUGH).point
    plain: Any = objective.family
    curve = plain.transformation(point.shape)

    knots, strength, heaps = _choose_heaps(objective, point, plain)
    bends = _smooth_basis(base, knots)
    family = replace(plain, knots=knots, smooth=bends[:, :0], strength=strength)
    anchored = {"lam_centre": float(point.shape[0])}
    if len(strength):
        objective = replace(objective, family=(family := replace(family, **anchored)))
        point = point.replace(shape=np.append(point.shape, heaps))
        point = maximise(objective, point, precision=ROUGH).point

    # Offer the smooth terms at unit prior SD, and scale them to the SD that the data prefer.
    own = slice(LEADING, LEADING + bends.shape[1])
    offered = replace(objective, family=replace(family, smooth=bends))
    bent = point.replace(shape=np.insert(point.shape, LEADING, np.zeros(bends.shape[1])))
    sd, evidence = _choose_smoothness(offered, bent, own)
    if evidence > EVIDENCE:
        # The approximation is better at the bent curve, so it is made again there.
        objective = replace(objective, family=replace(family, smooth=sd * bends, **anchored))
        point = maximise(objective, bent, precision=ROUGH).point
        point.shape[own] *= sd
        sd, _ = _choose_smoothness(offered, point, own)
        point.shape[own] /= sd
        objective = replace(objective, family=replace(family, smooth=sd * bends, **anchored))

    solution = maximise(objective, point, max_iter=max_iter)
    if objective.family is not plain:
        objective = _relax_ends(objective, solution.point.shape, curve)
    return objective, solution


def _relax_ends(objective: Objective, shape: Array, curve: Transformation) -> Objective:
    """Make g no steeper than the Box-Cox `curve` beyond the counts seen, so no tail is lighter.

    No observed count touches those segments, so the fit stays as it is.
    """
    family: Any = objective.family
    g, smallest, last = family.transformation(shape), objective.table.counts[0], family.knots[-1]
    above = curve.cells(last, np.inf).width / g.cells(last, np.inf).width
    below = 1.0
    if smallest > (first := family.knots[0]):
        below = (curve(smallest) - curve(first)) / (g(smallest) - g(first))
    ends = tuple(float(np.log(min(ratio, 1))) for ratio in (below, above))
    return replace(objective, family=replace(family, ends=ends))


def _box_cox_stage(
    base: Objective, pilot: Parameters, free_lam: bool
) -> tuple[Objective, Parameters]:
    """The family without extras, started at the Box-Cox curve that is closest to `np`'s."""
    counts, totals, _ = base.table
    positive, unit = counts > base.data.y_min, base.typical_sd(pilot)
    t, weights = counts[positive], totals[positive] / totals[positive].sum()
    pivot = float(t[np.searchsorted(np.cumsum(weights), 0.5)])
    g = base.family.g
    family = JointFamily(
        knots=np.unique([base.data.y_min + 1.0, pivot]),
        pivot=pivot,
        level=float(g(pivot)),
        unit=unit,
        free_lam=free_lam,
        free_shift=not base.basis.has_constant,
        smooth=np.empty((1 + (pivot > base.data.y_min + 1), 0)),
        strength=np.empty(0),
    )
    t, weights = np.append(t, t + 1), np.tile(weights, 2)
    target = (g(t) - family.level) / unit
    lams = np.linspace(0, 1.5, 7) if free_lam else np.ones(1)
    curves = segment_rise(t, pivot, lams[:, None], np) / pivot
    products, squares = (curves * target) @ weights, curves**2 @ weights
    best = (products**2 / squares).argmax()
    shape = np.array([lams[best], 0.0, np.log(products[best] / squares[best])])
    return replace(base, family=family), pilot.replace(shape=shape)


def _choose_heaps(
    objective: Objective, point: Parameters, family: JointFamily
) -> tuple[Array, Array, Array]:
    """The knots, and the prior strength and starting value of each heap effect (maybe none)."""
    data, latent = objective.data, objective.latent(point)
    # Unequal sampling weights would pass for repeats, so ties are counted in observations.
    counts, seen, _ = tally(data.y, data.frequencies)
    starts = np.unique(
        np.concatenate([[data.y_min, data.y_min + 1], counts, np.minimum(counts + 1, data.y_max)])
    )
    shares = np.maximum(latent.shares(starts, data.frequencies), 1e-300)
    closed = (counts > data.y_min) & (counts < data.y_max)
    inside = shares[1:-1].sum() if starts[-1] == data.y_max else shares[1:].sum()
    counts, seen = counts[closed], seen[closed]
    expected = shares[np.searchsorted(starts, counts)] / max(inside, 1e-300)

    marks = [np.array([data.y_min + 1.0, family.pivot]), _smooth_knots(objective)]
    concentration = _concentration(seen, expected)
    if concentration is None:
        return np.unique(np.concatenate(marks)), np.empty(0), np.empty(0)

    mean = expected * seen.sum()
    surprise = (seen - 1) * np.log1p(seen / mean)
    chosen = np.argsort(-surprise, kind="stable")[:MOST_HEAPS]
    if len(counts) > MOST_HEAPS:
        chosen = chosen[seen[chosen] > 1]
    knots = np.unique(np.concatenate([*marks, counts[chosen], counts[chosen] + 1]))

    mass = latent.shares(np.append(data.y_min, knots), data.frequencies)[1:-1] / inside
    observed = np.bincount(locate(knots, counts, np), seen, len(knots))[:-1]
    is_heap = (np.diff(knots) == 1) & (observed > 1)
    # A weak prior on an outermost count would let it take all the probability beyond itself.
    is_heap &= ~np.isin(knots[:-1], objective.table.counts[[0, -1]])
    strength = np.maximum(concentration * mass, np.where(is_heap, 1e-300, LEAST_STRENGTH))
    start = np.log((observed + strength) / (seen.sum() * mass + strength))
    return knots, strength * objective.data.kish, np.clip(start, -10, 30)


def _concentration(seen: Array, expected: Array) -> float | None:
    """The Dirichlet concentration about `expected` that best explains the tally `seen`, if any."""
    n = seen.sum()
    if n < 2:
        return None
    grid = n * np.geomspace(1e-3, 1e2, 60)
    repeats = seen > 1

    def log_rising(a: Array, k: Array) -> Array:
        return gammaln(a + k) - gammaln(a) - k * np.log(a)

    ties = log_rising(grid[:, None] * expected[repeats], seen[repeats]).sum(axis=1)
    evidence = ties - log_rising(grid, n)
    return float(grid[evidence.argmax()]) if evidence.max() > EVIDENCE else None


def _ranks(objective: Objective, t: Array) -> Array:
    """The normal score of the share of observations below each t."""
    counts, totals, _ = objective.table
    below = np.append(0, np.cumsum(totals))[np.searchsorted(counts, t)] / totals.sum()
    n = objective.data.nobs
    return ndtri((below * n + 0.5) / (n + 1))


def _smooth_knots(objective: Objective) -> Array:
    """Counts evenly spaced in rank, from the smallest positive one to just past the largest."""
    counts = objective.table.counts
    t = np.unique(
        np.clip(np.append(counts, counts[-1] + 1), objective.data.y_min + 1, objective.data.y_max)
    )
    ranks = _ranks(objective, t)
    picks = np.searchsorted(ranks, np.linspace(ranks[0], ranks[-1], SMOOTH_SEGMENTS + 1))
    return t[np.minimum(picks, len(t) - 1)]


def _smooth_basis(objective: Objective, knots: Array) -> Array:
    """Cosines of each segment's rank, with amplitudes that fall as in a smooth random curve."""
    ranks = _ranks(objective, knots)
    middle = 0.5 * (ranks + np.append(ranks[1:], ranks[-1]))
    x = (middle - ranks[0]) / max(ranks[-1] - ranks[0], 1e-9)
    k = np.arange(1, min(SMOOTH_TERMS, len(knots) - 2) + 1)
    return np.cos(np.pi * np.outer(x, k)) / k**1.5


def _choose_smoothness(objective: Objective, point: Parameters, part: slice) -> tuple[float, float]:
    """The prior SD of the smooth terms and its log Bayes factor, by Laplace's approximation."""
    if not (terms := part.stop - part.start):
        return 0.0, 0.0
    here, kish = objective.evaluate(point), objective.data.kish
    information = convex_information(here)
    own = objective.layout.at("shape") + LEADING + np.arange(terms)
    at_end = point.shape[0] in LAM_RANGE
    rest = np.setdiff1d(objective.directions(lam=not at_end).argmax(axis=0), own)
    pull = np.linalg.lstsq(information[np.ix_(rest, rest)], information[np.ix_(rest, own)])[0]
    score = here.gradient[own] - pull.T @ here.gradient[rest]
    left = information[np.ix_(own, own)] - np.eye(terms) - information[np.ix_(own, rest)] @ pull
    score += (left + np.eye(terms)) @ point.shape[part]  # as it would be without the terms
    values, vectors = np.linalg.eigh(left / kish)
    values, squares = np.maximum(values, 0), (score @ vectors / kish) ** 2
    variances = np.geomspace(1e-5, 4, 50)[:, None]
    evidence = 0.5 * (squares / (values + 1 / variances) - np.log1p(variances * values)).sum(axis=1)
    return float(np.sqrt(variances[evidence.argmax(), 0] / kish)), float(evidence.max())
