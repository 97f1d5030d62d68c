"""Example data, available offline. ``SOURCES.md`` beside the files gives credit and terms."""

from __future__ import annotations

from importlib import resources

import numpy as np
import pandas as pd
from scipy.special import expit

from ._registry import registry_tables, true_risks

__all__ = [
    "load_bladder",
    "load_colon",
    "load_heart",
    "load_rotterdam",
    "simulate",
    "simulate_records",
    "simulate_records_truth",
    "simulate_visits",
]


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def load_bladder() -> pd.DataFrame:
    """Load the trial of thiotepa against placebo after removal of bladder tumours.

    Returns
    -------
    DataFrame
        86 patients, with ``months`` to first recurrence or censoring, ``event``,
        ``thiotepa``, the initial number of ``tumours``, and the ``size`` of the largest in cm.

    Notes
    -----
    From Byar and Blackard (1977), by way of ``bladder1`` in Terry Therneau's R package
    survival (LGPL, version 2 or later). The one time of 0 is recorded as 1, as in Collett's
    *Modelling Survival Data in Medical Research*.

    Examples
    --------
    >>> load_bladder().shape
    (86, 5)
    """
    return _read("bladder.csv")


def load_colon() -> pd.DataFrame:
    """Load a three-arm trial of chemotherapy after surgery for colon cancer.

    Returns
    -------
    DataFrame
        929 patients, given ``rx``: "Obs" (observation), "Lev" (levamisole) or "Lev+5FU" (with
        fluorouracil). At baseline: ``sex``, ``age``, ``obstruct``, ``perfor``, ``adhere``,
        positive ``nodes`` (18 missing), ``node4`` (more than four), ``differ`` (grade, 23 missing),
        ``extent`` and ``surg`` (a long wait to register). Follow-up in days: ``days`` with
        ``death``, and ``rtime`` with ``recur``.

    Notes
    -----
    From Moertel et al. (1990, 1995), by way of ``colon`` in Terry Therneau's R package survival
    (LGPL, version 2 or later).

    Examples
    --------
    >>> load_colon()["rx"].value_counts(sort=False).to_dict()
    {'Obs': 315, 'Lev': 310, 'Lev+5FU': 304}
    """
    data = _read("colon.csv")
    data["rx"] = pd.Categorical(data["rx"], ["Obs", "Lev", "Lev+5FU"])
    data["sex"] = data["sex"].map({0: "female", 1: "male"})
    return data


def load_heart() -> pd.DataFrame:
    """Load the Stanford heart transplant programme's waiting list.

    Returns
    -------
    DataFrame
        103 patients, with ``days`` from acceptance to ``death`` or censoring, the ``wait`` in
        days for a transplant (missing if there was none), ``age`` in years, and prior bypass
        ``surgery``.

    Notes
    -----
    From Crowley and Hu (1977), by way of ``jasa`` in Terry Therneau's R package survival (LGPL,
    version 2 or later). The one follow-up of 0 days is recorded as 1.

    Examples
    --------
    >>> load_heart().shape
    (103, 5)
    """
    return _read("heart.csv")


def load_rotterdam() -> pd.DataFrame:
    """Load the Rotterdam tumour bank's cohort of primary breast cancer.

    Returns
    -------
    DataFrame
        2,982 patients. At surgery: ``pid``, ``year``, ``age``, ``meno`` (postmenopausal),
        ``size`` (in mm, three classes), ``grade``, positive ``nodes``, the receptors ``pgr``
        and ``er``, and the treatments ``hormon`` and ``chemo``. Follow-up in days: ``rtime``
        with ``recur``, and ``dtime`` with ``death``. For competing events, ``days`` to the
        first ``outcome``: "recurrence", "death" (without recurrence) or "censored".

    Notes
    -----
    From Royston and Altman (2013), by way of ``rotterdam`` in Terry Therneau's R package
    survival (LGPL, version 2 or later). ``days`` and ``outcome`` are derived here. The 43
    patients who died after their follow-up for recurrence had ended count as censored at
    ``rtime``, since a recurrence in between would not have been seen.

    Examples
    --------
    >>> load_rotterdam()["outcome"].value_counts().to_dict()
    {'recurrence': 1518, 'censored': 1312, 'death': 152}
    """
    data = _read("rotterdam.csv")
    data["size"] = pd.Categorical(data["size"], ["<=20", "20-50", ">50"])
    died = (data["death"] == 1) & (data["dtime"] <= data["rtime"])
    data["days"] = data["rtime"]
    data["outcome"] = np.select([data["recur"] == 1, died], ["recurrence", "death"], "censored")
    return data


