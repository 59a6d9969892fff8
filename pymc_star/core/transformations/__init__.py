"""The transformation g, and the estimators that need only the distribution of the counts."""

from pymc_star.core.transformations.base import Transformation
from pymc_star.core.transformations.box_cox import BoxCox
from pymc_star.core.transformations.names import NAMES, check_transformation, fixed_power
from pymc_star.core.transformations.piecewise import Cutpoints, Segmented
from pymc_star.core.transformations.spline import Spline

__all__ = [
    "NAMES",
    "BoxCox",
    "Cutpoints",
    "Segmented",
    "Spline",
    "Transformation",
    "check_transformation",
    "fixed_power",
]
