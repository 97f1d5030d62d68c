"""The rules by which records become person-periods."""

import numpy as np
import pandas as pd
import pytest
from day_by_day import (
    dates,
    day_of,
    make_periods,
    random_registry,
    reference_periods,
    same_periods,
)
from samples import close

from plogit_sm import IPTW, TargetTrial, records
from plogit_sm.exceptions import DataWarning

crowded = pytest.mark.filterwarnings("ignore:.*changes too often")


@crowded
@pytest.mark.parametrize("seed", range(40))
def test_equals_a_walk_through_each_persons_days(seed):
    tables, options = random_registry(seed)
    same_periods(make_periods(tables, options), reference_periods(tables, options))


@crowded
@pytest.mark.parametrize("seed", range(25))
def test_later_records_never_change_a_periods_covariates(seed):
    tables, options = random_registry(seed, n=80)
    before = make_periods(tables, options)
    rng = np.random.default_rng(seed)

    # Choose one period of each person, and disturb all that is dated after its last day.
    following = before.groupby("id")["date"].shift(-1)
    full_length = before["date"] + pd.Timedelta(days=options["interval"])
    chosen = before.assign(next_day=following.fillna(full_length))
    chosen = chosen.sample(frac=1, random_state=seed).drop_duplicates("id")
    next_day = chosen.set_index("id")["next_day"]
    disturbed = {"people": tables["people"]}
    for name in ("fills", "labs", "infarctions"):
        table = tables[name].copy()
        is_later = table["date"] >= next_day.reindex(table["id"]).to_numpy()
        table.loc[is_later, "date"] += pd.to_timedelta(rng.integers(0, 9, is_later.sum()), "D")
        for column in {"ldl", "days"} & set(table):
            table.loc[is_later, column] += 3
        if name == "fills":
            table["drug"] = np.where(table["date"].dt.day % 4, "a", "b")
        disturbed[name] = table[~is_later | (rng.random(len(table)) < 0.5)]
    after = make_periods(disturbed, options)

    # A period that was the last may be absorbed by a change that has been moved next to it.
    columns = ["id", "period", "date", "taken", "ldl", "tests", "years"]
    matched = chosen[["id", "period", "date"]].merge(after[columns])
    assert len(matched) >= 0.8 * len(chosen)
    same_periods(matched, matched[["id", "period"]].merge(before[columns]))
    assert not after.equals(before)


@crowded
def test_the_size_of_a_chunk_does_not_matter(monkeypatch):
    tables, options = random_registry(0)
    whole = make_periods(tables, options)
    monkeypatch.setattr("plogit_sm._records.frame._PERIODS_IN_CHUNK", 7)
    assert make_periods(tables, options).equals(whole)


def one_person(fills=(), labs=(), *, event=None, entry=0, left=None, supply=None, **options):
    """Make the periods of someone with some (day, supply) and (day, LDL) records."""

    def table(pairs, column):
        days, values = zip(*pairs, strict=True) if pairs else ((), ())
        return pd.DataFrame({"id": [1] * len(days), "date": dates(days), column: values})

    people = pd.DataFrame(
        {"id": [1], "entry": dates([entry]), "left": dates([left]), "died": dates([event])}
    )
    return records.person_periods(
        people,
        **{"ids": "id", "entry": "entry", "exit": "left", "origin": "2020-01-01"}
        | {"end": dates([179])[0], "events": {"death": "died"}}
        | options,
        treatment={"drug": records.supply(table(fills, "days"), "date", "days", **supply or {})},
        covariates={"ldl": records.latest(table(labs, "ldl"), "date", "ldl")},
    )


def first_days(periods):
    return [day_of(date) for date in periods["date"]]


def test_a_change_begins_its_period_and_sets_the_clock_of_later_ones():
    periods = one_person([(68, 500)], event=100)
    assert first_days(periods) == [0, 30, 68, 98]
    assert periods["drug"].tolist() == [0, 0, 1, 1]
    assert periods["death"].tolist() == [0, 0, 0, 1]


