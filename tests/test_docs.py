"""The manual's code runs as written, and prints what the manual shows."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import pymc_star as star
from tests.references import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def trimmed(text):
    return [line.rstrip() for line in text.splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.stem)
def test_page(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    scope, printed = {"__name__": "__main__"}, ""
    for language, code in blocks(page):
        assert language in ("python", "text", "sh")
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
            printed = capsys.readouterr().out
        elif language == "text":
            assert trimmed(code) == trimmed(printed)
        else:
            # They install or run these tests, so CI runs them. Here they only have to exist.
            for command in (shlex.split(line, comments=True) for line in code.splitlines()):
                if command != ["pip", "install", "."]:
                    assert command[0] == "make"
                    dry = [*command, "--dry-run", f"PYTHON={sys.executable}"]
                    subprocess.run(dry, cwd=ROOT, check=True)


def test_the_docstring_example():
    (example,) = doctest.DocTestFinder(recurse=False).find(star.STAR)
    assert tuple(doctest.DocTestRunner().run(example))[:2] == (0, 3)


def test_the_readme_and_the_reference_leave_nothing_out():
    readme, api = (page.read_text(encoding="utf-8") for page in (PAGES[0], ROOT / "docs/api.md"))
    assert set(re.findall(r"\(docs/(\w+\.md)\)", readme)) == {page.name for page in PAGES[1:]}
    public = {*star.__all__, *star.plots.__all__, *star.diagnostics.__all__, *star.sklearn.__all__}
    assert public - set(re.findall(r"\w+", api)) == {"__version__"}
