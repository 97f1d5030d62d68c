"""Turns a target trial's arguments into an analysis whose rows are clones.

The work on each person is done in `reader`, `cloning` and `clone_cohort`. This module calls it for
each partition of the people, and makes the sums over everyone that lie between its steps. Each
``sum`` or ``totals`` is one pass over the data; a ``map`` is not.

See "Target trials" in docs/method.md.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.cohort import Cohort
from .._data.columns.column_types import ColumnType, column_types, conform_table
from .._data.expressions.syntax import HISTORY_FUNCTIONS
from .._data.follow_up.durations import refuse_timedelta
from .._data.follow_up.grid import TimeGrid
from .._data.options import ModelOptions, OutcomeDefinition
from .._diagnostics.prior_treatment import PriorGuessUses
from .._diagnostics.trial_design import (
    TrialStartSums,
    check_trial_design,
    unadjusted_baseline_diagnostics,
)
from .._fitting.analysis import Analysis
from .._fitting.models import learn_models, weight_cohorts
from .._fitting.reading import read_analysis, shared_cluster_labels
from .._formulas.learning import RegressionRequest
from .._formulas.regression import Predictors
from .._messages.arguments import check_option
from .._messages.checks import issue_diagnostics
from .._partitions.collection import Partitions, totals
from .._partitions.transforms import fit_condition_transforms
from .._progress import working
from .._sums import RowSample, Tally, add
from .._types import Data, Namespace, Subset
from .._weights.planning import WeightBuilder, draft_weights, plan_weights, sum_drafts
from ..strategy import Strategy
from .arguments import (
    TrialArguments,
    TrialColumns,
    TrialOptions,
    horizon_in_periods,
    read_strategies,
    separate_arms,
)
from .clone_cohort import CloneCohort, CloneSums
from .cloning import start_probabilities, tally_waiting_times
from .description import describe_trial
from .eligibility import Criteria, attrition_table
from .flow import FlowCounts
from .grace_periods import has_observed_timing
from .histories.calendar import DAYS, Calendar, DatedRows, best_unit, candidate_units
from .histories.outcomes import trial_causes
from .histories.time_columns import TimeColumns
from .histories.treatment import TreatmentLevels, treatment_levels
from .other_rows import PROBED_ROWS
from .reader import HistoryReader, PeriodSums, TrialColumnSums

# How much more memory a row of a trial needs than an ordinary one, which decides the size of
# partitions. A row with a stop time may hold all of a person's periods.
_MEMORY_OF_PERIOD_ROW = 2
_MEMORY_OF_START_STOP_ROW = 20


@working("Cloning")
def read_trial(
    formula: str,
    data: Data,
    subset: Subset,
    options: ModelOptions,
    design: TrialOptions,
    namespace: Namespace,
) -> Analysis:
    """Read the arguments of `TargetTrial.from_formula`, and estimate the trial's weights."""
    if design.ties is not None:
        check_option("ties", design.ties, ("event", "treatment"))
    arguments = TrialArguments(
        formula=formula, subset=subset, options=options, namespace=namespace, design=design
    )
    memory_per_row = _MEMORY_OF_PERIOD_ROW if design.stop is None else _MEMORY_OF_START_STOP_ROW
    return read_analysis(data, arguments, _emulate_trial, memory_per_row)


def _emulate_trial(frames: Partitions[pd.DataFrame], arguments: TrialArguments) -> Analysis:
    histories = _read_histories(frames, arguments)
    predictors = separate_arms(histories.columns.predictors, len(histories.strategies))
    cloned = _clone_and_censor(histories, predictors, arguments.design)
    return _set_up_models(histories, cloned, predictors, arguments)


# From rows to person-trials


@dataclass(frozen=True)
class _EligibleHistories:
    """Everyone's periods and person-trials, with what was learnt about them on the way.

    Attributes
    ----------
    readers : Partitions of HistoryReader
        They have taken all their steps.
    columns : TrialColumns
    times : TimeColumns
        Unlike those among the `columns`, they have their calendar.
    levels : TreatmentLevels
    strategies : dict
    causes : list or None
        The causes of the event, if it has several.
    horizon : int or None
        The horizon, in periods.
    any_missing_outcome : bool
    is_from_records, days_in_period
        As in `TrialColumnSums`.
    period_sums : PeriodSums
    """

    readers: Partitions[HistoryReader]
    columns: TrialColumns
    times: TimeColumns
    levels: TreatmentLevels
    strategies: dict[Hashable, Strategy]
    causes: list[Hashable] | None
    horizon: int | None
    any_missing_outcome: bool
    is_from_records: bool
    days_in_period: int | None
    period_sums: PeriodSums


