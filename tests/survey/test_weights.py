import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_star as star
from tests.references import model, survey, table


def fit(data, **options):
    return star.Regression("y ~ x + flag", data, y_max=30, **options).fit()


def designed():
    """Five strata of three PSUs, whose labels repeat across strata."""
    i = np.arange(300)
    return survey().assign(stratum=i % 5, psu=i // 5 % 3)


DESIGN = {"sampling_weights": "w", "strata": "stratum", "cluster": "psu", "transformation": "sqrt"}


@pytest.mark.parametrize("transformation", ["np", "neg-bin", "box-cox", "joint"])
def test_frequency_weights_equal_repeated_rows(transformation):
    data = table("heaped").assign(f=np.arange(500) % 4)
    weighted = model("heaped", transformation, data, frequency_weights="f").fit()
    repeated = model("heaped", transformation, data.loc[data.index.repeat(data.f)]).fit()
    assert weighted.nobs == repeated.nobs
    assert_allclose(weighted.coef_table(), repeated.coef_table(), rtol=1e-5, atol=1e-12)
    assert_allclose([weighted.llf, weighted.bic], [repeated.llf, repeated.bic])
    assert_allclose(weighted.effects().estimate, repeated.effects().estimate, rtol=1e-5)


@pytest.mark.parametrize("transformation", ["np", "box-cox", "joint"])
@pytest.mark.parametrize("kind", ["sampling_weights", "precision_weights"])
def test_the_scale_of_weights_does_not_matter(transformation, kind):
    w = table("heaped").w
    one, other = (model("heaped", transformation, **{kind: w * k}).fit() for k in (1, 10_000))
    assert_allclose(one.coef_table(method="wald"), other.coef_table(method="wald"), 1e-7, 1e-12)
    assert one.llf == pytest.approx(other.llf)


def test_cluster_errors_match_statsmodels():
    data = designed().assign(y=lambda d: (d.y > 1) * 1, site=np.arange(300) % 12)
    ours = star.Regression("y ~ x", data, y_max=1, cluster="site").fit()
    options = {"groups": data.site, "use_correction": False}
    theirs = sm.Probit(data.y, sm.add_constant(data.x)).fit(
        disp=False, cov_type="cluster", cov_kwds=options
    )
    assert_allclose(ours.bse, theirs.bse * np.sqrt(12 / 11), rtol=1e-6)
    assert ours.df_resid == 11


def design_errors(data, used, policy=None):
    """The textbook formula, from the scores of statsmodels' probit model."""
    probit = sm.Probit(data.y[used], sm.add_constant(data.x[used]))
    best = probit.fit(disp=False, tol=1e-12)
    scores = pd.DataFrame(probit.score_obs(best.params), data.index[used]).reindex(data.index)
    totals = scores.fillna(0).groupby([data.stratum, data.psu]).sum()
    parts = [
        len(t) * np.cov(t.T) if len(t) > 1 else np.outer(t, t) * (policy == "adjust")
        for _, t in totals.groupby(level=0)
    ]
    meat = sum(parts) * (len(parts) / (len(parts) - 1) if policy == "average" else 1)
    return np.sqrt(np.diag(best.cov_params() @ meat @ best.cov_params().to_numpy()))


def probit(data, **options):
    return star.Regression("y ~ x", data, y_max=1, strata="stratum", cluster="psu", **options).fit()


def test_left_out_rows_keep_the_whole_design():
    data = designed().assign(y=lambda d: (d.y > 1) * 1)
    used = (data.age > 30) & ~((data.stratum == 0) & (data.psu > 0))  # two PSUs are emptied
    for found in (
        probit(data, subpopulation=used),
        probit(data, sampling_weights=used * 1.0),
        probit(data.assign(x=data.x.where(used))),
    ):
        assert (found.df_resid, found.nobs) == (8, used.sum())  # 13 PSUs hold a row
        assert_allclose(found.bse, design_errors(data, used), rtol=1e-6)


@pytest.mark.parametrize("policy", ["adjust", "average", "certainty"])
def test_a_lonely_psu(policy):
    data = designed().assign(y=lambda d: (d.y > 1) * 1, stratum=lambda d: d.stratum + 90)
    data.loc[data.stratum == 93, "psu"] = 1
    with pytest.raises(ValueError, match=r"single PSU.*: 93\..*lonely_psu"):
        probit(data)
    expected = design_errors(data, data.x.notna(), policy)
    assert_allclose(probit(data, lonely_psu=policy).bse, expected, rtol=1e-6)


@pytest.mark.parametrize("options", [{"sampling_weights": "w"}, {"cluster": "psu"}, DESIGN])
def test_a_pseudo_likelihood_has_wald_tests_only(options):
    found = fit(designed(), **options)
    assert_allclose(found.coef_table().p_value, found.pvalues)
    assert found.test("x").pvalue == pytest.approx(found.pvalues["x"])
    assert found.drop1().p_value["flag"] == pytest.approx(found.pvalues["flag"])
    assert "AIC" not in str(found.summary())
    for refused in (
        lambda: found.aic,
        lambda: found.bic,
        lambda: found.select("aic"),
        lambda: found.coef_table(method="profile"),
    ):
        with pytest.raises(ValueError, match="pseudo-likelihood"):
            refused()


def test_a_design_cannot_test_more_than_its_degrees_of_freedom():
    found = star.Regression("y ~ x + g", designed(), y_max=30, cluster="psu").fit()
    with pytest.raises(ValueError, match="too few degrees of freedom"):
        found.test(["x", "g"])


def test_precision_weights_scale_each_rows_sd():
    data = survey()
    found = fit(data, precision_weights="w")
    assert found.log_score().sum() == pytest.approx(found.llf)
    assert_allclose(found.predict(data), found.predict())
    assert_allclose(
        found.predict(data.drop(columns="w")), found.predict(data.assign(w=data.w.mean()))
    )
