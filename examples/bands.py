"""How often a contrast's 95% band holds the whole true curve, with equal and unequal arms.

    python examples/bands.py [--samples 1000] [--people 250 1000] [--only IPTW ...]

Needs the `parallel` extra. People are followed daily for a year. A normal covariate confounds the
treatment, whose hazard ratio is 0.7. The untreated risk is about 25%, and a fifth are censored.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, special

from plogit_sm import IPTW, PooledLogit, PooledMNLogit

DAYS = 365
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
MASSES = MASSES / MASSES.sum()
WALD_SCALES = {"risk_difference": "linear", "risk_ratio": "log", "rmst_difference": "linear"}


@dataclass
class Design:
    """`rate` and `other_rate` are yearly hazards, of the event and of a competing one."""

    formula: str = "time ~ w"
    options: dict = field(default_factory=lambda: {"by": "a"})
    shares: tuple = (0.5, 0.1)
    rate: float = 0.27
    other_rate: float = 0
    ratio: float = 0.7

    def hazards(self, w, a):
        hazard = self.rate * np.exp(0.5 * w) * self.ratio**a
        return hazard / DAYS, self.other_rate * np.exp(0.3 * w) / DAYS

    def draw(self, n, share, rng):
        intercept = optimize.brentq(
            lambda b: special.expit(b + 0.5 * NODES) @ MASSES - share, -9, 9
        )
        w = rng.normal(size=n)
        a = 1 * (rng.random(n) < special.expit(intercept + 0.5 * w))
        hazard, other = self.hazards(w, a)
        time = np.ceil(rng.exponential(1 / (hazard + other)))
        cause = 1 + (rng.random(n) < other / (hazard + other))
        end = np.minimum(np.ceil(rng.exponential(4 * DAYS, n)), DAYS)
        status = cause * (time <= end)
        return pd.DataFrame({"time": np.minimum(time, end), "status": status, "a": a, "w": w})

    def truth(self):
        """Return each contrast at days 0 to 365."""
        days = np.arange(DAYS + 1)[:, None]
        risks = []
        for a in (1, 0):
            hazard, other = self.hazards(NODES, a)
            risks.append((hazard / (hazard + other) * -np.expm1(-(hazard + other) * days)) @ MASSES)
        difference = risks[0] - risks[1]
        lost = np.cumsum(difference) - difference
        return {
            "risk_difference": difference,
            "risk_ratio": np.append(1, risks[0][1:] / risks[1][1:]),
            "rmst_difference": lost if self.other_rate else -lost,
        }


SHARES = (0.5, 0.2, 0.1)
DESIGNS = {
    "g-computation": Design(shares=SHARES),
    "IPTW": Design("time ~ 1", {"by": "a", "weights": IPTW("a ~ w")}, SHARES),
    "competing events": Design(shares=SHARES, other_rate=0.15),
    "no effect": Design(ratio=1),
    "2% risk": Design(rate=0.018),
    "treatment in the formula": Design("time ~ a + w", {}),
    "log spline": Design(options={"by": "a", "time_model": "log_spline"}),
}


def analyse(design: Design, n: int, share: float, sample: int) -> list[dict]:
    data = design.draw(n, share, np.random.default_rng([n, sample, 2]))
    kind, cause = (PooledMNLogit, 1) if design.other_rate else (PooledLogit, None)
    times = None
    if "time_model" in design.options:
        times = np.arange(1, data.groupby("a")["time"].max().min() + 1, 7)
    rows = []
    truths = design.truth()
    # A sample with a warning, such as that of an arm without events, counts like any other.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            res = kind.from_formula(design.formula, data, "status", **design.options).fit()
            curves = {c: getattr(res, c)("a", times=times, cause=cause) for c in WALD_SCALES}
        except ValueError:
            return []
    for name, curve in curves.items():
        truth = truths[name][curve.times.astype(int)]
        null = name == "risk_ratio"
        if np.isnan(curve.bse).all():
            continue
        row = {"contrast": name}
        widths = []
        for band, scale in (("default", None), ("Wald", WALD_SCALES[name])):
            lower, upper = curve.conf_band(scale=scale).T
            row[f"{band} holds"] = not ((truth < lower - 1e-12) | (truth > upper + 1e-12)).any()
            row[f"{band} rejects"] = ((lower > null + 1e-12) | (upper < null - 1e-12)).any()
            with np.errstate(all="ignore"):
                widths.append(np.nanmean(np.log(upper / lower) if null else upper - lower))
        comparable = widths[1] > 0 and np.isfinite(widths).any()
        rows.append({**row, "width": widths[0] / widths[1] if comparable else np.nan})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--people", type=int, nargs="+", default=[250, 1000])
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print("Percent of samples; width is the median of the default band's over the Wald band's.")
    with Parallel(options.jobs) as parallel:
        for n, name in ((n, name) for n in options.people for name in options.only):
            for share in DESIGNS[name].shares:
                tasks = (
                    delayed(analyse)(DESIGNS[name], n, share, s) for s in range(options.samples)
                )
                rows = pd.DataFrame([row for rows in parallel(tasks) for row in rows])
                print(f"\n{name}, n = {n:,}, {share:.0%} treated")
                if len(rows):
                    grouped = rows.groupby("contrast")
                    table = (100 * grouped.mean().drop(columns="width")).round(1)
                    table = table.assign(width=grouped["width"].median().round(3), n=grouped.size())
                    print(table.to_string(), flush=True)


if __name__ == "__main__":
    main()
