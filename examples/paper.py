"""Reproduce Tables 1 and 2 and Figures 1 and 2 of Zivich et al.

    python examples/paper.py path/to/lau.csv [--reps 1000] [--output output]

The WIHS file is the authors' PooledLogitEE/data/lau.csv, from
github.com/pzivich/publications-code. Without it, only the bladder example runs.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from plogit_sm import PooledLogit, datasets

WIHS_KNOTS = {"cd4nadir": [2.1, 3.5, 5.2], "ageatfda": [25, 35, 50]}


@dataclass
class Example:
    """`covariates` maps each column to its knots, or to None for a linear term."""

    name: str
    data: pd.DataFrame
    time: str
    arm: str
    covariates: dict[str, list[float] | None]
    time_knots: list[int]
    labels: dict[int, str]

    @property
    def terms(self) -> str:
        return " + ".join(f"rqs({c}, knots={k})" if k else c for c, k in self.covariates.items())

    def time_model(self, form: str) -> str:
        return "disjoint" if form == "disjoint" else f"rqs(time, knots={self.time_knots})"

    def fit(self, form: str):
        formula = f"{self.time} ~ {self.terms}"
        time_model = self.time_model(form)
        return PooledLogit.from_formula(
            formula, self.data, status="event", by=self.arm, time_model=time_model
        ).fit()


def bladder() -> Example:
    covariates = {"tumours": None, "size": None}
    data = datasets.load_bladder()
    labels = {0: "placebo", 1: "thiotepa"}
    return Example("bladder", data, "months", "thiotepa", covariates, [10, 20, 30, 40], labels)


def wihs(path: Path, unit: str) -> Example:
    data = pd.read_csv(path)
    data["days"] = np.ceil(np.minimum(data["t"], 10) * 365.25).astype(int)
    data["months"] = np.ceil(data["days"] / 30.437).astype(int)
    data["cause"] = data["eventtype"] * (data["t"] <= 10)
    data["event"] = 1 * (data["cause"] == 2)
    knots = {"days": [500, 1000, 2000, 3000, 3500], "months": [16, 32, 66, 100, 117]}[unit]
    covariates = {"black": None, **WIHS_KNOTS}
    labels = {0: "no injection", 1: "injection"}
    return Example(f"WIHS in {unit}", data, unit, "BASEIDU", covariates, knots, labels)


def table(examples: list[Example], reps: int) -> pd.DataFrame:
    rows = {}
    for example in examples:
        for form in ("disjoint", "spline"):
            started = time.perf_counter()
            res = example.fit(form)
            curves = {"sandwich": res.risk_difference(example.arm, times=res.model.endog.max())}
            seconds = {"sandwich": time.perf_counter() - started}
            if reps:
                curves["bootstrap"] = res.bootstrap(curves["sandwich"], reps)
                seconds["bootstrap"] = time.perf_counter() - started
            for variance, curve in curves.items():
                values = [curve.estimate[0], *curve.conf_int()[0], seconds[variance]]
                rows[example.name, form, variance] = values
    return pd.DataFrame(rows, ["risk difference", "95% lower", "95% upper", "seconds"]).T


def figure(example: Example, path: Path) -> None:
    import matplotlib.pyplot as plt

    canvas, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
    titles = {"disjoint": "A. Disjoint indicators", "spline": "B. Splines"}
    for (form, title), (left, right) in zip(titles.items(), axes, strict=True):
        res = example.fit(form)
        res.plot_risk(example.arm, left, labels=example.labels)
        res.risk_difference(example.arm).plot(right, twister=True, labels=example.labels)
        left.set_title(title, loc="left")
    canvas.savefig(path, dpi=110)
    print(f"Saved {path}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("wihs", nargs="?", type=Path, help="the authors' WIHS file")
    parser.add_argument("--reps", type=int, default=1000, help="bootstrap replicates; 0 for none")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    parts = [[bladder()]]
    if options.wihs is not None:
        parts.append([wihs(options.wihs, "days"), wihs(options.wihs, "months")])
    for number, examples in enumerate(parts, start=1):
        print(f"Table {number}\n{table(examples, options.reps).round(2).to_string()}")
        figure(examples[0], options.output / f"figure_{number}.png")


if __name__ == "__main__":
    main()
