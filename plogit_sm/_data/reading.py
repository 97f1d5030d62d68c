"""Reads a model's data and per-row arguments into a cohort."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._types import Column, Data, Duration, Namespace, Subset
from ..exceptions import DataWarning
from .cohort import Cohort, cluster_codes
from .columns import as_frame
from .conditions import read_status, select_rows
from .expressions import Expression, ParsedTerms
from .followup import column_of, competing_causes, durations, identify, indicator, place
from .gaps import LARGE_SHARE, drop_incomplete
from .grid import Grid
from .known_weights import apply_row_weights, frequencies, weight_matrix
from .messages import announce, counted, warn
from .source import Source

# The name that a matrix of weights goes by.
BY_INTERVAL = "by interval"


@dataclass(frozen=True)
class Options:
    """The keywords of a model, as the user gave them."""

    time_model: Column = "disjoint"
    interval: Duration | None = None
    horizon: Duration | None = None
    by: Column | None = None
    strata: Column | None = None
    groups: Column | None = None
    weights: Any = None
    freq_weights: Column | None = None
    entry: Column | None = None
    ids: Column | None = None
    offset: Column | None = None
    link: str = "logit"
    engine: str = "auto"
    missing: str = "drop"
    censored: Hashable = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})


@dataclass
class Outcome:
    """A model's left-hand side. ``causes`` is None for a single event.

    ``roles`` maps "weights", "groups", "ids" and so on to the columns that new data may also have.
    """

    follow_up: str
    status: str
    causes: list[Hashable] | None
    grid: Grid
    roles: dict[str, list[str]]
    link: str
    engine: str
    cause_name: str = "cause"


class CohortReader:
    """Registers a model's per-row columns with a source; `read` then builds the cohort.

    Between the two, weight models register theirs, so that rows are dropped only once.
    """

    def __init__(
        self,
        source: Source,
        follow_up: Expression,
        status: str,
        weights: list[Any],
        options: Options,
    ) -> None:
        self.source, self.follow_up, self.status, self.options = source, follow_up, status, options
        self.entry = source.column("entry", options.entry)
        self.frequency = source.column("freq_weights", options.freq_weights)
        self.ids = source.column("ids", options.ids, as_labels=True)
        self.groups = source.column("groups", options.groups, as_labels=True)
        self.matrices = [w for w in weights if np.shape(w)[1:] not in ((), (1,))]
        per_row = [w for w in weights if np.shape(w)[1:] in ((), (1,))]
        self.weights = [str(source.column("weights", own)) for own in per_row]

    def read(self, competing: bool) -> tuple[Cohort, Outcome]:
        source, options, size = self.source, self.options, len(self.source.rows)
        if not across.anywhere(size):
            raise ValueError(
                "There are no rows to fit. Check the data, and subset= if you gave one."
            )
        doubts = drop_incomplete(source, options.missing, self.status, self.ids)
        dropped = across.anywhere(len(source.rows) < size)
        across.leave_if(not len(source.rows))
        table = source.table()
        counts = None if self.frequency is None else frequencies(self.frequency, table)
        if counts is not None and (zeros := across.count(counts == 0)):
            source.notes.append(f"Left out {counted(zeros, 'row')} of frequency 0.")
            source.keep(counts > 0)
            across.leave_if(not len(source.rows))
            table = source.table()

        label = f"The follow-up {self.follow_up.code!r}"
        time = durations(label, column_of(self.follow_up, table), table.index)
        entry = None
        if self.entry is not None:
            entry = durations(f"entry {self.entry!r}", table.columns[self.entry], table.index)
        causes = None
        if competing:
            cause, causes = competing_causes(self.status, table, options.censored)
        else:
            cause = indicator("The status", self.status, table, self.status in source.made_from)
        ids = None if self.ids is None else source.require(self.ids)
        people = identify(ids, entry, table.index)
        if dropped and not doubts and across.everywhere(people.totals(1.0 * cause) > 0):
            doubts.append(
                "Everyone left after dropping missing values has an event. If values are missing "
                "for the censored alone, the risks are far too high: fill them in."
            )
        if self.status.upper() in ("CNSR", "CENSORED"):
            doubts.append(
                f"The status {self.status!r} is read as 0 for censored, though its name suggests "
                f'the opposite. Say which is the event, with status="{self.status} == 0" or "== 1".'
            )
        source.notes += announce((doubt, DataWarning) for doubt in doubts)
        grid, follow_up = place(
            time,
            entry,
            cause,
            people,
            interval=options.interval,
            horizon=options.horizon,
            noise=self._noise(),
            notes=source.notes,
        )

        ones = np.ones(len(time))
        cohort = Cohort(source.frame, source.index, source.rows, table, people, follow_up, ones)
        cohort.weight_names = self.weights + [BY_INTERVAL] * len(self.matrices)
        source.notes += apply_row_weights(cohort, self.frequency, self.weights)
        if self.groups is not None:
            cohort.clusters, cohort.spanning = cluster_codes(source.require(self.groups), people)
        shortened = options.horizon is not None or len(source.rows) < len(source.index)
        # With a chosen width, spare columns more likely mean a matrix on another time scale.
        widest = np.inf if options.interval is None else grid.started(time.max(keepdims=True))[0]
        cohort.matrix = weight_matrix(
            self.matrices, source, grid, follow_up, widest if shortened else 0
        )
        at_event = (
            1 if cohort.matrix is None else cohort.matrix[np.arange(len(time)), follow_up.stop - 1]
        )
        if not across.anywhere(follow_up.cause * cohort.weight * at_event):
            raise ValueError(
                f"There are no events: the status {self.status!r} marks none within follow-up "
                "with a positive weight. Check its coding, and horizon= and subset= if given."
            )
        name, roles = self.follow_up.code, self._roles(cohort)
        return cohort, Outcome(name, self.status, causes, grid, roles, options.link, options.engine)

    def _noise(self) -> float:
        """Single-precision times carry their own, much larger, rounding error."""
        names = [*self.follow_up.columns, *([] if self.entry is None else [self.entry])]
        dtypes = [str(self.source.require(name).dtype).lower() for name in names]
        return 6e-8 if any(d.startswith(("float32", "float[")) for d in dtypes) else 0.0

    def _roles(self, cohort: Cohort) -> dict[str, list[str]]:
        steady = [
            n
            for n in self.weights
            if not across.anywhere(cohort.people.changes(cohort.table.columns[n]))
        ]
        named: dict[str, list[Any]] = {
            "weights": steady,
            "freq_weights": [self.frequency],
            "groups": [self.groups],
            "ids": [self.ids],
            "entry": [self.entry],
        }
        return {role: [n for n in names if n is not None] for role, names in named.items()}


def formula_source(
    formula: str, data: Data, subset: Subset, namespace: Namespace
) -> tuple[Source, Expression, ParsedTerms]:
    """Return the rows in the subset, the formula's follow-up, and its terms."""
    source = Source(as_frame(data))
    if subset is not None:
        selected, missing = select_rows(source, subset, namespace)
        if across.anywhere(missing):
            dropped = counted(across.count(missing), "row")
            source.notes.append(f"Dropped {dropped} where subset is missing.")
            if across.mean(missing) > LARGE_SHARE:
                warn(
                    f"{source.notes[-1]} To say where they belong, use .isna() in it.", DataWarning
                )
        source.keep(selected)
    left, terms = source.formula(formula, namespace)
    if len(left) != 1 or left[0].startswith("Surv("):
        raise ValueError(
            f'The formula must be "follow_up ~ covariates", not {formula!r}. The event goes in '
            "status=, and arithmetic on the follow-up inside I()."
        )
    return source, source.expression(left[0], namespace), terms


def array_source(endog: Any, exog: Any) -> tuple[Source, Expression, ParsedTerms]:
    """Return arrays as a source, with its follow-up and a term for each covariate."""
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
    terms: ParsedTerms = [(Expression.of_column(n, quote=n == "Intercept"),) for n in source.used]
    return source, Expression.of_column(read_status(source, "y", endog, {})), terms
