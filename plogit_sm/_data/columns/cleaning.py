"""Converts a pandas column to a *clean column*, the form in which the rest of the package reads it.

A clean column is one of these:

- a NumPy array of float64, int64, bool, timedelta64 or datetime64;
- pandas' own array of dates, if they have a time zone;
- a pandas Categorical, which holds text and any other labels, and has only the levels that occur.

Types are told apart by NumPy's ``dtype.kind``: "f" for floats, "i" and "u" for integers, "b" for
booleans, "m" for timedeltas, "M" for dates, and "O" for objects.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._arrays import Array
from ..._messages.formatting import format_list, format_rows
from .dates import clean_dates, zone_of
from .file_quirks import has_under_64_bits, tidy_column, widen_to_decimals
from .frames import EXACT_INTEGERS, fits_int64

CleanColumn = Any

# What a column holds: its ``dtype.kind``, or what ``infer_dtype`` says if it holds objects.
_INTEGERS = ("i", "u", "integer")
_BOOLEANS = ("b", "boolean")
_FLOATS = ("f", "floating", "mixed-integer-float", "decimal")
_TIMEDELTAS = ("m", "timedelta", "timedelta64")
_DATES = ("M", "datetime", "datetime64", "date")
# From here on, single precision cannot hold every integer.
_EXACT_SINGLE_INTEGERS = 2**24


def is_categorical(column: CleanColumn) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_numeric(column: CleanColumn) -> bool:
    """Whether a column holds floats, integers or booleans."""
    return column.dtype.kind in "fiub"


def holds_periods(column: CleanColumn) -> bool:
    """Whether a clean column's levels are ``pd.Period``."""
    return is_categorical(column) and column.categories.inferred_type == "period"


def comparable_array(column: CleanColumn) -> Array:
    """Return a NumPy array whose entries are equal, and ordered, as the column's are."""
    if is_categorical(column):
        return column.codes
    if zone_of(column) is not None:
        return column.tz_convert(None).to_numpy()
    return column


def is_missing(series: pd.Series) -> Array:
    """Mark the missing values of a column that has not been cleaned."""
    if series.dtype.kind == "O":
        series = tidy_column(series)
    missing = np.asarray(pd.isna(series.array))
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        # Nullable and Arrow floats can hold NaN beside their own NA.
        missing = missing | np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return missing


def clean_column(series: pd.Series) -> CleanColumn:
    """Convert a column to floats, integers, booleans, times or a categorical.

    Integers and booleans become floats if any is missing.
    """
    series = tidy_column(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _without_unused_levels(series.array)
    holds = types.infer_dtype(series) if dtype == np.dtype(object) else dtype.kind
    if holds in _INTEGERS:
        return _clean_integers(series)
    if holds in (*_BOOLEANS, "empty") and series.hasnans:
        return _clean_floats(series)
    if holds in _BOOLEANS:
        return series.to_numpy(dtype=bool)
    if holds in _FLOATS or "decimal" in str(dtype):
        return _clean_floats(series)
    if holds in _TIMEDELTAS:
        timedeltas = series if holds == "m" else series.astype(object)
        return pd.to_timedelta(timedeltas).to_numpy(dtype="timedelta64[ns]")
    if holds in _DATES:
        return clean_dates(series)
    return _clean_labels(series)


def _without_unused_levels(values: Any) -> pd.Categorical:
    codes = values.codes[values.codes >= 0]
    is_used = np.bincount(codes, minlength=len(values.categories)) > 0
    return values if is_used.all() else values.set_categories(values.categories[is_used])


def _clean_floats(series: pd.Series) -> Array:
    if series.dtype.kind == "f":
        if has_under_64_bits(series):
            return widen_to_decimals(series.to_numpy(dtype=np.float32, na_value=np.nan))
        if isinstance(series.dtype, np.dtype):
            # This needs no copy.
            return series.to_numpy(dtype=float)
    return series.to_numpy(dtype=float, na_value=np.nan)


def _clean_integers(series: pd.Series) -> CleanColumn:
    """Return int64 if possible, or else floats. Integers that floats would merge become labels."""
    if not series.hasnans:
        is_signed = series.dtype.kind == "i"
        if is_signed or not len(series) or fits_int64(series.min(), series.max()):
            return series.to_numpy(dtype=np.int64)
    floats = series.to_numpy(dtype=float, na_value=np.nan)
    is_large = np.abs(floats) >= EXACT_INTEGERS
    if is_large.any() and len(np.unique(floats[is_large])) < series[is_large].nunique():
        return _clean_labels(series.astype(object))
    return floats


def _clean_labels(series: pd.Series) -> pd.Categorical:
    try:
        codes, levels = encode_levels(series)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"{series.name!r} holds lists or records, and not one value for each row. Make a "
            "column of the part that you need."
        ) from None
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def encode_levels(column: CleanColumn) -> tuple[Array, list[Any]]:
    """Return each row's code, and the levels that the codes stand for.

    A categorical's levels keep their order, and others are sorted. A missing value has the code
    -1. The codes are int32, since pandas' narrower ones overflow in arithmetic.
    """
    if is_categorical(column):
        values = pd.Categorical(column)
        return values.codes.astype(np.int32), values.categories.tolist()
    if _is_zeros_and_ones(column):
        return np.asarray(column, dtype=np.int32), [0, 1]
    codes, distinct = pd.factorize(column)
    if distinct.dtype.kind in "mM":
        # NumPy would list times as integers or as objects, depending on their unit.
        distinct = pd.Index(distinct)
    levels = distinct.tolist()
    sorted_levels = sort_levels(levels)
    return map_codes(codes, levels, sorted_levels), sorted_levels


