"""The correction for few groups, measured in the linear mixed model that approximates a fit.

Near the maximum, the rows act on the coefficients like normal data with the covariance
V = T^-1 + sum of Z D Z', where T holds each row's precision. V is linear in its variance
components, which are the entries of each D and an overall scale. One scoring step takes those from
maximum likelihood to restricted maximum likelihood (REML), and REML's information says how
uncertain they are. docs/method/inference.md, "Few groups", has the formulas.
"""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_star.core.common import Array, chunks, listing, warn
from pymc_star.core.linear_algebra import whitening_matrix
from pymc_star.data.dataset import Dataset
from pymc_star.data.groups import Grouping
from pymc_star.estimation.basis import orthonormalise
from pymc_star.estimation.few_groups import FewGroups
from pymc_star.estimation.fitting import PartFit
from pymc_star.estimation.groups.base import GroupObjective
from pymc_star.estimation.groups.covariance import sparse_matrix
from pymc_star.estimation.variance import total_df

if TYPE_CHECKING:  # SciPy's sparse arrays are loaded only once a model has groups
    from scipy.sparse import csr_array

# With more groups than both limits allow, an error is usually too small by under 1%.
MOST_GROUPS = 200
MOST_GROUPS_PER_COEFFICIENT = 10
MOST_DENSE_ENTRIES = 2**22  # of the columns that are solved for at one time
NEGLIGIBLE_SHARE = 1e-8  # of the information: less than this is rounding error


class VarianceComponents(NamedTuple):
    """What the working model says of k variance components, with p whitened coefficients.

    Attributes
    ----------
    slopes : array of shape (k, p, p)
        The derivative of the coefficients' covariance, which is the identity, in each component.
    information, restricted_information : arrays of shape (k, k)
        The expected information about the components, in the likelihood and in REML's.
    """

    slopes: Array
    information: Array
    restricted_information: Array


def few_groupings(submodel: Dataset) -> list[Grouping]:
    """Return the groupings of one part that have few enough groups to need the correction."""
    most = max(MOST_GROUPS, MOST_GROUPS_PER_COEFFICIENT * submodel.counts.design.n_columns)
    return [grouping for grouping in submodel.groupings if grouping.n_groups <= most]


def few_groups_correction(data: Dataset, part_fits: list[PartFit]) -> FewGroups | None:
    """Return the correction for all the coefficients of a fit, or None if it needs none."""
    n_coefficients = len(data.coefficients.columns)
    if data.is_pseudo:
        # The sandwich has corrected its own variance, so only the degrees of freedom are left.
        df = total_df(data)
        if df is None or df == data.design_df:
            return None
        return FewGroups.of_sandwich(n_coefficients, df)

    extra_cov_factors = []
    variance_noises = []
    for part, fit in zip(data.parts, part_fits, strict=True):
        if not few_groupings(fit.objective.data):
            continue
        correction = _part_correction(fit)
        is_of_part = np.array(data.coefficients.blocks) == part.beta_block
        placement = np.eye(n_coefficients)[:, is_of_part]
        extra_cov_factors.append(placement @ correction.extra_cov_factor)
        variance_noises.append(placement @ correction.variance_noise @ placement.T)
    if not extra_cov_factors:
        return None
    return FewGroups(np.hstack(extra_cov_factors), np.concatenate(variance_noises))


def _part_correction(fit: PartFit) -> FewGroups:
    """Return the correction for the coefficients of one part's latent mean."""
    submodel = fit.objective.data
    groupings = few_groupings(submodel)
    effects_gram, cross_gram, design_gram = _working_grams(fit, groupings)
    whitening = np.linalg.inv(np.linalg.cholesky(design_gram + _penalty(fit))).T
    components = _variance_components(
        submodel,
        groupings,
        effects_gram,
        cross_gram @ whitening,
        whitening.T @ design_gram @ whitening,
    )
    increase, noise = _restricted_step(components, groupings)

    # Only an increase is kept, and the noise grows with the variance that it is the noise of.
    growth, directions = np.linalg.eigh(increase)
    growth = np.maximum(growth, 0)
    to_beta = fit.objective.basis.matrix @ whitening @ directions
    corrected = (to_beta * np.sqrt(1 + growth)) @ directions.T
    return FewGroups(to_beta * np.sqrt(growth), corrected @ noise @ corrected.T)


def _penalty(fit: PartFit) -> Array:
    """Return the precision that the smooths' penalty gives the coefficients of X's basis."""
    matrix = fit.objective.basis.matrix
    penalty = np.zeros_like(matrix)
    for smooth in fit.objective.data.coefficients.smooths:
        if smooth.bends[0] < len(matrix):
            penalty += fit.precisions[smooth.label] * matrix[smooth.bends].T @ matrix[smooth.bends]
    return penalty


