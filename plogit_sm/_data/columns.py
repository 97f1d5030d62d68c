"""The one place where users' columns become NumPy arrays and categoricals."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._engine.arrays import Array
from .arrow_types import (
    EXACT_INTEGERS,
    from_arrow_array,
    from_arrow_table,
    from_polars,
    integers,
    is_gapped_list_of_integers,
    library_of,
    native_frame,
    native_series,
)
from .foreign import as_text, as_typed, for_rules, is_narrow, tidy
from .messages import listing, rows_text
from .rowwise import by_rows
from .zones import clean_dates, dates_from_text, in_zone, zone_of

# A clean column: a NumPy array, a pandas Categorical, or pandas' array of dates with a zone.
Values = Any
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}
_ARROW_LIBRARIES = ("polars", "pyarrow")


@dataclass
class Table:
    """Clean columns, of which only the ``optional`` ones may have missing values.

    ``text`` names those that arrived as strings. ``declared`` holds each categorical's levels,
    unused ones included.
    """

    columns: dict[str, Values]
    index: pd.Index
    text: set[str] = field(default_factory=set)
    declared: dict[str, list[Any]] = field(default_factory=dict)
    optional: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array, names: Iterable[str] | None = None) -> "Table":
        names = self.columns if names is None else names
        columns = {name: self.columns[name][rows] for name in names}
        return replace(self, columns=columns, index=self.index[rows])

    def add(self, name: str, series: pd.Series) -> None:
        self.columns[name] = clean(series)
        if is_categorical(series):
            self.declared[name] = list(map(as_text, series.cat.categories))
        elif is_categorical(self.columns[name]) and not holds_periods(self.columns[name]):
            self.text.add(name)


def is_categorical(column: Values) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def holds_periods(column: Values) -> bool:
    """Whether a clean column's levels are ``pd.Period``."""
    return is_categorical(column) and column.categories.inferred_type == "period"


def comparable(column: Values) -> Array:
    """Return an array whose entries are equal where the column's are."""
    if is_categorical(column):
        return column.codes
    return column if zone_of(column) is None else column.tz_convert(None).to_numpy()


def private_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame so that neither side sees the other's edits; free under pandas 3."""
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def apply_rule(rule: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
    """Call a user's function on a tidy copy of a frame."""
    label = f"The function {getattr(rule, '__name__', rule)!r}"
    return by_rows(label, partial(_applied, rule), frame)


def _applied(rule: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
    copy = private_copy(frame)
    for position, (_, series) in enumerate(frame.items()):
        if (shown := for_rules(series)) is not series:
            copy.isetitem(position, shown)  # type: ignore[arg-type]
    try:
        values = rule(copy)
        # An array of the rule's making is in the order of its frame, whatever else has that length.
        own = isinstance(values, np.ndarray) and values.shape == (len(frame),)
        return as_series(values).set_axis(frame.index) if own else values
    except (AttributeError, KeyError):
        # Levels of the index become columns only on demand: groupby refuses a name that is both.
        levels = [n for n in frame.index.names if isinstance(n, str) and n not in frame.columns]
        if not levels:
            raise
    return _applied(rule, frame.assign(**{n: frame.index.get_level_values(n) for n in levels}))


def is_missing(series: pd.Series) -> Array:
    if series.dtype.kind == "O":
        series = tidy(series)
    missing = np.asarray(pd.isna(series.array))
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        # Nullable and Arrow floats can hold NaN beside their own NA.
        missing = missing | np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return missing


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


def clean(series: pd.Series) -> Values:
    """Convert a column to floats, integers, booleans, times or a categorical."""
    series = tidy(series)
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
    if kind == "f" and is_narrow(series):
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


def _as_labels(series: pd.Series) -> Values:
    try:
        codes, levels = encode(series)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"{series.name!r} holds lists or records, and not one value for each row. Make a "
            "column of the part that you need."
        ) from None
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def _clean_integers(series: pd.Series) -> Values:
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
        large = (size >= (2**24 if is_narrow(values) else EXACT_INTEGERS)) & (size < np.inf)
    if is_categorical(series):
        large = np.append(large, False)[series.cat.codes]
    if large.any():
        raise ValueError(
            f"{role} {name!r} holds floats too large to be exact, in "
            f"{rows_text(series.index, large)}, so different labels may have become equal. Read it "
            'again from its source as text or as integers, with dtype="Int64" if some are missing. '
            "Converting it now cannot bring the digits back."
        )


def _used_categories(values: Any) -> Any:
    seen = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories)) > 0
    return values if seen.all() else values.set_categories(values.categories[seen])


def encode(column: Values) -> tuple[Array, list[Any]]:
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
    ordered = ascending(levels)
    position = {level: code for code, level in enumerate(ordered)}
    return np.array([*map(position.get, levels), -1], dtype=np.int32)[codes], ordered


