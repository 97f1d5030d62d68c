"""Estimates one estimand over time, for a curve, or several at the same times, for a table.

`estimate_curve` and `estimate_table` take the same steps. They choose times that every fit can
serve, have `JointEstimates` compute each fit's estimates, warn about those times, and pool the
fits. There is a fit for each imputed data set, or just one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._diagnostics.curve_warnings import curve_warnings, zero_denominator_warnings
from .._estimators.support import exit_range
from .._inference.estimates import Estimates
from .._inference.pooling import pool_estimates
from .._messages.checks import issue_diagnostics
from .._partitions.collection import totals
from .._progress import working
from .._types import Times
from .algebra import Estimand, queries_of
from .curve_values import CurveValues, EstimateMetadata
from .joint_estimates import JointEstimates
from .labels import EstimandLabels
from .times import common_steps, read_common_times, round_table_times, summary_times, thin_times

# Estimands of one form, such as all the risks or all the ratios of a table, under a name.
Families = Mapping[str, Sequence[Estimand]]


@working("Estimating a curve")
def estimate_curve(
    estimands: list[Estimand], times: Times, levels: list[str] | None = None
) -> CurveValues:
    """Estimate an estimand over time, and pool the fits. ``estimands`` has it for each fit.

    ``times`` are the user's, or None for every step. ``levels`` are as in `EstimandLabels`.
    """
    by_fit = [[estimand] for estimand in estimands]
    followers_ends = [end_of_followers(of_fit) for of_fit in by_fit]
    is_default = times is None
    if is_default:
        curve_times = thin_times(common_steps(by_fit, followers_ends))
    else:
        curve_times = read_common_times(by_fit, times)
    width = estimands[0].analysis.spec.grid.width
    printed_times = summary_times(curve_times, width, chosen=not is_default)
    all_times = np.union1d(curve_times, printed_times)
    labels = replace(EstimandLabels.of(estimands[0]), levels=levels)

    curves = []
    for estimand, followers_end in zip(estimands, followers_ends, strict=True):
        joint = JointEstimates([estimand], all_times)
        estimates = joint.over_time(estimand)
        fit_notes = estimand.estimator.fitted.report.notes
        metadata = _warn_and_describe(joint, curve_times, followers_end, is_default, fit_notes)
        metadata.notes.extend(issue_diagnostics(zero_denominator_warnings(estimand, curve_times)))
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
def estimate_table(families: Sequence[Families], times: Times, unit: float = 1) -> TableEstimates:
    """Estimate families of estimands at the same times, and pool the fits.

    ``families`` has an item for each fit. If ``times`` is None, the table is at round multiples of
    ``unit``, and at the end of follow-up.
    """
    estimands_by_fit = [list(chain.from_iterable(of_fit.values())) for of_fit in families]
    followers_ends = [end_of_followers(estimands) for estimands in estimands_by_fit]
    is_default = times is None
    if is_default:
        width = estimands_by_fit[0][0].analysis.spec.grid.width
        table_times = round_table_times(common_steps(estimands_by_fit, followers_ends), width, unit)
    else:
        table_times = np.unique(read_common_times(estimands_by_fit, times))

    by_fit = []
    metadata_by_fit = []
    for of_fit, estimands, followers_end in zip(
        families, estimands_by_fit, followers_ends, strict=True
    ):
        joint = JointEstimates(estimands, table_times)
        by_fit.append({name: joint.side_by_side(list(family)) for name, family in of_fit.items()})
        fit_notes = estimands[0].estimator.fitted.footnotes
        metadata_by_fit.append(
            _warn_and_describe(joint, table_times, followers_end, is_default, fit_notes)
        )

    metadata = EstimateMetadata.pooled(metadata_by_fit)
    estimates = {
        name: [
            pool_estimates([fit[name][time] for fit in by_fit], metadata.n_units)
            for time in range(len(table_times))
        ]
        for name in families[0]
    }
    return TableEstimates(table_times, estimates, metadata)


def end_of_followers(estimands: list[Estimand]) -> float:
    """Return the first time after which some plan has nobody at risk who follows it.

    It is infinite for g-computation, which needs no followers. Otherwise it takes one pass.
    """
    estimator = estimands[0].estimator
    if not estimator.needs_followers:
        return np.inf
    exits = []
    for query in queries_of(estimands):
        _, followers = estimator.informants(query)
        exits.append(followers.map(exit_range))
    grid = estimator.fitted.spec.grid
    n_intervals = min(of_plan.highest or grid.size for of_plan in totals(exits))
    return float(grid.ends(np.array([n_intervals - 1]))[0])


def _warn_and_describe(
    joint: JointEstimates,
    times: Array,
    followers_end: float,
    is_default: bool,
    fit_notes: list[str],
) -> EstimateMetadata:
    """Issue the warnings about one fit's estimates at these times, and return their metadata."""
    estimator = joint.estimands[0].estimator
    fitted = estimator.fitted
    protocol = fitted.analysis.protocol
    leaves = [leaf for estimand in joint.estimands for leaf in estimand.leaves]
    notes = [note for leaf in leaves for note in leaf.notes]
    notes += issue_diagnostics(curve_warnings(joint, times, followers_end, is_default))
    notes += fitted.cov_options.few_units_notes
    notes += fit_notes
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
