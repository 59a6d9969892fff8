"""What a saved formula may do: row-wise arithmetic on its columns, in bounded time and memory.

`unsafe_part` reads the very tree that is later evaluated, and runs nothing. The checks of values
run just before each operation of a formula that came from a file.
"""

import ast
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_star.data.formula.expression import column_of, columns_in

FUNCTIONS = """
    C I abs bs cc center cr cs exp exp2 exp10 log log2 log10 offset poly scale standardize
    Diff Helmert Poly Sum Treatment
""".split()  # noqa: SIM905
CONTRASTS = ["SAS", "diff", "helmert", "poly", "sum", "treatment"]
NUMPY = """
    abs absolute arcsin arcsinh arctan cbrt ceil clip cos digitize exp expm1 floor isin log log10
    log1p log2 logical_and logical_not logical_or maximum minimum power round sign sin sqrt square
    tan tanh where e inf pi
""".split()  # noqa: SIM905
_SAFE = {*FUNCTIONS, *(f"np.{n}" for n in NUMPY), *(f"contr.{n}" for n in CONTRASTS)}
_MANY_COLUMNS = {  # these may have a column in any argument, and the others only in the first
    f"np.{name}" for name in NUMPY if name not in ("digitize", "isin", "round")
}
_NUMPY_KEYWORDS = {"a_min", "a_max", "min", "max", "bins", "decimals", "invert", "right"}
_NUMPY_KEYWORDS |= {"test_elements", "assume_unique"}
MOST_DEGREE, MOST_DF, MOST_LETTERS = 30, 500, 1000


class UnsafeFormulaError(ValueError):
    """A formula that is more than bounded arithmetic on the columns."""


def unsafe_part(tree: ast.expr, constants: Mapping[str, Any]) -> str | None:
    """The first part that is more than row-wise arithmetic on columns and constants, or None."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if (children := _children(node, constants)) is None:
            return ast.unparse(node).replace("`", "")
        waiting.extend(reversed(children))
    return None


def _children(node: ast.expr, constants: Mapping[str, Any]) -> list[ast.expr] | None:
    """What is left to check under an allowed node. None refuses the node."""
    match node:
        case ast.Constant(value=value):
            return [] if is_plain(value) else None
        case ast.Name() if column_of(node) is not None:
            return []
        case ast.Name(id=name) if name in constants:
            return [] if is_plain(constants[name]) else None
        case ast.Name() | ast.Attribute():
            name = ast.unparse(node)
            return [] if name in _SAFE and name.split(".")[0] not in constants else None
        case ast.Call(func=func, args=args, keywords=keywords):
            name, values = ast.unparse(func), [*args, *(keyword.value for keyword in keywords)]
            words = [keyword.arg or "_" for keyword in keywords]
            if (
                name not in _SAFE
                or name.split(".")[0] in constants
                or any(word == "out" or word.startswith("_") for word in words)
                or (name.startswith("np.") and not _NUMPY_KEYWORDS.issuperset(words))
                or (name not in _MANY_COLUMNS and any(map(columns_in, values[1:])))
            ):
                return None
            return values
        case ast.BinOp(left=left, op=op, right=right) if not isinstance(op, ast.MatMult):
            return [left, right]
        case ast.UnaryOp(operand=operand):
            return [operand]
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case ast.List(elts=items) | ast.Tuple(elts=items) if not columns_in(node):
            return list(items)
    return None


def is_plain(value: Any) -> bool:
    """Whether a constant is numbers or short text, alone or in containers."""
    if isinstance(value, list | tuple | dict):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufUMm" and value.dtype.itemsize <= 4 * MOST_LETTERS
    if isinstance(value, str):
        return len(value) <= MOST_LETTERS
    return (
        value is None or isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**64)
    )


def _check_numbers(what: str, operands: Any, *, text: bool = False) -> None:
    """Text and Python's own integers can grow without bound, and so can broadcast shapes."""
    arrays = [np.asarray(value) for value in operands if value is not None]
    if not text and any(array.dtype.kind not in "biufMm" for array in arrays):
        raise UnsafeFormulaError(f"{what} on something other than numbers")
    size = math.prod(np.broadcast_shapes(*(array.shape for array in arrays)))
    if size > max((array.size for array in arrays), default=1):
        raise UnsafeFormulaError(f"{what} on arrays of different shapes")


def check_operation(name: str, operands: tuple[Any, ...]) -> None:
    if name not in ("Add", "Not") and any(isinstance(v, list | tuple) for v in operands):
        raise UnsafeFormulaError("arithmetic on a list")
    if not all(isinstance(value, list | tuple) for value in operands):
        _check_numbers("arithmetic", operands, text=name == "Add")
    whole = all(isinstance(value, int) for value in operands)
    if whole and name in ("Pow", "LShift") and operands[1] > 64:
        raise UnsafeFormulaError(f"a power of {operands[1]}")


def check_call(name: str, function: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    if isinstance(function, np.ufunc) and len(args) > function.nin:
        raise UnsafeFormulaError(f"{name} with an output argument")
    if name.startswith("np.") or isinstance(function, np.ufunc) or name == "exp10":
        operands = [*args, *keywords.values()]
        looked_up = name in ("np.isin", "np.digitize")
        text = name in ("np.where", "np.isin")
        _check_numbers(name, operands[:1] if looked_up else operands, text=text)


def check_basis(name: str, arguments: Mapping[str, Any], state: Mapping[Any, Any]) -> int:
    """Check a stateful transform, and return about how many columns it will make."""
    data, *options = arguments.values()
    width = len(data) if isinstance(data, dict) else math.prod(np.shape(data)[1:])
    _check_numbers(name, data.values() if isinstance(data, dict) else [data])
    if any(np.ndim(arguments.get(key, state.get(key))) > 1 for key in ("center", "scale")):
        raise UnsafeFormulaError(f"{name} on arrays of different shapes")
    degree, df = arguments.get("degree") or 1, arguments.get("df") or 1
    if not (degree <= MOST_DEGREE and df <= MOST_DF):
        raise UnsafeFormulaError(f"{name} with df above {MOST_DF} or degree above {MOST_DEGREE}")
    lists = [len(v) for v in (*options, *state.values()) if np.ndim(v) or isinstance(v, dict)]
    return int(max(width, 1) * (max(degree, df, *lists, 1) + degree))
