"""The manual's code runs as written, and prints what the manual shows."""

import doctest
import gzip
import importlib
import re
import shlex
import shutil
import subprocess
import sys

import nhanes_data
import pyreadstat
import pytest

import pymc_star as star
from tests.marks import default_worker, numba_worker
from tests.monte_carlo import DEFAULT_SEED
from tests.printed import LastDigitChecker, assert_reads_alike
from tests.references import NHANES, ROOT, need_nhanes, survey

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# The pages that compile a model or simulate at length.
PAGE_MARKS = {
    "README": [numba_worker],
    "posterior": [numba_worker, pytest.mark.exhaustive],
    "pymc": [default_worker, pytest.mark.exhaustive],
    "planning": [pytest.mark.exhaustive],
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def page_name(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def with_seed(code, seed):
    return re.sub(r"(random_seed|random_state)=\d+", rf"\1={seed}", code)


def calls_a_sampler(page):
    code = "".join(code for language, code in blocks(page) if language == "python")
    return bool(re.search(r"\.(sample|fit)\([^)]*random_seed", code))


def fill_nhanes_cache(folder, monkeypatch):
    """So that nothing is downloaded. Without the real files, it writes simulated ones."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    (cache := folder / "pymc_star" / "nhanes").mkdir(parents=True)
    if NHANES.is_dir():
        for path in (NHANES / "raw").iterdir():
            (cache / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
        return True
    rows = survey(600).assign(SEQN=range(600))
    rows = rows.assign(HSQ480=rows.y, RIDAGEYR=rows.age, RIAGENDR=1 + rows.flag, WTMEC2YR=rows.w)
    rows = rows.assign(SDMVSTRA=rows.SEQN % 12, SDMVPSU=rows.SEQN % 24, DMDEDUC2=1 + rows.SEQN % 5)
    rows = rows.assign(INDFMPIR=(2 + rows.x).mask(rows.SEQN % 9 == 0), BMXBMI=20 + rows.SEQN % 17)
    own = {"HSQ_G": ["HSQ480"], "BMX_G": ["BMXBMI"]}
    own["DEMO_G"] = list(rows.filter(regex="^(R|W|SD|D|I)"))
    for name in nhanes_data.FILES:
        table = rows[["SEQN", *own.get(name, [])]].astype(float)
        pyreadstat.write_xport(table, cache / f"{name}.xpt", file_format_version=5)
    return False


def page_case(page):
    marks = PAGE_MARKS.get(page_name(page), [])
    return pytest.param(page, id=page_name(page), marks=marks)


@pytest.mark.slow
@pytest.mark.usefixtures("pymc_finds_no_fault")
@pytest.mark.parametrize("page", [page_case(page) for page in PAGES if blocks(page)])
def test_page(page, tmp_path, monkeypatch, capsys, seed):
    # A seed fixes NumPy's simulations on any processor, but not a sampler's draws.
    shows_this_output = seed == DEFAULT_SEED or calls_a_sampler(page)
    is_real = page.stem != "study_imputation" or fill_nhanes_cache(tmp_path, monkeypatch)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    scope, printed = {"__name__": "__main__"}, ""
    for language, code in blocks(page):
        assert language in ("python", "text", "sh")
        if language == "python":
            exec(compile(with_seed(code, seed), page.name, "exec"), scope)
            printed = capsys.readouterr().out
        elif language == "text":
            if is_real and shows_this_output:
                assert_reads_alike(printed, code)
        else:
            # They install or run these tests, so CI runs them. Here they only have to exist.
            for command in (shlex.split(line, comments=True) for line in code.splitlines()):
                if command != ["pip", "install", "."]:
                    assert command[0] == "make"
                    dry = [*command, "--dry-run", f"PYTHON={sys.executable}"]
                    subprocess.run(dry, cwd=ROOT, check=True)
    if not is_real:
        need_nhanes()  # the code ran, but its figures cannot be compared


def modules_with_examples():
    paths = [
        p for p in sorted((ROOT / "pymc_star").rglob("*.py")) if ">>> " in p.read_text("utf-8")
    ]
    return [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]


@pytest.mark.parametrize("name", modules_with_examples())
def test_docstring_examples(name, tmp_path, monkeypatch, seed):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name.removesuffix(".__init__"))
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DocTestRunner(LastDigitChecker(), verbose=False, optionflags=flags)
    for docstring in doctest.DocTestFinder().find(module):
        for example in docstring.examples:
            example.source = with_seed(example.source, seed)
        runner.run(docstring)
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_readme_and_the_reference_leave_nothing_out():
    readme = PAGES[0].read_text(encoding="utf-8")
    pages = {page.name for page in (ROOT / "docs").glob("*.md")}
    assert set(re.findall(r"\(docs/(\w+\.md)\)", readme)) == pages

    api = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    public = {*star.__all__, *star.plots.__all__, *star.diagnostics.__all__, *star.sklearn.__all__}
    assert public - set(re.findall(r"\w+", api)) == {"__version__"}
