"""From the names or equations that a user wrote to a linear restriction on the coefficients."""

import ast
import re
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_star.core.common import Array, suggestion
from pymc_star.data.coefficients import Coefficients
from pymc_star.estimation.newton import Restriction


def zero(known: Coefficients, positions: Any) -> Restriction:
    return Restriction(np.eye(len(known.columns))[positions], np.zeros(len(positions)))


def restriction(known: Coefficients, given: Any, *, all_terms: bool = False) -> Restriction:
    """Each item is a term, a coefficient or a variable, all 0, or equations in the coefficients."""
    items = [given] if isinstance(given, str) else list(given)
    equations = [i for i in items if "=" in str(i) and not (known.find(i) or known.using(i))]
    names = [item for item in items if item not in equations]
    rows = [row for text in equations for row in _equations(known, text)]
    if names or not rows:
        rows += list(np.eye(len(known.columns) + 1)[known.positions(names, all_terms=all_terms)])
    table = np.array(rows)
    if np.linalg.matrix_rank(table[:, :-1]) < len(table):
        raise ValueError(
            f"In {given!r}, some equation has no coefficient, or repeats or contradicts the "
            "others. Leave it out."
        )
    return Restriction(table[:, :-1], -table[:, -1])


def _equations(known: Coefficients, text: str) -> list[Array]:
    """Rows (r, c) that each say r @ coefficients + c = 0."""
    single = {
        name: where[0] for name, where in known.terms.items() if len(where) == 1 and name != "1"
    }
    places = single | {name: j for j, name in enumerate(known.columns)}
    longest = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    code = re.sub(rf"`?(?<![\w.])({longest})(?![\w\[(])`?", lambda m: f" _{places[m[1]]} ", text)
    unit = np.eye(len(known.columns) + 1)

    def value(node: ast.expr) -> Array:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return number * unit[-1]
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name) and int(name[1:]) < len(unit) - 1:
                return unit[int(name[1:])]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return value(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = value(left), value(right)
                if isinstance(op, ast.Add | ast.Sub):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return a * b[-1] if a[:-1].any() else b * a[-1]
                if isinstance(op, ast.Div) and b[-1] and not b[:-1].any():
                    return a / b[-1]
                raise ValueError(
                    f"The hypothesis {text!r} is not linear in the coefficients. Rearrange it."
                )
        part = ast.unparse(node)
        raise ValueError(
            f"In {text!r}, {part!r} is not a coefficient. {suggestion(part, known.columns)}"
        )

    rows = []
    for equation in code.split(","):
        try:
            sides = [
                value(ast.parse(s.strip(), mode="eval").body) for s in re.split("==?", equation)
            ]
        except SyntaxError:
            sides = []
        if len(sides) < 2:
            raise ValueError(
                f"Cannot read the hypothesis {text!r}. Write equations such as 'a + b = 0', in the "
                f"names of params. {suggestion(text, known.columns)}"
            )
        rows += [left - right for left, right in pairwise(sides)]
    return rows
