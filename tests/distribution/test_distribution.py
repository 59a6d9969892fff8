"""`STAR` as a PyMC distribution."""

import itertools

import mpmath as mp
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc import testing
from scipy import special, stats

import pymc_star as star
from tests import exact
from tests.marks import default_worker, numba_worker
from tests.references import as_written, model, table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*contains missing values")]
needs_compiler = pytest.mark.skipif(not pytensor.config.cxx, reason="no C++ compiler is installed")
BOUND = 10**8 + 5


def backends(*marks):
    """Run a test on each backend. The marks are for C and Numba, which take long to compile."""
    c_mode = pytensor.compile.Mode("cvm", "fast_run")
    modes = [
        pytest.param(c_mode, id="C", marks=[needs_compiler, default_worker, *marks]),
        pytest.param("NUMBA", id="Numba", marks=[numba_worker, *marks]),
        "JAX",
    ]
    return pytest.mark.parametrize("mode", modes)


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def cdf(y, mu, sigma, y_max=np.inf):
    """Under the square-root transformation."""
    inside = stats.norm.cdf(special.boxcox(np.maximum(y, 0) + 1, 0.5), mu, sigma)
    return np.where(y < 0, 0, np.where(y >= y_max, 1, inside))


def pmf(y, mu, sigma, y_max=np.inf):
    return cdf(y, mu, sigma, y_max) - cdf(y - 1, mu, sigma, y_max)


def hard_cases():
    """Open ends, cells 1e-8 wide (lam 0, y 1e8) and tails of 1,000 SDs, with mpmath's answers."""
    cases = []
    shapes = [(0, 0), (0, 0.5), (3, 0), (3, 0.03), (3, 1), (40, 1e-7), (10**8, 0), (BOUND, 0)]
    shapes += [(3, 9e-5), (3, 9.2e-5), (3, 3.5e-4)]  # around the end of the series in lam
    distances = [-1000, -30, -24.9, -6, -0.4, 0, 2, 25.1, 1000]
    for (y, lam), z, sigma in itertools.product(shapes, distances, [1.0, 0.2]):
        mu = special.boxcox(max(y, 1), lam) - z * sigma

        def log_p(mu, sigma, lam, y=y):
            return exact.log_pmf(y, mu, sigma, lambda t: exact.box_cox(t, lam), BOUND)

        cases.append([y, mu, sigma, lam, *exact.with_gradient(log_p, mu, sigma, lam)])
    return np.split(np.array(cases).T, 2)


def assert_accurate(found, expected):
    assert (np.abs(np.array(found) - expected) / np.maximum(np.abs(expected), 1)).max() < 1e-9


def box_cox_graph():
    y, mu, sigma, lam = inputs = pt.dvectors("y", "mu", "sigma", "lam")
    return inputs, pm.logp(star.STAR.dist(mu, sigma, star.BoxCox(lam), BOUND), y)


@backends()
def test_value_and_gradient_against_mpmath(mode):
    (inputs, log_p), (points, expected) = box_cox_graph(), hard_cases()
    function = pm.compile(inputs, [log_p, *pt.grad(log_p.sum(), inputs[1:])], mode=mode)
    assert_accurate(function(*points), expected)


@pytest.mark.exhaustive
def test_jax_can_differentiate_the_graph_itself():
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    (inputs, log_p), (points, expected) = box_cox_graph(), hard_cases()
    function = get_jaxified_graph(inputs, [log_p.sum()])
    found = jax.grad(lambda *args: function(*args)[0], (1, 2, 3))(*points)
    assert_accurate(found, expected[1:])


@backends(pytest.mark.exhaustive)
def test_gradients_reach_the_cut_points(mode):
    cuts, mu, y = pt.dvector(), pt.dscalar(), pt.lscalar()
    log_p = pm.logp(star.STAR.dist(mu, 1.0, star.Cutpoints(cuts), 4), y)
    function = pm.compile([y, mu, cuts], [log_p, *pt.grad(log_p, [mu, cuts])], mode=mode)
    values = [0, 1e-8, 0.5, 3]
    for count, centre in itertools.product(range(5), [-1000, 0.2, 1000]):

        def exact_log_p(mu, *cuts, count=count):
            return exact.log_pmf(count, mu, 1, lambda t: cuts[int(t) - 1], 4)

        found = np.hstack(function(count, centre, np.array(values)))
        assert_accurate(found, exact.with_gradient(exact_log_p, centre, *values))


