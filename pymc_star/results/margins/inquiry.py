"""One call of `margins` or `effects` on one result: its plans, their answers and the warnings."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy

from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.results.banded import warn_of_blind_bands
from pymc_star.results.margins.averages import Averages
from pymc_star.results.margins.doubts.formula_reliance import (
    warn_of_extrapolation,
    warn_of_formula_reliance,
    warn_of_set_threshold,
)
from pymc_star.results.margins.doubts.misfit import warn_of_misfit
from pymc_star.results.margins.doubts.short_curves import warn_of_short_curves
from pymc_star.results.margins.doubts.thin_cells import flag_thin_cells
from pymc_star.results.margins.doubts.unestimated import warn_of_unestimated
from pymc_star.results.margins.final_maps import RowFunctions
from pymc_star.results.margins.plan import Plan
from pymc_star.results.margins.request import MarginRequest
from pymc_star.results.margins.robust.averages import RobustAverages
from pymc_star.results.margins.stack import Stack
from pymc_star.results.reporting.labels import with_distinct_names
from pymc_star.results.uncertainty import Answer, DrawnValues, Uncertainty, WaldEstimates


@dataclass
class Inquiry:
    """A request, with the uncertainty that answers it.

    Attributes
    ----------
    plans : list of Plan
        One for each imputed table, or just one. They are made by the first answer.
    """

    uncertainty: Uncertainty
    request: MarginRequest
    plans: list[Plan] = field(default_factory=list)

    def plan_of(self, data: Dataset) -> Plan:
        """Return the plan for one model's data, which is made only once."""
        for plan in self.plans:
            if plan.population.data is data:
                return plan
        self.plans.append(self.request.plan(data, first=self.plans[0] if self.plans else None))
        return self.plans[-1]

    def averages(self, plan: Plan) -> Averages | RobustAverages:
        """Return the rows of a plan as a quantity."""
        return RobustAverages(plan) if self.request.robust else Averages(plan)

    def answer(
        self, stack_of: Callable[[Plan], Stack], *, joint: bool = False
    ) -> tuple[list[Stack], WaldEstimates | DrawnValues]:
        """Return the stack that is made of each table's plan, and its estimates."""
        stacks = []

        def quantity(data: Dataset) -> Stack:
            stacks.append(stack_of(self.plan_of(data)))
            return stacks[-1]

        estimates = self.uncertainty.answer(quantity, joint=joint).estimates
        return stacks, estimates

    def warn(self, answer: Answer) -> Array:
        """Warn where some `averages` are doubtful. Return which of them can have no error."""
        plans = [quantity.plan for quantity in answer.quantities]  # type: ignore[attr-defined]
        plan = plans[0]
        first = answer.quantities[0]
        estimates = answer.estimates
        fits = self.uncertainty.fits
        warn_of_short_curves(plan)
        if not isinstance(first, RobustAverages):
            warn_of_unestimated(plan, None)
            if self.request.quantile is None:
                warn_of_blind_bands(plan.target, plan.population.data, plan.population.thresholds)
            if isinstance(estimates, WaldEstimates) and fits:
                warn_of_misfit(fits, plans, estimates)
            return np.zeros(len(plan.rows), dtype=bool)

        warn_of_unestimated(plan, [cells.names for cells in first.cells])
        lacks_error = flag_thin_cells(first, answer.table(self.request.level))
        warn_of_extrapolation(plan)
        warn_of_set_threshold(first)
        delta_method = fits[0].delta_method
        assert delta_method is not None and isinstance(estimates, WaldEstimates)
        warn_of_formula_reliance(first, delta_method.draw(False), estimates)
        return lacks_error

    def warn_of_functions(self, answer: Answer) -> None:
        """Warn of a function that is a difference or a ratio of cells, which nothing estimated."""
        plan = self.plans[0]
        final = plan.final
        assert isinstance(final, RowFunctions)
        centre = answer.estimates.centre
        cells = final.positions[0]
        slopes = final.jacobian(centre)[: len(final.functions), cells]
        # A difference has slopes that add up to 0, and so has a ratio in the logs of the cells.
        weights = np.nan_to_num(np.vstack([slopes, slopes * centre[cells]]))
        first = answer.quantities[0]
        corrected = [x.names for x in first.cells] if isinstance(first, RobustAverages) else None
        warn_of_unestimated(replace(plan, cell_weights=scipy.sparse.csr_array(weights)), corrected)


def blanked(table: pd.DataFrame, lacks_error: Array) -> pd.DataFrame:
    """Return the table with NaN for all the uncertainty of some rows."""
    if lacks_error.any():
        table.loc[lacks_error, table.columns.isin(["std_error", "lower", "upper", "p_value"])] = (
            np.nan
        )
    return table


def draws_table(values: Array, labels: pd.Index) -> pd.DataFrame:
    """Return a row for each of a posterior's draws, and a column for each row of the table."""
    return with_distinct_names(
        pd.DataFrame(values, pd.RangeIndex(len(values), name="draw"), labels)
    )
