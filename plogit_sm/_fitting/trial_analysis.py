"""A target trial's arguments become an analysis whose rows are clones."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data import syntax
from .._data.cohort import Cohort, cluster_codes
from .._data.columns import Table, Values, as_frame, encode
from .._data.conditions import read_status
from .._data.expressions import Expression
from .._data.followup import FollowUp, People, positive
from .._data.grid import Grid, is_whole, refuse_timedelta
from .._data.known_weights import apply_row_weights, row_weights
from .._data.messages import announce, check_option, text
from .._data.reading import Options, Outcome
from .._engine.arrays import Array, run_starts
from .._engine.links import LINKS
from .._progress import working
from .._terms.regression import Predictors, Regression, TermReader
from .._trials.clones import PersonTrials, Trial, make_trial
from .._trials.eligibility import eligibility_findings, guess_findings, trial_starts
from .._trials.history import History
from .._trials.padding import LossColumns
from .._trials.periods import Periods
from .._trials.reading import TreatmentColumns, read_endings, read_history
from .._trials.rows import apply_subset, keep_histories, require_complete
from .._trials.source import PREVIOUS, TrialSource
from .._trials.timeline import Clocks, read_timeline
from .._trials.treatment import MISSING, TREATED
from .._types import Column, Data, Namespace, Subset
from ..strategy import Strategy
from ..weights._base import Request, TrialBuilder
from ..weights._loss import LossBuilder
from .analysis import ENGINES, Analysis, add_weight_models, listed_weights
from .trial_audit import describe_trial
from .trial_warnings import design_findings


@dataclass(frozen=True)
class TrialOptions:
    """The keywords that only a trial has, as the user gave them."""

    start: Column | None
    stop: Column | None
    treatment: Column | None
    treated_from: Column | None
    prior_treatment: Any
    ties: str | None
    eligible: Column | None
    trials: Any
    strategies: Any
    weight_baseline: bool


@dataclass
class _Models:
    """The outcome's model and the weights, with their columns registered but not yet read."""

    status: str
    predictors: Predictors
    builders: list[tuple[str, TrialBuilder]]
    has_iptw: bool
    sampling: list[str]
    groups: str | None
    losses: LossColumns


@working("Cloning")
def read_trial(
    data: Data,
    options: Options,
    formula: str,
    subset: Subset,
    design: TrialOptions,
    namespace: Namespace,
) -> Analysis:
    check_option("link", options.link, LINKS)
    check_option("engine", options.engine, ENGINES)
    if design.ties is not None:
        check_option("ties", design.ties, ("event", "treatment"))

    # Name every column that will be read.
    source = TrialSource(as_frame(data))
    clocks = Clocks(
        ids=source.column("ids", options.ids, as_labels=True),
        start=source.column("start", design.start),
        stop=source.column("stop", design.stop),
        interval=options.interval,
    )
    source.ids = clocks.ids
    cuts_time = apply_subset(source, subset, clocks, namespace)
    treatment = _register_treatment(source, design, namespace)
    models = _register_models(source, formula, options, clocks, treatment.name, namespace)
    eligible = design.eligible
    if not isinstance(eligible, str | None):
        eligible = source.column("eligible", eligible)
    source.refuse_ambiguous([*source.used, *source.optional, *source.labels])

    # Read each person's whole history, before anything chooses among its periods.
    keep_histories(
        source,
        clocks,
        status=models.status,
        treatment=None if treatment.since else treatment.name,
        losses=models.losses,
        cuts_time=cuts_time,
        options=options,
    )
    require_complete(source, [clocks.ids, clocks.start, clocks.stop])
    require_complete(source, [models.groups, *models.sampling])
    timeline = read_timeline(source, clocks, source.selected)
    refuse_timedelta("horizon", options.horizon, timeline.unit)
    horizon = _horizon_in_periods(options)
    outcomes = read_endings(source, timeline, models.status, models.losses, options)
    most = horizon if eligible is None else None
    history = read_history(
        source, timeline, clocks, treatment, outcomes, most=most, namespace=namespace
    )
    history.make_columns([*source.used, *source.optional])

    # Start the trials, and follow their clones.
    strategies = _strategies(design.strategies, history)
    starts = trial_starts(history, eligible, design.trials)
    interval_given = options.interval is not None
    source.notes += announce(
        eligibility_findings(history, eligible, starts, timeline, interval_given)
    )
    del timeline
    if not across.anywhere(len(starts)):
        raise ValueError(_nobody_eligible(history, eligible))
    across.leave_if(not len(starts))
    trial = make_trial(
        history,
        strategies,
        _person_trials(history.periods, starts, horizon, models),
        start_column=clocks.start,
        weight_baseline=bool(design.weight_baseline),
    )
    source.notes += announce(
        guess_findings(history, trial, eligible, design.trials, has_iptw=models.has_iptw)
    )

    analysis = _clone_analysis(trial, models, outcomes.causes, clocks, options)
    add_weight_models(analysis, models.builders, trial)
    analysis.protocol = describe_trial(analysis, trial, treatment, eligible, design.trials, horizon)
    # Dates that are finer than the periods show that the treatment came before the event.
    dated = clocks.stop is not None and history.periods.rounded
    order_known = dated or design.ties == "treatment"
    analysis.notes += announce(
        design_findings(analysis, trial, has_iptw=models.has_iptw, order_known=order_known)
    )
    return analysis


