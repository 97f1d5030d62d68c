"""A trial's data, together with the columns that the trial itself supplies.

Formulas and conditions may name columns that the user's data lack: ``arm``, ``trial``,
``previous``, ``treated`` and history terms such as ``lag(ldl)``. `TrialSource` lets them be
registered like any other column. They get their values later, once there are periods and clones.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.expressions.expression import Expression
from ..._data.expressions.syntax import (
    parse_condition,
    parse_or_none,
    vectorise_condition,
    with_marked_variables,
)
from ..._data.source import DataSource
from ..._types import Namespace
from ..other_rows import is_row_function, refuse_other_rows
from .history_terms import HistoryTerm, history_calls

# The treatment in the period before, unless the data have a column of this name.
PREVIOUS = "previous"
# A clone's strategy and its time zero, which exist only after cloning.
CLONE_COLUMNS = ("arm", "trial")


class TrialSource(DataSource):
    """A data source that also knows the names of the columns that a trial supplies.

    Attributes
    ----------
    in_subset : (rows given,) bool
        The rows that ``subset`` selects. A selected person's earlier rows are kept as history.
    supplied : list of str
        The names of the supplied columns.
    shadowed : list of str
        The supplied names for which the data also have a column. An underscore has been added to
        the name of the data's column.
    history_terms : dict
        Each history term, by the name of its column. A term comes after any that it contains.
    ids : str or None
        The column that identifies people.
    example_rows : DataFrame or None
        A sample of everyone's rows. It is needed only if the user has a function with the name of
        a history term, to find out whether that function works row by row.
    """

    def __init__(self, frame: pd.DataFrame, example_rows: pd.DataFrame | None) -> None:
        super().__init__(frame)
        self.example_rows = example_rows
        self.in_subset = np.ones(len(frame), dtype=bool)
        self.supplied: list[str] = []
        self.shadowed: list[str] = []
        self.history_terms: dict[str, HistoryTerm] = {}
        self.ids: str | None = None

    @property
    def in_follow_up(self) -> Array:
        """Mark the rows in use that are follow-up, and not earlier history."""
        return self.in_subset[self.rows]

    @property
    def names(self) -> list[Any]:
        return [*super().names, *self.supplied]

    @property
    def model_columns(self) -> list[str]:
        """The columns that the formulas and the other arguments have registered so far."""
        return [*self.required_columns, *self.optional_columns]

    def get_column(self, name: str) -> pd.Series:
        """Return a column. A supplied one has no values yet, so zeros stand in for it."""
        if name in self.supplied:
            return pd.Series(np.zeros(len(self.rows), dtype=np.int8), self.frame.index)
        return super().get_column(name)

    def align(self, label: str, values: Any) -> pd.Series:
        """Also accept values for the rows of follow-up alone, and leave the history missing."""
        try:
            return super().align(label, values)
        except ValueError:
            if self.in_follow_up.all():
                raise
        series = self.where(self.in_follow_up).align(label, values)
        series = series.set_axis(self.in_follow_up.nonzero()[0])
        return series.reindex(range(len(self.rows))).set_axis(self.frame.index)

    def supply(self, name: str) -> None:
        """Reserve a name for a supplied column, and rename any column of the data that has it."""
        if name in self.names:
            new_name = f"{name}_"
            while new_name in self.names:
                new_name += "_"
            self.frame = self.frame.rename(columns={name: new_name})
            levels = [new_name if level == name else level for level in self.frame.index.names]
            self.frame.index = self.frame.index.set_names(levels)
            self.shadowed.append(name)
        self.supplied.append(name)

    def refuse_ambiguous(self, names: list[str]) -> None:
        """Refuse any of these names that could mean either a supplied column or the data's."""
        ambiguous = [name for name in self.shadowed if name in names]
        if ambiguous:
            name = ambiguous[0]
            raise ValueError(
                f"The data have a column called {name!r}, but a trial makes its own column of that "
                "name, so it is not clear which is meant. Rename yours, as with "
                f'.rename(columns={{"{name}": "{name}_"}}).'
            )

    def register_expression(
        self, code: str, namespace: Namespace, reserved: tuple[str, ...] = ()
    ) -> Expression:
        if code not in self.names:
            self.supply_history_terms(parse_or_none(code), namespace)
        expression = super().register_expression(code, namespace, reserved)
        refuse_other_rows(expression, self, self.ids)
        return expression

    def supply_history_terms(self, tree: ast.expr | None, namespace: Namespace) -> None:
        """Make a supplied column of each history term in some parsed code."""
        for call in history_calls(tree):
            name = ast.unparse(call)
            if name in self.history_terms or self._calls_users_function(call, namespace):
                continue
            if name not in self.names:
                self.history_terms[name] = HistoryTerm.from_call(call, namespace)
                self.supplied.append(name)

    def _calls_users_function(self, call: ast.Call, namespace: Namespace) -> bool:
        """Whether a call such as ``lag(x)`` means the user's function of that name.

        It does if that function works row by row. One that reads other rows is the user's attempt
        at the same history term, and the history term is used in its place.
        """
        function = namespace.get(ast.unparse(call.func))
        if self.example_rows is None or not callable(function):
            return False
        return is_row_function(ast.unparse(call), self.example_rows, namespace)

    def columns_read(self, condition: str, namespace: Namespace) -> list[str]:
        """Return the columns and history terms that a condition names.

        They are not registered as needed, since a condition may be missing where it is not read.
        """
        tree = None if condition in self.names else parse_condition(condition)
        variables = with_marked_variables(tree, namespace)
        self.supply_history_terms(tree, variables)
        code = condition if tree is None else vectorise_condition(tree, condition)

        required_before = dict(self.required_columns)
        optional_before = dict(self.optional_columns)
        expression = super().register_expression(code, variables)
        self.required_columns = required_before
        self.optional_columns = optional_before

        refuse_other_rows(expression, self, self.ids, shown=condition)
        return expression.columns

    def underlying_columns(self, names: list[str], namespace: Namespace) -> list[str]:
        """Replace the history terms among some names by the columns that they read."""
        columns: list[str] = []
        for name in names:
            if name in self.history_terms:
                inner = self.columns_read(self.history_terms[name].argument, namespace)
                columns += self.underlying_columns(inner, namespace)
            else:
                columns.append(name)
        return columns
