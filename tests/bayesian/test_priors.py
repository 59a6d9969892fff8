"""Each prior is the one that the manual states, whatever variables the sampler sees.

A test maps the sampler's variables to as many stated ones, takes the Jacobian by differences, and
compares the density that results, with its constant, against SciPy's.
"""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_star as star
from tests.marks import exhaustive_cases
from tests.references import interpreted, panel, sqrt_model, survey

pytestmark = pytest.mark.slow
DATA = survey(120)
X = np.column_stack([np.ones(120), DATA.age, DATA.x, DATA.flag])
FORMULA = "y ~ age + x + flag"


def latent_scale(data, **options):
    """m and s of the manual: the latent mean and SD in a fit without predictors."""
    null = sqrt_model("y ~ 1", data, **options).fit()
    return null.params.item(), null.sigma


def prior_density(model, names, to_stated=dict):
    """The stated variables at a random point, and the model's log prior density in them."""
    variables = model.replace_rvs_by_values([model[name] for name in names])
    function = interpreted(model, [*variables, model.logp([*model.free_RVs, *model.potentials])])
    shapes = {variable.name: variable.type.shape for variable in model.value_vars}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])

    def evaluate(vector):
        pieces = zip(shapes.items(), np.split(vector, ends[:-1]), strict=True)
        *values, log_prior = function({name: x.reshape(shape) for (name, shape), x in pieces})
        return to_stated(dict(zip(names, values, strict=True))), log_prior

    def flat(vector):
        return np.concatenate([np.ravel(value) for value in evaluate(vector)[0].values()])

    point = np.random.default_rng(0).normal(0, 0.5, ends[-1])
    steps = 1e-5 * np.eye(len(point))
    jacobian = np.array([flat(point + step) - flat(point - step) for step in steps]) / 2e-5
    stated, log_prior = evaluate(point)
    return stated, log_prior - np.linalg.slogdet(jacobian)[1]


def default_log_density(beta, design, m, s):
    """Normal(0, 2.5 s) on orthonormalised columns, about an intercept of m."""
    mean = np.eye(len(beta))[0] * m
    covariance = (2.5 * s) ** 2 * np.linalg.inv(design.T @ design / len(design))
    return stats.multivariate_normal.logpdf(beta, mean, covariance)


def shrunk_log_density(beta, sigma, slope_sds, m, s):
    """Normal slopes on standardised columns, with the priors of the average mu and of sigma."""
    slopes = stats.norm.logpdf(beta[1:], 0, slope_sds / X[:, 1:].std(axis=0)).sum()
    level = stats.norm.logpdf(X.mean(axis=0) @ beta, m, 2.5 * s)
    return slopes + level + stats.halfnorm.logpdf(sigma, 0, 2.5 * s)


def test_ridge():
    m, s = latent_scale(DATA)
    model = sqrt_model(FORMULA, DATA).to_pymc(prior="ridge")

    def with_tau(values):
        return {"beta": values["beta"], "sigma": values["sigma"], "tau": s * values["ridge_scale"]}

    at, log_density = prior_density(model, ["beta", "sigma", "ridge_scale"], with_tau)
    expected = shrunk_log_density(at["beta"], at["sigma"], at["tau"], m, s)
    assert_allclose(log_density, expected + stats.halfnorm.logpdf(at["tau"], 0, s), atol=1e-6)


def test_horseshoe():
    """Piironen and Vehtari's (2017) regularised horseshoe, expecting one of three to matter."""
    m, s = latent_scale(DATA)
    model = sqrt_model(FORMULA, DATA).to_pymc(prior="horseshoe")
    names = ["beta", "sigma", "horseshoe_global", "horseshoe_local"]
    at, log_density = prior_density(model, names)
    tau = at["horseshoe_global"] * 1 / (3 - 1) * at["sigma"] / np.sqrt(120)
    local = at["horseshoe_local"]
    slab = 2.5 * s
    regularised = slab**2 * local**2 / (slab**2 + tau**2 * local**2)
    expected = shrunk_log_density(at["beta"], at["sigma"], tau * np.sqrt(regularised), m, s)
    expected += stats.halfcauchy.logpdf([at["horseshoe_global"], *local]).sum()
    assert_allclose(log_density, expected, atol=1e-6)


