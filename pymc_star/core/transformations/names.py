"""The transformations that can be asked for by name."""

from typing import Any

from pymc_star.core.common import check_choice
from pymc_star.core.transformations.base import Transformation, is_symbolic
from pymc_star.core.transformations.box_cox import FIXED_POWERS, BoxCox
from pymc_star.core.transformations.marginal import MARGINAL

NAMES = (*MARGINAL, *FIXED_POWERS, "box-cox", "joint")


def check_transformation(transformation: Any) -> None:
    """For the uses that need numbers: a known name, or an object with no PyMC variable in it."""
    if not isinstance(transformation, Transformation):
        check_choice("transformation", transformation, NAMES)
    elif any(map(is_symbolic, transformation.parameters)):
        raise ValueError(
            "This transformation holds a PyMC variable, which only STAR in a PyMC model can use. "
            "To estimate it here, pass transformation='box-cox' or 'joint'."
        )


def fixed_power(name: str) -> Transformation:
    return BoxCox(FIXED_POWERS[name]).replace(name=name)