def _read_histories(
    frames: Partitions[pd.DataFrame], arguments: TrialArguments
) -> _EligibleHistories:
    """Read everyone's histories, and find the time zero of each person-trial.

    This takes four passes: for the columns, the times, the timeline and the periods. Missing
    outcomes, timedeltas and rows of uneven length can each take one more, and dates two.
    """
    options = arguments.options

    # Name the columns, and choose the rows.
    readers = frames.map(HistoryReader.open, arguments, _example_rows(frames, arguments.namespace))
    column_sums = readers.sum(HistoryReader.column_sums)
    columns = column_sums.columns.value
    readers = _choose_rows(readers, column_sums)

    # Place the rows in time.
    times = _choose_time_scale(readers, column_sums, options)
    readers = readers.map(HistoryReader.read_times, times)
    row_time_sums = readers.sum(HistoryReader.row_time_sums)
    readers = readers.map(HistoryReader.read_timeline, times, row_time_sums)
    timeline_sums = readers.sum(HistoryReader.timeline_sums)
    row_ends = timeline_sums.ends
    row_lengths = timeline_sums.row_lengths
    if row_lengths is not None and row_lengths.are_uneven_periods:
        readers = readers.map(HistoryReader.even_out, row_lengths)
        row_ends = readers.sum(HistoryReader.row_ends)

    # Cut them into periods.
    study_end = float(row_ends.highest)
    horizon = horizon_in_periods(options)
    causes = trial_causes(columns.outcome.status, timeline_sums.outcomes, options)
    levels = treatment_levels(columns.treatment, timeline_sums.treatments)
    readers = readers.map(HistoryReader.cut_into_periods, levels, causes, study_end, horizon)
    period_sums = readers.sum(HistoryReader.period_sums)
    readers = readers.map(HistoryReader.derive_columns, period_sums)

    # Start the trials. A transform in a condition, such as center(x), first learns from everyone.
    strategies = read_strategies(arguments.design.strategies, levels, period_sums.codes_taken)
    namespace = arguments.namespace
    for role, condition in _conditions(columns.criteria, strategies):
        rows_of = partial(HistoryReader.rows_for_condition, role=role, condition=condition)
        namespace = fit_condition_transforms(readers, rows_of, role, condition, namespace)
    return _EligibleHistories(
        readers=readers.map(HistoryReader.start_trials, namespace, list(strategies.values())),
        columns=columns,
        times=times,
        levels=levels,
        strategies=strategies,
        causes=causes,
        horizon=horizon,
        any_missing_outcome=column_sums.missing_outcomes.in_any_row,
        is_from_records=column_sums.is_from_records,
        days_in_period=column_sums.days_in_period.value,
        period_sums=period_sums,
    )


def _example_rows(frames: Partitions[pd.DataFrame], namespace: Namespace) -> pd.DataFrame | None:
    """Sample the rows, if the user has a function with the name of a history term."""
    if not any(callable(namespace.get(name)) for name in HISTORY_FUNCTIONS):
        return None
    return frames.sum(_first_rows).columns[0]


def _first_rows(frame: pd.DataFrame) -> RowSample:
    return RowSample.of([frame], PROBED_ROWS, np.arange(min(len(frame), PROBED_ROWS)))


def _choose_rows(
    readers: Partitions[HistoryReader], sums: TrialColumnSums
) -> Partitions[HistoryReader]:
    columns = sums.columns.value
    ids = columns.times.ids
    # Telling padding from a loss needs to know which of the IPCWs' covariates vary over time.
    time_varying: set[str] = set()
    if sums.missing_outcomes.in_any_row and ids is not None and columns.presence.ipcw_covariates:
        time_varying = readers.sum(HistoryReader.time_varying_ipcw_covariates, ids)
    return readers.map(HistoryReader.choose_rows, sums.missing_outcomes, time_varying)


