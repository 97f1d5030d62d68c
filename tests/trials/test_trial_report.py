"""What a trial's paper needs: attrition, the flow chart, the protocol, the summary and tables."""

import copy
import pickle
from pathlib import Path

import pytest
from long_trial import histories
from samples import allow, assert_omits, close, same_curve, words

from plogit_sm import IPCW, IPTW, PooledLogit, Strategy, TargetTrial, pool
from plogit_sm.exceptions import AliasedColumnWarning, DataWarning

DATA = histories(500)
WEIGHTS = IPTW("a ~ x + v"), IPCW("x", status="lost", time_model="constant")
CRITERIA = {"From month 1": "month >= 1", "Not low": "x > -1", "New user": "previous == 0"}
LABELS = {0: "Never", 1: "Always"}


def trial(data=DATA, formula="y ~ x", **options):
    layout = {"ids": "id", "start": "month", "treatment": "a", "eligible": CRITERIA, "horizon": 4}
    options = layout | {"strategies": "per-protocol", "weights": WEIGHTS} | options
    return TargetTrial.from_formula(formula, data, **options)


@pytest.fixture(scope="module")
def res():
    return trial().fit()


def texts(figure):
    return [text.get_text() for axis in figure.axes for text in axis.texts]


# Named criteria.


def test_named_criteria_give_the_trial_of_their_conjunction(res):
    joined = trial(eligible=" and ".join(CRITERIA.values())).fit()
    same_curve(res.risk_difference("arm"), joined.risk_difference("arm"))
    assert joined.attrition().iloc[-1].equals(res.attrition().iloc[-1])
    pool([res, joined])


def test_attrition_counts_what_each_criterion_leaves(res):
    left = DATA.assign(previous=DATA.groupby("id")["a"].shift(fill_value=0))
    expected = {"Assessed": [500, len(left)]}
    for name, condition in CRITERIA.items():
        left = left.query(condition)
        expected[name] = [left["id"].nunique(), len(left)]
    assert res.attrition().T.to_dict("list") == expected
    assert (res.flow()["eligible"] == len(left)).all()

    first = trial(trials="first").attrition()
    assert first.loc["First eligible period"].tolist() == [left["id"].nunique()] * 2
    chosen = left.query("month in [2, 3]")
    assert trial(trials=[2, 3]).attrition().iloc[-1].tolist() == [
        chosen["id"].nunique(),
        len(chosen),
    ]


def test_without_criteria_each_person_is_assessed_once():
    model = trial(eligible=None)
    assert model.attrition().T.to_dict("list") == {"Assessed": [500, 500]}
    assert "Eligible" in texts(model.plot_flow())


def test_a_missing_criterion_matters_only_where_the_others_hold(res):
    early = DATA.assign(z=DATA["x"].where(DATA["month"] >= 1))
    criteria = {"Not low": "z > -1", "From month 1": "month >= 1", "New user": "previous == 0"}
    model = trial(early, eligible=criteria)
    assert model.flow().equals(res.flow())
    assert model.attrition().loc["Not low", "person_trials"] == (early["z"] > -1).sum()
    with pytest.raises(ValueError, match="'z' is missing for ids .* that eligible reads"):
        trial(early, eligible={"Not low": "z > -1", "New user": "previous == 0"})


def test_a_missing_covariate_matters_only_in_periods_that_the_trial_uses(res):
    unused = trial(DATA.assign(x=DATA["x"].where(DATA["month"] >= 1))).fit()
    same_curve(unused.risk_difference("arm"), res.risk_difference("arm"))


@pytest.mark.parametrize("eligible", [{}, {"Old": DATA["x"] > 0}, {1: "ok"}, ["ok", "x > 0"]])
def test_criteria_are_named_texts(eligible):
    with pytest.raises(TypeError, match="gives each criterion's name a column or a condition"):
        trial(eligible=eligible)


def test_the_criterion_that_leaves_nobody_is_named():
    with pytest.raises(ValueError, match="The criterion 'Huge' excludes the last of them"):
        trial(eligible={"Not low": "x > -1", "Huge": "x > 99", "New user": "previous == 0"})


