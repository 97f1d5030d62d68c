"""Tables as registries really deliver them: each is read rightly, or refused with a remedy."""

import datetime

import numpy as np
import pandas as pd
import pytest
from day_by_day import dates, make_periods, random_registry, same_periods
from samples import words

from plogit_sm import _progress, records
from plogit_sm.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*changes too often")

TABLES, OPTIONS = random_registry(1)
OPTIONS |= {"treatment": "drugs", "interval": 10, "within": 9, "stockpile": True}


def periods(**tables):
    return make_periods(TABLES | tables, OPTIONS)


def notes(frame):
    return words(" ".join(frame.attrs["notes"]))


def assert_unchanged(**tables):
    """Check that other forms of some tables give the same periods, and return those."""
    made = periods(**tables)
    copied = ["id", "enrolled", "diagnosed"]
    same_periods(made.drop(columns=copied), periods().drop(columns=copied))
    return made


def with_dates_as(convert):
    return {
        name: table.assign(
            **{
                column: convert(table[column])
                for column in table
                if table[column].dtype.kind == "M"
            }
        )
        for name, table in TABLES.items()
    }


def late_in_the_day(column, zone):
    return (column + pd.Timedelta(hours=23.5)).dt.tz_localize(zone)


def as_text(column, form):
    return column.dt.strftime(form).astype(object).where(column.notna(), None)


DATE_FORMS = {
    "seconds": lambda column: column.astype("datetime64[s]"),
    "times of day": lambda column: late_in_the_day(column, None),
    "zoned": lambda column: late_in_the_day(column, "America/New_York"),
    "date objects": lambda column: column.dt.date,
    "zoned objects": lambda column: late_in_the_day(column, "Europe/Berlin").astype(object),
    "ISO text": lambda column: as_text(column, "%Y-%m-%d"),
    "compact text": lambda column: as_text(column, "%Y%m%d"),
    "padded text with blanks": lambda column: as_text(column, " %Y/%m/%d ").fillna(""),
    "categorical text": lambda column: as_text(column, "%Y-%m-%d").astype("category"),
    "text with offsets": lambda column: as_text(
        late_in_the_day(column, "America/New_York"), "%Y-%m-%dT%H:%M:%S%z"
    ),
}


@pytest.mark.parametrize("form", DATE_FORMS)
def test_every_form_of_date_gives_the_same_periods(form):
    assert_unchanged(**with_dates_as(DATE_FORMS[form]))


@pytest.mark.parametrize("write", [lambda column: column, lambda column: column.astype(str)])
def test_zoned_dates_are_read_on_the_calendar_of_entry(write):
    tables = with_dates_as(DATE_FORMS["zoned"])
    tables["labs"]["date"] = write(tables["labs"]["date"].dt.tz_convert("UTC"))
    assert_unchanged(**tables)


def test_an_exit_in_the_year_9999_is_no_exit():
    people = TABLES["people"]
    assert_unchanged(people=people.assign(left=as_text(people["left"], "%F").fillna("9999-12-31")))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y"])
def test_ambiguous_text_is_refused_and_the_remedy_works(form):
    labs = TABLES["labs"].assign(date=as_text(TABLES["labs"]["date"], form))
    message = r"table for 'ldl', 'date' has text such as .* rows \(index .*pd.to_datetime"
    with pytest.raises(ValueError, match=message):
        periods(labs=labs)
    assert_unchanged(labs=labs.assign(date=pd.to_datetime(labs["date"], format=form)))


def test_an_impossible_date_is_refused():
    people = TABLES["people"].assign(died=as_text(TABLES["people"]["died"], "%F"))
    people.loc[3, "died"] = "2020-02-30"
    with pytest.raises(ValueError, match=r"people, 'died' .*'2020-02-30', in 1 row \(index 3\)"):
        periods(people=people)


