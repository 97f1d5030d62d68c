"""Reads a trial's arguments.

`register_columns` names every column that the trial will read, before any of their values are
read. The functions after it read the arguments that refer to no column: the horizon and the
strategies.
"""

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
from .._fitting.reading import ModelArguments, split_weights
from .._formulas.regression import PredictorReader, Predictors
from .._messages.arguments import check_option
from .._messages.formatting import format_value
from .._types import Column
from .._weights.planning import WeightBuilder, WeightRequest
from ..strategy import Strategy
from .eligibility import Criteria
from .histories.outcomes import OutcomeColumns
from .histories.padding import PresenceColumns
from .histories.rows import apply_subset
from .histories.source import CLONE_COLUMNS, PREVIOUS, TrialSource
from .histories.time_columns import TimeColumns
from .histories.treatment import MISSING_TREATMENT, TREATED, TreatmentColumns, TreatmentLevels
from .weights.loss import LossBuilder

# The bare name "time": not part of a longer name, nor an attribute, a function or quoted text.
_BARE_TIME = re.compile(r"""(?<![\w.'"])time(?![\w'"(])""")
_NAMED_CRITERIA_MESSAGE = (
    "For several criteria, eligible takes a dict that gives each criterion's name a column or a "
    'condition, as text: {"Aged 50 or more": "age >= 50"}.'
)


@dataclass(frozen=True)
class TrialOptions:
    """The keywords that only a trial has, as the user gave them to `TargetTrial.from_formula`."""

    start: Column | None
    stop: Column | None
    treatment: Column | None
    treated_from: Column | None
    prior_treatment: Any
    ties: str | None
    eligible: Column | Mapping[str, str] | None
    trials: Any
    strategies: Any
    weight_baseline: bool


@dataclass(frozen=True)
class TrialArguments(ModelArguments):
    """All of a trial's arguments but its data: those of any model, and its ``design``."""

    design: TrialOptions


@dataclass(frozen=True)
class TrialColumns:
    """A trial's arguments, once each has been resolved to the columns that it reads.

    Attributes
    ----------
    times : TimeColumns
    treatment : TreatmentColumns
    outcome : OutcomeColumns
    presence : PresenceColumns
    predictors : Predictors
        The right-hand side of the outcome model.
    weight_builders : list of WeightBuilder
        The weights to estimate, with any IPTW first.
    has_iptw : bool
    sampling_weights : list of str
        The columns of the weights that the user supplies.
    groups : str or None
        The column of the clusters.
    criteria : dict
        The eligibility criteria by name. Each is a column or a condition.
    subset_is_on_time : bool
        Whether ``subset`` reads only the time, and so may cut people's histories.
    """

    times: TimeColumns
    treatment: TreatmentColumns
    outcome: OutcomeColumns
    presence: PresenceColumns
    predictors: Predictors
    weight_builders: list[WeightBuilder]
    has_iptw: bool
    sampling_weights: list[str]
    groups: str | None
    criteria: Criteria
    subset_is_on_time: bool

    @property
    def columns_of_times(self) -> list[str]:
        """The columns that hold times or dates."""
        names = (self.times.start, self.times.stop, self.treatment.treated_from)
        return [name for name in names if name is not None]

    @property
    def person_level_columns(self) -> list[str]:
        """The columns that must have one value for each person."""
        if self.groups is None:
            return self.sampling_weights
        return [*self.sampling_weights, self.groups]


