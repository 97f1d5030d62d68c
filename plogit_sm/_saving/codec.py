"""Converts state to and from built-in types, so that a file outlives library versions.

A scalar stays as it is. Everything else becomes a tuple that opens with a tag, such as
``("array", dtype, shape, bytes)``. `Encoder` and `Decoder` have a branch for each tag, and pass
anything else to `references`. Tags may be added, but never changed.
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
    """Encodes values. Each object is encoded once, so that shared arrays stay shared.

    Attributes
    ----------
    self_saving : type
        Objects of this class are left for pickle, which asks them for their own state.
    """

    def __init__(self, self_saving: type) -> None:
        self.self_saving = self_saving
        self._encoded_by_id: dict[int, tuple[Any, ...]] = {}
        # An id is unique only while its object is alive.
        self._kept_alive: list[Any] = []

    def encode(self, value: Any) -> Any:
        if type(value) in _SCALARS or isinstance(value, self.self_saving):
            return value
        # NumPy counts a duration as a number.
        if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m":
            return float(value) if value.dtype.kind == "f" else value.item()
        if id(value) not in self._encoded_by_id:
            self._kept_alive.append(value)
            self._encoded_by_id[id(value)] = self._encode_tagged(value)
        return self._encoded_by_id[id(value)]

    def _encode_tagged(self, value: Any) -> tuple[Any, ...]:
        encode = self.encode
        type_name = type(value).__name__
        if _SEQUENCES.get(type_name) is type(value):
            return type_name, [encode(item) for item in value]
        if type(value) is dict:
            return "dict", [(encode(key), encode(item)) for key, item in value.items()]
        if isinstance(value, np.ndarray):
            return self._encode_array(value)
        if isinstance(value, pd.Categorical):
            return "categorical", encode(value.codes), encode(value.categories), bool(value.ordered)
        if isinstance(value, pd.arrays.DatetimeArray):
            in_utc = value.tz_convert(None).to_numpy()
            return "dates", self._encode_array(in_utc), encode(value.tz)
        if isinstance(value, pd.arrays.PeriodArray):
            starts = value.to_timestamp().to_numpy()
            return "periods", self._encode_array(starts), _rename_unit(value.freqstr, _NEWER_UNITS)
        if isinstance(value, pd.Period):
            return "period", encode(pd.array([value]))
        if isinstance(value, datetime.tzinfo):
            zone = _zone_name(value)
            if zone is not None:
                return "zone", zone
        if isinstance(value, pd.Index):
            return self._encode_index(value)
        if isinstance(value, pd.DataFrame):
            columns = [self._encode_column(column) for _, column in value.items()]
            return "frame", encode(value.index), encode(value.columns), columns
        if isinstance(value, pd.Interval):
            return "interval", encode(value.left), encode(value.right), value.closed
        if isinstance(value, pd.Timestamp | pd.Timedelta):
            return type_name, value.isoformat()
        if value is pd.NA or value is pd.NaT:
            return ("missing",)
        return encode_reference(value, encode)

    def _encode_array(self, array: Any) -> tuple[Any, ...]:
        if array.dtype == object:
            return "objects", array.shape, [self.encode(item) for item in array.ravel()]
        if array.dtype == np.longdouble:
            # Its bytes mean different things on different platforms.
            array = array.astype(float)
        return "array", array.dtype.str, array.shape, array.tobytes()

    def _encode_index(self, index: pd.Index) -> tuple[Any, ...]:
        if isinstance(index, pd.RangeIndex):
            return "range", index.start, index.stop, index.step, self.encode(index.name)
        if isinstance(index, pd.MultiIndex):
            levels = [index.get_level_values(level) for level in range(index.nlevels)]
            return "levels", self.encode(levels)
        return "index", self._encode_column(index.to_series()), self.encode(index.name)

    def _encode_column(self, series: pd.Series) -> Any:
        if isinstance(series.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype | pd.PeriodDtype):
            return self.encode(series.array)
        if isinstance(series.dtype, np.dtype):
            return self._encode_array(series.to_numpy())
        return "column", str(series.dtype), self._encode_array(series.astype(object).to_numpy())


class Decoder:
    """Undoes `Encoder`. Each tuple is decoded once, so that shared arrays stay shared."""

    def __init__(self) -> None:
        self._decoded_by_id: dict[int, Any] = {}

    def decode(self, saved: Any) -> Any:
        if type(saved) is not tuple:
            return saved
        if id(saved) not in self._decoded_by_id:
            self._decoded_by_id[id(saved)] = self._decode_tagged(*saved)
        return self._decoded_by_id[id(saved)]

    def _decode_tagged(self, tag: str, *parts: Any) -> Any:
        decode = self.decode
        saved: tuple[Any, ...] = (tag, *parts)
        match saved:
            case ("list" | "tuple" | "set", items):
                return _SEQUENCES[tag](map(decode, items))
            case ("dict", pairs):
                return {decode(key): decode(item) for key, item in pairs}
            case ("array", dtype, shape, data):
                return np.frombuffer(data, dtype).reshape(shape).copy()
            case ("objects", shape, items):
                return np.fromiter(map(decode, items), object, len(items)).reshape(shape)
            case ("column", dtype, values):
                return _extension_array(dtype, decode(values))
            case ("categorical", codes, categories, ordered):
                return pd.Categorical.from_codes(decode(codes), decode(categories), ordered)
            case ("dates", in_utc, zone):
                instants = pd.DatetimeIndex(decode(in_utc)).tz_localize("UTC")
                return instants.tz_convert(decode(zone)).array
            case ("periods", starts, frequency):
                year_unit = pd.Period("2000", "Y").freqstr[0]
                frequency = _rename_unit(frequency, {"Y": year_unit})
                return pd.DatetimeIndex(decode(starts)).to_period(frequency).array
            case ("period", array_of_one):
                return decode(array_of_one)[0]
            case ("zone", str(name)):
                return pd.DatetimeTZDtype(tz=name).tz
            case ("zone", seconds):
                return datetime.timezone(datetime.timedelta(seconds=seconds))
            case ("range", start, stop, step, name):
                return pd.RangeIndex(start, stop, step, name=decode(name))
            case ("levels", levels):
                return pd.MultiIndex.from_arrays(decode(levels))
            case ("index", values, name):
                values = decode(values)
                return pd.Index(values, values.dtype, name=decode(name), tupleize_cols=False)
            case ("frame", index, names, columns):
                return _assemble_frame(decode(index), decode(names), list(map(decode, columns)))
            case ("interval", left, right, closed):
                return pd.Interval(decode(left), decode(right), closed)
            case ("Timestamp", text):
                return pd.Timestamp(text)
            case ("Timedelta", text):
                return pd.Timedelta(text)
            case ("missing",):
                return None
        return decode_reference(tag, parts, decode)


def _assemble_frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    """Build a frame by position, since names may repeat, and let pandas infer no dtypes."""
    series = [pd.Series(values, dtype=values.dtype) for values in columns]
    return pd.DataFrame(dict(enumerate(series))).set_axis(index).set_axis(names, axis=1)


def _rename_unit(frequency: str, units: dict[str, str]) -> str:
    """Rename the unit of a frequency such as ``2A-DEC``, and keep its multiple and its anchor."""
    return re.sub("[A-Za-z]+", lambda unit: units.get(unit[0], unit[0]), frequency, count=1)


def _zone_name(zone: datetime.tzinfo) -> str | float | None:
    """Return a zone's name, or else its fixed offset in seconds, if it has either."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return name
    offset = zone.utcoffset(None)
    return None if offset is None else offset.total_seconds()


def _extension_array(dtype: str, values: Any) -> Any:
    """Restore a pandas dtype if this installation has it. Otherwise keep the values as objects."""
    if dtype == "str" and int(pd.__version__.split(".")[0]) < 3:
        return values
    try:
        return pd.array(values, dtype=dtype)
    except Exception:  # Without pyarrow, pandas 2 even raises a NameError.
        return values
