"""The package installs, and its modules depend on each other in one direction."""

import ast
import graphlib
import inspect
import os
import re
import shutil
import subprocess
import sys

import pytest

import pymc_star as star
import pymc_star.sklearn
from tests.printed import assert_reads_alike
from tests.references import EXPECTED, ROOT
from tests.test_docs import blocks

PACKAGE = ROOT / "pymc_star"
# A folder imports only from the lines below its own. Those on one line do not import each other.
LAYERS = [
    "regression loading sklearn",
    "plots tables",
    "diagnostics",
    "frequentist bayesian",
    "results",
    "distribution",
    "estimation",
    "survey",
    "storage",
    "data",
    "core _version",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
HOMES = {"formulaic": ["data"], "matplotlib": ["plots"], "sklearn": ["sklearn"]}
HOMES |= {"maketables": ["tables"]}
HOMES |= {name: ["distribution", "bayesian"] for name in ("pymc", "pytensor", "arviz", "bambi")}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(tree):
    """All that a module imports, be it inside a function or only for its annotations."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_imports_point_downward():
    faults = []
    for module, tree in MODULES.items():
        own = module.split(".")[1]
        for name in imports(tree):
            library, folder, *_ = [*name.split("."), ""]
            crosses = library == "pymc_star" and folder != own and DEPTH[folder] <= DEPTH[own]
            for_types = (module, library) == ("pymc_star.regression", "pymc")
            if crosses or (own not in HOMES.get(library, [own]) and not for_types):
                faults.append((module, name))
    assert not faults


def test_no_imports_form_a_circle():
    def home(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {m: {*map(home, imports(tree))} & MODULES.keys() for m, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_module_uses_anothers_private_names():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name != "_version"

    faults = []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        used = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in used if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {"_replace", "_asdict", "_fields", "_field_defaults"}  # public on a NamedTuple
        names = {node.attr for node in used} - own
        names |= {n.split(".")[-1] for n in imports(tree) if n.startswith("pymc_star")}
        faults += [(module, name) for name in names if is_private(name)]
    assert not faults


def test_the_tests_mirror_the_folders():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}


SCRIPT = """
import sys, pymc_star as star
from statsmodels.datasets import randhie
model = star.Regression(sys.argv[1], randhie.load_pandas().data)
print(star.__file__, model.fit().llf, {"pymc", "matplotlib"} & sys.modules.keys(), sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "study"),
    [("wheel", "survey"), pytest.param("git", "trial", marks=pytest.mark.exhaustive)],
)
def test_an_installed_copy_runs_outside_the_checkout(source, study, tmp_path):
    def run(*command, **options):
        return subprocess.check_output(command, cwd=tmp_path, text=True, **options)

    shutil.copytree(ROOT / "pymc_star", (copy := tmp_path / "copy") / "pymc_star")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-build-isolation", "--no-index"),
    )
    if source == "wheel":
        run(*pip, "wheel", *offline, copy)
        (requirement,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        identity = "-c", "user.name=test", "-c", "user.email=test@localhost"
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run("git", "-C", copy, *identity, *step)
        requirement = f"git+{copy.as_uri()}"
    else:
        pytest.skip("git is not installed")
    run(*pip, "install", *offline, "--target", target := tmp_path / "site", requirement)

    entry, env = EXPECTED["randhie"], os.environ | {"PYTHONPATH": str(target)}
    where, llf, heavy = run(sys.executable, "-c", SCRIPT, entry["formula"], env=env).splitlines()
    assert where.startswith(str(target))
    assert (target / "pymc_star" / "py.typed").exists()
    assert float(llf) == pytest.approx(entry["fits"]["np"]["mle"]["loglik"], abs=1e-6)
    assert heavy == "set()"

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    page = blocks(ROOT / "docs" / f"study_{study}.md")
    printed = run(sys.executable, "-c", "".join(c for kind, c in page if kind == "python"), env=env)
    assert_reads_alike(printed, "".join(text for kind, text in page if kind == "text"))


def test_the_package_has_plain_statements():
    def is_compressed(node):
        is_assignment = isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)
        return isinstance(node, ast.NamedExpr) or (
            is_assignment and isinstance(node.value, ast.Tuple)
        )

    places = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "pymc_star").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if is_compressed(node)
    ]
    assert places == []


def public_callables():
    for module in (star, star.diagnostics, star.plots, star.sklearn):
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isfunction(member):
                yield member
            elif inspect.isclass(member):
                for method_name, method in inspect.getmembers(member, inspect.isroutine):
                    is_ours = str(getattr(method, "__module__", "")).startswith("pymc_star")
                    if is_ours and not method_name.startswith(("_", "rv_op")):
                        yield method


def test_help_documents_every_parameter_and_what_is_returned():
    missing = []
    for function in public_callables():
        signature = inspect.signature(function)
        text = inspect.getdoc(function) or ""
        headings = " ".join(line.split(" : ")[0] for line in text.splitlines() if line[:1].strip())
        documented = set(re.findall(r"\w+", headings.partition("Parameters ---")[2]))
        names = set(signature.parameters) - {"self", "cls"} - documented
        if signature.return_annotation is not None and "Returns\n---" not in text:
            names.add("Returns")
        missing += [f"{function.__qualname__}: {name}" for name in sorted(names)]
    assert missing == []
