"""What the figures have in common. No global Matplotlib setting is changed."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
MARKERS = "osD^vP"
GREY, DARK = "#C4C4C4", "#444444"


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Text that Matplotlib will not typeset as mathematics."""
    return str(text).replace("$", r"\$")


def series_style(i: int) -> dict[str, Any]:
    return {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)]}


def label_levels(ax: Axes, levels: Any) -> None:
    """Name the places 0, 1, ... of the x axis."""
    names = [f"{level:g}" if isinstance(level, float) else literal(level) for level in levels]
    tilt: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 60 else {}
    ax.set_xticks(range(len(names)), names, **({"rotation": 90} if len(names) > 20 else tilt))


def legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Given explicitly, since Matplotlib would leave out a name that starts with an underscore."""
    made = ax.legend(handles, ["x"] * len(labels), frameon=False, **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(literal(label))


def above(columns: int) -> dict[str, Any]:
    """The options that put a legend over the axes, where it hides nothing."""
    return {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns}


def target_label(response: str, at_least: int | None) -> str:
    return literal(f"mean {response}" if at_least is None else f"P({response} \u2265 {at_least})")


def ratio_axis(ax: Axes) -> None:
    """A log scale with plain numbers."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ticks = (
        MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]) if high < 4 * low else LogLocator(subs=(1, 2, 5))
    )
    ax.xaxis.set_major_locator(ticks)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())
