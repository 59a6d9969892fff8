"""Sums of a smooth function over very many integers, from a few evaluations."""

import numpy as np

from pymc_star.core.common import Array

NODES = 8


def summation_rule(breaks: Array) -> tuple[Array, Array]:
    """Nodes and weights whose weighted sum of f is the sum over `breaks[0] <= j < breaks[-1]`.

    `breaks` are increasing whole numbers between which f is close to a polynomial of degree 15.
    Short panels are summed term by term. Long ones use Gauss quadrature for the discrete uniform
    distribution, whose Jacobi matrix is that of the discrete Chebyshev polynomials.
    """
    starts, lengths = breaks[:-1], np.diff(breaks)
    short = lengths <= NODES
    steps = np.arange(NODES)
    terms = (starts[short, None] + steps)[steps < lengths[short, None]]
    if short.all():
        return terms, np.ones(terms.size)

    starts, lengths = starts[~short, None], lengths[~short, None]
    k = steps[1:]
    jacobi = np.zeros((len(lengths), NODES, NODES))
    jacobi[:, k, k - 1] = 0.5 * k * np.sqrt((1 - (k / lengths) ** 2) / (4 * k**2 - 1))
    positions, vectors = np.linalg.eigh(jacobi)
    nodes = starts + 0.5 * (lengths - 1) + lengths * positions
    weights = lengths * vectors[:, 0, :] ** 2
    return np.append(terms, nodes), np.append(np.ones(terms.size), weights)
