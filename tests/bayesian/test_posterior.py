import _thread
import functools
import pickle
import signal
import threading
from unittest import mock

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_star as star
from pymc_star.bayesian import pointwise
from pymc_star.bayesian.nuts import compiled
from pymc_star.distribution import compat
from tests.marks import any_offset, any_pareto_k, few_draws, numba_worker
from tests.monte_carlo import BUDGET, TIE_BREAKS, ks_p_value
from tests.references import interpreted, model, sqrt_model, survey, table

pytestmark = [pytest.mark.slow, numba_worker]
DATA = survey(400)


def regression(formula="y ~ x + g", data=DATA, **options):
    return sqrt_model(formula, data, **options)


def assert_near_the_mle(post, fit, within=0.3):
    assert post.idata.sample_stats["diverging"].sum() == 0
    assert (abs(post.params - fit.params) < within * fit.bse).all()
    assert_allclose(post.coef_table().std_error, fit.bse, rtol=0.2)


def interrupted(finished):
    """nutpie catches Ctrl-C, and pads with NaN the chains that are shorter than the longest."""
    sample = nutpie.sample

    def padded(*args, **options):
        groups = compat.groups_of(sample(*args, **options))
        posterior = groups["posterior"]
        is_finished = posterior["draw"] < posterior["chain"].copy(data=finished)
        return compat.inference_data(groups | {"posterior": posterior.where(is_finished)})

    return mock.patch("nutpie.sample", padded)


@functools.cache
def sorted_posterior(seed):
    return regression(data=DATA.sort_values("y")).sample(random_seed=seed, **BUDGET)


@pytest.fixture
def post(seed):
    return sorted_posterior(seed)


@pytest.mark.exhaustive
def test_nhanes_with_default_tuning(seed):
    """With 1,000 draws the largest of its 25 R-hats comes near 1.01 by chance."""
    sampled = model("nhanes").sample(2500, random_seed=seed, progressbar=False)
    assert_near_the_mle(sampled, model("nhanes").fit(), 0.25)
    rhat = az.rhat(sampled.idata, var_names=["beta", "sigma"])
    assert max(rhat["beta"].max(), rhat["sigma"]) <= 1.01
    assert sampled.idata.log_likelihood["y"].shape == (4, 2500, 2311)


def test_predictions_average_over_the_draws(post):
    """They take 1,000 evenly spaced draws of the 4,000."""
    beta = post.idata.posterior["beta"].to_numpy().reshape(-1, 4)[::4]
    sigma = post.idata.posterior["sigma"].to_numpy().reshape(-1, 1)[::4]
    cuts = np.r_[-np.inf, 2 * np.sqrt(np.arange(1, 31)) - 2, np.inf]
    j = np.arange(31)
    pmf = np.diff(stats.norm.cdf(cuts, beta @ [[1], [2], [1], [0]], sigma))
    new = pd.DataFrame({"x": [2], "g": ["b"], "y": [4]})
    mixed = pmf.mean(axis=0)
    assert_allclose(post.predict(new, "pmf").iloc[0], mixed)
    assert_allclose(post.predict(new), mixed @ j)
    assert_allclose(post.predict(new, "variance"), mixed @ j**2 - (mixed @ j) ** 2)
    assert_allclose(post.log_score(new), np.log(mixed[4]))
    assert post.predict(new, "quantile", q=0.9).item() == (mixed.cumsum() < 0.9).sum()
    ends = post.predict_interval(new, "mean").iloc[0][["lower", "upper"]]
    assert_allclose(ends, np.quantile(pmf @ j, [0.025, 0.975]), rtol=1e-6)
    effects = regression().fit().effects()
    assert (abs(post.effects().lower - effects.lower) < 0.4 * effects.std_error).all()


@any_pareto_k
def test_arviz_takes_the_result_as_it_is(post, seed):
    assert list(az.summary(post.idata).index[:2]) == ["beta[Intercept]", "beta[x]"]
    loo = az.loo(post.idata)
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert elpd == pytest.approx(-regression().fit().aic / 2, abs=1.5)
    worse = regression("y ~ g", DATA.sort_values("y")).sample(
        method="independence", random_seed=seed
    )
    assert az.compare({"worse": worse.idata, "better": post.idata}).index[0] == "better"
    plot = (
        az.plot_ppc_rootogram
        if hasattr(az, "plot_ppc_rootogram") and not hasattr(az, "plot_ppc")
        else az.plot_ppc
    )
    assert plot(post.idata) is not None
    text = str(post.summary())
    assert all(word in text for word in ("r_hat", "ess_bulk", "0 divergences", "HalfNormal"))


@pytest.mark.exhaustive
def test_loo_pit_is_uniform_in_any_row_order(post, seed):
    shuffled = regression(data=DATA.sample(frac=1, random_state=seed)).sample(
        random_seed=seed, **BUDGET
    )
    rng = np.random.default_rng(seed)
    for result in (post, shuffled):
        values = [star.diagnostics.loo_pit(result, random_seed=rng) for _ in range(TIE_BREAKS)]
        assert ks_p_value(np.column_stack(values), "uniform") > 0.05