def ascending(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def match_levels(name: str, column: Values, levels: list[Hashable], index: pd.Index) -> Array:
    """Code a column by the levels seen in the fit. True matches 1, and 1 matches 1.0."""
    codes, own = encode(column)
    if not len(codes):
        return codes
    if (codes < 0).any():
        raise ValueError(
            f"{name!r} has no value in {rows_text(index, codes < 0)}, as happens outside the bins "
            "of pd.cut or the keys of a map. Widen those, with -np.inf and np.inf at the ends."
        )
    position = {_level_key(level): code for code, level in enumerate(levels)}
    if isinstance(levels[0], pd.Timestamp) and not isinstance(own[0], pd.Timestamp):
        own = [
            pd.to_datetime(level, errors="coerce") if isinstance(level, str) else level
            for level in own
        ]
    matched = np.array([position.get(_level_key(level), -1) for level in own], np.int32)[codes]
    if (matched < 0).any():
        unseen = [own[code] for code in np.unique(codes[matched < 0])]
        raise ValueError(
            f"{name!r} is {listing(unseen)} in {rows_text(index, matched < 0)}, a level that the "
            f"model has not seen. Use one of {listing(levels, 12)}."
        )
    return matched


def _level_key(level: object) -> Any:
    """Let a time match in any unit, and text match the bytes that it came as."""
    if isinstance(level, datetime.date | np.datetime64):
        return pd.Timestamp(level).value
    if isinstance(level, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(level).value
    return as_text(level)


def numbers(label: str, column: Values, index: pd.Index) -> Array:
    """Return a column that can only mean numbers as finite floats."""
    if is_categorical(column):
        levels = np.asarray(column.categories, dtype=object)
        values = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)[column.codes]
        bad = np.isnan(values)
        if bad.any():
            unread = pd.unique(column.codes[bad])
            raise ValueError(
                f"{label} must hold numbers, but has text such as "
                f"{listing(levels[unread], 3)} in {rows_text(index, bad)}. "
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
            f"{label} is infinite or undefined in {rows_text(index, bad)}. Correct those rows, "
            "or leave them out with subset=."
        )
    return values


@dataclass(frozen=True)
class Kind:
    """What a column held in the fit, so that plans and new data can be made to match.

    Unless ``as_typed``, the fit took single precision as it stood, and not as decimals. Dates
    were in the time ``zone``; or, if ``in_utc``, were moved to UTC and then had none.
    """

    dtype: str
    levels: list[Hashable] | None = None
    ordered: bool = False
    optional: bool = False
    as_typed: bool = True
    zone: datetime.tzinfo | None = None
    in_utc: bool = False

    @classmethod
    def of(cls, column: Values, optional: bool) -> "Kind":
        if is_categorical(column):
            return cls("category", column.categories.tolist(), bool(column.ordered), optional)
        return cls(column.dtype.kind, optional=optional, zone=zone_of(column))

    def read(self, name: str, series: pd.Series, index: pd.Index) -> Values:
        column = clean(series)
        if not self.as_typed and series.dtype.kind == "f" and is_narrow(series):
            column = column.astype(np.float32).astype(float)
        return self._conform(name, column, index)

    def _conform(self, name: str, column: Values, index: pd.Index) -> Values:
        if self.optional and (missing := np.asarray(pd.isna(column))).any():
            known = pd.Series(self._conform(name, column[~missing], index[~missing]))
            gapped = known.set_axis((~missing).nonzero()[0]).reindex(range(len(missing)))
            return gapped.array if is_categorical(gapped) else clean(gapped)
        if self.levels is not None:
            codes = match_levels(name, column, self.levels, index)
            levels = pd.Index(self.levels, tupleize_cols=False)
            return pd.Categorical.from_codes(codes, levels, self.ordered)
        if self.dtype == "b":
            return match_levels(name, column, [False, True], index).astype(bool)
        if self.dtype == column.dtype.kind == "M":
            if self.in_utc:
                column = in_zone(column, datetime.timezone.utc)
            return in_zone(column, self.zone)
        if self.dtype == column.dtype.kind and self.dtype != "f":
            return column
        if self.dtype in "mM":
            if is_categorical(column) or not len(column):
                written = np.asarray(column, dtype=object)
                if self.dtype == "M":
                    times = dates_from_text(written)
                else:
                    times = pd.Series(pd.to_timedelta(written, errors="coerce"))
                if not times.hasnans:
                    return self._conform(name, clean(times), index)
            raise ValueError(f"{name!r} held dates or durations in the fit, and must do so here.")
        values = numbers(repr(name), column, index)
        whole = self.dtype == "i" and (values == np.rint(values)).all()
        return values.astype(np.int64) if whole else values