def register_columns(source: TrialSource, arguments: TrialArguments) -> TrialColumns:
    """Register the trial's columns with the source, and drop the people that ``subset`` omits."""
    options = arguments.options
    design = arguments.design
    namespace = arguments.namespace
    times = TimeColumns(
        ids=source.register_column("ids", options.ids, as_labels=True),
        start=source.register_column("start", design.start),
        stop=source.register_column("stop", design.stop),
        interval=options.interval,
    )
    source.ids = times.ids
    subset_is_on_time = apply_subset(source, arguments.subset, times, namespace)
    treatment = _register_treatment(source, design)

    status, predictors, reader = _register_outcome_model(source, arguments, times, treatment.name)
    known_weights, requests = split_weights(options.weights, len(source.index))
    builders = _register_weight_models(requests, reader, treatment.name)
    sampling_weights = [str(source.register_column("weights", given)) for given in known_weights]
    groups = source.register_column("groups", options.groups, as_labels=True)
    reader.refuse_outcome_in(source.underlying_columns(list(source.history_terms), namespace))

    loss_models = [builder.censoring for builder in builders if isinstance(builder, LossBuilder)]
    outcome = OutcomeColumns(
        status=status,
        censored=options.censored,
        loss_indicators=[model.status for model in loss_models if model.status is not None],
        has_ipcw_without_status=any(model.status is None for model in loss_models),
    )
    ipcw_covariates = [name for model in loss_models for name in model.predictors.columns]
    presence = _presence_columns(source, treatment, outcome, ipcw_covariates)

    criteria = _register_criteria(source, design.eligible)
    source.refuse_ambiguous([*source.model_columns, *source.label_columns])
    return TrialColumns(
        times=times,
        treatment=treatment,
        outcome=outcome,
        presence=presence,
        predictors=predictors,
        weight_builders=builders,
        has_iptw=any(request._at_baseline for request in requests),
        sampling_weights=sampling_weights,
        groups=groups,
        criteria=criteria,
        subset_is_on_time=subset_is_on_time,
    )


def _register_criteria(
    source: TrialSource, eligible: Column | Mapping[str, str] | None
) -> Criteria:
    """Read ``eligible``. A criterion that has no name goes by its column or its condition."""
    if eligible is None:
        return {}
    if isinstance(eligible, Mapping):
        texts = [*eligible, *eligible.values()]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise TypeError(_NAMED_CRITERIA_MESSAGE)
        return dict(eligible)
    if isinstance(eligible, list | tuple) and any(isinstance(item, str) for item in eligible):
        raise TypeError(_NAMED_CRITERIA_MESSAGE)
    if not isinstance(eligible, str):
        eligible = str(source.register_column("eligible", eligible))
    return {eligible: eligible}


def _register_treatment(source: TrialSource, design: TrialOptions) -> TreatmentColumns:
    """Register the treatment's columns, and reserve the names that the trial supplies."""
    if (design.treatment is None) == (design.treated_from is None):
        raise TypeError(
            "Give treatment=, the treatment in each row, or else treated_from=, the time at which "
            "each person started treatment. Do not give both."
        )
    name = source.register_column("treatment", design.treatment) or TREATED
    treated_from = _register_allowing_missing(source, "treated_from", design.treated_from)

    prior = design.prior_treatment
    prior_column = None
    if np.ndim(prior):
        prior_column = _register_allowing_missing(source, "prior_treatment", prior)
        prior = None
    elif isinstance(prior, str) and prior in source.names:
        prior_column = prior

    for supplied in CLONE_COLUMNS:
        source.supply(supplied)
    if treated_from is not None:
        source.supply(TREATED)
    source.refuse_ambiguous([column for column in (treated_from, prior_column) if column])
    if PREVIOUS not in source.names:
        source.supply(PREVIOUS)
    return TreatmentColumns(
        name=name,
        treated_from=treated_from,
        prior=prior,
        prior_column=prior_column,
        ties=design.ties,
    )


def _register_allowing_missing(source: TrialSource, role: str, given: Column | None) -> str | None:
    """Register a column whose missing values have a meaning, and so make no row incomplete."""
    required_before = dict(source.required_columns)
    name = source.register_column(role, given)
    source.required_columns = required_before
    return name


