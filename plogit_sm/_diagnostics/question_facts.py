"""The summaries of the data by which a question is checked, before anything is estimated.

`gather_facts` collects them all in one pass, as `QuestionFacts`. They come from two sets of people:
the population that is averaged over (`PopulationSums`), and the people whom the model was fitted to
(`CohortSums`). Both add up over people. `question_warnings` and `selectors` then judge them.

A *selector* is anything by which the user treats some people differently from others: a subset, a
plan's rule, or a column of subgroups.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn, comparable_array
from .._data.dependence import SAMPLED_ROWS, SampleByLevel
from .._estimands.plans import is_rule
from .._estimands.population import Population, SelectorRows
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._partitions.collection import Partitions, totals
from .._sums import First, Range, RowSample
from .._types import Subset


@dataclass(frozen=True)
class QuestionFacts:
    """A question's plans and population, with the summaries by which it is checked.

    Attributes
    ----------
    analysis : Analysis
        The data and the models of the fit.
    plans : list of dict
    population : Partitions of Population
        The people to average over, with the plans applied.
    is_new_data : bool
        Whether the population is an independent sample.
    compared_columns : list of str
        The columns that the plans set. For the natural course, those that define the arms.
    population_sums : PopulationSums
    cohort_sums : CohortSums
    selectors : list of Selector
        The subset, if there is one, and then each rule of the plans.
    """

    analysis: Analysis
    plans: list[dict[str, Any]]
    population: Partitions[Population]
    is_new_data: bool
    compared_columns: list[str]
    population_sums: "PopulationSums"
    cohort_sums: "CohortSums"
    selectors: list["Selector"]

    @property
    def spec(self) -> ModelSpec:
        return self.analysis.spec

    @property
    def planned_columns(self) -> set[str]:
        """The columns that any plan sets."""
        return {name for plan in self.plans for name in plan}

    @property
    def has_rules(self) -> bool:
        return bool(_rules_in(self.plans))


def gather_facts(
    analysis: Analysis,
    population: Partitions[Population],
    plans: list[dict[str, Any]],
    *,
    subset: Subset,
    is_new_data: bool,
) -> QuestionFacts:
    """Summarise a population and the fitted people, in one pass."""
    first_event = analysis.counts.event_stops.lowest
    compared_columns = _compared_columns(analysis, plans)
    rules = _rules_in(plans)
    columns_by_plan = [list(plan) for plan in plans]
    population_sums, cohort_sums = totals(
        [
            population.map(PopulationSums.of, analysis.spec, rules, first_event),
            analysis.weighted_partitions.map(
                CohortSums.of, columns_by_plan, compared_columns, is_new_data, first_event
            ),
        ]
    )
    if not population_sums.total_weight:
        raise ValueError("subset selects nobody with a positive weight.")

    selectors = []
    if subset is not None:
        all_rows = population.map(_subset_rows)
        selectors.append(Selector.from_sample("subset", subset, population_sums.subset, all_rows))
    for rule, sample in zip(rules, population_sums.rules, strict=True):
        label = f"The plan for {rule.column!r}"
        argument = plans[rule.plan][rule.column]
        selectors.append(
            Selector.from_sample(label, argument, sample, population.map(_rule_rows, rule))
        )
    return QuestionFacts(
        analysis=analysis,
        plans=plans,
        population=population,
        is_new_data=is_new_data,
        compared_columns=compared_columns,
        population_sums=population_sums,
        cohort_sums=cohort_sums,
        selectors=selectors,
    )


def _compared_columns(analysis: Analysis, plans: list[dict[str, Any]]) -> list[str]:
    planned_columns = list(dict.fromkeys(name for plan in plans for name in plan))
    if planned_columns:
        return planned_columns
    # The natural course sets nothing, but mixes the risks of the arms.
    treatments = [name for model in analysis.weight_models for name in model.treatment]
    arm_columns = [analysis.spec.strata.by, *treatments]
    return [name for name in analysis.spec.column_types if name in arm_columns]


# Selectors


@dataclass(frozen=True)
class SelectorSample:
    """A sample of `SelectorRows` that adds up over people.

    Attributes
    ----------
    rows : SampleByLevel
        The selector's values, the rows of the data frame, and then each of the model's columns.
    model_column_names : First of list of str
        The names of those last columns.
    columns_read : First of list of str or None
        As in `SelectorRows`.
    """

    rows: SampleByLevel
    model_column_names: First[list[str]]
    columns_read: First[list[str] | None]

    @classmethod
    def of(cls, selector: SelectorRows | None) -> "SelectorSample | None":
        if selector is None or not len(selector.values):
            return None
        columns = [selector.source.frame, *selector.model_columns.values()]
        return cls(
            rows=SampleByLevel.of(selector.values, columns),
            model_column_names=First(list(selector.model_columns)),
            columns_read=First(selector.columns_read),
        )


@dataclass(frozen=True)
class Selector:
    """A subset, a rule or a column of subgroups, with its values for a sample of the people.

    Attributes
    ----------
    label : str
        How messages name it.
    argument : object
        The expression, function or array that the user gave. It is None for subgroups.
    values : (sampled people,)
        Its values.
    frame : DataFrame
        The sampled people's rows of the data.
    model_columns : dict
        Their values of the outcome model's columns, and their times of entry.
    columns_read : list or None
        The columns that it names, if it is an expression.
    all_rows : Partitions of SelectorRows
        Its values for everyone.
    """

    label: str
    argument: Any
    values: CleanColumn
    frame: pd.DataFrame
    model_columns: dict[str, CleanColumn]
    columns_read: Sequence[Hashable] | None
    all_rows: Partitions[SelectorRows]

    @classmethod
    def from_sample(
        cls, label: str, argument: Any, sample: SelectorSample, all_rows: Partitions[SelectorRows]
    ) -> "Selector":
        values, frame, *columns = sample.rows.rows()
        return cls(
            label=label,
            argument=argument,
            values=values,
            frame=frame,
            model_columns=dict(zip(sample.model_column_names.value, columns, strict=True)),
            columns_read=sample.columns_read.value,
            all_rows=all_rows,
        )


@dataclass(frozen=True)
class _PlanRule:
    """Where a rule is found: the position of its ``plan``, and the ``column`` that it sets."""

    plan: int
    column: str


def _rules_in(plans: list[dict[str, Any]]) -> list[_PlanRule]:
    return [
        _PlanRule(position, name)
        for position, plan in enumerate(plans)
        for name, value in plan.items()
        if is_rule(value)
    ]


def _subset_rows(population: Population) -> SelectorRows | None:
    return population.subset_rows


def _rule_rows(population: Population, rule: _PlanRule) -> SelectorRows:
    values = population.under_plans[rule.plan].planned_values[rule.column]
    return SelectorRows(values, population.source, population.model_columns)


# The population


@dataclass(frozen=True)
class NumericRange:
    """The ``range`` of a numeric column, and whether it ``has_fractions``.

    Fractions matter only for a column that may lie between 0 and 1, and are sought in no other.
    """

    range: Range
    has_fractions: bool

    @classmethod
    def of(cls, values: Array) -> "NumericRange":
        extremes = Range.of(values)
        has_fractions = False
        if values.dtype.kind == "f" and len(values) and -1 <= extremes.lowest <= 1:
            has_fractions = bool((values % 1).any())
        return cls(extremes, has_fractions)


@dataclass(frozen=True)
class SuppliedColumn:
    """A numeric column whose values are not the fitted ones, and so may lie beyond them.

    Attributes
    ----------
    name : str
    plan : int or None
        The position of the plan that sets it, or None if it comes from an independent sample.
    """

    name: str
    plan: int | None


@dataclass(frozen=True)
class EntryCounts:
    """How many of a population enter late, which is after the first event, and how many early.

    Attributes
    ----------
    n_people, n_late, n_early : int
        The late are counted only if they have a weight.
    early_times : Range
        The range of the early times of entry.
    unplanned_columns : list of Range
        The range of each of the model's columns that some plan leaves as it was.
    """

    n_people: int
    n_late: int
    n_early: int
    early_times: Range
    unplanned_columns: list[Range]


@dataclass(frozen=True)
class PopulationSums:
    """Summaries of the population that is averaged over, under each plan.

    Attributes
    ----------
    total_weight : float
    has_histories : bool
        Whether anyone has several rows.
    strata : list of set
        For each plan, the strata in which it puts anyone.
    subset : SelectorSample or None
    rules : list of SelectorSample
        One for each rule of the plans.
    supplied_ranges : dict of SuppliedColumn to NumericRange
    entries : EntryCounts or None
        None if the population has no times of entry.
    """

    total_weight: float
    has_histories: bool
    strata: list[set[int]]
    subset: SelectorSample | None
    rules: list[SelectorSample | None]
    supplied_ranges: dict[SuppliedColumn, NumericRange]
    entries: EntryCounts | None

    @classmethod
    def of(
        cls, population: Population, spec: ModelSpec, rules: list[_PlanRule], first_event: int
    ) -> "PopulationSums":
        """``first_event`` is the number of intervals up to the first event of the fit."""
        supplied = supplied_numbers(population, spec)
        return cls(
            total_weight=float(population.weight.sum()),
            has_histories=population.histories is not None,
            strata=[people.strata() for people in population.under_plans],
            subset=SelectorSample.of(population.subset_rows),
            rules=[SelectorSample.of(_rule_rows(population, rule)) for rule in rules],
            supplied_ranges={key: NumericRange.of(values) for key, values in supplied.items()},
            entries=_count_entries(population, spec, first_event),
        )


def supplied_numbers(population: Population, spec: ModelSpec) -> dict[SuppliedColumn, Array]:
    """Return the numbers for the model that come from a plan, or from an independent sample."""
    supplied = {}
    for position, people in enumerate(population.under_plans):
        for name, values in people.planned_values.items():
            supplied[SuppliedColumn(name, plan=position)] = values
    if population.external_sample is not None:
        for name, values in _unplanned_columns(population, spec).items():
            supplied[SuppliedColumn(name, plan=None)] = values
    numeric = _numeric_columns(spec)
    return {column: values for column, values in supplied.items() if column.name in numeric}


def _numeric_columns(spec: ModelSpec) -> list[str]:
    names = dict.fromkeys([*spec.formula.columns, *spec.time.columns])
    return [name for name in names if spec.column_types[name].dtype in ("f", "i")]


def _unplanned_columns(population: Population, spec: ModelSpec) -> dict[str, CleanColumn]:
    """Return the model's columns in which people keep their observed value under some plan."""
    return {
        name: column
        for name, column in population.table.columns.items()
        if name in spec.column_types
        and any(name not in people.planned_values for people in population.under_plans)
    }


