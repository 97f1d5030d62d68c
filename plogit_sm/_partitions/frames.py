"""Turns a user's data into partitions that can be analysed one at a time.

For a Dask frame, that takes four steps:

1. Survey the partitions: their sizes, column types, ids and clusters.
2. Give every partition the same column types.
3. Shuffle the rows, if a person or one of very many clusters may lie in several partitions.
4. Cut large partitions into smaller ones.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._data.cohort import APART_FROM_CLUSTER, SPANNING_CLUSTERS
from .._data.columns.file_quirks import tidy_column
from .._data.columns.frames import as_frame, is_dask, native_frame
from .._data.source import DataSource
from .._types import Data, Namespace
from .arguments import refuse_arrays, with_columns
from .collection import InMemory, Partitions
from .hive import with_plain_keys
from .on_dask import DaskData, OnDask
from .scheduler import Scheduler, task
from .transforms import fit_condition_transforms

_POSITION = "_plogit_position"
SHUFFLE_KEY = "_plogit_key"
_MOST_ROWS = 500_000


@dataclass
class _Survey:
    """What the first pass finds in one partition.

    Attributes
    ----------
    size : int
    blank : DataFrame
        The partition's columns, with no rows.
    ids : pair or None
        The lowest and the highest id; both are None if the ids cannot be ordered.
    clusters : set or None
        The labels of the clusters; None if there are too many.
    """

    size: int
    blank: pd.DataFrame
    ids: tuple[Any, Any] | None
    clusters: set[Hashable] | None


def _labels(frame: pd.DataFrame, name: str) -> pd.Series:
    series = tidy_column(DataSource(frame).get_column(name))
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
    return [survey for surveys in lists for survey in surveys]


def _may_share_people(surveys: list[_Survey]) -> bool:
    try:
        ranges = sorted(survey.ids for survey in surveys if survey.ids is not None)
        return any(not before[1] < after[0] for before, after in pairwise(ranges))
    except TypeError:
        return True


def _many_clusters(surveys: list[_Survey]) -> bool:
    clusters: set[Hashable] = set()
    for survey in surveys:
        if survey.clusters is None:
            return True
        clusters |= survey.clusters
        if len(clusters) > SPANNING_CLUSTERS:
            return True
    return False


def _common_blank(blanks: list[pd.DataFrame]) -> pd.DataFrame:
    """Give each column a type that holds every partition's values."""
    blank = blanks[0].copy()
    if any(not other.columns.equals(blank.columns) for other in blanks):
        raise ValueError("The partitions have different columns. Select those that all have.")
    for position, name in enumerate(blank.columns):
        columns = [other.iloc[:, position] for other in blanks]
        dtypes = [column.dtype for column in columns]
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
            blank.isetitem(position, columns[0].astype(_common_categories(name, dtypes)).array)
        elif len(set(dtypes)) > 1:
            examples = [pd.Series([0]).astype(dtype) for dtype in dtypes if dtype.kind in "iuf"]
            common = pd.concat(examples).dtype if len(examples) == len(dtypes) else object
            blank.isetitem(position, columns[0].astype(common).array)
    return blank


def _common_categories(name: Hashable, dtypes: list[Any]) -> pd.CategoricalDtype:
    """Keep an order that one partition gives in full; otherwise sort, as pandas would."""
    widest = max(dtypes, key=lambda dtype: len(dtype.categories))
    levels = widest.categories
    if all(levels[levels.isin(dtype.categories)].equals(dtype.categories) for dtype in dtypes):
        return widest
    if widest.ordered:
        raise ValueError(
            f"{name!r} is ordered, but the partitions differ in its categories. Give them all the "
            "same, with .astype(pd.CategoricalDtype([...], ordered=True))."
        )
    return pd.CategoricalDtype(reduce(pd.Index.union, (dtype.categories for dtype in dtypes)))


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


