"""Tells whose each record is, although tables may hold the same ids in different types."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import check_exact_labels, is_missing
from .._data.columns.file_quirks import tidy_column
from .._messages.checks import Diagnostic, check_totals, note_count
from .._messages.formatting import Affected, format_count, format_list, format_rows
from ..exceptions import DataWarning

# The person of a record whose id is not among the people.
NOBODY = -1
_WHOLE_NUMBER = re.compile(r"(-?)0*(\d+)(\.0*)?")


def read_ids(series: pd.Series, table: str) -> tuple[Array, pd.Index]:
    """Return a code for each row, and the distinct ids. ``table`` names the table in errors."""
    series = tidy_column(series)
    missing = is_missing(series)
    if missing.any():
        raise ValueError(
            f"In {table}, the id {series.name!r} is missing in "
            f"{format_rows(series.index, missing)}. Fill it in, or leave those rows out."
        )
    check_exact_labels(f"In {table}, the id", str(series.name), series)
    codes, distinct = pd.factorize(series)
    values = np.asarray(distinct)
    if values.dtype.kind == "f" and (values % 1 == 0).all():
        # Comparing large integers with floats would round them.
        values = values.astype(np.int64)
    return codes, pd.Index(values, tupleize_cols=False)


def plain_spellings(ids: pd.Index) -> pd.Index:
    """Write each id without its type, case, padding and leading zeros: 7, 7.0 and "007" agree."""
    if ids.dtype.kind in "iu":
        return pd.Index(list(map(str, ids.tolist())), dtype=object)
    spellings = []
    for label in ids.tolist():
        text = str(label).strip().lower()
        number = _WHOLE_NUMBER.fullmatch(text)
        spellings.append(text if number is None else number[1] + number[2])
    return pd.Index(spellings, dtype=object)


def shuffle_keys(series: pd.Series) -> Array:
    """Hash ids, so that any two which `PersonFinder` might match get the same number."""
    codes, distinct = pd.factorize(tidy_column(series), use_na_sentinel=False)
    spellings = plain_spellings(pd.Index(np.asarray(distinct), tupleize_cols=False))
    return pd.util.hash_array(spellings.to_numpy())[codes]


class PersonFinder:
    """Finds the person of each record.

    Numbers match by value, and text matches the same text. Text also matches a number that it
    spells, so "007" is person 7. Two texts that differ only in their `plain_spellings` may or may
    not be one person, and so are refused.

    Attributes
    ----------
    ids : Index
        The people's ids, which are distinct.
    """

    def __init__(self, ids: pd.Index) -> None:
        self.ids = ids

    def find(self, series: pd.Series, table: str) -> Array:
        """Return the person of each row, or `NOBODY`. ``table`` names the table in messages."""
        codes, distinct = read_ids(series, table)
        person_of_id, n_converted = self._match(distinct, table)
        note_count(
            n_converted,
            "id",
            f"In {table}, text was matched to the number that it spells, for {{}}.",
        )
        person = person_of_id[codes]
        counts = _MatchCounts(
            n_records=len(person),
            n_unknown=int(np.count_nonzero(person == NOBODY)),
            unknown=Affected.ids(distinct[person_of_id == NOBODY]),
            people_are_text={isinstance(label, str) for label in self.ids[:1]},
            records_are_text={isinstance(label, str) for label in distinct[:1]},
        )
        check_totals(_judge_matches, counts, table)
        return person

    def is_known(self, series: pd.Series, table: str) -> Array:
        """Mark the rows for which `find` finds someone, without making its notes."""
        codes, distinct = read_ids(series, table)
        return self._match(distinct, table)[0][codes] != NOBODY

    def _match(self, distinct: pd.Index, table: str) -> tuple[Array, int]:
        """Return the person of each id, and how many were matched across types."""
        person = self.ids.get_indexer(distinct)
        unmatched = (person == NOBODY).nonzero()[0]
        both_numbers = self.ids.dtype.kind in "iuf" and distinct.dtype.kind in "iuf"
        if len(unmatched) and not both_numbers:
            person[unmatched] = self._match_spellings(distinct[unmatched], table)
        return person, int(np.count_nonzero(person[unmatched] != NOBODY))

    @cached_property
    def _spellings(self) -> pd.Index:
        return plain_spellings(self.ids)

    def _match_spellings(self, unmatched: pd.Index, table: str) -> Array:
        """Return the person whom each id spells in another type, or `NOBODY`."""
        candidates = pd.DataFrame({"spelling": plain_spellings(unmatched), "id": unmatched})
        people = pd.DataFrame({"spelling": self._spellings, "person": np.arange(len(self.ids))})
        pairs = candidates.reset_index(names="position").merge(people, on="spelling")
        persons_ids = self.ids[pairs["person"].to_numpy()]
        same_type = [
            isinstance(in_table, str) == isinstance(in_people, str)
            for in_table, in_people in zip(pairs["id"], persons_ids, strict=True)
        ]
        is_doubtful = np.array(same_type, dtype=bool) | pairs["position"].duplicated(keep=False)
        if is_doubtful.any():
            raise ValueError(
                f"In {table}, the ids {format_list(pairs['id'][is_doubtful])} are not in people, "
                f"but look like its {format_list(persons_ids[is_doubtful.to_numpy()])}. If they "
                "are the same people, write their ids alike in both tables, as with .str.strip(), "
                ".str.upper() or .str.zfill(). If they are not, leave their records out."
            )
        person = np.full(len(unmatched), NOBODY)
        person[pairs["position"].to_numpy()] = pairs["person"].to_numpy()
        return person


@dataclass(frozen=True)
class _MatchCounts:
    """How many of a table's records belong to nobody, and whether the ids on each side are text."""

    n_records: int
    n_unknown: int
    unknown: Affected
    people_are_text: set[bool]
    records_are_text: set[bool]


def _judge_matches(counts: _MatchCounts, table: str) -> list[Diagnostic]:
    if not counts.n_unknown:
        return []
    if counts.n_unknown < counts.n_records:
        records = format_count(counts.n_unknown, "record")
        return [(f"Left out {records} of {table}, whose id is not in people.", None)]
    problem = f"No record of {table} belongs to anyone in people: it has the {counts.unknown}."
    remedy = "Check that both tables identify people in the same way."
    if counts.people_are_text != counts.records_are_text:
        raise ValueError(f"{problem} One table has text, and the other numbers. {remedy}")
    return [(f"{problem} {remedy}", DataWarning)]