def test_dates_held_as_numbers_are_refused():
    labs = TABLES["labs"].assign(date=as_text(TABLES["labs"]["date"], "%Y%m%d").astype(int))
    with pytest.raises(ValueError, match=r"must hold dates.*astype\(str\)"):
        periods(labs=labs)
    assert_unchanged(labs=labs.assign(date=pd.to_datetime(labs["date"].astype(str))))


def test_a_missing_date_is_refused_unless_it_is_a_strangers():
    undated = pd.DataFrame({"id": [1, 999], "date": dates([None, None])}, index=[70, 71])
    infarctions = pd.concat([TABLES["infarctions"], undated])
    with pytest.raises(ValueError, match=r"table for 'MI', 'date' is missing in 1 row \(index 70"):
        periods(infarctions=infarctions)
    assert_unchanged(infarctions=infarctions.dropna(subset="date"))
    assert_unchanged(infarctions=infarctions.drop(index=70))


@pytest.mark.parametrize("dates_as", ["seconds", "zoned", "date objects"])
def test_polars_frames(dates_as):
    polars = pytest.importorskip("polars")
    tables = with_dates_as(DATE_FORMS[dates_as])
    assert_unchanged(**{name: polars.from_pandas(table) for name, table in tables.items()})


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_columns(backend):
    pytest.importorskip("pyarrow")
    assert_unchanged(
        **{name: table.convert_dtypes(dtype_backend=backend) for name, table in TABLES.items()}
    )


def test_the_order_of_rows_and_their_index_do_not_matter():
    shuffled = {name: table.sample(frac=1, random_state=0) for name, table in TABLES.items()}
    assert periods(**shuffled).equals(periods())
    assert periods(**{name: t.set_index("id") for name, t in shuffled.items()}).equals(periods())


def test_the_tables_are_not_changed():
    copies = {name: table.copy(deep=True) for name, table in TABLES.items()}
    made = periods(**copies)
    made.loc[0, "enrolled"] = pd.Timestamp("1999-01-01")
    assert all(copies[name].equals(table) for name, table in TABLES.items())


def test_duplicates_count_once_and_are_noted():
    made = assert_unchanged(**{name: pd.concat([table] * 2) for name, table in TABLES.items()})
    assert "Left out 25 duplicates from people" in notes(made)
    labs = TABLES["labs"].query("id < 25")
    n_duplicates = 2 * len(labs) - len(labs.drop_duplicates())
    assert f"Left out {n_duplicates} duplicates from the table for 'ldl'" in notes(made)


def test_rows_that_differ_in_any_column_are_not_duplicates():
    labs = TABLES["labs"].drop_duplicates()
    twice = pd.concat([labs.assign(notes=[[copy]] * len(labs)) for copy in (1, 2)])
    assert periods(labs=twice)["tests"].equals(2 * periods()["tests"])


def test_a_person_with_two_different_rows_is_refused():
    people = TABLES["people"]
    again = people[:1].assign(enrolled=dates([-99]))
    with pytest.raises(ValueError, match=f"ids {people['id'][0]} have several rows that differ"):
        periods(people=pd.concat([people, again]))


def test_exit_before_entry_is_refused():
    people = TABLES["people"].copy()
    people.loc[4, "left"] = people.loc[4, "enrolled"] - pd.Timedelta(days=1)
    with pytest.raises(ValueError, match=r"'left' is before 'enrolled' in 1 row \(index 4\)"):
        periods(people=people)


@pytest.mark.parametrize("column", ["id", "enrolled"])
def test_a_person_needs_an_id_and_an_entry(column):
    people = TABLES["people"]
    with pytest.raises(ValueError, match=rf"'{column}' is missing in 1 row \(index 2\)"):
        periods(people=people.assign(**{column: people[column].mask(people.index == 2)}))


ID_FORMS = {
    "floats": lambda ids: ids.astype(float),
    "text": lambda ids: ids.astype(str),
    "leading zeros": lambda ids: ids.astype(str).str.zfill(5),
    "bytes": lambda ids: ids.astype(str).map(str.encode),
    "categorical": lambda ids: ids.astype("category"),
    "mixed": lambda ids: ids.astype(object).where(ids % 2 == 0, ids.astype(str)),
}


