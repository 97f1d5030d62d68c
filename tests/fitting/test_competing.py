import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracle import Dense
from samples import close, cohort, fit, same_fit, words
from statsmodels.duration.survfunc import CumIncidenceRight

from plogit_sm import PooledMNLogit, datasets
from plogit_sm.exceptions import DataWarning

DATA = cohort()
LABELS = DATA["cause"].map({0: "alive", 1: "cancer", 2: "heart"})


def test_incidences_equal_aalen_johansen():
    data = datasets.load_rotterdam()[::4]
    data = data.assign(cause=data["outcome"].map({"censored": 0, "death": 1, "recurrence": 2}))
    res = fit(data, "days ~ 1", "cause")
    reference = CumIncidenceRight(data["days"], data["cause"])
    for cause, expected in enumerate(reference.cinc, start=1):
        close(res.risk(times=reference.times, cause=cause).estimate, expected, 1e-11)
        table = res.compare_kaplan_meier(times=reference.times, cause=cause)
        close(table["aalen_johansen"], expected, 1e-11)


@pytest.mark.parametrize("time_model", ["disjoint", "log"])
def test_coefficients_equal_mnlogit(time_model):
    res = fit(DATA, status="cause", time_model=time_model, cov_type="nonrobust")
    _, X, cells = Dense(DATA, "a + x", time_model=time_model).long_table()
    outcome = np.where(
        cells[1] + 1 == DATA["t"].to_numpy()[cells[0]], DATA["cause"].to_numpy()[cells[0]], 0
    )
    long = sm.MNLogit(outcome, X).fit(disp=False, tol=1e-12)
    for cause in (1, 2):
        of_cause = res.params.index.str.contains(f"cause={cause}")
        close(res.params[of_cause], long.params[cause - 1])
        close(res.bse[of_cause], long.bse[cause - 1])
    close(res.llf, long.llf)


def test_each_cause_has_terms_only_at_its_own_event_times():
    data = DATA.assign(cause=DATA["cause"].mask((DATA["t"] == 3) & (DATA["cause"] == 2), 1))
    res = fit(data, status="cause")
    assert "time[cause=1, 3]" in res.params
    assert "time[cause=2, 3]" not in res.params
    incidence = res.risk(times=[2, 3], cause=2).estimate
    assert incidence[0] == incidence[1]


@pytest.mark.parametrize("last", [[0, 1, 2], [1, 2], [2]])
def test_incidences_and_survival_sum_to_one(last):
    data = DATA.copy()
    data.loc[data["t"] == 8, "cause"] = np.resize(last, (data["t"] == 8).sum())
    res = fit(data, status="cause")
    assert res.converged
    parts = [res.risk(cause=1), res.risk(cause=2), res.survival()]
    close(sum(part.estimate for part in parts), np.ones(8), 1e-12)
    lost = [res.rmst(cause=1), res.rmst(cause=2), res.rmst()]
    close(sum(part.estimate for part in lost), np.arange(1, 9), 1e-12)
    if 0 not in last:
        assert parts[2].estimate[-1] == parts[2].bse[-1] == 0
        close(parts[0].bse[-1], parts[1].bse[-1])
        empty = fit(data, "t ~ 1", "cause").risk(cause=1).estimate
        with np.errstate(divide="ignore", invalid="ignore"):
            close(empty, CumIncidenceRight(data["t"], data["cause"]).cinc[0])


def test_one_cause_equals_pooled_logit():
    same_fit(fit(DATA.assign(cause=DATA["event"]), status="cause"), fit(DATA))


def test_labels_equal_codes():
    res = PooledMNLogit(DATA["t"], DATA[["a", "x"]], LABELS, censored="alive").fit()
    coded = fit(DATA, status="cause")
    close(res.risk(cause="heart").cov(), coded.risk(cause=2).cov())
    assert "cause = cancer" in words(res.summary())
    assert "cause = heart" in words(res.summary())


def test_a_question_must_name_a_cause_properly():
    res = PooledMNLogit(DATA["t"], DATA[["a", "x"]], LABELS, censored="alive").fit()
    with pytest.raises(ValueError, match="not one of 'cancer', 'heart'"):
        res.risk(cause=1)
    with pytest.raises(ValueError, match="takes no cause"):
        res.survival(cause="heart")


def test_labels_need_to_be_told_which_is_censoring():
    with pytest.raises(ValueError, match="censored="):
        PooledMNLogit(DATA["t"], None, LABELS)


def test_competing_risks_take_no_link():
    with pytest.raises(TypeError, match="unknown keyword 'link'"):
        PooledMNLogit(DATA["t"], None, DATA["cause"], link="cloglog")


@pytest.mark.parametrize("time_model", ["disjoint", "log"])
def test_a_cause_that_one_arm_lacks(time_model):
    data = DATA.assign(cause=DATA["cause"].mask(DATA["a"] == 1, DATA["event"]))
    with pytest.warns(DataWarning, match="no events in a=1 of cause 2"):
        res = fit(data, "t ~ x", "cause", by="a", time_model=time_model)
    assert res.converged
    assert not res.risk({"a": 1}, cause=2).estimate.any()
    single = fit(data, "t ~ x", by="a", time_model=time_model)
    close(res.risk({"a": 1}, cause=1).cov(), single.risk({"a": 1}).cov())
    assert isinstance(res.martingale_residuals, pd.DataFrame)
