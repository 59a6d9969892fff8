"""The independence sampler against NUTS, and the reuse of compiled code. `speed.py` runs these."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_star as star
from benchmarks.timing import Lines, best, line, peak_gb
from examples.nhanes_data import FORMULA


def independence(data: pd.DataFrame) -> Lines:
    """From call to result. NUTS has compiled the model once before, which is its best case."""
    for kind, goal in (("np", 1 / 20), ("joint", 1 / 5)):
        model = star.Regression(FORMULA, data, y_max=30, transformation=kind)
        model.sample(20, tune=20, chains=1, progressbar=False)
        costs, tables = {}, {}
        for method, seeds in (("independence", 5), ("nuts", 3)):
            found = []
            for seed in range(seeds):
                start = time.perf_counter()
                post = model.sample(method=method, random_seed=seed, progressbar=False)
                seconds, tables[method] = time.perf_counter() - start, post.summary().table
                found.append([seconds, *(1000 * seconds / tables[method].filter(like="ess").min())])
            costs[method] = np.median(found, axis=0)
        for name, own, *pair in zip(
            ("seconds", "a 1,000 bulk ESS", "a 1,000 tail ESS"),
            (None, goal, None),
            *costs.values(),
            strict=True,
        ):
            yield line(f"independence, {kind}, {name}", *pair, "NUTS", own)
        ours, nuts = tables.values()
        gap, ratio = ((ours["mean"] - nuts["mean"]) / nuts.sd).abs().max(), ours.sd / nuts.sd
        factors = f"{ratio.min():.3f} to {ratio.max():.3f}"
        yield f"  Means differ by at most {gap:.3f} SD, and SDs by factors of {factors}."
    pair = best(post.effects, lambda: model.fit(), rounds=2)
    yield line("post.effects(), joint", *pair, "one fit", None)
    large = star.Regression(FORMULA, data.sample(100_000, replace=True, random_state=0), y_max=30)
    start, peak = time.perf_counter(), peak_gb(lambda: large.sample(method="independence"))
    yield f"independence, 100,000 rows: {time.perf_counter() - start:.1f} s and {peak:.2f} GB more."


SET_UP = """
import sys, time, pandas, pymc, pymc_star as star
data = pandas.read_pickle(sys.argv[1])
for table in (data, data.sample(2000, random_state=0)):
    start = time.perf_counter()
    model = star.Regression(sys.argv[2], table, y_max=30, transformation=sys.argv[3])
    model.sample(10, tune=10, chains=1, pointwise=False, progressbar=False)
    print(time.perf_counter() - start)
"""


def second_table(data: pd.DataFrame) -> Lines:
    """Each in a new process with an empty cache."""
    for kind in ("np", "joint"):
        with tempfile.TemporaryDirectory() as folder:
            data.to_pickle(path := Path(folder) / "data.pickle")
            env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            command = [sys.executable, "-c", SET_UP, path, FORMULA, kind]
            printed = subprocess.run(command, env=env, capture_output=True, check=True).stdout
        first, second = map(float, printed.split())
        yield line(f"Set-up of a second table, {kind}", second, first, "the first", 1 / 4)


GROUPS = independence, second_table
