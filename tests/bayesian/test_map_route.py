import pytest
from numpy.testing import assert_allclose

import pymc_star as star
from tests.marks import default_worker
from tests.references import table

pytestmark = pytest.mark.slow


def assert_newtons_table(**options):
    model = star.Regression("y ~ x1", table("heaped"), y_max=30, **options)
    actual, expected = (model.fit(how).coef_table(method="wald") for how in ("map", "newton"))
    assert_allclose(actual, expected, atol=1e-5)


@pytest.mark.exhaustive
@default_worker
def test_joint():
    assert_newtons_table(transformation="joint")


@pytest.mark.usefixtures("no_compiler")
def test_box_cox():
    assert_newtons_table(transformation="box-cox")


@pytest.mark.usefixtures("no_compiler")
def test_sampling_weights_with_a_hurdle_and_a_model_of_sigma():
    assert_newtons_table(sampling_weights="w", sigma="~ x2", hurdle=True)
