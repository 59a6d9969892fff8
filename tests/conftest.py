import functools
import gc
import os
import shutil

# Tests run in parallel, so each keeps to one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# PyTensor locks its folder while it compiles, so each worker has its own, and compiles lightly.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    folder = os.path.join(os.path.expanduser("~"), ".pytensor", f"pymc_star_tests_{worker}")
    flags = f"base_compiledir={folder},gcc__cxxflags='-O1 -g0'"
    if not (shutil.which("g++") or shutil.which("clang++")):
        flags += ",mode=NUMBA"  # PyMC 5 would fall back on Python loops
    os.environ.setdefault("PYTENSOR_FLAGS", flags)
# PyTensor only logs a failed rewrite of a graph. Users would see that log, so it must fail a test.
os.environ.setdefault("PYTENSOR_FLAGS", "")
os.environ["PYTENSOR_FLAGS"] += ",on_opt_error=raise"

import sys

import pytest
from hypothesis import HealthCheck, settings

from tests.monte_carlo import DEFAULT_SEED

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],  # which would fail on a busy machine
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--seeds",
        nargs=2,
        type=int,
        metavar=("FIRST", "LAST"),
        help="run only the tests that take a seed, each under all of these",
    )


def pytest_configure(config):
    ends = config.getoption("seeds")
    if ends and ends[0] > ends[1]:
        raise pytest.UsageError(f"--seeds {ends[0]} {ends[1]} names no seed. Give the lower first.")


def pytest_generate_tests(metafunc):
    ends = metafunc.config.getoption("seeds")
    if ends and "seed" in metafunc.fixturenames:
        first, last = ends
        metafunc.parametrize("seed", range(first, last + 1), ids="seed {}".format)


def pytest_collection_modifyitems(config, items):
    if config.getoption("seeds"):
        config.hook.pytest_deselected(
            items=[item for item in items if "seed" not in item.fixturenames]
        )
        items[:] = [item for item in items if "seed" in item.fixturenames]


def pytest_collection_finish():
    """Compiling makes millions of objects, and each collection would search all of PyMC too."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 50)


@pytest.fixture
def seed():
    """For whatever a test draws at random, so that `make test-seeds` can try others."""
    return DEFAULT_SEED


@pytest.fixture
def pymc_finds_no_fault(monkeypatch):
    """Fail on divergences, a high R-hat or a low ESS, which `pm.sample` at most logs."""
    import pymc as pm
    from pymc.stats.convergence import run_convergence_checks

    sample = pm.sample

    @functools.wraps(sample)
    def checked_sample(*args, **options):
        idata = sample(*args, **options)
        faults = run_convergence_checks(idata, pm.modelcontext(options.get("model")))
        assert [fault.message for fault in faults] == []
        return idata

    monkeypatch.setattr(pm, "sample", checked_sample)


@pytest.fixture
def no_compiler():
    """For a test of a model's values, which other tests check on each backend."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