def test_loo_weights_are_reciprocal_likelihoods(seed):
    log_likelihood = np.random.default_rng(seed).normal(0, 0.1, (3, 2000))
    expected = np.exp(-log_likelihood) / np.exp(-log_likelihood).sum(axis=1, keepdims=True)
    assert_allclose(np.exp(compat.loo_weights(log_likelihood)[0]), expected, rtol=0.1)


def test_another_table_reuses_the_compiled_code(post, seed):
    data = survey(250, seed=3).rename(columns={"x": "z"}).assign(z=lambda d: 50 - 10 * d.z)
    other = regression("y ~ z + g", data)
    with mock.patch("nutpie.compile_pymc_model", side_effect=AssertionError("compiled again")):
        sampled = other.sample(random_seed=seed, **BUDGET)
    assert_near_the_mle(sampled, other.fit())
    assert list(sampled.idata.posterior["coef"]) == list(other.fit().params.index)


@pytest.mark.exhaustive
def test_a_seed_gives_the_same_draws_whatever_was_compiled_first(post, seed):
    """The fixture's table is in the cache, and this one's latent SD is many times larger."""
    wide = regression(data=DATA.assign(y=(DATA.y**2) * 30), y_max=None)
    regression(y_max=None).sample(random_seed=seed, **BUDGET)
    after_another = wide.sample(random_seed=seed, **BUDGET)
    with mock.patch.dict(compiled._kept, clear=True):
        assert_array_equal(wide.sample(random_seed=seed, **BUDGET).params, after_another.params)


@pytest.mark.parametrize(("finished", "kept"), [([1000, 750], (2, 750)), ([1000, 10], (1, 1000))])
@few_draws
def test_an_interrupted_run_keeps_its_finished_draws(post, finished, kept, seed):
    with interrupted(finished), pytest.warns(UserWarning, match="interrupted"):
        short = regression().sample(random_seed=seed, **BUDGET | {"chains": 2})
    assert short.idata.log_likelihood["y"].shape[:2] == kept
    assert_near_the_mle(short, regression().fit())


@pytest.fixture
def ctrl_c_raises():
    """A shell starts a job in the background with Ctrl-C ignored, and Python keeps that."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def test_ctrl_c_while_tuning_stops_the_program(post, ctrl_c_raises, seed):
    sample = nutpie.sample

    def with_ctrl_c(*args, **options):
        threading.Timer(0.2, _thread.interrupt_main).start()
        return sample(*args, **options)

    with mock.patch("nutpie.sample", with_ctrl_c), pytest.raises(KeyboardInterrupt):
        regression().sample(random_seed=seed, **BUDGET | {"tune": 10_000_000})


def test_bad_mixing_is_a_warning(post, seed):
    with pytest.warns(UserWarning, match="may not be reliable.*Raise draws and tune"):
        regression().sample(random_seed=seed, **BUDGET | {"draws": 20})


def test_plots_saving_and_pickling(post, tmp_path):
    plots = star.plots
    for plot in (
        plots.pmf,
        plots.rootogram,
        plots.qq,
        plots.residuals,
        plots.loo_pit,
        plots.forest,
    ):
        assert plot(post).has_data()
    post.save(tmp_path / "post.star")
    for copy in (star.load(tmp_path / "post.star"), pickle.loads(pickle.dumps(post))):
        assert str(copy.summary()) == str(post.summary())
        assert_frame_equal(
            copy.predict(DATA[:5], "cdf"), post.predict(DATA[:5], "cdf"), check_exact=True
        )
        assert compat.groups_of(copy.idata).keys() == compat.groups_of(post.idata).keys()
        assert copy.idata.log_likelihood["y"].equals(post.idata.log_likelihood["y"])


def test_a_seed_repeats_and_large_data_skips_the_pointwise_arrays(post, monkeypatch, seed):
    monkeypatch.setattr(pointwise, "LARGEST_POINTWISE", 1000)
    in_parallel = BUDGET | {"cores": 2}
    again = regression(data=DATA.sort_values("y")).sample(random_seed=seed, **in_parallel)
    assert_array_equal(again.params, post.params)
    assert "log_likelihood" not in compat.groups_of(again.idata)
    assert "pointwise=True" in str(again.summary())


@pytest.mark.exhaustive
@any_offset
def test_box_cox_with_frequencies_an_offset_and_awkward_units(seed):
    data = DATA.assign(year=2000 + DATA.age // 5, big=1e6 * DATA.x, shift=DATA.flag / 2)
    options = {"transformation": "box-cox", "frequency_weights": "w", "offset": "shift"}
    weighted = regression("y ~ big + year + I(year**2)", data, **options)
    sampled = weighted.sample(random_seed=seed, **BUDGET)
    fit = weighted.fit()
    assert_near_the_mle(sampled, fit)
    assert float(sampled.idata.posterior["lam"].mean()) == pytest.approx(
        fit.transformation.lam, abs=0.02
    )
    assert sampled.idata.log_likelihood["y"].shape[-1] == DATA.w.sum()


@pytest.mark.exhaustive
def test_joint_samples_the_cut_points(seed):
    joint = star.Regression("y ~ x1 + x2", table("heaped"), transformation="joint", y_max=30)
    sampled = joint.sample(random_seed=seed, **BUDGET | {"draws": 2000})  # for its many R-hats
    fit = joint.fit()
    assert_near_the_mle(sampled, fit)
    cuts = sampled.idata.posterior["cutpoints"]
    distance = cuts.mean(("chain", "draw")) - fit.transformation(cuts["count"].to_numpy())
    assert (abs(distance) < cuts.std(("chain", "draw"))).all()
    assert star.plots.transformation(sampled).collections


def log_density(pymc_model):
    """The log-posterior in the user's parameters, at two points, with those points."""
    outputs = pymc_model.replace_rvs_by_values([pymc_model["beta"], pymc_model["sigma"]])
    outputs.append(pymc_model.logp(jacobian=False))
    function = interpreted(pymc_model, outputs)
    rng = np.random.default_rng(0)
    start = pymc_model.initial_point()
    return [function({k: rng.normal(size=v.shape) for k, v in start.items()}) for _ in range(2)]


