"""Margins and effects against averages of `predict`, and their errors against differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.marks import any_misfit, any_offset
from tests.references import panel, survey

DATA = survey(400).assign(
    smoker=lambda d: 1 + d.flag, kids=lambda d: d.age % 4, days=lambda d: 1.0 + d.age % 7
)


def fit(formula="y ~ x * g + bs(age, df=4)", data=DATA, **options):
    return star.Regression(formula, data, **{"y_max": 30} | options).fit()


def average(model, data=DATA, weights=None, at_least=None, **values):
    kind = {"kind": "exceedance", "at_least": at_least} if at_least else {}
    return np.average(model.predict(data.assign(**values), **kind), weights=weights)


@pytest.mark.parametrize("transformation", ["np", "pois", "log", "box-cox", "joint"])
@pytest.mark.parametrize("kind", ["sampling", "frequency", "precision"])
@pytest.mark.parametrize("at_least", [None, 14])
@any_misfit
def test_margins_are_averages_of_predictions(transformation, kind, at_least):
    model = fit(transformation=transformation, **{f"{kind}_weights": "w"})
    found = model.margins({"g": ["b", "a"], "age": [30, 60]}, by="flag", at_least=at_least)
    assert found.index.names == ["flag", "g", "age"]
    assert list(found.index[:3]) == [(False, "b", 30), (False, "b", 60), (False, "a", 30)]
    for (flag, g, age), row in found.iterrows():
        rows = DATA[DATA.flag == flag]
        weights = None if kind == "precision" else rows.w
        assert row.estimate == pytest.approx(average(model, rows, weights, at_least, g=g, age=age))
        assert 0 < row.lower < row.estimate < row.upper < (1 if at_least else 30)


def test_contrasts():
    model, at = fit(), {"g": ["a", "b"], "x": [0, 1]}
    m = model.margins(at).estimate.to_numpy()
    assert_allclose(model.margins(at, compare="reference").estimate, m[1:] - m[0])
    assert len(model.margins(at, compare="pairwise")) == 6
    ratio = model.margins(at, compare={"DiD": [1, -1, -1, 1]}, scale="ratio", p_values=True)
    assert ratio.estimate["DiD"] == pytest.approx(m[0] * m[3] / m[1] / m[2])
    effect = model.effects({"x": (0, 1)}, at={"g": ["a", "b"]}, compare="reference", scale="ratio")
    assert_allclose(effect.iloc[0, :4].astype(float), ratio.iloc[0, :4])
    other = DATA.iloc[:50].drop(columns=["y", "g"])
    assert model.margins({"g": "c"}, data=other).estimate.item() == pytest.approx(
        average(model, other, g="c")
    )


@pytest.mark.parametrize(
    ("formula", "asked", "label", "contrast", "low", "high"),
    [
        ("I(smoker == 1)", "smoker", "smoker", "True vs False", 2, 1),
        ("I(age >= 45) * x", "age", "age", "True vs False", 20, 60),
        ("C(np.digitize(age, [30, 50]))", "age", "age[2]", "2 vs 0", 20, 60),
        ("np.sqrt(kids)", "kids", "kids", "+1", DATA.kids, DATA.kids + 1),
        ("kids + I(kids > 0)", "kids", "kids", "+1", DATA.kids, DATA.kids + 1),
        ("bs(age, df=4)", {"age": (30, 60)}, "age", "60 vs 30", 30, 60),
        ("kids", {"kids": "+1"}, "kids", "+1", DATA.kids, DATA.kids + 1),
        ("g", {"g": "c"}, "g[a]", "a vs c", "c", "a"),
        ("days + offset(np.log(days))", {"days": (1, 2)}, "days", "2 vs 1", 1, 2),
    ],
)
@any_offset
def test_what_is_contrasted(formula, asked, label, contrast, low, high):
    model, name = fit(f"y ~ {formula}"), label.split("[")[0]
    row = model.effects(asked).loc[label]
    assert row.contrast == contrast
    expected = average(model, **{name: high}) - average(model, **{name: low})
    assert row.estimate == pytest.approx(expected)


@pytest.mark.parametrize("options", [{"offset": "days"}, {"sigma": "~ days", "hurdle": "~ days"}])
@any_offset
def test_a_slope_goes_through_every_use(options):
    model = fit("y ~ x * np.log(days)", **options)
    up, down = (average(model, days=DATA.days + h) for h in (1e-5, -1e-5))
    assert model.effects("days").estimate.item() == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_a_hurdle_splits_an_effect():
    model = fit("y ~ x + g", hurdle=True)
    pmf = {g: model.predict(DATA.assign(g=g), "pmf") for g in "ab"}
    any_days = {g: 1 - p[0] for g, p in pmf.items()}
    given = {g: p @ np.arange(31) / any_days[g] for g, p in pmf.items()}
    for part, expected in {"any": any_days, "positive": given}.items():
        found = model.effects("g", part=part).estimate["g[b]"]
        assert found == pytest.approx((expected["b"] - expected["a"]).mean())


@pytest.mark.parametrize(
    "options",
    [
        {"transformation": "box-cox", "precision_weights": "w"},
        {"transformation": "joint", "sigma": "~ t + arm", "hurdle": "~ t"},
        {"formula": "y ~ t * arm + (1 + t | id)", "hurdle": "~ t + (1 | id)"},
    ],
)
@any_misfit
def test_errors_are_those_of_the_differenced_delta_method(options):
    data = panel(60, 6, slope_sd=0.6).assign(w=lambda d: 1 + d.t)
    model = fit(**{"formula": "y ~ t * arm", "data": data, "transformation": "sqrt"} | options)
    state = replace(model._state, few_groups=None)  # which adds to the delta method's variance
    model = type(model)(state)

    def moved(step):
        point = state.parameters
        return type(model)(replace(state, parameters=point.layout.unpack(point.vector + step)))

    for ask in (
        lambda f: f.margins({"t": [0, 2]}, by="arm"),
        lambda f: f.effects(at_least=5, scale="ratio"),
    ):
        slopes = [
            (ask(moved(1e-3 * step)).estimate - ask(moved(-1e-3 * step)).estimate) / 2e-3
            for step in state.cov_factor.T
        ]
        assert_allclose(ask(model).std_error, np.linalg.norm(slopes, axis=0), rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("transformation", ["np", "pois", "neg-bin"])
@any_misfit
def test_a_plug_in_g_adds_its_uncertainty(transformation, seed):
    law = stats.poisson(4) if transformation == "pois" else stats.nbinom(3, 0.5)
    rng, found = np.random.default_rng(seed), []
    for _ in range(2000):
        x = rng.normal(size=300)
        z = 0.5 * x + rng.normal(size=300)
        y = np.minimum(law.ppf(stats.norm.cdf(z / np.sqrt(1.25))), 30)
        model = fit("y ~ x", {"y": y, "x": x}, transformation=transformation)
        found.append(model.margins(at_least=6).iloc[0, :2])
    estimate, error = np.transpose(found)
    # They differ by up to 9%, and the Monte Carlo error is 1.5%.
    assert np.sqrt(np.mean(error**2)) == pytest.approx(estimate.std(), rel=0.15)


def test_many_rows_are_interpolated_without_loss():
    data = survey(30_000)
    for options in ({}, {"sigma": "~ x"}):
        model = fit("y ~ x + g", data, **options)
        found = model.margins({"g": ["a", "b"]}).estimate
        assert_allclose(found, [average(model, data, g=g) for g in "ab"], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"g": "z"}}, "'z'"),
        ({"at": {"agee": 30}}, "Did you mean 'age'"),
        ({"by": "flagg"}, "flag"),
        ({"at": {"g": ["a", "b"]}, "compare": {"d": [1, -1, 0]}}, "needs 2 weights"),
        ({"scale": "ratio"}, "compare="),
        ({"at_least": 31}, "y_max"),
        ({"part": "positive"}, "hurdle="),
        ({"conditional": True}, "group"),
    ],
)
def test_wrong_questions_are_refused(options, message):
    with pytest.raises((ValueError, KeyError), match=message):
        fit().margins(**options)
