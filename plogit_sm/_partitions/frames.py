"""Makes a Dask data frame's partitions fit to analyse: alike, modest, and of whole people."""

from collections.abc import Hashable
from dataclasses import dataclass, is_dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._data.arrow_types import native_frame
from .._data.cohort import SPANNING_CLUSTERS
from .._data.columns import is_dask
from .._data.foreign import tidy
from .._data.source import Source
from . import cluster
from .remote import Held

_POSITION, _KEY = "_plogit_position", "_plogit_key"


@dataclass
class _Survey:
    """A partition's size, its ``blank`` frame, its range of ids and its clusters, if few."""

    size: int
    blank: pd.DataFrame
    ids: tuple[Any, Any] | None
    clusters: set[Hashable] | None


def _labels(frame: pd.DataFrame, name: str) -> pd.Series:
    series = tidy(Source(frame).require(name))
    # Categories may be numbered and ordered otherwise in each partition.
    return pd.Series(np.asarray(series)) if series.dtype == "category" else series


def _surveyed(frame: pd.DataFrame, ids: str | None, groups: str | None) -> list[_Survey]:
    survey = _Survey(len(frame), frame.iloc[:0].copy(), None, set())
    if ids is not None and len(known := _labels(frame, ids).dropna()):
        try:
            survey.ids = known.min(), known.max()
        except TypeError:
            survey.ids = None, None
    if groups is not None:
        clusters = _labels(frame, groups).dropna().unique()
        survey.clusters = set(clusters) if len(clusters) <= SPANNING_CLUSTERS else None
    return [survey]


def _concatenated(*lists: list[_Survey]) -> list[_Survey]:
    return [survey for own in lists for survey in own]


def _may_share_people(surveys: list[_Survey]) -> bool:
    try:
        ranges = sorted(own.ids for own in surveys if own.ids is not None)
        return any(not before[1] < after[0] for before, after in pairwise(ranges))
    except TypeError:
        return True


def _many_clusters(surveys: list[_Survey]) -> bool:
    found: set[Hashable] = set()
    for own in surveys:
        found |= own.clusters or set()
        if own.clusters is None or len(found) > SPANNING_CLUSTERS:
            return True
    return False


def _common_blank(blanks: list[pd.DataFrame]) -> pd.DataFrame:
    """Give each column a type that holds every partition's values."""
    blank = blanks[0].copy()
    if any(not own.columns.equals(blank.columns) for own in blanks):
        raise ValueError("The partitions have different columns. Select those that all have.")
    for position, name in enumerate(blank.columns):
        columns = [own.iloc[:, position] for own in blanks]
        dtypes = [own.dtype for own in columns]
        if all(isinstance(own, pd.CategoricalDtype) for own in dtypes):
            blank.isetitem(position, columns[0].astype(_common_categories(name, dtypes)).array)
        elif len(set(dtypes)) > 1:
            examples = [pd.Series([0]).astype(own) for own in dtypes if own.kind in "iuf"]
            common = pd.concat(examples).dtype if len(examples) == len(dtypes) else object
            blank.isetitem(position, columns[0].astype(common).array)
    return blank


def _common_categories(name: Hashable, dtypes: list[Any]) -> pd.CategoricalDtype:
    """Keep an order that one partition gives in full; otherwise sort, as pandas would."""
    widest = max(dtypes, key=lambda own: len(own.categories))
    levels = widest.categories
    if all(levels[levels.isin(own.categories)].equals(own.categories) for own in dtypes):
        return widest
    if widest.ordered:
        raise ValueError(
            f"{name!r} is ordered, but the partitions differ in its categories. Give them all the "
            "same, with .astype(pd.CategoricalDtype([...], ordered=True))."
        )
    return pd.CategoricalDtype(reduce(pd.Index.union, (own.categories for own in dtypes)))


def _conformed(blank: pd.DataFrame, size: int, frame: pd.DataFrame) -> pd.DataFrame:
    if len(frame) != size:
        raise ValueError(
            "A partition has another number of rows each time that it is computed. Seed any "
            "sampling, or write the frame to Parquet and read that."
        )
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(blank.dtypes):
        series = frame.iloc[:, position]
        if isinstance(dtype, pd.CategoricalDtype):
            if not series.cat.categories.equals(dtype.categories):
                frame.isetitem(position, series.cat.set_categories(dtype.categories).array)
        elif series.dtype != dtype:
            frame.isetitem(position, series.astype(dtype).array)
    return frame


def _numbered(start: int, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{_POSITION: np.arange(start, start + len(frame))})


