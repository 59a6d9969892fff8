"""Data sets and transformations as the plain data that a saved file holds."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_star.core.transformations import BoxCox, Cutpoints, Segmented, Spline, Transformation
from pymc_star.data.dataset import Dataset
from pymc_star.data.design import SurveyDesign
from pymc_star.data.response import Codes
from pymc_star.storage.labels import index_from, index_record
from pymc_star.storage.source_records import source_from, source_record

_TRANSFORMATIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "box-cox": (BoxCox, ("lam",)),
    "cutpoints": (Cutpoints, ("values",)),
    "segmented": (Segmented, ("knots", "lam", "values", "slopes")),
    "spline": (Spline, ("knots", "values", "arriving", "leaving")),
}
_PLAIN_FIELDS = (
    *("y", "matrices", "y_max", "weighting", "weights", "weight_scale"),
    *("sources", "notes"),
)


def transformation_record(g: Transformation) -> dict[str, Any]:
    for kind, (cls, names) in _TRANSFORMATIONS.items():
        if type(g) is cls:
            arguments = {name: getattr(g, name) for name in names}
            return {"kind": kind, "arguments": arguments, "name": g.name, "df": g.df}
    raise ValueError(f"Cannot save a transformation of type {type(g).__name__}. Use Cutpoints.")


def transformation_from(record: dict[str, Any]) -> Transformation:
    g: Transformation = _TRANSFORMATIONS[record["kind"]][0](**record["arguments"])
    return g.replace(name=record["name"], df=record["df"])


def dataset_record(data: Dataset) -> dict[str, Any]:
    return {name: getattr(data, name) for name in _PLAIN_FIELDS} | {
        "index": index_record(data.index, "the index of the data"),
        "design": None if data.design is None else asdict(data.design),
        "codes": asdict(data.codes),
        "source": source_record(data.source, data.encoders),
    }


def dataset_from(record: dict[str, Any]) -> Dataset:
    n, index, codes = (
        len(record["y"]),
        index_from(record["index"], len(record["y"])),
        record["codes"],
    )
    source, encoders = source_from(record["source"], record["matrices"], n)
    if len(index) != n or any(np.ndim(m) != 2 or len(m) != n for m in record["matrices"].values()):
        raise ValueError("The arrays differ in length.")
    return Dataset(
        **{name: record[name] for name in _PLAIN_FIELDS},
        index=index,
        design=None if record["design"] is None else SurveyDesign(**record["design"]),
        codes=Codes(tuple(map(tuple, codes["recode"])), tuple(codes["missing"])),
        source=source,
        encoders=encoders,
    )