def test_eligibility_may_read_the_treatment_if_it_treats_the_arms_alike():
    data = histories(600, 3, levels=3)
    options = {"strategies": {1: Strategy(1, sustain=False), 2: Strategy(2, sustain=False)}}
    options["weights"] = IPTW("a ~ x")
    res = trial(data, "y ~ 1", eligible="previous == 0 and a != 0", horizon=1, **options).fit()

    previous = data.groupby("id")["a"].shift(fill_value=0)
    starters = data[(previous == 0) & (data["a"] != 0)].assign(t=1)
    cohort = PooledLogit.from_formula(
        "t ~ 1", starters, "y", by="a", groups="id", weights=IPTW("a ~ x")
    ).fit()
    same_curve(res.risk_difference("arm"), cohort.risk_difference("a"), 1e-6)
    with pytest.warns(DataWarning, match="eligible reads 'a'"):
        trial(data, "y ~ 1", eligible="previous == 0 and (a == 1 or x > 0)", **options)


def test_an_unused_column_of_prior_treatment_warns_if_the_guess_matters():
    data = DATA.assign(prior_treatment=1 * (DATA["id"] < 20))
    with pytest.warns(DataWarning, match="'prior_treatment' has another level for 20 people"):
        guessed = trial(data, eligible="previous == 0")
    stated = trial(data, eligible="previous == 0", prior_treatment="prior_treatment")
    assert guessed.flow()["eligible"][0] - stated.flow()["eligible"][0] == 20
    trial(data, eligible="consecutive(a == 0) >= 1")


# The flow chart.


def test_the_flow_chart_has_every_count(res):
    written = words(" ".join(texts(res.plot_flow(labels=LABELS))))
    attrition = res.attrition()
    people, person_trials = attrition.loc["From month 1"] - attrition.loc["Not low"]
    assert f"Not low: {person_trials} person-trials, {people} people" in written
    for arm, flow in res.flow().iterrows():
        assert f"{LABELS[arm]} {flow.person_trials} person-trials {flow.people} people" in written
        assert (
            f"y: {flow.events} deviation (censored): {flow.deviations} loss to follow-up: "
            f"{flow.losses} horizon or end of study: {flow.completed}"
        ) in written


def test_the_flow_charts_text_fits_its_boxes():
    criteria = {"A criterion with a very long name, of $5 or more, " * 2: "x > -1"}
    figure = trial(histories(300, 3, levels=3), "cause ~ x", eligible=criteria).plot_flow()
    figure.canvas.draw()
    (axis,) = figure.axes
    boxes = [patch.get_window_extent() for patch in axis.patches if hasattr(patch, "get_width")]
    assert len(boxes) == 9
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    for text in axis.texts:
        extent = text.get_window_extent()
        assert any(box.contains(*extent.min) and box.contains(*extent.max) for box in boxes)


# The protocol.


def component(model, name, **options):
    return model.protocol(**options).as_frame().loc[name, "Emulation"]


@pytest.mark.parametrize(
    ("strategy", "sentence"),
    [
        (Strategy(1), "start a at time zero, and continue it"),
        (
            Strategy(1, sustain=False),
            "start a at time zero, with no restriction on later treatment",
        ),
        (
            Strategy(1, grace=2, timing="uniform"),
            "start a at time zero or within a grace period of 2 periods, with each period equally "
            "likely, and continue it",
        ),
        (
            Strategy(1, when="high", excused="ill"),
            "take no a until high, then start a, and continue it; any treatment is allowed once "
            "ill",
        ),
        (
            Strategy(0, when="high", otherwise=1),
            "take a until high, then take no a, and none afterwards",
        ),
    ],
)
@allow("Few people represent")
def test_strategies_are_written_as_instructions(strategy, sentence):
    model = trial(strategies={0: Strategy(0), 1: strategy})
    assert component(model, "Strategies", labels=LABELS) == (
        f"Never: take no a at any time during follow-up. Always: {sentence}."
    )


@pytest.mark.parametrize(
    ("untreated", "sentence"),
    [
        ("no", "Arm no: set a to no at time zero, and keep it there. Arm pill: set a to pill"),
        ("none", "Arm none: take no treatment at any time during follow-up. Arm pill: start pill"),
    ],
)
def test_a_level_is_a_drug_only_beside_none(untreated, sentence):
    data = DATA.assign(a=DATA["a"].map({0: untreated, 1: "pill"}))
    model = trial(data, eligible="ok", prior_treatment=untreated)
    assert component(model, "Strategies").startswith(sentence)


