"""Warnings that the data given to an IPTW or an IPCW may not mean what the weight assumes."""

import re
from collections.abc import Hashable, Iterator

import numpy as np

from .._formulas.regression import RegressionRows
from .._messages.checks import Diagnostic, check_totals, note
from .._messages.formatting import format_count, format_list
from ..exceptions import DataWarning

# How the label of an untreated arm usually begins.
_UNTREATED_LABEL = re.compile(
    r"placebo|control|sham|usual|standard|obs|un(treat|expos|vacc)|no(ne|t)?\b", re.I
)


def check_treated_level(weight_name: str, arms: list[Hashable]) -> None:
    """Warn if the level that ``target="treated"`` takes as treated is named like a control."""
    untreated, treated = arms
    if _UNTREATED_LABEL.match(str(treated)):
        note(
            f"{weight_name} takes the higher level, {treated!r}, to be the treated. If "
            f"the treated are {untreated!r}, make that the last level, with pd.Categorical.",
            DataWarning,
        )


def check_gaps_in_follow_up(outcome: RegressionRows) -> None:
    """Warn if people return after a gap, since IPCW weights only for leaving for good."""
    people = outcome.cohort.people
    follow_up = outcome.cohort.follow_up
    previous_row = people.previous_row
    if previous_row is None:
        return
    after_gap = (previous_row >= 0) & (follow_up.start > follow_up.stop[previous_row])
    returns = after_gap & (follow_up.start < follow_up.stop)
    n_people = np.count_nonzero(people.totals(returns.astype(float)))
    check_totals(_gap_diagnostics, n_people, format_list(outcome.spec.roles["entry"]))


def _gap_diagnostics(n_people: int, entry_column: str) -> Iterator[Diagnostic]:
    if n_people:
        # The note outlives remove_data(), so it names nobody.
        people = format_count(n_people, "person", "people")
        yield (
            f"There are gaps between the rows of {people} ({entry_column} is after the end of the "
            "row before), and IPCW does not weight for time missed. If being absent depends on "
            "health, censor people at their first gap.",
            DataWarning,
        )
