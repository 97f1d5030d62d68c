"""A trial's warnings, each with the remedy that it prints, and the diagnostics by arm."""

import pickle

import numpy as np
import pandas as pd
import pytest
from long_trial import histories
from samples import allow, assert_omits, close, same_curve, words
from scipy.special import expit
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from plogit_sm import IPCW, IPTW, Strategy, TargetTrial, datasets, pool
from plogit_sm.exceptions import DataWarning, ExtremeWeightsWarning

DATA = histories(400)
MONTH = np.arange(8)


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(n, 1))


def ever(rng, chance):
    return 1 * ((rng.random(chance.shape) < chance).cumsum(axis=1) > 0)


def person_periods(rng, hazard, **columns):
    """Make rows from people x months arrays."""
    y = rng.random(hazard.shape) < hazard
    person, month = np.nonzero(y.cumsum(axis=1) == y)
    rows = {n: np.broadcast_to(v, y.shape)[person, month] for n, v in columns.items()}
    return pd.DataFrame({"id": person, "month": month, "y": 1 * y[person, month], **rows})


def fit(data, formula="y ~ 1", **options):
    defaults = {"ids": "id", "start": "month", "treatment": "a", "strategies": "per-protocol"}
    defaults |= {"weights": IPTW("a ~ x")}
    return TargetTrial.from_formula(formula, data, **defaults | options).fit()


def errors(res, truth, time):
    """Return the distance of the risk difference from the truth, in standard errors."""
    curve = res.risk_difference("arm", times=time)
    return abs(curve.estimate[0] - truth) / curve.bse[0]


def sustained_difference(hazard, eligible, horizon):
    x = eligible[["x"]].to_numpy()
    month = eligible[["month"]].to_numpy() + np.arange(horizon)
    return np.mean(np.prod(1 - hazard(x, month, 0), 1) - np.prod(1 - hazard(x, month, 1), 1))


def steady(x, month, a):
    return expit(-3 + 0.7 * x - 0.5 * a + 0 * month)


def test_treatment_that_changes_only_at_visits():
    rng, x = draw(6000)
    visit = 1 * (MONTH % 3 == 0)
    a = ever(rng, expit(-0.7 + 0.9 * x) * visit)
    data = person_periods(rng, steady(x, MONTH, a), x=x, a=a, visit=visit, naive=a.cumsum(1) == a)
    options = {"eligible": "naive and visit and month < 4", "horizon": 4}
    with pytest.warns(DataWarning, match="over time.*time_model=.*marks the periods"):
        fit(data, **options)
    res = fit(data, weights=IPTW("a ~ x + visit"), **options)
    truth = sustained_difference(steady, data.query("naive and visit == 1 and month < 4"), 4)
    assert errors(res, truth, 4) < 2.5
    # Between visits the weights do not move, so they are those of a model for the visits alone.
    weights = res.expand().query("arm == 0 and trial == 0").pivot(index="id", columns="time")
    close(weights["weight"][1.0][weights["weight"][3.0].notna()], weights["weight"][3.0].dropna())
    with pytest.warns(PerfectSeparationWarning, match="Positivity fails.*arm 1 needs 'a' to be 1"):
        fit(data, weights=IPTW("a ~ x + visit"), eligible="naive", horizon=4)


def test_uptake_and_risk_that_both_rise_over_time():
    def hazard(x, month, a):
        return expit(-4 + 0.35 * month + 0.4 * x - 0.5 * a)

    rng, x = draw(8000)
    a = ever(rng, expit(-3.2 + 0.4 * MONTH + 0.5 * x))
    data = person_periods(rng, hazard(x, MONTH, a), x=x, a=a, naive=a.cumsum(1) == a)
    options = {"eligible": "naive and month < 7", "horizon": 2}
    truth = sustained_difference(hazard, data.query(options["eligible"]), 2)
    with pytest.warns(DataWarning, match="IPTW misses how the treatment changes over time"):
        assert errors(fit(data, **options), truth, 2) > 3
    timed = IPTW("a ~ x", time_model="spline")
    assert errors(fit(data, weights=timed, **options), truth, 2) < 2.5
    options |= {"weights": timed, "weight_baseline": False}
    with pytest.warns(DataWarning, match="nothing adjusts.*calendar time, which is 'trial'"):
        fit(data, "y ~ x", **options)
    assert errors(fit(data, "y ~ x + trial", **options), truth, 2) < 2.5


