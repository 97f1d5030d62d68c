"""Sets a fit's risks and hazards beside those observed, within groups of people.

`_compare_risks` does the work, in up to three passes over the data: it finds the groups, finds how
far the model reaches in each, and then sums each group's fitted risks and observed events.
`compare_kaplan_meier`, `fitted_hazard` and the plots differ only in the times that they ask for.

See "Checks of a fit" in docs/method.md.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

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
from .._estimators.gcomputation import predicted_risks
from .._estimators.hazard_model import HazardModel, hazard_models
from .._estimators.mean_risk import MeanRisk, RiskTotals
from .._estimators.queries import QueryRows
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.fitted import FittedAnalysis
from .._formulas.model_spec import ModelSpec
from .._likelihood.layout import Stratum
from .._messages.formatting import format_value
from .._sums import Tally
from .._types import Times
from .observed_risks import ObservedEvents, risk_set_changes

_MAX_LEVELS = 20

# A group of people is given by a level of each of some columns. With no columns, it is everyone.
_GroupLevels = dict[str, Hashable]
# Chooses the times for a group, given the strata that its people are in.
_TimeChooser = Callable[[list[Stratum]], Array]


@dataclass(frozen=True)
class FittedAndObserved:
    """The model's risk and the observed risk in one group of people.

    Attributes
    ----------
    label : str
        The group, such as "treat = 1".
    times : (times,)
    fitted : (times,)
        The mean of the people's predicted risks, with their covariates as observed.
    observed : (times,)
        One minus Kaplan-Meier, or for one cause the Aalen-Johansen estimate.
    at_risk : (times,)
        The unweighted number at risk.
    """

    label: str
    times: Array
    fitted: Array
    observed: Array
    at_risk: Array


def fitted_and_observed_risks(
    fitted: FittedAnalysis, by: str | None, cause: Hashable
) -> list[FittedAndObserved]:
    """Compare each group's risks at the times at which a curve would be drawn."""
    return _compare_risks(fitted, by, cause, partial(_curve_times, fitted.spec))


def compare_kaplan_meier(
    fitted: FittedAnalysis, by: str | None, times: Times, cause: Hashable
) -> pd.DataFrame:
    """Tabulate each group's fitted and observed risks, at ``times`` or else at round times."""
    spec = fitted.spec

    def table_times(strata: list[Stratum]) -> Array:
        if times is None:
            return summary_times(_curve_times(spec, strata), spec.grid.width, chosen=False)
        return np.unique(read_times(spec, strata, times))

    observed_name = "kaplan_meier" if cause is None else "aalen_johansen"
    tables = {}
    for group in _compare_risks(fitted, by, cause, table_times):
        columns = {
            "at_risk": group.at_risk,
            "natural_course": group.fitted,
            observed_name: group.observed,
            "difference": group.fitted - group.observed,
        }
        tables[group.label] = pd.DataFrame(columns, index=group.times)
    return pd.concat(tables, names=["group", "time"])


def fitted_hazard(
    fitted: FittedAnalysis, by: str | None, bins: int, cause: Hashable
) -> pd.DataFrame:
    """Tabulate each group's fitted and observed hazards, averaged within equal spans of time."""
    if not isinstance(bins, int | np.integer) or bins < 1:
        raise ValueError(f"bins={bins!r} must be a whole number, 1 or more.")
    width = fitted.spec.grid.width

    def bin_ends(strata: list[Stratum]) -> Array:
        last_time = float(_curve_times(fitted.spec, strata)[-1])
        return even_times(last_time, width, bins)

    all_causes = _compare_risks(fitted, by, None, bin_ends)
    one_cause = all_causes if cause is None else _compare_risks(fitted, by, cause, bin_ends)
    tables = {}
    for overall, specific in zip(all_causes, one_cause, strict=True):
        n_intervals = np.diff(overall.times, prepend=0) / (width or 1)
        hazards = {
            "fitted": _average_hazard(overall.fitted, specific.fitted, n_intervals),
            "observed": _average_hazard(overall.observed, specific.observed, n_intervals),
        }
        tables[overall.label] = pd.DataFrame(hazards, index=overall.times)
    return pd.concat(tables, names=["group", "time"])


