"""Trials as users meet them: their tables, their errors, and the rest of the package."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from long_trial import histories
from samples import allow, close, cohort, fit, same_curve, words
from scipy.special import expit

from plogit_sm import IPCW, IPTW, Strategy, TargetTrial, datasets
from plogit_sm.exceptions import DataWarning, ExtremeWeightsWarning

DATA = histories(500)
WEIGHTS = IPTW("a ~ x + v"), IPCW("x", status="lost", time_model="constant")


def trial(data=DATA, formula="y ~ x", **options):
    layout = {"ids": "id", "start": "month", "treatment": "a", "eligible": "ok", "horizon": 4}
    options = layout | {"strategies": "per-protocol", "weights": WEIGHTS} | options
    return TargetTrial.from_formula(formula, data, **options)


@pytest.fixture(scope="module")
def per_protocol():
    return trial().fit()


@pytest.fixture(scope="module")
def long(per_protocol):
    return per_protocol.expand()


@allow("no weights correct for", "Few people represent")
def test_a_small_trial_worked_out_by_hand():
    data = pd.DataFrame(
        {"days": [25, 15, 40, 35, 40], "y": [1, 1, 0, 1, 0], "wait": [5, 12, 0, None, 25]}
    )
    model = TargetTrial.from_formula(
        "y ~ 1",
        data.iloc[::-1],
        stop="days",
        treated_from="wait",
        interval=10,
        strategies={"soon": Strategy(1, grace=2), "never": Strategy(0)},
    )
    ends = model.expand().groupby(["arm", "id"], observed=True)[["time", "y"]].max()
    # The second starts on day 12, which is the boundary at 10, and dies in that treated period.
    assert ends.loc["never"].to_numpy().tolist() == [[10, 0], [10, 0], [40, 1], [30, 0]]
    assert ends.loc["soon"].to_numpy().tolist() == [[30, 1], [20, 1], [40, 0], [20, 0], [20, 0]]
    assert model.flow().loc["soon"].tolist() == [5, 5, 5, 13, 2, 2, 0, 1]
    assert model.fit().n_events == 3


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_long_data_give_the_same_coefficients(link):
    res = trial(DATA, "y ~ arm + x + trial", time_model="linear", link=link).fit()

    long = res.expand()
    links = sm.families.links
    family = sm.families.Binomial(links.Logit() if link == "logit" else links.CLogLog())
    glm = smf.glm("y ~ arm + x + trial + time", long, family=family, var_weights=long["weight"])
    close(res.params, glm.fit(tol=1e-13).params[res.params.index], 1e-6)


def test_the_flow_counts_the_long_data(per_protocol, long):
    flow = per_protocol.flow()
    by_arm = long.groupby("arm")
    assert flow["people"].tolist() == by_arm["id"].nunique().tolist()
    assert flow["events"].tolist() == by_arm["y"].sum().tolist()
    assert flow["person_trials"].sum() == DATA["ok"].sum() == flow["eligible"][0]
    lost = long.assign(month=long["trial"] + long["time"] - 1).merge(DATA[["id", "month", "lost"]])
    assert flow["losses"].tolist() == lost.groupby("arm")["lost"].sum().tolist()


def test_each_person_trial_ends_in_one_way(per_protocol):
    flow = per_protocol.flow()
    ends = flow[["events", "deviations", "losses", "completed"]]
    assert ends.sum(axis=1).tolist() == flow["person_trials"].tolist()
    assert ends.all(axis=None)


def test_the_tables_of_weights_describe_the_long_data(per_protocol, long):
    spread = long.groupby(["arm", "time"])["weight"].agg(["size", "mean", "median", "max"])
    close(per_protocol.weights_over_time()[["at_risk", "mean", "median", "max"]], spread)
    overall = per_protocol.weight_summary().loc["product"]
    close(overall[["count", "mean"]], [len(long), long["weight"].mean()])


def test_balance_between_the_arms_at_a_time(per_protocol, long):
    arms = [rows for _, rows in long[long["time"] == 1].groupby("arm")]
    gap = np.diff([np.average(rows["x"], weights=rows["weight"]) for rows in arms])
    pooled = np.mean([rows["x"].var(ddof=0) for rows in arms]) ** 0.5
    close(per_protocol.balance(time=1).loc["all", "1 vs 0", "x"]["after"], gap[0] / pooled)


def test_ipcw_balances_the_lost_with_the_rest(per_protocol):
    before, after = per_protocol.balance().loc["IPCW", "censored vs uncensored", "x"]
    assert abs(after) < before / 3


def test_weights_are_plotted_by_arm(per_protocol):
    assert [axis.get_title() for axis in per_protocol.plot_weights().axes] == ["arm = 0", "arm = 1"]


def test_the_numbers_at_risk_count_person_trials(per_protocol):
    shown = " ".join(text.get_text() for text in per_protocol.plot_risk("arm").axes[0].texts)
    assert f"arm = 1 {per_protocol.flow()['person_trials'][1]}" in shown


def test_observations_are_people(per_protocol):
    assert per_protocol.weight_models["IPTW"].nobs == per_protocol.nobs == len(per_protocol.dfbeta)


def test_the_users_data_are_left_alone_and_their_order_does_not_matter(per_protocol):
    data = DATA.sample(frac=1, random_state=0).assign(id=lambda d: "p" + d["id"].astype(str))
    before = data.copy()
    same_curve(trial(data).fit().risk_difference("arm"), per_protocol.risk_difference("arm"))
    pd.testing.assert_frame_equal(data, before)


ELIGIBLE = DATA[DATA["ok"]]


@pytest.fixture(scope="module")
def adjusted():
    return trial(DATA, "y ~ x + v").fit()


def test_a_risk_is_the_mean_prediction_for_the_eligible(adjusted):
    expected = adjusted.predict(ELIGIBLE.assign(arm=1), times=3).mean()
    close(adjusted.risk({"arm": 1}, times=3).estimate, expected)
    close(adjusted.risk({"arm": 1}, times=3, data=ELIGIBLE).estimate, expected)


@allow("outcome model lacks")
@pytest.mark.parametrize(
    "subset",
    ["x > 0", DATA["x"] > 0, (DATA["x"] > 0).to_numpy(), lambda d: (d["x"] > 0).to_numpy()],
    ids=["text", "series", "array", "function"],
)
def test_a_subset_chooses_among_the_eligible(adjusted, subset):
    expected = adjusted.predict(ELIGIBLE.query("x > 0").assign(arm=1), times=3).mean()
    close(adjusted.risk({"arm": 1}, times=3, subset=subset).estimate, expected)


def test_a_rule_may_choose_the_arm(adjusted):
    expected = adjusted.predict(ELIGIBLE.assign(arm=ELIGIBLE["v"]), times=3).mean()
    close(adjusted.risk({"arm": lambda d: d["v"]}, times=3).estimate, expected)


def test_nobody_has_an_observed_arm(adjusted):
    with pytest.raises(ValueError, match="no natural course"):
        adjusted.risk()
    with pytest.raises(ValueError, match="give predict.. the data"):
        adjusted.predict()
    with pytest.raises(ValueError, match="every person-trial is in every arm"):
        adjusted.risk({"arm": 1}, subset="arm == 1")


def test_first_and_chosen_trials():
    first = DATA["ok"] & (DATA.groupby("id")["ok"].cumsum() == 1)
    for trials, eligible in (("first", first), ([1, 2], "ok and 1 <= month <= 2")):
        same_curve(
            *(t.fit().risk({"arm": 1}) for t in (trial(trials=trials), trial(eligible=eligible)))
        )


@pytest.mark.parametrize(
    "options", [{}, {"groups": "site", "weights": ("w", *WEIGHTS)}], ids=["people", "sites"]
)
def test_the_bootstrap(options):
    res = trial(**options).fit()
    curve = res.risk_difference("arm", times=[1, 4])
    # Three Monte Carlo errors of a standard deviation from 100 draws.
    np.testing.assert_allclose(res.bootstrap(curve, 100).bse, curve.bse, rtol=0.22)


def test_a_replicate_is_a_fresh_analysis_of_resampled_people(monkeypatch):
    counts = np.random.default_rng(0).poisson(1, 500)
    weights = IPTW("a ~ x", False), IPCW("x", "lost", stabilize=False)
    res = trial(weights=weights).fit()
    people = res.model._analysis.rows_in_memory.cohort.people
    multiplier = 1.0 * people.broadcast_to_rows(counts[people.labels])
    monkeypatch.setattr(
        "plogit_sm._estimands.bootstrap.Replicator._multiplier", lambda *_: multiplier
    )
    again = trial(weights=(counts[DATA["id"]], *weights)).fit().risk_difference("arm")
    close(res.bootstrap(res.risk_difference("arm"), 2).replicates[0], again.estimate)


def test_saving():
    strategies = {"never": Strategy(0), "soon": Strategy(1, grace=1, timing="uniform")}
    res = trial(DATA, "cause ~ x", strategies=strategies, by="v", time_model="log").fit()
    again = pickle.loads(pickle.dumps(res))
    same_curve(*(results.risk_difference("arm", cause=2) for results in (again, res)))
    pd.testing.assert_frame_equal(again.expand(), res.expand())
    again.remove_data()
    small = pickle.loads(pickle.dumps(again))
    assert str(small.summary()) == str(res.summary())
    assert small.flow().equals(res.flow())
    close(*(results.predict(DATA[:9].assign(arm="soon")) for results in (small, res)))
    with pytest.raises(ValueError, match="remove_data"):
        small.expand()


def test_per_protocol_analysis_of_a_randomised_trial():
    rng = np.random.default_rng(0)
    n = 30_000
    rows = []
    assigned = rng.integers(0, 2, n)
    present = np.ones(n, dtype=bool)
    for month in range(4):
        sick = rng.random(n) < 0.3
        adherent = rng.random(n) < expit(3 - (1 + 2 * assigned) * sick)
        y = rng.random(n) < 0.04 + 0.2 * sick - 0.02 * assigned * adherent
        visit = {"id": range(n), "month": month, "sick": sick, "adherent": adherent, "y": y}
        rows.append(pd.DataFrame(visit).assign(assigned=assigned)[present])
        present &= ~y
    options = {
        "treatment": "adherent",
        "eligible": None,
        "by": "assigned",
        "strategies": {"adhere": Strategy(1)},
    }

    def error(formula):
        res = trial(pd.concat(rows), "y ~ 1", weights=IPTW(formula), **options).fit()
        curve = res.risk_difference("assigned", times=4)
        return abs(curve.estimate[0] - (0.9**4 - 0.92**4)) / curve.bse[0]

    with pytest.warns(DataWarning, match="IPTW leaves out 'assigned'"):
        assert error("adherent ~ sick * assigned") < 3 < error("adherent ~ sick")


def changed(name, value, where):
    person = DATA.loc[DATA["ok"] & (DATA["month"] == 3), "id"].iloc[0]
    data = DATA.astype({name: float})
    data.loc[(data["id"] == person) & data.eval(where), name] = value
    return data, f"ids {person}"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("month", 9, "month == 3"), "gaps between the rows of"),
        (("month", 2, "month == 3"), "overlap in time for"),
        (("y", 1, "month == 2"), "after the event for"),
        (("a", np.nan, "month == 2"), "'a' is missing for"),
        (("x", np.nan, "month == 3"), "'x' is missing for"),
        (("ok", np.nan, "month == 2"), "'ok' is missing for"),
        (("lost", 1, "month == 2"), "not the last for"),
    ],
)
def test_broken_histories_name_the_people(change, message):
    data, named = changed(*change)
    with pytest.raises(ValueError, match=f"{message} {named}"):
        trial(data)


def test_values_that_are_never_needed_may_be_missing(per_protocol):
    data = DATA.assign(first_x=DATA["x"].where(DATA["ok"]))
    same_curve(trial(data, "y ~ first_x").fit().risk({"arm": 1}), per_protocol.risk({"arm": 1}))


GRACE = {0: Strategy(0), 1: Strategy(1, grace=1)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[
            ({"data": DATA.assign(**{n: 1}), "formula": f"y ~ {n}"}, f"column called '{n}'")
            for n in ("arm", "trial")
        ],
        ({"data": DATA.assign(trial=1), "eligible": "trial == 1"}, "column called 'trial'"),
        ({"ties": "death"}, "ties='death' is not one of"),
        (
            {"data": DATA.assign(y=DATA["y"].mask(DATA.index == 7))},
            r"'y' is missing in 1 row \(index 7",
        ),
        ({"strategies": {"high": Strategy(2)}}, "Nobody follows the strategy 'high'"),
        ({"eligible": DATA["ok"] & (DATA["a"] == 0)}, "Nobody follows the strategy 1"),
        ({"strategies": "perprotocol"}, "Did you mean 'per-protocol'"),
        ({"strategies": [Strategy(1)]}, "strategies must be"),
        ({"eligible": "x > 99"}, "Nobody is eligible"),
        ({"eligible": "x"}, "true or false"),
        ({"eligible": "trial < 3"}, "before people are cloned into trials"),
        ({"formula": "y ~ a + x"}, "Write arm instead"),
        ({"treated_from": "w"}, "treatment=.*or else treated_from="),
        ({"start": None}, "Pass start="),
        ({"horizon": 2.5}, "multiple of the period"),
        ({"subset": "x > 0"}, "only some of the rows"),
        ({"weights": "x ** 2"}, "no column"),
        ({"groups": "month"}, "changes within a person"),
        ({"weights": IPTW("v ~ x")}, "the trial's treatment is 'a'"),
        ({"weights": IPCW("x", by="arm")}, "fitted before cloning"),
        ({"weights": IPTW("a ~ x + v", numerator="v")}, "numerator has 'v'"),
        ({"weights": IPTW("a ~ x + v", numerator="x")}, "numerator's 'x' changes within a person"),
        ({"weights": IPTW("a ~ x + month", numerator="month")}, "numerator has 'trial'"),
        ({"weights": IPTW("a ~ x", numerator="1"), "strategies": GRACE}, "not valid for 1"),
        (
            {"weights": IPTW("a ~ x", numerator="1"), "eligible": "x > 0"},
            "treatment before a trial",
        ),
        ({"stratgies": "itt"}, "Did you mean 'strategies'"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trial(**options)


def test_bad_strategies():
    for options in ({"grace": -1}, {"grace": 1.5}, {"timing": "even"}, {"when": DATA["high"]}):
        with pytest.raises((TypeError, ValueError)):
            Strategy(1, **options)


def test_uniform_timing_needs_two_levels():
    with pytest.raises(ValueError, match="needs two levels"):
        trial(histories(levels=3), strategies={1: Strategy(1, grace=1, timing="uniform")})


def test_too_many_person_periods():
    data = {"days": [1e9, 1e9], "y": [1, 0], "wait": [5, None]}
    with pytest.raises(ValueError, match="2,000,000,000 person-periods.*interval="):
        TargetTrial.from_formula("y ~ 1", data, stop="days", treated_from="wait", strategies="itt")


def test_long_data_too_large_to_expand(monkeypatch):
    monkeypatch.setattr("plogit_sm._trials.audit._MAX_CELLS", 1000)
    with pytest.raises(ValueError, match="Audit a part"):
        trial().expand()


@allow("over time", "first row", "Positivity")
def test_artificial_censoring_without_weights_warns():
    with pytest.warns(DataWarning, match="no weights correct for that"):
        trial(weights=None)


@allow("over time", "first row", "Positivity")
def test_a_first_period_that_nothing_adjusts_warns():
    with pytest.warns(DataWarning, match="nothing adjusts the first period's treatment for 'v'"):
        trial(weight_baseline=False)


@allow("over time", "first row", "Positivity")
def test_loss_that_depends_on_the_treatment_warns():
    last = ~DATA["id"].duplicated(keep="last") & (DATA["y"] == 0)
    with pytest.warns(DataWarning, match="IPCW leaves out the treatment"):
        trial(DATA.assign(lost=last & (DATA["a"] == 1)))


@allow("over time", "first row", "Positivity")
def test_few_starts_at_the_end_of_a_grace_period_warn():
    with pytest.warns(
        ExtremeWeightsWarning, match="Few people represent the arm soon: as its grace"
    ):
        TargetTrial.from_formula(
            "death ~ 1",
            datasets.load_heart(),
            stop="days",
            treated_from="wait",
            horizon=180,
            strategies={"soon": Strategy(1, grace=60)},
            weights=IPTW("treated ~ age"),
            ties="treatment",
        )


@allow("over time", "first row", "Positivity")
def test_a_small_effective_sample_size_warns():
    odd = DATA.assign(u=DATA["a"] + np.random.default_rng(0).normal(0, 0.4, len(DATA)))
    with pytest.warns(
        ExtremeWeightsWarning, match="clones at risk have an effective sample size of"
    ):
        trial(odd, weights=IPTW("a ~ u"))


def test_where_nobody_stops_there_is_no_model_for_stopping():
    data = DATA.assign(a=DATA.groupby("id")["a"].cummax())
    res = trial(data, eligible=None).fit()
    assert not res.weight_models["IPTW"].params.index.str.contains("previous=1").any()
    weights = res.expand().query("arm == 1").groupby("id")["weight"]
    only = trial(data, eligible=None, weights=WEIGHTS[0]).expand().query("arm == 1")
    assert only.groupby("id")["weight"].std().max() < 1e-12 < weights.std().max()


def test_a_numerator_in_an_ordinary_fit():
    data = cohort()
    res = fit(data, "t ~ a + z", weights=IPTW("a ~ x + z", numerator="z"))
    denominator, numerator = (
        smf.logit(f"a ~ {terms}", data).fit(disp=0).predict() for terms in ("x + z", "z")
    )
    weights = np.where(data["a"], numerator / denominator, (1 - numerator) / (1 - denominator))
    close(res.params, fit(data, "t ~ a + z", weights=weights).params, 1e-7)
    with pytest.raises(ValueError, match="numerator has 'z'"):
        fit(data, "t ~ a", weights=IPTW("a ~ x + z", numerator="z"))


def test_iptw_has_no_time_model_in_an_ordinary_fit():
    data = cohort()
    with pytest.raises(ValueError, match="time_model is for a TargetTrial"):
        fit(data, weights=IPTW("a ~ x", time_model="log"))


def in_days(entry):
    """The usual histories on 30-day rows, moved later by each person's ``entry``."""
    shift = entry(DATA["id"])
    return DATA.assign(start=30 * DATA["month"] + shift, stop=30 * DATA["month"] + 30 + shift)


