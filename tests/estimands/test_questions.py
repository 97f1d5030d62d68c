"""Curves against a known truth: each is right and silent, or it says that it may not be."""

import itertools
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from samples import (
    LATE,
    UNSEEN,
    assert_omits,
    close,
    cohort,
    fit,
    model,
    same_curve,
    split_rows,
    words,
)
from scipy.special import expit

from plogit_sm import IPCW, IPTW
from plogit_sm.exceptions import DataWarning, ExtrapolationWarning

END = 10
DATA = cohort()
# Every kind of person, with their share of the population.
KINDS = pd.DataFrame(itertools.product((0, 1), repeat=3), columns=["W", "V", "A"])
KINDS["share"] = np.where(KINDS["A"] == KINDS["W"], 0.85, 0.15) / 4


def hazard(d):
    return expit(-3.5 + 2.2 * d["W"] + 0.8 * d["V"] - 1.5 * d["A"] * d["W"])


def draw(n=30_000, *, late_entry=False, lost=False, sampled=False):
    """Draw people. Those who are ``lost`` leave by A and W, and they are ``sampled`` by V."""
    rng = np.random.default_rng(0)
    d = KINDS.sample(n, replace=True, weights="share", random_state=0).reset_index(drop=True)
    event_time = rng.geometric(hazard(d))
    log_odds_of_leaving = np.full(n, -4.0)
    if lost:
        log_odds_of_leaving += 0.5 * d["A"] + 2 * d["W"] * (1 - d["A"])
    end = np.minimum(rng.geometric(expit(log_odds_of_leaving)), END)
    d = d.assign(t=np.minimum(event_time, end), event=1 * (event_time <= end), id=d.index)
    entry = rng.integers(3, 9, n) * (rng.random(n) < 0.7)
    d["start"] = entry if late_entry else 0
    d["w"] = 1 + 2 * d["V"] if sampled else 1
    is_seen = (d["t"] > d["start"]) & (rng.random(n) < 1 / d["w"])
    return d[is_seen].drop(columns="share")


def tally(people):
    """Give identical people one row, with their count. Every estimate stays the same."""
    counts = people.drop(columns="id").value_counts(sort=False).reset_index(name="count")
    return counts.assign(id=counts.index)


def cut_after_two_intervals(people):
    long_stays = people[people["t"] - people["start"] > 2]
    first = long_stays.assign(t=long_stays["start"] + 2, event=0)
    second = long_stays.assign(start=first["t"])
    return pd.concat([people.drop(long_stays.index), first, second], ignore_index=True)


@cache
def true_risks(treatment, subset=None):
    """Return the risks at times 0 to END. ``treatment`` is a value or rule for A, or None."""
    kinds = KINDS.query(subset) if subset else KINDS
    planned = kinds if treatment is None else kinds.assign(A=treatment)
    free = 1 - hazard(planned).to_numpy()
    return 1 - np.average(free ** np.arange(END + 1)[:, None], axis=1, weights=kinds["share"])


def on_v(d):
    return d["V"]


def on_w(d):
    return 1 * (d.eval("W > 0"))


PLANS = [None, {"A": 1}, {"A": on_v}, {"A": on_w}]
SUBSETS = [None, "V == 1", "W == 0", "A == 1"]
# Each is a function of the true risks under the plan, f, and under no treatment, g.
ESTIMANDS = {
    "risk": lambda f, _: f[-1],
    "survival": lambda f, _: 1 - f[-1],
    "cumulative_hazard": lambda f, _: -np.log1p(-f[-1]),
    "rmst": lambda f, _: END - f[:-1].sum(),
    "risk_difference": lambda f, g: f[-1] - g[-1],
    "risk_ratio": lambda f, g: f[-1] / g[-1],
    "rmst_difference": lambda f, g: (g - f)[:-1].sum(),
}


class Design(NamedTuple):
    late_entry: bool = False
    lost: bool = False
    sampled: bool = False
    several_rows: bool = False
    tallied: bool = True


