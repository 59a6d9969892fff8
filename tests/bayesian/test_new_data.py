"""`to_pymc()` takes new rows, and the checks find STAR inside PyMC's wrappers."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.bayesian.test_independence import regression, sample
from tests.monte_carlo import TIE_BREAKS, ks_p_value
from tests.references import SQRT_CUTS, survey

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_compiler")]
DATA = survey(200)


def test_set_data_and_posterior_predictive(seed):
    model = regression("y ~ bs(x, df=4) + g", hurdle="~ x", sigma="~ flag", offset="w")
    post = sample(model, seed, 4000, pointwise=False)
    thinned = post.idata.isel(draw=slice(None, None, 8))
    new = DATA[:6].drop(columns="y")
    values = model.pymc_data(new)
    assert values["X"].shape == (6, 7)
    with model.to_pymc() as built:
        assert built.named_vars_to_dims["X"][0] == "obs"
        pm.set_data(values)
        drawn = pm.sample_posterior_predictive(thinned, random_seed=seed, progressbar=False)
    means = drawn.posterior_predictive["y"].mean(("chain", "draw"))
    error = np.sqrt(post.predict(new, "variance") / 2000)
    assert (abs(means.to_numpy() - post.predict(new)) < 4 * error).all()


PMF = np.diff(stats.norm.cdf(SQRT_CUTS, 1.0, 2.5))
POSITIVE = np.r_[0, PMF[0] + PMF[1], PMF[2:]]
WRAPPERS = {
    "censored": (
        lambda d, y: pm.Censored("y", d(), lower=2, upper=9, observed=y),
        np.r_[0, 0, PMF[:3].sum(), PMF[3:9], PMF[9:].sum()],
    ),
    "truncated": (
        lambda d, y: pm.Truncated("y", d(), lower=2, upper=9, observed=y),
        np.r_[0, 0, PMF[2:10] / PMF[2:10].sum()],
    ),
    "hurdle": (
        lambda d, y: pm.Mixture("y", [0.4, 0.6], [pm.DiracDelta.dist(0), d(y_min=1)], observed=y),
        0.6 * POSITIVE + 0.4 * (np.arange(31) == 0),
    ),
    "inflated": (
        lambda d, y: pm.Mixture("y", [0.6, 0.4], [d(), pm.DiracDelta.dist(0)], observed=y),
        0.6 * PMF + 0.4 * (np.arange(31) == 0),
    ),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_checks_see_through_wrappers(name, seed):
    wrap, pmf = WRAPPERS[name]
    y = np.searchsorted(pmf.cumsum(), (np.arange(400) + 0.5) / 400)  # its quantiles
    held = {"sigma": 2.5}
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        wrap(lambda **more: star.STAR.dist(1.0, sigma, "sqrt", y_max=30, **more), y)
    actual = star.diagnostics.frequencies(held, model=model)
    assert_allclose(actual.expected[: len(pmf)], 400 * pmf, atol=1e-9)
    assert star.diagnostics.check(held, model=model, random_seed=seed).p_value.min() > 0.01
    residuals = star.diagnostics.residuals(
        held, model=model, replicates=TIE_BREAKS, random_seed=seed
    )
    assert ks_p_value(residuals, "norm") > 0.5  # since the counts are no random sample
    assert star.plots.rootogram(held, model=model).has_data()
