import numpy as np
import pytest
from oracle import Dense, jacobian
from samples import close, cohort, fit
from statsmodels.duration.survfunc import SurvfuncRight

DATA = cohort()


def test_natural_course_against_kaplan_meier():
    res = fit(DATA, "t ~ x", by="a", time_model="log")
    table = res.compare_kaplan_meier()
    for arm, people in DATA.groupby("a"):
        rows = table.loc[f"a = {arm}"]
        product_limit = SurvfuncRight(people["t"], people["event"])
        close(rows["kaplan_meier"], 1 - product_limit.surv_prob)
        close(rows["at_risk"], product_limit.n_risk)
        close(rows["natural_course"], res.risk(subset=DATA["a"] == arm).estimate)


def test_kaplan_meier_is_compared_within_any_column():
    res = fit(DATA, "t ~ x", by="a", time_model="log")
    assert res.compare_kaplan_meier("g").index.unique("group").tolist() == [
        "g = p",
        "g = q",
        "g = r",
    ]


def test_the_observed_hazard_is_events_over_people_at_risk():
    counts = [
        ((DATA["t"] == k) * DATA["event"]).sum() / (DATA["t"] >= k).sum() for k in range(1, 9)
    ]
    close(fit(DATA).fitted_hazard()["observed"], counts)


def test_a_constant_fitted_hazard_is_events_over_time_at_risk():
    constant = fit(DATA, "t ~ 1", time_model="constant").fitted_hazard(bins=3)
    close(constant["fitted"], [DATA["event"].sum() / DATA["t"].sum()] * 3)
    second = fit(DATA, "t ~ 1", "cause", time_model="constant").fitted_hazard(bins=3, cause=2)
    close(second["fitted"], [(DATA["cause"] == 2).sum() / DATA["t"].sum()] * 3)


@pytest.mark.parametrize(
    "options", [{}, {"link": "cloglog", "time_model": "log"}, {"status": "cause"}], ids=str
)
def test_residuals_and_dfbeta(options, engine):
    data = DATA.set_axis(DATA.index + 1000)
    res = fit(data, engine=engine, **options)
    dense = Dense(data, "a + x", **options)
    theta = dense.theta(res)
    expected = ((dense.y - dense.hazard(theta)) * dense.at_risk).sum(axis=2)
    close(res.martingale_residuals, expected.T.squeeze())
    information = -jacobian(lambda t: dense.scores(t).sum(axis=0), theta)
    influence = np.linalg.solve(information, dense.scores(theta).T).T
    close(res.dfbeta, influence[:, : res.dfbeta.shape[1]])
    without = fit(data.drop(1003), **options).params.iloc[0]
    assert res.dfbeta.loc[1003].iloc[0] == pytest.approx(res.params.iloc[0] - without, rel=0.1)
