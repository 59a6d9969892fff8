"""The estimated transformation and coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from pymc_star.core.common import check_probability
from pymc_star.core.transformations.marginal import tally
from pymc_star.frequentist.fit import Fit
from pymc_star.frequentist.hypotheses import positions
from pymc_star.plots.style import COLOURS, DARK, GREY, axes, by_name, legend, literal, series_style
from pymc_star.results.base import Results


def _need_result(result: Any) -> None:
    if not isinstance(result, Results):
        raise TypeError(f"This plot takes a fit or a posterior, not {type(result).__name__}.")


def transformation(result: Any, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """g over the observed counts, which are the bars. Steep steps are heaps.

    A band shows the uncertainty where g is estimated with the coefficients. Under `"joint"` it
    closes at the count where g is held.
    """
    _need_result(result)
    check_probability("level", level)
    data = result._data
    counts, totals, _ = tally(data.y, data.case_weights)
    last = min(counts[-1] + 1, data.y_max)
    long_tail = last > 60 and last > 8 * np.median(data.y[data.y > 0])
    first = max(counts[0], 1)
    grid = (np.geomspace if long_tail else np.linspace)(first, last, 300).round()
    t = np.unique(np.concatenate([grid, counts, counts + 1]).clip(first, last))
    found = result._intervals(lambda parameters: parameters.g(t), level)

    ax = axes(ax)
    side = ax.twinx()
    width = np.maximum(0.85, 0.01 * counts if long_tail else (last - first) / 300)
    handles: list[Any] = [side.bar(counts, totals, width=width, color=GREY)]
    side.set(ylabel="Observations", ylim=(0, 1.6 * totals.max()))
    side.spines[["top", "left"]].set_visible(False)
    ax.set_zorder(side.get_zorder() + 1)
    ax.patch.set_visible(False)
    marker = "o" if len(t) <= 60 else ""
    handles += ax.plot(t, found.estimate, color=COLOURS[0], marker=marker, markersize=3)
    labels = ["Observed counts", "g"]
    if (found.upper > found.lower).any():
        band = ax.fill_between(t, found.lower, found.upper, color=COLOURS[0], alpha=0.2, lw=0)
        handles, labels = [*handles, band], [*labels, f"{100 * level:g}% band"]
    if long_tail:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter(ScalarFormatter())
        ax.set_xlim(left=-0.6 if counts[0] == 0 else 0.8 * first)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=literal(data.response), ylabel="Latent cut point g")
    legend(ax, handles, labels, loc="upper left")
    return ax


def forest(
    results: Any,
    *,
    terms: str | Sequence[str] | None = None,
    level: float = 0.95,
    standardise: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Coefficients with their Wald or credible intervals.

    Parameters
    ----------
    results : result, or list or dict of results
        The keys of a dict name the models in the legend.
    terms : list of str, optional
        The default is every term but the intercept.
    standardise : bool
        Divide by sigma, which makes different transformations comparable.
    """
    tables = {}
    for name, result in by_name(results).items():
        _need_result(result)
        table = (
            result.coef_table(level, "wald")
            if isinstance(result, Fit)
            else result.coef_table(level)
        )
        encoder = result._data.encoder
        wanted = [terms] if isinstance(terms, str) else terms or result.terms or encoder.columns
        if isinstance(results, dict | list | tuple):  # a term may be in some models only
            wanted = [term for term in wanted if term in encoder.terms or term in encoder.columns]
        sigma = np.mean([result._draw(i).sigma for i in range(result._n_draws)])
        shown = table.iloc[positions(encoder, wanted) if wanted else []]
        tables[name] = shown[["estimate", "lower", "upper"]] / (sigma if standardise else 1)
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    if not labels:
        raise ValueError(f"No model has any of the terms {terms!r}. See each model's `terms`.")

    ax = axes(
        ax, (5.0 + 0.08 * max(map(len, labels)), 1.2 + len(labels) * (0.16 + 0.08 * len(tables)))
    )
    ax.axvline(0, color=DARK, linewidth=0.8)
    handles = []
    for i, table in enumerate(tables.values()):
        y = np.array([labels.index(label) for label in table.index]) + 0.7 * (
            (i + 0.5) / len(tables) - 0.5
        )
        style = series_style(i)
        ax.hlines(y, table["lower"], table["upper"], color=style["color"], linewidth=1.3)
        handles += ax.plot(table["estimate"], y, linestyle="", markersize=4, **style)
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    quantity = "Coefficient / sigma" if standardise else "Coefficient on the latent scale"
    ax.set_xlabel(f"{quantity}, with {100 * level:g}% interval")
    if any(tables):
        legend(
            ax,
            handles,
            list(tables),
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=min(len(tables), 3),
        )
    return ax
