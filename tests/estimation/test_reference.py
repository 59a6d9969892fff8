"""Every figure that R gave: rSTAR's EM and g, survival::survreg and survey::svyrecvar."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.marks import default_worker
from tests.references import EXPECTED, fits_with, in_r_order, model, table

pytestmark = pytest.mark.filterwarnings("ignore:'neg-bin' needs overdispersed")
WEIGHTED = [(name, t) for name, entry in EXPECTED.items() for t in entry.get("weighted", {})]


def assert_same_estimates(fit, name, expected, tolerance):
    assert fit.converged
    atol = tolerance * expected["sigma"]
    assert_allclose(in_r_order(fit.params, name), expected["coef"], rtol=0, atol=atol)
    assert fit.sigma == pytest.approx(expected["sigma"], abs=atol)
    assert fit.llf == pytest.approx(expected["loglik"], abs=1e-6)


@pytest.mark.parametrize(("name", "transformation"), fits_with("mle"))
def test_newton_reaches_the_maximum(name, transformation):
    expected = EXPECTED[name]["fits"][transformation]["mle"]
    fit = model(name, transformation).fit()
    if transformation == "box-cox":
        assert_same_estimates(fit, name, expected, 1e-4)
        assert fit.transformation.lam == pytest.approx(expected["lambda"], abs=1e-5)
    else:
        assert_same_estimates(fit, name, expected, 1e-6)
        assert_allclose(in_r_order(fit.bse, name), expected["se"], rtol=1e-5)


@pytest.mark.parametrize(("name", "transformation"), fits_with("g_at_1_2_etc"))
def test_g(name, transformation):
    expected = EXPECTED[name]["fits"][transformation]["g_at_1_2_etc"]
    y = table(name)[EXPECTED[name]["formula"].split()[0]]
    t = np.arange(1, len(expected) + 1)
    assert_allclose(star.fit_transformation(transformation, y)(t), expected, rtol=0, atol=1e-9)
    assert_allclose(model(name, transformation).fit().transformation(t), expected, 0, 1e-9)


@pytest.mark.parametrize(("name", "transformation"), fits_with("mle"))
def test_em_matches_the_authors_or_the_maximum_that_they_miss(name, transformation):
    entry = EXPECTED[name]["fits"][transformation]
    fit = model(name, transformation).fit("em")
    expected = entry["mle"] if isinstance(entry["em"], str) else entry["em"]
    # R's EM differences raw CDFs, which costs its log-likelihood digits in a long tail.
    expected = expected | {"loglik": entry["mle"]["loglik"]}
    assert_same_estimates(fit, name, expected, 1e-4 if transformation == "box-cox" else 1e-5)
    assert np.diff(fit.llf_trace).min() > -1e-9
    assert fit.llf_trace[0] < fit.llf_trace[-1] == fit.llf


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "transformation"),
    [("nhanes", "np"), ("nhanes", "sqrt"), ("heaped", "np"), ("negbin", "box-cox")],
)
@default_worker
def test_the_pymc_route(name, transformation):
    entry = EXPECTED[name]["fits"][transformation]
    expected = entry["mle" if transformation == "box-cox" else "em"]
    assert_same_estimates(model(name, transformation).fit("map"), name, expected, 1e-5)


@pytest.mark.parametrize(("name", "transformation"), fits_with("lrt_pvalue"))
def test_likelihood_ratios_and_profile_intervals(name, transformation):
    expected = EXPECTED[name]["fits"][transformation]
    fit = model(name, transformation).fit()
    found = fit.coef_table(level=0.9)
    assert_allclose(in_r_order(found.p_value, name), expected["lrt_pvalue"], 1e-5, 1e-300)
    ends = in_r_order(found[["lower", "upper"]], name)
    assert_allclose(ends, expected["profile_ci_90"], rtol=0, atol=1e-6 * fit.sigma)


@pytest.mark.parametrize(("name", "transformation"), fits_with("mean_first_5_rows"))
def test_means(name, transformation):
    expected = EXPECTED[name]["fits"][transformation]["mean_first_5_rows"]
    assert_allclose(model(name, transformation).fit().predict(table(name)[:5]), expected, 1e-6)


@pytest.mark.parametrize(("name", "transformation"), WEIGHTED)
@pytest.mark.parametrize("method", ["newton", "em"])
def test_weights(name, transformation, method):
    expected, column = EXPECTED[name]["weighted"][transformation], EXPECTED[name]["weights"]
    for kind in ("precision", "sampling"):
        fit = model(name, transformation, **{f"{kind}_weights": column}).fit(method)
        assert_same_estimates(fit, name, expected[kind], 1e-5)
        assert_allclose(fit.transformation(np.arange(1, 31)), expected["g_at_1_2_etc"], 0, 1e-9)
    assert_allclose(in_r_order(fit.bse, name), expected["sampling"]["sandwich_se"], rtol=1e-4)


@pytest.mark.parametrize("transformation", ["np", "sqrt"])
def test_design_based_errors(transformation):
    expected = EXPECTED["nhanes"]["weighted"][transformation]["sampling"]
    design = {"sampling_weights": "weight", "strata": "stratum", "cluster": "psu"}
    fit = model("nhanes", transformation, **design).fit()
    assert_allclose(in_r_order(fit.bse, "nhanes"), expected["design_se"], rtol=1e-4)
    assert fit.df_resid == expected["design_df"]
    assert_allclose(fit.coef_table().upper, fit.params + stats.t.ppf(0.975, 17) * fit.bse)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.params / fit.bse), 17))


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_backward_selection(criterion):
    kept = model("nhanes").fit().select(criterion).terms
    assert kept == EXPECTED["nhanes"]["backward_by_term"][criterion]


def test_the_papers_deviances_and_drug_use_test():
    fit = model("nhanes").fit()
    assert round(-2 * fit.llf, 2) == 8145.54
    assert round(-2 * model("nhanes", "sqrt").fit().llf, 2) == 8690.59
    test = fit.test(["use_nicotine", "used_marijuana", "used_hard_drug"])
    assert (test.df, f"{test.pvalue:.4e}") == (3, "1.4549e-06")


@pytest.mark.parametrize("transformation", ["np", "log", "box-cox", "joint", "pois"])
@pytest.mark.parametrize("method", ["newton", "em"])
def test_a_bound_of_one_is_probit(transformation, method):
    data = table("negbin")
    y, X = (data.y > 1).astype(int), sm.add_constant(data[["x1", "x2", "x3"]])
    probit = sm.Probit(y, X).fit(disp=False, tol=1e-12)
    fit = star.Regression.from_arrays(y, X, transformation=transformation, y_max=1).fit(method)
    assert fit.sigma == 1
    assert_allclose(fit.params, probit.params, atol=1e-7)
    assert_allclose(fit.bse, probit.bse, rtol=1e-6)
    assert_allclose([fit.llf, fit.aic, fit.bic], [probit.llf, probit.aic, probit.bic])
    assert_allclose(fit.predict(), probit.predict(), atol=1e-7)
    margins = probit.get_margeff()
    assert_allclose(fit.effects().estimate, margins.margeff, rtol=1e-5)
    assert_allclose(fit.effects().std_error, margins.margeff_se, rtol=1e-4)
