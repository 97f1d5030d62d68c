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

# These are expanded along three axes, at thousands of nodes in every interval. So they get 20
# intervals in place of 60, which is still more than one span of the running sums.
SHORT_FOLLOW_UP = {"three causes, smooth", "two covariates x time", "causes x time"}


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


def shaped_problem(name, shape):
    """Return the data, the model's options, and the times at which to compare curves."""
    options = dict(MODELS[name])
    causes = options.pop("causes", 2)
    end = 20 if name in SHORT_FOLLOW_UP else 60
    if shape == "high hazard":
        data = problem(len(name), end / 15, causes, end=end)
        times = [1, 4, 9]
    else:
        data = problem(len(name), 0.4, causes, end=end)
        times = [1, end // 3, end]
    data["last"] = True
    if shape == "several rows":
        data = split_rows(data)
        options |= {"ids": "id", "entry": "entry"}
    if shape == "outliers":
        data.loc[0, ["x", "z", "v", "t", "event", "cause"]] = -40, 1, -1e3, end // 2, 0, 0
        data.loc[1, ["x", "t", "event", "cause"]] = 25, 1, 1, 1
    data["lost"] = data["gone"] & data["last"]
    return data, options, times


def outputs(res, times, cause):
    """Return, by name, the numbers for which an engine sums over the cells."""
    ratio = res.risk_ratio("a", times=times)
    rmst = res.rmst_difference("a", times=times, cause=cause)
    numbers = {
        "coefficients": res.params,
        "standard errors": res.bse,
        "log-likelihood": res.llf,
        "residuals": res.martingale_residuals,
        "risk ratio": ratio.estimate,
        "covariance of the risk ratio": ratio.cov(),
        "RMST difference": rmst.estimate,
        "covariance of the RMST difference": rmst.cov(),
    }
    if res.weight_models:
        numbers["balance"] = res.balance()
        for statistic, values in res.weight_summary().items():
            numbers[f"{statistic} of the weights"] = values
    return numbers


@allow("weights are extreme", "end of the curve", "no finite", "did not converge")
@pytest.mark.parametrize("shape", ["plain", "several rows", "high hazard", "outliers"])
@pytest.mark.parametrize("name", MODELS)
def test_the_engines_agree(name, shape, direct_cells, monkeypatch):
    if name in SHORT_FOLLOW_UP:
        # The largest panels' curves must still be too large to keep, and be computed again.
        monkeypatch.setattr("plogit_sm._estimators.curves._KEPT_CELLS", 2**18)
    data, options, times = shaped_problem(name, shape)
    cause = 1 if "status" in options else None

    fast = fit(data, "t ~ x + z", by="a", engine="interpolate", **options)
    interpolated = outputs(fast, times, cause)
    cells_not_interpolated = direct_cells[0]

    direct_cells[0] = 0
    direct = fit(data, "t ~ x + z", by="a", engine="blocks", **options)
    exact = outputs(direct, times, cause)

    assert fast.converged
    assert cells_not_interpolated < direct_cells[0] / 20
    assert interpolated.keys() == exact.keys()
    for output in exact:
        close(interpolated[output], exact[output])
    close(fast.predict(times=times, cause=cause), direct.predict(times=times, cause=cause))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"status": "cause", "time_model": "log"}, id="five causes"),
        pytest.param({"weights": np.ones((500, 60))}, id="a matrix of weights"),
        pytest.param({"weights": IPCW("z + a", truncate=0.99)}, id="truncated IPCW"),
    ],
)
def test_what_cannot_be_interpolated_stays_on_the_blocks_engine(options):
    data = problem(0, 0.4)
    data["cause"] = data["event"] * (1 + data.index % 5)
    assert fit(data, engine="interpolate", **options).mle_retvals["engines"] == ["blocks"]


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
    ("formula", "options"),
    [
        ("t ~ x + lone", {}),
        ("t ~ x", {"status": "cause", "strata": "s", "groups": "site"}),
        ("t ~ x", {"time_model": "np.log(time) + time:z", "by": "a", "freq_weights": "f"}),
        (
            "t ~ x",
            {
                "status": "cause",
                "time_model": "time + time:z",
                "strata": "s",
                "weights": IPCW("a + z"),
            },
        ),
        (
            "t ~ x + lone",
            {"time_model": "spline", "ids": "id", "entry": "entry", "link": "cloglog"},
        ),
    ],
    ids=["plain", "causes in clusters", "frequencies", "causes with IPCW", "several rows"],
)
def test_bias_reduction_in_batches_equals_that_unit_by_unit(formula, options, engine, monkeypatch):
    data = split_rows(cohort()) if "ids" in options else cohort()
    # Only one person informs this coefficient.
    data["lone"] = 1 * (data["x"] == data["x"][(data["cause"] == 1) & (data["t"] > 3)].max())
    monkeypatch.setattr("plogit_sm._inference.unit_information._BATCH_ENTRIES", 20_000)
    batched = fit(data, formula, cov_type="bias_reduced", engine=engine, **options).cov_params()
    monkeypatch.setattr("plogit_sm._inference.bias_reduction._LARGE_UNIT", 0)
    close(batched, fit(data, formula, cov_type="bias_reduced", **options).cov_params())
