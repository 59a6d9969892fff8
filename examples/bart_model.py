"""Bayesian additive regression trees for the latent mean, on simulated data. Needs pymc-bart."""

import numpy as np
import pymc as pm
import pymc_bart as pmb
from budget import sampler_options

import pymc_star as star

if __name__ == "__main__":  # pymc-bart starts processes of its own
    options = sampler_options(__doc__)
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(400, 4))
    truth = 5 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 2 * (X[:, 2] > 0.5) - 2
    g = star.BoxCox(0.5)
    days = np.minimum(g.inverse(rng.normal(truth, 1)), 30).astype(int)

    with pm.Model() as model:
        # BART scales its prior to Y, so it gets a rough latent value of each count.
        mu = pmb.BART("mu", X, Y=g(days + 0.5), m=30)
        star.STAR("days", mu, pm.HalfNormal("sigma", 3), g, y_max=30, observed=days)
        idata = pm.sample(compute_convergence_checks=False, cores=1, **options)

    fitted = idata.posterior["mu"].mean(("chain", "draw")).to_numpy()
    correlation = np.corrcoef(fitted, truth)[0, 1]
    print(f"Correlation of the fitted and true latent means: {correlation:.2f}")
    print(star.diagnostics.frequencies(idata, model=model, max_count=10).round(1))
