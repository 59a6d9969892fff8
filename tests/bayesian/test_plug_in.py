"""Under a plug-in g, the posterior of a count-scale quantity includes the uncertainty in g."""

import pickle
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_star as star
from tests.bayesian.test_independence import sample_repeatedly
from tests.marks import any_misfit, any_offset, exhaustive_cases
from tests.references import FOLDER


def days(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(2, size=n)})
    z = 1.0 + 0.5 * data.x + 0.3 * data.arm + rng.normal(size=n)
    y = np.minimum(np.floor(np.exp(z)), 30).astype(int)
    return data.assign(y=y, w=rng.integers(1, 4, n), shift=rng.normal(size=n))


DATA = days()
N_RUNS = 3  # each of which gives a standard error to about 3%


def regression(formula="y ~ x + arm", data=DATA, **options):
    return star.Regression(formula, data, **{"y_max": 30} | options)


def sample(model, seed):
    """Return the first of several runs. The others serve only to check Pareto's k."""
    return sample_repeatedly(model, seed, N_RUNS)[0]


def average(runs, ask):
    return sum(ask(run)[["estimate", "std_error"]] for run in runs) / len(runs)


@pytest.fixture
def post(seed):
    return sample(regression(), seed)


def test_without_predictors_the_posterior_is_that_of_the_sample(seed):
    runs = sample_repeatedly(regression("y ~ 1"), seed, N_RUNS)
    for threshold in (1, 5, 14):
        share = (DATA.y >= threshold).mean()
        error = np.sqrt(share * (1 - share) / len(DATA))
        actual = average(runs, methodcaller("margins", at_least=threshold))
        assert actual.std_error.item() == pytest.approx(error, rel=0.08)
        assert actual.estimate.item() == pytest.approx(share, abs=0.3 * error)
    actual = average(runs, methodcaller("margins"))
    assert actual.std_error.item() == pytest.approx(DATA.y.sem(), rel=0.08)


FURTHER_OPTIONS = [
    {"transformation": "pois"},
    {"transformation": "neg-bin"},
    {"frequency_weights": "w"},
    {"precision_weights": "w"},
    {"offset": "shift"},
    {"formula": "y ~ 0 + x + arm"},
    {"data": DATA[DATA.y > 1], "y_min": 2},
]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hurdle": "~ x", "sigma": "~ arm"},
        *exhaustive_cases(*FURTHER_OPTIONS),
    ],
    ids=lambda options: " ".join(options) or "np",
)
@any_offset
@any_misfit
def test_it_has_the_standard_errors_of_the_fit(options, seed):
    """The fit gets them from its own derivatives, which a jackknife checks elsewhere."""
    model = regression(**options)
    runs = sample_repeatedly(model, seed, N_RUNS)
    fit = model.fit()
    for ask in (
        lambda result: result.margins(),
        lambda result: result.margins(at_least=14),
        lambda result: result.effects("arm", at_least=5),
    ):
        actual = average(runs, ask)
        expected = ask(fit)
        assert actual.std_error.item() == pytest.approx(expected.std_error.item(), rel=0.1)
        assert abs(actual.estimate - expected.estimate).item() < 0.3 * expected.std_error.item()


def test_the_intervals_of_single_rows(seed):
    def widths(result):
        table = result.predict_interval(DATA[:5], "exceedance", at_least=14)
        return table.upper - table.lower

    actual = np.mean([widths(run) for run in sample_repeatedly(regression(), seed, N_RUNS)], axis=0)
    assert_allclose(actual, widths(regression().fit()), rtol=0.12)


def test_an_object_is_held_fixed_and_has_the_same_coefficients(post, seed):
    fixed = sample(regression(transformation=regression().fit().transformation), seed)
    assert_frame_equal(fixed.coef_table(), post.coef_table())
    assert fixed.idata.posterior.equals(post.idata.posterior)
    errors = [result.margins(at_least=14).std_error.item() for result in (fixed, post)]
    assert errors[0] < 0.85 * errors[1]


def test_it_needs_no_maximum_of_the_likelihood(seed):
    rare = np.arange(len(DATA)) < 8
    separated = regression("y ~ rare", DATA.assign(rare=rare, y=DATA.y * ~rare))
    actual = average(
        sample_repeatedly(separated, seed, N_RUNS), methodcaller("margins", at_least=14)
    )
    share = actual.estimate.item()
    assert actual.std_error.item() == pytest.approx(np.sqrt(share * (1 - share) / 1000), rel=0.08)


def test_every_draws_g_increases_even_with_rare_counts(seed):
    state = sample_repeatedly(regression(data=days(60), y_max=None), seed, 9)[0]._state
    counts = np.arange(1, 200)
    assert all((np.diff(state.draw(i).g(counts)) > 0).all() for i in range(0, 4000, 4))


@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_posterior_has_the_same_intervals(post, rows, tmp_path):
    post.save(tmp_path / "post.star", rows=rows)
    expected = post.margins(data=DATA, at_least=14)
    for copy in (star.load(tmp_path / "post.star"), pickle.loads(pickle.dumps(post))):
        assert_frame_equal(copy.margins(data=DATA, at_least=14), expected)


def test_a_mean_without_a_bound_has_about_the_error_of_the_sample_mean(seed):
    data = DATA.assign(y=np.random.default_rng(0).negative_binomial(2, 0.3, len(DATA)))
    runs = sample_repeatedly(regression("y ~ 1", data, y_max=None), seed, N_RUNS)
    error = average(runs, methodcaller("margins")).std_error.item()
    assert error == pytest.approx(data.y.sem(), rel=0.08)


def test_an_older_file_keeps_its_numbers_and_says_what_they_lack():
    for name in ("posterior_pymc6", "posterior_without_rows_pymc6"):
        summary = star.load(FOLDER / "format_2" / f"{name}.star").summary()
        assert any("too old to hold the uncertainty in g" in note for note in summary.notes)
