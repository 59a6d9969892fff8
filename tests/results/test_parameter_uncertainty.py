"""Simulations and prediction intervals of a fit that allow for the uncertainty of its estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_star as star
from tests.marks import exhaustive_cases
from tests.references import survey

DATA = survey().assign(id=np.arange(300) // 5, psu=np.arange(300) % 30)
OPTIONS = {
    "np": {},
    "joint": {"transformation": "joint"},
    "box-cox": {"transformation": "box-cox"},
    "hurdle": {"hurdle": True},
    "sigma": {"sigma": "~ x"},
    "design": {"sampling_weights": "w", "cluster": "psu"},
}


@pytest.mark.parametrize("transformation", ["np", "joint", "box-cox"])
def test_simulated_shares_vary_as_a_binomial_estimate_does(transformation, seed):
    """Without predictors P(y = 0) is a sample share, whose variance is p (1 - p) / n."""
    fit = star.Regression("y ~ 1", DATA, y_max=30, transformation=transformation).fit()
    new = DATA.iloc[np.arange(3000) % 300]
    share = (DATA["y"] == 0).mean()
    for uncertainty, variance in [(False, 1 / 3000), (True, 1 / 3000 + 1 / 300)]:
        counts = fit.simulate(new, replicates=1000, uncertainty=uncertainty, random_seed=seed)
        expected_sd = np.sqrt(share * (1 - share) * variance)
        assert (counts == 0).mean().std() == pytest.approx(expected_sd, rel=0.12)


@pytest.mark.parametrize("name", OPTIONS)
def test_simulated_means_vary_by_the_standard_error_of_the_mean(name, seed):
    fit = star.Regression("y ~ x + g", DATA, y_max=30, **OPTIONS[name]).fit()
    new = DATA.iloc[np.zeros(2000, dtype=int)]
    means = fit.simulate(new, replicates=1000, uncertainty=True, random_seed=seed).mean()
    from_parameters = fit.margins(data=new[:1])["std_error"].item() ** 2
    from_counts = fit.predict(new[:1], "variance").item() / len(new)
    assert means.std() == pytest.approx(np.sqrt(from_parameters + from_counts), rel=0.15)


def test_a_prediction_interval_widens_as_that_of_a_linear_regression(seed):
    """Large counts under the identity are a linear regression, with the variance s^2 (1 + h)."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = {"x": x, "y": np.floor(50_000 + 300 * x + rng.normal(0, 1000, 200))}
    fit = star.Regression("y ~ x", data, transformation="identity").fit()
    new = {"x": [20.0]}
    leverage = 1 / 200 + (20 - x.mean()) ** 2 / ((x - x.mean()) ** 2).sum()
    for uncertainty, variance in [(False, 1), (True, 1 + leverage)]:
        interval = fit.predict_interval(new, uncertainty=uncertainty, random_seed=seed).iloc[0]
        expected = 2 * stats.norm.ppf(0.975) * fit.sigma * np.sqrt(variance)
        assert interval["upper"] - interval["lower"] == pytest.approx(expected, rel=0.04)
        assert interval["estimate"] == pytest.approx(fit.predict(new).item())


@pytest.mark.parametrize("terms", ["(1 | id)", *exhaustive_cases("(1 | id) + (1 | psu)")])
@pytest.mark.parametrize("conditional", [False, True])
def test_group_models_draw_repeatably_around_their_predictions(terms, conditional, seed):
    fit = star.Regression(f"y ~ x + {terms}", DATA, y_max=30).fit()
    new = pd.concat([DATA[:4], DATA[:2].assign(id=999)])
    options = {"conditional": conditional, "uncertainty": True, "random_seed": seed}
    counts = fit.simulate(new, replicates=600, **options)
    assert_frame_equal(counts, fit.simulate(new, replicates=600, **options))
    errors = counts.mean(axis=1) - fit.predict(new, conditional=conditional).to_numpy()
    assert (errors.abs() < 4 * counts.std(axis=1) / np.sqrt(600)).all()
    intervals = fit.predict_interval(new, level=0.5, **options)
    assert_allclose(intervals["upper"], counts.quantile(0.75, axis=1), atol=2)


def test_a_posterior_has_the_uncertainty_already(seed):
    model = star.Regression("y ~ x", DATA, y_max=30, transformation="sqrt")
    post = model.sample(method="independence", random_seed=seed)
    plain = post.predict_interval(DATA[:5])
    assert_frame_equal(post.predict_interval(DATA[:5], uncertainty=True), plain)
    plain = post.simulate(replicates=3, random_seed=seed)
    assert_frame_equal(post.simulate(replicates=3, random_seed=seed, uncertainty=True), plain)


def test_a_fit_saved_without_rows_draws_its_parameters(tmp_path, seed):
    fit = star.Regression("y ~ x", DATA, y_max=30).fit()
    fit.save(tmp_path / "fit.star", rows=False)
    options = {"replicates": 5, "uncertainty": True, "random_seed": seed}
    loaded = star.load(tmp_path / "fit.star")
    assert_frame_equal(loaded.simulate(DATA, **options), fit.simulate(DATA, **options))
