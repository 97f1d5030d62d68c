"""The simulated registry, and trials that are fitted to its periods."""

import numpy as np
import pandas as pd
import pytest
from day_by_day import dates
from samples import allow, assert_omits, words

from plogit_sm import IPCW, IPTW, TargetTrial, datasets, records
from plogit_sm.exceptions import DataWarning

TABLES = datasets.simulate_records(1500, seed=3)
CRITERIA = {"In study": "50 > period >= 40", "New user": "consecutive(statin == 0) >= 12"}


def person_periods(tables=TABLES, ties="event"):
    return records.person_periods(
        tables["people"],
        ids="id",
        entry="enrolled",
        exit="left",
        origin="2015-01-01",
        end="2019-12-31",
        treatment={"statin": records.supply(tables["dispensings"], "date", "days_supply", 30)},
        events={"MI": records.first(tables["infarctions"], "date")},
        covariates={"ldl": records.latest(tables["labs"], "date", "ldl", within=365)},
        ties=ties,
    )


def trial(periods):
    return TargetTrial.from_formula(
        "event ~ ldl",
        periods,
        censored="none",
        ids="id",
        start="period",
        treatment="statin",
        eligible=CRITERIA,
        strategies="per-protocol",
        weights=(IPTW("statin ~ ldl"), IPCW("ldl", "lost", "constant")),
        horizon=12,
    ).fit()


def test_the_registry_has_its_traps():
    starts = TABLES["dispensings"].groupby("id", as_index=False)["date"].min()
    assert len(starts.merge(TABLES["infarctions"])) > 30
    prompting = starts.merge(TABLES["labs"])
    assert prompting["ldl"].mean() > TABLES["labs"]["ldl"].mean() + 0.3
    later = prompting.merge(TABLES["labs"], on="id", suffixes=("", "_later"))
    retests = later[(later["date_later"] - later["date"]).dt.days.between(15, 28)]
    assert retests["id"].nunique() > 0.8 * len(prompting)
    assert (retests["ldl"] - retests["ldl_later"]).mean() > 0.7


def test_the_registry_has_no_record_outside_a_persons_time_in_it():
    people = TABLES["people"]
    for name in ("dispensings", "labs", "stays", "infarctions"):
        rows = TABLES[name].merge(people)
        assert ((rows["date"] >= rows["enrolled"]) & ~(rows["date"] > rows["left"])).all()
    assert people["died"].dropna().equals(people["left"][people["died"].notna()])


def test_a_trial_repeats_the_notes_and_knows_the_length_of_a_period():
    periods = person_periods()
    res = trial(periods)
    assert all(f"Records: {note}" in words(res.summary()) for note in periods.attrs["notes"])
    assert "periods of 30 days" in words(res.protocol())

    periods.attrs = {"notes": ["These are the user's own."]}
    plain = trial(periods)
    assert_omits(plain.summary(), "Records: ")
    assert plain.params.equals(res.params)


