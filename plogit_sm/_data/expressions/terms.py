"""Splits a formula into terms and factors, with patsy's parser."""

from collections.abc import Callable
from typing import Any

import patsy

from .expression import Expression
from .syntax import escape_non_ascii, unescape_non_ascii

# Each term is a tuple of factors, which are multiplied. The empty tuple is the intercept.
ParsedTerms = list[tuple[Expression, ...]]


def parse_formula(
    formula: str, parse_factor: Callable[[str], Expression]
) -> tuple[list[str], ParsedTerms]:
    """Return the code of each factor on the left of a formula, and the terms on its right.

    A factor that occurs in several terms is parsed once, and is the same object in all of them.
    """
    description = _describe(formula)
    left = [_code_of(factor) for term in description.lhs_termlist for factor in term.factors]
    right = [[_code_of(factor) for factor in term.factors] for term in description.rhs_termlist]
    distinct_codes = dict.fromkeys(code for term in right for code in term)
    factors = {code: parse_factor(code) for code in distinct_codes}
    return left, [tuple(factors[code] for code in term) for term in right]


def _describe(formula: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string, not {type(formula).__name__}.")
    try:
        return patsy.ModelDesc.from_formula(escape_non_ascii(formula))
    except patsy.PatsyError as error:
        message = f"Could not read the formula: {unescape_non_ascii(str(error))}"
        if "^" in formula:
            message += " For a power or for all interactions, write **, not ^."
        raise ValueError(message) from error


def _code_of(factor: Any) -> str:
    # A column of this name would be taken for the intercept.
    return "Q('Intercept')" if factor.code == "Intercept" else unescape_non_ascii(factor.code)