def _average_hazard(risk: Array, cause_risk: Array, n_intervals: Array) -> Array:
    """Return the constant hazard in each span of time that would give these risks.

    For a span from a to b that is m intervals long,

        q = (F(b) - F(a)) / (1 - F(a)),
        hazard = (1 - (1 - q)^(1 / m)) (F_j(b) - F_j(a)) / (F(b) - F(a)).

    See "Checks of a fit" in docs/method.md.

    Parameters
    ----------
    risk, cause_risk : (spans,)
        F and F_j, the risks of any cause and of cause j, at the end of each span.
    n_intervals : (spans,)
        m.
    """
    increase = np.diff(risk, prepend=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        survival_at_start = 1 - risk + increase
        q = np.minimum(increase / survival_at_start, 1)
        cause_share = np.where(increase > 0, np.diff(cause_risk, prepend=0) / increase, 0)
        return -np.expm1(np.log1p(-q) / n_intervals) * cause_share


def _curve_times(spec: ModelSpec, strata: list[Stratum]) -> Array:
    return thin_times(step_times(spec, strata))


def _compare_risks(
    fitted: FittedAnalysis, by: str | None, cause: Hashable, choose_times: _TimeChooser
) -> list[FittedAndObserved]:
    analysis = fitted.analysis.require_data("This check")
    spec = fitted.spec
    check_plan(spec, None)
    cause_number = spec.cause_number(cause, "risk")

    candidates = _list_groups(analysis, by)
    groups = []
    times_by_group = []
    for group, codes in zip(candidates, analysis.sum(_stratum_codes, candidates), strict=True):
        # A combination of levels that nobody has is in no stratum.
        strata = strata_of(fitted.layout, sorted(codes))
        if strata:
            groups.append(group)
            times_by_group.append(choose_times(strata))

    models = hazard_models(fitted)
    totals = analysis.sum(_group_totals, groups, times_by_group, models, cause_number)
    comparisons = []
    for group, times, total in zip(groups, times_by_group, totals, strict=True):
        mean_risk = MeanRisk.from_totals(total.predicted, models[0], times)
        intervals = spec.grid.n_started(times) - 1
        comparisons.append(
            FittedAndObserved(
                label=_group_label(group),
                times=times,
                fitted=np.where(mean_risk.undetermined, np.nan, mean_risk.value),
                observed=total.observed.risk(spec.grid, times, cause_number),
                at_risk=total.unweighted_changes.above(intervals)[0],
            )
        )
    return comparisons


def _list_groups(analysis: Analysis, by: str | None) -> list[_GroupLevels]:
    """List each level of ``by``. In a trial, cross those with the arms, which are never mixed."""
    by = by or analysis.spec.strata.by
    arm = None if analysis.arms is None else analysis.arms.column
    columns = [name for name in dict.fromkeys([by, arm]) if isinstance(name, str)]
    if not columns:
        return [{}]
    observed = analysis.sum(_observed_levels, columns)
    for name in columns:
        if len(observed[name].labels) > _MAX_LEVELS:
            raise _unsuitable_column(name)
    combinations = product(*(observed[name].labels for name in columns))
    return [dict(zip(columns, levels, strict=True)) for levels in combinations]


def _observed_levels(rows: AnalysisRows, columns: list[str]) -> dict[str, ObservedLevels]:
    levels = {}
    for name in columns:
        series = rows.cohort.source().get_column(name)
        if is_missing(series).any():
            raise _unsuitable_column(name)
        levels[name] = ObservedLevels.of_series(series)
    return levels


def _unsuitable_column(name: str) -> ValueError:
    return ValueError(f"by={name!r} must have no missing values, and at most {_MAX_LEVELS} levels.")


def _group_label(group: _GroupLevels) -> str:
    if not group:
        return "everyone"
    return ", ".join(f"{name} = {format_value(level)}" for name, level in group.items())


@dataclass(frozen=True)
class _GroupMembers:
    """The rows of one partition that belong to a group.

    Attributes
    ----------
    is_member : (rows,) bool
    weight : (rows,)
        Each row's weight, or in a trial its weight at baseline. It is 0 outside the group.
    first_rows : (people,) int
        The first row of each person in the group who has any weight.
    """

    is_member: Array
    weight: Array
    first_rows: Array


def _members_of(rows: AnalysisRows, groups: list[_GroupLevels]) -> Iterator[_GroupMembers]:
    cohort = rows.cohort
    columns = {name: clean_column(cohort.source().get_column(name)) for name in groups[0]}
    for group in groups:
        is_member = np.ones(len(cohort.rows), dtype=bool)
        for name, level in group.items():
            has_level = codes_among(columns[name], [level]) == 0
            # In a cohort, a person's level at baseline holds for all their rows.
            is_member &= has_level if rows.is_trial else has_level[cohort.lead_rows()]
        if rows.is_trial:
            weight = rows.baseline_weights * is_member * (cohort.follow_up.stop > 0)
        else:
            weight = rows.likelihood.sample.weight * is_member
        first_rows = (cohort.people.is_first(len(weight)) & (weight > 0)).nonzero()[0]
        yield _GroupMembers(is_member, weight, first_rows)


def _stratum_codes(rows: AnalysisRows, groups: list[_GroupLevels]) -> list[set[int]]:
    return [
        set(pd.unique(rows.design.stratum[members.first_rows]).tolist())
        for members in _members_of(rows, groups)
    ]


@dataclass(frozen=True)
class _GroupTotals:
    """One group's sums over people: its predicted risks, its events, and its numbers at risk."""

    predicted: RiskTotals
    observed: ObservedEvents
    unweighted_changes: Tally


def _group_totals(
    rows: AnalysisRows,
    groups: list[_GroupLevels],
    times_by_group: list[Array],
    models: list[HazardModel],
    cause: int | None,
) -> list[_GroupTotals]:
    cohort = rows.cohort
    totals = []
    for members, times in zip(_members_of(rows, groups), times_by_group, strict=True):
        first_rows = members.first_rows
        people = QueryRows(
            rows.design.take(first_rows), members.weight[first_rows], first_rows, cause
        )
        predicted = predicted_risks(people, rows.spec, models, times).totals(with_gradients=False)
        if rows.is_trial:
            observed = ObservedEvents.in_trial(rows, members.weight > 0)
        else:
            observed = ObservedEvents.in_cohort(rows, members.weight)
        changes = risk_set_changes(cohort.follow_up, cohort.counts * members.is_member)
        totals.append(_GroupTotals(predicted, observed, changes))
    return totals