def test_a_trial_of_periods_on_dask_is_the_trial_in_memory():
    from partitioned import cut, same

    def report(res):
        table_1 = res.baseline_table(columns=["ldl", "sex"], medians=True)
        tables = [res.attrition(), res.risk_table("arm", times=[6, 12]), table_1]
        return [res.params, *tables, str(res.protocol()), sorted(words(res.summary()).split())]

    on_dask = {name: cut(table, len(table) // 2) for name, table in TABLES.items()}
    same(report(trial(person_periods(on_dask))), report(trial(person_periods())))


@pytest.mark.parametrize("entry_spread", [1, 90])
def test_the_first_and_last_periods_have_half_the_starts_and_give_no_warning(entry_spread):
    rng = np.random.default_rng(0)
    n = 20_000
    people = {
        "id": range(n),
        "entry": dates(rng.integers(0, entry_spread, n)),
        "started": dates(rng.geometric(0.003, n) - 60),
        "died": dates(rng.geometric(0.001, n) + entry_spread),
    }
    periods = records.person_periods(
        people,
        ids="id",
        entry="entry",
        end=dates([239])[0],
        treatment={"drug": "started"},
        events={"death": "died"},
        ties="event",
    )
    untreated = periods[periods.groupby("id")["drug"].shift() == 0]
    starts = untreated.groupby("period")["drug"].mean()
    assert starts[7] < 0.7 * starts[6]

    # Postponed changes can give somebody a period after everyone else's last.
    ahead = periods.query("period == 7 and death == 0 and drug == 1")[:1].assign(period=8)
    periods = pd.concat([periods, ahead])

    def model():
        layout = {"ids": "id", "start": "period", "prior_treatment": "prior_treatment"}
        protocol = {"eligible": "previous == 0", "strategies": "itt", "horizon": 1}
        return TargetTrial.from_formula(
            "death ~ 1", periods, treatment="drug", weights=IPTW("drug ~ 1"), **layout, **protocol
        )

    model()
    periods = periods.drop(columns="event")
    with pytest.warns(DataWarning, match="IPTW misses how the treatment changes"):
        model()


@pytest.fixture(scope="module")
def two_events():
    """Give periods whose last is complete on the common grid, but not after a late start."""
    rng = np.random.default_rng(1)
    n = 2000
    rates = {"started": 0.003, "MI": 0.001, "died": 0.001, "left": 0.0005}
    people = {name: dates(rng.geometric(rate, n)) for name, rate in rates.items()}
    return records.person_periods(
        people | {"id": range(n), "entry": dates([0])[0]},
        ids="id",
        entry="entry",
        exit="left",
        end=dates([179])[0],
        treatment={"drug": "started"},
        events={"MI": "MI", "death": "died"},
        ties="event",
    )


def single_trial(periods, formula, **options):
    layout = {"ids": "id", "start": "period", "treatment": "drug", "strategies": "itt"}
    return TargetTrial.from_formula(formula, periods, **layout | options)


@pytest.mark.parametrize("weights", [None, IPCW("1", "lost", "constant")])
def test_the_flow_counts_recorded_losses_and_other_events(two_events, weights):
    model = single_trial(two_events, "MI ~ 1", weights=weights)
    totals = model.flow().sum()
    assert totals["losses"] == two_events["lost"].sum()
    assert totals["other_events"] == two_events["death"].sum()
    assert totals["completed"] == 2000 - two_events[["MI", "death", "lost"]].to_numpy().sum()
    assert "another of the recorded events" in words(model.protocol())
    assert "other_events" not in single_trial(two_events, "event ~ 1", censored="none").flow()


EDITS = {
    "a column dropped": lambda periods: periods.drop(columns="date"),
    "merged": lambda periods: periods.merge(pd.DataFrame({"id": range(2000), "z": 1})),
    "relabelled": lambda periods: periods.assign(
        event=periods["event"].cat.rename_categories({"none": "alive"})
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_the_flow_survives_edits_to_the_periods(two_events, edit):
    flows = [single_trial(data, "MI ~ 1").flow() for data in (EDITS[edit](two_events), two_events)]
    assert flows[0].equals(flows[1])


def test_periods_that_were_put_into_days(two_events):
    in_days = two_events.assign(period=30 * two_events["period"])
    protocol = single_trial(in_days, "MI ~ 1", interval=30).protocol()
    assert "periods of length 30." in words(protocol)


def test_the_column_of_events_needs_its_label_for_no_event(two_events):
    with pytest.raises(ValueError, match='means no event, pass censored="none"'):
        single_trial(two_events, "event ~ 1")


@allow("IPCW leaves out the treatment")
def test_ipcw_without_a_status_warns(two_events):
    with pytest.warns(DataWarning, match='Pass status="lost"'):
        single_trial(two_events, "MI ~ 1", weights=IPCW("1"))


@pytest.mark.parametrize("options", [{"start": "date"}, {"interval": 30}])
def test_each_row_is_one_period(two_events, options):
    with pytest.raises(ValueError, match='Pass start="period" and no interval='):
        single_trial(two_events, "MI ~ 1", **options)


def test_an_expired_covariate_is_refused_and_the_remedy_works():
    def model(within):
        covariates = {
            "ldl": records.latest(TABLES["labs"], "date", "ldl", within=within),
            "recent": records.latest(TABLES["labs"], "date", "ldl", within=90),
        }
        periods = records.person_periods(
            TABLES["people"],
            ids="id",
            entry="enrolled",
            exit="left",
            end="2015-12-31",
            treatment={"drug": records.first(TABLES["dispensings"], "date")},
            events={"death": "died"},
            covariates=covariates,
            ties="event",
        )
        options = {"eligible": "recent.notna()", "weights": IPCW("ldl", "lost", "constant")}
        return single_trial(periods, "death ~ ldl", trials="first", **options)

    with pytest.raises(ValueError, match="'ldl' is missing .* without records.latest's within="):
        model(within=90)
    assert model(within=None).flow()["events"].sum() > 0
