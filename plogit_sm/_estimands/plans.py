"""Plans: the values that some columns are set to, for everyone, from baseline on.

A plan is a dict from columns to values, and the empty plan is the natural course. A value is a
constant or a rule. A rule is a function of the data frame or an array, and so may differ between
people.

The first part of this module reads plans from the arguments of the public methods, and names them.
The second applies them to a `Population`.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn, is_categorical
from .._data.columns.file_quirks import tidy_column
from .._data.columns.frames import as_series
from .._data.columns.levels import ObservedLevels
from .._data.columns.table import ColumnTable
from .._data.expressions.rules import apply_rule
from .._data.source import DataSource
from .._estimators.queries import QueryRows
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._likelihood.sample import Design
from .._messages.formatting import (
    PLAN_INDEX,
    decode_bytes,
    did_you_mean,
    format_list,
    format_rows,
    format_value,
)
from .._sums import Distinct
from .._types import Plan
from .population import PersonHistories, Population

# A column with more values than this is treated as continuous.
_MAX_LEVELS = 10
# So many rows are enough to show that most continuous columns have more.
_N_ROWS_TRIED_FIRST = 1000


class _NotGiven:
    """The default of an argument for which None already means the natural course."""

    def __repr__(self) -> str:
        return "<not given>"


NOT_GIVEN: Any = _NotGiven()


# Reading and naming plans


def is_rule(value: Any) -> bool:
    """Whether a plan's value may differ between people."""
    return callable(value) or np.ndim(value) > 0


def check_plan(spec: ModelSpec, plan: Any) -> dict[str, Any]:
    """Return a plan as a dict, or refuse it if the model cannot give a risk under it."""
    if plan is not None and not isinstance(plan, Mapping):
        raise TypeError(f'A plan is a dict such as {{"treat": 1}}, or None; not {plan!r}.')
    plan = dict(plan or {})
    for name in plan:
        require_model_column(spec, name)
    unset = [name for name in spec.varying_columns if name not in plan]
    if unset:
        raise ValueError(
            f"{format_list(unset)} changes over time within people, and g-computation from "
            "baseline is not valid over such a covariate. Set it in the plan, or take it out of "
            "this model and adjust for it by weighting, with IPCW."
        )
    return plan


def require_model_column(spec: ModelSpec, name: str) -> None:
    """Refuse to set a column that the model does not use."""
    if name in spec.column_types:
        return
    message = (
        f"The plan sets {name!r}, which the model never uses, so it would change nothing."
        f"{did_you_mean(name, spec.column_types)} The model uses "
        f"{format_list(spec.column_types, most=12) or 'no column'}."
    )
    if "arm" in spec.column_types:
        message += " In a trial, plans set 'arm'."
    raise ValueError(message)


def several_plans(
    analyses: list[Analysis], plans: str | Plan | Sequence[Plan]
) -> tuple[list[Any], list[Hashable] | None]:
    """Read an argument that is a column's name, a plan or a list of plans.

    Return the plans, and the level that each sets if they came from a column's name. In a trial,
    None stands for all the arms.
    """
    if plans is None and analyses[0].protocol is not None:
        plans = "arm"
    if isinstance(plans, str):
        levels = _common_levels(analyses, plans)
        return [{plans: level} for level in levels], levels
    if plans is None or isinstance(plans, Mapping):
        return [plans], None
    listed = list(plans)
    if not listed:
        raise ValueError("Give at least one plan.")
    return listed, None


