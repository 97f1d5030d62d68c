"""Checks of a fit: against Kaplan-Meier, and person by person."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column, is_missing
from .._data.columns.levels import ObservedLevels, codes_among
from .._estimands.plans import check_plan
from .._estimands.times import (
    even_times,
    read_times,
    step_times,
    strata_of,
    summary_times,
    thin_times,
)
from .._estimators.hazard_model import HazardModel, hazard_models
from .._estimators.mean_risk import MeanRisk
from .._estimators.predicted_risks import predicted_risks
from .._estimators.queries import QueryRows
from .._estimators.totals import RiskTotals
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.fitted import FittedAnalysis
from .._messages.formatting import format_value
from .._sums import Tally
from .observed_risks import ObservedEvents, risk_set_changes

_MAX_LEVELS = 20


@dataclass
class FittedAndObserved:
    """The model's risk and the observed risk of some of the fitted people."""

    label: str
    times: Array
    fitted: Array
    observed: Array
    at_risk: Array


# A level of each of some columns.
_Group = tuple[tuple[str, Hashable], ...]


def _groups(analysis: Analysis, by: str | None) -> list[_Group]:
    """List the groups to check. A trial's arms are never mixed."""
    names = [by or analysis.spec.strata.by, analysis.arms and analysis.arms.column]
    columns = [name for name in dict.fromkeys(names) if isinstance(name, str)]
    seen = analysis.sum(_levels_of, columns) if columns else {}
    for name, levels in seen.items():
        _require_few_levels(name, len(levels.labels) <= _MAX_LEVELS)
    return list(product(*([(name, level) for level in seen[name].labels] for name in columns)))


def _levels_of(prepared: AnalysisRows, names: list[str]) -> dict[str, ObservedLevels]:
    levels = {}
    for name in names:
        series = prepared.cohort.source().get_column(name)
        _require_few_levels(name, not is_missing(series).any())
        levels[name] = ObservedLevels.of_series(series)
    return levels


def _require_few_levels(name: str, holds: bool) -> None:
    if not holds:
        raise ValueError(f"by={name!r} must be complete, with at most {_MAX_LEVELS} levels.")


def _members(prepared: AnalysisRows, groups: list[_Group]) -> Iterator[tuple[Array, Array, Array]]:
    """Mark each group's rows, and give every row's weight in it, and its people's first rows."""
    cohort = prepared.cohort
    columns = {name: clean_column(cohort.source().get_column(name)) for name, _ in groups[0]}
    for group in groups:
        members = np.ones(len(cohort.rows), dtype=bool)
        for name, level in group:
            inside = codes_among(columns[name], [level]) == 0
            members &= inside if prepared.is_trial else inside[cohort.lead_rows()]
        weight = prepared.likelihood.sample.weight * members
        if prepared.is_trial:
            weight = prepared.baseline_weights * members * (cohort.follow_up.stop > 0)
        yield members, weight, (cohort.people.is_first(len(weight)) & (weight > 0)).nonzero()[0]


def _strata_of_groups(prepared: AnalysisRows, groups: list[_Group]) -> list[set[int]]:
    stratum = prepared.design.stratum
    return [set(pd.unique(stratum[first]).tolist()) for *_, first in _members(prepared, groups)]


def _sums_of_groups(
    prepared: AnalysisRows,
    groups: list[_Group],
    times: list[Array],
    models: list[HazardModel],
    cause: int | None,
) -> list[tuple[RiskTotals, ObservedEvents, Tally]]:
    cohort = prepared.cohort
    sums = []
    for (members, weight, first), chosen in zip(_members(prepared, groups), times, strict=True):
        people = QueryRows(prepared.design.take(first), weight[first], first, cause)
        modelled = predicted_risks(people, prepared.spec, models, chosen).totals(derive=False)
        if prepared.is_trial:
            observed = ObservedEvents.of_clones(prepared, weight > 0)
        else:
            observed = ObservedEvents.of(prepared, weight)
        sums.append(
            (modelled, observed, risk_set_changes(cohort.follow_up, cohort.counts * members))
        )
    return sums


