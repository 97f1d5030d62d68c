"""Turns a model's arguments into its specification, its cohort and the engine's sample."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._engine.arrays import Array
from .._engine.links import LINKS
from .._engine.sample import Design, Sample
from ..exceptions import DataWarning
from .cohort import Cohort, cluster_codes
from .columns import Kind, Table, is_missing, numbers
from .expressions import Expression
from .followup import FollowUp, column_of, competing_causes, durations, identify, indicator, place
from .foreign import tidy
from .formula import ParsedTerms, learn_covariates
from .grid import Grid
from .messages import check_option, counted, listing, warn
from .source import LARGE_SHARE, Source
from .specification import Specification, Strata
from .time_models import TimeRequest, learn_time_model
from .weights import frequencies, row_weights, weight_matrix

ENGINES = ("auto", "interpolate", "blocks")
# A status that is missing in more than this share of rows was probably left blank on purpose.
_BLANK_SHARE = 0.05


@dataclass
class Options:
    """The keywords of a model, as the user gave them."""

    time_model: Any = "disjoint"
    interval: Any = None
    horizon: Any = None
    by: Any = None
    strata: Any = None
    groups: Any = None
    weights: Any = None
    freq_weights: Any = None
    entry: Any = None
    ids: Any = None
    offset: Any = None
    link: str = "logit"
    engine: str = "auto"
    missing: str = "drop"
    censored: Any = None


@dataclass
class Predictors:
    """The right-hand side of a hazard model, read but not yet fitted."""

    terms: ParsedTerms
    time: TimeRequest
    by: str | None = None
    strata: str | None = None
    offset: str | None = None

    @property
    def columns(self) -> list[str]:
        names = [name for term in self.terms for e in term for name in e.columns]
        timed = [name for term in self.time.terms or [] for e in term for name in e.columns]
        names += [name for name in timed if name not in self.time.clocks]
        names += [name for name in (self.by, self.strata, self.offset) if name is not None]
        return list(dict.fromkeys(names))


@dataclass
class Outcome:
    """The left-hand side: names, the labels of the causes, and follow-up on its grid."""

    name: str
    status: str
    causes: list[Any] | None
    grid: Grid
    follow_up: FollowUp


@dataclass
class Study:
    """One hazard model with its data."""

    spec: Specification
    cohort: Cohort
    sample: Sample
    notes: list[str] = field(default_factory=list)
    weight_names: list[str] = field(default_factory=list)


class StudyReader:
    """Registers a model's columns with a source; `read` then builds the model.

    Between the two, weight models register theirs, so that rows are dropped only once.
    """

    def __init__(
        self,
        source: Source,
        follow_up: Expression,
        terms: ParsedTerms,
        status: Any,
        known_weights: list[Any],
        options: Options,
        namespace: Mapping[str, Any],
    ) -> None:
        check_option("link", options.link, LINKS)
        check_option("engine", options.engine, ENGINES)
        self.source, self.options, self.follow_up = source, options, follow_up
        self.status = source.argument("status", status, namespace)
        if [self.status] == follow_up.columns:
            raise ValueError(
                f"{self.status!r} is both the follow-up and the status. The left of the "
                "formula is the time to the event or censoring."
            )
        self.clocks = ("time", *follow_up.columns) if follow_up.bare else ("time",)
        self.predictors = Predictors(
            terms,
            TimeRequest.read(options.time_model, source, namespace, self.clocks),
            source.column("by", options.by),
            source.column("strata", options.strata),
            source.column("offset", options.offset),
        )
        self.refuse_outcome_in(self.predictors.columns)
        self.entry = source.column("entry", options.entry)
        self.frequency = source.column("freq_weights", options.freq_weights)
        self.ids = source.column("ids", options.ids, as_labels=True)
        self.groups = source.column("groups", options.groups, as_labels=True)
        self.matrices = [w for w in known_weights if np.shape(w)[1:] not in ((), (1,))]
        self.weights = [
            str(source.column("weights", weights))
            for weights in known_weights
            if not any(weights is matrix for matrix in self.matrices)
        ]

    def refuse_outcome_in(self, columns: list[str]) -> None:
        for name in columns:
            if name in self.follow_up.columns:
                raise ValueError(
                    f"The follow-up column {name!r} is also a predictor, which would use the "
                    "outcome to predict itself. Put functions of time in time_model=."
                )
            if name in self.source.made_from.get(self.status, [self.status]):
                raise ValueError(f"The status column {name!r} is also a predictor. Remove it.")

    def carry_forward(self, columns: list[str]) -> None:
        """Fill the gaps of columns that only a person's first row needs, from that row."""
        require = self.source.require
        gapped = [name for name in columns if is_missing(require(name)).any()]
        if not gapped or self.ids is None or self.entry is None:
            return
        person = pd.factorize(require(self.ids))[0]
        order = tidy(require(self.entry)).reset_index(drop=True).sort_values().index.to_numpy()
        first = pd.Series(order).groupby(person[order]).first().loc[person].to_numpy()
        self.source.fill_from(first, gapped)

    def _drop_incomplete(self) -> list[str]:
        """Drop incomplete rows; return the reasons why that may well bias the fit."""
        source = self.source
        bad, counts = source.incomplete()
        if not bad.any():
            check_option("missing", self.options.missing, ("drop", "raise", "none"))
            return []
        people = (
            np.arange(len(bad)) if self.ids is None else pd.factorize(source.require(self.ids))[0]
        )
        partial = bad & (people >= 0) & np.isin(people, people[~bad])
        labels = [] if self.ids is None else source.require(self.ids)[partial].unique()
        blanks = list(self._blank_conditions())
        lost = 1 - len(np.unique(people[~bad])) / len(np.unique(people))
        source.drop_incomplete(self.options.missing)
        doubts = blanks
        if len(labels):
            warn(
                f"Missing values removed only some of the rows of ids {listing(labels)}, and with "
                "them that time at risk and any event. Fill the values in, or drop whole people.",
                DataWarning,
            )
        if lost > LARGE_SHARE and not blanks:
            doubts = [
                f"Missing values removed {lost:.0%} of people ({counts}), and the rest may differ "
                "from them. Fill the values in, or leave those rows out with subset=."
            ]
        return doubts

    def _blank_conditions(self) -> Iterator[str]:
        """A status is often left blank for those to whom nothing happened."""
        source = self.source
        for name in dict.fromkeys([self.status, *source.made_from]):
            missing = is_missing(source.require(name))
            blank = [n for n in source.made_from.get(name, [name]) if n in source.names]
            blank = [n for n in blank if is_missing(source.require(n))[missing].any()]
            labelled = any(source.require(n).dtype.kind not in "fiub" for n in blank)
            if blank and (missing.mean() > _BLANK_SHARE or labelled and name in source.made_from):
                yield (
                    f"The status {name!r} is unknown in {counted(missing.sum(), 'row')}, where "
                    f"{listing(blank)} is missing, and they are dropped. If a blank means that "
                    f'nothing happened, they belong: say so, as in "{blank[0]}.notna() and ..." or '
                    "with .fillna(). If it is truly unknown, leave them out with subset=."
                )

    def read(self, competing: bool) -> Study:
        source, options = self.source, self.options
        if not len(source.rows):
            raise ValueError(
                "There are no rows to fit. Check the data, and subset= if you gave one."
            )
        size, doubts = len(source.rows), self._drop_incomplete()
        dropped = len(source.rows) < size
        table = source.table()
        if self.frequency is not None and not (counts := frequencies(self.frequency, table)).all():
            source.notes.append(f"Left out {counted((counts == 0).sum(), 'row')} of frequency 0.")
            source.keep(counts > 0)
            table = source.table()

        time = durations(
            f"The follow-up {self.follow_up.code!r}", column_of(self.follow_up, table), table.index
        )
        entry = None
        if self.entry is not None:
            entry = durations(f"entry {self.entry!r}", table.columns[self.entry], table.index)
        causes = None
        if competing:
            cause, causes = competing_causes(self.status, table, options.censored)
        else:
            cause = indicator("The status", self.status, table)
        people = identify(
            None if self.ids is None else source.require(self.ids), entry, table.index
        )
        if dropped and not doubts and (people.totals(1.0 * cause) > 0).all():
            doubts.append(
                "Everyone left after dropping missing values has an event. If values are missing "
                "for the censored alone, the risks are far too high: fill them in."
            )
        if self.status.upper() in ("CNSR", "CENSORED"):
            doubts.append(
                f"The status {self.status!r} is read as 0 for censored, though its name suggests "
                f'the opposite. Say which is the event, with status="{self.status} == 0" or "== 1".'
            )
        for doubt in doubts:
            source.notes.append(doubt)
            warn(doubt, DataWarning)
        grid, follow_up = place(
            (time, entry, cause),
            people,
            options.interval,
            options.horizon,
            self._noise(),
            source.notes,
        )

        if people.previous is not None:
            people.late = follow_up.start >= grid.size
        cohort = Cohort(
            source.frame, source.index, source.rows, table, people, follow_up, None, None, None
        )
        weight = self._weigh(cohort)
        if self.groups is not None:
            cohort.clusters = cluster_codes(source.require(self.groups), people)
        shortened = options.horizon is not None or len(source.rows) < len(source.index)
        # With a chosen width, spare columns more likely mean a matrix on another time scale.
        widest = np.inf if options.interval is None else grid.started(time.max(keepdims=True))[0]
        matrix = weight_matrix(self.matrices, source, grid, follow_up, widest if shortened else 0)
        event_weight = weight if matrix is None else weight * matrix.at_event(np.arange(len(time)))
        if not (follow_up.cause * event_weight).any():
            raise ValueError(
                f"There are no events: the status {self.status!r} marks none within follow-up "
                "with a positive weight. Check its coding, and horizon= and subset= if given."
            )
        outcome = Outcome(self.follow_up.code, self.status, causes, grid, follow_up)
        spec, design = specify(self.predictors, outcome, cohort)
        spec.roles = self._roles(cohort)
        sample = Sample(
            design, follow_up.start, follow_up.stop, follow_up.cause, weight,
            spec.strata.cells[:, 0], len(causes or [1]), options.link, options.engine, matrix,
        )  # fmt: skip
        weight_names = self.weights + ["by interval"] * len(self.matrices)
        return Study(spec, cohort, sample, source.notes, weight_names)

    def _noise(self) -> float:
        """Single-precision times carry their own, much larger, rounding error."""
        names = [*self.follow_up.columns, *([] if self.entry is None else [self.entry])]
        dtypes = [str(self.source.require(name).dtype).lower() for name in names]
        return 6e-8 if any(d.startswith(("float32", "float[")) for d in dtypes) else 0.0

    def _weigh(self, cohort: Cohort) -> Array:
        """Set the cohort's frequencies and sampling weights; return each row's total weight."""
        table, people = cohort.table, cohort.people
        if self.frequency is not None:
            cohort.frequency = frequencies(self.frequency, table)
            people.require_constant("freq_weights", cohort.frequency, "It must count whole people.")
        weight = cohort.counts
        for name in self.weights:
            values = row_weights("weights", name, table)
            weight = weight * values
            if people.changes(values).any():
                self.source.notes.append(
                    f"The weights {name!r} change within people, so they weight the fit but not "
                    "the average over people."
                )
            else:
                cohort.sampling = values if cohort.sampling is None else cohort.sampling * values
        if not weight.all():
            self.source.notes.append(f"The weight is 0 in {counted((weight == 0).sum(), 'row')}.")
        return weight

    def _roles(self, cohort: Cohort) -> dict[str, list[str]]:
        steady = [
            n for n in self.weights if not cohort.people.changes(cohort.table.columns[n]).any()
        ]
        named: dict[str, list[Any]] = {
            "weights": steady,
            "freq_weights": [self.frequency],
            "groups": [self.groups],
            "ids": [self.ids],
            "entry": [self.entry],
        }
        return {role: [n for n in names if n is not None] for role, names in named.items()}


def specify(
    predictors: Predictors, outcome: Outcome, cohort: Cohort
) -> tuple[Specification, Design]:
    """Fit the predictors' coding to the cohort, and code it."""
    table: Table = cohort.table
    formula, exog = learn_covariates(predictors.terms, table, cohort.lesson)
    strata, stratum = Strata.learn(predictors.by, predictors.strata, table)
    events = cohort.repeated(outcome.follow_up.cause.nonzero()[0])
    event_times = outcome.grid.ends(outcome.follow_up.stop[events] - 1)
    time, time_terms = learn_time_model(
        predictors.time, cohort, outcome.grid, (events, event_times), formula
    )
    offset = None
    if predictors.offset is not None:
        label = f"The offset {predictors.offset!r}"
        offset = numbers(label, table.columns[predictors.offset], table.index)
    columns = predictors.columns
    spec = Specification(
        outcome.name, outcome.status, outcome.causes, formula, time, outcome.grid, strata,
        predictors.offset,
        kinds={name: Kind.of(table.columns[name], name in table.optional) for name in columns},
        varying=[name for name in columns if cohort.people.changes(table.columns[name]).any()],
        roles={},
    )  # fmt: skip
    return spec, Design(exog, stratum, offset, time_terms)
