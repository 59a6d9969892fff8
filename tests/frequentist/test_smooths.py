"""Smooth terms: their basis, their penalty, their tests, and what a reader sees of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize, stats

import pymc_star as star
from pymc_star.data.formula.smooth_basis import smooth
from tests.marks import any_misfit
from tests.references import SQRT_CUTS, sqrt_model

pytestmark = any_misfit


def curved(n=600, seed=0):
    """Counts from a square-root STAR model, with a sine in x for women alone."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.uniform(0, 1, n),
            "z": rng.normal(size=n),
            "sex": rng.choice(["f", "m"], n),
            "month": rng.integers(1, 13, n),
            "w": rng.integers(1, 4, n),
            "psu": rng.integers(0, 30, n),
        }
    )
    latent = 2 + 2 * np.sin(6 * data.x) * (data.sex == "f") + 0.5 * data.z + 2 * rng.normal(size=n)
    return data.assign(y=np.searchsorted(SQRT_CUTS, latent, "right") - 1)


DATA = curved()


def basis(x, state, **options):
    return np.column_stack(list(smooth(x, _state=state, **options).values()))


def log_likelihood(X, beta, sigma, y=DATA.y):
    mu = X @ beta
    upper = stats.norm.cdf(SQRT_CUTS[y + 1], mu, sigma)
    return np.log(upper - stats.norm.cdf(SQRT_CUTS[y], mu, sigma)).sum()


@pytest.mark.parametrize("period", [None, 1.0])
def test_the_penalty_is_the_integrated_squared_second_derivative(period):
    state = {}
    columns = basis(DATA.x**2, state, k=7, period=period)
    assert_allclose(columns.mean(axis=0), 0, atol=1e-14)
    knots = state["knots"]
    coefficients = np.cos(np.arange(columns.shape[1]))
    at_knots = basis(knots, state, period=period) @ coefficients
    if period:
        at_knots[-1] = at_knots[0]
    spline = interpolate.CubicSpline(knots, at_knots, bc_type="periodic" if period else "natural")
    assert_allclose(columns @ coefficients, spline(DATA.x**2), atol=1e-12)
    roughness, _ = integrate.quad(lambda t: spline(t, 2) ** 2, knots[0], knots[-1], points=knots)
    assert roughness * np.ptp(knots) ** 3 == pytest.approx(np.sum(coefficients[-5:] ** 2))


def test_a_curve_goes_on_straight_or_repeats():
    state = {}
    basis(DATA.x, state)
    last = state["knots"][-1]
    near, at, beyond, far = basis(last + np.array([-1e-6, 0, 1, 2]), state)
    assert_allclose(far - beyond, beyond - at, atol=1e-12)
    assert_allclose(beyond - at, (at - near) / 1e-6, atol=1e-6)
    fit = sqrt_model("y ~ s(month, period=12)", DATA).fit()
    assert_allclose(fit.predict({"month": [0.5, 13]}), fit.predict({"month": [12.5, 1]}))


def test_the_fit_maximises_the_penalised_and_the_marginal_likelihood():
    fit = sqrt_model("y ~ s(x, k=6)", DATA).fit()
    X = np.column_stack([np.ones(len(DATA)), basis(DATA.x, {}, k=6)])
    is_bend = np.arange(7) >= 2
    is_bend[-1] = False  # the last parameter is 1 / sigma

    def loss(theta, strength):
        penalty = strength * np.sum(theta[is_bend] ** 2) / 2
        return penalty - log_likelihood(X, theta[:-1] / theta[-1], 1 / theta[-1])

    def hessian(theta, strength):
        steps = np.diag(np.where(is_bend, 1e-1, 1e-3))
        differences = [
            [
                sum(a * b * loss(theta + a * u + b * v, strength) for a in (1, -1) for b in (1, -1))
                for u in steps
            ]
            for v in steps
        ]
        return differences / np.outer(np.diag(steps), np.diag(steps)) / 4

    def maximum(strength):
        point = ours
        for _ in range(4):
            gradient = optimize.approx_fprime(point, loss, 1e-7, strength)
            point = point - np.linalg.solve(hessian(point, strength), gradient)
        return point

    def minus_evidence(strength):
        point = maximum(strength)
        volume = np.linalg.slogdet(hessian(point, strength))[1] - 4 * np.log(strength)
        return loss(point, strength) + volume / 2

    ours = np.append(fit.params, 1) / fit.sigma
    strength = fit._state.smoothing.precisions.item() * fit.sigma**2
    assert_allclose(maximum(strength), ours, rtol=1e-3)
    assert minus_evidence(strength) < min(map(minus_evidence, [0.9 * strength, 1.1 * strength]))
    df = np.trace(np.linalg.solve(hessian(ours, strength), hessian(ours, 0)))
    assert fit.llf == pytest.approx(log_likelihood(X, fit.params, fit.sigma))
    assert fit.aic == pytest.approx(2 * df - 2 * fit.llf, abs=1e-3)
    assert fit.coef_table().edf["s(x, k=6)"] == pytest.approx(df - 2, abs=1e-3)


