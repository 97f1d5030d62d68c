"""Warns of what may be wrong with a model's data or with its fit.

`check_analysis` runs once, when a model is made. `convergence_diagnostics` and `cluster_notes` run
after each fit. Every warning is also kept as a note, which the summary prints.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from .._arrays import Array, split_by
from .._data.follow_up.grid import TimeGrid
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.covariance_options import CovarianceOptions
from .._fitting.sample_counts import SampleCounts
from .._formulas.model_spec import ModelSpec
from .._formulas.strata import Strata
from .._likelihood.layout import CoefficientLabels, ParameterLayout
from .._likelihood.newton import LikelihoodFit
from .._messages.checks import Diagnostic, check_totals, collect_notes, issue_diagnostics
from .._messages.formatting import format_count, format_list, format_value
from .._trials.risk_sets import ComparedArms
from .._weights.models import WeightModel
from ..exceptions import AliasedColumnWarning, DataWarning
from .person_periods import check_clustered_periods, check_unmarked_periods
from .trial_weights import check_truncation, effective_event_diagnostics
from .weight_distribution import extreme_weight_diagnostics, weight_table

# A gap in the risk set must be longer than this share of its starting time, or it is rounding.
_GAP_TOLERANCE = 1e-9
_MOST_GAPS_PER_STRATUM = 6


def check_analysis(analysis: Analysis) -> Analysis:
    """Estimate the weights, warn of what may be wrong, and add it to the analysis's notes."""
    analysis.notes += issue_diagnostics(list(_model_diagnostics(analysis)))

    # The checks of the rows share one pass with the counts.
    converged = [fits[0].status == "converged" for fits in analysis.weighting.weight_fits]
    with collect_notes() as notes:
        analysis.counts = analysis.sum(_check_and_count, converged, analysis.arms)
    analysis.notes += dict.fromkeys(notes)

    analysis.notes += issue_diagnostics(_weight_diagnostics(analysis))
    return analysis


# Checks that need no pass over the rows.


def _model_diagnostics(analysis: Analysis) -> Iterator[Diagnostic]:
    spec = analysis.spec
    layout = analysis.layout
    yield from _aliased_columns(spec, layout)
    yield from _strata_without_events(spec, layout)
    if spec.roles["entry"]:
        yield from _early_certain_events(spec, layout)
    for model, fits in zip(analysis.weight_models, analysis.weighting.weight_fits, strict=True):
        yield from _weight_model_diagnostics(model, fits)


def _weight_diagnostics(analysis: Analysis) -> Iterator[Diagnostic]:
    if analysis.protocol is not None:
        yield from effective_event_diagnostics(analysis)
        return
    table = weight_table(analysis.counts.weight_moments)
    if table is not None:
        yield from extreme_weight_diagnostics(table, analysis.counts.n_distinct_people)


def convergence_diagnostics(spec: ModelSpec, fit: LikelihoodFit) -> Iterator[Diagnostic]:
    """Warn if the optimiser stopped short of a maximum, or if there is no finite one."""
    if fit.status == "stopped":
        yield (
            f"The fit did not converge in {format_count(fit.iterations, 'iteration')}, so these "
            "are not the maximum likelihood estimates. Raise maxiter, or simplify the model.",
            ConvergenceWarning,
        )
    elif fit.status != "converged":
        all_labels = fit.likelihood.layout.labels
        diverging = CoefficientLabels(*(field[fit.diverging] for field in all_labels))
        names = format_list(spec.coefficient_names(diverging), 8) or "a combination of the terms"
        yield (
            f"Separation: there is no finite estimate for {names}. Such coefficients have no "
            "standard error; risks are given where they are still determined. Merge levels or "
            "simplify the model.",
            PerfectSeparationWarning,
        )


