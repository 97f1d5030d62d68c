"""The record of what a target trial did, which its results keep even without their data."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from ..strategy import Strategy


@dataclass(frozen=True)
class WeightDescription:
    """What a protocol says about one estimated weight.

    Attributes
    ----------
    name, formula, time_model : str
    is_for_treatment, is_stabilised : bool
    truncate : (float, float) or None
    """

    name: str
    formula: str
    time_model: str
    is_for_treatment: bool
    is_stabilised: bool
    truncate: tuple[float, float] | None


@dataclass(frozen=True)
class TrialDesign:
    """The facts from which a trial's protocol is written.

    Attributes
    ----------
    subset : str or None
        The argument of that name if it is a condition, or "" if it is of another kind.
    criteria : dict
        The conditions for eligibility, by name.
    trials : {"all", "first", "chosen"}
        Which of the eligible periods start trials.
    starts : str
        When the trials start, as in "from period 0 to 59".
    attrition : DataFrame
        What `TargetTrial.attrition` returns.
    treatment : str
    levels : list
        The treatment's values.
    strategies : list of Strategy
        In the order of the arms.
    prior_treatment : str
        The treatment before people's first rows, in words.
    period : float
        The length of a period, in the data's units of time.
    horizon : int or None
        In periods.
    time_unit : str or None
        The name of a unit of time, such as "days", if one is known.
    time_unit_length : float
        The length of that unit, in the data's units.
    confounders : list of str
        The columns that the outcome model and the treatment model adjust for.
    weights : list of WeightDescription
    sampling_weights : list of str
    weight_baseline : bool
    """

    subset: str | None
    criteria: dict[str, str]
    trials: str
    starts: str
    attrition: pd.DataFrame
    treatment: str
    levels: list[Hashable]
    strategies: list[Strategy]
    prior_treatment: str
    period: float
    horizon: int | None
    time_unit: str | None
    time_unit_length: float
    confounders: list[str]
    weights: list[WeightDescription]
    sampling_weights: list[str]
    weight_baseline: bool


@dataclass(frozen=True)
class TrialProtocol:
    """A description of an emulated trial.

    Attributes
    ----------
    description : list of str
        The sentences for the summary of a trial that was saved without its `design`.
    flow : DataFrame
        What became of each arm's clones, as `TargetTrial.flow` returns it.
    choices : dict
        What the user specified. Fits must agree on these if they are to be pooled.
    design : TrialDesign or None
        It is None only for a trial that an earlier release saved.
    """

    description: list[str]
    flow: pd.DataFrame
    choices: dict[str, object]
    design: TrialDesign | None = None

    @property
    def strategies(self) -> pd.Index:
        """The names of the strategies, which are the levels of the column ``arm``."""
        return self.flow.index.unique("arm")

    def require_design(self, purpose: str) -> TrialDesign:
        if self.design is None:
            raise ValueError(
                f"{purpose} needs facts that were not kept by the release that saved this trial. "
                "Its summary() and flow() still describe it. Otherwise, specify the trial again."
            )
        return self.design
