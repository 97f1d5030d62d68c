"""Warns of long data, with a row for each person and period, that are fitted as if one per person.

Such rows give themselves away. The rows of one person end at different times, and only the last of
them can have the event. `check_unmarked_periods` searches the data for anything that identifies
such people. `check_clustered_periods` looks at the ``groups``, in case those are really people.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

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
from .._sums import First, evenly_spaced
from ..exceptions import DataWarning

# The people who have this many of the events are enough to tell.
_PROBED_EVENTS = 50
# A column is no identifier if this many of its values hold only a few different ones.
_PROBED_VALUES = 1_000
# The rows of the first clusters are brought together from the partitions, up to this many.
_GATHERED_ROWS = 20_000
# The events' coming last is a coincidence unless its probability is below this.
_SIGNIFICANCE = 1e-4
# One row continues another if its entry and the other's end agree to this relative tolerance.
_ADJOINING_TOLERANCE = 1e-6


@dataclass(frozen=True)
class _SuspectedPeople:
    """Rows that are grouped by something which may identify a person.

    Attributes
    ----------
    person : (rows,) int
        The suspected person of each row.
    follow_up : FollowUp
    covariates : list of (rows,)
        The columns that the model reads.
    """

    person: Array
    follow_up: FollowUp
    covariates: list[Array]

    def take(self, rows: Array) -> "_SuspectedPeople":
        covariates = [column[rows] for column in self.covariates]
        return _SuspectedPeople(self.person[rows], _take(self.follow_up, rows), covariates)

    def joined_with(self, other: "_SuspectedPeople") -> "_SuspectedPeople":
        pairs = zip(self.covariates, other.covariates, strict=True)
        return _SuspectedPeople(
            person=np.append(self.person, other.person),
            follow_up=_join(self.follow_up, other.follow_up),
            covariates=[np.append(left, right) for left, right in pairs],
        )

    def consecutive_rows(self) -> tuple[Array, Array]:
        """Pair each row at risk with the same person's next. Return the earlier and the later."""
        follow_up = self.follow_up
        rows = np.flatnonzero(follow_up.stop > follow_up.start)
        time = follow_up.time if follow_up.entry is None else follow_up.entry
        rows = rows[np.lexsort([time[rows], self.person[rows]])]
        same_person = self.person[rows[:-1]] == self.person[rows[1:]]
        return rows[:-1][same_person], rows[1:][same_person]

    def run_back_to_back(self) -> bool:
        """Whether most rows, and more than two, enter just when the person's previous row ends."""
        assert self.follow_up.entry is not None
        earlier, later = self.consecutive_rows()
        adjoining = np.isclose(
            self.follow_up.entry[later],
            self.follow_up.time[earlier],
            rtol=_ADJOINING_TOLERANCE,
            atol=0,
        )
        return bool(adjoining.sum() > max(len(later) / 2, 2))

    def look_like_histories(self) -> bool:
        """Whether each person's rows end at different times, with any event in the last."""
        earlier, later = self.consecutive_rows()
        time = self.follow_up.time
        has_event = self.follow_up.cause > 0
        # A horizon cuts all later rows to one time, so rows that end there prove nothing.
        ends_early = time < time.max()
        ends_together = (time[earlier] == time[later]) & ends_early[later]
        goes_on_after_event = (has_event & ends_early)[earlier]
        if ends_together.any() or goes_on_after_event.any():
            return False

        # Among m different people, an event would come last with probability 1 / m.
        sizes_with_events = np.bincount(self.person)[self.person[has_event]]
        log_probability = -np.log(sizes_with_events).sum()
        if log_probability > np.log(_SIGNIFICANCE):
            return False
        return not self._look_like_clones(earlier, later)

    def _look_like_clones(self, earlier: Array, later: Array) -> bool:
        """Whether some covariate is an arm: a person's rows differ in it, and any may end first."""
        first_to_end = np.setdiff1d(earlier, later)
        for column in self.covariates:
            always_differs = (column[earlier] != column[later]).all()
            if always_differs and 1 < len(np.unique(column[first_to_end])) <= FEW_LEVELS:
                return True
        return False


def _take(follow_up: FollowUp, rows: Array) -> FollowUp:
    arrays = {name: array[rows] for name, array in vars(follow_up).items() if array is not None}
    return replace(follow_up, **arrays)


def _join(first: FollowUp, second: FollowUp) -> FollowUp:
    arrays = {
        name: np.append(array, getattr(second, name))
        for name, array in vars(first).items()
        if array is not None
    }
    return replace(first, **arrays)


def _covariates(rows: AnalysisRows) -> list[Array]:
    return [comparable_array(rows.cohort.table.columns[name]) for name in rows.spec.column_types]


# When nothing says which rows belong together.


def check_unmarked_periods(rows: AnalysisRows) -> None:
    """Without ids, entry or groups, look for anything that ties rows together into histories."""
    cohort = rows.cohort
    declared = (
        cohort.people.codes,
        cohort.follow_up.entry,
        cohort.clusters,
        cohort.trial_lead_rows,
    )
    if any(role is not None for role in declared):
        return
    description = _find_identifier(cohort.frame, cohort.follow_up, _covariates(rows))
    check_totals(_unmarked_period_diagnostics, None if description is None else First(description))