@pytest.mark.parametrize(
    "entry",
    [lambda i: 1, lambda i: i % 30, lambda i: i % 7 / 3],
    ids=["same day", "staggered", "parts of days"],
)
def test_periods_run_from_each_persons_entry(entry, per_protocol):
    data = in_days(entry)
    res = trial(data, start="start", stop="stop", interval=30, horizon=120).fit()
    same_curve(res.risk_difference("arm"), per_protocol.risk_difference("arm"))
    assert res.flow().equals(per_protocol.flow())
    first = res.expand().groupby("id")["trial"].min()
    close(first, data[data["ok"]].groupby("id")["start"].min())
    one = trial(data, start="start", stop="stop", interval=30, horizon=120, trials=[first.iloc[0]])
    assert one.expand()["trial"].nunique() == 1


@allow("no weights correct for")
def test_treatment_on_the_day_of_entry_counts_from_the_first_period():
    data = cohort(300).assign(s=lambda d: d["site"], e=lambda d: d["site"] + 30 * d["t"])
    data["since"] = data["s"].where(data["a"] == 1)
    res = TargetTrial.from_formula(
        "event ~ x", data, start="s", stop="e", treated_from="since", interval=30, strategies="itt"
    ).fit()
    same_curve(res.risk_difference("arm"), fit(data, "t ~ x", by="a").risk_difference("a"))


