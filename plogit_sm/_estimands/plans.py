"""What a plan does to a population."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Table, Values, apply_rule, as_series, is_categorical
from .._data.foreign import as_text, tidy
from .._data.levels import SeenLevels
from .._data.messages import PLAN, listing, rows_text, suggestion, text
from .._engine.arrays import Array
from .._engine.sample import Design
from .._fitting.analysis import Analysis
from .._fitting.prepared import Prepared
from .._sums import Distinct
from .._terms.specification import Specification
from .._types import Plan
from .population import Population
from .queries import QueryRows

_MAX_LEVELS = 10


def check_plan(spec: Specification, plan: Any) -> dict[str, Any]:
    if plan is not None and not isinstance(plan, Mapping):
        raise TypeError(f'A plan is a dict such as {{"treat": 1}}, or None; not {plan!r}.')
    plan = dict(plan or {})
    for name in plan:
        if name not in spec.kinds:
            raise ValueError(
                f"The plan sets {name!r}, which the model never uses, so it would change nothing."
                f"{suggestion(name, spec.kinds)} The model uses "
                f"{listing(spec.kinds, 12) or 'no column'}."
                + " In a trial, plans set 'arm'."
                * ("arm" in spec.kinds)
            )
    varying = [name for name in spec.varying if name not in plan]
    if varying:
        raise ValueError(
            f"{listing(varying)} changes over time within people, and g-computation from baseline "
            "is not valid over such a covariate. Set it in the plan, or take it out of this model "
            "and adjust for it by weighting, with IPCW."
        )
    return plan


def is_rule(value: Any) -> bool:
    """Whether a plan's value may differ between people."""
    return callable(value) or np.ndim(value) > 0


def planned_columns(
    spec: Specification, population: Population, plan: Mapping[str, Any] | None
) -> dict[str, Values]:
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
        series = tidy(source.aligned(label, value))
        if not kind.optional and series.hasnans:
            bad = series.isna().to_numpy()
            raise ValueError(
                f"{label} is missing in {rows_text(index, bad)}. Give every row a value."
            )
        columns[name] = kind.read(name, series, index)
    return columns


def _refuse_changes(label: str, given: Any, population: Population) -> None:
    """A plan holds from baseline on, so it must give all of a person's rows one value."""
    if population.history is None:
        return
    source, people = population.history
    first = people.spread(np.asarray(people.baseline))
    keep = np.isin(source.rows[first], population.source.rows)
    keep &= True if people.late is None else ~people.late
    source = source.where(None)
    source.fill_from(first, list(source.frame.columns[~source.frame.columns.duplicated(False)]))
    source, first = source.where(keep), (np.cumsum(keep) - 1)[first[keep]]

    def codes() -> Array:
        value = apply_rule(given, source.frame) if callable(given) else given
        return pd.factorize(source.aligned(label, value))[0]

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
            f"{label} changes between the rows of {people.name(changed)}, but a plan is set once, "
            "at baseline. For a rule on baseline values, make a column that holds them in every "
            "row. For a strategy that changes, censor people when they leave it, and use IPCW."
        )


def planned_constant(spec: Specification, name: str, value: Any) -> Values:
    """Return the one value that a plan gives everyone, in the column's fitted type."""
    series = as_series([value[()] if isinstance(value, np.ndarray) else value])
    kind = spec.kinds[name]
    if series.hasnans and not kind.optional:
        raise ValueError(f"The plan's {name!r} is missing. Give it a value.")
    return kind.read(name, series, PLAN)


def apply_plan(spec: Specification, population: Population, columns: dict[str, Values]) -> Design:
    if population.design is not None and not len(population.rows):
        return population.design
    table = Table({**population.table.columns, **columns}, population.table.index)
    return spec.design(table, population.design, set(columns))


@dataclass(frozen=True)
class Posed:
    """Some people of a population, and the same people under each of a question's plans."""

    population: Population
    queries: list[QueryRows]

    @classmethod
    def of(
        cls,
        population: Population,
        spec: Specification,
        plans: list[dict[str, Any]],
        cause: int | None,
        area: bool,
    ) -> "Posed":
        queries = []
        for plan in plans:
            settings = planned_columns(spec, population, plan)
            design = apply_plan(spec, population, settings)
            rows = QueryRows(design, population.weight, population.rows, cause, area, settings)
            queries.append(rows)
        return cls(population, queries)


def few_values(column: Values) -> Distinct:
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


def _levels(prepared: Prepared, name: str) -> SeenLevels:
    column = prepared.cohort.table.columns[name]
    if not is_categorical(column) and column.dtype.kind in "iub":
        extremes = np.array([column.min(), column.max()])
        if int(extremes[1]) - int(extremes[0]) == 1:
            return SeenLevels(extremes.tolist())
    return SeenLevels.of(column)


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
            f"{plan!r} has the levels {listing(p[plan] for p in plans)}, not two. Give two "
            f"plans, such as {plans[-1]} and {plans[0]}."
        )
    levels, reference = [as_text(own[plan]) for own in plans], as_text(reference)
    if reference is not NOT_GIVEN and (np.ndim(reference) or reference not in levels):
        raise ValueError(
            f"With a column's name, reference is one of its levels, {listing(levels)}; not "
            f"{reference!r}."
        )
    order = (0, 1) if reference == levels[1] else (1, 0)
    return [plans[i] for i in order], [text(levels[i]) for i in order]


def describe_plan(plan: Plan) -> str:
    def value_text(value: Any) -> str:
        if callable(value):
            name = getattr(value, "__name__", "<lambda>")
            return "rule" if name == "<lambda>" else name
        return text(value) if np.ndim(value) == 0 else "given values"

    return ", ".join(f"{k} = {value_text(v)}" for k, v in (plan or {}).items()) or "natural course"