DESIGNS = {
    "plain": Design(tallied=False),
    "loss": Design(lost=True),
    "loss, sampling, several rows": Design(lost=True, sampled=True, several_rows=True),
    "late entry, sampling": Design(late_entry=True, sampled=True),
    "late entry, several rows": Design(late_entry=True, several_rows=True),
    "late entry, loss": Design(late_entry=True, lost=True),
}


@cache
def data_for(design):
    data = draw(late_entry=design.late_entry, lost=design.lost, sampled=design.sampled)
    if design.tallied:
        data = tally(data)
    return cut_after_two_intervals(data) if design.several_rows else data


def fit_design(design, adjustment):
    """Adjust for the confounder W by "formula", by "IPTW" or by "both"."""
    weights = []
    if adjustment != "formula":
        weights.append(IPTW("A ~ W"))
    if design.sampled:
        weights.append("w")
    if design.lost:
        weights.append(IPCW("W", by="A", time_model="constant"))
    return fit(
        data_for(design),
        "t ~ 1" if adjustment == "IPTW" else "t ~ W",
        by="A",
        strata="V",
        weights=weights or None,
        entry="start" if design.late_entry or design.several_rows else None,
        ids="id" if design.several_rows else None,
        freq_weights="count" if design.tallied else None,
    )


class Question(NamedTuple):
    estimand: str
    plan: dict | None
    subset: str | None
    first_entrants_only: bool

    @property
    def plans(self):
        is_contrast = self.estimand.endswith(("difference", "ratio"))
        return [self.plan, {"A": 0}] if is_contrast else [self.plan]

    def ask(self, res):
        conditions = [self.subset] if self.subset else []
        if self.first_entrants_only:
            conditions.append("start == 0")
        return getattr(res, self.estimand)(
            *self.plans, times=END, subset=" and ".join(conditions) or None
        )

    def truth(self):
        treatment = None if self.plan is None else self.plan["A"]
        risks = true_risks(treatment, self.subset)
        return ESTIMANDS[self.estimand](risks, true_risks(0, self.subset))

    def is_sound(self, design, adjustment):
        if design.late_entry and not self.first_entrants_only:
            return False
        if adjustment != "IPTW":
            return True
        # The outcome model lacks W, so it cannot tell people apart by W.
        if self.subset == "W == 0" or self.plan == {"A": on_w}:
            return False
        # The weights balance W only in the whole cohort, as it was at time 0.
        uses_the_weights = any(self.plans)
        return not (uses_the_weights and (design.late_entry or self.subset == "A == 1"))


def questions_for(design):
    """Pair every plan with every population. The estimands take turns."""
    estimands = itertools.cycle(ESTIMANDS)
    first_entrants_only = [False, True] if design.late_entry else [False]
    choices = itertools.product(PLANS, SUBSETS, first_entrants_only)
    return [Question(next(estimands), *choice) for choice in choices]


class Answer(NamedTuple):
    question: Question
    is_right: bool
    warnings: list[str]
    printed: str


@cache
def answers(design, adjustment):
    res = fit_design(design, adjustment)
    return [answer_to(question, res) for question in questions_for(design)]


def answer_to(question, res):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = question.ask(res)
    return Answer(
        question,
        is_right=abs(curve.estimate[0] - question.truth()) <= 4 * curve.bse[0],
        warnings=[str(warning.message) for warning in caught],
        printed=words(curve),
    )


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("adjustment", ["formula", "IPTW", "both"])
class TestEveryQuestion:
    def test_a_wrong_answer_comes_with_a_warning(self, design, adjustment):
        wrong = [answer for answer in answers(design, adjustment) if not answer.is_right]
        for answer in wrong:
            assert answer.warnings, answer.question
        if adjustment == "IPTW" or design.late_entry:
            assert wrong, "The sample is too small to show any bias."

    def test_a_sound_question_gets_no_warning(self, design, adjustment):
        for answer in answers(design, adjustment):
            if answer.question.is_sound(design, adjustment):
                assert not answer.warnings, answer.question

    def test_warnings_are_printed_with_the_curve(self, design, adjustment):
        for answer in answers(design, adjustment):
            for message in answer.warnings:
                assert message in answer.printed, answer.question


