"""Fits and their inference, against generic optimisers and closed forms."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_star as star
from tests.marks import any_offset
from tests.references import ROOT, model, survey, table


def box_cox_loglik(theta, y, X):
    *beta, sigma, lam = theta
    low = np.where(y == 0, -np.inf, special.boxcox(np.maximum(y, 1), lam))
    cdf = stats.norm(X @ beta, sigma).cdf
    return np.log(cdf(special.boxcox(y + 1, lam)) - cdf(low)).sum()


def test_box_cox_inference_allows_for_lam():
    data = table("negbin")
    y, X = data.y.to_numpy(), sm.add_constant(data[["x1", "x2"]]).to_numpy()
    fit = star.Regression.from_arrays(y, X, transformation="box-cox").fit()
    theta = np.r_[fit.params, fit.sigma, fit.transformation.lam]
    covariance = np.linalg.inv(-approx_hess(theta, box_cox_loglik, 1e-4, args=(y, X)))
    assert_allclose(fit.cov_params(), covariance[:3, :3], rtol=1e-3, atol=1e-8)
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * 5)

    def statistic(value):
        def loss(rest):
            return -box_cox_loglik(np.insert(rest, 1, value), y, X)

        bounds = [(None, None), (None, None), (0.1, None), (0, 3)]
        options = {"method": "Nelder-Mead", "bounds": bounds, "tol": 1e-9}
        return 2 * (fit.llf + optimize.minimize(loss, np.delete(theta, 1), **options).fun)

    row = fit.coef_table().iloc[1]
    assert_allclose([statistic(row.lower), statistic(row.upper)], stats.chi2.ppf(0.95, 1), 1e-5)
    assert fit.test("x1").statistic == pytest.approx(statistic(0), abs=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("transformation", ["np", "pois", "neg-bin", "log", "box-cox", "joint"])
@pytest.mark.parametrize(("centre", "spread"), [(1e9, 3), (1e9, 1e4), (1e9, 1e8)])
@pytest.mark.filterwarnings("ignore:'neg-bin' needs overdispersed")
def test_counts_near_a_billion(transformation, centre, spread):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = np.floor(centre + spread * (x + rng.normal(size=300)))
    fit = star.Regression("y ~ x", {"y": y, "x": x}, transformation=transformation).fit()
    ols = sm.OLS(y, sm.add_constant(x)).fit()
    assert fit.converged
    assert fit.params["x"] / fit.sigma == pytest.approx(ols.params[1] / ols.scale**0.5, rel=0.06)
    assert np.sqrt(np.mean((fit.predict() - ols.fittedvalues) ** 2)) < 0.2 * spread
    assert np.isfinite(fit.coef_table().to_numpy()).all()


def test_large_data_takes_the_same_route_to_the_same_maximum():
    data = table("negbin")
    y, X = data.y.to_numpy(), sm.add_constant(data[["x1", "x2"]]).to_numpy()
    small = star.Regression.from_arrays(y, X, transformation="sqrt").fit()
    large = star.Regression.from_arrays(
        np.tile(y, 144), np.tile(X, (144, 1)), transformation="sqrt"
    ).fit()
    assert_allclose(large.params, small.params, atol=1e-10)
    assert_allclose(12 * large.bse, small.bse, rtol=1e-6)


def test_threads_change_neither_a_digit_nor_the_blas_setting(monkeypatch, seed):
    data = table("negbin").sample(150_000, replace=True, random_state=seed)
    regression, found = star.Regression("y ~ x1 + x2", data), []
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        for threads in "12":
            monkeypatch.setenv("OMP_NUM_THREADS", threads)
            found.append(regression.fit().params.tolist())
        assert threadpool_info() == before
    assert found[0] == found[1]


@pytest.mark.parametrize("transformation", ["np", "sqrt", "joint"])
@any_offset
def test_an_offset_shifts_its_coefficient(transformation):
    data, options = survey(), {"transformation": transformation, "y_max": 30}
    plain = star.Regression("y ~ x + g", data, **options).fit()
    shifted = star.Regression("y ~ x + g", data, offset=2 * data.x + 1, **options).fit()
    assert_allclose(plain.params - shifted.params, [1, 2, 0, 0], atol=1e-7)
    assert shifted.llf == pytest.approx(plain.llf)


@pytest.mark.parametrize("method", ["newton", "em"])
def test_a_fit_that_did_not_converge_says_so(method):
    with pytest.warns(UserWarning, match="did not converge"):
        fit = model("heaped").fit(method, max_iter=1)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())
    with pytest.raises(ValueError, match="needs a fit that converged"):
        fit.coef_table()


def test_tests_equal_refits():
    data = survey()
    full, reduced = (star.Regression(f, data, y_max=30).fit() for f in ("y ~ x*g", "y ~ x + g"))
    test = full.test("g : x")
    assert (test.df, test.statistic) == (2, pytest.approx(2 * (full.llf - reduced.llf)))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert full.drop1().to_dict("index") == {
        "x:g": {"df": 2, "statistic": test.statistic, "p_value": test.pvalue}
    }
    beta, cov = full.params.iloc[-2:], full.cov_params().iloc[-2:, -2:]
    assert full.test("x:g", method="wald").statistic == pytest.approx(
        beta @ np.linalg.solve(cov, beta)
    )
    with pytest.raises(ValueError, match="Did you mean 'x:g'"):
        full.test("x:gg")


def test_np_is_charged_as_an_ordered_probit_would_be():
    fit = model("heaped").fit()
    parameters = 10 + table("heaped").y.nunique() - 1
    assert fit.bic == pytest.approx(-2 * fit.llf + np.log(500) * parameters)


def test_selection_keeps_the_rows_and_the_hierarchy():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=["a", "b", "noise"])
    data["y"] = np.maximum(3 + 2 * data.a * data.b + rng.normal(size=600), 0).astype(int)
    data.loc[:49, "noise"] = np.nan
    chosen = star.Regression("y ~ a * b + noise", data).fit().select("bic")
    assert (chosen.terms, chosen.nobs) == (["a", "b", "a:b"], 550)
    direct = star.Regression("y ~ a * b", data[50:]).fit()
    assert_allclose(chosen.params, direct.params)
    assert_allclose(chosen.predict(data[["a", "b"]]), direct.predict(data))
    assert chosen.summary().facts["Model"] == "y ~ a + b + a:b"


def test_selection_from_arrays_keeps_the_constant():
    data = table("no_zeros")
    X = sm.add_constant(data[["x1", "x2", "x3"]]).to_numpy()
    chosen = star.Regression.from_arrays(data.y, X, y_max=20).fit().select("bic")
    assert list(chosen.params.index) == ["x0", "x1"]
    assert_allclose(chosen.predict(X), chosen.predict())


def test_the_summary_points_to_joint_only_when_np_misses():
    assert "joint" in str(model("heaped").fit().summary())
    assert "joint" not in str(model("no_zeros").fit().summary())


def test_fitting_loads_neither_pymc_nor_matplotlib():
    script = """
import sys, pymc_star as star
model = star.Regression("y ~ x", {"y": [0, 2, 1, 5, 0, 3], "x": [1, 2, 3, 4, 5, 6]})
print(model.fit().summary(), model.fit("em").predict())
assert not {"pymc", "pytensor", "arviz", "matplotlib", "sklearn"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0
