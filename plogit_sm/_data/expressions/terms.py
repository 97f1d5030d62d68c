"""Python expressions over columns: the factors of a formula, a status, a subset.

We evaluate them ourselves, not through patsy, to know exactly which columns each one
reads, to let a column share its name with a function, and to keep a state that can be saved.
"""

from collections.abc import Callable
from typing import Any

import patsy.builtins

from .expression import Expression
from .syntax import escaped, unescaped

# A term is a tuple of expressions, to be multiplied; the empty one is the intercept.
ParsedTerms = list[tuple[Expression, ...]]


def parse_formula(
    formula: str, expression: Callable[[str], Expression]
) -> tuple[list[str], ParsedTerms]:
    """Return the code of each left-hand term, and the right-hand terms."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string, not {type(formula).__name__}.")
    try:
        description = patsy.ModelDesc.from_formula(escaped(formula))
    except patsy.PatsyError as error:
        hint = " For a power or for all interactions, write **, not ^." * ("^" in formula)
        raise ValueError(f"Could not read the formula: {unescaped(str(error))}{hint}") from error

    def code(factor: Any) -> str:
        # A column of this name would be taken for the intercept.
        return "Q('Intercept')" if factor.code == "Intercept" else unescaped(factor.code)

    codes = {code(factor): None for term in description.rhs_termlist for factor in term.factors}
    parsed = {own: expression(own) for own in codes}
    left = [code(factor) for term in description.lhs_termlist for factor in term.factors]
    return left, [tuple(parsed[code(f)] for f in term.factors) for term in description.rhs_termlist]
