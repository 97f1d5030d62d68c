"""Causes, covariates x time and censoring weights are interpolated, and agree with every cell."""

import numpy as np
import pandas as pd
import pytest
from samples import allow, close, cohort, fit, same_curve, split_rows
from scipy.special import expit

from plogit_sm import IPCW, IPTW
from plogit_sm._likelihood import blocks_engine

MODELS = {
    "two causes": {"status": "cause"},
    "three causes, smooth": {"status": "cause", "causes": 3, "time_model": "log"},
    "covariate x time": {"time_model": "time + np.log(time):(x + z)", "link": "cloglog"},
    "two covariates x time": {"time_model": "np.log(time) + np.log(time):x + time:z"},
    "causes x time": {"status": "cause", "time_model": "time + time:x"},
    "IPCW": {"weights": (IPTW("a ~ x"), IPCW("v + a"))},
    "smooth IPCW": {"weights": IPCW("v", None, "time + time:z", "a", False), "time_model": "log"},
    "two IPCW, causes": {
        "status": "cause",
        "weights": ("w", IPCW("v + a", "lost", "constant"), IPCW("x", by="a")),
    },
}


def problem(seed, rate, causes=2, n=500, end=60):
    """``rate`` is about the cumulative hazard of each kind of exit."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    a = 1 * (rng.random(n) < expit(0.5 * x))
    slopes = [0.6 * x - 0.3 * a, 0.5 * z - 0.2 * x, 0.3 * a - 0.4 * z][:causes] + [0.4 * z]
    exits = rng.geometric(expit(np.log(rate / end) + np.array(slopes)))
    t = np.minimum(exits.min(axis=0), end)
    cause = np.where(exits[:-1].min(axis=0) == t, 1 + exits[:-1].argmin(axis=0), 0)
    columns = {"t": t, "cause": cause, "event": 1 * (cause > 0), "a": a, "x": x, "z": z, "v": z}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, n), "gone": rng.random(n) < 0.5})


@pytest.fixture
def direct_cells(monkeypatch):
    """Count the cells that the blocks engine evaluates."""
    counted = [0]
    original = blocks_engine.cell_odds

    def counting(row, modifiers, step):
        counted[0] += row.shape[1] * len(step) * (len(step) > 1)
        return original(row, modifiers, step)

    monkeypatch.setattr(blocks_engine, "cell_odds", counting)
    return counted


@allow("weights are extreme", "end of the curve", "no finite", "did not converge")
@pytest.mark.parametrize("shape", ["plain", "rows", "high", "outliers"])
@pytest.mark.parametrize("name", MODELS)
def test_the_engines_agree(name, shape, direct_cells):
    options = dict(MODELS[name])
    data = problem(len(name), 4 if shape == "high" else 0.4, options.pop("causes", 2))
    data["last"] = True
    if shape == "rows":
        data = split_rows(data)
        options = options | {"ids": "id", "entry": "entry"}
    if shape == "outliers":
        data.loc[0, ["x", "z", "v", "t", "event", "cause"]] = -40, 1, -1e3, 30, 0, 0
        data.loc[1, ["x", "t", "event", "cause"]] = 25, 1, 1, 1
    data["lost"] = data["gone"] & data["last"]
    times = [1, 4, 9] if shape == "high" else [1, 20, 60]
    cause = options.get("status") and 1

    def everything(engine):
        direct_cells[0] = 0
        res = fit(data, "t ~ x + z", by="a", engine=engine, **options)
        numbers = [res.params, res.bse, res.llf, res.martingale_residuals]
        numbers += [*res.weight_summary().T.to_numpy(), res.balance()] if res.weight_models else []
        curves = [
            res.risk_ratio("a", times=times),
            res.rmst_difference("a", times=times, cause=cause),
        ]
        return res, numbers, curves, direct_cells[0]

    (fast, numbers, curves, few), (direct, expected, exact, every) = map(
        everything, ("interpolate", "blocks")
    )
    assert fast.converged and few < every / 20
    for pair in zip(numbers, expected, strict=True):
        close(*pair)
    for pair in zip(curves, exact, strict=True):
        same_curve(*pair)
    close(*(res.predict(times=times, cause=cause) for res in (fast, direct)))


def test_what_cannot_be_interpolated_stays_on_the_blocks_engine():
    data = problem(0, 0.4)
    many = data.assign(cause=data["event"] * (1 + data.index % 5))
    for own, options in [
        (many, {"status": "cause", "time_model": "log"}),
        (data, {"weights": np.ones((len(data), 60))}),
        (data, {"weights": IPCW("z + a", truncate=0.99)}),
    ]:
        assert fit(own, engine="interpolate", **options).mle_retvals["engines"] == ["blocks"]


def test_censoring_that_no_expansion_serves_is_still_stacked(monkeypatch):
    data = problem(1, 0.4, n=300, end=12)
    weights = IPCW("a", time_model="time + time:z")
    expected = fit(data, weights=weights).risk_difference("a")
    monkeypatch.setattr("plogit_sm._chebyshev.panels.MAX_AXES", 1)
    same_curve(fit(data, weights=weights, engine="interpolate").risk_difference("a"), expected)


def test_untied_times_with_censoring_weights_need_no_matrix_of_pairs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    a = rng.integers(0, 2, 40_000)
    event = rng.exponential(np.exp(0.3 * a - 0.5 * x))
    lost = rng.exponential(np.exp(-0.3 * x))
    data = pd.DataFrame({"t": np.minimum(event, lost), "event": event < lost, "a": a, "x": x})
    res = fit(data, "t ~ 1", by="a", weights=IPCW("x + a"), horizon=1)
    assert len(res.params) * len(res.weight_models["IPCW"].params) > 2e8
    curve = res.risk({"a": 0}, times=1)
    assert abs(curve.estimate[0] - np.mean(-np.expm1(-np.exp(0.5 * x)))) < 3 * curve.bse[0] < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"status": "cause", "strata": "s", "groups": "site"},
        {"time_model": "np.log(time) + time:z", "by": "a", "freq_weights": "f"},
        {"status": "cause", "time_model": "time + time:z", "strata": "s", "weights": IPCW("a + z")},
        {"time_model": "spline", "ids": "id", "entry": "entry", "link": "cloglog"},
    ],
)
def test_bias_reduction_in_batches_equals_that_unit_by_unit(options, engine, monkeypatch):
    data = split_rows(cohort()) if "ids" in options else cohort()
    # Only one person informs this coefficient.
    data["lone"] = 1 * (data["x"] == data["x"][(data["cause"] == 1) & (data["t"] > 3)].max())
    formula = "t ~ x" + " + lone" * ("status" not in options and "by" not in options)
    monkeypatch.setattr("plogit_sm._inference.unit_information._BATCH_ENTRIES", 20_000)
    batched = fit(data, formula, cov_type="bias_reduced", engine=engine, **options).cov_params()
    monkeypatch.setattr("plogit_sm._inference.bias_reduction._LARGE_UNIT", 0)
    close(batched, fit(data, formula, cov_type="bias_reduced", **options).cov_params())