def test_only_a_period_that_begins_with_a_change_reads_its_first_day():
    periods = one_person([(60, 500)], labs=[(29, 1.0), (30, 2.0), (60, 3.0), (90, 4.0)])
    close(periods["ldl"], [np.nan, 1, 3, 3, 4, 4])


@pytest.mark.parametrize(
    ("supply", "treated_days"),
    [({}, 20), ({"stockpile": False}, 15), ({"gap": 4}, 24), ({"gap": 4, "stockpile": False}, 19)],
)
def test_the_gap_follows_the_supply_whether_or_not_a_refill_does(supply, treated_days):
    periods = one_person([(10, 10), (15, 10)], interval=1, supply=supply)
    assert periods.query("drug == 1")["period"].tolist() == list(range(10, 10 + treated_days))


def test_a_prescription_on_the_day_of_the_event_warns_unless_its_order_is_given():
    with pytest.warns(DataWarning, match="1 person the treatment changes at the very time"):
        by_default = one_person([(40, 30)], event=40)
    assert by_default.equals(one_person([(40, 30)], event=40, ties="event"))
    assert by_default["drug"].tolist() == [0, 0]
    treated_first = one_person([(40, 30)], event=40, ties="treatment")
    assert treated_first["drug"].tolist() == [0, 1]
    assert first_days(treated_first) == [0, 40]


def test_treatment_from_before_the_first_period_is_prior_treatment():
    periods = one_person([(-32, 500)], entry=-50)
    assert periods["period"].tolist()[:2] == [-1, 0]
    assert first_days(periods)[0] == -30
    assert (periods["prior_treatment"] == 1).all()


@pytest.mark.parametrize(
    ("left", "lost"), [(59, [0, 1]), (60, [0, 0, 1]), (179, [0] * 6), (None, [0] * 6)]
)
def test_a_loss_is_an_exit_before_the_end(left, lost):
    assert one_person(left=left)["lost"].tolist() == lost


def test_an_event_in_a_period_that_the_end_cuts_short_is_counted_in_a_note():
    periods = one_person(event=95, end=dates([100])[0])
    assert periods["death"].tolist() == [0, 0, 0]
    assert periods.attrs["notes"] == [
        "Left out 1 event in a last period that the end of the study cuts short."
    ]


def test_an_event_after_exit_is_counted_in_a_note():
    periods = one_person(event=41, left=40)
    assert periods["event"].tolist() == ["none", "none"]
    assert "For 1 person, 'death' is dated after their exit" in periods.attrs["notes"][0]


def test_a_death_before_entry_warns():
    with pytest.warns(DataWarning, match=r"1 person \(ids 1\), the date of 'death' is before"):
        one_person(event=-5)


@crowded
def test_periods_that_run_ahead_of_the_calendar_keep_their_event():
    periods = one_person([(day, 30) for day in range(0, 140, 31)], event=140)
    assert periods["period"].iloc[-1] == 8
    assert periods["death"].iloc[-1] == 1


def test_entry_on_the_day_of_the_first_dispensing_warns():
    with pytest.warns(DataWarning, match="1 of 1 people.*not the index date"):
        one_person([(5, 500)], entry=5)
    assert one_person([(5, 500)], entry=-30)["prior_treatment"][0] == 0


def test_too_many_changes_warn_and_a_gap_is_the_remedy():
    fills = [(day, 30) for day in range(0, 170, 32)]
    with pytest.warns(DataWarning, match=r"changes too often.*supply\(gap=\)"):
        one_person(fills)
    assert one_person(fills, supply={"gap": 7})["drug"].all()


PEOPLE = pd.DataFrame(
    {
        "id": [1, 2],
        "entry": dates([0, 10]),
        "left": dates([95, 130]),
        "operated": dates([31, None]),
        "sex": ["f", "m"],
    }
)


