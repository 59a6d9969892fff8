"""The warning that a few clusters have most of the weight."""

import numpy as np
import pandas as pd
import pytest

import pymc_star as star
from tests.references import sqrt_model

# The shares are 1/2 and 20 times 1/40, whose squares add up to 1 / 3.8.
HALF = r"One of the 21 clusters or groups has 50% of the weight.* as 3\.8 equal"


def sites(largest=200):
    """Twenty sites of ten rows, and one of `largest` rows."""
    rng = np.random.default_rng(0)
    site = np.repeat(range(21), [largest] + [10] * 20)
    x = rng.normal(size=len(site))
    y = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.3, 21)[site]))
    return pd.DataFrame({"y": y, "x": x, "site": site, "w": 1.0})


def leaving_out(data, left_out):
    return star.ReplicateWeights(1.0 * (data[["site"]].to_numpy() != left_out), "jk1")


@pytest.mark.parametrize("terms", ["x", "s(x)"])
def test_a_cluster_with_half_of_the_rows_or_of_the_weight_warns(terms):
    data = sites()
    for design in ({"cluster": "site"}, {"replicate_weights": leaving_out(data, range(21))}):
        with pytest.warns(UserWarning, match=HALF):
            sqrt_model(f"y ~ {terms}", data, sampling_weights="w", **design).fit()
    even = sites(10).assign(w=lambda d: np.where(d.site == 0, 20, 1))
    with pytest.warns(UserWarning, match=HALF):
        sqrt_model(f"y ~ {terms}", even, sampling_weights="w", cluster="site").fit()


def test_one_huge_sampling_weight_warns_but_a_frequency_does_not():
    data = sites(10)
    data.loc[0, "w"] = 209
    with pytest.warns(UserWarning, match=r"210 rows has 50% of the weight.* as 4\.0 equal"):
        sqrt_model("y ~ x", data, sampling_weights="w").fit()
    assert sqrt_model("y ~ x", data, frequency_weights="w").fit().nobs == 418


def test_a_cluster_that_was_certain_to_be_sampled_does_not_warn():
    data = sites().assign(is_certain=lambda d: d.site == 0)
    by_strata = {"cluster": "site", "strata": "is_certain"}
    for design in (
        {**by_strata, "lonely_psu": "certainty"},
        {**by_strata, "fpc": np.where(data.is_certain, 1, 0.1)},
        {"replicate_weights": leaving_out(data, range(1, 21))},
    ):
        assert sqrt_model("y ~ x", data, sampling_weights="w", **design).fit().bse["x"] > 0
    with pytest.warns(UserWarning, match="One of the 21 clusters"):
        sqrt_model("y ~ x", data, **by_strata, lonely_psu="adjust").fit()


def test_a_large_group_warns_only_where_errors_come_from_the_groups_residuals():
    fit = sqrt_model("y ~ x + (1 | site)", sites()).fit()
    fit.margins()
    with pytest.warns(UserWarning, match=HALF):
        fit.margins(robust=True)


def test_few_equal_clusters_or_a_somewhat_large_one_do_not_warn():
    for data in (sites(50), sites(10).query("site < 4")):
        assert sqrt_model("y ~ x", data, cluster="site").fit().bse["x"] > 0


def test_a_cluster_with_half_of_the_precision_warns():
    data = sites(10).assign(w=lambda d: np.where(d.site == 0, 20, 1))
    with pytest.warns(UserWarning, match=HALF):
        sqrt_model("y ~ x", data, precision_weights="w", cluster="site").fit()


def test_a_cluster_with_half_of_a_hurdles_positive_counts_warns():
    positive = sites().assign(y=lambda d: d.y + 1)
    zeros = pd.concat([positive.query("site > 0").assign(y=0)] * 19)
    data = pd.concat([positive, zeros], ignore_index=True)
    assert sqrt_model("y ~ x", data, cluster="site").fit().bse["x"] > 0
    with pytest.warns(UserWarning, match=f"{HALF} ones among the positive counts"):
        sqrt_model("y ~ x", data, hurdle=True, cluster="site").fit()
