"""Converts data frames and arrays of any library to pandas, with nothing lost on the way.

`as_frame` and `as_series` are the ways in. The rest of the file mends what the libraries' own
conversions would lose: the digits of large integers beside a null, the order of an enum, and zones.
Polars and pyarrow are recognised by name, so that neither needs to be installed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# From here on, a double cannot hold every integer.
EXACT_INTEGERS = 2**53
ARROW_LIBRARIES = ("polars", "pyarrow")
_NESTED_POLARS_TYPES = ("Struct", "List", "Array")
_INT64 = np.iinfo(np.int64)


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "map_partitions")


def fits_int64(lowest: int, highest: int) -> bool:
    return _INT64.min <= int(lowest) and int(highest) <= _INT64.max


def private_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame, so that neither side sees the other's edits."""
    # Pandas 3 copies on write, so a shallow copy is enough there.
    pandas_version = int(pd.__version__.split(".")[0])
    return frame.copy(deep=pandas_version < 3)


def as_frame(data: Any) -> pd.DataFrame:
    """Copy a data frame of any library, a dict of columns or a record array into pandas."""
    if is_dask(data):
        raise TypeError(
            "Only from_formula and predict take a Dask data frame. To average over some of the "
            "fitted people, use subset=; or pass a sample, after .compute()."
        )
    if isinstance(data, pd.DataFrame):
        return native_frame(private_copy(data))
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if library_of(data) == "pyarrow" and hasattr(data, "schema"):
        return native_frame(_from_arrow_table(data))
    if hasattr(data, "to_pandas"):
        return native_frame(data.to_pandas())
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data, copy=True)
    remedy = " Call its .collect() first." if type(data).__name__ == "LazyFrame" else ""
    raise TypeError(
        f"data must be a pandas or polars data frame or a dict of columns, "
        f"not {type(data).__name__}.{remedy}"
    )


def as_series(values: Any) -> pd.Series:
    """Copy a one-dimensional array of any library into a Series, keeping what is missing."""
    if library_of(values) == "polars":
        return _from_polars(values)
    if library_of(values) == "pyarrow":
        return _from_arrow_array(values)
    if _is_list_of_integers_and_none(values):
        return _integer_series(list(values))
    if isinstance(values, np.ndarray) and values.dtype == np.float16:
        values = values.astype(np.float32)
    return native_series(pd.Series(values, copy=True))


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = dict(data)
    for name, values in data.items():
        # Pandas would misread these.
        if library_of(values) in ARROW_LIBRARIES or _is_list_of_integers_and_none(values):
            columns[name] = as_series(values).array
    is_one_row = all(np.ndim(values) == 0 for values in columns.values())
    if is_one_row:
        return pd.DataFrame(columns, index=[0])
    return native_frame(pd.DataFrame(columns, copy=True))


def _from_polars(values: Any) -> pd.Series:
    """Convert a polars Series. This needs no pyarrow."""
    dtype = values.dtype
    type_name = type(dtype).__name__
    name = values.name or None
    if type_name in _NESTED_POLARS_TYPES:
        return pd.Series(np.fromiter(values.to_list(), object, len(values)), name=name)
    if type_name in ("Int128", "UInt128"):
        return _integer_series(values.to_list()).rename(name)
    series = pd.Series(values.to_numpy(), name=name, copy=True)
    if dtype.is_integer() and _may_have_lost_digits(series):
        return _integer_series(values.to_list()).rename(name)
    if type_name == "Enum":
        return series.astype(pd.CategoricalDtype(dtype.categories.to_list(), ordered=True))
    if type_name == "Categorical":
        return series.astype("category")
    if type_name == "Datetime" and dtype.time_zone is not None:
        return series.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return series


def _from_arrow_table(table: Any) -> pd.DataFrame:
    frame = table.to_pandas()
    for name, column in zip(table.schema.names, table.columns, strict=True):
        name_is_unique = list(frame.columns).count(name) == 1
        if name_is_unique and "int" in str(column.type) and _may_have_lost_digits(frame[name]):
            frame[name] = _integer_series(column.to_pylist()).array
    return frame


def _from_arrow_array(values: Any) -> pd.Series:
    series = values.to_pandas().copy()
    if "int" in str(values.type) and _may_have_lost_digits(series):
        return _integer_series(values.to_pylist())
    return series


def _may_have_lost_digits(converted: pd.Series) -> bool:
    """Integers with a null are converted to floats, which is harmless unless they are large."""
    return converted.dtype.kind == "f" and bool((converted.abs() >= EXACT_INTEGERS).any())


def _is_list_of_integers_and_none(values: Any) -> bool:
    return isinstance(values, list | tuple) and set(map(type, values)) == {int, type(None)}


def _integer_series(values: list[int | None]) -> pd.Series:
    """Hold integers, some of which may be None, in the plainest type that keeps them apart."""
    known = [value for value in values if value is not None]
    lowest = min(known, default=0)
    highest = max(known, default=0)
    if max(-lowest, highest) < EXACT_INTEGERS:
        is_complete = len(known) == len(values)
        return pd.Series(values, dtype=np.int64 if is_complete else float)
    if fits_int64(lowest, highest):
        return pd.Series(pd.array(values, dtype="Int64"))
    return pd.Series(values, dtype=object)


def native_series(series: pd.Series) -> pd.Series:
    """Give pandas' own type to a Series that holds an Arrow dictionary, or zoned Arrow times."""
    if not _is_arrow_dictionary_or_zoned(series.dtype):
        return series
    import pyarrow

    converted = pyarrow.array(series.array).to_pandas()
    return converted.set_axis(series.index).rename(series.name)


def native_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """Apply `native_series` to each column. The frame that was given is not changed."""
    positions = [
        position
        for position, dtype in enumerate(frame.dtypes)
        if _is_arrow_dictionary_or_zoned(dtype)
    ]
    if positions:
        frame = frame.copy(deep=False)
    for position in positions:
        frame.isetitem(position, native_series(frame.iloc[:, position]).array)
    return frame


def _is_arrow_dictionary_or_zoned(dtype: Any) -> bool:
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    return hasattr(arrow_type, "index_type") or getattr(arrow_type, "tz", None) is not None