@pytest.mark.parametrize("prior", ["flat", "default", "g-prior"])
def test_the_model_is_the_likelihood_times_the_stated_prior(prior):
    w = DATA.w / DATA.w.mean()
    X = np.column_stack([np.ones(400), DATA.age, DATA.x])
    weighted = regression("y ~ age + x", precision_weights="w")
    null = regression("y ~ 1", precision_weights="w").fit()
    wide = 2.5 * null.sigma

    def expected(beta, sigma):
        low = np.where(DATA.y == 0, -np.inf, 2 * np.sqrt(DATA.y) - 2)
        high = np.where(DATA.y == 30, np.inf, 2 * np.sqrt(DATA.y + 1) - 2)
        z = stats.norm(X @ beta, sigma / np.sqrt(w))
        total = np.sum(z.logsf(low) + np.log(-np.expm1(z.logsf(high) - z.logsf(low))))
        if prior == "flat":
            return total
        level = np.average(X @ beta, weights=w)
        spread = np.average((X @ beta - level) ** 2, weights=w)
        squares = ((level - null.params.iloc[0]) ** 2 + sigma**2) / wide**2
        return total - squares / 2 - spread / (2 * (wide if prior == "default" else sigma) ** 2)

    (*at_first, first), (*at_second, second) = log_density(weighted.to_pymc(prior=prior))
    assert first - second == pytest.approx(expected(*at_first) - expected(*at_second), rel=1e-8)


@pytest.mark.parametrize("prior", ["default", "ridge", "horseshoe"])
def test_priors_ignore_the_units_of_x(prior):
    plain, scaled = (
        log_density(regression(data=DATA.assign(x=DATA.x * k + shift)).to_pymc(prior=prior))[0]
        for k, shift in ((1, 0), (1e6, 5e6))
    )
    assert_allclose([plain[0][1], plain[2]], [1e6 * scaled[0][1], scaled[2]], rtol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("prior", ["ridge", "horseshoe"])
@few_draws
def test_more_coefficients_than_rows(prior, seed):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(60), rng.normal(size=(60, 80))])
    y = star.BoxCox(0.5).inverse(rng.normal(5 + 2.5 * X[:, 1], 1)).astype(int)
    wide = star.Regression.from_arrays(y, X, transformation="sqrt")
    slopes = wide.sample(prior=prior, random_seed=seed, **BUDGET).params[1:].abs()
    assert slopes["x1"] > (2.2 if prior == "horseshoe" else 0.5)
    assert slopes["x1"] > 2 * slopes.drop("x1").max()
    with pytest.raises(ValueError, match=r"more coefficients.*horseshoe"):
        wide.sample()


@pytest.mark.exhaustive
@few_draws
def test_priors_by_term_and_a_separated_group(seed):
    separated = regression(data=DATA.assign(y=DATA.y * (DATA.g != "c")))
    priors = {"x": pm.Normal.dist(-2, 0.001), "sigma": pm.Uniform.dist(5, 5.1)}
    sampled = separated.sample(priors=priors, random_seed=seed, **BUDGET)
    assert sampled.params["x"] == pytest.approx(-2, abs=0.002)
    assert sampled.coef_table().upper["g[T.c]"] < -5
    assert 5 < sampled.idata.posterior["sigma"].mean() < 5.1
    assert "x: Normal(-2, 0.001)" in str(sampled.summary())
    with pytest.raises(ValueError, match="no posterior"):
        separated.sample(prior="flat")


def test_refusals():
    with pytest.raises(ValueError, match="pseudo-likelihood"):
        regression(sampling_weights="w").sample()
    with pytest.raises(ValueError, match="Did you mean 'horseshoe'"):
        regression().sample(prior="horshoe")
    with pytest.raises(ValueError, match="lam is not estimated"):
        regression().sample(priors={"lam": pm.Uniform.dist(0, 1)})
    with pytest.raises(TypeError, match=r"pm.Normal.dist"):
        regression().sample(priors={"x": (0, 1)})
