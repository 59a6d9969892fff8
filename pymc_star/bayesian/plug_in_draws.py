"""The uncertainty in a plug-in g, added to draws that were sampled with g held fixed.

Under `np`, `pois` and `neg-bin`, g is read off the counts. Each draw gets its own change in g's
values at some knots, the anchors, and its other parameters respond to that change. The draws then
have the covariance that a fit has under its two-step correction (`estimation/plug_in.py`). No
maximum of the likelihood is needed, since the draws' own covariance gives the response.
docs/method/posterior.md has the formulas, under "A plug-in transformation".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pymc_star.bayesian.linearisation import LinearisedRows
from pymc_star.core.common import TINY, Array
from pymc_star.core.transformations import Spline, Transformation
from pymc_star.core.transformations.marginal import tally
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.groups.nesting import outermost
from pymc_star.estimation.plug_in import PlugIn
from pymc_star.results.quantity import Draw

SEED = 0  # the same draws always get the same changes, so a saved posterior need not hold them
RESPONDING_BLOCKS = ("beta", "sigma", "gamma", "group_factors")  # a hurdle does not depend on g


@dataclass(frozen=True)
class PlugInDraws:
    """A g for each draw, and how the other parameters follow it.

    Attributes
    ----------
    anchors : array of shape (anchors,)
        Some of the plug-in g's knots.
    anchor_values : array of shape (draws, anchors)
        Each draw's g at them.
    responses : dict of arrays of shape (anchors, size of the block)
        By block of parameters: its change for a unit change at each anchor. For `"sigma"` it is
        that of its log.
    effect_responses : dict of arrays of shape (anchors, groups, effects)
        The same for the effects of each grouping of the counts, by key.
    """

    anchors: Array
    anchor_values: Array
    responses: dict[str, Array]
    effect_responses: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        data: Dataset,
        g: Transformation,
        blocks: Mapping[str, Array],
        effects: Mapping[str, Array],
    ) -> "PlugInDraws":
        """Derive them from the fitted rows and the sampler's draws."""
        assert isinstance(g, Spline)
        counts_data = data.submodels[0]
        family = PlugIn(g)
        rows = LinearisedRows(counts_data, family, blocks, effects)
        influence = family.influence_by_count(counts_data, rows.tally)
        influence = _without_neutral_part(influence, counts_data, family)

        # A change is its regression on the draw, plus an independent remainder.
        covariance = _sampling_covariance(influence, counts_data, rows.tally.codes)
        explained = rows.log_likelihood_changes(influence)
        explained_covariance = explained.T @ explained / len(explained)
        remainder = _remainder_factor(covariance, explained_covariance)
        noise = np.random.default_rng(SEED).standard_normal(explained.shape)
        changes = explained + noise @ remainder.T
        values = family.increasing_values(changes, explained_covariance + remainder @ remainder.T)

        # A posterior mean's derivative in an anchor is its covariance with that anchor's score.
        scores = rows.anchor_score_changes()

        def response(draws: Array) -> Array:
            return np.tensordot(scores, draws - draws.mean(axis=0), axes=(0, 0)) / len(draws)

        linear_blocks = {**blocks, "sigma": np.log(blocks["sigma"])}
        return cls(
            family.anchors,
            values,
            {name: response(linear_blocks[name]) for name in RESPONDING_BLOCKS if name in blocks},
            {grouping.key: response(effects[grouping.key]) for grouping in counts_data.groupings},
        )

    def moved(self, draw: Draw, i: int) -> Draw:
        """Return the sampler's i-th draw with its own g, and with the response to that."""
        assert isinstance(draw.g, Spline)
        family = PlugIn(draw.g)
        change = self.anchor_values[i] - family.anchor_values
        moved_blocks = {}
        for block, response in self.responses.items():
            if block == "sigma":
                moved_blocks[block] = draw.parameters.sigma * np.exp(change @ response).item()
            else:
                moved_blocks[block] = draw.parameters[block] + change @ response
        effects = dict(draw.effects)
        for key in effects.keys() & self.effect_responses.keys():
            shift = np.tensordot(change, self.effect_responses[key], axes=1)
            effects[key] = effects[key]._replace(mean=effects[key].mean + shift)
        g = family.through(self.anchor_values[i])
        return Draw(draw.parameters.replace(**moved_blocks), g, effects)


def _without_neutral_part(influence: Array, data: Dataset, family: PlugIn) -> Array:
    """Take out of each count's influence the moves of g that change no probability.

    An intercept follows a shift of g exactly. Without an offset, all parameters follow a change of
    its scale. Left in, these would only add Monte Carlo error to the responses.
    """
    neutral_moves = []
    if _can_follow_a_shift(data):
        neutral_moves.append(np.ones(family.size))
    if data.offset is None:
        neutral_moves.append(family.anchor_values)
    if not neutral_moves:
        return influence
    moves = np.column_stack(neutral_moves)
    # Each anchor counts as much as the rows in the cells beside it.
    counts = tally(data.y, data.weights)
    nearest = np.searchsorted(family.anchors, counts.counts + 0.5)
    rows_below = np.bincount(nearest, counts.totals, family.size + 1)
    root_weights = np.sqrt(rows_below[:-1] + rows_below[1:])[:, None]
    sizes = np.linalg.lstsq(root_weights * moves, root_weights * influence.T)[0]
    return np.asarray(influence - (moves @ sizes).T)


def _can_follow_a_shift(data: Dataset) -> bool:
    """Return whether the design has an intercept, or a term whose columns add up to a constant."""
    design = data.counts.design
    for columns in design.encoder.terms.values():
        total = design.values[:, columns].sum(axis=1)
        if total[0] != 0 and np.allclose(total, total[0], rtol=1e-9, atol=0):
            return True
    return False


def _sampling_covariance(influence: Array, data: Dataset, count_codes: Array) -> Array:
    """Return the covariance of the anchors over repeated samples, with shape (anchors, anchors).

    It is a sum over independent rows. Each grouping that lies within no other adds the products of
    the pairs of rows that share a group.
    """
    weights = data.weights_or_ones
    squares = weights if data.weights_sum_to_nobs else weights**2  # a frequency repeats its row
    of_rows = (influence.T * np.bincount(count_codes, squares)) @ influence
    covariance = of_rows.copy()
    for grouping in outermost(data.groupings):
        shape = (grouping.n_groups, len(influence))
        totals = sparse.csr_array((weights, (grouping.codes, count_codes)), shape=shape) @ influence
        covariance += totals.T @ totals - of_rows
    return np.asarray(covariance)


def _remainder_factor(covariance: Array, explained: Array) -> Array:
    """Return a square root of `covariance - explained`, without any negative part."""
    sds = np.sqrt(np.maximum(np.abs(np.diag(covariance)) + np.diag(explained), TINY))
    values, vectors = np.linalg.eigh((covariance - explained) / np.outer(sds, sds))
    # The symmetric root does not depend on how a machine's library signs the eigenvectors.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return np.asarray(sds[:, None] * root)
