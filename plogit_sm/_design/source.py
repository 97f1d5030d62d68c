"""Gathers every column that a model will read, lines them up, and drops incomplete rows once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .columns import Table, as_frame, as_series, clean, private_copy
from .conditions import as_python
from .expressions import Expression
from .formula import ParsedTerms, parse_formula
from .messages import check_option, counted, listing, rows_text, suggestion


class Source:
    """A data frame, with the arrays passed beside it attached as further columns.

    ``rows`` are the positions in use among the ``index`` that the user gave.
    """

    def __init__(
        self, frame: pd.DataFrame, index: pd.Index | None = None, rows: Array | None = None
    ) -> None:
        self.frame = frame
        self.index = frame.index if index is None else index
        self.rows = np.arange(len(frame)) if rows is None else rows
        self.used: dict[str, None] = {}
        self.labels: dict[str, None] = {}
        self.notes: list[str] = []

    def keep(self, mask: Array) -> None:
        if not mask.all():
            self.frame, self.rows = private_copy(self.frame[mask]), self.rows[mask]

    def where(self, mask: Array | None) -> "Source":
        """Return a copy with only these rows, or with all."""
        other = Source(self.frame.copy(deep=False), self.index, self.rows)
        other.used, other.labels = dict(self.used), dict(self.labels)
        if mask is not None:
            other.keep(mask)
        return other

    def fill_from(self, rows: Array, names: list[str]) -> None:
        """Fill each gap in these columns with the value in the given row."""
        for name in names:
            if (series := self.frame[name]).hasnans:
                positions = np.where(series.isna(), rows, np.arange(len(rows)))
                self.frame[name] = series.array.take(positions)

    def require(self, name: str) -> pd.Series:
        if name not in self.frame.columns:
            hint = suggestion(name, self.frame.columns)
            if len(self.frame.columns) == 1 and str(name) in str(self.frame.columns[0]):
                hint += " Was the file read with the right sep=?"
            raise ValueError(
                f"The data have no column {name!r}.{hint} "
                f"They have {listing(self.frame.columns, 12)}."
            )
        series = self.frame[name]
        if series.ndim > 1:
            raise ValueError(f"The data have several columns called {name!r}. Rename one.")
        return series

    def positions(self, label: str, values: Any) -> Array:
        """Find the rows in use within an array, or by index within a Series or a frame."""
        own = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
        if own is None:
            if len(values) == len(self.index):
                return self.rows
            if len(values) == len(self.rows):
                return np.arange(len(values))
            names = any(isinstance(v, str) and v in self.frame.columns for v in list(values[:1]))
            hint = " It takes one column's name; combine several into one first." * names
            raise ValueError(
                f"{label} has {len(values):,} values for {len(self.index):,} rows.{hint}"
            )
        if own.equals(self.index):
            return self.rows
        if own.equals(self.frame.index):
            return np.arange(len(own))
        if not (own.is_unique and self.index.is_unique):
            raise ValueError(
                f"{label} has another index than the data, and repeated labels keep them from "
                "being matched. Pass a column name, or .to_numpy() if the order is the same."
            )
        positions = own.get_indexer(self.frame.index)
        if (positions < 0).any():
            lacking = rows_text(self.frame.index, positions < 0)
            raise ValueError(
                f"{label} is matched by index, and lacks {lacking}. Pass a column name, or "
                ".to_numpy() if the order is the same."
            )
        return positions

    def aligned(self, label: str, values: Any) -> pd.Series:
        """Return one value per row in use."""
        if np.shape(values)[1:] == (1,):
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
        if len(np.shape(values)) != 1:
            raise ValueError(
                f"{label} must be a column name or hold one value per row; it has shape "
                f"{np.shape(values)}."
            )
        positions = self.positions(label, values)
        return as_series(values).iloc[positions].set_axis(self.frame.index)

    def column(self, role: str, value: Any, as_labels: bool = False) -> str | None:
        """Register an argument that is a column's name or an array; return its column."""
        if value is None:
            return None
        name = value if isinstance(value, str) else self._attach(role, self.aligned(role, value))
        self.require(name)
        (self.labels if as_labels else self.used)[name] = None
        return name

    def _attach(self, role: str, series: pd.Series) -> str:
        name = series.name if isinstance(series.name, str) else role
        if name in self.frame.columns:
            if self.require(name).equals(series):
                return name
            name = role
        while name in self.frame.columns:
            name += "_"
        self.frame[name] = series.array
        return name

    def expression(
        self, code: str, namespace: Mapping[str, Any], reserved: tuple[str, ...] = ()
    ) -> Expression:
        """Register a column or an expression. ``reserved`` names are columns supplied later."""

        def is_column(name: str, defined: list[Any] | None) -> bool:
            if name in reserved:
                return True
            if name not in self.frame.columns and defined is not None:
                value = defined[0]
                several = isinstance(value, pd.DataFrame) or np.shape(_array(value))[1:] > (1,)
                if several and len(value) == len(self.index):
                    raise ValueError(
                        f"{code!r} reads {name!r} from outside the data, where plans and "
                        "dropped rows cannot reach it. Put its columns in the data."
                    )
                if not isinstance(value, pd.Series) and np.shape(_array(value)) != self.index.shape:
                    return False
                self.frame[name] = self.aligned(repr(name), value).array
            self.require(name)
            self.used[name] = None
            return True

        if code in self.frame.columns or code in reserved:
            is_column(code, None)
            return Expression.of_column(code)
        return Expression.parse(code, is_column, namespace)

    def condition(self, code: str, namespace: Mapping[str, Any]) -> Expression:
        return self.expression(code if code in self.frame.columns else as_python(code), namespace)

    def argument(self, role: str, value: Any, namespace: Mapping[str, Any]) -> Expression:
        """Register an argument that may also be an expression."""
        if isinstance(value, str):
            return self.condition(value, namespace)
        name = self.column(role, value)
        if name is None:
            raise TypeError(f"{role} is required: a column name, an expression or an array.")
        return Expression.of_column(name)

    def formula(
        self, formula: str, namespace: Mapping[str, Any], reserved: tuple[str, ...] = ()
    ) -> tuple[list[str], ParsedTerms]:
        return parse_formula(formula, lambda code: self.expression(code, namespace, reserved))

    def select(self, subset: Any, namespace: Mapping[str, Any]) -> tuple[Array, Array]:
        """Return which rows a subset selects, and for which it is missing."""
        if callable(subset):
            subset = subset(private_copy(self.frame))
        if isinstance(subset, str):
            return self._select_where(subset, namespace)
        if isinstance(subset, slice):
            chosen = pd.Series(np.arange(len(self.rows)), self.frame.index).loc[subset]
            subset = np.isin(np.arange(len(self.rows)), chosen.to_numpy())
        if np.ndim(subset) != 1:
            raise TypeError("subset must be a boolean mask, an expression, or index labels.")
        values = as_series(subset)
        known = clean(values.dropna())
        zero_one = len(values) == len(self.index) > 2 and values.dropna().isin([0, 1]).all()
        if known.dtype == bool or zero_one:
            mask = self.aligned("subset", subset)
            missing = mask.isna().to_numpy()
            selected = np.zeros(len(mask), dtype=bool)
            selected[~missing] = mask[~missing].to_numpy(dtype=bool)
            return selected, missing
        unknown = ~values.isin(self.index)
        if unknown.any() or values.duplicated().any():
            raise ValueError(
                "subset must be a boolean mask or distinct labels of the data's index, but has "
                f"{listing(values[unknown | values.duplicated()])}."
            )
        return self.frame.index.isin(values), np.zeros(len(self.rows), dtype=bool)

    def _select_where(self, code: str, namespace: Mapping[str, Any]) -> tuple[Array, Array]:
        inner = Source(self.frame.copy(deep=False), self.index, self.rows)
        expression = inner.condition(code, namespace)
        missing = inner.incomplete()[0]
        inner.keep(~missing)
        table = inner.table()
        expression.check_text(table)
        value = np.asarray(expression.evaluate(table))
        if value.shape != (len(table),) or not np.isin(value, [0, 1]).all():
            raise ValueError(f"subset={code!r} must be true or false for each row.")
        selected = np.zeros(len(missing), dtype=bool)
        selected[~missing] = value
        return selected, missing

    def incomplete(self) -> tuple[Array, str]:
        """Mark the rows with a missing value in a column in use, and count them by column."""
        bad, counts = np.zeros(len(self.rows), dtype=bool), []
        for name in {**self.used, **self.labels}:
            missing = _missing(self.frame[name])
            if missing.any():
                bad |= missing
                counts.append(f"{name}: {missing.sum():,}")
        return bad, ", ".join(counts)

    def drop_incomplete(self, missing: str) -> None:
        check_option("missing", missing, ("drop", "raise", "none"))
        bad, counts = self.incomplete()
        if not bad.any():
            return
        if missing != "drop" or bad.all():
            remedy = "Fill them in" + ("." if bad.all() else ', or pass missing="drop".')
            where = rows_text(self.frame.index, bad)
            raise ValueError(f"Values are missing in {where}; by column, {counts}. {remedy}")
        self.notes.append(f"Dropped {counted(bad.sum(), 'row')} with missing values ({counts}).")
        self.keep(~bad)

    def table(self) -> Table:
        table = Table({}, self.frame.index)
        for name in self.used:
            table.add(name, self.frame[name])
        return table


