"""Spots person-period rows that were fitted as if each were a person."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import comparable
from .._data.dependence import FEW_LEVELS
from .._data.followup import FollowUp
from .._data.messages import Finding, listing
from .._engine.arrays import Array, spaced
from .._inference.influence import Units
from ..exceptions import DataWarning
from .analysis import Analysis

# Clusters that span partitions are brought together for a check, up to this many rows.
_GATHERED_ROWS = 20_000
# The people of this many events are enough to tell.
_PROBED_EVENTS = 50


def unmarked_periods(analysis: Analysis) -> Iterator[Finding]:
    """Without ids, entry or groups, look for anything that ties rows together into histories."""
    cohort = analysis.cohort
    declared = (cohort.people.codes, cohort.follow_up.entry, cohort.clusters, cohort.leads)
    if any(role is not None for role in declared):
        return
    covariates = [comparable(cohort.table.columns[name]) for name in analysis.spec.kinds]
    with across.alone():
        found = _what_ties_rows(cohort.frame, cohort.follow_up, covariates)
    if (rows := across.first(found)) is not None:
        yield (
            f"These look like person-periods: {rows} end at different times, and only the last has "
            "the event. But each row counts as a person followed from time 0, so the risks are far "
            "too low. Give one row for each person, their last; or pass the person as ids=, and "
            "the start of each row as entry=.",
            DataWarning,
        )


def _what_ties_rows(
    frame: pd.DataFrame, follow_up: FollowUp, covariates: list[Array]
) -> str | None:
    time = follow_up.time
    events = ((follow_up.cause > 0) & (time > time.min())).nonzero()[0]
    events = events[spaced(len(events), _PROBED_EVENTS)]
    if not len(events):
        return None
    for description, labels in _possible_people(frame, time):
        rows = _rows_like(events, labels)
        if not len(rows):
            continue
        person = pd.factorize(labels.iloc[rows])[0]
        # A person has at most one row for each time.
        sizes = np.bincount(person)
        if sizes.mean() < 2 or sizes.max() > follow_up.stop.max() + 1:
            continue
        chosen = FollowUp(
            time[rows], None, follow_up.start[rows], follow_up.stop[rows], follow_up.cause[rows]
        )
        earlier, later = _consecutive_rows(chosen, person)
        if _one_history(chosen, person, [c[rows] for c in covariates], earlier, later):
            return description
    return None


def _possible_people(frame: pd.DataFrame, time: Array) -> Iterator[tuple[str, pd.Series]]:
    for name, series in frame.items():
        yield f"rows with the same {name!r}", series
    for level, name in enumerate(frame.index.names):
        labels = pd.Series(frame.index.get_level_values(level))
        yield f"rows with the same {name or 'index'!r}", labels
    yield "runs of rows", pd.Series(np.cumsum(np.diff(time, prepend=np.inf) <= 0))


def _rows_like(events: Array, labels: pd.Series) -> Array:
    """Return the rows that share a label with these late events; none if those name no people."""
    try:
        # Most columns are ruled out cheaply: they have few values, or repeat none.
        varied = labels.iloc[spaced(len(labels), 1000)].nunique() > FEW_LEVELS
        if varied and (labels == labels.iloc[events[0]]).sum() > 1:
            return labels.isin(labels.iloc[events].dropna()).to_numpy(dtype=bool).nonzero()[0]
    except (TypeError, ValueError, NotImplementedError):
        pass  # An unused column may hold anything, such as lists.
    return events[:0]


def periods_as_clusters(analysis: Analysis, units: Units) -> list[Finding]:
    """Spot person-period rows whose person was given as ``groups``."""
    cohort, clusters = analysis.cohort, units.row_codes
    if cohort.people.codes is not None:
        return []
    columns = [comparable(cohort.table.columns[name]) for name in analysis.spec.kinds]
    name = listing(analysis.spec.roles["groups"]) or "groups"
    if not units.spanning:
        return list(_like_periods(name, cohort.follow_up, clusters, columns))
    sizes = across.total(np.bincount(clusters, minlength=units.spanning))
    rows = (np.cumsum(sizes) <= _GATHERED_ROWS)[clusters]

    def gathered(values: Any) -> Any:
        return None if values is None else across.joined(values[rows])

    follow_up = FollowUp(*map(gathered, vars(cohort.follow_up).values()))
    clusters, *columns = map(gathered, [clusters, *columns])
    with across.alone():
        return list(_like_periods(name, follow_up, clusters, columns)) if len(clusters) else []


def _like_periods(
    name: str, follow_up: FollowUp, clusters: Array, columns: list[Array]
) -> Iterator[Finding]:
    entry = follow_up.entry
    earlier, later = _consecutive_rows(follow_up, clusters)
    if entry is not None:
        joined = np.isclose(entry[later], follow_up.time[earlier], rtol=1e-6, atol=0)
        if across.count(joined) > max(across.total(len(later)) / 2, 2):
            yield (
                f"Rows with the same {name} run back to back, like one person's periods. But each "
                "counts as a person, so risks are averaged over rows. Pass that column as ids=.",
                DataWarning,
            )
    elif _one_history(follow_up, clusters, columns, earlier, later):
        yield (
            f"Rows with the same {name} end at different times, and only the last has the event, "
            "like one person's periods. But each counts as a person followed from time 0. Pass "
            "that column as ids=, and the start of each row as entry=.",
            DataWarning,
        )


def _consecutive_rows(follow_up: FollowUp, clusters: Array) -> tuple[Array, Array]:
    """Pair each row at risk with the next in time of the same cluster."""
    rows = (follow_up.stop > follow_up.start).nonzero()[0]
    time = follow_up.time if follow_up.entry is None else follow_up.entry
    rows = rows[np.lexsort([time[rows], clusters[rows]])]
    paired = clusters[rows[:-1]] == clusters[rows[1:]]
    return rows[:-1][paired], rows[1:][paired]


def _one_history(
    follow_up: FollowUp, clusters: Array, columns: list[Array], earlier: Array, later: Array
) -> bool:
    time, event = follow_up.time, follow_up.cause > 0
    early = time < across.highest(time)
    tied = (time[earlier] == time[later]) & early[later]
    if across.anywhere(tied | (event & early)[earlier]):
        return False
    # Among different people, each event would be its cluster's last with this chance.
    if -across.total(np.log(np.bincount(clusters)[clusters[event]]).sum()) > np.log(1e-4):
        return False
    # Clones look the same, but are each in another arm, and either may end first.
    opening = np.setdiff1d(earlier, later)
    for arm in columns:
        arms = across.distinct(np.unique(arm[opening]).tolist(), FEW_LEVELS) or []
        if across.everywhere(arm[earlier] != arm[later]) and len(arms) > 1:
            return False
    return True
