"""Builds design matrices from the values of a formula's factors.

Patsy chooses the coding of each term and names its columns, once, in `learn_formula`. The `Formula`
keeps that as plain data, so that it can be saved, and multiplies out the columns itself.
"""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy

from .._arrays import Array, chunks
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.expressions.terms import ParsedTerms
from .._messages.formatting import format_value
from .factors import Factor, FactorRows, FactorSums, check_width

# The design is filled this many rows at a time, so that the products stay in the cache.
_CHUNK_ROWS = 4096

# What `Factor.values` gave, by the position of the factor in its formula.
FactorValues: TypeAlias = Mapping[int, Array]
# A product of factors. Each is a position in the formula's factors, with its contrast matrix of
# shape (levels, columns), or with None if the factor is numerical.
Subterm: TypeAlias = list[tuple[int, Array | None]]


@dataclass
class Term:
    """One term of a formula, such as ``age:C(site)``.

    Attributes
    ----------
    name : str
    start, stop : int
        The term has the columns ``start:stop`` of the design.
    subterms : list of Subterm
        The products that fill those columns, in order. Patsy uses more than one where an
        interaction has to span a main effect that the formula leaves out.
    """

    name: str
    start: int
    stop: int
    subterms: list[Subterm]

    @property
    def factor_positions(self) -> set[int]:
        return {position for subterm in self.subterms for position, _ in subterm}


class FactorColumn(NamedTuple):
    """One ``column`` of a factor, when that factor is coded in ``width`` columns."""

    factor: int
    width: int
    column: int


class FactorCoding(NamedTuple):
    """A categorical factor's ``levels``, with their ``design_rows``: (levels, design columns)."""

    levels: list[Hashable]
    design_rows: Array


@dataclass
class Formula:
    """The right-hand side of a formula, with the levels and the coding that the fit gave it.

    Attributes
    ----------
    factors : list of Factor
        The distinct expressions in the terms.
    terms : list of Term
    names : list of str
        The name of each column of the design.
    """

    factors: list[Factor]
    terms: list[Term]
    names: list[str]

    @cached_property
    def columns(self) -> list[str]:
        """The columns of the data that the formula reads."""
        names = (name for factor in self.factors for name in factor.expression.columns)
        return list(dict.fromkeys(names))

    def build(self, table: ColumnTable) -> Array:
        """Return the design of some rows, as (rows, columns)."""
        values = {position: factor.values(table) for position, factor in enumerate(self.factors)}
        return self.matrix(values, len(table))

    def rebuild(self, table: ColumnTable, fitted: Array, changed: set[str]) -> Array:
        """Return the ``fitted`` design, with the terms that read ``changed`` columns built anew."""
        changed_factors = {
            position
            for position, factor in enumerate(self.factors)
            if not changed.isdisjoint(factor.expression.columns)
        }
        terms = [term for term in self.terms if changed_factors & term.factor_positions]
        if not terms:
            return fitted
        needed = {position for term in terms for position in term.factor_positions}
        design = fitted.copy()
        values = {position: self.factors[position].values(table) for position in needed}
        self._fill(design, terms, values)
        return design

    def matrix(self, values: FactorValues, n_rows: int) -> Array:
        """Multiply out the factors' values. A factor that is not among them counts as 1."""
        design = np.empty((n_rows, len(self.names)))
        self._fill(design, self.terms, values)
        return design

    def _fill(self, design: Array, terms: list[Term], values: FactorValues) -> None:
        for rows in chunks(len(design), _CHUNK_ROWS):
            for term in terms:
                start = term.start
                for subterm in term.subterms:
                    block = self._subterm_columns(subterm, values, rows)
                    design[rows, start : start + block.shape[1]] = block
                    start += block.shape[1]

    def _subterm_columns(self, subterm: Subterm, values: FactorValues, rows: slice) -> Array:
        """Return (rows, columns), or (1, columns) if every row is the same."""
        product = None
        for position, contrast in subterm:
            if position not in values:
                columns = np.ones((1, self._coded_width(position, contrast)))
            elif contrast is None:
                columns = values[position][rows]
            else:
                columns = contrast.take(values[position][rows], axis=0)
            product = columns if product is None else _interaction_columns(product, columns)
        # The intercept is the product of no factors.
        return np.ones((1, 1)) if product is None else product

    def _coded_width(self, position: int, contrast: Array | None) -> int:
        return self.factors[position].width if contrast is None else contrast.shape[1]

    def column_factors(self) -> Iterator[tuple[FactorColumn, ...]]:
        """For each column of the design, yield the factors' columns whose product it is."""
        for term in self.terms:
            for subterm in term.subterms:
                choices = []
                # The first factor's columns change fastest in the design.
                for position, contrast in reversed(subterm):
                    width = self._coded_width(position, contrast)
                    choices.append([FactorColumn(position, width, c) for c in range(width)])
                yield from itertools.product(*choices)

    def coding(self, term: Term) -> FactorCoding | None:
        """Return the coding of a term, if it is the main effect of a categorical factor."""
        position, contrast = term.subterms[0][0]
        if contrast is None or len(term.factor_positions) > 1:
            return None
        design_rows = np.zeros((len(contrast), len(self.names)))
        design_rows[:, term.start : term.stop] = contrast
        return FactorCoding(list(self.factors[position].levels or []), design_rows)

    def names_of(self, term: Term) -> list[str]:
        return self.names[term.start : term.stop]

    def without_terms(self, dropped: set[str]) -> "Formula":
        """Drop the terms with these names. The others keep their coding."""
        terms = []
        names: list[str] = []
        for term in self.terms:
            if term.name not in dropped:
                start = len(names)
                names += self.names_of(term)
                terms.append(Term(term.name, start, len(names), term.subterms))
        return Formula(self.factors, terms, names)

    def anonymised(self) -> "Formula":
        return Formula([factor.anonymised() for factor in self.factors], self.terms, self.names)


