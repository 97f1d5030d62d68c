"""Finds and checks the levels of a column of drugs, or of results that are not numbers."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column, is_categorical, is_missing, is_numeric
from .._data.columns.file_quirks import tidy_column
from .._data.columns.label_checks import LOOKS_NUMERIC, plain_spelling
from .._data.columns.levels import ObservedLevels
from .._messages.formatting import format_list


def is_blank(series: pd.Series) -> Array:
    """Mark the values that are missing, or are the empty text that SAS and Stata put for that."""
    missing = is_missing(series)
    if series.dtype.kind not in "OU" or missing.all():
        return missing
    codes, distinct = pd.factorize(tidy_column(series))
    is_empty = [isinstance(value, str) and not value.strip() for value in distinct]
    return missing | np.append(is_empty, False)[codes]


def observed_labels(series: pd.Series, label: str, are_drugs: bool) -> ObservedLevels | None:
    """Return the labels in some rows, or None if there are none. Even numbers can name drugs."""
    series = series[~is_blank(series)]
    column = clean_column(series)
    if are_drugs or is_categorical(column):
        return ObservedLevels.of_series(series, column) if len(series) else None
    if not is_numeric(column):
        raise ValueError(f"{label} holds dates or durations. Make it a number or a label.")
    return None


def checked_levels(observed: ObservedLevels, label: str, are_drugs: bool) -> list[Hashable]:
    """Return the levels of everyone's labels, unless those look like a fault in reading them."""
    texts = pd.Series([level for level in observed.labels if isinstance(level, str)], dtype=object)
    look_alike = texts.map(plain_spelling).duplicated(keep=False)
    if look_alike.any():
        raise ValueError(
            f"{label} has values that differ only in case or spaces, or in their encoding: "
            f"{format_list(texts[look_alike])}. Make them alike, with .str.strip().str.lower() "
            "or .replace()."
        )
    if observed.declared is not None:
        return observed.declared
    n_numbers = sum(_is_like_a_number(str(level)) for level in observed.labels)
    if not are_drugs and n_numbers > len(observed.labels) / 2:
        unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()].tolist()
        raise ValueError(
            f"{label} holds numbers as text, such as {format_list(unreadable or texts, most=3)}. "
            'Convert it with pd.to_numeric, after replacing any value such as "<0.5" or "6%" by a '
            'number. If they are codes, say so with .astype("category").'
        )
    return observed.labels


def _is_like_a_number(text: str) -> bool:
    """Separators count as digits, since SAS and Stata write a missing number as a lone "."."""
    return LOOKS_NUMERIC.fullmatch(re.sub("[.,]", "0", text)) is not None
