"""The estimated transformation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

from pymc_star.core.bounds import position
from pymc_star.core.common import Array
from pymc_star.data.dataset import Dataset
from pymc_star.plots.style import COLOURS, GREY, axes, legend, literal, whole_ticks
from pymc_star.results.banded import warn_of_blind_bands
from pymc_star.results.prediction.methods import PredictiveResult, model_state
from pymc_star.results.quantity import Cuts
from pymc_star.results.reporting.labels import Labels
from pymc_star.results.target import Target

MOST_MARKED_COUNTS = 60
LONG_TAIL = 8  # times the median positive count, beyond which the axis is logarithmic
GRID_POINTS = 300


def transformation(
    result: PredictiveResult,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
    labels: Mapping[str, str] | None = None,
) -> Axes:
    """Draw g over the observed counts, which are the bars. Its steep steps are the heaps.

    A band shows the uncertainty where g is estimated with the coefficients. Under `"joint"` it
    closes at the count where g is held. A count in a band, or out of a smaller number than the
    largest, is spread evenly over the part of the axis that it stands for.

    Parameters
    ----------
    result : Fit or Posterior
        The model whose g is drawn.
    level : float
        The coverage of the band.
    labels : dict, optional
        What to print for a variable or a level, as in `{"age": "Age, years", "sex[f]": "Women"}`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    state = model_state(result, "This plot")
    state.data.need_rows("This plot", "Plot fit.transformation(counts) yourself.")
    data = state.data.submodels[0]
    warn_of_blind_bands(Target(), state.data)
    counts, ends, heights = _histogram(data)
    first = max(counts[0], data.y_min + 1)
    last = min(ends[-1], data.y_max)
    has_long_tail = last > max(MOST_MARKED_COUNTS, LONG_TAIL * np.median(data.y[data.y > 0]))
    spaced = np.geomspace if has_long_tail else np.linspace
    grid = spaced(first, last, GRID_POINTS).round()
    t = np.unique(np.concatenate([grid, counts, ends]).clip(first, last))
    g = state.uncertainty.table(lambda _: Cuts(t), level)

    ax = axes(ax)
    width = np.maximum(0.85, 0.01 * counts if has_long_tail else (last - first) / GRID_POINTS)
    handles = [_bars_behind(ax, (counts + ends - 1) / 2, heights, width + (ends - counts - 1))]
    marker = "o" if len(t) <= MOST_MARKED_COUNTS else ""
    handles += ax.plot(t, g["estimate"], color=COLOURS[0], marker=marker, markersize=3)
    is_spread = data.y_upper is not None or data.n_numbers > 1
    texts = ["Observed, spread evenly" if is_spread else "Observed counts", "g"]
    if state.estimates_g and g["std_error"].any():
        handles.append(
            ax.fill_between(t, g["lower"], g["upper"], color=COLOURS[0], alpha=0.2, lw=0)
        )
        texts.append(f"{100 * level:g}% band")

    if has_long_tail:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter(ScalarFormatter())
        ax.set_xlim(left=-0.6 if counts[0] == 0 else 0.8 * first)
    else:
        ax.xaxis.set_major_locator(whole_ticks())
    name = Labels(labels).text(data.response)
    if data.out_of is not None:
        name += f" out of {data.y_max:.0f}"
    ax.set(xlabel=literal(name), ylabel="Latent cut point g")
    legend(ax, handles, texts, loc="upper left")
    return ax


def _histogram(data: Dataset) -> tuple[Array, Array, Array]:
    """Return each bar's first count, the count after its last, and its observations a count."""
    stretch = 1 if data.stretch is None else data.stretch
    last = np.where(np.isinf(data.y_high), np.maximum(data.y, data.largest), data.y_high)
    starts, ends = np.ceil(position(np.array([data.y, last + 1]), stretch))
    starts = np.where(data.bounds.is_open_below(data.y), data.y, starts)
    ends = np.minimum(ends, data.y_max + 1)
    density = data.case_weights_or_ones / (ends - starts)
    edges, places = np.unique(np.append(starts, ends), return_inverse=True)
    heights = np.cumsum(np.bincount(places, np.append(density, -density)))
    is_used = np.cumsum(np.bincount(places, np.repeat([1, -1], len(starts)))) > 0
    return edges[is_used], edges[1:][is_used[:-1]], heights[is_used]


def _bars_behind(ax: Axes, counts: Array, totals: Array, width: Array) -> Any:
    """Draw the frequencies against a second axis, behind whatever `ax` will hold."""
    behind = ax.twinx()
    bars = behind.bar(counts, totals, width=width, color=GREY)
    behind.set(ylabel="Observations", ylim=(0, 1.6 * totals.max()))
    behind.spines[["top", "left"]].set_visible(False)
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    return bars
