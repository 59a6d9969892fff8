"""The errors of smooths where a predictor lies between clusters, and the check of their height."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import pymc_star as star
from pymc_star.estimation.evidence import Evidence, Quadratic
from pymc_star.estimation.leverage import WhitenedRegression, pull_of_clusters
from pymc_star.estimation.smoothing import _excess_error
from tests.marks import any_misfit
from tests.references import SQRT_CUTS, sqrt_model

CURVE = {"x": np.linspace(0.1, 0.9, 5)}


def sites(n_sites=14, size=40, height=2.0, site_sd=0.8, seed=0, between=0.95):
    """Counts with a sine in x. Both x and z vary mostly between sites, and `arm` wholly."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(n_sites), size)
    n = len(site)
    normals = between * rng.normal(size=(n_sites, 2))[site]
    normals += np.sqrt(1 - between**2) * rng.normal(size=(n, 2))
    data = pd.DataFrame(ndtr(normals), columns=["x", "z"])
    data = data.assign(site=site, arm=site % 2, sex=rng.integers(2, size=n))
    effects = site_sd * rng.normal(size=n_sites)[site]
    latent = 2 + height * np.sin(6 * data.x) + effects + 2 * rng.normal(size=n)
    y = np.searchsorted(SQRT_CUTS, latent, "right") - 1
    return data.assign(y=y, latent=latent, w=rng.choice([1.0, 4.0], n_sites)[site])


def without_each_site(data):
    is_kept = data[["site"]].to_numpy() != data.site.unique()
    return star.ReplicateWeights(data[["w"]].to_numpy() * is_kept / is_kept.mean(), "jk1")


@pytest.mark.parametrize("cluster", ["site", None])
def test_with_narrow_cells_the_sandwich_is_the_jackknife_of_penalised_least_squares(cluster):
    data = sites(size=40 if cluster else 6)
    data["y"] = np.floor(5000 + 100 * data.latent).astype(int)
    options = {"transformation": "identity", "sampling_weights": "w", "cluster": cluster}
    state = star.Regression("y ~ s(x) + arm", data, **options).fit()._state
    X = state.data.X
    penalty = np.diag(state.smoothing.of_coefficients(state.smoothing.precisions)) * state.sigma**2

    def solve(weights):
        return np.linalg.solve(X.T * weights @ X + penalty, X.T * weights @ data.y)

    weights = state.data.weights
    units = data.site.to_numpy() if cluster else np.arange(len(data))
    changes = np.array([solve(weights * (units != unit)) for unit in np.unique(units)])
    changes -= changes.mean(axis=0) if cluster else solve(weights)
    share = 1 - 1 / len(changes)
    expected = np.sqrt((changes**2).sum(axis=0) * (share if cluster else share**2))
    errors = np.linalg.norm(state.cov_factor[: X.shape[1]], axis=1)
    assert_allclose(errors, expected, rtol=0.02)  # since sigma follows too


@pytest.mark.parametrize(("between", "is_fixed"), [(0.95, False), (1, False), (0.95, True)])
def test_a_robust_error_is_that_of_correcting_without_each_cluster(between, is_fixed):
    data = sites(between=between)
    fit = sqrt_model("y ~ s(x) + z + sex", data, cluster="site").fit()
    X = fit._state.data.X
    cases = [data, data.assign(sex=0), data.assign(sex=1)]
    m, m0, m1 = (fit.predict(rows).to_numpy() for rows in cases)
    v, v0, v1 = (mean * (1 - mean / 30) for mean in (m, m0, m1))
    is_sex = np.array(fit.params.index == "sex")[: X.shape[1]]

    def effect(kept):
        roots = np.sqrt(v * kept)
        delta = np.linalg.lstsq(X * roots[:, None], (data.y - m) / v * roots)[0]
        at_0, at_1 = (np.where(is_sex, sex, X) @ delta for sex in (0, 1))
        return np.average(m1 + v1 * at_1 - m0 - v0 * at_0, weights=kept | is_fixed)

    effects = [effect(data.site.to_numpy() != site) for site in range(14)]
    ours = fit.effects("sex", data=data if is_fixed else None, robust=True).std_error.item()
    assert ours == pytest.approx(np.std(effects) * np.sqrt(13), rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(x) + s(z) + arm", {"transformation": "np"}),
        ("s(x) + s(z) + arm", {"transformation": "joint"}),
        ("s(x) + arm", {"hurdle": "~ s(x) + s(z)"}),
        ("s(x) + s(z) + arm + (1 | site)", {}),
    ],
)
@any_misfit
def test_errors_by_cluster_are_those_of_refitting_without_each_cluster(terms, options):
    data = sites(24)
    by_cluster, refitted = (
        sqrt_model(f"y ~ {terms}", data, sampling_weights="w", **design, **options).fit()
        for design in ({"cluster": "site"}, {"replicate_weights": without_each_site(data)})
    )
    for robust in (False, True):
        for ask in (
            lambda fit, robust=robust: fit.margins(CURVE, robust=robust),
            lambda fit, robust=robust: fit.margins(robust=robust),
            lambda fit, robust=robust: fit.effects("arm", robust=robust),
        ):
            ratios = ask(by_cluster).std_error / ask(refitted).std_error
            assert ratios.mean() == pytest.approx(1, abs=0.07)


