"""Treatment that changes between boundaries: the rule itself, ties, and simulated truths."""

import math

import numpy as np
import pandas as pd
import pytest
from samples import allow, same_curve, words

from plogit_sm import IPCW, IPTW, Strategy, TargetTrial
from plogit_sm.exceptions import DataWarning

WIDTH = 10


def dated_rows(seed, n=300):
    """Start-stop rows of any length, from any entry, with treatment that comes and goes."""
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(n):
        begin = int(rng.integers(-25, 25))
        a = int(rng.random() < 0.2)
        for _ in range(rng.integers(1, 7)):
            end = begin + int(rng.integers(1, 24))
            rows.append(
                {"id": person, "begin": begin, "end": end, "a": a, "x": rng.normal(), "y": 0}
            )
            begin = end
            a = a ^ int(rng.random() < 0.4)
        rows[-1]["y"] = int(rng.random() < 0.5)
    return pd.DataFrame(rows)


def periods_by_hand(rows):
    """Cut one person's rows by the four steps of the manual, a period at a time."""
    rows = rows.to_dict("records")
    entry = rows[0]["begin"]
    settings = [(0, entry)]
    taken = rows[0]["a"] != 0
    for before, row in zip(rows, rows[1:], strict=False):
        if row["a"] != before["a"]:
            nearest = math.floor((row["begin"] - entry) / WIDTH + 0.5)
            settings.append((max(nearest, settings[-1][0] + taken), row["begin"]))
            taken = True
    for (boundary, time), following in zip(settings, [*settings[1:], None], strict=True):
        while boundary < following[0] if following else time < rows[-1]["end"]:
            (row,) = [row for row in rows if row["begin"] <= time < row["end"]]
            last = following is None and time + WIDTH >= rows[-1]["end"]
            yield row | {"begin": entry + boundary * WIDTH, "y": rows[-1]["y"] * last}
            boundary = boundary + 1
            time = time + WIDTH


def long_data(data, formula, **options):
    return TargetTrial.from_formula(
        formula,
        data,
        ids="id",
        start="begin",
        treatment="a",
        interval=WIDTH,
        strategies="per-protocol",
        weights=IPTW("a ~ x"),
        **options,
    ).expand()


@allow("changes too often", "Few people", "IPTW misses", "first row", "start too late")
@pytest.mark.parametrize("seed", range(4))
def test_the_rule_agrees_with_cutting_by_hand(seed):
    rows = dated_rows(seed)
    periods = pd.DataFrame([p for _, one in rows.groupby("id") for p in periods_by_hand(one)])

    options = {"formula": "y ~ x + lag(x) + cumulative(a)", "eligible": "x > -1"}
    shuffled = rows.sample(frac=1, random_state=0)
    order = ["id", "trial", "arm", "time"]
    pd.testing.assert_frame_equal(
        long_data(shuffled, stop="end", **options).sort_values(order, ignore_index=True),
        long_data(periods, **options).sort_values(order, ignore_index=True),
    )


@allow("changes too often", "Few people", "IPTW misses", "first row")
def test_a_change_just_before_a_subsets_cut_is_no_start_at_it():
    """Those who died between the change and the cut are not in the data."""
    rows = dated_rows(0, n=600)
    straddles = (rows["begin"] < 0) & (rows["end"] > 0)
    rows = pd.concat(
        [rows[straddles].assign(end=0, y=0), rows[straddles].assign(begin=0), rows[~straddles]]
    )
    rows = rows.sort_values(["id", "begin"], ignore_index=True)
    rows["before"] = rows.groupby("id")["a"].shift(fill_value=0)

    options = {"formula": "y ~ x + lag(a)", "eligible": "begin >= 0", "stop": "end"}
    pd.testing.assert_frame_equal(
        long_data(rows, subset="begin >= 0", **options),
        long_data(rows.query("begin >= 0"), prior_treatment="before", **options),
    )


def test_crowded_changes_are_counted_and_doubted():
    data = pd.DataFrame({"begin": [0, 8, 11, 0], "end": [8, 11, 40, 40], "a": [0, 1, 0, 0]})
    with pytest.warns(
        DataWarning, match="2 fell inside a period.* 1 went to a later boundary.*shorter"
    ):
        model = TargetTrial.from_formula(
            "y ~ 1",
            data.assign(id=[1, 1, 1, 2], y=[0, 0, 1, 0]),
            ids="id",
            start="begin",
            stop="end",
            treatment="a",
            interval=10,
            eligible="begin >= 0",
            strategies="itt",
        )
    starts = model.expand().query("id == 1").groupby("trial")["arm"].first()
    assert starts.to_dict() == {0: 0, 10: 1, 20: 0, 30: 0, 40: 0}


