"""Which coefficients a test concerns, and Wald's statistic for them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_star.core.common import Array, suggestion
from pymc_star.data.encoder import Encoder


class TestResult(NamedTuple):
    """A joint test. The statistic is chi-square on `df`, or F if there is a `df_denom`."""

    statistic: float
    df: int
    pvalue: float
    method: str
    df_denom: int | None = None


def _key(name: str) -> frozenset[str]:
    return frozenset("".join(str(name).replace("`", "").replace('"', "'").split()).split(":"))


def positions(encoder: Encoder, names: Any) -> list[int]:
    """The columns of the named terms or coefficients, however their factors are ordered."""
    known = {name: [j] for j, name in enumerate(encoder.columns)} | encoder.terms
    by_key = {_key(name): where for name, where in known.items()}
    found: set[int] = set()
    for name in [names] if isinstance(names, str) else names:
        where = known.get(name) or by_key.get(_key(name))
        if where is None:
            wrapped = [term for term in encoder.terms if f"({name}" in term]
            hint = f"Did you mean {wrapped[0]!r}?" if wrapped else suggestion(name, known)
            raise ValueError(f"The model has no term {name!r}. {hint}")
        found.update(where)
    if not found:
        raise ValueError("Name at least one term.")
    return sorted(found)


def removable_terms(encoder: Encoder) -> list[str]:
    """The terms that no interaction contains, apart from the intercept."""
    factors = {term: set(names) for term, names in encoder.factors.items()}
    return [
        term
        for term, own in factors.items()
        if own and encoder.terms[term] and not any(own < other for other in factors.values())
    ]


def likelihood_ratio_test(statistic: float, df: int) -> TestResult:
    return TestResult(statistic, df, float(special.chdtrc(df, statistic)), "likelihood ratio")


def wald_test(beta: Array, root: Array, design_df: int | None) -> TestResult:
    """`root @ root.T` is the covariance of `beta`."""
    df, size = len(beta), np.linalg.norm(root, axis=1)
    solution, _, rank, _ = np.linalg.lstsq(root / size[:, None], beta / size, rcond=1e-12)
    if rank < df or (design_df is not None and df > design_df):
        raise ValueError(
            f"The design has too few degrees of freedom ({design_df or rank}) to test {df} "
            "coefficients at once. Test fewer."
        )
    statistic = float(solution @ solution)
    if design_df is None:
        return TestResult(statistic, df, float(special.chdtrc(df, statistic)), "Wald")
    pvalue = float(special.fdtrc(df, design_df, statistic / df))
    return TestResult(statistic / df, df, pvalue, "Wald F", design_df)


def critical_value(level: float, design_df: int | None) -> float:
    tail = (1 - level) / 2
    return -float(special.ndtri(tail) if design_df is None else special.stdtrit(design_df, tail))


def two_sided(z: Array, design_df: int | None) -> Array:
    return 2 * (special.ndtr(-abs(z)) if design_df is None else special.stdtr(design_df, -abs(z)))
