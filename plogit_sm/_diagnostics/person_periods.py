"""Spots person-period rows that were fitted as if each were a person."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import comparable_array
from .._data.dependence import FEW_LEVELS
from .._data.follow_up.placement import FollowUp
from .._fitting.analysis_rows import AnalysisRows
from .._inference.influence import Units
from .._messages.checks import Diagnostic, check_totals
from .._messages.formatting import format_list
from .._sums import First, spaced
from ..exceptions import DataWarning

# The first clusters are brought together for a check, up to this many rows.
_GATHERED_ROWS = 20_000
# The people of this many events are enough to tell.
_PROBED_EVENTS = 50


def check_unmarked_periods(prepared: AnalysisRows) -> None:
    """Without ids, entry or groups, look for anything that ties rows together into histories."""
    cohort = prepared.cohort
    declared = (cohort.people.codes, cohort.follow_up.entry, cohort.clusters, cohort.leads)
    if any(role is not None for role in declared):
        return
    covariates = [comparable_array(cohort.table.columns[name]) for name in prepared.spec.kinds]
    found = _what_ties_rows(cohort.frame, cohort.follow_up, covariates)
    check_totals(_unmarked_periods, None if found is None else First(found))


def _unmarked_periods(found: First[str] | None) -> Iterator[Diagnostic]:
    if found is not None:
        rows = found.value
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
        values = labels.to_numpy() if isinstance(labels.dtype, np.dtype) else labels.array
        distinct = pd.unique(values[spaced(len(values), 1000)])
        varied = pd.notna(distinct).sum() > FEW_LEVELS
        if varied and (labels == labels.iloc[events[0]]).sum() > 1:
            return labels.isin(labels.iloc[events].dropna()).to_numpy(dtype=bool).nonzero()[0]
    except (TypeError, ValueError, NotImplementedError):
        pass  # An unused column may hold anything, such as lists.
    return events[:0]


@dataclass(frozen=True)
class _FirstClusters:
    """All the rows of the clusters with the lowest codes, those below ``n_clusters``.

    ``columns`` has the codes, the fields of `FollowUp`, and then the covariates. Clusters that do
    not span partitions are all taken from one.
    """

    columns: list[Any]
    n_clusters: float
    spanning: bool

    @classmethod
    def of(cls, columns: list[Any], n_clusters: float, spanning: bool) -> "_FirstClusters":
        codes = columns[0]
        sizes = np.bincount(codes)
        if len(codes) > _GATHERED_ROWS:
            n_clusters = min(n_clusters, int((np.cumsum(sizes) <= _GATHERED_ROWS).sum()))
        rows = codes < n_clusters
        return cls([c if c is None else c[rows] for c in columns], n_clusters, spanning)

    def __add__(self, other: "_FirstClusters") -> "_FirstClusters":
        if not self.spanning:
            return max(self, other, key=lambda found: len(found.columns[0]))
        pairs = zip(self.columns, other.columns, strict=True)
        columns = [None if left is None else np.append(left, right) for left, right in pairs]
        return self.of(columns, min(self.n_clusters, other.n_clusters), True)


def check_clustered_periods(prepared: AnalysisRows, units: Units) -> None:
    """Spot person-period rows whose person was given as ``groups``."""
    cohort = prepared.cohort
    if cohort.people.codes is not None:
        return
    covariates = [comparable_array(cohort.table.columns[name]) for name in prepared.spec.kinds]
    columns = [units.row_codes, *vars(cohort.follow_up).values(), *covariates]
    name = format_list(prepared.spec.roles["groups"]) or "groups"
    check_totals(_like_periods, _FirstClusters.of(columns, np.inf, bool(units.n_spanning)), name)


def _like_periods(gathered: _FirstClusters, name: str) -> Iterator[Diagnostic]:
    clusters, time, entry, start, stop, cause, *columns = gathered.columns
    if not len(clusters):
        return
    follow_up = FollowUp(time, entry, start, stop, cause)
    earlier, later = _consecutive_rows(follow_up, clusters)
    if entry is not None:
        joined = np.isclose(entry[later], follow_up.time[earlier], rtol=1e-6, atol=0)
        if joined.sum() > max(len(later) / 2, 2):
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
    early = time < time.max()
    tied = (time[earlier] == time[later]) & early[later]
    if (tied | (event & early)[earlier]).any():
        return False
    # Among different people, each event would be its cluster's last with this chance.
    if -np.log(np.bincount(clusters)[clusters[event]]).sum() > np.log(1e-4):
        return False
    # Clones look the same, but are each in another arm, and either may end first.
    opening = np.setdiff1d(earlier, later)
    for arm in columns:
        if (arm[earlier] != arm[later]).all() and 1 < len(np.unique(arm[opening])) <= FEW_LEVELS:
            return False
    return True
