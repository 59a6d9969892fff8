"""The warning that a plug-in g can bend a straight line, which a test of straightness would find.

Such a g makes the latent variable normal over all rows. Strong predictors of its mean or its sigma
give it a skew or a kurtosis, and the g that removes those is bent.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_star.core.common import warn
from pymc_star.estimation.maximise import Restriction
from pymc_star.frequentist.state import FitState

NOTABLE_NONCENTRALITY = 0.4  # which takes a 5% test on one degree of freedom to 10%
GRID = np.linspace(-7, 7, 57)  # SDs of the latent variable over all rows
LEAST_SHARE = 1e-15  # of the rows beyond a value, below which it is rounding error
N_NODES = 5  # of the quadrature over a row's own noise


def warn_of_plug_in_bend(state: FitState, restriction: Restriction) -> None:
    """Warn if a test of straightness may find the bend of a plug-in g."""
    tests_the_mean = restriction.rows[:, : len(state.parameters.beta)].any()
    if not (tests_the_mean and state.has_plug_in and state.data.has_rows):
        return
    if _noncentrality(state) > NOTABLE_NONCENTRALITY:
        warn(
            f"The predictors are so strong that transformation={state.g.name!r} can bend a "
            "straight line, since it ignores them in choosing g. This test may find that bend. "
            "Use transformation='joint', which estimates g with the coefficients."
        )


def _noncentrality(state: FitState) -> float:
    """Return about how much g's bend adds to a chi-square of straightness in the latent mean."""
    counts = state.part_fits("This")[0]
    data = counts.objective.data
    latent = counts.objective.latent(counts.point)
    shares = data.case_weights_or_ones / data.case_weights_or_ones.sum()
    means = latent.mu - shares @ latent.mu
    sds = np.broadcast_to(latent.sigma, means.shape)
    between = shares @ means**2
    within = shares @ sds**2
    if between == 0:
        return 0.0

    # A plug-in g takes each latent value to its normal score in the mixture of all rows.
    total_sd = np.sqrt(between + within)
    grid = total_sd * GRID
    shares_below = np.array([shares @ ndtr((value - means) / sds) for value in grid])
    normal_scores = total_sd * ndtri(np.clip(shares_below, LEAST_SHARE, 1 - LEAST_SHARE))
    nodes, weights = np.polynomial.hermite_e.hermegauss(N_NODES)
    at_nodes = np.interp(means[:, None] + sds[:, None] * nodes, grid, normal_scores)
    bent = at_nodes @ weights / weights.sum()

    slope = shares @ (bent * means) / between
    off_a_line = bent - shares @ bent - slope * means
    return float(data.nobs / data.kish * (shares @ off_a_line**2) / within)
