"""The kinds of uncertainty: information, a design, residuals, replicates, draws and imputations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, check_probability, progress
from pymc_star.core.predictive import MOST_DRAWS, evenly_spaced
from pymc_star.data.dataset import Dataset
from pymc_star.data.survey_design import Replicates
from pymc_star.estimation.families import TransformationFamily
from pymc_star.estimation.few_groups import FewGroups
from pymc_star.estimation.sandwich import Influence
from pymc_star.estimation.variance import total_df, total_variance
from pymc_star.results.quantity import Draw, Linearisation, Quantity
from pymc_star.results.uncertainty.estimates import (
    DegreesOfFreedom,
    DrawnValues,
    WaldEstimates,
    estimates_table,
    rubin,
)

# What makes a quantity from a model's data. Each imputed table has a quantity of its own.
Request: TypeAlias = Callable[[Dataset], Quantity]


class Answer(NamedTuple):
    """A quantity with its uncertainty.

    Attributes
    ----------
    quantities : list of Quantity
        The quantity, or one for each imputed table.
    estimates : WaldEstimates or DrawnValues
    """

    quantities: list[Quantity]
    estimates: WaldEstimates | DrawnValues

    def table(
        self, level: float, *, p_values: bool = False, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the quantity's table, as `estimates_table` does."""
        quantity = self.quantities[0]
        options = {"p_values": p_values, "simultaneous": simultaneous}
        return estimates_table(self.estimates, quantity.rows, quantity.scale, level, **options)


class Uncertainty(ABC):
    """What a result knows of the uncertainty in its parameters.

    `data` is the model's data, or under imputation the first table's.
    """

    data: Dataset

    @abstractmethod
    def answer(self, request: Request, *, joint: bool = False) -> Answer:
        """Return a quantity with its uncertainty, and with `joint` its values' covariance."""

    @abstractmethod
    def model_free(self) -> "Uncertainty":
        """Return the uncertainty for robust margins, which does not rely on the model."""

    @property
    @abstractmethod
    def fits(self) -> Sequence["Sampling"]:
        """The uncertainty of each fit behind the result: none, one, or one an imputed table."""

    def table(self, request: Request, level: float, *, p_values: bool = False) -> pd.DataFrame:
        """Return a quantity as a table, with an interval for each of its values."""
        check_probability("level", level)
        return self.answer(request).table(level, p_values=p_values)


@dataclass(frozen=True)
class Sampling(Uncertainty):
    """The uncertainty of one fit, which gives an estimate a standard error."""

    data: Dataset

    @abstractmethod
    def estimates(self, quantity: Quantity, *, joint: bool = False) -> WaldEstimates:
        """Return the quantity's values with their errors, and with `joint` their covariance."""

    @abstractmethod
    def model_free(self) -> "Sampling":
        """Return the uncertainty for robust margins, which does not rely on the model."""

    @property
    @abstractmethod
    def delta_method(self) -> "DeltaMethod | None":
        """The same uncertainty to first order, if the fit can give that."""

    @property
    def fits(self) -> Sequence["Sampling"]:
        """This fit alone."""
        return [self]

    def answer(self, request: Request, *, joint: bool = False) -> Answer:
        """Return a quantity with its standard errors."""
        quantity = request(self.data)
        return Answer([quantity], self.estimates(quantity, joint=joint or quantity.joint))