def simulate(n: int, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
    """Draw from the simulation design of Zivich et al.

    Parameters
    ----------
    n : int
        The number of people.
    seed : int or numpy.random.Generator, optional
        By default, a fresh sample each time.

    Returns
    -------
    DataFrame
        ``time`` (1 to 30), ``event``, the treatment ``A`` and its confounder ``W``.

    Notes
    -----
    W is uniform on (-1, 1), and A is 1 with probability expit(-1.5 W). The event time is
    Weibull, with scale 65 + 5 W and shape 0.75 if treated, and 50 + 5 W and 1.5 if not.
    Censoring is exponential with mean 38. Times are rounded up, and end at 30.

    Examples
    --------
    >>> simulate(250, seed=1).columns.tolist()
    ['time', 'event', 'A', 'W']
    """
    generator = np.random.default_rng(seed)
    confounder = generator.uniform(-1, 1, n)
    treated = generator.random(n) < expit(-1.5 * confounder)
    scale = 50 + 5 * confounder + 15 * treated
    event_time = np.ceil(scale * generator.weibull(np.where(treated, 0.75, 1.5)))
    censoring_time = np.minimum(np.ceil(generator.exponential(38, n)), 30)
    return pd.DataFrame(
        {
            "time": np.minimum(event_time, censoring_time).astype(int),
            "event": (event_time <= censoring_time).astype(int),
            "A": treated.astype(int),
            "W": confounder,
        }
    )


def simulate_visits(
    n: int, months: int = 24, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Draw monthly visits, in which cholesterol and statins each affect the other.

    Parameters
    ----------
    n : int
        The number of people.
    months : int
        The length of the study.
    seed : int or numpy.random.Generator, optional
        By default, a fresh sample each time.

    Returns
    -------
    DataFrame
        A row for each ``id`` and ``month``, counted from 0. At the visit: ``age`` at entry,
        ``ldl`` in mmol/L, and ``naive`` if there has been no statin yet. Then ``statin``, then
        ``death`` within the month, and for survivors ``lost`` at its end.

    Notes
    -----
    People with high LDL are more likely to start a statin, to stay on it, to die and to be lost.
    A statin lowers next month's LDL, and the hazard itself. Starting, stopping and loss are
    logistic in ``age`` and ``ldl``.

    Examples
    --------
    >>> simulate_visits(100, seed=1).columns.tolist()
    ['id', 'month', 'age', 'ldl', 'naive', 'statin', 'death', 'lost']
    """
    generator = np.random.default_rng(seed)
    person = np.arange(n)
    age = generator.uniform(45, 80, n).round()
    ldl = generator.normal(3.5, 0.7, n)
    statin = np.zeros(n, dtype=bool)
    naive = np.ones(n, dtype=bool)
    visits = []
    for month in range(months):
        centred_age = (age - 62) / 10
        centred_ldl = ldl - 3.5
        draws = generator.random((3, len(person)))
        intercept = np.where(statin, 3.3, -2.8)
        statin = draws[0] < expit(intercept + 0.1 * centred_age + 0.5 * centred_ldl)
        death = draws[1] < expit(-4.4 + 0.5 * centred_age + 0.8 * centred_ldl - 0.3 * statin)
        lost = ~death & (draws[2] < expit(-4.4 - 0.2 * centred_age + 0.5 * centred_ldl))
        visit = {"id": person, "month": month, "age": age, "ldl": ldl, "naive": naive}
        outcomes = {"statin": 1 * statin, "death": 1 * death, "lost": 1 * lost}
        visits.append(pd.DataFrame(visit | outcomes))

        ldl = 3.5 + 0.8 * centred_ldl - 0.15 * statin + generator.normal(0, 0.42, len(person))
        naive = naive & ~statin
        stays = ~death & ~lost
        person, age, ldl, statin, naive = (
            column[stays] for column in (person, age, ldl, statin, naive)
        )
    return pd.concat(visits).sort_values(["id", "month"], ignore_index=True)


def simulate_records(
    n: int, seed: int | np.random.Generator | None = None
) -> dict[str, pd.DataFrame]:
    """Draw a registry's dated tables, day by day from 2013 to the end of 2019.

    Parameters
    ----------
    n : int
        The number of people.
    seed : int or numpy.random.Generator, optional
        By default, a fresh sample each time.

    Returns
    -------
    dict of DataFrame
        Every table has ``id``. ``"people"`` has ``sex`` and the dates ``born``, ``enrolled``,
        ``left`` and ``died``, of which the last two may be missing. The others have a ``date``:
        ``"dispensings"`` with their ``drug`` and ``days_supply``, ``"labs"`` with ``ldl`` in
        mmol/L, hospital ``"stays"``, and ``"infarctions"``.

    Notes
    -----
    The tables have the traps of real ones. A high LDL result prompts a prescription on the same
    day, and so does an infarction. LDL is retested within weeks of starting, when the statin has
    already lowered it. The statin prevents infarctions in the long run, but causes some in its
    first two weeks. It acts until 30 days after the supply runs out. Stopping and leaving the
    registry both depend on the last LDL result. The two statins have the same effects, and none on
    hospital stays or death. `simulate_records_truth` gives the true risks.

    Examples
    --------
    >>> list(simulate_records(100, seed=1))
    ['people', 'dispensings', 'labs', 'stays', 'infarctions']
    """
    return registry_tables(n, np.random.default_rng(seed))


def simulate_records_truth(
    n: int, periods: int = 36, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Find the true risks of infarction behind `simulate_records`, by running the target trial.

    A trial starts every 30 days from 1 January 2015, 60 times. It takes those aged 50 or more who
    have had 360 days in the registry without a statin, and no infarction since they enrolled. They
    are all followed under both strategies, with no loss. Death is a competing event.

    Parameters
    ----------
    n : int
        The number of people in the registry. A million give standard errors of about 0.0003.
    periods : int
        The length of follow-up, in periods of 30 days.
    seed : int or numpy.random.Generator, optional
        By default, a fresh sample each time.

    Returns
    -------
    DataFrame
        The risk by the end of each period, if the statin is never taken (column 0), and if it is
        started at once and always taken (column 1).

    Examples
    --------
    >>> simulate_records_truth(1000, periods=3, seed=1).shape
    (3, 2)
    """
    return true_risks(n, periods, np.random.default_rng(seed))
