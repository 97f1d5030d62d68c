"""Trials from a registry's dated records: bias and coverage.

    python examples/registry_trial.py [--samples 1000] [--people 5000]

Needs the `parallel` extra. Each sample is drawn day by day by `datasets.simulate_records`, and is
analysed as in docs/records.md. The truth comes from running the target trial on the same process.
"""

import argparse
import warnings

import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from plogit_sm import IPCW, IPTW, TargetTrial, datasets, records

HORIZON = 24
TIMES = [1, 12, HORIZON]


def person_periods(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return records.person_periods(
        tables["people"],
        ids="id",
        entry="enrolled",
        exit="left",
        origin="2015-01-01",
        end="2019-12-31",
        interval=30,
        treatment={"statin": records.supply(tables["dispensings"], "date", "days_supply", gap=30)},
        events={"MI": records.first(tables["infarctions"], "date"), "death": "died"},
        covariates={
            "age": records.years_since("born"),
            "ldl": records.latest(tables["labs"], "date", "ldl", within=365),
        },
        ties="event",
    )


def analyse(n: int, truth: pd.DataFrame, seed: int) -> list[dict[str, object]]:
    """Return the error of each estimate in one sample, and whether its interval holds the truth."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        res = TargetTrial.from_formula(
            "event ~ age + sex + ldl + rcs(trial)",
            person_periods(datasets.simulate_records(n, seed)),
            censored="none",
            ids="id",
            start="period",
            treatment="statin",
            eligible="period >= 0 and age >= 50 and consecutive(statin == 0) >= 12",
            strategies="per-protocol",
            weights=(IPTW("statin ~ age + ldl"), IPCW("age + ldl", status="lost")),
            horizon=HORIZON,
        ).fit()
        table = res.risk_table("arm", TIMES, cause="MI", limits="mover").summary_frame()

    # The table has a difference's MOVER interval. Its default, Wald's, follows from the same fit.
    margin = norm.ppf(0.975) * table["difference_se"]
    table["wald"] = table["difference"]
    table["wald_se"] = table["difference_se"]
    table["wald_lower"] = table["difference"] - margin
    table["wald_upper"] = table["difference"] + margin
    estimands = {
        "risk without a statin": ("risk", 0, truth[0]),
        "risk with a statin": ("risk", 1, truth[1]),
        "risk difference": ("wald", 1, truth[1] - truth[0]),
        "risk difference, MOVER": ("difference", 1, truth[1] - truth[0]),
    }
    results = []
    for name, (column, arm, true_curve) in estimands.items():
        for time in TIMES:
            row = table.loc[time, arm]
            true_value = true_curve[time]
            results.append(
                {
                    "estimand": name,
                    "period": time,
                    "truth": true_value,
                    "bias": row[column] - true_value,
                    "mean se": row[f"{column}_se"],
                    "interval": row[f"{column}_lower"] <= true_value <= row[f"{column}_upper"],
                    "warned": bool(warned),
                }
            )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--people", type=int, default=5000)
    parser.add_argument("--truth", type=int, default=4_000_000, help="people behind the truth")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    truth = datasets.simulate_records_truth(options.truth, HORIZON, seed=0)
    tasks = (delayed(analyse)(options.people, truth, 1 + seed) for seed in range(options.samples))
    results = [row for rows in Parallel(options.jobs)(tasks) for row in rows]
    by_estimand = pd.DataFrame(results).groupby(["estimand", "period"], sort=False)
    table = by_estimand.mean()
    table.insert(2, "sd", by_estimand["bias"].std())
    print(table.round(5).to_string(sparsify=False))


if __name__ == "__main__":
    main()
