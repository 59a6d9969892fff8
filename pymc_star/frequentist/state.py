"""What lies behind a fit: the estimate, and the uncertainty that suits its sample."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, check_probability
from pymc_star.core.transformations import Spline, Transformation
from pymc_star.core.transformations.marginal import MARGINAL
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.families import TransformationFamily
from pymc_star.estimation.few_groups import FewGroups
from pymc_star.estimation.fitting import PROBIT, PartFit, fitted_effects
from pymc_star.estimation.groups.effects import GroupEffects
from pymc_star.estimation.parameters import Layout, Parameters
from pymc_star.estimation.plug_in import PlugIn, TwoStepCorrection
from pymc_star.estimation.sandwich import Influence, PartInfluence
from pymc_star.estimation.smoothing import Smoothing
from pymc_star.frequentist.parameter_draws import ParameterSampler
from pymc_star.frequentist.smooth_tests import shrunk_gaps, smooth_table
from pymc_star.results.quantity import Draw, ReportingScale
from pymc_star.results.state import ModelState
from pymc_star.results.uncertainty import (
    DeltaMethod,
    DesignBased,
    Replicated,
    Sampling,
    WaldEstimates,
)

TABLE_COLUMNS = ["estimate", "std_error", "p_value", "lower", "upper"]  # of `coef_table`


@dataclass(frozen=True, kw_only=True, eq=False)
class FitState(ModelState):
    """A maximum-likelihood estimate with its data. The fields are all that a file has to hold.

    Attributes
    ----------
    data : Dataset
    requested : str or Transformation
        The option `transformation=`, as it was given.
    family : TransformationFamily
        The curves among which g was chosen.
    parameters : Parameters
    cov_factor : array of shape (parameters, any)
        A factor of their covariance, with a plug-in g held fixed. It lacks the allowances for few
        groups and, under a design, for the bias of smoothing.
    llf : float
        The log-likelihood, without any penalty.
    df, g_df : float
        The effective number of parameters, and the share of it that g took.
    converged : bool
    n_iter : int
    method : {"newton", "em", "map"}
    llf_trace : array or None
        Under EM, the log-likelihood at the start and after each iteration.
    replicates : sequence of Draw
        The fit under each set of replicate weights.
    replicate_factors : array of shape (replicates,) or None
        What multiplies each replicate's squared error in a variance.
    corrected_cov_factor : array or None
        The factor that includes the anchors of a plug-in g. It is set only for a file without
        rows, since the rows give it.
    few_groups : FewGroups or None
        The correction for few groups, if one was made.
    smoothing : Smoothing or None
        The penalties of any smooths.
    """

    data: Dataset
    requested: str | Transformation
    family: TransformationFamily
    parameters: Parameters
    cov_factor: Array
    llf: float
    df: float
    g_df: float
    converged: bool
    n_iter: int
    method: str
    llf_trace: Array | None = None
    replicates: Sequence[Draw] = ()
    replicate_factors: Array | None = None
    corrected_cov_factor: Array | None = None
    few_groups: FewGroups | None = None
    smoothing: Smoothing | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave what is cached out of a pickle: it is large, and holds functions."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def for_saving(self, *, rows: bool) -> "FitState":
        """Return the state with all that a file needs, which is more if the rows are left out."""
        if rows or not self.has_plug_in or self.replicates:
            return self
        return replace(self, corrected_cov_factor=self._extended_cov_factor)

    # The estimate.

    @cached_property
    def g(self) -> Transformation:
        """The fitted transformation."""
        return self.family.transformation(self.parameters.shape).replace(df=self.g_df)

    @property
    def sigma(self) -> float:
        """The latent SD of a row whose predictors of sigma are 0."""
        return float(self.parameters.sigma)

    @property
    def has_plug_in(self) -> bool:
        """Whether g was read off the counts beforehand."""
        is_marginal = isinstance(self.requested, str) and self.requested in MARGINAL
        return is_marginal and isinstance(self.g, Spline)

    def draw(self, i: int, conditional: bool = False) -> Draw:
        """Return the estimate, which is a fit's only draw, if `conditional` with group effects."""
        return Draw(self.parameters, self.g, self._group_effects if conditional else {})

    def part_fits(self, what: str) -> list[PartFit]:
        """Return each part at its maximum. `what` names the caller, should the rows be gone."""
        self.data.need_rows(what)
        return self._part_fits

    @cached_property
    def _part_fits(self) -> list[PartFit]:
        families = (self.family, PROBIT)
        precisions = {} if self.smoothing is None else self.smoothing.precision_by_label
        return [
            PartFit.at(submodel, family, point, precisions)
            for submodel, family, point in zip(
                self.data.submodels, families, self.parameters.parts(), strict=False
            )
        ]

    @cached_property
    def _group_effects(self) -> dict[str, GroupEffects]:
        """What the data says of each group, with gradients in the extended parameters."""
        return fitted_effects([part.extended_fit for part in self.influence.parts])

    # The coefficients. Their errors hold a plug-in g fixed, unless replicates estimate it anew.

    @cached_property
    def coefficient_cov_factor(self) -> Array:
        """A factor of the coefficients' covariance, with the allowances."""
        layout = self.parameters.layout
        return np.asarray(self._with_allowances(self.cov_factor, layout)[layout.coefficients])

    @property
    def coefficient_estimates(self) -> WaldEstimates:
        """The coefficients with their errors and degrees of freedom."""
        errors = np.linalg.norm(self.coefficient_cov_factor, axis=1)
        df: float | Array | None = self.data.design_df
        if self.few_groups is not None:
            df = self.few_groups.degrees_of_freedom(np.eye(len(errors)), errors**2)
        return WaldEstimates(self.parameters.coefficients, errors, df)

    def coefficients(self, level: float) -> pd.DataFrame:
        """Return the coefficients with Wald's intervals and p-values."""
        check_probability("level", level)
        columns = self.coefficient_estimates.columns(level, ReportingScale())
        return pd.DataFrame(columns, self.data.coefficients.columns)

    def smooths(self) -> pd.DataFrame:
        """Return each smooth's effective df, and the test that it is flat."""
        return smooth_table(self.data.coefficients, partial(shrunk_gaps, self))

    def errors_of(self, block: str) -> Array:
        """Return the standard errors of a block of parameters other than the coefficients."""
        return np.asarray(np.linalg.norm(self.cov_factor[self.parameters.layout[block]], axis=1))

    @property
    def sandwich_df(self) -> float | None:
        """The degrees of freedom of errors that follow a design, or None without a design."""
        if self.data.is_pseudo and self.few_groups is not None:
            return self.few_groups.most_df
        return self.data.design_df

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of the design, or else the observations less the parameters."""
        design_df = self.data.design_df
        return self.data.nobs - self.df if design_df is None else design_df

    # Other quantities. Their errors use the extended parameters, where the anchors of a plug-in g
    # stand as its shape.

    @cached_property
    def influence(self) -> Influence:
        """The influence of each row on the extended parameters."""
        counts, *others = self.part_fits("This")
        two_step = TwoStepCorrection.of(counts) if self.has_plug_in else None
        return Influence(self.data, [PartInfluence(counts, two_step), *map(PartInfluence, others)])

    @cached_property
    def uncertainty(self) -> Sampling:  # type: ignore[override]
        """What gives any quantity its error: replicates, the design, or the model."""
        data = self.data
        family, point = self._extended

        def draw(conditional: bool) -> Draw:
            return self.draw(0, conditional)._replace(parameters=point)

        def cov_factor() -> Array:
            return self._with_allowances(self._extended_cov_factor, point.layout)

        def influence() -> Influence:
            return self.influence

        bias_factor = None
        if self.smoothing is not None:
            bias_factor = self._with_anchors(self._smoothing_error, point.layout)
        by_design = None
        if data.is_pseudo and data.has_rows:
            by_design = DesignBased(
                data, draw, family, cov_factor, influence, self.few_groups, bias_factor
            )
        if self.replicate_factors is not None:
            return Replicated(
                data,
                self.draw(0),
                self.replicates,
                self.replicate_factors,
                by_design,
                self._biased_draws,
            )
        make_influence = influence if data.has_rows else None
        return by_design or DeltaMethod(
            data, draw, family, cov_factor, make_influence, self.few_groups, bias_factor
        )

    def random_draws(
        self, n: int, rng: np.random.Generator, conditional: bool = False
    ) -> Iterator[Draw]:
        """Yield n draws of the parameters and g from their approximate sampling distribution.

        With `conditional`, each has the groups' effects given its parameters: their means follow
        the draw, and their own uncertainty is still to be drawn or integrated out.
        """
        family, point = self._extended
        intercept = np.zeros(len(point.beta))
        intercept[self.data.counts.design.encoder.terms.get("1", [])] = 1
        sampler = ParameterSampler(
            point=point,
            family=family,
            cov_factor=self._with_allowances(self._extended_cov_factor, point.layout),
            intercept=intercept,
            counts_keys=tuple(grouping.key for grouping in self.data.counts.groupings),
        )
        effects = self.draw(0, conditional).effects
        return (sampler.draw(rng, effects) for _ in range(n))

    @cached_property
    def _extended(self) -> tuple[TransformationFamily, Parameters]:
        """The family and the estimate in the extended parameters."""
        if not self.has_plug_in:
            return self.family, self.parameters
        assert isinstance(self.g, Spline)
        family = PlugIn(self.g)
        return family, self.parameters.replace(shape=np.zeros(family.size))

    @cached_property
    def _extended_cov_factor(self) -> Array:
        """A factor of the covariance of the extended parameters, without the allowances."""
        family, _ = self._extended
        if not isinstance(family, PlugIn):
            return self.cov_factor
        if self.corrected_cov_factor is not None:
            return self.corrected_cov_factor
        if self.replicate_factors is None:
            return self.influence.cov_factor()
        values = np.array([replicate.g(family.anchors) for replicate in self.replicates])
        of_anchors = (values - self.g(family.anchors)) * np.sqrt(self.replicate_factors)[:, None]
        before, after = np.split(self.cov_factor, [self.parameters.layout.start("shape")])
        return np.vstack([before, of_anchors.T, after])

    def _with_allowances(self, cov_factor: Array, layout: Layout) -> Array:
        """Return a factor with further columns for what few groups and smoothing add to it."""
        if self.few_groups is not None:
            extra = np.zeros((layout.size, self.few_groups.extra_cov_factor.shape[1]))
            extra[layout.coefficients] = self.few_groups.extra_cov_factor
            cov_factor = np.hstack([cov_factor, extra])
        if self.smoothing is not None:  # the model's covariance has the bias under known penalties
            allowance = self._smoothing_error if self.data.is_pseudo else self.choice_error
            cov_factor = np.hstack([cov_factor, self._with_anchors(allowance, layout)])
        return cov_factor

    @cached_property
    def choice_error(self) -> Array:
        """A factor of the squared error that is added by not knowing the smooths' penalties."""
        assert self.smoothing is not None
        return self.smoothing.choice_factor(self.parameters.coefficients)

    @property
    def _smoothing_error(self) -> Array:
        """A factor of that and of the mean square of smoothing's bias, which a sandwich lacks."""
        assert self.smoothing is not None
        return np.hstack([self.smoothing.bias_factor(), self.choice_error])

    def _with_anchors(self, factor: Array, layout: Layout) -> Array:
        """Return a factor with rows of 0 for any anchors that the layout has."""
        return np.insert(factor, [layout.start("shape")] * (layout.size - len(factor)), 0, 0)

    @property
    def _biased_draws(self) -> list[Draw]:
        """The estimate moved by each column of the factor of smoothing's error."""
        draws = []
        for column in [] if self.smoothing is None else self._smoothing_error.T:
            point = self.parameters.layout.unpack(self.parameters.vector + column)
            draws.append(Draw(point, self.family.transformation(self.family.clip(point.shape))))
        return draws

    # Comparing models.

    def penalty(self, criterion: str) -> float:
        """Return what "aic" or "bic" charges for each parameter."""
        return 2.0 if criterion == "aic" else math.log(self.data.nobs)

    def criterion(self, criterion: str) -> float:
        """Return the fit's "aic" or "bic"."""
        return -2 * self.llf + self.penalty(criterion) * self.df

    @property
    def statistics(self) -> dict[str, Any]:
        """What the foot of a table may show. A pseudo-likelihood has no `llf`, `aic` or `bic`."""
        statistics: dict[str, Any] = {
            "transformation": "probit" if self.data.is_binary else self.g.name,
            "df": self.data.design_df,
        }
        if not self.data.is_pseudo:
            statistics.update(llf=self.llf, aic=self.criterion("aic"), bic=self.criterion("bic"))
        return statistics
