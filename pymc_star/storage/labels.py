"""pandas indexes and columns as plain data that reads the same in every pandas version."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def index_record(index: pd.Index, what: str) -> dict[str, Any]:
    """`what` names the index in the error for labels that cannot be saved."""
    record: dict[str, Any] = {"names": list(index.names)}
    dtype = index.dtype
    if isinstance(index, pd.RangeIndex):
        return record | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels = [index_record(index.get_level_values(i), what) for i in range(index.nlevels)]
        return record | {"kind": "multi", "levels": levels}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = [index_record(dtype.categories, what)]
        codes = np.asarray(index.codes)
        return record | {
            "kind": "category",
            "levels": levels,
            "codes": codes,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.IntervalDtype):
        ends = [index_record(end, what) for end in (index.left, index.right)]
        return record | {"kind": "interval", "levels": ends, "closed": index.closed}
    if isinstance(dtype, pd.PeriodDtype):
        return record | {"kind": "period", "values": index.asi8, "freq": index.freqstr}
    if isinstance(dtype, pd.DatetimeTZDtype):
        values = index.tz_convert(None).to_numpy()
        return record | {"kind": "zoned", "values": values, "zone": str(index.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        return record | {"kind": "array", "values": index.to_numpy()}
    values = [None if value is pd.NA else value for value in index.tolist()]
    if values and all(type(value) is datetime.date for value in values):
        return record | {"kind": "date", "values": [value.isoformat() for value in values]}
    for value in values:
        if not isinstance(value, str | int | float | np.number | np.bool_ | None):
            raise ValueError(
                f"Cannot save {what}: it holds {value!r}, of type {type(value).__name__}. "
                "Convert it to text or numbers and fit again."
            )
    nullable = str(dtype) if dtype.kind in "biuf" else None
    return record | {"kind": "list", "values": values, "dtype": nullable}


def index_from(record: dict[str, Any]) -> pd.Index:
    levels = [index_from(level) for level in record.get("levels", [])]
    values = record.get("values")
    match record["kind"]:
        case "range":
            index = pd.RangeIndex(*record["range"])
        case "multi":
            index = pd.MultiIndex.from_arrays(levels)
        case "category":
            index = pd.Index(
                pd.Categorical.from_codes(record["codes"], levels[0], record["ordered"])
            )
        case "interval":
            index = pd.IntervalIndex.from_arrays(*levels, closed=record["closed"])
        case "period":
            index = pd.PeriodIndex.from_ordinals(values, freq=record["freq"])
        case "zoned":
            index = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(record["zone"])
        case "date":
            index = pd.Index([datetime.date.fromisoformat(text) for text in record["values"]])
        case _:
            index = pd.Index(values, dtype=record.get("dtype"))
    return index.set_names(record["names"])
