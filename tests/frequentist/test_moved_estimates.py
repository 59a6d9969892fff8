"""Predictors that are partly a curve in a smoothed variable, and take up some of that curve."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pymc_star as star
from pymc_star.estimation.light_penalties import LightFit
from pymc_star.results.moved_estimates import _along_the_curve
from tests.marks import any_moved


def value_in_note(result, name):
    """What a summary says that a coefficient would be with hardly any penalty, or None."""
    text = " ".join(str(result.summary()).split())
    found = re.search(rf"{name} would be (-?\d+\.\d+(e-\d+)?)", text)
    return found and float(found[1])


def noise_apart_from(X, rng):
    """Normal noise with no part along some columns, so that every seed gives about the same fit."""
    noise = rng.normal(size=len(X))
    return noise - X @ np.linalg.lstsq(X, noise)[0]


def exposure_that_follows_a_bowl(seed):
    """Counts so large that their model is least squares. The exposure is mostly a curve in x."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 2000)
    exposure = x**2 + rng.normal(0, 0.1, 2000)
    other = rng.normal(size=2000)

    X = np.column_stack([np.vander(x, 6), np.vander(exposure, 6), other])
    noise = noise_apart_from(X, rng)
    y = np.floor(5000 + 100 * (0.2 * x**2 + noise)).astype(int)
    return pd.DataFrame({"y": y, "x": x, "exposure": exposure, "other": other, "w": 1.0})


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_summary_names_a_coefficient_that_takes_up_a_smoothed_bend(weights):
    data = exposure_that_follows_a_bowl(0)
    options = {"transformation": "identity", "sampling_weights": weights}
    with pytest.warns(UserWarning, match="exposure would be"):
        fit = star.Regression("y ~ s(x, k=3) + exposure + other", data, **options).fit()

    # With one bend, a hundredth of its information as the penalty shrinks it by 1 / 1.01.
    X = pd.DataFrame(fit._state.data.X, columns=fit.params.index)
    bend = np.linalg.lstsq(X, data.y)[0][X.columns.get_loc("s(x, k=3)[bend1]")] / 1.01
    left = data.y - bend * X.pop("s(x, k=3)[bend1]")
    expected = np.linalg.lstsq(X, left)[0][X.columns.get_loc("exposure")]
    assert fit.params["exposure"] > expected + 10
    assert value_in_note(fit, "exposure") == pytest.approx(expected, abs=0.02)
    assert value_in_note(fit, "other") is None


@any_moved
def test_the_pooled_note_on_a_moved_coefficient_is_the_mean_of_the_tables():
    data = exposure_that_follows_a_bowl(0)
    tables = [data.assign(y=data.y + np.round(slope * data.exposure)) for slope in (0, 2, 4)]
    formula = "y ~ s(x, k=3) + exposure"
    fits = [star.Regression(formula, table, transformation="identity").fit() for table in tables]
    expected = np.mean([value_in_note(fit, "exposure") for fit in fits])
    assert value_in_note(star.pool(fits), "exposure") == pytest.approx(expected, abs=0.002)


def seasonal_model(terms):
    """Four years of days, whose counts follow the season. So does an exposure without effect."""
    rng = np.random.default_rng(0)
    day = np.arange(4 * 365)
    season = np.cos(2 * np.pi * day / 365)
    exposure = 3 * season + rng.normal(size=len(day))
    noise = noise_apart_from(np.column_stack([season, exposure, np.vander(day / 1460, 12)]), rng)
    y = np.floor(np.exp(2 + 0.12 * season + 0.4 * noise)).astype(int)
    data = pd.DataFrame({"y": y, "day": day, "exposure": exposure})
    return star.Regression(f"y ~ {terms}", data, transformation="log")


FIXED_SEASONS = "cr(day, df=29, constraints='center')"


def test_a_curve_with_many_turns_is_freed_as_far_as_a_fixed_spline():
    fixed = seasonal_model(f"exposure + {FIXED_SEASONS}").fit()
    with pytest.warns(UserWarning, match="exposure would be"):
        fit = seasonal_model("exposure + s(day, k=30)").fit()
    error = fixed.bse["exposure"]
    assert fit.params["exposure"] > fixed.params["exposure"] + 2 * error
    assert value_in_note(fit, "exposure") == pytest.approx(fixed.params["exposure"], abs=error / 20)


