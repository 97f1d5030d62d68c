"""A registry of statin use, simulated day by day.

On each day, events come first, then any test of LDL, and then any dispensing. So a drug acts from
the day after it is dispensed. Days are counted from the start of 2015.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from .._arrays import Array
from .._progress import tick, working

_ORIGIN = pd.Timestamp("2015-01-01")
_FIRST_DAY = -730
_LAST_DAY = 1825
_NEVER = 10**6
_YEAR = 365.25
_PERIOD = 30
_N_TRIALS = 60
_WASHOUT = 360

_SUPPLY = 30
# The statin acts for this many days after its supply has run out.
_CARRY_OVER = 30
# For this many days after it is started, it does harm and has not yet lowered LDL.
_EARLY_DAYS = 14
# Nobody goes longer than this without a test.
_MOST_DAYS_UNTESTED = 330
# No daily probability in `_happens` exceeds this.
_MOST_LIKELY = 0.01


@dataclass
class _Patients:
    """The state of some people. Each attribute has a value for each of them.

    Attributes
    ----------
    born : int
    is_female, is_alive : bool
    usual_ldl, ldl_drift : float
        Their sum is the LDL without treatment.
    measured_ldl : float
        The last result. Unlike the true LDL, it is known to the doctor and to the registry.
    test_due, refill_due : int
        The days of the next planned test and of the next dispensing.
    started, treated_until : int
        The first day of the last episode of treatment, and the day after its last.
    """

    born: Array
    is_female: Array
    is_alive: Array
    usual_ldl: Array
    ldl_drift: Array
    measured_ldl: Array
    test_due: Array
    refill_due: Array
    started: Array
    treated_until: Array

    @classmethod
    def draw(cls, n: int, rng: np.random.Generator) -> "_Patients":
        usual_ldl = rng.normal(3.6, 0.7, n)
        return cls(
            born=-(rng.uniform(45, 80, n) * _YEAR).astype(int),
            is_female=rng.random(n) < 0.5,
            is_alive=np.ones(n, dtype=bool),
            usual_ldl=usual_ldl,
            ldl_drift=rng.normal(0, 0.2, n),
            measured_ldl=usual_ldl.round(1),
            test_due=_FIRST_DAY + rng.integers(0, _MOST_DAYS_UNTESTED, n),
            refill_due=np.full(n, _NEVER),
            started=np.full(n, -_NEVER),
            treated_until=np.full(n, -_NEVER),
        )

    def take(self, who: Array) -> "_Patients":
        return _Patients(**{name: values[who] for name, values in vars(self).items()})

    def decades_over_65(self, who: Array, day: int) -> Array:
        return ((day - self.born[who]) / _YEAR - 65) / 10

    def true_ldl(self, who: Array, day: int) -> Array:
        is_lowered = (day <= self.treated_until[who]) & (day > self.started[who] + _EARLY_DAYS)
        return self.usual_ldl[who] + self.ldl_drift[who] - 1.0 * is_lowered

    def at_risk_of_rare_event(self, rng: np.random.Generator) -> Array:
        """Pick each living person with the probability `_MOST_LIKELY`, for `_happens` to thin."""
        n = len(self.born)
        who = rng.choice(n, rng.binomial(n, _MOST_LIKELY), replace=False)
        return who[self.is_alive[who]]

    def events(self, day: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return who has an infarction on this day, and who dies."""
        if day % 7 == 0:
            self.ldl_drift = 0.995 * self.ldl_drift + rng.normal(0, 0.02, len(self.born))
        who = self.at_risk_of_rare_event(rng)
        log_rate = 0.4 * self.decades_over_65(who, day) - 0.4 * self.is_female[who]
        log_rate += 0.6 * (self.true_ldl(who, day) - 3.6)
        is_early = day <= self.started[who] + _EARLY_DAYS
        infarctions = _happens(who, 0.035 * np.exp(log_rate) * np.where(is_early, 8, 1), rng)

        who = self.at_risk_of_rare_event(rng)
        deaths = _happens(who, 0.012 * np.exp(0.9 * self.decades_over_65(who, day)), rng)
        self.is_alive[deaths] = False
        return infarctions, deaths

    def tests(self, day: int, rng: np.random.Generator) -> Array:
        """Measure the LDL of those whose test is due, and of some others. Return who they are."""
        is_tested = (self.test_due == day) & self.is_alive
        is_tested[_happens(self.at_risk_of_rare_event(rng), 1.5, rng)] = True
        who = is_tested.nonzero()[0]
        self.measured_ldl[who] = (self.true_ldl(who, day) + rng.normal(0, 0.1, len(who))).round(1)
        self.test_due[who] = day + _MOST_DAYS_UNTESTED
        return who

    def dispensings(
        self, day: int, tested: Array, infarctions: Array, rng: np.random.Generator
    ) -> Array:
        """Start and refill the statin as doctors and patients choose. Return who gets it."""
        log_odds = -2.9 + 0.8 * (self.measured_ldl[tested] - 3.6)
        log_odds += 0.2 * self.decades_over_65(tested, day)
        prompted = np.union1d(
            tested[rng.random(len(tested)) < expit(log_odds)],
            infarctions[rng.random(len(infarctions)) < 0.7],
        )
        starters = prompted[(self.treated_until[prompted] < day) & self.is_alive[prompted]]
        self.started[starters] = day
        self.test_due[starters] = day + rng.integers(_EARLY_DAYS + 1, 29, len(starters))

        due = ((self.refill_due == day) & self.is_alive).nonzero()[0]
        stops = rng.random(len(due)) < expit(-4.2 - 0.3 * (self.measured_ldl[due] - 2.8))
        who = np.append(starters, due[~stops])
        self.treated_until[who] = day + _SUPPLY + _CARRY_OVER
        self.refill_due[who] = day + _SUPPLY + rng.integers(0, 8, len(who))
        return who

    def live_one_day(self, day: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return who has each kind of record on this day."""
        infarctions, deaths = self.events(day, rng)
        tested = self.tests(day, rng)
        dispensed = self.dispensings(day, tested, infarctions, rng)
        who = self.at_risk_of_rare_event(rng)
        stays = _happens(who, 0.2 * np.exp(0.4 * self.decades_over_65(who, day)), rng)
        who = self.at_risk_of_rare_event(rng)
        log_rate = 0.3 * (self.measured_ldl[who] - 3.6) - 0.3 * self.decades_over_65(who, day)
        return {
            "dispensings": dispensed,
            "labs": tested,
            "stays": stays,
            "infarctions": infarctions,
            "died": deaths,
            "left": _happens(who, 0.03 * np.exp(log_rate), rng),
        }


def _happens(who: Array, rate_per_year: Array | float, rng: np.random.Generator) -> Array:
    """Thin the people from `at_risk_of_rare_event`, so that an event has this rate."""
    return who[rng.random(len(who)) * _MOST_LIKELY < rate_per_year / _YEAR]


class _Registry:
    """Some patients, and the days on which each enters and leaves the registry."""

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self.patients = _Patients.draw(n, rng)
        # Most are there a year before the study starts, and the others join during it.
        self.enrolled = np.where(
            rng.random(n) < 0.7, rng.integers(-540, -365, n), rng.integers(-365, 1100, n)
        )
        self.left = np.full(n, _NEVER)
        self.died = np.full(n, _NEVER)

    def live_one_day(self, day: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return who has each kind of record on this day, among those in the registry."""
        patients = self.patients
        # Nobody dies before they enrol, and everyone is tested as they do.
        patients.test_due[self.enrolled == day] = day
        records = patients.live_one_day(day, rng)
        patients.is_alive[records["died"]] = day < self.enrolled[records["died"]]
        records = {
            kind: who[(self.enrolled[who] <= day) & (self.left[who] == _NEVER)]
            for kind, who in records.items()
        }
        died = records.pop("died")
        self.died[died] = day
        self.left[np.append(died, records.pop("left"))] = day
        tick()
        return records


def _dates(days: Array) -> pd.DatetimeIndex:
    return _ORIGIN + pd.to_timedelta(np.where(days == _NEVER, np.nan, days), unit="D")


@working("Simulating a registry")
def registry_tables(n: int, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    registry = _Registry(n, rng)
    patients = registry.patients
    days = np.arange(_FIRST_DAY, _LAST_DAY + 1)
    by_day = []
    results = []
    for day in days.tolist():
        records = registry.live_one_day(day, rng)
        by_day.append(records)
        results.append(patients.measured_ldl[records["labs"]])

    people = {
        "id": np.arange(n),
        "sex": np.where(patients.is_female, "female", "male"),
        "born": _dates(patients.born),
        "enrolled": _dates(registry.enrolled),
        "left": _dates(registry.left),
        "died": _dates(registry.died),
    }
    tables = {"people": pd.DataFrame(people)}
    for kind in by_day[0]:
        who = [records[kind] for records in by_day]
        dates = _dates(days).repeat(list(map(len, who)))
        tables[kind] = pd.DataFrame({"id": np.concatenate(who), "date": dates})
    dispensings = tables["dispensings"]
    dispensings["drug"] = np.where(dispensings["id"] % 2, "simvastatin", "atorvastatin")
    dispensings["days_supply"] = _SUPPLY
    tables["labs"]["ldl"] = np.concatenate(results)
    return tables


@working("Simulating the trials")
def true_risks(n: int, n_periods: int, rng: np.random.Generator) -> pd.DataFrame:
    eligible = _eligible_at_time_zero(n, rng)
    risks = {arm: _risks_under(arm, eligible, n_periods, rng) for arm in (0, 1)}
    times = pd.RangeIndex(1, n_periods + 1, name="time")
    return pd.DataFrame(risks, times).rename_axis(columns="arm")


def _eligible_at_time_zero(n: int, rng: np.random.Generator) -> _Patients:
    """Sample the eligible person-trials, with their ages as if time zero were day 0."""
    registry = _Registry(n, rng)
    patients = registry.patients
    had_infarction = np.zeros(n, dtype=bool)
    samples = []
    for day in range(_FIRST_DAY, _N_TRIALS * _PERIOD):
        if day >= 0 and day % _PERIOD == 0:
            untreated_since = np.maximum(registry.enrolled, patients.treated_until)
            is_eligible = (day - untreated_since >= _WASHOUT) & (day - patients.born >= 50 * _YEAR)
            is_eligible &= (registry.left == _NEVER) & ~had_infarction
            # A person's trials are much alike, so a few of them tell almost as much as all.
            sample = patients.take(is_eligible & (rng.random(n) < 2 / _N_TRIALS))
            sample.born -= day
            samples.append(sample)
        had_infarction[registry.live_one_day(day, rng)["infarctions"]] = True
    by_name = {name: [vars(sample)[name] for sample in samples] for name in vars(patients)}
    return _Patients(**{name: np.concatenate(parts) for name, parts in by_name.items()})


def _risks_under(arm: int, eligible: _Patients, n_periods: int, rng: np.random.Generator) -> Array:
    """Follow everyone with the statin (1) or without it (0), and return the risk in each period."""
    n = len(eligible.born)
    patients = eligible.take(np.arange(n))
    patients.started[:] = -1 if arm else -_NEVER
    patients.treated_until[:] = _NEVER if arm else -_NEVER
    n_infarctions = np.zeros(n_periods)
    for day in range(n_periods * _PERIOD):
        infarctions, _ = patients.events(day, rng)
        n_infarctions[day // _PERIOD] += len(infarctions)
        # Only a first infarction counts, so follow-up ends with it.
        patients.is_alive[infarctions] = False
        tick()
    return n_infarctions.cumsum() / n
