import numpy as np
from samples import close, fit

from plogit_sm import datasets, rcs, rqs


def test_bladder(bladder):
    assert bladder.columns.tolist() == ["months", "event", "thiotepa", "tumours", "size"]
    assert (len(bladder), bladder["thiotepa"].sum(), bladder["months"].min()) == (86, 38, 1)


def test_rotterdam():
    data = datasets.load_rotterdam()
    assert (len(data), data["recur"].sum(), data["death"].sum()) == (2982, 1518, 1272)
    assert ((data["outcome"] == "censored") & (data["death"] == 1)).sum() == 43
    assert data.notna().all(axis=None)


def test_simulation_recovers_the_true_risk_differences():
    data = datasets.simulate(200_000, seed=1)
    curve = fit(data, "time ~ rcs(W)", by="A").risk_difference("A", times=range(5, 31, 5))
    truth = [0.104734, 0.131980, 0.131145, 0.114151, 0.087657, 0.056050]
    assert (np.abs(curve.estimate - truth) < 3 * curve.bse).all()
    assert curve.bse.max() < 0.004


def test_a_seed_fixes_the_simulation():
    assert datasets.simulate(50, seed=2).equals(datasets.simulate(50, seed=2))


def test_splines_are_linear_beyond_their_knots():
    for spline in (rqs, rcs):
        for x in ([-3, -2, -1], [5, 6, 7]):
            low, middle, high = spline(x, knots=[0, 1, 3, 4])
            close(low + high, 2 * middle)


def test_spline_bases_worked_out_by_hand():
    close(rqs([2], knots=[0, 1, 3]), [[2, 4, 1]])
    close(rcs([3.5], knots=[0, 3, 4]), [[3.5, (3.5**3 - 4 * 0.5**3) / 16]])
