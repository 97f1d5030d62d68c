"""Design matrices from formulas. Patsy parses the terms and picks their coding."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from .._data.columns import (
    Table,
    Values,
    as_series,
    clean,
    comparable,
    encode,
    is_categorical,
    match_levels,
)
from .._data.expressions import Expression, ParsedTerms, Unavailable
from .._data.levels import SeenLevels, recoded
from .._data.messages import listing, rows_text, text
from .._engine.arrays import Array, chunks
from .._sums import First, spaced

MAX_COLUMNS = 5_000
_WITNESSES = 2_000
_BOX = type(C(0))

# A factor's values: rows x columns of numbers, or one integer code per row.
FactorValues = Mapping[int, Array]


@dataclass
class Factor:
    """An expression that gives numbers, or one of ``levels``.

    It is not ``rowwise`` if a row's value depends on the other rows, as ``x - x.mean()`` does.
    If it calls the user's own code, ``witness`` holds some rows and what it gave for them.
    """

    expression: Expression
    levels: list[Hashable] | None
    width: int
    rowwise: bool = True
    witness: tuple[Table, Array] | None = None

    def values(self, table: Table) -> Array:
        if not self.rowwise:
            raise ValueError(
                f"The term {self.expression.code!r} depends on all the rows together, so it "
                "cannot be worked out for a plan or for new data. Use center(), standardize() or "
                "fixed numbers in it, or make it a column first."
            )
        if not len(table):
            return self.blank()
        if self.witness is not None and not self._unchanged(*self.witness):
            raise ValueError(
                f"The term {self.expression.code!r} no longer gives the values that it gave in "
                f"the fit, so {listing(self.expression.foreign)}, or something that it reads, has "
                "changed. Restore it, or fit again."
            )
        return self.checked(_unboxed(self.expression.evaluate(table))[0], table)

    def blank(self) -> Array:
        """Return the values of no rows."""
        return np.zeros((0, self.width)) if self.levels is None else np.zeros(0, dtype=np.int32)

    def _alone(self, table: Table) -> Array:
        return self.checked(_unboxed(self.expression.evaluate_alone(table))[0], table)

    def _unchanged(self, table: Table, expected: Array) -> bool:
        self.expression.require_available()
        try:
            values = self._alone(table)
        except ValueError:
            return False
        margin = 1e-9 * np.abs(expected).max(axis=0)
        return values.shape == expected.shape and bool((np.abs(values - expected) <= margin).all())

    def anonymous(self) -> "Factor":
        """Replace the witness's rows by made-up ones, on which the same check can be made."""
        if self.witness is None:
            return self
        try:
            table = _made_up(self.witness[0])
            return replace(self, witness=(table, self.values(table)))
        except ValueError:
            lost = {name: Unavailable(repr(name)) for name in self.expression.foreign}
            constants = {**self.expression.constants, **lost}
            return replace(
                self, expression=replace(self.expression, constants=constants), witness=None
            )

    def checked(self, value: Any, table: Table) -> Array:
        code = self.expression.code
        if len(value) != len(table):
            raise ValueError(f"The term {code!r} gives {len(value)} values for {len(table)} rows.")
        if self.levels is not None:
            return match_levels(code, value, self.levels, table.index)
        if _holds_numbers(value):
            value = np.asarray(value, dtype=float)
        if value.dtype.kind not in "fiub":
            raise ValueError(
                f"The term {code!r} does not give numbers. Convert dates and durations first, "
                "for example with .dt.days or .dt.year."
            )
        matrix = value.astype(float, copy=False).reshape(len(value), math.prod(value.shape[1:]))
        if not np.isfinite(matrix).all():
            bad = ~np.isfinite(matrix).all(axis=1)
            raise ValueError(
                f"The term {code!r} is infinite or undefined in {rows_text(table.index, bad)}. "
                "Correct those rows, change the term, or leave them out with subset=."
            )
        return matrix