def _register_outcome_model(
    source: TrialSource, arguments: TrialArguments, times: TimeColumns, treatment: str
) -> tuple[str, Predictors, PredictorReader]:
    """Return the event's column, the model's right-hand side, and a reader for further models."""
    formula = arguments.formula
    options = arguments.options
    namespace = arguments.namespace
    if _BARE_TIME.search(formula.partition("~")[2]):
        raise ValueError(
            'The formula has time, but terms in time go in time_model=, as in "arm * rcs(time)". '
            "For a column of yours with that name, write Q('time')."
        )
    left, terms = source.register_formula(formula, namespace)
    if len(left) != 1:
        raise ValueError(f'The formula must be "event ~ covariates", not {formula!r}.')
    status = read_status(source, "event", left[0], namespace)

    follow_up = Expression("time", []) if times.stop is None else Expression.of_column(times.stop)
    reader = PredictorReader(source, namespace, follow_up, status)
    for column in (options.by, options.strata):
        if isinstance(column, str) and column not in source.names:
            source.supply_history_terms(parse_or_none(column), namespace)
    predictors = reader.predictors(terms, options.time_model, options.by, options.strata)
    if treatment in predictors.columns:
        raise ValueError(f"The treatment {treatment!r} is in the outcome model. Write arm instead.")
    return status, predictors, reader


def _register_weight_models(
    requests: list[WeightRequest], reader: PredictorReader, treatment: str
) -> list[WeightBuilder]:
    iptws = [request for request in requests if request._at_baseline]
    ipcws = [request for request in requests if not request._at_baseline]
    builders = [request._register_trial(reader, treatment) for request in iptws + ipcws]
    if len(iptws) > 1:
        raise ValueError("A trial has one treatment, and takes one IPTW.")
    return builders


def _presence_columns(
    source: TrialSource,
    treatment: TreatmentColumns,
    outcome: OutcomeColumns,
    ipcw_covariates: list[str],
) -> PresenceColumns:
    excluded = {outcome.status, *outcome.loss_indicators, *ipcw_covariates}
    return PresenceColumns(
        treatment=treatment.name if treatment.treated_from is None else None,
        ipcw_covariates=ipcw_covariates,
        other_columns=[name for name in source.required_columns if name not in excluded],
    )


def horizon_in_periods(options: ModelOptions) -> int | None:
    horizon = positive_duration("horizon", options.horizon)
    width = positive_duration("interval", options.interval) or 1
    if horizon is None:
        return None
    if horizon < width / 2 or not is_whole(np.array([horizon / width])):
        raise ValueError(
            f"horizon={format_value(horizon)} must be a multiple of the period, "
            f"{format_value(width)}."
        )
    return round(horizon / width)


def read_strategies(
    given: Any, levels: TreatmentLevels, codes_taken: set[int]
) -> dict[Hashable, Strategy]:
    """Return each arm's strategy, by the arm's name and in the order of the names.

    "per-protocol" and "itt" give an arm for each level of the treatment that is among the
    ``codes_taken`` during follow-up, and always both arms for a treatment that is 0 or 1.
    """
    if isinstance(given, str):
        check_option("strategies", given, ("per-protocol", "itt"))
        labels = levels.labels
        if not levels.is_zero_one:
            labels = [labels[code] for code in sorted(codes_taken - {MISSING_TREATMENT})]
        return {label: Strategy(label, sustain=given == "per-protocol") for label in labels}

    strategies = list(given.values()) if isinstance(given, Mapping) else []
    if not strategies or not all(isinstance(strategy, Strategy) for strategy in strategies):
        raise TypeError(
            'strategies must be "per-protocol", "itt", or a dict such as {"always": Strategy(1), '
            '"never": Strategy(0)}.'
        )
    _, names = encode_levels(np.fromiter(given, object, len(given)))
    return {name: given[name] for name in names}


def separate_arms(predictors: Predictors, n_strategies: int) -> Predictors:
    """Give each arm a separate outcome model, unless the user's model says how the arms differ."""
    if "arm" in predictors.columns:
        return predictors
    if predictors.by is None:
        return replace(predictors, by="arm", by_arm=False)
    if n_strategies == 1:
        # This is a randomised trial, whose arms are the levels of by=.
        return predictors
    return replace(predictors, by_arm=True)