def test_the_g_prior():
    m, s = latent_scale(DATA)
    model = sqrt_model(FORMULA, DATA).to_pymc(prior="g-prior")
    at, log_density = prior_density(model, ["beta", "sigma"])
    centred = X[:, 1:] - X[:, 1:].mean(axis=0)
    covariance = 120 * at["sigma"] ** 2 * np.linalg.inv(centred.T @ centred)
    expected = stats.multivariate_normal.logpdf(at["beta"][1:], cov=covariance)
    expected += stats.norm.logpdf(X.mean(axis=0) @ at["beta"], m, 2.5 * s)
    expected += stats.halfnorm.logpdf(at["sigma"], 0, 2.5 * s)
    assert_allclose(log_density, expected, atol=1e-6)


def test_the_predictors_of_sigma_and_the_hurdle():
    positive = DATA[DATA.y > 0]
    m, s = latent_scale(positive, y_min=1)
    model = sqrt_model(FORMULA, DATA, sigma="~ age", hurdle="~ x").to_pymc()
    at, log_density = prior_density(model, ["beta", "sigma"])
    beta, gamma, hurdle_beta = np.split(at["beta"], [4, 5])
    to_typical = np.exp(gamma.item() * positive.age.mean())
    expected = default_log_density(beta, X[DATA.y > 0], m, s)
    expected += stats.norm.logpdf(gamma.item(), 0, 1 / positive.age.std(ddof=0))
    expected += stats.halfnorm.logpdf(at["sigma"], 0, 2.5 * s / to_typical)
    expected += default_log_density(
        hurdle_beta, X[:, [0, 2]], special.ndtri((DATA.y > 0).mean()), 1
    )
    assert_allclose(log_density, expected, atol=1e-6)


def test_the_users_prior_leaves_the_others_centred():
    m, s = latent_scale(DATA)
    model = sqrt_model("y ~ age", DATA).to_pymc(priors={"age": pm.Laplace.dist(0.1, 0.2)})
    at, log_density = prior_density(model, ["beta", "sigma"])
    expected = stats.laplace.logpdf(at["beta"][1], 0.1, 0.2)
    expected += stats.norm.logpdf(at["beta"] @ [1, DATA.age.mean()], m, 2.5 * s)
    expected += stats.halfnorm.logpdf(at["sigma"], 0, 2.5 * s)
    assert_allclose(log_density, expected, atol=1e-6)


def lkj_log_density(correlation, eta):
    """LKJ is the law of a Wishart matrix's correlations, which are independent of its chi SDs."""
    size = len(correlation)
    df = 2 * eta + size - 1
    joint = stats.wishart.logpdf(correlation, df, np.eye(size)) + size * np.log(2)
    return joint - size * stats.chi.logpdf(1, df)


