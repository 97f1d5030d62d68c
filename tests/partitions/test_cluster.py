"""Dask data frames on a cluster of two worker processes, on loopback."""

import io
import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
from partitioned import cheap_workers, check, coefficients, cut, dask, dd, same
from samples import cohort, fit, model, split_rows, words

from plogit_sm import IPCW, IPTW, PooledLogitResults, TargetTrial, _progress, datasets
from plogit_sm._fitting import fitted

distributed = pytest.importorskip("distributed")
DATA = cohort(600)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with cheap_workers(), distributed.Client(n_workers=2, **options) as client:
        yield client


def analyse(data, **options):
    res = fit(data, "t ~ rcs(x) + g", by="a", groups="site", time_model="spline", **options)
    return coefficients(res), res.risk_difference("a")


@pytest.mark.parametrize(("seed", "order", "n_cuts"), [(0, "t", 1), (1, "g", 4), (2, "a", 7)])
def test_any_partitioning_gives_the_same_numbers(client, seed, order, n_cuts):
    rng = np.random.default_rng(seed)
    data = DATA.sort_values(order)
    check(analyse, data, cut(data, *np.sort(rng.integers(0, 601, n_cuts))))


def test_parquet_with_people_in_several_files(client, tmp_path):
    rows = split_rows(DATA)
    dd.from_pandas(rows, npartitions=3).to_parquet(tmp_path)
    options = {"ids": "id", "entry": "entry", "weights": IPCW("a + v", time_model="linear")}
    check(lambda data: analyse(data, **options), rows, dd.read_parquet(tmp_path))


def test_unused_columns_of_any_type_survive_regrouping(client):
    rows = split_rows(DATA)
    mixed = [[1, "a", None, (2,)][position % 4] for position in range(len(rows))]
    rows = rows.assign(band=pd.cut(rows["x"], 3), mixed=mixed)
    with dask.config.set({"dataframe.convert-string": False}):
        check(lambda data: coefficients(fit(data, ids="id", entry="entry")), rows)


def small_client(**options):
    on_loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return distributed.Client(n_workers=1, processes=False, **on_loopback, **options)


def reloaded(res):
    file = io.BytesIO()
    res.save(file)
    return PooledLogitResults.load(io.BytesIO(file.getvalue()))


def test_results_outlive_their_cluster():
    weights = IPTW("a ~ x")
    with small_client():
        res = fit(cut(DATA), weights=weights)
        curve = res.risk({"a": 1})
    expected = fit(DATA, weights=weights)
    same(
        [coefficients(res), res.predict(DATA[:3])],
        [coefficients(expected), expected.predict(DATA[:3])],
    )
    same(reloaded(res).cov_params(), expected.cov_params())
    same(curve, expected.risk({"a": 1}))
    for needs_rows in (lambda: res.risk({"a": 0}), lambda: curve + curve, res.balance):
        with pytest.raises(ValueError, match="cluster that held these data is gone"):
            needs_rows()


def test_large_results_say_what_they_could_not_save(monkeypatch):
    monkeypatch.setattr(fitted, "_QUICK_COVARIANCE", 0)
    with small_client():
        res = fit(cut(DATA))
        asked = fit(cut(DATA))
        errors = asked.bse
    expected = fit(DATA)
    assert str(res.summary()) == str(expected.summary())
    loaded = reloaded(res)
    same(errors, expected.bse)
    same(reloaded(asked).bse, expected.bse)
    same(loaded.bse[:2], expected.bse[:2])
    assert loaded.bse[2:].isna().all()
    assert "time terms have no standard errors" in words(loaded.summary())


def test_results_stay_with_the_client_that_made_them(client):
    expected = fit(DATA).risk_difference("a")
    res = fit(cut(DATA))
    with small_client():
        same(res.risk_difference("a"), expected)


def test_a_persisted_frame_is_fitted_by_the_client_that_holds_it(client):
    expected = fit(DATA).risk_difference("a")
    rows = split_rows(DATA)
    with small_client(set_as_default=False) as other:
        held = fit(other.persist(cut(rows)), ids="id", entry="entry")
        same(held.risk_difference("a"), expected)
    with pytest.raises(ValueError, match="is gone"):
        held.risk()


def test_a_trial(client):
    def emulate(data):
        res = TargetTrial.from_formula(
            "death ~ age",
            data,
            ids="id",
            start="month",
            treatment="statin",
            eligible="naive",
            strategies="per-protocol",
            weights=IPTW("statin ~ age + ldl"),
        ).fit()
        return coefficients(res), res.risk_difference("arm")

    visits = datasets.simulate_visits(600, 6, seed=1)
    check(emulate, visits, dd.from_pandas(visits, npartitions=3))


@pytest.mark.parametrize("regrouped", [False, True], ids=["one row each", "regrouped"])
def test_a_worker_stopped_in_mid_fit_changes_nothing(client, regrouped):
    stopped = []

    def stop_one(_):
        if not stopped:
            holdings = client.has_what()
            stopped.append(max(holdings, key=lambda worker: len(holdings[worker])))
            assert holdings[stopped[0]]
            os.kill(client.run(os.getpid)[stopped[0]], signal.SIGTERM)

    data = DATA
    options = {"weights": IPTW("a ~ x"), "groups": "site"}
    if regrouped:
        data = split_rows(DATA)
        options = {**options, "ids": "id", "entry": "entry"}
    res = model(cut(data, 100, 200, 400), **options).fit(callback=stop_one)
    expected = fit(data, **options)
    same(coefficients(res), coefficients(expected))
    same(res.risk_difference("a"), expected.risk_difference("a"))
    assert stopped[0] not in client.nthreads()
    if len(client.nthreads()) < 2:
        # Dask does not always replace a worker that was killed.
        client.cluster.scale(len(client.cluster.workers) + 1)
        client.wait_for_workers(2, timeout=120)


@pytest.fixture
def interruptible():
    """A shell's background job ignores interrupts, and Python would inherit that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
def test_progress_is_shown_and_an_interrupt_leaves_no_work(client, monkeypatch, capsys, tmp_path):
    def slow(piece):
        (tmp_path / str(piece.index[0])).touch()
        time.sleep(0.5)
        return piece

    def interrupt_once_busy():
        while len(list(tmp_path.iterdir())) < 5:
            time.sleep(0.05)
        signal.raise_signal(signal.SIGINT)

    def tasks_left(dask_scheduler):
        states = ("waiting", "queued", "processing", "no-worker")
        return sum(task.state in states for task in dask_scheduler.tasks.values())

    monkeypatch.setattr(_progress, "_shown", True)
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    frame = dd.from_pandas(DATA, npartitions=100).map_partitions(slow, meta=DATA[:0])
    threading.Thread(target=interrupt_once_busy, daemon=True).start()
    # The traceback is kept, as a notebook keeps it.
    with pytest.raises(KeyboardInterrupt) as kept:
        fit(frame)
    assert "of 100" in capsys.readouterr().err
    assert client.run_on_scheduler(tasks_left) == 0
    time.sleep(1)
    begun = len(list(tmp_path.iterdir()))
    time.sleep(1)
    assert len(list(tmp_path.iterdir())) == begun < 100
    assert kept.tb is not None
