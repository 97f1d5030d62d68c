"""Whom a curve is about, and what a plan does to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .._engine.sample import Design
from ..exceptions import DataWarning
from .columns import (
    Column,
    Kind,
    Table,
    as_frame,
    as_series,
    clean,
    encode,
    is_categorical,
    rule_frame,
)
from .followup import People, durations, identify
from .foreign import tidy
from .messages import PLAN, listing, rows_text, suggestion, text, warn
from .source import Source
from .specification import Specification
from .study import Study
from .weights import frequencies, row_weights

Plan = Mapping[str, Any] | None
_MAX_LEVELS = 10


@dataclass
class Choice:
    """A subset or a rule as it was ``given``, with its ``values`` for the people of ``source``.

    ``known`` holds the model's columns for them, and ``reads`` the columns of an expression.
    """

    label: str
    given: Any
    values: Column
    source: Source
    known: dict[str, Column]
    reads: list[str] | None = None


@dataclass
class Population:
    """One row per person. ``rows`` places them among the fitted rows; None for new data.

    ``known`` holds the model's columns and the times of entry. ``history`` holds every row of
    people who have several. New data bring their own ``clusters`` and ``frequency``.
    """

    source: Source
    table: Table
    known: dict[str, Column]
    weight: Array
    description: str
    choice: Choice | None = None
    history: tuple[Source, People] | None = None
    rows: Array | None = None
    design: Design | None = None
    clusters: Array | None = None
    frequency: Array | None = None


def fitted_population(study: Study, subset: Any, namespace: Mapping[str, Any]) -> Population:
    cohort, spec = study.cohort, study.spec
    source, weight = cohort.source(), cohort.population_weight
    known = {name: cohort.table.columns[name] for name in spec.kinds}
    known |= dict.fromkeys(spec.roles["entry"], cohort.follow_up.entry)
    keep = first = cohort.people.is_first(len(weight))
    history = None if first.all() else (cohort.source(), cohort.people)
    description, choice = "everyone in the fit", None
    if subset is not None:
        keep = first & _selected(source, subset, namespace, first)
        choice = _subset_choice(
            subset, namespace, keep[first], source.where(first), _rows_of(known, first)
        )
        description = f"those with {subset}" if isinstance(subset, str) else "a subset of the fit"
        description += ", by each person's first row" * (history is not None)
    rows = keep.nonzero()[0]
    if not weight[rows].any():
        raise ValueError("subset selects nobody with a positive weight.")
    table, design = cohort.table, study.sample.design
    if not keep.all():
        source, known, weight = source.where(keep), _rows_of(known, rows), weight[rows]
        table, design = (
            Table({n: known[n] for n in spec.kinds}, source.frame.index),
            design.take(rows),
        )
    return Population(source, table, known, weight, description, choice, history, rows, design)


def _rows_of(columns: dict[str, Column], rows: Array) -> dict[str, Column]:
    return {name: column[rows] for name, column in columns.items()}


def _subset_choice(
    subset: Any,
    namespace: Mapping[str, Any],
    chosen: Array,
    source: Source,
    known: dict[str, Column],
) -> Choice:
    reads = None
    if isinstance(subset, str):
        reads = source.condition(subset, namespace)[1]
    return Choice("subset", subset, chosen, source, known, reads)


def _selected(source: Source, subset: Any, namespace: Mapping[str, Any], among: Any) -> Array:
    selected, missing = source.select(subset, namespace)
    if (missing & among).any():
        raise ValueError(
            f"subset is missing in {rows_text(source.frame.index, missing & among)}. Say whether "
            "those rows belong, for example with .fillna(False)."
        )
    return selected


def read_new_data(spec: Specification, data: Any, planned: set[str]) -> Source:
    """Register the columns that new rows need, apart from those that every plan sets."""
    names = list(spec.kinds)
    if isinstance(data, np.ndarray | list) and not getattr(np.asarray(data).dtype, "names", None):
        matrix, columns = np.asarray(data), spec.formula.columns
        matrix = matrix.reshape(-1, 1) if len(columns) == 1 and matrix.ndim == 1 else matrix
        if np.atleast_2d(matrix).shape[1:] != (len(columns),):
            raise ValueError(
                f"data must be a data frame, or have the columns {listing(columns, 12)}."
            )
        data = pd.DataFrame(np.atleast_2d(matrix), columns=columns)
    elif isinstance(data, pd.Series):
        data = data.to_frame() if data.name in names else data.to_frame().T
    frame = as_frame(data)
    source = Source(frame.rename(columns={c: str(c) for c in frame.columns if str(c) in names}))
    if not len(source.rows):
        raise ValueError("data has no rows.")
    for name in names:
        if name not in planned:
            source.require(name)
            (source.optional if spec.kinds[name].optional else source.used)[name] = None
    return source


def conformed_table(spec: Specification, source: Source) -> Table:
    table = source.table()
    for name, kind in spec.kinds.items():
        if name in table.columns:
            table.columns[name] = kind.conform(name, table.columns[name], table.index)
    return table


def new_population(
    spec: Specification, data: Any, subset: Any, planned: set[str], namespace: Mapping[str, Any]
) -> Population:
    """Read an independent sample, with any of the fit's weight, cluster and id columns."""
    source = read_new_data(spec, data, planned)
    roles = {r: [n for n in names if n in source.names] for r, names in spec.roles.items()}
    history = None
    if roles.get("ids"):
        ids = source.require(roles["ids"][0])
        if ids.hasnans or any(source.require(name).hasnans for name in roles["entry"]):
            raise ValueError(
                f"data has missing values in {listing(roles['ids'] + roles['entry'])}."
            )
        if not roles["entry"] and spec.roles["entry"] and ids.duplicated().any():
            raise ValueError(
                f"data has several rows for some {ids.name!r}, but no {spec.roles['entry'][0]!r} "
                "to tell which is first. Add that column, or give one row for each person."
            )
        if roles["entry"]:
            people = identify(ids, _entries(source, roles)[roles["entry"][0]], ids.index)
            history, source = (source, people), source.where(people.is_first(len(ids)))
    choice = None
    if subset is not None:
        chosen = _selected(source, subset, namespace, True)
        complete = ~source.incomplete()[0]
        among = source.where(complete)
        known = {**among.table().columns, **_entries(among, roles)}
        choice = _subset_choice(subset, namespace, chosen[complete], among, known)
        source = source.where(chosen)
        if not len(source.rows):
            raise ValueError("subset selects nobody in data.")
    weights = [*roles.get("weights", []), *roles.get("freq_weights", [])]
    for name in weights:
        source.column(name, name)
    for name in roles.get("groups", []):
        source.column(name, name, as_labels=True)
    source.drop_incomplete("drop")
    for note in source.notes:
        warn(f"In data: {note}", DataWarning)

    table = conformed_table(spec, source)
    known = {**table.columns, **_entries(source, roles)}
    population = Population(
        source, table, known, np.ones(len(table)), "an independent sample", choice, history
    )
    for name in weights:
        population.weight = population.weight * row_weights("weights", name, table)
        population.description += f", weighted by {name}"
    for name in roles.get("freq_weights", []):
        population.frequency = frequencies(name, table)
    for name in roles.get("groups", []):
        codes, distinct = pd.factorize(source.require(name))
        if len(distinct) > 1:
            population.clusters = codes
            population.description += f", clustered by {name}"
    return population


