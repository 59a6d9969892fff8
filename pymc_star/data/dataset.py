"""The checked arrays of one model."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_star.core.common import Array
from pymc_star.data.coefficients import PREFIXES, Coefficients
from pymc_star.data.design import Replicates, SurveyDesign
from pymc_star.data.encoder import ColumnEncoder, Encoder
from pymc_star.data.groups import Grouping
from pymc_star.data.response import Codes
from pymc_star.data.rows import Rows
from pymc_star.data.source import MatrixSource, Source
from pymc_star.data.table import Table

OFFSETS = ("offset", "shift")  # the terms offset(...) of the formula, and the option offset=


def pick(values: Array | None, rows: Any) -> Array | None:
    return None if values is None else values[rows]


class Origin(NamedTuple):
    """The caller's table, for the columns that a margin may be split by. It is never saved."""

    table: Table
    rows: Array  # which were fitted

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # nor does a pickle hold the columns that the model does not use


@dataclass(frozen=True)
class Outline:
    """What is known of the rows once they are gone, as in a file saved with `rows=False`."""

    nobs: int
    largest: int
    is_pseudo: bool
    design_df: int | None
    extremes: dict[str, list[float]]  # of each numeric predictor: see `Dataset.extremes`
    facts: dict[str, str]  # for the summary
    icc: dict[str, float]


