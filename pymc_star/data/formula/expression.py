"""One factor of a formula: a column, or a Python expression in columns and the caller's names."""

import ast
import copy
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

COLUMN, CALL, OPERATE = "`{}`", "<call>", "<operate>"  # no name in a formula can be one of these
_NAMESPACES = ("np", "contr")
_CONTRASTS = ("Diff", "Helmert", "Poly", "Sum", "Treatment")


def column_of(node: ast.AST) -> str | None:
    is_column = isinstance(node, ast.Name) and node.id.startswith("`")
    return node.id[1:-1] if is_column else None  # type: ignore[attr-defined]


def columns_in(node: ast.AST) -> list[str]:
    return list(dict.fromkeys(n for part in ast.walk(node) if (n := column_of(part)) is not None))


def spelling_in(header: Sequence[str], name: str) -> str:
    """The header's own spelling of a name. Python normalises the Unicode of its identifiers."""
    if name in header:
        return name
    key = unicodedata.normalize("NFKC", name)
    alike = [known for known in header if unicodedata.normalize("NFKC", known) == key]
    return alike[0] if len(alike) == 1 else name


class _Resolver(ast.NodeTransformer):
    """Marks the names that mean columns. A name that is called never does."""

    def __init__(self, header: Sequence[str], local: set[str]) -> None:
        self.header, self.local = header, local

    def _column(self, name: str) -> ast.Name:
        return ast.Name(COLUMN.format(spelling_in(self.header, name)), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if (quoted := column_of(node)) is not None:
            return self._column(quoted)
        known = node.id not in self.local and spelling_in(self.header, node.id) in self.header
        return self._column(node.id) if known else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.header:  # as in R's Sepal.Length
            return self._column(ast.unparse(node))
        return node if ast.unparse(node.value) in _NAMESPACES else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return self._column(name)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)

        def argument(value: ast.expr, is_data: bool) -> ast.expr:
            is_contrast = ast.unparse(node.func) == "C" and ast.unparse(value) in _CONTRASTS
            return value if is_contrast and not is_data else self.visit(value)

        node.args = [argument(value, i == 0) for i, value in enumerate(node.args)]
        for keyword in node.keywords:
            keyword.value = argument(keyword.value, False)
        return node


class _Router(ast.NodeTransformer):
    """Sends each call and each arithmetic operation through a function of ours."""

    def _through(self, hook: str, key: str, args: list[Any], keywords: list[Any]) -> ast.Call:
        return ast.Call(ast.Name(hook, ast.Load()), [ast.Constant(key), *args], keywords)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        key = ast.unparse(node)
        self.generic_visit(node)
        return self._through(CALL, key, [node.func, *node.args], node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.Call:
        self.generic_visit(node)
        return self._through(OPERATE, type(node.op).__name__, [node.left, node.right], [])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.Call:
        self.generic_visit(node)
        return self._through(OPERATE, type(node.op).__name__, [node.operand], [])


class Expression:
    """`label` names the factor in results. In `tree`, each column is a name in backticks."""

    def __init__(self, label: str, tree: ast.expr, header: Sequence[str]) -> None:
        nodes = list(ast.walk(tree))
        local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.label, self.tree = label, _Resolver(header, local).visit(tree)
        self.columns = columns_in(self.tree)
        nodes = list(ast.walk(self.tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {id(call.func) for call in calls}
        names = [n for n in nodes if isinstance(n, ast.Name) and column_of(n) is None]
        self.functions = [n.id for n in names if id(n) in called and n.id not in local]
        self.values = [n.id for n in names if id(n) not in called and n.id not in local]
        firsts = [c.args[0] for c in calls if ast.unparse(c.func) == "C" and c.args]
        # The x of C(x), which must be a column even where the caller has a variable of that name.
        self.groupings = [column_of(n) or n.id for n in firsts if isinstance(n, ast.Name)]
        self._code: Any = None

    @classmethod
    def of_column(cls, name: str, header: Sequence[str]) -> "Expression":
        return cls(name, ast.Name(COLUMN.format(name), ast.Load()), header)

    @classmethod
    def of_code(cls, code: str, quoted: Mapping[str, str], header: Sequence[str]) -> "Expression":
        """`quoted` maps the identifiers that stand in `code` to the names that had backticks."""
        tree = ast.parse(code.strip(), mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in quoted:
                node.id = COLUMN.format(quoted[node.id])
        return cls(ast.unparse(tree), tree, header)

    @property
    def column(self) -> str | None:
        """The column that this is, if it is nothing more."""
        return column_of(self.tree)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_code": None}

    def evaluate(
        self,
        columns: Any,
        names: Mapping[str, Any],
        call: Callable[..., Any],
        operate: Callable[..., Any],
    ) -> Any:
        """The value, where nothing exists but the columns and `names`, with its `__builtins__`."""
        if self._code is None:
            routed = ast.Expression(_Router().visit(copy.deepcopy(self.tree)))
            self._code = compile(ast.fix_missing_locations(routed), "<formula>", "eval")
        scope = {COLUMN.format(name): columns[name] for name in self.columns}
        return eval(self._code, {**names, **scope, CALL: call, OPERATE: operate})