def two_plans(
    analyses: list[Analysis], plan: Plan | str, reference: Any
) -> tuple[list[Plan], list[str] | None]:
    """Read the arguments of a contrast: two plans, or the name of a column with two levels.

    Return the two plans, with the reference last, and the level that each sets if they came from
    a column's name. The lower level is the reference by default.
    """
    if not isinstance(plan, str):
        if reference is NOT_GIVEN:
            raise TypeError(
                'A contrast needs two plans, such as {"treat": 1} and {"treat": 0} or None for '
                "the natural course; or the name of a column with two levels."
            )
        return [plan, reference], None

    column = plan
    levels = _common_levels(analyses, column)
    if len(levels) != 2:
        highest = {column: levels[-1]}
        lowest = {column: levels[0]}
        raise ValueError(
            f"{column!r} has the levels {format_list(levels)}, not two. Give two "
            f"plans, such as {highest} and {lowest}."
        )
    decoded = [decode_bytes(level) for level in levels]
    reference = decode_bytes(reference)
    if reference is not NOT_GIVEN and (np.ndim(reference) or reference not in decoded):
        raise ValueError(
            f"With a column's name, reference is one of its levels, {format_list(decoded)}; not "
            f"{reference!r}."
        )
    order = (0, 1) if reference == decoded[1] else (1, 0)
    return [{column: levels[i]} for i in order], [format_value(decoded[i]) for i in order]


def _common_levels(analyses: list[Analysis], column: str) -> list[Hashable]:
    """Return a column's levels, which must be the same in every imputed data set."""
    levels = _column_levels(analyses[0], column)
    if any(_column_levels(analysis, column) != levels for analysis in analyses[1:]):
        raise ValueError(
            f"{column!r} has other levels in some imputed data sets. Give a list of plans in place "
            "of the column's name."
        )
    return levels


def _column_levels(analysis: Analysis, column: str) -> list[Hashable]:
    """Return a column's levels in ascending order. This takes a pass, unless the model has them."""
    spec = analysis.spec
    require_model_column(spec, column)
    stored = spec.strata.by_levels if column == spec.strata.by else spec.column_types[column].levels
    levels = stored or analysis.sum(_observed_levels, column).labels
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"{column!r} has {len(levels):,} different values. Give plans, such as "
            f"{{{column!r}: {levels[-1]!r}}} and {{{column!r}: {levels[0]!r}}}."
        )
    return list(levels)


def _observed_levels(analysis_rows: AnalysisRows, column: str) -> ObservedLevels:
    values = analysis_rows.cohort.table.columns[column]
    if not is_categorical(values) and values.dtype.kind in "iub":
        # The usual column of zeros and ones needs no search for its distinct values.
        extremes = np.array([values.min(), values.max()])
        if int(extremes[1]) - int(extremes[0]) == 1:
            return ObservedLevels(extremes.tolist())
    return ObservedLevels.of(values)


def few_values(column: CleanColumn) -> Distinct:
    """List a numeric column's distinct values, unless it has so many that it is continuous.

    A categorical column never has too many, and its values are not listed.
    """
    if is_categorical(column):
        return Distinct([], _MAX_LEVELS)
    values = pd.unique(column[:_N_ROWS_TRIED_FIRST])
    if len(values) <= _MAX_LEVELS:
        values = pd.unique(column)
    # None stands for a missing value, since NaN would differ from itself.
    listed = (None if pd.isna(value) else value for value in values[: _MAX_LEVELS + 1])
    return Distinct.of(listed, _MAX_LEVELS)


def describe_plan(plan: Plan) -> str:
    if not plan:
        return "natural course"
    return ", ".join(f"{name} = {_describe_value(value)}" for name, value in plan.items())


def _describe_value(value: Any) -> str:
    if callable(value):
        name = getattr(value, "__name__", "<lambda>")
        return "rule" if name == "<lambda>" else name
    return format_value(value) if np.ndim(value) == 0 else "given values"


def distinct_plan_names(plans: list[Any]) -> list[str]:
    """Describe each plan, and number those whose descriptions are the same."""
    names = [describe_plan(plan) for plan in plans]
    return [
        f"{name} ({number})" if names.count(name) > 1 else name
        for number, name in enumerate(names, start=1)
    ]


# Applying plans to a population