@dataclass(frozen=True)
class Dataset:
    """The rows that are fitted. No array here is ever written to.

    The keys of `encoders` are "mean" and any of "offset", "scale", "groups0", "groups1", ...,
    "hurdle", "hurdle_offset" and "hurdle_groups0", .... `matrices` has those, and any "shift".
    """

    y: Array
    y_max: float  # infinite without a bound
    source: Source
    encoders: dict[str, Encoder]
    matrices: dict[str, Array]
    index: pd.Index
    y_min: float = 0.0
    groups: tuple[Grouping, ...] = ()
    weighting: str | None = None  # "frequency", "sampling" or "precision"
    weights: Array | None = None  # of that kind; the last two have mean 1
    weight_scale: float = 1.0  # the mean they had
    design: SurveyDesign | Replicates | None = None
    sources: dict[str, str] = field(default_factory=dict)  # options that were column names
    codes: Codes = field(default_factory=Codes)
    notes: list[str] = field(default_factory=list)  # for the summary
    role: str = "whole"  # or, among `parts`, "positive" or "hurdle"
    origin: Origin | None = None
    outline: Outline | None = None

    @property
    def X(self) -> Array:
        return self.matrices["mean"]

    @property
    def response(self) -> str:
        return self.source.response

    @property
    def description(self) -> str:
        return self.source.describe(self.encoders["mean"])

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients.of(self.encoders, is_hurdle=self.role == "hurdle")

    @cached_property
    def offset(self) -> Array | None:
        parts = [self.matrices[key].sum(axis=1) for key in OFFSETS if key in self.matrices]
        return np.sum(parts, axis=0) if parts else None

    @property
    def has_hurdle(self) -> bool:
        return "hurdle" in self.encoders

    @property
    def least(self) -> float:
        """The smallest count of the STAR part."""
        return 1.0 if self.has_hurdle else self.y_min

    @property
    def is_binary(self) -> bool:
        """Whether the STAR part is a probit model."""
        return self.y_max - self.least == 1

    @property
    def case_weights(self) -> Array | None:
        """What multiplies each row's log-probability."""
        return None if self.weighting == "precision" else self.weights

    @property
    def precision(self) -> Array | None:
        return self.weights if self.weighting == "precision" else None

    @property
    def frequencies(self) -> Array | None:
        return self.weights if self.weighting == "frequency" else None

    @property
    def counts_people(self) -> bool:
        """Whether the weights, if any, add up to the number of observations."""
        return self.weighting in (None, "frequency")

    @cached_property
    def nobs(self) -> int:
        if self.outline is not None:
            return self.outline.nobs
        return len(self.y) if self.frequencies is None else max(round(self.frequencies.sum()), 1)

    @property
    def largest(self) -> int:
        return int(self.y.max()) if self.outline is None else self.outline.largest

    @property
    def kish(self) -> float:
        """Kish's factor, by which sampling weights overstate the information in the rows."""
        if self.weights is None or self.weighting != "sampling":
            return 1.0
        return float(np.mean(self.weights**2))

    @property
    def is_pseudo(self) -> bool:
        """Whether the sum of log-probabilities is not the likelihood of the sample."""
        if self.outline is not None:
            return self.outline.is_pseudo
        return self.weighting == "sampling" or self.design is not None

    @property
    def design_df(self) -> int | None:
        if self.outline is not None:
            return self.outline.design_df
        return None if self.design is None else self.design.df

    def need_rows(self, what: str, instead: str = "") -> None:
        if self.outline is not None:
            raise ValueError(
                f"{what} needs the fitted rows, and this result was saved with rows=False. "
                + (instead or "Fit the model again where the data is.")
            )

    @property
    def rows(self) -> Rows:
        self.need_rows("Without data=, this", "Pass data=.")
        own = {} if self.precision is None else {"precision": self.precision[:, None]}
        complete = np.broadcast_to(True, len(self.y))
        return Rows(
            self.matrices | own, complete, self.index, {g.key: g.codes for g in self.groups}
        )

    @property
    def predictors(self) -> list[str]:
        """The columns of the data that the formulas read, apart from the groups' identifiers."""
        return list(dict.fromkeys(name for e in self.encoders.values() for name in e.variables))

    @property
    def option_encoders(self) -> dict[str, ColumnEncoder]:
        """How the options that name a column, and act on a prediction, follow from that column."""
        units = {"shift": ("offset", 1.0), "precision": ("precision_weights", self.weight_scale)}
        return {
            key: ColumnEncoder([self.sources[option]], unit)
            for key, (option, unit) in units.items()
            if option in self.sources
        }

    def variables_of(self, rows: Rows) -> pd.DataFrame:
        """Every column of the data that moves the prediction of these rows."""
        frame = rows.variables
        if frame is None:
            frame = self.source.fitted(self.encoders, self.matrices)
        frame = (
            frame.copy(deep=False)
            if list(frame) == self.predictors
            else frame[self.predictors].copy(deep=False)
        )
        for key, encoder in self.option_encoders.items():
            if key in rows.matrices and encoder.columns[0] not in frame:
                frame[encoder.columns[0]] = rows.matrices[key][:, 0] * encoder.unit
        return frame

    @cached_property
    def variables(self) -> pd.DataFrame:
        return self.variables_of(self.rows)

    def extremes(self, name: str) -> list[float]:
        """Of a numeric variable: its minimum, maximum and SD, and 1 if it has only two values."""
        if self.outline is not None:
            return self.outline.extremes[name]
        x = self.variables[name].to_numpy()
        low, high = float(x.min()), float(x.max())
        return [low, high, float(x.std()), float(((x == low) | (x == high)).all())]

    def take(self, rows: Any) -> "Dataset":
        """Some of the rows, for arithmetic only."""
        return replace(
            self,
            y=self.y[rows],
            matrices={key: np.ascontiguousarray(m[rows]) for key, m in self.matrices.items()},
            weights=pick(self.weights, rows),
            groups=tuple(replace(group, codes=group.codes[rows]) for group in self.groups),
        )

    def with_weights(self, weights: Array) -> "Dataset":
        """The same rows under other sampling weights, scaled to mean 1."""
        scale = float(weights.mean())
        return replace(self, weights=weights / scale, weight_scale=self.weight_scale * scale)

    @cached_property
    def parts(self) -> list["Dataset"]:
        """The separate likelihoods: this model, or its positive counts and then its hurdle."""
        if not self.has_hurdle:
            return [self]

        def part(keys: dict[str, str], **changes: Any) -> Dataset:
            return replace(
                self,
                encoders={keys[k]: encoder for k, encoder in self.encoders.items() if k in keys},
                matrices={keys[k]: matrix for k, matrix in self.matrices.items() if k in keys},
                groups=tuple(replace(g, key=keys[g.key]) for g in self.groups if g.key in keys),
                **changes,
            )

        own = {key: key[7:] or "mean" for key in self.matrices if key.startswith("hurdle")}
        others = {key: key for key in self.matrices if key not in own}
        positive = part(others, y_min=1.0, role="positive").take(self.y > 0)
        if positive.weights is not None and self.weighting == "sampling":
            positive = positive.with_weights(positive.weights)
        return [positive, part(own, y=np.minimum(self.y, 1), y_max=1.0, role="hurdle")]

    def members(self, part: "Dataset") -> Any:
        """Which of the rows one of the parts has."""
        return self.y > 0 if part.role == "positive" else slice(None)

    def without(self, term: str) -> "Dataset":
        """The same rows without one term, named as in `coefficients`."""
        block = self.coefficients.blocks[self.coefficients.terms[term][0]]
        encoder, encoders, matrices = self.encoders[block], dict(self.encoders), dict(self.matrices)
        kept = [own for own in encoder.terms if PREFIXES[block] + own != term]
        encoders[block] = encoder.keep(kept)
        matrices[block] = matrices[block].take(encoder.positions(kept), axis=1)
        if not kept:
            del encoders[block], matrices[block]
        return replace(self, encoders=encoders, matrices=matrices)

    def with_design(self, X: Array, names: list[str]) -> "Dataset":
        """The same counts, weights and offsets, on these columns alone."""
        encoder = ColumnEncoder(names)
        encoder.mark_intercept(X)
        matrices = {"mean": X} | {
            key: self.matrices[key] for key in OFFSETS if key in self.matrices
        }
        source = MatrixSource(self.response, names, len(names))
        return replace(
            self, source=source, encoders={"mean": encoder}, matrices=matrices, groups=()
        )

    def repeats(self) -> Array:
        """The position of each observation's row: rows are repeated by their frequencies."""
        if self.frequencies is None:
            return np.arange(len(self.y))
        if self.nobs > 20_000_000:
            raise ValueError(
                f"This needs one row an observation, and the frequency weights add up to "
                f"{self.nobs:,}. Use a fit to a random sample of them."
            )
        return np.repeat(np.arange(len(self.y)), self.frequencies.astype(int))
