"""What PyMC and Bambi are handed, without compiling anything."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_star as star
from tests.marks import any_offset
from tests.references import interpreted, panel, survey

DATA = survey(60)


FILTERS = """
import warnings
from pymc_star.distribution.compat import ignoring
with ignoring("ours"):
    import pytensor.link.numba.dispatch
print([message.pattern for _, message, *_ in warnings.filters if hasattr(message, "pattern")])
"""


@pytest.mark.exhaustive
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
@any_offset
def test_checks_take_a_variable_with_total_size(batched):
    fit = star.Regression("y ~ 1", DATA, y_max=30, offset="x").fit()
    with pm.Model() as model:
        x = DATA.x.to_numpy()
        y = DATA.y.to_numpy("int32")
        x, y = pm.Minibatch(x, y, batch_size=7) if batched else (x, y)
        star.STAR("y", pm.Normal("a") + x, fit.sigma, "np", 30, observed=y, total_size=60)
    actual = star.diagnostics.frequencies({"a": fit.params.item()}, model=model)
    assert_allclose(actual, star.diagnostics.frequencies(fit))


def test_bambi_formulas_see_the_callers_names_and_not_ours():
    pytest.importorskip("bambi")
    knots = [-0.5, 0.5]  # noqa: F841
    assert "bs(x, knots=knots)" in str(star.bambi_model("y ~ bs(x, knots=knots)", DATA, y_max=30))
    with pytest.raises(KeyError, match="y_max"):
        star.bambi_model("y ~ I(x * y_max)", DATA, y_max=30)


def test_the_remedies_for_double_bars_in_bambi_work():
    pytest.importorskip("bambi")
    data = panel(10)
    with pytest.raises(ValueError, match=r"Write \(t \| id\).*star.Regression"):
        star.bambi_model("y ~ t + (t || id)", data, y_max=30)
    model = star.bambi_model("y ~ t + (t | id)", data, y_max=30)
    model.build()
    assert {"1|id_sigma", "t|id_sigma"} <= {rv.name for rv in model.backend.model.free_RVs}
    ours = star.Regression("y ~ t + (t || id)", data, y_max=30).to_pymc()
    assert {"id_sd", "id_t_sd"} <= set(ours.named_vars)
    assert not any("corr" in name for name in [*ours.named_vars, *model.backend.model.named_vars])
