"""The one place where users' columns become NumPy arrays and categoricals."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._engine.arrays import Array
from ..exceptions import DataWarning
from .messages import listing, rows_text, warn

Column = Any  # a NumPy array or a pandas Categorical
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal"}
_LOOKS_NUMERIC = re.compile(
    r"""[\s'"(<>=$€£+\-\u2212]*[.,]?\d[\d\s.,'\u2019_]*([eE][+-]?\d+)?[\s%$€£)"]*-?"""
)


@dataclass
class Table:
    """Clean columns without missing values. ``text`` names those that arrived as strings."""

    columns: dict[str, Column]
    index: pd.Index
    text: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Array, names: Any = None) -> "Table":
        names = self.columns if names is None else names
        return Table(
            {name: self.columns[name][rows] for name in names}, self.index[rows], self.text
        )

    def add(self, name: str, series: pd.Series) -> None:
        self.columns[name] = clean(series)
        if is_categorical(self.columns[name]) and not is_categorical(series):
            self.text.add(name)


def is_categorical(column: Column) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def comparable(column: Column) -> Array:
    """Return an array whose entries are equal where the column's are."""
    return column.codes if is_categorical(column) else column


def private_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame so that neither side sees the other's edits; free under pandas 3."""
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return private_copy(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: as_series(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        if all(np.ndim(value) == 0 for value in data.values()):
            return pd.DataFrame(dict(data), index=[0])
        return pd.DataFrame(dict(data), copy=True)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data, copy=True)
    raise TypeError(
        f"data must be a pandas or polars data frame or a dict of columns, "
        f"not {type(data).__name__}."
    )


def as_series(values: Any) -> pd.Series:
    """Copy a one-dimensional array of any library into a Series, keeping what is missing."""
    if type(values).__module__.startswith("polars"):
        series = pd.Series(values.to_numpy(), name=values.name or None, copy=True)
        levels = getattr(values.dtype, "categories", None)
        if type(values.dtype).__name__ == "Enum" and levels is not None:
            return series.astype(pd.CategoricalDtype(levels.to_list()))
        return series.astype("category") if "Categorical" in str(values.dtype) else series
    if isinstance(values, np.ndarray) and values.dtype == np.float16:
        values = values.astype(np.float32)
    return pd.Series(values, copy=True)


def clean(series: pd.Series) -> Column:
    """Convert a complete column to floats, integers, booleans, times or a categorical."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values = series.array
        if np.bincount(values.codes, minlength=len(values.categories)).all():
            return values
        return values.remove_unused_categories()
    kind = types.infer_dtype(series) if dtype == np.dtype(object) else dtype.kind
    if kind in ("b", "boolean"):
        return series.to_numpy(dtype=bool)
    if kind in ("i", "u", "integer"):
        fits = kind == "i" or not len(series) or -(2**63) <= series.min() <= series.max() < 2**63
        return series.to_numpy(dtype=np.int64 if fits else float)
    if kind == "f" or kind in _NUMBER_KINDS or "decimal" in str(dtype):
        return series.to_numpy(dtype=float)
    if kind in ("m", "timedelta", "timedelta64"):
        return pd.to_timedelta(series.astype(object) if kind != "m" else series).to_numpy(
            dtype="timedelta64[ns]"
        )
    if kind in ("M", "datetime", "datetime64", "date"):
        return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
    codes, levels = encode(series)
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def encode(column: Column) -> tuple[Array, list[Any]]:
    """Return codes and levels: a categorical's own order, otherwise ascending."""
    if is_categorical(column):
        values = pd.Categorical(column)
        return values.codes, values.categories.tolist()
    if (
        isinstance(column, np.ndarray)
        and column.dtype.kind == "i"
        and len(column)
        and (column.min(), column.max()) == (0, 1)
    ):
        return np.asarray(column, dtype=np.int32), [0, 1]
    codes, distinct = pd.factorize(column)
    levels = distinct.tolist()
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:
        order = sorted(range(len(levels)), key=lambda position: str(levels[position]))
    rank = np.append(np.argsort(order), -1).astype(np.int32)
    return rank[codes], [levels[position] for position in order]


def match_levels(name: str, column: Column, levels: list[Any], index: pd.Index) -> Array:
    """Code a column by the levels seen in the fit. True matches 1, and 1 matches 1.0."""
    codes, own = encode(column)
    position = {level: code for code, level in enumerate(levels)}
    matched = np.array([*(position.get(level, -1) for level in own), -1], dtype=np.int32)[codes]
    if (matched < 0).any():
        unseen = [own[code] if code >= 0 else None for code in np.unique(codes[matched < 0])]
        raise ValueError(
            f"{name!r} is {listing(unseen)} in {rows_text(index, matched < 0)}, a level that the "
            f"model has not seen. Use one of {listing(levels, 12)}."
        )
    return matched


def numbers(label: str, column: Column, index: pd.Index) -> Array:
    """Return a column that can only mean numbers as finite floats."""
    if is_categorical(column):
        levels = np.asarray(column.categories, dtype=object)
        values = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)[column.codes]
        bad = np.isnan(values)
        if bad.any():
            raise ValueError(
                f"{label} must hold numbers, but has text such as "
                f"{listing(pd.unique(levels[column.codes[bad]]), 3)} in {rows_text(index, bad)}. "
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


def check_text(name: str, table: Table, as_factor: bool) -> None:
    """Refuse text that is really numbers or labels of rows, unless ``as_factor`` is explicit."""
    column = table.columns[name]
    levels = [str(level) for level in column.categories]
    if not as_factor:
        _refuse_disguised(name, levels, column.codes, table.index)
    spellings: dict[str, list[str]] = {}
    for level in levels:
        words = unicodedata.normalize("NFKC", level).casefold().split()
        spellings.setdefault("".join(filter(str.isprintable, " ".join(words))), []).append(level)
    doubtful = [
        level for key, alike in spellings.items() if len(alike) > 1 or not key for level in alike
    ]
    if doubtful:
        rows = np.isin(np.array(levels, dtype=object), doubtful)[column.codes]
        warn(
            f"{name!r} has levels that are blank or differ only in spaces, case or encoding: "
            f"{listing(doubtful)}, in {rows_text(table.index, rows)}. They are kept apart. Tidy "
            "them with .str.strip(), or make the column categorical if this is intended.",
            DataWarning,
        )


def _refuse_disguised(name: str, levels: list[str], codes: Array, index: pd.Index) -> None:
    numeric = np.array([_LOOKS_NUMERIC.fullmatch(level) is not None for level in levels])
    # Two codes such as "0" and "1" give the same fit as a factor and as a number.
    binary = len(levels) <= 2 and all(level.isdigit() for level in levels)
    if numeric.sum() >= max(2, len(levels) / 2) and not binary:
        unread = np.isnan(pd.to_numeric(np.array(levels, dtype=object), errors="coerce") * 1.0)
        shown = unread if unread.any() else numeric
        raise ValueError(
            f"{name!r} holds numbers as text, such as {listing(np.array(levels)[shown], 3)} in "
            f"{rows_text(index, shown[codes])}. Convert it with pd.to_numeric, or read the file "
            f"with the right decimal=, thousands= and na_values=. For a factor, write C({name})."
        )
    if len(levels) > max(30, len(codes) / 2):
        raise ValueError(
            f"{name!r} is text with {len(levels):,} different values in {len(codes):,} rows, such "
            f"as {listing(levels[:3])}. Convert it to numbers, or write C({name}) for a factor."
        )


@dataclass(frozen=True)
class Kind:
    """What a column held in the fit, so that plans and new data can be made to match."""

    dtype: str
    levels: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: Column) -> "Kind":
        if is_categorical(column):
            return cls("category", column.categories.tolist(), bool(column.ordered))
        return cls(column.dtype.kind)

    def conform(self, name: str, column: Column, index: pd.Index) -> Column:
        if self.levels is not None:
            codes = match_levels(name, column, self.levels, index)
            levels = pd.Index(self.levels, tupleize_cols=False)
            return pd.Categorical.from_codes(codes, levels, self.ordered)
        if self.dtype == "b":
            return match_levels(name, column, [False, True], index).astype(bool)
        if self.dtype == column.dtype.kind and self.dtype != "f":
            return column
        if self.dtype in "mM":
            raise ValueError(f"{name!r} held dates or durations in the fit, and must do so here.")
        values = numbers(repr(name), column, index)
        whole = self.dtype == "i" and (values == np.rint(values)).all()
        return values.astype(np.int64) if whole else values