@any_moved
def test_a_smooth_exposure_is_tested_as_it_is_beside_a_fixed_spline():
    p_values = []
    for adjustment in ("s(day, k=30)", FIXED_SEASONS):
        model = seasonal_model(f"s(exposure) + {adjustment}")
        p_values.append(model.fit().test("exposure").pvalue)

    # The light penalty leaves a hundredth or two of a bias of three standard errors.
    smooth, fixed = norm.isf(np.divide(p_values, 2))
    assert smooth == pytest.approx(fixed, abs=0.06)


@pytest.mark.parametrize("term", ["exposure", "s(exposure)"])
def test_sample_warns_of_a_moved_estimate_before_it_draws(term):
    model = seasonal_model(f"{term} + s(day, k=30)")
    with pytest.raises(UserWarning, match=re.escape(f"{term} would")):  # warnings are errors here
        model.sample()


@pytest.mark.parametrize("weights", [{}, {"sampling_weights": "w"}])
def test_a_curve_that_takes_up_anothers_bend_is_named_with_its_shift_over_the_rows(weights):
    data = exposure_that_follows_a_bowl(0)
    formula = "y ~ s(x, k=3) + s(exposure, k=3)"
    with pytest.warns(UserWarning, match=r"smooths, s\(exposure, k=3\) would move by") as caught:
        fit = star.Regression(formula, data, transformation="identity", **weights).fit()
    reported = float(re.search(r"move by (\S+) standard", str(caught[0].message))[1])

    # The exposure's curve is a line, and the freed bend of x shrinks by 1 / 1.01.
    X = pd.DataFrame(fit._state.data.X, columns=fit.params.index)
    curve = X.filter(like="exposure")
    line, _ = curve.columns
    X = X.drop(columns="s(exposure, k=3)[bend1]")
    freed = np.linalg.lstsq(X, data.y)[0][X.columns.get_loc(line)]
    shifts = curve[line] * (freed - fit.params[line]) / 1.01
    variances = np.vecdot(curve @ fit.cov_params().loc[curve.columns, curve.columns], curve)
    assert reported == pytest.approx(np.sqrt(np.mean(shifts**2) / variances.mean()), abs=0.06)
    assert "s(exposure, k=3) would move" in " ".join(str(fit.summary()).split())


def test_a_row_with_a_frequency_counts_in_a_curves_shift_as_its_copies_do():
    data = exposure_that_follows_a_bowl(0)
    data["w"] = np.where(data.exposure.between(0.1, 0.7), 1, 20)
    metrics = []
    for rows, weights in ((data, "w"), (data.loc[data.index.repeat(data.w)], None)):
        options = {"transformation": "identity", "frequency_weights": weights}
        fit = star.Regression("y ~ s(exposure)", rows, **options).fit()
        contrasts = _along_the_curve(fit._state.data, *fit._state.smoothing.smooths)
        metrics.append(contrasts.T @ contrasts)
    np.testing.assert_allclose(*metrics, atol=1e-6)


def test_a_curve_is_not_said_to_be_moved_by_another_of_its_own_variable(recwarn):
    data = exposure_that_follows_a_bowl(0).assign(dose=lambda d: 1 + d.other / 10)
    data["y"] += np.round(100 * data.x**2 * data.dose)
    star.Regression("y ~ s(x) + s(x, by=dose)", data, transformation="identity").fit()
    assert not recwarn


@any_moved
def test_the_share_in_the_bends_of_a_curve_taken_for_a_line_is_the_partial_r_squared():
    data = exposure_that_follows_a_bowl(0)
    fit = star.Regression("y ~ s(x, k=3) + exposure", data, transformation="identity").fit()
    state = fit._state
    assert state.smoothing.effective_df.sum() == pytest.approx(3, abs=0.01)
    X = pd.DataFrame(state.data.X, columns=state.data.coefficients.columns)
    j = X.columns.get_loc("exposure")
    exposure = X.pop("exposure")
    (with_bend,) = np.linalg.lstsq(X, exposure)[1]
    (without,) = np.linalg.lstsq(X.drop(columns="s(x, k=3)[bend1]"), exposure)[1]
    light = LightFit.of(state.smoothing, state.parameters.coefficients)
    assert light.shares_in_bends[j] == pytest.approx(1 - with_bend / without, abs=0.003)


