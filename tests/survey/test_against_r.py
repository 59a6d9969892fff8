"""Designs, replicates and tests against R's survey package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from pymc_star.frequentist.rao_scott import weighted_tail
from tests.marks import any_misfit
from tests.references import STUDIES, table

DATA = table("design")
DESIGN = {"sampling_weights": "w", "strata": "stratum", "cluster": "psu"}
LEVELS = {"g": ["a", "b", "c"]}
EXTRAS = {"fay": {"rho": 0.3}, "jkn": {"scales": 0.5}}


def fit(formula="y ~ x + g", data=DATA, transformation="sqrt", **options):
    y_max = 1 if formula.startswith("any") else 12
    return star.Regression(
        formula, data, transformation=transformation, y_max=y_max, **options
    ).fit()


def replicated(method, formula="y ~ x + g", **options):
    factors = np.array(STUDIES["replicates"][method]["factors"])[DATA.psu - 1]
    data = DATA.assign(**{f"r{j}": DATA.w * column for j, column in enumerate(factors.T)})
    scheme = star.ReplicateWeights(r"r\d+", method, **EXTRAS.get(method, {}))
    return fit(formula, data, sampling_weights="w", replicate_weights=scheme, **options), data


@pytest.mark.parametrize(
    ("name", "options"),
    {
        "plain": {},
        "domain": {"subpopulation": "domain"},
        "fpc": {"fpc": "size"},
        "average": {"strata": "split", "lonely_psu": "average"},
        "average_domain": {"strata": "split", "lonely_psu": "average", "subpopulation": "domain"},
    }.items(),
)
def test_linearised_errors_and_degrees_of_freedom(name, options):
    found, expected = fit(**DESIGN | options), STUDIES["linearised"][name]
    assert_allclose(found.params, expected["coef"], atol=1e-7)
    unit = np.outer(found.bse, found.bse)
    assert_allclose(found.cov_params() / unit, expected["cov"] / unit, atol=1e-6)
    assert found.df_resid == expected["df"]


def test_a_sampling_fraction_equals_its_population_size():
    assert_allclose(fit(**DESIGN, fpc=2 / DATA["size"]).bse, fit(**DESIGN, fpc="size").bse)


def test_svysurvreg_differs_by_the_sign_of_one_score():
    errors = fit(**DESIGN).bse
    assert_allclose(errors, STUDIES["svysurvreg"]["turned"], rtol=1e-5)
    assert abs(errors / STUDIES["svysurvreg"]["se"] - 1).max() > 0.02


@pytest.mark.parametrize("method", STUDIES["replicates"])
def test_replicates(method):
    expected, (found, _) = STUDIES["replicates"][method], replicated(method)
    assert_allclose(found.bse, expected["se"], rtol=1e-5)
    assert found.df_resid == expected["df"]
    margins = replicated(method, "any ~ x + g")[0].margins(LEVELS)
    assert_allclose(margins.estimate, expected["margins"], rtol=1e-6)
    assert_allclose(margins.std_error, expected["margins_se"], rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [{"transformation": t} for t in ("np", "pois", "box-cox")]
    + [{"transformation": "np", "hurdle": True, "sigma": "~ x"}],
)
def test_each_replicate_is_a_whole_refit(options):
    found, data = replicated("jk1", **options)
    refits = [
        fit(data=data[data[r] > 0], sampling_weights=r, **options)
        for r in data.filter(regex=r"r\d")
    ]
    for get in (lambda f: f.params, lambda f: f.effects("g", at_least=5).estimate):
        errors = np.sqrt(27 / 28 * sum((get(one) - get(found)) ** 2 for one in refits))
        shown = found.bse if len(errors) > 2 else found.effects("g", at_least=5).std_error
        assert_allclose(shown, errors, rtol=1e-5)


@pytest.mark.parametrize("transformation", ["np", "neg-bin", "sqrt", "box-cox", "joint"])
@pytest.mark.parametrize("options", [{}, {"hurdle": "~ x", "sigma": "~ x"}], ids=["plain", "parts"])
@any_misfit
def test_linearised_margins_agree_with_the_jackknife(transformation, options):
    options = options | {"transformation": transformation}
    pair = fit(**DESIGN, **options), replicated("jkn", **options)[0]
    for ask in (
        lambda f: f.margins(LEVELS),
        lambda f: f.margins(by="g", at_least=10),
        lambda f: f.effects(at_least=4, scale="ratio"),
    ):
        assert_allclose(*(ask(one).std_error for one in pair), rtol=0.05)
    assert_allclose(*map(star.diagnostics.specification, pair), rtol=1e-6)  # totals are linear


def test_the_probit_case_against_svyglm():
    """svyglm's sandwich has the expected information, and svypredmeans leaves out a covariance."""
    found, expected = fit("any ~ x + g", **DESIGN), STUDIES["probit"]
    assert_allclose(found.params, expected["coef"], atol=1e-6)
    assert_allclose(found.bse, expected["se"], rtol=0.03)
    assert found.df_resid == expected["df_resid"] + 3
    assert_allclose(found.margins(LEVELS).estimate, expected["margins"], atol=1e-5)
    test, working = found.test("g", method="rao-scott"), expected["rao_scott"]
    assert test.statistic == pytest.approx(working["chisq"] / np.mean(working["lambda"]), rel=0.02)
    assert np.log(test.pvalue) == pytest.approx(np.log(working["p"]), rel=0.02)


