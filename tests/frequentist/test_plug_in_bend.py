"""The bend that a plug-in g gives to a strong straight line."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pymc_star as star
from pymc_star.frequentist.plug_in_bend import _noncentrality


def straight_line(slope, slope_of_log_sigma=0, power=1):
    """Counts whose log is straight in x. Every x meets the same normal quantiles, so no chance."""
    x, noise = np.meshgrid((np.arange(50) + 0.5) / 50, (np.arange(60) + 0.5) / 60)
    x = x**power
    latent = 4 + slope * x + 0.5 * np.exp(slope_of_log_sigma * x) * norm.ppf(noise)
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


def test_a_bend_of_the_hurdle_alone_is_tested_without_the_warning():
    data = straight_line(3.5)
    data.loc[::7, "y"] = 0
    fit = star.Regression("y ~ x", data, hurdle="~ s(x)").fit()
    assert fit.test("x", nonlinear=True).pvalue > 0.5


@pytest.mark.filterwarnings("ignore:The predictors are so strong")
@pytest.mark.parametrize(("power", "slope_of_log_sigma"), [(1, 0), (2, 0), (1, 0.5), (2, -0.5)])
def test_the_predicted_chi_square_is_near_the_one_that_np_finds(power, slope_of_log_sigma):
    data = straight_line(2, slope_of_log_sigma, power)
    true = star.Regression("y ~ x", data, sigma="~ x", transformation="log").fit()
    bent = star.Regression("y ~ cr(x, df=6, constraints='center')", data, sigma="~ x").fit()
    found = bent.test("x", nonlinear=True).statistic
    assert _noncentrality(true._state) == pytest.approx(found, rel=0.25)
