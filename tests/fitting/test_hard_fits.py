"""Aliasing, separation, non-convergence, and data at the edges."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import assert_omits, close, cohort, fit, model, same_curve, same_fit, words
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from plogit_sm.exceptions import (
    AliasedColumnWarning,
    DataWarning,
    ExtrapolationWarning,
    NotEstimableError,
)

DATA = cohort()
TIME_MODELS = pytest.mark.parametrize("time_model", ["disjoint", "log"])


@TIME_MODELS
@pytest.mark.parametrize(
    ("terms", "enough", "options", "dropped"),
    [
        ("a + x + rqs(x)", "a + rqs(x)", {}, r"rqs\(x\)\[0\]"),
        ("a + cr(x, df=4)", "a + cr(x, df=3, constraints='center')", {}, None),
        ("a + x", "x", {"by": "a"}, r"'a\[a=0\]', 'a\[a=1\]'"),
        ("a + g", "a", {"strata": "g"}, r"'g\[T.q\]', 'g\[T.r\]'"),
        ("a + x + I(0 * x + 3)", "a + x", {}, r"I\(0 \* x \+ 3\)"),
        ("a + x + z + I(x - 2 * z)", "a + x + z", {}, r"I\(x - 2 \* z\)"),
    ],
)
def test_aliased_columns_are_dropped_by_name(terms, enough, options, dropped, time_model):
    with pytest.warns(AliasedColumnWarning, match=dropped or r"cr\(x, df=4\)\[3\]"):
        res = fit(DATA, f"t ~ {terms}", time_model=time_model, **options)
    expected = fit(DATA, f"t ~ {enough}", time_model=time_model, **options)
    same_curve(res.risk_difference("a"), expected.risk_difference("a"))
    assert "Dropped" in str(res.summary())
    if dropped:
        same_fit(res, expected)


def test_a_formula_without_intercept_is_the_same_model():
    same_fit(fit(DATA, "t ~ 0 + g + a"), fit(DATA, "t ~ g + a"))


def test_aliased_time_terms():
    with pytest.warns(AliasedColumnWarning, match=r"I\(2 \* time\)"):
        res = fit(DATA, time_model="time + I(2 * time)")
    same_fit(res, fit(DATA, time_model="linear"))


@TIME_MODELS
@pytest.mark.parametrize("level", ["p", "r"])
@pytest.mark.parametrize(
    "options", [{"formula": "t ~ g", "by": "a"}, {"formula": "t ~ a * g"}], ids=str
)
def test_a_level_that_one_arm_lacks(options, level, time_model):
    data = DATA[(DATA["a"] == 0) | (DATA["g"] != level)]
    with pytest.warns(AliasedColumnWarning):
        res = fit(data, time_model=time_model, **options)
    for call in (lambda: res.risk_difference("a"), lambda: res.predict({"a": 1, "g": level})):
        with pytest.raises(NotEstimableError, match=r"g\[T.r\]"):
            call()
    assert np.isfinite(res.risk_difference("a", subset=data["g"] != level).bse).all()
    if "by" in options:
        alone = fit(data[data["a"] == 1], "t ~ g", time_model=time_model)
        close(res.risk({"a": 1, "g": "q"}).cov(), alone.risk({"g": "q"}).cov())
        with pytest.warns(AliasedColumnWarning, match="cannot compare"):
            pairs = res.t_test_pairwise("g").result_frame
        close(pairs.iloc[3:, :2], alone.t_test_pairwise("g").result_frame.iloc[:, :2])


@TIME_MODELS
def test_separation_names_the_term_and_keeps_the_risks(time_model, engine):
    data = DATA.assign(safe=1 * ((DATA["event"] == 0) & (DATA["g"] == "p")))
    with pytest.warns(PerfectSeparationWarning, match="for 'safe'\\."):
        res = fit(data, "t ~ a + x + safe", time_model=time_model, engine=engine)
    rest = fit(data[data["safe"] == 0], time_model=time_model)
    assert not res.converged
    assert "Separation" in str(res.summary())
    assert res.bse.isna().tolist() == (res.params.index == "safe").tolist()
    close(res.bse.drop("safe"), rest.bse, 1e-7)
    same_curve(res.risk_difference("a", subset="safe == 0"), rest.risk_difference("a"), 1e-7)
    assert not res.risk({"safe": 1}).estimate.any()


def test_complete_separation_is_never_converged():
    data = DATA.assign(
        x=-DATA["t"] - 5.0 * (1 - DATA["event"]) * DATA["t"] - 50 * (1 - DATA["event"])
    )
    with pytest.warns(PerfectSeparationWarning, match="'x'"):
        res = fit(data, "t ~ x")
    assert not res.converged
    assert np.isfinite(res.params).all()


def test_separation_refuses_a_risk_that_it_leaves_open():
    data = pd.DataFrame({"t": [1, 1, 1, 2, 2, 2], "event": [1, 1, 1, 0, 0, 0]})
    with pytest.warns(PerfectSeparationWarning):
        res = fit(data.assign(x=[1, 1, 1, -1, -1, -1]), "t ~ x")
    close(res.risk().estimate, [0.5, 0.5])
    with pytest.warns(ExtrapolationWarning, match="undetermined"):
        assert np.isnan(res.risk({"x": 0}).estimate).all()


@pytest.mark.parametrize("method", ["newton", "nm"])
def test_running_out_of_iterations(method):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = model(DATA).fit(method=method, maxiter=1)
    assert not res.converged
    assert "did not converge" in words(res.summary())
    assert "did not converge" in words(res.risk())


def test_the_last_people_all_have_the_event(engine):
    data = DATA.assign(event=DATA["event"].mask(DATA["t"] == 8, 1))
    res = fit(data, engine=engine)
    before = fit(data, horizon=7)
    same_fit(res, before, times=[3, 7])
    curve = res.risk()
    assert (curve.estimate[-1], curve.bse[-1], *curve.conf_band()[-1]) == (1, 0, 1, 1)
    assert res.cumulative_hazard().estimate[-1] == np.inf
    assert (res.predict(times=8, which="hazard") == 1).all(axis=None)


@TIME_MODELS
def test_an_arm_without_events(time_model):
    data = DATA.assign(event=DATA["event"] * (1 - DATA["a"]))
    with pytest.warns(DataWarning, match="no events in a=1"):
        res = fit(data, "t ~ x", by="a", time_model=time_model)
    assert res.converged
    assert not res.risk({"a": 1}).estimate.any()
    close(res.risk_difference("a").bse, res.risk({"a": 0}).bse)
    assert np.isnan(res.risk_ratio({"a": 0}, {"a": 1}).conf_band()).all()


def test_a_single_event():
    data = pd.DataFrame({"t": [2, 3, 3, 4, 5], "event": [0, 1, 0, 0, 0]})
    curve = fit(data, "t ~ 1").risk(times=[2, 3, 5])
    close(curve.estimate, [0, 0.25, 0.25])
    close(curve.bse, np.sqrt([0, 3 / 64, 3 / 64]))
    close(curve.conf_band(), curve.conf_int())


def test_a_ratio_whose_denominator_starts_at_zero():
    data = DATA.assign(event=DATA["event"] * ((DATA["a"] == 1) | (DATA["t"] > 2)))
    res = fit(data, "t ~ x", by="a")
    ratio = res.risk_ratio("a")
    later = res.risk_ratio("a", times=range(3, 9))
    assert np.isnan(ratio.summary_frame(band=True)[:2].iloc[:2]).all(axis=None)
    close(ratio.conf_band()[2:], later.conf_band())
    close(ratio.test(), later.test())


def test_fewer_clusters_than_parameters():
    pooled = model(DATA, "t ~ a + x + z + w", groups="g")
    res = pooled.fit()
    assert np.isfinite(res.risk().conf_band()).all()
    assert "few clusters (3) and no small-sample correction" in words(res.summary())
    assert "singular" in str(res.summary())
    assert_omits(pooled.fit(cov_type="bias_reduced").summary(), "no small-sample correction")
    with pytest.warns(ValueWarning, match="rank 2"):
        res.wald_test("a, x, z, w")
    with pytest.raises(ValueError, match="bias_reduced"):
        pooled.fit(cov_type="HC1")


def untied(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    t = rng.exponential(np.exp(-0.5 * x))
    return pd.DataFrame(
        {"t": t, "event": (rng.random(n) < 0.8) & (t < 3), "x": x, "a": x > rng.normal(size=n)}
    )


@pytest.fixture(scope="module")
def untied_data():
    return untied(30_000)


@pytest.fixture(scope="module")
def untied_fit(untied_data):
    return fit(untied_data)


def test_untied_times_need_no_square_matrix(untied_data):
    tracemalloc.start()
    try:
        res = fit(untied_data)
        assert "disjoint indicators" in words(res.summary())
        assert np.isfinite(res.bse).all()
        assert np.isfinite(res.risk(times=[1, 2]).bse).all()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 0.05 * 8 * len(res.params) ** 2


def test_untied_times_approach_cox(untied_data, untied_fit):
    cox = sm.PHReg(untied_data["t"], untied_data[["a", "x"]] * 1.0, untied_data["event"])
    params = untied_fit.params[:2].to_numpy()
    # The partial likelihood is concave, so a short Newton step leads to its maximum.
    maximum = params - np.linalg.solve(cox.hessian(params), cox.score(params))
    close(params, maximum, 1e-3)


def test_a_huge_covariance_is_given_only_for_chosen_columns(untied_fit):
    res = untied_fit
    for dense in (res.cov_params, lambda: res.model.hessian(res.params)):
        with pytest.raises(ValueError, match="limit is 10,000.*column="):
            dense()
    close(np.diag(res.cov_params(column=[1, 50, -1])), res.bse.iloc[[1, 50, -1]] ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "a", "weights": "w", "entry": "entry"},
        {"strata": "g", "freq_weights": "f"},
        {"groups": "site"},
    ],
    ids=str,
)
def test_each_route_to_the_standard_errors(options, engine, monkeypatch):
    monkeypatch.setattr("plogit_sm._inference.sandwich._STREAMED_CELLS", 0)
    res = fit(DATA, "t ~ x + z", engine=engine, **options)
    close(res.bse**2, np.diag(res.cov_params()))


def test_an_arm_in_one_cluster_warns():
    with pytest.warns(DataWarning, match="a=1 is in one cluster"):
        fit(DATA, "t ~ x", by="a", groups=DATA["site"].mask(DATA["a"] == 1, -1))


def test_a_risk_between_two_infinite_coefficients_is_undetermined():
    data = DATA.assign(u=1 * ((DATA["event"] == 0) & (DATA["g"] == "p")), v=0)
    data.loc[data.query("t == 1 and event == 1").index[:3], "v"] = 1
    with pytest.warns(PerfectSeparationWarning):
        res = fit(data, "t ~ x + u + v", weights=np.full((len(data), 8), 1e-12))
    assert res.risk({"u": 0, "v": 1}, times=6).estimate == 1
    assert np.isfinite(res.risk().bse).all()
    with pytest.warns(ExtrapolationWarning, match="undetermined"):
        assert np.isnan(res.risk({"u": 1, "v": 1}).summary_frame()).all(axis=None)
    res.remove_data()
    with pytest.warns(ExtrapolationWarning, match="undetermined"):
        predicted = res.predict({"x": [0, 0], "u": [1, 1], "v": [0, 1]}, times=6)
    close(1 - predicted, [[1], [np.nan]], 1e-6)


def test_a_time_formula_without_intercept_keeps_its_whole_factor():
    with pytest.warns(AliasedColumnWarning):
        res = fit(DATA, "t ~ x + C(a)", time_model="0 + C(a) + C(a):time")
    expected = fit(DATA, "t ~ x + C(a)", time_model="C(a) * time")
    same_curve(res.risk_difference("a"), expected.risk_difference("a"))


def test_strata_that_copy_a_planned_column_warn():
    res = fit(DATA, "t ~ x + a:z", strata=DATA["a"].to_numpy())
    with pytest.warns(DataWarning, match="'strata' determines 'a'"):
        res.risk_difference("a")