def _count_entries(population: Population, spec: ModelSpec, first_event: int) -> EntryCounts | None:
    if not spec.roles["entry"] or spec.roles["entry"][0] not in population.model_columns:
        return None
    entry = population.model_columns[spec.roles["entry"][0]]
    is_late = spec.grid.n_completed(entry) >= first_event
    unplanned = _unplanned_columns(population, spec).values()
    return EntryCounts(
        n_people=len(entry),
        n_late=int(np.count_nonzero(is_late & (population.weight > 0))),
        n_early=int(np.count_nonzero(~is_late)),
        early_times=Range.of(entry[~is_late]),
        unplanned_columns=[Range.of(comparable_array(column)) for column in unplanned],
    )


# The fitted people


@dataclass(frozen=True)
class ValuesByStratum:
    """A column's values within each level of ``by`` or ``strata``.

    Attributes
    ----------
    varies : bool
        Whether some level is already known to have several values. Then none are listed.
    values : dict of int to set
        The values within each level.
    """

    varies: bool
    values: dict[int, set[Any]]

    @property
    def is_fixed(self) -> bool:
        """Whether the level determines the column."""
        return not self.varies and all(len(values) == 1 for values in self.values.values())


@dataclass(frozen=True)
class CohortSums:
    """Summaries of the fitted people, in the columns that matter to a question.

    Attributes
    ----------
    fitted_ranges : dict of str to NumericRange
        The range of each numeric column that a plan or an independent sample supplies.
    n_late : int
        The number of people who enter after the first event.
    values_by_stratum : dict
        A `ValuesByStratum` for each pair of a ``by`` or ``strata`` column and a planned column.
    model_sample : RowSample or None
        A sample of the outcome model's columns, if a plan could leave one of them out of date.
    treatment_samples : dict of str to SampleByLevel
        For each IPTW with confounders that the outcome model lacks, a sample of its treatment and
        then of the outcome model's columns, at baseline.
    omitted_samples : dict
        For each pair of an IPCW and a compared column that it lacks, a `SampleByLevel` of that
        column and then of the IPCW's covariates.
    """

    fitted_ranges: dict[str, NumericRange]
    n_late: int
    values_by_stratum: dict[tuple[str, str], ValuesByStratum]
    model_sample: RowSample | None
    treatment_samples: dict[str, SampleByLevel]
    omitted_samples: dict[tuple[str, str], SampleByLevel]

    @classmethod
    def of(
        cls,
        analysis_rows: AnalysisRows,
        columns_by_plan: list[list[str]],
        compared_columns: list[str],
        is_new_data: bool,
        first_event: int,
    ) -> "CohortSums":
        spec = analysis_rows.spec
        columns = analysis_rows.cohort.table.columns
        planned_columns = {name for names in columns_by_plan for name in names}
        supplied = [
            name for name in _numeric_columns(spec) if is_new_data or name in planned_columns
        ]
        model_sample = None
        if planned_columns and len(spec.column_types) > 1:
            model_sample = RowSample.of([columns[name] for name in spec.column_types], SAMPLED_ROWS)
        return cls(
            fitted_ranges={name: NumericRange.of(columns[name]) for name in supplied},
            n_late=_count_late_entries(analysis_rows, first_event),
            values_by_stratum=_planned_columns_by_stratum(analysis_rows, columns_by_plan),
            model_sample=model_sample,
            treatment_samples=_treatment_samples(analysis_rows),
            omitted_samples=_omitted_samples(analysis_rows, compared_columns),
        )


