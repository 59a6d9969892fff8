"""What a fit owes to single rows or groups, by one Newton step toward the fit without each."""

import numpy as np
import pandas as pd

from pymc_star.core.cells import Score
from pymc_star.core.common import Array, RowIndex, chunks
from pymc_star.core.linear_algebra import triangular_factor
from pymc_star.estimation.fitting import PartFit
from pymc_star.estimation.groups.base import GroupObjective
from pymc_star.estimation.groups.covariance import sparse_matrix
from pymc_star.estimation.groups.nesting import is_nested, largest, outermost
from pymc_star.estimation.leverage import LEAST_LEFT
from pymc_star.estimation.sandwich import PartInfluence, in_whole
from pymc_star.estimation.scores import Scores
from pymc_star.frequentist.state import FitState
from pymc_star.survey.totals import Values, unit_totals

BLOCK = 8192  # rows at a time
LEAST_INFORMATION = 1e-12  # about a row's latent mean: a cell that is certain has none


def deletions(state: FitState) -> pd.DataFrame:
    """Return Cook's distance, and how much each coefficient owes to each row.

    With group terms the units are the groups: the outermost if all are nested, and otherwise those
    of the largest grouping. With frequency weights the values are one observation's. A smooth
    counts by its effective df in the divisor of the distance.
    """
    data = state.data
    part_fits = state.part_fits("influence()")
    layout = state.influence.point.layout
    first_order = state.influence.on(np.eye(layout.size)[layout.coefficients])
    in_hurdle = np.array(data.coefficients.blocks) == "hurdle_beta"
    columns_by_part = [~in_hurdle, in_hurdle][: len(part_fits)]

    if data.groupings:
        independent = outermost(data.groupings)
        grouping = independent[0] if len(independent) == 1 else largest(data.groupings)
        index = grouping.index
        changes = np.zeros((len(index), len(in_hurdle)))
        for groups, totals in unit_totals(first_order, grouping.codes):
            changes[groups] = totals
        if len(independent) > 1:
            for influence, columns in zip(state.influence.parts, columns_by_part, strict=True):
                units = grouping.codes[data.members(influence.fit.objective.data)]
                changes[:, columns] += _through_crossed_effects(influence, units, len(index))
    else:
        index = data.index
        changes = _row_changes(state, first_order, columns_by_part)

    squared_distance = np.zeros(len(index))
    for part, columns in zip(part_fits, columns_by_part, strict=True):
        triangle = triangular_factor(part.cov_factor[part.point.layout.coefficients].T)
        squared_distance += ((changes[:, columns] @ np.linalg.inv(triangle)) ** 2).sum(axis=1)
    df = len(in_hurdle) if state.smoothing is None else state.smoothing.effective_df.sum()
    table = np.column_stack([squared_distance / df, changes])
    return pd.DataFrame(table, index, ["cooks_distance", *data.coefficients.columns])


def _through_crossed_effects(part: PartInfluence, units: Array, n_units: int) -> Array:
    """Return what each unit does to a part's coefficients by moving the effects that it shares.

    A row's slope in its latent mean is also a score for the effects of its other groups. The
    coefficients follow those by their covariance with them.
    """
    objective = part.fit.objective
    point = part.fit.point
    cov_factor = part.fit.cov_factor
    with_coefficients = cov_factor @ cov_factor[point.layout.coefficients].T
    changes = np.zeros((n_units, with_coefficients.shape[1]))
    if not isinstance(objective, GroupObjective):
        return changes
    slopes = -part.scores.cell_scores.shift / objective.typical_sd(point)
    effects = objective.effects_by_grouping(point)
    for grouping in objective.data.groupings:
        if is_nested(grouping.codes, units):  # these effects go when the unit goes
            continue
        uncertainty = effects[grouping.key].uncertainty
        assert uncertainty is not None
        shape = (n_units, grouping.n_groups)
        for a, column in enumerate(grouping.design.values.T):
            scores = sparse_matrix(slopes * column, units, grouping.codes, shape)
            changes += scores @ (uncertainty.gradient[:, a] @ with_coefficients)
    return changes


def _row_changes(state: FitState, first_order: Values, columns_by_part: list[Array]) -> Array:
    """Return what each coefficient owes to each row: (rows, coefficients)."""
    data = state.data
    gains = [
        in_whole(data, part.fit.objective.data, _leverage_gain(part.fit, part.scores))
        for part in state.influence.parts
    ]
    changes = np.empty((len(data.y), len(data.coefficients.columns)))
    for rows in chunks(len(data.y), BLOCK):
        changes[rows] = first_order(rows)
        for gain, columns in zip(gains, columns_by_part, strict=True):
            changes[rows, columns] += gain(rows)
    if data.frequencies is not None:
        changes /= data.frequencies[:, None]
    return changes


def _leverage_gain(part: PartFit, scores: Scores) -> Values:
    """Return what a row's step gains because the row's information goes with it.

    With the whitened score s and the row's information v v', the step is (I - v v')^-1 s. By
    Sherman and Morrison's formula that is s + v (v's) / (1 - v'v).
    """
    roots = information_roots(part, scores)
    cov_factor = part.cov_factor[part.point.layout.coefficients]

    def values(rows: RowIndex) -> Array:
        v = roots(rows)
        whitened_scores = scores.along(part.step_cov_factor, rows)
        left = np.maximum(1 - (v * v).sum(axis=1), LEAST_LEFT)
        multiple = (v * whitened_scores).sum(axis=1) / left
        return np.asarray(v @ cov_factor.T * multiple[:, None])

    return values


def information_roots(part: PartFit, scores: Scores) -> Values:
    """Return for each row a vector v, where v v' is its whitened information about its location.

    v'v is the row's leverage. With frequency weights it is one observation's.
    """
    objective = part.objective
    cells = objective.cells(part.point.shape)
    n_rows = len(objective.data.y)
    # The information's row for a shift, over the root of its diagonal entry, has the form of a
    # score, and so goes through the same chain rule.
    as_score = Score(np.empty(n_rows), np.empty(n_rows), np.empty(n_rows))
    for rows in chunks(n_rows, BLOCK):
        block = objective.block(part.point, cells, rows)
        information = block.cell.information()
        weight = block.weight if objective.data.frequencies is None else 1.0
        factor = np.sqrt(weight / np.maximum(information.shift_shift, LEAST_INFORMATION))
        # `Scores` takes a shift and a width in typical SDs. A stretch has no unit.
        as_score.shift[rows] = information.shift_shift * factor * block.inverse_sd_ratio
        as_score.stretch[rows] = information.shift_stretch * factor
        as_score.width[rows] = information.shift_width * factor * block.inverse_sd_ratio
    roots = scores.with_cell_scores(as_score)
    return lambda rows: roots.along(part.step_cov_factor, rows)
