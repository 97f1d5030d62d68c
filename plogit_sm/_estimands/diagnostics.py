"""Checks of a fit: against Kaplan-Meier, and person by person."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import clean, is_missing
from .._data.levels import SeenLevels, codes_among
from .._data.messages import text
from .._engine.arrays import Array
from .._engine.residuals import row_residuals
from .._fitting.analysis import Analysis
from .._fitting.fitted import Fitted, check_cells
from .._fitting.prepared import Prepared
from .._inference.covariance import unit_vectors
from .._inference.influence import Units
from .._inference.scores import Scores
from .._sums import Tally
from .gcomputation import modelled_rows
from .means import MeanRisk
from .modelled import RiskSums
from .observed import ObservedEvents, risk_set_changes
from .plans import check_plan
from .prediction import Predictor, predictors
from .queries import QueryRows
from .times import even_times, listed_times, read_times, step_times, strata_of, thinned

_MAX_LEVELS = 20


@dataclass
class Comparison:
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


def _levels_of(prepared: Prepared, names: list[str]) -> dict[str, SeenLevels]:
    levels = {}
    for name in names:
        series = prepared.cohort.source().require(name)
        _require_few_levels(name, not is_missing(series).any())
        levels[name] = SeenLevels.of_series(series)
    return levels


def _require_few_levels(name: str, holds: bool) -> None:
    if not holds:
        raise ValueError(f"by={name!r} must be complete, with at most {_MAX_LEVELS} levels.")


def _members(prepared: Prepared, groups: list[_Group]) -> Iterator[tuple[Array, Array, Array]]:
    """Mark each group's rows, and give every row's weight in it, and its people's first rows."""
    cohort = prepared.cohort
    columns = {name: clean(cohort.source().require(name)) for name, _ in groups[0]}
    for group in groups:
        members = np.ones(len(cohort.rows), dtype=bool)
        for name, level in group:
            inside = codes_among(columns[name], [level]) == 0
            members &= inside if prepared.is_trial else inside[cohort.lead_rows()]
        weight = prepared.likelihood.sample.weight * members
        if prepared.is_trial:
            weight = prepared.first_weights * members * (cohort.follow_up.stop > 0)
        yield members, weight, (cohort.people.is_first(len(weight)) & (weight > 0)).nonzero()[0]


def _strata_of_groups(prepared: Prepared, groups: list[_Group]) -> list[set[int]]:
    stratum = prepared.design.stratum
    return [set(pd.unique(stratum[first]).tolist()) for *_, first in _members(prepared, groups)]


def _sums_of_groups(
    prepared: Prepared,
    groups: list[_Group],
    times: list[Array],
    models: list[Predictor],
    cause: int | None,
) -> list[tuple[RiskSums, ObservedEvents, Tally]]:
    cohort = prepared.cohort
    sums = []
    for (members, weight, first), chosen in zip(_members(prepared, groups), times, strict=True):
        people = QueryRows(prepared.design.take(first), weight[first], first, cause)
        modelled = modelled_rows(people, prepared.spec, models, chosen).sums(derive=False)
        if prepared.is_trial:
            observed = ObservedEvents.of_clones(prepared, weight > 0)
        else:
            observed = ObservedEvents.of(prepared, weight)
        sums.append(
            (modelled, observed, risk_set_changes(cohort.follow_up, cohort.counts * members))
        )
    return sums


def comparisons(
    fitted: Fitted, by: str | None, times: Any, cause: Hashable
) -> Iterator[Comparison]:
    """``times`` may also be a function from a level's default times to those wanted."""
    analysis = fitted.analysis.require("This check")
    spec = fitted.spec
    check_plan(spec, None)
    number = spec.cause_number(cause, "risk")
    groups = _groups(analysis, by)
    chosen = {}
    for group, codes in zip(groups, analysis.sum(_strata_of_groups, groups), strict=True):
        strata = strata_of(fitted.layout, sorted(codes))
        if strata and callable(times):
            chosen[group] = times(thinned(step_times(spec, strata)))
        elif strata:
            chosen[group] = np.unique(read_times(spec, strata, times))
    models = predictors(fitted)
    sums = analysis.sum(_sums_of_groups, list(chosen), list(chosen.values()), models, number)
    for (group, at), (modelled, observed, changes) in zip(chosen.items(), sums, strict=True):
        mean = MeanRisk.of(modelled, models[0], at)
        yield Comparison(
            label=", ".join(f"{name} = {text(level)}" for name, level in group) or "everyone",
            times=at,
            fitted=np.where(mean.undetermined, np.nan, mean.value),
            observed=observed.risk(spec.grid, at, number),
            at_risk=changes.above(spec.grid.started(at) - 1)[0],
        )


def risks_beside_observed(
    fitted: Fitted, by: str | None, cause: Hashable
) -> list[tuple[str, Array, Array, Array]]:
    """Return each level's label, its times, and its fitted and observed risks."""
    found = comparisons(fitted, by, lambda steps: steps, cause)
    return [(own.label, own.times, own.fitted, own.observed) for own in found]


def compare_kaplan_meier(
    fitted: Fitted, by: str | None, times: Any, cause: Hashable
) -> pd.DataFrame:
    if times is None:
        times = partial(listed_times, width=fitted.spec.grid.width, chosen=False)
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


def fitted_hazard(fitted: Fitted, by: str | None, bins: int, cause: Hashable) -> pd.DataFrame:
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


def martingale_residuals(fitted: Fitted) -> pd.Series | pd.DataFrame:
    prepared = fitted.analysis.in_memory("martingale_residuals")
    people = prepared.cohort.people
    residuals = row_residuals(prepared.likelihood.at(fitted.theta))
    columns = [people.totals(by_row) for by_row in residuals.T]
    causes = fitted.spec.causes
    if causes is None:
        return pd.Series(columns[0], people.labels, name="martingale_residual")
    return pd.DataFrame(np.column_stack(columns), people.labels, pd.Index(causes, name="cause"))


def dfbeta(fitted: Fitted) -> pd.DataFrame:
    prepared = fitted.analysis.in_memory("dfbeta")
    size = len(fitted.params)
    cohort = prepared.cohort
    count = fitted.n_covariates if fitted.spec.time.disjoint else size
    check_cells("dfbeta", len(cohort.people), count, "Fit it on a part of the data.")
    influence = np.zeros((len(cohort.people), count))
    if count:
        people = Units(len(cohort.rows), cohort.people.codes)
        scores = Scores(prepared.likelihood.at(fitted.theta), prepared.weights, people)
        gradient = fitted.layout.internal_gradient(unit_vectors(size, np.arange(count)))
        influence = scores.stream.collect(
            scores.influence(fitted.sandwich.directions(gradient)), count
        )
    influence /= cohort.people.at_baseline(cohort.counts)[:, None]
    influence[:, fitted.diverging[:count]] = np.nan
    return pd.DataFrame(influence, cohort.people.labels, fitted.names[:count])
