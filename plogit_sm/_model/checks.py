"""What a user should know about a likelihood and its maximum; each is warned and noted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from .._design.columns import comparable
from .._design.messages import counted, listing, text, warn
from .._design.specification import Specification
from .._design.study import Study
from .._design.targets import Population
from .._engine.arrays import Array, split_by
from .._engine.layout import Labels, Layout
from .._engine.newton import Fit
from ..exceptions import AliasedColumnWarning, DataWarning, ExtremeWeightsWarning
from .problem import Problem

Finding = tuple[str, type[Warning]]
_LARGEST_WEIGHT = 20
_SMALLEST_EFFECTIVE_SHARE = 0.25


def announce(findings: Iterator[Finding]) -> list[str]:
    """Warn of each finding, and return them as notes."""
    notes = []
    for message, category in findings:
        warn(message, category)
        notes.append(message)
    return notes


def problem_findings(problem: Problem) -> Iterator[Finding]:
    study, layout = problem.study, problem.weighted.likelihood.layout
    yield from _aliased(study.spec, layout)
    yield from _without_events(study.spec, layout)
    if study.cohort.follow_up.entry is not None:
        yield from _empty_risk_sets(study)
        yield from _early_certainty(study.spec, layout)
    for name, own, fit in problem.weight_fits():
        found = (*_aliased(own.spec, fit.likelihood.layout), *fit_findings(own.spec, fit))
        for message, category in found:
            if category is PerfectSeparationWarning:
                message += " In a weight model this points to a lack of positivity."
            yield f"In the {name} model: {message}", category
    if problem.weight_models:
        weights = problem.weight_table.iloc[-1]
        largest, share = (
            weights["max"] / weights["mean"],
            weights["effective_size"] / weights["count"],
        )
        if largest > _LARGEST_WEIGHT or share < _SMALLEST_EFFECTIVE_SHARE:
            yield (
                f"The estimated weights are extreme: the largest is {largest:,.0f} times the mean, "
                f"and the effective sample size is {share:.0%} of the actual one. Check positivity "
                "and the weight models, or pass truncate=.",
                ExtremeWeightsWarning,
            )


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


def cluster_findings(study: Study, clusters: Array | None) -> Iterator[Finding]:
    if clusters is None or study.spec.strata.by is None:
        return
    for code, rows in split_by(study.sample.groups[study.sample.design.stratum]):
        if not np.ptp(clusters[rows]):
            yield (
                f"Everyone with {study.spec.strata.group_tags(code)[0]} is in one cluster, so the "
                "sandwich sees no variance in that model, and standard errors are far too small. "
                "Each level of by needs several clusters.",
                DataWarning,
            )


def plan_findings(study: Study, plans: list[dict[str, Any]]) -> Iterator[Finding]:
    """Spot a ``by`` or ``strata`` column that is a planned column under another name."""
    strata = study.spec.strata
    for side, name in enumerate((strata.by, strata.strata)):
        planned = {column: None for plan in plans if name not in plan for column in plan}
        if name is None or not planned:
            continue
        level = strata.cells[study.sample.design.stratum, side]
        example = np.zeros(level.max() + 1, dtype=np.intp)
        example[level] = np.arange(len(level))
        for column in planned:
            values = comparable(study.cohort.table.columns[column])
            if (values == values[example][level]).all():
                yield (
                    f"In the data {name!r} fixes {column!r}, but the plan sets only {column!r}, so "
                    f"everyone keeps the hazard of their own {name!r}. If they are one variable, "
                    "pass its column's name as by= or strata=.",
                    DataWarning,
                )


def population_findings(
    problem: Problem, population: Population, plans: list[dict[str, Any]]
) -> Iterator[Finding]:
    """IPTW gives risks that are marginal over its covariates, so it cannot single people out."""
    modelled = set(problem.study.spec.kinds)
    ruled = any(callable(v) or np.ndim(v) for plan in plans for v in plan.values())
    for model in problem.weight_models:
        spec = model.studies[0].spec
        hidden = [name for name in spec.kinds if name not in modelled]
        chosen_by = population.chosen_by
        visible = chosen_by is not None and set(chosen_by) <= modelled - set(model.treatment)
        if model.kind == "treatment" and hidden and (ruled or not visible):
            yield (
                f"Only {model.name} adjusts for {listing(hidden)}, so this curve is for people who "
                "have them as the whole cohort does, whatever subset=, data= or a rule selects. "
                "If the selection is related to them, put them in the outcome's formula.",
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


def _empty_risk_sets(study: Study) -> Iterator[Finding]:
    sample, follow_up, width = study.sample, study.cohort.follow_up, study.spec.grid.width
    counted_rows = ((sample.weight > 0) & (sample.stop > sample.start)).nonzero()[0]
    entry: Array = np.asarray(follow_up.entry) if width is None else sample.start * width
    exit: Array = follow_up.time if width is None else sample.stop * width
    gaps = []
    for code, positions in split_by(sample.design.stratum[counted_rows]):
        rows = counted_rows[positions]
        rows = rows[np.argsort(entry[rows])]
        # Continuous entry times all lie a little after zero, and that is no gap.
        origin = entry[rows[0]] if width is None and not sample.start[rows[0]] else 0
        covered = np.maximum.accumulate(np.append(origin, exit[rows[:-1]]))
        for gap in (entry[rows] > covered * (1 + 1e-9 + study.spec.grid.noise)).nonzero()[0][:6]:
            span = f"({text(covered[gap])}, {text(entry[rows[gap]])}]"
            gaps.append(f"{span} in {study.spec.strata.describe(code)}")
    if gaps:
        how = "taken as 0" if study.spec.time.disjoint else "filled in by the time model"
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
