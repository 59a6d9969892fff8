"""What PyMC and Bambi are handed, without compiling anything."""

import io
import subprocess
import sys
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from pymc_star.core.common import progress
from tests.references import interpreted, survey

DATA = survey(60)
MODEL = star.Regression("y ~ x + age", DATA, y_max=30, transformation="sqrt")


class Handed(Exception):
    pass


def handed(**options):
    with mock.patch("pymc.sample", side_effect=Handed) as sample, pytest.raises(Handed):
        MODEL.sample(**options)
    return sample.call_args.kwargs


@pytest.mark.parametrize("depth", [{"nuts": {"max_treedepth": 12}}, {"max_treedepth": 12}])
def test_sampler_settings_arrive_with_the_horseshoes_target_accept(depth):
    before, given = repr(depth), handed(prior="horseshoe", **depth)
    settings = given["nuts"] | given.get("nuts_sampler_kwargs", {})
    assert settings["target_accept"] == 0.99
    assert settings.get("maxdepth", settings.get("max_treedepth")) == 12
    assert repr(depth) == before


def test_an_option_is_used_or_refused():
    assert handed(jitter_max_retries=3)["nuts_sampler"] == "pymc"
    with pytest.raises(TypeError, match=r"no option 'target_acept'. Did you mean 'target_accept'"):
        MODEL.sample(target_acept=0.9)
    with pytest.raises(ValueError, match="would ignore 'n_init'"):
        MODEL.sample(nuts_sampler="nutpie", n_init=10)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_bars_need_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    assert handed(nuts_sampler="pymc")["progressbar"] is terminal
    with (
        mock.patch("pymc_star.bayesian.compiled._compiled"),
        mock.patch("nutpie.sample", side_effect=Handed) as sample,
        pytest.raises(Handed),
    ):
        MODEL.sample(prior="horseshoe")
    assert sample.call_args.kwargs["progress_bar"] is terminal
    assert sample.call_args.kwargs["target_accept"] == 0.99
    list(progress(range(3), "Work", delay=0))
    assert bool(stream.getvalue()) is terminal


def test_nutpie_compiles_with_the_limit_on_fused_loops_that_the_user_has():
    """PyTensor sets that limit by `cxx`. Unfused, a Box-Cox model compiles for twice as long."""

    def compile_model(model):
        raise Handed(pytensor.config.cxx)

    with mock.patch("nutpie.compile_pymc_model", compile_model), pytest.raises(Handed) as caught:
        MODEL.sample(prior="g-prior")
    assert caught.value.args == (pytensor.config.cxx,)


FILTERS = """
import warnings
from pymc_star.distribution.compat import ignoring
with ignoring("ours"):
    import pytensor.link.numba.dispatch
print([message.pattern for _, message, *_ in warnings.filters if hasattr(message, "pattern")])
"""


@pytest.mark.slow
def test_pytensors_own_warning_filters_outlast_ours():
    left = subprocess.check_output([sys.executable, "-c", FILTERS], text=True)
    assert "Cannot cache compiled function" in left
    assert "ours" not in left


def test_pymcs_pointwise_log_likelihood_has_the_frequencies():
    model = star.Regression("y ~ x", DATA, transformation="sqrt", frequency_weights="w").to_pymc()
    outputs = [
        *model.replace_rvs_by_values([model["beta"], model["sigma"]]),
        model.logp(model["y"]),
    ]
    function = interpreted(model, outputs)
    beta, sigma, total = function({v.name: np.zeros(2 if v.ndim else ()) for v in model.value_vars})
    z = stats.norm(beta[0] + beta[1] * DATA.x, sigma)
    low = np.where(DATA.y == 0, -np.inf, 2 * np.sqrt(DATA.y) - 2)
    assert_allclose(total, DATA.w @ np.log(z.sf(low) - z.sf(2 * np.sqrt(DATA.y + 1) - 2)))


@pytest.mark.parametrize("batched", [False, True])
def test_checks_take_a_variable_with_total_size(batched):
    fit = star.Regression("y ~ 1", DATA, y_max=30, offset="x").fit()
    with pm.Model() as model:
        x, y = DATA.x.to_numpy(), DATA.y.to_numpy("int32")
        x, y = pm.Minibatch(x, y, batch_size=7) if batched else (x, y)
        star.STAR("y", pm.Normal("a") + x, fit.sigma, "np", 30, observed=y, total_size=60)
    found = star.diagnostics.frequencies({"a": fit.params.item()}, model=model)
    assert_allclose(found, star.diagnostics.frequencies(fit))


def test_bambi_formulas_see_the_callers_names_and_not_ours():
    pytest.importorskip("bambi")
    knots = [-0.5, 0.5]  # noqa: F841
    assert "bs(x, knots=knots)" in str(star.bambi_model("y ~ bs(x, knots=knots)", DATA, y_max=30))
    with pytest.raises(KeyError, match="y_max"):
        star.bambi_model("y ~ I(x * y_max)", DATA, y_max=30)