def test_the_protocol_states_the_design(res):
    assert "Not low (x > -1); New user (previous == 0)" in component(res, "Eligibility")
    assert "given x and v" in component(res, "Assignment")
    assert "periods of 1 month. It lasts at most 4 periods." in component(res, "Follow-up")
    assert "per-protocol" in component(res, "Contrast")
    analysis = component(res, "Analysis")
    assert "Stabilised inverse probability of treatment weights (IPTW) come from" in analysis
    assert f"sandwich over {res.nobs} people, which allows for the estimated weights" in analysis
    assert words(component(res, "Strategies")) in words(res.summary())


def test_the_protocol_of_other_analyses():
    iptw = IPTW("a ~ x", stabilize=False, truncate=0.999, time_model="linear")
    model = trial(DATA, "cause ~ arm", strategies="itt", weights=("w", iptw), strata="v")
    assert "intention-to-treat" in component(model, "Contrast")
    assert "deviation" not in component(model, "Follow-up")
    assert "competing event" in component(model, "Outcome")
    analysis = component(model, "Analysis")
    for phrase in (
        "stratified by v",
        "Unstabilised",
        "linear trend",
        "0.999 quant",
        "weighted by w",
    ):
        assert phrase in analysis


def test_a_subset_is_part_of_the_protocol_and_the_flow_chart():
    model = trial(subset="v == 1", weights=None, strategies="itt")
    assert "restricted to those with v == 1." in component(model, "Eligibility")
    assert "with v == 1" in texts(model.plot_flow())
    by_mask = trial(subset=DATA["v"] == 1, weights=None, strategies="itt")
    assert "restricted to a chosen subset." in component(by_mask, "Eligibility")


def test_one_cause_goes_by_the_name_of_its_column():
    assert component(trial(censored=0), "Outcome") == "The outcome is y."


def test_a_fractional_period_is_rounded_or_named():
    month = 30.436666666667
    rows = DATA.assign(day=DATA["month"] * month).drop(columns="month")
    model = trial(rows, start="day", interval=month, horizon=4 * month, eligible="ok")
    assert "periods of 30.44 days. It lasts at most 4 periods (121.7 days)" in component(
        model, "Follow-up"
    )
    assert "periods of 1 month." in component(model, "Follow-up", time_unit=("Months", month))
    in_years = component(model, "Follow-up", time_unit=("Years", 12 * month))
    assert "periods of 30.44 days. It lasts at most 4 periods (0.3333 years)" in in_years
    assert "66666" not in str(model.protocol())


def test_the_protocol_is_wrapped_and_stays_so_when_saved(res):
    table = res.protocol()
    assert max(map(len, str(table).splitlines())) == 78
    assert r"p{0.78\linewidth}" in table.as_latex()
    again = pickle.loads(pickle.dumps(table))
    assert (str(again), again.as_latex()) == (str(table), table.as_latex())


def test_a_trial_from_an_earlier_release_says_what_it_lacks():
    content = pickle.loads((Path(__file__).parents[1] / "data/format_2_all.pickle").read_bytes())
    old = content["trial"][0]
    for method in (old.protocol, old.attrition, old.plot_flow):
        with pytest.raises(ValueError, match="not kept by the release that saved this trial"):
            method()


# The summary.


def opening(results, **options):
    return str(results.summary(**options)).partition("\n\n")[0]


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_the_summary_opens_with_the_arms_and_the_effect(res, alpha):
    table = res.risk_table("arm", times=4, alpha=alpha).as_frame().drop(columns="Person-time")
    assert "y by time 4" in opening(res)
    for heading, (reference, other) in table.items():
        assert words(f"{heading} {reference} {other}") in words(opening(res, alpha=alpha))


def test_the_summarys_tables_keep_their_positions(res):
    summary = res.summary()
    assert "No. People" in str(summary.tables[0])
    assert "x[arm=0]" in str(summary.tables[1])
    exports = summary.as_html(), summary.as_latex(), summary.as_csv(), str(res.summary2())
    assert all(text.index("Distinct events") < text.index("No. People") for text in exports)