@pytest.mark.parametrize("n_effects", [1, 2, 3])
def test_group_sds_correlations_and_effects(n_effects):
    data = panel(3, 8, slope_sd=0.5)
    m, s = latent_scale(data)
    effects = " + ".join(["1", "t", "I(t**2)"][:n_effects])
    model = sqrt_model(f"y ~ t + ({effects} | id)", data).to_pymc()
    powers = np.vander(data.t, 3, increasing=True)
    Z = powers[:, :n_effects]
    to_orthonormal = np.linalg.cholesky(Z.T @ Z / len(Z)).T
    pairs = np.triu_indices(n_effects, 1)

    def with_sds(values):
        factor = to_orthonormal @ values.pop("id_root")
        sds = np.linalg.norm(factor, axis=1)
        return values | {"sds": sds, "r": (factor @ factor.T / np.outer(sds, sds))[pairs]}

    at, log_density = prior_density(model, ["beta", "sigma", "id_root", "id_effects"], with_sds)
    correlation = np.eye(n_effects)
    correlation[pairs] = correlation.T[pairs] = at["r"]
    to_users = np.linalg.inv(to_orthonormal) * at["sds"]
    expected = default_log_density(at["beta"], powers[:, :2], m, s)
    expected += stats.halfnorm.logpdf(at["sigma"], 0, 2.5 * s)
    expected += stats.halfnorm.logpdf(at["sds"], 0, s).sum() + lkj_log_density(correlation, 2)
    covariance = to_users @ correlation @ to_users.T
    expected += stats.multivariate_normal.logpdf(at["id_effects"], cov=covariance).sum()
    assert_allclose(log_density, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "stems"),
    [
        ("(t || id)", ["id", "id_t"]),
        ("(1 | site/id)", ["site", "site_id"]),
        ("(1 | id) + (1 | rater)", ["id", "rater"]),
    ],
)
def test_several_groupings_have_independent_priors(terms, stems):
    data = panel(4, 6).assign(site=lambda d: d.index // 12, rater=lambda d: d.index % 3)
    m, s = latent_scale(data)
    model = sqrt_model(f"y ~ t + {terms}", data).to_pymc()
    names = [f"{stem}_{variable}" for stem in stems for variable in ("sd", "effects")]
    at, log_density = prior_density(model, ["beta", "sigma", *names])
    expected = default_log_density(at["beta"], np.vander(data.t, 2, increasing=True), m, s)
    expected += stats.halfnorm.logpdf(at["sigma"], 0, 2.5 * s)
    for stem in stems:
        sd = at[f"{stem}_sd"].item()
        column_size = np.sqrt(np.mean(data.t**2)) if stem == "id_t" else 1
        expected += stats.halfnorm.logpdf(sd, 0, s / column_size)
        expected += stats.norm.logpdf(at[f"{stem}_effects"], 0, sd).sum()
    assert_allclose(log_density, expected, atol=1e-6)


@pytest.mark.parametrize("prior", ["default", *exhaustive_cases("ridge", "horseshoe")])
def test_frequency_weights_give_the_density_of_repeated_rows(prior):
    data = panel(6, 4, slope_sd=0.5).assign(w=lambda d: 1 + d.index % 3)
    formula = "y ~ t + arm + (t | id)"
    short = sqrt_model(formula, data, sigma="~ t", frequency_weights="w").to_pymc(prior=prior)
    long = sqrt_model(formula, data.loc[data.index.repeat(data.w)], sigma="~ t").to_pymc(
        prior=prior
    )
    point = {value.name: np.full(value.type.shape, 0.3) for value in short.value_vars}
    assert_allclose(
        *(interpreted(model, model.logp())(point) for model in (short, long)), rtol=1e-5
    )


@pytest.mark.parametrize(("transformation", "prior"), [("joint", "default"), ("np", "flat")])
@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_an_improper_prior_refuses_prior_predictive_checks_before_compiling(transformation, prior):
    model = sqrt_model(FORMULA, DATA, transformation=transformation).to_pymc(prior=prior)
    with (
        mock.patch("pytensor.function", side_effect=AssertionError("it compiled")),
        pytest.raises(NotImplementedError, match=r"fit\(\).transformation"),
    ):
        pm.sample_prior_predictive(model=model)


@pytest.mark.parametrize(("transformation", "prior"), [("joint", "default"), ("np", "flat")])
def test_an_improper_prior_gives_its_log_density_without_logging_errors(
    transformation, prior, caplog
):
    model = sqrt_model(FORMULA, DATA, transformation=transformation).to_pymc(prior=prior)
    with pytensor.config.change_flags(on_opt_error="warn"):
        model.logp()
    assert not caplog.records


@pytest.mark.usefixtures("no_compiler")
def test_prior_predictive_checks_with_a_joint_g_held_fixed(seed):
    g = sqrt_model(FORMULA, DATA, transformation="joint").fit().transformation
    model = star.Regression(FORMULA, DATA, y_max=30, transformation=g).to_pymc()
    drawn = pm.sample_prior_predictive(100, model=model, random_seed=seed)
    mu = drawn.prior["beta"].to_numpy()[0] @ X.T
    expected = stats.norm.cdf(g(1), mu, drawn.prior["sigma"].to_numpy().T).mean()
    assert float((drawn.prior_predictive["y"] == 0).mean()) == pytest.approx(expected, abs=0.015)
