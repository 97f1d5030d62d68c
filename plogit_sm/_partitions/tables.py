"""Brings each person's rows of several tables into one partition, by Dask's own shuffle."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from .._arrays import Array
from .._data.columns.frames import as_frame, is_dask, native_frame
from .._types import Data
from .collection import InMemory, Partitions
from .frames import SHUFFLE_KEY, conformed_parts, shuffle_by_key
from .on_dask import DaskData, OnDask
from .scheduler import Scheduler, task

# Given a table's position and some of its rows, it returns a number for each row. All the rows of
# one person, in any table, must get the same number.
KeysOfRows = Callable[[int, pd.DataFrame], Array]
# A person may become a hundred rows, so a partition has few.
_MOST_PEOPLE = 20_000


def partition_tables(tables: list[Data], keys_of: KeysOfRows) -> Partitions[list[pd.DataFrame]]:
    """Return partitions that each have a part of every table. The first has a row per person."""
    on_dask: list[Any] = [table for table in tables if is_dask(table)]
    if not on_dask:
        return InMemory([as_frame(table) for table in tables])

    scheduler = Scheduler.of(on_dask[0])
    parted = [_parts_of(table, scheduler) for table in tables]
    n_people = parted[0].n_rows
    n_partitions = max(
        math.ceil(n_people / _MOST_PEOPLE), *(table.npartitions for table in on_dask)
    )
    shuffled = []
    for position, table in enumerate(parted):
        keyed = partial(_with_key, partial(keys_of, position))
        keyed_parts = [task(keyed, part) for part in table.parts]
        shuffled.append(shuffle_by_key(keyed_parts, keyed(table.blank), scheduler, n_partitions))
    parts = [task(_without_keys, *of_people) for of_people in zip(*shuffled, strict=True)]
    return OnDask(DaskData(scheduler, sizes=[1] * n_partitions), parts)


class _TableInParts(NamedTuple):
    """Dask's tasks for a table's ``parts``, which all have the column types of ``blank``."""

    parts: list[Any]
    blank: pd.DataFrame
    n_rows: int


def _parts_of(table: Data, scheduler: Scheduler) -> _TableInParts:
    if is_dask(table):
        parts, blank, surveys = conformed_parts(table, scheduler)
        return _TableInParts(parts, blank, sum(survey.size for survey in surveys))
    frame = as_frame(table)
    return _TableInParts([task(native_frame, frame)], frame.iloc[:0], len(frame))


def _with_key(keys_of: Callable[[pd.DataFrame], Array], frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**{SHUFFLE_KEY: keys_of(frame)})


def _without_keys(*frames: pd.DataFrame) -> list[pd.DataFrame]:
    return [frame.drop(columns=SHUFFLE_KEY) for frame in frames]
