"""Whether a fit can tell apart the people whom a subset, a rule or a subgroup singles out.

Under g-computation, people's risks differ only through the outcome model's columns. So if a
selector depends on any other column, the curve misses how that column changes the risk or the
effect. This module finds what a selector depends on, and warns of that.

IPTW adds a second danger. It balances confounders that the outcome model may lack, but only in its
whole target population, and not among the people whom a selector picks out.

A column of subgroups must also be able to modify the treatment's hazard ratio. Otherwise their
effects differ only through their baseline risks and their other columns, and a test of
heterogeneity does not answer the user's question.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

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
from .._formulas.formula import Formula
from .._formulas.model_spec import ModelSpec
from .._messages.checks import Diagnostic
from .._messages.formatting import format_list
from .._weights.models import WeightModel
from ..exceptions import DataWarning
from .question_facts import QuestionFacts, Selector

# NumPy's kinds of dtype for numbers, booleans, durations and dates. Any other column holds labels.
_NON_LABEL_KINDS = "fiubmM"


class WeightsOnlyConfounders(NamedTuple):
    """An IPTW ``model``, and the ``columns`` that it adjusts for but the outcome model lacks."""

    model: WeightModel
    columns: list[str]


def weights_only_confounders(analysis: Analysis) -> Iterator[WeightsOnlyConfounders]:
    for model in analysis.weight_models:
        spec = model.specs[0]
        columns = [
            name
            for name in spec.column_types
            if name not in analysis.spec.column_types and name != spec.strata.by
        ]
        if model.treatment and columns:
            yield WeightsOnlyConfounders(model, columns)


def treatment_columns(facts: QuestionFacts, model: WeightModel, names: list[str]) -> list[str]:
    """Pick from ``names`` the columns that hold an IPTW's treatment, under any name or coding."""
    if model.by_interval:
        return model.treatment
    arm, *columns = facts.cohort_sums.treatment_samples[model.name].rows()
    sample = dict(zip(facts.spec.column_types, columns, strict=True))
    return [name for name in names if name in model.treatment or is_recoding(sample[name], arm)]


def selector_columns(selector: Selector) -> Sequence[Hashable]:
    """Return the columns that a selector reads, or none if that cannot be found out."""
    if callable(selector.argument):
        return columns_read_by_rule(selector.argument, selector.frame) or []
    return selector.columns_read or []


def refuse_outcome_columns(spec: ModelSpec, label: str, reads: Sequence[Hashable]) -> None:
    """Refuse a selector, which messages call ``label``, if it ``reads`` the time or the status."""
    # The status may be an expression, such as "status == 2".
    outcome = {spec.follow_up, *re.findall(r"\w+", spec.status)} - set(spec.column_types)
    outcomes_read = [name for name in reads if name in outcome]
    if outcomes_read:
        raise ValueError(
            f"{label} reads {format_list(outcomes_read)}, which is not known at baseline. To "
            "compare people by what happens later, do a landmark analysis."
        )


def selector_warnings(
    facts: QuestionFacts, selectors: list[Selector], confounders: list[WeightsOnlyConfounders]
) -> Iterator[Diagnostic]:
    """Warn of selectors that depend on columns by which the outcome model cannot tell people apart.

    ``confounders`` is empty for the natural course, whose fit has no IPTW.
    """
    analysis = facts.analysis
    spec = facts.spec
    confounded = _confounded_columns(facts, confounders) if selectors else set()
    modelled = [
        name for name in [*spec.column_types, *spec.roles["entry"]] if name not in confounded
    ]

    may_select_on_confounders = False
    for selector in selectors:
        _refuse_selecting_on_arm(analysis, selector)
        yield from _constant_rule_warnings(selector)
        unmodelled = _unmodelled_columns(spec, selector, modelled)
        if unmodelled is None:
            may_select_on_confounders = True
            if not confounders:
                yield _unknown_dependence_warning(selector)
            continue
        if confounded.intersection(unmodelled):
            may_select_on_confounders = True
        others = [name for name in unmodelled if name not in confounded]
        if others:
            yield _unmodelled_columns_warning(spec, selector, others)

    if facts.is_new_data:
        # Another sample may have any distribution of the confounders, under any plan.
        yield from map(_confounders_warning, weights_only_confounders(analysis))
    elif may_select_on_confounders:
        yield from map(_confounders_warning, confounders)