def _spelt(label: object) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _keyed(name: str, ids: str | None, frame: pd.DataFrame) -> pd.DataFrame:
    """Hash a column; with ``ids``, as it is in each person's first row."""
    labels = tidy(Source(frame).require(name))
    # Equal labels must hash alike, though one partition has 7 and another 7.0.
    hashed = labels.map(_spelt) if labels.dtype == object else labels
    key = pd.util.hash_pandas_object(hashed, index=False).to_numpy()
    if ids is not None:
        person = pd.factorize(_labels(frame, ids), use_na_sentinel=False)[0]
        known = np.argsort(labels.isna().to_numpy(), kind="stable")
        key = key[known[np.unique(person[known], return_index=True)[1]]][person]
    return frame.assign(**{_KEY: key})


def _regrouped(parts: list[Any], blank: pd.DataFrame, name: str, ids: str | None) -> list[Any]:
    import dask
    import dask.dataframe as dd

    keyed = partial(_keyed, name, ids)
    with dask.config.set({"dataframe.convert-string": False}):
        tasks = [cluster.task(keyed, part) for part in parts]
        frame = dd.from_delayed(tasks, keyed(_numbered(0, blank)), verify_meta=False)
        return list(frame.shuffle(_KEY).to_delayed())


def _piece(whole: str | None, number: int, count: int, frame: pd.DataFrame) -> pd.DataFrame:
    """Cut out one of ``count`` pieces, keeping rows together that agree in the column ``whole``."""
    if _POSITION in frame.columns:
        frame = frame.sort_values(_POSITION)
    if count > 1:
        codes = np.arange(len(frame))
        if whole is not None:
            codes = pd.factorize(_labels(frame, whole), use_na_sentinel=False)[0]
        frame = frame[codes * count // (codes.max(initial=0) + 1) == number]
    return frame.drop(columns=[_POSITION, _KEY]) if _KEY in frame.columns else frame


def with_columns(frame: Any, arguments: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Make a column of each Dask series among the arguments, and put its name in its place."""
    from dask.base import tokenize

    given = frame

    def named(role: str, value: Any) -> Any:
        nonlocal frame
        if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
            return type(value)(named(role, item) for item in value)
        if is_dataclass(value) and not isinstance(value, type):
            return replace(value, **{key: named(key, own) for key, own in vars(value).items()})
        if not is_dask(value):
            return value
        name = value.name if isinstance(value.name, str) else role
        if name in frame.columns:
            if name in given.columns and tokenize(given[name]) == tokenize(value):
                return name
            name = role
        while name in frame.columns:
            name += "_"
        frame = frame.assign(**{name: value})
        return name

    arguments = {role: named(role, value) for role, value in arguments.items()}
    return frame, arguments


def _size(frame: pd.DataFrame) -> list[int]:
    return [len(frame)]


def partitions(frame: Any, ids: str | None, groups: str | None, most_rows: int) -> Held:
    """Return partitions of about ``most_rows`` at most, each with whole people.

    Each also has whole clusters, unless those are so few that their influences can be added.
    """
    parts = [cluster.task(native_frame, part) for part in frame.to_delayed()]
    survey = partial(_surveyed, ids=ids, groups=groups)
    surveys = cluster.reduced([cluster.task(survey, part) for part in parts], _concatenated)
    filled = [at for at, own in enumerate(surveys) if own.size] or [0]
    parts, surveys = [parts[at] for at in filled], [surveys[at] for at in filled]

    blank, sizes = _common_blank([own.blank for own in surveys]), [own.size for own in surveys]
    parts = [
        cluster.task(partial(_conformed, blank, size), part)
        for size, part in zip(sizes, parts, strict=True)
    ]
    nbytes, whole, steps = 8 * sum(sizes) * blank.shape[1], ids, []
    if ids is not None and _may_share_people(surveys):
        steps.append((ids, None))
    if groups is not None and _many_clusters(surveys):
        steps.append((groups, ids))  # type: ignore[arg-type]
    if steps:
        starts = np.cumsum([0, *sizes]).tolist()
        parts = [cluster.task(partial(_numbered, starts[at]), own) for at, own in enumerate(parts)]
        for name, person in steps:
            parts = _regrouped(parts, blank, name, person)
        parts, whole = cluster.kept(parts) if cluster.can_keep(nbytes) else parts, _KEY
        sizes = cluster.reduced([cluster.task(_size, part) for part in parts], _concatenated)

    counts = [max(-(-size // most_rows), 1) for size in sizes]
    pieces = [
        cluster.task(partial(_piece, whole, number, count), part)
        for part, count in zip(parts, counts, strict=True)
        for number in range(count)
    ]
    return Held(cluster.kept(pieces) if 2 * nbytes <= cluster.memory() else pieces)
