"""Four estimators under right and wrong models, against a known truth.

    python examples/double_robustness.py [--samples 1000] [--people 1000]

Needs the `parallel` extra. Two covariates bear on treatment, censoring and the event. A wrong model
leaves out the stronger one. The estimand is the risk difference after 12 intervals.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

from plogit_sm import IPCW, IPTW, PooledLogit

END = 12
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
# The terms of the outcome's model, and of the treatment's and censoring's.
SCENARIOS = {
    "both right": ("w + v", "w + v"),
    "outcome wrong": ("v", "w + v"),
    "weights wrong": ("w + v", "v"),
    "both wrong": ("v", "v"),
}


def hazard(a, w, v):
    return expit(-3.2 - 0.6 * a + 0.7 * w + 0.4 * v)


def truth():
    steps = np.arange(1, END + 1)[:, None, None]
    one, none = ((1 - hazard(a, NODES, np.array([[0], [1]]))) ** steps for a in (1, 0))
    return (none - one).mean(axis=1) @ MASSES / MASSES.sum()


def one_sample(seed, size):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    w = rng.normal(size=size)
    v = rng.integers(0, 2, size)
    a = 1 * (rng.random(size) < expit(-0.2 + 0.6 * w + 0.4 * v))
    event = rng.geometric(hazard(a, w, v))
    lost = np.minimum(rng.geometric(expit(-3.5 + 0.4 * w + 0.3 * a)), END)
    data = pd.DataFrame({"t": np.minimum(event, lost), "y": event <= lost, "a": a, "w": w, "v": v})
    true = truth()
    rows = []
    for name, (outcome, weights) in SCENARIOS.items():
        res = PooledLogit.from_formula(f"t ~ {outcome}", data, "y", by="a").fit()
        robust = res.doubly_robust(IPTW(f"a ~ {weights}"), IPCW(f"a + {weights}"))
        band = robust.risk_difference("a", times=range(1, END + 1)).conf_band()
        holds = ((band[:, 0] <= true) & (true <= band[:, 1])).all()
        for (_, estimator), row in robust.compare(END).summary_frame().iterrows():
            covered = row["ci_lower"] <= true[-1] <= row["ci_upper"]
            banded = 100 * holds if estimator == "doubly robust" else np.nan
            rows.append(
                [name, estimator, row["estimate"] - true[-1], row["se"], 100 * covered, banded]
            )
    return pd.DataFrame(rows, columns=["models", "estimator", "bias", "se", "interval", "band"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--people", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    tasks = (delayed(one_sample)(seed, options.people) for seed in range(options.samples))
    cells = pd.concat(Parallel(options.jobs)(tasks)).groupby(["models", "estimator"], sort=False)
    print(f"The true risk difference is {truth()[-1]:.4f}.")
    print(cells.mean().assign(sd=cells["bias"].std()).round(4).to_string(sparsify=False))
