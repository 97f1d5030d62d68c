"""What a user should know about a likelihood and its maximum; each is warned and noted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from .. import _across as across
from .._data.messages import Finding, counted, listing, text
from .._engine.arrays import Array, split_by
from .._engine.layout import Labels, Layout
from .._engine.newton import Fit
from .._partitions.remote import spread
from .._terms.specification import Specification
from ..exceptions import AliasedColumnWarning, DataWarning
from ..weights._base import WeightModel, Weights
from ..weights._summaries import extreme_weights
from .analysis import Analysis
from .census import units_of
from .person_periods import periods_as_clusters, unmarked_periods
from .report import Variance
from .trial_warnings import weight_findings


def analysis_findings(analysis: Analysis) -> Iterator[Finding]:
    spec, layout = analysis.spec, analysis.layout
    yield from _aliased(spec, layout)
    yield from _without_events(spec, layout)
    yield from unmarked_periods(analysis)
    if analysis.cohort.follow_up.entry is not None:
        yield from _empty_risk_sets(analysis)
        yield from _early_certainty(spec, layout)
    yield from dict.fromkeys(f for m in analysis.weight_models for f in m.fit_findings(analysis))
    for model, weights in zip(analysis.weight_models, analysis.weights, strict=True):
        yield from _weight_fit_findings(model, weights)
    for model, weights in zip(analysis.weight_models, analysis.weights, strict=True):
        yield from model.estimate_findings(weights)
    if analysis.protocol is not None:
        yield from weight_findings(analysis)
    elif analysis.weight_table is not None:
        yield from extreme_weights(analysis.weight_table, across.total(len(analysis.cohort.people)))


def _weight_fit_findings(model: WeightModel, weights: Weights) -> Iterator[Finding]:
    for (name, regression), fit in zip(model.named_regressions, weights.fits, strict=True):
        spec = regression.spec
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


def cluster_findings(analysis: Analysis, variance: Variance) -> list[Finding]:
    return _cluster_findings(analysis, variance.clusters) if variance.clustered else []


@spread
def _cluster_findings(analysis: Analysis, given: Array | None) -> list[Finding]:
    units, strata = units_of(analysis.cohort, given), analysis.spec.strata
    clusters, findings = units.row_codes, periods_as_clusters(analysis, units)
    level = analysis.sample.groups[analysis.sample.design.stratum]
    for code in np.unique(analysis.sample.groups).tolist() if strata.by is not None else []:
        own = clusters[level == code]
        several = across.varies(own) if units.spanning else across.total(len(np.unique(own))) > 1
        if not several:
            message = (
                f"Everyone with {strata.group_tags(code)[0]} is in one cluster, so the sandwich "
                "sees no variance in that model, and standard errors are far too small. Each level "
                "of by needs several clusters."
            )
            findings.append((message, DataWarning))
    return findings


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


def _empty_risk_sets(analysis: Analysis) -> Iterator[Finding]:
    sample, follow_up, width = analysis.sample, analysis.cohort.follow_up, analysis.spec.grid.width
    counted_rows = ((sample.weight > 0) & (sample.stop > sample.start)).nonzero()[0]
    entry: Array = np.asarray(follow_up.entry) if width is None else sample.start * width
    exit: Array = follow_up.time if width is None else sample.stop * width
    spans = {
        code: _covered(entry[rows], exit[rows], sample.start[rows])
        for code, positions in split_by(sample.design.stratum[counted_rows])
        for rows in [counted_rows[positions]]
    }
    gaps = []
    for code, (begins, ends, starts) in sorted(across.agreed(spans, _both_covered).items()):
        # Continuous entry times all lie a little after zero, and that is no gap.
        covered = np.append(begins[0] if width is None and not starts[0] else 0, ends[:-1])
        for gap in (begins > covered * (1 + 1e-9 + analysis.spec.grid.noise)).nonzero()[0][:6]:
            span = f"({text(covered[gap])}, {text(begins[gap])}]"
            gaps.append(f"{span} in {analysis.spec.strata.describe(code)}")
    if gaps:
        how = "taken as 0" if analysis.spec.time.disjoint else "filled in by the time model"
        yield (
            f"The risk set is empty during {listing(gaps, quote=False)}. Nobody is at risk there, "
            f"so the hazard is {how}.",
            DataWarning,
        )


def _covered(entry: Array, exit: Array, start: Array) -> tuple[Array, Array, Array]:
    """Join overlapping spans; return each one's ends, and the first interval of its first row."""
    order = np.argsort(entry)
    reached = np.maximum.accumulate(exit[order])
    opens = np.append(True, entry[order[1:]] > reached[:-1])
    return entry[order[opens]], reached[np.append(opens[1:], True)], start[order[opens]]


def _both_covered(left: dict[int, Any], right: dict[int, Any]) -> dict[int, Any]:
    both = {c: _covered(*map(np.append, left[c], right[c])) for c in left.keys() & right.keys()}
    return left | right | both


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
