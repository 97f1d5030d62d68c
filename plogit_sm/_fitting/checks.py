"""What a user should know about a likelihood and its maximum; each is warned and noted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from .._data.messages import Finding, announce, check_totals, counted, listing, noting, text
from .._engine.arrays import Array, split_by
from .._engine.layout import Labels, Layout
from .._engine.newton import Fit
from .._terms.specification import Specification, Strata
from ..exceptions import AliasedColumnWarning, DataWarning
from ..weights._base import WeightModel
from ..weights._summaries import extreme_weights, weight_table
from .analysis import Analysis
from .census import Census
from .person_periods import check_clustered_periods, check_unmarked_periods
from .prepared import Prepared
from .report import Variance
from .trial_arms import Arms
from .trial_warnings import check_truncation, weight_findings


def check_analysis(analysis: Analysis) -> Analysis:
    """Estimate the weights, and note what may be wrong. The rows take one pass, with the census."""
    spec = analysis.spec
    findings = [*_aliased(spec, analysis.layout), *_without_events(spec, analysis.layout)]
    if spec.roles["entry"]:
        findings += _early_certainty(spec, analysis.layout)
    for model, fits in zip(analysis.weight_models, analysis.weighted.fits, strict=True):
        findings += _weight_fit_findings(model, fits)
    analysis.notes += announce(findings)
    converged = [fits[0].outcome == "converged" for fits in analysis.weighted.fits]
    with noting() as notes:
        analysis.census = analysis.sum(_checked_census, converged, analysis.arms)
    analysis.notes += dict.fromkeys(notes)
    if analysis.protocol is not None:
        analysis.notes += announce(weight_findings(analysis))
    elif (table := weight_table(analysis.census.weights)) is not None:
        analysis.notes += announce(extreme_weights(table, analysis.census.n_histories))
    return analysis


def _checked_census(prepared: Prepared, converged: list[bool], arms: Arms | None) -> Census:
    check_unmarked_periods(prepared)
    if prepared.cohort.follow_up.entry is not None:
        check_totals(_empty_risk_sets, _spans_at_risk(prepared), prepared.spec)
    for number, (rows, weights) in enumerate(
        zip(prepared.weight_rows, prepared.weights, strict=True)
    ):
        rows.check(prepared, weights, converged[number])
        if arms is not None and rows.model.truncate is not None:
            check_truncation(prepared, rows.model, weights, arms)
    return Census.of(prepared, arms)


def _weight_fit_findings(model: WeightModel, fits: list[Fit]) -> Iterator[Finding]:
    for name, spec, fit in zip(model.names, model.specs, fits, strict=True):
        for message, category in (*_aliased(spec, fit.likelihood.layout), *fit_findings(spec, fit)):
            if model.allows_certainty and category is not ConvergenceWarning:
                continue
            if category is PerfectSeparationWarning:
                message += " In a weight model this points to a lack of positivity."
            yield f"In the {name} model: {message}", category


def fit_findings(spec: Specification, fit: Fit) -> Iterator[Finding]:
    if fit.outcome == "stopped":
        yield (
            f"The fit did not converge in {counted(fit.iterations, 'iteration')}, so its estimates "
            "are not the maximum. Raise maxiter, or simplify the model.",
            ConvergenceWarning,
        )
    elif fit.outcome != "converged":
        labels = Labels(*(field[fit.diverging] for field in fit.likelihood.layout.labels))
        names = listing(spec.names(labels), 8) or "a combination of the terms"
        yield (
            f"Separation: there is no finite estimate for {names}. Such coefficients have no "
            "standard error; risks are given where they are still determined. Merge levels or "
            "simplify the model.",
            PerfectSeparationWarning,
        )


def cluster_notes(analysis: Analysis, variance: Variance) -> list[str]:
    """Check any clusters, in one pass."""
    with noting() as notes:
        if variance.clustered:
            analysis.sum(_check_clusters, variance.clusters)
    return notes


def _check_clusters(prepared: Prepared, given: Array | None) -> None:
    units = prepared.units(given)
    check_clustered_periods(prepared, units)
    if prepared.spec.strata.by is None:
        return
    sample = prepared.sample
    clusters = {}
    for level, rows in split_by(sample.groups[sample.design.stratum]):
        codes = units.row_codes[rows]
        extremes = {int(codes.min()), int(codes.max())}
        # Clusters that do not span partitions have the same codes in each, but are different.
        clusters[level] = extremes if units.spanning else len(extremes)
    check_totals(_single_clusters, clusters, prepared.spec.strata)


def _single_clusters(clusters: dict[int, Any], strata: Strata) -> Iterator[Finding]:
    for level, found in sorted(clusters.items()):
        if (len(found) if isinstance(found, set) else found) == 1:
            yield (
                f"Everyone with {strata.group_tags(level)[0]} is in one cluster, so the sandwich "
                "sees no variance in that model, and standard errors are far too small. Each level "
                "of by needs several clusters.",
                DataWarning,
            )


def _aliased(spec: Specification, layout: Layout) -> Iterator[Finding]:
    names = spec.names(layout.aliased())
    if names:
        yield (
            f"Dropped {counted(len(names), 'column')} that time, strata or earlier columns already "
            f"span: {listing(names, 12)}.",
            AliasedColumnWarning,
        )


def _without_events(spec: Specification, layout: Layout) -> Iterator[Finding]:
    places = []
    for code, (_, _, stratum) in layout.strata.items():
        for cause in np.flatnonzero(stratum.absent.all(axis=0)):
            if spec.causes is not None:
                places.append(f"{spec.strata.describe(code)} of cause {text(spec.causes[cause])}")
            elif not stratum.certain.any():
                places.append(spec.strata.describe(code))
    if places:
        yield (
            f"There are no events in {listing(places, quote=False)}. The risk there is estimated "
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


def _spans_at_risk(prepared: Prepared) -> dict[int, _Spans]:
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


def _empty_risk_sets(by_stratum: dict[int, _Spans], spec: Specification) -> Iterator[Finding]:
    gaps = []
    for code, spans in sorted(by_stratum.items()):
        # Continuous entry times all lie a little after zero, and that is no gap.
        at_once = spec.grid.width is None and not spans.starts[0]
        covered = np.append(spans.begins[0] if at_once else 0, spans.ends[:-1])
        for gap in (spans.begins > covered * (1 + 1e-9 + spec.grid.noise)).nonzero()[0][:6]:
            span = f"({text(covered[gap])}, {text(spans.begins[gap])}]"
            gaps.append(f"{span} in {spec.strata.describe(code)}")
    if gaps:
        how = "taken as 0" if spec.time.disjoint else "filled in by the time model"
        yield (
            f"The risk set is empty during {listing(gaps, quote=False)}. Nobody is at risk there, "
            f"so the hazard is {how}.",
            DataWarning,
        )


def _early_certainty(spec: Specification, layout: Layout) -> Iterator[Finding]:
    for code, (_, _, stratum) in layout.strata.items():
        early = stratum.intervals[stratum.certain & (stratum.intervals < stratum.end - 1)]
        if len(early):
            yield (
                f"Everyone at risk in {spec.strata.describe(code)} has the event at time "
                f"{text(spec.grid.ends(early)[0])}, so the risk is 1 from then on, although others "
                "enter later. Start follow-up later, or use a smooth time_model.",
                DataWarning,
            )
