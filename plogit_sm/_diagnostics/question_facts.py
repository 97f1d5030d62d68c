"""The sums and samples by which a question is judged. They are gathered in one pass."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn, comparable_array
from .._data.dependence import SAMPLED_ROWS, SampleByLevel
from .._estimands.plans import PlannedPopulation, is_rule
from .._estimands.population import SelectorRows
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._partitions.collection import Partitions
from .._sums import First, Range, RowSample


@dataclass(frozen=True)
class SelectorSample:
    """A sample of `SelectorRows`: the values, the frame, and then the columns that are ``known``."""

    rows: SampleByLevel
    known: First[list[str]]
    reads: First[list[str] | None]

    @classmethod
    def of(cls, choice: SelectorRows) -> "SelectorSample | None":
        if not len(choice.values):
            return None
        rows = SampleByLevel.of(
            choice.values, [choice.source.frame, *choice.model_columns.values()]
        )
        return cls(rows, First(list(choice.model_columns)), First(choice.columns_read))


@dataclass(frozen=True)
class Selector:
    """A subset or a rule as it was ``given``, with its ``values`` for a sample of the people.

    ``frame`` has their rows, and ``known`` the model's columns. ``reads`` names the columns of an
    expression.
    """

    label: str
    given: Any
    values: CleanColumn
    frame: pd.DataFrame
    model_columns: dict[str, CleanColumn]
    columns_read: Sequence[Hashable] | None
    all_rows: Partitions[SelectorRows]

    @classmethod
    def of(
        cls, label: str, given: Any, sample: SelectorSample, everyone: Partitions[SelectorRows]
    ) -> "Selector":
        values, frame, *columns = sample.rows.rows()
        known = dict(zip(sample.known.value, columns, strict=True))
        return cls(label, given, values, frame, known, sample.reads.value, everyone)


@dataclass(frozen=True)
class NumericRange:
    """The range of a numeric column, and whether it has anything between 0 and 1."""

    range: Range
    fractional: bool

    @classmethod
    def of(cls, values: Array) -> "NumericRange":
        extremes = Range.of(values)
        within = values.dtype.kind == "f" and len(values) and -1 <= extremes.lowest <= 1
        return cls(extremes, bool(within and (values % 1).any()))


@dataclass(frozen=True)
class EntryCounts:
    """How many of a population enter after the first event, and who enters before it."""

    n_people: int
    n_late: int
    n_early: int
    early: Range
    kept_columns: list[Range]


@dataclass(frozen=True)
class PopulationSums:
    """A population under some plans.

    Attributes
    ----------
    mass : float
        Its total weight.
    strata : list of set
        For each plan, where it puts anyone.
    choices : list of ChoiceSample
        The subset, and then each rule.
    numbers : dict
        By plan and column, the numbers that the plan gives. Those of another sample have None
        for a plan.
    """

    total_weight: float
    has_histories: bool
    strata: list[set[int]]
    choices: list[SelectorSample | None]
    numbers: dict[tuple[int | None, str], NumericRange]
    entrants: EntryCounts | None

    @classmethod
    def of(
        cls,
        posed: PlannedPopulation,
        spec: ModelSpec,
        plans: list[dict[str, Any]],
        first_event: int,
    ) -> "PopulationSums":
        population = posed.population
        numbers = given_numbers(posed, spec)
        return cls(
            total_weight=float(population.weight.sum()),
            has_histories=population.history is not None,
            strata=[query.strata() for query in posed.under_plans],
            choices=[SelectorSample.of(choice) for choice in choice_rows(posed, rules_in(plans))],
            numbers={key: NumericRange.of(values) for key, values in numbers.items()},
            entrants=_entrants(posed, spec, first_event),
        )


def rules_in(plans: list[dict[str, Any]]) -> list[tuple[int, str]]:
    """Return the plan and the column of each value that may differ between people."""
    return [(at, name) for at, plan in enumerate(plans) for name in plan if is_rule(plan[name])]


def choice_rows(posed: PlannedPopulation, rules: list[tuple[int, str]]) -> list[SelectorRows]:
    population = posed.population
    return [*filter(None, [population.choice])] + [
        SelectorRows(
            posed.under_plans[plan].planned_values[name],
            population.source,
            population.model_columns,
        )
        for plan, name in rules
    ]


def _kept_columns(posed: PlannedPopulation, spec: ModelSpec) -> dict[str, CleanColumn]:
    """Return the model's columns of which people keep their own value under some plan."""
    return {
        name: column
        for name, column in posed.population.table.columns.items()
        if name in spec.kinds
        and any(name not in query.planned_values for query in posed.under_plans)
    }


def _numeric_columns(spec: ModelSpec) -> list[str]:
    names = dict.fromkeys([*spec.formula.columns, *spec.time.columns])
    return [name for name in names if spec.kinds[name].dtype in ("f", "i")]


def given_numbers(posed: PlannedPopulation, spec: ModelSpec) -> dict[tuple[int | None, str], Array]:
    """Return the numbers for the model that come from a plan, or from another sample."""
    given: dict[tuple[int | None, str], Array] = {}
    for plan, query in enumerate(posed.under_plans):
        given |= {(plan, name): values for name, values in query.planned_values.items()}
    if posed.population.design is None:
        given |= {(None, name): values for name, values in _kept_columns(posed, spec).items()}
    numeric = _numeric_columns(spec)
    return {key: values for key, values in given.items() if key[1] in numeric}


