"""Strata and primary sampling units (PSUs)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, listing
from pymc_star.data.per_row import number_groups

Columns = dict[str, pd.Series] | None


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
    strata: Columns, cluster: Columns, keep: Array, lonely_psu: str
) -> SurveyDesign | None:
    """Number the PSUs within their strata. Without `cluster`, each row is a PSU."""
    if strata is None and cluster is None:
        return None
    n = len(keep)
    stratum, examples = number_groups(list((strata or {"": pd.Series(np.zeros(n))}).values()))
    unit = np.arange(n) if cluster is None else number_groups(list(cluster.values()))[0]
    known = (stratum >= 0) & (unit >= 0)
    pairs, psu = np.unique(stratum[known] * n + unit[known], return_inverse=True)
    used, of_psu = np.unique(pairs // n, return_inverse=True)
    design = SurveyDesign(psu[keep[known]], of_psu, lonely_psu)

    lonely = [_label(strata, examples[i]) for i in used[np.bincount(of_psu) == 1][:7]]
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


def _label(strata: Columns, row: int) -> object:
    values = [column.iloc[[row]].tolist()[0] for column in (strata or {}).values()]
    return values[0] if len(values) == 1 else tuple(values)
