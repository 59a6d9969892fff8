"""The values of a formula's factors, with the state that they took from the fitted rows."""

import builtins
import importlib
import inspect
import operator
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_star.core.common import Array
from pymc_star.data.formula import guard
from pymc_star.data.formula.expression import Expression
from pymc_star.data.formula.guard import UnsafeFormulaError
from pymc_star.data.formula.weighting import reweigh

_OPERATORS: dict[str, Any] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
    "LShift": operator.lshift,
    "RShift": operator.rshift,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "BitXor": operator.xor,
    "Invert": operator.invert,
    "Not": operator.not_,
    "UAdd": operator.pos,
    "USub": operator.neg,
}


class Categories(NamedTuple):
    """What `C(...)` gives: values that are coded once their levels are known."""

    values: pd.Series
    contrasts: Any
    levels: Any
    spans_intercept: bool


def _categories(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categories:
    """It names the level 2.0 as 2, so that labels do not depend on the column's dtype."""
    values = pd.Series(data)
    if values.dtype.kind == "f" and (values == values.round()).all() and values.abs().max() < 2**53:
        values = values.astype("int64")
    return Categories(values, contrasts, levels, spans_intercept)


# formulaic's exp10 is x**10, and its Q is resolved as a column before anything is evaluated.
FUNCTIONS = {name: value for name, value in TRANSFORMS.items() if name != "Q"} | {
    "C": _categories,
    "exp10": lambda x: 10.0**x,
    "offset": TRANSFORMS["I"],
    "abs": abs,
}
_RESTRICTED = {name: FUNCTIONS[name] for name in guard.FUNCTIONS} | {
    "np": SimpleNamespace(**{name: getattr(np, name) for name in guard.NUMPY}),
    "contr": SimpleNamespace(**{n: getattr(TRANSFORMS["contr"], n) for n in guard.CONTRASTS}),
}


def _counted(value: Any) -> Any:
    """Flags as 0 and 1. NumPy would add them as `or`, and pandas negate them as `not`."""
    return (
        value.astype(float) if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value
    )


@dataclass
class Evaluator:
    """The caller's objects that the formulas name, and what their transforms remember."""

    context: dict[str, Any] = field(default_factory=dict)
    calls: dict[str, dict[Any, Any]] = field(default_factory=dict)  # state, by the call's text
    levels: dict[str, pd.Index] = field(default_factory=dict)  # of each categorical factor
    counts_flags: bool = True  # false for files of format 1, whose fits added flags as `or`
    budget: int | None = None  # for a formula from a file: the most columns its bases may make

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        others = {k: v for k, v in self.context.items() if k not in modules}
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return state | {"context": others, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {k: importlib.import_module(v) for k, v in state.pop("modules").items()}
        vars(self).update(state, context=state["context"] | modules)

    @cached_property
    def _widths(self) -> dict[str, int]:
        return {}

    def unsafe_part(self, expression: Expression) -> str | None:
        """The first piece that is not known to be arithmetic on one row at a time."""
        own = [name for name in (*expression.functions, *expression.values) if name in self.context]
        for name in own:
            if callable(self.context[name]) or isinstance(self.context[name], ModuleType):
                return name
        return guard.unsafe_part(expression.tree, self.context)

    def spend(self, key: str, width: int) -> None:
        self._widths[key] = width
        if self.budget is not None and sum(self._widths.values()) > self.budget:
            raise UnsafeFormulaError(f"terms with more than {self.budget:,} columns")

    def value(self, expression: Expression, columns: Any, frequencies: Array | None = None) -> Any:
        """The first evaluation of a stateful call sets its state, with these `frequencies`."""
        if expression.column is not None:
            return columns[expression.column]
        restricted = self.budget is not None

        def operate(name: str, *operands: Any) -> Any:
            if restricted:
                guard.check_operation(name, operands)
            if self.counts_flags and name in ("Add", "Sub", "USub"):
                operands = tuple(map(_counted, operands))
            return _OPERATORS[name](*operands)

        def call(key: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
            name = key.partition("(")[0]
            if restricted:
                guard.check_call(name, function, args, keywords)
            if function is np.add or function is np.subtract:
                args = tuple(map(_counted, args))
            if not getattr(function, "__is_stateful_transform__", False):
                return function(*args, **keywords)
            state = self.calls.get(key, {})
            bound = inspect.signature(function).bind(*args, **keywords)
            bound.apply_defaults()
            arguments = {k: v for k, v in bound.arguments.items() if not k.startswith("_")}
            if restricted:
                self.spend(key, guard.check_basis(name, arguments, state))
            if key not in self.calls and frequencies is not None:
                function(*args, _state=state, **keywords)
                reweigh(function, arguments, state, frequencies)
            result = function(*args, _state=state, **keywords)
            self.calls[key] = state
            return result

        names = (_RESTRICTED if restricted else FUNCTIONS) | self.context
        names["__builtins__"] = {} if restricted else builtins
        try:
            with np.errstate(all="ignore"):
                return expression.evaluate(columns, names, call, operate)
        except UnsafeFormulaError:
            raise
        except Exception as error:
            hint = "Check the term against the type of its columns."
            if "extend" in str(error) or "bound" in str(error):
                hint = "Give the spline lower_bound= and upper_bound=, or extrapolation=."
            elif " ^ " in expression.label:
                hint = "Inside I(...), a power is written **, not ^."
            raise ValueError(
                f"Cannot evaluate the term {expression.label!r}: {str(error).rstrip('.')}. {hint}"
            ) from error
