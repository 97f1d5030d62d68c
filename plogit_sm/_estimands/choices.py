"""Whether a fit can tell apart the people whom a plan, a subset or a rule singles out."""

import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import product
from typing import Any

import pandas as pd

from .._data.columns import Table, Values
from .._data.dependence import column_behind, columns_read, follows, linked, varies
from .._data.messages import Finding, listing
from .._fitting.analysis import Analysis
from .._terms.formula import Factor
from .._terms.specification import Specification
from ..exceptions import DataWarning
from ..weights._base import WeightModel
from .evidence import Choice, QuestionEvidence


def hidden_confounders(analysis: Analysis) -> Iterator[tuple[WeightModel, list[str]]]:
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
                f"{listing(analysis.protocol.strategies, 12)}."
            )
        return False
    if not plan:
        for model, hidden in hidden_confounders(analysis):
            if model.target == "overlap":
                raise ValueError(
                    f"The natural course in the overlap population needs {listing(hidden)} in the "
                    "outcome's formula. Add that, or set the treatment in the plan."
                )
        return any(model.treatment for model in analysis.weight_models)
    return False


def refuse_unset_treatment(analysis: Analysis, evidence: QuestionEvidence) -> None:
    """A plan that sets anything must set each treatment that IPTW has unlinked."""
    plans = [] if analysis.protocol is not None else filter(None, evidence.plans)
    for plan, (model, hidden) in product(plans, hidden_confounders(analysis)):
        if not _treatment_columns(evidence, model, list(plan)):
            raise ValueError(
                f"The plan sets {listing(plan)} but not {listing(model.treatment)}. {model.name} "
                f"has cut the link between that treatment and {listing(hidden)}, so this fit "
                "cannot leave people on their own treatment. Set the treatment in the plan too, "
                f"or put {listing(hidden)} in the outcome's formula."
            )


def _treatment_columns(
    evidence: QuestionEvidence, model: WeightModel, names: list[str]
) -> list[str]:
    """Pick the columns that hold an IPTW's treatment, under any name or coding."""
    if model.by_interval:
        return model.treatment
    arm, *columns = evidence.cohort.by_treatment[model.name].rows()
    sample = dict(zip(evidence.spec.kinds, columns, strict=True))
    return [name for name in names if name in model.treatment or linked(sample[name], arm)]


def unseen_differences(
    analysis: Analysis,
    evidence: QuestionEvidence,
    choices: list[Choice],
    confounders: list[tuple[WeightModel, list[str]]],
) -> Iterator[Finding]:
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
        if analysis.protocol is not None and "arm" in columns_of(choice):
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
                f"{choice.label} reads {listing(unseen)}, which the outcome model lacks{detail}, "
                f"so this curve misses how that changes the risk or the effect. {remedy} apart.",
                DataWarning,
            )
    if evidence.of_another_sample:
        singled_out, confounders = True, list(hidden_confounders(analysis))
    for model, hidden in confounders if singled_out else []:
        yield (
            f"Only {model.name} adjusts for {listing(hidden)}, so this curve is for people who "
            f"have them as {model.population or 'the whole cohort'} does, whatever subset=, data= "
            "or a rule selects. If the selection is related to them, put them in the outcome's "
            "formula.",
            DataWarning,
        )


def refuse_outcome(spec: Specification, label: str, reads: Sequence[Hashable]) -> None:
    outcome = {spec.follow_up, *re.findall(r"\w+", spec.status)} - {*spec.kinds}
    if found := [name for name in reads if name in outcome]:
        raise ValueError(
            f"{label} reads {listing(found)}, which is not known at baseline. To compare people by "
            "what happens later, do a landmark analysis."
        )


def columns_of(choice: Choice) -> Sequence[Hashable]:
    if callable(choice.given):
        return columns_read(choice.given, choice.frame) or []
    return choice.reads or []


def _never_met(choice: Choice) -> Iterator[Finding]:
    """A function's comparisons cannot be read, but one that mistakes a label chooses all alike."""
    frame = choice.frame
    if callable(choice.given) and not varies(choice.values):
        reads = [name for name in columns_of(choice) if name in frame.columns]
        if labels := [name for name in reads if frame[name].dtype.kind not in "fiubmM"]:
            held = listing(frame[labels[0]].unique())
            yield (
                f"{choice.label} reads {listing(labels)}, but gives everyone the same value. Check "
                f"what it compares them with: {labels[0]!r} holds {held}.",
                DataWarning,
            )


def _as_modelled(analysis: Analysis, choice: Choice, visible: list[str]) -> dict[str, Values]:
    """Return the visible columns. One that the model only cuts into classes is seen as those."""
    spec, columns = analysis.spec, {n: c for n, c in choice.known.items() if n in visible}
    whole = {*spec.strata.columns, *spec.time.columns, spec.offset}
    for name in [name for name in columns if name not in whole]:
        factors = [own for own in spec.formula.factors if name in own.expression.columns]
        if factors and all(_cuts(own, name) for own in factors):
            table = Table({name: columns[name]}, choice.frame.index)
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
    alone = expression.columns == [name] and factor.rowwise and not expression.foreign
    return factor.levels is not None and not expression.bare and alone


def _unseen_columns(
    analysis: Analysis, choice: Choice, visible: list[str]
) -> list[Hashable] | None:
    """Return the other columns on which a choice depends; None if there is no telling."""
    reads, columns = choice.reads, _as_modelled(analysis, choice, visible)
    visible = [name for name in visible if name in columns or name not in choice.known]
    if reads is None or not set(reads) <= set(visible):
        if follows(choice.values, list(columns.values())):
            return []
        if callable(choice.given):
            reads = columns_read(choice.given, choice.frame)
        if reads is None:
            reads = column_behind(
                choice.values, choice.frame.drop(columns=visible, errors="ignore")
            )
    return None if reads is None else [name for name in reads if name not in visible]
