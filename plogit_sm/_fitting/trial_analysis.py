"""A target trial's arguments become an analysis whose rows are clones."""

import functools
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.cohort import Cohort, cluster_codes
from .._data.columns import Table, Values, as_frame, clean, encode, is_missing
from .._data.conditions import read_condition, read_status, select_rows
from .._data.expressions import Expression
from .._data.followup import FollowUp, People, competing_causes, indicator, positive
from .._data.gaps import drop_incomplete
from .._data.grid import Grid, in_days, is_whole
from .._data.known_weights import apply_row_weights
from .._data.messages import announce, check_option, counted, ids_text, rows_text, text
from .._data.reading import Options, Outcome
from .._data.source import Source
from .._engine.arrays import Array, run_starts
from .._engine.links import LINKS
from .._progress import working
from .._terms.regression import Regression, TermReader
from .._trials.clones import Clones, Treatment, Trial, clone
from .._trials.periods import Periods, mark_treated, read_periods
from .._types import Column, Data, Namespace, Subset
from ..exceptions import DataWarning
from ..strategy import Strategy
from ..weights._base import Request
from .analysis import ENGINES, Analysis, add_weight_models, listed_weights
from .trial_audit import describe_trial, design_findings

_RESERVED = ("arm", "trial", "time")
# Conditions may read the treatment of the period before, unless the data use the name.
_PREVIOUS = "previous"


@dataclass(frozen=True)
class TrialOptions:
    """The keywords that only a trial has, as the user gave them."""

    start: Column | None
    stop: Column | None
    treatment: Column | None
    treated_from: Column | None
    eligible: Column | None
    trials: Any
    strategies: Any
    weight_baseline: bool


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
    source = Source(as_frame(data))
    treatment = _name_columns(source, design)
    ids = source.column("ids", options.ids, as_labels=True)
    start, stop = source.column("start", design.start), source.column("stop", design.stop)
    _select(source, subset, namespace, ids, {start, stop})
    if re.search(r"(?<![\w.'\"])time(?![\w'\"(])", formula):
        raise ValueError(
            'The formula has time. Terms in it go in time_model=, as "arm * rcs(time)".'
        )
    left, terms = source.formula(formula, namespace)
    if len(left) != 1:
        raise ValueError(f'The formula must be "event ~ covariates", not {formula!r}.')
    status = read_status(source, "event", left[0], namespace)
    reader = TermReader(source, namespace, Expression.of_column(stop or "time"), status)
    predictors = reader.predictors(terms, options.time_model, options.by, options.strata)
    if treatment in predictors.columns:
        raise ValueError(f"The treatment {treatment!r} is in the outcome model. Write arm instead.")
    given = listed_weights(options.weights, len(source.index))
    requests = sorted(
        (w for w in given if isinstance(w, Request)), key=lambda w: not w._at_baseline
    )
    builders = [(own._label, own._register_trial(reader, treatment)) for own in requests]
    if sum(own._at_baseline for own in requests) > 1:
        raise ValueError("A trial has one treatment, and takes one IPTW.")
    sampling = [str(source.column("weights", w)) for w in given if not isinstance(w, Request)]
    groups = source.column("groups", options.groups, as_labels=True)
    eligible = design.eligible
    if not isinstance(eligible, str | None):
        eligible = source.column("eligible", eligible)

    horizon = _horizon(options)
    everywhere = [ids, start, stop, status, groups, *sampling, *source.made_from]
    cause, causes = _read_events(source, status, options, ids, [n for n in everywhere if n])
    periods = read_periods(
        source,
        cause,
        ids=ids,
        start=start,
        stop=stop,
        interval=options.interval,
        most=horizon if eligible is None else None,
    )
    if design.treated_from is not None:
        mark_treated(
            periods,
            str(design.treated_from if isinstance(design.treated_from, str) else "treated_from"),
        )
    history = Treatment.read(periods, treatment)
    strategies = _strategies(design.strategies, history)
    if "arm" not in predictors.columns and (predictors.by is None or len(strategies) > 1):
        by_arm = predictors.by is not None
        predictors = replace(predictors, by=predictors.by or "arm", by_arm=by_arm)

    conditions = [eligible, *(code for s in strategies.values() for code in (s.when, s.excused))]
    if _PREVIOUS not in source.names and any(_PREVIOUS in code for code in conditions if code):
        periods.made[_PREVIOUS] = pd.Index(history.levels).to_numpy()[history.previous]
        source.frame[_PREVIOUS] = periods.made[_PREVIOUS][0]
    holds = functools.cache(lambda role, code: periods.holds(role, code, namespace)[0])
    begin = _trial_starts(
        periods, _eligible(periods, eligible, treatment, namespace), design.trials
    )
    end = periods.bounds[1:][periods.person[begin]].astype(np.int32)
    end = end if horizon is None else np.minimum(end, begin + min(horizon, len(periods)))
    clones, binding = clone(strategies, begin, end, history, holds)
    cohort, owner = _clone_cohort(
        periods, clones, _arm_column(strategies, clones), predictors.columns, sampling, groups
    )
    if not across.anywhere(cohort.follow_up.cause * cohort.weight):
        raise ValueError(f"There are no events: {status!r} marks none while a clone is followed.")

    size = int(across.highest(cohort.follow_up.stop))
    grid = Grid(size, 0.0, periods.width)
    grid = replace(grid, limit=float(grid.ends(np.array([size - 1]))[0]))
    roles = {
        "weights": sampling,
        "freq_weights": [],
        "groups": [groups] if groups else [],
        "ids": [],
        "entry": [],
    }
    outcome = Outcome(stop or "time", status, causes, grid, roles, options.link, options.engine)
    regression = Regression.learn(predictors, outcome, cohort)
    analysis = Analysis(regression.spec, cohort, regression.design, notes=source.notes)
    lost = np.zeros(len(periods), dtype=bool)
    trial = Trial(
        periods,
        history,
        strategies,
        clones,
        binding,
        owner,
        start,
        bool(design.weight_baseline),
        lost,
    )
    add_weight_models(analysis, builders, trial)
    analysis.protocol = describe_trial(analysis, trial, eligible, design.trials, horizon)
    analysis.notes += announce(
        design_findings(analysis, trial, weighted=any(w._at_baseline for w in requests))
    )
    return analysis