def test_a_wrong_level_before_the_first_row_is_doubted():
    data = datasets.simulate_visits(2000, seed=1)
    data["drug"] = data["statin"].map({0: "none", 1: "aspirin"})

    def run(data):
        return TargetTrial.from_formula(
            "death ~ 1",
            data,
            ids="id",
            start="month",
            treatment="drug",
            strategies="itt",
            eligible="naive | (month < 3)",
            weights=IPTW("drug ~ ldl"),
        ).fit()

    with pytest.warns(DataWarning, match="first row.*to be 'aspirin'|to be 'aspirin'.*first row"):
        run(data)
    ordered = run(data.assign(drug=pd.Categorical(data["drug"], ["none", "aspirin"])))
    assert "(at first, none)" in words(ordered.summary())


def heart(eligible):
    return TargetTrial.from_formula(
        "death ~ 1",
        datasets.load_heart(),
        stop="days",
        treated_from="wait",
        interval=30,
        strategies={"soon": Strategy(1, grace=1), "never": Strategy(0)},
        eligible=eligible,
        ties="event",
    )


@allow("no weights correct for")
@pytest.mark.parametrize(
    ("eligible", "message"),
    [
        ("age > 0", "already 1, and none of them follows the arm never"),
        ("treated == 0", "eligible reads 'treated'"),
    ],
    ids=["no treatment", "the current treatment"],
)
def test_eligibility_that_does_not_read_the_previous_treatment_warns(eligible, message):
    with pytest.warns(DataWarning, match=message):
        heart(eligible)


