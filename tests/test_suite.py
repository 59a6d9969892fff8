"""The tests' own tools work, and no test hides a seed from `make test-seeds`."""

import re

import numpy as np
import pytest
from scipy import stats

from tests.monte_carlo import ks_p_value
from tests.printed import assert_reads_alike
from tests.references import ROOT


@pytest.mark.parametrize(
    ("printed", "shown"),
    [
        ("age  -0.15  0.02", "age  -0.16  0.02"),
        ("x  -0.00", "x   0.00"),
        ("0.5", "0.49"),
        ("AIC 9,999.9", "AIC 10,000.0"),
        ("p = 1.4549e-06", "p = 1.4550e-06"),
        ("p = 7e-10", "p = 8e-10"),
        ("a share of 59%", "a share of 60%"),
        ("male   0.001", "male  <0.001"),
        ("converged in 5 iterations", "converged in 6 iterations"),
    ],
)
def test_a_last_digit_may_differ(printed, shown):
    assert_reads_alike(printed, shown)


@pytest.mark.parametrize(
    ("printed", "shown"),
    [
        ("-0.15", "-0.17"),
        ("-0.15", "0.15"),
        ("0.5", "0.48"),
        ("1.45e-06", "1.45e-07"),
        ("1,200 rows", "1,201 rows"),
        ("male 0.15", "female 0.15"),
        ("0.15 nan", "0.15 0.15"),
        ("0.15\n0.15", "0.15 0.15"),
        ("x  0.15", "x        0.15"),
        ("", "0.15"),
    ],
)
def test_nothing_else_may_differ(printed, shown):
    with pytest.raises(AssertionError):
        assert_reads_alike(printed, shown)


def test_repeating_residuals_adds_no_rows_to_kolmogorovs_test():
    values = np.linspace(0, 0.9, 200)
    repeated = np.column_stack([values] * 5)
    assert ks_p_value(repeated, "uniform") == pytest.approx(stats.kstest(values, "uniform").pvalue)


def test_no_test_fixes_a_random_seed():
    fixed = re.compile(r"""random_(seed|state)(=|["']: )\d""")
    paths = (ROOT / "tests").rglob("test_*.py")
    assert [path.name for path in paths if fixed.search(path.read_text("utf-8"))] == []
