"""Converts state to and from built-in types, so that a file outlives library versions.

Everything but a scalar becomes a tuple that opens with a tag. Tags may be added, never changed.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .references import decode_reference, encode_reference

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}
# Pandas 2.2 renamed these units of periods. Older versions read the new names, but for years.
_NEWER_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


class Encoder:
    """Encodes each object once, so that shared arrays stay shared."""

    def __init__(self, self_saving: type) -> None:
        self.self_saving = self_saving
        self.seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        if type(value) in _SCALARS or isinstance(value, self.self_saving):
            return value
        if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m":
            return float(value) if value.dtype.kind == "f" else value.item()
        if id(value) not in self.seen:
            self.seen[id(value)] = value, self._tagged(value)
        return self.seen[id(value)][1]

    def _tagged(self, value: Any) -> tuple[Any, ...]:
        encode, name = self.encode, type(value).__name__
        if _SEQUENCES.get(name) is type(value):
            return name, [encode(item) for item in value]
        if type(value) is dict:
            return "dict", [(encode(key), encode(item)) for key, item in value.items()]
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, pd.Categorical):
            return "categorical", encode(value.codes), encode(value.categories), bool(value.ordered)
        if isinstance(value, pd.arrays.DatetimeArray):
            return "dates", self._array(value.tz_convert(None).to_numpy()), encode(value.tz)
        if isinstance(value, pd.arrays.PeriodArray):
            frequency = _respelled(value.freqstr, _NEWER_UNITS)
            return "periods", self._array(value.to_timestamp().to_numpy()), frequency
        if isinstance(value, pd.Period):
            return "period", encode(pd.array([value]))
        if isinstance(value, datetime.tzinfo) and (zone := _zone_name(value)) is not None:
            return "zone", zone
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            return "frame", encode(value.index), encode(value.columns), columns
        if isinstance(value, pd.Interval):
            return "interval", encode(value.left), encode(value.right), value.closed
        if isinstance(value, pd.Timestamp | pd.Timedelta):
            return name, value.isoformat()
        if value is pd.NA or value is pd.NaT:
            return ("missing",)
        return encode_reference(value, encode)

    def _array(self, value: Any) -> tuple[Any, ...]:
        if value.dtype == object:
            return "objects", value.shape, [self.encode(item) for item in value.ravel()]
        if value.dtype == np.longdouble:
            value = value.astype(float)
        return "array", value.dtype.str, value.shape, value.tobytes()

    def _index(self, index: pd.Index) -> tuple[Any, ...]:
        if isinstance(index, pd.RangeIndex):
            return "range", index.start, index.stop, index.step, self.encode(index.name)
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(level) for level in range(index.nlevels)]
            return "levels", self.encode(levels)
        return "index", self._column(index.to_series()), self.encode(index.name)

    def _column(self, series: pd.Series) -> Any:
        if isinstance(series.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype | pd.PeriodDtype):
            return self.encode(series.array)
        if isinstance(series.dtype, np.dtype):
            return self._array(series.to_numpy())
        return "column", str(series.dtype), self._array(series.astype(object).to_numpy())


class Decoder:
    def __init__(self) -> None:
        self.seen: dict[int, Any] = {}

    def decode(self, saved: Any) -> Any:
        if type(saved) is not tuple:
            return saved
        if id(saved) not in self.seen:
            self.seen[id(saved)] = self._untagged(*saved)
        return self.seen[id(saved)]

    def _untagged(self, tag: str, *parts: Any) -> Any:
        decode = self.decode
        if tag in _SEQUENCES:
            return _SEQUENCES[tag](map(decode, parts[0]))
        match tag:
            case "dict":
                return {decode(key): decode(item) for key, item in parts[0]}
            case "array":
                return np.frombuffer(parts[2], parts[0]).reshape(parts[1]).copy()
            case "objects":
                return np.fromiter(map(decode, parts[1]), object, len(parts[1])).reshape(parts[0])
            case "column":
                return _extension_array(parts[0], decode(parts[1]))
            case "categorical":
                return pd.Categorical.from_codes(*map(decode, parts))
            case "dates":
                instants = pd.DatetimeIndex(decode(parts[0])).tz_localize("UTC")
                return instants.tz_convert(decode(parts[1])).array
            case "periods":
                frequency = _respelled(parts[1], {"Y": pd.Period("2000", "Y").freqstr[0]})
                return pd.DatetimeIndex(decode(parts[0])).to_period(frequency).array
            case "period":
                return decode(parts[0])[0]
            case "zone":
                if isinstance(parts[0], str):
                    return pd.DatetimeTZDtype(tz=parts[0]).tz
                return datetime.timezone(datetime.timedelta(seconds=parts[0]))
            case "range":
                return pd.RangeIndex(parts[0], parts[1], parts[2], name=decode(parts[3]))
            case "levels":
                return pd.MultiIndex.from_arrays(decode(parts[0]))
            case "index":
                values = decode(parts[0])
                return pd.Index(values, values.dtype, name=decode(parts[1]), tupleize_cols=False)
            case "frame":
                columns = [
                    pd.Series(values, dtype=values.dtype) for values in map(decode, parts[2])
                ]
                frame = pd.DataFrame(dict(enumerate(columns)))
                return frame.set_axis(decode(parts[0])).set_axis(decode(parts[1]), axis=1)
            case "interval":
                return pd.Interval(*map(decode, parts))
            case "Timestamp" | "Timedelta":
                return getattr(pd, tag)(parts[0])
            case "missing":
                return None
        return decode_reference(tag, parts, decode)


def _respelled(frequency: str, units: dict[str, str]) -> str:
    """Rename the unit of a frequency such as ``2A-DEC``, and keep its multiple and its anchor."""
    return re.sub("[A-Za-z]+", lambda unit: units.get(unit[0], unit[0]), frequency, count=1)


def _zone_name(zone: datetime.tzinfo) -> str | float | None:
    """Return a zone's name, or else its fixed offset in seconds, if it has either."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    offset = zone.utcoffset(None)
    return name or (None if offset is None else offset.total_seconds())


def _extension_array(dtype: str, values: Any) -> Any:
    """Restore a pandas dtype if this installation has it; objects read the same otherwise."""
    if dtype == "str" and int(pd.__version__.split(".")[0]) < 3:
        return values
    try:
        return pd.array(values, dtype=dtype)
    except Exception:  # Without pyarrow, pandas 2 even raises a NameError.
        return values
