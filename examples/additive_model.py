"""Two smooth effects, as penalised B-splines. The data is simulated."""

import formulaic
import numpy as np
import pandas as pd
import pymc as pm
from budget import sampler_options

import pymc_star as star

options = sampler_options(__doc__)
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.uniform(-1, 1, (600, 2)), columns=["age", "sleep"])
truth = {"age": 1.5 * np.sin(3 * data["age"]), "sleep": 3 * data["sleep"] ** 2}
z = rng.normal(truth["age"] + truth["sleep"], 1.5)
days = np.minimum(star.BoxCox(0.5).inverse(z), 30).astype(int)


def smooth(name: str) -> object:
    """A spline whose coefficients follow a random walk, centred so that it has no intercept."""
    basis = np.asarray(formulaic.model_matrix(f"0 + bs({name}, df=9)", data))
    walk = pm.HalfNormal(f"{name}_step", 1) * pm.Normal(f"{name}_raw", shape=9).cumsum()
    return pm.Deterministic(name, (basis - basis.mean(axis=0)) @ walk)


with pm.Model():
    mu = pm.Normal("intercept", 0, 5) + smooth("age") + smooth("sleep")
    star.STAR("days", mu, pm.HalfNormal("sigma", 5), "sqrt", y_max=30, observed=days)
    idata = pm.sample(target_accept=0.9, **options)

errors = {}
for name, curve in truth.items():
    fitted = idata.posterior[name].mean(("chain", "draw")).to_numpy()
    errors[name] = np.std(fitted - curve)
    print(
        f"{name}: the curve has SD {curve.std():.2f}, and the fit misses it by {errors[name]:.2f}"
    )
