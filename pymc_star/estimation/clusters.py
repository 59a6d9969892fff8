"""What a model's clusters can support: how many there are, and which sets of rows lie in few."""

import numpy as np
import pandas as pd

from pymc_star.core.common import TINY, Array, warn
from pymc_star.core.linear_algebra import triangular_factor
from pymc_star.data.dataset import Dataset
from pymc_star.data.model_matrix import ModelMatrix
from pymc_star.data.survey_design import Replicates, SurveyDesign
from pymc_star.estimation.derivatives import weighted_totals
from pymc_star.estimation.groups.nesting import outermost
from pymc_star.survey.totals import stratum_factors

# A cell in fewer clusters has far fewer degrees of freedom than its interval is given, unless they
# are more than this share of all the clusters.
FEWEST_CLUSTERS = 10
SMALL_SHARE_OF_CLUSTERS = 1 / 3
FEW_PSUS_A_STRATUM = 5  # with which a term for the strata takes a quarter of a variance
PATTERN_DIGITS = 6  # to which the replicates' factors of one cluster's rows agree
SCREENING_ROWS = 1000  # enough to rule out nearly all the directions that vary within clusters
# Sizes of a combination of columns, each of which has the length 1.
CLEARLY_VARIES = 1e-6
ROUNDING = 1e-11


def cluster_counts(data: Dataset) -> tuple[int, int] | None:
    """Return the number of independent clusters G of a model with group terms, and G - p.

    p counts the dimensions of the design that only differences between clusters inform, without
    the penalised bends of smooths. This is None without group terms, and under strata or
    replicates, where the design's own rule holds.
    """
    design = data.survey_design
    if not data.groupings or not data.has_rows or isinstance(design, Replicates):
        return None
    if design is None:
        clusters = min(outermost(data.groupings), key=lambda grouping: grouping.n_groups).codes
    elif design.n_strata == 1:
        clusters = design.psu
    else:
        return None
    n_between = max(
        n_dimensions_between(_unpenalised(part.design), clusters) for part in data.parts
    )
    n_clusters = len(np.unique(clusters))
    if n_clusters < 2:
        return None
    return n_clusters, max(n_clusters - max(n_between, 1), 1)


def _unpenalised(design: ModelMatrix) -> Array:
    """Return a matrix without the bends of its smooths."""
    bends = [position for smooth in design.encoder.smooths for position in smooth.bends]
    return np.delete(design.values, bends, axis=1) if bends else design.values


def warn_of_absorbed_strata(data: Dataset) -> None:
    """Warn of a model that has a column for each small stratum, and compares the PSUs in them.

    With n PSUs a stratum, the variance by design of such a comparison is (n - 2) / (n - 1) of the
    true one, which for matched pairs is 0.
    """
    design = data.survey_design
    if not isinstance(design, SurveyDesign):
        return
    sizes = design.occupied[design.occupied > 0]
    if len(sizes) == 1 or np.median(sizes) > FEW_PSUS_A_STRATUM:
        return
    for X in (_unpenalised(part.design) for part in data.parts):
        if X.shape[1] <= len(sizes):
            continue
        has_strata = n_dimensions_between(X, design.stratum[design.psu]) == len(sizes)
        if has_strata and n_dimensions_between(X, design.psu) > len(sizes):
            warn(
                "The formula has a column for each stratum, and a term that is constant within "
                "PSUs. With so few PSUs a stratum, that term's errors are too small, and for pairs "
                "near 0. Pass the strata as cluster=, and leave out strata=."
            )
            return


def warn_of_dominant_clusters(data: Dataset) -> None:
    """Warn if a few clusters, or a few rows, have most of the weight in some part of the model.

    They pull an estimate toward themselves, so their residuals hide most of its error.
    """
    for part in reversed(data.submodels):  # a hurdle has all the rows, so it goes first
        dominance = _dominance(part)
        if dominance:
            where = " among the positive counts" if part.role == "positive" else ""
            warn(
                f"{dominance}{where}. Errors that come from how they differ may be far too small. "
                "Analyse the largest apart from the rest, or trim extreme weights."
            )
            return


def _dominance(data: Dataset) -> str | None:
    """Describe the few clusters or rows that have most of one part's weight, if there are any."""
    weights = _varying_weights(data)
    units = "clusters or groups"
    totals_by_clustering = [np.bincount(clusters, weights) for clusters in _clusterings(data)]
    if not totals_by_clustering:
        units = "rows"
        totals_by_clustering = [weights]
    for totals in totals_by_clustering:
        n_units = int(np.count_nonzero(totals))
        if not n_units:
            continue
        shares = totals / totals.sum()
        n_effective = 1 / (shares @ shares)  # Kish's
        if _are_few(n_effective, n_units):
            return (
                f"One of the {n_units:,} {units} has {shares.max():.0%} of the weight, and "
                f"together they count as {n_effective:.1f} equal ones"
            )
    return None