@backends(pytest.mark.exhaustive)
def test_tails_quantiles_and_draws_on_every_backend(mode, seed):
    mu, g = pt.tensor(shape=(4,)), star.fit_transformation("np", table("non_monotone").y)
    dist, points = star.STAR.dist(mu, 2.0, g), g(8) + np.array([-2000.0, -20, 1, 2000])
    outputs = [pm.logcdf(dist, 7), pm.logccdf(dist, 7), pm.icdf(dist, 0.3), dist]
    outputs += [pt.grad(tail.sum(), mu) for tail in outputs[:2]]
    function = pm.compile([mu], outputs, mode=mode, random_seed=seed)
    lower, upper, quantile, _, *slopes = function(points)
    for sign, found in zip((1, -1), slopes, strict=True):
        x = sign * (g(8) - points) / 2
        assert_accurate(found, np.array([float(-sign * mp.npdf(v) / mp.ncdf(v) / 2) for v in x]))
    assert_allclose(lower, stats.norm.logcdf(g(8), points, 2), rtol=1e-12)
    assert_allclose(upper, stats.norm.logsf(g(8), points, 2), rtol=1e-12)
    assert_array_equal(quantile, np.maximum(np.floor(g.inverse(stats.norm.ppf(0.3, points, 2))), 0))


class Root(star.STAR):
    """With only numeric parameters, as PyMC's checkers need."""

    rv_op = star.STAR.rv_op

    @classmethod
    def dist(cls, mu, sigma, **kwargs):
        return star.STAR.dist(mu, sigma, "sqrt", **kwargs)


DOMAINS = {"mu": testing.R, "sigma": testing.Domain([0, 0.9, 2, 20, np.inf])}


@pytest.mark.exhaustive
@default_worker
def test_pymcs_checkers():
    def log_pmf(value, mu, sigma):
        return float(exact.log_pmf(int(value), mu, sigma, lambda t: 2 * (mp.sqrt(t) - 1)))

    def quantile(q, mu, sigma):
        return np.argmax(cdf(np.arange(5000), mu, sigma) >= q)

    testing.check_logp(Root, testing.Nat, DOMAINS, log_pmf)
    testing.check_logcdf(
        Root, testing.Nat, DOMAINS, lambda value, mu, sigma: np.log(cdf(value, mu, sigma))
    )
    testing.check_icdf(Root, DOMAINS, quantile)
    testing.check_selfconsistency_discrete_logcdf(Root, testing.NatSmall, DOMAINS)


@pytest.mark.parametrize(("mu", "size", "expected"), [(2.1, None, 4), ([-5, 99], (3, 2), [0, 30])])
def test_the_support_point_is_the_median(mu, size, expected):
    with pm.Model() as pymc_model:
        star.STAR("x", mu, 1, "sqrt", 30, size=size)
    testing.assert_support_point_is_expected(pymc_model, np.full(size or (), expected))


@pytest.mark.parametrize("name", ["np", "log", "joint", "cut points"])
def test_tensors_agree_with_arrays(name, seed):
    g = (
        star.Cutpoints([1, 2, 7])
        if name == "cut points"
        else model("heaped", name).fit().transformation
    )
    t, mu, sigma = np.arange(1, 40, 0.7), float(g(9)), float(g(20) - g(9))
    assert_allclose(value(g(pt.as_tensor(t))), g(t), rtol=1e-13)
    assert_allclose(value(g.inverse(pt.as_tensor(g(t)))), t, rtol=1e-10)
    dist, counts = star.STAR.dist(mu, sigma, g, 30), np.arange(31)
    below = stats.norm.cdf(np.r_[-np.inf, g(counts[1:]), np.inf], mu, sigma)
    assert_allclose(np.exp(value(pm.logp(dist, counts))), np.diff(below), rtol=1e-9)
    assert_array_equal(value(pm.icdf(dist, below[1:])), counts)
    draws = pm.draw(
        star.STAR.dist(mu, sigma, g, 30, size=80_000), random_seed=seed, mode="FAST_COMPILE"
    )
    assert draws.dtype == np.int64
    assert np.abs(np.bincount(draws).cumsum() / 80_000 - below[1:]).max() < 0.0087


def test_impossible_values_and_invalid_parameters():
    dist = star.STAR.dist(0, 1, "sqrt", 5)
    assert_array_equal(value(pm.logp(dist, pt.as_tensor([-1, 1.5, 6, np.inf]))), -np.inf)
    assert_array_equal(
        value(pm.logcdf(dist, pt.as_tensor([-np.inf, -1, 5, np.inf]))), [-np.inf, -np.inf, 0, 0]
    )
    for g in (star.BoxCox(pt.as_tensor(-0.1)), star.Cutpoints(pt.as_tensor([0.0, 2, 1]))):
        with pytest.raises(pm.logprob.utils.ParameterValueError):
            value(pm.logp(star.STAR.dist(0, 1, g), 0))


