"""Wald's statistic, and the result of any test."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_star.core.common import Array


class TestResult(NamedTuple):
    """A joint test. The statistic is chi-square on `df`, or F if there is a `df_denom`."""

    statistic: float
    df: int
    pvalue: float
    method: str
    df_denom: float | None = None


def check_design_df(df: int, design_df: int | None, rank: int) -> None:
    if rank < df or (design_df is not None and df > design_df):
        raise ValueError(
            f"The design has too few degrees of freedom ({design_df or rank}) to test {df} "
            "coefficients at once. Test fewer."
        )


def wald_test(values: Array, root: Array, design_df: int | None) -> TestResult:
    """That values with the covariance `root @ root.T` are 0: under a design, by the adjusted F."""
    df, size = len(values), np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    solution, _, rank, _ = np.linalg.lstsq(root / size[:, None], values / size, rcond=1e-12)
    check_design_df(df, design_df, int(rank))
    statistic = float(solution @ solution)
    if design_df is None:
        return TestResult(statistic, df, float(special.chdtrc(df, statistic)), "Wald")
    denominator = design_df - df + 1
    statistic *= denominator / (design_df * df)
    return TestResult(
        statistic, df, float(special.fdtrc(df, denominator, statistic)), "Wald F", denominator
    )