def _entries(source: Source, roles: dict[str, list[str]]) -> dict[str, Array]:
    series = [source.require(name) for name in roles.get("entry", [])]
    return {
        str(s.name): durations(f"entry {s.name!r}", clean(s), s.index)
        for s in series
        if len(s) and not s.hasnans
    }


def prediction_rows(
    spec: Specification, study: Study | None, data: Any
) -> tuple[Design, pd.Index, Array]:
    """Code the fitted people or new rows; return their labels, and the positions coded."""
    if study is not None:
        check_plan(spec, None)
        people, design = study.cohort.people, study.sample.design
        design = design if people.baseline is None else design.take(people.baseline)
        return design, people.labels, np.arange(len(people))
    source = read_new_data(spec, data, set())
    source.drop_incomplete("drop")
    return spec.design(conformed_table(spec, source), None, set()), source.index, source.rows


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
            )
    varying = [name for name in spec.varying if name not in plan]
    if varying:
        raise ValueError(
            f"{listing(varying)} changes over time within people, and g-computation from baseline "
            "is not valid over such a covariate. Set it in the plan, or take it out of this model "
            "and adjust for it by weighting, with IPCW."
        )
    return plan


def planned_columns(spec: Specification, population: Population, plan: Plan) -> dict[str, Column]:
    """Return the values that a plan gives each of its columns, in the fitted types."""
    source, index = population.source, population.table.index
    columns = {}
    for name, value in (plan or {}).items():
        label, kind = f"The plan's {name!r}", spec.kinds[name]
        if callable(value) or np.ndim(value):
            _refuse_changes(label, value, population)
        if callable(value):
            value = value(rule_frame(source.frame))
        if np.ndim(value) == 0:
            series = as_series([value[()] if isinstance(value, np.ndarray) else value])
            columns[name] = _constant(name, series, kind)[np.zeros(len(index), dtype=np.intp)]
            continue
        series = tidy(source.aligned(label, value))
        if series.hasnans and not kind.optional:
            bad = series.isna().to_numpy()
            raise ValueError(
                f"{label} is missing in {rows_text(index, bad)}. Give every row a value."
            )
        columns[name] = kind.conform(name, clean(series), index)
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
        value = given(rule_frame(source.frame)) if callable(given) else given
        return pd.factorize(source.aligned(label, value))[0]

    try:
        own = codes()
    except Exception:
        # It was written for one row a person, and so says nothing about the others.
        return
    changed = np.zeros(len(keep), dtype=bool)
    changed[keep] = (own >= 0) & (own != own[first])
    # A rule that draws lots differs between rows by chance alone.
    if changed.any() and np.array_equal(own, codes()):
        raise ValueError(
            f"{label} changes between the rows of {people.name(changed)}, but a plan is set once, "
            "at baseline. For a rule on baseline values, make a column that holds them in every "
            "row. For a strategy that changes, censor people when they leave it, and use IPCW."
        )


