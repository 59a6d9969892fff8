"""A summary that prints as text and shows as HTML, and the facts that both modes report."""

import html
import math
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_star.core.transformations import BoxCox, Transformation
from pymc_star.data.dataset import Dataset

WIDTH = 88


def number(value: float) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"


def _cell(column: str, value: float) -> str:
    if column == "p_value":
        return "<0.001" if value < 0.0005 else f"{value:.3f}"
    if column.startswith("ess"):
        return f"{value:.0f}"
    return f"{value:.3f}" if column == "r_hat" else number(value)


def _escape(text: str) -> str:
    """For notebooks, where two dollar signs in one element would be typeset as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>").replace("\n", "<br>")


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or leave it as the last line of a notebook cell. `table` holds its numbers."""

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: list[str]
    alerts: list[str]

    def cells(self) -> list[list[str]]:
        rows = [["", *self.table.columns]]
        for name, values in self.table.iterrows():
            rows.append([str(name), *(_cell(column, value) for column, value in values.items())])
        return rows

    def __repr__(self) -> str:
        def wrap(text: str, lead: str = "") -> str:
            return textwrap.fill(
                text,
                WIDTH,
                initial_indent=lead,
                subsequent_indent=" " * len(lead),
                break_long_words=False,
                break_on_hyphens=False,
            )

        margin = max(map(len, self.facts)) + 2
        cells = self.cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in cells
        ]
        rule = "-" * len(table[0])
        return "\n".join(
            [
                self.title,
                *(wrap(alert, "WARNING: ") for alert in self.alerts),
                *(
                    wrap(line, ("" if i else name).ljust(margin))
                    for name, value in self.facts.items()
                    for i, line in enumerate(value.splitlines())
                ),
                rule,
                *table,
                rule,
                *map(wrap, self.notes),
            ]
        )

    def _repr_html_(self) -> str:
        left = ' style="text-align: left"'
        header, *body = self.cells()
        facts = "".join(
            f"<tr><th{left}>{_escape(name)}</th><td{left}>{_escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        rows = "".join(
            f"<tr><th{left}>{_escape(name)}</th>"
            + "".join(f"<td>{_escape(cell)}</td>" for cell in cells)
            + "</tr>"
            for name, *cells in body
        )
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{self.title}</strong></p>'
            + "".join(f"<p><strong>Warning: {_escape(a)}</strong></p>" for a in self.alerts)
            + f"<table>{facts}</table><table><thead><tr>"
            + "".join(f"<th>{name}</th>" for name in header)
            + f"</tr></thead><tbody>{rows}</tbody></table>"
            + "".join(f"<p>{_escape(note)}</p>" for note in self.notes)
            + "</div>"
        )


def data_facts(data: Dataset) -> dict[str, str]:
    def share(count: float) -> str:
        return f"{np.average(data.y == count, weights=data.frequencies):.0%}"

    extent = f"largest {data.y.max():,}, no bound"
    if data.y_max < np.inf:
        extent = f"{share(data.y_max)} at the bound of {data.y_max:,.0f}"
    facts = {
        "Model": data.description,
        "Observations": f"{data.nobs:,} ({share(0)} zeros, {extent})",
    }
    if data.offset is not None:
        facts["Offset"] = data.sources.get("offset", "given as an array")
    if data.weighting:
        column = data.sources.get(f"{data.weighting}_weights")
        facts["Weights"] = data.weighting + (f", from {column}" if column else "")
    if (design := data.design) is not None:
        units = f"{len(design.stratum):,} clusters"
        if design.n_strata > 1:
            units = f"{len(design.stratum):,} PSUs in {design.n_strata:,} strata"
        facts["Design"] = f"{units}, {design.df:,} degrees of freedom"
    return facts


def describe_transformation(g: Transformation, data: Dataset) -> str:
    if data.y_max == 1:
        return f"none: a probit model with its cut point at {float(g(1)):.4g}"
    if isinstance(g, BoxCox) and g.name == "box-cox":
        return f"box-cox, lam held at {g.lam:.4g}"
    return g.name
