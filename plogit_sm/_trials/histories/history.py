"""Evaluates conditions and history terms in every period of people's whole histories."""

import ast
import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import clean_column, is_categorical, is_missing
from ..._data.conditions import read_condition
from ..._data.expressions.syntax import parse_condition
from ..._data.source import DataSource
from ..._types import Namespace
from .periods import Periods
from .source import PREVIOUS
from .treatment import TreatmentHistory


@dataclass
class History:
    """Some people's periods and treatment, and the user's variables that code may read.

    ``any_unknown`` says that, among everyone, some treatment before entry is not known.
    """

    periods: Periods
    treatment: TreatmentHistory
    namespace: Namespace
    any_unknown: bool = False

    def reads(self, condition: str) -> list[str]:
        """Return the columns and history terms that a condition names."""
        return self.periods.source.row_expression(condition, self.namespace).columns

    def make_columns(self, names: list[str]) -> None:
        """Give ``previous`` and the history terms among these names their values."""
        source = self.periods.source
        for name in names:
            if name in self.periods.derived_columns or name not in source.supplied:
                continue
            if name == PREVIOUS:
                self.periods.derived_columns[name] = self._previous().array
            elif name in source.history_terms:
                self.periods.derived_columns[name] = self._history_term(name).array

    def with_another_guess(self) -> "History":
        """Return the history as it would be if another prior treatment had been guessed."""
        derived = {PREVIOUS, *self.periods.source.history_terms}
        made = {
            name: column
            for name, column in self.periods.derived_columns.items()
            if name not in derived
        }
        treatment = self.treatment.with_another_guess(self.periods.bounds)
        return replace(
            self, periods=replace(self.periods, derived_columns=made), treatment=treatment
        )

    def reads_prior(self, names: list[str]) -> bool:
        """Whether any of these columns takes the prior treatment in a person's first period."""
        source = self.periods.source
        for name in names:
            term = source.history_terms.get(name)
            if term is None:
                found = name == PREVIOUS and name in source.supplied
            else:
                inner = self.reads(term.argument)
                fills = term.function == "lag" and term.fill is None
                found = (fills and self.treatment.name in inner) or self.reads_prior(inner)
            if found:
                return True
        return False

    def rows_for(self, role: str, condition: str) -> tuple[DataSource, Array]:
        """Return the rows on which to evaluate a condition, and that of each period."""
        periods = self.periods
        reads = self.reads(condition)
        periods.source.refuse_ambiguous(reads)
        self._refuse_trial_columns(f"{role}={condition!r}", reads)
        self.make_columns(reads)
        if periods.derived_columns.keys().isdisjoint(reads):
            return periods.source, periods.row
        positions = np.arange(len(periods))
        return periods.rows_at(positions, self._mentioned(condition, reads)), positions

    def holds(self, role: str, condition: str, needed: Array) -> Array:
        """Mark the periods in which a condition holds. It must be known in the ``needed`` ones."""
        periods = self.periods
        reads = self.reads(condition)
        source, rows = self.rows_for(role, condition)
        values = read_condition(source, role, condition, self.namespace)[0]
        missing = is_missing(values)
        if missing.any():
            for name in [*(name for name in reads if name in source.names), condition]:
                blank = (
                    missing if name == condition else missing & is_missing(source.get_column(name))
                )
                remedy = self._remedy_for_blanks(role, condition, name)
                positions = (blank[rows] & needed).nonzero()[0]
                periods.require_known(name, positions, f"the periods that {role} reads", remedy)
            values = values.astype(object).mask(missing, False)
        flags = clean_column(values)
        if is_categorical(flags):
            flags = np.asarray(flags.categories.tolist())[flags.codes]
        if flags.dtype.kind not in "biuf" or not np.isin(flags, [0, 1]).all():
            raise ValueError(f"{role}={condition!r} must be true or false for each row.")
        return flags.astype(bool)[rows]

    def _remedy_for_blanks(self, role: str, condition: str, name: str) -> str:
        """Only a measurement may be carried forward: a flag would then stay on for good."""
        source = self.periods.source
        if name in source.supplied or name == self.treatment.name:
            return (
                "It reads a value that is missing, or a treatment before entry that is unknown. "
                "Fill that in, or give lag a fill=."
            )
        remedy = f"If a blank means that {role} does not hold, say so"
        if name == condition or not _is_measurement(name, condition):
            return f"{remedy}, with .fillna(0) on the column."
        return (
            f'{remedy}: write "{name}.notna() and ...". If this measurement holds until the next, '
            f"carry it forward with .groupby(ids)[{name!r}].ffill()."
        )

    def _refuse_trial_columns(self, label: str, reads: list[str]) -> None:
        found = [name for name in reads if name in ("arm", "trial")]
        if found:
            raise ValueError(f"{label} is read before any trial, so has no {found[0]!r}.")

    def _mentioned(self, code: str, reads: list[str]) -> list[str]:
        written = unicodedata.normalize("NFKC", code)
        names = self.periods.source.names
        return [*reads, *(n for n in names if unicodedata.normalize("NFKC", str(n)) in written)]

    def _previous(self) -> pd.Series:
        treatment = self.treatment
        levels = treatment.levels
        if not self.any_unknown:
            return levels.values(treatment.previous)
        # A level of its own equals none of the others, where a missing value would be an error.
        states = pd.Index(levels.previous_labels, dtype=object, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(treatment.previous, states))

    def _history_term(self, name: str) -> pd.Series:
        periods = self.periods
        term = periods.source.history_terms[name]
        reads = self.reads(term.argument)
        periods.source.refuse_ambiguous(reads)
        self._refuse_trial_columns(repr(term.code), reads)
        self.make_columns(reads)

        # Each person's first period comes again at the end, under the prior treatment.
        positions = np.append(np.arange(len(periods)), periods.bounds[:-1])
        source = periods.rows_at(positions, self._mentioned(term.argument, reads))
        if self.treatment.name in reads:
            codes = np.append(self.treatment.taken, self.treatment.prior.code)
            source.frame[self.treatment.name] = self.treatment.levels.values(codes).array
        if reads:
            values = read_condition(source, term.function, term.argument, self.namespace)[0]
            values = values.reset_index(drop=True)
        else:
            values = pd.Series(np.full(len(positions), term.constant(self.namespace)))
        if values.dtype == object or values.dtype == "boolean":
            values = _as_flags(values)
        return term.values(values[: len(periods)], values[len(periods) :], periods.bounds)


def _as_flags(values: pd.Series) -> pd.Series:
    """Give a condition with missing values a type that holds them."""
    is_flag = pd.api.types.infer_dtype(values) in ("boolean", "empty")
    return values.astype("boolean") if is_flag else values


def _is_measurement(name: str, condition: str) -> bool:
    """Whether a condition compares a column with a threshold."""
    tree = parse_condition(condition)
    for node in ast.walk(tree) if tree else []:
        if isinstance(node, ast.Compare) and name in map(
            ast.unparse, [node.left, *node.comparators]
        ):
            return isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
    return False