def test_the_natural_course_under_iptw_is_the_observed_one():
    data = draw(1000, lost=True)
    censoring = IPCW("W + A", time_model="constant")
    res = fit(data, "t ~ 1", by="A", weights=(IPTW("A ~ W"), censoring))
    plain = fit(data, "t ~ 1", by="A", weights=censoring)
    same_curve(res.risk(), plain.risk())
    contrast = res.risk_difference({"A": 1}, None, times=[5, END])
    treated = res.risk({"A": 1}, times=[5, END])
    observed = plain.risk(times=[5, END])
    close(contrast.estimate, treated.estimate - observed.estimate)


def test_a_contrast_with_the_natural_course_under_iptw_agrees_with_its_bootstrap():
    res = fit(draw(1000, lost=True), "t ~ 1", strata="A", weights=IPTW("A ~ W"))
    contrast = res.risk_difference({"A": 1}, None, times=[5, END])
    # Three Monte Carlo errors of a standard deviation from 200 draws.
    np.testing.assert_allclose(res.bootstrap(contrast, 200).bse, contrast.bse, rtol=0.15)


def test_a_plan_that_leaves_the_weighted_treatment_unset_is_refused():
    data = draw(2000).assign(arm=lambda d: d["A"].map({0: "placebo", 1: "drug"}))
    res = fit(data, "t ~ V + arm", weights=IPTW("A ~ W"))
    with pytest.raises(ValueError, match="sets 'V' but not 'A'.*'W'"):
        res.risk_difference("V")
    named = fit(data, "t ~ V + A", weights=IPTW("A ~ W"))
    same_curve(res.risk({"arm": "drug"}), named.risk({"A": 1}))


@pytest.mark.parametrize(
    "rule",
    [
        lambda d: d.z > 0,
        lambda d: (d["x"] > 0) & (d.loc[:, "z"] > 0),
        lambda d: d.eval("z + x > 0"),
        lambda d: d.apply(lambda row: row["z"] > 0, axis=1),
        lambda d: d.get("z", d["x"]) > 0,
    ],
    ids=["attribute", "loc", "eval", "apply", "get"],
)
def test_the_columns_that_a_function_reads_are_found(rule):
    res = fit(DATA)
    with pytest.warns(DataWarning, match="plan for 'a' reads 'z', which the outcome model lacks"):
        res.risk({"a": rule})
    for data in (None, cohort(seed=1)):
        with pytest.warns(DataWarning, match="subset reads 'z', which"):
            res.risk_difference("a", subset=rule, data=data)


@pytest.mark.parametrize(
    ("choice", "doubt"),
    [
        (DATA["z"] > 0, "reads 'z'"),
        ((DATA["g"] == "p").to_numpy(), "reads 'g'"),
        (lambda d: DATA["z"] > 0, "reads 'z'"),
        (DATA["z"] > DATA["x"], "may depend on columns"),
    ],
    ids=["series", "array", "function of other data", "series from two columns"],
)
def test_a_choice_from_elsewhere_is_doubted(choice, doubt):
    res = fit(DATA)
    for question in ({"subset": choice}, {"plan": {"a": choice}}):
        with pytest.warns(DataWarning, match=f"{doubt}.* the outcome model lacks"):
            res.risk(**question)


