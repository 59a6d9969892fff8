"""Seeds, and the margins that let a test of random numbers pass under any of them.

A seed does not fix NUTS's draws across processors. So a threshold lies at least four Monte Carlo
errors from the value that is expected. Where that makes it too loose, the test takes more draws.
"""

import numpy as np
from scipy import stats

DEFAULT_SEED = 1  # which the manual uses too
FALSE_ALARM = 1e-4  # the p-value of about four errors

# Enough for R-hat to stay well under 1.01. With 2 chains of 400 it does not under `joint`.
BUDGET = {"draws": 1000, "tune": 500, "chains": 4, "cores": 1, "progressbar": False}

# Repeats of a randomised residual. Together they leave little of the noise of breaking ties.
TIE_BREAKS = 4


def ks_p_value(residuals, law):
    """Return Kolmogorov's p-value of the rows, from a table with a column for each tie break."""
    distance = stats.kstest(np.ravel(residuals), law).statistic
    return stats.kstwo.sf(distance, len(residuals))
