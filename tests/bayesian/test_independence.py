"""The independence sampler against the PyMC model's density, and against integration on a grid."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pymc_star.bayesian.independence.density import Density
from pymc_star.bayesian.model import build_sampling_model
from pymc_star.bayesian.priors.spec import PriorSpec
from tests.marks import ONLY_PARETO_K, exhaustive_cases, few_draws
from tests.references import SQRT_CUTS, interpreted, panel, sqrt_model, survey

DATA = survey(200)


def regression(formula="y ~ x + g", data=DATA, **options):
    return sqrt_model(formula, data, **options)


def sample(model, seed, draws=1000, **options):
    return model.sample(draws, method="independence", random_seed=seed, **options)


def sample_repeatedly(model, seed, n_runs, draws=1000, **options):
    """Independent runs, over which a test can average. More draws in one would be thinned.

    One run's Pareto k has an SD of 0.1 or more, so it is their median that must stay under 0.7.
    Each run must pass the limits of R-hat and the ESS.
    """
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ONLY_PARETO_K)
        runs = [sample(model, rng, draws, pointwise=False, **options) for _ in range(n_runs)]
    assert np.median([run.pareto_k for run in runs]) < 0.7
    return runs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "options"),
    [
        ("default", {"transformation": "np", "frequency_weights": "w"}),
        ("g-prior", {"transformation": "box-cox", "offset": "x", "sigma": "~ x"}),
        ("flat", {"transformation": "joint", "precision_weights": "w", "hurdle": "~ x"}),
        ("default", {"transformation": "joint", "y_max": None, "hurdle": True, "sigma": "~ g"}),
        ("g-prior", {"data": DATA[DATA.y > 1], "y_min": 2, "transformation": "neg-bin"}),
        ("default", {"data": DATA.assign(y=DATA.y.clip(0, 1)), "y_max": 1}),
    ],
)
def test_it_has_the_density_of_the_pymc_model(prior, options):
    model = regression(**options)
    spec = PriorSpec.of(model._data, model._transformation, prior, None)
    density = Density(spec)
    points = density.guess + 0.3 * np.random.default_rng(0).normal(size=(3, len(density.guess)))
    places = density.evaluate_priors(points)[0].places

    def pymc_values(built, point):
        values = {}
        for rv in built.free_RVs:
            variable = built.rvs_to_values[rv]
            value = point[places[rv.name.removesuffix("_whitened__").removesuffix("_scaled__")]]
            if rv.name == "sigma_scaled__":  # which is in units of its prior's SD
                value = value - np.log(2.5 * spec.pilots[0].prior_scale.sd)
            values[variable.name] = value.reshape([-1] * variable.ndim)
        return values

    for built in (
        model.to_pymc(prior=prior),
        build_sampling_model(spec, reusable=True),
    ):
        logp = interpreted(built, built.logp())
        values = [pymc_values(built, point) for point in points]
        assert_allclose(density.log_density(points), [*map(logp, values)], rtol=1e-9)


@pytest.mark.parametrize("separated", [False, True])
def test_thirty_rows_against_a_grid(separated, seed):
    data = DATA[:30].assign(y=lambda d: d.y * ~(d.flag & separated))
    post = sample(regression("y ~ flag", data), seed, 40_000, pointwise=False)
    null = regression("y ~ 1", data).fit()
    wide = 2.5 * null.sigma
    share = data.flag.mean()
    axes = np.linspace(-8, 9, 140), np.linspace(-90, 12, 260), np.linspace(0.3, 9, 70)
    a, b, sigma = np.meshgrid(*axes, indexing="ij", sparse=True)
    spread = np.sqrt(share * (1 - share))
    log_p = stats.norm.logpdf(a + share * b, null.params.item(), wide) + np.log(spread)
    log_p = log_p + stats.norm.logpdf(spread * b, 0, wide) + stats.halfnorm.logpdf(sigma, 0, wide)
    for (y, flag), n in data.value_counts(["y", "flag"]).items():
        low, high = ((SQRT_CUTS[y + k] - (a + b if flag else a)) / sigma for k in (0, 1))
        log_p = log_p + n * np.log(special.ndtr(high) - special.ndtr(low) + 1e-300)
    volume = np.prod([axis[1] - axis[0] for axis in axes])
    weights = special.softmax(log_p)
    table = post.summary().table
    for (_, row), grid in zip(table.iterrows(), (a, b, sigma), strict=True):
        mean = (weights * grid).sum()
        sd = np.sqrt((weights * (grid - mean) ** 2).sum())
        assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row.ess_bulk)
        assert row.sd == pytest.approx(sd, rel=0.05)
    exact = special.logsumexp(log_p) + np.log(volume)
    assert post.log_marginal_likelihood == pytest.approx(exact, abs=0.03)
    assert not post.summary().alerts


@few_draws
def test_it_gives_what_arviz_needs(seed):
    model = regression(hurdle="~ x", sigma="~ x", transformation="joint", frequency_weights="w")
    post = sample(model, seed, 500)
    fit = model.fit()
    assert (abs(post.params - fit.params) < 0.5 * fit.bse).all()
    assert post.idata.log_likelihood["y"].shape == (4, 500, DATA.w.sum())
    loo = az.loo(post.idata)
    elpd = loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd
    assert elpd == pytest.approx(-fit.aic / 2, abs=4)
    drawn = post.idata.posterior_predictive["y"]
    assert float(drawn.mean()) == pytest.approx(post.margins().estimate.item(), rel=0.02)
    assert post.log_marginal_likelihood is None
    assert np.median([run.pareto_k for run in sample_repeatedly(model, seed, 9, 500)]) < 0.7
    assert f"acceptance rate {post.acceptance_rate:.2f}" in " ".join(str(post.summary()).split())
    assert_array_equal(sample(model, seed, 500).params, post.params)


@few_draws
def test_the_pointwise_log_likelihood_is_that_of_each_draw(seed):
    post = sample(regression("y ~ x"), seed, 20, chains=1, tune=0)
    (a, b) = post.idata.posterior["beta"][0].T.values
    sigma = post.idata.posterior["sigma"][0].values
    z = stats.norm(a + b * DATA.x.to_numpy()[:, None], sigma)
    expected = np.log(z.sf(SQRT_CUTS[DATA.y, None]) - z.sf(SQRT_CUTS[DATA.y + 1, None]))
    assert_allclose(post.idata.log_likelihood["y"][0], expected.T, rtol=1e-8)


def test_poor_mixing_points_to_nuts(caplog, seed):
    data = DATA.assign(rare=pd.Categorical(np.where(DATA.y == 0, np.arange(200) % 40, -1)))
    with pytest.warns(UserWarning, match="may not be reliable.*method='nuts'") as caught:
        post = sample(regression("y ~ rare", data), seed, 200)
    assert caught[0].filename == __file__
    assert "method='nuts'" in post.summary().alerts[0]
    assert "method='nuts'" in caplog.text


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"prior": "horseshoe"}, "horseshoe.*NUTS"),
        ({}, {"priors": {"x": pm.Normal.dist()}}, "priors=.*NUTS"),
        ({}, {"target_accept": 0.9}, "no option 'target_accept'"),
        ({}, {"chains": 0}, "chains must be a whole number of at least 1"),
        ({"formula": "y ~ t + (1 | id)", "data": panel()}, {}, "group terms.*NUTS"),
    ],
)
def test_what_it_cannot_serve(model, options, message, seed):
    with pytest.raises(ValueError, match=message):
        sample(regression(**model), seed, **options)


@pytest.mark.parametrize("transformation", ["np", *exhaustive_cases("box-cox", "joint")])
@pytest.mark.parametrize("place", ["formula", "sigma", "hurdle"])
def test_a_calendar_year_gives_the_posterior_of_a_centred_one(place, transformation, seed):
    data = survey(600).assign(wave=np.arange(600) % 10, year=lambda d: 2010 + d.wave)

    def figures(time):
        terms = {"formula": f"y ~ x + {time}"} if place == "formula" else {place: f"~ {time}"}
        model = regression(data=data, transformation=transformation, **terms)
        runs = sample_repeatedly(model, seed, 3, 600, chains=1)
        assert np.isfinite(runs[0].summary().table.drop(columns="r_hat")).all(axis=None)
        tables = [run.effects(time).assign(accepted=run.acceptance_rate) for run in runs]
        return pd.concat(tables).mean(numeric_only=True)

    near = figures("wave")
    far = figures("year")
    assert far.accepted == pytest.approx(near.accepted, abs=0.03)
    assert far.estimate == pytest.approx(near.estimate, abs=0.15 * near.std_error)
    assert far.std_error == pytest.approx(near.std_error, rel=0.15)


def test_a_sigma_that_no_number_can_hold_is_refused_with_a_remedy(seed):
    data = DATA.assign(year=20150 + DATA.flag)
    with pytest.raises(ValueError, match=r"Centre .*center\(year\)"):
        sample(regression(data=data, sigma="~ year"), seed)
    runs = sample_repeatedly(regression(data=data, sigma="~ center(year)"), seed, 3, 2000)
    assert any(not run.summary().alerts for run in runs)


@pytest.mark.parametrize(
    "options",
    [
        {"transformation": "np", "sigma": "~ x"},
        {"transformation": "box-cox", "hurdle": "~ x"},
        {"transformation": "joint"},
    ],
)
def test_frequency_weights_give_the_posterior_of_repeated_rows(options):
    repeated = regression(data=DATA.loc[DATA.index.repeat(DATA.w)], **options)
    short, long = (
        Density(PriorSpec.of(model._data, model._transformation, "default", None))
        for model in (regression(frequency_weights="w", **options), repeated)
    )
    points = short.guess + 0.3 * np.random.default_rng(0).normal(size=(20, len(short.guess)))
    assert_allclose(short.log_density(points), long.log_density(points), rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"transformation": "np", "sigma": "~ x"}, {"transformation": "joint"}]
)
@few_draws
def test_frequency_weights_give_the_draws_of_repeated_rows(options, seed):
    repeated = DATA.loc[DATA.index.repeat(DATA.w)]
    short = sample(regression(frequency_weights="w", **options), seed, 400)
    long = sample(regression(data=repeated, **options), seed, 400)
    assert_allclose(short.coef_table(), long.coef_table(), atol=1e-4)
    assert_allclose(short.margins(at_least=5), long.margins(at_least=5), atol=1e-4)
    means = [post.idata.log_likelihood["y"].mean(["chain", "draw"]) for post in (short, long)]
    assert_allclose(*means, atol=1e-4)
