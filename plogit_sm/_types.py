"""The types that the public arguments accept.

Public modules postpone the evaluation of annotations, so ``help()`` shows these names as written.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import date, timedelta
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class OtherFrame(Protocol):
    """A table of another library, such as polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame: ...


class DaskFrame(Protocol):
    """A Dask data frame, whose rows stay in its partitions."""

    @property
    def npartitions(self) -> int: ...


# A data frame, a dict of columns, or an array.
Data: TypeAlias = pd.DataFrame | OtherFrame | DaskFrame | Mapping[str, Any] | np.ndarray
# The caller's variables, which a formula or a condition may read.
Namespace: TypeAlias = Mapping[str, Any]
# A column's name, or one value for each row.
Column: TypeAlias = str | ArrayLike
# A function of the data that gives one value for each row.
Rule: TypeAlias = Callable[[pd.DataFrame], ArrayLike]
# The values to which a treatment plan sets some columns. None is the natural course.
Plan: TypeAlias = Mapping[str, Hashable | Rule | ArrayLike] | None
# Some of the rows: a condition, a mask, index labels, a rule or a slice.
Subset: TypeAlias = Column | Rule | slice | None
Duration: TypeAlias = float | timedelta
# A date object, or text such as "2020-04-03".
Date: TypeAlias = str | date | np.datetime64
Times: TypeAlias = Duration | Sequence[timedelta] | ArrayLike | None
# A name for each plan in a table or a plot: by level, or as a list.
PlanLabels: TypeAlias = Mapping[Any, str] | Sequence[str] | None
# One of matplotlib's colours for all curves, or one for each: by level, or as a list.
Colors: TypeAlias = str | Mapping[Any, Any] | Sequence[Any] | None
# A name for the unit in which to show time, and its length in the data's units.
TimeUnit: TypeAlias = tuple[str, Duration] | None
Seed: TypeAlias = int | np.random.Generator
# statsmodels' forms of ``R @ params = q``: text, R, or R and q.
Hypothesis: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
Prediction: TypeAlias = Literal["risk", "survival", "hazard"]
LinkName: TypeAlias = Literal["logit", "cloglog"]
EngineName: TypeAlias = Literal["auto", "interpolate", "blocks"]
Missing: TypeAlias = Literal["drop", "raise"]
