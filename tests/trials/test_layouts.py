"""The same histories, written down in the many ways that people do, give the same trial."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from long_trial import histories
from samples import allow, assert_omits, close, same_curve, words

from plogit_sm import IPCW, IPTW, TargetTrial
from plogit_sm.exceptions import DataWarning

DATA = histories(400)
WEIGHTS = IPTW("a ~ x", time_model="linear"), IPCW("x", status="lost")
LAST = ~DATA["id"].duplicated(keep="last")


def trial(data=DATA, formula="y ~ x", **options):
    defaults = {"ids": "id", "start": "month", "treatment": "a", "eligible": "ok", "horizon": 4}
    defaults |= {"strategies": "per-protocol", "weights": WEIGHTS}
    return TargetTrial.from_formula(formula, data, **defaults | options)


def flow_and_curve(model):
    return model.flow(), model.fit().risk_difference("arm")


@cache
def usual_flow_and_curve():
    return flow_and_curve(trial())


def same_trial(actual, expected=None):
    """Compare a trial with another, by default that of the data as they are."""
    flow, curve = flow_and_curve(expected) if expected else usual_flow_and_curve()
    close(actual.flow(), flow)
    same_curve(actual.fit().risk_difference("arm"), curve)


def summary(model):
    return words(model.fit().summary())


def dated(frequency, first="2019-11-01", **options):
    return pd.date_range(first, periods=8, freq=frequency, **options)


MONTHS = pd.period_range("2019-11", periods=8, freq="M")
CALENDARS = {
    "days": dated("D"),
    "weeks": dated("7D"),
    "four weeks": dated("28D"),
    "months": dated("MS"),
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "mid-month": dated("MS") + pd.Timedelta(days=14),
    "quarters": dated("QS"),
    "years": dated("YS"),
    "zoned months": dated("MS", tz="Europe/Berlin"),
    "zoned days": dated("D", "2020-03-26", tz="Europe/Berlin"),
    "date objects": pd.Index(dated("MS").date),
    **{f"Period {f}": pd.period_range("2019-11", periods=8, freq=f) for f in "DWMQY"},
}


@pytest.mark.parametrize("name", CALENDARS)
def test_consecutive_dates_are_consecutive_periods(name):
    calendar = CALENDARS[name]
    data = DATA.assign(month=calendar[DATA["month"]], end=calendar[DATA["month"] + 1])
    same_trial(trial(data))
    same_trial(trial(data, stop="end"))


BY_MONTH = DATA.assign(month=dated("MS")[DATA["month"]])


@pytest.mark.parametrize("calendar", [MONTHS, dated("MS")], ids=["periods", "dates"])
def test_trials_may_be_chosen_by_date(calendar):
    expected = trial(trials=[2, 3])
    data = DATA.assign(month=calendar[DATA["month"]])
    same_trial(trial(data, trials=calendar[2:4]), expected)
    same_trial(trial(data, trials=["2020-01", "2020-02"]), expected)
    same_trial(trial(data, eligible="ok and '2020-01' <= month < '2020-03'"), expected)


def test_the_summary_says_how_months_are_counted():
    assert "from 0 to 5, in months from 2019-11-01" in summary(trial(BY_MONTH))


def test_a_horizon_in_days_is_refused_for_months():
    with pytest.raises(ValueError, match="counted in months"):
        trial(BY_MONTH, horizon=pd.Timedelta(days=120))


def test_a_missing_month_is_a_gap():
    with pytest.raises(ValueError, match="gaps between the rows"):
        trial(BY_MONTH[DATA["month"] != 2])


def test_a_monthly_visit_may_fall_on_any_day():
    delay = pd.to_timedelta((DATA["id"] * DATA["month"]) % 28, unit="D")
    same_trial(trial(DATA.assign(month=BY_MONTH["month"] + delay)))


def test_one_row_a_person_in_dates():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 90, 600)
    days = rng.integers(1, 200, 600)
    wait = rng.geometric(0.01, 600)
    numbers = pd.DataFrame({"entry": entry - entry.min(), "x": rng.normal(size=600)})
    numbers["exit"] = numbers["entry"] + days
    numbers["since"] = (numbers["entry"] + wait).where(wait < days)
    numbers["y"] = rng.random(600) < 0.5
    dates = numbers.copy()
    for name in ("entry", "exit", "since"):
        dates[name] = pd.Timestamp("2020-02-10") + pd.to_timedelta(numbers[name], unit="D")
    options = {"ids": None, "treatment": None, "start": "entry", "stop": "exit"}
    options |= {"treated_from": "since", "eligible": "previous == 0", "interval": 30}
    options |= {"weights": IPTW("treated ~ x"), "horizon": 90}
    same_trial(trial(dates, **options), trial(numbers, **options))
    with pytest.raises(ValueError, match="all as dates, or all as numbers"):
        trial(dates.assign(since=numbers["since"]), **options)


DAYS = (dated("MS", "2019-01-01") - pd.Timestamp("2019-01-01")).days.to_numpy()
IN_DAYS = DATA.assign(month=DAYS[DATA["month"]], end=DAYS[DATA["month"] + 1])


@pytest.mark.parametrize("interval", [30, 30.4375])
def test_calendar_months_in_days_lose_no_month(interval):
    model = trial(IN_DAYS, stop="end", interval=interval, horizon=4 * interval)
    same_trial(model)
    assert "about one period" in summary(model)


@allow("IPTW misses", "is already", "Few people", "changes too often")
def test_rows_that_are_not_periods_are_not_misread_in_silence():
    rows = DATA.assign(end=DATA["month"] + 1)
    assert "No period of length 2 begins in" in summary(trial(rows, stop="end", interval=2))
    quarters = DATA.assign(month=3 * DATA["month"], end=3 * DATA["month"] + 3)
    with pytest.warns(DataWarning, match="start within a row.*Pass interval=3,"):
        trial(quarters, stop="end", horizon=12)
    same_trial(trial(quarters, stop="end", interval=3, horizon=12))


def test_months_written_as_yyyymm_get_a_remedy_that_works():
    numbered = DATA.assign(month=MONTHS.strftime("%Y%m").astype(int)[DATA["month"]])
    with pytest.raises(ValueError, match=r'YYYYMM.*astype\(str\), format="%Y%m"'):
        trial(numbered)
    digits = numbered["month"].astype(int).astype(str)
    same_trial(trial(numbered.assign(month=pd.to_datetime(digits, format="%Y%m"))))


def test_months_counted_in_days_get_a_remedy():
    with pytest.raises(ValueError, match="calendar months, counted in days"):
        trial(IN_DAYS)


def test_weeks_counted_in_days_get_a_remedy():
    with pytest.raises(ValueError, match="Pass that as interval="):
        trial(DATA.assign(month=7 * DATA["month"]))


def test_inclusive_last_days_get_a_remedy():
    months = dated("MS")
    inclusive = DATA.assign(month=months[DATA["month"]], end=months[DATA["month"] + 1])
    with pytest.raises(ValueError, match="add one to it"):
        trial(inclusive.assign(end=inclusive["end"] - pd.Timedelta(days=1)), stop="end")


def test_negative_periods():
    model = trial(DATA.assign(month=DATA["month"] - 3), "y ~ x + trial", trials=range(-3, 2))
    same_trial(model, trial(DATA, "y ~ x + trial", trials=range(5)))
    assert model.expand()["trial"].min() == -3


def padded(data):
    grid = pd.MultiIndex.from_product([data["id"].unique(), range(7)], names=["id", "month"])
    return data.set_index(["id", "month"]).reindex(grid).reset_index()


def test_blank_rows_before_entry_and_after_exit():
    rows = padded(DATA)
    same_trial(trial(rows))
    same_trial(trial(rows, subset="a.notna()"))
    same_trial(trial(rows, subset="v == 1"), trial(subset="v == 1"))
    assert f"Left out {len(rows) - len(DATA):,} rows without an outcome" in summary(trial(rows))
    carried = rows.assign(**rows.groupby("id")[["a", "x", "lost"]].ffill())
    same_trial(trial(carried[carried["month"] < 6]))


def test_a_loss_marked_in_a_row_that_is_otherwise_blank():
    rows = padded(DATA)
    rows["lost"] = rows.groupby("id")["lost"].shift().fillna(0)
    same_trial(trial(rows))


BLANK = DATA.assign(y=DATA["y"].mask(DATA["lost"] == 1))


@allow("no weights correct for")
def test_the_period_of_a_blank_outcome_is_not_at_risk():
    model = trial(BLANK, weights=None)
    columns = ["id", "trial", "arm", "time", "y"]
    without = trial(DATA[DATA["lost"] == 0], weights=None).expand()
    pd.testing.assert_frame_equal(model.expand()[columns], without[columns])
    flow = trial(BLANK).flow()
    assert flow["losses"].tolist() == trial().flow()["losses"].tolist()
    same_trial(trial(padded(BLANK)), trial(BLANK))


def test_losses_before_and_after_the_event_are_weighted_apart():
    rng = np.random.default_rng(0)
    sick = rng.random((30_000, 3)) < 0.4
    early = rng.random(sick.shape) < np.where(sick, 0.4, 0.05)
    event = ~early & (rng.random(sick.shape) < np.where(sick, 0.3, 0.05))
    late = ~early & ~event & (rng.random(sick.shape) < np.where(sick, 0.05, 0.2))
    leaves = early | event | late
    person, month = np.nonzero(leaves.cumsum(axis=1) == leaves)
    columns = {"sick": sick, "y": np.where(early, np.nan, event), "lost": early | late}
    data = pd.DataFrame({name: values[person, month] for name, values in columns.items()})
    data = data.assign(id=person, month=month, a=person % 2)
    for status in ("lost", None):
        options = {"weights": IPCW("sick", status), "eligible": None, "strategies": "itt"}
        res = trial(data, "y ~ 1", **options).fit()
        assert list(res.weight_models) == ["IPCW", "IPCW, outcome blank"]
        curve = res.risk({"arm": 1}, times=[1, 3])
        assert (np.abs(curve.estimate - [0.15, 1 - 0.85**3]) < 3 * curve.bse).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(y=DATA["y"].replace(0, np.nan)), {}, r"is missing in.*fillna\(0\)"),
        (DATA.assign(y=DATA["y"].mask(LAST & (DATA["y"] == 0))), {}, "nobody is left at the end"),
        (BLANK.assign(lost=0), {}, "does not mark as a loss"),
        (DATA.assign(a=DATA["a"].mask(DATA["month"] == 2)), {}, "'a' is missing for ids"),
        (DATA.assign(lost=1 - DATA["lost"]), {}, 'status="lost == 0"'),
        (DATA, {"treatment": "drug"}, "They have 'id'(?!.*'arm')"),
    ],
    ids=[
        "blank for no event",
        "blank at every exit",
        "blank but not lost",
        "blank treatment",
        "loss reversed",
        "no such column",
    ],
)
def test_blanks_that_are_no_loss_and_other_errors(data, options, message):
    with pytest.raises(ValueError, match=message):
        trial(data, **options)


@pytest.mark.parametrize("eligible", ["ok", "ok == 1", "ok and x > -5"])
def test_a_blank_flag_is_never_to_be_filled_forward(eligible):
    data = DATA.assign(ok=(1.0 * DATA["ok"]).replace(0, np.nan))
    with pytest.raises(ValueError, match=r"'ok' is missing.*fillna\(0\)") as refusal:
        trial(data, eligible=eligible)
    assert_omits(refusal.value, "ffill")
    same_trial(trial(data.fillna({"ok": 0}), eligible=eligible))


def test_a_categorical_flag():
    for flags in (DATA["ok"], 1 * DATA["ok"]):
        same_trial(trial(DATA.assign(ok=flags.astype("category"))))


def test_intention_to_treat_needs_no_later_treatment():
    options = {"eligible": None, "strategies": "itt", "weights": (IPTW("a ~ x"), WEIGHTS[1])}
    at_baseline = DATA.assign(a=DATA["a"].mask(DATA["id"].duplicated()))
    same_trial(trial(at_baseline, **options), trial(**options))


def test_a_death_on_a_row_of_no_length_is_kept():
    rows = DATA.assign(end=DATA["month"] + 1)
    deaths = rows[rows["y"] == 1].assign(month=lambda d: d["end"], x=9.0)
    data = pd.concat([rows.assign(y=0), deaths])
    same_trial(trial(data, stop="end"))
    with pytest.warns(DataWarning, match="subset drops .* events on rows of no length"):
        trial(
            pd.concat([data[data["id"] % 2 == 0], rows[rows["id"] % 2 == 1]]),
            stop="end",
            subset="end > month",
        )


def test_unused_columns_may_have_a_trials_own_names():
    data = DATA.assign(arm="A", trial=DATA["v"], time=7)
    same_trial(trial(data))
    same_trial(trial(data, subset="trial == 1"), trial(subset="v == 1"))
    same_trial(trial(DATA.rename(columns={"month": "time"}), start="time"))
    assert list(data.columns[-3:]) == ["arm", "trial", "time"]


SUSTAINED = DATA.assign(a=DATA.groupby("id")["a"].cummax())
SINCE = SUSTAINED["month"].where(SUSTAINED["a"] == 1).groupby(DATA["id"]).transform("min")
FROM_TIME = {"treatment": None, "treated_from": "since", "eligible": "previous == 0"}
FROM_TIME["weights"] = IPTW("treated ~ x")
FROM_COLUMN = {"eligible": "previous == 0", "weights": IPTW("a ~ x")}


@pytest.mark.parametrize("name", ["mid-month", "month ends", "zoned days", "Period M"])
def test_a_date_of_treatment_that_is_a_rows_own(name):
    calendar = CALENDARS[name]
    since = pd.Series(calendar[SINCE.fillna(0).astype(int)]).where(SINCE.notna())
    data = DATA.assign(month=calendar[DATA["month"]], since=since)
    if name == "zoned days":
        data["since"] = since.dt.tz_convert("UTC")
    same_trial(trial(data, **FROM_TIME), trial(SUSTAINED, **FROM_COLUMN))


def test_padding_with_a_time_of_treatment():
    same_trial(
        trial(padded(DATA.assign(since=SINCE)), **FROM_TIME), trial(SUSTAINED, **FROM_COLUMN)
    )


def test_a_loss_row_that_has_only_baseline_covariates():
    rows = padded(DATA)
    rows["lost"] = rows.groupby("id")["lost"].shift().fillna(0)
    rows["v"] = rows.groupby("id")["v"].transform("max")
    weights = IPTW("a ~ x"), IPCW("v", "lost")
    same_trial(trial(rows, weights=weights), trial(weights=weights))


def test_periods_in_conditions_files_and_times():
    data = DATA.assign(month=MONTHS[DATA["month"]])
    expected = trial(subset="month >= 2")
    for cut in ("month >= '2020-01'", "month >= pd.Period('2020-01')", "month.dt.year == 2020"):
        same_trial(trial(data, subset=cut), expected)
    res = pickle.loads(pickle.dumps(trial(data, eligible="ok and month != '2019-12'").fit()))
    assert res.model._analysis.rows_in_memory.cohort.frame["month"].dtype == "period[M]"
    assert 1 not in res.expand()["trial"].unique()
    for ask in (res.balance, lambda time: res.risk({"arm": 1}, times=time)):
        with pytest.raises(ValueError, match="counted in months"):
            ask(pd.Timedelta(days=3))


@allow("first row", "IPTW misses", "Few people", "start too late")
@pytest.mark.parametrize("subset", ["end <= 4", "end > 2", "month < 3"])
def test_a_subset_that_cuts_through_long_rows(subset):
    rows = SUSTAINED.assign(end=DATA["month"] + 1)
    spells = rows.groupby(["id", "a"]).agg({"month": "min", "end": "max", "y": "max", "v": "max"})
    options = {"stop": "end", "eligible": "previous == 0", "weights": IPTW("a ~ v")}
    with pytest.warns(DataWarning, match="lies in the time that it keeps.*Split the rows"):
        trial(spells.reset_index(), "y ~ v", subset=subset, **options)
    trial(rows, "y ~ v", subset=subset, **options)


@allow("IPTW misses", "calendar months")
def test_rows_that_are_all_shorter_than_a_period_are_not_stretched():
    rows = DATA.assign(month=28 * DATA["month"], end=28 * DATA["month"] + 28)
    assert_omits(summary(trial(rows, stop="end", interval=30, horizon=120)), "about one period")
