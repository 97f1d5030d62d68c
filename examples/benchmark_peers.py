"""The paper's analyses by delicatessen, and the standard way, for benchmark.py."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from paper import Example


def _basis(values, knots):
    from delicatessen.utilities import spline

    bends = [spline(values, knots, power=2, restricted=True, normalized=False)] if knots else []
    return np.column_stack([values, *bends])


def _arrays(example: Example):
    data = example.data
    t, event, arm = (data[name].to_numpy() for name in (example.time, "event", example.arm))
    X = np.hstack(
        [_basis(data[name].to_numpy(), knots) for name, knots in example.covariates.items()]
    )
    steps = np.arange(1, t.max() + 1)
    return (
        t,
        event,
        arm,
        X,
        np.column_stack([np.ones(len(steps)), _basis(steps, example.time_knots)]),
    )


def delicatessen_difference(example: Example, form: str, times):
    """Stack a model for each arm with the risk differences; return those and their errors."""
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_plogit
    from delicatessen.utilities import plogit_predict

    t, event, arm, X, S = _arrays(example)
    models, starts = [], [np.zeros(len(times))]
    for level in (1, 0):
        own = arm == level
        if form == "disjoint":
            event_times = np.unique(t[own & (event == 1)])
            options, size = {"unique_times": event_times}, len(event_times)
            crude = len(event_times) * (t[own, None] >= event_times).sum(axis=0).mean()
        else:
            options, size, crude = {"S": S}, S.shape[1], t[own].sum()
        start = np.zeros(X.shape[1] + size)
        start[X.shape[1]] = np.log(event[own].sum() / crude)
        models.append((own, {"t": t, "delta": event, "X": X, **options}))
        starts.append(start)

    def equations(theta):
        differences, *betas = np.split(np.asarray(theta), np.cumsum([len(s) for s in starts[:2]]))
        scores, risks = [], []
        for beta, (own, options) in zip(betas, models, strict=True):
            scores.append(ee_plogit(beta, **options) * own)
            risks.append(plogit_predict(beta, times_to_predict=times, measure="risk", **options))
        return np.vstack([risks[0] - risks[1] - differences[:, None], *scores])

    estimator = MEstimator(equations, init=np.concatenate(starts))
    estimator.estimate(maxiter=100_000)
    return estimator.theta[: len(times)], np.sqrt(np.diag(estimator.variance))[: len(times)]


def glm_difference(example: Example, form: str, times):
    """Fit a GLM to each arm's long data, once; return the risk differences."""
    t, event, arm, X, S = _arrays(example)
    risks = []
    for level in (1, 0):
        own = np.flatnonzero(arm == level)
        person = np.repeat(own, t[own])
        step = pd.Series(person).groupby(person).cumcount().to_numpy()
        y = event[person] * (step + 1 == t[person])
        basis, live = S, np.ones(len(S), dtype=bool)
        if form == "disjoint":
            # Only intervals with an event are kept, which is the best case for long data.
            live = np.isin(np.arange(len(S)), step[y == 1])
            basis = 1.0 * (np.arange(len(S))[:, None] == np.flatnonzero(live))
        kept = live[step]
        design = np.hstack([X[person[kept]], basis[step[kept]]])
        beta = sm.GLM(y[kept], design, sm.families.Binomial()).fit().params
        odds = live * np.exp((X @ beta[: X.shape[1]])[:, None] + basis @ beta[X.shape[1] :])
        risks.append(1 - np.cumprod(1 / (1 + odds), axis=1).mean(axis=0))
    return (risks[0] - risks[1])[np.asarray(times) - 1], None
