"""pandas indexes and columns as plain data that reads the same in every pandas version."""

import contextlib
import datetime
import re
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
        return record | {"kind": "zoned", "values": values, "zone": _zone_name(index, what)}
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


def _zone_name(index: pd.Index, what: str) -> str:
    """A name by which pandas finds a time zone that gives these times the same offsets."""
    offsets = (index.tz_localize(None) - index.tz_convert(None)).dropna()
    fixed = datetime.timezone(offsets[0] if len(offsets) else datetime.timedelta(0))
    for name in (_portable(str(index.tz)), str(fixed)):
        with contextlib.suppress(LookupError, ValueError, OSError):
            if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
                return name
    raise ValueError(
        f"Cannot save {what}: its time zone {index.tz!r} has no name. Convert it with "
        ".tz_convert('UTC') or to a zone such as 'Europe/Paris', and fit again."
    )


def _portable(zone: str) -> str:
    """dateutil prints a zone as the path of its file, which format 1 kept."""
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", zone):
        zone = found[1]
    elif found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", zone):
        zone = str(datetime.timezone(datetime.timedelta(seconds=int(found[1]))))
    # pandas would open any path that follows "dateutil/".
    return zone if re.fullmatch(r"(?!dateutil)[\w+:-]+(/[\w+-]+)*", zone) else "UTC"


def index_from(record: dict[str, Any], rows: int) -> pd.Index:
    """`rows` is the number of rows in the file, which bounds what a range may stand for."""
    levels = [index_from(level, rows) for level in record.get("levels", [])]
    values = record.get("values")
    match record["kind"]:
        case "range":
            if len(index := pd.RangeIndex(*record["range"])) > max(rows, 10**6):
                raise ValueError("The index is longer than the data.")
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
            index = (
                pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(_portable(record["zone"]))
            )
        case "date":
            index = pd.Index([datetime.date.fromisoformat(text) for text in record["values"]])
        case _:
            if len(dtype := record.get("dtype") or "") > 30 or re.search(r"[(,]|\d{3}", dtype):
                raise ValueError("The index has a dtype that is not a number's.")
            index = pd.Index(values, dtype=dtype or None)
    return index.set_names(record["names"])