def test_a_straight_truth_gets_a_straight_line():
    fit = sqrt_model("y ~ s(z)", DATA).fit()
    line = sqrt_model("y ~ z", DATA).fit()
    assert fit.coef_table().edf["s(z)"] < 1.01
    ours, straight = (result.margins({"z": [-1, 2]}) for result in (fit, line))
    assert_allclose(ours.estimate, straight.estimate, rtol=2e-3)
    assert (ours.std_error > 1.01 * straight.std_error).all()  # since the curve might have bent


def test_the_error_of_one_bend_is_averaged_over_its_effective_df():
    data = DATA.assign(level=np.digitize(DATA.z, [-0.5, 0.5]))
    fit = sqrt_model("y ~ s(level)", data).fit()
    bend = "s(level)[bend1]"
    columns = basis(data.level, {})
    plain = sqrt_model("y ~ line + bend", data.assign(line=columns[:, 0], bend=columns[:, 1])).fit()
    free, error = plain.params["bend"], plain.bse["bend"]

    # A bend that keeps this share of its free estimate has that share of its variance.
    shares = np.linspace(0, 1, 10_001)
    chances = (1 + shares) * np.sqrt(1 - shares) * np.exp(shares * (free / error) ** 2 / 2)
    squared_errors = shares * error**2 + (shares * free - fit.params[bend]) ** 2
    expected = np.sqrt(np.average(squared_errors, weights=chances))
    assert fit.bse[bend] == pytest.approx(expected, rel=0.01)


def test_with_one_bend_the_test_is_walds_of_the_unpenalised_fit():
    data = DATA.assign(level=np.floor(3 * DATA.x))
    for options in ({}, {"sampling_weights": "w", "cluster": "psu"}):
        test = sqrt_model("y ~ s(level)", data, **options).fit().test("level", nonlinear=True)
        plain = sqrt_model("y ~ level + I(level**2)", data, **options).fit()
        expected = plain.test("I(level**2)", method="wald").pvalue
        assert test.pvalue == pytest.approx(expected, rel=0.1)  # the saddlepoint's own error


def test_the_tests_tell_the_hypotheses_apart():
    fit = sqrt_model("y ~ s(x, by=sex) + s(z, by=sex)", DATA).fit()
    assert fit.test("x:sex").pvalue < 1e-6 < 0.05 < fit.test("z:sex").pvalue
    assert fit.test("x", nonlinear=True).pvalue < 1e-5 < 0.05 < fit.test("z", nonlinear=True).pvalue
    assert fit.test("z").pvalue < 1e-3
    assert fit.test("s(x, by=sex)[m]").pvalue == fit.coef_table().p_value["s(x, by=sex)[m]"] > 0.05
    # Curves that are alike say nothing against the variable that splits them.
    twice = pd.concat([DATA.assign(copy="first"), DATA.assign(copy="second")])
    alike = sqrt_model("y ~ s(x, by=copy)", twice).fit()
    assert alike.test("copy", all_terms=True).pvalue > 0.999


@pytest.mark.parametrize("spline", ["bs(x, df=5)", "cr(x, df=4, constraints='center')"])
@pytest.mark.parametrize("rest", ["", " * sex"])
def test_a_fixed_spline_against_its_straight_line(spline, rest):
    fit = sqrt_model(f"y ~ {spline}{rest}", DATA).fit()
    line = sqrt_model(f"y ~ x{rest}", DATA).fit()
    test = fit.test("x", nonlinear=True)
    assert test.df == len(fit.params) - len(line.params)
    assert test.statistic == pytest.approx(2 * (fit.llf - line.llf), rel=1e-6)


