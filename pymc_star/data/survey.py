"""Strata and primary sampling units (PSUs)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_star._common import Array, check_choice, listing

LONELY_PSU = ("raise", "certainty", "adjust", "average")


@dataclass(frozen=True)
class SurveyDesign:
    """The whole design, including the PSUs that have no row in the fit."""

    psu: Array  # of each fitted row
    stratum: Array  # of each PSU
    lonely_psu: str

    @property
    def n_strata(self) -> int:
        return int(self.stratum.max()) + 1

    @property
    def df(self) -> int:
        return len(self.stratum) - self.n_strata


def read_design(
    strata: pd.Series | None, cluster: pd.Series | None, keep: Array, lonely_psu: str
) -> SurveyDesign | None:
    """Number the PSUs within their strata. Without `cluster`, each row is a PSU."""
    check_choice("lonely_psu", lonely_psu, LONELY_PSU)
    if strata is None and cluster is None:
        return None
    n = len(keep)
    stratum, labels = (np.zeros(n, dtype=int), [""]) if strata is None else pd.factorize(strata)
    unit = np.arange(n) if cluster is None else pd.factorize(cluster)[0]
    known = (stratum >= 0) & (unit >= 0)
    pairs, psu = np.unique(stratum[known] * n + unit[known], return_inverse=True)
    used, of_psu = np.unique(pairs // n, return_inverse=True)
    design = SurveyDesign(psu[keep[known]], of_psu, lonely_psu)

    lonely = [labels[i] for i in used[np.bincount(of_psu) == 1]]
    if strata is None and lonely:
        raise ValueError("cluster has a single value. Cluster-robust errors need two or more.")
    if lonely and (lonely_psu == "raise" or design.df == 0):
        raise ValueError(
            f"These strata have a single PSU, so their variance is unknown: {listing(lonely)}. "
            "Merge each with a similar stratum, or (if some stratum has two PSUs) pass "
            "lonely_psu='adjust', 'average' or 'certainty'. To analyse a subgroup, pass all rows "
            "and subpopulation=."
        )
    return design
