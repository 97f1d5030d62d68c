"""Undoes what Stata, SAS and SPSS files leave in a column."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._arrays import Array
from ..._messages.formatting import decode_bytes

# What pandas reads for each zero of a SAS transport file.
_SAS_ZERO = 16.0**-65


def has_under_64_bits(series: pd.Series) -> bool:
    """Whether numbers are held in fewer than 64 bits."""
    return series.dtype.kind in "iuf" and getattr(series.dtype, "itemsize", 8) < 8


def _value(value: object) -> Any:
    if type(value).__name__ == "StataMissingValue":
        return np.nan
    return 0.0 if isinstance(value, float) and value == _SAS_ZERO else decode_bytes(value)


def tidy_column(series: pd.Series) -> pd.Series:
    """Return a column with text for bytes, NaN for Stata's missing values, and true zeros."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = pd.Series(series.cat.categories)
        if (tidied := tidy_column(levels)) is levels:
            return series
        codes, distinct = pd.factorize(tidied)
        codes = np.append(codes, -1)[series.cat.codes]
        recoded = pd.Categorical.from_codes(codes, distinct, series.cat.ordered)
        return pd.Series(recoded, series.index, name=series.name)
    if series.dtype.kind == "f":
        if has_under_64_bits(series) or not (zeros := series == _SAS_ZERO).any():
            return series
        return series.mask(zeros.fillna(False), 0.0)
    if series.dtype.kind not in "OS" or isinstance(series.dtype, pd.StringDtype):
        return series
    if types.infer_dtype(series) not in (
        "bytes",
        "mixed",
        "mixed-integer",
        "floating",
        "unknown-array",
    ):
        return series
    values = np.fromiter(map(_value, series), object, len(series))
    return pd.Series(values, series.index, dtype=object, name=series.name)


def as_typed(values: Array) -> Array:
    """Widen single precision to the decimals that were typed: 0.2, and not 0.20000000298."""
    wide = values.astype(float)
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(wide)))
        fractional, result = wide != np.rint(wide), wide
        for digits in (7, 6):
            power = 10.0 ** (digits - 1 - exponent)
            rounded = np.rint(wide * power) / power
            result = np.where(fractional & (rounded.astype(np.float32) == values), rounded, result)
    return result


class _DecodedBytes(str):
    """Text that came as bytes, and still equals them: a rule may be written for either."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, decode_bytes(other))

    def __ne__(self, other: object) -> bool:
        return str.__ne__(self, decode_bytes(other))

    def decode(self, *_: object) -> str:
        return str(self)


def for_rules(series: pd.Series) -> pd.Series:
    """Return a column as a user's function should see it: tidy, and too wide to overflow."""
    tidied = tidy_column(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        if types.infer_dtype(series.cat.categories) != "bytes":
            return tidied
        levels: Any = pd.Index([*map(_DecodedBytes, tidied.cat.categories)], dtype=object)
        return tidied.cat.rename_categories(levels)
    if tidied is not series and tidied.dtype == object:
        if types.infer_dtype(tidied) != "string":
            return tidied.infer_objects()
        values = [_DecodedBytes(value) if isinstance(value, str) else value for value in tidied]
        return pd.Series(values, series.index, dtype=object)
    kind = series.dtype.kind
    if (kind == "i" and has_under_64_bits(series)) or (kind == "u" and not (series >= 2**63).any()):
        return series.astype(np.int64 if isinstance(series.dtype, np.dtype) else "Int64")
    return tidied