@any_misfit
@pytest.mark.filterwarnings("ignore:.*only a few of the clusters")
def test_terms_of_strata_have_the_errors_of_the_stratified_jackknife():
    data = sites(24).assign(stratum=lambda d: d.site // 2, w=1.0)
    is_left_out = data[["site"]].to_numpy() == np.arange(24)
    in_stratum = data[["stratum"]].to_numpy() == np.arange(24) // 2
    scheme = star.ReplicateWeights(1.0 + in_stratum - 2 * is_left_out, "jkn", scales=[0.5] * 24)
    data["u"] = np.random.default_rng(0).uniform(size=len(data))
    by_design, refitted = (
        sqrt_model("y ~ s(u) + C(stratum)", data, sampling_weights="w", **design).fit()
        for design in ({"cluster": "site", "strata": "stratum"}, {"replicate_weights": scheme})
    )
    ours, theirs = (fit.bse.filter(like="stratum") for fit in (by_design, refitted))
    assert_allclose(ours, theirs, rtol=0.05)
    ours, theirs = (fit.effects("stratum", robust=True).std_error for fit in (by_design, refitted))
    assert_allclose(ours, theirs, rtol=0.07)


@pytest.mark.parametrize("size", [1, 3])
def test_under_strata_a_cluster_has_the_leverage_that_it_has_beside_their_own_effects(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(36) // size}).assign(
        stratum=lambda d: d.site // 3, w=rng.uniform(1, 4, 36), y=rng.poisson(3, 36)
    )
    design = {"sampling_weights": "w", "cluster": "site", "strata": "stratum"}
    dataset = sqrt_model("y ~ 1", data, **design).fit()._state.data
    w = data.w.to_numpy()
    x = rng.normal(size=36)[data.site]
    x -= np.average(x, weights=w)
    columns = np.column_stack([np.ones(36) / np.sqrt(w.sum()), x / np.sqrt(w @ x**2)])
    regression = WhitenedRegression(columns, columns * w[:, None], w, w)
    pull = pull_of_clusters(dataset, regression, data.site.to_numpy())

    def spread_within_strata(weights):
        means = np.bincount(data.stratum, weights * x) / np.bincount(data.stratum, weights)
        return weights @ (x - means[data.stratum]) ** 2

    for rows in data.groupby("site").indices.values():
        lost = spread_within_strata(w) - spread_within_strata(w * ~data.index.isin(rows))
        left = (1 - w[rows].sum() / w.sum()) * (1 - lost / (w @ x**2))
        assert_allclose(pull.deleted_slopes(regression)[rows], w[rows] / left)


@any_misfit
def test_a_subpopulation_in_few_clusters_has_the_errors_of_refitting():
    data = sites(20, between=0).assign(keep=lambda d: d.site < 3)
    options = {"sampling_weights": "w", "subpopulation": "keep"}
    by_cluster, refitted = (
        sqrt_model("y ~ s(x, k=4) + sex", data, **design, **options).fit().bse["sex"]
        for design in ({"cluster": "site"}, {"replicate_weights": without_each_site(data)})
    )
    assert by_cluster == pytest.approx(refitted, rel=0.07)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(x)", {"cluster": "site"}),
        ("s(x) + (1 | site)", {}),
        ("cr(x, df=10) - 1", {"cluster": "site"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*degrees of freedom")
def test_a_robust_curve_through_every_cluster_has_no_error(terms, options):
    data = sites(10, between=1)
    fit = sqrt_model(f"y ~ {terms} + sex", data, **options).fit()
    with pytest.warns(UserWarning, match="for each of which the model has a column") as caught:
        table = fit.effects(["x", "sex"], robust=True)
    assert table.std_error.isna().tolist() == [True, False]
    assert "sex" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:.*only a few of the clusters")
def test_only_what_rests_on_clusters_that_are_fitted_exactly_lacks_an_error():
    data = sites(36, 20, between=1).assign(arm=lambda d: np.where(d.site < 6, "few", "many"))
    fit = sqrt_model("y ~ s(x, k=6, by=arm)", data, cluster="site").fit()
    x = data.x[data.arm == "few"].mean()
    with pytest.warns(UserWarning, match="for each of which"):
        curves = fit.margins({"x": x, "arm": ["few", "many"]}, robust=True)
    assert curves.std_error.isna().tolist() == [True, False]

    fit = sqrt_model("y ~ C(site) + sex + sex:z", data, cluster="site").fit()
    with pytest.warns(UserWarning, match="for each of which"):
        assert np.isnan(fit.margins(data=data, robust=True).std_error.item())
    for options in ({"at": {"z": 0.5}}, {"data": data}):
        assert fit.effects("sex", robust=True, **options).std_error.item() > 0.1
    assert fit.margins({"sex": 1}, robust=True).std_error.item() > 0.1


@pytest.mark.parametrize("curve", ["s(x)", "x"])
def test_matched_pairs_as_strata_warn_and_as_clusters_have_the_error_of_their_differences(curve):
    data = sites(30, 20, height=0, between=0).assign(pair=lambda d: d.site // 2)
    formula = f"y ~ {curve} + arm + C(pair)"
    with pytest.warns(UserWarning, match="Pass the strata as cluster="):
        sqrt_model(formula, data, strata="pair", cluster="site").fit()
    effect = sqrt_model(formula, data, cluster="pair").fit().effects("arm", robust=True)
    means = data.groupby(["pair", "arm"]).y.mean().unstack()
    assert effect.std_error.item() == pytest.approx((means[1] - means[0]).sem(), rel=0.05)


def test_the_bends_of_a_smooth_between_groups_cost_no_degrees_of_freedom():
    data = sites(12, between=1)
    fit = sqrt_model("y ~ s(x) + sex + (1 | site)", data).fit()
    mean = fit.margins(robust=True).iloc[0]
    assert mean.std_error == pytest.approx(data.groupby("site").y.mean().sem())
    half_width = np.log(mean.upper / (30 - mean.upper) / mean.lower * (30 - mean.lower)) / 2
    slope = 30 / mean.estimate / (30 - mean.estimate)
    assert half_width / (slope * mean.std_error) == pytest.approx(stats.t.ppf(0.975, 12 - 2))
    assert "varies only between the 12 groups of site" in " ".join(str(fit.summary()).split())
    within = sqrt_model("y ~ s(x) + (1 | site)", sites(12)).fit()
    assert "varies only" not in " ".join(str(within.summary()).split())


@any_misfit
def test_a_smooth_in_sigma_has_the_errors_of_refitting_too():
    data = sites(12, 80, height=0, site_sd=0)
    spread = np.exp(
        0.6 * np.sin(6 * data.x) + np.random.default_rng(1).normal(0, 0.2, 12)[data.site]
    )
    data["y"] = np.floor(5000 + 100 * spread * (data.latent - 2)).astype(int)
    options = {"transformation": "identity", "sigma": "~ s(x) + arm", "sampling_weights": "w"}
    by_cluster, refitted = (
        star.Regression("y ~ 1", data, **design, **options).fit()
        for design in ({"cluster": "site"}, {"replicate_weights": without_each_site(data)})
    )
    assert by_cluster.bse["sigma~arm"] == pytest.approx(refitted.bse["sigma~arm"], rel=0.07)
    row = by_cluster._state.parameters.layout["sigma"]
    ours, theirs = (np.linalg.norm(fit._state.cov_factor[row]) for fit in (by_cluster, refitted))
    assert ours == pytest.approx(theirs, rel=0.07)


@pytest.mark.parametrize("options", [{}, {"at_least": 5}, {"by": "arm"}])
def test_a_robust_margin_that_sets_nothing_keeps_the_error_of_the_raw_mean(options):
    data = sites()
    design = {"sampling_weights": "w", "cluster": "site", "strata": data.site // 2}
    smooth, plain = (
        sqrt_model(formula, data, **design).fit().margins(robust=True, **options)
        for formula in ("y ~ s(x) + s(z)", "y ~ 1")
    )
    assert_allclose(smooth, plain, rtol=1e-6)


@any_misfit
def test_a_robust_error_follows_the_number_that_the_counts_are_out_of():
    data = sites(30, 20)
    data = data.assign(days=np.where(data.sex, 30, 60), y=data.y * (2 - data.sex))
    options = {"transformation": "joint", "out_of": "days", "cluster": "site"}
    fit = star.Regression("y ~ s(x) + s(z)", data, **options).fit()
    short, long = (fit.margins({"days": days}, robust=True).iloc[0] for days in (33, 57))
    assert short.std_error / 33 == pytest.approx(long.std_error / 57, rel=0.1)


@pytest.mark.parametrize("table", range(12))
def test_a_variance_that_a_wiggly_start_took_up_grows_again(table):
    data = sites(10, 50, height=0, site_sd=0.3, seed=table)
    smooth, straight = (
        sqrt_model(f"y ~ {terms} + (1 | site)", data).fit() for terms in ("s(x) + s(z)", "x + z")
    )
    assert smooth.llf > straight.llf - 1e-3  # since straight lines have no penalty
    assert smooth.effects("x").std_error.item() < 5 * straight.effects("x").std_error.item()


@pytest.mark.parametrize("table", range(3, 7))
def test_with_narrow_cells_and_groups_the_smoothness_is_that_of_generalised_least_squares(table):
    data = sites(10, 50, height=0.4, site_sd=0.3, seed=table)
    data["y"] = np.floor(5000 + 100 * data.latent).astype(int)
    fit = star.Regression("y ~ s(x) + (1 | site)", data, transformation="identity").fit()
    X = fit._state.data.X
    (smooth,) = fit._state.smoothing.smooths
    is_bend = np.isin(range(X.shape[1]), smooth.bends)
    same_site = data[["site"]].to_numpy() == data.site.to_numpy()
    covariance = fit.sigma**2 * np.eye(len(X)) + fit.group_sd.estimate.item() ** 2 * same_site
    weighted = np.linalg.solve(covariance, X)
    information = X.T @ weighted
    score = (data.y - data.y.mean()) @ weighted

    def penalised(log_precision):
        return information + np.diag(np.exp(log_precision) * is_bend)

    def minus_twice_log_evidence(log_precision):
        A = penalised(log_precision)
        fit_term = score @ np.linalg.solve(A, score)
        return np.linalg.slogdet(A)[1] - is_bend.sum() * log_precision - fit_term

    def effective_df(log_precision):
        return np.trace(np.linalg.solve(penalised(log_precision), information)) - 1

    best = min(np.arange(-25, 0, 0.01), key=minus_twice_log_evidence)
    edf = fit.coef_table(method="wald").edf["s(x)"]
    assert edf == pytest.approx(effective_df(best), abs=0.02)


def test_a_replicate_leaves_a_variance_of_zero():
    rows = sites(1, 30)
    data = pd.concat([rows.assign(site=site) for site in range(12)], ignore_index=True)
    is_odd = data.site < 2  # the other sites are all alike, and have nearly all the weight
    data = data.assign(y=data.y + 6 * is_odd, w=np.where(is_odd, 0.001, 1))
    formula = "y ~ z + (1 | site)"
    weights = np.column_stack([np.ones(len(data)), data.w])
    scheme = star.ReplicateWeights(weights, "bootstrap")
    fit = sqrt_model(formula, data, sampling_weights="w", replicate_weights=scheme).fit()
    alone = [sqrt_model(formula, data, sampling_weights=w).fit() for w in weights.T]
    expected = [other.group_sd.estimate.item() for other in alone]
    assert fit.group_sd.estimate.item() < 1e-3 < 0.1 < max(expected)
    sds = [abs(draw.parameters.group_factors.item()) for draw in fit._state.replicates]
    assert_allclose(sds, expected, atol=5e-3)


def test_a_direction_without_information_gives_no_evidence():
    variances = np.geomspace(1e-3, 1e12, 50)
    both = Evidence.of(Quadratic(np.array([3.0, 0.1]), np.diag([1.0, -1e-4])))
    one = Evidence.of(Quadratic(np.array([3.0]), np.eye(1)))
    assert_allclose(both.log_bayes_factors(variances), one.log_bayes_factors(variances))
    information = np.array([1.0, 0.5, 0.2, 0.1, 0.0])
    bends = np.array([0.5, 0.3, 0.1, 0.1, 0.1])
    assert_allclose(
        _excess_error(bends, information, 1.0)[:4, :4], _excess_error(bends[:4], information[:4], 1)
    )


def test_a_curve_that_the_model_flattens_warns_until_sigma_follows_it(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=20_000)
    mean = np.exp(1 + 0.25 * np.sin(2 * np.pi * x))
    data = pd.DataFrame({"x": x, "y": rng.negative_binomial(2, 2 / (2 + mean))})
    grid = {"x": np.linspace(0.02, 0.98, 25)}
    fit = star.Regression("y ~ s(x)", data, transformation="joint").fit()
    robust = fit.margins(grid, robust=True).estimate
    for result in (fit, star.pool([fit, fit])):
        with pytest.warns(UserWarning, match="estimates differ") as caught:
            model = result.margins(grid).estimate
        percent = np.polyfit(model, robust - model, 1)[0] * 100
        assert any(
            f"about {percent + step:.0f}% more" in str(caught[0].message) for step in (-0.2, 0.2)
        )
    star.Regression("y ~ s(x)", data, transformation="joint", sigma="~ s(x)").fit().margins(grid)
