"""The options of `Regression`: each is declared here, with its default and its check."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from pymc_star.core.common import check_choice, suggestion
from pymc_star.core.transformations import check_transformation
from pymc_star.data.counts import as_bound
from pymc_star.data.response import Codes

WEIGHTINGS = ("sampling", "frequency", "precision")
LONELY_PSU = ("raise", "certainty", "adjust", "average")


@dataclass(frozen=True, kw_only=True)
class Options:
    """`Regression` documents them, and takes its signature from here."""

    transformation: Any = "np"
    y_max: Any = None
    offset: Any = None
    sampling_weights: Any = None
    frequency_weights: Any = None
    precision_weights: Any = None
    strata: Any = None
    cluster: Any = None
    subpopulation: Any = None
    lonely_psu: str = "raise"
    missing_codes: Any = None
    recode: Any = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = [option.name for option in fields(cls)]
        for name in sorted(given.keys() - known):
            raise TypeError(f"Unknown option {name!r}. {suggestion(name, known)}")
        return cls(**given)

    def __post_init__(self) -> None:
        check_transformation(self.transformation)
        check_choice("lonely_psu", self.lonely_psu, LONELY_PSU)
        _ = self.bound, self.codes
        if len(kinds := self._given(*(f"{kind}_weights" for kind in WEIGHTINGS))) > 1:
            raise ValueError(f"Give one kind of weights, not {kinds[0]} and {kinds[1]}.")
        if self.weighting == "frequency" and self.cluster is None and self._given("strata"):
            raise ValueError(
                "With strata and no cluster each row is a PSU, which a row with frequency_weights "
                "is not. Give cluster too, or repeat the rows."
            )

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    @cached_property
    def bound(self) -> float:
        return as_bound(self.y_max)

    @cached_property
    def codes(self) -> Codes:
        return Codes.of(self.recode, self.missing_codes)

    @property
    def weighting(self) -> str | None:
        return next((kind for kind in WEIGHTINGS if self._given(f"{kind}_weights")), None)
