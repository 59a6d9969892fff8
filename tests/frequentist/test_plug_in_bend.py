"""The bend that a plug-in g gives to a strong straight line."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, uniform

import pymc_star as star
from pymc_star.frequentist.plug_in_bend import _noncentrality


def straight_line(slope, shape=uniform, n=3000):
    """Counts whose log is straight in x. Every x meets the same normal quantiles, so no chance."""
    x, noise = np.meshgrid(shape.ppf((np.arange(n // 60) + 0.5) / (n // 60)), np.arange(60))
    latent = 4 + slope * x + 0.5 * norm.ppf((noise + 0.5) / 60)
    return pd.DataFrame({"y": np.floor(np.exp(latent)).ravel(), "x": x.ravel()})


@pytest.mark.parametrize("spline", ["s(x)", "cr(x, df=4, constraints='center')"])
def test_a_bend_that_np_invents_is_warned_of(spline):
    fit = star.Regression(f"y ~ {spline}", straight_line(3.5)).fit()
    for result in (fit, star.pool([fit, fit])):
        with pytest.warns(UserWarning, match="'np' can bend a straight line"):
            assert result.test("x", nonlinear=True).pvalue < 0.05


@pytest.mark.parametrize(("slope", "transformation"), [(3.5, "log"), (3.5, "joint"), (1, "np")])
def test_a_weak_predictor_or_another_g_finds_no_bend_and_gives_no_warning(slope, transformation):
    fit = star.Regression("y ~ s(x)", straight_line(slope), transformation=transformation).fit()
    assert fit.test("x", nonlinear=True).pvalue > 0.5


@pytest.mark.parametrize("power", [1, 2])
def test_the_predicted_chi_square_is_near_that_of_the_exact_normal_scores(power):
    data = straight_line(1.5).assign(x=lambda d: d.x**power)
    fit = star.Regression("y ~ x", data, transformation="log").fit()
    means = (fit.params["x"] * data.x[:50] / fit.sigma).to_numpy()

    # A row's mean normal score in the mixture of all rows is what a plug-in g makes of its mean.
    noise, weights = np.polynomial.hermite_e.hermegauss(15)
    mixture = norm.cdf((means[:, None] + noise)[..., None] - means).mean(axis=2)
    scores = norm.ppf(mixture) @ weights / weights.sum() * np.sqrt(1 + means.var())
    off_a_line = scores - np.polyval(np.polyfit(means, scores, 1), means)
    assert _noncentrality(fit._state) == pytest.approx(3000 * off_a_line.var(), rel=0.5)