def _weight_model_diagnostics(
    model: WeightModel, fits: list[LikelihoodFit]
) -> Iterator[Diagnostic]:
    """Check the regressions behind one weight, as the outcome's is checked."""
    for name, spec, fit in zip(model.names, model.specs, fits, strict=True):
        aliasing = _aliased_columns(spec, fit.likelihood.layout)
        for message, category in [*aliasing, *convergence_diagnostics(spec, fit)]:
            if model.allows_separation and category is not ConvergenceWarning:
                continue
            if category is PerfectSeparationWarning:
                message += " In a weight model this points to a lack of positivity."
            yield f"In the {name} model: {message}", category


def _aliased_columns(spec: ModelSpec, layout: ParameterLayout) -> Iterator[Diagnostic]:
    names = spec.coefficient_names(layout.aliased())
    if names:
        yield (
            f"Dropped {format_count(len(names), 'column')} because of collinearity with time, "
            f"strata or earlier columns: {format_list(names, 12)}.",
            AliasedColumnWarning,
        )


def _strata_without_events(spec: ModelSpec, layout: ParameterLayout) -> Iterator[Diagnostic]:
    places = []
    for code, (_, _, stratum) in layout.strata.items():
        # A hazard is absent from the model where it is 0, and also where it is 1.
        for cause in np.flatnonzero(stratum.absent.all(axis=0)):
            place = spec.strata.describe(code)
            if spec.causes is not None:
                places.append(f"{place} of cause {format_value(spec.causes[cause])}")
            elif not stratum.certain.any():
                places.append(place)
    if places:
        yield (
            f"There are no events in {format_list(places, quote=False)}. The risk there is "
            "estimated as 0 with no variance, which understates its uncertainty.",
            DataWarning,
        )


def _early_certain_events(spec: ModelSpec, layout: ParameterLayout) -> Iterator[Diagnostic]:
    """Under delayed entry, a hazard of 1 in a small early risk set ends the curve for everyone."""
    for code, (_, _, stratum) in layout.strata.items():
        is_before_last = stratum.intervals < stratum.end - 1
        early = stratum.intervals[stratum.certain & is_before_last]
        if len(early):
            time = format_value(spec.grid.ends(early)[0])
            yield (
                f"Everyone at risk in {spec.strata.describe(code)} has the event at time {time}, "
                "so the risk is 1 from then on, although others enter later. Start follow-up "
                "later, or use a smooth time_model.",
                DataWarning,
            )


# Checks of the rows.


def _check_and_count(
    rows: AnalysisRows, converged: list[bool], arms: ComparedArms | None
) -> SampleCounts:
    """Check and count one partition. ``converged`` tells of each weight model's denominator."""
    check_unmarked_periods(rows)
    if rows.cohort.follow_up.entry is not None:
        check_totals(_empty_risk_sets, _spans_at_risk(rows), rows.spec)
    for weight_rows, weights, has_converged in zip(
        rows.weight_rows, rows.weights, converged, strict=True
    ):
        weight_rows.check(rows, weights, has_converged)
        if arms is not None and weight_rows.model.truncate is not None:
            check_truncation(rows, weight_rows.model, weights, arms)
    return SampleCounts.of(rows, arms)


@dataclass(frozen=True)
class _SpansAtRisk:
    """The separate spans of time in which someone is at risk. They add up over partitions.

    Attributes
    ----------
    begins, ends : (spans,)
        Ascending times.
    first_intervals : (spans,) int
        The first interval at risk in each span.
    """

    begins: Array
    ends: Array
    first_intervals: Array

    @classmethod
    def merging(cls, begins: Array, ends: Array, first_intervals: Array) -> "_SpansAtRisk":
        """Merge spans that overlap or touch."""
        order = np.argsort(begins)
        latest_end = np.maximum.accumulate(ends[order])
        follows_gap = begins[order[1:]] > latest_end[:-1]
        opening = order[np.append(True, follows_gap)]
        is_closing = np.append(follows_gap, True)
        return cls(begins[opening], latest_end[is_closing], first_intervals[opening])

    def __add__(self, other: "_SpansAtRisk") -> "_SpansAtRisk":
        return self.merging(
            np.append(self.begins, other.begins),
            np.append(self.ends, other.ends),
            np.append(self.first_intervals, other.first_intervals),
        )

    def gaps(self, grid: TimeGrid) -> tuple[Array, Array]:
        """Return the times at which each gap before the last span begins, and at which it ends."""
        origin = 0
        if grid.width is None and self.first_intervals[0] == 0:
            # Continuous entry times all lie a little after zero, and that is no gap.
            origin = self.begins[0]
        previous_ends = np.append(origin, self.ends[:-1])
        is_gap = self.begins > previous_ends * (1 + _GAP_TOLERANCE + grid.noise)
        return previous_ends[is_gap], self.begins[is_gap]