@dataclass(frozen=True)
class DeltaMethod(Sampling):
    """The delta method, with the predictors of the sample taken as fixed.

    Attributes
    ----------
    draw : function
        Given whether it is to be conditional on the groups, it returns the estimate.
    family : TransformationFamily
        The family of that draw's g.
    make_cov_factor : function
        It returns an F for which F F' is the covariance of that draw's parameters.
    make_influence : function, optional
        It returns the fitted rows' influence on those parameters. A fit without rows has none.
    few_groups : FewGroups, optional
        Under group terms, it gives each value its own degrees of freedom.
    bias_factor : array of shape (parameters, any), optional
        A factor of the mean square of the bias of smoothing. `cov_factor` includes it, and the
        rows' influence does not.
    """

    draw: Callable[[bool], Draw]
    family: TransformationFamily
    make_cov_factor: Callable[[], Array]
    make_influence: Callable[[], Influence] | None = None
    few_groups: FewGroups | None = None
    bias_factor: Array | None = None

    needs_direct_influence: ClassVar[bool] = False

    @cached_property
    def cov_factor(self) -> Array:
        """The factor of the covariance, which is computed when it is first needed."""
        return self.make_cov_factor()

    @property
    def delta_method(self) -> "DeltaMethod":
        """This uncertainty itself."""
        return self

    def model_free(self) -> "ResidualBased":
        """Return the uncertainty that follows from the rows' residuals."""
        return ResidualBased(
            self.data, self.draw, self.family, self.make_cov_factor, self.make_influence
        )

    def estimates(self, quantity: Quantity, *, joint: bool = False) -> WaldEstimates:
        """Return the quantity's values with their errors, and with `joint` their covariance."""
        draw = self.draw(quantity.conditional)
        pieces = quantity.linearise(draw, self.family, keeps_rows=self.needs_direct_influence)
        values = [np.empty(0)]
        variances = [np.empty(0)]
        dfs = []
        kept_pieces = []
        for linear in pieces:
            variance = np.maximum(self._variance(linear, diagonal=True), 0)
            values.append(linear.value)
            variances.append(variance)
            dfs.append(self._degrees_of_freedom(linear, variance, draw))
            if joint:
                kept_pieces.append(linear)
            del linear  # so that its rows are freed before the next piece's are made

        covariance = None
        if joint:
            covariance = np.empty((0, 0))
        if kept_pieces:
            covariance = self._variance(Linearisation.join(kept_pieces), diagonal=False)
        df = _join_degrees_of_freedom(dfs, values[1:])
        errors = np.sqrt(np.concatenate(variances))
        return WaldEstimates(np.concatenate(values), errors, df, covariance)

    def _variance(self, linear: Linearisation, *, diagonal: bool) -> Array:
        """Return the values' covariance, or with `diagonal` their variances."""
        variance = self._sampling_variance(linear, diagonal)
        if linear.noise is None:
            return variance
        if diagonal:
            return np.asarray(variance + linear.noise.power(2).sum(axis=1))
        return np.asarray(variance + (linear.noise @ linear.noise.T).toarray())

    def _sampling_variance(self, linear: Linearisation, diagonal: bool) -> Array:
        """Return the part of `_variance` that is not due to the groups' unknown effects."""
        return _product(linear.gradient @ self.cov_factor, diagonal)

    def squared_bias(self, gradient: Array, *, diagonal: bool) -> Array | float:
        """Return the mean square of the bias that smoothing gives values with this gradient."""
        return 0.0 if self.bias_factor is None else _product(gradient @ self.bias_factor, diagonal)

    def _degrees_of_freedom(
        self, linear: Linearisation, variance: Array, draw: Draw
    ) -> DegreesOfFreedom:
        """Return the degrees of freedom of values that have these variances."""
        if self.few_groups is None:
            return self.data.design_df
        in_coefficients = linear.gradient[:, draw.parameters.layout.coefficients]
        return self.few_groups.degrees_of_freedom(in_coefficients, variance)


class DesignBased(DeltaMethod):
    """The variance of the total of influence values, which allows for the predictors' sampling."""

    needs_direct_influence = True

    def _sampling_variance(self, linear: Linearisation, diagonal: bool) -> Array:
        """Return the variance by design of the rows' influence, direct and through the estimate."""
        direct = linear.direct_influence
        if direct is None:
            return super()._sampling_variance(linear, diagonal)
        assert self.make_influence is not None
        through_estimate = self.make_influence().for_averages.on(linear.gradient)
        variance = total_variance(
            self.data, lambda rows: through_estimate(rows) + direct(rows), diagonal=diagonal
        )
        return variance + self.squared_bias(linear.gradient, diagonal=diagonal)


class ResidualBased(DesignBased):
    """The uncertainty of robust margins, which is that of the rows' influence under any design."""

    def _sampling_variance(self, linear: Linearisation, diagonal: bool) -> Array:
        """Return the variance of the total of the influence, which is mostly direct alone."""
        assert linear.direct_influence is not None
        if linear.gradient.any():
            return super()._sampling_variance(linear, diagonal)
        return total_variance(self.data, linear.direct_influence, diagonal=diagonal)

    def _degrees_of_freedom(
        self, linear: Linearisation, variance: Array, draw: Draw
    ) -> DegreesOfFreedom:
        """Return those of the design or the groups, or else those of the residuals."""
        df = total_df(self.data)
        return linear.df if df is None else df


def _product(factor: Array, diagonal: bool) -> Array:
    """Return F F', or only its diagonal."""
    return np.asarray((factor**2).sum(axis=1) if diagonal else factor @ factor.T)


def _join_degrees_of_freedom(
    dfs: Sequence[DegreesOfFreedom], values: Iterable[Array]
) -> DegreesOfFreedom:
    """Return the degrees of freedom of each value, from those of the pieces with these values."""
    if not dfs or dfs[0] is None:
        return None
    pairs = zip(dfs, values, strict=True)
    return np.concatenate([np.broadcast_to(np.asarray(df), len(value)) for df, value in pairs])


