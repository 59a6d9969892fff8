"""Replicate weights, and the factors by which their replicates give a variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_star.core.common import Array, check_choice, check_whole, listing

METHODS = ("jk1", "jkn", "brr", "fay", "bootstrap", "sdr")


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """A survey's replicate weights, for `Regression(..., replicate_weights=)`.

    The factors are those of R's `svrepdesign` with `mse=TRUE`: deviations are taken from the full
    sample's estimate.

    Parameters
    ----------
    columns : list of str, str or matrix
        Full weights, one column a replicate: their names, a regular expression that matches those
        in full (as `r"PWGTP\\d+"` does), or the values.
    method : {"jk1", "jkn", "brr", "fay", "bootstrap", "sdr"}
        With R replicates the factor is (R - 1) / R, 1, 1 / R, 1 / (R (1 - rho)²), 1 / (R - 1) or
        4 / R. ACS and CPS use `"sdr"`, PATH `"fay"` with `rho=0.3`, and CHIS `"jkn"` with
        `scales=1`.
    rho : float, optional
        Fay's coefficient, for `"fay"`.
    scales : float or list of floats, optional
        What multiplies each replicate's factor. `"jkn"` needs it: (n - 1) / n for a replicate that
        drops one of n PSUs in a stratum.
    df : int, optional
        The degrees of freedom. The default is the rank of the weights in the rows used, less 1.
    """

    columns: Any
    method: str
    rho: float | None = None
    scales: Any = None
    df: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", str(self.method).lower())
        check_choice("method of replicate weights", self.method, METHODS)
        if (self.rho is not None) != (self.method == "fay"):
            raise ValueError("rho= goes with method='fay', which needs it: Fay's coefficient.")
        if self.rho is not None and not 0 <= self.rho < 1:
            raise ValueError(f"rho must be at least 0 and below 1, not {self.rho!r}.")
        if self.scales is None and self.method == "jkn":
            raise ValueError(
                "method='jkn' needs scales=: (n - 1) / n for each replicate, where n is the number "
                "of PSUs in its stratum."
            )
        scales = np.asarray(1 if self.scales is None else self.scales, dtype=float)
        if (bad := ~((scales >= 0) & np.isfinite(scales))).any():
            raise ValueError(f"scales must be finite and at least 0, not {listing(scales[bad])}.")
        if self.df is not None:
            object.__setattr__(self, "df", check_whole("df", self.df, 1))

    def factors(self, n: int) -> Array:
        """What multiplies the squared deviation of each of n replicates."""
        if n < 2:
            raise ValueError(f"replicate_weights needs two or more columns, not {n}.")
        scales = np.asarray(1 if self.scales is None else self.scales, dtype=float)
        if scales.shape not in ((), (n,)):
            raise ValueError(f"scales has {scales.size} values for {n} replicates. Give one each.")
        by_method = {"jk1": (n - 1) / n, "jkn": 1, "bootstrap": 1 / (n - 1), "sdr": 4 / n}
        return np.full(n, by_method.get(self.method, 1 / (n * (1 - (self.rho or 0)) ** 2))) * scales
