"""What benchmark.py times. Each case prepares its data, and returns the work to be timed."""

from timeit import timeit

import benchmark_peers
import numpy as np
import pandas as pd
import paper
import per_protocol
import statsmodels.formula.api as smf
from scipy.special import expit

from plogit_sm import IPCW, IPTW, PooledLogit, PooledMNLogit, TargetTrial, datasets

COVARIATES = [f"x{number}" for number in range(10)]


def registry_data(
    n, days=3653, text=False, continuous=False, outlier=False, causes=2, related=False, seed=0
):
    """Ten normal covariates, a confounded treatment, and about 2,000 of 3,653 days at risk.

    With `related`, covariates also bear on the cause, on censoring, and on the hazard's shape.
    """
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(size=n) for name in COVARIATES}
    treated = rng.random(n) < expit(0.5 * columns["x0"] - 0.3 * columns["x1"])
    predictor = sum(
        b * columns[name] for b, name in zip(np.linspace(0.3, -0.2, 10), COVARIATES, strict=True)
    )
    event_time = rng.exponential(2.2 * np.exp(0.3 * treated - predictor))
    censoring_time = rng.exponential(1.1, n)
    if related:
        event_time **= np.exp(-0.1 * columns["x0"])
        censoring_time *= np.exp(0.3 * columns["x2"] - 0.2 * columns["x3"])
    censoring_time = np.minimum(censoring_time, 1)
    time = np.minimum(event_time, censoring_time) * days
    event = event_time <= censoring_time
    columns |= {"time": time if continuous else np.ceil(time).astype(int), "event": event}
    columns |= {
        "treated": treated.astype(int),
        "cause": event * rng.integers(1, causes + 1, n, np.int8),
    }
    if related:
        columns["cause"][event & (rng.random(n) < expit(0.6 * columns["x4"] - 1))] = 2
    if text:
        columns["region"] = np.array([f"region {i}" for i in range(20)], object)[
            rng.integers(0, 20, n)
        ]
        columns["site"] = rng.integers(0, 1000, n)
    if outlier:
        columns["x0"][np.argmin(event)] = -1e4
        columns["x1"][np.argmax(event & (time < 1))] = 60
    return pd.DataFrame(columns, copy=False)


def registry(
    n,
    time_model="disjoint",
    status="event",
    weighted=False,
    cov_type="cluster",
    robust=False,
    data=None,
    **shape,
):
    data = registry_data(n, **shape) if data is None else data
    kind = PooledLogit if status == "event" else PooledMNLogit
    terms = " + ".join([*COVARIATES, "region"] if "region" in data.columns else COVARIATES)
    options = {"time_model": time_model, "groups": "site" if "site" in data.columns else None}
    weights = IPTW(f"treated ~ {terms}"), IPCW(f"treated + {terms}")
    options["weights"] = weights if weighted else None

    def work():
        res = kind.from_formula(f"time ~ {terms}", data, status, by="treated", **options)
        res = res.fit(cov_type=cov_type)
        res = res.doubly_robust(*weights) if robust else res
        str(res.summary())
        times = np.linspace(0.01, 0.99, 100) * shape.get("days", 3653)
        curve = res.risk_difference("treated", times=times, cause=None if status == "event" else 1)
        curve.conf_band()
        return curve.estimate, curve.bse

    return work


def yardstick(n):
    data = registry_data(n).astype({"event": int})
    formula = f"event ~ treated + {' + '.join(COVARIATES)}"
    return lambda: (smf.logit(formula, data).fit(disp=False).params.to_numpy(), None)


def example(name, form, tool, wihs):
    study = paper.bladder() if name == "bladder" else paper.wihs(wihs, name)
    t = study.data[study.time]
    times = np.unique([*t[study.data["event"] == 1], t.max()])
    if form == "spline":
        times = np.unique(np.linspace(1, t.max(), 75 if name == "days" else t.max()).astype(int))
    if tool == "glm":
        return lambda: benchmark_peers.glm_difference(study, form, times)
    if tool == "delicatessen":
        import delicatessen  # noqa: F401  Neither its import nor its starting values are timed.

        starts = benchmark_peers.starting_values(study, form, times)
        return lambda: benchmark_peers.delicatessen_difference(study, form, times.tolist(), starts)

    def work():
        curve = study.fit(form).risk_difference(study.arm, times=times)
        return curve.estimate, curve.bse

    return work