@allow("no weights correct for")
def test_people_are_eligible_up_to_the_period_in_which_they_start():
    data = datasets.load_heart()
    operated = data["wait"] < data["days"]
    waited = np.where(operated, np.floor(data["wait"] / 30 + 0.5) + 1, np.ceil(data["days"] / 30))
    assert heart("previous == 0").flow()["eligible"].tolist() == [waited.sum()] * 2


def test_previous_is_the_treatment_of_the_row_before():
    before = DATA.groupby("id")["a"].shift(fill_value=0)
    named = trial(DATA.assign(b=before), eligible="b == 0")
    assert trial(eligible="previous == 0").flow().equals(named.flow())


def test_the_effect_in_the_treated_needs_the_confounders_in_the_formula(adjusted):
    with pytest.warns(DataWarning, match="Only IPTW adjusts for 'x', 'v'"):
        trial(formula="y ~ 1").fit().risk_difference("arm", subset="a == 1")
    treated, others = (adjusted.risk({"arm": 0}, subset=f"a == {a}", times=4) for a in (1, 0))
    assert treated.estimate > others.estimate


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"lost": DATA["lost"].mask(DATA.index == 7)}, {}, "'lost' is missing for ids"),
        ({"y": DATA["y"] + 1}, {}, 'the formula "y == 2 ~ ..."'),
        ({"v": DATA["v"].mask(DATA.index == 0)}, {"eligible": "v < 2"}, r"\['v'\].ffill"),
        ({"month": "2020-0" + (DATA["month"] + 1).astype(str)}, {}, "pd.to_datetime"),
        ({}, {"formula": "y ~ arm * time"}, "go in time_model="),
        ({}, {"ids": None}, "Pass ids= or stop="),
        ({"a": DATA["a"] + 1}, {"strategies": {1: Strategy(2, when="high")}}, "otherwise="),
    ],
)
def test_first_attempts_get_the_remedy(changes, options, message):
    with pytest.raises(ValueError, match=message):
        trial(DATA.assign(**changes), **options)


