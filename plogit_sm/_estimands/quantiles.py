"""The time at which a risk first reaches some share, with Brookmeyer and Crowley's limits."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, chunks
from .._inference.pooling import pool_estimates
from .._messages.formatting import format_list, format_value
from .._progress import working
from .estimation import AvailableTimes, FittedEstimand, common_steps
from .joint_estimates import JointEstimates
from .times import DEFAULT_COUNT

_COARSE = 64
# Kaplan-Meier often lands on a half exactly, which a fit may miss by its own rounding.
_ROUNDING = 1e-9


def read_shares(q: Any) -> Array:
    shares = np.ravel(q)
    if shares.dtype.kind not in "fiu" or not len(shares) or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(
            f"q has {format_list(shares)}, but must lie between 0 and 1; 0.5 is the median."
        )
    return shares.astype(float)


def _risks(origins: list[FittedEstimand], times: Array, alpha: float) -> Array:
    """Return the upper limit, the estimate and the lower limit, which reach a share in turn."""
    parts = [
        JointEstimates(own.estimator, [own.estimand], times).over_time(own.estimand)
        for own in origins
    ]
    risks = pool_estimates(parts, min(own.estimator.fitted.cov_options.n_units for own in origins))
    lower, upper = risks.interval(alpha).T
    # A risk of 1 has no error only because nobody is left.
    return np.array([upper, risks.value, np.where(risks.se > 0, lower, 0)])


@working("Estimating quantiles")
def quantiles(origins: list[FittedEstimand], shares: Array, alpha: float) -> pd.DataFrame:
    scopes = [AvailableTimes(estimator, [estimand]) for estimator, estimand in origins]
    # Without covariates, the last few people's events are Kaplan-Meier's own answer.
    steps = common_steps(scopes, to_the_end=not scopes[0].fitted.spec.formula.columns)
    coarse = np.unique(np.linspace(0, len(steps) - 1, _COARSE).round().astype(int))
    risks = np.zeros((3, len(steps)))
    risks[:, coarse] = _risks(origins, steps[coarse], alpha)
    # Every step is read, from before the limits first hold a share until they have passed it.
    wanted = np.zeros(len(steps), dtype=bool)
    for share in shares - _ROUNDING:
        holding, passed = (coarse[risks[side, coarse] >= share] for side in (0, 2))
        if len(holding):
            first = coarse[max(np.searchsorted(coarse, holding[0]) - 1, 0)]
            wanted[first : passed[0] if len(passed) else None] = True
    wanted[coarse] = False
    fine = wanted.nonzero()[0]
    for part in chunks(len(fine), DEFAULT_COUNT):
        risks[:, fine[part]] = _risks(origins, steps[fine[part]], alpha)

    reached = risks[:, None] >= shares[:, None] - _ROUNDING
    lower, estimate, upper = np.where(reached.any(axis=2), steps[reached.argmax(axis=2)], np.nan)
    ending = f"not reached by time {format_value(steps[-1])}"
    notes = np.select([np.isnan(estimate), np.isnan(upper)], [ending, f"upper limit {ending}"], "")
    undetermined = steps[np.isnan(risks[1])]
    if len(undetermined):
        unknown = ~(estimate < undetermined[0])
        lower[unknown] = estimate[unknown] = upper[~(upper < undetermined[0])] = np.nan
        why = f"separation leaves the risk undetermined from time {format_value(undetermined[0])}"
        notes = np.where(np.isnan(upper), why, notes)
    columns = {"estimate": estimate, "ci_lower": lower, "ci_upper": upper, "note": notes.tolist()}
    return pd.DataFrame(columns, pd.Index(shares, name="q"))