def _name_columns(source: Source, design: TrialOptions) -> str:
    """Give the columns that a trial makes their names, and return that of the treatment."""
    if (design.treatment is None) == (design.treated_from is None):
        raise TypeError("Give treatment=, its value in each row, or else treated_from=, its start.")
    made = [*_RESERVED, *["treated"] * (design.treated_from is not None)]
    if taken := [name for name in made if name in source.names]:
        raise ValueError(
            f"The data have a column called {taken[0]!r}, a name that a trial needs for its own. "
            f'Rename it, as with .rename(columns={{"{taken[0]}": "{taken[0]}_"}}).'
        )
    if design.treated_from is not None and isinstance(design.treated_from, str):
        source.require(design.treated_from)
    elif design.treated_from is not None:
        source.frame["treated_from"] = source.aligned("treated_from", design.treated_from).array
    for name in made:
        if name != "time":
            source.frame[name] = np.zeros(len(source.rows), dtype=np.int8)
    return source.column("treatment", design.treatment) or "treated"


def _select(
    source: Source, subset: Subset, namespace: Namespace, ids: str | None, clocks: set[str | None]
) -> None:
    if subset is not None:
        selected, missing = select_rows(source, subset, namespace)
        if across.anywhere(missing):
            dropped = counted(across.count(missing), "row")
            source.notes.append(f"Dropped {dropped} where subset is missing.")
        by_time = isinstance(subset, str) and clocks.issuperset(
            read_condition(source, subset, namespace)[1]
        )
        if ids is not None and not by_time:
            labels = source.require(ids)
            split = labels[~selected & labels.isin(labels[selected])].unique()
            if across.anywhere(len(split)):
                raise ValueError(
                    f"subset keeps only some of the rows of {ids_text(split)}, which would cut "
                    "their histories. Choose the periods that start a trial with eligible=."
                )
        source.keep(selected)
    if not across.anywhere(len(source.rows)):
        raise ValueError("There are no rows to fit. Check the data, and subset= if you gave one.")
    across.leave_if(not len(source.rows))


def _horizon(options: Options) -> int | None:
    """Return the number of periods for which a trial runs."""
    horizon, width = (
        positive("horizon", options.horizon),
        positive("interval", options.interval) or 1,
    )
    if horizon is not None and not (horizon >= width / 2 and is_whole(np.array([horizon / width]))):
        raise ValueError(
            f"horizon={text(horizon)} must be a multiple of the period, {text(width)}."
        )
    return None if horizon is None else round(horizon / width)


def _read_events(
    source: Source, status: str, options: Options, ids: str | None, required: list[str]
) -> tuple[Array, list[Hashable] | None]:
    """Read each row's cause. Only a person with one row can be dropped for a missing value."""
    check_option("missing", options.missing, ("drop", "raise"))
    if ids is None:
        doubts = drop_incomplete(source, options.missing, status, None)
        source.notes += announce((doubt, DataWarning) for doubt in doubts)
        across.leave_if(not len(source.rows))
    table = Table({}, source.frame.index)
    for name in required:
        if across.anywhere(missing := is_missing(source.require(name))):
            raise ValueError(
                f"{name!r} is missing in {rows_text(table.index, missing)}. A history cannot have "
                "holes: fill them in, or leave those people out."
            )
    table.add(status, source.require(status))
    levels = encode(table.columns[status])[1]
    numbered = 0 in levels and all(isinstance(level, int | float) for level in levels)
    if options.censored is None and not (numbered and max(levels) > 1):
        return indicator("The event", status, table, status in source.made_from, trial=True), None
    if options.link != "logit":
        raise ValueError(
            f"link={options.link!r} is for one kind of event, but {status!r} has several."
        )
    return competing_causes(status, table, options.censored)


