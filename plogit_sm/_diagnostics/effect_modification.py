"""Whether the outcome model lets a subgroup's column modify the treatment's hazard ratio.

If it does not, the subgroups' effects differ only through their baseline risks and their other
columns, and a test of heterogeneity does not answer the user's question.
"""

from .._data.dependence import is_function_of
from .._formulas.formula import Formula
from .._formulas.model_spec import ModelSpec
from .._messages.checks import Diagnostic
from .._messages.formatting import format_list
from ..exceptions import DataWarning
from .question_facts import QuestionFacts, Selector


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