def _entrants(posed: PlannedPopulation, spec: ModelSpec, first_event: int) -> EntryCounts | None:
    population = posed.population
    if not spec.roles["entry"] or spec.roles["entry"][0] not in population.model_columns:
        return None
    entry = population.model_columns[spec.roles["entry"][0]]
    late = spec.grid.n_completed(entry) >= first_event
    return EntryCounts(
        n_people=len(entry),
        n_late=int(np.count_nonzero(late & (population.weight > 0))),
        n_early=int(np.count_nonzero(~late)),
        early=Range.of(entry[~late]),
        kept_columns=[Range.of(comparable_array(c)) for c in _kept_columns(posed, spec).values()],
    )


@dataclass(frozen=True)
class ValuesByStratum:
    """A column's value in each level of ``by`` or ``strata``, unless it ``varies`` within one."""

    varies: bool
    values: dict[int, set[Any]]

    @property
    def is_fixed(self) -> bool:
        return not self.varies and all(len(values) == 1 for values in self.values.values())


@dataclass(frozen=True)
class CohortSums:
    """What the fitted people show of the columns that a question sets.

    Attributes
    ----------
    n_late : int
        The people who enter after the first event.
    copied : dict
        By the name of ``by`` or ``strata``, and of a planned column.
    columns : RowSample or None
        The outcome model's columns.
    by_treatment : dict
        For each IPTW: its arm, and then those columns at baseline.
    by_planned : dict
        For each IPCW and a planned column that it lacks: that column, and then its own.
    """

    numbers: dict[str, NumericRange]
    n_late: int
    copied: dict[tuple[str, str], ValuesByStratum]
    columns: RowSample | None
    by_treatment: dict[str, SampleByLevel]
    by_planned: dict[tuple[str, str], SampleByLevel]

    @classmethod
    def of(
        cls,
        prepared: AnalysisRows,
        plans: list[list[str]],
        compared: list[str],
        every_number: bool,
        first_event: int,
    ) -> "CohortSums":
        """``plans`` has the names that each sets. The curves set or mix the ``compared`` ones."""
        spec = prepared.spec
        cohort = prepared.cohort
        table = cohort.table.columns
        baseline = cohort.people.at_baseline
        planned = {name for plan in plans for name in plan}
        n_late = 0
        if cohort.follow_up.entry is not None:
            late = spec.grid.n_completed(baseline(cohort.follow_up.entry)) >= first_event
            n_late = int(np.count_nonzero(late & (baseline(prepared.sample.weight) > 0)))
        columns = [table[name] for name in spec.kinds]
        by_treatment = {}
        by_planned = {}
        for rows in [] if prepared.is_trial else prepared.weight_rows:
            model = rows.model
            used = model.specs[0].kinds
            if model.treatment and not set(used) <= set(spec.kinds):
                arm = baseline(rows.regressions[0].sample.cause)
                by_treatment[model.name] = SampleByLevel.of(arm, list(map(baseline, columns)))
            for name in compared if used and not model.treatment else []:
                if name not in used:
                    covariates = [table[covariate] for covariate in used]
                    by_planned[model.name, name] = SampleByLevel.of(table[name], covariates)
        numeric = [name for name in _numeric_columns(spec) if every_number or name in planned]
        return cls(
            numbers={name: NumericRange.of(table[name]) for name in numeric},
            n_late=n_late,
            copied=_copied_strata(prepared, plans),
            columns=RowSample.of(columns, SAMPLED_ROWS) if planned and len(columns) > 1 else None,
            by_treatment=by_treatment,
            by_planned=by_planned,
        )


def _copied_strata(
    prepared: AnalysisRows, plans: list[list[str]]
) -> dict[tuple[str, str], ValuesByStratum]:
    strata = prepared.spec.strata
    copied = {}
    for side, name in enumerate((strata.by, strata.strata)):
        planned = {column: None for plan in plans if name not in plan for column in plan}
        if name is None or not planned or strata.arm_levels:
            continue
        level = strata.code_pairs[prepared.design.stratum, side]
        example = np.full(strata.code_pairs[:, side].max() + 1, -1)
        example[level] = np.arange(len(level))
        for column in planned:
            values = comparable_array(prepared.cohort.table.columns[column])
            if (values != values[example[level]]).any():
                copied[name, column] = ValuesByStratum(True, {})
            else:
                seen = {code: {values[row]} for code, row in enumerate(example) if row >= 0}
                copied[name, column] = ValuesByStratum(False, seen)
    return copied


@dataclass(frozen=True)
class QuestionFacts:
    """A question's ``plans`` and people, with their sums. It sets or mixes the ``compared``."""

    spec: ModelSpec
    plans: list[dict[str, Any]]
    compared: list[str]
    planned: Partitions[PlannedPopulation]
    is_new_data: bool
    population_sums: PopulationSums
    cohort_sums: CohortSums
    selectors: list[Selector]
