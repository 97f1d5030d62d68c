"""Random registries, and their person-periods by walking through each person's days in turn."""

from statistics import mean

import numpy as np
import pandas as pd

from plogit_sm import records

ORIGIN = pd.Timestamp("2020-01-01")


def dates(days):
    return ORIGIN + pd.to_timedelta(np.asarray(days, dtype=float), unit="D")


def day_of(date):
    return None if pd.isna(date) else (date - ORIGIN).days


def random_registry(seed, n=25):
    """Return crowded tables, so that ties, clashes and duplicates are common, and some options."""
    rng = np.random.default_rng(seed)

    def table(size, **columns):
        made = {"id": rng.integers(0, n + 2, size), "date": dates(rng.integers(-60, 130, size))}
        return pd.DataFrame(made | columns)

    def sometimes(days, share):
        return dates(np.where(rng.random(n) < share, days, np.nan))

    entry = rng.integers(-40, 60, n)
    people = pd.DataFrame(
        {
            "id": rng.permutation(n),
            "enrolled": dates(entry),
            "left": sometimes(entry + rng.integers(0, 130, n), 0.5),
            "died": sometimes(entry + rng.integers(0, 150, n), 0.3),
            "diagnosed": sometimes(rng.integers(-400, 60, n), 0.8),
        }
    )
    fills = table(8 * n, days=rng.integers(1, 20, 8 * n))
    # The drug depends on the date, so that nobody gets two on one day.
    fills["drug"] = np.where(fills["date"].dt.day % 4, "a", "b")
    fills = pd.concat([fills, fills[:9]], ignore_index=True)
    labs = table(30 * n, ldl=rng.integers(1, 9, 30 * n).astype(float))
    labs.loc[::17, "ldl"] = np.nan
    infarctions = pd.concat([table(n // 2), fills[["id", "date"]][: n // 3]], ignore_index=True)
    tables = {"people": people, "fills": fills, "labs": labs, "infarctions": infarctions}
    options = {
        "interval": int(rng.choice([1, 4, 7, 10, 30])),
        "end": int(rng.integers(90, 125)),
        "ties": str(rng.choice(["event", "treatment"])),
        "gap": int(rng.choice([0, 3, 12])),
        "stockpile": bool(rng.integers(2)),
        "treatment": str(rng.choice(["supply", "drugs", "first"])),
        "within": [None, 0, 9][rng.integers(3)],
    }
    return tables, options


def make_periods(tables, options):
    fills = tables["fills"]
    treatment = records.first(fills, "date")
    if options["treatment"] != "first":
        drug = "drug" if options["treatment"] == "drugs" else None
        treatment = records.supply(
            fills, "date", "days", options["gap"], drug, options["stockpile"]
        )
    return records.person_periods(
        tables["people"],
        ids="id",
        entry="enrolled",
        exit="left",
        origin=ORIGIN,
        end=dates([options["end"]])[0],
        interval=options["interval"],
        treatment={"taken": treatment},
        events={"MI": records.first(tables["infarctions"], "date"), "death": "died"},
        covariates={
            "ldl": records.latest(tables["labs"], "date", "ldl", within=options["within"]),
            "tests": records.count(tables["labs"], "date", within=options["within"]),
            "years": records.years_since("diagnosed"),
        },
        ties=options["ties"],
    )


def daily_treatment(fills, options):
    """Return the treatment on each day, by counting the tablets in the cupboard."""
    has_drugs = options["treatment"] == "drugs"
    untreated = "none" if has_drugs else 0
    drug = untreated
    tablets = 0
    days_without = np.inf
    by_day = {}
    for day in range(-70, 140):
        for fill in fills.get(day, []):
            new_drug = fill.drug if has_drugs else 1
            if new_drug != drug:
                tablets = 0
            drug = new_drug
            tablets = tablets + fill.days if options["stockpile"] else max(tablets, fill.days)
        days_without = 0 if tablets else days_without + 1
        tablets = max(tablets - 1, 0)
        is_covered = options["treatment"] == "first" or days_without <= options["gap"]
        by_day[day] = drug if is_covered else untreated
    return by_day


def period_starts(first_period, last_day, changes, width):
    """Return the first day of each period by its number, walking forward one day at a time."""
    starts = {first_period: first_period * width}
    last_change_at = first_period - 1
    for day in range(first_period * width, last_day + 1):
        current = max(starts)
        if day in changes:
            last_change_at = max((2 * day + width) // (2 * width), last_change_at + 1)
            starts = {k: start for k, start in starts.items() if k < last_change_at}
            starts[last_change_at] = day
        elif day == starts[current] + width:
            starts[current + 1] = day
    return starts


def rows_of_person(person, tables, options):
    def by_day(name):
        found = {}
        table = tables[name].drop_duplicates()
        for row in table[table["id"] == person.id].itertuples():
            found.setdefault(day_of(row.date), []).append(row)
        return found

    width = options["interval"]
    end = options["end"]
    entry = day_of(person.enrolled)
    left = day_of(person.left)
    infarctions = by_day("infarctions")
    event = "none"
    for last_day in range(entry, end + 1):
        if last_day in infarctions:
            event = "MI"
        elif last_day == day_of(person.died):
            event = "death"
        if event != "none" or last_day == left:
            break

    first_period = -(-entry // width)
    first_day = first_period * width
    if last_day < first_day:
        return []
    taken = daily_treatment(by_day("fills"), options)
    if event != "none" and options["ties"] == "event":
        taken[last_day] = taken[last_day - 1]
    changes = {day for day in range(first_day, last_day + 1) if taken[day] != taken[day - 1]}
    starts = period_starts(first_period, last_day, changes, width)

    labs = by_day("labs")
    diagnosed = day_of(person.diagnosed)
    ends_ahead = 2 * (max(starts) * width - starts[max(starts)]) > width
    rows = []
    for period, start in starts.items():
        is_last = period == max(starts)
        is_cut_on_grid = (period + 1) * width - 1 > end and not ends_ahead
        if is_cut_on_grid or (is_last and start + width - 1 > end):
            continue
        earliest = -999 if options["within"] is None else start - options["within"]
        usable = sorted(day for day in labs if earliest <= day < start + (start in changes))
        results = [[lab.ldl for lab in labs[day] if not np.isnan(lab.ldl)] for day in usable]
        results = [of_day for of_day in results if of_day]
        is_diagnosed = diagnosed is not None and diagnosed <= start
        rows.append(
            {
                "id": person.id,
                "period": period,
                "date": dates([start])[0],
                "taken": taken[start],
                "ldl": mean(results[-1]) if results else np.nan,
                "tests": sum(len(labs[day]) for day in usable),
                "years": (start - diagnosed) / 365.25 if is_diagnosed else np.nan,
                "MI": int(is_last and event == "MI"),
                "death": int(is_last and event == "death"),
                "event": event if is_last else "none",
                "lost": int(is_last and event == "none" and last_day == left and left < end),
                "prior_treatment": taken[first_day - 1],
                "enrolled": person.enrolled,
                "diagnosed": person.diagnosed,
            }
        )
    return rows


def reference_periods(tables, options):
    people = tables["people"].sort_values("id").itertuples()
    return pd.DataFrame([row for one in people for row in rows_of_person(one, tables, options)])


def same_periods(actual, expected):
    """Compare the values of two frames, whatever the types that hold them."""
    assert list(actual.columns) == list(expected.columns)
    assert len(actual) == len(expected)
    for name in expected:
        found, wanted = (frame[name].reset_index(drop=True) for frame in (actual, expected))
        if wanted.dtype.kind == "f":
            np.testing.assert_allclose(found, wanted, rtol=1e-14, err_msg=name)
        else:
            assert found.isna().equals(wanted.isna()), name
            assert found.dropna().tolist() == wanted.dropna().tolist(), name
