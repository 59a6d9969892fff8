"""What a fit would say under lighter penalties, by its quadratic approximation.

A curve that is smoothed too much leaves its bend to any term that is correlated with it. So each
smooth keeps only a light penalty while such a term is judged.
"""

from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array
from pymc_star.estimation.evidence import Quadratic
from pymc_star.estimation.smoothing import Smoothing

LIGHT_PENALTY = 0.01  # of a smooth's largest information: the most penalty that it keeps
LEAST_PENALTY = 1e-9  # of the largest information, below which an eigenvalue is rounding error


class Unpenalised(NamedTuple):
    """The log-likelihood without any penalty, in all the bends and some other coefficients.

    Attributes
    ----------
    smoothing : Smoothing
    is_involved : boolean array of shape (coefficients,)
        Which coefficients it is in. The rest are profiled out.
    units : array of shape (involved,)
        Each of them is taken in units of its own error, so that none is lost in rounding.
    quadratic : Quadratic
    penalised_information : array of shape (involved, involved)
        The information with the fit's penalties.
    """

    smoothing: Smoothing
    is_involved: Array
    units: Array
    quadratic: Quadratic
    penalised_information: Array

    @classmethod
    def of(
        cls, smoothing: Smoothing, coefficients: Array, is_kept: Array | bool = False
    ) -> "Unpenalised":
        """Return the log-likelihood in the bends, and in the coefficients that are marked kept."""
        precisions = smoothing.of_coefficients(smoothing.precisions)
        is_involved = is_kept | (precisions > 0)
        factor = smoothing.coefficient_factor[is_involved]
        units = np.linalg.norm(factor, axis=1)
        information = np.linalg.inv(factor @ factor.T / np.outer(units, units))
        penalised = Quadratic(information @ (coefficients[is_involved] / units), information)
        quadratic = penalised.with_prior(-precisions[is_involved] * units**2)
        return cls(smoothing, is_involved, units, quadratic, information)

    @property
    def to_score(self) -> Array:
        """The matrix that takes a change in all the coefficients to one in the score."""
        matrix = np.zeros((len(self.units), len(self.is_involved)))
        matrix[:, self.is_involved] = self.penalised_information / self.units
        return matrix

    def in_units(self, precisions: Array) -> Array:
        """Return a precision for each involved coefficient, from one for each smooth."""
        of_coefficients = self.smoothing.of_coefficients(precisions)
        return np.asarray(of_coefficients[self.is_involved] * self.units**2)

    def light_precisions(self) -> Array:
        """Return the light penalty of each smooth, which is never above the chosen one."""
        information = self.quadratic.information / np.outer(self.units, self.units)
        positions = np.flatnonzero(self.is_involved)
        largest = np.zeros(len(self.smoothing.smooths))
        for j, smooth in enumerate(self.smoothing.smooths):
            is_own = np.isin(positions, smooth.bends)
            largest[j] = np.linalg.eigvalsh(information[np.ix_(is_own, is_own)])[-1]
        chosen = self.smoothing.precisions
        return np.asarray(np.clip(LIGHT_PENALTY * largest, LEAST_PENALTY * chosen, chosen))


def lightly_penalised(smoothing: Smoothing, coefficients: Array) -> Array:
    """Return a fit's coefficients as they would be if every smooth had only a light penalty."""
    bends = Unpenalised.of(smoothing, coefficients)
    light = bends.quadratic.with_prior(bends.in_units(bends.light_precisions()))
    changes = np.linalg.solve(light.information, light.score)
    changes -= coefficients[bends.is_involved] / bends.units

    # Every coefficient follows the bends by its regression on them.
    factor = smoothing.coefficient_factor
    covariances = factor @ factor[bends.is_involved].T / bends.units
    return np.asarray(coefficients + covariances @ (bends.penalised_information @ changes))
