"""A trial's data, with the columns that the trial supplies: arm, trial and the history terms."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.expressions.expression import Expression
from ..._data.expressions.syntax import parse_condition, parse_or_none, vectorised, with_locals
from ..._data.source import DataSource
from ..._types import Namespace
from ..other_rows import is_row_function, refuse_other_rows
from .history_terms import HistoryTerm, history_calls

# The treatment in the period before, unless the data use the name.
PREVIOUS = "previous"


class TrialSource(DataSource):
    """Registers the ``supplied`` columns by name; they get their values once there are periods.

    Attributes
    ----------
    selection : (rows given,) bool
        The rows that ``subset`` selects. Those of the same people before them are history.
    renamed : list of str
        The supplied names that the data had columns for. Those now end in an underscore.
    history_terms : dict
        Each history term, by the name of its column, with those inside it first.
    ids : str or None
        The column that tells people apart.
    examples : DataFrame or None
        Some of everyone's rows, if the user has a function with the name of a history term.
    """

    def __init__(self, frame: pd.DataFrame, examples: pd.DataFrame | None) -> None:
        super().__init__(frame)
        self.examples = examples
        self.selection = np.ones(len(frame), dtype=bool)
        self.supplied: list[str] = []
        self.renamed: list[str] = []
        self.history_terms: dict[str, HistoryTerm] = {}
        self.ids: str | None = None

    @property
    def in_follow_up(self) -> Array:
        """Mark the rows of follow-up among those in use."""
        return self.selection[self.rows]

    @property
    def names(self) -> list[Any]:
        return [*super().names, *self.supplied]

    def get_column(self, name: str) -> pd.Series:
        if name in self.supplied:
            return pd.Series(np.zeros(len(self.rows), dtype=np.int8), self.frame.index)
        return super().get_column(name)

    def align(self, label: str, values: Any) -> pd.Series:
        """Also take values for the selected rows alone, which leave the history blank."""
        try:
            return super().align(label, values)
        except ValueError:
            if self.in_follow_up.all():
                raise
        series = self.where(self.in_follow_up).align(label, values)
        series = series.set_axis(self.in_follow_up.nonzero()[0]).reindex(range(len(self.rows)))
        return series.set_axis(self.frame.index)

    def supply(self, name: str) -> None:
        """Reserve a name, and move a column that has it out of the way."""
        if name in self.names:
            spare = f"{name}_"
            while spare in self.names:
                spare += "_"
            self.frame = self.frame.rename(columns={name: spare})
            levels = [spare if level == name else level for level in self.frame.index.names]
            self.frame.index = self.frame.index.set_names(levels)
            self.renamed.append(name)
        self.supplied.append(name)

    def refuse_ambiguous(self, names: list[str]) -> None:
        """Refuse a name in use that could mean the trial's column or the data's."""
        ambiguous = [name for name in self.renamed if name in names]
        if ambiguous:
            name = ambiguous[0]
            raise ValueError(
                f"The data have a column called {name!r}, and so has a trial, so it is not clear "
                f'which is meant. Rename yours, as with .rename(columns={{"{name}": "{name}_"}}).'
            )

    def register_expression(
        self, code: str, namespace: Namespace, reserved: tuple[str, ...] = ()
    ) -> Expression:
        if code not in self.names:
            self.declare(parse_or_none(code), namespace)
        expression = super().register_expression(code, namespace, reserved)
        refuse_other_rows(expression, self, self.ids)
        return expression

    def declare(self, tree: ast.expr | None, namespace: Namespace) -> None:
        """Make a column of each history term in some code."""
        for call in history_calls(tree):
            name = ast.unparse(call)
            if name in self.history_terms or self._calls_users_function(call, namespace):
                continue
            if name not in self.names:
                self.history_terms[name] = HistoryTerm.read(call, namespace)
                self.supplied.append(name)

    def _calls_users_function(self, call: ast.Call, namespace: Namespace) -> bool:
        """A function of the user's keeps its name, unless it is itself a try at a history term."""
        if self.examples is None or not callable(namespace.get(ast.unparse(call.func))):
            return False
        return is_row_function(ast.unparse(call), self.examples, namespace)

    def columns_behind(self, names: list[str], namespace: Namespace) -> list[str]:
        """Replace the history terms among some names by the columns that they read."""
        columns: list[str] = []
        for name in names:
            if name not in self.history_terms:
                columns.append(name)
                continue
            expression = self.row_expression(self.history_terms[name].argument, namespace)
            columns += self.columns_behind(expression.columns, namespace)
        return columns

    def row_expression(self, condition: str, namespace: Namespace) -> Expression:
        """Read a condition as one expression, without registering its columns as needed."""
        tree = None if condition in self.names else parse_condition(condition)
        variables = with_locals(tree, namespace)
        self.declare(tree, variables)
        code = condition if tree is None else vectorised(tree, condition)
        registered = dict(self.required_columns), dict(self.optional_columns)
        expression = super().register_expression(code, variables)
        self.required_columns, self.optional_columns = registered
        refuse_other_rows(expression, self, self.ids, shown=condition)
        return expression
