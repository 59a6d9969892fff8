"""The data sets and the results from R that the tests compare with."""

import functools
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_star as star

ROOT = Path(__file__).parent.parent
FOLDER = ROOT / "tests" / "reference"
NHANES = ROOT.parent / "shared" / "nhanes"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) | json.loads(
    (FOLDER / "nhanes_expected.json").read_text()
)
STUDIES = json.loads((FOLDER / "studies.json").read_text())
SQRT_CUTS = np.r_[-np.inf, 2 * (np.sqrt(np.arange(1, 31)) - 1), np.inf]  # up to y_max=30


def need_nhanes():
    if not NHANES.is_dir():
        pytest.skip(f"the NHANES files are not distributed with the project; looked in {NHANES}")


@functools.cache
def _read(name):
    if name == "randhie":
        from statsmodels.datasets import randhie

        return randhie.load_pandas().data
    if name == "nhanes":
        need_nhanes()
        return pd.read_csv(NHANES / "nhanes_mental_health.csv")
    return pd.read_csv(FOLDER / f"{name}.csv")


def table(name):
    return _read(name).copy()


def model(name, transformation="np", data=None, **options):
    entry = EXPECTED[name]
    data = table(name) if data is None else data
    return star.Regression(
        entry["formula"], data, transformation=transformation, y_max=entry["y_max"], **options
    )


def fits_with(key):
    """The (data set, transformation) pairs whose reference holds `key`."""
    return [
        (name, transformation)
        for name, entry in EXPECTED.items()
        for transformation, fit in entry["fits"].items()
        if not isinstance(fit.get(key, ""), str)
    ]


def in_r_order(values, name):
    """A Series or DataFrame of ours as an array, in the order of R's columns."""

    def r_name(label):
        label = label.replace("Intercept", "(Intercept)").replace("C(psu)", "factor(psu)")
        return label.replace("[T.", "").replace("]", "")

    return values.rename(index=r_name).loc[EXPECTED[name]["columns"]].to_numpy()


def sqrt_model(formula, data, **options):
    return star.Regression(formula, data, **{"transformation": "sqrt", "y_max": 30} | options)


def survey(n=300, seed=0):
    """A small table of the kind that users have, drawn from a square-root STAR model."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n).round(3),
            "age": rng.integers(20, 70, n),
            "g": rng.choice(["a", "b", "c"], n),
            "flag": rng.random(n) < 0.4,
            "w": rng.integers(1, 4, n),
        }
    )
    z = 1 + data.x + 0.8 * (data.g == "b") + 0.5 * data.flag + 2.5 * rng.normal(size=n)
    return data.assign(y=np.minimum(np.maximum(1 + z / 2, 0) ** 2, 30).astype(int))


def panel(groups=40, size=5, sd=1.0, slope_sd=0.0, seed=0):
    """Repeated measures from a square-root STAR model with sigma 1.5. `size` may vary by group."""
    rng = np.random.default_rng(seed)
    sizes = np.broadcast_to(size, groups)
    who = np.repeat(np.arange(groups), sizes)
    t = np.concatenate([np.linspace(0, 2, n).round(2) for n in sizes])
    data = pd.DataFrame({"id": [f"p{i:03}" for i in who], "t": t, "arm": who % 2})
    own = sd * rng.normal(size=groups)[who] + slope_sd * rng.normal(size=groups)[who] * t
    z = 1.5 + 0.4 * t - 0.8 * data.arm + own + 1.5 * rng.normal(size=len(t))
    return data.assign(y=np.minimum(np.maximum(1 + z / 2, 0) ** 2, 30).astype(int))


def as_written():
    """A PyTensor mode for a graph that is run a few times: no compiler, and hardly a rewrite."""
    from pytensor.compile.mode import Mode

    return Mode("py", "merge").including("inline_ofg_expansion")


def interpreted(model, outputs):
    """A function of a PyMC model's value variables."""
    options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
    return model.compile_fn(outputs, mode=as_written(), **options)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, old, new, **arrays):
    """Alter the manifest of a saved file, and replace members such as `_0` (for 0.npy)."""
    found = members(path)
    assert old.encode() in found["manifest.json"]
    found["manifest.json"] = found["manifest.json"].replace(old.encode(), new.encode())
    found |= {f"{name[1:]}.npy": content for name, content in arrays.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in found.items():
            archive.writestr(name, content)
