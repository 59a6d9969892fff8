"""Responders, odds ratios, posterior draws, curves and simultaneous intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.marks import any_misfit, any_pareto_k
from tests.references import sqrt_model, survey

DATA = survey(400).assign(half=lambda d: d.age / 20, psu=np.arange(400) % 20)
MODEL = sqrt_model("y ~ x + g + bs(age, df=4)", DATA)

pytestmark = any_misfit


def replicated():
    kept = DATA.psu.to_numpy()[:, None] != np.arange(20)
    scheme = star.ReplicateWeights(DATA.w.to_numpy()[:, None] * kept, "jk1")
    return sqrt_model("y ~ x + g + age", DATA, sampling_weights="w", replicate_weights=scheme).fit()


RESULTS = {
    "fit": MODEL.fit,
    "design": sqrt_model("y ~ x + g + age", DATA, cluster="psu").fit,
    "replicates": replicated,
    "groups": sqrt_model("y ~ x + g + age + (1 | psu)", DATA).fit,
    "pooled": lambda: star.pool([MODEL.fit(), MODEL.fit()]),
}


def posterior(seed):
    return MODEL.sample(method="independence", random_seed=seed)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit()


def test_responders_and_their_odds_ratio_are_averages_of_predictions(fit):
    def share(level):
        cdf = fit.predict(DATA.assign(g=level), "cdf").to_numpy()
        return cdf[np.arange(400), np.floor(DATA.half).astype(int)].mean()

    shares = np.array([share("a"), share("b")])
    assert_allclose(fit.margins({"g": ["a", "b"]}, at_most="half").estimate, shares)
    odds = shares / (1 - shares)
    ratio = fit.effects("g", at_most="half", scale="odds_ratio").estimate["g[b]"]
    assert ratio == pytest.approx(odds[1] / odds[0])


def test_a_robust_odds_ratio_of_one_factor_has_woolfs_error():
    cells = pd.crosstab(DATA.flag, DATA.y == 0).to_numpy()
    fit = sqrt_model("y ~ flag", DATA).fit()
    odds = fit.effects(at_most=0, scale="odds_ratio", robust=True).iloc[0]
    assert odds.estimate == pytest.approx(cells[1, 1] * cells[0, 0] / cells[1, 0] / cells[0, 1])
    sizes = cells.sum(axis=1, keepdims=True)
    woolf = np.sqrt((sizes / (sizes - 1) / cells).sum())
    assert odds.std_error / odds.estimate == pytest.approx(woolf)


def test_a_curve_is_each_value_against_the_reference(fit):
    curve = fit.effects({"age": (45, [25, 45, 55])}, p_values=True)
    assert curve.index.tolist() == ["age[25]", "age[45]", "age[55]"]
    assert_allclose(
        curve.iloc[0, :4].astype(float), fit.effects({"age": (45, 25)}).iloc[0, :4].astype(float)
    )
    assert curve.iloc[1, :4].tolist() == [0, 0, 0, 0]
    assert np.isnan(curve.p_value.iloc[1])


def test_simultaneous_intervals_of_equal_groups_are_tukeys():
    data = pd.DataFrame({"g": np.repeat(list("abcd"), 400), "y": np.tile(DATA.y, 4)})
    fit = sqrt_model("y ~ g", data).fit()
    pairs = fit.margins(by="g", compare="pairwise", simultaneous=True)
    tukey = stats.studentized_range.ppf(0.95, 4, 1e5) / np.sqrt(2)
    assert_allclose((pairs.upper - pairs.estimate) / pairs.std_error, tukey, rtol=4e-3)
    assert pairs.equals(fit.margins(by="g", compare="pairwise", simultaneous=True))


@pytest.mark.parametrize("name", [*RESULTS, "posterior"])
@pytest.mark.parametrize("robust", [False, True])
@any_pareto_k
def test_every_kind_of_uncertainty_gives_each_quantity(name, robust, seed):
    result = posterior(seed) if name == "posterior" else RESULTS[name]()
    if name == "posterior" and robust:
        with pytest.raises(ValueError, match="robust=True"):
            result.effects(robust=True)
        return
    asked = {"at_most": "half", "scale": "odds_ratio", "p_values": True, "robust": robust}
    pointwise = result.effects({"age": (45, [25, 35, 55]), "g": None}, **asked)
    joint = result.effects({"age": (45, [25, 35, 55]), "g": None}, simultaneous=True, **asked)
    assert_allclose(joint.estimate, pointwise.estimate)
    widening = np.log(joint.upper / joint.lower) / np.log(pointwise.upper / pointwise.lower)
    assert widening.between(1.05, 1.45).all()  # Bonferroni's limit for five rows is 1.31 to 1.37
    assert (joint.p_value >= pointwise.p_value).all()


@any_pareto_k
def test_draws_are_those_behind_the_table(fit, seed):
    post = posterior(seed)
    draws = post.effects("g", scale="ratio", draws=True)
    table = post.effects("g", scale="ratio")
    assert draws.shape == (4000, 2)
    assert draws.columns.equals(table.index)
    behind_the_table = draws[::4]  # which takes 1,000 evenly spaced draws
    assert_allclose(behind_the_table.quantile([0.025, 0.975]).T, table[["lower", "upper"]])
    with pytest.raises(ValueError, match="draws=True is for a posterior"):
        fit.effects(draws=True)
    with pytest.raises(ValueError, match="draws=True does not go with simultaneous=True"):
        post.effects(draws=True, simultaneous=True)


def test_options_that_contradict_each_other_are_refused(fit):
    with pytest.raises(ValueError, match="at_least= or at_most=, not both"):
        fit.margins(at_least=3, at_most=5)
    with pytest.raises(ValueError, match="odds_ratio' is for probabilities"):
        fit.effects(scale="odds_ratio")
    with pytest.raises(ValueError, match="weights= names a column of data="):
        fit.margins(weights="w")
