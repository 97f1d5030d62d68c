"""Thiotepa against placebo in the bladder cancer trial: two tables and a figure.

python examples/quickstart.py [figure.png]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from plogit_sm import PooledLogit, datasets

data = datasets.load_bladder()
res = PooledLogit.from_formula("months ~ tumours + size", data, status="event", by="thiotepa").fit()
print(res.summary(), end="\n\n")

difference = res.risk_difference("thiotepa")
print(difference.summary(band=True), end="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
res.plot_risk("thiotepa", left, labels={0: "Placebo", 1: "Thiotepa"})
difference.plot(right, twister=True, labels={0: "placebo", 1: "thiotepa"})
left.set(xlabel="Months", ylabel="Risk of recurrence")
right.set(ylabel="Months")

path = Path(sys.argv[1] if len(sys.argv) > 1 else "output/quickstart.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=110)
print(f"Saved {path}")
