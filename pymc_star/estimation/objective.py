"""The log-likelihood of one part of a model with its derivatives, summed over blocks of rows.

Derivatives are taken in step coordinates, which are centred on the current point. Let s be the
typical SD: that of a row whose predictors of sigma are average. A step has the same blocks as the
parameters. With (delta, t, eta, change) for those of beta, sigma, gamma and shape, it gives

    s' = s / (1 + t),           beta' = beta + s' T delta,
    gamma' = gamma + S eta,     shape' = shape + change,

where T and S orthonormalise the designs. This is a linear recoding of (beta / s, 1 / s), in which
the log-likelihood is concave for a fixed g and gamma. Centring keeps the information well
conditioned whatever the size of the counts, and makes a restriction on the coefficients linear.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from pymc_star.core.bounds import Bounds
from pymc_star.core.cells import Cells, Score, interval
from pymc_star.core.common import Array, RowIndex, chunks
from pymc_star.core.count_distributions import StarCounts
from pymc_star.data.dataset import Dataset
from pymc_star.data.smooths import Smooth
from pymc_star.estimation.basis import Basis, design_basis
from pymc_star.estimation.blockwise import BLOCK, sum_over_blocks
from pymc_star.estimation.derivatives import RowBlock, RowSums, block_sums, in_step_coordinates
from pymc_star.estimation.families import ShapeDerivatives, TransformationFamily
from pymc_star.estimation.observations import SpanTally
from pymc_star.estimation.parameters import Layout, Parameters
from pymc_star.estimation.scores import Scores
from pymc_star.estimation.sigma_basis import SigmaBasis

ALL_ROWS = slice(None)


class Likelihood(NamedTuple):
    """The log-likelihood at a point, without the penalty, and its derivatives in step coordinates.

    This is all that `Objective.likelihood` must return, however a subclass computes it.
    """

    value: float
    gradient: Array
    information: Array | None  # minus the Hessian, or None if it was not asked for
    curvature: Array  # what the bending of g took from the information's shape block
    resolution: float = 0.0  # the rounding error of a standardised edge


class Evaluation(NamedTuple):
    """The penalised log-likelihood at a point, and its derivatives in step coordinates."""

    value: float
    gradient: Array
    information: Array  # minus the Hessian
    curvature: Array  # what the bending of g took from the information's shape block
    resolution: float  # the step, in SDs, that is lost in rounding or in numerical integration

    @property
    def convex_information(self) -> Array:
        """The information without the bending of g, which is what can make it indefinite."""
        information = self.information.copy()
        n_shape = len(self.curvature)
        if n_shape:  # in the layout of one part, the shape block comes last
            information[-n_shape:, -n_shape:] += self.curvature
        return information


class Penalty(NamedTuple):
    """What is added to the log-likelihood at a point, with its derivatives in step coordinates."""

    value: float
    gradient: Array
    information: Array  # minus the Hessian


@dataclass(frozen=True)
class Objective:
    """What is maximised for a model of one part, whose rows are independent.

    A model with group effects is a subclass. It overrides `likelihood`, and whichever of these
    its effects change: `location_basis`, `to_basis`, `free`, `latent`, `row_scores`, `off_zero`,
    `integration_error` and `has_exact_information`. The optimiser uses no more than those.

    Attributes
    ----------
    data : Dataset
    family : TransformationFamily
    basis : Basis
        The orthonormal basis of the design of the mean.
    tally : SpanTally
        The distinct observations, for which g is evaluated once.
    sigma_basis : SigmaBasis or None
        The orthonormal basis of the design of log sigma.
    strengths : dict
        By the label of a smooth, the prior precision of its `bends`. One that is missing is not
        penalised.
    """

    data: Dataset
    family: TransformationFamily
    basis: Basis
    tally: SpanTally
    sigma_basis: SigmaBasis | None = None
    strengths: Mapping[str, float] = field(default_factory=dict)

    # If the information is only approximate, Newton's method corrects it from the gradients.
    has_exact_information: ClassVar[bool] = True

    @classmethod
    def of(
        cls, data: Dataset, family: TransformationFamily, counts: SpanTally | None = None
    ) -> "Objective":
        """Return the objective for these rows. `counts` is their tally, if that is at hand."""
        basis = design_basis(data, "beta", data.X, data.weights)
        if counts is None:
            counts = SpanTally.of(data)
        return cls(data, family, basis, counts, SigmaBasis.of(data))

    def take(self, rows: RowIndex) -> Self:
        """Return the objective of some of the rows, in the same coordinates."""
        counts = self.tally._replace(codes=self.tally.codes[rows])
        sigma_basis = self.sigma_basis
        if sigma_basis is not None:
            sigma_basis = sigma_basis._replace(design=sigma_basis.design[rows])
        return replace(self, data=self.data.take(rows), tally=counts, sigma_basis=sigma_basis)

    def without_groups(self) -> "Objective":
        """Return the objective of the same rows with no group effects, in the same bases."""
        data = self.data.with_groupings(())
        return Objective(
            data, self.family, self.basis, self.tally, self.sigma_basis, self.strengths
        )

    def reweighted(self, data: Dataset) -> Self:
        """Return the objective of `data`, the same rows under other weights, in the same basis."""
        totals = np.bincount(self.tally.codes, data.weights, len(self.tally.counts))
        return replace(self, data=data, tally=self.tally._replace(totals=totals))

    # The model at a point.

    @property
    def bounds(self) -> Bounds:
        """The largest and the smallest possible count."""
        return Bounds(self.data.y_max, self.data.y_min)

    def typical_sd(self, point: Parameters) -> float:
        """Return the SD of a row whose predictors of sigma are at their centre."""
        return point.sigma * self._typical_sd_over_sigma(point.gamma)

    def with_typical_sd(self, point: Parameters, sd: float) -> Parameters:
        """Return the point with the sigma that gives this typical SD."""
        return point.replace(sigma=sd / self._typical_sd_over_sigma(point.gamma))

    def _typical_sd_over_sigma(self, gamma: Array) -> float:
        if self.sigma_basis is None:
            return 1.0
        return np.float64(np.exp(self.sigma_basis.centre @ gamma))

    def inverse_sd_ratio(self, point: Parameters, rows: RowIndex) -> Array | float:
        """Return the typical SD over the SD of each of these rows, or 1 if all have that SD."""
        ratio: Array | float = 1.0
        if self.data.precision is not None:
            ratio = np.sqrt(self.data.precision[rows])
        if self.sigma_basis is not None:
            assert self.data.counts.sigma_design is not None
            W = self.data.counts.sigma_design.values[rows]
            ratio = ratio * np.exp((self.sigma_basis.centre - W) @ point.gamma)
        return ratio

    def mu(self, point: Parameters, rows: RowIndex = ALL_ROWS) -> Array:
        """Return the latent mean of these rows, without any group effects."""
        mu = self.data.X[rows] @ point.beta
        return mu if self.data.offset is None else mu + self.data.offset[rows]

    def latent(self, point: Parameters) -> StarCounts:
        """Return each row's latent mean and SD, as the distribution of a count out of `y_max`."""
        sd = self.typical_sd(point) / self.inverse_sd_ratio(point, ALL_ROWS)
        g = self.family.transformation(point.shape)
        return StarCounts(self.mu(point), sd, g, *self.bounds)

    def cells(self, shape: Array) -> Cells:
        """Return the cells of the distinct observations."""
        return self.family.transformation(shape).cells_of(self.tally.spans)

    def standardised_cells(self, point: Parameters) -> Cells:
        """Return each row's cell, in SDs from its latent mean."""
        latent = self.latent(point)
        return self.cells(point.shape).take(self.tally.codes).standardise(latent.mu, latent.sigma)

    # The step coordinates.

    @cached_property
    def layout(self) -> Layout:
        """Where each block lies in the parameters, and in a step."""
        n_gamma = 0 if self.sigma_basis is None else len(self.sigma_basis.matrix)
        n_group_factors = sum(grouping.design.n_columns**2 for grouping in self.data.groupings)
        return Layout(
            {
                "beta": len(self.basis.matrix),
                "sigma": 1,
                "gamma": n_gamma,
                "group_factors": n_group_factors,
                "shape": self.family.size,
            }
        )

    @property
    def lam_position(self) -> int | None:
        """The position of a Box-Cox power in the parameters, if the family has one."""
        if self.family.lam_index is None:
            return None
        return self.layout.start("shape") + self.family.lam_index

    @property
    def location_basis(self) -> Array:
        """The matrix T, for the blocks `beta` and `group_factors` together."""
        return self.basis.matrix

    def move(self, point: Parameters, step: Array) -> Parameters:
        """Return the point that a step leads to, by the formulas at the top of this module."""
        layout = self.layout
        sd = self.typical_sd(point) / (1 + step[layout.start("sigma")])
        gamma = point.gamma
        if self.sigma_basis is not None:
            gamma = gamma + self.sigma_basis.matrix @ step[layout["gamma"]]
        change = sd * (self.location_basis @ step[layout.positions("beta", "group_factors")])
        n_beta = len(point.beta)
        return Parameters(
            beta=point.beta + change[:n_beta],
            sigma=sd / self._typical_sd_over_sigma(gamma),
            gamma=gamma,
            group_factors=point.group_factors + change[n_beta:],
            shape=point.shape + step[layout["shape"]],
        )

    def tempered(self, point: Parameters, step: Array, sd: float) -> Parameters:
        """Return the point after a cautious form of a step that may be long.

        The SDs and g change by at most a factor of e. The latent mean moves in units of `sd`, and
        not in those of the new typical SD.
        """
        step = np.array(step)
        in_logs = self.layout.positions("sigma", "gamma", "shape")
        step[in_logs] = np.clip(step[in_logs], -1, 1)
        sigma = self.layout.start("sigma")
        step[sigma] = np.expm1(step[sigma])
        new_sd = self.typical_sd(point) / (1 + step[sigma])
        step[self.layout.positions("beta", "group_factors")] *= sd / new_sd
        return self.move(point, step)

    def off_zero(self, point: Parameters) -> Parameters:
        """Return a start from which every variance of group effects can grow, if there are any."""
        return point

    def jacobian(self, point: Parameters) -> Array:
        """Return the derivatives of the parameters in the step coordinates, a row for each."""
        layout = self.layout
        location = layout.positions("beta", "group_factors")
        jacobian = np.eye(layout.size)
        jacobian[np.ix_(location, location)] = self.typical_sd(point) * self.location_basis
        jacobian[layout["sigma"], layout["sigma"]] = -point.sigma
        if self.sigma_basis is not None:
            centre, matrix, _ = self.sigma_basis
            jacobian[layout["gamma"], layout["gamma"]] = matrix
            jacobian[layout["sigma"], layout["gamma"]] = -point.sigma * centre @ matrix
        return jacobian

    @property
    def coefficient_basis(self) -> Array:
        """The matrices T and S as one, for beta and then gamma."""
        if self.sigma_basis is None:
            return self.basis.matrix
        corner = np.zeros((len(self.basis.matrix), len(self.sigma_basis.matrix)))
        return np.block([[self.basis.matrix, corner], [corner.T, self.sigma_basis.matrix]])

    @property
    def sigma_is_free(self) -> bool:
        """Whether sigma is estimated. It is not in a probit model, nor where g sets the scale."""
        return not (self.data.is_binary or self.family.holds_sigma)

    @property
    def free(self) -> Array:
        """The mask of the step coordinates that are estimated."""
        free = np.ones(self.layout.size, dtype=bool)
        free[self.layout["sigma"]] = self.sigma_is_free
        free[self.layout["shape"]] = self.family.free
        return free

    def directions(self, held: Array | None = None, *, lam: bool = True) -> Array:
        """Return an orthonormal basis of the steps that are allowed, with a column for each.

        The steps leave `held @ coefficients` as it is, and lam too unless `lam` is true.
        """
        free = np.array(self.free)
        if not lam and self.lam_position is not None:
            free[self.lam_position] = False
        directions = np.eye(self.layout.size)
        if held is not None:
            # The first columns of this rotation span the steps that would break the restriction.
            normals = held @ self.coefficient_basis
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            rotation = np.linalg.qr(normals.T, mode="complete")[0]
            positions = self.layout.coefficients
            directions[np.ix_(positions, positions)] = rotation
            free[positions[: len(held)]] = False
        return directions[:, free]

    # The penalty.

    def bend_unit(self, point: Parameters, smooth: Smooth) -> float:
        """Return the unit in which a smooth is penalised: the typical SD, or 1 in `sigma=`."""
        return self.typical_sd(point) if smooth.bends[0] < len(point.beta) else 1.0

    def bends(self, point: Parameters, smooth: Smooth) -> tuple[Array, Array]:
        """Return a smooth's penalised values, and the matrix that takes a step to their change."""
        values = point.coefficients[smooth.bends] / self.bend_unit(point, smooth)
        slopes = np.zeros((len(values), self.layout.size))
        slopes[:, self.layout.coefficients] = self.coefficient_basis[smooth.bends]
        if smooth.bends[0] < len(point.beta):
            slopes[:, self.layout.start("sigma")] = values
        return values, slopes

    def penalty(self, point: Parameters) -> Penalty:
        """Return the log prior of g's shape and of the smooths' bends, up to a constant."""
        shape = self.layout["shape"]
        value = float(self.family.log_prior(point.shape))
        gradient = np.zeros(self.layout.size)
        precision = np.zeros(self.layout.size)
        gradient[shape], precision[shape] = self.family.prior_derivatives(point.shape)
        information = np.diag(precision)
        for smooth in self.data.coefficients.smooths:
            strength = self.strengths.get(smooth.label, 0.0)
            bends, slopes = self.bends(point, smooth)
            value -= strength * float(bends @ bends) / 2
            gradient -= strength * bends @ slopes
            information += strength * slopes.T @ slopes
        return Penalty(value, gradient, information)

    # The log-likelihood and its derivatives.

    def design(self, rows: RowIndex) -> Array:
        """Return these rows of X, in the orthonormal basis if their products would lose digits."""
        X = self.data.X[rows]
        return X @ self.basis.matrix if self.basis.ill_conditioned else X

    @property
    def to_basis(self) -> Array:
        """The matrix that orthonormalises `RowBlock.location`, unless `design` has done so."""
        if self.basis.ill_conditioned:
            return np.eye(len(self.basis.matrix))
        return self.basis.matrix

    def block(self, point: Parameters, cells: Cells, rows: RowIndex) -> RowBlock:
        """Return these rows at a point, where the distinct counts have the given cells."""
        codes = self.tally.codes[rows]
        inverse_sd_ratio = self.inverse_sd_ratio(point, rows)
        sd = self.typical_sd(point) / inverse_sd_ratio
        weights = self.data.case_weights
        return RowBlock(
            location=self.design(rows),
            sigma_design=None if self.sigma_basis is None else self.sigma_basis.design[rows],
            inverse_sd_ratio=inverse_sd_ratio,
            weight=np.ones(len(codes)) if weights is None else weights[rows],
            codes=codes,
            cell=interval(cells.take(codes).standardise(self.mu(point, rows), sd)),
        )

    def shape_derivatives(
        self, point: Parameters, cell_gradient: Array | None = None
    ) -> ShapeDerivatives:
        """Return the derivatives of the cells of the distinct counts, on the latent scale.

        The curvature is 0 unless `cell_gradient` is given, as `RowSums` has it.
        """
        if cell_gradient is None:
            cell_gradient = np.zeros((2, len(self.tally.counts)))
        by_edge, by_width = cell_gradient / self.typical_sd(point)
        return self.family.derivatives(point.shape, self.tally.spans, by_edge, by_width)

    def assemble(self, point: Parameters, sums: RowSums, cells: Cells | None = None) -> Likelihood:
        """Return the likelihood from the sums over all rows. Passing their `cells` saves time."""
        sd = self.typical_sd(point)
        shape = None
        curvature = np.empty((0, 0))
        if self.family.size:
            edge, width, curvature = self.shape_derivatives(point, sums.cell_gradient)
            shape = ShapeDerivatives(edge / sd, width / sd, curvature)
        gradient, information = in_step_coordinates(sums, self.layout, self.to_basis, shape)
        if cells is None:
            cells = self.cells(point.shape)
        resolution = float(np.spacing(np.abs(cells.edge).max()) / sd)
        return Likelihood(sums.log_likelihood, gradient, information, curvature, resolution)

    def likelihood(self, point: Parameters, *, with_information: bool) -> Likelihood:
        """Return the log-likelihood and its gradient and, if asked, the information."""
        cells = self.cells(point.shape)
        is_shaped = self.family.size > 0

        def sums_of(rows: slice) -> RowSums:
            block = self.block(point, cells, rows)
            return block_sums(block, len(cells.edge), shaped=is_shaped, second=with_information)

        return self.assemble(point, sum_over_blocks(sums_of, len(self.data.y)), cells)

    @property
    def integration_error(self) -> float:
        """The error in a unit's log-likelihood that numerical integration may leave."""
        return 0.0

    def evaluate(self, point: Parameters, nearby: Evaluation | None = None) -> Evaluation:
        """Return the penalised log-likelihood at a point, with its derivatives.

        With `nearby`, the information is borrowed from there, which saves most of the work.
        """
        likelihood = self.likelihood(point, with_information=nearby is None)
        penalty = self.penalty(point)
        value = float(likelihood.value + penalty.value)
        gradient = likelihood.gradient + penalty.gradient
        if nearby is not None:
            resolution = max(nearby.resolution, self.integration_error)
            return nearby._replace(value=value, gradient=gradient, resolution=resolution)
        assert likelihood.information is not None
        information = likelihood.information + penalty.information
        resolution = max(likelihood.resolution, self.integration_error)
        return Evaluation(value, gradient, information, likelihood.curvature, resolution)

    def row_scores(self, point: Parameters) -> tuple[Score, Array | None]:
        """Return the fields `cell_scores` and `groups` of `Scores`."""
        cells = self.cells(point.shape)
        cell_scores = np.empty((3, len(self.data.y)))
        for rows in chunks(len(self.data.y), BLOCK):
            cell_scores[:, rows] = self.block(point, cells, rows).weighted_scores()
        return Score(*cell_scores), None

    def scores(self, point: Parameters) -> Scores:
        """Return each row's share of the gradient of the log-likelihood."""
        sd = self.typical_sd(point)
        shape = self.shape_derivatives(point)
        cell_scores, group_scores = self.row_scores(point)
        return Scores(
            layout=self.layout,
            X=self.data.X,
            to_basis=self.basis.matrix,
            sigma_design=None if self.sigma_basis is None else self.sigma_basis.design,
            codes=self.tally.codes,
            edge=shape.edge / sd,
            width=shape.width / sd,
            cell_scores=cell_scores,
            groups=group_scores,
        )