def test_a_choice_at_entry_is_not_like_later_switching():
    rng, x = draw(12_000)
    flips = rng.random((len(x), 8)) < np.where(MONTH == 0, expit(x), 0.06)
    a = flips.cumsum(axis=1) % 2
    data = person_periods(rng, steady(x, MONTH, a), x=x, a=a, first=1 * (MONTH == 0))
    for terms in ("x", "x + first"):
        with pytest.warns(UserWarning, match='prior_treatment="unknown"|Few people') as caught:
            fit(data, weights=IPTW(f"a ~ {terms}"))
        assert "fits first rows with later ones" in str(caught[0].message)
    res = fit(data, prior_treatment="unknown")
    assert errors(res, sustained_difference(steady, data.query("month == 0"), 8), 8) < 2.5
    same = fit(data, weights=IPTW("a ~ x * first"))
    same_curve(same.risk_difference("arm"), res.risk_difference("arm"), 1e-7)


def test_late_trials_that_cannot_reach_the_time():
    def hazard(x, month, a):
        return expit(-2.2 - 0.25 * month + 0.4 * x - 0.7 * a)

    rng, x = draw(6000)
    a = ever(rng, expit(-2.5 + 0.3 * x + 0 * MONTH))
    data = person_periods(rng, hazard(x, MONTH, a), x=x, a=a, naive=a.cumsum(1) == a)
    res = fit(data, eligible="naive", horizon=5)
    with pytest.warns(DataWarning, match="too late to reach time 5.*risk falls.*rcs.trial"):
        res.risk({"arm": 0}, times=5)
    res.risk({"arm": 0}, times=1)
    for formula, last in (("y ~ rcs(trial)", 7), ("y ~ 1", 3)):
        res = fit(data, formula, eligible="naive", horizon=5, trials=range(last + 1))
        eligible = data[data["naive"] & (data["month"] <= last)]
        assert errors(res, sustained_difference(hazard, eligible, 5), 5) < 2.5


def test_an_unweighted_baseline_needs_the_previous_treatment():
    options = {"eligible": "month == 1", "weight_baseline": False}
    with pytest.warns(DataWarning, match=r"the treatment before the trial, which is 'C\(previous"):
        fit(DATA, "y ~ x", **options)
    data = DATA.assign(before=DATA.groupby("id")["a"].shift(fill_value=0))
    fits = [fit(data, f"y ~ x + {t}", **options) for t in ("C(previous)", "lag(a)", "before")]
    for res in fits[1:]:
        same_curve(res.risk_difference("arm"), fits[0].risk_difference("arm"))


def test_people_already_treated_who_are_left_eligible():
    data = DATA.assign(a=DATA.groupby("id")["a"].cummax())
    with pytest.warns(DataWarning, match='already 1.*"previous != 1"'):
        fit(data, eligible="x > -1", horizon=3)
    fit(data, eligible="x > -1 and previous != 1", horizon=3)


def grace_data(n=3000):
    rng, x = draw(n)
    a = ever(rng, expit(-3.5 + 0.5 * x + 0 * MONTH))
    return person_periods(rng, steady(x, MONTH, a), x=x, a=a)


def grace(periods, **options):
    return {0: Strategy(0), 1: Strategy(1, grace=periods, **options)}


def test_a_grace_period_that_outlasts_the_trial():
    with pytest.warns(DataWarning, match="90 periods, outlasts the trial's 4.*counts periods"):
        fit(DATA, strategies=grace(90), horizon=4)


@allow("Few people represent")
def test_one_hazard_ratio_for_arms_that_share_their_start():
    res = fit(DATA, "y ~ arm + x", strategies=grace(2))
    with pytest.warns(DataWarning, match='one hazard ratio.*strata="arm"'):
        res.risk_difference("arm")
    fit(DATA, "y ~ x", strategies=grace(2), strata="arm").risk_difference("arm")
    fit(DATA, "y ~ x", strategies=grace(2), time_model="arm * time").risk_difference("arm")
    fit(DATA, "y ~ arm + x").risk_difference("arm")


def test_events_that_prompt_the_treatment():
    data = grace_data()
    prompted = data.assign(a=data["a"].mask((data["y"] == 1) & (data["id"] % 4 == 0), 1))
    options = {"eligible": "previous == 0", "horizon": 4}
    with pytest.warns(DataWarning, match="arm 1 crowd into its first period"):
        fit(prompted, **options)
    fit(prompted, ties="treatment", **options)
    fit(data, **options)


