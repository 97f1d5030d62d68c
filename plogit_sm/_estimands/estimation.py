"""Estimates estimands: one over time, or several side by side.

Each function takes them for every imputed data set, and pools. An ordinary fit is a list of one.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._data.follow_up.grid import END_SLACK
from .._diagnostics.curve_warnings import certain_endings, interval_notes
from .._diagnostics.trial_curves import trial_curve_diagnostics
from .._estimators.interface import Estimator
from .._estimators.support import last_stop, thinly_certain
from .._inference.estimates import Estimates
from .._inference.pooling import pool_estimates
from .._messages.checks import Diagnostic, issue_diagnostics
from .._messages.formatting import format_count, format_list, format_value
from .._partitions.collection import totals
from .._progress import working
from .._types import Times
from ..exceptions import DataWarning, ExtrapolationWarning
from .algebra import CombinedEstimand, Estimand
from .curve_values import CurveValues, EstimateMetadata
from .joint_estimates import JointEstimates
from .labels import EstimandLabels
from .times import read_times, step_times, strata_of, summary_times, thin_times

# Dividing by an estimate within this many errors of zero gives limits that mean little.
_CLEAR_OF_ZERO = 3


class FittedEstimand(NamedTuple):
    """An estimand, and the fit to put it to."""

    estimator: Estimator
    estimand: Estimand


class AvailableTimes:
    """The strata that some estimands of one fit draw on, and so the times that they can serve."""

    def __init__(self, estimator: Estimator, estimands: list[Estimand]) -> None:
        self.fitted, self.leaves = estimator.fitted, [m for own in estimands for m in own.leaves]
        self.analysis, layout = self.fitted.analysis.require_data("A curve"), self.fitted.layout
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

    def basis(self, times: Array, default: bool, joint: JointEstimates) -> EstimateMetadata:
        """Warn of the doubts about these times."""
        fitted, analysis = self.fitted, self.analysis
        notes = [note for leaf in self.leaves for note in leaf.notes]
        notes += issue_diagnostics(
            certain_endings(analysis, self.thin, self.strata, times, default)
        )
        notes += interval_notes(analysis, times, any(m.query.time_lost for m in self.leaves))
        notes += joint.notes
        if analysis.protocol is not None:
            notes += issue_diagnostics(
                trial_curve_diagnostics(fitted, self.queries, float(times.max()))
            )
        if times.max() > self.end * (1 + END_SLACK):
            why = (
                f"Nobody who follows a plan is at risk after {format_value(self.end)}, so from then on the "
                "curve rests on the outcome model alone."
            )
            notes += issue_diagnostics([(why, ExtrapolationWarning)])
        if len(lost := joint.times[joint.undetermined]):
            why = f"Separation leaves the curve undetermined (NaN) at {format_list(lost, quote=False)}."
            notes += issue_diagnostics([(why, ExtrapolationWarning)])
        return EstimateMetadata(
            fitted.spec.follow_up,
            joint.supported_span,
            f"stacked {fitted.cov_options.sandwich_text}{self.estimator.standard_error_note}",
            list(dict.fromkeys(notes + fitted.cov_options.few_units_notes + fitted.report.notes)),
            fitted.cov_options.n_units,
            protocol=None if analysis.protocol is None else analysis.protocol.choices,
        )


def common_steps(scopes: list[AvailableTimes], to_the_end: bool = False) -> Array:
    steps = [scope.steps(to_the_end) for scope in scopes]
    union = reduce(np.union1d, steps)
    return union[union <= min(own[-1] for own in steps)]


def chosen_times(scopes: list[AvailableTimes], times: Times) -> Array:
    return [read_times(scope.fitted.spec, scope.strata, times) for scope in scopes][0]


@working("Estimating a curve")
def estimate_curve(
    origins: list[FittedEstimand], times: Times, levels: list[str] | None = None
) -> CurveValues:
    scopes = [AvailableTimes(estimator, [estimand]) for estimator, estimand in origins]
    shown = thin_times(common_steps(scopes)) if times is None else chosen_times(scopes, times)
    listed = summary_times(shown, scopes[0].fitted.spec.grid.width, chosen=times is not None)
    ascending = np.union1d(shown, listed)
    rows = np.searchsorted(ascending, shown), np.searchsorted(ascending, listed)
    wording, parts = replace(EstimandLabels.of(origins[0].estimand), levels=levels), []
    for origin, scope in zip(origins, scopes, strict=True):
        joint = JointEstimates(origin.estimator, [origin.estimand], ascending)
        estimates = joint.over_time(origin.estimand)
        basis = scope.basis(shown, times is None, joint)
        basis.notes.extend(issue_diagnostics(_weak_divisors(origin, np.unique(shown))))
        parts.append(CurveValues(wording, basis, estimates, ascending, *rows, times is None))
    return CurveValues.pooled(parts)


def _weak_divisors(origin: FittedEstimand, times: Array) -> Iterator[Diagnostic]:
    for node in origin.estimand.nodes():
        if isinstance(node, CombinedEstimand) and node.kind == "quotient":
            divisor = JointEstimates(origin.estimator, [node.right], times).over_time(node.right)
            if len(weak := times[np.abs(divisor.value) < _CLEAR_OF_ZERO * divisor.se]):
                yield (
                    f"The divisor may be zero at {format_count(len(weak), 'time')}, up to "
                    f"{format_value(weak[-1])}, so the limits there cannot be trusted. Subtract the "
                    "curves instead.",
                    DataWarning,
                )


class TableEstimates(NamedTuple):
    """``estimates`` holds, for each family of estimands, their joint estimates at each time."""

    times: Array
    estimates: list[list[Estimates]]
    basis: EstimateMetadata


@working("Estimating risks")
def estimate_table(
    asked: list[tuple[Estimator, list[list[Estimand]]]], times: Times, unit: float = 1
) -> TableEstimates:
    """Answer families of like estimands; by default, at round multiples of a ``unit`` of time."""
    every = [[estimand for family in families for estimand in family] for _, families in asked]
    scopes = [
        AvailableTimes(estimator, own) for (estimator, _), own in zip(asked, every, strict=True)
    ]
    if times is None:
        steps, width = common_steps(scopes), scopes[0].fitted.spec.grid.width
        chosen = unit * summary_times(steps / unit, width if unit == 1 else None, chosen=False)
        chosen[-1] = steps[-1]
    else:
        chosen = np.unique(chosen_times(scopes, times))
    answers, bases = [], []
    for (estimator, families), estimands, scope in zip(asked, every, scopes, strict=True):
        joint = JointEstimates(estimator, estimands, chosen)
        answers.append(list(map(joint.side_by_side, families)))
        bases.append(scope.basis(chosen, times is None, joint))
    basis = EstimateMetadata.pooled(bases)
    estimates = [
        [pool_estimates(list(parts), basis.n_units) for parts in zip(*family, strict=True)]
        for family in zip(*answers, strict=True)
    ]
    return TableEstimates(chosen, estimates, basis)
