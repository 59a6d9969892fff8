"""From one part's data and a choice of transformation to the objective and its maximum."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_star.core.common import Array
from pymc_star.core.transformations import BoxCox, Transformation, fixed_power
from pymc_star.core.transformations.box_cox import FIXED_POWERS
from pymc_star.core.transformations.marginal import marginal_transformation
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.basis import RankError
from pymc_star.estimation.boundedness import NoMaximumError, check_spread
from pymc_star.estimation.families import BoxCoxFamily, TransformationFamily
from pymc_star.estimation.groups.base import GroupObjective
from pymc_star.estimation.groups.checks import check_identified, check_size
from pymc_star.estimation.groups.effects import GroupEffects
from pymc_star.estimation.groups.maximum import accurate_at, approach, confirm, group_objective
from pymc_star.estimation.joint import fit_joint, has_free_shape
from pymc_star.estimation.maximise import maximise
from pymc_star.estimation.newton import MAX_ITER, Solution
from pymc_star.estimation.objective import ALL_ROWS, Evaluation, Objective
from pymc_star.estimation.observations import SpanTally
from pymc_star.estimation.parameters import Parameters
from pymc_star.estimation.sigma_basis import SigmaBasis, centre_sigma
from pymc_star.estimation.sigma_bending import without_sigma_bending
from pymc_star.estimation.smoothness import maximise_smoothly, with_first_strengths
from pymc_star.estimation.starts import least_squares_start, starting_point

PROBIT = TransformationFamily(fixed_power("identity"))  # its one cut point is y_min
POOLED_PRECISION = 0.03  # of the fit that ignores the groups, which is only a start
FLAT = 1e-7  # of the most information about a variance: a direction with less has none
LARGEST_SIGMA = 1e150  # up to which its square is still a number
PART_NAMES = {"hurdle": "In the hurdle", "positive": "Among the positive counts"}  # by role


@dataclass(frozen=True)
class PartFit:
    """One part of a model at its estimate: the objective, and what the optimiser found."""

    objective: Objective
    solution: Solution

    @classmethod
    def at(
        cls,
        data: Dataset,
        family: TransformationFamily,
        point: Parameters,
        precisions: Mapping[str, float],
    ) -> "PartFit":
        """Rebuild the fit of one part from an earlier estimate and its smooths' `precisions`."""
        objective = Objective.of(data, family)
        strengths = {
            smooth.label: precisions[smooth.label] * objective.bend_unit(point, smooth) ** 2
            for smooth in data.coefficients.smooths
        }
        objective = replace(objective, strengths=strengths)
        if data.groupings:
            objective = accurate_at(group_objective(objective), point)
        return cls(objective, Solution(point, objective.evaluate(point), converged=True, n_iter=0))

    def with_centred_sigma(self) -> "PartFit":
        """Return the same fit with the typical SD as its sigma, which no refit can overflow."""
        return self.with_sigma_of(centre_sigma(self.objective.data))

    def with_sigma_of(self, data: Dataset) -> "PartFit":
        """Return the same fit for data that differ only in the origin of sigma's predictors."""
        if self.objective.sigma_basis is None:
            return self
        objective = replace(self.objective, data=data, sigma_basis=SigmaBasis.of(data))
        with np.errstate(all="ignore"):  # `check_sigma` refuses a sigma that has overflowed
            point = objective.with_typical_sd(self.point, self.objective.typical_sd(self.point))
        return PartFit(objective, self.solution._replace(point=point))

    @property
    def point(self) -> Parameters:
        """The estimate."""
        return self.solution.point

    @property
    def evaluation(self) -> Evaluation:
        """The objective's value and derivatives at the estimate."""
        return self.solution.evaluation

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty."""
        return float(self.solution.value - self.objective.penalty(self.point).value)

    @property
    def precisions(self) -> dict[str, float]:
        """By the label of each smooth, the prior precision of its bends' coefficients."""
        objective = self.objective
        return {
            smooth.label: objective.strengths[smooth.label]
            / objective.bend_unit(self.point, smooth) ** 2
            for smooth in objective.data.coefficients.smooths
        }

    @cached_property
    def step_cov_factor(self) -> Array:
        """L such that L @ L.T is the inverse information of the free step coordinates.

        It is NaN if the information is not positive definite, whatever is held.
        """
        return self.inverse_factor(holds_variances=False)

    def inverse_factor(self, *, holds_variances: bool) -> Array:
        """Return `step_cov_factor`, or else that with the variances of group effects held."""
        for directions in self._directions_to_try(holds_variances):
            information = directions.T @ self.evaluation.information @ directions
            try:
                return directions @ np.linalg.inv(np.linalg.cholesky(information)).T
            except np.linalg.LinAlgError:
                continue
        return directions * np.nan

    def _directions_to_try(self, holds_variances: bool) -> Iterator[Array]:
        """Yield bases of the steps over which to invert the information, holding ever more.

        At an end of its range the log-likelihood need not curve down in lam. Nor need it in the
        variances of group effects, if one of them is 0.
        """
        factors = self.objective.layout["group_factors"]
        for holds in (holds_variances, True):
            for moves_lam in (True, False):
                directions = self.objective.directions(lam=moves_lam)
                moves_variance = np.asarray(directions[factors].any(axis=0))
                if holds:
                    yield directions[:, ~moves_variance]
                else:
                    yield self._without_flat(directions, moves_variance)

    def _without_flat(self, directions: Array, moves_variance: Array) -> Array:
        """Return the directions, less those among the variances that have no information.

        Where an SD is 0, turning a factor R leaves R R' as it is. The other SDs keep their errors.
        """
        variances = directions[:, moves_variance]
        values, vectors = np.linalg.eigh(variances.T @ self.evaluation.information @ variances)
        is_curved = values > FLAT * values.max(initial=0)
        if is_curved.all():
            return directions
        return np.hstack([directions[:, ~moves_variance], variances @ vectors[:, is_curved]])

    @property
    def cov_factor(self) -> Array:
        """The same for the parameters. A root keeps digits that collinear columns would lose."""
        return self.objective.jacobian(self.point) @ self.step_cov_factor

    @cached_property
    def _unbent_solution(self) -> Solution:
        return without_sigma_bending(self.objective, self.solution)

    @property
    def for_smoothing(self) -> "PartFit":
        """The same fit, with the information by which any smooths are judged."""
        solution = self._unbent_solution
        return self if solution is self.solution else PartFit(self.objective, solution)

    @cached_property
    def _held_back(self) -> Array:
        """What the penalty takes from each step coordinate's degree of freedom."""
        factor = self.for_smoothing.step_cov_factor
        return ((self.objective.penalty(self.point).information @ factor) * factor).sum(axis=1)

    @property
    def df(self) -> float:
        """The number of parameters, less what the penalty holds back."""
        objective = self.objective
        layout = objective.layout
        if not objective.penalty(self.point).information.any():
            return int(objective.free.sum()) + objective.family.g.df
        n_shape = objective.family.free.sum()
        if objective.family.is_penalised:  # a parameter that is held has no variance
            n_shape = np.count_nonzero(self.step_cov_factor[layout["shape"]].any(axis=1))
        n_others = objective.free[: layout.start("shape")].sum()
        return float(n_others + n_shape + objective.family.g.df - self._held_back.sum())

    @property
    def transformation(self) -> Transformation:
        """g, with the degrees of freedom that it took beyond location and scale."""
        objective = self.objective
        others = objective.layout.positions("beta", "gamma", "group_factors")
        df = self.df - int(objective.free[others].sum())
        if objective.strengths:
            df += float(self._held_back[: objective.layout.start("shape")].sum())
        if not objective.data.is_binary:
            df -= 1  # for sigma, or for the scale of g where that stands in for it
        return objective.family.transformation(self.point.shape).replace(df=max(df, 0))


