"""Design matrices from formulas. Patsy parses the terms and picks their coding."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._arrays import Array, chunks
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.expressions.terms import ParsedTerms
from .._messages.formatting import format_value
from .factors import Factor, FactorRows, FactorSums, _check_width

# A factor's values: rows x columns of numbers, or one integer code per row.
FactorValues = Mapping[int, Array]


@dataclass
class Term:
    """Columns ``start:stop``. Each part multiplies factors, coded by a contrast or None."""

    name: str
    start: int
    stop: int
    subterms: list[list[tuple[int, Array | None]]]


@dataclass
class Formula:
    """The right-hand side of a formula, with all that it learnt from the fitted data."""

    factors: list[Factor]
    terms: list[Term]
    names: list[str]

    @cached_property
    def columns(self) -> list[str]:
        return list({name: None for f in self.factors for name in f.expression.columns})

    def matrix(self, values: FactorValues, size: int) -> Array:
        """Build the design. A factor that has no values counts as one."""
        out = np.empty((size, len(self.names)))
        self._fill(out, self.terms, values)
        return out

    def build(self, table: ColumnTable) -> Array:
        return self.matrix(dict(enumerate(f.values(table) for f in self.factors)), len(table))

    def rebuild(self, table: ColumnTable, fitted: Array, changed: set[str]) -> Array:
        """Return a fitted design with the terms that read ``changed`` columns built anew."""
        touched = {i for i, f in enumerate(self.factors) if changed & set(f.expression.columns)}
        terms = [term for term in self.terms if touched & _factors_of(term)]
        if not terms:
            return fitted
        needed = set().union(*map(_factors_of, terms))
        out = fitted.copy()
        self._fill(out, terms, {index: self.factors[index].values(table) for index in needed})
        return out

    def _fill(self, out: Array, terms: list[Term], values: FactorValues) -> None:
        for rows in chunks(len(out), 4096):
            for term in terms:
                start = term.start
                for part in term.subterms:
                    block = np.ones((1, 1))
                    for position, (index, contrast) in enumerate(part):
                        coded = self._coded(index, contrast, values, rows)
                        block = _row_product(block, coded) if position else coded
                    out[rows, start : start + block.shape[1]] = block
                    start += block.shape[1]

    def _coded(
        self, index: int, contrast: Array | None, values: FactorValues, rows: slice
    ) -> Array:
        if index not in values:
            return np.ones((1, self._width(index, contrast)))
        return values[index][rows] if contrast is None else contrast.take(values[index][rows], 0)

    def _width(self, index: int, contrast: Array | None) -> int:
        return self.factors[index].width if contrast is None else contrast.shape[1]

    def ingredients(self) -> Iterator[list[tuple[int, int, int]]]:
        """For each column, yield its (factor, width of the coding, column of the coding)s."""
        for term in self.terms:
            for part in term.subterms:
                widths = [(index, self._width(index, contrast)) for index, contrast in part[::-1]]
                yield from map(
                    list, itertools.product(*([(i, w, c) for c in range(w)] for i, w in widths))
                )

    def coding(self, term: Term) -> tuple[list[Any], Array] | None:
        """For a factor's main effect, return its levels and the design row of each."""
        index, contrast = term.subterms[0][0]
        if contrast is None or len(_factors_of(term)) > 1:
            return None
        rows = np.zeros((len(contrast), len(self.names)))
        rows[:, term.start : term.stop] = contrast
        return list(self.factors[index].levels or []), rows

    def anonymous(self) -> "Formula":
        return Formula([factor.anonymous() for factor in self.factors], self.terms, self.names)

    def without(self, names: set[str]) -> "Formula":
        """Drop the named terms; the others keep their coding."""
        terms, columns = [], self.names[:0]
        for term in self.terms:
            if term.name not in names:
                start = len(columns)
                columns += self.names[term.start : term.stop]
                terms.append(Term(term.name, start, len(columns), term.subterms))
        return Formula(self.factors, terms, columns)


def distinct_expressions(terms: ParsedTerms) -> list[Expression]:
    """List the factors of some terms, in the order that a `Formula` has them."""
    return list({expression.code: expression for term in terms for expression in term}.values())


def coded_values(formula: Formula, rows: list[FactorRows | None]) -> FactorValues:
    return {
        index: factor.blank() if found is None else found.coded(factor)
        for index, (factor, found) in enumerate(zip(formula.factors, rows, strict=True))
    }


def learn_formula(terms: ParsedTerms, sums: list[FactorSums]) -> Formula:
    """Fix a formula's levels and coding, from everyone's sums for its `distinct_expressions`."""
    expressions = [expression.code for expression in distinct_expressions(terms)]
    merged = [factor.merged() for factor in sums]
    factors = [factor for factor, _ in merged]
    examples = {code: example for code, (_, example) in zip(expressions, merged, strict=True)}
    position = {code: index for index, code in enumerate(expressions)}
    for term in terms:
        # Patsy would spend minutes on naming the columns before they could be counted.
        widths = (factors[position[e.code]] for e in term)
        fewest = math.prod(f.width if f.levels is None else len(f.levels) - 1 for f in widths)
        _check_width(fewest, f"The term {':'.join(e.code for e in term)!r}", "at least ")
    stand_ins = [patsy.Term([patsy.LookupFactor(e.code) for e in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [stand_ins], lambda: [examples], patsy.EvalEnvironment([]), NA_action="raise"
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Could not code the formula: {error}") from error
    _check_width(len(info.column_names), "The formula")

    def part(subterm: Any) -> list[tuple[int, Array | None]]:
        contrasts = {factor: coding.matrix for factor, coding in subterm.contrast_matrices.items()}
        return [(position[factor.name()], contrasts.get(factor)) for factor in subterm.factors]

    coded = [
        Term(term.name(), span.start, span.stop, list(map(part, info.term_codings[term])))
        for term, span in info.term_slices.items()
    ]
    names = list(info.column_names)
    for level in (level for factor in factors for level in factor.levels or []):
        if isinstance(level, pd.Timestamp | pd.Timedelta):
            names = [name.replace(repr(level), format_value(level)) for name in names]
    return Formula(factors, coded, names)


def learn_covariates(terms: ParsedTerms, sums: list[FactorSums]) -> Formula:
    """Learn a formula whose intercept belongs to the time model."""
    return learn_formula([(), *(term for term in terms if term)], sums).without({"Intercept"})


def _factors_of(term: Term) -> set[int]:
    return {index for part in term.subterms for index, _ in part}


def _row_product(left: Array, right: Array) -> Array:
    """Multiply all pairs of columns, with those of ``left`` changing fastest."""
    product = right[:, :, None] * left[:, None, :]
    return product.reshape(len(product), left.shape[1] * right.shape[1])
