"""What a plan does to a population."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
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
from .population import Population

_MAX_LEVELS = 10


def check_plan(spec: ModelSpec, plan: Any) -> dict[str, Any]:
    if plan is not None and not isinstance(plan, Mapping):
        raise TypeError(f'A plan is a dict such as {{"treat": 1}}, or None; not {plan!r}.')
    plan = dict(plan or {})
    for name in plan:
        if name not in spec.kinds:
            raise ValueError(
                f"The plan sets {name!r}, which the model never uses, so it would change nothing."
                f"{did_you_mean(name, spec.kinds)} The model uses "
                f"{format_list(spec.kinds, 12) or 'no column'}."
                + " In a trial, plans set 'arm'."
                * ("arm" in spec.kinds)
            )
    varying = [name for name in spec.varying if name not in plan]
    if varying:
        raise ValueError(
            f"{format_list(varying)} changes over time within people, and g-computation from baseline "
            "is not valid over such a covariate. Set it in the plan, or take it out of this model "
            "and adjust for it by weighting, with IPCW."
        )
    return plan


def is_rule(value: Any) -> bool:
    """Whether a plan's value may differ between people."""
    return callable(value) or np.ndim(value) > 0


def planned_columns(
    spec: ModelSpec, population: Population, plan: Mapping[str, Any] | None
) -> dict[str, CleanColumn]:
    """Return the values that a plan gives each of its columns, in the fitted types."""
    source, index = population.source, population.table.index
    if not len(index):
        return {name: population.table.columns[name] for name in plan or {}}
    columns = {}
    for name, value in (plan or {}).items():
        label, kind = f"The plan's {name!r}", spec.kinds[name]
        if is_rule(value):
            _refuse_changes(label, value, population)
        if callable(value):
            value = apply_rule(value, source.frame)
        if np.ndim(value) == 0:
            columns[name] = planned_constant(spec, name, value)[np.zeros(len(index), dtype=np.intp)]
            continue
        series = tidy_column(source.align(label, value))
        if not kind.optional and series.hasnans:
            bad = series.isna().to_numpy()
            raise ValueError(
                f"{label} is missing in {format_rows(index, bad)}. Give every row a value."
            )
        columns[name] = kind.read(name, series, index)
    return columns


def _refuse_changes(label: str, given: Any, population: Population) -> None:
    """A plan holds from baseline on, so it must give all of a person's rows one value."""
    if population.history is None:
        return
    source, people = population.history
    first = people.broadcast_to_rows(np.asarray(people.first_row))
    keep = np.isin(source.rows[first], population.source.rows)
    keep &= True if people.after_horizon is None else ~people.after_horizon
    source = source.where(None)
    source.fill_from(first, list(source.frame.columns[~source.frame.columns.duplicated(False)]))
    source, first = source.where(keep), (np.cumsum(keep) - 1)[first[keep]]

    def codes() -> Array:
        value = apply_rule(given, source.frame) if callable(given) else given
        return pd.factorize(source.align(label, value))[0]

    try:
        own = codes()
    except Exception:
        # It was written for one row a person, and so says nothing about the others.
        return
    changed = np.zeros(len(keep), dtype=bool)
    changed[keep] = (own >= 0) & (own != own[first])
    # A rule that draws lots differs between rows by chance alone.
    if changed.any() and (own == codes()).all():
        raise ValueError(
            f"{label} changes between the rows of {people.describe(changed)}, but a plan is set once, "
            "at baseline. For a rule on baseline values, make a column that holds them in every "
            "row. For a strategy that changes, censor people when they leave it, and use IPCW."
        )


def planned_constant(spec: ModelSpec, name: str, value: Any) -> CleanColumn:
    """Return the one value that a plan gives everyone, in the column's fitted type."""
    series = as_series([value[()] if isinstance(value, np.ndarray) else value])
    kind = spec.kinds[name]
    if series.hasnans and not kind.optional:
        raise ValueError(f"The plan's {name!r} is missing. Give it a value.")
    return kind.read(name, series, PLAN_INDEX)


def apply_plan(spec: ModelSpec, population: Population, columns: dict[str, CleanColumn]) -> Design:
    if population.design is not None and not len(population.rows):
        return population.design
    table = ColumnTable({**population.table.columns, **columns}, population.table.index)
    return spec.design(table, population.design, set(columns))