@dataclass(frozen=True)
class Replicated(Sampling):
    """The quantity computed again from each replicate's fit and weights.

    Attributes
    ----------
    full : Draw
        The estimate from the full sample.
    replicates : sequence of Draw
    factors : array of shape (replicates,)
        What multiplies each replicate's squared deviation in the variance.
    linearised : DesignBased, optional
        The same uncertainty to first order. A fit without rows has none.
    biased : sequence of Draw
        Estimates whose squared deviations add up to the mean square of the bias of smoothing.
    allows_gaps : bool
        Whether a value that some replicate lacks gets NaN as its error, where else it is refused.
    """

    full: Draw
    replicates: Sequence[Draw]
    factors: Array
    linearised: DesignBased | None = None
    biased: Sequence[Draw] = ()
    allows_gaps: bool = False

    @property
    def delta_method(self) -> DeltaMethod | None:
        """The same uncertainty to first order, if the fit has its rows."""
        return self.linearised

    def model_free(self) -> "Replicated":
        """Return these replicates, which never relied on the model."""
        return replace(self, biased=(), allows_gaps=True)

    def estimates(self, quantity: Quantity, *, joint: bool = False) -> WaldEstimates:
        """Return the full sample's values, with errors from the replicates' deviations."""
        if quantity.conditional:  # the replicates' fits do not hold the groups' effects
            assert self.linearised is not None
            return self.linearised.estimates(quantity, joint=joint)

        value = quantity.values(self.full)
        deviations = np.empty((len(self.factors), len(value)))
        for r in progress(range(len(self.factors)), "Replicates"):
            deviations[r] = self._deviation(quantity, r, value)
        deviations *= np.sqrt(self.factors)[:, None]
        deviations = np.vstack(
            [deviations, *(quantity.values(draw) - value for draw in self.biased)]
        )
        covariance = deviations.T @ deviations if joint else None
        error = np.sqrt((deviations**2).sum(axis=0))
        return WaldEstimates(value, error, self.data.design_df, covariance)

    def _deviation(self, quantity: Quantity, r: int, value: Array) -> Array:
        """Return how far replicate r is from the full sample's values."""
        design = self.data.survey_design
        with np.errstate(divide="ignore", invalid="ignore"):
            if not isinstance(design, Replicates):  # the weights went with the rows
                return np.asarray(quantity.values(self.replicates[r]) - value)
            replicate = quantity.values(self.replicates[r], design.weights[r])
            if (np.isnan(replicate) & ~np.isnan(value)).any() and not self.allows_gaps:
                raise ValueError(
                    f"The replicate {design.names[r]!r} gives no weight to one of the groups of "
                    "by=, so that group has no standard error. Merge it with another."
                )
            return np.asarray(replicate - value)


@dataclass(frozen=True)
class Draws(Uncertainty):
    """The quantity under a posterior's draws.

    Attributes
    ----------
    data : Dataset
    values : function
        Given a quantity and the numbers of some draws, it returns its values under them, in the
        shape (draws, values).
    n_draws : int
    most_draws : float
        How many of them an answer may use.
    """

    data: Dataset
    values: Callable[[Quantity, Iterable[int]], Array]
    n_draws: int
    most_draws: float = MOST_DRAWS

    @property
    def fits(self) -> Sequence[Sampling]:
        """No fits, since this is a posterior."""
        return []

    def model_free(self) -> Uncertainty:
        """Refuse, since a posterior has no uncertainty apart from its model's."""
        raise ValueError(
            "robust=True does not go with a posterior, whose uncertainty is that of the model. "
            "Use it on the result of fit(), or check the posterior with diagnostics.calibration."
        )

    def answer(self, request: Request, *, joint: bool = False) -> Answer:
        """Return a quantity under evenly spaced draws, which always hold its joint uncertainty."""
        quantity = request(self.data)
        numbers = evenly_spaced(self.n_draws, int(min(self.n_draws, self.most_draws)))
        return Answer([quantity], DrawnValues(self.values(quantity, numbers)))


def need_draws(uncertainty: Uncertainty) -> Draws:
    """Return a posterior's uncertainty, and refuse `draws=True` for any other."""
    if not isinstance(uncertainty, Draws):
        raise ValueError(
            "draws=True is for a posterior, and a fit has no draws. Leave draws= out, or use a "
            "posterior, which a model without a survey design can give."
        )
    return uncertainty


@dataclass(frozen=True)
class Imputations(Uncertainty):
    """The quantity in each imputed table, with whatever uncertainty each fit has.

    Attributes
    ----------
    data : Dataset
    imputed_fits : sequence of Sampling
    complete_df : float
        The degrees of freedom that the model would have without missing values.
    """

    data: Dataset
    imputed_fits: Sequence[Sampling]
    complete_df: float

    @property
    def fits(self) -> Sequence[Sampling]:
        """The uncertainty of each imputed table's fit."""
        return self.imputed_fits

    def model_free(self) -> "Imputations":
        """Return the pooling of each fit's uncertainty for robust margins."""
        return replace(self, imputed_fits=[fit.model_free() for fit in self.fits])

    def answer(self, request: Request, *, joint: bool = False) -> Answer:
        """Return a quantity pooled by Rubin's rules, on its working scale."""
        quantities: list[Quantity] = []
        estimates = []
        for fit in progress(self.fits, "Imputations"):
            quantity = request(fit.data)
            quantities.append(quantity)
            if not quantity.rows.equals(quantities[0].rows):
                raise ValueError(
                    f"Fits 1 and {len(quantities)} give different rows here, so they cannot be "
                    "pooled. A level may be missing from one table, or a 0/1 column may have been "
                    "imputed with other values. Name the change, as in effects({'x': (0, 1)})."
                )
            estimates.append(fit.estimates(quantity, joint=joint or quantity.joint))
        pooled, _ = rubin(estimates, self.complete_df)
        return Answer(quantities, pooled)
