"""Python expressions over columns: the factors of a formula, a status, a subset.

We evaluate them ourselves, not through patsy, to know exactly which columns each one
reads, to let a column share its name with a function, and to keep a state that can be saved.
"""

import builtins
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from ..._messages.checks import caller_frame
from ..splines import rcs, rqs

FORMULA_BUILTINS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "rqs": rqs,
    "rcs": rcs,
}
STATEFUL = "__patsy_stateful_transform__"


@dataclass(frozen=True)
class UnavailableObject:
    """Marks an object of the caller's that could not be saved, found again, or sent."""

    description: str


class ConstantArray(np.ndarray):
    """An array of the caller's that is known to be no column, whatever its length."""


def caller_namespace(eval_env: int | patsy.EvalEnvironment) -> Mapping[str, Any]:
    """Return the names seen ``eval_env`` frames above the user's call; none for -1."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be a number of frames, or a patsy.EvalEnvironment.")
    frame = caller_frame()[0]
    for _ in range(eval_env):
        frame = frame and frame.f_back
    return {} if frame is None or eval_env < 0 else ChainMap(dict(frame.f_locals), frame.f_globals)
