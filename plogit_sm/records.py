"""Makes person-periods for a `TargetTrial` from dated records, without looking ahead.

`person_periods` does the work. The other functions are *sources*: each says how a table of records,
such as dispensings or laboratory results, gives one column its values.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import pandas as pd

from ._records.build import make_person_periods
from ._records.request import RecordsRequest, check_column_names, read_variables, whole_days
from ._records.rules import (
    CountRule,
    FirstRule,
    LatestRule,
    RecordSource,
    SupplyRule,
    YearsSinceRule,
)
from ._types import Data, Date, Duration

__all__ = ["count", "first", "latest", "person_periods", "supply", "years_since"]


def person_periods(
    people: Data,
    *,
    ids: str,
    entry: str,
    exit: str | None = None,
    origin: Date | None = None,
    end: Date | None = None,
    interval: Duration = 30,
    treatment: Mapping[str, RecordSource | str] | None = None,
    events: Mapping[str, RecordSource | str] | None = None,
    covariates: Mapping[str, RecordSource | str] | None = None,
    ties: Literal["event", "treatment"] | None = None,
) -> pd.DataFrame:
    """Make a row for each person and period, from a table of people and tables of dated records.

    Nothing looks ahead. A covariate uses the records that are dated before the period's first day.
    A change of treatment goes to the nearest boundary between periods. The period there then begins
    on the very day of the change, and its covariates also use that day's records. Records after a
    person's first event are ignored.

    Parameters
    ----------
    people : DataFrame
        A row for each person. This and the other tables may be pandas, polars or Dask frames, and
        none is changed. Their dates may be datetimes, ``date`` objects or text such as
        "2020-04-03".
    ids : str
        The column that identifies a person. Every table must have it.
    entry : str
        The column of the date from which a person is observed. Their first period is the first that
        starts on or after it.
    exit : str, optional
        The column of the last date on which a person is observed. Where it is missing, they are
        followed until `end`.
    origin : date or str, optional
        The first day of period 0. Earlier periods have negative numbers, and can serve as a
        washout. The default is the earliest entry.
    end : date or str, optional
        The last day for which the records are complete. A period that it cuts short is left out.
        The default is the latest exit.
    interval : int
        The number of days in a period.
    treatment : dict, optional
        The treatment's name, with a `supply`, a `first`, or a column of dates in `people`.
    events : dict, optional
        Each event's name, with a `first` or a column of dates in `people`. Follow-up ends at the
        first event of any kind. Of two on one day, the one that is listed first counts.
    covariates : dict, optional
        Each covariate's name, with any source. A `first` or a column of dates gives 1 once it has
        happened, and a `supply` gives 1 while it lasts.
    ties : {"event", "treatment"}, optional
        Which came first if the treatment changes on the day of the event. It may be the event, as
        when that prompts a prescription, or the treatment, as for a death in surgery. The default
        is the event, with a warning if there are any such ties.

    Returns
    -------
    DataFrame
        It is a Dask frame if any table is one. Its columns are these:

        - the ids, ``period``, and ``date``, which is the period's first day;
        - the treatment, the covariates, and a 0/1 column for each event;
        - ``event``, which is the event's name or "none";
        - ``lost``, which is 1 in the period of an exit before `end` without an event;
        - ``prior_treatment``, the treatment before the person's first period;
        - the other columns of `people`, except the dates of exit, events and treatment.

        ``attrs["notes"]`` counts the people and events that were left out, and the irregular
        records. On Dask it is in each partition, as in ``.head().attrs``. The summary of a trial
        that is fitted to the frame repeats those notes.

    Examples
    --------
    The statin is started on 8 March, which is nearest to the start of period 2. That period
    therefore begins on 8 March, and has the LDL that prompted the prescription.

    >>> people = {"id": [1], "enrolled": ["2020-01-01"], "died": ["2020-04-20"]}
    >>> labs = {"id": [1, 1], "date": ["2019-12-01", "2020-03-08"], "ldl": [3.1, 4.4]}
    >>> dispensings = {"id": [1], "date": ["2020-03-08"], "days": [90]}
    >>> records.person_periods(
    ...     people, ids="id", entry="enrolled", origin="2020-01-01", end="2020-12-31",
    ...     treatment={"statin": records.supply(dispensings, "date", "days")},
    ...     events={"death": "died"},
    ...     covariates={"ldl": records.latest(labs, "date", "ldl")},
    ... )[["period", "date", "statin", "ldl", "event"]]
       period       date  statin  ldl  event
    0       0 2020-01-01       0  3.1   none
    1       1 2020-01-31       0  3.1   none
    2       2 2020-03-08       1  4.4   none
    3       3 2020-04-07       1  4.4  death
    """
    tables = [people]
    treatments = read_variables("treatment", treatment, tables)
    request = RecordsRequest(
        ids=ids,
        entry=entry,
        exit=exit,
        origin=origin,
        end=end,
        interval=whole_days("interval", interval, least=1),
        treatment=treatments[0] if treatments else None,
        events=read_variables("events", events, tables),
        covariates=read_variables("covariates", covariates, tables),
        ties=ties,
    )
    return make_person_periods(tables, request)


def latest(table: Data, date: str, value: str, within: Duration | None = None) -> RecordSource:
    """Take the last measurement before each period, which is missing if there is none.

    A record whose value is missing is passed over. Of several on one day, the one with the latest
    time of day counts. If that leaves several, numbers are averaged, and labels must agree.

    Parameters
    ----------
    table : DataFrame
        The measurements.
    date, value : str
        Its columns for the date and for the result.
    within : int, optional
        Use only the records that are at most this many days before the period's first day.

    Examples
    --------
    >>> labs = datasets.simulate_records(100, seed=1)["labs"]
    >>> covariates = {"ldl": records.latest(labs, "date", "ldl", within=365)}
    """
    check_column_names(date=date, value=value)
    return RecordSource(LatestRule(date, value, _window(within)), table)


def count(table: Data, date: str, within: Duration | None = None) -> RecordSource:
    """Count a person's records before each period. A count above 0 means "ever".

    Parameters
    ----------
    table : DataFrame
        The records. Rows that agree in every column are duplicates, and count once.
    date : str
        Its column for the date.
    within : int, optional
        Count only the records that are at most this many days before the period's first day.

    Examples
    --------
    >>> stays = datasets.simulate_records(100, seed=1)["stays"]
    >>> covariates = {"admissions": records.count(stays, "date", within=365)}
    """
    check_column_names(date=date)
    return RecordSource(CountRule(date, _window(within)), table)


def years_since(column: str) -> RecordSource:
    """Count the years, of 365.25 days, from a date to each period's first day.

    The value is missing until that date, since a negative one would reveal the future.

    Parameters
    ----------
    column : str
        A column of dates in the table of people.

    Examples
    --------
    >>> covariates = {"age": records.years_since("born")}
    """
    check_column_names(column=column)
    return RecordSource(YearsSinceRule(column))


def first(table: Data, date: str) -> RecordSource:
    """Take each person's first record, as an event or as the start of a treatment.

    As an event, it is the first record on or after entry. As a treatment or a covariate, it is 1
    from the very first record on, even if that is before entry.

    Parameters
    ----------
    table : DataFrame
        The records, such as diagnoses or operations.
    date : str
        Its column for the date.

    Examples
    --------
    >>> infarctions = datasets.simulate_records(100, seed=1)["infarctions"]
    >>> events = {"MI": records.first(infarctions, "date")}
    """
    check_column_names(date=date)
    return RecordSource(FirstRule(date), table)


def supply(
    table: Data,
    date: str,
    days: str,
    gap: Duration = 0,
    drug: str | None = None,
    stockpile: bool = True,
) -> RecordSource:
    """Take a person as treated from a dispensing until `gap` days after the supply runs out.

    The gap is allowed whether or not a refill follows, since waiting to see would look ahead.

    Parameters
    ----------
    table : DataFrame
        The dispensings. Rows that agree in every column are duplicates, and count once.
    date, days : str
        Its columns for the date and for the days of supply. A supply of 30 days covers the day of
        dispensing and the next 29.
    gap : int
        The permissible gap between refills, in days.
    drug : str, optional
        Its column for the drug. The treatment is then a categorical, with the level "none" first,
        and not 0 or 1. A dispensing of another drug is a switch, which ends the earlier supply.
    stockpile : bool
        Whether an early refill starts only when the earlier supply has run out.

    Examples
    --------
    >>> dispensings = datasets.simulate_records(100, seed=1)["dispensings"]
    >>> treatment = {"statin": records.supply(dispensings, "date", "days_supply", gap=30)}
    """
    check_column_names(date=date, days=days)
    if drug is not None:
        check_column_names(drug=drug)
    rule = SupplyRule(date, days, whole_days("gap", gap, least=0), drug, bool(stockpile))
    return RecordSource(rule, table)


def _window(within: Duration | None) -> int | None:
    return None if within is None else whole_days("within", within, least=0)
