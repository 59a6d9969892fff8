"""Square roots of cross-products, and the coordinates in which those are the identity."""

import numpy as np

from pymc_star.core.common import Array


def triangular_factor(A: Array) -> Array:
    """Return the upper triangular R with R'R = A'A, from the QR decomposition of A.

    That keeps the digits which forming the product would lose.
    """
    return np.asarray(np.linalg.qr(A, mode="r"))


def whiten(values: Array, cov_factor: Array) -> Array:
    """Return the columns of `values` in coordinates where their covariance is the identity.

    Their covariance is F F', where F is `cov_factor`.
    """
    triangle = triangular_factor(cov_factor.T)
    return np.linalg.solve(triangle.T, values)


def whitening_matrix(products: Array, negligible_share: float, scale: float = 0.0) -> Array:
    """Return the W for which W' `products` W is the identity, without the dependent directions.

    Those have an eigenvalue within the `negligible_share` of the largest, or of a larger `scale`.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(products)
    is_independent = eigenvalues > negligible_share * max(scale, eigenvalues[-1])
    return np.asarray(eigenvectors[:, is_independent] / np.sqrt(eigenvalues[is_independent]))