@pytest.mark.parametrize("form", ID_FORMS)
def test_ids_match_across_types(form):
    assert_unchanged(labs=TABLES["labs"].assign(id=ID_FORMS[form](TABLES["labs"]["id"])))


def test_numbers_match_people_whose_ids_are_text():
    people = TABLES["people"].assign(id=ID_FORMS["leading zeros"](TABLES["people"]["id"]))
    made = assert_unchanged(people=people)
    assert made["id"][0] == "00000"
    assert "In the table for 'ldl', text was matched to the number that it spells" in notes(made)


def test_large_ids_keep_their_digits():
    tables = {name: table.assign(id=table["id"] + 2**60) for name, table in TABLES.items()}
    assert_unchanged(**tables | {"labs": tables["labs"].astype({"id": str})})
    with pytest.raises(ValueError, match="floats too large to be exact"):
        periods(**tables | {"labs": tables["labs"].astype({"id": float})})


def test_texts_that_nearly_match_are_refused_and_the_remedy_works():
    tables = {
        name: table.assign(id=table["id"].map("P{:02}".format)) for name, table in TABLES.items()
    }
    labs = tables["labs"].replace({"id": {"P07": "p07 "}})
    with pytest.raises(ValueError, match="'p07 ' are not in people, but look like its 'P07'"):
        periods(**tables | {"labs": labs})
    assert_unchanged(**tables | {"labs": labs.assign(id=labs["id"].str.strip().str.upper())})


def test_records_of_strangers_are_counted():
    n_unknown = (TABLES["labs"]["id"] >= 25).sum()
    assert f"Left out {n_unknown} records of the table for 'ldl', whose id" in notes(periods())


def test_a_table_that_matches_nobody_is_not_silent():
    labs = TABLES["labs"]
    with pytest.warns(DataWarning, match="No record of the table for 'ldl' belongs to anyone"):
        periods(labs=labs.assign(id=labs["id"] + 1000))
    with pytest.raises(ValueError, match="One table has text, and the other numbers"):
        periods(labs=labs.assign(id=labs["id"].map("P{}".format)))


def test_people_with_no_records():
    empty = {name: TABLES[name][:0] for name in ("fills", "labs", "infarctions")}
    made = periods(**empty)
    assert (made["taken"] == "none").all()
    assert made["ldl"].isna().all()
    assert not made[["tests", "MI"]].to_numpy().any()


def one_value(values, hours=(0, 0)):
    """Return the covariate that two results of one day give."""
    people = {"id": [1], "entry": dates([0])}
    labs = {"id": [1, 1], "date": dates([-1, -1]) + pd.to_timedelta(hours, "h"), "x": values}
    covariates = {"x": records.latest(labs, "date", "x")}
    made = records.person_periods(
        people, ids="id", entry="entry", end="2020-01-30", covariates=covariates
    )
    return made["x"][0], notes(made)


def test_results_of_one_day_are_averaged_unless_their_times_order_them():
    value, said = one_value([3, 4])
    assert value == 3.5
    assert "different values of 'x' at the same time on 1 day. Their mean is used" in said
    assert one_value([3, 4], hours=(15, 9)) == (3, "")
    assert one_value(["never", "current"], hours=(9, 15)) == ("current", "")


@pytest.mark.parametrize("values", [["never", "current"], [True, False], pd.Categorical([1, 2])])
def test_labels_of_one_day_must_agree(values):
    with pytest.raises(ValueError, match=r"2 rows \(index 0, 1\). They are not numbers"):
        one_value(values)


def test_blank_text_is_a_missing_result():
    value, said = one_value(["never", " "], hours=(9, 15))
    assert value == "never"
    assert "Left out 1 record of the table for 'x', in which 'x' is missing" in said


