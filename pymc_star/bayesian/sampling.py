"""Running the sampler, and completing its output for ArviZ."""

import logging
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_star.bayesian.model import BuiltModel
from pymc_star.bayesian.posterior import Draws, Posterior
from pymc_star.bayesian.priors import SHRINKING
from pymc_star.bayesian.sampler_options import sampler_options
from pymc_star.core.common import progress
from pymc_star.core.predictive import simulate
from pymc_star.distribution import compat

LARGEST_POINTWISE = 100_000_000  # entries; at most 1.6 GB for the two arrays

_log = logging.getLogger("pymc_star")


def sample(built: BuiltModel, pointwise: bool | None, options: dict[str, Any]) -> Posterior:
    hard = built.prior in SHRINKING or built.family.size
    target_accept = 0.99 if built.prior == "horseshoe" else 0.9 if hard else 0.8
    idata = pm.sample(model=built.model, **sampler_options(options, target_accept))

    groups = {name: group for name, group in compat.groups_of(idata).items() if group.data_vars}
    names = [name for name in groups["posterior"] if not name.endswith("__")]
    names.sort(key=lambda name: (name != "beta", name != "sigma", name != "lam"))
    posterior = groups["posterior"] = groups["posterior"][names]
    values = {
        name: posterior[name].to_numpy().reshape(-1, *posterior[name].shape[2:]) for name in names
    }
    n_draws = len(values["sigma"])
    draws = Draws(
        beta=values["beta"].copy(),
        sigma=values["sigma"].copy(),
        shape=np.broadcast_to(built.shape_of(values), (n_draws, built.family.size)).copy(),
        chains=posterior.sizes["chain"],
        divergences=int(groups["sample_stats"].get("diverging", np.zeros(1)).sum()),
        convergence=_convergence(posterior),
        priors=built.descriptions,
    )
    post = Posterior(built.data, built.family, draws, None)
    if pointwise or (pointwise is None and n_draws * post.nobs <= LARGEST_POINTWISE):
        rng = np.random.default_rng(options.get("random_seed"))
        groups |= _pointwise(post, posterior, rng, options.get("progressbar"))
    post.idata = compat.inference_data(groups)
    for alert in post._alerts():
        _log.warning(alert)
    return post


def _convergence(posterior: Any) -> dict[str, Any]:
    """R-hat and the effective sample sizes of each reported variable that is not a constant."""
    result = {}
    for name in ("beta", "sigma", "lam", "cutpoints"):
        if name in posterior and np.ptp(posterior[name].to_numpy()) > 0:
            one = posterior[[name]]
            ess = [az.ess(one, method=method)[name] for method in ("bulk", "tail")]
            r_hat = az.rhat(one)[name] if one.sizes["chain"] > 1 else ess[0] * np.nan
            result[name] = np.column_stack([np.ravel(part) for part in (r_hat, *ess)])
    return result


def _pointwise(
    post: Posterior, posterior: Any, rng: np.random.Generator, show: Any
) -> dict[str, Any]:
    """The log-likelihood and a predictive draw of each observation under each posterior draw."""
    repeats = post._data.repeats()
    y, predictive = post._data.y[repeats], post._predictive(post._data.rows)
    log_likelihood = np.empty((predictive.n_draws, len(y)))
    simulated = np.empty(log_likelihood.shape, np.int32 if post._data.y_max < 2**31 else np.int64)
    for i in progress(range(predictive.n_draws), "Pointwise", show):
        latent = predictive.draw(i).take(repeats)
        log_likelihood[i], simulated[i] = latent.log_pmf(y), simulate(latent, rng)

    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "obs": np.arange(len(y))}
    shape = [len(values) for values in coords.values()]
    return {
        "observed_data": xr.Dataset({"y": ("obs", y)}, {"obs": coords["obs"]}),
        "log_likelihood": xr.Dataset({"y": (list(coords), log_likelihood.reshape(shape))}, coords),
        "posterior_predictive": xr.Dataset({"y": (list(coords), simulated.reshape(shape))}, coords),
    }
