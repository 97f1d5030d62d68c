"""Reads an IPCW into its regressions, and doubts what they may miss."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import _across as across
from .._data.columns import Table
from .._data.conditions import read_status
from .._data.dependence import linked
from .._data.followup import FollowUp, People, indicator, share_intervals
from .._data.messages import Finding, counted, listing
from .._data.reading import Outcome
from .._engine.arrays import Array
from .._terms.regression import Predictors, Regression, TermReader
from .._types import Column
from ..exceptions import DataWarning
from ._base import Builder, WeightModel, regress
from ._staying import CensoringWeights


@dataclass
class Censoring:
    """An ``IPCW`` with its columns registered. ``status`` may be ``computed`` from a condition."""

    formula: str
    predictors: Predictors
    status: str | None
    computed: bool

    def marked(self, table: Table, people: People) -> Array:
        """Mark the rows that end in this kind of censoring, unless they end in an event."""
        last = people.is_last(len(table))
        if self.status is None:
            return last
        marked = indicator("IPCW's status", self.status, table, self.computed) > 0
        if across.anywhere(marked & ~last):
            remedy = "Remove the rows that follow censoring."
            if across.everywhere(marked | last):
                remedy = f'If 1 means still observed, pass status="{self.status} == 0".'
            raise ValueError(
                f"IPCW's status {self.status!r} marks a row that is not the last for "
                f"{people.name(marked & ~last)}. {remedy}"
            )
        return marked


def read_model(
    reader: TermReader, formula: str, status: Column | None, time_model: Column, by: Column | None
) -> Censoring:
    left, terms = reader.source.formula(formula, reader.namespace)
    if left:
        raise ValueError(
            f"IPCW takes only the right-hand side of a formula, not {formula!r}. "
            "Mark the kind of censoring with status=."
        )
    marker = (
        None
        if status is None
        else read_status(reader.source, "censoring", status, reader.namespace)
    )
    computed = marker in reader.source.made_from
    return Censoring(formula, reader.predictors(terms, time_model, by), marker, computed)


def builder(model: Censoring, stabilize: bool, truncate: tuple[float, float] | None) -> Builder:
    formula, predictors = model.formula, model.predictors

    def build(name: str, parent: Regression, earlier: list[WeightModel]) -> WeightModel | str:
        spec, follow_up = parent.spec, _censoring_times(parent, model, earlier)
        if not across.anywhere(follow_up.cause * parent.cohort.population_weight):
            other = " who is not yet weighted for" * any(
                isinstance(m, CensoringModel) for m in earlier
            )
            return f"{name} found nobody censored before the end{other}; its weights are 1."
        label = model.status or "censored"
        outcome = Outcome(spec.follow_up, label, None, spec.grid, spec.roles, "logit", spec.engine)
        # A numerator may only depend on what the outcome model conditions on.
        conditioned = predictors.by in spec.kinds and predictors.by not in spec.varying
        numerator = Predictors(
            [], predictors.time.marginal(), predictors.by if conditioned else None
        )
        sides = [predictors, numerator][: 1 + bool(stabilize)]
        regressions = regress(sides, outcome, follow_up, parent.cohort)
        return CensoringModel(name, formula, regressions, truncate, ["uncensored", "censored"])

    return build


def _censoring_times(parent: Regression, kind: Censoring, earlier: list[WeightModel]) -> FollowUp:
    own, people = parent.cohort.follow_up, parent.cohort.people
    marked, last_interval = kind.marked(parent.cohort.table, people), parent.spec.grid.size
    marked = marked & (people.spread(people.totals(1.0 * own.cause)) == 0)
    marked = (marked & (own.stop < last_interval)).astype(np.int8)
    if people.previous is not None:
        marked = share_intervals(own.start, own.stop, marked, people.previous)[1]
    # Whoever has left by an event, or by an earlier kind of censoring, cannot leave again.
    left = own.cause > 0
    for model in earlier:
        if isinstance(model, CensoringModel):
            left = left | (model.regressions[0].cohort.follow_up.cause > 0)
    stop = np.minimum(own.stop - left, last_interval - 1)
    return FollowUp(own.time, own.entry, np.minimum(own.start, stop), stop, marked * ~left)


class CensoringModel(WeightModel):
    weights = CensoringWeights

    def fit_findings(self, outcome: Regression) -> Iterator[Finding]:
        cohort = outcome.cohort
        follow_up, previous = cohort.follow_up, cohort.people.previous
        if previous is None:
            return
        returns = (previous >= 0) & (follow_up.start > follow_up.stop[previous])
        returns &= follow_up.start < follow_up.stop
        if count := across.count(cohort.people.totals(1.0 * returns)):
            # The note outlives remove_data(), so it names nobody.
            yield (
                f"There are gaps between the rows of {counted(count, 'person', 'people')} "
                f"({listing(outcome.spec.roles['entry'])} is after the end of the row before), and "
                "IPCW does not weight for time missed. If missing it depends on health, censor "
                "people at their first gap.",
                DataWarning,
            )

    def plan_findings(self, outcome: Regression, planned: list[str]) -> Iterator[Finding]:
        columns, used = outcome.cohort.table.columns, self.regressions[0].spec.kinds
        for name in planned:
            if (
                used
                and name not in used
                and not any(linked(columns[name], columns[n]) for n in used)
            ):
                yield (
                    f"{self.name} leaves out {name!r}, on which the risks depend. If censoring "
                    "does too, these weights can be worse than none. Give it to IPCW, as by= or in "
                    "its formula.",
                    DataWarning,
                )
