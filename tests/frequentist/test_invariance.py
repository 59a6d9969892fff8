"""Results that must not depend on a predictor's origin, or on how repeated rows are written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_star as star
from tests.marks import exhaustive_cases
from tests.references import SQRT_CUTS, panel, sqrt_model, survey

DATA = survey(240).assign(wave=np.arange(240) % 4, psu=np.arange(240) // 20)
DATA["y"] = np.minimum(DATA.y * (1 + (DATA.wave == 3) * (DATA.index % 3 - 1)), 30)
for psu in range(12):
    DATA[f"rep{psu}"] = DATA.w * (DATA.psu != psu) * 12 / 11
REPLICATES = {"sampling_weights": "w", "replicate_weights": star.ReplicateWeights(r"rep\d+", "jk1")}
DESIGN = {"sampling_weights": "w", "cluster": "psu"}
NUMBERS = ["estimate", "std_error", "lower", "upper"]

pytestmark = pytest.mark.filterwarnings("ignore:The model's estimates differ")


def results(fit):
    """Return the numbers that have nothing to do with the intercepts."""
    slopes = ["x", "wave", "sigma~wave"]
    numbers = {
        "coefficients": fit.coef_table().loc[slopes],
        "terms": fit.drop1(),
        "equation": fit.test("sigma~wave = 0.2").statistic,
        "effects": fit.effects(["x", "wave"])[NUMBERS],
    }
    if fit._state.data.is_pseudo:
        numbers["Rao-Scott"] = fit.drop1(method="rao-scott")
    return numbers


def assert_same(first, second, rtol=1e-3):
    for name in first:
        assert_allclose(first[name], second[name], rtol=rtol, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("transformation", ["joint", *exhaustive_cases("np", "box-cox")])
@pytest.mark.parametrize("options", [{}, DESIGN, REPLICATES], ids=["plain", "design", "replicates"])
def test_a_calendar_year_changes_nothing(transformation, options, seed):
    def numbers(origin):
        data = DATA.assign(wave=2 * DATA.wave + origin)
        options_of_all = {"sigma": "~ wave", "transformation": transformation, **options}
        fit = sqrt_model("y ~ x + wave", data, **options_of_all).fit()
        simulated = fit.simulate(replicates=1000, uncertainty=True, random_seed=seed)
        influence = star.diagnostics.influence(fit)[["cooks_distance", "x", "sigma~wave"]]
        return results(fit) | {"influence": influence}, simulated.mean().std()

    near, near_spread = numbers(0)
    far, far_spread = numbers(2015)
    assert_same(near, far)
    assert far_spread == pytest.approx(near_spread, rel=0.15)  # over four Monte Carlo errors


def test_a_sigma_that_no_number_can_hold_is_refused_with_its_remedy():
    data = DATA.assign(wave=DATA.wave + 100_000)
    with pytest.raises(ValueError, match=r"center\(year\)"):
        sqrt_model("y ~ x", data, sigma="~ wave").fit()
    assert sqrt_model("y ~ x", data, sigma="~ center(wave)").fit().converged


@pytest.mark.parametrize("groups", ["(1 | id)", "(t | id)", "(1 | id) + (1 | site)"])
def test_a_calendar_year_changes_no_correction_for_few_groups(groups):
    data = panel(12, 8, slope_sd=0.8).assign(site=np.arange(96) // 24)

    def numbers(origin):
        shifted = data.assign(t=3 * data.t + origin)
        fit = sqrt_model(f"y ~ arm + t + {groups}", shifted, sigma="~ t").fit()
        influence = star.diagnostics.influence(fit)
        return {
            "Wald": fit.coef_table(method="wald").iloc[1:],
            "terms": fit.drop1(),
            "influence": influence[["cooks_distance", "t"]],
        }

    assert_same(numbers(0), numbers(2015), rtol=3e-3)


@pytest.mark.parametrize("transformation", ["np", "neg-bin", "box-cox", "joint"])
def test_frequency_weights_equal_repeated_rows(transformation):
    data = DATA.copy()
    data.loc[0, ["x", "y", "w"]] = [-12, 30, 1]  # an outlier, for the summary to name
    options = {"sigma": "~ wave", "hurdle": "~ x", "transformation": transformation}
    weighted = sqrt_model("y ~ x + wave", data, frequency_weights="w", **options).fit()
    repeated = sqrt_model("y ~ x + wave", data.loc[data.index.repeat(data.w)], **options).fit()
    assert_same(results(weighted), results(repeated))
    assert weighted.bic == pytest.approx(repeated.bic)
    assert weighted.summary().notes == repeated.summary().notes
    of_copies = star.diagnostics.influence(repeated).groupby(level=0).first()
    assert_allclose(star.diagnostics.influence(weighted), of_copies, rtol=1e-3, atol=1e-7)


def test_frequency_weights_equal_repeated_rows_within_few_groups():
    data = panel(8, 6).assign(w=np.arange(48) % 3 + 1)
    weighted = sqrt_model("y ~ arm + t + (1 | id)", data, frequency_weights="w").fit()
    repeated = sqrt_model("y ~ arm + t + (1 | id)", data.loc[data.index.repeat(data.w)]).fit()
    assert_allclose(weighted.coef_table(), repeated.coef_table(), rtol=1e-3, atol=1e-6)
    influence = star.diagnostics.influence
    assert_allclose(influence(weighted), influence(repeated), rtol=1e-3, atol=1e-7)


def with_negative_weights():
    data = DATA.astype({f"rep{psu}": float for psu in range(12)})
    data.loc[[3, 77, 150], "rep5"] = -1.5
    data.loc[data.y == 30, "rep2"] = -0.1  # so that a count has a negative total
    return data


def test_negative_replicate_weights_count_against_their_rows():
    data = with_negative_weights()

    def slope(weights):
        def loss(theta):
            cdf = stats.norm(theta[0] + theta[1] * data.x, np.exp(theta[2])).cdf
            return -weights @ np.log(cdf(SQRT_CUTS[data.y + 1]) - cdf(SQRT_CUTS[data.y])) / 300

        return optimize.minimize(loss, [1, 1, 1], tol=1e-7).x[1]

    deviations = np.array([slope(data[f"rep{psu}"]) for psu in range(12)]) - slope(data.w)
    fit = sqrt_model("y ~ x", data, **REPLICATES).fit()
    assert fit.bse["x"] == pytest.approx(np.sqrt(11 / 12 * deviations @ deviations), rel=1e-3)


@pytest.mark.parametrize("transformation", ["np", "pois", "neg-bin", "box-cox", "joint"])
def test_slightly_negative_replicate_weights_act_like_zeros(transformation):
    def errors(stand_in):
        data = with_negative_weights()
        replicates = data.filter(like="rep")
        data[replicates.columns] = replicates.mask(replicates < 0, stand_in)
        options = {"sigma": "~ x", "hurdle": "~ x", "transformation": transformation, **REPLICATES}
        fit = sqrt_model("y ~ x", data, **options).fit()
        return pd.concat([fit.bse, fit.effects().std_error])

    # np's factor n / (n + 1) counts the rows that a replicate weights at all.
    tolerance = 3e-3 if transformation == "np" else 1e-3
    assert_allclose(errors(-1e-7), errors(0.0), rtol=tolerance)