@dataclass
class Term:
    """Columns ``start:stop``. Each part multiplies factors, coded by a contrast or None."""

    name: str
    start: int
    stop: int
    parts: list[list[tuple[int, Array | None]]]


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

    def build(self, table: Table) -> Array:
        return self.matrix(dict(enumerate(f.values(table) for f in self.factors)), len(table))

    def rebuild(self, table: Table, fitted: Array, changed: set[str]) -> Array:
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
                for part in term.parts:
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
            for part in term.parts:
                widths = [(index, self._width(index, contrast)) for index, contrast in part[::-1]]
                yield from map(
                    list, itertools.product(*([(i, w, c) for c in range(w)] for i, w in widths))
                )

    def coding(self, term: Term) -> tuple[list[Any], Array] | None:
        """For a factor's main effect, return its levels and the design row of each."""
        index, contrast = term.parts[0][0]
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
                terms.append(Term(term.name, start, len(columns), term.parts))
        return Formula(self.factors, terms, columns)


@dataclass(frozen=True)
class FactorSums:
    """What some rows show of a factor: its form on the ``first`` of them, and any ``levels``."""

    first: First[tuple[Factor, Any]]
    levels: SeenLevels | None
    has_numbers: bool
    reads_other_rows: bool

    def merged(self) -> tuple[Factor, Any]:
        """Return the factor for everyone, and a one-row example from which patsy can code it."""
        factor, contrast = self.first.value
        factor = replace(factor, rowwise=not self.reads_other_rows)
        if self.levels is None:
            return factor, np.zeros((1, factor.width))
        if self.has_numbers:
            raise ValueError(
                f"The term {factor.expression.code!r} gives numbers in some partitions and labels "
                "in others. Make it a column of one type first."
            )
        labels = self.levels.labels
        _check_width(len(labels), f"The factor {factor.expression.code!r}")
        if factor.witness is not None:
            table, codes = factor.witness
            factor.witness = table, recoded(codes, factor.levels or [], labels)
        return replace(factor, levels=labels), C([labels[0]], contrast, labels)


@dataclass(frozen=True)
class FactorRows:
    """A factor's ``values`` on some rows, with any levels coded as those rows alone have them."""

    values: Array
    sums: FactorSums

    def coded(self, factor: Factor) -> Array:
        if self.sums.levels is None:
            return self.values
        return recoded(self.values, self.sums.levels.labels, factor.levels or [])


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
            names = [name.replace(repr(level), text(level)) for name in names]
    return Formula(factors, coded, names)


def learn_covariates(terms: ParsedTerms, sums: list[FactorSums]) -> Formula:
    """Learn a formula whose intercept belongs to the time model."""
    return learn_formula([(), *(term for term in terms if term)], sums).without({"Intercept"})


def evaluate_factor(expression: Expression, table: Table) -> FactorRows | None:
    """Check and evaluate a factor on some rows, if there are any."""
    if not len(table):
        return None
    expression.check(table)
    raw = expression.evaluate(table)
    value, contrast, given_levels = _unboxed(raw)
    if value.ndim == 0:
        raise ValueError(f"The term {expression.code!r} gives one value, not one for each row.")
    # Text is handed over as a categorical, and so comes back as one when it is mapped to numbers.
    scored = _holds_numbers(value) and table.text.issuperset(expression.columns)
    is_flag = value.dtype == bool and value.ndim == 1
    levels = None
    if isinstance(raw, _BOX) or (is_categorical(value) and not scored) or is_flag:
        levels = _levels_of(raw, value, given_levels)
        _check_width(len(levels.labels), f"The factor {expression.code!r}")
        factor = Factor(expression, levels.labels, 0)
    else:
        factor = Factor(expression, None, 1 if value.ndim == 1 else value.shape[1])
    values = factor.checked(value, table)
    rowwise = expression.plain or _is_rowwise(factor, values, table)
    if rowwise and expression.foreign:
        extremes = _extreme_rows(factor, values, table)
        rows = np.union1d(spaced(len(table), _WITNESSES), extremes).astype(np.intp)
        columns = table.take(rows, expression.columns).columns
        factor.witness = Table(columns, pd.RangeIndex(len(rows))), values[rows]
    return FactorRows(
        values, FactorSums(First((factor, contrast)), levels, levels is None, not rowwise)
    )