def apply_plans(population: Population, spec: ModelSpec, plans: list[dict[str, Any]]) -> Population:
    """Return a population with its ``under_plans``: its people as each plan would make them."""
    under_plans = []
    for plan in plans:
        planned_values = {
            name: _planned_column(spec, population, name, value) for name, value in plan.items()
        }
        under_plans.append(
            QueryRows(
                design=_planned_design(spec, population, planned_values),
                weight=population.weight,
                rows=population.rows,
                planned_values=planned_values,
            )
        )
    return replace(population, under_plans=under_plans)


def _planned_design(
    spec: ModelSpec, population: Population, planned_values: dict[str, CleanColumn]
) -> Design:
    if population.design is not None and not len(population.rows):
        return population.design
    table = ColumnTable({**population.table.columns, **planned_values}, population.table.index)
    return spec.design(table, population.design, set(planned_values))


def _planned_column(spec: ModelSpec, population: Population, name: str, value: Any) -> CleanColumn:
    """Return the value that a plan gives each person in one column, in the fitted type."""
    index = population.table.index
    if not len(index):
        # A partition may hold nobody of a subset, and a rule need not work on an empty frame.
        return population.table.columns[name]
    label = f"The plan's {name!r}"
    if is_rule(value) and population.histories is not None:
        _refuse_changing_rule(label, value, population, population.histories)
    if callable(value):
        value = apply_rule(value, population.source.frame)
    if np.ndim(value) == 0:
        return planned_constant(spec, name, value)[np.zeros(len(index), dtype=np.intp)]

    column_type = spec.column_types[name]
    series = tidy_column(population.source.align(label, value))
    if not column_type.optional and series.hasnans:
        missing = series.isna().to_numpy()
        raise ValueError(
            f"{label} is missing in {format_rows(index, missing)}. Give every row a value."
        )
    return column_type.read(name, series, index)


def planned_constant(spec: ModelSpec, name: str, value: Any) -> CleanColumn:
    """Return the value that a plan gives everyone, as a column of one row in the fitted type."""
    scalar = value[()] if isinstance(value, np.ndarray) else value
    series = as_series([scalar])
    column_type = spec.column_types[name]
    if series.hasnans and not column_type.optional:
        raise ValueError(f"The plan's {name!r} is missing. Give it a value.")
    return column_type.read(name, series, PLAN_INDEX)


def _refuse_changing_rule(
    label: str, rule: Any, population: Population, histories: PersonHistories
) -> None:
    """Refuse a rule that gives one person different values in different rows.

    A plan is set once, from the first row. The user of such a rule expects more than that.
    """
    people = histories.people
    first_row = people.broadcast_to_rows(np.asarray(people.first_row))
    is_checked = np.isin(histories.source.rows[first_row], population.source.rows)
    if people.after_horizon is not None:
        is_checked &= ~people.after_horizon

    # A value that is recorded only at baseline holds in the later rows too.
    source = histories.source.where(None)
    columns = source.frame.columns
    source.fill_from(first_row, list(columns[~columns.duplicated(keep=False)]))
    source = source.where(is_checked)
    position_among_checked = np.cumsum(is_checked) - 1
    first_position = position_among_checked[first_row[is_checked]]

    try:
        codes = _rule_codes(label, rule, source)
    except Exception:
        # The rule was written for one row a person, and so says nothing about the others.
        return
    changed = np.zeros(len(is_checked), dtype=bool)
    changed[is_checked] = (codes >= 0) & (codes != codes[first_position])
    if not changed.any():
        return
    # A random rule differs between rows by chance alone, and then also between two calls.
    if (codes == _rule_codes(label, rule, source)).all():
        raise ValueError(
            f"{label} changes between the rows of {people.describe(changed)}, but a plan is set "
            "once, at baseline. For a rule on baseline values, make a column that holds them in "
            "every row. For a strategy that changes, censor people when they leave it, and use "
            "IPCW."
        )


def _rule_codes(label: str, rule: Any, source: DataSource) -> Array:
    """Number the distinct values that a rule gives these rows. A missing value gets -1."""
    values = apply_rule(rule, source.frame) if callable(rule) else rule
    return pd.factorize(source.align(label, values))[0]
