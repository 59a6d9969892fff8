"""What `Regression` calls. This module is imported on first use, because it loads PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_star.bayesian.containers import new_data
from pymc_star.bayesian.independence import sampler as independence
from pymc_star.bayesian.map_route import fit_map
from pymc_star.bayesian.model import build_model
from pymc_star.bayesian.nuts import sampler as nuts
from pymc_star.bayesian.posterior import Posterior
from pymc_star.bayesian.priors.spec import PriorSpec, check_has_likelihood
from pymc_star.core.common import check_choice, warn
from pymc_star.core.transformations import Transformation
from pymc_star.data.dataset import Dataset
from pymc_star.estimation.parameters import Parameters
from pymc_star.estimation.smoothing import Smoothing
from pymc_star.results.moved_estimates import moved_curve_notes, moved_notes

__all__ = ["fit_map", "new_data", "pymc_model", "sample_posterior"]


def pymc_model(
    data: Dataset,
    transformation: str | Transformation,
    prior: str,
    priors: Mapping[str, TensorVariable] | None,
) -> pm.Model:
    """Return the PyMC model of a regression."""
    return build_model(PriorSpec.of(data, transformation, prior, priors))


def sample_posterior(
    data: Dataset,
    transformation: str | Transformation,
    *,
    draws: int,
    method: str,
    prior: str,
    priors: Mapping[str, TensorVariable] | None,
    pointwise: bool | None,
    options: dict[str, Any],
) -> Posterior:
    """Sample the posterior of a regression. The arguments are those of `Regression.sample`."""
    check_choice("method", method, ("nuts", "independence"))
    check_has_likelihood(data)
    if method == "independence":
        independence.check_supported(data, prior, priors)
        settings = independence.Settings.of(draws, options)
        spec = PriorSpec.of(data, transformation, prior, priors)
        _warn_of_moved(spec)
        return independence.sample(spec, settings, pointwise)
    spec = PriorSpec.of(data, transformation, prior, priors)
    _warn_of_moved(spec)
    return nuts.sample(spec, draws, pointwise, options)


def _warn_of_moved(spec: PriorSpec) -> None:
    """Warn of what smoothing moves in the pilot fits, as it will in the draws."""
    fits = []
    for pilot in spec.pilots:
        if pilot.fit is None or not pilot.fit.solution.converged:
            return
        fits.append(pilot.fit)
    smoothing = Smoothing.of(spec.data, fits)
    if smoothing is None:
        return
    coefficients = Parameters.of_parts(*(fit.point for fit in fits)).coefficients
    cov_factor = np.hstack([smoothing.model_cov_factor, smoothing.choice_factor(coefficients)])
    cov_factor = cov_factor[smoothing.layout.coefficients]
    errors = np.linalg.norm(cov_factor, axis=1)
    notes = moved_notes(spec.data, [(smoothing, coefficients)], errors)
    notes += moved_curve_notes(spec.data, smoothing, coefficients, cov_factor)
    for note in notes:
        warn(note)
