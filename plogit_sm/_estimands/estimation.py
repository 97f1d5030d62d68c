"""Estimates one estimand over time, for a curve, or several at the same times, for a table.

`estimate_curve` and `estimate_table` take the same steps. They choose times that every fit can
serve, have `JointEstimates` compute each fit's estimates, warn about those times, and pool the
fits. There is a fit for each imputed data set, or just one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._diagnostics.curve_warnings import (
    certain_event_warnings,
    interval_notes,
    no_followers_warnings,
    separation_warnings,
    zero_denominator_warnings,
)
from .._diagnostics.trial_curves import trial_curve_diagnostics
from .._estimators.interface import Estimator
from .._estimators.support import ends_with_few_who_all_fail, exit_range
from .._inference.estimates import Estimates
from .._inference.pooling import pool_estimates
from .._messages.checks import issue_diagnostics
from .._partitions.collection import totals
from .._progress import working
from .._types import Times
from .algebra import CombinedEstimand, Estimand
from .curve_values import CurveValues, EstimateMetadata
from .joint_estimates import JointEstimates
from .labels import EstimandLabels
from .times import read_times, step_times, strata_of, summary_times, thin_times

# Estimands of one form, such as all the risks or all the ratios of a table, under a name.
Families = Mapping[str, Sequence[Estimand]]


class FittedEstimand(NamedTuple):
    """An estimand with the estimator, and so the fit, that estimates it.

    A curve keeps these, so that it can be estimated again for arithmetic or the bootstrap.
    """

    estimator: Estimator
    estimand: Estimand


@working("Estimating a curve")
def estimate_curve(
    fitted_estimands: list[FittedEstimand], times: Times, levels: list[str] | None = None
) -> CurveValues:
    """Estimate an estimand over time from each fit, and pool the fits.

    ``times`` are the user's, or None for every step. ``levels`` are as in `EstimandLabels`.
    """
    available = [AvailableTimes(estimator, [estimand]) for estimator, estimand in fitted_estimands]
    is_default = times is None
    if is_default:
        curve_times = thin_times(common_steps(available))
    else:
        curve_times = _read_times_for_all(available, times)
    printed_times = summary_times(curve_times, available[0].grid.width, chosen=not is_default)
    all_times = np.union1d(curve_times, printed_times)
    labels = replace(EstimandLabels.of(fitted_estimands[0].estimand), levels=levels)

    curves = []
    for (estimator, estimand), fit_times in zip(fitted_estimands, available, strict=True):
        joint = JointEstimates(estimator, [estimand], all_times)
        estimates = joint.over_time(estimand)
        metadata = _warn_and_describe(fit_times, joint, curve_times, is_default)
        metadata.notes.extend(_check_denominators(estimator, estimand, np.unique(curve_times)))
        curves.append(
            CurveValues(
                labels=labels,
                metadata=metadata,
                estimates=estimates,
                times=all_times,
                curve_rows=np.searchsorted(all_times, curve_times),
                summary_rows=np.searchsorted(all_times, printed_times),
                has_default_times=is_default,
            )
        )
    return CurveValues.pooled(curves)


class TableEstimates(NamedTuple):
    """The estimates of a table.

    Attributes
    ----------
    times : (times,)
        In ascending order.
    estimates : dict of str to list of Estimates
        For each family and each time, the family's estimates, with their joint covariance.
    metadata : EstimateMetadata
    """

    times: Array
    estimates: dict[str, list[Estimates]]
    metadata: EstimateMetadata


@working("Estimating risks")
def estimate_table(
    estimators: list[Estimator], families: Sequence[Families], times: Times, unit: float = 1
) -> TableEstimates:
    """Estimate families of estimands at the same times from each fit, and pool the fits.

    ``estimators`` and ``families`` have an item for each fit. If ``times`` is None, the table is at
    round multiples of ``unit``, and at the end of follow-up.
    """
    available = [
        AvailableTimes(estimator, [estimand for family in of_fit.values() for estimand in family])
        for estimator, of_fit in zip(estimators, families, strict=True)
    ]
    is_default = times is None
    if is_default:
        table_times = _round_table_times(available, unit)
    else:
        table_times = np.unique(_read_times_for_all(available, times))

    by_fit = []
    metadata_by_fit = []
    for of_fit, fit_times in zip(families, available, strict=True):
        joint = JointEstimates(fit_times.estimator, fit_times.estimands, table_times)
        by_fit.append({name: joint.side_by_side(list(family)) for name, family in of_fit.items()})
        metadata_by_fit.append(_warn_and_describe(fit_times, joint, table_times, is_default))

    metadata = EstimateMetadata.pooled(metadata_by_fit)
    estimates = {
        name: [
            pool_estimates([fit[name][time] for fit in by_fit], metadata.n_units)
            for time in range(len(table_times))
        ]
        for name in families[0]
    }
    return TableEstimates(table_times, estimates, metadata)


class AvailableTimes:
    """The times at which one fit can estimate some estimands.

    Attributes
    ----------
    estimator : Estimator
    estimands : list of Estimand
    queries : list of Query
        The mean risks that the estimands need.
    strata : list of Stratum
        The strata in which the plans put anyone. The first of them to run out ends the curve.
    certain_strata : list of Stratum
        Those whose last few people all have the event, so that their last hazard is 1.
    """

    def __init__(self, estimator: Estimator, estimands: list[Estimand]) -> None:
        self.estimator = estimator
        self.estimands = estimands
        self.spec = estimator.fitted.spec
        self.grid = self.spec.grid
        self.analysis = estimator.fitted.analysis.require_data("A curve")
        self.queries = list(dict.fromkeys(query for each in estimands for query in each.queries))
        codes = dict.fromkeys(code for query in self.queries for code in query.strata)
        self.strata = strata_of(estimator.fitted.layout, codes)
        self.certain_strata = [
            stratum for stratum in self.strata if ends_with_few_who_all_fail(self.analysis, stratum)
        ]

    def steps(self, include_certain_event: bool = False) -> Array:
        """Return the times at which the curve can step, and the time at which it ends.

        By default it ends just before a step at which the last few people all have the event.
        """
        max_intervals = None
        if self.certain_strata and not include_certain_event:
            max_intervals = min(stratum.end - 1 for stratum in self.certain_strata)
        steps = step_times(self.spec, self.strata, max_intervals)
        if self.followers_end < steps[-1]:
            return np.append(steps[steps < self.followers_end], self.followers_end)
        return steps

    @cached_property
    def followers_end(self) -> float:
        """The first time after which some plan has nobody at risk who follows it.

        It is infinite for g-computation, which needs no followers. Otherwise it takes one pass.
        """
        if self.estimator.parametric:
            return np.inf
        exits = []
        for query in self.queries:
            _, followers = self.estimator.informants(query)
            exits.append(followers.map(exit_range))
        n_intervals = min(of_plan.highest or self.grid.size for of_plan in totals(exits))
        return float(self.grid.ends(np.array([n_intervals - 1]))[0])


def common_steps(available: list[AvailableTimes], include_certain_event: bool = False) -> Array:
    """Return the times at which any fit's curve can step, until the first of the curves ends."""
    steps_by_fit = [fit_times.steps(include_certain_event) for fit_times in available]
    all_steps = reduce(np.union1d, steps_by_fit)
    end = min(steps[-1] for steps in steps_by_fit)
    return all_steps[all_steps <= end]


