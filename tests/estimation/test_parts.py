"""sigma=, hurdle= and y_min= against R and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.monte_carlo import FALSE_ALARM, TIE_BREAKS, ks_p_value
from tests.references import STUDIES, table

DATA = table("design").assign(f=lambda d: d.w.round())
WEIGHTS = [("plain", {}), ("weighted", {"frequency_weights": "f"})]


def model(formula="y ~ x + g", data=DATA, **options):
    return star.Regression(formula, data, **{"transformation": "sqrt", "y_max": 12} | options)


@pytest.mark.parametrize(("name", "options"), WEIGHTS)
def test_sigma_against_clm(name, options):
    expected = STUDIES["sigma"][name]
    fit = model(transformation=star.Cutpoints(expected["cuts"]), sigma="~ x + g", **options).fit()
    assert list(fit.params.index[4:]) == ["sigma~x", "sigma~g[T.b]", "sigma~g[T.c]"]
    assert fit.llf == pytest.approx(expected["loglik"], abs=1e-6)
    assert_allclose([fit.sigma, *fit.params], [1, 0, *expected["coef"]], atol=1e-6)


@pytest.mark.parametrize(("name", "options"), WEIGHTS)
@pytest.mark.parametrize("method", ["newton", "em"])
def test_the_hurdle_against_glm_and_survreg(name, options, method):
    expected, fit = STUDIES["hurdle"][name], model(hurdle="~ x", **options).fit(method)
    assert list(fit.params.index[4:]) == ["hurdle~Intercept", "hurdle~x"]
    assert fit.llf == pytest.approx(expected["loglik"], abs=1e-6)
    assert fit.aic == pytest.approx(14 - 2 * expected["loglik"], abs=1e-5)
    assert_allclose([fit.sigma, *fit.params], [expected["sigma"], *expected["coef"]], atol=1e-5)
    assert_allclose(fit.bse[:4], expected["se"], rtol=1e-5)


def test_predictions_follow_both_parts(seed):
    fit = model("y ~ x", hurdle="~ x", sigma="~ x").fit()
    (a, b, gamma, c, d), x = fit.params, DATA.x.to_numpy()[:, None]
    cuts = np.r_[-np.inf, 2 * (np.sqrt(np.arange(2, 13)) - 1), np.inf]
    positive = np.diff(stats.norm.cdf(cuts, a + b * x, fit.sigma * np.exp(gamma * x)))
    pmf = np.hstack([stats.norm.sf(c + d * x), stats.norm.cdf(c + d * x) * positive])
    counts = np.arange(13)
    assert_allclose(fit.predict(kind="pmf"), pmf, atol=1e-12)
    assert_allclose(fit.predict(), pmf @ counts)
    assert_allclose(fit.predict(kind="variance"), pmf @ counts**2 - (pmf @ counts) ** 2)
    assert_allclose(fit.predict(kind="quantile", q=0.7), (pmf.cumsum(axis=1) < 0.7).sum(axis=1))
    assert fit.log_score().sum() == pytest.approx(fit.llf)
    simulated = fit.simulate(replicates=250, random_seed=seed).to_numpy().ravel()
    assert stats.chisquare(np.bincount(simulated), 250 * pmf.sum(axis=0)).pvalue > FALSE_ALARM
    assert ks_p_value(fit.residuals(replicates=TIE_BREAKS, random_seed=seed), "norm") > 0.01


@pytest.mark.parametrize("transformation", ["np", "pois", "neg-bin", "box-cox", "joint"])
def test_the_positive_part_is_a_model_with_y_min(transformation):
    whole = model(hurdle=True, transformation=transformation).fit()
    positive = model(data=DATA[DATA.y > 0], y_min=1, transformation=transformation).fit()
    probit = model("any ~ x + g", y_max=1).fit()
    assert_allclose(whole.params, [*positive.params, *probit.params], atol=1e-7)
    assert whole.aic == pytest.approx(positive.aic + probit.aic)
    assert positive.predict(kind="pmf")[0].max() == 0


def test_counts_below_y_min_are_refused():
    with pytest.raises(ValueError, match="y_min=1"):
        model(y_min=1)


@pytest.mark.parametrize(
    ("rare", "options", "message"),
    [
        (DATA.y == 0, {"hurdle": "~ rare"}, "hurdle.*rare"),
        (DATA.y.between(3, 6), {"hurdle": "~ rare"}, "hurdle.*rare"),
        (DATA.y <= 1, {"formula": "y ~ rare", "hurdle": "~ x"}, "positive counts.*rare"),
        (DATA.y == 0, {"sigma": "~ rare"}, "rare"),
    ],
)
def test_separation_is_named(rare, options, message):
    with pytest.raises(ValueError, match=message):
        model(data=DATA.assign(rare=rare & (DATA.psu < 9)), **options).fit()