def test_the_summarys_sizes_leave_out_people_with_no_weight():
    weighted = trial(DATA.assign(w=DATA["v"]), weights="w", strategies="itt").fit()
    flow = trial(subset="v == 1", weights=None, strategies="itt").flow()
    assert "People {} {} ".format(*flow["people"]) in words(opening(weighted))


def test_the_summary_follows_use_t():
    res = trial(groups="site").fit()
    normal = opening(res)
    res.use_t = True
    assert opening(res) == opening(trial(groups="site").fit(use_t=True)) != normal


def test_the_summary_has_each_cause_and_a_randomised_trials_arms():
    assert "cause = 1 by time 4" in opening(trial(formula="cause ~ x").fit())
    randomised = trial(strategies={"adhere": Strategy(0)}, by="v").fit()
    assert "v = 0 v = 1" in words(opening(randomised))
    assert "The arms are the levels of v" in component(randomised, "Assignment")
    assert "v = 1" in texts(randomised.plot_flow())
    assert randomised.plot_weights(labels=LABELS).axes[1].get_title() == "Always"


def test_the_report_outlives_the_data(res):
    small = trial().fit()
    small.remove_data()
    for kept in (small, pickle.loads(pickle.dumps(small)), copy.deepcopy(small)):
        assert str(kept.summary(alpha=0.1)) == str(res.summary(alpha=0.1))
        assert str(kept.protocol()) == str(res.protocol())
        assert kept.attrition().equals(res.attrition())


# Tables and figures.


@pytest.mark.parametrize("cause", [None, 2])
def test_table_2_counts_distinct_events_and_person_time(cause):
    model = trial(formula="cause ~ x", strategies={0: Strategy(0), 1: Strategy(1, grace=1)})
    frame = model.fit().risk_table("arm", times=[1, 3], cause=cause).summary_frame()
    long = model.expand()
    long["is_event"] = long["cause"] > 0 if cause is None else long["cause"] == cause
    for (time, arm), row in frame.iterrows():
        rows = long[(long["arm"] == arm) & (long["time"] <= time)]
        assert row["events"] == rows["is_event"].sum()
        assert row["distinct_events"] == rows.loc[rows["is_event"], "id"].nunique()
        assert row["person_time"] == len(rows)
    assert (frame["distinct_events"] < frame["events"]).any()


def test_person_time_is_printed_in_the_tables_unit():
    model = trial(DATA.assign(month=30 * DATA["month"]), interval=30, horizon=120, eligible="ok")
    table = model.fit().risk_table("arm", times=120, time_unit=("Years", 360))
    person_periods = model.flow()["person_periods"].to_numpy()
    close(table.summary_frame()["person_time"], 30 * person_periods)
    assert table.as_frame()["Person-years"].tolist() == [f"{n / 12:.0f}" for n in person_periods]


def test_table_1_counts_people_and_person_trials(res):
    printed = res.baseline_table(columns={"v": "Veteran"}, labels=LABELS).as_frame()
    flow = res.flow().loc[0]
    n_veterans = (
        res.expand()
        .query("arm == 0 and time == 1")["id"]
        .map(DATA.groupby("id")["v"].first())
        .sum()
    )
    assert printed["Never"].to_dict() == {
        "People": str(flow["people"]),
        "Person-trials": str(flow["person_trials"]),
        "Veteran, n (%)": f"{n_veterans} ({100 * n_veterans / flow['person_trials']:.1f})",
    }


def test_footnotes_leave_out_the_fits_diagnostics():
    with pytest.warns(AliasedColumnWarning):
        res = trial(formula="y ~ x + I(2 * x)", weights=IPTW("a ~ x", truncate=0.999)).fit()
    assert "because of collinearity" in words(res.summary())
    for table in (res.risk_table("arm"), res.subgroups("arm", "x > 0", 4)):
        assert_omits(table, "because of collinearity")
        assert "IPTW is truncated" in words(table)


def test_plots_say_what_they_count(res):
    assert "Person-trials at risk" in texts(res.plot_risk("arm"))
    titles = [axis.get_title() for axis in res.plot_weights(labels=LABELS).axes]
    assert titles == ["Never", "Always"]
    panels = res.plot_overlap(labels={0: "none", 1: "drug"}).axes
    assert [[text.get_text() for text in axis.get_legend().get_texts()] for axis in panels] == [
        ["Stayed on none", "Switched to drug"],
        ["Switched to none", "Stayed on drug"],
    ]
