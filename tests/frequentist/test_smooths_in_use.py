"""Smooth terms together with imputation, influence and the other terms of a model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.frequentist.test_smooths import DATA
from tests.marks import any_misfit, any_moved
from tests.references import sqrt_model

pytestmark = any_misfit


def imputed_fits(formula, **options):
    """Fits to tables that differ only in one row's x, which sets the last knot."""
    tables = [DATA.assign(x=DATA.x.mask(DATA.index == 0, top)) for top in (1.0, 1.3, 2.0, 4.0)]
    return [sqrt_model(formula, table, **options).fit() for table in tables]


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("term", ["s(x)", "s(x, by=sex)", "s(x.abs())", "s(1e9 * x)"])
def test_one_imputed_value_that_moves_the_knots_does_not_hide_a_curve(term, nonlinear):
    fits = imputed_fits(f"y ~ {term}")
    assert max(fit.test("x", nonlinear=nonlinear).pvalue for fit in fits) < 1e-4
    pooled = star.pool(fits).test("x", nonlinear=nonlinear).pvalue
    assert pooled < 0.05
    backwards = star.pool(fits[::-1]).test("x", nonlinear=nonlinear).pvalue
    assert backwards == pytest.approx(pooled, rel=1e-4, abs=1e-14)


def test_pooled_curves_of_every_part_are_saved_without_rows(tmp_path):
    pooled = star.pool(imputed_fits("y ~ s(x, period=1.1)", hurdle="~ s(x, by=sex)"))
    pooled.save(tmp_path / "pooled.star", rows=False)
    p_values = star.load(tmp_path / "pooled.star").coef_table().p_value
    assert_allclose(p_values, pooled.coef_table().p_value)
    assert p_values["hurdle~s(x, by=sex)[f]"] < 1e-4


@pytest.mark.parametrize("k", [5, 30])
def test_a_straight_smooth_has_the_cooks_distances_of_a_line(k):
    fit = sqrt_model(f"y ~ s(z, k={k})", DATA).fit()
    assert fit.coef_table(method="wald").edf.max() < 1.01
    line = sqrt_model("y ~ z", DATA).fit()
    distances = [star.diagnostics.influence(each).cooks_distance for each in (fit, line)]
    assert_allclose(*distances, rtol=0.05, atol=1e-5)


@pytest.mark.parametrize("terms", ["s(x, by=z)", "bs(x, df=4) * z"])
def test_a_multiplier_is_not_credited_with_the_bend_of_another_variable(terms):
    with pytest.raises(ValueError, match="only multiplies one"):
        sqrt_model(f"y ~ {terms}", DATA).fit().test("z", nonlinear=True)
    fit = sqrt_model("y ~ s(z) + " + terms.replace("*", ":"), DATA).fit()
    assert fit.test("z", nonlinear=True) == fit.test("s(z)", nonlinear=True)


@pytest.mark.parametrize(
    ("by", "too_little", "enough"),
    [
        ("C(w)", "w", "C(w, Sum)"),
        ("z", "I(z > 0)", "s(z)"),
        ("z > 0", "s(z)", "I(z > 0)"),
    ],
)
def test_a_term_that_cannot_stand_for_by_gives_a_warning(by, too_little, enough, recwarn):
    sqrt_model(f"y ~ s(x, by={by}) + {enough}", DATA)
    assert not recwarn
    with pytest.warns(UserWarning, match="no term lets its height vary"):
        sqrt_model(f"y ~ s(x, by={by}) + {too_little}", DATA)


def test_two_columns_in_by_are_refused():
    with pytest.raises(ValueError, match="by= must be one column"):
        sqrt_model("y ~ s(x, by=[sex, w])", DATA)


def test_a_pooled_test_of_a_spline_whose_knots_move_gives_a_warning():
    pooled = star.pool(imputed_fits("y ~ bs(x, df=5) + z"))
    with pytest.warns(UserWarning, match="its own knots to 'bs"):
        pooled.test("x")
    assert pooled.test("z").pvalue < 0.05
    fixed = "y ~ bs(x, knots=[0.3, 0.6], lower_bound=0, upper_bound=4)"
    assert star.pool(imputed_fits(fixed)).test("x").pvalue < 0.05


@pytest.mark.parametrize(
    ("term", "message"),
    [("s(np.log(x))", r"\b1 row"), ("s(x, period='a')", "period must be a positive number")],
)
def test_what_a_smooth_cannot_take_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        sqrt_model(f"y ~ {term}", DATA.assign(x=DATA.x.mask(DATA.index == 0, 0)))


