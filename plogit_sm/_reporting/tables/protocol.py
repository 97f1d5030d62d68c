"""Puts a target trial's protocol into sentences, for ``protocol()`` and for the summary.

The components are those that a report of an emulated trial conventionally lists.
"""

from collections.abc import Hashable
from typing import NamedTuple

from ..._formulas.model_spec import ModelSpec
from ..._messages.formatting import format_count, format_value
from ..._trials.histories.origin import NO_DRUG
from ..._trials.histories.treatment import TREATED
from ..._trials.risk_sets import ComparedArms
from ..._trials.trial_protocol import TrialDesign, TrialProtocol, WeightDescription
from ..._types import PlanLabels, TimeUnit
from ...strategy import Strategy
from ..options import DisplayUnit, plan_names
from .journal import TableParts
from .printed_table import ColumnRole, PrintedTable, TableColumn

_TIMINGS = {
    "natural": "",
    "uniform": ", with each period equally likely",
    "observed": ", at a time drawn from the observed starting times",
}
_TIME_MODELS = {
    "disjoint": "an indicator for each period",
    "constant": "no trend in time",
    "linear": "a linear trend in time",
    "log": "a linear trend in log time",
    "spline": "a restricted quadratic spline of time",
    "log_spline": "a restricted cubic spline of log time",
}


def protocol_table_parts(
    protocol: TrialProtocol,
    spec: ModelSpec,
    *,
    sandwich: str | None,
    labels: PlanLabels,
    time_unit: TimeUnit,
) -> TableParts:
    """Tabulate a protocol. ``sandwich`` describes the standard errors, if the trial is fitted."""
    components = protocol_components(protocol, spec, labels, time_unit)
    if sandwich is not None:
        allowance = ", which allows for the estimated weights" if _has_weights(protocol) else ""
        components["Analysis"].append(
            f"Confidence intervals come from a stacked {sandwich}{allowance}."
        )
    texts = [" ".join(sentences) for sentences in components.values()]
    columns = [
        TableColumn.from_labels("Component", components),
        TableColumn.from_texts("Emulation", texts, ColumnRole.PROSE),
    ]
    table = PrintedTable("Protocol of the emulated target trial", columns)
    return {"numbers": table.text_frame, "table": table, "footnotes": []}


def protocol_notes(protocol: TrialProtocol, spec: ModelSpec) -> list[str]:
    """Return the protocol as notes for the summary."""
    if protocol.design is None:
        return protocol.description
    components = protocol_components(protocol, spec, labels=None, time_unit=None)
    return [f"{name}: {' '.join(sentences)}" for name, sentences in components.items()]


def protocol_components(
    protocol: TrialProtocol, spec: ModelSpec, labels: PlanLabels, time_unit: TimeUnit
) -> dict[str, list[str]]:
    """Return the sentences of each component."""
    design = protocol.require_design("protocol()")
    arms = ComparedArms.of(spec, protocol.strategies.tolist())
    levels = [format_value(arm) for arm in arms.strategies]
    names = plan_names(labels, [f"Arm {level}" for level in levels], levels)
    unit = None
    if design.time_unit is not None:
        unit = DisplayUnit(design.time_unit, design.time_unit_length)
    chosen_unit = unit if time_unit is None else DisplayUnit.from_argument(time_unit, "")
    # A period is better given as 30 days than as 0.08 years.
    if chosen_unit is not None and (unit is None or design.period > 0.9 * chosen_unit.length):
        unit = chosen_unit
    return {
        "Eligibility": _eligibility(design),
        "Strategies": [
            f"{name}: {_strategy(strategy, design)}{_excuse(strategy)}."
            for name, strategy in zip(names, design.strategies, strict=True)
        ],
        "Assignment": _assignment(design, arms),
        "Follow-up": [_endings(protocol, design, spec), *_durations(design, unit, chosen_unit)],
        "Outcome": _outcome(spec),
        "Contrast": _contrast(design),
        "Analysis": [_outcome_model(spec), *_weights(design)],
    }


def _has_weights(protocol: TrialProtocol) -> bool:
    return protocol.design is not None and bool(protocol.design.weights)


