"""Smooths in a model whose sigma has predictors, where a few rows may carry part of a curve."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pymc_star as star
from pymc_star.estimation.boundedness import NoMaximumError
from pymc_star.estimation.light_penalties import Unpenalised
from pymc_star.estimation.smoothness import Bends
from pymc_star.frequentist.smooth_notes import _leverages
from tests.marks import any_moved

any_few_rows = pytest.mark.filterwarnings("ignore:.* rests on very few rows near")


def noise(seed, n=300):
    """Counts that depend on nothing, beside a skewed predictor."""
    rng = np.random.default_rng(seed)
    y = np.floor(np.exp(rng.normal(1, 0.6, n))).astype(int)
    return pd.DataFrame({"y": y, "x": rng.lognormal(size=n), "group": np.arange(n) % 30})


@any_few_rows
def test_smooths_are_judged_by_the_information_of_a_sigma_whose_inverse_is_linear():
    data = noise(0).assign(x=lambda d: d.x.clip(upper=3))
    model = star.Regression("y ~ s(x, k=3)", data, sigma="~ s(x, k=3)", transformation="log")
    (fit,) = model.fit()._state.part_fits("This")
    objective = fit.objective
    latent = objective.latent(fit.point)
    y = objective.data.y
    with np.errstate(divide="ignore"):
        edges = (np.log([y, y + 1]) - latent.mu) / latent.sigma
    X = objective.data.X @ objective.basis.matrix * objective.typical_sd(fit.point)
    W = objective.sigma_basis.design

    def log_likelihood(step):
        stretch = 1 + step[3] - W @ step[4:]
        low, high = edges * stretch - X @ step[:3] / latent.sigma
        return np.log(norm.cdf(high) - norm.cdf(low)).sum()

    def second_difference(a, b):
        along = log_likelihood(a + b) + log_likelihood(-a - b)
        return (along - log_likelihood(a - b) - log_likelihood(b - a)) / (4 * 2e-4**2)

    steps = 2e-4 * np.eye(6)
    expected = [[-second_difference(a, b) for a in steps] for b in steps]
    information = fit.for_smoothing.evaluation.information
    assert_allclose(information - objective.penalty(fit.point).information, expected, atol=1e-3)


@any_moved
@any_few_rows
@pytest.mark.parametrize("groups", ["", " + (1 | group)"])
def test_the_information_without_penalties_is_never_negative(groups):
    for replicate in range(4):
        options = {"sigma": "~ s(x)", "transformation": "log"}
        fit = star.Regression("y ~ s(x)" + groups, noise(replicate), **options).fit()
        smoothing = fit._state.smoothing
        bends = Unpenalised.of(smoothing, fit.params.to_numpy())
        assert np.linalg.eigvalsh(bends.quadratic.information).min() > -1e-9
        assert fit._state.df == pytest.approx(smoothing.effective_df.sum() + 1 + bool(groups), 0.01)


@any_moved
@any_few_rows
def test_the_penalties_are_chosen_by_the_information_that_gives_the_effective_df():
    data = noise(0).assign(y=lambda d: np.floor(d.y * (2 + np.sin(d.x))))
    state = star.Regression("y ~ s(x)", data, sigma="~ s(x)", transformation="log").fit()._state
    (part,) = state.part_fits("This")
    search = Bends(part.objective, part.solution)
    strengths = np.repeat(search.strengths, 8)
    covariance = np.linalg.inv(search._quadratic.with_prior(strengths).information)
    bends = np.concatenate([smooth.bends for smooth in state.smoothing.smooths])
    assert_allclose(
        state.smoothing.effective_df[bends], 1 - strengths * np.diag(covariance), 0, 1e-6
    )


def with_outliers(copies):
    """The counts of `noise`, and copies of a row with a typical count that lies far out in x."""
    far = pd.DataFrame({"y": 3, "x": 100.0, "group": 0, "n": 1}, index=range(copies))
    return pd.concat([noise(0).assign(n=1), far], ignore_index=True)


@pytest.mark.parametrize("options", [{}, {"hurdle": "~ 1"}, {"sampling_weights": "n"}])
@pytest.mark.parametrize("copies", [1, 3])
def test_a_curve_of_sigma_that_rests_on_a_few_rows_warns_of_their_place(copies, options):
    model = star.Regression("y ~ 1", with_outliers(copies), sigma="~ s(x)", **options)
    with pytest.warns(UserWarning, match=r"Sigma rests on very few rows near x = 100\."):
        fit = model.fit()
    assert "very few rows near" in " ".join(str(fit.summary()).split())


@any_moved
def test_a_plain_term_of_sigma_warns_only_beside_a_smooth_of_its_variable():
    data = with_outliers(1).assign(x=lambda d: d.x + 1000)
    star.Regression("y ~ x + s(group)", data, sigma="~ x").fit()
    with pytest.warns(UserWarning, match="very few rows near x = 1100"):
        star.Regression("y ~ s(x)", data, sigma="~ x").fit()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sigma_that_falls_to_zero_is_refused_by_name(monkeypatch):
    """The outlying rows all have one count. From bent curves, sigma can fall to 1e-14 there."""
    monkeypatch.setattr("pymc_star.estimation.smoothness.STIFFNESS_BESIDE_SIGMA", 1)
    far = pd.DataFrame({"x": [12, 14, 100]})
    refusals = []
    for replicate in range(12):
        data = pd.concat([noise(replicate), far], ignore_index=True)
        data.loc[data.x > 6, "y"] = 3
        try:
            fit = star.Regression("y ~ s(x)", data, sigma="~ s(x)").fit()
        except NoMaximumError as error:
            refusals.append(str(error))
        else:
            assert np.isfinite(fit.bse).all() or not fit.converged
    assert refusals
    assert all("sigma" in refusal for refusal in refusals)


def test_clipping_the_outlier_or_a_frequency_of_many_rows_there_gives_no_warning(recwarn):
    data = with_outliers(1)
    star.Regression("y ~ 1", data, sigma="~ s(np.clip(x, 0, 3))").fit()
    common = data.assign(n=30)
    star.Regression("y ~ 1", common, sigma="~ s(x)", frequency_weights="n").fit()
    assert not recwarn


def test_the_leverages_on_a_plain_term_are_those_of_least_squares_on_the_repeated_rows():
    data = noise(0).assign(x=lambda d: d.x.clip(upper=4), n=lambda d: 1 + d.group % 4)
    state = star.Regression("y ~ s(x)", data, sigma="~ x", frequency_weights="n").fit()._state
    repeated = np.repeat(data.x, data.n)
    expected = (data.x - repeated.mean()) ** 2 / (len(repeated) * repeated.var(ddof=0))
    positions = state.data.coefficients.find("sigma~x")
    assert_allclose(_leverages(state.data, state.smoothing, positions), expected)
