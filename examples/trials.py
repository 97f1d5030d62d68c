"""Emulated trials against a known truth: bias, and the coverage of intervals and bands.

    python examples/trials.py [--samples 1000]

Needs the `parallel` extra. In `datasets.simulate_visits`, LDL confounds starting and stopping a
statin, and is lowered by it. The truth comes from running the same process under each strategy.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from plogit_sm import IPCW, IPTW, Strategy, TargetTrial, datasets

HORIZON = 12
SEQUENTIAL = {"eligible": "naive", "trials": range(12)}
# The people, the strategy to compare with never treating, and the options.
STUDIES = {
    "sequential, per protocol": (2000, Strategy(1), SEQUENTIAL),
    "grace period of 3 months": (4000, Strategy(1, grace=3), {}),
    "the same, evenly spread": (4000, Strategy(1, grace=3, timing="uniform"), {}),
    "dynamic: once LDL > 4": (4000, Strategy(1, when="ldl > 4"), {}),
    "sequential, few events": (200, Strategy(1), SEQUENTIAL),
}


def true_risks(strategy: Strategy, sequential: bool, n: int) -> np.ndarray:
    """Follow the eligible from their state at a trial's start, averaging over their survival."""
    visits = datasets.simulate_visits(n, 12 if sequential else 1, seed=0).query("naive")
    rng = np.random.default_rng(1)
    old = (visits["age"].to_numpy() - 62) / 10
    high = visits["ldl"].to_numpy() - 3.5
    on = np.zeros(len(visits), dtype=bool)
    alive = 1
    risks = []
    for month in range(HORIZON):
        if strategy.when is not None:
            on |= high > 0.5
        elif month < strategy.grace:
            natural = special.expit(-2.8 + 0.1 * old + 0.5 * high)
            chance = natural if strategy.timing == "natural" else 1 / (strategy.grace - month + 1)
            on |= rng.random(len(on)) < chance
        else:
            on[:] = strategy.value
        alive = alive * special.expit(4.4 - 0.5 * old - 0.8 * high + 0.3 * on)
        risks.append(1 - alive.mean())
        high = 0.8 * high - 0.15 * on + rng.normal(0, 0.42, len(on))
    return np.array(risks)


def analyse(n: int, strategy: Strategy, options: dict, truth: np.ndarray, sample: int) -> dict:
    visits = datasets.simulate_visits(n, seed=np.random.default_rng([n, sample]))
    weights = IPTW("statin ~ age + ldl"), IPCW("age + ldl", status="lost")
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        res = TargetTrial.from_formula(
            "death ~ 1",
            visits,
            ids="id",
            start="month",
            treatment="statin",
            horizon=HORIZON,
            strategies={0: Strategy(0), 1: strategy},
            weights=weights,
            **options,
        ).fit()
        curve = res.risk_difference("arm", times=range(1, HORIZON + 1))
    (lower, upper) = curve.conf_int()[-1]
    band = curve.conf_band()
    mover = curve.conf_int(scale="mover")[-1]
    return {
        "events": res.flow()["events"].min(),
        "bias": curve.estimate[-1] - truth[-1],
        "mean se": curve.bse[-1],
        "interval": lower <= truth[-1] <= upper,
        "mover": mover[0] <= truth[-1] <= mover[1],
        "band": ((band[:, 0] <= truth) & (truth <= band[:, 1])).all(),
        "warned": bool(warned),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--truth", type=int, default=2_000_000, help="people behind the truth")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    rows = {}
    for name, (n, strategy, trial_options) in STUDIES.items():
        size = options.truth // (5 if trial_options else 1)
        truth = np.subtract(
            *(true_risks(s, bool(trial_options), size) for s in (strategy, Strategy(0)))
        )
        tasks = (
            delayed(analyse)(n, strategy, trial_options, truth, s) for s in range(options.samples)
        )
        table = pd.DataFrame(Parallel(options.jobs)(tasks))
        rows[name] = {"people": n, "truth": truth[-1], "sd": table["bias"].std(), **table.mean()}
    print(f"The risk difference at {HORIZON} months; events are those of the smaller arm.")
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main()