def _levels_of(raw: Any, value: Values, given: list[Hashable] | None) -> SeenLevels:
    if given is None and value.dtype == bool:
        given = [False, True]
    if given is not None:
        return SeenLevels(given, given)
    data = raw.data if isinstance(raw, _BOX) else raw
    if isinstance(data, pd.Series | pd.Categorical):
        return SeenLevels.of_series(pd.Series(data), value)
    return SeenLevels(encode(value)[1])


def _holds_numbers(value: Values) -> bool:
    return is_categorical(value) and value.categories.dtype.kind in "fi"


def _made_up(table: Table) -> Table:
    """Return rows like these that are nobody's: each column rounded, and shuffled on its own."""
    # With a known seed, the shuffle could be undone.
    generator, columns = np.random.default_rng(), {}
    for name, column in table.columns.items():
        columns[name] = column[generator.permutation(len(table))]
        if column.dtype.kind == "f" and (spread := np.nanstd(column)) > 0:
            rounded = columns[name].round(2 - int(np.floor(np.log10(spread))))
            # Rounding must not leave the range on which the function is known to work.
            inside = ~((rounded < np.nanmin(column)) | (rounded > np.nanmax(column)))
            columns[name] = np.resize(rounded[inside], len(table))
    return Table(columns, table.index)


def _unboxed(value: Any) -> tuple[Any, Any, Any]:
    """Return a clean array, with the contrast and levels that ``C()`` may have put on it."""
    contrast = levels = None
    if isinstance(value, _BOX):
        value, contrast, levels = value.data, value.contrast, value.levels
    if isinstance(value, pd.Series | pd.Categorical) or (
        np.ndim(value) == 1 and np.asarray(value).dtype.kind in "OUS"
    ):
        series = value if isinstance(value, pd.Series) else as_series(value)
        # Values that the expression itself made missing are reported by the caller.
        gaps = series.dtype.kind != "f" and series.hasnans
        value = pd.Categorical(series) if gaps else clean(series)
    else:
        value = np.asarray(value)
    return value, contrast, None if levels is None else list(levels)


def _extreme_rows(factor: Factor, values: Array, table: Table) -> list[int]:
    inputs = [comparable(table.columns[name]) for name in factor.expression.columns]
    probed = [values.reshape(len(values), -1)[:, 0], *inputs]
    return sorted({int(row) for column in probed for row in (column.argmin(), column.argmax())})


def _is_rowwise(factor: Factor, values: Array, table: Table) -> bool:
    """Test whether rows with extreme inputs or values keep their values when they stand alone."""
    for row in _extreme_rows(factor, values, table):
        try:
            alone = factor._alone(table.take(np.array([row]), factor.expression.columns))
        except ValueError:
            return False
        if np.abs(alone[0] - values[row]).max() > 1e-9 * np.abs(values[row]).max():
            return False
    return True


def _check_width(width: int, what: str, bound: str = "") -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{what} needs {bound}{width:,} columns; the limit is {MAX_COLUMNS:,}. Treat it as "
            "a number, merge levels, or pass it as strata=."
        )


def _factors_of(term: Term) -> set[int]:
    return {index for part in term.parts for index, _ in part}


def _row_product(left: Array, right: Array) -> Array:
    """Multiply all pairs of columns, with those of ``left`` changing fastest."""
    product = right[:, :, None] * left[:, None, :]
    return product.reshape(len(product), left.shape[1] * right.shape[1])