def test_a_band_allows_for_the_few_who_carry_a_grace_period():
    data = datasets.simulate_visits(4000, seed=3)
    # Those who start as the grace period ends stand in for most of the arm. None of them dies then.
    starts = data["naive"] & (data["statin"] == 1) & (data["month"] == 3)
    data.loc[starts, "death"] = 0
    data["lost"] = data["lost"] * (1 - data["death"])
    res = TargetTrial.from_formula(
        "death ~ 1",
        data,
        ids="id",
        start="month",
        treatment="statin",
        horizon=12,
        strategies={0: Strategy(0), 1: Strategy(1, grace=3)},
        weights=IPTW("statin ~ age + ldl"),
    ).fit()
    curve = res.risk_difference("arm")
    # The true difference at month 4, from examples/trials.py, is -0.0062.
    assert curve.conf_band(scale="linear")[3, 1] < -0.0062 < curve.conf_band()[3, 1]


def test_trials_may_mix_single_starts_with_ranges():
    visits = datasets.simulate_visits(300, seed=1)
    protocol = {"ids": "id", "start": "month", "treatment": "statin", "eligible": "naive"}
    mixed, listed = (
        TargetTrial.from_formula("death ~ 1", visits, strategies="itt", trials=trials, **protocol)
        for trials in ([0, range(3, 6)], [0, 3, 4, 5])
    )
    pd.testing.assert_frame_equal(mixed.flow(), listed.flow())