def _confounded_columns(
    facts: QuestionFacts, confounders: list[WeightsOnlyConfounders]
) -> set[str]:
    """Return the confounders that only IPTW adjusts for, and the treatments that they predict."""
    confounded = set()
    for model, columns in confounders:
        confounded.update(columns)
        confounded.update(treatment_columns(facts, model, list(facts.spec.column_types)))
    return confounded


def _refuse_selecting_on_arm(analysis: Analysis, selector: Selector) -> None:
    if analysis.protocol is not None and "arm" in selector_columns(selector):
        raise ValueError(
            f"{selector.label} reads 'arm', but every person-trial is in every arm. To choose "
            "people by the treatment that they had, read the treatment's own column."
        )


def _constant_rule_warnings(selector: Selector) -> Iterator[Diagnostic]:
    """Warn of a function that reads labels, but gives everyone the same value.

    The comparisons within a function cannot be inspected. But one that misspells a label, as in
    ``d["sex"] == "Male"`` for "male", gives itself away like this.
    """
    if not callable(selector.argument) or varies(selector.values):
        return
    frame = selector.frame
    label_columns = [
        name
        for name in selector_columns(selector)
        if name in frame.columns and frame[name].dtype.kind not in _NON_LABEL_KINDS
    ]
    if label_columns:
        first = label_columns[0]
        yield (
            f"{selector.label} reads {format_list(label_columns)}, but gives everyone the same "
            f"value. Check what it compares them with: {first!r} holds "
            f"{format_list(frame[first].unique())}.",
            DataWarning,
        )


def _unknown_dependence_warning(selector: Selector) -> Diagnostic:
    message = (
        f"{selector.label} may depend on columns that the outcome model lacks, and then this "
        "curve ignores how they change the risk or the effect. Give it as a function of the data "
        "frame's columns, so that it can be checked, and put those columns in the model."
    )
    return message, DataWarning


def _unmodelled_columns_warning(
    spec: ModelSpec, selector: Selector, columns: list[Hashable]
) -> Diagnostic:
    # A column of the model can be here only if the model groups it more coarsely.
    detail = " in that detail" if all(name in spec.column_types for name in columns) else ""
    if any(name == spec.follow_up or str(name) in spec.status.split() for name in columns):
        remedy = (
            "An outcome cannot be used to select people at baseline. For a landmark analysis, fit "
            "a separate model to those who are still at risk at the landmark."
        )
    else:
        remedy = (
            "Put it in the formula, with its interaction with the treatment, or fit a separate "
            "model to each of its levels."
        )
    message = (
        f"{selector.label} reads {format_list(columns)}, which the outcome model lacks{detail}, "
        f"so this curve ignores how that changes the risk or the effect. {remedy}"
    )
    return message, DataWarning


def _confounders_warning(confounders: WeightsOnlyConfounders) -> Diagnostic:
    model, columns = confounders
    message = (
        f"Only {model.name} adjusts for {format_list(columns)}, so this curve is standardised to "
        f"their distribution in {model.population or 'the whole cohort'}, whichever people "
        "subset=, data= or a rule selects. If the selection is related to these confounders, put "
        "them in the outcome's formula."
    )
    return message, DataWarning


# What a selector depends on


def _unmodelled_columns(
    spec: ModelSpec, selector: Selector, modelled: list[str]
) -> list[Hashable] | None:
    """Return the columns on which a selector depends, other than the ``modelled`` ones.

    Return None if it depends on something else, but there is no telling what.
    """
    as_modelled = _columns_as_modelled(spec, selector, modelled)
    # A column that the model sees only in classes is not modelled in full.
    modelled = [
        name for name in modelled if name in as_modelled or name not in selector.model_columns
    ]
    columns_read = selector.columns_read
    if columns_read is not None and set(columns_read) <= set(modelled):
        return []
    # A copy or a recoding of the model's columns is as good as they are.
    if is_function_of(selector.values, list(as_modelled.values())):
        return []

    if callable(selector.argument):
        columns_read = columns_read_by_rule(selector.argument, selector.frame)
    if columns_read is None:
        other_columns = selector.frame.drop(columns=modelled, errors="ignore")
        columns_read = find_determining_column(selector.values, other_columns)
    if columns_read is None:
        return None
    return [name for name in columns_read if name not in modelled]


