"""Whether a fit can tell apart the people whom a plan, a subset or a rule singles out."""

import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from typing import Any

import pandas as pd

from .._data.columns.cleaning import CleanColumn
from .._data.columns.table import ColumnTable
from .._data.dependence import (
    columns_read_by_rule,
    find_determining_column,
    is_function_of,
    is_recoding,
    varies,
)
from .._fitting.analysis import Analysis
from .._formulas.factors import Factor
from .._formulas.model_spec import ModelSpec
from .._messages.checks import Diagnostic
from .._messages.formatting import format_list
from .._weights.models import WeightModel
from ..exceptions import DataWarning
from .question_facts import QuestionFacts, Selector


def weights_only_confounders(analysis: Analysis) -> Iterator[tuple[WeightModel, list[str]]]:
    """Yield each IPTW that adjusts for columns which the outcome model lacks, with those."""
    for model in analysis.weight_models:
        spec = model.specs[0]
        hidden = [n for n in spec.kinds if n not in (*analysis.spec.kinds, spec.strata.by)]
        if model.treatment and hidden:
            yield model, hidden


def needs_natural_fit(analysis: Analysis, plan: dict[str, Any]) -> bool:
    """Whether a plan leaves people on their own treatment, which IPTW has unlinked from them."""
    if analysis.protocol is not None:
        if "arm" not in plan and len(analysis.protocol.strategies) > 1:
            raise ValueError(
                "A trial has no natural course: every plan must set 'arm', to one of "
                f"{format_list(analysis.protocol.strategies, 12)}."
            )
        return False
    if not plan:
        for model, hidden in weights_only_confounders(analysis):
            if model.target == "overlap":
                raise ValueError(
                    f"The natural course in the overlap population needs {format_list(hidden)} in the "
                    "outcome's formula. Add that, or set the treatment in the plan."
                )
        return any(model.treatment for model in analysis.weight_models)
    return False


def refuse_unset_treatment(analysis: Analysis, evidence: QuestionFacts) -> None:
    """A plan that sets anything must set each treatment that IPTW has unlinked."""
    plans = [] if analysis.protocol is not None else filter(None, evidence.plans)
    for plan, (model, hidden) in product(plans, weights_only_confounders(analysis)):
        if not _treatment_columns(evidence, model, list(plan)):
            raise ValueError(
                f"The plan sets {format_list(plan)} but not {format_list(model.treatment)}. {model.name} "
                f"has cut the link between that treatment and {format_list(hidden)}, so this fit "
                "cannot leave people on their own treatment. Set the treatment in the plan too, "
                f"or put {format_list(hidden)} in the outcome's formula."
            )


def _treatment_columns(evidence: QuestionFacts, model: WeightModel, names: list[str]) -> list[str]:
    """Pick the columns that hold an IPTW's treatment, under any name or coding."""
    if model.by_interval:
        return model.treatment
    arm, *columns = evidence.cohort_sums.by_treatment[model.name].rows()
    sample = dict(zip(evidence.spec.kinds, columns, strict=True))
    return [name for name in names if name in model.treatment or is_recoding(sample[name], arm)]


def selector_warnings(
    analysis: Analysis,
    evidence: QuestionFacts,
    choices: list[Selector],
    confounders: list[tuple[WeightModel, list[str]]],
) -> Iterator[Diagnostic]:
    """People differ only in the outcome model's columns, so nothing else can single them out."""
    visible = [*analysis.spec.kinds, *analysis.spec.roles["entry"]]
    # Under IPTW, the treatment that someone had also speaks of their hidden confounders.
    weighted_for = {name for _, hidden in confounders for name in hidden}
    if choices:
        for model, _ in confounders:
            weighted_for.update(_treatment_columns(evidence, model, list(analysis.spec.kinds)))
    visible = [name for name in visible if name not in weighted_for]
    singled_out = False
    for choice in choices:
        if analysis.protocol is not None and "arm" in selector_columns(choice):
            raise ValueError(
                f"{choice.label} reads 'arm', but every person-trial is in every arm. To choose "
                "people by the treatment that they had, read the treatment's own column."
            )
        yield from _never_met(choice)
        unseen = _unseen_columns(analysis, choice, visible)
        singled_out |= unseen is None or not weighted_for.isdisjoint(unseen)
        if unseen is None and not confounders:
            yield (
                f"{choice.label} may depend on columns that the outcome model lacks, and then this "
                "curve misses how those change the risk or the effect. Give it as a function of "
                "the data frame's columns, so that it can be checked, and put those in the model.",
                DataWarning,
            )
        elif unseen := [name for name in unseen or [] if name not in weighted_for]:
            detail = " in that detail" * all(name in analysis.spec.kinds for name in unseen)
            remedy = "Put it in the formula, with its product with the treatment, or fit each level"
            if any(
                n == analysis.spec.follow_up or str(n) in analysis.spec.status.split()
                for n in unseen
            ):
                remedy = "An outcome cannot choose people at baseline; for a landmark, fit them"
            yield (
                f"{choice.label} reads {format_list(unseen)}, which the outcome model lacks{detail}, "
                f"so this curve misses how that changes the risk or the effect. {remedy} apart.",
                DataWarning,
            )
    if evidence.is_new_data:
        singled_out, confounders = True, list(weights_only_confounders(analysis))
    for model, hidden in confounders if singled_out else []:
        yield (
            f"Only {model.name} adjusts for {format_list(hidden)}, so this curve is for people who "
            f"have them as {model.population or 'the whole cohort'} does, whatever subset=, data= "
            "or a rule selects. If the selection is related to them, put them in the outcome's "
            "formula.",
            DataWarning,
        )