def _interaction_columns(left: Array, right: Array) -> Array:
    """Multiply all pairs of columns, with those of ``left`` changing fastest."""
    product = right[:, :, None] * left[:, None, :]
    return product.reshape(len(product), left.shape[1] * right.shape[1])


def term_name(term: Iterable[Expression]) -> str:
    return ":".join(expression.code for expression in term)


def distinct_expressions(terms: ParsedTerms) -> list[Expression]:
    """List the factors of some terms, in the order in which a `Formula` has them."""
    return list({expression.code: expression for term in terms for expression in term}.values())


def recoded_values(formula: Formula, evaluated: list[FactorRows | None]) -> FactorValues:
    """Number what `evaluate_factor` gave for each factor by the formula's levels."""
    values = {}
    for position, (factor, rows) in enumerate(zip(formula.factors, evaluated, strict=True)):
        values[position] = factor.empty_values() if rows is None else rows.recoded(factor)
    return values


def learn_covariates(terms: ParsedTerms, sums: list[FactorSums]) -> Formula:
    """Learn the covariates' formula, whose intercept belongs to the time model.

    The terms are coded as if beside an intercept, so each factor has a reference level.
    """
    intercept = ()
    with_intercept = [intercept, *(term for term in terms if term != intercept)]
    return learn_formula(with_intercept, sums).without_terms({"Intercept"})


def learn_formula(terms: ParsedTerms, sums: list[FactorSums]) -> Formula:
    """Fix a formula's levels and coding, from everyone's sums for its `distinct_expressions`."""
    codes = [expression.code for expression in distinct_expressions(terms)]
    factors = [factor_sums.learn() for factor_sums in sums]
    position_of = {code: position for position, code in enumerate(codes)}
    for term in terms:
        # Patsy would spend minutes on naming too many columns before they could be counted.
        term_factors = [factors[position_of[expression.code]] for expression in term]
        fewest = math.prod(_fewest_columns(factor) for factor in term_factors)
        check_width(fewest, f"The term {term_name(term)!r}", at_least=True)

    examples = [factor_sums.patsy_example() for factor_sums in sums]
    design_info = _patsy_design_info(terms, dict(zip(codes, examples, strict=True)))
    check_width(len(design_info.column_names), "The formula")

    coded_terms = []
    for term, columns in design_info.term_slices.items():
        subterms = [_read_subterm(info, position_of) for info in design_info.term_codings[term]]
        coded_terms.append(Term(term.name(), columns.start, columns.stop, subterms))
    names = _with_readable_dates(list(design_info.column_names), factors)
    return Formula(factors, coded_terms, names)


def _fewest_columns(factor: Factor) -> int:
    return factor.width if factor.levels is None else len(factor.levels) - 1


def _patsy_design_info(terms: ParsedTerms, examples: dict[str, Any]) -> Any:
    """Let patsy code the terms. It looks each factor up in ``examples``, and evaluates nothing."""
    patsy_terms = [
        patsy.Term([patsy.LookupFactor(expression.code) for expression in term]) for term in terms
    ]
    try:
        (design_info,) = patsy.design_matrix_builders(
            [patsy_terms], lambda: [examples], patsy.EvalEnvironment([]), NA_action="raise"
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Could not code the formula: {error}") from error
    return design_info


def _read_subterm(info: Any, position_of: dict[str, int]) -> Subterm:
    """Convert patsy's ``SubtermInfo`` to plain data."""
    contrasts = {factor: contrast.matrix for factor, contrast in info.contrast_matrices.items()}
    return [(position_of[factor.name()], contrasts.get(factor)) for factor in info.factors]


def _with_readable_dates(names: list[str], factors: list[Factor]) -> list[str]:
    """Write a level as ``2020-01-01``, where patsy has ``Timestamp('2020-01-01 00:00:00')``."""
    for factor in factors:
        for level in factor.levels or []:
            if isinstance(level, pd.Timestamp | pd.Timedelta):
                names = [name.replace(repr(level), format_value(level)) for name in names]
    return names
