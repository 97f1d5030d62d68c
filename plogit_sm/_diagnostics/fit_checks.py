"""What a user should know about a likelihood and its maximum; each is warned and noted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from .._arrays import Array, split_by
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


def check_analysis(analysis: Analysis) -> Analysis:
    """Estimate the weights, and note what may be wrong. The rows take one pass, with the census."""
    spec = analysis.spec
    findings = [*_aliased(spec, analysis.layout), *_without_events(spec, analysis.layout)]
    if spec.roles["entry"]:
        findings += _early_certainty(spec, analysis.layout)
    for model, fits in zip(analysis.weight_models, analysis.weighting.weight_fits, strict=True):
        findings += _weight_fit_findings(model, fits)
    analysis.notes += issue_diagnostics(findings)
    converged = [fits[0].status == "converged" for fits in analysis.weighting.weight_fits]
    with collect_notes() as notes:
        analysis.counts = analysis.sum(_checked_census, converged, analysis.arms)
    analysis.notes += dict.fromkeys(notes)
    if analysis.protocol is not None:
        analysis.notes += issue_diagnostics(effective_event_diagnostics(analysis))
    elif (table := weight_table(analysis.counts.weight_moments)) is not None:
        analysis.notes += issue_diagnostics(
            extreme_weight_diagnostics(table, analysis.counts.n_distinct_people)
        )
    return analysis


def _checked_census(
    prepared: AnalysisRows, converged: list[bool], arms: ComparedArms | None
) -> SampleCounts:
    check_unmarked_periods(prepared)
    if prepared.cohort.follow_up.entry is not None:
        check_totals(_empty_risk_sets, _spans_at_risk(prepared), prepared.spec)
    for number, (rows, weights) in enumerate(
        zip(prepared.weight_rows, prepared.weights, strict=True)
    ):
        rows.check(prepared, weights, converged[number])
        if arms is not None and rows.model.truncate is not None:
            check_truncation(prepared, rows.model, weights, arms)
    return SampleCounts.of(prepared, arms)


def _weight_fit_findings(model: WeightModel, fits: list[LikelihoodFit]) -> Iterator[Diagnostic]:
    for name, spec, fit in zip(model.names, model.specs, fits, strict=True):
        for message, category in (
            *_aliased(spec, fit.likelihood.layout),
            *convergence_diagnostics(spec, fit),
        ):
            if model.allows_separation and category is not ConvergenceWarning:
                continue
            if category is PerfectSeparationWarning:
                message += " In a weight model this points to a lack of positivity."
            yield f"In the {name} model: {message}", category


def convergence_diagnostics(spec: ModelSpec, fit: LikelihoodFit) -> Iterator[Diagnostic]:
    if fit.status == "stopped":
        yield (
            f"The fit did not converge in {format_count(fit.iterations, 'iteration')}, so its estimates "
            "are not the maximum. Raise maxiter, or simplify the model.",
            ConvergenceWarning,
        )
    elif fit.status != "converged":
        labels = CoefficientLabels(
            *(field[fit.diverging] for field in fit.likelihood.layout.labels)
        )
        names = format_list(spec.names(labels), 8) or "a combination of the terms"
        yield (
            f"Separation: there is no finite estimate for {names}. Such coefficients have no "
            "standard error; risks are given where they are still determined. Merge levels or "
            "simplify the model.",
            PerfectSeparationWarning,
        )


def cluster_notes(analysis: Analysis, variance: CovarianceOptions) -> list[str]:
    """Check any clusters, in one pass."""
    with collect_notes() as notes:
        if variance.clustered:
            analysis.sum(_check_clusters, variance.clusters)
    return notes


def _check_clusters(prepared: AnalysisRows, given: Array | None) -> None:
    units = prepared.units(given)
    check_clustered_periods(prepared, units)
    if prepared.spec.strata.by is None:
        return
    sample = prepared.sample
    clusters = {}
    for level, rows in split_by(sample.group_of_stratum[sample.design.stratum]):
        codes = units.row_codes[rows]
        extremes = {int(codes.min()), int(codes.max())}
        # Clusters that do not span partitions have the same codes in each, but are different.
        clusters[level] = extremes if units.n_spanning else len(extremes)
    check_totals(_single_clusters, clusters, prepared.spec.strata)


def _single_clusters(clusters: dict[int, Any], strata: Strata) -> Iterator[Diagnostic]:
    for level, found in sorted(clusters.items()):
        if (len(found) if isinstance(found, set) else found) == 1:
            yield (
                f"Everyone with {strata.group_tags(level)[0]} is in one cluster, so the sandwich "
                "sees no variance in that model, and standard errors are far too small. Each level "
                "of by needs several clusters.",
                DataWarning,
            )


def _aliased(spec: ModelSpec, layout: ParameterLayout) -> Iterator[Diagnostic]:
    names = spec.names(layout.aliased())
    if names:
        yield (
            f"Dropped {format_count(len(names), 'column')} that time, strata or earlier columns already "
            f"span: {format_list(names, 12)}.",
            AliasedColumnWarning,
        )


def _without_events(spec: ModelSpec, layout: ParameterLayout) -> Iterator[Diagnostic]:
    places = []
    for code, (_, _, stratum) in layout.strata.items():
        for cause in np.flatnonzero(stratum.absent.all(axis=0)):
            if spec.causes is not None:
                places.append(
                    f"{spec.strata.describe(code)} of cause {format_value(spec.causes[cause])}"
                )
            elif not stratum.certain.any():
                places.append(spec.strata.describe(code))
    if places:
        yield (
            f"There are no events in {format_list(places, quote=False)}. The risk there is estimated "
            "as 0 with no variance, which understates its uncertainty.",
            DataWarning,
        )


@dataclass(frozen=True)
class _Spans:
    """The disjoint spans of time in which someone is at risk, with each one's first interval."""

    begins: Array
    ends: Array
    starts: Array

    @classmethod
    def covering(cls, entry: Array, exit: Array, start: Array) -> "_Spans":
        order = np.argsort(entry)
        reached = np.maximum.accumulate(exit[order])
        opens = np.append(True, entry[order[1:]] > reached[:-1])
        return cls(entry[order[opens]], reached[np.append(opens[1:], True)], start[order[opens]])

    def __add__(self, other: "_Spans") -> "_Spans":
        return self.covering(*map(np.append, vars(self).values(), vars(other).values()))


