"""Names every column that a trial will read, and reads the arguments that need no rows."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.columns.cleaning import encode_levels
from .._data.conditions import read_status
from .._data.expressions.expression import Expression
from .._data.expressions.syntax import parse_or_none
from .._data.follow_up.durations import positive_duration
from .._data.follow_up.grid import is_whole
from .._data.options import ModelOptions
from .._fitting.models import WeightBuilders, listed_weights
from .._formulas.regression import PredictorReader, Predictors
from .._messages.arguments import check_option
from .._messages.formatting import format_value
from .._types import Column, Namespace, Subset
from .._weights.planning import WeightRequest
from ..strategy import Strategy
from .histories.padding import LossColumns
from .histories.rows import apply_subset
from .histories.source import PREVIOUS, TrialSource
from .histories.timeline import TimeColumns
from .histories.treatment import MISSING, TREATED, TreatmentColumns, TreatmentLevels
from .weights.loss import LossBuilder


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


@dataclass(frozen=True)
class TrialArguments:
    """All of a trial's arguments but its data."""

    formula: str
    subset: Subset
    options: ModelOptions
    design: TrialOptions
    namespace: Namespace


@dataclass
class TrialModels:
    """The outcome's model and the weights, with their columns registered but not yet read."""

    status: str
    predictors: Predictors
    builders: WeightBuilders
    has_iptw: bool
    sampling: list[str]
    groups: str | None
    losses: LossColumns


@dataclass(frozen=True)
class TrialColumns:
    """The columns behind a trial's arguments. A subset that ``cuts_time`` reads only the time."""

    clocks: TimeColumns
    treatment: TreatmentColumns
    models: TrialModels
    eligible: str | None
    cuts_time: bool


def register_columns(source: TrialSource, request: TrialArguments) -> TrialColumns:
    """This also leaves out the people whom a subset does not select."""
    options = request.options
    design = request.design
    namespace = request.namespace
    clocks = TimeColumns(
        ids=source.register_column("ids", options.ids, as_labels=True),
        start=source.register_column("start", design.start),
        stop=source.register_column("stop", design.stop),
        interval=options.interval,
    )
    source.ids = clocks.ids
    cuts_time = apply_subset(source, request.subset, clocks, namespace)
    treatment = _register_treatment(source, design, namespace)
    models = _register_models(source, request.formula, options, clocks, treatment.name, namespace)
    eligible = design.eligible
    if not isinstance(eligible, str | None):
        eligible = source.register_column("eligible", eligible)
    source.refuse_ambiguous(
        [*source.required_columns, *source.optional_columns, *source.label_columns]
    )
    return TrialColumns(clocks, treatment, models, eligible, cuts_time)


def _register_treatment(
    source: TrialSource, design: TrialOptions, namespace: Namespace
) -> TreatmentColumns:
    """Name the treatment's columns, and reserve the names that the trial supplies."""
    if (design.treatment is None) == (design.treated_from is None):
        raise TypeError("Give treatment=, its value in each row, or else treated_from=, its start.")
    name = source.register_column("treatment", design.treatment) or TREATED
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
    needed = dict(source.required_columns)
    name = source.register_column(role, given)
    source.required_columns = needed
    return name


def _register_models(
    source: TrialSource,
    formula: str,
    options: ModelOptions,
    clocks: TimeColumns,
    treatment: str,
    namespace: Namespace,
) -> TrialModels:
    if re.search(r"(?<![\w.'\"])time(?![\w'\"(])", formula.partition("~")[2]):
        raise ValueError(
            'The formula has time. Terms in it go in time_model=, as "arm * rcs(time)". For a '
            "column of yours with that name, write Q('time')."
        )
    left, terms = source.register_formula(formula, namespace)
    if len(left) != 1:
        raise ValueError(f'The formula must be "event ~ covariates", not {formula!r}.')
    status = read_status(source, "event", left[0], namespace)
    follow_up = Expression("time", []) if clocks.stop is None else Expression.of_column(clocks.stop)
    reader = PredictorReader(source, namespace, follow_up, status)
    for column in (options.by, options.strata):
        if isinstance(column, str) and column not in source.names:
            source.declare(parse_or_none(column), namespace)
    predictors = reader.predictors(terms, options.time_model, options.by, options.strata)
    if treatment in predictors.columns:
        raise ValueError(f"The treatment {treatment!r} is in the outcome model. Write arm instead.")

    given = listed_weights(options.weights, len(source.index))
    requests = [weights for weights in given if isinstance(weights, WeightRequest)]
    requests.sort(key=lambda request: not request._at_baseline)
    n_iptw = sum(request._at_baseline for request in requests)
    builders = [(r._label, r._register_trial(reader, treatment)) for r in requests]
    if n_iptw > 1:
        raise ValueError("A trial has one treatment, and takes one IPTW.")
    sampling = [
        str(source.register_column("weights", w)) for w in given if not isinstance(w, WeightRequest)
    ]
    groups = source.register_column("groups", options.groups, as_labels=True)
    reader.refuse_outcome_in(source.columns_behind(list(source.history_terms), namespace))
    censoring = [build.censoring for _, build in builders if isinstance(build, LossBuilder)]
    markers = [model.status for model in censoring]
    covariates = [name for model in censoring for name in model.predictors.columns]
    others = [
        name for name in source.required_columns if name not in (status, *markers, *covariates)
    ]
    losses = LossColumns(markers, covariates, others)
    return TrialModels(
        status, predictors, WeightBuilders(builders), n_iptw > 0, sampling, groups, losses
    )


def horizon_in_periods(options: ModelOptions) -> int | None:
    horizon = positive_duration("horizon", options.horizon)
    width = positive_duration("interval", options.interval) or 1
    if horizon is None:
        return None
    if horizon < width / 2 or not is_whole(np.array([horizon / width])):
        raise ValueError(
            f"horizon={format_value(horizon)} must be a multiple of the period, {format_value(width)}."
        )
    return round(horizon / width)


def read_strategies(
    given: Any, levels: TreatmentLevels, taken: set[int]
) -> dict[Hashable, Strategy]:
    """``taken`` has the codes of the treatments that anyone takes during follow-up."""
    if isinstance(given, str):
        check_option("strategies", given, ("per-protocol", "itt"))
        labels = levels.labels
        if labels != [0, 1]:
            labels = [labels[code] for code in sorted(taken - {MISSING})]
        return {label: Strategy(label, sustain=given != "itt") for label in labels}
    if (
        not isinstance(given, Mapping)
        or not given
        or not all(isinstance(strategy, Strategy) for strategy in given.values())
    ):
        raise TypeError(
            'strategies must be "per-protocol", "itt", or a dict such as {"always": Strategy(1), '
            '"never": Strategy(0)}.'
        )
    names = encode_levels(np.fromiter(given, object, len(given)))[1]
    return {name: given[name] for name in names}


def with_arms(predictors: Predictors, n_strategies: int) -> Predictors:
    """Give each arm a model of its own, unless the formula says how arms differ."""
    if "arm" in predictors.columns or (predictors.by is not None and n_strategies == 1):
        return predictors
    return replace(predictors, by=predictors.by or "arm", by_arm=predictors.by is not None)
