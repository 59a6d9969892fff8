"""The transformation g, and the estimators that need only the distribution of the counts."""

from pymc_star.transformations.base import Transformation
from pymc_star.transformations.box_cox import BoxCox
from pymc_star.transformations.names import NAMES, check_transformation, fixed_power
from pymc_star.transformations.piecewise import Cutpoints, Segmented
from pymc_star.transformations.spline import Spline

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