def _register_treatment(
    source: TrialSource, design: TrialOptions, namespace: Namespace
) -> TreatmentColumns:
    """Name the treatment's columns, and reserve the names that the trial supplies."""
    if (design.treatment is None) == (design.treated_from is None):
        raise TypeError("Give treatment=, its value in each row, or else treated_from=, its start.")
    name = source.column("treatment", design.treatment) or TREATED
    since = _column_with_blanks(source, "treated_from", design.treated_from)
    prior = design.prior_treatment
    prior_column = prior if isinstance(prior, str) and prior in source.names else None
    if np.ndim(prior):
        prior_column = _column_with_blanks(source, "prior_treatment", prior)
        prior = None
    for supplied in ["arm", "trial"] if since is None else ["arm", "trial", TREATED]:
        source.supply(supplied)
    source.refuse_ambiguous([column for column in (since, prior_column) if column])
    if PREVIOUS not in source.names:
        source.supply(PREVIOUS)
    return TreatmentColumns(name, since, prior, prior_column, design.ties)


def _column_with_blanks(source: TrialSource, role: str, given: Column | None) -> str | None:
    """Register a column whose missing values mean something, and so drop no row."""
    needed = dict(source.used)
    name = source.column(role, given)
    source.used = needed
    return name


def _register_models(
    source: TrialSource,
    formula: str,
    options: Options,
    clocks: Clocks,
    treatment: str,
    namespace: Namespace,
) -> _Models:
    if re.search(r"(?<![\w.'\"])time(?![\w'\"(])", formula.partition("~")[2]):
        raise ValueError(
            'The formula has time. Terms in it go in time_model=, as "arm * rcs(time)". For a '
            "column of yours with that name, write Q('time')."
        )
    left, terms = source.formula(formula, namespace)
    if len(left) != 1:
        raise ValueError(f'The formula must be "event ~ covariates", not {formula!r}.')
    status = read_status(source, "event", left[0], namespace)
    follow_up = Expression("time", []) if clocks.stop is None else Expression.of_column(clocks.stop)
    reader = TermReader(source, namespace, follow_up, status)
    for column in (options.by, options.strata):
        if isinstance(column, str) and column not in source.names:
            source.declare(syntax.parse_or_none(column), namespace)
    predictors = reader.predictors(terms, options.time_model, options.by, options.strata)
    if treatment in predictors.columns:
        raise ValueError(f"The treatment {treatment!r} is in the outcome model. Write arm instead.")

    given = listed_weights(options.weights, len(source.index))
    requests = [weights for weights in given if isinstance(weights, Request)]
    requests.sort(key=lambda request: not request._at_baseline)
    n_iptw = sum(request._at_baseline for request in requests)
    builders = [(r._label, r._register_trial(reader, treatment)) for r in requests]
    if n_iptw > 1:
        raise ValueError("A trial has one treatment, and takes one IPTW.")
    sampling = [str(source.column("weights", w)) for w in given if not isinstance(w, Request)]
    groups = source.column("groups", options.groups, as_labels=True)
    reader.refuse_outcome_in(source.columns_behind(list(source.history_terms), namespace))
    censoring = [build.censoring for _, build in builders if isinstance(build, LossBuilder)]
    markers = [model.status for model in censoring]
    covariates = [name for model in censoring for name in model.predictors.columns]
    others = [name for name in source.used if name not in (status, *markers, *covariates)]
    losses = LossColumns(markers, covariates, others)
    return _Models(status, predictors, builders, n_iptw > 0, sampling, groups, losses)


def _horizon_in_periods(options: Options) -> int | None:
    horizon = positive("horizon", options.horizon)
    width = positive("interval", options.interval) or 1
    if horizon is None:
        return None
    if horizon < width / 2 or not is_whole(np.array([horizon / width])):
        raise ValueError(
            f"horizon={text(horizon)} must be a multiple of the period, {text(width)}."
        )
    return round(horizon / width)


