"""Turns plans, a population and times into a curve's values, with the doubts about them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from .._data.messages import announce, listing, text, warn
from .._progress import working
from .._types import Data, Plan, Subset, Times
from ..exceptions import ExtrapolationWarning
from . import doubts
from .choices import needs_natural_fit
from .estimator import Contrast, Estimand, Estimator, Measure, Query, undetermined
from .plans import apply_plan, check_plan, describe_plan, planned_columns
from .population import read_population
from .support import plan_risks, supported_span, thinly_certain
from .times import default_times, involved, listed_times, read_times
from .values import CurveValues


@working("Estimating a curve")
def ask(
    estimator: Estimator,
    measure: Measure,
    contrast: Contrast | None,
    given: Sequence[Plan],
    *,
    levels: list[str] | None,
    times: Times,
    subset: Subset,
    data: Data | None,
    cause: Hashable,
) -> tuple[CurveValues, Estimand]:
    fitted = estimator.fitted
    spec, analysis = fitted.spec, fitted.analysis.require("A curve")
    number = spec.cause_number(cause, measure)
    plans = [check_plan(spec, plan) for plan in given]
    natural = [needs_natural_fit(analysis, plan) for plan in plans]
    population = read_population(analysis, plans, subset, data)
    settings = [planned_columns(spec, population, plan) for plan in plans]
    designs = [apply_plan(spec, population, columns) for columns in settings]

    arms = [involved(fitted.layout, design, population.weight) for design in designs]
    strata = list({stratum.code: stratum for arm in arms for stratum in arm}.values())
    thin = [stratum for stratum in strata if thinly_certain(analysis, stratum)]
    if times is None:
        shown = default_times(spec, strata, min((s.end - 1 for s in thin), default=None))
    else:
        shown = read_times(spec, strata, times)
    listed = listed_times(shown, spec.grid.width, chosen=times is not None)
    ascending = np.union1d(shown, listed)

    query = Query(
        designs[0], population.weight, ascending, number, population.rows, population.units,
        area=measure == "rmst", logged=measure == "cumulative_hazard" and number is None,
    )  # fmt: skip
    queries = [replace(query, design=d, natural=n) for d, n in zip(designs, natural, strict=True)]
    estimand, means = Estimand(measure, contrast, queries), list(map(estimator.mean_risk, queries))
    cov, between = estimand.covariance(means, fitted.sandwich)

    notes = [f"Averaged over {population.description}."]
    if cause is None and spec.causes is not None:
        notes.insert(0, "The event is any of the causes; pass cause= for one.")
    if any(natural):
        notes.append("The natural course is from the same model without IPTW.")
        notes += fitted.natural.report.notes
    notes += announce(doubts.question_findings(analysis, population, plans, settings))
    notes += announce(doubts.certain_endings(analysis, thin, strata, shown, times is None))
    notes += doubts.interval_notes(analysis, shown, measure == "rmst")
    if lost := listing(ascending[undetermined(means)], quote=False):
        notes.append(f"Separation leaves the curve undetermined (NaN) at {lost}.")
        warn(notes[-1], ExtrapolationWarning)

    risks = None
    if contrast is not None and measure in ("risk", "rmst"):
        risks = plan_risks(fitted, estimand, means, between, population, plans, settings)
    starts, stops = zip(*(supported_span(analysis, arm, number) for arm in arms), strict=True)
    allowance = ", allowing for the estimated weights" * bool(analysis.weight_models)
    values = CurveValues(
        measure=measure,
        contrast=contrast,
        cause=None if cause is None else f"{spec.status} = {text(cause)}",
        plans=list(map(describe_plan, plans)),
        levels=levels,
        time_name=spec.follow_up,
        times=ascending,
        estimate=estimand.combine(means)[0],
        cov=cov,
        shown=np.searchsorted(ascending, shown),
        listed=np.searchsorted(ascending, listed),
        whole=times is None,
        supported=(max(starts), min(stops)),
        df=fitted.df,
        variance=f"stacked {fitted.variance.sandwich_text}{allowance}",
        notes=list(dict.fromkeys(notes + fitted.variance.few_units_note + fitted.report.notes)),
        risks=risks,
    )
    return values, estimand
