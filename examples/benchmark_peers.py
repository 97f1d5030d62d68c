"""The paper's analyses by delicatessen, and the standard way, for benchmark.py."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from paper import Example

from plogit_sm import rqs


def _basis(values, knots):
    return rqs(values, knots) if knots else values[:, None]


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


def starting_values(example: Example, form: str, times) -> list[np.ndarray]:
    """Return the answer to two digits. From crude values its root-finder can stall for long."""
    res = example.fit(form)
    starts = [res.risk_difference(example.arm, times=times).estimate]
    for level in (1, 0):
        params = res.params.filter(like=f"[{example.arm}={level}")
        beta = params.to_numpy(copy=True)
        timed = np.flatnonzero(params.index.str.startswith("time["))
        beta[timed[1:]] -= beta[timed[:1]]
        starts.append(beta)
    return [np.array([float(f"{value:.2g}") for value in start]) for start in starts]


def delicatessen_difference(example: Example, form: str, times, starts: list[np.ndarray]):
    """Stack a model for each arm with the risk differences; return those and their errors."""
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_plogit
    from delicatessen.utilities import plogit_predict

    t, event, arm, X, S = _arrays(example)
    models = []
    for in_arm in (arm == 1, arm == 0):
        time = (
            {"unique_times": np.unique(t[in_arm & (event == 1)])}
            if form == "disjoint"
            else {"S": S}
        )
        models.append((in_arm, {"t": t, "delta": event, "X": X, **time}))

    def equations(theta):
        differences, *betas = np.split(np.asarray(theta), np.cumsum([len(s) for s in starts[:2]]))
        scores = []
        risks = []
        for beta, (in_arm, options) in zip(betas, models, strict=True):
            scores.append(ee_plogit(beta, **options) * in_arm)
            risks.append(plogit_predict(beta, times_to_predict=times, measure="risk", **options))
        return np.vstack([risks[0] - risks[1] - differences[:, None], *scores])

    estimator = MEstimator(equations, init=np.concatenate(starts))
    estimator.estimate(maxiter=5000)
    return estimator.theta[: len(times)], np.sqrt(np.diag(estimator.variance))[: len(times)]


def glm_difference(example: Example, form: str, times):
    """Fit a GLM to each arm's long data, once; return the risk differences."""
    t, event, arm, X, S = _arrays(example)
    risks = []
    for level in (1, 0):
        in_arm = np.flatnonzero(arm == level)
        person = np.repeat(in_arm, t[in_arm])
        step = pd.Series(person).groupby(person).cumcount().to_numpy()
        y = event[person] * (step + 1 == t[person])
        basis = S
        live = np.ones(len(S), dtype=bool)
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


def seqtarget_trial(data, weighted):
    """Return the work of expanding, fitting and drawing up the risks, which have no errors."""
    import polars
    from pySEQTarget import SEQopts, SEQuential

    frame = polars.DataFrame({name: data[name].to_numpy() for name in data})

    def work():
        trial = SEQuential(
            frame,
            "ID",
            "time",
            "eligible",
            "tx_init",
            "outcome",
            ["N", "L", "P"],
            ["sex"],
            method="censoring" if weighted else "ITT",
            parameters=SEQopts(weighted=weighted, km_curves=True),
        )
        trial.expand()
        trial.fit()
        trial.survival()
        params = trial.outcome_model[0]["outcome"].params
        # Its follow-up counts from 0, and ours from 1.
        arm, by_time = params[params.index.str.contains("tx_init")]
        return np.array([arm - by_time]), None

    return work
