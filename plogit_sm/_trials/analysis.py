"""A target trial's arguments become an analysis whose rows are clones.

This makes the sums over everyone that lie between the steps of `trial_rows`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from .._data.cohort import require_several_clusters
from .._data.expressions.syntax import HISTORY_FUNCTIONS
from .._data.follow_up.durations import refuse_timedelta
from .._data.follow_up.grid import TimeGrid
from .._data.options import ModelOptions, OutcomeDefinition
from .._diagnostics.fit_checks import check_analysis
from .._diagnostics.trial_design import (
    TrialStartSums,
    check_trial_design,
    unadjusted_baseline_diagnostics,
)
from .._fitting.analysis import Analysis
from .._fitting.models import learn_models
from .._fitting.reading import ENGINES
from .._formulas.learning import RegressionRequest
from .._likelihood.links import LINKS
from .._messages.arguments import check_option
from .._messages.checks import collect_notes, issue_diagnostics
from .._partitions.collection import Partitions, totals
from .._partitions.frames import read_partitions
from .._partitions.transforms import teach_condition
from .._progress import working
from .._sums import RowSample, Tally, add
from .._types import Data, Namespace, Subset
from .._weights.planning import OutcomeTerms
from ..strategy import Strategy
from .arguments import (
    TrialArguments,
    TrialColumns,
    TrialOptions,
    horizon_in_periods,
    read_strategies,
    with_arms,
)
from .clone_cohort import CloneCohort, CloneSums
from .clones import start_probabilities, starts_as_observed
from .flow_and_protocol import FlowCounts, describe_trial
from .histories.calendar import DAYS, best_unit, candidate_units
from .histories.rows import trial_causes
from .histories.timeline import anchored
from .histories.treatment import TREATED, TreatmentLevels, treatment_levels
from .other_rows import PROBED_ROWS
from .reader import HistoryReader, PeriodSums, date_fits, date_sums, observed_waits


@dataclass(frozen=True)
class _EligibleHistories:
    """Everyone's periods, with their trials' starts, and what was learnt on the way."""

    rows: Partitions[HistoryReader]
    columns: TrialColumns
    levels: TreatmentLevels
    strategies: dict[Hashable, Strategy]
    causes: list[Hashable] | None
    horizon: int | None
    has_blanks: bool
    periods: PeriodSums


@working("Cloning")
def read_trial(
    formula: str,
    data: Data,
    subset: Subset,
    options: ModelOptions,
    design: TrialOptions,
    namespace: Namespace,
) -> Analysis:
    check_option("link", options.link, LINKS)
    check_option("engine", options.engine, ENGINES)
    if design.ties is not None:
        check_option("ties", design.ties, ("event", "treatment"))
    # A row with its own end may hold all of a person's periods.
    periods_per_row = 2 if design.stop is None else 20
    given: dict[str, Any] = {
        "formula": formula,
        "subset": subset,
        "options": options,
        "design": design,
    }
    frames, given, namespace = read_partitions(data, given, namespace, periods_per_row)
    request = TrialArguments(**given, namespace=namespace)
    with collect_notes() as notes:
        analysis = _clone(_read_histories(frames, request), request)
    del frames
    analysis.notes = notes + analysis.notes
    return check_analysis(analysis)


def _read_histories(
    frames: Partitions[pd.DataFrame], request: TrialArguments
) -> _EligibleHistories:
    """Take four passes: for the columns, the times, the timeline and the periods.

    Blank outcomes, timedeltas and rows of uneven length each take one more, and dates two.
    """
    examples = None
    if any(callable(request.namespace.get(name)) for name in HISTORY_FUNCTIONS):
        examples = frames.sum(_some_rows).columns[0]
    rows = frames.map(HistoryReader.register, request, examples)
    look = rows.sum(HistoryReader.first_look)
    columns = look.columns.value
    clocks = columns.clocks
    changing: set[str] = set()
    if look.blanks.anyone and clocks.ids is not None and columns.models.losses.covariates:
        changing = rows.sum(HistoryReader.changing_covariates, clocks.ids)
    rows = rows.map(HistoryReader.keep_histories, look.blanks, changing)

    if clocks.ids is None and clocks.stop is None and clocks.start is not None:
        raise ValueError("Each row would be a person, followed for one period. Pass ids= or stop=.")
    if look.has_timedeltas:
        clocks = replace(clocks, exact=frozenset(rows.sum(HistoryReader.part_day_columns)))
    if look.has_dates:
        dated = rows.map(HistoryReader.dated)
        dates = dated.sum(date_sums)
        unit, zone = dates.unit_and_zone.value
        if unit is None and clocks.interval is None:
            units = candidate_units(dates.days_apart)
            unit = best_unit(units, dated.sum(date_fits, units))
        clocks = replace(clocks, calendar=anchored(unit or DAYS, dates.starts.lowest, zone))
        assert clocks.calendar is not None
        refuse_timedelta("interval", clocks.interval, clocks.calendar.unit)
        refuse_timedelta("horizon", request.options.horizon, clocks.calendar.unit)
    rows = rows.map(HistoryReader.read_times, clocks)
    rows = rows.map(HistoryReader.read_timeline, rows.sum(HistoryReader.time_sums))

    timeline = rows.sum(HistoryReader.timeline_sums)
    ends = timeline.ends
    if timeline.lengths is not None and timeline.lengths.are_uneven_periods:
        rows = rows.map(HistoryReader.even_out, timeline.lengths)
        ends = rows.sum(HistoryReader.ends)
    horizon = horizon_in_periods(request.options)
    outcomes = [] if timeline.outcomes is None else timeline.outcomes.labels
    causes = trial_causes(columns.models.status, outcomes, request.options)
    levels = TreatmentLevels(TREATED, [0, 1])
    if columns.treatment.since is None:
        levels = treatment_levels(columns.treatment.name, timeline.treatments)
    rows = rows.map(HistoryReader.cut_into_periods, levels, causes, float(ends.highest), horizon)

    periods = rows.sum(HistoryReader.period_sums)
    rows = rows.map(HistoryReader.make_columns, periods)
    strategies = read_strategies(request.design.strategies, levels, periods.taken)
    conditions = [("eligible", columns.eligible)]
    for strategy in strategies.values():
        conditions += [("when", strategy.when), ("excused", strategy.excused)]
    namespace = request.namespace
    for role, code in conditions:
        namespace = teach_condition(
            rows, methodcaller("rows_for", role, code), role, code, namespace
        )
    return _EligibleHistories(
        rows=rows.map(HistoryReader.start_trials, namespace),
        columns=columns,
        levels=levels,
        strategies=strategies,
        causes=causes,
        horizon=horizon,
        has_blanks=look.blanks.anyone,
        periods=periods,
    )


def _some_rows(frame: pd.DataFrame) -> RowSample:
    return RowSample.of([frame], PROBED_ROWS, np.arange(min(len(frame), PROBED_ROWS)))


def _clone(histories: _EligibleHistories, request: TrialArguments) -> Analysis:
    """Follow the clones, in one pass, and learn the models. Observed start times take another."""
    design = request.design
    columns = histories.columns
    models = columns.models
    levels = histories.levels
    strategies = histories.strategies
    arms = histories.rows.map(HistoryReader.arms, strategies, histories.horizon)
    waits: list[Tally | None] = [None] * len(strategies)
    if any(map(starts_as_observed, strategies.values())):
        waits = arms.sum(observed_waits)
    probabilities = [
        start_probabilities(name, strategy, levels, tally)
        for (name, strategy), tally in zip(strategies.items(), waits, strict=True)
    ]
    predictors = with_arms(models.predictors, len(strategies))
    weight_baseline = bool(design.weight_baseline)
    cloned = arms.map(CloneCohort.of, probabilities, columns, predictors.columns, weight_baseline)
    del arms
    seen_at_the_end = True
    if histories.has_blanks and None in models.losses.statuses:
        seen_at_the_end = cloned.sum(CloneCohort.has_outcome_at_the_end)
    drafts = cloned.map(CloneCohort.drafts, models, seen_at_the_end)

    # Dates that are finer than the periods show that the treatment came before the event.
    dated = columns.clocks.stop is not None and histories.periods.offsets.rounded
    order_known = dated or design.ties == "treatment"
    doubt = histories.periods.priors.doubt(levels)
    uses = (
        [
            histories.rows.map(HistoryReader.guess_changes_eligibility),
            cloned.map(CloneCohort.guess_uses),
        ]
        if doubt
        else []
    )
    clones, weights, flow, _checked, *uses_found = totals(
        [
            cloned.map(CloneCohort.sums),
            drafts.map(models.builders.sums),
            cloned.map(FlowCounts.of, drafts, predictors, histories.causes, histories.horizon),
            cloned.map(check_trial_design, models.has_iptw, order_known),
            *uses,
        ]
    )
    notes = []
    if doubt is not None:
        notes += issue_diagnostics(add(*uses_found).findings(levels, doubt, models.has_iptw))
    shared_clusters = None
    if clones.clusters is not None:
        require_several_clusters(clones.clusters)
        shared_clusters = cloned.shared_clusters(clones.clusters.values)
    cohorts = cloned.map(CloneCohort.typed_cohort, clones.types, shared_clusters)
    outcome = _outcome(histories, clones, request.options)
    plans = models.builders.plans(weights, OutcomeTerms(outcome, predictors.columns, set()))
    analysis = learn_models(
        RegressionRequest(cohorts, predictors, outcome), drafts, plans, new_columns=True
    )
    if not weight_baseline:
        baseline = cloned.sum(TrialStartSums.of, cohorts, predictors.columns)
        notes += issue_diagnostics(
            unadjusted_baseline_diagnostics(analysis, baseline, columns.clocks.start)
        )
    analysis.notes = notes
    analysis.protocol = describe_trial(
        analysis, flow, strategies, columns, design, histories.horizon
    )
    return analysis


def _outcome(
    histories: _EligibleHistories, clones: CloneSums, options: ModelOptions
) -> OutcomeDefinition:
    models = histories.columns.models
    width, calendar = clones.periods.value
    grid = TimeGrid(
        int(clones.lengths.highest), 0.0, width, unit=calendar.unit if calendar else None
    )
    grid = replace(grid, max_time=float(grid.ends(np.array([grid.size - 1]))[0]))
    roles = {
        "weights": models.sampling,
        "freq_weights": [],
        "groups": [models.groups] if models.groups else [],
        "ids": [],
        "entry": [],
    }
    time_name = f"{calendar.unit}s" if calendar else histories.columns.clocks.stop or "time"
    return OutcomeDefinition(
        time_name, models.status, histories.causes, grid, roles, options.link, options.engine
    )
