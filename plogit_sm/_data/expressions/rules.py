"""The one place where users' columns become NumPy arrays and categoricals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..columns.file_quirks import for_rules
from ..columns.frames import as_series, private_copy
from .rowwise import by_rows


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