def fitted_effects(part_fits: Sequence[PartFit]) -> dict[str, GroupEffects]:
    """Return what the data says of each grouping's effects, by its key.

    `part_fits` are those of the counts and then of any hurdle. The effects' gradients are in the
    parameters of the whole model.
    """
    layout = Parameters.of_parts(*(part_fit.point for part_fit in part_fits)).layout
    part_layouts = [part_fit.point.layout for part_fit in part_fits]
    identities = [np.eye(part_layout.size) for part_layout in part_layouts]
    part_ends = np.cumsum([part_layout.size for part_layout in part_layouts])
    placements = np.hsplit(layout.join(identities, part_layouts), part_ends[:-1])

    all_effects = {}
    for part_fit, placement in zip(part_fits, placements, strict=True):
        if not isinstance(part_fit.objective, GroupObjective):
            continue
        for key, effects in part_fit.objective.effects_by_grouping(part_fit.point).items():
            assert effects.uncertainty is not None
            gradient = effects.uncertainty.gradient @ placement.T
            uncertainty = effects.uncertainty._replace(gradient=gradient)
            all_effects[key] = effects._replace(uncertainty=uncertainty)
    return all_effects


def choose_family(
    data: Dataset, transformation: str | Transformation, counts: SpanTally, n_obs: int | None = None
) -> TransformationFamily:
    """Return the family to maximise over. For `joint` it is that of `np`, where the fit starts.

    `counts` is the tally of the response, and `n_obs` the number of observations behind it, if
    that is not the data's.
    """
    if isinstance(transformation, Transformation):
        return PROBIT if data.role == "hurdle" else TransformationFamily(transformation)
    if data.is_binary or np.ptp(counts.counts) == 0:
        return PROBIT
    if transformation in FIXED_POWERS:
        return TransformationFamily(fixed_power(transformation))
    if transformation == "box-cox":
        if not has_free_shape(counts):
            return TransformationFamily(BoxCox(1))
        logs = np.log(np.maximum(counts.counts + 0.5, 1))
        return BoxCoxFamily(float(np.exp(np.average(logs, weights=counts.totals))))
    g = marginal_transformation(
        "np" if transformation == "joint" else transformation,
        counts.of_counts,
        n_obs or data.nobs,
        unbiased=data.weights_sum_to_nobs,
        y_min=data.y_min,
    )
    return TransformationFamily(g)


