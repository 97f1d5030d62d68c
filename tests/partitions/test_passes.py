"""The passes over the data are those that docs/dask.md counts."""

import gc

import numpy as np
import pytest
from partitioned import cut, dask
from samples import cohort, fit

from plogit_sm import IPCW, IPTW, TargetTrial, datasets
from plogit_sm._partitions.likelihood import TotalLikelihood
from plogit_sm._partitions.scheduler import Scheduler
from plogit_sm._partitions.shipping import Parcel

DATA = cut(cohort(300), 100)
VISITS = datasets.simulate_visits(400, 6, seed=2)


@pytest.fixture
def passes(monkeypatch):
    """Return a function that calls another, and counts its passes apart from Newton's steps."""
    calls = []

    def counting(owner, name, step):
        original = getattr(owner, name)

        def counted(*args):
            calls.append(step)
            return original(*args)

        monkeypatch.setattr(owner, name, counted)

    def count(function):
        calls.clear()
        with dask.config.set(scheduler="synchronous"):
            return function(), sum(calls)

    counting(Scheduler, "run", 1)
    counting(TotalLikelihood, "evaluate", -1)
    return count


@pytest.mark.parametrize(
    ("options", "extra"),
    [
        ({}, 0),
        ({"time_model": "spline", "by": "s", "horizon": 7, "status": "cause"}, 0),
        ({"formula": "t ~ a + rcs(x) + center(z)"}, 2),
        ({"groups": "site"}, 1),
        ({"weights": IPTW("a ~ x")}, 4),
        ({"weights": (IPTW("a ~ x", truncate=0.9), IPCW("a + z"))}, 4 + 2),
    ],
    ids=["plain", "options that cost no pass", "transforms", "clusters", "IPTW", "two weights"],
)
def test_a_fit_its_summary_and_a_curve(passes, options, extra):
    weighted = "weights" in options
    res, count = passes(lambda: fit(DATA, **options))
    assert count == 7 + extra
    assert passes(res.summary)[1] == 1 + weighted
    assert passes(lambda: res.risk_difference({"a": 1}, {"a": 0}, times=5))[1] == 3 + weighted
    assert passes(lambda: res.risk_table([{"a": 0}, {"a": 1}], 5))[1] == 4 + weighted


@pytest.mark.parametrize(
    ("weights", "for_the_fit", "for_a_curve"),
    [(None, 11, 3), ((IPTW("statin ~ ldl"), IPCW("ldl", status="lost")), 11 + 4, 4)],
    ids=["unweighted", "weighted"],
)
def test_a_trial(passes, weights, for_the_fit, for_a_curve):
    frame = cut(VISITS, VISITS["id"].searchsorted(150))

    def emulate():
        return TargetTrial.from_formula(
            "death ~ age + trial",
            frame,
            ids="id",
            start="month",
            treatment="statin",
            eligible="naive",
            strategies="itt",
            weights=weights,
        ).fit()

    res, count = passes(emulate)
    assert count == for_the_fit
    assert passes(lambda: res.risk_difference("arm", times=3))[1] == for_a_curve


def test_only_the_last_rows_are_kept_without_waiting_for_the_garbage_collector():
    gc.disable()
    try:
        analysis = fit(DATA)._fitted.analysis
        assert list(analysis.weighted_partitions._data.kept_bytes) == [analysis.weighted_partitions]
    finally:
        gc.enable()


def test_a_column_is_kept_once_with_the_block_that_holds_it():
    block = np.arange(3000.0).reshape(3, 1000)
    value = [block[1], np.ones(500), block, block[2, 100:], block]
    parcel = Parcel.of(value)
    assert sum(map(len, parcel.arrays)) == 8 * 3500
    for opened, given in zip(parcel.open(), value, strict=True):
        np.testing.assert_array_equal(opened, given)