def test_choices_that_follow_the_models_columns_are_silent():
    data = DATA.assign(band=pd.cut(DATA["x"], [-9, 0, 1, 9], labels=["low", "mid", "high"]))
    res = fit(data, "t ~ a + x + z + g")
    inside = (DATA["x"] > 0) & (DATA["z"] < 1) & (DATA["g"] != "p")
    either = (DATA["a"] == 1) ^ (DATA["g"] == "p")
    for subset in ("band == 'mid'", "x + z > 0", lambda d: d.x * d.z > 0, inside, ~inside, either):
        assert_omits(res.risk({"a": 1}, subset=subset), UNSEEN)
    for value in (DATA["x"] + 0.2, lambda d: d["x"] * d["a"]):
        assert_omits(res.risk({"x": value}), UNSEEN)


def test_a_subset_on_follow_up_calls_for_a_landmark_analysis():
    res = fit(DATA, "t ~ a + x + z + g")
    with pytest.warns(DataWarning, match="reads 't'.*landmark"):
        res.risk(subset="t > 3")


def test_a_rule_that_changes_between_rows_is_refused():
    rows = split_rows(DATA)
    rows["a"] = 1 * (rows["v"] > 0)
    rows["first_x"] = rows["x"].where(rows["entry"] == 0)
    res = fit(rows, entry="entry", ids="id")
    for rule in (lambda d: d["entry"] >= 3, rows["entry"] >= 3, lambda d: d["a"]):
        for data in (None, rows):
            with pytest.raises(ValueError, match="'a' changes between the rows of ids.*IPCW"):
                res.risk({"a": rule}, data=data)
    same_curve(res.risk({"a": lambda d: d["first_x"] > 0}), res.risk({"a": lambda d: d["x"] > 0}))
    with pytest.raises(ValueError, match="several rows for some 'id', but no 'entry'"):
        res.risk({"a": 1}, data=rows.drop(columns="entry"))


def test_late_entrants_are_doubted_only_if_people_differ():
    data = draw(3000, late_entry=True)
    with pytest.warns(DataWarning, match=r"survived to enter late.*subset=\"start == 0\""):
        fit(data, "t ~ A + W", entry="start").risk_difference("A")
    assert_omits(fit(data, "t ~ A", entry="start").risk_difference("A"), LATE)
    res = fit(data, "t ~ A + W", entry="start")
    assert_omits(res.risk(subset=data["start"] == 0), LATE)
    assert_omits(res.risk(data=KINDS), LATE)


def test_ipcw_without_the_treatment():
    data = draw(60_000, lost=True).assign(arm=lambda d: d["A"] == 1)
    truth = true_risks(1)[-1] - true_risks(0)[-1]

    def difference(censoring):
        res = fit(data, "t ~ 1", by="A", weights=(IPTW("A ~ W"), censoring))
        return res.risk_difference("A", times=END)

    with pytest.warns(DataWarning, match="IPCW leaves out 'A'"):
        blind = difference(IPCW("W"))
    sound = difference(IPCW("W", by="arm"))
    assert abs(sound.estimate - truth) < 3 * sound.bse < abs(blind.estimate - truth)


def test_ipcw_with_gaps():
    rows = split_rows(DATA)
    gapped = rows[(rows["entry"] == 0) | rows["last"]]
    with pytest.warns(DataWarning, match="gaps between the rows of.*first gap"):
        res = fit(gapped, entry="entry", ids="id", weights=IPCW("v + a"))
    assert "gaps between" in words(res.risk())


@pytest.mark.parametrize("entry", ["entry", None])
def test_periods_given_as_groups(entry):
    rows = split_rows(DATA)
    for options in ({"groups": "id"}, {"cov_kwds": {"groups": rows["id"]}}):
        with pytest.warns(DataWarning, match="(like one person's |person-)periods.*ids="):
            res = fit(rows, "t ~ a", entry=entry, **options)
        assert "one person's periods" in words(res.risk({"a": 1}))