def test_units_order_and_repeated_rows_change_nothing():
    def results(data, x, **options):
        fit = sqrt_model("y ~ s(x, by=sex)", data, sigma="~ s(z)", **options).fit()
        table = fit.coef_table(method="wald")[["p_value", "edf"]].dropna()
        return np.append(table, fit.margins({"x": x}))

    expected = results(DATA.loc[DATA.index.repeat(DATA.w)], 0.3)
    assert_allclose(results(DATA, 0.3, frequency_weights="w"), expected, rtol=1e-5)
    moved = DATA.assign(x=2000 + 1e4 * DATA.x)[::-1]
    assert_allclose(results(moved, 5000, frequency_weights="w"), expected, rtol=1e-5)


def test_copies_of_each_row_in_one_cluster_add_no_information():
    def results(data):
        fit = sqrt_model("y ~ s(x) + s(z)", data, cluster="row").fit()
        return np.append(fit.coef_table().edf.dropna(), fit.margins({"x": [0.2, 0.9]}))

    once = DATA.assign(row=DATA.index)
    assert_allclose(results(pd.concat([once] * 5)), results(once), rtol=5e-3)


def test_every_kind_of_error_allows_for_the_bias_of_smoothing(tmp_path):
    data = curved(3000).query("sex == 'f'")
    data = data.assign(row=range(len(data)), one=1.0)
    group = np.arange(len(data)) % 150
    jackknife = star.ReplicateWeights((group[:, None] != np.arange(150)) * 150 / 149, "jk1")
    at = {"x": np.linspace(0.1, 0.9, 9)}
    by_model = sqrt_model("y ~ s(x, k=30)", data).fit().margins(at).std_error
    for options in (
        {"cluster": "row"},
        {"sampling_weights": "one", "replicate_weights": jackknife},
    ):
        fit = sqrt_model("y ~ s(x, k=30)", data, **options).fit()
        fit.save(tmp_path / "fit.star", rows=False)
        bare = star.load(tmp_path / "fit.star")
        for margins in (fit.margins(at), bare.margins(at, data=data)):
            # Without the allowance the ratio is about 0.87.
            assert (margins.std_error / by_model).mean() == pytest.approx(1, abs=0.06)
        assert bare.test("x", nonlinear=True) == fit.test("x", nonlinear=True)


def test_what_the_reader_sees():
    fit = sqrt_model("y ~ s(x, by=sex) + s(month, period=12)", DATA, hurdle="~ s(z)").fit()
    curves = ["s(month, period=12)", "s(x, by=sex)[f]", "s(x, by=sex)[m]", "hurdle~s(z)"]
    table = fit.coef_table()
    assert list(table.edf.dropna().index) == curves
    assert list(table.estimate.dropna().index) == ["Intercept", "sex[T.m]", "hurdle~Intercept"]
    for text in (str(fit.summary()), str(star.table(fit, show="coefficients"))):
        assert "bend" not in text
        assert "nan" not in text
    assert fit.drop1().df["s(x, by=sex)"] == pytest.approx(table.edf[curves[1:3]].sum())
    assert "sex" not in fit.drop1().index
    assert fit.select("bic").terms == ["sex", "s(x, by=sex)", "hurdle~s(z)"]
    with pytest.raises(ValueError, match=r"plots\.margins"):
        star.plots.forest(fit, terms="z")


def test_the_summary_says_when_k_is_too_small():
    rng = np.random.default_rng(1)
    x = rng.uniform(size=3000)
    latent = 2 + 1.5 * np.sin(25 * x) + 2 * rng.normal(size=3000)
    data = pd.DataFrame({"x": x, "y": np.searchsorted(SQRT_CUTS, latent, "right") - 1})
    assert "k = 5 is too small" in str(sqrt_model("y ~ s(x, k=5)", data).fit().summary())
    assert "too small" not in str(sqrt_model("y ~ s(x, k=20)", data).fit().summary())


def test_pooling_copies_of_one_table_gives_that_table_s_tests():
    fit = sqrt_model("y ~ s(x) + s(z)", DATA).fit()
    pooled = star.pool([fit] * 3)
    expected = fit.test("z", nonlinear=True).pvalue
    assert pooled.test("z", nonlinear=True).pvalue == pytest.approx(expected, rel=0.01)
    assert_allclose(pooled.coef_table().edf, fit.coef_table().edf)
    # Imputations that disagree on the curve leave no evidence of it.
    mirrored = sqrt_model("y ~ s(x) + s(z)", DATA.assign(x=1 - DATA.x)).fit()
    assert (
        star.pool([fit, fit, fit, mirrored]).test("x").pvalue > 0.05 > 1e-9 > fit.test("x").pvalue
    )