def _is_zeros_and_ones(column: CleanColumn) -> bool:
    if not isinstance(column, np.ndarray) or column.dtype.kind != "i" or not len(column):
        return False
    return column.min() == 0 and column.max() == 1


def map_codes(codes: Array, old_levels: list[Any], new_levels: list[Any]) -> Array:
    """Turn positions among the old levels into positions among the new, or -1 if there is none."""
    new_code = {level: code for code, level in enumerate(new_levels)}
    # The last entry serves the code -1.
    lookup = [*(new_code.get(level, -1) for level in old_levels), -1]
    return np.array(lookup, dtype=np.int32)[codes]


def sort_levels(levels: list[Any]) -> list[Any]:
    """Sort some levels; as text, if they are of types that cannot be compared."""
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def as_finite_floats(label: str, column: CleanColumn, index: pd.Index) -> Array:
    """Read a column that can only mean numbers, such as a weight. ``label`` names it in errors."""
    if is_categorical(column):
        values = _parse_numbers(label, column, index)
    elif column.dtype.kind in "mM":
        raise ValueError(f"{label} holds dates or durations. Convert it to numbers.")
    else:
        values = column.astype(float, copy=False)
    not_finite = ~np.isfinite(values)
    if not_finite.any():
        raise ValueError(
            f"{label} is infinite or undefined in {format_rows(index, not_finite)}. Correct those "
            "rows, or leave them out with subset=."
        )
    return values


def _parse_numbers(label: str, column: pd.Categorical, index: pd.Index) -> Array:
    levels = np.asarray(column.categories, dtype=object)
    level_values = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)
    values = level_values[column.codes]
    unreadable = np.isnan(values)
    if unreadable.any():
        examples = levels[pd.unique(column.codes[unreadable])]
        raise ValueError(
            f"{label} must hold numbers, but has text such as {format_list(examples, most=3)} in "
            f"{format_rows(index, unreadable)}. Convert it with pd.to_numeric, or read the file "
            "with the right decimal=, thousands= and na_values=."
        )
    return values


def check_exact_labels(role: str, name: str, series: pd.Series) -> None:
    """Refuse ids or cluster labels held as floats so large that some may have become equal."""
    if is_categorical(series):
        is_inexact_level = _is_inexact_float(pd.Series(series.cat.categories))
        is_inexact = np.append(is_inexact_level, False)[series.cat.codes]
    else:
        is_inexact = _is_inexact_float(series)
    if is_inexact.any():
        raise ValueError(
            f"{role} {name!r} holds floats too large to be exact, in "
            f"{format_rows(series.index, is_inexact)}, so different labels may have become equal. "
            'Read it again from its source as text or as integers, with dtype="Int64" if some are '
            "missing. Converting it now cannot bring the digits back."
        )


def _is_inexact_float(values: pd.Series) -> Array:
    if values.dtype == object and "float" in types.infer_dtype(values):
        values = values.map(lambda value: value if isinstance(value, float) else 0.0).astype(float)
    if values.dtype.kind != "f":
        return np.zeros(len(values), dtype=bool)
    limit = _EXACT_SINGLE_INTEGERS if has_under_64_bits(values) else EXACT_INTEGERS
    size = np.abs(values.to_numpy(dtype=float, na_value=0))
    return (size >= limit) & (size < np.inf)