def person_periods():
    rows = DATA.loc[DATA.index.repeat(DATA["t"])].reset_index(names="id")
    period = rows.groupby("id").cumcount() + 1
    return rows.assign(event=rows["event"] * (period == rows["t"]), t=period)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda rows: rows,
        lambda rows: rows[["t", "event", "a"]],
        lambda rows: rows.sort_values("t"),
        lambda rows: rows[["t", "event", "a"]].assign(who="p" + rows["id"].astype(str))[::-1],
        lambda rows: rows.set_index("id")[["t", "event", "a"]].sample(frac=1, random_state=0),
    ],
    ids=["sorted", "no id", "by period", "text id", "id in the index"],
)
def test_person_periods_given_as_people(arrange):
    with pytest.warns(DataWarning, match="look like person-periods.*ids=.*entry="):
        fit(arrange(person_periods()), "t ~ a")


def test_the_remedy_for_person_periods():
    rows = person_periods()
    mended = fit(rows.assign(entry=rows["t"] - 1), ids="id", entry="entry")
    close(mended.params, fit(DATA).params)


@pytest.mark.parametrize("order", [["t"], ["t", "event"], ["event", "t"], ["site", "t"]], ids=str)
def test_sorted_people_are_not_taken_for_person_periods(order):
    close(fit(DATA.sort_values(order)).params, fit(DATA).params)


def assert_not_taken_for_periods(res):
    assert_omits(res.summary(), "like one person's periods")
    assert_omits(res.summary(), "look like person-periods")


def test_clones_are_rightly_groups():
    twin = DATA.assign(a=1 - DATA["a"], t=1, event=0)[DATA["t"] > 1]
    clones = pd.concat([DATA, twin]).reset_index(names="id").assign(start=0)
    for entry in ("start", None):
        res = fit(clones, "t ~ x", by="a", groups="id", entry=entry)
        assert_not_taken_for_periods(res)