def _unmarked_period_diagnostics(description: First[str] | None) -> Iterator[Diagnostic]:
    if description is not None:
        yield (
            f"These look like person-periods: {description.value} end at different times, and only "
            "the last has the event. But each row counts as a person followed from time 0, so the "
            "risks are far too low. Keep only each person's last row, or pass the person as "
            "ids= and the start of each row as entry=.",
            DataWarning,
        )


def _find_identifier(
    frame: pd.DataFrame, follow_up: FollowUp, covariates: list[Array]
) -> str | None:
    """Describe the first grouping of the rows under which they look like people's histories."""
    time = follow_up.time
    # Someone whose event is after the first period would have several rows.
    late_events = np.flatnonzero((follow_up.cause > 0) & (time > time.min()))
    late_events = late_events[evenly_spaced(len(late_events), _PROBED_EVENTS)]
    if not len(late_events):
        return None
    for description, labels in _possible_identifiers(frame, time):
        rows = _rows_sharing_labels(labels, late_events)
        if not len(rows):
            continue
        person = pd.factorize(labels.iloc[rows])[0]
        n_rows = np.bincount(person)
        # A history has several rows, but at most one for each time.
        if n_rows.mean() < 2 or n_rows.max() > follow_up.stop.max() + 1:
            continue
        row_covariates = [column[rows] for column in covariates]
        if _SuspectedPeople(person, _take(follow_up, rows), row_covariates).look_like_histories():
            return description
    return None


def _possible_identifiers(frame: pd.DataFrame, time: Array) -> Iterator[tuple[str, pd.Series]]:
    """Yield every column, each level of the index, and the runs of rising time, with a phrase."""
    for name, column in frame.items():
        yield f"rows with the same {name!r}", column
    for level, name in enumerate(frame.index.names):
        labels = pd.Series(frame.index.get_level_values(level))
        yield f"rows with the same {name or 'index'!r}", labels
    starts_run = np.diff(time, prepend=np.inf) <= 0
    yield "runs of rows", pd.Series(np.cumsum(starts_run))


def _rows_sharing_labels(labels: pd.Series, events: Array) -> Array:
    """Return the rows with the same label as one of the ``events``, if labels may be people."""
    no_rows = events[:0]
    try:
        # Most columns are ruled out cheaply, because they have few values or repeat none.
        values = labels.to_numpy() if isinstance(labels.dtype, np.dtype) else labels.array
        distinct = pd.unique(values[evenly_spaced(len(values), _PROBED_VALUES)])
        if pd.notna(distinct).sum() <= FEW_LEVELS:
            return no_rows
        if (labels == labels.iloc[events[0]]).sum() <= 1:
            return no_rows
        event_labels = labels.iloc[events].dropna()
        return np.flatnonzero(labels.isin(event_labels).to_numpy(dtype=bool))
    except (TypeError, ValueError, NotImplementedError):
        # A column that the model does not use may hold anything, such as lists.
        return no_rows


# When the person was given as a cluster.


@dataclass(frozen=True)
class _FirstClusters:
    """All the rows of the clusters with the lowest codes. It adds up over partitions.

    Attributes
    ----------
    rows : _SuspectedPeople
        The rows, with each cluster as a suspected person.
    n_clusters : float
        The clusters with codes below this are complete. It is infinite if none were left out.
    spanning : bool
        Whether a cluster may have rows in several partitions. If not, one partition is enough.
    """

    rows: _SuspectedPeople
    n_clusters: float
    spanning: bool

    @classmethod
    def of(cls, rows: _SuspectedPeople, n_clusters: float, spanning: bool) -> "_FirstClusters":
        if len(rows.person) > _GATHERED_ROWS:
            rows_so_far = np.cumsum(np.bincount(rows.person))
            n_clusters = min(n_clusters, int((rows_so_far <= _GATHERED_ROWS).sum()))
        return cls(rows.take(rows.person < n_clusters), n_clusters, spanning)

    def __add__(self, other: "_FirstClusters") -> "_FirstClusters":
        if not self.spanning:
            return self if len(self.rows.person) >= len(other.rows.person) else other
        n_complete = min(self.n_clusters, other.n_clusters)
        return self.of(self.rows.joined_with(other.rows), n_complete, spanning=True)


def check_clustered_periods(rows: AnalysisRows, units: Units) -> None:
    """Look for person-period rows whose person was given as ``groups``, and not as ``ids``."""
    if rows.cohort.people.codes is not None:
        return
    suspected = _SuspectedPeople(units.row_codes, rows.cohort.follow_up, _covariates(rows))
    first_clusters = _FirstClusters.of(suspected, np.inf, spanning=bool(units.n_spanning))
    column = format_list(rows.spec.roles["groups"]) or "groups"
    check_totals(_clustered_period_diagnostics, first_clusters, column)


def _clustered_period_diagnostics(clusters: _FirstClusters, column: str) -> Iterator[Diagnostic]:
    suspected = clusters.rows
    if not len(suspected.person):
        return
    if suspected.follow_up.entry is not None:
        if suspected.run_back_to_back():
            yield (
                f"Rows with the same {column} run back to back, like one person's periods. But "
                "each counts as a person, so risks are averaged over rows. Pass that column as "
                "ids=.",
                DataWarning,
            )
    elif suspected.look_like_histories():
        yield (
            f"Rows with the same {column} end at different times, and only the last has the event, "
            "like one person's periods. But each counts as a person followed from time 0. Pass "
            "that column as ids=, and the start of each row as entry=.",
            DataWarning,
        )
