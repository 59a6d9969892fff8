"""What lies behind a fit: the estimate, and the uncertainty that suits its sample."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star.core.common import Array, check_probability, warn
from pymc_star.core.transformations import Spline, Transformation
from pymc_star.core.transformations.marginal import MARGINAL
from pymc_star.data.dataset import Dataset
from pymc_star.data.design import Replicates
from pymc_star.estimation.families import Family
from pymc_star.estimation.fitting import PROBIT, Maximum
from pymc_star.estimation.influence import Influence, PartInfluence
from pymc_star.estimation.mixed import GroupObjective
from pymc_star.estimation.parameters import GroupEffects, Parameters
from pymc_star.estimation.plug_in import PlugIn, Widened
from pymc_star.estimation.records import family_from, family_record
from pymc_star.estimation.replication import replicate_fits
from pymc_star.results.fitted import Fitted
from pymc_star.results.quantity import Draw, Scale
from pymc_star.results.summary import outline_of
from pymc_star.results.uncertainty import Design, Estimates, Information, Replicated, Sampling
from pymc_star.storage.records import (
    dataset_from,
    dataset_record,
    plain,
    transformation_from,
    transformation_record,
)


class Found(NamedTuple):
    """What the optimiser found. Together with the data and the family, it is the whole fit."""

    parameters: Parameters
    root: Array  # of their covariance, with a plug-in g held fixed
    llf: float
    df: float
    g_df: float
    converged: bool
    n_iter: int
    method: str
    trace: Array | None
    replicates: list[Draw]
    factors: Array | None  # of the replicates
    wide_root: Array | None = None  # with a plug-in g's anchors; kept only once the rows are gone


class Estimate(Fitted):
    def __init__(self, data: Dataset, requested: Any, family: Family, found: Found) -> None:
        self.data, self.requested, self.family, self.found = data, requested, family, found
        self.g = family.transformation(found.parameters.shape).replace(df=found.g_df)

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, (self.data, self.requested, self.family, self.found)

    @classmethod
    def of(
        cls,
        data: Dataset,
        requested: Any,
        maxima: list[Maximum],
        method: str = "newton",
        trace: Array | None = None,
    ) -> "Estimate":
        n_iter = max(part.solution.n_iter for part in maxima)
        if not (converged := all(part.solution.converged for part in maxima)):
            warn(
                f"The fit did not converge in {n_iter} iterations of method={method!r}, so its "
                "estimates are not the maximum. Raise max_iter, or try another method."
            )
        influence = Influence(data, [PartInfluence(part) for part in maxima])
        point, replicates, factors = influence.point, [], None
        if isinstance(data.design, Replicates):
            replicates = [Draw(*one) for one in replicate_fits(data, maxima, requested)]
            factors = data.design.factors
            root = np.transpose(
                [one.parameters.vector - point.vector for one in replicates]
            ) * np.sqrt(factors)
        else:
            root = influence.covariance_root()
        found = Found(
            parameters=point,
            root=root,
            # Each part has its sampling weights at mean 1, and the whole has them so over all rows.
            llf=sum(part.llf * part.objective.data.weight_scale for part in maxima)
            / data.weight_scale,
            df=sum(part.df for part in maxima),
            g_df=maxima[0].transformation.df,
            converged=bool(converged),
            n_iter=n_iter,
            method=method,
            trace=trace,
            replicates=replicates,
            factors=factors,
        )
        return cls(data, requested, maxima[0].objective.family, found)

    @cached_property
    def _maxima(self) -> list[Maximum]:
        parts = zip(
            self.data.parts, (self.family, PROBIT), self.found.parameters.parts(), strict=False
        )
        return [Maximum.at(*part) for part in parts]

    def maxima(self, what: str) -> list[Maximum]:
        self.data.need_rows(what)
        return self._maxima

    @property
    def has_plug_in(self) -> bool:
        """Whether g was read off the counts beforehand."""
        is_named = isinstance(self.requested, str) and self.requested in MARGINAL
        return is_named and isinstance(self.g, Spline)

    @cached_property
    def influence(self) -> Influence:
        """With that on a plug-in g."""
        first, *others = self.maxima("This")
        counts = PartInfluence(first, Widened(first) if self.has_plug_in else None)
        return Influence(self.data, [counts, *map(PartInfluence, others)])

    @cached_property
    def _effects(self) -> dict[str, GroupEffects]:
        found, layouts = {}, [part.point.layout for part in self.influence.parts]
        for grouping in self.data.groups:
            i = int(grouping.block != "groups")
            part = self.influence.parts[i]
            maximum = part.maximum if part.wide is None else part.wide.maximum
            assert isinstance(maximum.objective, GroupObjective)
            mean, covariance, slopes = maximum.objective.effects(maximum.point)
            assert slopes is not None
            own = [np.empty((layout.size, 0)) for layout in layouts]
            own[i] = slopes.reshape(mean.size, -1).T
            gradient = self.influence.point.layout.join(own, layouts).T.reshape(*mean.shape, -1)
            found[grouping.key] = GroupEffects(mean, covariance, gradient)
        return found

    def draw(self, i: int, conditional: bool = False) -> Draw:
        return Draw(self.found.parameters, self.g, self._effects if conditional else {})

    @cached_property
    def wide_root(self) -> Array:
        if self.found.wide_root is not None:
            return self.found.wide_root
        return self.influence.covariance_root() if self.has_plug_in else self.found.root

    @cached_property
    def uncertainty(self) -> Sampling:  # type: ignore[override]
        data, found = self.data, self.found
        if found.factors is not None:
            return Replicated(data, self.draw(0), found.replicates, found.factors)
        family, point = self.family, found.parameters
        if self.has_plug_in:
            assert isinstance(self.g, Spline)
            family = PlugIn(self.g)
            point = point.replace(shape=np.zeros(family.size))

        def draw(conditional: bool) -> Draw:
            return self.draw(0, conditional)._replace(parameters=point)

        if data.is_pseudo and data.outline is None:
            return Design(data, draw, family, lambda: self.wide_root, lambda: self.influence)
        return Information(data, draw, family, lambda: self.wide_root)

    @property
    def coefficient_root(self) -> Array:
        return self.found.root[self.found.parameters.layout.coefficients]

    @property
    def coefficient_estimates(self) -> Estimates:
        error = np.linalg.norm(self.coefficient_root, axis=1)
        return Estimates(self.found.parameters.coefficients, error, self.data.design_df)

    def coefficients(self, level: float) -> pd.DataFrame:
        check_probability("level", level)
        return pd.DataFrame(
            self.coefficient_estimates.columns(level, Scale()), self.data.coefficients.columns
        )

    def error_of(self, block: str) -> Array:
        return np.asarray(
            np.linalg.norm(self.found.root[self.found.parameters.layout[block]], axis=1)
        )

    @property
    def df_resid(self) -> float:
        df = self.data.design_df
        return self.data.nobs - self.found.df if df is None else df

    @property
    def sigma(self) -> float:
        return float(self.found.parameters.sigma)

    def criterion(self, name: str) -> float:
        return -2 * self.found.llf + self.penalty(name) * self.found.df

    def penalty(self, name: str) -> float:
        return 2.0 if name == "aic" else float(np.log(self.data.nobs))

    @property
    def statistics(self) -> dict[str, Any]:
        found = {
            "transformation": "probit" if self.data.is_binary else self.g.name,
            "df": self.data.design_df,
        }
        if self.data.is_pseudo:
            return found
        return (
            found
            | {"llf": self.found.llf}
            | {name: self.criterion(name) for name in ("aic", "bic")}
        )

    def record(self, *, rows: bool) -> dict[str, Any]:
        requested, found, outline = self.requested, self.found, None
        if not rows:
            outline = outline_of(self.data, self.icc if self.data.groups else {})
            if self.has_plug_in and found.factors is None:
                found = found._replace(wide_root=self.wide_root)
        replicates = [
            {"parameters": plain(one.parameters), "g": transformation_record(one.g)}
            for one in found.replicates
        ]
        return {
            "kind": "fit",
            "data": dataset_record(self.data, outline),
            "requested": transformation_record(requested)
            if isinstance(requested, Transformation)
            else requested,
            "family": family_record(self.family),
            "estimate": found._asdict()
            | {"parameters": plain(found.parameters), "replicates": replicates},
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Estimate":
        requested, found = record["requested"], record["estimate"]
        replicates = [
            Draw(Parameters(**one["parameters"]), transformation_from(one["g"]))
            for one in found["replicates"]
        ]
        return cls(
            dataset_from(record["data"]),
            requested if isinstance(requested, str) else transformation_from(requested),
            family_from(record["family"]),
            Found(
                **found
                | {"parameters": Parameters(**found["parameters"]), "replicates": replicates}
            ),
        )