def test_numbers_held_as_text_are_refused_unless_they_are_codes():
    labs = TABLES["labs"].dropna().astype({"ldl": str})
    labs.loc[1, "ldl"] = "<0.5"
    with pytest.raises(ValueError, match="'ldl' holds numbers as text, such as '<0.5'"):
        periods(labs=labs)
    with pytest.raises(ValueError, match="holds numbers as text, such as '3,5', '4,1'"):
        one_value(["3,5", "4,1"])
    assert one_value(pd.Categorical(["410", "411"]), hours=(9, 15))[0] == "411"


def test_drugs_that_differ_only_in_case_are_refused_and_the_remedy_works():
    fills = TABLES["fills"].copy()
    fills.loc[20, "drug"] = fills.loc[20, "drug"].upper() + " "
    with pytest.raises(ValueError, match="'drug' has values that differ only in case or spaces"):
        periods(fills=fills)
    assert_unchanged(fills=fills.assign(drug=fills["drug"].str.strip().str.lower()))


@pytest.mark.parametrize("results", [["6.5%", "7%"], ["$12", "$30"], ["1e-3", "2e-3"], ["4", "."]])
def test_other_ways_of_writing_numbers_do_not_become_a_factor(results):
    with pytest.raises(ValueError, match="holds numbers as text"):
        one_value(results, hours=(9, 15))


def test_percentages_give_the_same_periods_once_converted():
    labs = TABLES["labs"].assign(ldl=TABLES["labs"]["ldl"].round(1))
    percentages = labs["ldl"].map("{}%".format, na_action="ignore")
    converted = pd.to_numeric(percentages.str.replace("%", ""))
    with pytest.raises(ValueError, match="'ldl' holds numbers as text"):
        periods(labs=labs.assign(ldl=percentages))
    same_periods(periods(labs=labs.assign(ldl=converted)), periods(labs=labs))


def test_an_invisible_character_does_not_make_a_second_drug():
    fills = TABLES["fills"].copy()
    drug = fills.loc[20, "drug"]
    fills.loc[20, "drug"] = drug + "\u200b"
    with pytest.raises(ValueError, match=r"in their encoding: .*\\u200b"):
        periods(fills=fills)
    assert_unchanged(fills=fills.replace({"drug": {drug + "\u200b": drug}}))


@pytest.fixture
def early_fill():
    """Give the label of a dispensing that is certainly read."""
    fills = TABLES["fills"].drop_duplicates(["id", "date"], keep=False)
    return fills[(fills["date"] < dates([-41])[0]) & (fills["id"] < 25)].index[0]


@pytest.mark.parametrize("supply", [0, -30, np.nan])
def test_a_supply_that_is_not_positive_is_refused_and_the_remedy_works(supply, early_fill):
    fills = TABLES["fills"].astype({"days": float})
    usual = fills.loc[early_fill, "days"]
    fills.loc[early_fill, "days"] = supply
    with pytest.raises(ValueError, match=rf"'taken', 'days' is .* 1 row \(index {early_fill}\)"):
        periods(fills=fills)
    assert_unchanged(fills=fills.assign(days=fills["days"].where(fills["days"] > 0, usual)))


def test_supplies_as_fractions_text_or_timedeltas():
    fills = TABLES["fills"]
    made = assert_unchanged(fills=fills.assign(days=fills["days"] - 0.5))
    assert "'days' was rounded up to whole days" in notes(made)
    assert_unchanged(fills=fills.astype({"days": str}))
    assert_unchanged(fills=fills.assign(days=pd.to_timedelta(fills["days"], "D")))


def test_two_drugs_on_one_day_are_refused_and_the_remedy_works(early_fill):
    fills = TABLES["fills"]
    both = pd.concat([fills, fills.loc[[early_fill]].assign(drug="c", days=500)])
    with pytest.raises(ValueError, match="different values of 'drug' on one day") as caught:
        periods(fills=both)
    remedy = str(caught.value).partition("for the day: ")[2].removesuffix(".")
    combined = eval(remedy, {"table": both, "ids": "id", "date": "date", "days": "days"})
    levels = periods(fills=combined)["taken"].cat.categories
    assert f"{fills.loc[early_fill, 'drug']} + c" in levels