def _count_late_entries(analysis_rows: AnalysisRows, first_event: int) -> int:
    cohort = analysis_rows.cohort
    if cohort.follow_up.entry is None:
        return 0
    entry = cohort.people.at_baseline(cohort.follow_up.entry)
    weight = cohort.people.at_baseline(analysis_rows.sample.weight)
    is_late = analysis_rows.spec.grid.n_completed(entry) >= first_event
    return int(np.count_nonzero(is_late & (weight > 0)))


def _treatment_samples(analysis_rows: AnalysisRows) -> dict[str, SampleByLevel]:
    if analysis_rows.is_trial:
        return {}
    cohort = analysis_rows.cohort
    outcome_columns = analysis_rows.spec.column_types
    samples = {}
    for weight_rows in analysis_rows.weight_rows:
        model = weight_rows.model
        if model.treatment and not set(model.specs[0].column_types) <= set(outcome_columns):
            # The treatment model's outcome, which it calls a cause, is the arm.
            arm = cohort.people.at_baseline(weight_rows.regressions[0].sample.cause)
            at_baseline = [
                cohort.people.at_baseline(cohort.table.columns[name]) for name in outcome_columns
            ]
            samples[model.name] = SampleByLevel.of(arm, at_baseline)
    return samples


def _omitted_samples(
    analysis_rows: AnalysisRows, compared_columns: list[str]
) -> dict[tuple[str, str], SampleByLevel]:
    if analysis_rows.is_trial:
        return {}
    columns = analysis_rows.cohort.table.columns
    samples = {}
    for weight_rows in analysis_rows.weight_rows:
        model = weight_rows.model
        covariate_names = model.specs[0].column_types
        if model.treatment or not covariate_names:
            continue
        for name in compared_columns:
            if name not in covariate_names:
                covariates = [columns[covariate] for covariate in covariate_names]
                samples[model.name, name] = SampleByLevel.of(columns[name], covariates)
    return samples


