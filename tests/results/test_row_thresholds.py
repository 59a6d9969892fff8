"""Probabilities of at most some count, and thresholds that differ from row to row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.marks import any_pareto_k
from tests.references import survey

DATA = survey().assign(limit=np.arange(300) % 35 / 2 - 1)
FIT = star.Regression("y ~ x + g", DATA, y_max=30, transformation="sqrt").fit()


def scipy_cdf(count):
    """Return P(y <= count) for each row, from the normal distribution and the square root."""
    cut = 2 * (np.sqrt(np.maximum(np.floor(count) + 1, 0)) - 1)
    cdf = stats.norm.cdf(cut, FIT.predict(kind="latent"), FIT.sigma)
    return np.select([count < 0, count >= 30], [0.0, 1.0], cdf)


@pytest.mark.parametrize("count", [0, 3, 29, 30, 45])
def test_at_most_is_the_normal_cdf_at_the_next_cut_point(count):
    predicted = FIT.predict(kind="exceedance", at_most=count)
    assert_allclose(predicted, scipy_cdf(np.full(300, count)), rtol=1e-12)


@pytest.mark.parametrize("data", [None, DATA], ids=["fitted", "new"])
def test_each_row_may_have_its_own_threshold(data):
    limit = DATA["limit"].to_numpy()
    assert_allclose(FIT.predict(data, "exceedance", at_most="limit"), scipy_cdf(limit))
    at_least = FIT.predict(data, "exceedance", at_least="limit")
    assert_allclose(at_least, 1 - scipy_cdf(np.ceil(limit) - 1), atol=1e-15)


def test_a_missing_threshold_gives_a_missing_prediction():
    new = DATA[:3].assign(limit=[2, np.nan, 5])
    assert FIT.predict(new, "exceedance", at_most="limit").isna().tolist() == [False, True, False]
    intervals = FIT.predict_interval(new, "exceedance", at_most="limit")
    assert intervals.isna().all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize("options", [{}, {"hurdle": True}, {"sigma": "~ x"}], ids=str)
@pytest.mark.parametrize("mode", ["fit", "posterior"])
@any_pareto_k
def test_intervals_for_at_most_mirror_those_for_at_least(options, mode, seed):
    model = star.Regression("y ~ x", DATA, y_max=30, transformation="sqrt", **options)
    result = model.fit() if mode == "fit" else model.sample(method="independence", random_seed=seed)
    new = pd.DataFrame({"x": [0.0, 1.0, 0.5, -1.0], "limit": [0, 4, 30, -1]})
    at_most = result.predict_interval(new, "exceedance", at_most="limit")
    for row, count in enumerate([0, 4]):
        at_least = result.predict_interval(new, "exceedance", at_least=count + 1).iloc[row]
        assert_allclose(at_most.iloc[row], 1 - at_least[["estimate", "upper", "lower"]])
    assert at_most.iloc[2:].to_numpy().tolist() == [[1, 1, 1], [0, 0, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "exceedance"}, "needs at_least= or at_most="),
        ({"kind": "exceedance", "at_least": 1, "at_most": 3}, "not both"),
        ({"kind": "exceedance", "at_most": 1.5}, "at_most must be a whole number"),
        ({"kind": "exceedance", "at_most": "limt"}, "'limt'.*Did you mean 'limit'"),
        ({"kind": "mean", "at_most": 3}, "at_most= goes with kind='exceedance'"),
    ],
)
def test_unclear_thresholds_are_refused(arguments, message):
    for method in (FIT.predict, FIT.predict_interval):
        with pytest.raises(ValueError, match=message):
            method(DATA, **arguments)
