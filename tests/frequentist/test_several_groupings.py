"""Tests, profiles, pooling and influence with nested and crossed groupings, against refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.references import panel, sqrt_model

ROW = np.arange(240)
DATA = panel(60, 4).assign(site=ROW // 20, rater=np.random.default_rng(0).integers(12, size=240))
DATA["y"] = np.minimum(DATA.y + 2 * (DATA.site % 3) + 3 * (DATA.rater % 2), 30)
NESTED = "(1 | site) + (1 | id)"
CROSSED = "(1 | rater) + (1 | id)"


def fit(terms, data=DATA, **options):
    return sqrt_model(f"y ~ {terms}", data, **options).fit()


@pytest.mark.parametrize("groups", [NESTED, CROSSED])
def test_likelihood_ratios_and_profiles_equal_refits(groups):
    full = fit(f"arm + t + {groups}")
    loss = full.llf - fit(f"arm + {groups}").llf
    assert full.test("t").statistic == pytest.approx(2 * loss, abs=1e-3)
    upper = full.coef_table().upper["t"]
    assert full.test(f"t = {upper}").pvalue == pytest.approx(0.05, abs=1e-3)
    assert "expectation propagation" in str(full.summary())


@pytest.mark.parametrize(("groups", "tested"), [(NESTED, "(1 | site)"), (CROSSED, "rater")])
def test_one_grouping_is_tested_against_the_model_with_the_other(groups, tested):
    full = fit(f"t + {groups}")
    test = full.test(tested)
    # The smaller model is fitted by quadrature here, and by expectation propagation in the test.
    assert test.statistic == pytest.approx(2 * (full.llf - fit("t + (1 | id)").llf), abs=0.02)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_all_groupings_are_tested_against_the_model_with_none():
    full = fit("t + (1 | site/id)")
    test = full.test("(1 | site/id)")
    assert test.df == 2
    assert test.statistic == pytest.approx(2 * (full.llf - fit("t").llf), abs=1e-4)


def test_an_uncorrelated_slope_is_tested_alone():
    data = panel(60, 4, slope_sd=0.8)
    full = fit("t + (t || id)", data)
    test = full.test("t | id")
    assert test.df == 1
    assert test.statistic == pytest.approx(2 * (full.llf - fit("t + (1 | id)", data).llf), abs=1e-3)


def test_influence_is_that_of_the_outermost_groups():
    full = fit(f"t + {NESTED}")
    changes = [full.params - fit(f"t + {NESTED}", DATA[DATA.site != k]).params for k in range(12)]
    influence = star.diagnostics.influence(full)[["Intercept", "t"]]
    assert influence.index.name == "site"
    assert_allclose(influence / full.bse, changes / full.bse.to_numpy(), atol=0.1)


def test_influence_of_crossed_groupings_is_that_of_the_largest():
    full = fit(f"t + {CROSSED}")
    influence = star.diagnostics.influence(full)
    farthest = influence.cooks_distance.idxmax()
    change = full.params - fit(f"t + {CROSSED}", DATA[DATA.id != farthest]).params
    assert_allclose(influence.loc[farthest, change.index] / full.bse, change / full.bse, atol=0.05)


def test_pooling_follows_rubins_rules():
    noise = np.random.default_rng(0).normal(0, 0.3, (3, 240))
    fits = [fit(f"t + {CROSSED}", DATA.assign(t=DATA.t + row)) for row in noise]
    slopes = np.array([each.params["t"] for each in fits])
    variance = np.mean([each.bse["t"] ** 2 for each in fits]) + 4 / 3 * slopes.var(ddof=1)
    pooled = star.pool(fits)
    assert pooled.test("t").statistic == pytest.approx(slopes.mean() ** 2 / variance)
    assert "Intercept | rater" in str(pooled.summary())
    with pytest.raises(ValueError, match=r"cannot test the variance of .*rater.*group_sd"):
        pooled.test("(1 | rater)")


@pytest.mark.exhaustive
def test_errors_under_a_plug_in_g_match_the_spread_over_crossed_groups(seed):
    """The two-way clustered variance of g's knots can be negative, unless it is repaired."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"site": np.arange(720) // 24, "rater": np.arange(720) % 24})
    tables = []
    for _ in range(200):
        z = 2 + rng.normal(size=30)[data.site] + rng.normal(size=24)[data.rater]
        y = np.maximum(1 + (z + 1.5 * rng.normal(size=720)) / 2, 0) ** 2
        model = star.Regression("y ~ 1 + (1 | site) + (1 | rater)", data.assign(y=y.astype(int)))
        fit = model.fit()
        tables.append(pd.concat([fit.group_sd, fit.margins(at_least=5)]))
    by_quantity = pd.concat(tables).groupby(level=0)
    spread = by_quantity.estimate.std()
    assert_allclose(by_quantity.std_error.mean(), spread, rtol=0.25)  # they differ by up to 19%
    assert (by_quantity.std_error.max() < 3 * spread).all()


def test_a_variance_test_counts_no_correlation_that_was_not_estimated():
    data = panel(60).assign(arm=lambda d: d.arm.astype("category"))
    assert fit("t + arm + (0 + arm | id)", data).test("id").df == 2