def test_few_losses_among_the_treated_are_no_sign_that_loss_depends_on_treatment():
    # Loss ignores the treatment here, though the people's own scores would give p < 1e-5.
    visits = datasets.simulate_visits(200, seed=np.random.default_rng([200, 447]))
    options = {"treatment": "statin", "eligible": "naive", "trials": range(12), "horizon": 12}
    options["weights"] = IPTW("statin ~ age + ldl"), IPCW("age + ldl", status="lost")
    assert_omits(fit(visits, "death ~ 1", **options).summary(), "leaves out")

    leaves = np.random.default_rng(0).random(len(visits)) < 0.1 * visits["statin"]
    lost = (visits["lost"] == 1) | (leaves & (visits["death"] == 0))
    treated_leave = visits.assign(lost=lost)[lost.groupby(visits["id"]).cumsum() == lost]
    with pytest.warns(DataWarning, match="IPCW leaves out the treatment"):
        res = fit(treated_leave, "death ~ 1", **options)
    assert "IPCW leaves out the treatment" in words(res.summary())


def test_few_effective_events():
    with pytest.warns(
        ExtremeWeightsWarning, match='arm 1 after weighting. Its .* events.*limits="mover"'
    ):
        res = fit(grace_data(1500), strategies=grace(3))
    assert res.flow()["events"][1] > 200


def test_with_a_rising_risk_only_a_short_curve_rests_on_few_events():
    rng, x = draw(4000)
    a = ever(rng, expit(-3.2 + 0.5 * x + 0 * MONTH))
    data = person_periods(rng, expit(-6 + 0.6 * MONTH + 0.3 * x), x=x, a=a)
    res = fit(data, strategies=grace(2))
    res.risk_difference("arm", times=8)
    with pytest.warns(ExtremeWeightsWarning, match="events by time 3 "):
        res.risk_difference("arm", times=3)


def test_truncation_is_reported_by_arm():
    options = {"eligible": "previous == 0", "horizon": 4}
    with pytest.warns(ExtremeWeightsWarning, match="capped.*far more than the 1.0%"):
        res = fit(grace_data(), weights=IPTW("a ~ x", truncate=0.99), **options)
    raw = fit(grace_data(), **options).expand()
    capped = (raw["weight"] > res.expand()["weight"] * (1 + 1e-9)).groupby(raw["arm"]).mean()
    assert f"{capped[0]:.1%} in the arm 0" in words(res.summary())
    assert f"{capped[1]:.1%} in the arm 1" in words(res.summary())


@allow("no weights correct for")
@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"strategies": "itt"}, "strategies"),
        ({"eligible": "ok"}, "eligibility"),
        ({"horizon": 3}, "horizon"),
        ({"weights": IPTW("a ~ x + v")}, "weight models"),
    ],
)
def test_pool_takes_one_protocol(other, message):
    fits = [fit(DATA), fit(DATA, **other)]
    curves = [res.risk_difference("arm", times=2) for res in fits]
    for items in (fits, curves, pickle.loads(pickle.dumps(curves))):
        with pytest.raises(ValueError, match=f"differ in their {message}"):
            pool(items)


def test_pool_takes_one_protocol_on_different_data():
    pool([fit(DATA), fit(DATA.assign(x=DATA["x"] + DATA["w"] / 9))]).risk_difference("arm")


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ arm + x", "cause ~ 1"])
def test_kaplan_meier_has_all_the_weights_and_keeps_the_arms_apart(formula):
    weights = "w", IPTW("a ~ x"), IPCW("x", "lost")
    res = fit(DATA, formula, weights=weights, eligible="ok", horizon=4)
    long = res.expand()
    long["events"] = long["weight"] * (long[formula.split()[0]] > 0)
    sums = long.groupby(["arm", "time"])[["events", "weight"]].sum()
    expected = 1 - (1 - sums["events"] / sums["weight"]).groupby("arm").cumprod()
    table = res.compare_kaplan_meier(times=[1, 2, 3, 4])
    close(table["kaplan_meier"], expected)
    if formula != "y ~ arm + x":
        close(table["natural_course"], expected, 1e-7)
    legend = [text.get_text() for text in res.plot_kaplan_meier().axes[0].get_legend().get_texts()]
    assert legend == ["arm = 0", "arm = 1", "Model", "Kaplan-Meier, weighted"]


def test_balance_is_given_by_previous_treatment():
    res = fit(DATA, eligible="x > -9", horizon=3)
    previous = DATA.groupby("id")["a"].shift(fill_value=0)
    for level, label in ((0, "1 vs 0"), (1, "0 vs 1, after 1")):
        x = DATA["x"][previous == level]
        switched = DATA["a"][previous == level] != level
        spread = np.sqrt(x.groupby(switched).var(ddof=0).mean())
        difference = (x[switched].mean() - x[~switched].mean()) / spread
        close(res.balance().loc["IPTW", label, "x"]["before"], difference)


