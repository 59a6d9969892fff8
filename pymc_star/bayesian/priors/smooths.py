"""The prior of the smooths' bends, which is the same under every named prior.

A smooth's bends are independent normals. Their SD is such that the curve's root mean square
distance from its line is about tau typical SDs, and tau is HalfStudentT(3, 1).
docs/method/posterior.md derives the sampler's coordinates under "The smooths' bends".
"""

import numpy as np
from scipy.linalg import block_diag

from pymc_star.bayesian.priors.backends import Backend
from pymc_star.bayesian.priors.coefficients import CoefficientPrior
from pymc_star.bayesian.priors.distributions import half_student_t, normal
from pymc_star.bayesian.priors.pilot_fit import PilotFit
from pymc_star.bayesian.priors.scale import LatentScale
from pymc_star.core.arrays import Tensor
from pymc_star.core.common import Array
from pymc_star.data.smooths import Smooth

TAU_DF = 3  # a tail this heavy lets the data ask for a curve with many turns
TAU_PRIOR = f"Normal, about tau latent SDs from the line, tau ~ HalfStudentT({TAU_DF}, 1)"
MOST_DF_DRAWS = 500  # over which the effective df are averaged


def declare_taus(backend: Backend, smooths: list[Smooth]) -> Tensor:
    """Declare `smooth_tau`, which has an element for each smooth of all parts."""
    taus = backend.variable("smooth_tau_raw", half_student_t(TAU_DF), size=len(smooths))
    return backend.record("smooth_tau", taus, {"smooth": [smooth.label for smooth in smooths]})


class BendPrior:
    """The prior of all the bends in one design.

    Parameters
    ----------
    block : {"beta", "gamma", "hurdle_beta"}
    pilot : PilotFit
        That of the block's part.
    labels : list of str
        The smooths of all parts, in the order of their taus.
    named_prior, named_columns
        The named prior of the design, if any, and the columns that it covers.

    Attributes
    ----------
    columns : list of int
        The positions of the bends in the design.
    absorbed : array of shape (named columns, bends)
        As in `CoefficientPrior.absorbed`. A smooth's own line explains its bends under any prior.
    """

    def __init__(
        self,
        block: str,
        pilot: PilotFit,
        labels: list[str],
        named_prior: CoefficientPrior | None,
        named_columns: list[int],
    ) -> None:
        self.block = block
        self.pilot = pilot
        design = pilot.data.coefficient_designs["gamma" if block == "gamma" else "beta"]
        smooths = design.encoder.smooths
        X = design.values
        self.columns = [column for smooth in smooths for column in smooth.bends]
        start = pilot.data.X.shape[1] if block == "gamma" else 0
        label_at = {smooth.bends[0]: smooth.label for smooth in pilot.data.coefficients.smooths}
        owners = [label_at[start + smooth.bends[0]] for smooth in smooths for _ in smooth.bends]
        self._membership = np.equal.outer(owners, labels).astype(float)  # (bends, all smooths)

        weights = pilot.data.weights_or_ones
        named = X[:, named_columns]
        self.absorbed = np.hstack([_on_line(X, weights, s, named_columns) for s in smooths])
        if named_prior is not None:
            self.absorbed += named_prior.absorbed(X[:, self.columns] - named @ self.absorbed)

        # All that follows is in standard bends, whose prior SD is tau.
        sizes = np.array([_size(X[:, s.bends], weights) for s in smooths for _ in s.bends])
        self._information = self._information_of(
            (X[:, self.columns] - named @ self.absorbed) / sizes
        )
        of_smooths = [np.flatnonzero(own) for own in self._membership.T if own.any()]
        spectra = [np.linalg.eigh(self._information[np.ix_(own, own)]) for own in of_smooths]
        self._eigenvalues = np.maximum(np.concatenate([values for values, _ in spectra]), 0)
        rotation = block_diag(*(vectors for _, vectors in spectra))
        self._to_bends = rotation / sizes[:, None]

        # The scores at 0 under which the pilot's penalties give its estimate, if it has the bends.
        self._scores = np.zeros(len(sizes))
        if pilot.objective.strengths:
            unit = 1.0 if block == "gamma" else pilot.typical_sd
            estimate = pilot.point.coefficients[start:][self.columns] * sizes / unit
            precisions = np.array([pilot.objective.strengths[label] for label in owners]) / sizes**2
            self._scores = (self._eigenvalues + precisions) * (estimate @ rotation)

    def _information_of(self, columns: Array) -> Array:
        """Return the working model's information about these columns' coefficients, in SDs."""
        working = self.pilot.working_model
        if self.block == "gamma":
            weights = working.log_sd_weights
            columns = columns - np.average(columns, axis=0, weights=weights)
        else:
            weights = working.weights * self.pilot.typical_sd**2
            columns = working.within_groups(columns)
        return np.asarray((columns.T * weights) @ columns)

    def coefficients(self, backend: Backend, scale: LatentScale, taus: Tensor) -> Tensor:
        """Declare the free variable, and return the bends in the user's units.

        The rotated standard bends are tau u. In the working model u has the posterior precision h^2
        and the mean c / h^2, so the free variable is h u - c / h, as for the effects of a group.
        """
        tau = backend.times(backend.constant(self._membership), taus)
        h = backend.xp.sqrt(1 + backend.constant(self._eigenvalues) * tau**2)
        c = tau * backend.constant(self._scores)
        if self.block != "gamma":  # the curve follows s, and not the SD in which it is measured
            pilot_ratio = self.pilot.typical_sd / self.pilot.prior_scale.sd
            c = c * backend.constant(pilot_ratio) * scale.sd / scale.typical_sd
        raw = backend.variable(f"{self.block}_bends_raw", normal(-c / h, h), size=len(self.columns))
        standard = tau * (raw + c / h) / h
        return scale.typical_sd * backend.times(backend.constant(self._to_bends), standard)

    def effective_df(self, taus: Array) -> Array:
        """Return the mean effective number of each smooth's bends here, from draws of the taus."""
        step = max(len(taus) // MOST_DF_DRAWS, 1)
        shares = []
        for tau in taus[::step] @ self._membership.T:
            precision = np.eye(len(tau)) + np.outer(tau, tau) * self._information
            shares.append(1 - np.diag(np.linalg.inv(precision)))
        return np.asarray(np.mean(shares, axis=0) @ self._membership)


def _on_line(X: Array, weights: Array, smooth: Smooth, named_columns: list[int]) -> Array:
    """Return the slopes of a smooth's bends on its line, with a row for each named column."""
    slopes = np.zeros((len(named_columns), len(smooth.bends)))
    for column in set(smooth.line).intersection(named_columns):
        weighted = weights * X[:, column]
        sum_of_squares = weighted @ X[:, column] or 1.0
        slopes[named_columns.index(column)] = weighted @ X[:, smooth.bends] / sum_of_squares
    return slopes


def _size(bends: Array, weights: Array) -> float:
    """Return the root mean square of a curve of standard normal bends, in the rows that have it."""
    squares = (bends**2).sum(axis=1)
    if not squares.any():
        return 1.0
    return float(np.sqrt(np.average(squares, weights=weights * (squares > 0))))
