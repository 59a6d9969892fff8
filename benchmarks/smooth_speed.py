"""Three smooths in a large table, in CPU seconds on one thread. `speed.py` runs this."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_star as star
from benchmarks.timing import Lines, best, line, peak_gb, r_has

SMOOTHS = "y ~ s(a) + s(b) + s(c) + sex"
FIXED = "y ~ " + " + ".join(f"cr({x}, df=9, constraints='center')" for x in "abc") + " + sex"
DESIGN = {"sampling_weights": "weight", "cluster": "psu", "strata": "stratum"}
MGCV = """
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE))
f <- cbind(low, high) ~ s(a, bs = "cr") + s(b, bs = "cr") + s(c, bs = "cr") + sex
run <- function(fitter, ...) {
  seconds <- system.time(fit <- fitter(f, family = cnorm(), data = d, ...))
  cat(seconds[["user.self"]] + seconds[["sys.self"]], sum(fit$edf) - 2, "\\n")
}
run(gam, method = "REML")
run(bam)
run(bam, discrete = TRUE)
"""


def survey(n: int) -> pd.DataFrame:
    """Return days out of 30, which follow a wave in a, a bowl in b and a line in c."""
    rng = np.random.default_rng(0)
    a, b, c = rng.random((3, n))
    sex = rng.integers(2, size=n)
    z = np.sin(2 * np.pi * a) + 4 * (b - 0.5) ** 2 + c + sex / 2 + 2.5 * rng.normal(size=n)
    y = np.minimum(np.maximum(1 + z / 2, 0) ** 2, 30).astype(int)
    psu = np.arange(n) % 200
    design = {"weight": rng.uniform(1, 4, n), "psu": psu, "stratum": psu // 2}
    return pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "sex": sex, **design})


def fit(formula: str, data: pd.DataFrame, **design: str) -> star.Fit:
    return star.Regression(formula, data, y_max=30, **design).fit()


def time_mgcv(data: pd.DataFrame, ours: star.Fit) -> dict[str, float]:
    """Return the seconds of each of mgcv's fitters, on the cells of our g."""
    y = data["y"].to_numpy()
    g = ours.transformation
    # cnorm takes a cell that is open below as (upper edge, -Inf).
    cells = data.assign(
        low=g(np.maximum(y, 1)), high=np.select([y == 0, y == 30], [-np.inf, np.inf], g(y + 1))
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        script = Path(folder, "time.R")
        cells.to_csv(path, index=False)
        script.write_text(MGCV)
        printed = subprocess.check_output(["Rscript", script, path], text=True)
    seconds, edfs = np.array(printed.split(), dtype=float).reshape(-1, 2).T
    our_edf = ours.coef_table(method="wald")["edf"].sum()
    if abs(edfs[0] - our_edf) > 0.3:
        raise RuntimeError(f"gam's smooths have {edfs[0]} df, and pymc_star's {our_edf}.")
    return dict(zip(("gam", "bam", "discrete bam"), seconds, strict=True))


def smooths(_: pd.DataFrame) -> Lines:
    data = survey(100_000)
    large_data = survey(1_000_000)
    our_seconds = {}
    for label, design in (("Three smooths", {}), ("Three smooths under a design", DESIGN)):
        works = [partial(fit, SMOOTHS, rows, **design) for rows in (data, large_data)]
        with threadpool_limits(1):
            ours, large, fixed = best(
                *works, partial(fit, FIXED, data, **design), rounds=4, clock=time.process_time
            )
            memory, large_memory = map(peak_gb, works)
        our_seconds[label] = ours
        yield line(f"{label}, 100,000 rows", ours, fixed, "fixed splines", 3)
        yield line("The same, 1,000,000 rows: time", large, ours, "100,000 rows", 12)
        yield line("The same, 1,000,000 rows: GB", large_memory, memory, "100,000 rows", 12)
    if not r_has("mgcv"):
        yield "R's mgcv package is not installed, so gam and bam are not timed."
        return
    ours = our_seconds["Three smooths"]
    for name, seconds in time_mgcv(data, fit(SMOOTHS, data)).items():
        yield line("Three smooths, 100,000 rows", ours, seconds, f"mgcv's {name}", 1 / 10)
