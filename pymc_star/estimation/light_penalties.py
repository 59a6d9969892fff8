"""What a fit would say under lighter penalties, by its quadratic approximation.

A curve that is smoothed too much leaves its bend to any term that is correlated with it. So each
smooth keeps only a light penalty while such a term is judged.
"""

from typing import NamedTuple

import numpy as np

from pymc_star.core.common import TINY, Array
from pymc_star.estimation.evidence import Quadratic
from pymc_star.estimation.smoothing import Smoothing

# The most penalty that a smooth keeps, as a share of its median information. The largest would not
# do, since information falls with the fourth power of a bend's number of turns.
LIGHT_PENALTY = 0.01
LEAST_PENALTY = 1e-9  # of the largest information, below which an eigenvalue is rounding error


class Unpenalised(NamedTuple):
    """The log-likelihood without any penalty, in all the bends and some other coefficients.

    Attributes
    ----------
    smoothing : Smoothing
    is_involved : boolean array of shape (coefficients,)
        Which coefficients it is in. The rest are profiled out.
    units : array of shape (involved,)
        Each coefficient is taken in units of its own error, so that none is lost in rounding.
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
        medians = np.zeros(len(self.smoothing.smooths))
        for j, smooth in enumerate(self.smoothing.smooths):
            is_own = np.isin(positions, smooth.bends)
            medians[j] = np.median(np.linalg.eigvalsh(information[np.ix_(is_own, is_own)]))
        chosen = self.smoothing.precisions
        return np.asarray(np.clip(LIGHT_PENALTY * medians, LEAST_PENALTY * chosen, chosen))


class LightFit(NamedTuple):
    """A fit as it would be if every smooth had only a light penalty.

    Attributes
    ----------
    smoothing : Smoothing
        The penalties that the fit chose.
    coefficients : array of shape (coefficients,)
    shifts : array of shape (coefficients,)
        Each of these coefficients, less its value under the chosen penalties.
    shares_in_bends : array of shape (coefficients,)
        The share of each coefficient's information that the freed bends take, like an R-squared.
    """

    smoothing: Smoothing
    coefficients: Array
    shifts: Array
    shares_in_bends: Array

    @classmethod
    def of(cls, smoothing: Smoothing, coefficients: Array) -> "LightFit":
        """Return the light fit, from the coefficients under the chosen penalties."""
        bends = Unpenalised.of(smoothing, coefficients)
        light = bends.quadratic.with_prior(bends.in_units(bends.light_precisions()))
        light_covariance = np.linalg.inv(light.information)
        changes = light_covariance @ light.score - coefficients[bends.is_involved] / bends.units

        # Every coefficient follows the bends by its regression on them.
        factor = smoothing.coefficient_factor
        covariances = factor @ factor[bends.is_involved].T / bends.units
        slopes = covariances @ bends.penalised_information
        shifts = slopes @ changes
        added_variances = np.vecdot(slopes, slopes @ light_covariance - covariances)
        light_variances = np.maximum(np.vecdot(factor, factor) + added_variances, TINY)
        return cls(smoothing, coefficients + shifts, shifts, added_variances / light_variances)