def _read_times_for_all(available: list[AvailableTimes], times: Times) -> Array:
    """Check the user's times against every fit. Each reads them as the same numbers."""
    readings = [read_times(fit_times.spec, fit_times.strata, times) for fit_times in available]
    return readings[0]


def _round_table_times(available: list[AvailableTimes], unit: float) -> Array:
    steps = common_steps(available)
    # In another unit of time, round numbers matter more than the ends of intervals.
    width = available[0].grid.width if unit == 1 else None
    times = unit * summary_times(steps / unit, width, chosen=False)
    # Undo the rounding of the change of unit.
    times[-1] = steps[-1]
    return times


def _warn_and_describe(
    available: AvailableTimes, joint: JointEstimates, times: Array, is_default: bool
) -> EstimateMetadata:
    """Issue the warnings about one fit's estimates at these times, and return their metadata."""
    estimator = available.estimator
    fitted = estimator.fitted
    protocol = available.analysis.protocol
    leaves = [leaf for estimand in available.estimands for leaf in estimand.leaves]
    notes = [note for leaf in leaves for note in leaf.notes]
    notes += _check_times(available, joint, times, is_default)
    notes += fitted.cov_options.few_units_notes
    notes += fitted.report.notes
    sandwich = fitted.cov_options.sandwich_text
    return EstimateMetadata(
        time_name=fitted.spec.follow_up,
        supported_span=joint.supported_span,
        variance_method=f"stacked {sandwich}{estimator.standard_error_note}",
        notes=list(dict.fromkeys(notes)),
        populations=list(dict.fromkeys(leaf.population_label for leaf in leaves)),
        n_units=fitted.cov_options.n_units,
        protocol=None if protocol is None else protocol.choices,
    )


def _check_times(
    available: AvailableTimes, joint: JointEstimates, times: Array, is_default: bool
) -> list[str]:
    """Issue the warnings that depend on the times, and return them among other notes."""
    analysis = available.analysis
    last_time = float(times.max())
    notes = issue_diagnostics(
        certain_event_warnings(
            analysis.spec,
            certain_strata=available.certain_strata,
            strata=available.strata,
            last_time=last_time,
            is_default=is_default,
        )
    )
    has_time_lost = any(query.time_lost for query in available.queries)
    notes += interval_notes(analysis, times, has_time_lost)
    notes += joint.notes
    if analysis.protocol is not None:
        fitted = available.estimator.fitted
        notes += issue_diagnostics(trial_curve_diagnostics(fitted, available.queries, last_time))
    notes += issue_diagnostics(no_followers_warnings(available.followers_end, last_time))
    notes += issue_diagnostics(separation_warnings(joint.times[joint.undetermined]))
    return notes


def _check_denominators(estimator: Estimator, estimand: Estimand, times: Array) -> list[str]:
    """Estimate each denominator that may change sign, and warn where it is close to zero."""
    notes = []
    for node in estimand.nodes():
        if isinstance(node, CombinedEstimand) and node.kind == "quotient":
            denominator = JointEstimates(estimator, [node.right], times).over_time(node.right)
            notes += issue_diagnostics(zero_denominator_warnings(denominator, times))
    return notes
