"""Converts the columns of polars and Arrow to pandas, with nothing lost on the way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# From here on, a double cannot hold every integer.
EXACT_INTEGERS = 2**53
_NESTED = ("Struct", "List", "Array")


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def from_polars(values: Any) -> pd.Series:
    """Convert a polars Series. This needs no pyarrow."""
    dtype = values.dtype
    kind = type(dtype).__name__
    name = values.name or None
    if kind in _NESTED:
        return pd.Series(np.fromiter(values.to_list(), object, len(values)), name=name)
    if kind in ("Int128", "UInt128"):
        return integers(values.to_list()).rename(name)
    series = pd.Series(values.to_numpy(), name=name, copy=True)
    if dtype.is_integer() and _lost_digits(series):
        return integers(values.to_list()).rename(name)
    if kind == "Enum":
        return series.astype(pd.CategoricalDtype(dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return series.astype("category")
    if kind == "Datetime" and dtype.time_zone is not None:
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return series


def from_arrow_table(table: Any) -> pd.DataFrame:
    frame = table.to_pandas()
    for name, column in zip(table.schema.names, table.columns, strict=True):
        unique = list(frame.columns).count(name) == 1
        if unique and "int" in str(column.type) and _lost_digits(frame[name]):
            frame[name] = integers(column.to_pylist()).array
    return frame


def from_arrow_array(values: Any) -> pd.Series:
    series = values.to_pandas().copy()
    if "int" in str(values.type) and _lost_digits(series):
        return integers(values.to_pylist())
    return series


def _lost_digits(converted: pd.Series) -> bool:
    """Integers with a null become floats, which is harmless unless they are large."""
    return converted.dtype.kind == "f" and bool((converted.abs() >= EXACT_INTEGERS).any())


def is_gapped_list_of_integers(values: Any) -> bool:
    return isinstance(values, list | tuple) and set(map(type, values)) == {int, type(None)}


def integers(values: list[int | None]) -> pd.Series:
    """Hold integers, some of which may be None, in the plainest type that keeps them apart."""
    known = [value for value in values if value is not None]
    lowest = min(known, default=0)
    highest = max(known, default=0)
    if max(-lowest, highest) < EXACT_INTEGERS:
        return pd.Series(values, dtype=np.int64 if len(known) == len(values) else float)
    if lowest >= -(2**63) and highest < 2**63:
        return pd.Series(pd.array(values, dtype="Int64"))
    return pd.Series(values, dtype=object)


def native_series(series: pd.Series) -> pd.Series:
    """Make a categorical of an Arrow dictionary, and pandas' own type of zoned Arrow times."""
    if not _needs_conversion(series.dtype):
        return series
    import pyarrow

    converted = pyarrow.array(series.array).to_pandas()
    return converted.set_axis(series.index).rename(series.name)


def native_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Apply `native_series` to each column. The frame that was given is not changed."""
    positions = [at for at, dtype in enumerate(frame.dtypes) if _needs_conversion(dtype)]
    if positions:
        frame = frame.copy(deep=False)
    for position in positions:
        frame.isetitem(position, native_series(frame.iloc[:, position]).array)
    return frame


def _needs_conversion(dtype: Any) -> bool:
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    return hasattr(arrow_type, "index_type") or getattr(arrow_type, "tz", None) is not None


_ARROW_LIBRARIES = ("polars", "pyarrow")


def private_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame so that neither side sees the other's edits; free under pandas 3."""
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "map_partitions")


def as_frame(data: Any) -> pd.DataFrame:
    if is_dask(data):
        raise TypeError(
            "Only from_formula and predict take a Dask data frame. To average over some of the "
            "fitted people, use subset=; or pass a sample, after .compute()."
        )
    if isinstance(data, pd.DataFrame):
        return native_frame(private_copy(data))
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: from_polars(column) for column in data.get_columns()})
    if library_of(data) == "pyarrow" and hasattr(data, "schema"):
        return native_frame(from_arrow_table(data))
    if hasattr(data, "to_pandas"):
        return native_frame(data.to_pandas())
    if isinstance(data, Mapping):
        columns = {
            name: as_series(values).array if _pandas_would_misread(values) else values
            for name, values in data.items()
        }
        if all(np.ndim(values) == 0 for values in columns.values()):
            return pd.DataFrame(columns, index=[0])
        return native_frame(pd.DataFrame(columns, copy=True))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data, copy=True)
    raise TypeError(
        f"data must be a pandas or polars data frame or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _pandas_would_misread(values: Any) -> bool:
    return library_of(values) in _ARROW_LIBRARIES or is_gapped_list_of_integers(values)


def as_series(values: Any) -> pd.Series:
    """Copy a one-dimensional array of any library into a Series, keeping what is missing."""
    if library_of(values) == "polars":
        return from_polars(values)
    if library_of(values) == "pyarrow":
        return from_arrow_array(values)
    if is_gapped_list_of_integers(values):
        return integers(list(values))
    if isinstance(values, np.ndarray) and values.dtype == np.float16:
        values = values.astype(np.float32)
    return native_series(pd.Series(values, copy=True))
