import pytest
from numpy.testing import assert_allclose

import pymc_star as star
from tests.references import table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_compiler")]


@pytest.mark.parametrize(
    "options",
    [{"transformation": "joint"}, {"sampling_weights": "w", "sigma": "~ x2", "hurdle": True}],
)
def test_the_map_route_for_other_models(options):
    other = star.Regression("y ~ x1", table("heaped"), y_max=30, **options)
    assert_allclose(
        other.fit("map").coef_table(method="wald"), other.fit().coef_table(method="wald"), atol=1e-5
    )