def wihs_competing(wihs):
    study = paper.wihs(wihs, "days")

    def work():
        res = PooledMNLogit.from_formula(
            f"days ~ {study.terms}", study.data, "cause", by=study.arm
        ).fit()
        return res.risk_difference(example.arm, cause=2).conf_band(), None

    return work


def weighted(n):
    data = per_protocol.draw(n, 0, intervals_per_visit=12)
    # Cut shorter histories further, until people have five rows each on average.
    spare = data.index[data["stop"] - data["start"] > 1][-(5 * n - len(data)) :]
    early = data.loc[spare].assign(stop=lambda d: d["start"] + 1, event=False, left=False)
    data.loc[spare, "start"] += 1
    data = pd.concat([data, early], ignore_index=True)
    weights = per_protocol.TREATMENT, per_protocol.ADHERENCE
    return lambda: (
        per_protocol.analyse(data, weights).risk_difference("treated").conf_band(),
        None,
    )


def bootstrap(reps):
    res = paper.bladder().fit("disjoint")
    return lambda: (res.bootstrap(res.risk_difference("thiotepa"), reps).bse, None)


def band(n):
    data = registry_data(n)
    curve = PooledLogit.from_formula("time ~ x0", data, "event", by="treated").fit().risk()
    seeds = iter(range(1, 1000))
    return lambda: (np.array([curve.critical_value(seed=next(seeds))]), None)


def blocks_against_exp(n):
    """Alternate a pass for the likelihood and both derivatives with exp on as many cells."""
    data = registry_data(n)
    formula = f"time ~ {' + '.join(COVARIATES)}"
    model = PooledLogit.from_formula(formula, data, "event", time_model="log", engine="blocks")
    params = np.append(np.full(10, 0.1), [-9, 0])
    block = np.random.default_rng(0).normal(-9, 1, 2**15)
    out = np.empty_like(block)
    blocks = data["time"].sum() // len(block)
    turns = [
        (
            timeit(lambda: model.score(params), number=1),
            timeit(lambda: np.exp(block, out), number=blocks),
        )
        for _ in range(7)
    ]
    return np.median(turns, axis=0)


def peer_trial(path, copies, weighted, tool):
    """Sequential trials on copies of pySEQTarget's SEQdata, with its default outcome model."""
    one = pd.read_csv(path)
    data = pd.concat([one.assign(ID=one["ID"] + 1000 * k) for k in range(1, copies + 1)])
    data = data.reset_index(drop=True)
    if tool == "pySEQTarget":
        return benchmark_peers.seqtarget_trial(data, weighted)
    data = data.rename(columns={"time": "month"})
    covariates = "sex + N + L + P"
    options = {"strategies": "per-protocol" if weighted else "itt"}
    if weighted:
        weights = IPTW(f"tx_init ~ {covariates}", time_model="time + I(time**2)")
        options |= {"weights": weights, "weight_baseline": False}

    def work():
        res = TargetTrial.from_formula(
            f"outcome ~ arm + trial + I(trial**2) + {covariates}",
            data,
            ids="ID",
            start="month",
            treatment="tx_init",
            eligible="eligible",
            **options,
            time_model="time + I(time**2) + time:arm",
        ).fit()
        return res.params[["arm"]].to_numpy(), res.risk_difference("arm").bse

    return work


def large_trial(n, yardstick=False, data=None):
    visits = datasets.simulate_visits(n, 60, seed=0) if data is None else data
    if yardstick:
        formula = "death ~ statin + age + ldl + month"
        return lambda: (smf.logit(formula, visits).fit(disp=False).params.to_numpy(), None)

    def work():
        res = TargetTrial.from_formula(
            "death ~ age + ldl + rcs(trial)",
            visits,
            ids="id",
            start="month",
            treatment="statin",
            eligible="naive",
            strategies="per-protocol",
            weights=(IPTW("statin ~ age + ldl"), IPCW("age + ldl", status="lost")),
        ).fit()
        return res.risk_difference("arm").conf_band(), None

    return work
