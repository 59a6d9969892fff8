"""Tables of any kind as pandas frames, and their columns as numbers, flags or categories."""

import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_star._common import Array, listing, suggestion, warn

SAS_ZERO = 5.397605346934028e-79  # what pandas reads for 0 in a SAS transport file
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
# Also "1,5", "1 234", "$3", "12%", "(4)" and dates: never meant as labels by default.
_NEARLY_A_NUMBER = re.compile(r"[^\w]{0,3}\d[\d\s.,'\u2019/:-]*(e[+-]?\d+)?[^\w]{0,3}", re.I)
_IDENTIFIER = re.compile(r"\s*(0\d|\d{16})")  # as a float it would lose zeros or digits
_PLACEHOLDERS = {".", "..", "-", "--", "?", "*", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}
_READ_CSV_HINT = (
    "Correct them, or tell pandas.read_csv what they mean with na_values=, decimal= or thousands="
)


def as_frame(data: Any) -> pd.DataFrame:
    """View a pandas, Polars or Arrow table, a dict of columns or a record array as a frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data) and hasattr(data, "collect_schema"):
        data = data.lazy().collect().to_dict()
    if isinstance(data, Mapping):
        columns = {name: as_series(values, repr(name)) for name, values in data.items()}
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns differ in length: {lengths}. Give each one value a row.")
        frame = pd.DataFrame({name: c.reset_index(drop=True) for name, c in columns.items()})
        indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
        for name, values in data.items():
            if indexes:
                warn_if_reordered(values, indexes[0], repr(name))
        return frame.set_axis(indexes[0]) if indexes else frame
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(
        f"data must be a pandas or Polars DataFrame or a dict of columns, not "
        f"{type(data).__name__}. For a plain matrix use Regression.from_arrays."
    )


def is_polars(value: Any) -> bool:
    return type(value).__module__.split(".")[0] == "polars"


def is_table(value: Any) -> bool:
    is_sparse = hasattr(value, "toarray")  # one sparse format is a dict
    return hasattr(type(value), "columns") or (isinstance(value, Mapping) and not is_sparse)


def as_series(values: Any, label: str) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if is_polars(values) and hasattr(values, "dtype"):
        kind = str(values.dtype.base_type())
        if kind in ("Enum", "Categorical"):
            levels = values.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Series(pd.Categorical(values.to_list(), categories=levels))
        return pd.Series(values.to_numpy())
    if hasattr(values, "__array__") and not hasattr(values, "dtype"):
        values = np.asarray(values)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if np.ndim(values) > 1:
        raise ValueError(f"{label} must have one value a row, not the shape {np.shape(values)}.")
    return pd.Series(values if np.ndim(values) else [values])


def warn_if_reordered(values: Any, index: pd.Index, label: str) -> None:
    if (
        isinstance(values, pd.Series)
        and not values.index.equals(index)
        and values.index.isin(index).all()
    ):
        warn(
            f"{label} has the labels of the other columns in another order, and is matched by "
            "position. To match by label, make it a column of the data frame."
        )


def get_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    if name not in frame.columns:
        hint = suggestion(name, frame.columns)
        if len(frame.columns) == 1 and re.search(r"[;,\t|]", str(frame.columns[0])):
            hint = f"Its only column is {frame.columns[0]!r}: read the file with the right sep=."
        elif any(str(column).startswith("Unnamed: ") for column in frame.columns[1:]):
            hint += " If the file has lines above its header, read it with skiprows=."
        raise ValueError(f"The data has no column {name!r}. {hint}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Drop or rename the others.")
    return column


def _is_plain_number(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "biuf") and not _is_categorical(column)


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or "dictionary" in str(column.dtype)


def _distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes and distinct values. Missing and blank entries have the code -1."""
    codes, found = pd.factorize(column)
    values = found.tolist()
    values = [
        value.decode("utf-8", "replace") if isinstance(value, bytes) else value for value in values
    ]
    real = np.array([not (isinstance(v, str) and not v.strip()) for v in values], dtype=bool)
    renumber = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)
    return renumber[codes], [value for value, keep in zip(values, real, strict=True) if keep]


def _parse(value: Any) -> float | None:
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value := value.strip()) else None
    return float(value) if isinstance(value, numbers.Real | Decimal | np.bool_) else None


def mend_zeros(values: Array) -> Array:
    return np.where(np.abs(values - SAS_ZERO) < 1e-5 * SAS_ZERO, 0.0, values)


def as_numbers(column: pd.Series, label: str) -> Array:
    """A new float64 array, with NaN where the column is missing."""
    if _is_plain_number(column):
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return mend_zeros(values) if column.dtype.kind == "f" else values
    codes, distinct = _distinct(column)
    parsed = [_parse(value) for value in distinct]
    if bad := [value for value, number in zip(distinct, parsed, strict=True) if number is None]:
        raise ValueError(f"{label} must hold numbers, but has {listing(bad)}. {_READ_CSV_HINT}.")
    return mend_zeros(np.array([*parsed, np.nan], dtype=float))[codes]


