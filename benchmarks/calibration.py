"""Simulation-based calibration of `sample()` under Box-Cox, with the default priors.

python -m benchmarks.calibration [--replicates N]

Parameters are drawn from the prior and counts from the model, both in plain NumPy. If the sampler
gives the right posterior, the rank of each true value among the draws is uniform. The default
priors take their centre and scale from the data, so here those are pinned at `ANCHOR`.
"""

import argparse
import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special, stats
from tqdm import tqdm

import pymc_star as star
from pymc_star.bayesian import independence, nuts
from pymc_star.bayesian.guide import Anchor
from pymc_star.bayesian.program import Program

ROWS, Y_MAX = 150, 30
ANCHOR = Anchor(mean=2.0, sd=0.8, g=star.BoxCox(0.5), pivot=4.0)
DRAWS, KEPT = 990, 99  # thinned so that the kept draws are nearly independent
NAMES = ["Intercept", "age", "exposed", "sigma", "lam"]


def simulations(rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The design, the counts and the true values."""
    X = np.column_stack([np.ones(ROWS), rng.normal(50, 15, ROWS), rng.random(ROWS) < 0.3])
    root = np.linalg.cholesky(np.linalg.inv(X.T @ X / ROWS))
    while True:
        lam = stats.truncnorm.rvs(-0.5, 2.5, loc=0.5, random_state=rng)
        stretch = ANCHOR.pivot ** (lam - 0.5)
        centre, scale = special.boxcox(ANCHOR.pivot, [lam, 0.5]), 2.5 * ANCHOR.sd * stretch
        beta, sigma = scale * root @ rng.normal(size=3), scale * abs(rng.normal())
        beta[0] += centre[0] + stretch * (ANCHOR.mean - centre[1])
        cuts = special.boxcox(np.arange(1, Y_MAX + 1), lam)
        y = np.searchsorted(cuts, rng.normal(X @ beta, sigma), side="right")
        # A constant response is refused. Selecting on y alone leaves the ranks uniform.
        if np.ptp(y):
            yield X, y, np.append(beta, [sigma, lam])


def rank(X: np.ndarray, y: np.ndarray, truth: np.ndarray, seed: int) -> tuple[np.ndarray, int]:
    """The ranks of the true values, and the number of divergences."""
    data = star.Regression.from_arrays(y, X, y_max=Y_MAX)._data
    built = build_model(data, "box-cox", "default", None, ANCHOR)
    options = {"draws": DRAWS, "chains": 1, "random_seed": seed, "progressbar": False}
    idata = sample(built, False, options).idata
    draws = np.column_stack([idata.posterior[name][0] for name in ("beta", "sigma", "lam")])
    return (draws[:: DRAWS // KEPT] < truth).sum(axis=0), int(idata.sample_stats["diverging"].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    for name in ("pymc", "pymc_star"):
        logging.getLogger(name).setLevel(logging.ERROR)
    cases = simulations(np.random.default_rng(1))
    ranks, divergences = zip(*(rank(*next(cases), i) for i in tqdm(range(replicates))), strict=True)
    tenths = np.array([np.bincount(column // 10, minlength=10) for column in np.transpose(ranks)])
    table = pd.DataFrame(tenths, NAMES, pd.RangeIndex(1, 11, name="tenth of the ranks"))
    print(table.assign(p_value=stats.chisquare(tenths, axis=1).pvalue.round(3)).to_string())
    print(f"{sum(divergences)} divergences, in {np.count_nonzero(divergences)} of the runs.")


if __name__ == "__main__":
    main()
