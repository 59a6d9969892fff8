"""Tests that compile alike run on one worker, so that each finds the others' code in its cache."""

import pytest

numba_worker = pytest.mark.xdist_group("numba")  # for nutpie, and mode="NUMBA"
default_worker = pytest.mark.xdist_group("default")  # for PyMC's own backend: C in 5, Numba in 6


def exhaustive_cases(*cases):
    """Return the further cases of a parametrised test, which `make test` leaves out."""
    return [pytest.param(case, marks=pytest.mark.exhaustive) for case in cases]


# For a test that samples too few draws for the chains to pass as mixed.
few_draws = pytest.mark.filterwarnings("ignore:This posterior may not be reliable")

# The independence sampler's Pareto k can pass 0.7 by chance where the proposal is all but exact,
# and more draws do not prevent that. This lets k alone pass: a high R-hat or a low ESS still fails.
ONLY_PARETO_K = "This posterior may not be reliable. The proposal misses"
any_pareto_k = pytest.mark.filterwarnings(f"ignore:{ONLY_PARETO_K}")

# For tests of arithmetic, whose small or made-up models rightly draw one of these warnings.
any_offset = pytest.mark.filterwarnings("ignore:The offset .* is added on the latent scale")
any_misfit = pytest.mark.filterwarnings("ignore:The model's estimates differ")
any_moved = pytest.mark.filterwarnings("ignore:With hardly any penalty on the")