def _columns_as_modelled(
    spec: ModelSpec, selector: Selector, modelled: list[str]
) -> dict[str, CleanColumn]:
    """Return the ``modelled`` columns of a selector's sample, as the model sees them.

    If the model uses a column only through classes, such as ``age > 65``, the classes replace it.
    """
    columns = {name: values for name, values in selector.model_columns.items() if name in modelled}
    used_in_full = {*spec.strata.columns, *spec.time.columns, spec.offset}
    for name in list(columns):
        factors = [factor for factor in spec.formula.factors if name in factor.expression.columns]
        only_in_classes = bool(factors) and all(_is_classification(f, name) for f in factors)
        if name in used_in_full or not only_in_classes:
            continue
        table = ColumnTable({name: columns[name]}, selector.frame.index)
        classes = {factor.expression.code: _classes(factor, table) for factor in factors}
        n_classes = len(pd.DataFrame(classes).drop_duplicates())
        if n_classes < len(pd.unique(columns[name])):
            del columns[name]
            columns |= classes
    return columns


def _is_classification(factor: Factor, name: str) -> bool:
    """Whether a factor of the formula sorts one column, and nothing else, into classes."""
    expression = factor.expression
    reads_only_column = (
        expression.columns == [name] and factor.rowwise and not expression.user_objects
    )
    return reads_only_column and factor.levels is not None and not expression.is_bare_column


def _classes(factor: Factor, table: ColumnTable) -> CleanColumn:
    return pd.Categorical(factor.values(table), categories=range(len(factor.levels or [])))


# Effect modification


def can_modify_effect(facts: QuestionFacts, selector: Selector) -> bool:
    """Whether a selector reads, or is a function of, columns that interact with the treatment."""
    modifiers = _effect_modifiers(facts.spec, facts.planned_columns)
    if modifiers.intersection(selector.columns_read or []):
        return True
    columns = [selector.model_columns[name] for name in modifiers if name in selector.model_columns]
    return is_function_of(selector.values, columns)


def _effect_modifiers(spec: ModelSpec, treatment: set[str]) -> set[str]:
    """Return the columns that are in a product with a column of the treatment."""
    # Each level of ``by`` has its own coefficients, so it is in a product with every term.
    by_columns = {name for name in spec.strata.columns if name != spec.strata.strata}
    products = [columns | by_columns for columns in _columns_of_terms(spec.formula)]
    # Each stratum, of ``by`` and ``strata`` together, has its own intercept and time terms.
    stratum_columns = set(spec.strata.columns)
    products.append(stratum_columns)
    if spec.time.formula is not None:
        products += [columns | stratum_columns for columns in _columns_of_terms(spec.time.formula)]

    with_treatment = {name for columns in products if columns & treatment for name in columns}
    return (with_treatment & set(spec.column_types)) - treatment


def _columns_of_terms(formula: Formula) -> list[set[str]]:
    by_term = []
    for term in formula.terms:
        factors = [formula.factors[index] for subterm in term.subterms for index, _ in subterm]
        by_term.append({name for factor in factors for name in factor.expression.columns})
    return by_term


def no_modification_warning(facts: QuestionFacts, name: str, is_unmodelled: bool) -> Diagnostic:
    """Warn that ``by=name`` cannot modify the effect. The model may even lack it altogether."""
    if is_unmodelled:
        consequence = "The subgroups' effects ignore how it changes the risk or the effect"
    else:
        consequence = (
            "The subgroups' effects differ only through their baseline risks and other covariates"
        )
    message = (
        f"The model gives {name!r} no way to modify the hazard ratio of "
        f"{format_list(sorted(facts.planned_columns))}. {consequence}, and the test of "
        "heterogeneity is not a test of effect modification. Add their interaction to the "
        f"formula, or pass the treatment as by= and put {name!r} in the formula."
    )
    return message, DataWarning
