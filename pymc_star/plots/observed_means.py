"""The observed means that a figure sets beside its adjusted ones."""

import numpy as np
import pandas as pd

from pymc_star.core.common import Array
from pymc_star.data.columns.labelled import positions_of
from pymc_star.data.dataset import Dataset
from pymc_star.data.reading.new_rows import read_column_as_labels
from pymc_star.plots.curves import Curves
from pymc_star.results.banded import is_unknown, need_observed
from pymc_star.results.margins.population import fitted_thresholds
from pymc_star.results.reporting.description import index_cells
from pymc_star.results.target import Target


def observed_means(data: Dataset, curves: Curves, *, required: bool) -> Array | None:
    """Return, for each point, the weighted mean of the fitted rows that have its values.

    A variable that is held at one value is ignored, unless it is the number that counts are out of.
    A point that no row matches gets NaN. If bands hide the outcome, the result is None, or an error
    if the means are `required`.
    """
    description = curves.description
    if description.kind != "margins":
        raise ValueError("observed=True goes with adjusted means, and not with effects.")
    at_least = None if description.part == "any" else description.at_least
    target = Target.of(data, at_least, description.part, at_most=description.at_most)
    thresholds = fitted_thresholds(data, target)
    if required:
        need_observed(target, data, thresholds, "observed=True")
    elif is_unknown(target, data, thresholds).any():
        return None
    values = target.observed(data.y, thresholds)
    weights = data.case_weights_or_ones
    if target.positive:
        weights = weights * (data.y > 0)

    names = [str(name) for name, column in curves.cells.items() if column.nunique() > 1]
    if data.out_of is not None and data.out_of_column in curves.cells:
        names.append(data.out_of_column)
    names = list(dict.fromkeys([curves.variable, *names]))
    columns = [read_column_as_labels(data, data.rows, None, name, "by") for name in names]
    totals = pd.DataFrame({"values": weights * values, "weights": weights})
    totals = totals.groupby([column.to_numpy() for column in columns]).sum()
    means = (totals["values"] / totals["weights"]).to_numpy()

    cells = curves.cells.loc[:, ~curves.cells.columns.duplicated()][names].to_numpy(dtype=object)
    places = positions_of([tuple(cell) for cell in cells], index_cells(totals))
    return np.array([np.nan if place is None else means[place] for place in places])
