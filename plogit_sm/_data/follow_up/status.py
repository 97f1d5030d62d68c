"""Follow-up times, events, entries and people, checked and placed on the grid."""

import numbers as number_types
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._messages.formatting import decode_bytes, format_list, format_rows, python_scalar
from ..columns.cleaning import CleanColumn, encode_levels
from ..columns.label_checks import check_labels
from ..columns.levels import ObservedLevels, recode
from ..columns.table import ColumnTable

MAX_CAUSES = 20


def read_indicator(
    label: str, name: str, table: ColumnTable, computed: bool, trial: bool = False
) -> Array:
    """Read a status that must be 0 or 1. If ``computed``, its name is an expression.

    A ``trial`` has it on the left of its formula.
    """
    column = table.columns[name]
    if column.dtype == bool:
        return column.astype(np.int8)
    codes, levels = encode_levels(column)
    valid = np.array([level in (0, 1, "0", "1") for level in levels])
    if valid.all():
        return np.array([int(level) for level in levels], dtype=np.int8)[codes]
    code = name if name.isidentifier() else f"({name})" if computed else f"Q({name!r})"
    form = 'the formula "{} == {!r} ~ ..."' if trial else 'status="{} == {!r}"'
    choices = [form.format(code, python_scalar(level)) for level in levels]
    if name.upper() == "CNSR":
        remedy = f"If this is CDISC's coding, 0 for an event, pass {form.format(code, 0)}."
    elif levels == [1, 2]:
        remedy = (
            f"If this is R's coding, 1 for censored and 2 for an event, pass {choices[1]}; if 1 "
            f"is the event, {choices[0]}."
        )
    else:
        remedy = (
            f"Codings differ, so say which value is the event: {format_list(choices, quote=False)}. "
            "The others then count as censored. For competing causes, "
            + ("name the value for no event as censored=." if trial else "use PooledMNLogit.")
        )
    raise ValueError(
        f"{label} {name!r} must be 0 or 1, but is "
        f"{format_list(level for level, ok in zip(levels, valid, strict=True) if not ok)} in "
        f"{format_rows(table.index, ~valid[codes])}. {remedy}"
    )


def read_causes(status: str, levels: list[Any], censored: Hashable) -> list[Hashable]:
    """Return the causes among all of the `status_levels`."""
    censored = decode_bytes(censored)
    if censored is None:
        levels = [int(level) for level in levels]
        censored = 0
    elif censored not in levels:
        raise ValueError(
            f"censored={censored!r} is not a value of the status {status!r}, which has "
            f"{format_list(levels, 12)}. If nobody is censored, code the causes 1, 2, ..."
        )
    causes = [level for level in levels if level != censored]
    if len(causes) > MAX_CAUSES:
        raise ValueError(
            f"The status {status!r} has {len(causes):,} causes; the limit is {MAX_CAUSES}. "
            "Merge some, or check that this is the right column."
        )
    return causes


def _is_cause_number(level: Any) -> bool:
    return isinstance(level, number_types.Real) and 0 <= float(level) == np.floor(float(level))


def status_levels(status: str, table: ColumnTable, censored: Hashable) -> ObservedLevels:
    """Check a status with several causes, and return its levels."""
    if status in table.text_columns:
        check_labels(status, table, as_factor=False)
    codes, levels = encode_levels(table.columns[status])
    valid = np.array([censored is not None or _is_cause_number(v) for v in levels], dtype=bool)
    if not valid.all():
        raise ValueError(
            f"The status {status!r} must be 0 for censored and 1, 2, ... for the causes, "
            f"but is {format_list(levels)} in {format_rows(table.index, ~valid[codes])}. For labels, "
            "name the one that means censored with censored=."
        )
    return ObservedLevels(levels, table.declared_levels.get(status))


def cause_codes(column: CleanColumn, causes: list[Hashable]) -> Array:
    """Number the causes from 1, with 0 for anything else."""
    return (recode(*encode_levels(column), causes) + 1).astype(np.int8)
