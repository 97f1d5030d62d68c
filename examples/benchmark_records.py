"""What benchmark.py times for dated records: five years in 30-day periods, 20 records a person."""

import numpy as np
import pandas as pd

from plogit_sm import records

ORIGIN = pd.Timestamp("2015-01-01")
DAYS = 1826


def dates(days: np.ndarray) -> pd.DatetimeIndex:
    return ORIGIN + pd.to_timedelta(days, unit="D")


def tables(n: int) -> dict[str, pd.DataFrame]:
    """Draw the people and three tables, each in random order."""
    rng = np.random.default_rng(0)
    ids = rng.permutation(n) + 10**7

    def sometimes(share: float) -> pd.DatetimeIndex:
        return dates(np.where(rng.random(n) < share, rng.integers(0, DAYS, n), np.nan))

    def at_random(size: int) -> pd.DataFrame:
        return pd.DataFrame(
            {"id": rng.choice(ids, size), "date": dates(rng.integers(-365, DAYS, size))}
        )

    people = {"id": ids, "enrolled": ORIGIN, "left": sometimes(0.1), "died": sometimes(0.05)}
    people["born"] = dates(-rng.integers(18_000, 30_000, n))
    # Half of the people collect 20 supplies of 30 days, about a month apart.
    fill_days = rng.integers(-365, 1200, (n // 2, 1)) + rng.integers(25, 40, (n // 2, 20)).cumsum(1)
    fills = {"id": ids[: n // 2].repeat(20), "date": dates(fill_days.ravel()), "days_supply": 30}
    return {
        "people": pd.DataFrame(people),
        "dispensings": pd.DataFrame(fills).sample(frac=1, random_state=0, ignore_index=True),
        "labs": at_random(8 * n).assign(ldl=rng.normal(3.5, 0.8, 8 * n)),
        "stays": at_random(2 * n),
    }


def person_periods(n: int, warm: bool = False):
    """The work returns the number of periods, and their size in gigabytes.

    A virtual machine may take seconds for each gigabyte that it has not used lately, which spares a
    small case and not a large one. With ``warm``, enough memory is used just beforehand.
    """
    given = tables(n)
    if warm:
        np.ones(1000 * n)

    def work():
        periods = records.person_periods(
            given["people"],
            ids="id",
            entry="enrolled",
            exit="left",
            origin=ORIGIN,
            end="2019-12-31",
            treatment={"statin": records.supply(given["dispensings"], "date", "days_supply", 30)},
            events={"death": "died"},
            covariates={
                "age": records.years_since("born"),
                "ldl": records.latest(given["labs"], "date", "ldl", within=365),
                "admissions": records.count(given["stays"], "date", within=365),
            },
            ties="event",
        )
        return np.array([len(periods), periods.memory_usage(deep=True).sum() / 1e9]), None

    return work


def sort_and_merge_asof(n: int):
    """Sort all the records, and look up the last one for periods that are already in order."""
    given = tables(n)
    ids = given.pop("people")["id"].to_numpy()
    all_records = pd.concat([table[["id", "date"]] for table in given.values()]).assign(value=1.0)
    first_days = dates(np.arange(0, DAYS - 29, 30))
    periods = pd.DataFrame({"id": np.tile(ids, len(first_days)), "date": first_days.repeat(n)})

    def work():
        merged = pd.merge_asof(periods, all_records.sort_values("date"), on="date", by="id")
        return np.array([len(merged)]), None

    return work