def _strategies(given: Any, history: History) -> dict[Hashable, Strategy]:
    if isinstance(given, str):
        check_option("strategies", given, ("per-protocol", "itt"))
        levels = history.treatment.levels.labels
        if levels != [0, 1]:
            taken = across.union(history.treatment.taken[history.periods.followed])
            levels = [levels[code] for code in taken if code != MISSING]
        return {level: Strategy(level, sustain=given != "itt") for level in levels}
    if (
        not isinstance(given, Mapping)
        or not given
        or not all(isinstance(strategy, Strategy) for strategy in given.values())
    ):
        raise TypeError(
            'strategies must be "per-protocol", "itt", or a dict such as {"always": Strategy(1), '
            '"never": Strategy(0)}.'
        )
    with across.alone():
        names = encode(np.fromiter(given, object, len(given)))[1]
    return {name: given[name] for name in names}


def _nobody_eligible(history: History, eligible: str | None) -> str:
    message = "Nobody is eligible for any trial. Check eligible= and trials=."
    if eligible is not None and history.reads_prior(history.reads(eligible)):
        message += " The treatment before a person's first row comes from prior_treatment=."
    return message


def _person_trials(
    periods: Periods, starts: Array, horizon: int | None, models: _Models
) -> PersonTrials:
    ends = periods.bounds[1:][periods.person[starts]].astype(np.int32)
    if horizon is not None:
        ends = np.minimum(ends, starts + min(horizon, len(periods)))
    for name in filter(None, [*models.sampling, models.groups]):
        periods.require_constant(name, repr(name), "It must hold for a whole person.")
    weight = np.ones(len(starts))
    for name in models.sampling:
        series = periods.source.require(name).iloc[periods.row[starts]]
        table = Table({}, series.index)
        table.add(name, series)
        weight *= row_weights("weights", name, table)
    return PersonTrials(starts, ends, weight)


def _clone_analysis(
    trial: Trial, models: _Models, causes: list[Hashable] | None, clocks: Clocks, options: Options
) -> Analysis:
    """Set up the outcome's model, with a row for each clone."""
    periods = trial.periods
    predictors = models.predictors
    if "arm" not in predictors.columns and (predictors.by is None or len(trial.strategies) > 1):
        by_arm = predictors.by is not None
        predictors = replace(predictors, by=predictors.by or "arm", by_arm=by_arm)
    cohort = _clone_cohort(trial, predictors.columns, models)
    if not across.anywhere(cohort.follow_up.cause * cohort.weight):
        raise ValueError(
            f"There are no events: {models.status!r} marks none while a clone is followed."
        )
    grid = Grid(
        int(across.highest(cohort.follow_up.stop)), 0.0, periods.width, unit=periods.grid.unit
    )
    grid = replace(grid, limit=float(grid.ends(np.array([grid.size - 1]))[0]))
    roles = {
        "weights": models.sampling,
        "freq_weights": [],
        "groups": [models.groups] if models.groups else [],
        "ids": [],
        "entry": [],
    }
    time_name = clocks.stop or "time"
    if periods.calendar is not None:
        time_name = f"{periods.calendar.unit}s"
    outcome = Outcome(time_name, models.status, causes, grid, roles, options.link, options.engine)
    regression = Regression.learn(predictors, outcome, cohort)
    return Analysis(regression.spec, cohort, regression.design, notes=periods.source.notes)


def _arm_column(trial: Trial) -> Values:
    """Arms called 0 and 1 are numbers, as a treatment would be; any others are a factor."""
    names = list(trial.strategies)
    if names == [0, 1]:
        return trial.clones.arm.astype(np.int64)
    return pd.Categorical.from_codes(trial.clones.arm, pd.Index(names, tupleize_cols=False))


def _clone_cohort(trial: Trial, columns: list[str], models: _Models) -> Cohort:
    """Freeze the columns at each clone's start."""
    periods = trial.periods
    clones = trial.clones
    source = periods.rows_at(clones.start)
    source.frame["trial"] = periods.starts(clones.start)
    source.frame["arm"] = _arm_column(trial)
    names = dict.fromkeys(["arm", "trial", *columns, *models.sampling])
    table = periods.table(source, clones.start, names, "periods that start a trial")

    person = periods.person[clones.start]
    opening = run_starts(person)
    codes = np.repeat(np.arange(len(opening)), np.diff(opening, append=len(person)))
    people = People(periods.people.labels[person[opening]], codes, None, opening)

    length = trial.periods_at_risk
    cause = periods.at_exit(periods.exits.cause)[clones.stop - 1] * (length > 0)
    time = np.minimum(length * periods.width, periods.exits.time[person] - table.columns["trial"])
    follow_up = FollowUp(time, None, np.zeros_like(length), length, cause.astype(np.int8))
    cohort = Cohort(
        source.frame, source.index, source.rows, table, people, follow_up, np.ones(len(length))
    )
    cohort.leads = run_starts(clones.trial)[clones.trial]
    cohort.weight_names = models.sampling
    periods.source.notes += apply_row_weights(cohort, None, models.sampling)
    if models.groups is not None:
        labels = periods.source.require(models.groups).iloc[periods.exits.row[person]]
        cohort.clusters, cohort.spanning = cluster_codes(labels, people)
    return cohort