@dataclass(frozen=True)
class PlannedPopulation:
    """Some people of a population, and the same people under each of a question's plans."""

    population: Population
    under_plans: list[QueryRows]

    @classmethod
    def of(
        cls,
        population: Population,
        spec: ModelSpec,
        plans: list[dict[str, Any]],
        cause: int | None,
        area: bool,
    ) -> "PlannedPopulation":
        queries = []
        for plan in plans:
            settings = planned_columns(spec, population, plan)
            design = apply_plan(spec, population, settings)
            rows = QueryRows(design, population.weight, population.rows, cause, area, settings)
            queries.append(rows)
        return cls(population, queries)


def few_values(column: CleanColumn) -> Distinct:
    """List a column's values, unless it has too many for any to have followers of its own."""
    if is_categorical(column):
        return Distinct([], _MAX_LEVELS)
    values = pd.unique(column[:1000])
    if len(values) <= _MAX_LEVELS:
        values = pd.unique(column)
    known = (None if pd.isna(value) else value for value in values[: _MAX_LEVELS + 1])
    return Distinct.of(known, _MAX_LEVELS)


def several_plans(
    analyses: list[Analysis], plans: str | Plan | Sequence[Plan]
) -> tuple[list[Any], list[Hashable] | None]:
    """Read a column's name, a plan or a list of them; for a column, also return its levels."""
    if plans is None and analyses[0].protocol is not None:
        plans = "arm"
    if isinstance(plans, str):
        chosen = level_plans(analyses[0], plans)
        if any(level_plans(other, plans) != chosen for other in analyses[1:]):
            raise ValueError(f"{plans!r} has other levels in some imputed data. Give plans.")
        return chosen, [plan[plans] for plan in chosen]
    if plans is None or isinstance(plans, Mapping):
        return [plans], None
    if not (listed := list(plans)):
        raise ValueError("Give at least one plan.")
    return listed, None


def _levels(prepared: AnalysisRows, name: str) -> ObservedLevels:
    column = prepared.cohort.table.columns[name]
    if not is_categorical(column) and column.dtype.kind in "iub":
        extremes = np.array([column.min(), column.max()])
        if int(extremes[1]) - int(extremes[0]) == 1:
            return ObservedLevels(extremes.tolist())
    return ObservedLevels.of(column)


def level_plans(analysis: Analysis, name: str) -> list[dict[str, Any]]:
    """Return a plan for each level of a column, in ascending order."""
    spec = analysis.spec
    if name not in spec.kinds:
        check_plan(spec, {name: None})
    known = spec.strata.by_levels if name == spec.strata.by else spec.kinds[name].levels
    levels = known or analysis.sum(_levels, name).labels
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels):,} different values. Give plans, such as "
            f"{{{name!r}: {levels[-1]!r}}} and {{{name!r}: {levels[0]!r}}}."
        )
    return [{name: level} for level in levels]


class _NotGiven:
    """None is a plan too: the natural course."""

    def __repr__(self) -> str:
        return "<not given>"


NOT_GIVEN: Any = _NotGiven()


def two_plans(
    analyses: list[Analysis], plan: Plan | str, reference: Any
) -> tuple[list[Plan], list[str] | None]:
    """Read a contrast's plans; also return their levels, if they were given by a column's name."""
    if not isinstance(plan, str):
        if reference is NOT_GIVEN:
            raise TypeError(
                'A contrast needs two plans, such as {"treat": 1} and {"treat": 0} or None for '
                "the natural course; or the name of a column with two levels."
            )
        return [plan, reference], None
    plans = several_plans(analyses, plan)[0]
    if len(plans) != 2:
        raise ValueError(
            f"{plan!r} has the levels {format_list(p[plan] for p in plans)}, not two. Give two "
            f"plans, such as {plans[-1]} and {plans[0]}."
        )
    levels, reference = [decode_bytes(own[plan]) for own in plans], decode_bytes(reference)
    if reference is not NOT_GIVEN and (np.ndim(reference) or reference not in levels):
        raise ValueError(
            f"With a column's name, reference is one of its levels, {format_list(levels)}; not "
            f"{reference!r}."
        )
    order = (0, 1) if reference == levels[1] else (1, 0)
    return [plans[i] for i in order], [format_value(levels[i]) for i in order]


def describe_plan(plan: Plan) -> str:
    def value_text(value: Any) -> str:
        if callable(value):
            name = getattr(value, "__name__", "<lambda>")
            return "rule" if name == "<lambda>" else name
        return format_value(value) if np.ndim(value) == 0 else "given values"

    return ", ".join(f"{k} = {value_text(v)}" for k, v in (plan or {}).items()) or "natural course"


def distinct_plan_names(plans: list[Any]) -> list[str]:
    names = list(map(describe_plan, plans))
    return [f"{own} ({i + 1})" if names.count(own) > 1 else own for i, own in enumerate(names)]