def _choose_time_scale(
    readers: Partitions[HistoryReader], sums: TrialColumnSums, options: ModelOptions
) -> TimeColumns:
    """Decide how timedeltas and dates become numbers."""
    times = sums.columns.value.times
    if times.ids is None and times.stop is None and times.start is not None:
        raise ValueError("Each row would be a person, followed for one period. Pass ids= or stop=.")
    if sums.has_timedeltas:
        unrounded = readers.sum(HistoryReader.fractional_day_columns)
        times = replace(times, unrounded=frozenset(unrounded))
    if sums.has_dates:
        calendar = _choose_calendar(readers.map(HistoryReader.dated_rows), times)
        refuse_timedelta("interval", times.interval, calendar.unit)
        refuse_timedelta("horizon", options.horizon, calendar.unit)
        times = replace(times, calendar=calendar)
    return times


def _choose_calendar(dated: Partitions[DatedRows], times: TimeColumns) -> Calendar:
    sums = dated.sum(DatedRows.sums)
    if sums.stated_unit.value is not None:
        unit = sums.stated_unit.value
    elif times.interval is not None:
        unit = DAYS
    else:
        candidates = candidate_units(sums.days_apart)
        unit = best_unit(candidates, dated.sum(DatedRows.fit_units, candidates))
    return unit.starting_at(sums.starts.lowest, sums.zone.value)


def _conditions(
    criteria: Criteria, strategies: dict[Hashable, Strategy]
) -> Iterator[tuple[str, str]]:
    """Yield each of the trial's conditions, after the name of its argument."""
    for condition in criteria.values():
        yield "eligible", condition
    for strategy in strategies.values():
        if strategy.when is not None:
            yield "when", strategy.when
        if strategy.excused is not None:
            yield "excused", strategy.excused


# From person-trials to clones


def _clone_and_censor(
    histories: _EligibleHistories, predictors: Predictors, design: TrialOptions
) -> Partitions[CloneCohort]:
    """Clone each person-trial for each strategy. Observed timing takes a pass beforehand."""
    strategies = histories.strategies
    arms = histories.readers.map(HistoryReader.arm_cloners, strategies, histories.horizon)
    waits_by_arm: list[Tally | None] = [None] * len(strategies)
    if any(map(has_observed_timing, strategies.values())):
        waits_by_arm = arms.sum(tally_waiting_times)
    probabilities_by_arm: list[Array | None] = [
        start_probabilities(name, strategy, histories.levels, waits)
        for (name, strategy), waits in zip(strategies.items(), waits_by_arm, strict=True)
    ]
    return arms.map(
        CloneCohort.of,
        probabilities_by_arm,
        histories.columns,
        predictors.columns,
        bool(design.weight_baseline),
    )


# From clones to models


def _set_up_models(
    histories: _EligibleHistories,
    cloned: Partitions[CloneCohort],
    predictors: Predictors,
    arguments: TrialArguments,
) -> Analysis:
    """Check and count the clones in one pass, and then learn the outcome and the weight models."""
    columns = histories.columns
    design = arguments.design
    drafts = _draft_weights(histories, cloned)

    # What a guessed prior treatment affects is worked out only if the guess is doubtful.
    reason_for_doubt = histories.period_sums.prior_guesses.reason_for_doubt(histories.levels)
    guess_uses = []
    if reason_for_doubt is not None:
        guess_uses = [
            histories.readers.map(HistoryReader.prior_guess_uses),
            cloned.map(_guess_uses),
        ]
    # The design's checks return nothing. They are listed so that they share this pass.
    clone_sums, weight_sums, attrition, flow, _, *guess_use_sums = totals(
        [
            cloned.map(CloneCohort.sums),
            drafts.map(sum_drafts, columns.weight_builders),
            histories.readers.map(HistoryReader.attrition_counts),
            cloned.map(FlowCounts.of, drafts, predictors, histories.causes, histories.horizon),
            cloned.map(check_trial_design, columns.has_iptw, _is_order_known(histories)),
            *guess_uses,
        ]
    )
    notes = []
    if reason_for_doubt is not None:
        uses: PriorGuessUses = add(*guess_use_sums)
        diagnostics = uses.diagnostics(histories.levels, reason_for_doubt, columns.has_iptw)
        notes += issue_diagnostics(diagnostics)

    shared_clusters = shared_cluster_labels(cloned, clone_sums.clusters)
    cohorts = cloned.map(CloneCohort.final_cohort, clone_sums.types, shared_clusters)
    outcome = _outcome_definition(histories, clone_sums, arguments.options)
    # Nothing varies within a clone, whose covariates are those of its time zero.
    adjusted_for = set(predictors.columns)
    plans = plan_weights(columns.weight_builders, weight_sums, outcome, adjusted_for)
    period_cohorts = _with_common_types(weight_cohorts(plans, drafts))
    request = RegressionRequest(cohorts, predictors, outcome)
    analysis = learn_models(request, plans, drafts, period_cohorts)

    if not design.weight_baseline:
        start_sums = cloned.sum(TrialStartSums.of, cohorts, predictors.columns)
        diagnostics = unadjusted_baseline_diagnostics(analysis, start_sums, columns.times.start)
        notes += issue_diagnostics(diagnostics)
    analysis.notes = notes
    analysis.protocol = describe_trial(
        analysis,
        flow,
        weight_plans=plans,
        attrition=attrition_table(attrition, columns.criteria, design.trials),
        strategies=histories.strategies,
        columns=columns,
        options=design,
        subset=arguments.subset,
        horizon=histories.horizon,
        days_in_period=histories.days_in_period,
    )
    return analysis


