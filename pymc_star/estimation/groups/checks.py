"""Refusing, before any fitting, the group terms whose variances the data cannot determine.

docs/method/groups.md, "Identification", explains the general check.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_star.core.common import Array, listing, warn
from pymc_star.data.dataset import Dataset
from pymc_star.data.groups import Grouping
from pymc_star.estimation.basis import RankError, design_basis
from pymc_star.estimation.boundedness import NoMaximumError, propose_sampling
from pymc_star.estimation.groups.basis import EffectBasis, effect_names, joined_design
from pymc_star.estimation.groups.nesting import nested_chain
from pymc_star.estimation.groups.quadrature import uses_quadrature

MOST_CROSSED_EFFECTS = 6000  # their dense matrix takes 0.3 GB, and seconds to factor
DEPENDENT = 1e-10  # an eigenvalue of a Gram matrix with unit diagonal that is only rounding
INVOLVED = 1e-4  # the least share of a dependence for which a variance is named in the message


def check_size(data: Dataset) -> None:
    """Refuse a model of one part that expectation propagation cannot take."""
    if uses_quadrature(data.groupings):
        return
    if data.weighting == "sampling":
        raise ValueError(
            "sampling_weights go with one grouping of up to three effects, as in (1 + t | id). "
            f"Remove some of {_terms(data.groupings)}."
        )
    nested = [grouping.key for grouping in nested_chain(data.groupings)]
    crossed = [grouping for grouping in data.groupings if grouping.key not in nested]
    n_effects = sum(grouping.n_groups * grouping.design.n_columns for grouping in crossed)
    if n_effects > MOST_CROSSED_EFFECTS:
        raise RankError(
            f"fit() takes up to {MOST_CROSSED_EFFECTS:,} effects outside the largest grouping and "
            f"those that it is nested in, and there are {n_effects:,} in {_terms(crossed)}. "
            f"Remove a term, or merge groups.{propose_sampling(data, 'which takes any number')}"
        )


def check_identified(data: Dataset, basis: EffectBasis) -> None:
    """Refuse a model of one part whose group variances have no single, finite estimate."""
    for grouping in data.groupings:
        _check_several_groups(data, grouping)
        _check_not_in_formula(data, grouping)
    _check_covariance_patterns(data, basis)
    for grouping in data.groupings:
        _check_variation_within(data, grouping)
        _warn_of_constant_slopes(grouping)


def _terms(groupings: Iterable[Grouping]) -> str:
    """Return group terms as a formula has them."""
    terms = []
    for grouping in groupings:
        effects = list(grouping.design.encoder.terms)
        if "1" not in effects:
            effects.insert(0, "0")
        terms.append(f"({' + '.join(effects)} | {':'.join(grouping.columns)})")
    return " + ".join(terms)


def _is_constant_within(values: Array, grouping: Grouping) -> bool:
    """Return whether the rows of each group all have the same value."""
    return bool(np.array_equal(grouping.per_group(values)[grouping.codes], values))


def _check_several_groups(data: Dataset, grouping: Grouping) -> None:
    """Refuse a grouping of which a hurdle leaves only one group with positive counts."""
    if grouping.codes.min() == grouping.codes.max():
        raise RankError(
            f"All rows are in one group of {grouping.label!r}, which says nothing of the variance "
            f"between groups. Remove {_terms([grouping])}."
        )


def _check_not_in_formula(data: Dataset, grouping: Grouping) -> None:
    """Refuse a term whose effects the coefficients already give, as in C(site) + (1 | site)."""
    groups = np.unique(grouping.codes)
    if len(groups) > data.X.shape[1]:
        return
    orthonormal = data.X @ design_basis(data, "beta", data.X, None).matrix
    for name, column in zip(effect_names(grouping), grouping.design.values.T, strict=True):
        totals = np.array([np.bincount(grouping.codes, x * column) for x in orthonormal.T])
        explained = (totals**2).sum() / len(column)
        if explained > (1 - DEPENDENT) * (column @ column):
            raise RankError(
                f"The variance of {name!r} is not identified: the other terms already give each "
                f"of the {len(groups)} groups of {grouping.label!r} a coefficient of its own. "
                "Remove either those terms or this effect."
            )


class Pattern(NamedTuple):
    """How one variance or covariance enters the covariance of the rows' latent variables.

    It adds a_i b_j + b_i a_j for any rows i and j of one group, where a is `first` and b is
    `second`. Without a grouping it adds only to each observation's own variance.
    """

    first: Array
    second: Array
    grouping: Grouping | None


def _patterns(data: Dataset, basis: EffectBasis) -> list[Pattern]:
    """Return the pattern of each entry of each D, and then those of sigma and of its predictors."""
    columns = (joined_design(data.groupings) @ basis.matrix).T
    grouping_of_effect = [
        grouping for grouping in data.groupings for _ in range(grouping.design.n_columns)
    ]
    entries = zip(basis.entry_rows[basis.is_free], basis.entry_columns[basis.is_free], strict=True)
    patterns = [Pattern(columns[a], columns[b], grouping_of_effect[a]) for a, b in entries]

    # Sigma counts in a probit model too: fixing it at 1 only uses up the coefficients' scale.
    ones = np.ones(len(data.y))
    variance = ones if data.precision is None else 1 / data.precision
    patterns.append(Pattern(variance, ones, None))
    if data.counts.sigma_design is not None:
        predictors = data.counts.sigma_design.values
        centred = predictors - predictors.mean(axis=0)
        orthonormal = np.linalg.qr(centred)[0]
        patterns += [Pattern(variance, column, None) for column in orthonormal.T]
    return patterns


def _gram_matrix(patterns: list[Pattern], frequencies: Array) -> Array:
    """Return half the sum, over all pairs of observations, of the product of each two patterns."""
    intersections: dict[tuple[str, str], Array] = {}
    gram = np.empty((len(patterns), len(patterns)))
    for i, j in itertools.combinations_with_replacement(range(len(patterns)), 2):
        a, b, left = patterns[i]
        c, d, right = patterns[j]
        if left is None or right is None:
            gram[i, j] = 2 * frequencies @ (a * b * c * d)
        else:
            if (left.key, right.key) not in intersections:
                both = left.codes.astype(np.int64) * right.n_groups + right.codes
                intersections[left.key, right.key] = np.unique(both, return_inverse=True)[1]
            cells = intersections[left.key, right.key]
            ac, bd, ad, bc = (
                np.bincount(cells, frequencies * product)
                for product in (a * c, b * d, a * d, b * c)
            )
            gram[i, j] = ac @ bd + ad @ bc
        gram[j, i] = gram[i, j]
    return gram


def _check_covariance_patterns(data: Dataset, basis: EffectBasis) -> None:
    """Refuse variances that can change without changing any covariance of the rows."""
    patterns = _patterns(data, basis)
    gram = _gram_matrix(patterns, data.frequencies_or_ones)
    lengths = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    shares = np.linalg.norm(vectors[:, values < DEPENDENT], axis=1)
    involved = [patterns[i].grouping for i in np.flatnonzero(shares > INVOLVED)]
    groupings = list({grouping.key: grouping for grouping in involved if grouping}.values())
    if groupings:
        raise RankError(_explain(data, groupings, with_sigma=not all(involved)))


def _explain(data: Dataset, groupings: list[Grouping], *, with_sigma: bool) -> str:
    """Return the message for group terms that are not identified, with the likeliest cause."""
    first = groupings[0]
    opening = f"The variances of {_terms(groupings)} are not identified"
    fewer = f"Use fewer effects, as in (1 | {':'.join(first.columns)})"
    sizes = np.bincount(first.codes, data.frequencies)
    if with_sigma and sizes.max() == 1:
        row = "row with a positive count" if data.role == "positive" else "row"
        return (
            f"Every group of {first.label!r} has a single {row}, so its variance is not "
            "identified: it cannot be told from sigma. Remove the group term."
        )
    constant = [name for grouping in groupings for name in _constant_slopes(grouping)]
    if constant:
        return (
            f"{opening}: {listing(constant)} is constant within the groups of {first.label!r}, "
            f"so no group has a slope on it. {fewer}. For a variance for each level of a "
            f"category such as arm, write (0 + C(arm) | {':'.join(first.columns)})."
        )
    if with_sigma:
        return (
            f"{opening}: they cannot be told from sigma, because the groups of {first.label!r} "
            f"have too few rows (at most {sizes.max():.0f}) for so many effects. {fewer}."
        )
    if len(groupings) > 1:
        return f"{opening}: these terms give the same groups the same effects. Remove one of them."
    return f"{opening}: the effects' predictors vary too little within the groups. {fewer}."


def _constant_slopes(grouping: Grouping) -> dict[str, Array]:
    """Return the columns of a term's design that vary between groups, but within none."""
    design = grouping.design
    return {
        name: column
        for name, column in zip(design.encoder.columns, design.values.T, strict=True)
        if np.ptp(column) > 0 and _is_constant_within(column, grouping)
    }


