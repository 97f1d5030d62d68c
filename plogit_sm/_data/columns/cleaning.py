"""The one place where users' columns become NumPy arrays and categoricals."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._arrays import Array
from ..._messages.formatting import format_list, format_rows
from .dates import clean_dates, zone_of
from .file_quirks import as_typed, has_under_64_bits, tidy_column
from .frames import EXACT_INTEGERS

# A clean column: a NumPy array, a pandas Categorical, or pandas' array of dates with a zone.
CleanColumn = Any
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}


def is_categorical(column: CleanColumn) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def holds_periods(column: CleanColumn) -> bool:
    """Whether a clean column's levels are ``pd.Period``."""
    return is_categorical(column) and column.categories.inferred_type == "period"


def comparable_array(column: CleanColumn) -> Array:
    """Return an array whose entries are equal where the column's are."""
    if is_categorical(column):
        return column.codes
    return column if zone_of(column) is None else column.tz_convert(None).to_numpy()


def is_missing(series: pd.Series) -> Array:
    if series.dtype.kind == "O":
        series = tidy_column(series)
    missing = np.asarray(pd.isna(series.array))
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        # Nullable and Arrow floats can hold NaN beside their own NA.
        missing = missing | np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return missing


def clean_column(series: pd.Series) -> CleanColumn:
    """Convert a column to floats, integers, booleans, times or a categorical."""
    series = tidy_column(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _used_categories(series.array)
    kind = types.infer_dtype(series) if dtype == np.dtype(object) else dtype.kind
    whole = kind in ("b", "boolean", "empty")
    if kind in ("i", "u", "integer"):
        return _clean_integers(series)
    if whole and series.hasnans:
        kind = "floating"
    if kind in ("b", "boolean"):
        return series.to_numpy(dtype=bool)
    if kind == "f" and has_under_64_bits(series):
        return as_typed(series.to_numpy(dtype=np.float32, na_value=np.nan))
    if kind == "f" and isinstance(dtype, np.dtype):
        return series.to_numpy(dtype=float)
    if kind == "f" or kind in _NUMBER_KINDS or "decimal" in str(dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)
    if kind in ("m", "timedelta", "timedelta64"):
        return pd.to_timedelta(series.astype(object) if kind != "m" else series).to_numpy(
            dtype="timedelta64[ns]"
        )
    if kind in ("M", "datetime", "datetime64", "date"):
        return clean_dates(series)
    return _as_labels(series)


def _as_labels(series: pd.Series) -> CleanColumn:
    try:
        codes, levels = encode_levels(series)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"{series.name!r} holds lists or records, and not one value for each row. Make a "
            "column of the part that you need."
        ) from None
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def _clean_integers(series: pd.Series) -> CleanColumn:
    """Return integers, or else floats. Those that floats would merge can only be labels."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i":
        return series.to_numpy(dtype=np.int64)
    known = series.dropna() if series.hasnans else series
    fits = series.dtype.kind == "i" or not len(known)
    fits = fits or -(2**63) <= known.min() <= known.max() < 2**63
    if fits and len(known) == len(series):
        return series.to_numpy(dtype=np.int64)
    floats = series.to_numpy(dtype=float, na_value=np.nan)
    large = np.abs(floats) >= EXACT_INTEGERS
    if large.any() and len(np.unique(floats[large])) < series[large].nunique():
        return _as_labels(series.astype(object))
    return floats


def check_exact_labels(role: str, name: str, series: pd.Series) -> None:
    """Refuse labels held as floats so large that different ones may have become equal."""
    values = pd.Series(series.cat.categories) if is_categorical(series) else series
    if values.dtype == object and "float" in types.infer_dtype(values):
        values = values.map(lambda value: value if isinstance(value, float) else 0.0).astype(float)
    large = np.zeros(len(values), dtype=bool)
    if values.dtype.kind == "f":
        size = np.abs(values.to_numpy(dtype=float, na_value=0))
        large = (size >= (2**24 if has_under_64_bits(values) else EXACT_INTEGERS)) & (size < np.inf)
    if is_categorical(series):
        large = np.append(large, False)[series.cat.codes]
    if large.any():
        raise ValueError(
            f"{role} {name!r} holds floats too large to be exact, in "
            f"{format_rows(series.index, large)}, so different labels may have become equal. Read it "
            'again from its source as text or as integers, with dtype="Int64" if some are missing. '
            "Converting it now cannot bring the digits back."
        )


def _used_categories(values: Any) -> Any:
    seen = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories)) > 0
    return values if seen.all() else values.set_categories(values.categories[seen])


def encode_levels(column: CleanColumn) -> tuple[Array, list[Any]]:
    """Return codes and levels: a categorical's own order, otherwise ascending.

    The codes are widened, since pandas' narrow ones overflow in arithmetic.
    """
    if is_categorical(column):
        values = pd.Categorical(column)
        return values.codes.astype(np.int32), values.categories.tolist()
    if (
        isinstance(column, np.ndarray)
        and column.dtype.kind == "i"
        and len(column)
        and (column.min(), column.max()) == (0, 1)
    ):
        return np.asarray(column, dtype=np.int32), [0, 1]
    codes, distinct = pd.factorize(column)
    # NumPy gives times as integers or as objects, depending on their unit.
    levels = (pd.Index(distinct) if distinct.dtype.kind in "mM" else distinct).tolist()
    ordered = sort_levels(levels)
    position = {level: code for code, level in enumerate(ordered)}
    return np.array([*map(position.get, levels), -1], dtype=np.int32)[codes], ordered


def sort_levels(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def as_finite_floats(label: str, column: CleanColumn, index: pd.Index) -> Array:
    """Return a column that can only mean numbers as finite floats."""
    if is_categorical(column):
        levels = np.asarray(column.categories, dtype=object)
        values = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)[column.codes]
        bad = np.isnan(values)
        if bad.any():
            unread = pd.unique(column.codes[bad])
            raise ValueError(
                f"{label} must hold numbers, but has text such as "
                f"{format_list(levels[unread], 3)} in {format_rows(index, bad)}. "
                "Convert it with pd.to_numeric, or read the file with the right decimal=, "
                "thousands= and na_values=."
            )
    elif column.dtype.kind in "mM":
        raise ValueError(f"{label} holds dates or durations. Convert it to numbers.")
    else:
        values = column.astype(float, copy=False)
    bad = ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"{label} is infinite or undefined in {format_rows(index, bad)}. Correct those rows, "
            "or leave them out with subset=."
        )
    return values
