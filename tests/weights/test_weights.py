"""Known weights, start-stop rows, and estimated weights inside the sandwich."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracle import Dense, difference, sandwich, stacked_means, transformed
from samples import (
    BLIND,
    LATE,
    allow,
    assert_omits,
    close,
    cohort,
    fit,
    model,
    same_curve,
    same_fit,
    split_rows,
    words,
)
from stack import Stack, censoring_models, treatment_models

from plogit_sm import IPCW, IPTW
from plogit_sm.exceptions import DataWarning, ExtremeWeightsWarning

DATA = cohort()
ROWS = split_rows(DATA)
START_STOP = {"entry": "entry", "ids": "id"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time_model": "spline", "cov_type": "HC1"},
        {"time_model": "time + time:rqs(z, df=2)"},
        {"cov_type": "bias_reduced", "weights": "w"},
        {"groups": "site", "cov_kwds": {"use_correction": True}},
        {"cov_type": "nonrobust", "status": "cause"},
        {"weights": (IPTW("a ~ z", truncate=0.95), IPCW("z", truncate=0.9))},
    ],
    ids=str,
)
@allow(BLIND)
def test_frequencies_equal_repeated_rows(options, engine):
    formula = "t ~ a + rqs(x, df=2)"
    counted = fit(DATA, formula, freq_weights="f", engine=engine, **options)
    repeated = fit(DATA.loc[DATA.index.repeat(DATA["f"])], formula, engine=engine, **options)
    same_fit(counted, repeated)
    close([counted.llf, counted.bic, counted.nobs], [repeated.llf, repeated.bic, repeated.nobs])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_sampling_weights_changes_nothing(scale, engine):
    same_fit(*(fit(DATA, weights=DATA["w"] * c, engine=engine) for c in (scale, 1)))


def test_weights_multiply():
    same_fit(fit(DATA, weights=("w", DATA["f"])), fit(DATA, weights=DATA["w"] * DATA["f"]))


def test_rows_of_zero_weight_are_absent():
    same_fit(fit(DATA, weights=DATA["s"].tolist()), fit(DATA[DATA["s"] == 1]))


def test_interval_weights_do_not_weight_the_average():
    res = fit(DATA, weights=np.tile(DATA[["w"]], 8))
    close(res.params, fit(DATA, weights="w").params)
    close(res.risk().estimate, res.predict().mean())


@pytest.mark.parametrize(
    "options",
    [{}, {"time_model": "spline", "groups": "site"}, {"status": "cause"}, {"weights": IPCW("z")}],
    ids=str,
)
@allow(BLIND, LATE)
def test_splitting_rows_changes_nothing(options, engine):
    formula = "t ~ a + rcs(x)"
    options = {**options, "engine": engine}
    whole = fit(DATA, formula, entry="entry", **options)
    split = fit(split_rows(DATA, start="entry"), formula, **START_STOP, **options)
    same_fit(split, whole)
    assert split.mle_retvals["engines"] == whole.mle_retvals["engines"]
    assert split.nobs == len(DATA)
    order = split.dfbeta.index
    close(split.model.score_obs(split.params), whole.model.score_obs(split.params)[order])
    close(split.dfbeta, whole.dfbeta.loc[order])


def test_rows_split_inside_an_interval_count_it_once():
    late = DATA.assign(id=DATA.index, entry=DATA["t"] - 0.4)
    rows = pd.concat([late.assign(entry=0, t=late["entry"], event=0), late])
    same_fit(fit(rows, interval=1, **START_STOP), fit(DATA))


@allow(LATE)
def test_an_entry_inside_an_interval_is_at_risk_for_all_of_it():
    inside = DATA.assign(entry=DATA["entry"] + 0.5)
    same_fit(fit(inside, entry="entry"), fit(DATA, entry="entry"))


def test_time_varying_covariates_and_weights(engine):
    rows = ROWS.assign(u=np.exp(0.3 * ROWS["v"]))
    res = fit(rows, "t ~ a + v", weights="u", engine=engine, **START_STOP)
    dense = Dense(rows, "a + v", entry="entry")
    cov = sandwich(lambda t: dense.scores(t, rows[["u"]].to_numpy()), dense.theta(res), rows["id"])
    close(res.cov_params(), cov)
    assert res.mle_retvals["engines"] == [engine]
    for call in (lambda: res.risk_difference("a"), res.predict):
        with pytest.raises(ValueError, match="'v' changes over time.*IPCW"):
            call()
    expected = dense.risk_function(rows[:1].assign(a=1, v=0))(dense.theta(res))[0]
    close(res.risk({"a": 1, "v": 0}).estimate, expected)


def test_a_contrast_with_the_natural_course_stacks_both_fits():
    res = fit(DATA, "t ~ 1", by="a", weights=IPTW("a ~ x"))
    dense = Dense(DATA, "1", by="a")
    stack = Stack(res, DATA, dense)
    size = len(dense.names)
    stack.add("IPTW", *treatment_models(DATA, "x"))
    treated = dense.risk_function(DATA.assign(a=1))
    natural = dense.risk_function(DATA)
    means = stacked_means(
        lambda theta: np.hstack([stack.scores(theta[:-size]), dense.scores(theta[-size:])]),
        np.append(stack.theta, dense.theta(fit(DATA, "t ~ 1", by="a"))),
        [lambda theta: treated(theta[:size]), lambda theta: natural(theta[-size:])],
        np.ones(len(DATA)),
    )
    estimate, cov = transformed(difference, *means)
    curve = res.risk_difference({"a": 1}, None)
    close(curve.estimate, estimate, 1e-8)
    close(curve.cov(), cov, 1e-8)


@pytest.mark.parametrize("stabilize", [True, False])
def test_iptw_equals_the_brute_force_stack(stabilize, engine):
    res = fit(DATA, "t ~ 1", by="a", weights=IPTW("a ~ x + z", stabilize), engine=engine)
    stack = Stack(res, DATA, Dense(DATA, "1", by="a"))
    models = treatment_models(DATA, "x + z")
    stack.add("IPTW", models[0], models[1] if stabilize else None)
    stack.check(res)
    logit = smf.logit("a ~ x + z", DATA).fit(disp=False, tol=1e-12, cov_type="HC0")
    close(res.weight_models["IPTW"].bse[logit.params.index], logit.bse)


def test_iptw_with_three_arms_sampling_weights_and_clusters(engine):
    data = DATA.assign(arm=DATA["a"] * (1 + DATA["s"]))
    res = fit(data, "t ~ a + s", weights=("w", IPTW("arm ~ x")), groups="site", engine=engine)
    stack = Stack(res, data, Dense(data, "a + s"), data[["w"]].to_numpy(), clusters=data["site"])
    stack.add("IPTW", *treatment_models(data, "x", "arm"))
    stack.check(res)


@cache
def fit_with_ipcw(censoring_time_model, engine, **outcome):
    weights = IPCW("z", time_model=censoring_time_model, by="a")
    return fit(DATA, weights=weights, engine=engine, **outcome)


@cache
def stack_with_ipcw(censoring_time_model, **outcome):
    res = fit_with_ipcw(censoring_time_model, "blocks", **outcome)
    cause = 1 if "status" in outcome else None
    stack = Stack(res, DATA, Dense(DATA, "a + x", **outcome), cause=cause)
    stack.add("IPCW", *censoring_models(DATA, "z", time_model=censoring_time_model, by="a"))
    return stack


@pytest.mark.parametrize(
    "outcome", [{}, {"time_model": "time + time:x"}, {"status": "cause"}], ids=str
)
@pytest.mark.parametrize("time_model", ["disjoint", "log", "time + time:z"])
def test_ipcw_equals_the_brute_force_stack(time_model, outcome, engine):
    stack_with_ipcw(time_model, **outcome).check(fit_with_ipcw(time_model, engine, **outcome))


@pytest.mark.parametrize("time_model", ["disjoint", "linear"])
@allow(BLIND)
def test_both_weights_on_time_varying_rows(time_model, engine):
    rows = ROWS.assign(lost=ROWS["last"] & (ROWS["event"] == 0) & (ROWS["g"] != "p"))
    weights = IPTW("a ~ x + v"), IPCW("v", status="lost", time_model=time_model)
    res = fit(rows, "t ~ s", by="a", weights=weights, engine=engine, **START_STOP)
    stack = Stack(res, rows, Dense(rows, "s", by="a", entry="entry"), clusters=rows["id"])
    stack.add("IPTW", *treatment_models(rows, "x + v"))
    stack.add("IPCW", *censoring_models(rows, "v", rows["lost"], time_model=time_model))
    stack.check(res)

    cells = stack.weights(stack.theta)[stack.outcome.at_risk]
    described = [len(cells), cells.mean(), cells.std(), cells.min(), cells.max()]
    described.append(cells.sum() ** 2 / (cells**2).sum())
    np.testing.assert_allclose(res.weight_summary().loc["product"], described, rtol=1e-9)


def test_two_kinds_of_censoring_multiply_to_all_censoring():
    kinds = IPCW("1", "g == 'p'", stabilize=False), IPCW("1", "g != 'p'", stabilize=False)
    same_fit(fit(DATA, weights=kinds), fit(DATA, weights=IPCW("1", stabilize=False)))


@allow(BLIND)
def test_truncation_holds_the_caps_fixed():
    weights = IPTW("a ~ x + z", truncate=(0.1, 0.9)), IPCW("z", truncate=0.95)
    res = fit(DATA, weights=weights)
    stack = Stack(res, DATA, Dense(DATA, "a + x"))

    def quantiles(values, shares):
        return np.quantile(values, shares, method="inverted_cdf")

    stack.add("IPTW", *treatment_models(DATA, "x + z"), lambda raw: quantiles(raw, [0.1, 0.9]))
    at_risk = stack.outcome.at_risk
    stack.add("IPCW", *censoring_models(DATA, "z"), lambda raw: (0, quantiles(raw[at_risk], 0.95)))
    stack.check(res)
    assert "treat those cut-offs as fixed" in words(res.summary())


@pytest.fixture(scope="module")
def balance():
    return fit(DATA, weights=(IPTW("a ~ x + z"), IPCW("z"))).balance()


def test_balance_between_arms_by_hand(balance):
    chance = sm.Logit(DATA["a"], sm.add_constant(DATA[["x", "z"]])).fit(disp=False).predict()
    treated = DATA["a"] == 1
    x = DATA["x"]
    gaps = [
        x[treated].mean() - x[~treated].mean(),
        np.average(x, weights=treated / chance) - np.average(x, weights=~treated / (1 - chance)),
    ]
    spread = np.sqrt((x[treated].var(ddof=0) + x[~treated].var(ddof=0)) / 2)
    close(balance.loc["IPTW", "1 vs 0", "x"], np.array(gaps) / spread, 1e-7)


def test_ipcw_improves_balance_between_the_censored_and_the_rest(balance):
    before, after = balance.loc["IPCW", "censored vs uncensored", "z"]
    assert before > 0.3
    assert abs(after) < before / 2


def test_extreme_weights_warn():
    data = DATA.assign(a=1 * (DATA["x"] + 0.2 * DATA["z"] > 0))
    data.loc[data["x"].idxmax(), "a"] = 0
    with pytest.warns(ExtremeWeightsWarning, match="effective sample size"):
        model(data, "t ~ a", weights=IPTW("a ~ x"))


def test_ipcw_without_censoring_is_no_weighting():
    data = DATA[(DATA["event"] == 1) | (DATA["t"] == 8)]
    with pytest.warns(DataWarning, match="nobody censored"):
        res = fit(data, weights=IPCW("z"))
    same_curve(res.risk(), fit(data).risk())


def test_an_empty_risk_set_warns():
    late = DATA.assign(entry=10, t=DATA["t"] + 10)
    with pytest.warns(DataWarning, match=r"empty during \(8, 10\]"):
        model(pd.concat([DATA.assign(entry=0), late]), entry="entry")


def broken(column, value, where):
    rows = ROWS.copy()
    person = rows.loc[(rows["entry"] > 0) & rows["last"], "id"].iloc[0]
    rows.loc[(rows["id"] == person) & where, column] = value
    return rows, f"ids {person}"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (("entry", 0, ROWS["last"]), {}, "overlap"),
        (("event", 1, ~ROWS["last"]), {}, "after the event"),
        (("entry", 9, ROWS["last"]), {}, "at or after"),
        (("site", -1, ROWS["last"]), {"groups": "site"}, "changes within a person"),
        (("a", 2, ROWS["last"]), {"weights": IPTW("a ~ x")}, "changes within a person"),
        (("off", 9, ~ROWS["last"]), {"weights": IPCW("z", "off == 9")}, "not the last"),
    ],
)
def test_impossible_rows_name_the_ids(change, options, message):
    rows, named = broken(*change)
    with pytest.raises(ValueError, match=f"{message}.*{named}"):
        model(rows, **START_STOP, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": DATA["w"].where(DATA.index != 7, -1)}, r"negative in 1 row \(index 7\)"),
        ({"weights": DATA["w"].where(DATA.index != 7, np.inf)}, r"infinite.*index 7"),
        ({"weights": np.ones(5)}, "5 values for 240 rows"),
        ({"weights": np.ones((240, 5))}, r"shape \(240, 8\)"),
        ({"weights": -np.ones((240, 8))}, "negative"),
        ({"freq_weights": "w"}, "fractional"),
        ({"ids": "site"}, "several rows"),
        ({"weights": IPTW("x")}, "treatment ~ covariates"),
        ({"weights": IPTW("x ~ z")}, "2 to 20 arms"),
        ({"weights": IPCW("event ~ z")}, "right-hand side"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(ValueError, match=message):
        model(DATA, **options)


def test_iptw_cannot_single_people_out():
    res = fit(DATA, "t ~ s", by="a", weights=IPTW("a ~ x + s"))
    selections = [
        {"subset": "x > 0"},
        {"subset": "a == 1"},
        {"subset": DATA["x"] > 0},
        {"data": DATA},
    ]
    for selection in (*selections, {"plan": {"a": lambda d: d["x"] > 0}}):
        with pytest.warns(
            DataWarning, match="Only IPTW adjusts for 'x', so this curve is standard"
        ):
            res.risk(**{"plan": {"a": 1}, **selection})
    assert_omits(res.risk({"a": 1}, subset="s == 1"), "so this curve is standardised to")


def test_a_matrix_on_another_time_scale_is_refused():
    with pytest.raises(ValueError, match=r"shape \(240, 4\)"):
        model(DATA, interval=2, horizon=8, weights=np.ones((240, 8)))
    same_fit(
        fit(DATA, interval=2, horizon=4, weights=np.ones((240, 4))),
        fit(DATA, interval=2, horizon=4),
    )


@pytest.mark.parametrize("time_model", ["disjoint", "log"])
def test_zeros_in_a_matrix_are_censoring(time_model):
    limit = np.where(DATA["a"] == 1, 3, 8)
    censored = DATA.assign(
        t=np.minimum(DATA["t"], limit), event=DATA["event"] * (DATA["t"] <= limit)
    )
    options = {"formula": "t ~ x", "by": "a", "time_model": time_model}
    same_fit(fit(DATA, weights=np.arange(8) < limit[:, None], **options), fit(censored, **options))


def test_iptw_needs_its_covariates_on_first_rows_only():
    gapped = ROWS.assign(z=ROWS["z"].where(ROWS["entry"] == 0))
    same_fit(fit(gapped, weights=IPTW("a ~ z"), **START_STOP), fit(DATA, weights=IPTW("a ~ z")))
    with pytest.warns(DataWarning, match="only some of the rows of ids"):
        model(gapped, "t ~ z", **START_STOP)


def test_rows_after_the_horizon_do_not_matter():
    rows = ROWS.assign(w=ROWS["w"].mask(ROWS["entry"] >= 5, 1), x=ROWS["x"] + (ROWS["entry"] >= 5))
    options = {"weights": "w", "horizon": 5, **START_STOP}
    same_fit(fit(rows, **options), fit(rows[rows["entry"] < 5], **options))


def test_rows_of_zero_weight_are_absent_from_estimated_weights_and_checks():
    weights = IPTW("a ~ x", truncate=0.9)
    res = fit(DATA, weights=("s", weights))
    expected = fit(DATA[DATA["s"] == 1], weights=weights)
    same_fit(res, expected)
    close(res.weight_summary(), expected.weight_summary())
    close(res.compare_kaplan_meier("s"), expected.compare_kaplan_meier("s"))
