import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_star.core.cells import Cells, interval, truncated_moments
from pymc_star.core.summation import summation_rule
from tests import exact

EDGES = [-1000, -38, -25.1, -8, -1, -1e-9, 0, 0.3, 5, 24.9, 25.1, 40, 1000]


def test_closed_cells_against_mpmath():
    pairs = list(itertools.product(EDGES, [1e-8, 1e-4, 0.0011, 0.029, 0.031, 1, 60]))
    edge, width = np.array(pairs).T
    cell = interval(Cells(edge, width, np.zeros(len(edge))))
    expected = [exact.with_gradient(lambda a, w: exact.log_interval(a, a + w), *p) for p in pairs]
    by_width = cell.far_density + (cell.sign < 0) * cell.mean
    found = np.column_stack([cell.log_p, -cell.sign * cell.mean, by_width])
    assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("side", [-1, 1])
def test_open_cells_against_mpmath(side):
    cell = interval(Cells(np.array(EDGES, float), np.zeros(len(EDGES)), np.full(len(EDGES), side)))
    expected = [exact.with_gradient(lambda a: mp.log(mp.ncdf(-side * a)), a) for a in EDGES]
    assert_allclose(np.column_stack([cell.log_p, -cell.sign * cell.mean]), expected, 1e-12, 1e-14)


def test_truncated_moments_against_scipy():
    cells = Cells(np.array([0.0, 1, -7, 9]), np.array([0, 2, 0.5, 0]), np.array([-1, 0, 0, 1]))
    low, high = np.array([[-np.inf, 1, -7, 9], [0, 3, -6.5, np.inf]])
    expected = stats.truncnorm((low - 1) / 2, (high - 1) / 2, 1, 2).stats()
    assert_allclose(truncated_moments(cells, np.ones(4), 2.0)[:2], expected, rtol=1e-9)


def test_the_summation_rule_is_exact_for_polynomials():
    nodes, weights = summation_rule(np.array([0.0, 3, 12, 1000]))
    assert weights @ nodes**15 == pytest.approx(sum(j**15 for j in range(1000)), rel=1e-12)
