"""A few draws of NUTS, without a compiler, for the models whose long runs are exhaustive.

Such chains have not mixed. But whatever the draws are, the results must be those of the PyMC model.
"""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_star as star
from tests.bayesian.test_nuts_options import TINY_IN_PYMC
from tests.marks import few_draws
from tests.references import panel, sqrt_model

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_compiler"), few_draws]
DATA = panel(12, 4, slope_sd=0.5).assign(site=lambda d: d.index // 12, rater=lambda d: d.index % 5)


def assert_groups_are_those_of_the_draws(post):
    means = post.idata.posterior.mean(("chain", "draw"))
    assert_allclose(post.group_sd.estimate["Intercept | id"], means["id_sd"][0])
    assert_allclose(post.group_effects().estimate.iloc[0], means["id_effects"][0, 0])
    assert star.plots.caterpillar(post).has_data()


@pytest.mark.parametrize(
    ("terms", "transformation", "priors"),
    [
        ("(t | id) + (1 | rater)", "sqrt", {}),
        ("(t || id) + (1 | site)", "sqrt", {}),
        ("arm", "box-cox", {"prior": "ridge", "priors": {"t": pm.Normal.dist(1, 2)}}),
        ("C(id) * (t + I(t**2) + I(t**3)) + C(rater)", "np", {"prior": "horseshoe"}),
    ],
    ids=[
        "slopes and crossed",
        "nested",
        "box-cox, ridge and a term's prior",
        "horseshoe on more coefficients than rows",
    ],
)
def test_the_results_have_the_likelihood_of_the_pymc_model(
    terms, transformation, priors, tmp_path, seed
):
    model = sqrt_model(f"y ~ t + {terms}", DATA, transformation=transformation)
    post = model.sample(random_seed=seed, **priors, **TINY_IN_PYMC)
    expected = pm.compute_log_likelihood(
        post.idata, model=model.to_pymc(**priors), extend_inferencedata=False, progressbar=False
    )["y"].to_numpy()[0]
    assert_allclose(post.idata.log_likelihood["y"][0], expected, rtol=1e-8)
    if transformation != "np":  # whose predictions include the uncertainty in g
        mixed = special.logsumexp(expected, axis=0) - np.log(len(expected))
        assert_allclose(post.log_score(conditional="|" in terms), mixed, rtol=1e-8)
    if "|" in terms:
        assert_groups_are_those_of_the_draws(post)
    post.save(tmp_path / "post.star")
    copy = star.load(tmp_path / "post.star")
    assert str(copy.summary()) == str(post.summary())
    assert copy.effects().equals(post.effects())