def _planned_columns_by_stratum(
    analysis_rows: AnalysisRows, columns_by_plan: list[list[str]]
) -> dict[tuple[str, str], ValuesByStratum]:
    """Tabulate by ``by``, and by ``strata``, the columns of the plans that do not set it."""
    strata = analysis_rows.spec.strata
    if strata.arm_levels:
        return {}
    by_stratum = {}
    for side, stratifier in enumerate((strata.by, strata.strata)):
        names = [name for names in columns_by_plan if stratifier not in names for name in names]
        if stratifier is None or not names:
            continue
        level = strata.code_pairs[analysis_rows.design.stratum, side]
        # One row of each level, or -1 for a level that these people lack.
        example_row = np.full(strata.code_pairs[:, side].max() + 1, -1)
        example_row[level] = np.arange(len(level))
        for name in dict.fromkeys(names):
            values = comparable_array(analysis_rows.cohort.table.columns[name])
            by_stratum[stratifier, name] = _values_by_level(values, level, example_row)
    return by_stratum


def _values_by_level(values: Array, level: Array, example_row: Array) -> ValuesByStratum:
    if (values != values[example_row[level]]).any():
        return ValuesByStratum(varies=True, values={})
    by_level = {code: {values[row]} for code, row in enumerate(example_row) if row >= 0}
    return ValuesByStratum(varies=False, values=by_level)
