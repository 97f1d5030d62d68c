"""Hormonal treatment in the Rotterdam cohort, with recurrence and death as competing events.

python examples/rotterdam.py [figure.png]
"""

import sys
from pathlib import Path

from plogit_sm import PooledMNLogit, datasets

data = datasets.load_rotterdam()
res = PooledMNLogit.from_formula(
    "days ~ hormon + chemo + rcs(age) + size + grade + np.log1p(nodes) + np.log1p(pgr)",
    data,
    status="outcome",
    censored="censored",
    subset="nodes > 0",  # Nobody without positive nodes had hormonal treatment.
    horizon=3650,
).fit()
print(res.summary(exponentiate=True), end="\n\n")
for cause in ("recurrence", "death"):
    print(res.risk_difference("hormon", cause=cause).summary(band=True), end="\n\n")
print(res.rmst_difference("hormon", cause="recurrence", times=3650), end="\n\n")

figure = res.plot_risk("hormon", cause=["recurrence", "death"], labels={0: "None", 1: "Hormonal"})
for axis, title in zip(figure.axes, ["Recurrence", "Death without recurrence"], strict=True):
    axis.set(title=title, xlabel="Days since surgery")

path = Path(sys.argv[1] if len(sys.argv) > 1 else "output/rotterdam.png")
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=110)
print(f"Saved {path}")
