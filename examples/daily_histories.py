"""Trials in 30-day periods, from histories that arise day by day: bias and coverage.

    python examples/daily_histories.py [--samples 1000] [--people 8000]

Needs the `parallel` extra. A marker is measured on random days, and a high one prompts treatment,
which lowers it. It is measured again within two weeks of starting. The records begin half a year
before the study, so some people are treated already. Each person has a start-stop row from each
measurement or start to the next.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from plogit_sm import IPTW, TargetTrial

FIRST_DAY = -180
LAST_DAY = 570
HORIZON = 360
TRIALS = range(0, 180, 30)

# The daily risk of death, from that without treatment and the days since it began (from 0).
Effect = Callable[[np.ndarray, np.ndarray], np.ndarray]
EFFECTS: dict[str, Effect] = {
    "no effect": lambda risk, days: risk,
    "halves the hazard": lambda risk, days: risk / 2,
    "4% die within five days": lambda risk, days: risk + (days < 5) * (1 - 0.96**0.2),
    "early harm, later benefit": lambda risk, days: risk * np.where(days < 90, 2, 0.5),
}


def untreated_risk(frailty: np.ndarray) -> np.ndarray:
    return 0.0003 * np.exp(0.5 * frailty)


def simulate(n: int, effect: Effect, rng: np.random.Generator) -> pd.DataFrame:
    frailty = rng.normal(size=n)
    risk = untreated_risk(frailty)
    marker = np.zeros(n)
    began = np.full(n, np.inf)
    retest = np.full(n, np.inf)
    died = np.full(n, np.inf)
    rows = []
    for day in range(FIRST_DAY, LAST_DAY):
        alive = died > day
        measured = alive & ((rng.random(n) < 1 / 120) | (retest == day) | (day == FIRST_DAY))
        noise = rng.normal(0, 0.5, measured.sum())
        marker[measured] = frailty[measured] + noise - (began[measured] < day)
        starts = alive & (began > day) & (rng.random(n) < 0.001 * np.exp(0.6 * marker))
        began[starts] = day
        retest[starts] = day + rng.integers(3, 15, starts.sum())

        who = (measured | starts | (alive & (day == 0))).nonzero()[0]
        rows.append((who, np.full(len(who), day), marker[who], began[who] <= day))
        risk_today = np.where(began <= day, effect(risk, day - began), risk)
        died[alive & (rng.random(n) < risk_today)] = day + 1

    columns = map(np.concatenate, zip(*rows, strict=True))
    data = pd.DataFrame(dict(zip(["id", "start", "marker", "treated"], columns, strict=True)))
    following = data.groupby("id")["start"].shift(-1)
    data["stop"] = following.fillna(pd.Series(np.minimum(died, LAST_DAY)[data["id"]]))
    data["death"] = data["stop"] == died[data["id"]]
    data["frailty"] = frailty[data["id"]]
    return data


def true_difference(effect: Effect, n: int) -> float:
    """Compare starting at a trial's start with never starting, among those not yet treated."""
    data = simulate(n, effect, np.random.default_rng(0)).query("not treated")
    eligible = [data.query("start <= @day < stop")["frailty"] for day in TRIALS]
    risk = untreated_risk(np.concatenate(eligible))
    surviving = np.ones(len(risk))
    for day in range(HORIZON):
        surviving *= 1 - effect(risk, np.array(day))
    return float(np.mean((1 - risk) ** HORIZON - surviving))


def analyse(n: int, name: str, truth: float, sample: int) -> dict[str, float]:
    data = simulate(n, EFFECTS[name], np.random.default_rng([1, sample]))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        res = TargetTrial.from_formula(
            "death ~ 1",
            data,
            ids="id",
            start="start",
            stop="stop",
            treatment="treated",
            subset="start >= 0",
            eligible="previous == 0",
            trials=TRIALS,
            strategies="per-protocol",
            weights=IPTW("treated ~ marker"),
            interval=30,
            horizon=HORIZON,
        ).fit()
        curve = res.risk_difference("arm", times=HORIZON)
    lower, upper = curve.conf_int()[0]
    return {
        "bias": curve.estimate[0] - truth,
        "mean se": curve.bse[0],
        "interval": lower <= truth <= upper,
        "warned": bool(warned),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--people", type=int, default=8000)
    parser.add_argument("--truth", type=int, default=200_000, help="people behind the truth")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    rows = {}
    for name, effect in EFFECTS.items():
        truth = true_difference(effect, options.truth)
        tasks = (delayed(analyse)(options.people, name, truth, s) for s in range(options.samples))
        table = pd.DataFrame(Parallel(options.jobs)(tasks))
        rows[name] = {"truth": truth, "sd": table["bias"].std(), **table.mean()}
    print(f"The risk difference at {HORIZON} days.")
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main()
