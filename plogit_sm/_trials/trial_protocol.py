"""The analysis of everyone: what was learnt from the data, and the means to sum over its people."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class TrialProtocol:
    """What a trial did: in words, and as counts by arm. It outlives the data.

    ``choices`` holds what the user specified, which fits must share if they are to be pooled.
    """

    description: list[str]
    flow: pd.DataFrame
    choices: dict[str, object]

    @property
    def strategies(self) -> pd.Index:
        return self.flow.index.unique("arm")
