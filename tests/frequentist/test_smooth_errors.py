"""The errors of smooths where a predictor lies between clusters, and the check of their height."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import pymc_star as star
from pymc_star.estimation.evidence import Evidence, Quadratic
from pymc_star.estimation.smoothing import _excess_error
from pymc_star.results.margins.robust.columns import Columns
from pymc_star.results.margins.robust.correction import Correction, Residuals
from pymc_star.results.margins.robust.jackknife import jackknifed_residuals
from pymc_star.results.target import Target
from tests.marks import any_misfit
from tests.references import SQRT_CUTS, sqrt_model

CURVE = {"x": np.linspace(0.1, 0.9, 5)}


def sites(n_sites=14, size=40, height=2.0, site_sd=0.8, seed=0):
    """Counts with a sine in x. Both x and z vary mostly between sites, and `arm` wholly."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(n_sites), size)
    n = len(site)
    normals = 0.95 * rng.normal(size=(n_sites, 2))[site] + 0.3 * rng.normal(size=(n, 2))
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


@pytest.mark.parametrize("cells", ["0 * sex", "sex + 2 * arm", "sex * (1 + (site == 3))"])
def test_a_robust_residual_is_that_of_the_correction_without_its_cluster(cells):
    data = sites()
    cells = data.eval(cells).to_numpy(int)
    state = sqrt_model("y ~ s(x, k=5) + z", data, sampling_weights="w", cluster="site").fit()._state
    residuals = Residuals.of(state.data, Target(), None, state.draw(0))
    correction = Correction.of(residuals, Columns.of(state.data), cells)
    ours = jackknifed_residuals(state.data, correction, [data.site.to_numpy()])

    X = np.column_stack([state.data.X[:, 1:], np.eye(cells.max() + 1)[cells]])
    gaps = data.y.to_numpy() - residuals.predicted
    v = residuals.variance
    for site, rows in data.groupby("site").indices.items():
        roots = np.sqrt(data.w.to_numpy() * v * (data.site != site).to_numpy())
        delta = np.linalg.lstsq(X * roots[:, None], gaps / v * roots)[0]
        rows = rows[np.isin(cells[rows], np.delete(cells, rows))]
        assert_allclose(ours[rows], (gaps - v * (X @ delta))[rows] * 13 / 14, atol=1e-8)
    assert np.isfinite(ours).all()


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
def test_a_smooth_in_sigma_has_the_errors_of_refitting_too():
    data = sites(12, 80, height=0, site_sd=0)
    spread = np.exp(
        0.6 * np.sin(6 * data.x) + np.random.default_rng(1).normal(0, 0.2, 12)[data.site]
    )
    data["y"] = np.floor(5000 + 100 * spread * (data.latent - 2)).astype(int)
    options = {"transformation": "identity", "sigma": "~ s(x) + arm", "sampling_weights": "w"}
    by_cluster, refitted = (
        star.Regression("y ~ 1", data, **design, **options).fit().bse.filter(like="sigma~")
        for design in ({"cluster": "site"}, {"replicate_weights": without_each_site(data)})
    )
    assert by_cluster["sigma~arm"] == pytest.approx(refitted["sigma~arm"], rel=0.07)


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