def _spans_at_risk(prepared: AnalysisRows) -> dict[int, _Spans]:
    sample = prepared.sample
    follow_up = prepared.cohort.follow_up
    width = prepared.spec.grid.width
    counted_rows = ((sample.weight > 0) & (sample.stop > sample.start)).nonzero()[0]
    entry: Array = np.asarray(follow_up.entry) if width is None else sample.start * width
    exit: Array = follow_up.time if width is None else sample.stop * width
    spans = {}
    for code, positions in split_by(sample.design.stratum[counted_rows]):
        rows = counted_rows[positions]
        spans[code] = _Spans.covering(entry[rows], exit[rows], sample.start[rows])
    return spans


def _empty_risk_sets(by_stratum: dict[int, _Spans], spec: ModelSpec) -> Iterator[Diagnostic]:
    gaps = []
    for code, spans in sorted(by_stratum.items()):
        # Continuous entry times all lie a little after zero, and that is no gap.
        at_once = spec.grid.width is None and not spans.starts[0]
        covered = np.append(spans.begins[0] if at_once else 0, spans.ends[:-1])
        for gap in (spans.begins > covered * (1 + 1e-9 + spec.grid.noise)).nonzero()[0][:6]:
            span = f"({format_value(covered[gap])}, {format_value(spans.begins[gap])}]"
            gaps.append(f"{span} in {spec.strata.describe(code)}")
    if gaps:
        how = "taken as 0" if spec.time.disjoint else "filled in by the time model"
        yield (
            f"The risk set is empty during {format_list(gaps, quote=False)}. Nobody is at risk there, "
            f"so the hazard is {how}.",
            DataWarning,
        )


def _early_certainty(spec: ModelSpec, layout: ParameterLayout) -> Iterator[Diagnostic]:
    for code, (_, _, stratum) in layout.strata.items():
        early = stratum.intervals[stratum.certain & (stratum.intervals < stratum.end - 1)]
        if len(early):
            yield (
                f"Everyone at risk in {spec.strata.describe(code)} has the event at time "
                f"{format_value(spec.grid.ends(early)[0])}, so the risk is 1 from then on, although others "
                "enter later. Start follow-up later, or use a smooth time_model.",
                DataWarning,
            )
