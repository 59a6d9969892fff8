"""The rows' log-likelihoods to first order about the posterior mean, for a plug-in g.

A draw moves each row's mu and log SD almost linearly. So any weighted sum of those moves costs one
pass over the rows, and then a small product for each draw.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pymc_star.core.cells import Interval, interval
from pymc_star.core.common import Array
from pymc_star.core.transformations.marginal import tally
from pymc_star.data.dataset import Dataset
from pymc_star.data.groups import Grouping
from pymc_star.estimation.latent import latent_normal
from pymc_star.estimation.plug_in import PlugIn
from pymc_star.results.prediction.views import RowView


class LinearisedRows:
    """The counts' rows at the posterior mean, and each draw's distance from that mean.

    Parameters
    ----------
    data : Dataset
        The counts alone: under a hurdle, the positive ones.
    family : PlugIn
    blocks, effects : dict of arrays
        The sampler's draws of the parameters and of the groups' effects.
    """

    def __init__(
        self,
        data: Dataset,
        family: PlugIn,
        blocks: Mapping[str, Array],
        effects: Mapping[str, Array],
    ) -> None:
        self.data = data
        self.family = family
        self.blocks = blocks
        self.effects = effects
        self.tally = tally(data.y, data.weights)
        self.weights = data.case_weights_or_ones

        mean = {block: draws.mean(axis=0) for block, draws in blocks.items()}
        mean["sigma"] = np.exp(np.log(blocks["sigma"]).mean())
        self.latent = latent_normal(data.counts, RowView(data.rows), mean)

    def log_likelihood_changes(self, by_count: Array) -> Array:
        """Return each draw's sum over rows of `by_count[y]` times the change in log P(y).

        The groups are averaged over here, as they are in the distribution that g is read off.
        `by_count` has shape (distinct counts, anchors), and the result (draws, anchors).
        """
        covariances = self._group_covariances()
        variance = self.latent.sd**2
        for grouping in self.data.groupings:
            variance = variance + _products(grouping) @ covariances[grouping.key].mean(axis=0)
        score = self._cells(self.latent.mu, np.sqrt(variance)).score()
        # Precision weights enter the counts' distribution too, so these are not the case weights.
        weights = 1.0 if self.data.weights is None else self.data.weights
        by_mu = -weights * score.shift / np.sqrt(variance)
        by_variance = -weights * score.stretch / (2 * variance)

        by_log_sd = by_variance * 2 * self.latent.sd**2
        changes = self._of_parameters(by_count, by_mu, by_log_sd)
        for grouping in self.data.groupings:
            gradient = by_count.T @ (self._by_count(by_variance) @ _products(grouping))
            changes += _centred(covariances[grouping.key]) @ gradient.T
        return changes

    def anchor_score_changes(self) -> Array:
        """Return each draw's change in the log-likelihood's gradient in the anchors.

        This is given the groups' effects, as in the sampler. The shape is (draws, anchors).
        """
        mu = self.latent.mu
        for grouping in self.data.groupings:
            mean_effects = self.effects[grouping.key].mean(axis=0)
            mu = mu + (grouping.design.values * mean_effects[grouping.codes]).sum(axis=1)
        sd = self.latent.sd
        cell = self._cells(mu, sd)
        score = cell.score()
        information = cell.information()
        zeros = np.zeros(len(self.tally.counts))
        spans = self.data.bounds.spans(self.tally.counts, self.tally.counts)
        moves = self.family.derivatives(np.zeros(self.family.size), spans, zeros, zeros)

        def through(by_count: Array, with_shift: Array, with_stretch: Array) -> Array:
            by_mu = self.weights * with_shift / sd**2
            by_log_sd = self.weights * with_stretch / sd
            changes = self._of_parameters(by_count, by_mu, by_log_sd)
            return np.asarray(changes + self._of_effects(by_count, by_mu))

        # An anchor moves a row's cell by its lower edge and by its width. Both moves are in SDs, so
        # a stretch of the cell lengthens them too, which adds their score to a second derivative.
        # The information is minus that derivative, so here the score is subtracted.
        of_edges = through(
            moves.edge, information.shift_shift, information.shift_stretch - score.shift
        )
        of_widths = through(
            moves.width, information.shift_width, information.stretch_width - score.width
        )
        return np.asarray(of_edges + of_widths)

    def _cells(self, mu: Array, sd: Array) -> Interval:
        cells = self.family.g.cells(self.tally.counts, self.data.y_max, self.data.y_min)
        return interval(cells.take(self.tally.codes).standardise(mu, sd))

    def _by_count(self, row_values: Array) -> sparse.csr_array:
        """Return the matrix (distinct counts, rows) that has each row's value beside its count."""
        n_rows = len(row_values)
        shape = (len(self.tally.counts), n_rows)
        return sparse.csr_array((row_values, (self.tally.codes, np.arange(n_rows))), shape=shape)

    def _of_parameters(self, by_count: Array, by_mu: Array, by_log_sd: Array) -> Array:
        """Return each draw's sum of `by_count[y] (by_mu d mu + by_log_sd d log SD)` over rows."""
        counts = self.data.counts
        log_sigma = np.log(self.blocks["sigma"])
        terms = [
            (self.blocks["beta"], by_mu, counts.design.values),
            (log_sigma, by_log_sd, np.ones((len(by_mu), 1))),
        ]
        if counts.sigma_design is not None:
            terms.append((self.blocks["gamma"], by_log_sd, counts.sigma_design.values))
        changes = np.zeros((len(log_sigma), by_count.shape[1]))
        for draws, row_values, design in terms:
            gradient = by_count.T @ (self._by_count(row_values) @ design)
            changes += _centred(draws) @ gradient.T
        return changes

    def _of_effects(self, by_count: Array, by_mu: Array) -> Array | float:
        """Return the same for the part of d mu that comes from the groups' effects."""
        changes: Array | float = 0.0
        for grouping in self.data.groupings:
            shape = (grouping.n_groups, len(by_count))
            for a, z in enumerate(grouping.design.values.T):
                totals = sparse.csr_array((by_mu * z, (grouping.codes, self.tally.codes)), shape)
                draws = self.effects[grouping.key][:, :, a]
                changes = changes + _centred(draws) @ (totals @ by_count)
        return changes

    def _group_covariances(self) -> dict[str, Array]:
        """Return, by key, each draw's covariance of a grouping's effects, flattened."""
        covariances = {}
        start = 0
        for grouping in self.data.groupings:
            size = grouping.design.n_columns
            entries = self.blocks["group_factors"][:, start : start + size**2]
            factors = entries.reshape(-1, size, size)
            covariances[grouping.key] = (factors @ factors.mT).reshape(entries.shape)
            start += size**2
        return covariances


def _products(grouping: Grouping) -> Array:
    """Return each row's z z', flattened, which times the effects' covariance gives its variance."""
    Z = grouping.design.values
    return np.asarray((Z[:, :, None] * Z[:, None, :]).reshape(len(Z), -1))


def _centred(draws: Array) -> Array:
    return np.asarray(draws - draws.mean(axis=0))