def check_finite(values: Array, label: str) -> None:
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{label} has infinite values ({listing(values[infinite])}) in {infinite.sum():,} "
            "rows. Correct them, or set them to NaN to leave those rows out."
        )


def _is_flag(column: pd.Series) -> bool:
    if column.dtype == object:
        return bool(pd.api.types.infer_dtype(column, skipna=True) == "boolean")
    return bool(column.dtype.kind == "b") and not _is_categorical(column)


def as_variable(column: pd.Series, name: str, *, grouping: bool) -> pd.Series:
    """A column as float64, boolean or categorical, with a fresh index.

    Text that is all numbers becomes numbers. Text that is mostly numbers is refused, unless the
    column is declared to be a `grouping`.
    """
    label = f"Column {name!r}"
    if _is_flag(column):
        return pd.Series(column.astype("boolean").array)
    if _is_plain_number(column):
        values = as_numbers(column, label)
        if grouping and column.dtype.kind in "iu" and np.nanmax(np.abs(values), initial=0) > 2**53:
            return pd.Series(pd.Categorical(column))  # identifiers that floats would merge
        return pd.Series(values)
    if column.dtype.kind in "mM":
        return column.reset_index(drop=True)

    codes, distinct = _distinct(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        result = column.reset_index(drop=True).where(codes >= 0)
        return result.cat.remove_unused_categories()
    parsed = [_parse(value) for value in distinct]
    if None not in parsed and not _is_categorical(column):
        if not (grouping and any(_IDENTIFIER.match(str(value)) for value in distinct)):
            return pd.Series(as_numbers(column, label))
    elif not grouping and not _is_categorical(column):
        _refuse_spoilt_numbers(name, codes, distinct)
    if len({type(value) for value in distinct}) > 1:
        distinct = [str(value) for value in distinct]
    levels = pd.Index(distinct, tupleize_cols=False).unique().sort_values()
    codes = np.append(levels.get_indexer(distinct), -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels))


def _refuse_spoilt_numbers(name: str, codes: Array, distinct: list[Any]) -> None:
    text = [str(value).strip() for value in distinct]
    numeric = np.array([bool(_NEARLY_A_NUMBER.fullmatch(value)) for value in text])
    filler = np.array([value.casefold() in _PLACEHOLDERS for value in text])
    ranges = np.array([bool(re.fullmatch(r"\d+ ?- ?\d+", value)) for value in text])
    if len(text) > 20:  # too many for "5 kg" to be a label
        numeric |= np.array([bool(re.fullmatch(r"-?[\d.,]+ ?[^\d\s]{1,8}", v)) for v in text])
    numeric &= ~ranges  # "18-29" is a label
    rows = np.bincount(codes[codes >= 0], minlength=len(text))
    if numeric.any() and (
        numeric.sum() > 0.5 * (~filler).sum() or rows[numeric].sum() > 0.5 * rows[~filler].sum()
    ):
        bad = [value for value in distinct if _parse(value) is None]
        raise ValueError(
            f"Column {name!r} looks like numbers but is text, because of {listing(bad)}. "
            f"{_READ_CSV_HINT}. If its {len(distinct):,} values are categories, write "
            f"C({quoted(name)}) in the formula."
        )


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def warn_of_odd_levels(levels: Any, name: str) -> None:
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            letters = filter(str.isprintable, "".join(unicodedata.normalize("NFKC", level).split()))
            spellings["".join(letters).casefold()].append(level)
    if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
        warn(
            f"Column {name!r} has levels that differ only by case or spaces: {listing(alike)}. "
            "They are kept apart. To merge them, use .str.strip().str.lower() on the column, or "
            ".replace() where the difference is an invisible character."
        )
    if fillers := [group[0] for key, group in spellings.items() if key in _PLACEHOLDERS]:
        warn(
            f"Column {name!r} has the level {listing(fillers)}, which is kept as a category. If it "
            "means missing, set it to NaN (na_values= in pandas.read_csv)."
        )


def as_levels(column: pd.Series, levels: pd.Index, name: str) -> pd.Series:
    """New data coded with the levels of the fit, matching 3, 3.0 and "3" where needed."""
    codes, distinct = _distinct(column)
    position = {level: i for i, level in enumerate(levels)}
    by_number = {_parse(level): i for i, level in enumerate(levels) if _parse(level) is not None}
    found = []
    for value in distinct:
        number = _parse(value)
        near = None if number is None else float(mend_zeros(np.array(number)))
        found.append(position.get(value, by_number.get(near, -1)))
    if unseen := [value for value, code in zip(distinct, found, strict=True) if code < 0]:
        raise ValueError(
            f"Column {name!r} has levels that the fit did not see: {listing(unseen)}. It knows "
            f"{listing(levels, 12)}. Recode those rows, or set them to NaN."
        )
    return pd.Series(pd.Categorical.from_codes(np.array([*found, -1])[codes], levels))
