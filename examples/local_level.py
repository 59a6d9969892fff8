"""A simulated count time series whose latent level is a random walk, with forecasts."""

import numpy as np
import pandas as pd
import pymc as pm
from budget import sampler_options

import pymc_star as star

options = sampler_options(__doc__)
rng = np.random.default_rng(0)
weeks = 120
ahead = 8
z = rng.normal(3 + rng.normal(0, 0.25, weeks + ahead).cumsum(), 1)
cases = star.BoxCox(0.5).inverse(z).astype(int)

with pm.Model() as model:
    step = pm.HalfNormal("step", 0.5)
    sigma = pm.HalfNormal("sigma", 3)
    walk = pm.Normal("start", 0, 5) + step * pm.Normal("shocks", shape=weeks).cumsum()
    star.STAR("cases", walk, sigma, "sqrt", observed=cases[:weeks])
    idata = pm.sample(target_accept=0.98, **options)

    # Added after sampling, so these are drawn forward from each posterior draw.
    future = walk[-1] + step * pm.Normal("future_shocks", shape=ahead).cumsum()
    star.STAR("forecast", future, sigma, "sqrt")
    drawn = pm.sample_posterior_predictive(
        idata, var_names=["forecast"], random_seed=options["random_seed"]
    )

draws = drawn.posterior_predictive["forecast"].to_numpy().reshape(-1, ahead)
quantiles = np.quantile(draws, [0.05, 0.5, 0.95], axis=0, method="inverted_cdf")
forecast = pd.DataFrame(quantiles.T, range(weeks + 1, weeks + ahead + 1), ["5%", "median", "95%"])
forecast["actual"] = cases[weeks:]
print(forecast.rename_axis("week"))
