"""Curves against a known truth: each is right and silent, or it says that it may not be."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from samples import close, cohort, fit, model, same_curve, split_rows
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


def draw(n=30_000, entry=False, lost=False, sampled=False, rows=False, seed=0):
    rng = np.random.default_rng(seed)
    d = KINDS.sample(n, replace=True, weights="share", random_state=seed).reset_index(drop=True)
    event_time = rng.geometric(hazard(d))
    leaving = expit(-4 + lost * (0.5 * d["A"] + 2 * d["W"] * (1 - d["A"])))
    end = np.minimum(rng.geometric(leaving), END)
    d = d.assign(t=np.minimum(event_time, end), event=1 * (event_time <= end), id=d.index)
    d["start"] = entry * rng.integers(3, 9, n) * (rng.random(n) < 0.7)
    d["w"] = 1 + 2 * sampled * d["V"]
    d = d[(d["t"] > d["start"]) & (rng.random(n) < 1 / d["w"])].drop(columns="share")
    if rows:
        cut = d[d["t"] - d["start"] > 2]
        first = cut.assign(t=cut["start"] + 2, event=0)
        d = pd.concat([d.drop(cut.index), first, cut.assign(start=first["t"])], ignore_index=True)
    return d


def true_risks(plan, subset=None):
    kinds = KINDS.query(subset) if subset else KINDS
    free = 1 - hazard(kinds.assign(**(plan or {}))).to_numpy()
    return 1 - np.average(free ** np.arange(END + 1)[:, None], axis=1, weights=kinds["share"])


def on_v(d):
    return d["V"]


def on_w(d):
    return 1 * (d.eval("W > 0"))


PLANS = [None, {"A": 1}, {"A": on_v}, {"A": on_w}]
ESTIMANDS = {
    "risk": lambda f, _: f[-1],
    "survival": lambda f, _: 1 - f[-1],
    "cumulative_hazard": lambda f, _: -np.log1p(-f[-1]),
    "rmst": lambda f, _: END - f[:-1].sum(),
    "risk_difference": lambda f, g: f[-1] - g[-1],
    "risk_ratio": lambda f, g: f[-1] / g[-1],
    "rmst_difference": lambda f, g: (g - f)[:-1].sum(),
}


@pytest.mark.parametrize(
    ("entry", "lost", "sampled", "rows"),
    [(0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 1, 1), (1, 0, 0, 1), (1, 1, 0, 0), (0, 1, 0, 0)],
)
@pytest.mark.parametrize("adjustment", ["formula", "IPTW", "both"])
def test_every_question_is_answered_rightly_or_doubted(adjustment, entry, lost, sampled, rows):
    weights = [IPTW("A ~ W")] * (adjustment != "formula") + ["w"] * sampled
    weights += [IPCW("W", by="A", time_model="constant")] * lost
    options = {"entry": "start" if entry or rows else None, "ids": "id" if rows else None}
    formula, marginal = ("t ~ 1", True) if adjustment == "IPTW" else ("t ~ W", False)
    data = draw(30_000, entry, lost, sampled, rows)
    res = fit(data, formula, by="A", strata="V", weights=weights or None, **options)
    names = itertools.cycle(ESTIMANDS)
    wrong = 0
    subsets = [None, "V == 1", "W == 0", "A == 1"]
    for plan, subset, first in itertools.product(PLANS, subsets, [False, True][: 1 + entry]):
        name = next(names)
        plans = [plan, {"A": 0}][: 1 + name.endswith(("difference", "ratio"))]
        asked = " and ".join(filter(None, [subset, "start == 0" * first])) or None
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            curve = getattr(res, name)(*plans, times=END, subset=asked)
        truth = ESTIMANDS[name](true_risks(plan, subset), true_risks({"A": 0}, subset))
        right = abs(curve.estimate[0] - truth) <= 4 * curve.bse[0]
        weighted = marginal and any(plans)
        unseen = marginal and (subset == "W == 0" or plan == {"A": on_w})
        unsound = unseen or (entry and not first) or (weighted and (entry or subset == "A == 1"))
        assert right or warned, (name, plan, asked)
        assert unsound or not warned, (name, plan, asked)
        shown = " ".join(str(curve).split())
        assert all(str(warning.message) in shown for warning in warned)
        wrong += not right
    # The design must be able to catch a wrong answer.
    assert wrong or not (marginal or entry)


def test_the_natural_course_under_iptw_is_the_observed_one():
    data = draw(1000, lost=True)
    censoring = IPCW("W + A", time_model="constant")
    res = fit(data, "t ~ 1", by="A", weights=(IPTW("A ~ W"), censoring))
    plain = fit(data, "t ~ 1", by="A", weights=censoring)
    same_curve(res.risk(), plain.risk())
    contrast = res.risk_difference({"A": 1}, None, times=[5, END])
    sides = (r.risk(plan, times=[5, END]).estimate for r, plan in ((res, {"A": 1}), (plain, None)))
    close(contrast.estimate, np.subtract(*sides))
    res = fit(data, "t ~ 1", by="A", weights=IPTW("A ~ W"))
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
)
def test_a_choice_from_elsewhere_is_doubted(choice, doubt):
    for call in (lambda r: r.risk(subset=choice), lambda r: r.risk({"a": choice})):
        with pytest.warns(DataWarning, match=f"{doubt}.* the outcome model lacks"):
            call(fit(DATA))


def test_choices_that_follow_the_models_columns_are_silent():
    data = DATA.assign(band=pd.cut(DATA["x"], [-9, 0, 1, 9], labels=["low", "mid", "high"]))
    res = fit(data, "t ~ a + x + z + g")
    inside = (DATA["x"] > 0) & (DATA["z"] < 1) & (DATA["g"] != "p")
    either = (DATA["a"] == 1) ^ (DATA["g"] == "p")
    for subset in ("band == 'mid'", "x + z > 0", lambda d: d.x * d.z > 0, inside, ~inside, either):
        assert "lacks" not in str(res.risk({"a": 1}, subset=subset))
    for value in (DATA["x"] + 0.2, lambda d: d["x"] * d["a"]):
        assert "lacks" not in str(res.risk({"x": value}))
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
    data = draw(3000, entry=True)
    with pytest.warns(DataWarning, match=r"survived to enter late.*subset=\"start == 0\""):
        fit(data, "t ~ A + W", entry="start").risk_difference("A")
    assert "late" not in str(fit(data, "t ~ A", entry="start").risk_difference("A"))
    res = fit(data, "t ~ A + W", entry="start")
    assert "late" not in str(res.risk(subset=data["start"] == 0)) + str(res.risk(data=KINDS))


def test_ipcw_without_the_treatment():
    data = draw(60_000, lost=True).assign(arm=lambda d: d["A"] == 1)
    truth = true_risks({"A": 1})[-1] - true_risks({"A": 0})[-1]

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
    assert "gaps between" in str(res.risk())


@pytest.mark.parametrize("entry", ["entry", None])
def test_periods_given_as_groups(entry):
    rows = split_rows(DATA)
    for options in ({"groups": "id"}, {"cov_kwds": {"groups": rows["id"]}}):
        with pytest.warns(DataWarning, match="(like one person's |person-)periods.*ids="):
            res = fit(rows, "t ~ a", entry=entry, **options)
        assert "one person's periods" in " ".join(str(res.risk({"a": 1})).split())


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


def test_the_remedy_for_person_periods_and_data_that_only_resemble_them():
    rows = person_periods()
    mended = fit(rows.assign(entry=rows["t"] - 1), ids="id", entry="entry")
    close(mended.params, fit(DATA).params)
    for order in (["t"], ["t", "event"], ["event", "t"], ["site", "t"]):
        close(fit(DATA.sort_values(order)).params, mended.params)


def test_clones_and_families_are_rightly_groups():
    twin = DATA.assign(a=1 - DATA["a"], t=1, event=0)[DATA["t"] > 1]
    clones = pd.concat([DATA, twin]).reset_index(names="id").assign(start=0)
    for entry in ("start", None):
        res = fit(clones, "t ~ x", by="a", groups="id", entry=entry)
        assert "periods" not in str(res.summary())
    for entry in ("entry", None):
        assert "periods" not in str(fit(DATA, groups=DATA.index // 2, entry=entry).summary())


def test_values_far_outside_the_fitted_ones():
    res = fit(DATA)
    with pytest.warns(ExtrapolationWarning, match="plan's 'x' reaches 500, far outside"):
        res.risk({"x": 500})
    with pytest.warns(ExtrapolationWarning, match="In data, 'x' reaches"):
        res.risk({"a": 1}, data=DATA.assign(x=12 * DATA["x"]))
    with pytest.warns(ExtrapolationWarning, match="partial dose for everyone"):
        res.risk({"a": 0.5})
    assert "outside" not in str(res.risk({"x": lambda d: d["x"] + 1}))


@pytest.mark.parametrize(
    ("made", "plan"), [("a * z", "a"), ("x ** 2", "x"), ("x > 0", "x"), ("x * z", "x")]
)
def test_a_column_made_from_a_planned_one(made, plan):
    res = fit(DATA.assign(made=DATA.eval(made)), "t ~ a + x + z + made")
    with pytest.warns(DataWarning, match=f"'made' is tied to '{plan}'"):
        res.risk({plan: 1})
    assert "tied" not in str(res.risk({"a": 1, "x": 1, "z": 1, "made": 1}))


def test_a_last_person_with_the_event_is_left_off_the_curve():
    data = pd.concat([DATA, DATA[:1].assign(t=12, event=1)], ignore_index=True)
    res = fit(data, "t ~ a")
    curve = res.risk_difference("a")
    assert curve.times[-1] == 11 and curve.bse.all() and "curve stops at 11" in str(curve)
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
    assert "risks are too low" in " ".join(str(wide.risk()).split())
    assert "RMST is too long" in " ".join(str(wide.rmst()).split())
    assert "narrower" not in str(narrow.risk()) + str(narrow.rmst())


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
    with pytest.warns(DataWarning, match="IPCW leaves out 'A'"):
        fit(data, "t ~ 1", by="A", weights=IPCW("W")).risk()
    with pytest.warns(DataWarning, match="Only IPTW adjusts for 'W'"):
        fit(data, "t ~ 1", by="A", weights=IPTW("A ~ W")).risk(data=KINDS)


def test_a_subset_that_is_finer_than_the_models_classes():
    res = fit(DATA, "t ~ I(x > 0) + C(f)", by="a")
    with pytest.warns(DataWarning, match="reads 'x', which the outcome model lacks in that detail"):
        res.risk_difference("a", subset="x > 1")
    assert "lacks" not in str(res.risk_difference("a", subset="x <= 0 and f > 1"))


def test_a_handful_of_first_entrants_is_no_remedy():
    data = DATA.assign(entry=(DATA["t"] - 1) * (DATA.index > 3), t=DATA["t"] + (DATA.index > 3))
    data["entry"] += DATA.index > 3
    data.loc[0, ["t", "event"]] = 1, 1
    with pytest.warns(DataWarning, match="survived to enter late") as caught:
        fit(data, entry="entry").risk()
    assert "subset" not in str(caught[0].message)
