"""Dask data frames on a cluster of two worker processes, on loopback."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from partitioned import check, coefficients, cut, dd, same
from samples import cohort, fit, model, split_rows

from plogit_sm import IPCW, IPTW, TargetTrial, _progress, datasets

distributed = pytest.importorskip("distributed")
DATA = cohort(600)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(n_workers=2, **options) as own:
        yield own


def analyse(data, **options):
    res = fit(data, "t ~ rcs(x) + g", by="a", groups="site", time_model="spline", **options)
    return coefficients(res), res.risk_difference("a")


@pytest.mark.parametrize("seed", range(3))
def test_any_partitioning_gives_the_same_numbers(client, seed):
    rng = np.random.default_rng(seed)
    data = DATA.sort_values(["t", "g", "a"][seed])
    check(analyse, data, cut(data, *np.sort(rng.integers(0, 601, 1 + 3 * seed))))


def test_parquet_with_people_in_several_files(client, tmp_path):
    rows = split_rows(DATA)
    dd.from_pandas(rows, npartitions=3).to_parquet(tmp_path)
    options = {"ids": "id", "entry": "entry", "weights": IPCW("a + v", time_model="linear")}
    check(lambda data: analyse(data, **options), rows, dd.read_parquet(tmp_path))


def test_a_trial(client):
    def emulate(data):
        res = TargetTrial.from_formula(
            "death ~ age", data, ids="id", start="month", treatment="statin", eligible="naive",
            strategies="per-protocol", weights=IPTW("statin ~ age + ldl"),
        ).fit()  # fmt: skip
        return coefficients(res), res.risk_difference("arm")

    visits = datasets.simulate_visits(600, 6, seed=1)
    check(emulate, visits, dd.from_pandas(visits, npartitions=3))


@pytest.mark.parametrize("regrouped", [False, True])
def test_a_worker_stopped_in_mid_fit_changes_nothing(client, regrouped):
    stopped = []

    def stop_one(_):
        if not stopped:
            holdings = client.has_what()
            stopped.append(max(holdings, key=lambda worker: len(holdings[worker])))
            assert holdings[stopped[0]]
            os.kill(client.run(os.getpid)[stopped[0]], signal.SIGTERM)

    data, options = DATA, {"weights": IPTW("a ~ x"), "groups": "site"}
    if regrouped:
        data, options = split_rows(DATA), {**options, "ids": "id", "entry": "entry"}
    res = model(cut(data, 100, 200, 400), **options).fit(callback=stop_one)
    expected = fit(data, **options)
    same(*([coefficients(own), own.risk_difference("a")] for own in (res, expected)))
    assert stopped[0] not in client.nthreads()
    if len(client.nthreads()) < 2:
        # Dask does not always replace a worker that was killed.
        client.cluster.scale(len(client.cluster.workers) + 1)
        client.wait_for_workers(2, timeout=120)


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
    assert len(list(tmp_path.iterdir())) == begun < 100 and kept.tb is not None