def _warn_of_constant_slopes(grouping: Grouping) -> None:
    """Warn of a slope on a number that is constant within groups. An indicator is no slope."""
    for name, column in _constant_slopes(grouping).items():
        if not np.isin(column, (0, 1)).all():
            warn(
                f"{name!r} is constant within the groups of {grouping.label!r}, so no group's "
                f"slope on it is identified. Its SD in {_terms([grouping])} only lets the variance "
                f"between groups change with {name!r}. Remove it there unless that is meant."
            )


def _check_variation_within(data: Dataset, grouping: Grouping) -> None:
    """Refuse a grouping that decides the count: the more its effects matter, the better the fit."""
    if not _is_constant_within(data.rough_counts, grouping):
        return
    design = grouping.design.values
    ones = np.ones(len(design))
    has_intercept = np.allclose(design @ np.linalg.lstsq(design, ones)[0], ones)
    if not has_intercept:
        return
    pattern = "has one and the same count in all its rows"
    remedy = "Keep one row for each group, and remove the group term"
    if data.role == "hurdle":
        pattern = "is all zero or all positive"
        remedy = "Give hurdle= a formula without that term, such as hurdle='~ 1'"
    raise NoMaximumError(
        f"The likelihood has no finite maximum: every group of {grouping.label!r} {pattern}, so "
        f"the SD of {_terms([grouping])} is infinite beside that within groups. {remedy}."
        f"{propose_sampling(data)}"
    )
