"""A treatment strategy of a target trial."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from ._messages.arguments import check_option
from ._messages.formatting import format_count, format_value

__all__ = ["Strategy"]


@dataclass(frozen=True)
class Strategy:
    """What the treatment must be in each period of a trial.

    Someone follows the strategy until the first period in which their treatment contradicts it.

    Parameters
    ----------
    value : object
        The level of the treatment to take.
    grace : int
        For this many periods the treatment may be anything, until it first equals `value`.
        In the next period it must.
    when : str, optional
        A column or condition. Until it first holds in the trial, the treatment must be
        `otherwise`; the grace period runs from then.
    otherwise : object
        The level to take before `when` holds.
    sustain : bool
        Whether the treatment must stay at `value` once it is there.
    excused : str, optional
        A column or condition. From the first period in which it holds, anything is allowed.
    timing : {"natural", "uniform", "observed"}
        When people start within the grace period. With "natural", each starts when they did in
        the data, and the rest at its end. With "uniform", starts are evenly spread over it and the
        period after. With "observed", they are spread as the data's starts are, whatever a
        person's covariates; that suits short periods, such as days. The last two need a treatment
        with two levels.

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
        whole = isinstance(self.grace, int | np.integer) and not isinstance(self.grace, bool)
        if not whole or self.grace < 0:
            raise ValueError(f"grace={self.grace!r} must be a whole number of periods, 0 or more.")
        if not all(isinstance(code, str | None) for code in (self.when, self.excused)):
            raise TypeError("when and excused are each a column's name or a condition, as text.")

    def __str__(self) -> str:
        words = f"take {format_value(self.value)}"
        if self.when is not None:
            words = f"take {format_value(self.otherwise)} until {self.when}; then {words}"
        if self.grace:
            spread = {"uniform": ", evenly spread", "observed": ", spread as observed"}
            words += f" within {format_count(self.grace, 'period')} or in the next"
            words += spread.get(self.timing, "")
        elif self.when is None:
            words += " at the start"
        words += ", and stay on it" if self.sustain else ", and anything after"
        return words if self.excused is None else f"{words}, unless {self.excused}"