def test_overlapping_drugs_are_counted_as_switches():
    assert "the supply of another drug had not run out at" in notes(periods())


def test_a_categorical_keeps_the_order_of_its_drugs():
    fills = TABLES["fills"].astype({"drug": pd.CategoricalDtype(["b", "none", "a"])})
    assert assert_unchanged(fills=fills)["taken"].cat.categories.tolist() == ["none", "b", "a"]


def test_a_strangers_drug_is_no_level():
    fills = TABLES["fills"]
    stranger = pd.concat([fills, fills[:1].assign(id=999, drug="A")], ignore_index=True)
    assert assert_unchanged(fills=stranger)["taken"].cat.categories.tolist() == ["none", "a", "b"]


def test_an_ordered_result_stays_ordered():
    stages = pd.CategoricalDtype(["low", "high"], ordered=True)
    labs = TABLES["labs"].drop_duplicates(["id", "date"])
    labs = labs.assign(ldl=pd.Categorical.from_codes(1 * (labs["ldl"] > 4), dtype=stages))
    assert periods(labs=labs)["ldl"].dtype == stages


PEOPLE = pd.DataFrame({"id": [1], "entry": dates([0]), "left": dates([99]), "sex": "f"})
LABS = pd.DataFrame({"id": [1], "date": dates([0]), "x": 1.0})
MISTAKES = {
    "whole number of days, 1 or more": {"interval": 30.44},
    "origin='03/04/2020' must be a date": {"origin": "03/04/2020"},
    "is before origin": {"end": datetime.date(2019, 1, 1)},
    "Pass end=": {"exit": None},
    "Nobody is followed": {"interval": 500},
    "In people: .* no column 'entri'. Did you mean 'entry'": {"entry": "entri"},
    "table for 'x': .* no column 'y'": {"covariates": {"x": records.latest(LABS, "date", "y")}},
    "holds dates or durations": {"covariates": {"x": records.latest(LABS, "date", "date")}},
    "two columns called 'lost'": {"events": {"lost": "left"}},
    "cannot be called 'none'": {"events": {"none": "left"}},
    "people has a column 'sex'": {"covariates": {"sex": "sex"}},
    "Only a column of dates can be a source": {"covariates": {"s": "sex"}},
    "must have one entry": {"treatment": {"a": "left", "b": "left"}},
    "treatment must be a dict": {"treatment": records.first(LABS, "date")},
    "'x' must come from records.first": {"events": {"x": records.count(LABS, "date")}},
    "not one of 'event', 'treatment'": {"ties": "first"},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistaken_arguments(message):
    arguments = {"ids": "id", "entry": "entry", "exit": "left"} | MISTAKES[message]
    with pytest.raises((ValueError, TypeError), match=message):
        records.person_periods(PEOPLE, **arguments)


def test_an_exit_in_the_year_9999_is_not_taken_for_the_end_of_the_study():
    with pytest.raises(ValueError, match="one that is yet to come. Pass end="):
        records.person_periods(
            PEOPLE.assign(left="9999-12-31"), ids="id", entry="entry", exit="left"
        )


def test_an_impossible_size_is_refused_before_any_record_is_read():
    people = pd.DataFrame({"id": range(3000), "entry": "1900-01-01"})
    unreadable = records.count(LABS.assign(date="never"), "date")
    with pytest.raises(ValueError, match="131,490,000 periods of 1 day.* from 1900-01-01"):
        records.person_periods(
            people,
            ids="id",
            entry="entry",
            end="2020-01-01",
            interval=1,
            covariates={"n": unreadable},
        )


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_shown", True)
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr(_progress, "_REFRESH", 0)
    periods()
    shown = capsys.readouterr().err
    assert "Making person-periods, reading the table for 'ldl'" in shown
    assert "looking up the covariates" in shown
