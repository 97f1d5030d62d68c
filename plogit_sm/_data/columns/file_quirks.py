"""Undoes what reading a Stata, SAS or SPSS file leaves in a column.

Such files give bytes for text, special objects for missing values, a tiny number for zero, and
single precision for numbers that were typed as short decimals.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._arrays import Array
from ..._messages.formatting import decode_bytes

# What pandas reads for each zero of a SAS transport file.
_SAS_ZERO = 16.0**-65
# What ``infer_dtype`` says of objects among which there may be one of the quirks.
_TYPES_WITH_QUIRKS = ("bytes", "mixed", "mixed-integer", "floating", "unknown-array")


def has_under_64_bits(series: pd.Series) -> bool:
    """Whether a column holds numbers in fewer than 64 bits."""
    return series.dtype.kind in "iuf" and getattr(series.dtype, "itemsize", 8) < 8


def tidy_column(series: pd.Series) -> pd.Series:
    """Return a column with text for bytes, NaN for Stata's missing values, and true zeros.

    A column that cannot hold any of those is returned itself, and not as a copy.
    """
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _tidy_categorical(series)
    if series.dtype.kind == "f":
        return _tidy_floats(series)
    holds_objects = series.dtype.kind in "OS" and not isinstance(series.dtype, pd.StringDtype)
    if not holds_objects or types.infer_dtype(series) not in _TYPES_WITH_QUIRKS:
        return series
    values = np.fromiter(map(_tidy_value, series), object, len(series))
    return pd.Series(values, series.index, dtype=object, name=series.name)


def _tidy_categorical(series: pd.Series) -> pd.Series:
    levels = pd.Series(series.cat.categories)
    tidy_levels = tidy_column(levels)
    if tidy_levels is levels:
        return series
    # Tidying may merge some levels, or make them missing.
    new_codes, distinct_levels = pd.factorize(tidy_levels)
    codes = np.append(new_codes, -1)[series.cat.codes]
    values = pd.Categorical.from_codes(codes, distinct_levels, series.cat.ordered)
    return pd.Series(values, series.index, name=series.name)


def _tidy_floats(series: pd.Series) -> pd.Series:
    if has_under_64_bits(series):
        return series
    is_zero = series == _SAS_ZERO
    return series.mask(is_zero.fillna(False), 0.0) if is_zero.any() else series


def _tidy_value(value: object) -> Any:
    if type(value).__name__ == "StataMissingValue":
        return np.nan
    if isinstance(value, float) and value == _SAS_ZERO:
        return 0.0
    return decode_bytes(value)


def widen_to_decimals(values: Array) -> Array:
    """Widen single precision to the decimals that were typed: 0.2, and not 0.20000000298.

    A fraction becomes the decimal of 6 significant digits, or else of 7, that has the same value
    in single precision. If there is none, it is widened as it stands.
    """
    wide = values.astype(float)
    decimals = wide
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(wide)))
        is_fraction = wide != np.rint(wide)
        for digits in (7, 6):
            scale = 10.0 ** (digits - 1 - exponent)
            rounded = np.rint(wide * scale) / scale
            is_same = rounded.astype(np.float32) == values
            decimals = np.where(is_fraction & is_same, rounded, decimals)
    return decimals