def _working_grams(fit: PartFit, groupings: list[Grouping]) -> tuple[Array, Array, Array]:
    """Return Z' V^-1 Z, Z' V^-1 X and X' V^-1 X, with X in its orthonormal basis.

    Z has a column for each effect of each group of these groupings.
    """
    from scipy.sparse import hstack

    objective = fit.objective
    assert isinstance(objective, GroupObjective)
    times_precision = objective.working_precision(fit.point)
    X = objective.data.X @ objective.basis.matrix
    Z = hstack([_effect_columns(grouping) for grouping in groupings], format="csc")
    width = MOST_DENSE_ENTRIES // len(X)

    effects_gram = np.empty((Z.shape[1], Z.shape[1]))
    for columns in chunks(Z.shape[1], width):
        effects_gram[:, columns] = Z.T @ times_precision(Z[:, columns].toarray())
    cross_gram = np.empty((Z.shape[1], X.shape[1]))
    design_gram = np.empty((X.shape[1], X.shape[1]))
    for columns in chunks(X.shape[1], width):
        solved = times_precision(X[:, columns])
        cross_gram[:, columns] = Z.T @ solved
        design_gram[:, columns] = X.T @ solved
    return effects_gram, cross_gram, design_gram


def _effect_columns(grouping: Grouping) -> "csr_array":
    """Return a grouping's columns of Z, ordered by effect and then by group.

    The effects are orthonormalised first, so that nothing depends on a slope's origin or units.
    """
    design = grouping.design
    values = design.values @ orthonormalise(design.values, None, design.encoder.columns).matrix
    n_rows, n_effects = values.shape
    columns = np.arange(n_effects) * grouping.n_groups + grouping.codes[:, None]
    shape = (n_rows, n_effects * grouping.n_groups)
    return sparse_matrix(values, np.arange(n_rows)[:, None], columns, shape)


def _component_patterns(groupings: list[Grouping]) -> list["csr_array"]:
    """Return for each distinct entry of each D the matrix G for which V's derivative is Z G Z'."""
    size = sum(grouping.design.n_columns * grouping.n_groups for grouping in groupings)
    patterns = []
    start = 0
    for grouping in groupings:
        n_effects = grouping.design.n_columns
        positions = start + np.arange(n_effects * grouping.n_groups).reshape(n_effects, -1)
        for first, second in itertools.combinations_with_replacement(positions, 2):
            half = sparse_matrix(np.array(0.5), first, second, (size, size))
            patterns.append(half + half.T)
        start += positions.size
    return patterns


def _variance_components(
    submodel: Dataset,
    groupings: list[Grouping],
    effects_gram: Array,
    cross_gram: Array,
    design_gram: Array,
) -> VarianceComponents:
    """Return the components of a part, from the products of `_working_grams` with X whitened.

    Without smooths, `design_gram` is then the identity. The overall scale comes first. A probit
    model has none, as its SD is 1.
    """
    patterns = _component_patterns(groupings)
    n_coefficients = np.trace(design_gram)
    slopes = [design_gram]
    slopes += [cross_gram.T @ (pattern @ cross_gram) for pattern in patterns]
    # REML's information is the likelihood's, for the residuals from X.
    residual_gram = effects_gram - cross_gram @ cross_gram.T
    information = _information(patterns, effects_gram, submodel.nobs)
    restricted = _information(patterns, residual_gram, submodel.nobs - n_coefficients)
    kept = slice(1 if submodel.is_binary else 0, None)
    return VarianceComponents(
        np.array(slopes)[kept], information[kept, kept], restricted[kept, kept]
    )


def _information(patterns: list["csr_array"], gram: Array, n_obs: float) -> Array:
    """Return tr(P V_k P V_l) / 2 for all components, where `gram` is Z' P Z and V_0 is V."""
    products = [pattern @ gram for pattern in patterns]
    traces = np.empty((len(patterns) + 1, len(patterns) + 1))
    traces[0, 0] = n_obs
    for k, product in enumerate(products, start=1):
        traces[0, k] = traces[k, 0] = np.trace(product)
        traces[k, 1:] = [np.einsum("ij,ji->", product, other) for other in products]
    return traces / 2


def _restricted_step(
    components: VarianceComponents, groupings: list[Grouping]
) -> tuple[Array, Array]:
    """Return how the step to REML changes the whitened covariance, and that covariance's noise."""
    # Recode the components so that their information is I, and REML's is diagonal. An entry of
    # that diagonal is the share of the groups that the coefficients leave, like (G - p) / G.
    identified = _whitening(components.information)
    shares, rotation = np.linalg.eigh(identified.T @ components.restricted_information @ identified)
    slopes = np.tensordot((identified @ rotation).T, components.slopes, axes=1)

    is_left = shares > NEGLIGIBLE_SHARE
    if not is_left.all():
        fewest = min(groupings, key=lambda grouping: grouping.n_groups)
        warn(
            f"The model's terms take up all the differences between the {fewest.n_groups} groups "
            f"of {listing([fewest.label])}, so nothing is left from which to estimate their "
            "variance, and the errors of terms that compare groups cannot be trusted. Remove "
            "such terms, or the group term."
        )
    shares = np.maximum(shares, NEGLIGIBLE_SHARE)
    # At the maximum, REML's score in a component is half the trace of its slope.
    scores = np.trace(slopes, axis1=1, axis2=2) / 2
    increase = np.tensordot(is_left * scores / shares, slopes, axes=1)
    return increase, slopes / np.sqrt(shares)[:, None, None]


def _whitening(information: Array) -> Array:
    """Return W with W' I W equal to the identity, leaving out what the data says nothing of.

    An example of that is the covariance of two effects of which no group has both.
    """
    size = np.sqrt(np.maximum(np.diag(information), 0))
    size = np.maximum(size, NEGLIGIBLE_SHARE * size.max())
    whitening = whitening_matrix(information / np.outer(size, size), NEGLIGIBLE_SHARE)
    return np.asarray(whitening / size[:, None])
