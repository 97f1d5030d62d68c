"""A treatment strategy of a target trial."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from ._messages.arguments import check_option
from ._messages.formatting import format_count, format_value

__all__ = ["Strategy"]

_TIMING_TEXT = {"natural": "", "uniform": ", evenly spread", "observed": ", spread as observed"}


@dataclass(frozen=True)
class Strategy:
    """A treatment strategy: the rule that one arm of a `TargetTrial` follows.

    At time zero, each eligible person is cloned into every arm. A clone is artificially censored
    just before the first period in which the person's treatment deviates from the arm's strategy.
    By default, the strategy is to take `value` from time zero and to stay on it.

    Parameters
    ----------
    value : object
        The level of the treatment that the strategy assigns, such as 1 for treated.
    grace : int
        The number of periods by which the start of `value` may be delayed. It is not in units of
        time. Counting time zero as period 0, ``grace=3`` allows a start in periods 0 to 3. Period 3
        is the deadline: a clone whose person does not start by then is artificially censored.
    when : str, optional
        A column or a condition, which makes this a dynamic strategy. The treatment must be
        `otherwise` until the condition first holds in the trial, and the grace period starts then.
    otherwise : object
        The level of the treatment to take until `when` holds.
    sustain : bool
        If True, the strategy is sustained, as in a per-protocol analysis: to discontinue `value` is
        a deviation. If False, only starting it is required, as in an intention-to-treat analysis.
    excused : str, optional
        A column or a condition, such as a contraindication. From the first period in which it
        holds, any treatment is allowed, and the clone is no longer artificially censored.
    timing : {"natural", "uniform", "observed"}
        When treatment starts within the grace period. This is part of the causal question, since
        the three options define different strategies. The last two need a treatment with two
        levels.

        - "natural": there is no intervention until the deadline, when everyone who is still
          untreated must start.
        - "uniform": each of the ``grace + 1`` periods is equally likely to be the start.
        - "observed": each person gets a random start, drawn from the overall distribution of start
          times in the data, whatever their covariates. This suits short periods, such as days.

    Examples
    --------
    >>> print(Strategy(1, grace=3, when="cd4 < 350"))
    take 0 until cd4 < 350; then take 1 within 3 periods or in the next, and stay on it
    """

    value: Hashable
    _: KW_ONLY
    grace: int = 0
    when: str | None = None
    otherwise: Hashable = 0
    sustain: bool = True
    excused: str | None = None
    timing: Literal["natural", "uniform", "observed"] = "natural"

    def __post_init__(self) -> None:
        check_option("timing", self.timing, ("natural", "uniform", "observed"))
        is_integer = isinstance(self.grace, int | np.integer) and not isinstance(self.grace, bool)
        if not is_integer or self.grace < 0:
            raise ValueError(f"grace={self.grace!r} must be a whole number of periods, 0 or more.")
        if not all(isinstance(condition, str | None) for condition in (self.when, self.excused)):
            raise TypeError("when and excused are each a column's name or a condition, as text.")

    def __str__(self) -> str:
        # Saved files hold this text as the record of an arm, so it must not change.
        text = f"take {format_value(self.value)}"
        if self.when is not None:
            text = f"take {format_value(self.otherwise)} until {self.when}; then {text}"
        if self.grace:
            text += f" within {format_count(self.grace, 'period')} or in the next"
            text += _TIMING_TEXT[self.timing]
        elif self.when is None:
            text += " at the start"
        text += ", and stay on it" if self.sustain else ", and anything after"
        if self.excused is not None:
            text += f", unless {self.excused}"
        return text