def refuse_outcome_columns(spec: ModelSpec, label: str, reads: Sequence[Hashable]) -> None:
    outcome = {spec.follow_up, *re.findall(r"\w+", spec.status)} - {*spec.kinds}
    if found := [name for name in reads if name in outcome]:
        raise ValueError(
            f"{label} reads {format_list(found)}, which is not known at baseline. To compare people by "
            "what happens later, do a landmark analysis."
        )


def selector_columns(choice: Selector) -> Sequence[Hashable]:
    if callable(choice.given):
        return columns_read_by_rule(choice.given, choice.frame) or []
    return choice.columns_read or []


def _never_met(choice: Selector) -> Iterator[Diagnostic]:
    """A function's comparisons cannot be read, but one that mistakes a label chooses all alike."""
    frame = choice.frame
    if callable(choice.given) and not varies(choice.values):
        reads = [name for name in selector_columns(choice) if name in frame.columns]
        if labels := [name for name in reads if frame[name].dtype.kind not in "fiubmM"]:
            held = format_list(frame[labels[0]].unique())
            yield (
                f"{choice.label} reads {format_list(labels)}, but gives everyone the same value. Check "
                f"what it compares them with: {labels[0]!r} holds {held}.",
                DataWarning,
            )


def _as_modelled(
    analysis: Analysis, choice: Selector, visible: list[str]
) -> dict[str, CleanColumn]:
    """Return the visible columns. One that the model only cuts into classes is seen as those."""
    spec, columns = analysis.spec, {n: c for n, c in choice.model_columns.items() if n in visible}
    whole = {*spec.strata.columns, *spec.time.columns, spec.offset}
    for name in [name for name in columns if name not in whole]:
        factors = [own for own in spec.formula.factors if name in own.expression.columns]
        if factors and all(_cuts(own, name) for own in factors):
            table = ColumnTable({name: columns[name]}, choice.frame.index)
            classes = {
                own.expression.code: pd.Categorical(own.values(table), range(len(own.levels or [])))
                for own in factors
            }
            if len(pd.unique(columns[name])) > len(pd.DataFrame(classes).drop_duplicates()):
                del columns[name]
                columns |= classes
    return columns


def _cuts(factor: Factor, name: str) -> bool:
    expression = factor.expression
    alone = expression.columns == [name] and factor.rowwise and not expression.user_objects
    return factor.levels is not None and not expression.is_bare_column and alone


def _unseen_columns(
    analysis: Analysis, choice: Selector, visible: list[str]
) -> list[Hashable] | None:
    """Return the other columns on which a choice depends; None if there is no telling."""
    reads, columns = choice.columns_read, _as_modelled(analysis, choice, visible)
    visible = [name for name in visible if name in columns or name not in choice.model_columns]
    if reads is None or not set(reads) <= set(visible):
        if is_function_of(choice.values, list(columns.values())):
            return []
        if callable(choice.given):
            reads = columns_read_by_rule(choice.given, choice.frame)
        if reads is None:
            reads = find_determining_column(
                choice.values, choice.frame.drop(columns=visible, errors="ignore")
            )
    return None if reads is None else [name for name in reads if name not in visible]
