"""The treatment's levels, the treatment before people's first rows, and that in each period.

Within the package a treatment is a small integer, its *code*: the position of its value among the
`TreatmentLevels`. Two further codes stand for no level. `MISSING_TREATMENT` is a treatment that a
row leaves blank, and `TreatmentLevels.unknown` is a prior treatment that nobody knows.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._data.columns.cleaning import clean_column, encode_levels, is_categorical, is_missing
from ..._data.columns.label_checks import check_labels
from ..._data.columns.levels import ObservedLevels
from ..._data.columns.table import ColumnTable
from ..._data.follow_up.status import MAX_CAUSES
from ..._data.source import DataSource
from ..._messages.formatting import (
    decode_bytes,
    did_you_mean,
    format_list,
    format_rows,
    python_scalar,
)

MISSING_TREATMENT = -1
# The value of prior_treatment= that says that it is not known.
UNKNOWN = "unknown"
# The column that treated_from= makes.
TREATED = "treated"
# Unless the user says otherwise, the prior treatment is guessed to be the lowest level.
GUESSED_CODE = 0
# A message lists at most this many of the treatment's levels.
_LEVELS_SHOWN = 12


@dataclass(frozen=True)
class TreatmentColumns:
    """The arguments that describe the treatment, with their columns named.

    Attributes
    ----------
    name : str
        The treatment's column. With ``treated_from`` it is the supplied column "treated".
    treated_from : str or None
        The column of the time at which each person's treatment began.
    prior : object
        The argument ``prior_treatment``, or None if that was an array or was not given.
    prior_column : str or None
        The column that ``prior_treatment`` names or was given as.
    ties : {"event", "treatment"} or None
        What came first if the treatment changes at the very time of the event.
    """

    name: str
    treated_from: str | None
    prior: Hashable
    prior_column: str | None
    ties: str | None


@dataclass(frozen=True)
class TreatmentLevels:
    """The values that the treatment can have, in the order of their codes.

    Attributes
    ----------
    name : str
        The treatment's column.
    labels : list
        The values.
    alphabetical : bool
        Whether they are text, and so are in alphabetical order.
    ordered : bool
        Whether they come from an ordered categorical.
    """

    name: str
    labels: list[Hashable]
    alphabetical: bool = False
    ordered: bool = False

    @property
    def unknown(self) -> int:
        """The code of a prior treatment that is not known."""
        return len(self.labels)

    @property
    def previous_labels(self) -> list[Hashable]:
        """A label for each code that the previous treatment can have, `unknown` included."""
        unknown_label = f"({UNKNOWN})" if UNKNOWN in self.labels else UNKNOWN
        return [*self.labels, unknown_label]

    @property
    def is_zero_one(self) -> bool:
        return self.labels == [0, 1]

    def listed(self) -> str:
        """List the levels, for a message."""
        return format_list(self.labels, _LEVELS_SHOWN)

    def decode(self, codes: Array) -> pd.Series:
        """Turn codes into a column of the treatment. It is missing for a code that is no level."""
        is_level = (codes != MISSING_TREATMENT) & (codes != self.unknown)
        labels = pd.Index(self.labels, tupleize_cols=False)
        are_numbers = labels.dtype.kind in "fi"
        if are_numbers and is_level.all():
            return pd.Series(labels.to_numpy()[codes])
        # Both MISSING, which is -1, and `unknown` index the value that is appended to the labels.
        if are_numbers:
            return pd.Series(np.append(labels.to_numpy(), np.nan)[codes])
        if self.alphabetical:
            return pd.Series(np.append(labels.to_numpy(), np.array([None]))[codes], dtype=object)
        codes = np.where(is_level, codes, MISSING_TREATMENT)
        return pd.Series(pd.Categorical.from_codes(codes, labels, self.ordered))


@dataclass(frozen=True)
class ObservedTreatments:
    """The values that some people's treatments have. These add up to everyone's.

    Attributes
    ----------
    levels : ObservedLevels
    alphabetical, ordered : bool
        Whether the column holds text, and whether it is an ordered categorical.
    """

    levels: ObservedLevels
    alphabetical: bool
    ordered: bool

    @classmethod
    def of(cls, source: DataSource, name: str) -> "ObservedTreatments | None":
        """Return None if the treatment is missing in every row."""
        series = source.get_column(name)
        known = ~is_missing(series)
        if not known.any():
            return None
        table = ColumnTable({}, series.index[known])
        table.add(name, series if known.all() else series[known])
        check_labels(name, table, as_factor=True)
        labels = ObservedLevels.of(table.columns[name]).labels
        return cls(
            levels=ObservedLevels(labels, table.declared_levels.get(name)),
            alphabetical=name in table.text_columns,
            ordered=bool(is_categorical(series) and series.cat.ordered),
        )


def treatment_levels(
    columns: TreatmentColumns, observed: ObservedTreatments | None
) -> TreatmentLevels:
    """Return the treatment's levels, given the values that everyone's treatments have."""
    name = columns.name
    if columns.treated_from is not None:
        return TreatmentLevels(name, [0, 1])
    if observed is None:
        raise ValueError(f"The treatment {name!r} is missing in every row.")
    labels = observed.levels.labels
    # The treatment model is multinomial, with a cause for each level.
    if len(labels) > MAX_CAUSES:
        raise ValueError(
            f"The treatment {name!r} has {len(labels):,} values; the limit is {MAX_CAUSES}. "
            "Merge some, or check that this is the right column."
        )
    if all(label in (0, 1) for label in labels):
        labels = [0, 1]
    return TreatmentLevels(name, labels, observed.alphabetical, observed.ordered)


@dataclass(frozen=True)
class PriorTreatment:
    """Each person's treatment before their first row.

    Attributes
    ----------
    code : (people,) int
    guessed : (people,) bool
        Whether the code is only the default, because neither the user nor the data say what it was.
    """

    code: Array
    guessed: Array

    @classmethod
    def stated(cls, code: Array) -> "PriorTreatment":
        return cls(code, guessed=np.zeros(len(code), dtype=bool))


def read_prior_treatment(
    source: DataSource, columns: TreatmentColumns, levels: TreatmentLevels, first_rows: Array
) -> PriorTreatment:
    """Read ``prior_treatment`` as a level, or else as a column, or else as "unknown".

    ``first_rows`` has the position of each person's first row.
    """
    n_people = len(first_rows)
    given = decode_bytes(python_scalar(columns.prior))
    if given is None and columns.prior_column is None:
        code = np.full(n_people, GUESSED_CODE, dtype=np.int8)
        return PriorTreatment(code, guessed=np.ones(n_people, dtype=bool))

    if given in levels.labels:
        code = np.full(n_people, levels.labels.index(given), dtype=np.int8)
    elif columns.prior_column is not None:
        series = source.get_column(columns.prior_column).iloc[first_rows]
        code = _prior_codes(series, columns.prior_column, levels)
    elif given == UNKNOWN:
        code = np.full(n_people, levels.unknown, dtype=np.int8)
    else:
        raise ValueError(
            f"prior_treatment={given!r} is not a column, nor one of the levels of "
            f"{levels.name!r}, {levels.listed()}."
            f"{did_you_mean(given, [*levels.labels, *source.names])} If people had none of those, "
            f'as when they choose between two drugs at entry, pass "{UNKNOWN}".'
        )
    return PriorTreatment.stated(code)


def _prior_codes(series: pd.Series, name: str, levels: TreatmentLevels) -> Array:
    """Code a column of prior treatments, in which a missing value is an unknown treatment."""
    known = ~is_missing(series)
    label_numbers, labels = encode_levels(clean_column(series[known]))
    code_of = {label: code for code, label in enumerate(levels.previous_labels)}
    is_invalid = np.array([label not in code_of for label in labels], dtype=bool)
    if is_invalid.any():
        invalid = format_list(label for label in labels if label not in code_of)
        rows = format_rows(series.index[known], is_invalid[label_numbers])
        raise ValueError(
            f"prior_treatment {name!r} is {invalid} in {rows}, but the levels of {levels.name!r} "
            f"are {levels.listed()}. Use those, or leave it missing where it is unknown."
        )
    codes = np.full(len(series), levels.unknown, dtype=np.int8)
    codes[known] = np.array([code_of[label] for label in labels], dtype=np.int8)[label_numbers]
    return codes


@dataclass
class TreatmentHistory:
    """The treatment in each of some people's `Periods`.

    Attributes
    ----------
    levels : TreatmentLevels
    taken : (periods,) int
        The code of the treatment in the period.
    previous : (periods,) int
        The code in the period before. In a person's first period it is the prior treatment.
    prior : PriorTreatment
    """

    levels: TreatmentLevels
    taken: Array
    previous: Array
    prior: PriorTreatment

    @classmethod
    def of(
        cls, levels: TreatmentLevels, taken: Array, prior: PriorTreatment, first_periods: Array
    ) -> "TreatmentHistory":
        """``first_periods`` has the position of each person's first period."""
        previous = np.roll(taken, 1)
        previous[first_periods] = prior.code
        return cls(levels, taken, previous, prior)

    @property
    def name(self) -> str:
        return self.levels.name

    def with_another_guess(self, first_periods: Array) -> "TreatmentHistory":
        """Return the history with the second level, not the lowest, as the guessed prior one."""
        code = np.where(self.prior.guessed, GUESSED_CODE + 1, self.prior.code)
        return self.of(self.levels, self.taken, replace(self.prior, code=code), first_periods)
