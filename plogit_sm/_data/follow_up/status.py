"""Reads the status, which says how each row's follow-up ends.

The result is a code for each row: 0 if it is censored, and otherwise the cause j = 1, 2, ...
`read_indicator` reads a single event. Competing causes take three steps, since a partition may lack
some of them: `status_levels` in each partition, `read_causes` on the total, and `cause_codes` in
each partition again.
"""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._messages.formatting import decode_bytes, format_list, format_rows, python_scalar
from ..columns.cleaning import CleanColumn, encode_levels
from ..columns.label_checks import check_labels
from ..columns.levels import ObservedLevels, codes_among
from ..columns.table import ColumnTable

MAX_CAUSES = 20


def read_indicator(
    label: str, name: str, table: ColumnTable, computed: bool, trial: bool = False
) -> Array:
    """Read the column ``name``, which must be 0 or 1.

    The other arguments only shape the error. ``label`` says what the column is, ``computed`` that
    its name is an expression, and ``trial`` that it stands on the left of a trial's formula.
    """
    column = table.columns[name]
    if column.dtype == bool:
        return column.astype(np.int8)
    codes, levels = encode_levels(column)
    is_valid = np.array([level in (0, 1, "0", "1") for level in levels])
    if is_valid.all():
        return np.array([int(level) for level in levels], dtype=np.int8)[codes]
    invalid = [level for level, valid in zip(levels, is_valid, strict=True) if not valid]
    raise ValueError(
        f"{label} {name!r} must be 0 or 1, but is {format_list(invalid)} in "
        f"{format_rows(table.index, ~is_valid[codes])}. "
        f"{_coding_remedy(name, levels, computed, trial)}"
    )


def _coding_remedy(name: str, levels: list[Any], computed: bool, trial: bool) -> str:
    """Say how to name the event, in a status that is not coded 0 and 1."""
    if name.isidentifier():
        code = name
    elif computed:
        code = f"({name})"
    else:
        code = f"Q({name!r})"

    def argument_for(event: Any) -> str:
        test = f"{code} == {python_scalar(event)!r}"
        return f'the formula "{test} ~ ..."' if trial else f'status="{test}"'

    if name.upper() == "CNSR":
        return f"If this is CDISC's coding, 0 for an event, pass {argument_for(0)}."
    if trial and "none" in levels:
        return 'If "none" means no event, pass censored="none". The others are competing causes.'
    choices = [argument_for(level) for level in levels]
    if levels == [1, 2]:
        return (
            f"If this is R's coding, 1 for censored and 2 for an event, pass {choices[1]}; if 1 "
            f"is the event, {choices[0]}."
        )
    for_causes = "name the value for no event as censored=" if trial else "use PooledMNLogit"
    return (
        f"Codings differ, so say which value is the event: {format_list(choices, quote=False)}. "
        f"The others then count as censored. For competing causes, {for_causes}."
    )


def status_levels(status: str, table: ColumnTable, censored: Hashable) -> ObservedLevels:
    """Check a status with competing causes, and return its levels.

    ``censored`` is the level that means no event. If it is None, the levels must be 0, 1, 2, ...
    """
    if status in table.text_columns:
        check_labels(status, table, as_factor=False)
    codes, levels = encode_levels(table.columns[status])
    if censored is None:
        is_valid = np.array([_is_cause_number(level) for level in levels], dtype=bool)
        if not is_valid.all():
            rows = format_rows(table.index, ~is_valid[codes])
            raise ValueError(
                f"The status {status!r} must be 0 for censored and 1, 2, ... for the causes, "
                f"but is {format_list(levels)} in {rows}. For labels, name the one that means "
                "censored with censored=."
            )
    return ObservedLevels(levels, table.declared_levels.get(status))


def _is_cause_number(level: Any) -> bool:
    if not isinstance(level, numbers.Real):
        return False
    number = float(level)
    return number >= 0 and number == np.floor(number)


def read_causes(status: str, levels: list[Any], censored: Hashable) -> list[Hashable]:
    """Return the causes: all of everyone's `status_levels` but the one that means censored."""
    censored = decode_bytes(censored)
    if censored is None:
        levels = [int(level) for level in levels]
        censored = 0
    elif censored not in levels:
        raise ValueError(
            f"censored={censored!r} is not a value of the status {status!r}, which has "
            f"{format_list(levels, most=12)}. If nobody is censored, code the causes 1, 2, ..."
        )
    causes = [level for level in levels if level != censored]
    if len(causes) > MAX_CAUSES:
        raise ValueError(
            f"The status {status!r} has {len(causes):,} causes; the limit is {MAX_CAUSES}. "
            "Merge some, or check that this is the right column."
        )
    return causes


def cause_codes(column: CleanColumn, causes: list[Hashable]) -> Array:
    """Number the causes from 1, with 0 for anything else."""
    return (codes_among(column, causes) + 1).astype(np.int8)
