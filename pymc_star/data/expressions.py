"""The Python expressions inside a formula: the names they use, and whether they are safe."""

import ast
import re
from dataclasses import dataclass, field
from typing import Any

_BACKTICKS = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")

# What a saved formula may call. Each is pure arithmetic on its arguments.
_FUNCTIONS = """
    C I Q abs bs cc center cr cs exp exp2 exp10 log log2 log10 poly scale standardize
    Diff Helmert Poly Sum Treatment
    contr.SAS contr.diff contr.helmert contr.poly contr.sum contr.treatment
"""
_NUMPY = """
    abs absolute arcsin arcsinh arctan cbrt ceil clip cos digitize exp expm1 floor isin log log10
    log1p log2 logical_and logical_not logical_or maximum minimum power round sign sin sqrt square
    tan tanh where e inf pi
"""
SAFE_NAMES = frozenset([*_FUNCTIONS.split(), *(f"np.{name}" for name in _NUMPY.split())])


@dataclass
class Names:
    """The names in an expression, by their role."""

    values: list[str] = field(default_factory=list)  # columns, or the caller's variables
    columns: list[str] = field(default_factory=list)  # can only be columns
    functions: list[str] = field(default_factory=list)
    groupings: list[str] = field(default_factory=list)  # the x of C(x)


def _parse(expression: str) -> tuple[ast.expr, dict[str, str]]:
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        aliases[name := f"_quoted_{len(aliases)}_"] = match[2]
        return f" {name} "

    return ast.parse(_BACKTICKS.sub(alias, expression).strip(), mode="eval").body, aliases


def _column_of(node: ast.AST, aliases: dict[str, str]) -> str | None:
    match node:
        case ast.Name(id=name):
            return aliases.get(name, name)
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def names_in(expression: str) -> Names:
    tree, aliases = _parse(expression)
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    names = Names()
    for node in nodes:
        if (name := _column_of(node, aliases)) is not None and name not in local:
            if not isinstance(node, ast.Name) or node.id in aliases:
                names.columns.append(name)
            else:
                (names.functions if id(node) in called else names.values).append(name)
        match node:
            case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
                if (name := _column_of(first, aliases)) is not None:
                    names.groupings.append(name)
    return names


def unsafe_part(expression: str, columns: Any, constants: Any) -> str | None:
    """The first part that is more than arithmetic on the given names, or None. Runs nothing."""
    tree, aliases = _parse(expression)

    def holds_text_or_list(node: ast.expr) -> bool:
        value = constants.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", 0)
        return isinstance(node, ast.List | ast.Tuple | ast.BinOp) or isinstance(value, str | list)

    def visit(node: ast.expr) -> ast.expr | None:
        children: list[ast.expr]
        match node:
            case ast.Constant():
                return None
            case ast.Name(id=name) if aliases.get(name, name) in columns or name in constants:
                return None
            case ast.Name() | ast.Attribute():
                return None if ast.unparse(node) in SAFE_NAMES else node
            case ast.Call(func=func, args=args, keywords=keywords):
                if ast.unparse(func) not in SAFE_NAMES or any(
                    k.arg is None or k.arg == "out" or k.arg.startswith("_") for k in keywords
                ):
                    return node
                children = [*args, *(keyword.value for keyword in keywords)]
            case ast.BinOp(left=left, op=op, right=right):
                # Without a column, these operators can be made to exhaust time or memory.
                on_column = any(_column_of(n, aliases) in columns for n in ast.walk(node))
                repeats = isinstance(op, ast.Mult) and any(map(holds_text_or_list, (left, right)))
                if not on_column and (repeats or isinstance(op, ast.Pow | ast.LShift)):
                    return node
                children = [left, right]
            case ast.UnaryOp(operand=operand):
                children = [operand]
            case ast.Compare(left=left, comparators=others):
                children = [left, *others]
            case ast.List(elts=items) | ast.Tuple(elts=items):
                children = list(items)
            case _:
                return node
        return next((found for child in children if (found := visit(child))), None)

    found = visit(tree)
    return None if found is None else ast.unparse(found)
