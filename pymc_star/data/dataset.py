"""The checked arrays of one model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_star.core.bounds import Bounds, Spans
from pymc_star.core.common import Array, RowIndex
from pymc_star.data.coefficients import PREFIXES, Coefficients
from pymc_star.data.columns.intervals import blind_bands
from pymc_star.data.columns.response import Codes
from pymc_star.data.encoder import ColumnEncoder, Encoder, NumberEncoder
from pymc_star.data.groups import Grouping
from pymc_star.data.model_matrix import ModelMatrix
from pymc_star.data.parts import Part
from pymc_star.data.row_summary import Extremes, RowSummary
from pymc_star.data.rows import OUT_OF_KEY, PRECISION_KEY, Rows
from pymc_star.data.selection import Origin, Selection
from pymc_star.data.source import HURDLE_FORMULA, SIGMA_FORMULA, MatrixSource, Source
from pymc_star.data.survey_design import Replicates, SurveyDesign

MOST_REPEATED_ROWS = 20_000_000  # frequency weights are not expanded beyond this


def pick(values: Array | None, rows: RowIndex) -> Array | None:
    """Return some rows of an array that may be absent."""
    return None if values is None else values[rows]


@dataclass(frozen=True)
class Dataset:
    """The rows that are fitted, and the parts of the model for them. No array is ever written to.

    Attributes
    ----------
    y : integer array of shape (rows,)
        The counts, or the lower ends of their bands.
    y_max, y_min : float
        The largest possible count, which is infinite without a bound, and the smallest.
    y_upper : float array of shape (rows,) or None
        The upper ends of the bands, which are within each row's bound. None if all are exact.
    out_of : float array of shape (rows,) or None
        The number that each count is out of, which is at most `y_max`.
    source : Source
        It reads the predictors of new rows.
    counts, hurdle : Part
        The model of the counts, and of whether a count is positive. The second may be None.
    index : pandas.Index
        The labels that the fitted rows had in the caller's table.
    weighting : {"frequency", "sampling", "precision"} or None
        The kind of `weights`.
    weights : array of shape (rows,) or None
        Sampling and precision weights have been divided by their mean, which is `weight_scale`.
    group_weights, within_weights : array of shape (rows,) or None
        Under sampling weights and a group term, the log-likelihood is the sum over groups of
        W log(the integral of the product of P^r). These hold W, with mean 1 over the rows, and r,
        which adds up to the size of its group and is None where it is 1 throughout. `weights`
        still says how many people a row stands for.
    survey_design : SurveyDesign, Replicates or None
        With a group term it is set under sampling weights too, and each group lies in one PSU.
    option_columns : dict
        For each option that was a column of the table, the name of that column.
    codes : Codes
        How the response is coded, in new rows too.
    notes : list of str
        What the summary says of the reading.
    role : {"whole", "positive", "hurdle"}
        Which of a hurdle model's `submodels` this is, if any.
    origin : Origin or None
        The caller's table, while it is at hand.
    row_summary : RowSummary or None
        What stands in for the rows, if they were not saved.
    selection : Selection
        How many rows were left out, and why.
    """

    y: Array
    y_max: float
    source: Source
    counts: Part
    index: pd.Index
    hurdle: Part | None = None
    y_min: float = 0.0
    weighting: str | None = None
    weights: Array | None = None
    weight_scale: float = 1.0
    survey_design: SurveyDesign | Replicates | None = None
    option_columns: dict[str, str] = field(default_factory=dict)
    codes: Codes = field(default_factory=Codes)
    notes: list[str] = field(default_factory=list)
    role: str = "whole"
    origin: Origin | None = None
    row_summary: RowSummary | None = None
    selection: Selection = field(default_factory=Selection)
    group_weights: Array | None = None
    within_weights: Array | None = None
    y_upper: Array | None = None
    out_of: Array | None = None

    # The structure of the model

    @property
    def parts(self) -> list[Part]:
        """The counts and then any hurdle."""
        return [self.counts] if self.hurdle is None else [self.counts, self.hurdle]

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """The groupings of all parts."""
        return tuple(grouping for part in self.parts for grouping in part.groupings)

    @cached_property
    def matrices(self) -> dict[str, Array]:
        """The values of every model matrix, by key."""
        return {matrix.key: matrix.values for part in self.parts for matrix in part.model_matrices}

    @cached_property
    def encoders(self) -> dict[str, Encoder]:
        """The encoder of every matrix that the predictors give, by key."""
        encoders = {}
        for part in self.parts:
            for matrix in part.model_matrices:
                if matrix is not part.given_offset:
                    encoders[matrix.key] = matrix.encoder
        return encoders

    @property
    def coefficient_designs(self) -> dict[str, ModelMatrix]:
        """The matrix that each block of coefficients multiplies, in the order of `params`."""
        designs = {"beta": self.counts.design}
        if self.counts.sigma_design is not None:
            designs["gamma"] = self.counts.sigma_design
        if self.hurdle is not None:
            designs["hurdle_beta"] = self.hurdle.design
        return designs

    def columns_of(self, positions: list[int]) -> Array:
        """Return the columns that some coefficients of one block multiply."""
        block = self.coefficients.blocks[positions[0]]
        start = self.coefficients.blocks.index(block)
        return self.coefficient_designs[block].values[:, np.subtract(positions, start)]

    @cached_property
    def coefficients(self) -> Coefficients:
        """The names of the coefficients and terms of all parts."""
        encoders = {block: design.encoder for block, design in self.coefficient_designs.items()}
        return Coefficients.of(encoders, is_hurdle=self.role == "hurdle")

    @property
    def X(self) -> Array:
        """The design matrix of the counts, of shape (rows, coefficients)."""
        return self.counts.design.values

    @cached_property
    def offset(self) -> Array | None:
        """Each row's sum of the counts' offsets, or None without any."""
        return self.counts.total_offset(self.matrices)

    @property
    def has_hurdle(self) -> bool:
        """Whether the zeros have a model of their own."""
        return self.hurdle is not None

    @property
    def has_smooths(self) -> bool:
        """Whether any formula has a term `s()`. A hand-written model has none."""
        return any(encoder.smooths for encoder in self.encoders.values())

    @property
    def least_count(self) -> float:
        """The smallest count of the STAR part."""
        return 1.0 if self.has_hurdle else self.y_min

    @property
    def is_binary(self) -> bool:
        """Whether the STAR part has two counts, which makes it a probit model."""
        return self.y_max - self.least_count == 1

    @property
    def response(self) -> str:
        """The name of the counts."""
        return self.source.response

    @property
    def description(self) -> str:
        """The main formula, with the terms that the model still has."""
        return self.source.describe(self.counts.design.encoder)

    @property
    def sigma_description(self) -> str | None:
        """The formula of the latent SD, or None if there is none."""
        if self.counts.sigma_design is None:
            return None
        return self.source.describe(self.counts.sigma_design.encoder, SIGMA_FORMULA)

    @property
    def hurdle_description(self) -> str | None:
        """The formula of the hurdle, or None if there is none."""
        if self.hurdle is None:
            return None
        return self.source.describe(self.hurdle.design.encoder, HURDLE_FORMULA)

    # What was observed

    @property
    def y_high(self) -> Array:
        """The largest count that each row may have, which is `y` itself where that is exact."""
        return self.y if self.y_upper is None else self.y_upper

    @property
    def bounds(self) -> Bounds:
        """The largest count of each row, or of all, and the smallest of the STAR part."""
        return Bounds(self.y_max if self.out_of is None else self.out_of, self.least_count)

    @property
    def stretch(self) -> Array | None:
        """How much of g's scale one count of each row spans, or None without `out_of`."""
        return None if self.out_of is None else self.y_max / self.out_of

    @property
    def spans(self) -> Spans:
        """Each row's observation as an interval of g's argument."""
        return self.bounds.spans(self.y, self.y_high, self.stretch)

    @property
    def rough_counts(self) -> Array:
        """A whole count near the start of each row's span, for choices that need only a guess."""
        if self.stretch is None:
            return self.y
        counts = np.round(self.y * self.stretch).astype(int)
        return np.where(self.bounds.is_open_below(self.y), self.y, counts)

    @cached_property
    def blind_bands(self) -> list[tuple[float, float]]:
        """The runs of counts among which only the shape of g tells, as their first and last."""
        if self.row_summary is not None:
            return self.row_summary.blind_bands
        return [] if self.y_upper is None else blind_bands(self.y, self.y_upper, self.case_weights)

    @cached_property
    def n_numbers(self) -> int:
        """How many distinct numbers the counts are out of, or 1 if that is not known."""
        return 1 if self.out_of is None else max(len(pd.unique(self.out_of)), 1)

    @property
    def out_of_column(self) -> str:
        """The column in which new rows have their numbers, and by which `at=` sets them."""
        return self.option_columns.get("out_of", "out_of")

    # Weights

    @property
    def weights_or_ones(self) -> Array:
        """The `weights` of whatever kind, or 1 for each row if there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def case_weights(self) -> Array | None:
        """How many people each row stands for: its sampling or frequency weight, if any."""
        return None if self.weighting == "precision" else self.weights

    @property
    def case_weights_or_ones(self) -> Array:
        """The `case_weights`, or 1 for each row if there are none."""
        return np.ones(len(self.y)) if self.case_weights is None else self.case_weights

    @property
    def precision(self) -> Array | None:
        """The precision weights, if the weights are of that kind."""
        return self.weights if self.weighting == "precision" else None

    @property
    def frequencies(self) -> Array | None:
        """The frequency weights, if the weights are of that kind."""
        return self.weights if self.weighting == "frequency" else None

    @property
    def frequencies_or_ones(self) -> Array:
        """The `frequencies`, or 1 for each row if there are none."""
        return np.ones(len(self.y)) if self.frequencies is None else self.frequencies

    @property
    def weights_sum_to_nobs(self) -> bool:
        """Whether the weights, if any, count observations."""
        return self.weighting in (None, "frequency")

    @property
    def kish(self) -> float:
        """Kish's factor, by which sampling weights overstate the information in the rows."""
        if self.weights is None or self.weighting != "sampling":
            return 1.0
        return float(np.mean(self.weights**2))

    @property
    def weights_column(self) -> str | None:
        """The column of the table that held the weights, or None if none did."""
        return self.option_columns.get(f"{self.weighting}_weights")

    @property
    def subpopulation_column(self) -> str | None:
        """The column of the table that marked the subpopulation, or None if none did."""
        return self.option_columns.get("subpopulation")

    def repeats(self) -> Array:
        """Return the position of each observation's row, repeated by its frequency."""
        positions = np.arange(len(self.y))
        if self.frequencies is None:
            return positions
        if self.nobs > MOST_REPEATED_ROWS:
            raise ValueError(
                f"This needs one row an observation, and the frequency weights add up to "
                f"{self.nobs:,}. Use a fit to a random sample of them."
            )
        return np.repeat(positions, self.frequencies.astype(int))

    # What is known with or without the rows (see row_summary.py)

    @property
    def has_rows(self) -> bool:
        """Whether the fitted rows are at hand, as they are unless saved with `rows=False`."""
        return self.row_summary is None

    def need_rows(self, what: str, instead: str = "Fit the model again where the data is.") -> None:
        """Refuse `what` if the rows are gone, and say what to do `instead`."""
        if not self.has_rows:
            raise ValueError(
                f"{what} needs the fitted rows, and this result was saved with rows=False. "
                f"{instead}"
            )

    @cached_property
    def nobs(self) -> int:
        """The number of observations, in which a row counts as often as its frequency says."""
        if self.row_summary is not None:
            return self.row_summary.nobs
        return len(self.y) if self.frequencies is None else max(round(self.frequencies.sum()), 1)

    @property
    def largest(self) -> int:
        """The largest observed count."""
        return self.row_summary.largest if self.row_summary else int(self.y.max(initial=0))

    @property
    def is_pseudo(self) -> bool:
        """Whether the sum of log-probabilities is not the likelihood of the sample."""
        if self.row_summary is not None:
            return self.row_summary.is_pseudo
        return self.weighting == "sampling" or self.survey_design is not None

    @property
    def design_df(self) -> int | None:
        """The degrees of freedom of the survey design, or None without one."""
        if self.row_summary is not None:
            return self.row_summary.design_df
        return None if self.survey_design is None else self.survey_design.df

    def is_numeric(self, name: str) -> bool:
        """Return whether a variable is a number, as opposed to a category, a flag or a date."""
        if self.row_summary is not None:
            return name in self.row_summary.extremes
        return self.variables[name].dtype.kind == "f" and self.source.levels(name) is None

    def extremes(self, name: str) -> Extremes:
        """Return the range and the SD of a numeric variable in the fitted rows."""
        if self.row_summary is not None:
            return self.row_summary.extremes[name]
        return Extremes.of(self.variables[name].to_numpy())

    # The variables that predictions depend on

    @property
    def rows(self) -> Rows:
        """The fitted rows, in the form that prediction takes."""
        self.need_rows("Without data=, this", "Pass data=.")
        matrices = dict(self.matrices)
        if self.precision is not None:
            matrices[PRECISION_KEY] = self.precision[:, None]
        if self.out_of is not None:
            matrices[OUT_OF_KEY] = self.out_of[:, None]
        complete = np.broadcast_to(True, len(self.y))
        groups = {grouping.key: grouping.codes for grouping in self.groupings}
        return Rows(matrices, complete, self.index, groups)

    @property
    def predictors(self) -> list[str]:
        """The columns of the data that the formulas read, apart from the groups' identifiers."""
        names = [name for encoder in self.encoders.values() for name in encoder.variables]
        return list(dict.fromkeys(names))

    @property
    def option_encoders(self) -> dict[str, ColumnEncoder]:
        """By key, the encoders of `out_of`, and of any column of offsets or precision weights."""
        encoders = {}
        if self.counts.given_offset is not None and "offset" in self.option_columns:
            encoders[self.counts.given_offset.key] = ColumnEncoder([self.option_columns["offset"]])
        if "precision_weights" in self.option_columns:
            name = self.option_columns["precision_weights"]
            encoders[PRECISION_KEY] = ColumnEncoder([name], self.weight_scale)
        if self.out_of is not None:
            encoders[OUT_OF_KEY] = NumberEncoder(self.out_of_column, self.y_max)
        return encoders

    def variables_of(self, rows: Rows) -> pd.DataFrame:
        """Return every column of the data that moves the prediction of these rows."""
        frame = rows.variables
        if frame is None:
            frame = self.source.fitted([part.design for part in self.parts])
            if len(frame) > len(rows):
                frame = frame[rows.complete].reset_index(drop=True)
        if list(frame) != self.predictors:
            frame = frame[self.predictors]
        frame = frame.copy(deep=False)
        for key, encoder in self.option_encoders.items():
            (name,) = encoder.columns
            if key in rows.matrices and name not in frame:
                frame[name] = rows.matrices[key][:, 0] * encoder.unit
        return frame

    @cached_property
    def variables(self) -> pd.DataFrame:
        """Every column of the data that moves the prediction of the fitted rows."""
        return self.variables_of(self.rows)

    # Other data sets, made from this one

    @cached_property
    def submodels(self) -> list["Dataset"]:
        """The separate likelihoods: this model, or its positive counts and then its hurdle."""
        if self.hurdle is None:
            return [self]
        positive = replace(self, hurdle=None, y_min=1.0, role="positive")
        positive = positive.take(self.members(positive))
        if positive.weights is not None and self.weighting == "sampling":
            design = positive.survey_design
            if isinstance(design, Replicates):  # which are in the units of the rows' weights
                design = replace(design, weights=design.weights / positive.weights.mean())
            positive = replace(positive.with_weights(positive.weights), survey_design=design)
        # On its own the hurdle is a probit model, whose parameters are those of any counts.
        probit_part = replace(self.hurdle, is_hurdle=False)
        probit = replace(
            self,
            counts=probit_part,
            hurdle=None,
            y=np.minimum(self.y, 1),
            y_max=1.0,
            role="hurdle",
            y_upper=None,
            out_of=None,
        )
        return [positive, probit]

    def members(self, submodel: "Dataset") -> RowIndex:
        """Return which of the rows one of the `submodels` has.

        A row that says no more than "at least 1", as 1 out of 1 does, informs the hurdle alone.
        """
        if submodel.role != "positive":
            return slice(None)
        return (self.y > 0) & ~self.bounds.is_certain(self.y, self.y_high)

    def take(self, rows: RowIndex) -> "Dataset":
        """Return some of the rows, for arithmetic only: the index stays whole."""
        return replace(
            self,
            y=self.y[rows],
            y_upper=pick(self.y_upper, rows),
            out_of=pick(self.out_of, rows),
            counts=self.counts.take(rows),
            hurdle=None if self.hurdle is None else self.hurdle.take(rows),
            weights=pick(self.weights, rows),
            group_weights=pick(self.group_weights, rows),
            within_weights=pick(self.within_weights, rows),
            survey_design=None if self.survey_design is None else self.survey_design.take(rows),
        )

    def without_rows(self, row_summary: RowSummary) -> "Dataset":
        """Return the model with nothing of any row or group, and with a summary in their place."""
        empty = self.take(slice(0))
        return replace(
            empty,
            source=self.source.without_rows(),
            counts=empty.counts.without_group_labels(),
            hurdle=None if empty.hurdle is None else empty.hurdle.without_group_labels(),
            index=pd.RangeIndex(0),
            survey_design=None,
            origin=None,
            row_summary=row_summary,
        )

    def with_weights(self, weights: Array) -> "Dataset":
        """Return the same rows under other sampling weights, scaled to mean 1.

        A group's weight changes by the same factor as the sum of its rows' weights.
        """
        scale = float(weights.mean())
        weights = weights / scale
        group_weights = None
        if self.group_weights is not None and self.groupings:
            codes = self.groupings[0].codes
            new_totals = np.bincount(codes, weights)[codes]
            old_totals = np.bincount(codes, self.weights)[codes]
            group_weights = self.group_weights * new_totals / old_totals
        return replace(
            self,
            weights=weights,
            weight_scale=self.weight_scale * scale,
            group_weights=group_weights,
        )

    def with_groupings(self, groupings: Sequence[Grouping]) -> "Dataset":
        """Return a model of one part with these groupings in place of its own."""
        return replace(self, counts=replace(self.counts, groupings=tuple(groupings)))

    def without(self, term: str) -> "Dataset":
        """Return the same rows without one term, which is named as in `coefficients`."""
        first_column = self.coefficients.terms[term][0]
        block = self.coefficients.blocks[first_column]
        design = self.coefficient_designs[block]
        kept = [name for name in design.encoder.terms if PREFIXES[block] + name != term]
        smaller = design.keep(kept)
        if block == "beta":
            return replace(self, counts=replace(self.counts, design=smaller))
        if block == "gamma":
            sigma_design = smaller if kept else None
            return replace(self, counts=replace(self.counts, sigma_design=sigma_design))
        assert self.hurdle is not None
        return replace(self, hurdle=replace(self.hurdle, design=smaller))

    def with_design(self, X: Array, names: list[str]) -> "Dataset":
        """Return a model of the same counts, weights and offsets on these columns alone."""
        encoder = ColumnEncoder(names)
        encoder.mark_intercept(X)
        design = ModelMatrix(self.counts.design.key, X, encoder)
        counts = replace(self.counts, design=design, sigma_design=None, groupings=())
        source = MatrixSource(self.response, names, len(names))
        return replace(self, source=source, counts=counts, hurdle=None)