def surgery(delay, n=12_000):
    """Surgery kills 4% after ``delay`` days, and does nothing else. Also return the truth."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    hazard = 0.0005 * np.exp(0.4 * x)
    natural = rng.geometric(hazard)
    operation = rng.geometric(0.012 * np.exp(0.3 * x)) - 1
    fatal = (operation < natural) & (rng.random(n) < 0.04)
    death = np.where(fatal, np.minimum(natural, operation + delay), natural)
    days = np.minimum(death, 140)
    operation = np.where((operation < natural) & (operation <= days), operation, np.nan)
    data = pd.DataFrame({"x": x, "days": days, "y": death <= 140, "operation": operation})
    return data[days > 0], 0.04 * np.mean((1 - hazard) ** 28)


def surgery_trial(data, interval, **options):
    layout = {"stop": "days", "treated_from": "operation"}
    return TargetTrial.from_formula(
        "y ~ 1",
        data,
        interval=interval,
        eligible="previous == 0",
        trials=range(interval, 57, interval),
        strategies="per-protocol",
        weights=IPTW("treated ~ x"),
        horizon=28,
        **layout | options,
    ).fit()


def errors_from(res, truth):
    curve = res.risk_difference("arm", times=28)
    return abs(curve.estimate[0] - truth) / curve.bse[0]


@pytest.mark.parametrize("interval", [7, 14])
def test_deaths_soon_after_surgery_count_against_it(interval):
    data, truth = surgery(delay=2)
    res = surgery_trial(data, interval)
    assert errors_from(res, truth) < 2.5 < 8 < errors_from(res, 0)
    assert "went to the nearest boundary" in words(res.summary())


def test_ties_say_which_came_first():
    data, truth = surgery(delay=0)
    assert errors_from(surgery_trial(data, 7, ties="treatment"), truth) < 2.5
    with pytest.warns(DataWarning, match='very time of the event.*ties="treatment"'):
        default = surgery_trial(data, 7)
    untreated = data.assign(operation=data["operation"].mask(data["operation"] == data["days"]))
    for same in (surgery_trial(data, 7, ties="event"), surgery_trial(untreated, 7)):
        same_curve(default.risk_difference("arm"), same.risk_difference("arm"))


@pytest.mark.parametrize("ties", ["event", "treatment"])
def test_a_tie_can_be_a_row_of_no_length(ties):
    data = surgery(delay=0, n=2000)[0].reset_index(names="id")
    before = data.assign(begin=0, days=data["operation"], y=False, treated=0)
    after = data.assign(begin=data["operation"].fillna(0), treated=1 * data["operation"].notna())
    rows = pd.concat([before[data["operation"] > 0], after])
    layout = {"ids": "id", "start": "begin", "treatment": "treated", "treated_from": None}
    same_curve(
        surgery_trial(rows, 7, ties=ties, **layout).risk_difference("arm"),
        surgery_trial(data, 7, ties=ties).risk_difference("arm"),
    )


def lung_trial(data, timing):
    columns = "age + sex + perf + stage + deprivation + charlson + emergency"
    return TargetTrial.from_formula(
        "death ~ 1",
        data,
        stop="fup_obs",
        treated_from="timetosurgery",
        interval=1,
        horizon=365,
        strategies={0: Strategy(0), 1: Strategy(1, grace=182, timing=timing)},
        weights=IPTW(f"treated ~ {columns}", time_model="disjoint"),
    ).fit()


@allow("Few people represent the arm 1 after weighting")
def test_observed_timing_on_the_lung_surgery_data(peer_data):
    data = peer_data("lung_surgery")
    res = lung_trial(data, "observed")
    risks = [res.risk({"arm": arm}, times=365).estimate[0] for arm in (1, 0)]
    assert risks == pytest.approx([0.157, 0.302], abs=0.0005)
    with pytest.warns(UserWarning, match='timing="observed"'):
        lung_trial(data, "natural")


def test_observed_timing_finds_the_truth_when_nobody_starts_on_the_last_days():
    rng = np.random.default_rng(0)
    n = 20_000
    days = np.arange(60)
    last_start = 24
    x = rng.normal(size=(n, 1))
    # Nobody starts at a weekend, nor late in the grace period.
    open_days = (days % 7 < 5) & (days <= last_start)
    starting = open_days / (1 + np.exp(3.2 - 0.7 * x))
    treated = (rng.random((n, 60)) < starting).cumsum(axis=1) > 0

    def hazard(on):
        return 0.006 * np.exp(0.6 * x - 1.0 * on)

    died = rng.random((n, 60)) < hazard(treated)
    leaves = rng.geometric(0.004 * np.exp(0.5 * x[:, 0]))
    death_day = np.where(died.any(axis=1), died.argmax(axis=1) + 1, 99)
    stop = np.minimum(np.minimum(death_day, leaves), 60)
    wait = np.where(treated.any(axis=1), treated.argmax(axis=1), 99)
    data = pd.DataFrame({"x": x[:, 0], "stop": stop, "y": death_day == stop})
    res = TargetTrial.from_formula(
        "y ~ 1",
        data.assign(wait=np.where(wait < stop, wait, np.nan)),
        stop="stop",
        treated_from="wait",
        strategies={0: Strategy(0), 1: Strategy(1, grace=30, timing="observed")},
        weights=(IPTW("treated ~ x", time_model="disjoint"), IPCW("x", time_model="constant")),
    ).fit()

    shares = np.array([np.mean(wait[(wait >= j) & (stop > j)] == j) for j in range(last_start + 1)])
    chances = shares * np.cumprod(np.append(1, 1 - shares[:-1]))
    risks = [1 - np.prod(1 - hazard(days >= j), axis=1).mean() for j in range(last_start + 1)]
    curve = res.risk({"arm": 1}, times=60)
    assert abs(curve.estimate[0] - np.average(risks, weights=chances)) < 2.5 * curve.bse[0] < 0.012