def test_effective_sizes_are_given_by_arm():
    res = fit(DATA, eligible="x > -9", horizon=3)
    for arm in (0, 1):
        weights = res.expand().query(f"arm == {arm} and time == 1")["weight"]
        size = weights.sum() ** 2 / (weights**2).sum()
        said = f"{size:,.0f} of {len(weights):,} clones at time 1"
        assert f"Effective sample size of the arm {arm}: {said}" in words(res.summary())
    assert_omits(res.summary(), "effective size")


RANDOMISED = DATA.assign(adherent=1 - DATA["a"], assigned=DATA["v"])


def fit_adherence(by):
    return fit(
        RANDOMISED,
        treatment="adherent",
        prior_treatment=1,
        by=by,
        strategies={"adhere": Strategy(1)},
        weights=IPTW("adherent ~ assigned * x"),
    )


@pytest.fixture(scope="module")
def randomised():
    return fit_adherence(by="assigned")


def test_a_randomised_trials_flow_is_by_assigned_arm(randomised):
    flow = randomised.flow().loc["adhere"]
    assert flow["eligible"].tolist() == RANDOMISED.groupby("assigned")["id"].nunique().tolist()
    assert flow["events"].tolist() == randomised.expand().groupby("assigned")["y"].sum().tolist()


def test_a_randomised_trials_weights_are_by_assigned_arm(randomised):
    means = randomised.expand().groupby(["assigned", "time"])["weight"].mean()
    close(randomised.weights_over_time()["mean"], means)
    titles = [axis.get_title() for axis in randomised.plot_weights().axes]
    assert titles == ["assigned = 0", "assigned = 1"]
    assert "Effective sample size of the arm assigned = 1" in words(randomised.summary())


def test_a_randomised_trials_baseline_table_is_by_assigned_arm(randomised):
    first = randomised.expand().query("time == 1")
    first = first.merge(RANDOMISED.drop_duplicates("id")[["id", "x"]])
    means = randomised.baseline_table().summary_frame()["before"].loc["x"]
    close(means[[0, 1]].astype(float), first.groupby("assigned")["x"].mean())


def test_a_randomised_trials_balance_compares_the_assigned_arms(randomised):
    assert randomised.balance(time=1).index.tolist() == [("all", "1 vs 0", "x")]
    assert randomised.plot_balance().axes[0].get_yticklabels()[0].get_text() == "x"


def test_a_randomised_trial_can_be_saved(randomised):
    loaded = pickle.loads(pickle.dumps(randomised))
    same_curve(loaded.risk_difference("assigned"), randomised.risk_difference("assigned"))


def test_one_strategy_without_by_has_no_arms_to_compare():
    with pytest.raises(ValueError, match="one strategy.*by="):
        fit_adherence(by=None).baseline_table()


def test_uptake_that_follows_the_time_since_a_staggered_entry():
    rng, x = draw(5000)
    a = ever(rng, expit(np.array([-3, -1.5, -0.5, -1.5, -3, -4, -4, -4]) + (x > 0)))
    data = person_periods(rng, np.where(x > 0, 0.15, 0.02) + 0 * a, x=1 * (x > 0), a=a)
    data["month"] += data["id"] % 40
    options = {"strategies": grace(3, timing="observed"), "prior_treatment": "unknown"}
    with pytest.warns(DataWarning, match=r"since a person's entry.*C\(cumulative\(1\)\)"):
        assert errors(fit(data, weights=IPTW("a ~ x", time_model="disjoint"), **options), 0, 8) > 3
    mended = fit(data, weights=IPTW("a ~ x + C(cumulative(1))"), **options)
    assert errors(mended, 0, 8) < 2.5
    data["month"] -= data["id"] % 40
    unstaggered = fit(data, weights=IPTW("a ~ x", time_model="disjoint"), **options)
    same_curve(mended.risk_difference("arm"), unstaggered.risk_difference("arm"), 1e-7)


def test_a_flag_on_one_row_that_a_change_skips():
    data = grace_data(1000).eval("stop = month + 1").eval("baseline = month == 0")
    options = {"stop": "stop", "interval": 3, "strategies": "itt"}
    with pytest.warns(DataWarning, match="changes soon after their time zero.*drop eligible="):
        fit(data, eligible="baseline", **options)
    assert fit(data, **options).flow()["eligible"][0] == 1000
    assert fit(data, eligible="month == 0", **options).flow()["eligible"][0] == 1000


def test_an_unknown_previous_treatment_is_a_level_in_a_formula():
    options = {"eligible": "ok or month > 2", "prior_treatment": "unknown"}
    assert "previous[T.unknown][arm=0]" in fit(DATA, "y ~ previous", **options).params