def _spans_at_risk(rows: AnalysisRows) -> dict[int, _SpansAtRisk]:
    """Return the spans of each stratum, by its code."""
    sample = rows.sample
    width = rows.spec.grid.width
    if width is None:
        begins = np.asarray(rows.cohort.follow_up.entry)
        ends = rows.cohort.follow_up.time
    else:
        begins = sample.start * width
        ends = sample.stop * width
    at_risk = np.flatnonzero((sample.weight > 0) & (sample.stop > sample.start))
    spans = {}
    for code, positions in split_by(sample.design.stratum[at_risk]):
        members = at_risk[positions]
        spans[code] = _SpansAtRisk.merging(begins[members], ends[members], sample.start[members])
    return spans


def _empty_risk_sets(by_stratum: dict[int, _SpansAtRisk], spec: ModelSpec) -> Iterator[Diagnostic]:
    gaps = []
    for code, spans in sorted(by_stratum.items()):
        begins, ends = spans.gaps(spec.grid)
        for begin, end in zip(begins[:_MOST_GAPS_PER_STRATUM], ends, strict=False):
            span = f"({format_value(begin)}, {format_value(end)}]"
            gaps.append(f"{span} in {spec.strata.describe(code)}")
    if gaps:
        handling = "taken as 0" if spec.time.disjoint else "filled in by the time model"
        yield (
            f"The risk set is empty during {format_list(gaps, quote=False)}. Nobody is at risk "
            f"there, so the hazard is {handling}.",
            DataWarning,
        )


# Checks of the clusters, which a fit may be given later than the model.


def cluster_notes(analysis: Analysis, cov_options: CovarianceOptions) -> list[str]:
    """Check any clusters in one pass, and return the warnings as notes."""
    with collect_notes() as notes:
        if cov_options.clustered:
            analysis.sum(_check_clusters, cov_options.clusters)
    return notes


def _check_clusters(rows: AnalysisRows, clusters: Array | None) -> None:
    units = rows.units(clusters)
    check_clustered_periods(rows, units)
    if rows.spec.strata.by is None:
        return
    sample = rows.sample
    row_clusters = units.row_codes
    # Its lowest and highest cluster codes are enough to tell whether a group has only one cluster.
    clusters_seen: dict[int, set[int] | int] = {}
    for group, members in split_by(sample.group_of_stratum[sample.design.stratum]):
        codes = row_clusters[members]
        extremes = {int(codes.min()), int(codes.max())}
        # Unless clusters span partitions, equal codes in two partitions are different clusters.
        # Counts must then be added, in place of sets being joined.
        clusters_seen[group] = extremes if units.n_spanning else len(extremes)
    check_totals(_groups_in_one_cluster, clusters_seen, rows.spec.strata)


def _groups_in_one_cluster(
    clusters_seen: dict[int, set[int] | int], strata: Strata
) -> Iterator[Diagnostic]:
    for group, seen in sorted(clusters_seen.items()):
        n_seen = len(seen) if isinstance(seen, set) else seen
        if n_seen == 1:
            yield (
                f"Everyone with {strata.group_tags(group)[0]} is in one cluster, so the robust "
                "variance of that model cannot be estimated, and its standard errors are far too "
                "small. Each level of by needs several clusters.",
                DataWarning,
            )