def test_a_curve_that_is_hardly_penalised_has_no_more_to_take():
    data = exposure_that_follows_a_bowl(0).assign(y=lambda d: d.y + np.round(1000 * d.x**2))
    fit = star.Regression("y ~ s(x, k=3) + exposure", data, transformation="identity").fit()
    light = LightFit.of(fit._state.smoothing, fit.params.to_numpy())
    assert np.abs(light.shares_in_bends).max() < 1e-8
    assert np.abs(light.shifts / fit.bse).max() < 1e-8


@pytest.mark.parametrize(("n_rows", "n_clusters"), [(60, 60), (600, 30)])
@pytest.mark.parametrize("term", ["exposure", "s(exposure)"])
def test_a_predictor_unrelated_to_the_curve_is_seldom_named(n_rows, n_clusters, term, recwarn):
    """With few rows, or few clusters, freeing 18 bends often moves a coefficient by chance."""
    cluster = np.arange(n_rows) % n_clusters
    for replicate in range(10):
        rng = np.random.default_rng(replicate)
        x, exposure, effect = rng.normal(size=(3, n_clusters))[:, cluster]
        y = rng.poisson(np.exp(2 + 0.1 * effect))
        data = pd.DataFrame({"y": y, "x": x, "exposure": exposure, "cluster": cluster})
        star.Regression(f"y ~ s(x, k=20) + {term}", data, cluster="cluster").fit()
    assert sum("hardly any penalty" in str(caught.message) for caught in recwarn) <= 1


def test_the_height_of_a_levels_curve_is_seldom_named_for_an_overlap_that_is_poor(recwarn):
    for replicate in range(10):
        rng = np.random.default_rng(replicate)
        is_male = rng.random(1000) < 0.5
        x = rng.normal(2 * is_male)
        data = pd.DataFrame({"y": rng.poisson(5, 1000), "x": x, "is_male": is_male})
        star.Regression("y ~ s(x, by=is_male)", data).fit()
    assert len(recwarn) <= 2


def test_a_confounded_predictor_is_named_though_it_multiplies_a_smooth():
    data = exposure_that_follows_a_bowl(0)
    formula = "y ~ s(x, k=3) + s(other, k=3, by=exposure)"
    with pytest.warns(UserWarning, match="exposure would be"):
        star.Regression(formula, data, transformation="identity").fit()


def test_a_level_that_follows_the_bends_of_its_own_curves_is_named():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    wave = np.sin(6 * np.pi * x)
    is_exposed = wave + 0.4 * rng.normal(size=2000) > 0
    y = np.floor(np.exp(2 + 0.2 * wave + rng.normal(size=2000)))
    data = pd.DataFrame({"y": y, "x": x, "is_exposed": is_exposed})
    with pytest.warns(UserWarning, match="is_exposed.* would be"):
        star.Regression("y ~ s(x, by=is_exposed)", data, transformation="log").fit()


@pytest.mark.parametrize("others", ["", " + s(a) + s(b) + s(c)", " + (1 | cluster)"])
def test_a_confounded_predictor_of_few_clusters_is_named_whatever_varies_within_them(others):
    rng = np.random.default_rng(0)
    cluster = np.arange(1440) % 24
    wave = np.sin(4 * np.pi * cluster / 23)
    data = pd.DataFrame(rng.random((1440, 3)), columns=[*"abc"]).assign(cluster=cluster)
    data["exposure"] = wave + 0.2 * (-1) ** cluster
    noise = 0.25 * np.cos(2 * cluster) + noise_apart_from(np.eye(24)[cluster], rng)
    data["y"] = np.floor(np.exp(2 + 0.25 * wave + noise))
    formula = "y ~ s(cluster) + exposure" + others
    with pytest.warns(UserWarning, match="exposure would be.* give them a group term"):
        star.Regression(formula, data, cluster="cluster", transformation="log").fit()
