import sys

import numpy as np
import pytest
from samples import BLIND, allow, close, cohort, fit, split_rows, words

from plogit_sm import IPCW, IPTW
from plogit_sm.exceptions import BootstrapWarning

DATA = cohort(400)


def replicates(res, **options):
    return res.bootstrap(
        res.risk_difference("a", times=[4, 8]), **{"reps": 30, **options}
    ).replicates


@pytest.fixture(scope="module", params=[{}, {"groups": "site"}, {"freq_weights": "f"}], ids=str)
def weighted(request):
    # Numerators would cancel in this model, and only add two fits to each replicate.
    weights = IPTW("a ~ x", stabilize=False), IPCW("z", time_model="constant", stabilize=False)
    return fit(DATA, "t ~ 1", strata="a", weights=weights, **request.param)


@pytest.fixture(scope="module")
def curve(weighted):
    return weighted.risk_difference("a", times=[4, 8])


@pytest.fixture(scope="module", params=["fractional", "resample"])
def boot(request, weighted, curve):
    return weighted.bootstrap(curve, 200, kind=request.param)


@allow(BLIND)
class TestAWeightedAnalysis:
    def test_errors_are_close_to_the_stacked_ones(self, boot, curve):
        assert boot.n_failed == 0
        # Three Monte Carlo errors of a standard deviation from 200 draws.
        np.testing.assert_allclose(boot.bse, curve.bse, rtol=0.15)

    def test_the_estimate_is_the_original_one(self, boot, curve):
        close(boot.estimate, curve.estimate)

    def test_errors_are_the_spread_of_the_replicates(self, boot):
        close(boot.bse, boot.replicates.std(axis=0, ddof=1))

    def test_percentile_intervals_are_quantiles_of_the_replicates(self, boot):
        expected = np.quantile(boot.replicates, [0.05, 0.95], axis=0).T
        close(boot.conf_int(0.1, method="percentile"), expected)
        assert "percentile lower" in words(boot)


@allow(BLIND)
def test_a_replicate_is_a_fresh_analysis_of_resampled_people(monkeypatch):
    counts = np.random.default_rng(0).multinomial(400, np.full(400, 1 / 400))
    monkeypatch.setattr("plogit_sm._estimands.bootstrap.Replicator._multiplier", lambda *_: counts)
    weights = IPTW("a ~ x", truncate=0.95), IPCW("z")
    again = fit(DATA.loc[DATA.index.repeat(counts)], weights=weights).risk_difference(
        "a", times=[4, 8]
    )
    close(replicates(fit(DATA, weights=weights), reps=2)[0], again.estimate)


def test_whole_people_are_drawn():
    rows = split_rows(DATA).sort_values(["id", "t"])
    close(replicates(fit(rows, entry="entry", ids="id")), replicates(fit(DATA)))


def test_ratios_new_data_and_causes():
    res = fit(DATA, status="cause", time_model="log")
    curve = res.risk_ratio("a", times=8, cause=2, data=cohort(100, seed=3))
    np.testing.assert_allclose(res.bootstrap(curve, 200).bse, curve.bse, rtol=0.15)


def test_failed_replicates_are_counted():
    data = DATA.assign(a=1 * DATA.index.isin(DATA.index[DATA["t"] == 8][:2]))
    data.loc[data["a"] == 1, "event"] = 0, 1
    res = fit(data, "t ~ 1", by="a")
    with pytest.warns(BootstrapWarning, match="of 60 replicates failed.*nobody of a stratum"):
        boot = res.bootstrap(res.risk_difference("a"), 60, kind="resample")
    assert 0 < boot.n_failed == 60 - len(boot.replicates)
    assert "failed" in str(boot)


def test_a_seed_gives_the_same_result_for_any_n_jobs():
    pytest.importorskip("joblib")
    res = fit(DATA)
    assert (replicates(res, n_jobs=2, seed=5) == replicates(res, n_jobs=1, seed=5)).all()


def test_another_seed_gives_other_replicates():
    res = fit(DATA)
    assert (replicates(res, seed=6) != replicates(res, seed=5)).all()


def test_on_a_local_dask_cluster():
    distributed = pytest.importorskip("distributed")
    joblib = pytest.importorskip("joblib")
    res = fit(DATA, weights=IPTW("a ~ x"))
    # Each worker is a process that imports the package anew, so one serves, with two threads.
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        with distributed.get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
            remote = replicates(res, reps=60, n_jobs=-1)
        assert stream.data
    assert (remote == replicates(res, reps=60)).all()


def test_without_the_optional_packages(monkeypatch, capsys):
    res = fit(DATA)
    expected = replicates(res)
    monkeypatch.setitem(sys.modules, "joblib", None)
    with pytest.warns(UserWarning, match="needs joblib"):
        assert (replicates(res, n_jobs=2, progress=True) == expected).all()
    assert "30 of 30" in capsys.readouterr().err


def test_another_fits_curve_is_refused():
    with pytest.raises(ValueError, match="these results made"):
        fit(DATA).bootstrap(fit(DATA).risk())