def comparisons(
    fitted: FittedAnalysis, by: str | None, times: Any, cause: Hashable
) -> Iterator[FittedAndObserved]:
    """``times`` may also be a function from a level's default times to those wanted."""
    analysis = fitted.analysis.require_data("This check")
    spec = fitted.spec
    check_plan(spec, None)
    number = spec.cause_number(cause, "risk")
    groups = _groups(analysis, by)
    chosen = {}
    for group, codes in zip(groups, analysis.sum(_strata_of_groups, groups), strict=True):
        strata = strata_of(fitted.layout, sorted(codes))
        if strata and callable(times):
            chosen[group] = times(thin_times(step_times(spec, strata)))
        elif strata:
            chosen[group] = np.unique(read_times(spec, strata, times))
    models = hazard_models(fitted)
    sums = analysis.sum(_sums_of_groups, list(chosen), list(chosen.values()), models, number)
    for (group, at), (modelled, observed, changes) in zip(chosen.items(), sums, strict=True):
        mean = MeanRisk.from_totals(modelled, models[0], at)
        yield FittedAndObserved(
            label=", ".join(f"{name} = {format_value(level)}" for name, level in group)
            or "everyone",
            times=at,
            fitted=np.where(mean.undetermined, np.nan, mean.value),
            observed=observed.risk(spec.grid, at, number),
            at_risk=changes.above(spec.grid.n_started(at) - 1)[0],
        )


def risks_beside_observed(
    fitted: FittedAnalysis, by: str | None, cause: Hashable
) -> list[tuple[str, Array, Array, Array]]:
    """Return each level's label, its times, and its fitted and observed risks."""
    found = comparisons(fitted, by, lambda steps: steps, cause)
    return [(own.label, own.times, own.fitted, own.observed) for own in found]


def compare_kaplan_meier(
    fitted: FittedAnalysis, by: str | None, times: Any, cause: Hashable
) -> pd.DataFrame:
    if times is None:
        times = partial(summary_times, width=fitted.spec.grid.width, chosen=False)
    observed = "kaplan_meier" if cause is None else "aalen_johansen"
    tables = {}
    for own in comparisons(fitted, by, times, cause):
        columns = {
            "at_risk": own.at_risk,
            "natural_course": own.fitted,
            observed: own.observed,
            "difference": own.fitted - own.observed,
        }
        tables[own.label] = pd.DataFrame(columns, own.times)
    return pd.concat(tables, names=["group", "time"])


def fitted_hazard(
    fitted: FittedAnalysis, by: str | None, bins: int, cause: Hashable
) -> pd.DataFrame:
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise ValueError(f"bins={bins!r} must be a whole number, 1 or more.")
    width = fitted.spec.grid.width

    def ends(steps: Array) -> Array:
        return even_times(float(steps[-1]), width, bins)

    overall = list(comparisons(fitted, by, ends, None))
    specific = overall if cause is None else comparisons(fitted, by, ends, cause)
    tables = {}
    for whole, own in zip(overall, specific, strict=True):
        lengths = np.diff(whole.times, prepend=0) / (width or 1)
        hazards = {
            "fitted": _hazard(whole.fitted, own.fitted, lengths),
            "observed": _hazard(whole.observed, own.observed, lengths),
        }
        tables[whole.label] = pd.DataFrame(hazards, index=whole.times)
    return pd.concat(tables, names=["group", "time"])


def _hazard(any_cause: Array, own: Array, lengths: Array) -> Array:
    """Return the steady hazard that would give these risks over spans of these lengths."""
    events = np.diff(any_cause, prepend=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = np.minimum(events / (1 - any_cause + events), 1)
        share = np.where(events > 0, np.diff(own, prepend=0) / events, 0)
        return -np.expm1(np.log1p(-lost) / lengths) * share
