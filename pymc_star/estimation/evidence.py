"""What the data say of the prior variance of some penalised terms, by Laplace's approximation.

The terms are independent normals with mean 0 and the variance v. Let e and u be each eigenvalue of
their information and their score at 0 along its eigenvector. The log Bayes factor of v against
having no such terms is then half the sum of

    u^2 / (e + 1 / v) - log(1 + v e).

Where the log-likelihood does not curve down, that would favour a variance without limit. So both e
and u are then taken as 0.
"""

from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array
from pymc_star.estimation.objective import Evaluation


class Quadratic(NamedTuple):
    """A log-likelihood to second order in some terms: its gradient at 0, and its information."""

    score: Array
    information: Array

    def profiled(self, kept: Array, others: Array) -> tuple["Quadratic", Array]:
        """Return the quadratic along the columns of `kept`, maximised along those of `others`.

        The second result takes a score in all the terms to the efficient score in those kept.
        """
        cross = others.T @ self.information @ kept
        among_others = others.T @ self.information @ others
        sizes = np.sqrt(np.abs(np.diag(among_others)))[:, None]
        sizes[sizes == 0] = 1
        regression = np.linalg.lstsq(among_others / sizes / sizes.T, cross / sizes)[0] / sizes
        directions = kept - others @ regression
        information = directions.T @ self.information @ directions
        return Quadratic(self.score @ directions, information), directions

    def with_prior(self, precisions: Array) -> "Quadratic":
        """Return the quadratic with normal priors of these precisions. Negative ones remove it."""
        return Quadratic(self.score, self.information + np.diag(precisions))

    def tempered(self, design_effect: float) -> "Quadratic":
        """Return the quadratic of rows that overstate their information by this factor."""
        return Quadratic(self.score / design_effect, self.information / design_effect)


def split_directions(slopes: Array) -> tuple[Array, Array]:
    """Return directions that each change one of some linear terms by 1, and those that change none.

    `slopes` has a row for each term.
    """
    rotation, triangle = np.linalg.qr(slopes.T, mode="complete")
    n_terms = len(slopes)
    changing = np.linalg.solve(triangle[:n_terms], rotation[:, :n_terms].T).T
    return changing, rotation[:, n_terms:]


def terms_quadratic(
    evaluation: Evaluation, directions: Array, values: Array, slopes: Array
) -> tuple[Quadratic, Array]:
    """Return the penalised objective in some terms alone, and the steps of their efficient scores.

    The terms have these `values` where the objective was evaluated, and change by `slopes` times a
    step. All else that the `directions` allow is profiled out.
    """
    changing, others = split_directions(slopes @ directions)
    around_point = Quadratic(evaluation.gradient, evaluation.convex_information)
    in_terms, steps = around_point.profiled(directions @ changing, directions @ others)
    # Follow the approximation back to 0, where the prior's own gradient vanishes.
    return Quadratic(in_terms.score + in_terms.information @ values, in_terms.information), steps


class Evidence(NamedTuple):
    """The e and the u^2 of the formula at the top of this module."""

    eigenvalues: Array
    squared_scores: Array

    @classmethod
    def of(cls, terms: Quadratic) -> "Evidence":
        """Return the evidence about terms whose quadratic leaves out their own prior."""
        eigenvalues, eigenvectors = np.linalg.eigh(terms.information)
        scores = (terms.score @ eigenvectors) * (eigenvalues > 0)
        return cls(np.maximum(eigenvalues, 0), scores**2)

    def log_bayes_factors(self, variances: Array) -> Array:
        """Return the log Bayes factor of each of these prior variances."""
        fit = self.squared_scores / (self.eigenvalues + 1 / variances[:, None])
        return 0.5 * (fit - np.log1p(variances[:, None] * self.eigenvalues)).sum(axis=1)

    def best(self, variances: Array) -> tuple[float, float]:
        """Return the best of these prior variances, and its log Bayes factor."""
        evidence = self.log_bayes_factors(variances)
        return float(variances[evidence.argmax()]), float(evidence.max())

    def posterior(self, variances: Array) -> Array:
        """Return the chances of variances that rise by one ratio.

        The prior density of a curve's effective df, 1 for its line included, is proportional to it.
        """
        shares = self.eigenvalues / (self.eigenvalues + 1 / variances[:, None])
        df_slope = (shares * (1 - shares)).sum(axis=1)  # in the log variance
        prior = (1 + shares.sum(axis=1)) * df_slope
        evidence = self.log_bayes_factors(variances)
        chances = prior * np.exp(evidence - evidence.max())
        return chances / chances.sum()

    def df(self, variance: float) -> float:
        """Return the effective number of the terms under this prior variance."""
        return float(np.sum(self.eigenvalues / (self.eigenvalues + 1 / variance)))
