"""A fit's random parameters: each is a valid model, and together they vary as its errors say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from tests.marks import any_misfit
from tests.references import panel, sqrt_model, survey

N_DRAWS = 1500  # which gives an SD to about 2%


@pytest.mark.parametrize("transformation", ["sqrt", "np", "neg-bin", "box-cox", "joint"])
@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}])
@any_misfit
def test_a_prevalence_varies_by_its_standard_error(transformation, options, seed):
    fit = sqrt_model("y ~ x", survey(600), transformation=transformation, **options).fit()
    draws = list(fit._state.random_draws(N_DRAWS, np.random.default_rng(seed)))
    cuts = np.array([draw.g(np.arange(1.0, 31)) for draw in draws])
    assert (np.diff(cuts) > 0).all()

    means = np.array([draw.parameters.beta.sum() for draw in draws])
    sigmas = np.array([draw.parameters.sigma for draw in draws])
    prevalences = ndtr((means - cuts[:, 4]) / sigmas)
    expected = fit.margins(data={"x": [1.0]}, at_least=5).iloc[0]
    assert prevalences.std() == pytest.approx(expected.std_error, rel=0.1)
    assert prevalences.mean() == pytest.approx(expected.estimate, abs=0.25 * expected.std_error)


def test_coefficients_vary_by_the_errors_corrected_for_few_groups(seed):
    fit = sqrt_model("y ~ arm + t + (1 | id)", panel(6, 10, sd=2)).fit()
    draws = fit._state.random_draws(4 * N_DRAWS, np.random.default_rng(seed), conditional=True)
    assert_allclose(np.std([draw.parameters.beta for draw in draws], axis=0), fit.bse, rtol=0.05)
