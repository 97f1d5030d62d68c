"""Weights for censoring, made block by block from the censoring model's hazards."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.columns import Table
from .._data.conditions import read_status
from .._data.dependence import linked
from .._data.followup import FollowUp, People, indicator, share_intervals
from .._data.messages import Finding, counted, listing
from .._data.reading import Outcome
from .._engine.arrays import Array, running_total, stable_order
from .._engine.blocks import row_blocks
from .._engine.likelihood import Point
from .._engine.newton import Fit
from .._engine.sample import Sample
from .._inference.influence import Locator
from .._terms.regression import Predictors, Regression, TermReader
from .._types import Column
from ..exceptions import DataWarning
from ._base import Builder, Histories, WeightModel, Weights, WeightValues, regress, row_losses
from ._coupling import check_coupling_size, coupling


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
        if (marked & ~last).any():
            raise ValueError(
                f"IPCW's status {self.status!r} marks a row that is not the last for "
                f"{people.name(marked & ~last)}. Remove the rows that follow censoring."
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
        if not (follow_up.cause * parent.cohort.population_weight).any():
            return f"{name} found nobody censored before the end; its weights are 1."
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


class CensoringWeights(Weights):
    """One over the probability of staying uncensored through the interval before."""

    by_interval = True

    def __init__(self, fits: list[Fit], histories: Histories, outcome: Sample) -> None:
        super().__init__(fits, histories, outcome)
        check_coupling_size(outcome, fits[0].likelihood.layout)
        self._models = []
        losses = np.zeros(len(outcome.stop))
        for sign, fit in self.signed_fits:
            blocks = [evaluation.blocks for *_, evaluation in fit.point.evaluations()]
            locator = Locator([own.piece.rows for own in blocks], len(losses))
            self._models.append((sign, blocks, locator))
            losses += sign * row_losses(fit, with_events=False)
        self._log_at_entry = histories.carried(losses)
        self._at_event = np.exp(self._log_at_entry + losses)
        self._couplings: tuple[Point, list[Array]] | None = None

    def _raw(self, rows: Array, intervals: Array) -> Array:
        logs = np.empty((len(rows), len(intervals)))
        logs[:] = self._log_at_entry[rows, None]
        for sign, blocks, locator in self._models:
            for index, members, positions in locator.find(rows):
                steps, terms = blocks[index].terms(positions, 0)
                earlier = np.searchsorted(blocks[index].piece.intervals[steps], intervals)
                part = running_total(terms.loss).take(earlier, axis=1)
                part *= sign
                if len(members) == len(rows):
                    logs += part
                else:
                    logs[members] += part
        return np.exp(logs, out=logs)

    def block(self, rows: Array, intervals: Array) -> Array:
        weights = self._raw(rows, intervals)
        return weights if self.limits == Weights.limits else np.clip(weights, *self.limits)

    def at_event(self, rows: Array) -> Array:
        return np.clip(self._at_event[rows], *self.limits)

    def values(self, *others: Any) -> WeightValues:
        start, stop, counts = self.outcome.start, self.outcome.stop, self.histories.counts
        fits = [fit for weights in (self, *others) for fit in weights.fits]
        steps = [piece.intervals + 1 for fit in fits for piece in fit.likelihood.all_pieces()]
        edges = np.unique(np.concatenate([[0, stop.max()], *steps]))
        rows = ((stop > start) & (counts > 0) & (self.outcome.weight > 0)).nonzero()[0]
        rows = rows[stable_order(stop[rows])]
        first = np.searchsorted(edges, start[rows], side="right") - 1
        last = np.searchsorted(edges, stop[rows])
        for part in row_blocks(first, last):
            own, span = rows[part], edges[first[part].min() : last[part].max() + 1]
            lengths = np.diff(np.clip(span, start[own, None], stop[own, None]), axis=1)
            row, column = lengths.nonzero()
            weights = self.block(own, span[:-1])
            for other in others:
                weights *= other.block(own, span[:-1])
            yield own[row], weights[row, column], lengths[row, column] * counts[own[row]]

    def masses(self) -> tuple[Array, Array]:
        """Count each row's two kinds of interval, plainly and by one over their probability."""
        fit = self.fits[0]
        before, after = np.zeros((2, 2, len(fit.likelihood.sample.stop)))
        for *_, evaluation in fit.point.evaluations():
            piece, blocks = evaluation.piece, evaluation.blocks
            before[0, piece.rows] = after[0, piece.rows] = piece.last - piece.first
            for rows in row_blocks(piece.first, piece.last):
                after[0, piece.rows[rows]] += np.expm1(blocks.terms(rows, 0)[1].loss).sum(axis=1)
            censored = piece.rows[piece.events]
            before[1, censored], after[1, censored] = 1, np.exp(evaluation.event_terms.loss)
        weight = fit.likelihood.sample.weight
        return before * weight, after * weight

    def _responsive(self, rows: Array, intervals: Array) -> Array | None:
        if self.limits == Weights.limits:
            return None
        return self.responsive(self._raw(rows, intervals))

    def gradients(self, outcome: Point, directions: Array) -> list[Array]:
        if self._couplings is None or self._couplings[0] is not outcome:
            points = [fit.point for fit in self.fits]
            matrices = coupling(outcome, points, self.histories.baseline, self._responsive)
            self._couplings = outcome, matrices
        pairs = zip(self.signed_fits, self._couplings[1], strict=True)
        return [sign * (matrix.T @ directions) for (sign, _), matrix in pairs]


class CensoringModel(WeightModel):
    kind, weights = "censoring", CensoringWeights

    def fit_findings(self, outcome: Regression) -> Iterator[Finding]:
        cohort = outcome.cohort
        follow_up, previous = cohort.follow_up, cohort.people.previous
        if previous is None:
            return
        returns = (previous >= 0) & (follow_up.start > follow_up.stop[previous])
        returns &= follow_up.start < follow_up.stop
        if count := np.count_nonzero(cohort.people.totals(1.0 * returns)):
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