def bowl_that_confounds(seed, depth=0.3):
    """Counts with a faint bowl in x. The treatment has no effect, and is likelier at x's ends."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 1000)
    treated = 1 * (rng.random(1000) < np.where(abs(x) > 0.55, 0.95, 0.05))
    latent = 2.5 + depth * x**2 + rng.normal(size=1000)
    y = np.minimum(np.maximum(latent, 0) ** 2, 30).astype(int)
    return pd.DataFrame({"y": y, "x": x, "treated": treated, "site": np.arange(1000) % 12})


@pytest.mark.parametrize("groups", ["", " + (1 | site)"])
def test_a_profile_beside_a_smooth_allows_for_the_choice_of_its_penalty(groups):
    data = bowl_that_confounds(0, depth=0).assign(z=lambda d: np.cos(np.arange(len(d))))
    fit = sqrt_model("y ~ s(x) + treated + z" + groups, data).fit()
    line = sqrt_model("y ~ x + treated + z" + groups, data).fit()
    assert fit.bse["treated"] > 1.2 * line.bse["treated"]

    # With so many rows the likelihood is quadratic, so its ratio is Wald's statistic.
    columns = ["p_value", "lower", "upper"]
    profile, wald = (fit.coef_table(method=m).loc["treated", columns] for m in ("profile", "wald"))
    assert_allclose(profile, wald, rtol=0.02)
    for hypothesis in (["treated", "z"], "treated = 0.4, z = 0.1"):
        profile_test, wald_test = (fit.test(hypothesis, method=m) for m in ("profile", "wald"))
        assert np.log(profile_test.pvalue) == pytest.approx(np.log(wald_test.pvalue), rel=0.03)
    assert fit.test(f"treated = {profile.upper}").pvalue == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(
    ("terms", "curve"),
    [
        ("s(np.log(x + 0.1))", "s(np.log(x + 0.1))"),
        ("s(x * z)", "s(x * z)"),
        ("s(x) + I(x ** 2)", "I(x ** 2)"),
        ("bs(x, df=4) + I(x > 0.5)", "I(x > 0.5)"),
    ],
)
@any_moved
def test_a_test_of_straightness_names_what_can_still_bend(terms, curve):
    fit = sqrt_model(f"y ~ {terms}", DATA).fit()
    with pytest.warns(UserWarning, match="not a test that the model is straight in 'x'") as caught:
        test = fit.test("x", nonlinear=True)
    assert f"since {curve!r} can" in str(caught[0].message)
    assert fit.test(fit.terms[0], nonlinear=True) == test


@pytest.mark.parametrize("terms", ["s(center(x) / 10)", "s(x) + x:z", "s(x) + I(x * z)"])
def test_lines_in_the_variable_leave_a_test_of_straightness_alone(terms):
    assert sqrt_model(f"y ~ {terms}", DATA).fit().test("x", nonlinear=True).pvalue < 1e-4


def test_a_smooth_of_a_dates_days_has_the_test_of_those_days():
    data = DATA.assign(days=(300 * DATA.x).round())
    data["date"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(data.days, "D")
    of_date = sqrt_model("y ~ s(date.dt.day_of_year)", data).fit().test("date", nonlinear=True)
    of_days = sqrt_model("y ~ s(days)", data).fit().test("days", nonlinear=True)
    assert of_date.statistic == pytest.approx(of_days.statistic)


def test_a_sigma_that_joint_holds_is_not_given_an_error_of_rounding():
    fit = star.Regression("y ~ z", DATA, y_max=30, transformation="joint", sigma="~ s(x)").fit()
    assert "held fixed, to set the scale" in str(fit.summary())


@pytest.mark.parametrize("term", ["s(day, period=365)", "s(day / 365, period=1)", "s(day % 365)"])
def test_the_note_on_k_follows_the_place_in_the_cycle(term):
    rng = np.random.default_rng(0)
    years = rng.integers(3650, size=3000) / 365
    for signal, has_note in (
        (0.7 * np.sin(16 * np.pi * years), True),
        (0.5 * np.sin(2 * np.pi * years) + years / 10, False),
    ):
        y = np.minimum(np.maximum(2.5 + signal + rng.normal(size=3000), 0) ** 2, 30).astype(int)
        fit = sqrt_model(f"y ~ {term}", pd.DataFrame({"y": y, "day": 365 * years})).fit()
        assert ("is too small for" in " ".join(str(fit.summary()).split())) == has_note


@pytest.mark.parametrize("robust", [False, True])
def test_a_curve_that_is_read_beyond_its_own_levels_rows_warns(robust):
    data = DATA[(DATA.sex == "m") | (DATA.x < 0.5)]
    fit = sqrt_model("y ~ s(x, by=sex)", data).fit()
    women = data.x[data.sex == "f"]
    message = f"own level of 'sex': 'f' has {women.min():.6g} to {women.max():.6g}. Out"
    for options in ({"at": {"x": 0.8}}, {"at": {"x": 0.8}, "by": "sex"}, {"at": {"sex": "f"}}):
        with pytest.warns(UserWarning, match=message):
            fit.margins(**options, robust=robust)
    for change in ("sex", {"x": (0.2, 0.8)}):
        with pytest.warns(UserWarning, match=message):
            fit.effects(change, robust=robust)
    with pytest.warns(UserWarning, match=message):
        fit.margins(data=data.assign(sex="f", x=0.8))
    fit.margins(data=data.assign(sex="m", x=0.8))
    fit.margins({"x": 0.8, "sex": "m"}, robust=robust)
    fit.margins(by="sex", robust=robust)
    fit.effects("sex", at={"x": 0.3}, robust=robust)
    fit.effects("x", robust=robust)


def test_a_curve_that_is_read_before_its_own_levels_rows_warns():
    fit = sqrt_model("y ~ s(x, by=sex)", DATA[(DATA.sex == "m") | (DATA.x > 0.5)]).fit()
    with pytest.warns(UserWarning, match="own level of 'sex': 'f' has 0.5"):
        fit.margins({"x": [0.2, 0.8]})


def test_imputed_tables_with_different_numbers_of_values_need_one_k():
    tables = [DATA.assign(level=(DATA.x * n).astype(int)) for n in (5, 6)]
    with pytest.raises(ValueError, match=r"Give s\(\) a k= no larger"):
        star.pool([sqrt_model("y ~ s(level)", table).fit() for table in tables])
    pooled = star.pool([sqrt_model("y ~ s(level, k=5)", table).fit() for table in tables])
    assert 1 < pooled.coef_table().edf["s(level, k=5)"] < 4


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_curve_that_was_taken_for_a_line_is_freed_while_another_is_tested(is_weighted):
    """With one bend, u and I are those of a regression on the other's columns, lightly ridged."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    z = x + rng.normal(0, 0.05, 4000)
    y = np.floor(5000 + 100 * (0.15 * z**2 + rng.normal(size=4000))).astype(int)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "w": 1.0})
    options = {"transformation": "identity", "sampling_weights": "w" if is_weighted else None}
    fit = star.Regression("y ~ s(x, k=3) + s(z, k=3)", data, **options).fit()
    table = fit.coef_table(method="wald")
    other, tested = table.edf.dropna().sort_values().index
    assert table.edf[other] < 1.01

    X = pd.DataFrame(fit._state.data.X, columns=fit.params.index)
    bend = X.pop(f"{tested}[bend1]")
    others_bend = X[f"{other}[bend1]"]
    ridge = np.diag((X.columns == others_bend.name) * 0.01 * (others_bend @ others_bend))
    left = bend - X @ np.linalg.solve(X.T @ X + ridge, X.T @ bend)
    statistic = (left @ (y - y.mean())) ** 2 / (left @ bend) / fit.sigma**2
    pvalue = fit.test(tested, nonlinear=True).pvalue
    assert stats.chi2.isf(pvalue, 1) == pytest.approx(statistic, rel=0.05)


def test_the_test_of_a_bend_takes_the_unbiased_variance_of_few_rows():
    x = np.linspace(-1, 1, 20)
    y = np.floor(5000 + 100 * (0.3 * x**2 + np.sin(40 * x))).astype(int)
    data = pd.DataFrame({"y": y, "x": x})
    fit = star.Regression("y ~ s(x, k=3)", data, transformation="identity").fit()
    X = fit._state.data.X
    (about_the_line,) = np.linalg.lstsq(X[:, :2], y)[1]
    (about_the_curve,) = np.linalg.lstsq(X, y)[1]
    statistic = (about_the_line - about_the_curve) / (about_the_line / 18)
    pvalue = fit.test("x", nonlinear=True).pvalue
    assert stats.chi2.isf(pvalue, 1) == pytest.approx(statistic, rel=0.03)
