"""Estimates estimands: one over time, or several side by side.

Each function takes them for every imputed data set, and pools. An ordinary fit is a list of one.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._data.grid import SLACK
from .._data.messages import Finding, announce, counted, listing, text
from .._engine.arrays import Array
from .._inference.estimates import Estimates
from .._inference.pooling import pooled
from .._partitions.collection import totals
from .._progress import working
from .._types import Times
from ..exceptions import DataWarning, ExtrapolationWarning
from . import doubts
from .algebra import Combined, Estimand
from .estimator import Estimator
from .joint import Joint
from .support import last_stop, thinly_certain
from .times import listed_times, read_times, step_times, strata_of, thinned
from .trial_curves import trial_curve_findings
from .values import Basis, CurveValues, Wording

# Dividing by an estimate within this many errors of zero gives limits that mean little.
_CLEAR_OF_ZERO = 3


class Origin(NamedTuple):
    """An estimand, and the fit to put it to."""

    estimator: Estimator
    estimand: Estimand


class Scope:
    """The strata that some estimands of one fit draw on, and so the times that they can serve."""

    def __init__(self, estimator: Estimator, estimands: list[Estimand]) -> None:
        self.fitted, self.leaves = estimator.fitted, [m for own in estimands for m in own.leaves]
        self.analysis, layout = self.fitted.analysis.require("A curve"), self.fitted.layout
        self.estimator, self.queries = estimator, list({leaf.query: None for leaf in self.leaves})
        self.strata = strata_of(layout, {code: None for q in self.queries for code in q.strata})
        self.thin = [s for s in self.strata if thinly_certain(self.analysis, s)]

    def steps(self, to_the_end: bool = False) -> Array:
        most = None if to_the_end else min((s.end - 1 for s in self.thin), default=None)
        steps = step_times(self.fitted.spec, self.strata, most)
        return np.append(steps[steps < self.end], self.end) if self.end < steps[-1] else steps

    @cached_property
    def end(self) -> float:
        """When the first plan's followers run out, if the estimator needs them."""
        grid = self.fitted.spec.grid
        if self.estimator.parametric:
            return np.inf
        stops = totals([self.estimator.informants(q)[1].map(last_stop) for q in self.queries])
        last = min(stop.highest or grid.size for stop in stops)
        return float(grid.ends(np.array([last - 1]))[0])

    def basis(self, times: Array, default: bool, joint: Joint) -> Basis:
        """Warn of the doubts about these times."""
        fitted, analysis = self.fitted, self.analysis
        notes = [note for leaf in self.leaves for note in leaf.notes]
        notes += announce(doubts.certain_endings(analysis, self.thin, self.strata, times, default))
        notes += doubts.interval_notes(analysis, times, any(m.query.area for m in self.leaves))
        notes += joint.notes
        if analysis.protocol is not None:
            notes += announce(trial_curve_findings(fitted, self.queries, float(times.max())))
        if times.max() > self.end * (1 + SLACK):
            why = (
                f"Nobody who follows a plan is at risk after {text(self.end)}, so from then on the "
                "curve rests on the outcome model alone."
            )
            notes += announce([(why, ExtrapolationWarning)])
        if len(lost := joint.times[joint.undetermined]):
            why = f"Separation leaves the curve undetermined (NaN) at {listing(lost, quote=False)}."
            notes += announce([(why, ExtrapolationWarning)])
        return Basis(
            fitted.spec.follow_up,
            joint.supported,
            f"stacked {fitted.variance.sandwich_text}{self.estimator.allowance}",
            list(dict.fromkeys(notes + fitted.variance.few_units_note + fitted.report.notes)),
            fitted.variance.n_units,
            protocol=None if analysis.protocol is None else analysis.protocol.choices,
        )


def common_steps(scopes: list[Scope], to_the_end: bool = False) -> Array:
    steps = [scope.steps(to_the_end) for scope in scopes]
    union = reduce(np.union1d, steps)
    return union[union <= min(own[-1] for own in steps)]


def chosen_times(scopes: list[Scope], times: Times) -> Array:
    return [read_times(scope.fitted.spec, scope.strata, times) for scope in scopes][0]


@working("Estimating a curve")
def over_time(origins: list[Origin], times: Times, levels: list[str] | None = None) -> CurveValues:
    scopes = [Scope(estimator, [estimand]) for estimator, estimand in origins]
    shown = thinned(common_steps(scopes)) if times is None else chosen_times(scopes, times)
    listed = listed_times(shown, scopes[0].fitted.spec.grid.width, chosen=times is not None)
    ascending = np.union1d(shown, listed)
    rows = np.searchsorted(ascending, shown), np.searchsorted(ascending, listed)
    wording, parts = replace(Wording.of(origins[0].estimand), levels=levels), []
    for origin, scope in zip(origins, scopes, strict=True):
        joint = Joint(origin.estimator, [origin.estimand], ascending)
        estimates = joint.along_time(origin.estimand)
        basis = scope.basis(shown, times is None, joint)
        basis.notes.extend(announce(_weak_divisors(origin, np.unique(shown))))
        parts.append(CurveValues(wording, basis, estimates, ascending, *rows, times is None))
    return CurveValues.pooled(parts)


def _weak_divisors(origin: Origin, times: Array) -> Iterator[Finding]:
    for node in origin.estimand.nodes():
        if isinstance(node, Combined) and node.kind == "quotient":
            divisor = Joint(origin.estimator, [node.right], times).along_time(node.right)
            if len(weak := times[np.abs(divisor.value) < _CLEAR_OF_ZERO * divisor.se]):
                yield (
                    f"The divisor may be zero at {counted(len(weak), 'time')}, up to "
                    f"{text(weak[-1])}, so the limits there cannot be trusted. Subtract the "
                    "curves instead.",
                    DataWarning,
                )


class Sections(NamedTuple):
    """``estimates`` holds, for each family of estimands, their joint estimates at each time."""

    times: Array
    estimates: list[list[Estimates]]
    basis: Basis


@working("Estimating risks")
def side_by_side(
    asked: list[tuple[Estimator, list[list[Estimand]]]], times: Times, unit: float = 1
) -> Sections:
    """Answer families of like estimands; by default, at round multiples of a ``unit`` of time."""
    every = [[estimand for family in families for estimand in family] for _, families in asked]
    scopes = [Scope(estimator, own) for (estimator, _), own in zip(asked, every, strict=True)]
    if times is None:
        steps, width = common_steps(scopes), scopes[0].fitted.spec.grid.width
        chosen = unit * listed_times(steps / unit, width if unit == 1 else None, chosen=False)
        chosen[-1] = steps[-1]
    else:
        chosen = np.unique(chosen_times(scopes, times))
    answers, bases = [], []
    for (estimator, families), estimands, scope in zip(asked, every, scopes, strict=True):
        joint = Joint(estimator, estimands, chosen)
        answers.append(list(map(joint.side_by_side, families)))
        bases.append(scope.basis(chosen, times is None, joint))
    basis = Basis.pooled(bases)
    estimates = [
        [pooled(list(parts), basis.n_units) for parts in zip(*family, strict=True)]
        for family in zip(*answers, strict=True)
    ]
    return Sections(chosen, estimates, basis)
