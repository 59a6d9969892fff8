"""Newton's method, and the search over Box-Cox's lam around it."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_star.core.common import Array, listing
from pymc_star.core.transformations.box_cox import LAM_RANGE
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.families import BoxCoxFamily
from pymc_star.estimation.objective import Evaluation, Objective, Point

MAX_ITER = 200
PRECISION = 1e-6  # the last step, in SDs; it is taken, so the error left is about its square
REMEDY = "or use sample(), whose priors keep the estimates finite."


class NoMaximumError(ValueError):
    """The likelihood keeps rising as some parameter runs off to infinity."""


class Solution(NamedTuple):
    point: Point
    evaluation: Evaluation  # within one last, negligible step of `point`
    converged: bool
    n_iter: int

    @property
    def value(self) -> float:
        return self.evaluation.value


def solve(matrix: Array, vector: Array) -> Array | None:
    """The solution of a positive definite system, or None if it is not one."""
    if not len(vector):
        return vector
    _, solution, info = lapack.dposv(matrix, vector)
    return solution if info == 0 and np.isfinite(solution).all() else None


def _newton_step(here: Evaluation, directions: Array) -> Array:
    """Where the information is indefinite, its convex part stands in for it."""
    gradient = directions.T @ here.gradient
    step = solve(directions.T @ here.information @ directions, gradient)
    if step is None:
        information = convex_information(here)
        values, vectors = np.linalg.eigh(directions.T @ information @ directions)
        step = vectors @ (gradient @ vectors / np.maximum(values, 1e-13 * max(values[-1], 1)))
    return directions @ step


def convex_information(here: Evaluation) -> Array:
    information = here.information.copy()
    if q := len(here.curvature):
        information[-q:, -q:] += here.curvature
    return information


def least_squares_start(objective: Objective, shape: Array) -> Point:
    """Regress a point of each row's cell on the design."""
    data, table = objective.data, objective.table
    edge, width, side = objective.cells(shape)
    share = table.totals / table.totals.sum()
    z = edge + 0.5 * width
    spread = np.sqrt(share @ ((z - share @ z) ** 2 + width**2 / 12)) or 1.0
    z = (z + side * spread)[table.codes] - (0 if data.offset is None else data.offset)
    beta = objective.basis.project(data.X, z, data.weights)
    variance = np.average((z - data.X @ beta) ** 2, weights=data.weights) + share @ width**2 / 12
    return Point(beta, np.sqrt(variance) or 1.0 if objective.sigma_is_free else 1.0, shape)


def starting_point(objective: Objective, shape: Array) -> Point:
    """On large data the maximum for a sixteenth of the rows, which saves about half the passes."""
    n, p = objective.data.X.shape
    if n > 2000 * p and n > 50_000:
        sample = objective.take(slice(None, None, 17))
        with contextlib.suppress(NoMaximumError):
            start = least_squares_start(sample, shape)
            rough = newton(sample, start, sample.directions(lam=False), 12, 1e-2)
            if rough.converged:
                return rough.point
    return least_squares_start(objective, shape)


def newton(
    objective: Objective,
    point: Point,
    directions: Array,
    max_iter: int = MAX_ITER,
    precision: float = PRECISION,
) -> Solution:
    """Maximise along `directions`, with step halving, keeping lam in its range."""
    p, n = len(point.beta), objective.data.nobs
    here, previous = objective.evaluate(point), np.inf
    moves_lam = bool(directions[p + 1 : p + 2].any())
    for iteration in range(1, max_iter + 1):
        step = _newton_step(here, directions)
        if moves_lam:
            lam = point.shape[0]
            change = np.clip(lam + step[p + 1], *LAM_RANGE) - lam
            if abs(change) < 1e-12 <= abs(step[p + 1]):
                step = _newton_step(here, directions[:, directions[p + 1] == 0])
            elif step[p + 1]:
                step *= change / step[p + 1]
                previous = np.inf
        gain = float(step @ here.gradient)
        if gain < 1e-6 and iteration > 5:
            _check_bounded(objective, point, here, directions)
        reach = max(precision, 2 * here.resolution)
        small = bool(gain < n * reach**2 and np.linalg.norm(step[: p + 1]) < reach)
        small |= gain < 1e-15 * abs(here.value) - 1e-6  # a held coefficient can make it enormous
        if small or previous / 2 < gain < 1e-11 * n:  # or as close as rounding allows
            _check_bounded(objective, point, here, directions)
            final = here._replace(
                value=here.value + gain / 2, gradient=here.gradient - here.information @ step
            )
            return Solution(_advance(objective, point, step), final, True, iteration)

        previous = gain if np.linalg.norm(step[: p + 1]) < 1e-4 else np.inf
        length = 1 / max(1.0, -step[p] / 0.9, np.abs(step[p + 2 :]).max(initial=0) / 2)
        for _ in range(50):
            trial = _advance(objective, point, length * step)
            with np.errstate(all="ignore"):
                there = objective.evaluate(trial)
            noise = n * here.resolution + (1e-9 * abs(here.value) if gain < 1e-8 * n else 0)
            if there.value >= here.value + 1e-4 * length * gain - noise:
                break
            length /= 2
        else:
            break
        point, here = trial, there
    if max_iter >= MAX_ITER:
        _check_bounded(objective, point, here, directions)
        if directions[:p].any(axis=0).sum() == p and _reproduces_counts(objective, point):
            raise _perfect_fit(objective.data)
    return Solution(point, here, False, iteration)