@default_worker
def test_broadcasting_dims_data_and_predictions(seed):
    assert value(
        star.STAR.dist(np.zeros((3, 1)), np.ones(2), star.BoxCox(pt.ones((4, 1, 1))))
    ).shape == (4, 3, 2)
    with pm.Model(coords={"row": range(4)}) as pymc_model:
        x = pm.Data("x", np.arange(4.0), dims="row")
        mu = pm.Normal("slope", 100, 1) * x - 50
        y = pm.Data("counts", [0.0, 30, 3, 7], dims="row")
        star.STAR("y", mu, 1, "np", 30, observed=y, dims="row")
        prior = pm.sample_prior_predictive(20, random_seed=seed)
        assert_array_equal(prior.prior_predictive["y"].max(("chain", "draw")), [0, 30, 30, 30])
        pm.set_data({"x": [9.0, 0], "counts": [0.0, 0.5]}, coords={"row": [7, 8]})
        new = pm.sample_posterior_predictive(prior.prior, random_seed=seed, progressbar=False)
    assert_array_equal(new.posterior_predictive["y"].sel(row=7), np.full((1, 20), 30))
    assert pymc_model.compile_logp(mode="FAST_COMPILE")({"slope": 1}) == -np.inf  # the fraction


@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, lambda y: pm.Data("d", y)])
@pytest.mark.parametrize(("bad", "message"), [(1.7, "fractional"), (-1, "negative"), (31, "above")])
def test_bad_observations_raise_before_the_cast(wrap, bad, message):
    with pm.Model(), pytest.raises(ValueError, match=f"'y' has .*{message}.*{bad}"):
        star.STAR("y", 0, 1, "sqrt", 30, observed=wrap([0, bad, 2]))


def test_a_name_that_needs_data():
    with pytest.raises(ValueError, match="fit_transformation"):
        star.STAR.dist(0, 1, "np")


@pytest.mark.usefixtures("no_compiler")
def test_censored_truncated_and_mixture(seed):
    mu, y = pt.dscalar(), np.arange(31)
    base = pmf(y, 1.0, 2, 30)

    def dist(shift=0):
        return star.STAR.dist(mu + shift, 2, "sqrt", 30)

    inside = (y >= 2) & (y <= 9)
    censored = base * inside + (y == 2) * base[:2].sum() + (y == 9) * base[10:].sum()
    for composed, expected in (
        (pm.Censored.dist(dist(), 2, 9), censored),
        (pm.Truncated.dist(dist(), 2, 9), base * inside / base[inside].sum()),
        (pm.Truncated.dist(dist(), lower=1), base * (y > 0) / base[1:].sum()),
        (pm.Mixture.dist([0.3, 0.7], [dist(), dist(3)]), 0.3 * base + 0.7 * pmf(y, 4, 2, 30)),
    ):
        log_p = pm.logp(composed, y)
        many = pm.distributions.shape_utils.change_dist_size(composed, 8000)
        outputs = [pt.exp(log_p), pt.grad(log_p[5], mu), many]
        found, slope, draws = pm.compile([mu], outputs, mode=as_written(), random_seed=seed)(1.0)
        assert_allclose(found, expected, rtol=1e-9)
        assert np.isfinite(slope)
        assert (
            np.abs(np.bincount(draws, minlength=31).cumsum() / 8000 - expected.cumsum()).max()
            < 0.028
        )


@default_worker
@pytest.mark.parametrize(
    ("mu", "bounds", "count"), [(-30, {"lower": 1}, 1), (90, {"upper": 20}, 20)]
)
def test_truncated_draws_are_right_in_a_far_tail(mu, bounds, count, seed):
    dist = pm.Truncated.dist(star.STAR.dist(mu, 3, "sqrt", 30), size=20_000, **bounds)
    log_tail = stats.norm(mu, 3).logsf if mu < 0 else stats.norm(mu, 3).logcdf
    inner, outer = special.boxcox([2, 1] if mu < 0 else [20, 21], 0.5)
    expected = -np.expm1(log_tail(inner) - log_tail(outer))
    assert np.mean(pm.draw(dist, random_seed=seed) == count) == pytest.approx(expected, abs=0.02)
    assert_allclose(np.exp(value(pm.logp(dist, count))), expected)


@default_worker
def test_missing_values_are_imputed(seed):
    with pm.Model():
        star.STAR("y", pm.Normal("mu", 2, 0.01), 1, "sqrt", 30, observed=[3, np.nan, 5, 0])
        idata = pm.sample(4000, tune=300, chains=1, random_seed=seed, progressbar=False)
    expected = pmf(np.arange(31), 2, 1, 30) @ np.arange(31)
    assert float(idata.posterior["y_unobserved"].mean()) == pytest.approx(expected, abs=0.4)
