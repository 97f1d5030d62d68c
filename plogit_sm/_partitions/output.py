"""Output for each row of a Dask data frame, which stays in its partitions."""

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd

from .._messages.formatting import format_value
from .shipping import dumps


def map_frame(
    frame: Any, function: Callable[[pd.DataFrame], pd.DataFrame], blank: pd.DataFrame
) -> Any:
    """Return a Dask frame of a function of each partition, with the columns of ``blank``."""
    mapped = frame.map_partitions(_call, dumps(function), meta=blank)
    return _frame_class()(mapped.expr)


def _call(partition: pd.DataFrame, pickled: bytes) -> pd.DataFrame:
    return pickle.loads(pickled)(partition)


@cache
def _frame_class() -> type:
    import dask.dataframe as dd

    class Predictions(dd.DataFrame):
        """A Dask frame whose columns are times, as in memory."""

        def to_parquet(self, path: Any, **options: Any) -> Any:
            """Write the times as text, since Parquet has no other names for columns."""
            names = {time: format_value(time) for time in self.columns}
            return self.rename(columns=names).to_parquet(path, **options)

    return Predictions