def _advance(objective: Objective, point: Point, step: Array) -> Point:
    point = objective.move(point, step)
    point.shape[:1] = np.clip(point.shape[:1], *LAM_RANGE)  # rounding can overshoot an end
    return point


def _reproduces_counts(objective: Objective, point: Point) -> bool:
    """Whether every latent mean lies in its own cell, so that less noise always fits better."""
    data = objective.data
    can_sharpen = objective.sigma_is_free or data.offset is None
    return can_sharpen and np.array_equal(objective.latent(point).count_at(0.0), data.y)


def _perfect_fit(data: Dataset) -> NoMaximumError:
    return NoMaximumError(
        "The likelihood has no finite maximum: the terms "
        f"{listing(data.predictor_terms) or '(an intercept)'} fit the counts perfectly, so sigma "
        "runs to 0 or the coefficients to infinity. Remove any term that is derived from the "
        f"response, {REMEDY}"
    )


def _check_bounded(objective: Objective, point: Point, here: Evaluation, directions: Array) -> None:
    """Refuse a point where some direction has no curvature left.

    The basis is orthonormal, so an eigenvalue over n is the mean information of the rows which
    that direction moves. It vanishes only when all of them are fitted with certainty.
    """
    data, p = objective.data, len(point.beta)
    directions = directions[: p + 1, directions[: p + 1].any(axis=0)]
    information = directions.T @ here.information[: p + 1, : p + 1] @ directions
    floor = 1e-10 * min(data.nobs, 100 * len(data.y))
    if solve(information - floor * np.eye(len(information)), np.ones(len(information))) is not None:
        return
    values, vectors = np.linalg.eigh(information)
    flat = directions @ vectors[:, values <= max(floor, values[0])]
    if np.abs(flat[p]).max() > 1e-3 or here.value > -1e-3:
        raise _perfect_fit(data)
    change = objective.basis.T @ flat[:p]
    size = np.abs(change).max(axis=1) * np.linalg.norm(data.X, axis=0)
    columns = np.flatnonzero(size > 1e-3 * size.max()).tolist()
    named = [j for j in columns if data.term_of(j) in data.predictor_terms] or columns
    moved = np.abs(data.X @ change).max(axis=1)
    moved = moved > 1e-3 * moved.max()
    raise NoMaximumError(
        f"The likelihood has no finite maximum: the term {listing(map(data.term_of, named))} "
        f"(column {listing(data.encoder.columns[j] for j in named)}) separates {moved.sum():,} "
        f"rows whose counts are all {listing(np.unique(data.y[moved]))}. Merge that group with "
        f"another, remove the term, {REMEDY}"
    )


def change_lam(objective: Objective, point: Point, lam: float) -> Point:
    """The point with another lam, rescaled so that g keeps its value and slope at the pivot."""
    family = objective.family
    assert isinstance(family, BoxCoxFamily)
    shape = np.array([lam])
    scale = family.pivot ** (lam - point.shape[0])
    old, new = (family.transformation(s)(family.pivot) for s in (point.shape, shape))
    beta = scale * point.beta + (new - scale * old) * objective.basis.constant
    return Point(beta, scale * point.sigma, shape)


def _search_lam(
    objective: Objective, point: Point, held: Any, max_iter: int, precision: float
) -> Solution:
    """Newton's method on the profile of lam, inside a bracket.

    The scale of beta and sigma is exponential in lam, and a joint Newton step would leave that
    curved ridge. For each lam the rest is concave.
    """
    directions, at = objective.directions(held, lam=False), len(point.beta) + 1
    low, high = LAM_RANGE
    tried: set[float] = set()
    for iteration in range(1, max_iter + 1):
        inner = newton(objective, point, directions, precision=precision)
        here, lam = inner.evaluation, float(point.shape[0])
        cross = here.information[at]
        slope = here.gradient[at]
        bend = cross[at] - cross @ _newton_step(here._replace(gradient=cross), directions)
        tried.add(lam)
        low, high = (lam, high) if slope > 0 else (low, lam)
        target = lam + slope / bend if bend > 0 else (high if slope > 0 else low)
        target = float(np.clip(target, low, high))
        if abs(target - lam) < 0.01 * precision or abs(slope) < 1e-9:
            return inner._replace(n_iter=iteration)
        if target in tried:
            target = 0.5 * (low + high)
        point = change_lam(objective, inner.point, target)
        point.beta[list(held)] = inner.point.beta[list(held)]
    return inner._replace(converged=False, n_iter=max_iter)


def maximise(
    objective: Objective,
    start: Point,
    held: Any = (),
    max_iter: int = MAX_ITER,
    precision: float = PRECISION,
) -> Solution:
    """The maximum over everything but the coefficients `held`, which keep their start values."""
    if isinstance(objective.family, BoxCoxFamily):
        return _search_lam(objective, start, held, max_iter, precision)
    return newton(objective, start, objective.directions(held), max_iter, precision)
