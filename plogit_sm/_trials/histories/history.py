"""Evaluates the user's conditions and history terms in every period of people's histories.

The conditions are ``eligible``, and a strategy's ``when`` and ``excused``. A condition's *role* is
the name of its argument. The values of ``previous`` and of the history terms are computed when
they are first needed, and kept among the periods' derived columns.
"""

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
from .history_terms import HistoryTerm
from .periods import Periods
from .source import CLONE_COLUMNS, PREVIOUS
from .treatment import TreatmentHistory


@dataclass
class History:
    """Some people's periods and treatments, on which the user's code can be evaluated.

    Attributes
    ----------
    periods : Periods
    treatment : TreatmentHistory
    namespace : Namespace
        The user's variables, which that code may read.
    any_unknown_prior : bool
        Whether the prior treatment is unknown for anyone, among these people or others.
    """

    periods: Periods
    treatment: TreatmentHistory
    namespace: Namespace
    any_unknown_prior: bool = False

    def columns_read(self, condition: str) -> list[str]:
        """Return the columns and history terms that a condition names."""
        return self.periods.source.columns_read(condition, self.namespace)

    # Conditions

    def evaluate_condition(self, role: str, condition: str, needed: Array) -> Array:
        """Mark the periods in which a condition holds.

        Parameters
        ----------
        needed : (periods,) bool
            In these periods a missing value is an error. In the others it counts as false.
        """
        holds, missing = self.condition_values(role, condition)
        self.refuse_missing(role, condition, missing & needed)
        return holds

    def condition_values(self, role: str, condition: str) -> tuple[Array, Array]:
        """Mark the periods in which a condition holds, and those in which it is missing."""
        source, row_of_period = self.rows_for_condition(role, condition)
        values = read_condition(source, role, condition, self.namespace)[0]
        missing = is_missing(values)
        if missing.any():
            values = values.astype(object).mask(missing, False)

        holds = clean_column(values)
        if is_categorical(holds):
            holds = np.asarray(holds.categories.tolist())[holds.codes]
        if holds.dtype.kind not in "biuf" or not np.isin(holds, [0, 1]).all():
            raise ValueError(f"{role}={condition!r} must be true or false for each row.")
        return holds.astype(bool)[row_of_period], missing[row_of_period]

    def rows_for_condition(self, role: str, condition: str) -> tuple[DataSource, Array]:
        """Return the rows on which to evaluate a condition, and the row of each period.

        These are the source's rows, which may be fewer than the periods, unless the condition
        reads a derived column.
        """
        periods = self.periods
        names = self._prepare_columns(condition, label=f"{role}={condition!r}")
        if periods.derived_columns.keys().isdisjoint(names):
            return periods.source, periods.row
        positions = np.arange(len(periods))
        return periods.rows_at(positions, self._columns_to_fetch(condition, names)), positions

    def refuse_missing(self, role: str, condition: str, missing: Array) -> None:
        """Refuse a condition that is ``missing`` in any period.

        The error names a column that is missing there, or failing that the condition itself.
        """
        if not missing.any():
            return
        source, row_of_period = self.rows_for_condition(role, condition)
        positions = missing.nonzero()[0]
        rows = row_of_period[positions]
        use = f"the periods that {role} reads"
        for name in self.columns_read(condition):
            if name in source.names:
                is_to_blame = is_missing(source.get_column(name))[rows]
                remedy = self._remedy_for_missing(role, condition, name)
                self.periods.require_known(name, positions[is_to_blame], use, remedy)
        remedy = self._remedy_for_missing(role, condition, condition)
        self.periods.require_known(condition, positions, use, remedy)

    def _remedy_for_missing(self, role: str, condition: str, name: str) -> str:
        if name in self.periods.source.supplied or name == self.treatment.name:
            return (
                "It reads a value that is missing, or a treatment before entry that is unknown. "
                "Fill that in, or give lag a fill=, as in lag(x, fill=0)."
            )
        remedy = f"If a blank means that {role} does not hold, say so"
        # Only a measurement may be carried forward. A flag would then stay on for good.
        if name == condition or not _is_compared_with_threshold(name, condition):
            return f"{remedy}, with .fillna(0) on the column."
        return (
            f'{remedy}: write "{name}.notna() and ...". If this measurement holds until the next, '
            f"carry it forward with .groupby(ids)[{name!r}].ffill()."
        )

    def _prepare_columns(self, code: str, label: str) -> list[str]:
        """Check and derive the columns that some code reads, and return their names."""
        names = self.columns_read(code)
        self.periods.source.refuse_ambiguous(names)
        clone_columns = [name for name in names if name in CLONE_COLUMNS]
        if clone_columns:
            raise ValueError(
                f"{label} is evaluated before people are cloned into trials, so it cannot use "
                f"{clone_columns[0]!r}."
            )
        self.derive_columns(names)
        return names

    def _columns_to_fetch(self, code: str, names_read: list[str]) -> list[str]:
        """Add the columns whose names merely occur in the code, which it may reach indirectly."""
        # Python normalises the names in code in this way.
        normalised_code = unicodedata.normalize("NFKC", code)
        mentioned = [
            name
            for name in self.periods.source.names
            if unicodedata.normalize("NFKC", str(name)) in normalised_code
        ]
        return [*names_read, *mentioned]

    # Derived columns

    def derive_columns(self, names: list[str]) -> None:
        """Compute ``previous`` and the history terms among these names, unless that is done."""
        source = self.periods.source
        derived = self.periods.derived_columns
        for name in names:
            if name in derived or name not in source.supplied:
                continue
            if name == PREVIOUS:
                derived[name] = self._previous_treatment().array
            elif name in source.history_terms:
                derived[name] = self._evaluate_term(source.history_terms[name]).array

    def _previous_treatment(self) -> pd.Series:
        levels = self.treatment.levels
        if not self.any_unknown_prior:
            return levels.decode(self.treatment.previous)
        # As a further level, "unknown" equals none of the others. As a missing value, it would be
        # an error wherever it was read.
        labels = pd.Index(levels.previous_labels, dtype=object, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(self.treatment.previous, labels))

    def _evaluate_term(self, term: HistoryTerm) -> pd.Series:
        periods = self.periods
        treatment = self.treatment
        names = self._prepare_columns(term.argument, label=repr(term.code))

        # Each person's first period is repeated at the end, with the prior treatment in place of
        # the treatment. That gives the argument's value before entry.
        positions = np.append(np.arange(len(periods)), periods.first_positions)
        source = periods.rows_at(positions, self._columns_to_fetch(term.argument, names))
        if treatment.name in names:
            codes = np.append(treatment.taken, treatment.prior.code)
            source.frame[treatment.name] = treatment.levels.decode(codes).array

        if names:
            values = read_condition(source, term.function, term.argument, self.namespace)[0]
            values = values.reset_index(drop=True)
        else:
            values = pd.Series(np.full(len(positions), term.constant_argument(self.namespace)))
        if values.dtype == object and pd.api.types.infer_dtype(values) in ("boolean", "empty"):
            # This is a condition with missing values, which pandas' nullable type can hold.
            values = values.astype("boolean")
        return term.evaluate(
            x=values[: len(periods)], before_entry=values[len(periods) :], bounds=periods.bounds
        )

    # The prior treatment

    def depends_on_prior(self, names: list[str]) -> bool:
        """Whether any of these columns reads the prior treatment, in a person's first period."""
        source = self.periods.source
        for name in names:
            if name == PREVIOUS and name in source.supplied:
                return True
            if name in source.history_terms:
                term = source.history_terms[name]
                inner = self.columns_read(term.argument)
                is_unfilled_lag = term.function == "lag" and term.fill is None
                if is_unfilled_lag and self.treatment.name in inner:
                    return True
                if self.depends_on_prior(inner):
                    return True
        return False

    def with_another_guess(self) -> "History":
        """Return the history as it would be if another prior treatment had been guessed."""
        periods = self.periods
        to_recompute = {PREVIOUS, *periods.source.history_terms}
        unaffected = {
            name: column
            for name, column in periods.derived_columns.items()
            if name not in to_recompute
        }
        return replace(
            self,
            periods=replace(periods, derived_columns=unaffected),
            treatment=self.treatment.with_another_guess(periods.first_positions),
        )


def _is_compared_with_threshold(name: str, condition: str) -> bool:
    """Whether the first comparison of a column in a condition is with <, <=, > or >=."""
    tree = parse_condition(condition)
    if tree is None:
        return False
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            operands = [ast.unparse(operand) for operand in (node.left, *node.comparators)]
            if name in operands:
                return isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
    return False
