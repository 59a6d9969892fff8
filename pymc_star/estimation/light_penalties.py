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
    """Some estimates as they would be if the smooths had only a light penalty.

    Attributes
    ----------
    smoothing : Smoothing
        The penalties that the fit chose.
    values : array of shape (estimates,)
    shifts : array of shape (estimates,)
        Each of these values, less the one under the chosen penalties.
    variances : array of shape (estimates,)
        Their variances under the model.
    added_variances : array of shape (estimates,)
        The part of each variance that comes from freeing the bends.
    """

    smoothing: Smoothing
    values: Array
    shifts: Array
    variances: Array
    added_variances: Array

    @classmethod
    def of(
        cls,
        smoothing: Smoothing,
        coefficients: Array,
        contrasts: Array | None = None,
        is_held: Array | bool = False,
    ) -> "LightFit":
        """Return the light fit, from the coefficients under the chosen penalties.

        The estimates are the coefficients, or the combinations of them in the rows of `contrasts`.
        Smooths that are marked as held keep their chosen penalty.
        """
        bends = Unpenalised.of(smoothing, coefficients)
        precisions = np.where(is_held, smoothing.precisions, bends.light_precisions())
        light = bends.quadratic.with_prior(bends.in_units(precisions))
        light_covariance = np.linalg.inv(light.information)
        changes = light_covariance @ light.score - coefficients[bends.is_involved] / bends.units

        values = coefficients
        factor = smoothing.coefficient_factor
        if contrasts is not None:
            values = contrasts @ values
            factor = contrasts @ factor

        # Every estimate follows the bends by its regression on them.
        covariances = factor @ smoothing.coefficient_factor[bends.is_involved].T / bends.units
        slopes = covariances @ bends.penalised_information
        shifts = slopes @ changes
        added_variances = np.vecdot(slopes, slopes @ light_covariance - covariances)
        variances = np.maximum(np.vecdot(factor, factor) + added_variances, TINY)
        return cls(smoothing, values + shifts, shifts, variances, added_variances)

    @property
    def shares_in_bends(self) -> Array:
        """The share of each estimate's information that the freed bends take, like an R-squared."""
        return np.asarray(self.added_variances / self.variances)
