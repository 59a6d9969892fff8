import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.interpolate import CubicHermiteSpline

import pymc_star as star
from tests import exact
from tests.references import table

pytestmark = pytest.mark.filterwarnings("ignore:'neg-bin' needs overdispersed")
NAMES = ["np", "pois", "neg-bin", "identity", "sqrt", "log", "box-cox", "joint"]
COUNT = st.one_of(st.integers(0, 12), st.integers(0, 400), st.integers(0, 10**9))
TALLIES = st.dictionaries(COUNT, st.sampled_from([1, 1, 2, 5, 40, 300]), min_size=2, max_size=20)


def r_spline(knots, values):
    """R's splinefun(method="monoH.FC"), from its description."""
    secants = np.diff(values) / np.diff(knots)
    m = np.r_[secants[0], (secants[:-1] + secants[1:]) / 2, secants[-1]]
    for k, secant in enumerate(secants):
        a, b = m[k : k + 2] / secant
        u, v = 2 * a + b - 3, a + 2 * b - 3
        if u > 0 and v > 0 and a * (u + v) < u * u:
            m[k : k + 2] *= 3 / np.hypot(a, b)
    return CubicHermiteSpline(knots, values, m)


def np_knots(y):
    knots = np.unique(y)[1:]
    below = np.array([(y < t).sum() for t in knots]) / (len(y) + 1)
    return knots, y.mean() + y.std(ddof=1) * stats.norm.ppf(below)


@given(TALLIES, st.sampled_from(["np", "pois", "neg-bin"]))
@example({0: 1, 93: 1, 94: 1, 29465859: 300}, "np")
def test_g_increases_for_any_data(tally, name):
    y = np.repeat(list(tally), list(tally.values()))
    g, seen = star.fit_transformation(name, y), np.unique(y)
    t = np.unique(np.r_[np.arange(1, 420, 0.25), np.maximum(seen, 1), seen + 1, 2e9])
    values = g(t)
    assert np.isfinite(values).all()
    widths = g.cells(np.floor(t), np.inf).width
    assert (widths > 0).all()
    # R's rule can leave a step too small for a float of g's size to show. The width keeps it.
    assert (
        (np.diff(values) > 0) | ((np.diff(values) == 0) & (widths < np.spacing(values))[:-1])
    ).all()
    assert_allclose(g(g.inverse(values)), values, rtol=1e-12, atol=1e-12 * np.abs(values).max())


@given(st.dictionaries(st.integers(0, 40), st.sampled_from([1, 2, 30, 300]), min_size=4))
def test_g_is_rs_at_every_count_unless_that_falls(tally):
    y = np.repeat(list(tally), list(tally.values()))
    knots, values = np_knots(y)
    t = np.arange(knots[0], knots[-1] + 1)
    reference, found = r_spline(knots, values)(t), star.fit_transformation("np", y)(t)
    piece = np.searchsorted(knots, t, "right")
    sound = ~np.isin(piece, piece[:-1][np.diff(reference) <= 0])
    assert_allclose(found[sound], reference[sound], rtol=0, atol=1e-9)


def test_the_spline_is_repaired_only_where_it_falls():
    y, t = table("non_monotone").y.to_numpy(), np.arange(1, 322)
    reference, found = r_spline(*np_knots(y))(t), star.fit_transformation("np", y)(t)
    assert np.diff(reference).min() < 0 < np.diff(found).min()
    outside = (t <= 126) | (t >= 170)
    assert_allclose(found[outside], reference[outside], rtol=0, atol=1e-9)


def test_poisson_knots_survive_where_the_tail_underflows():
    y = np.r_[np.zeros(500), np.ones(500), 30, 400]
    g, mean = star.fit_transformation("pois", y, scale="standard"), mp.mpf(y.mean())
    for t in (30, 400):
        tail = mp.gammainc(t, 0, mean, regularized=True)
        assert float(mp.log(mp.ncdf(-float(g(t))))) == pytest.approx(float(mp.log(tail)), rel=1e-11)


@pytest.mark.parametrize("lam", [0, 1e-9, 2.9e-5, 3e-5, 0.004, 0.5, 1, 3])
def test_box_cox_against_mpmath(lam):
    g, t = star.BoxCox(lam), np.array([0.5, 1, 2, 30, 1e9])
    assert_allclose(g(t), [float(exact.box_cox(x, mp.mpf(lam))) for x in t], rtol=1e-14)
    assert_allclose(g.inverse(g(t)), t, rtol=1e-13)
    assert g(0) == (-1 / lam if lam else -np.inf)
    steps = [exact.box_cox(x + 1, mp.mpf(lam)) - exact.box_cox(x, mp.mpf(lam)) for x in t[1:]]
    assert_allclose(g.cells(t[1:], np.inf).width, np.array(steps, dtype=float), rtol=1e-13)


@pytest.mark.parametrize("name", NAMES)
def test_inverse_counts_and_immutability(name):
    g, t = star.fit_transformation(name, table("heaped").y), np.arange(1.0, 60)
    assert_allclose(g.inverse(g(t + 0.37)), t + 0.37, rtol=1e-11)
    assert_array_equal(g.count(g(t), np.inf), t)
    assert_array_equal(g.count(np.nextafter(g(t), -np.inf), np.inf), t - 1)
    assert_array_equal(pickle.loads(pickle.dumps(g))(t), g(t))
    assert np.ndim(g(3)) == 0
    with pytest.raises(AttributeError, match="immutable"):
        g.lam = 1


def test_the_standard_scale_leaves_out_the_mean_and_sd():
    y, t = table("heaped").y, np.arange(1, 31)
    standard = star.fit_transformation("np", y, scale="standard")
    assert_allclose(y.mean() + y.std() * standard(t), star.fit_transformation("np", y)(t))


def test_cut_points():
    values = np.array([0.0, 1, 3])
    g = star.Cutpoints(values)
    values[0] = 9
    assert_allclose(g([1, 2.5, 3, 5]), [0, 2, 3, 7])
    assert_allclose(g.inverse([0, 2, 3, 7]), [1, 2.5, 3, 5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: star.Cutpoints([0, 2, 1]), "strictly increasing"),
        (lambda: star.BoxCox(-1), "at least 0"),
        (lambda: star.fit_transformation("boxcox", [0, 1, 2]), "Did you mean 'box-cox'"),
        (lambda: star.fit_transformation("np", [3, 3]), "constant"),
        (lambda: star.fit_transformation("np", [0, 1.5]), "fractional values: 1.5"),
        (lambda: star.fit_transformation("np", [0, 1], [1, -2]), "negative weights: -2"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_neg_bin_warns_of_underdispersion():
    with pytest.warns(UserWarning, match="needs overdispersed"):
        star.fit_transformation("neg-bin", table("no_zeros").y)