def _label_text(label: object) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _with_shuffle_key(name: str, ids: str | None, frame: pd.DataFrame) -> pd.DataFrame:
    """Hash a column; with ``ids``, as it is in each person's first row."""
    labels = tidy_column(DataSource(frame).get_column(name))
    # Equal labels must hash alike, though one partition has 7 and another 7.0.
    hashed = labels.map(_label_text) if labels.dtype == object else labels
    key = pd.util.hash_pandas_object(hashed, index=False).to_numpy()
    if ids is None:
        return frame.assign(**{SHUFFLE_KEY: key})
    person = pd.factorize(_labels(frame, ids), use_na_sentinel=False)[0]
    known = np.argsort(labels.isna().to_numpy(), kind="stable")
    first_key = key[known[np.unique(person[known], return_index=True)[1]]][person]
    apart = (key != first_key) & labels.notna().to_numpy()
    return frame.assign(**{SHUFFLE_KEY: first_key, APART_FROM_CLUSTER: apart})


def _regrouped(
    parts: list[Any], blank: pd.DataFrame, name: str, ids: str | None, scheduler: Scheduler
) -> list[Any]:
    keyed = partial(_with_shuffle_key, name, ids)
    keyed_parts = [task(keyed, part) for part in parts]
    return shuffle_by_key(keyed_parts, keyed(_numbered(0, blank)), scheduler, len(parts))


def shuffle_by_key(
    parts: list[Any], blank: pd.DataFrame, scheduler: Scheduler, n_partitions: int
) -> list[Any]:
    """Regroup the rows of some parts, so that their column `SHUFFLE_KEY` decides their new part."""
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_delayed(parts, blank, verify_meta=False)
        # A cluster's default method goes through Arrow, which cannot hold every pandas column.
        method = "disk" if scheduler.client is None else "tasks"
        shuffled = frame.shuffle(SHUFFLE_KEY, npartitions=n_partitions, shuffle_method=method)
        return list(shuffled.to_delayed())


