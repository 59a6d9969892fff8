"""What the figures have in common. No global Matplotlib setting is changed."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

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


def by_name(results: Any) -> dict[str, Any]:
    """One result, a list of them or a dict, as a dict."""
    if isinstance(results, Mapping):
        return {str(name): result for name, result in results.items()}
    if isinstance(results, list | tuple):
        return {f"Model {i + 1}": result for i, result in enumerate(results)}
    return {"": results}


def legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Given explicitly, since Matplotlib would leave out a name that starts with an underscore."""
    made = ax.legend(handles, ["x"] * len(labels), frameon=False, **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(literal(label))