def _strategies(given: Any, treatment: Treatment) -> dict[Hashable, Strategy]:
    if isinstance(given, str):
        check_option("strategies", given, ("per-protocol", "itt"))
        return {level: Strategy(level, sustain=given != "itt") for level in treatment.levels}
    if (
        not isinstance(given, Mapping)
        or not given
        or not all(isinstance(own, Strategy) for own in given.values())
    ):
        raise TypeError(
            'strategies must be "per-protocol", "itt", or a dict such as {"always": Strategy(1), '
            '"never": Strategy(0)}.'
        )
    return {name: given[name] for name in encode(np.fromiter(given, object, len(given)))[1]}


def _eligible(
    periods: Periods, code: str | None, treatment: str, namespace: Namespace
) -> Array | None:
    if code is None:
        return None
    eligible, reads = periods.holds("eligible", code, namespace)
    if treatment in reads:
        doubt = (
            f"eligible reads {treatment!r}, which in a trial's first period is what the arms "
            f'compare. For those not yet treated, write "{_PREVIOUS} == 0": the period before.'
        )
        periods.source.notes += announce([(doubt, DataWarning)])
    return eligible


def _trial_starts(periods: Periods, eligible: Array | None, kept: Any) -> Array:
    begin = periods.bounds[:-1] if eligible is None else eligible.nonzero()[0]
    if isinstance(kept, str):
        check_option("trials", kept, ("first",))
        begin = begin[run_starts(periods.person[begin])]
    elif kept is not None:
        wanted = np.array(
            [in_days(start) for start in np.ravel(list(kept) if np.iterable(kept) else kept)], float
        )
        if not across.anywhere(periods.lag) and not is_whole(wanted / periods.width):
            raise ValueError(
                f"trials must be starts of periods: multiples of {text(periods.width)}."
            )
        starts, wanted = (np.round(t / periods.width, 6) for t in (periods.starts(begin), wanted))
        begin = begin[np.isin(starts, wanted)]
    if not across.anywhere(len(begin)):
        raise ValueError("Nobody is eligible for any trial. Check eligible= and trials=.")
    across.leave_if(not len(begin))
    return begin.astype(np.int32)


def _arm_column(strategies: Mapping[Hashable, Strategy], clones: Clones) -> Values:
    """Arms called 0 and 1 are numbers, as a treatment would be; any others are a factor."""
    names = list(strategies)
    if names == [0, 1]:
        return clones.arm.astype(np.int64)
    return pd.Categorical.from_codes(clones.arm, pd.Index(names, tupleize_cols=False))


def _clone_cohort(
    periods: Periods,
    clones: Clones,
    arm: Values,
    columns: list[str],
    sampling: list[str],
    groups: str | None,
) -> tuple[Cohort, Array]:
    """Freeze the columns at each clone's start. Also return a clone of each person."""
    for name in filter(None, [*sampling, groups]):
        column = clean(periods.source.require(name))
        periods.people.require_constant(repr(name), column, "It must hold for a whole person.")
    source, person = periods.rows_at(clones.start), periods.person[clones.start]
    source.frame["trial"], source.frame["arm"] = periods.starts(clones.start), arm
    names = dict.fromkeys(["arm", "trial", *columns, *sampling])
    table = periods.table(source, clones.start, names, "periods that start a trial")

    opening, owner = run_starts(person), np.zeros(len(periods.people), dtype=np.int32)
    owner[person[opening]] = opening
    codes = np.repeat(np.arange(len(opening)), np.diff(opening, append=len(person)))
    people = People(periods.people.labels[person[opening]], codes, None, opening)
    length = (clones.stop - clones.start).astype(np.int64)
    cause = periods.at_exit(periods.cause)[clones.stop - 1] * (length > 0)
    time = np.minimum(length * periods.width, periods.exit[person] - table.columns["trial"])
    follow_up = FollowUp(
        time, None, np.zeros(len(length), dtype=np.int64), length, cause.astype(np.int8)
    )
    cohort = Cohort(
        source.frame, source.index, source.rows, table, people, follow_up, np.ones(len(length))
    )
    firsts = run_starts(clones.trial)
    cohort.leads, cohort.weight_names = firsts[clones.trial], sampling
    periods.source.notes += apply_row_weights(cohort, None, sampling)
    if groups is not None:
        cohort.clusters, cohort.spanning = cluster_codes(source.require(groups), people)
    return cohort, owner
