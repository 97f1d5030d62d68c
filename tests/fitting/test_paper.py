"""The numbers of Zivich et al.: both examples, from a dense brute-force fit, and Appendix B."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from plogit_sm import PooledLogit

EXPECTED = pd.read_csv(
    Path(__file__).parents[1] / "data" / "paper_examples.csv", index_col=[0, 1, 2]
)
KNOTS = {"bladder_spline": [10, 20, 30, 40], "wihs_days_spline": [500, 1000, 2000, 3000, 3500]}
WIHS = "days ~ black + rqs(cd4nadir, knots=[2.1, 3.5, 5.2]) + rqs(ageatfda, knots=[25, 35, 50])"


def check_example(data, formula, arm, name, engine):
    expected = EXPECTED["value"].sort_index()[name]
    knots = KNOTS.get(name)
    times = expected["rd"].index
    time_model = "disjoint" if knots is None else f"rqs(time, knots={knots})"
    res = PooledLogit.from_formula(
        formula, data, status="event", by=arm, time_model=time_model, engine=engine
    ).fit()
    assert res.mle_retvals["engines"] == [engine]
    curves = {
        "risk1": res.risk({arm: 1}, times=times),
        "risk0": res.risk({arm: 0}, times=times),
        "rd": res.risk_difference(arm, times=times),
    }
    for key, curve in curves.items():
        assert_allclose(curve.estimate, expected[key], rtol=0, atol=1e-9)
        assert_allclose(curve.bse, expected[f"{key}_se"], rtol=0, atol=1e-9)
    ratio = res.risk_ratio(arm, times=times)
    assert_allclose(ratio.estimate, expected["rr"], rtol=0, atol=1e-9)
    assert_allclose(ratio.bse / ratio.estimate, expected["log_rr_se"], rtol=0, atol=1e-9)
    return res, expected.xs(times[-1], level="time")


@pytest.mark.parametrize("name", ["bladder_disjoint", "bladder_spline"])
def test_bladder(bladder, name, engine):
    res, expected = check_example(bladder, "months ~ tumours + size", "thiotepa", name, engine)
    critical = res.risk_difference("thiotepa", times=range(1, 60)).critical_value()
    assert critical == pytest.approx(expected["rd_supt_critical_value_all_intervals"], abs=0.03)
    gained = res.rmst_difference("thiotepa")
    assert gained.estimate[-1] == pytest.approx(expected["rmst_difference_at_end"], abs=1e-7)
    assert gained.bse[-1] == pytest.approx(expected["rmst_difference_at_end_se"], abs=1e-7)


@pytest.mark.parametrize("name", ["wihs_days_disjoint", "wihs_days_spline"])
def test_wihs(wihs, name, engine):
    check_example(wihs, WIHS, "BASEIDU", name, engine)


def appendix_b(time_model, engine):
    times = [1, 2, 2, 4, 4, 5]
    events = [1, 1, 0, 1, 0, 0]
    x = [-1, 1, -1, 0, 2, -2]
    return PooledLogit(times, x, events, time_model=time_model, engine=engine)


def test_appendix_b_linear(engine):
    model = appendix_b("linear", engine)
    params = [0.2, -1, 0.1]
    hazards = [
        [0.250, 0.332, 0.250, 0.289, 0.378, 0.214],
        [0.269, 0.354, 0.269, 0.310, 0.401, 0.231],
        [0.289, 0.378, 0.289, 0.332, 0.426, 0.250],
        [0.310, 0.401, 0.310, 0.354, 0.450, 0.269],
        [0.332, 0.426, 0.332, 0.378, 0.475, 0.289],
    ]
    scores = [
        [-0.750, 0.314, 0.519, 0, -3.309, 2.507],
        [0.750, 0.314, -0.519, -0.285, -1.655, -1.253],
        # The paper prints -0.678, but its own residuals give -0.289 - 0.620 - 0.996 + 2.584.
        [0.750, 0.960, -0.788, 0.678, -4.258, -3.947],
    ]
    assert_allclose(model.predict(params, which="hazard").T, hazards, atol=5e-4)
    assert_allclose(model.score_obs(params).T, scores, atol=5e-4)


def test_appendix_b_disjoint(engine):
    model = appendix_b("disjoint", engine)
    params = np.array([0.2, -1, -0.9, -1.1])
    hazards = [
        [0.231, 0.310, 0.231, 0.269, 0.354, 0.198],
        [0.250, 0.332, 0.250, 0.289, 0.378, 0.214],
        [0.214, 0.289, 0.214, 0.250, 0.332, 0.182],
    ]
    scores = [
        [-0.769, 0.358, 0.481, 0, -2.127, 1.189],
        [0.769, -0.310, -0.231, -0.269, -0.354, -0.198],
        [0, 0.668, -0.250, -0.289, -0.378, -0.214],
        [0, 0, 0, 0.750, -0.332, -0.182],
    ]
    assert model.exog_names == ["x1", "time[1]", "time[2]", "time[4]"]
    assert_allclose(model.predict(params, times=[1, 2, 4], which="hazard").T, hazards, atol=5e-4)
    assert_allclose(model.score_obs(params).T, scores, atol=5e-4)