def _piece(whole: str | None, number: int, count: int, frame: pd.DataFrame) -> pd.DataFrame:
    """Cut out one of ``count`` pieces, keeping rows together that agree in the column ``whole``."""
    if _POSITION in frame.columns:
        frame = frame.sort_values(_POSITION)
    if count > 1:
        codes = np.arange(len(frame))
        if whole is not None:
            codes = pd.factorize(_labels(frame, whole), use_na_sentinel=False)[0]
        frame = frame[codes * count // (codes.max(initial=0) + 1) == number]
    if APART_FROM_CLUSTER in frame.columns and not frame[APART_FROM_CLUSTER].any():
        frame = frame.drop(columns=APART_FROM_CLUSTER)
    return frame.drop(columns=[_POSITION, SHUFFLE_KEY]) if SHUFFLE_KEY in frame.columns else frame


def _size(frame: pd.DataFrame) -> list[int]:
    return [len(frame)]


def read_partitions(
    data: Data, arguments: dict[str, Any], namespace: Namespace, weight_of_row: int = 1
) -> tuple[Partitions[pd.DataFrame], dict[str, Any], Namespace]:
    """Return data as partitions of whole people, with the arguments and variables to read them by.

    The arguments include the ``subset`` and the ``options``. A row takes ``weight_of_row`` times
    the usual memory.
    """
    if not is_dask(data):
        return InMemory(as_frame(data)), arguments, namespace
    frame, arguments = with_columns(data, arguments)
    refuse_arrays(arguments)
    options = arguments["options"]
    frame, possible_keys = with_plain_keys(frame)
    parts = _on_dask(frame, options.ids, options.groups, _MOST_ROWS // weight_of_row, possible_keys)
    parts.check_arguments(arguments)
    variables = parts.variables(namespace, arguments)
    variables = fit_condition_transforms(
        parts, DataSource, "subset", arguments["subset"], variables
    )
    return parts, arguments, variables


def _on_dask(
    frame: Any, ids: str | None, groups: str | None, most_rows: int, possible_keys: list[Any]
) -> Partitions[pd.DataFrame]:
    """Return partitions of about ``most_rows`` at most, each with whole people.

    Each also has whole clusters, unless those are so few that their influences can be added. This
    takes one pass, and another if the rows must be regrouped.
    """
    scheduler = Scheduler.of(frame)
    parts, blank, surveys = conformed_parts(frame, scheduler, ids, groups)
    sizes = [survey.size for survey in surveys]

    shuffles: list[tuple[str, str | None]] = []
    if ids is not None and _may_share_people(surveys):
        shuffles.append((ids, None))
    if groups is not None and _many_clusters(surveys):
        shuffles.append((groups, ids))
    if shuffles:
        parts, sizes = _shuffled(parts, sizes, blank, shuffles, scheduler)

    pieces, sizes = _cut_up(parts, sizes, most_rows, keep_together=SHUFFLE_KEY if shuffles else ids)
    # Keeping them spares a slow computation of the frame from being repeated.
    data = DaskData(scheduler, sizes, possible_keys)
    return OnDask(data, pieces).map(_with_attrs, blank.attrs).keep()


def _with_attrs(piece: pd.DataFrame, attrs: dict[Hashable, Any]) -> pd.DataFrame:
    """Copy a piece, and give it back the ``attrs`` that a shuffle loses."""
    frame = as_frame(piece)
    frame.attrs = attrs
    return frame


def conformed_parts(
    frame: Any, scheduler: Scheduler, ids: str | None = None, groups: str | None = None
) -> tuple[list[Any], pd.DataFrame, list[_Survey]]:
    """Survey a Dask frame in one pass, and give all its partitions the same column types.

    Return the parts that have rows, their columns with no rows, and their surveys.
    """
    parts = [task(native_frame, part) for part in frame.to_delayed()]
    surveying = [task(partial(_surveyed, ids=ids, groups=groups), part) for part in parts]
    surveys = scheduler.run(surveying, _concatenated)[0]

    filled = [index for index, survey in enumerate(surveys) if survey.size] or [0]
    surveys = [surveys[index] for index in filled]
    blank = _common_blank([survey.blank for survey in surveys])
    parts = [
        task(partial(_conformed, blank, survey.size), parts[index])
        for survey, index in zip(surveys, filled, strict=True)
    ]
    return parts, blank, surveys


def _shuffled(
    parts: list[Any],
    sizes: list[int],
    blank: pd.DataFrame,
    shuffles: list[tuple[str, str | None]],
    scheduler: Scheduler,
) -> tuple[list[Any], list[int]]:
    """Regroup the rows by each column in turn, and return the new parts with their sizes.

    A shuffle names the column, and any ids whose rows must stay together.
    """
    starts = np.cumsum([0, *sizes]).tolist()
    parts = [task(partial(_numbered, starts[index]), part) for index, part in enumerate(parts)]
    for name, ids in shuffles:
        parts = _regrouped(parts, blank, name, ids, scheduler)
    counting = [task(_size, part) for part in parts]
    # A cluster can spill the shuffled rows, which is quicker than shuffling them again.
    if scheduler.client is None and 8 * sum(sizes) * blank.shape[1] > scheduler.memory():
        return parts, scheduler.run(counting, _concatenated)[0]
    sizes, (kept,) = scheduler.run(counting, _concatenated, [parts])
    return kept, sizes


def _cut_up(
    parts: list[Any], sizes: list[int], most_rows: int, keep_together: str | None
) -> tuple[list[Any], list[int]]:
    """Cut parts into pieces of about ``most_rows`` at most, and return those with their sizes."""
    pieces = []
    piece_sizes = []
    for part, size in zip(parts, sizes, strict=True):
        n_pieces = max(math.ceil(size / most_rows), 1)
        for number in range(n_pieces):
            pieces.append(task(partial(_piece, keep_together, number, n_pieces), part))
            piece_sizes.append(size // n_pieces + (number < size % n_pieces))
    return pieces, piece_sizes