@pytest.mark.parametrize("case", STUDIES["tails"])
def test_the_tail_of_rao_and_scott(case):
    found = weighted_tail(case["x"], np.array([2.5, 1, 0.4]), case["df"])
    assert found == pytest.approx(case["p"], rel=1e-4)


def test_the_adjusted_wald_f():
    expected = STUDIES["linearised"]["plain"]
    b, V = np.array(expected["coef"])[1:], np.array(expected["cov"])[1:, 1:]
    statistic = b @ np.linalg.solve(V, b) * (14 - 3 + 1) / (14 * 3)
    test = fit(**DESIGN).test(["x", "g"])
    assert (test.df, test.df_denom) == (3, 12)
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.f.sf(statistic, 3, 12)], 1e-4)


def test_a_replicate_that_cannot_be_fitted_is_named():
    data = replicated("jk1")[1]
    options = {"sampling_weights": "w", "replicate_weights": star.ReplicateWeights(r"r\d+", "jk1")}
    with pytest.raises(ValueError, match=r"replicate 'r2'.*rare"):
        fit("y ~ x + rare", data.assign(rare=data.psu == 3), **options)
    only_zeros = (data.psu == 5) | ((data.psu == 6) & (data.y == 0))
    with pytest.raises(ValueError, match=r"replicate 'r4'.*rare"):
        fit("y ~ x + rare", data.assign(rare=only_zeros), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"r1": -1.0}, {}, "r1.*-1"),
        ({"r1": np.nan}, {}, "'r1' are missing"),
        ({}, {"strata": "stratum"}, "replicate_weights.*strata"),
        ({}, {"sampling_weights": None}, "sampling_weights"),
        ({"size": 1.5}, DESIGN | {"replicate_weights": None, "fpc": "size"}, "size.*below"),
        ({"size": np.nan}, DESIGN | {"replicate_weights": None, "fpc": "size"}, "size"),
    ],
)
def test_wrong_design_columns_are_named(change, options, message):
    data = DATA.assign(r0=DATA.w * (DATA.psu % 2) * 2, r1=DATA.w).assign(**change)
    scheme = star.ReplicateWeights(["r0", "r1"], "brr")
    with pytest.raises(ValueError, match=message):
        fit(data=data, **{"sampling_weights": "w", "replicate_weights": scheme} | options)