def test_families_are_rightly_groups():
    for entry in ("entry", None):
        assert_not_taken_for_periods(fit(DATA, groups=DATA.index // 2, entry=entry))


def test_values_far_outside_the_fitted_ones():
    res = fit(DATA)
    with pytest.warns(ExtrapolationWarning, match="plan's 'x' reaches 500, far outside"):
        res.risk({"x": 500})
    with pytest.warns(ExtrapolationWarning, match="In data, 'x' reaches"):
        res.risk({"a": 1}, data=DATA.assign(x=12 * DATA["x"]))
    with pytest.warns(ExtrapolationWarning, match="partial dose for everyone"):
        res.risk({"a": 0.5})
    assert_omits(res.risk({"x": lambda d: d["x"] + 1}), "far outside the fitted values")


@pytest.mark.parametrize(
    ("expression", "plan"), [("a * z", "a"), ("x ** 2", "x"), ("x > 0", "x"), ("x * z", "x")]
)
def test_a_column_made_from_a_planned_one(expression, plan):
    res = fit(DATA.assign(derived=DATA.eval(expression)), "t ~ a + x + z + derived")
    with pytest.warns(DataWarning, match=f"'derived' is tied to '{plan}'"):
        res.risk({plan: 1})
    assert_omits(res.risk({"a": 1, "x": 1, "z": 1, "derived": 1}), "is tied to")


def test_a_last_person_with_the_event_is_left_off_the_curve():
    data = pd.concat([DATA, DATA[:1].assign(t=12, event=1)], ignore_index=True)
    res = fit(data, "t ~ a")
    curve = res.risk_difference("a")
    assert curve.times[-1] == 11
    assert curve.bse.all()
    assert "curve stops at 11" in words(curve)
    assert curve.summary().tables[0].data[-1][0] == "11"
    with pytest.warns(ExtrapolationWarning, match="all have the event at 12"):
        assert res.risk({"a": 1}, times=12).estimate == 1


def test_wide_intervals_get_a_note():
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 3, 4000) * (rng.random(4000) < 0.9)
    time = rng.exponential(5, 4000)
    data = pd.DataFrame(
        {"start": start, "t": np.minimum(time, start + 2), "event": time < start + 2}
    )
    data = data[time > start]
    wide, narrow = (fit(data, "t ~ 1", entry="start", interval=w) for w in (1, 0.01))
    truth = -np.expm1(-4 / 5)
    assert abs(narrow.risk(times=4).estimate - truth) < 0.03 < truth - wide.risk(times=4).estimate
    assert "risks are too low" in words(wide.risk())
    assert "RMST is too long" in words(wide.rmst())
    assert_omits(narrow.risk(), "narrower interval=")
    assert_omits(narrow.rmst(), "narrower interval=")


def visits(n, seed=0):
    """At each visit sickness is seen, then treatment is decided, then the event may come."""
    rng = np.random.default_rng(seed)
    rows = []
    present = np.ones(n, dtype=bool)
    for start in range(4):
        sick = rng.random(n) < 0.3
        stopped = rng.random(n) < 0.05 + 0.5 * sick
        event = rng.random(n) < 0.03 + 0.2 * sick
        visit = {"id": range(n), "start": start, "sick": sick, "stopped": stopped, "event": event}
        rows.append(pd.DataFrame(visit)[present])
        present &= ~event & ~stopped
    return pd.concat(rows, ignore_index=True)


def test_the_manuals_recipe_for_visits():
    rows = visits(60_000)
    # A period before the first visit lets IPCW weight for those who deviate at once.
    rows = pd.concat([rows[rows["start"] == 0].assign(start=-1, stopped=False, event=False), rows])
    rows = rows.assign(start=rows["start"] + 1, t=rows["start"] + 2).reset_index(drop=True)
    following = rows.groupby("id")[["sick", "stopped"]].shift(-1, fill_value=False)
    rows = rows.assign(next_sick=following["sick"], left=following["stopped"]).query("not stopped")

    def error(covariate):
        res = fit(rows, "t ~ 1", entry="start", ids="id", weights=IPCW(covariate, status="left"))
        curve = res.risk(times=5)
        return abs(curve.estimate[0] - (1 - 0.91**4)) / curve.bse[0]

    assert error("next_sick") < 3 < error("sick")


def test_the_time_zero_warning_speaks_of_clones():
    with pytest.warns(DataWarning, match="causes bias.*add one interval"):
        model(DATA.assign(t=DATA["t"] - 1))


def test_the_natural_course_does_not_rest_on_a_weighted_model():
    data = draw()
    curve = fit(data, "t ~ A + W", weights=IPTW("A ~ W")).risk(times=END)
    assert abs(curve.estimate[0] - true_risks(None)[-1]) < 3 * curve.bse[0]


def test_the_natural_course_warns_of_an_ipcw_without_the_treatment():
    data = draw()
    with pytest.warns(DataWarning, match="IPCW leaves out 'A'"):
        fit(data, "t ~ 1", by="A", weights=IPCW("W")).risk()


def test_the_natural_course_of_other_data_warns_of_what_only_iptw_adjusts_for():
    data = draw()
    with pytest.warns(DataWarning, match="Only IPTW adjusts for 'W'"):
        fit(data, "t ~ 1", by="A", weights=IPTW("A ~ W")).risk(data=KINDS)


def test_a_subset_that_is_finer_than_the_models_classes():
    res = fit(DATA, "t ~ I(x > 0) + C(f)", by="a")
    with pytest.warns(DataWarning, match="reads 'x', which the outcome model lacks in that detail"):
        res.risk_difference("a", subset="x > 1")
    assert_omits(res.risk_difference("a", subset="x <= 0 and f > 1"), UNSEEN)


def test_a_handful_of_first_entrants_is_no_remedy():
    data = DATA.assign(entry=(DATA["t"] - 1) * (DATA.index > 3), t=DATA["t"] + (DATA.index > 3))
    data["entry"] += DATA.index > 3
    data.loc[0, ["t", "event"]] = 1, 1
    with pytest.warns(DataWarning, match="survived to enter late") as caught:
        fit(data, entry="entry").risk()
    assert_omits(caught[0].message, "with subset=")
