"""What the public arguments accept."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import timedelta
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


Data: TypeAlias = pd.DataFrame | OtherFrame | DaskFrame | Mapping[str, Any] | np.ndarray
# The caller's variables, which a formula or a condition may read.
Namespace: TypeAlias = Mapping[str, Any]
# A column's name, or one value for each row.
Column: TypeAlias = str | ArrayLike
Rule: TypeAlias = Callable[[pd.DataFrame], ArrayLike]
Plan: TypeAlias = Mapping[str, Hashable | Rule | ArrayLike] | None
Subset: TypeAlias = Column | Rule | slice | None
Duration: TypeAlias = float | timedelta
Times: TypeAlias = Duration | Sequence[timedelta] | ArrayLike | None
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