def test_awkward_values_get_a_sensible_fit():
    few = DATA.assign(x=np.floor(4 * DATA.x))
    assert len(sqrt_model("y ~ s(x)", few).fit().params) == 4
    ties = DATA.assign(x=DATA.x.where(DATA.x > 0.8, 0))
    outlier = DATA.assign(x=DATA.x.mask(DATA.index == 0, 60))
    narrow = DATA.assign(x=DATA.x.where(DATA.sex == "f", DATA.w / 100))
    for data in (few, ties, outlier, narrow, DATA[:16]):
        fit = sqrt_model("y ~ s(x, by=sex)", data).fit()
        assert fit.converged
        assert fit.predict().mean() == pytest.approx(data.y.mean(), rel=0.05)
        assert fit.coef_table().edf.dropna().between(1, 9).all()
    with_outlier, without = (sqrt_model("y ~ s(x)", d).fit() for d in (outlier, DATA))
    assert_allclose(with_outlier.predict(DATA[1:]), without.predict(DATA[1:]), rtol=0.15)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + s(x)", r"s\(x\) has a straight line of its own"),
        ("s(x) + s(x, by=sex)", "has a straight line of its own"),
        ("s(x * (sex == 'f'), by=sex)", "Or a level has only one value"),
        ("s(x, z)", "smooth of two variables"),
        ("s(x) * sex", r"interaction.*s\(x, by=z\)"),
        ("(s(x) | psu)", "group term"),
        ("I(2 * s(x))", "inside an expression"),
        ("s(x, bs='tp')", "bs=.*only k=, by= and period="),
        ("s(x, by='sex')", "without quotes"),
        ("s(sex)", "needs numbers"),
        ("s(I(1 * (x > 0.5)))", "3 distinct values.*0, 1"),
        ("s(x, k=2)", "k.*3"),
        ("s(x, period=0)", "period must be a positive"),
        ("s(np.where(x > 0.99, 9999, x))", "9999.*Recode"),
    ],
)
def test_a_refusal(terms, message):
    with pytest.raises(ValueError, match=message):
        sqrt_model(f"y ~ {terms}", DATA).fit()


def test_nonlinear_needs_a_spline_that_holds_a_line():
    fit = sqrt_model("y ~ z + bs(np.log(x), df=4)", DATA).fit()
    with pytest.raises(ValueError, match="is in none"):
        fit.test("z", nonlinear=True)
    with pytest.raises(ValueError, match="no straight line in 'x'"):
        fit.test("x", nonlinear=True)


def test_a_column_or_a_function_named_s_keeps_its_meaning():
    line = sqrt_model("y ~ z", DATA).fit().params.to_numpy()
    assert_allclose(sqrt_model("y ~ s", DATA.assign(s=DATA.z)).fit().params, line)
    assert_allclose(sqrt_model("y ~ s(z)", DATA, context={"s": lambda v: v}).fit().params, line)
    assert_allclose(sqrt_model("y ~ I(z * s)", DATA, context={"s": 1.0}).fit().params, line)
    both = sqrt_model("y ~ s(s)", DATA.assign(s=DATA.x)).fit()
    assert both.llf == sqrt_model("y ~ s(x)", DATA).fit().llf


def test_a_flag_gives_two_curves_and_a_code_a_warning(tmp_path):
    data = DATA.assign(man=DATA.sex == "m", code=1.0 * (DATA.sex == "m"))
    expected = sqrt_model("y ~ z + sex", data, hurdle="~ s(x, by=sex)").fit()
    fit = sqrt_model("y ~ z + man", data, hurdle="~ s(x, by=man)").fit()
    fit.save(tmp_path / "fit.star", rows=False)
    assert_allclose(star.load(tmp_path / "fit.star").predict(data), expected.predict())
    with pytest.warns(UserWarning, match=r"\(0, 1\), so it multiplies.*by=C\(code\)"):
        sqrt_model("y ~ s(x, by=code)", data)
    coded = sqrt_model("y ~ z + C(code)", data, hurdle="~ s(x, by=C(code))").fit()
    assert coded.llf == pytest.approx(expected.llf)
    assert len(sqrt_model("y ~ s(x) + s(x, by=code)", data).fit().coef_table()) == 4