def _listed(items: list[str], word: str = "and") -> str:
    """Join some words, as in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} {word} {last}" if others else last


def _eligibility(design: TrialDesign) -> list[str]:
    if design.criteria:
        criteria = "; ".join(
            condition if name == condition else f"{name} ({condition})"
            for name, condition in design.criteria.items()
        )
        when = "the first period" if design.trials == "first" else "every period"
        selection = (
            f"A person enters a trial in {when} in which they meet these criteria: {criteria}."
        )
    else:
        selection = "Each person enters one trial, in their first period."
    sentences = [selection]
    if design.subset is not None:
        rule = f"those with {design.subset}" if design.subset else "a chosen subset"
        sentences.insert(0, f"The data are restricted to {rule}.")
    if design.trials == "chosen":
        sentences.append("Trials start only at the chosen times.")
    n_people, n_person_trials = design.attrition.iloc[-1]
    sentences.append(
        f"That makes {format_count(n_person_trials, 'person-trial')} of "
        f"{format_count(n_people, 'person', 'people')}, starting {design.starts}."
    )
    return sentences


class _Instructions(NamedTuple):
    """The words for one level of the treatment: to ``begin`` it, ``be_on`` it, and ``keep`` it."""

    begin: str
    be_on: str
    keep: str


def _instructions(level: Hashable, design: TrialDesign) -> _Instructions:
    drug = design.treatment
    if design.levels == [0, 1]:
        drug = "treatment" if drug == TREATED else drug
        is_untreated = level == 0
    elif NO_DRUG in design.levels:
        is_untreated = level == NO_DRUG
        drug = "treatment" if is_untreated else format_value(level)
    else:
        # Nothing says what such a level means, so it cannot be called a drug.
        value = format_value(level)
        return _Instructions(f"set {drug} to {value}", f"keep {drug} at {value}", "keep it there")
    if is_untreated:
        return _Instructions(f"take no {drug}", f"take no {drug}", "none afterwards")
    return _Instructions(f"start {drug}", f"take {drug}", "continue it")


def _strategy(strategy: Strategy, design: TrialDesign) -> str:
    """Write a strategy as an instruction, such as "start statin at time zero, and continue it"."""
    words = _instructions(strategy.value, design)
    text = words.begin
    is_sustained_from_time_zero = strategy.sustain and not strategy.grace and not strategy.when
    if is_sustained_from_time_zero and words.begin == words.be_on:
        return f"{text} at any time during follow-up"
    if strategy.grace:
        periods = format_count(strategy.grace, "period")
        opening = "at time zero" if strategy.when is None else "at once"
        text += f" {opening} or within a grace period of {periods}{_TIMINGS[strategy.timing]}"
    elif strategy.when is None:
        text += " at time zero"

    if strategy.when is not None:
        waiting = _instructions(strategy.otherwise, design).be_on
        text = f"{waiting} until {strategy.when}, then {text}"
    if strategy.sustain:
        return f"{text}, and {words.keep}"
    return f"{text}, with no restriction on later treatment"


def _excuse(strategy: Strategy) -> str:
    if strategy.excused is None:
        return ""
    return f"; any treatment is allowed once {strategy.excused}"


def _assignment(design: TrialDesign, arms: ComparedArms) -> list[str]:
    if arms.column == "arm":
        assignment = (
            "Each person-trial is cloned into every strategy with which its treatment at time zero "
            "is compatible."
        )
    else:
        assignment = f"The arms are the levels of {arms.column}."
    if not design.confounders:
        return [assignment, "There is no adjustment for confounding."]
    confounders = ["the trial's start" if name == "trial" else name for name in design.confounders]
    return [assignment, f"Treatment is taken to be as if randomised, given {_listed(confounders)}."]


def _is_intention_to_treat(design: TrialDesign) -> bool:
    return not any(rule.sustain or rule.grace or rule.when for rule in design.strategies)


def _endings(protocol: TrialProtocol, design: TrialDesign, spec: ModelSpec) -> str:
    endings = spec.event_names
    if "other_events" in protocol.flow:
        endings.append("another of the recorded events (which censors)")
    endings += ["loss to follow-up", "the end of the study"]
    if not _is_intention_to_treat(design):
        endings.append("a deviation from the strategy")
    return f"Follow-up runs from time zero until {_listed(endings, 'or')}."


def _durations(
    design: TrialDesign, period_unit: DisplayUnit | None, horizon_unit: DisplayUnit | None
) -> list[str]:
    sentences = []
    if period_unit is not None or design.period != 1:
        sentences.append(f"It is divided into periods of {_duration(design.period, period_unit)}.")
    if design.horizon is not None:
        longest = format_count(design.horizon, "period")
        if horizon_unit is not None and horizon_unit.length != design.period:
            longest += f" ({_duration(design.horizon * design.period, horizon_unit)})"
        sentences.append(f"It lasts at most {longest}.")
    return sentences


def _duration(time: float, unit: DisplayUnit | None) -> str:
    """Write a length of time to four digits, or to a whole number if it has more."""
    length = time if unit is None else time / unit.length
    number = f"{length:,.0f}" if length >= 1000 else f"{length:.4g}"
    if unit is None:
        return f"length {number}"
    name = unit.name.lower()
    return f"{number} {name.removesuffix('s') if number == '1' else name}"


def _outcome(spec: ModelSpec) -> list[str]:
    causes = spec.event_names
    if len(causes) == 1:
        return [f"The outcome is {causes[0]}."]
    return [f"The outcomes are {_listed(causes)}. Each is a competing event for the rest."]


def _contrast(design: TrialDesign) -> list[str]:
    effect = "per-protocol"
    if _is_intention_to_treat(design):
        effect = "observational analogue of the intention-to-treat"
    return [f"The {effect} effect is estimated, among all eligible person-trials."]


def _terms(formula_terms: list[str], time_model: str) -> str:
    time = _TIME_MODELS.get(time_model, f"the terms in time {time_model}")
    return f"on {' + '.join(formula_terms)}, with {time}" if formula_terms else f"with {time}"


def _outcome_model(spec: ModelSpec) -> str:
    kind = "multinomial logistic" if len(spec.causes or []) > 1 else "logistic"
    if spec.link == "cloglog":
        kind = "complementary log-log"
    terms = _terms([term.name for term in spec.formula.terms], spec.time.label)
    text = f"The outcome model is a pooled {kind} regression {terms}"
    strata = spec.strata
    if strata.by is not None:
        levels = "arm" if strata.by == "arm" else f"level of {strata.by}"
        text += f", fitted separately in each {'arm and ' if strata.arm_levels else ''}{levels}"
    if strata.strata is not None:
        text += f", stratified by {strata.strata}"
    return f"{text}. Its risks are standardised to the eligible person-trials."


def _weights(design: TrialDesign) -> list[str]:
    sentences = []
    if not _is_intention_to_treat(design):
        sentences.append("Clones are artificially censored when they deviate.")
    sentences += [_weight(weight, design) for weight in design.weights]
    if not design.weights:
        sentences.append("No weights are estimated.")
    if design.sampling_weights:
        sentences.append(f"People are weighted by {_listed(design.sampling_weights)}.")
    return sentences


def _weight(weight: WeightDescription, design: TrialDesign) -> str:
    purpose = "treatment" if weight.is_for_treatment else "censoring"
    covariates = weight.formula.rpartition("~")[2].strip()
    text = (
        f"{'Stabilised' if weight.is_stabilised else 'Unstabilised'} inverse probability of "
        f"{purpose} weights ({weight.name}) come from a pooled logistic regression "
        f"{_terms([] if covariates == '1' else [covariates], weight.time_model)}"
    )
    if weight.is_for_treatment:
        text += (
            f", fitted separately by the previous treatment (at first, {design.prior_treatment})"
        )
    sentences = [f"{text}."]
    if weight.is_for_treatment and not design.weight_baseline:
        sentences.append("They apply from the second period on.")
    if weight.truncate is not None:
        lower, upper = weight.truncate
        sentences.append(f"They are truncated at their {lower:g} and {upper:g} quantiles.")
    return " ".join(sentences)
