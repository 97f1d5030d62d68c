"""The record of what a target trial did, which its results keep even without their data."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class TrialProtocol:
    """A description of an emulated trial, in words and in counts.

    Attributes
    ----------
    description : list of str
        The sentences that the summary prints.
    flow : DataFrame
        What became of each arm's clones, as `TargetTrial.flow` returns it.
    choices : dict
        What the user specified. Fits must agree on these if they are to be pooled.
    """

    description: list[str]
    flow: pd.DataFrame
    choices: dict[str, object]

    @property
    def strategies(self) -> pd.Index:
        """The names of the strategies, which are the levels of the column ``arm``."""
        return self.flow.index.unique("arm")
