"""The package installs, and its modules depend on each other in one direction."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from tests.references import EXPECTED, ROOT

LAYERS = [
    "regression sklearn loading",
    "plots",
    "diagnostics",
    "bayesian",
    "frequentist",
    "results",
    "storage",
    "data",
    "predictive moments",
    "transformations",
    "likelihood summation",
    "_common _version",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
HOMES = {"formulaic": "data", "matplotlib": "plots"} | dict.fromkeys(
    ("pymc", "pytensor", "arviz", "bambi"), "bayesian"
)


def imports(node):
    """What a module imports when it runs, and so not under `TYPE_CHECKING`."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from ((prefix + alias.name).split(".") for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def test_imports_point_downward():
    package, faults = ROOT / "pymc_star", []
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for name in imports(ast.parse(path.read_text(encoding="utf-8"))):
            upward = name[0] == "pymc_star" and DEPTH[name[1]] < DEPTH[own]
            if upward or HOMES.get(name[0], own) != own:
                faults.append((path.name, ".".join(name)))
    assert not faults


SCRIPT = """
import sys, pymc_star as star
from statsmodels.datasets import randhie
model = star.Regression(sys.argv[1], randhie.load_pandas().data)
print(star.__file__, model.fit().llf, {"pymc", "matplotlib"} & sys.modules.keys(), sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_fits_outside_the_checkout(source, tmp_path):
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
