"""Data sets and transformations as the plain data that a saved file holds."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pymc_star.data.dataset import Dataset
from pymc_star.data.encoder import ArrayEncoder, Encoder
from pymc_star.data.survey import SurveyDesign
from pymc_star.storage.labels import index_from, index_record
from pymc_star.transformations import BoxCox, Cutpoints, Segmented, Spline, Transformation

_TRANSFORMATIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "box-cox": (BoxCox, ("lam",)),
    "cutpoints": (Cutpoints, ("values",)),
    "segmented": (Segmented, ("knots", "lam", "values", "slopes")),
    "spline": (Spline, ("knots", "values", "arriving", "leaving")),
}
_PLAIN_FIELDS = (
    *("y", "X", "y_max", "offset", "weighting", "weights", "weight_scale"),
    *("sources", "missing_codes", "notes"),
)


class UnsafeFormulaError(ValueError):
    """A formula that is more than arithmetic on the columns."""


def transformation_record(g: Transformation) -> dict[str, Any]:
    for kind, (cls, names) in _TRANSFORMATIONS.items():
        if type(g) is cls:
            arguments = {name: getattr(g, name) for name in names}
            return {"kind": kind, "arguments": arguments, "name": g._name, "df": g._df}
    raise ValueError(f"Cannot save a transformation of type {type(g).__name__}. Use Cutpoints.")


def transformation_from(record: dict[str, Any]) -> Transformation:
    g: Transformation = _TRANSFORMATIONS[record["kind"]][0](**record["arguments"])
    return g._with(_name=record["name"], _df=record["df"])


def dataset_record(data: Dataset) -> dict[str, Any]:
    return {name: getattr(data, name) for name in _PLAIN_FIELDS} | {
        "index": index_record(data.index, "the index of the data"),
        "design": None if data.design is None else asdict(data.design),
        "encoder": _encoder_record(data.encoder),
    }


def dataset_from(record: dict[str, Any]) -> Dataset:
    return Dataset(
        **{name: record[name] for name in _PLAIN_FIELDS},
        index=index_from(record["index"]),
        design=None if record["design"] is None else SurveyDesign(**record["design"]),
        encoder=_encoder_from(record["encoder"], record["X"]),
    )


def _encoder_record(encoder: Any) -> dict[str, Any]:
    record = {name: getattr(encoder, name) for name in ("columns", "terms", "factors", "response")}
    if isinstance(encoder, ArrayEncoder):
        return record | {"kind": "arrays", "labels": encoder.labels, "width": encoder.width}
    formula = encoder.formula
    if part := formula.unsafe_part():
        raise UnsafeFormulaError(
            f"Cannot save the formula, because loading it would have to run {part!r}. A saved "
            "formula may use arithmetic, comparisons, formulaic's transforms and common NumPy "
            "functions. Compute that term as a column of the data, and fit again."
        )
    rows = {
        name: index_record(pd.Index(column), f"column {name!r}")
        for name, column in encoder.rows.items()
    }
    return record | {
        "kind": "formula",
        "text": formula.text,
        "header": formula.columns_read,
        "constants": formula.context,
        "rows": rows,
    }


def _encoder_from(record: dict[str, Any], X: np.ndarray) -> Encoder:
    encoder: Encoder
    if record["kind"] == "arrays":
        encoder = ArrayEncoder(record["labels"], record["width"], record["response"])
    else:
        from pymc_star.data.formula import Formula  # formulaic is slow to load
        from pymc_star.data.formula_encoder import FormulaEncoder

        formula = Formula(record["text"], record["header"], record["constants"])
        if part := formula.unsafe_part():
            raise UnsafeFormulaError(
                f"The file's formula would run {part!r}, which pymc_star never saves. The file "
                "was altered, and is not loaded."
            )
        columns = {name: index_from(column).array for name, column in record["rows"].items()}
        encoder = FormulaEncoder(formula, pd.DataFrame(columns, pd.RangeIndex(len(X))), X)
    encoder.columns, encoder.terms = record["columns"], record["terms"]
    encoder.factors = record["factors"]
    return encoder