def _varying_weights(data: Dataset) -> Array:
    """Return each row's weight of any kind, or 0 for a row that the design takes with certainty."""
    design = data.survey_design
    weights = data.weights_or_ones
    if isinstance(design, Replicates):
        return np.asarray(weights * (np.ptp(design.weights, axis=0) > 0))
    if isinstance(design, SurveyDesign):
        factors = np.add(*stratum_factors(design, np.bincount(design.stratum)))
        return np.asarray(weights * (factors > 0)[design.stratum[design.psu]])
    return weights


def _are_few(n_clusters: Array, n_all: int) -> Array:
    """Return whether so many clusters are few, both in number and as a share of all."""
    return (n_clusters < FEWEST_CLUSTERS) & (n_clusters <= SMALL_SHARE_OF_CLUSTERS * n_all)


def lies_between(data: Dataset, variables: list[str], clusters: Array) -> bool:
    """Return whether these variables are constant within every cluster."""
    return all(data.variables[name].groupby(clusters).nunique().max() == 1 for name in variables)


def scaled_totals(X: Array, clusters: Array) -> Array:
    """Return each cluster's totals of the columns, over the root of its number of rows."""
    sizes = np.bincount(clusters)
    return weighted_totals(X, 1 / np.sqrt(sizes[clusters]), clusters, len(sizes))


def n_dimensions_between(X: Array, clusters: Array) -> int:
    """Count the independent combinations of X's columns that are constant within every cluster.

    No column need be constant itself: the indicators of all waves add up to an intercept.
    """
    _, first_rows, codes = np.unique(clusters, return_index=True, return_inverse=True)
    first_row_of_cluster = first_rows[codes]
    lengths = np.maximum(np.sqrt(np.einsum("ij,ij->j", X, X)), TINY)
    screened = slice(None, None, max(len(X) // SCREENING_ROWS, 1))
    within = (X[screened] - X[first_row_of_cluster[screened]]) / lengths
    _, sizes, directions = np.linalg.svd(triangular_factor(within))
    may_be_constant = directions[np.count_nonzero(sizes > CLEARLY_VARIES) :]
    candidates = X @ (may_be_constant / lengths).T
    return _rank(candidates) - _rank(candidates - candidates[first_row_of_cluster])


def _rank(columns: Array) -> int:
    return int(np.count_nonzero(np.linalg.svdvals(columns) > ROUNDING))


def cells_in_few_clusters(
    data: Dataset, rows: Array | slice, cells: Array, n_cells: int
) -> tuple[Array, Array]:
    """Return which cells lie within one cluster, and which within one or few.

    Each of the fitted `rows` is in the cell that `cells` gives. A row may be in several.
    """
    in_one = np.zeros(n_cells, dtype=bool)
    in_few = np.zeros(n_cells, dtype=bool)
    for clusters in _clusterings(data):
        pairs = pd.unique(clusters[rows] * n_cells + cells)
        n_in_cell = np.bincount(pairs % n_cells, minlength=n_cells)
        in_one |= n_in_cell == 1
        in_few |= _are_few(n_in_cell, len(pd.unique(clusters)))
    return in_one, in_one | in_few


def clusters_of_rows(data: Dataset) -> list[Array]:
    """Return each row's PSU, or else its group in each outermost grouping. Replicates give none."""
    design = data.survey_design
    if design is None:
        return [grouping.codes for grouping in outermost(data.groupings)]
    return [design.psu] if isinstance(design, SurveyDesign) else []


def _clusterings(data: Dataset) -> list[Array]:
    """Return each fitted row's cluster, once for each way in which the errors are clustered."""
    design = data.survey_design
    clusterings = clusters_of_rows(data)
    if isinstance(design, Replicates):
        # Rows that every replicate treats alike are one cluster. A generic combination of the
        # replicates' factors is the same for those rows, and for no others.
        combination = np.cos(np.arange(len(design.weights))) @ design.weights / data.weights
        clusterings = [pd.factorize(combination.round(PATTERN_DIGITS))[0]]
    # Where each row is a cluster of its own, as under strata alone, the rule for rows applies.
    return [codes.astype(np.int64) for codes in clusterings if np.bincount(codes).max() > 1]
