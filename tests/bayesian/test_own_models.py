"""The checks, on models that the user samples with PyMC or Bambi."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_star as star
from pymc_star.distribution.compat import groups_of
from tests.marks import default_worker
from tests.monte_carlo import BUDGET, TIE_BREAKS, ks_p_value
from tests.references import survey

pytestmark = [pytest.mark.slow, default_worker]
DATA = survey(400)
SHORTER = BUDGET | {"draws": 250}


def test_checks_take_a_hand_written_model(seed):
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * DATA.x.to_numpy()
        g = star.BoxCox(pm.Uniform("lam", 0, 1, shape=2)[DATA.flag.to_numpy(int)])
        star.STAR("days", mu, pm.HalfNormal("sigma", 5), g, 30, observed=DATA.y)
        idata = pm.sample(random_seed=seed, **SHORTER)
        # `frequencies` takes every fifth of these draws. Each gets 20 simulated tables here.
        repeats = np.repeat(np.arange(0, 250, 5), 20)
        repeated = groups_of(idata)["posterior"].isel(draw=repeats).assign_coords(draw=range(1000))
        drawn = pm.sample_posterior_predictive(repeated, progressbar=False, random_seed=seed)
    zeros = float((drawn.posterior_predictive["days"] == 0).mean()) * 400
    checks = star.diagnostics
    plots = star.plots
    assert checks.frequencies(idata, model=model).expected[0] == pytest.approx(zeros, rel=0.01)
    assert checks.check(idata, model=model, replicates=200, random_seed=seed).p_value.min() > 0.01
    rng = np.random.default_rng(seed)
    values = [checks.loo_pit(idata, model=model, random_seed=rng) for _ in range(TIE_BREAKS)]
    assert ks_p_value(np.column_stack(values), "uniform") > 0.05
    for plot in (plots.pmf, plots.rootogram, plots.qq, plots.residuals):
        assert plot(idata, model=model).has_data()
    with pytest.raises(TypeError, match="pass model="):
        checks.check(idata)


def test_bambi(seed):
    rng = np.random.default_rng(0)
    site = rng.integers(12, size=500)
    x = rng.normal(size=500)
    z = rng.normal(300 + 40 * x + rng.normal(0, 30, 12)[site], 50)  # far from Bambi's unit scale
    data = pd.DataFrame({"y": np.floor(z + 1), "x": x, "site": site})
    mixed = star.bambi_model("y ~ x + (1|site)", data, transformation="identity")
    idata = mixed.fit(random_seed=seed, **SHORTER)
    means = {name: float(idata.posterior[name].mean()) for name in ("Intercept", "x", "sigma")}
    assert means == pytest.approx({"Intercept": 300, "x": 40, "sigma": 50}, rel=0.15)
    checked = star.diagnostics.residuals(
        idata, model=mixed, replicates=TIE_BREAKS, random_seed=seed
    )
    assert ks_p_value(checked, "norm") > 0.05
    mixed.predict(idata, kind="response", data=data[:7], random_seed=seed)
    assert idata.posterior_predictive["y"].shape == (4, 250, 7)
    assert idata.posterior_predictive["y"].dtype.kind == "i"
    with pytest.raises(ValueError, match="fractional"):
        star.bambi_model("x ~ y", data)