def formula_source(
    formula: str, data: Any, subset: Any, namespace: Mapping[str, Any]
) -> tuple[Source, Expression, ParsedTerms]:
    """Return the rows in the subset, the formula's follow-up, and its terms."""
    source = Source(as_frame(data))
    if subset is not None:
        selected, missing = source.select(subset, namespace)
        if missing.any():
            source.notes.append(f"Dropped {counted(missing.sum(), 'row')} where subset is missing.")
        source.keep(selected)
    left, terms = source.formula(formula, namespace)
    if len(left) != 1 or left[0].startswith("Surv("):
        raise ValueError(
            f'The formula must be "follow_up ~ covariates", not {formula!r}. The event goes in '
            "status=, and arithmetic on the follow-up inside I()."
        )
    return source, source.expression(left[0], namespace), terms


def array_source(endog: Any, exog: Any) -> tuple[Source, Expression, list[str]]:
    """Return arrays as a source, with its follow-up and the names of its covariates."""
    if np.ndim(endog) == 0:
        raise TypeError("endog must be an array of follow-up times; for names, use from_formula.")
    labelled = [part for part in (endog, exog) if isinstance(part, pd.Series | pd.DataFrame)]
    source = Source(pd.DataFrame(index=labelled[0].index if labelled else range(len(endog))))
    columns: list[tuple[str, Any]] = []
    if hasattr(exog, "columns"):
        frame = exog if isinstance(exog, pd.DataFrame) else as_frame(exog)
        if not isinstance(exog, pd.DataFrame) and len(frame) == len(source.index):
            frame.index = source.index
        columns = [(name if isinstance(name, str) else "", own) for name, own in frame.items()]
    elif isinstance(exog, pd.Series):
        columns = [(exog.name if isinstance(exog.name, str) else "", exog)]
    elif exog is not None:
        matrix = np.asanyarray(exog)
        columns = [("", own) for own in (matrix.T if matrix.ndim > 1 else [matrix])]
    for position, (name, values) in enumerate(columns, start=1):
        name, series = name or f"x{position}", source.aligned("exog", values)
        if name in source.used:
            raise ValueError(f"exog has several columns called {name!r}. Rename one.")
        source.frame[name] = (series.astype("Int8") if series.dtype.kind == "b" else series).array
        source.column(name, name)
    names = list(source.used)
    return source, source.argument("y", endog, {}), names


def _array(value: Any) -> Any:
    """Only arrays count as data from the caller; a list is more likely to be knots."""
    return value if isinstance(value, np.ndarray | pd.DataFrame | pd.Categorical) else None


def _missing(series: pd.Series) -> Array:
    missing = np.asarray(pd.isna(series.array))
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        # Nullable and Arrow floats can hold NaN beside their own NA.
        missing = missing | np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return missing