def _draft_weights(
    histories: _EligibleHistories, cloned: Partitions[CloneCohort]
) -> Partitions[list[Any]]:
    """Let each kind of weight read the trial.

    An IPCW without a status takes a missing outcome for a loss. But if all outcomes are missing in
    the study's last period, the study has simply ended. Finding that out takes a pass.
    """
    columns = histories.columns
    any_outcome_in_final_period = True
    if histories.any_missing_outcome and columns.outcome.has_ipcw_without_status:
        any_outcome_in_final_period = cloned.sum(CloneCohort.has_outcome_in_final_period)
    return cloned.map(_drafts, columns.weight_builders, any_outcome_in_final_period)


def _drafts(
    cloned: CloneCohort, builders: list[WeightBuilder], any_outcome_in_final_period: bool
) -> list[Any]:
    trial = replace(cloned.trial, any_outcome_in_final_period=any_outcome_in_final_period)
    return draft_weights(trial, trial.periods.grid, builders)


def _with_common_types(cohorts: list[Partitions[Cohort]]) -> list[Partitions[Cohort]]:
    """Give each weight model's columns the same types in all partitions. This takes a pass."""
    if not cohorts:
        return []
    types_by_model = totals([cohort.map(_column_types) for cohort in cohorts])
    return [
        cohort.map(_with_column_types, types)
        for cohort, types in zip(cohorts, types_by_model, strict=True)
    ]


def _column_types(cohort: Cohort) -> dict[str, ColumnType]:
    return column_types(cohort.table)


def _with_column_types(cohort: Cohort, types: dict[str, ColumnType]) -> Cohort:
    return replace(cohort, table=conform_table(cohort.table, types))


def _guess_uses(cloned: CloneCohort) -> PriorGuessUses:
    return PriorGuessUses.in_trial(cloned.history, cloned.trial)


def _is_order_known(histories: _EligibleHistories) -> bool:
    """Whether an event in a first treated period is known to have come after the treatment.

    It is if the user says so, or if the data record times that are finer than the periods.
    """
    if histories.columns.treatment.ties == "treatment" or histories.is_from_records:
        return True
    return histories.times.stop is not None and histories.period_sums.offsets.any_rounded_change


def _outcome_definition(
    histories: _EligibleHistories, sums: CloneSums, options: ModelOptions
) -> OutcomeDefinition:
    """Describe the outcome model's left-hand side. Its time runs from each clone's time zero."""
    columns = histories.columns
    times = histories.times
    if times.calendar is None:
        unit = None
        time_name = times.stop or "time"
    else:
        unit = times.calendar.unit
        time_name = f"{unit}s"

    n_intervals = int(sums.periods_at_risk.highest)
    grid = TimeGrid(size=n_intervals, max_time=0.0, width=times.period_width, unit=unit)
    last_end = float(grid.ends(np.array([n_intervals - 1]))[0])
    return OutcomeDefinition(
        follow_up=time_name,
        status=columns.outcome.status,
        causes=histories.causes,
        grid=replace(grid, max_time=last_end),
        roles={
            "weights": columns.sampling_weights,
            "freq_weights": [],
            "groups": [] if columns.groups is None else [columns.groups],
            "ids": [],
            "entry": [],
        },
        link=options.link,
        engine=options.engine,
    )