def estimate(
    data: Dataset, transformation: str | Transformation, max_iter: int = MAX_ITER
) -> PartFit:
    """Return the maximum likelihood fit of a model of one part, by Newton's method.

    Raises
    ------
    RankError
        If a coefficient or a variance is not identified, or there are too many crossed effects.
    NoMaximumError
        If the likelihood has no finite maximum.
    """
    centred = centre_sigma(data)
    try:
        if data.groupings:
            objective, solution = _maximise_with_groups(centred, transformation, max_iter)
        else:
            objective, start = _objective_and_start(centred, transformation)
            objective, solution = _maximise_from(objective, start, transformation, max_iter)
    except (NoMaximumError, RankError) as error:
        if data.role not in PART_NAMES:
            raise
        raise type(error)(f"{PART_NAMES[data.role]}: {error}") from None
    fit = PartFit(objective, solution).with_sigma_of(data)
    check_sigma(fit.point, LARGEST_SIGMA)
    _check_spread_of_smooths(fit)
    return fit


def _check_spread_of_smooths(fit: PartFit) -> None:
    """Refuse a fit with smooths whose sigma has run so far that its information has no inverse."""
    objective = fit.objective
    if objective.sigma_basis is None or not objective.strengths:
        return
    if np.isfinite(fit.for_smoothing.inverse_factor(holds_variances=True)).all():
        return
    ratios = 1 / objective.inverse_sd_ratio(fit.point, ALL_ROWS)
    raise NoMaximumError(
        f"The likelihood has no usable maximum: the rows' sigmas run from {np.min(ratios):.2g} to "
        f"{np.max(ratios):.2g} times the typical one, so a curve is following a few outlying rows. "
        "Pull in outlying values, as in s(np.clip(x, low, high)), or simplify sigma=."
    )


def check_sigma(point: Parameters, largest: float) -> None:
    """Refuse a sigma beyond `largest`, or below its reciprocal."""
    if not 1 / largest < point.sigma < largest:
        raise ValueError(
            "sigma is the SD where the predictors of sigma= are 0, which is too far from the data "
            "for a number to hold it. Centre them, as in center(year)."
        )


def _objective_and_start(
    data: Dataset, transformation: str | Transformation
) -> tuple[Objective, Parameters]:
    """Return the objective of a model without groups, and a point to start from."""
    counts = SpanTally.of(data)
    objective = Objective.of(data, choose_family(data, transformation, counts), counts)
    objective = with_first_strengths(objective)
    check_spread(data, counts)
    return objective, starting_point(objective, objective.family.first_shape())


def _maximise_from(
    objective: Objective, start: Parameters, transformation: str | Transformation, max_iter: int
) -> tuple[Objective, Solution]:
    """Return the maximum with its objective, which under `joint` has a new family."""
    if transformation != "joint" or objective.data.is_binary:
        return maximise_smoothly(objective, start, max_iter)
    objective, pilot = maximise_smoothly(objective, start)
    return fit_joint(objective, pilot.point, max_iter)


def _maximise_with_groups(
    data: Dataset, transformation: str | Transformation, max_iter: int
) -> tuple[Objective, Solution]:
    """Check the group terms, fit the model without them, and go on from there."""
    check_size(data)
    pooled, start = _objective_and_start(data.with_groupings(()), transformation)
    objective = group_objective(replace(pooled, data=data))
    check_identified(data, objective.effect_basis)
    with objective.passes.shown():
        pooled_point = maximise(pooled, start, precision=POOLED_PRECISION).point
        objective, start = approach(objective, pooled_point)
        return confirm(*_maximise_from(objective, start, transformation, max_iter), max_iter)


def marginal_fit(
    data: Dataset, transformation: str | Transformation
) -> tuple[Objective, Parameters]:
    """Return the fit of an intercept alone, or a least-squares guess if that has no maximum."""
    data = data.with_design(np.ones((len(data.y), 1)), ["Intercept"])
    try:
        intercept_fit = estimate(data, transformation)
    except NoMaximumError:
        family = choose_family(data, transformation, SpanTally.of(data))
        objective = Objective.of(data, family)
        return objective, least_squares_start(objective, family.first_shape())
    return intercept_fit.objective, intercept_fit.point
