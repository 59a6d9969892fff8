"""What a fit keeps of its smooths' penalties: their effective df, and the allowance for their bias.

Let V be the inverse of the penalised information, and S the precision of the penalty. A sandwich
around V is the variance of the estimate, and V S V is the mean square of the bias that smoothing
adds. V itself is the sum of the two if the model is true (Wood 2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.data.smooths import Smooth
from pymc_star.estimation.evidence import Evidence
from pymc_star.estimation.fitting import PartFit
from pymc_star.estimation.parameters import Layout, Parameters
from pymc_star.estimation.smoothness import LEAST_INFORMATION, RELATIVE_VARIANCES, Bends
from pymc_star.estimation.variance import square_root


@dataclass(frozen=True)
class Smoothing:
    """The penalties that a fit chose for the smooths of all its parts.

    Attributes
    ----------
    smooths : list of Smooth
    layout : Layout
        That of the model's parameters.
    precisions : array of shape (smooths,)
        The prior precision of each smooth's bends.
    design_effects : array of shape (smooths,)
        The factor by which the rows overstate their information about each smooth.
    model_cov_factor : array of shape (parameters, any)
        A factor of V, with any variances of group effects held, as they are while the penalties are
        chosen. The bends' rows leave out the error of the unit in which they are penalised.
    """

    smooths: list[Smooth]
    layout: Layout
    precisions: Array
    design_effects: Array
    model_cov_factor: Array

    @classmethod
    def of(cls, data: Dataset, part_fits: Sequence[PartFit]) -> "Smoothing | None":
        """Return the penalties of these parts, or None for a model without smooths."""
        if not data.has_smooths:
            return None
        precisions: list[float] = []
        design_effects: list[float] = []
        for fit in part_fits:
            if fit.precisions:
                precisions += fit.precisions.values()
                design_effects += list(Bends(fit.objective, fit.solution).design_effects)
        layout = Parameters.of_parts(*(fit.point for fit in part_fits)).layout
        factors = [_model_cov_factor(fit) for fit in part_fits]
        joined = layout.join(factors, [fit.point.layout for fit in part_fits])
        smooths = data.coefficients.smooths
        return cls(smooths, layout, np.array(precisions), np.array(design_effects), joined)

    @property
    def precision_by_label(self) -> dict[str, float]:
        """The `precisions`, by the label of each smooth."""
        labels = [smooth.label for smooth in self.smooths]
        return dict(zip(labels, self.precisions.tolist(), strict=True))

    def of_coefficients(self, of_smooths: Array) -> Array:
        """Return each smooth's value for each of its bends, and 0 for the other coefficients."""
        values = np.zeros(len(self.layout.coefficients))
        for smooth, value in zip(self.smooths, of_smooths, strict=True):
            values[smooth.bends] = value
        return values

    @property
    def coefficient_factor(self) -> Array:
        """The coefficients' rows of `model_cov_factor`."""
        return self.model_cov_factor[self.layout.coefficients]

    @cached_property
    def effective_df(self) -> Array:
        """The share of a degree of freedom that each coefficient has."""
        variances = (self.coefficient_factor**2).sum(axis=1)
        return 1 - self.of_coefficients(self.precisions) * variances

    def bias_factor(self) -> Array:
        """Return a factor of V S V under the design effects."""
        precisions = self.of_coefficients(self.precisions * self.design_effects)
        bends = np.flatnonzero(precisions)
        return self.model_cov_factor @ self.coefficient_factor[bends].T * np.sqrt(precisions[bends])

    def choice_factor(self, coefficients: Array) -> Array:
        """Return a factor of the squared error that is added by not knowing the penalties."""
        factors = [np.empty((self.layout.size, 0))]
        for smooth, precision, design_effect in zip(
            self.smooths, self.precisions, self.design_effects, strict=True
        ):
            rows = self.coefficient_factor[smooth.bends]
            axes, sds, sources = np.linalg.svd(rows, full_matrices=False)
            information = np.maximum(1 / sds**2 - precision, 0)
            if information.max() > LEAST_INFORMATION * precision:
                bends = coefficients[smooth.bends] @ axes
                excess = _excess_error(
                    bends, information / design_effect, precision / design_effect
                )
                # The other parameters follow the bends by their regression on them.
                following = self.model_cov_factor @ sources.T / sds
                factors.append(following @ square_root(excess, sds**2))
        return np.hstack(factors)


def _excess_error(bends: Array, information: Array, precision: float) -> Array:
    """Return the bends' mean squared error over all prior variances, less that under one.

    The bends are estimated under the prior of this `precision`, and their information is diagonal.
    """
    scores = bends * (information + precision) * (information > 0)
    candidates = RELATIVE_VARIANCES / information.max()
    chances = Evidence(information, scores**2).posterior(candidates)
    variances = 1 / (information + 1 / candidates[:, None])
    shifts = variances * scores - bends
    added_variances = chances @ variances - 1 / (information + precision)
    return np.diag(added_variances) + (shifts.T * chances) @ shifts


def _model_cov_factor(fit: PartFit) -> Array:
    objective = fit.objective
    step_factor = fit.for_smoothing.inverse_factor(holds_variances=True)
    factor = objective.jacobian(fit.point) @ step_factor
    for smooth in objective.data.coefficients.smooths:
        _, slopes = objective.bends(fit.point, smooth)
        unit = objective.bend_unit(fit.point, smooth)
        factor[objective.layout.coefficients[smooth.bends]] = unit * slopes @ step_factor
    return factor
