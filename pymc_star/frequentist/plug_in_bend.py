"""The warning that a plug-in g can bend a straight line, which a test of straightness would find.

Such a g makes the latent variable normal over all rows. Strong predictors give it a skew or a
kurtosis, and the g that removes those is bent. Cornish and Fisher's series says by about how much.
"""

import numpy as np

from pymc_star.core.common import warn
from pymc_star.frequentist.state import FitState

NOTABLE_NONCENTRALITY = 0.4  # which takes a 5% test on one degree of freedom to 10%


def warn_of_plug_in_bend(state: FitState) -> None:
    """Warn if a test of straightness may find the bend of a plug-in g."""
    if not (state.has_plug_in and state.data.has_rows):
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

    # Each row's latent mean, in SDs of the latent variable over all rows.
    centred = latent.mu - shares @ latent.mu
    means = centred / np.sqrt(shares @ (centred**2 + latent.sigma**2))
    explained = shares @ means**2
    if explained == 0:
        return 0.0
    skewness = shares @ means**3
    excess_kurtosis = shares @ means**4 - 3 * explained**2

    bend = skewness / 6 * means**2 + excess_kurtosis / 24 * means**3
    off_a_line = bend - shares @ bend - means * (shares @ (bend * means)) / explained
    return float(data.nobs / data.kish * (shares @ off_a_line**2) / (1 - explained))