def _constant(name: str, series: pd.Series, kind: Kind) -> Column:
    if series.hasnans and not kind.optional:
        raise ValueError(f"The plan's {name!r} is missing. Give it a value.")
    return kind.conform(name, clean(series), PLAN)


def apply_plan(spec: Specification, population: Population, columns: dict[str, Column]) -> Design:
    table = Table({**population.table.columns, **columns}, population.table.index)
    return spec.design(table, population.design, set(columns))


def level_plans(study: Study, name: str) -> list[dict[str, Any]]:
    """Return a plan for each level of a column, in ascending order."""
    if name not in study.spec.kinds:
        check_plan(study.spec, {name: None})
    column = study.cohort.table.columns[name]
    if not is_categorical(column) and column.dtype.kind in "iub":
        low, high = column.min(), column.max()
        if int(high) - int(low) == 1:
            return [{name: low.item()}, {name: high.item()}]
    levels = encode(column)[1]
    if len(levels) > _MAX_LEVELS:
        raise ValueError(
            f"{name!r} has {len(levels):,} different values. Give plans, such as "
            f"{{{name!r}: {levels[-1]!r}}} and {{{name!r}: {levels[0]!r}}}."
        )
    return [{name: level} for level in levels]


def describe_plan(plan: Plan) -> str:
    def value_text(value: Any) -> str:
        if callable(value):
            name = getattr(value, "__name__", "<lambda>")
            return "rule" if name == "<lambda>" else name
        return text(value) if np.ndim(value) == 0 else "given values"

    return ", ".join(f"{k} = {value_text(v)}" for k, v in (plan or {}).items()) or "natural course"
