"""Group effects in the posterior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.marks import numba_worker
from tests.references import QUICK, SQRT_CUTS, interpreted, members, panel, sqrt_model

pytestmark = pytest.mark.slow


@numba_worker
def test_a_hard_panel_agrees_with_maximum_likelihood(tmp_path):
    """It has groups of one, groups of all zeros, a few huge groups, and an ICC of 0.9."""
    data = panel(60, [1] * 15 + [4] * 42 + [150] * 3, sd=4.5)
    model = sqrt_model("y ~ t + arm + (1 | id)", data)
    post, fit = model.sample(**QUICK), model.fit()
    assert post.idata.sample_stats["diverging"].sum() == 0
    for ask in (
        lambda r: r.group_sd,
        lambda r: r.effects(),
        lambda r: r.effects(conditional=True),
        lambda r: r.group_effects(),
    ):
        assert (abs(ask(post).estimate - ask(fit).estimate) < 0.7 * ask(fit).std_error).all()
        assert_allclose(ask(post).std_error, ask(fit).std_error, rtol=0.3)
    # PyMC's predictions would draw from the prior any free variable that the trace lacked.
    assert {rv.name for rv in model.to_pymc().free_RVs} <= set(post.idata.posterior)
    assert post.icc == pytest.approx(fit.icc, abs=0.03)
    assert star.plots.caterpillar(post).has_data()
    assert star.diagnostics.check(post, replicates=200, random_seed=0).p_value.min() > 0.01
    post.save(tmp_path / "whole.star")
    assert star.load(tmp_path / "whole.star").group_effects().equals(post.group_effects())
    post.save(tmp_path / "bare.star", rows=False)
    assert_allclose(star.load(tmp_path / "bare.star").predict(data), post.predict())
    assert b"p001" not in b"".join(members(tmp_path / "bare.star").values())


def test_crossed_and_nested_groupings_have_the_stated_density():
    """The sampler's variables are a shifted and scaled form of the effects, so Jacobians count."""
    data = panel(12, 4, slope_sd=0.5).assign(
        site=lambda d: d.index // 12, rater=lambda d: d.index % 5
    )
    model = sqrt_model("y ~ t + (1 + t | id) + (1 | site) + (1 | rater)", data).to_pymc()
    names = [
        "beta",
        "sigma",
        *(f"{g}_{p}" for g in ("id", "site", "rater") for p in ("root", "effects")),
    ]
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    function, rng = interpreted(model, [*outputs, model.logp()]), np.random.default_rng(0)
    point = {v.name: rng.normal(size=v.type.shape) for v in model.value_vars}
    is_effect = {
        name: "_raw_" in name and "corr" not in name and "__" not in name for name in point
    }
    other = {k: v + is_effect[k] * rng.normal(size=v.shape) for k, v in point.items()}

    def stated(beta, sigma, *groups):
        mu, total = beta[0] + beta[1] * data.t, 0
        for name, R, b in zip(("id", "site", "rater"), groups[::2], groups[1::2], strict=True):
            own = b[data[name].factorize(sort=True)[0]]
            mu = mu + own[:, 0] + (own[:, 1] * data.t if name == "id" else 0)
            total += stats.multivariate_normal.logpdf(b, cov=R @ R.T).sum()
        z = stats.norm(mu, sigma)
        low, high = z.logsf(SQRT_CUTS[data.y]), z.logsf(SQRT_CUTS[data.y + 1])
        return total + np.sum(low + np.log(-np.expm1(high - low)))

    (*one, first), (*two, second) = function(point), function(other)
    assert first - second == pytest.approx(stated(*one) - stated(*two), rel=1e-8)


def test_the_priors_ignore_units():
    found = []
    for unit in (1, 1000):
        model = sqrt_model("y ~ t + (1 + t | id)", panel(12).assign(t=lambda d, k=unit: d.t * k))
        built = model.to_pymc()
        outputs = built.replace_rvs_by_values([built["id_sd"]])
        point = {v.name: np.full(v.type.shape, 0.3) for v in built.value_vars}
        sd, logp = interpreted(built, [*outputs, built.logp()])(point)
        found.append([sd[0], sd[1] * unit, logp])
    assert_allclose(*found, rtol=1e-4)
