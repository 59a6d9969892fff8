"""A table in each file format. Whatever a user named or labelled stays text in all of them."""

import csv
import html
import importlib
import io
import math
import os
import random
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pymc_star.core.common import check_choice
from pymc_star.results.summary import WIDTH, aligned

INDENT = "\u00a0" * 4
_MINUS = re.compile(r"(?:^|(?<=[( ]))-(?=\d)")
_TEX = {c: "\\" + c for c in "&%$#_{}"} | {c: "{" + c + "}" for c in "[]*-'"}
_TEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\textquotedbl{}"}
_TEX |= {"\u2212": "$-$", "\u00a0": "~", "`": r"\textasciigrave{}"}
_ONE_LINE = "<style>.gt_table .gt_row { white-space: nowrap }</style>"
_PREAMBLE = r"\usepackage[T1]{fontenc} \usepackage{booktabs, makecell, threeparttable}"


def _plain(text: Any) -> str:
    """On one line, and without the control characters that XML refuses."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]+", " ", str(text))


def _broken(heading: str) -> str:
    return textwrap.fill(heading, 14, break_long_words=False, break_on_hyphens=False)


class Sheet(NamedTuple):
    """Lines of cells, of which the first is the label. A variable with levels has a heading."""

    header: list[str]
    body: list[list[str]]
    foot: list[list[str]]
    caption: str | None
    notes: str

    @classmethod
    def of(cls, frame: pd.DataFrame, n_estimates: int, caption: str | None, notes: str) -> "Sheet":
        names, lines, foot = [name for name, _ in frame.index[:n_estimates]], [], []
        for i, ((name, level), *cells) in enumerate(frame.itertuples(name=None)):
            if i >= n_estimates:
                foot.append([name, *cells])
            elif names.count(name) == 1:
                lines.append([f"{name} ({level})" if level else name, *cells])
            else:
                lines += [[name, *[""] * len(cells)]] * (names[i - 1 : i] != [name])
                lines.append([INDENT + level, *cells])
        return cls(["", *frame.columns], lines, foot, caption, notes).mapped(_plain)

    @property
    def lines(self) -> list[list[str]]:
        return [self.header, *self.body, *self.foot]

    def mapped(self, change: Callable[[str], str]) -> "Sheet":
        body, foot = ([[*map(change, line)] for line in part] for part in (self.body, self.foot))
        caption = self.caption and change(self.caption)
        return Sheet([*map(change, self.header)], body, foot, caption, change(self.notes))

    @property
    def widths(self) -> list[int]:
        """Of the columns, in characters."""
        columns = zip(*self.lines, strict=True)
        return [max(len(part) for cell in own for part in cell.split("\n")) + 2 for own in columns]

    def typeset(self, page: float = math.inf) -> "Sheet":
        """With true minus signs. Too wide for `page`, it breaks its headings and intervals."""
        space = "\n" if sum(self.widths) > page else " "

        def number(cell: str) -> str:
            return _MINUS.sub("\u2212", cell).replace(" (", f"{space}(")

        body, foot = (
            [[label, *map(number, cells)] for label, *cells in part]
            for part in (self.body, self.foot)
        )
        header = self.header if space == " " else [_broken(name) for name in self.header]
        return self._replace(header=header, body=body, foot=foot)


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This format needs {name}. Install pymc_star with its extra, as in "
            "pip install '.[tables]', or save as .md or .csv."
        ) from error


def _made(sheet: Sheet, kind: str, **style: Any) -> Any:
    parts = [*["body"] * len(sheet.body), *["foot"] * len(sheet.foot)]
    labels, *columns = zip(*sheet.body, *sheet.foot, strict=True)
    index = pd.MultiIndex.from_arrays([parts, labels])
    frame = pd.DataFrame(list(zip(*columns, strict=True)), index, sheet.header[1:])
    options = {"caption": sheet.caption, "notes": sheet.notes, "rgroup_display": False}
    return _library("maketables").MTable(frame, **options).make(type=kind, **style)


def as_text(sheet: Sheet) -> str:
    header, *lines = aligned(sheet.mapped(lambda text: text.replace(INDENT, "  ")).lines)
    rule, n = "-" * len(header), len(sheet.body)
    parts = [*filter(None, [sheet.caption]), rule, header, rule, *lines[:n], rule, *lines[n:], rule]
    return "\n".join([*map(str.rstrip, parts), textwrap.fill(sheet.notes, WIDTH)])


def _html(sheet: Sheet) -> str:
    # Great Tables reads braces in a heading as markup, and draws an id from the global `random`.
    safe, state = (
        sheet.typeset().mapped(lambda text: text.replace("{{", "{\u2060{")),
        random.getstate(),
    )
    try:
        random.seed(repr(sheet))
        return _ONE_LINE + str(_made(safe, "gt").as_raw_html())
    finally:
        random.setstate(state)


def for_notebook(sheet: Sheet) -> str:
    try:
        content = _html(sheet)
    except ImportError:
        content = f"<pre>{html.escape(as_text(sheet))}</pre>"
    content = content.replace("$", "<span>$</span>")  # two in one element would be typeset
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def _page(sheet: Sheet) -> bytes:
    head = f'<meta charset="utf-8"><title>{html.escape(sheet.caption or "Table")}</title>'
    return f"<!DOCTYPE html>\n<html><head>{head}</head><body>{_html(sheet)}</body></html>".encode()


def _tex(sheet: Sheet) -> bytes:
    safe = sheet.typeset(75).mapped(lambda text: text.translate(str.maketrans(_TEX)))
    style = dict.fromkeys(["tab_width", "first_row_addlinespace", "data_addlinespace"])
    return f"% Needs {_PREAMBLE}\n{_made(safe, 'tex', tex_style=style)}\n".encode()


def _saved(document: Any) -> bytes:
    document.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _docx(sheet: Sheet) -> bytes:
    margins = {"left": 40, "right": 40, "top": 20, "bottom": 20}
    style = {"font_size_pt": 10, "cell_margins_dxa": margins, "notes_align": "left"}
    document = _made(sheet := sheet.typeset(85), "docx", docx_style=style)
    (grid,), (page,) = document.tables, document.sections
    unit = (page.page_width - page.left_margin - page.right_margin) // sum(sheet.widths)
    for column, width in zip(grid.columns, sheet.widths, strict=True):
        for part in (column, *column.cells[:-1]):  # the last row holds the notes
            part.width = unit * width
    return _saved(document)


def _xlsx(sheet: Sheet) -> bytes:
    styles, book = _library("openpyxl.styles"), _library("openpyxl").Workbook()
    page, above = book.active, [[sheet.caption]] if sheet.caption else list[list[str]]()
    for i, line in enumerate([*above, *sheet.lines, [], [sheet.notes]], 1):
        for j, text in enumerate(line, 1):
            cell = page.cell(i, j, (text and text.removeprefix(INDENT)) or None)
            cell.data_type, cell.number_format = "s", "@"  # or "=..." would be a formula
            cell.font = styles.Font(bold=i <= len(above) + 1)
            indent = 2 * str(text).startswith(INDENT)
            cell.alignment = styles.Alignment("center" if j > 1 else "left", indent=indent)
    for cells, width in zip(page.columns, sheet.widths, strict=True):
        page.column_dimensions[cells[0].column_letter].width = width + 1
    return _saved(book)


def _markdown(sheet: Sheet) -> bytes:
    def escape(text: str) -> str:
        text = re.sub(r"[\\`*_\[\]|~$#]", r"\\\g<0>", html.escape(text, quote=False))
        return text.replace("\u00a0", "&nbsp;")

    safe = sheet.mapped(escape)
    lines = [safe.header, [":--", *[":-:"] * (len(safe.header) - 1)], *safe.body, *safe.foot]
    grid = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    caption = safe.caption and f"**{safe.caption.strip()}**"
    return ("\n\n".join(filter(None, [caption, grid, safe.notes])) + "\n").encode()


def _csv(sheet: Sheet) -> bytes:
    def quoted(text: str) -> str:
        """A spreadsheet takes what follows an apostrophe as text."""
        return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + text

    lines = [[quoted(label), *cells] for label, *cells in sheet.lines[1:]]
    csv.writer(buffer := io.StringIO()).writerows([map(quoted, sheet.header), *lines])
    return buffer.getvalue().encode("utf-8-sig")  # Excel needs the mark to read UTF-8


_WRITERS = {".docx": _docx, ".tex": _tex, ".html": _page, ".xlsx": _xlsx}
_WRITERS |= {".md": _markdown, ".csv": _csv}


def save(sheet: Sheet, path: str | os.PathLike[str]) -> None:
    path = Path(path).expanduser()
    check_choice("file extension", path.suffix.lower(), _WRITERS)
    path.write_bytes(_WRITERS[path.suffix.lower()](sheet))