def test_the_calendar_runs_by_default_from_the_first_entry_to_the_last_exit():
    periods = records.person_periods(PEOPLE, ids="id", entry="entry", exit="left")
    assert periods.groupby("id")["period"].agg(list).tolist() == [[0, 1, 2, 3], [1, 2, 3]]
    assert periods.groupby("id")["lost"].sum().tolist() == [1, 0]


def test_a_column_of_dates_is_a_treatment_and_is_not_copied():
    periods = records.person_periods(
        PEOPLE, ids="id", entry="entry", exit="left", treatment={"surgery": "operated"}
    )
    assert periods["surgery"].tolist() == [0, 1, 1, 1, 0, 0, 0]
    made = ["id", "period", "date", "surgery", "event", "lost", "prior_treatment"]
    assert periods.columns.tolist() == [*made, "entry", "sex"]


def test_any_source_can_be_a_covariate():
    fills = {"id": [1, 1], "date": dates([30, 80]), "days": [30, 30], "drug": ["b", "a"]}
    covariates = {
        "covered": records.supply(fills, "date", "days"),
        "which": records.supply(fills, "date", "days", drug="drug"),
        "ever": records.first(fills, "date"),
        "last": records.latest(fills, "date", "drug", within=10),
        "had_surgery": "operated",
    }
    periods = records.person_periods(
        PEOPLE[:1], ids="id", entry="entry", end=dates([119])[0], covariates=covariates
    )
    assert periods["covered"].tolist() == [0, 0, 1, 1]
    assert periods["which"].tolist() == ["none", "none", "b", "a"]
    assert periods["which"].cat.categories.tolist() == ["none", "a", "b"]
    assert periods["ever"].tolist() == [0, 0, 1, 1]
    assert periods["last"].cat.codes.tolist() == [-1, -1, -1, 0]
    assert periods["had_surgery"].tolist() == [0, 0, 1, 1]


def test_a_covariate_from_the_treatments_own_records_warns():
    fills = pd.DataFrame({"id": [1], "date": dates([30])})
    with pytest.warns(DataWarning, match=r"'fills' reads the same records.*cumulative\(drug\)"):
        records.person_periods(
            PEOPLE,
            ids="id",
            entry="entry",
            exit="left",
            treatment={"drug": records.first(fills, "date")},
            covariates={"fills": records.count(fills, "date")},
        )


def test_a_trial_of_the_periods_equals_one_that_cuts_the_histories_itself():
    rng = np.random.default_rng(0)
    n = 600
    wait = np.where(rng.random(n) < 0.6, rng.integers(0, 120, n), np.nan)
    last_day = np.minimum(rng.geometric(0.004, n) - 1, 299)
    people = pd.DataFrame({"id": range(n), "x": rng.normal(size=n), "death": 1 * (last_day < 299)})
    people["wait"] = np.where(wait <= last_day, wait, np.nan)
    protocol = {"strategies": "per-protocol", "eligible": "previous == 0", "ids": "id"}
    protocol["weights"] = IPTW("treated ~ x", time_model="disjoint")

    cut_by_trial = TargetTrial.from_formula(
        "death ~ x",
        people.assign(days=last_day + 1),
        stop="days",
        treated_from="wait",
        interval=30,
        trials=[0, 30, 60],
        horizon=150,
        **protocol,
    ).fit()
    dated = people[["id", "x"]].assign(
        entry=dates([0])[0],
        operated=dates(people["wait"]),
        died=dates(np.where(people["death"], last_day, np.nan)),
    )
    periods = records.person_periods(
        dated,
        ids="id",
        entry="entry",
        end=dates([299])[0],
        treatment={"treated": "operated"},
        events={"death": "died"},
        ties="treatment",
    )
    from_records = TargetTrial.from_formula(
        "death ~ x",
        periods,
        start="period",
        treatment="treated",
        prior_treatment="prior_treatment",
        trials=[0, 1, 2],
        horizon=5,
        **protocol,
    ).fit()
    curves = [res.risk_difference("arm") for res in (from_records, cut_by_trial)]
    close(curves[0].estimate, curves[1].estimate)
    close(curves[0].cov(), curves[1].cov())
