"""Checks of a fit: against Kaplan-Meier, and person by person."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.cohort import Cohort
from .._data.columns import clean, encode
from .._data.messages import text
from .._engine.arrays import Array
from .._engine.residuals import row_residuals
from .._fitting.fitted import Fitted, check_cells
from .._fitting.trial_arms import compared_column
from .._inference.covariance import Sandwich, unit_vectors
from .._inference.influence import Units
from .._partitions.remote import spread
from .estimator import Query
from .gcomputation import GComputation
from .observed import numbers_at_risk, observed_risk, weighted_clone_risk
from .plans import check_plan
from .times import even_times, involved, listed_times, read_times, step_times, thinned

_MAX_LEVELS = 20


@dataclass
class Comparison:
    """The model's risk and the observed risk of some of the fitted people."""

    label: str
    times: Array
    fitted: Array
    observed: Array
    counts: Array


def _levels(fitted: Fitted, by: str | None) -> list[tuple[str, Array]]:
    """Return a label and a mask for each group to check. A trial's arms are never mixed."""
    analysis = fitted.analysis.require("This check")
    names = [by or fitted.spec.strata.by]
    if analysis.protocol is not None:
        names.append(compared_column(analysis))
    groups = [("", np.ones(len(analysis.cohort.rows), dtype=bool))]
    for name in dict.fromkeys(filter(None, names)):
        levels = list(_levels_of(analysis.cohort, name))
        groups = [
            (f"{label}, {level}" if label else level, members & inside)
            for label, members in groups
            for level, inside in levels
        ]
    return [(label or "everyone", members) for label, members in groups]


def _levels_of(cohort: Cohort, by: str) -> Iterator[tuple[str, Array]]:
    codes, levels = encode(clean(cohort.source().require(by)))
    if len(levels) > _MAX_LEVELS or across.anywhere(codes < 0):
        raise ValueError(f"by={by!r} must be complete, with at most {_MAX_LEVELS} levels.")
    codes = codes if cohort.leads is not None else codes[cohort.lead_rows()]
    for code in across.union(codes):
        yield f"{by} = {text(levels[code])}", codes == code


def comparisons(
    fitted: Fitted, by: str | None, times: Any, cause: Hashable
) -> Iterator[Comparison]:
    """``times`` may also be a function from a level's default times to those wanted."""
    analysis = fitted.analysis.require("This check")
    spec = fitted.spec
    cohort = analysis.cohort
    check_plan(spec, None)
    number = spec.cause_number(cause, "risk")
    is_trial = analysis.protocol is not None
    for label, members in _levels(fitted, by):
        weight = fitted.fit.likelihood.sample.weight * members
        if is_trial:
            weight = analysis.first_weights * members * (cohort.follow_up.stop > 0)
        rows = (cohort.people.is_first(len(weight)) & (weight > 0)).nonzero()[0]
        if not across.anywhere(len(rows)):
            continue
        design = analysis.design.take(rows)
        strata = involved(fitted.layout, design)
        if callable(times):
            chosen = times(thinned(step_times(spec, strata)))
        else:
            chosen = np.unique(read_times(spec, strata, times))
        query = Query(design, weight[rows], number, rows)
        mean = GComputation(fitted).modelled(query, chosen, derive=False)
        modelled = np.where(mean.undetermined, np.nan, mean.value)
        if is_trial:
            observed = weighted_clone_risk(analysis, weight > 0, chosen, number)
        else:
            observed = observed_risk(cohort.follow_up, spec.grid, weight, chosen, number)
        yield Comparison(label, chosen, modelled, observed, cohort.counts * members)


@spread
def risks_beside_observed(
    fitted: Fitted, by: str | None, cause: Hashable
) -> list[tuple[str, Array, Array, Array]]:
    """Return each level's label, its times, and its fitted and observed risks."""
    found = comparisons(fitted, by, lambda steps: steps, cause)
    return [(own.label, own.times, own.fitted, own.observed) for own in found]


@spread
def compare_kaplan_meier(
    fitted: Fitted, by: str | None, times: Any, cause: Hashable
) -> pd.DataFrame:
    follow_up, grid = fitted.analysis.require("This check").cohort.follow_up, fitted.spec.grid
    if times is None:
        times = partial(listed_times, width=grid.width, chosen=False)
    observed = "kaplan_meier" if cause is None else "aalen_johansen"
    tables = {}
    for own in comparisons(fitted, by, times, cause):
        columns = {
            "at_risk": numbers_at_risk(follow_up, grid, own.counts, own.times),
            "natural_course": own.fitted,
            observed: own.observed,
            "difference": own.fitted - own.observed,
        }
        tables[own.label] = pd.DataFrame(columns, own.times)
    return pd.concat(tables, names=["group", "time"])


@spread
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
    people = fitted.analysis.in_memory("martingale_residuals").cohort.people
    columns = [people.totals(by_row) for by_row in row_residuals(fitted.fit).T]
    causes = fitted.spec.causes
    if causes is None:
        return pd.Series(columns[0], people.labels, name="martingale_residual")
    return pd.DataFrame(np.column_stack(columns), people.labels, pd.Index(causes, name="cause"))


def dfbeta(fitted: Fitted) -> pd.DataFrame:
    analysis, size = fitted.analysis.in_memory("dfbeta"), len(fitted.params)
    cohort = analysis.cohort
    count = fitted.n_covariates if fitted.spec.time.disjoint else size
    check_cells("dfbeta", len(cohort.people), count, "Fit it on a part of the data.")
    influence = np.zeros((len(cohort.people), count))
    if count:
        people = Units(len(cohort.rows), cohort.people.codes)
        sandwich = Sandwich(fitted.fit, analysis.weights, people)
        gradient = fitted.layout.internal_gradient(unit_vectors(size, np.arange(count)))
        influence = sandwich.stream.collect(sandwich.sources(gradient), count)
    influence /= cohort.people.at_baseline(cohort.counts)[:, None]
    influence[:, fitted.diverging[:count]] = np.nan
    return pd.DataFrame(influence, cohort.people.labels, fitted.names[:count])
