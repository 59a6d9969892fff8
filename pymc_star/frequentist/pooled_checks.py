"""Whether some fits can be pooled: one model, fitted to imputations of one table."""

from collections.abc import Sequence

import numpy as np

from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset
from pymc_star.frequentist.state import FitState
from pymc_star.results.facts import data_facts

COMPARED_COUNTS = np.arange(1.0, 100)  # at which two given transformations must agree
KNOTS_ADVICE = " Give s() a k= no larger than its variable's fewest distinct values in any table."
UNIMPUTED_ADVICE = "Leave out the table that was not imputed, which is often numbered 0."


def check_poolable(fits: Sequence[FitState]) -> None:
    """Refuse fits that Rubin's rules do not apply to, and say which fits and why."""
    if len(fits) < 2:
        raise ValueError(f"pool() needs fits to two or more imputed tables, not {len(fits)}.")
    for number, fit in enumerate(fits, start=1):
        if not fit.converged:
            raise ValueError(f"Fit {number} did not converge. Raise its max_iter before pooling.")
    _check_one_model(fits)
    tables = [fit.data for fit in fits]
    _check_all_imputed(tables)
    _check_same_rows(tables)


def _check_one_model(fits: Sequence[FitState]) -> None:
    first = _features(fits[0])
    for number, fit in enumerate(fits[1:], start=2):
        for name, value in _features(fit).items():
            if value != first[name]:
                raise ValueError(
                    f"Fits 1 and {number} are of different models: they differ in {name} "
                    f"({first[name]!r:.200} against {value!r:.200}). Fit the same model to each "
                    "imputed table, with the same options and the same order of each category's "
                    f"levels.{KNOTS_ADVICE if _differ_in_knots(fits[0], fit) else ''}"
                )


def _differ_in_knots(first: FitState, second: FitState) -> bool:
    """Return whether a smooth that both fits have differs in its number of knots."""
    n_bends = {smooth.label: len(smooth.bends) for smooth in first.data.coefficients.smooths}
    return any(
        smooth.label in n_bends and len(smooth.bends) != n_bends[smooth.label]
        for smooth in second.data.coefficients.smooths
    )


def _features(fit: FitState) -> dict[str, object]:
    """Return what must be the same in all fits, by the words in which an error names it."""
    data = fit.data
    transformation: object = fit.requested
    if isinstance(fit.requested, Transformation):
        transformation = fit.requested(COMPARED_COUNTS).tolist()
    return {
        "the response": data.response,
        "the coefficients": data.coefficients.columns,
        "the order of the levels": _unnamed_levels(data),
        "the group terms": {term.name: term.design.encoder.columns for term in data.groupings},
        "the transformation": transformation,
        "y_max and y_min": (data.y_max, data.y_min),
        "the use of out_of=": data.out_of is not None,
        "the offsets": [offset.encoder.columns for part in data.parts for offset in part.offsets],
        "the weights": data.weighting,
        "the columns of their options": data.option_columns,
        "the design": _design_kind(data),
    }


def _unnamed_levels(data: Dataset) -> dict[str, list[object]]:
    """Return the levels of the categories that have polynomial contrasts.

    The names of those coefficients, such as `C(dose, Poly).L`, do not show the levels' order.
    """
    coefficients = data.coefficients
    levels_by_variable = {}
    for term, variables in coefficients.variables.items():
        for variable in variables:
            levels = data.source.levels(variable)
            if levels is not None and "poly" in term.lower() and "levels=" not in term:
                levels_by_variable[variable] = list(levels)
    return levels_by_variable


def _design_kind(data: Dataset) -> str:
    """Describe the design, without the details that a subpopulation changes.

    This reads the summary's line, since a fit that was saved without rows has nothing else.
    """
    description = data_facts(data).get("Design", "")
    return description.split(" (")[0].split(", ")[0]


def _check_all_imputed(tables: Sequence[Dataset]) -> None:
    """Refuse a table with missing values that the others do not have.

    Imputed tables may still differ in their missing values, where a question applies only to an
    imputed subpopulation. So a table is refused only if it stands apart from all the others.
    """
    selections = [data.selection for data in tables]
    position = int(np.argmax([selection.n_incomplete for selection in selections]))
    suspect = selections.pop(position)
    others_incomplete = {selection.n_incomplete for selection in selections}
    others_dropped = max(selection.n_missing for selection in selections)
    if suspect.n_incomplete in others_incomplete:
        return
    others_are_complete = others_incomplete == {0}
    others_are_alike = len(others_incomplete) == 1 or others_dropped == 0
    if others_are_complete or (others_are_alike and suspect.n_missing > others_dropped):
        raise ValueError(
            f"The table of fit {position + 1} has {suspect.n_incomplete:,} rows with missing "
            f"values, and no other has more than {max(others_incomplete):,}. {UNIMPUTED_ADVICE}"
        )


def _check_same_rows(tables: Sequence[Dataset]) -> None:
    """Refuse fits to different numbers of observations, unless a subpopulation explains that."""
    has_subpopulation = [data.selection.has_subpopulation for data in tables]
    if all(has_subpopulation):  # which an imputed variable may define
        return
    for number, data in enumerate(tables[1:], start=2):
        if data.nobs != tables[0].nobs:
            raise ValueError(
                f"Fits 1 and {number} differ in the number of observations ({tables[0].nobs:,} "
                f"against {data.nobs:,}). If an imputed column chooses the rows, pass each whole "
                "table, and choose them with subpopulation= in every fit."
            )
