"""A per-protocol analysis with a known truth, and the coverage of its intervals.

    python examples/per_protocol.py [--samples 1000] [--people 2000]

Treatment is confounded at baseline by `risk`. At each of five visits people are `sick` or not,
which depends on their treatment and their last visit. The sick have more events, and are more
likely to leave the treatment. Censoring those who leave is therefore informative.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

from plogit_sm import IPCW, IPTW, PooledLogit

VISITS = 5


def sickness(sick, treated, risk):
    return expit(-1.2 + 2.0 * sick - 0.5 * treated + 0.4 * risk)


def visit_risk(sick, treated, risk):
    """The chance of the event between two visits."""
    return expit(-3.2 + 1.8 * sick - 0.5 * treated + 0.4 * risk)


def visit_departure(sick, treated, risk):
    """The log-odds of leaving the protocol, per interval if there is one a visit."""
    return -3.0 + (0.6 + 1.4 * treated) * sick + 0.2 * risk


def draw(people: int, seed: int, intervals_per_visit: int = 2) -> pd.DataFrame:
    """Return a row for each person and visit, until the event or departure from the protocol."""
    rng = np.random.default_rng(seed)
    length = intervals_per_visit
    risk = rng.uniform(-1.5, 1.5, people)
    treated = 1 * (rng.random(people) < expit(0.8 * risk))
    sick = np.zeros(people)
    present = np.ones(people, dtype=bool)
    rows = []
    for start in range(0, VISITS * length, length):
        sick = 1 * (rng.random(people) < sickness(sick, treated, risk))
        event_at = rng.geometric(1 - (1 - visit_risk(sick, treated, risk)) ** (1 / length))
        leave_at = rng.geometric(expit(visit_departure(sick, treated, risk) - np.log(length)))
        lasts = np.minimum(np.minimum(event_at, leave_at), length)
        event = event_at == lasts
        left = (leave_at == lasts) & (event_at > lasts)
        visit = {"id": np.arange(people), "start": start, "stop": start + lasts, "event": event}
        visit |= {"left": left, "treated": treated, "risk": risk, "sick": sick}
        rows.append(pd.DataFrame(visit)[present])
        present = present & ~event & ~left
    return pd.concat(rows, ignore_index=True)


def true_difference() -> float:
    """Integrate over baseline risk and every history of sickness, with nobody leaving."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    risk = 1.5 * nodes
    states = np.array([[0], [1]])
    risks = []
    for treated in (1, 0):
        event_free = (1 - states) * np.ones(len(risk))
        for _ in range(VISITS):
            sick = (event_free * sickness(states, treated, risk)).sum(axis=0)
            event_free = np.array([event_free.sum(axis=0) - sick, sick])
            event_free *= 1 - visit_risk(states, treated, risk)
        risks.append(1 - event_free.sum(axis=0) @ weights / 2)
    return risks[0] - risks[1]


def analyse(data: pd.DataFrame, weights):
    return PooledLogit.from_formula(
        "stop ~ 1", data, status="event", entry="start", ids="id", by="treated", weights=weights
    ).fit()


TREATMENT = IPTW("treated ~ risk")
ADHERENCE = IPCW("sick + risk", status="left", by="treated")
ANALYSES = {"unweighted": None, "IPTW": TREATMENT, "IPTW and IPCW": (TREATMENT, ADHERENCE)}


def coverage(samples: int, people: int) -> pd.DataFrame:
    truth = true_difference()
    rows = []
    for seed in range(samples):
        data = draw(people, seed)
        for name, weights in ANALYSES.items():
            curve = analyse(data, weights).risk_difference("treated", times=10)
            lower, upper = curve.conf_int()[0]
            rows.append([name, curve.estimate[0] - truth, curve.bse[0], lower <= truth <= upper])
    grouped = pd.DataFrame(rows, columns=["analysis", "error", "se", "covers"])
    return grouped.groupby("analysis", sort=False).agg(
        bias=("error", "mean"),
        sd=("error", "std"),
        mean_se=("se", "mean"),
        coverage=("covers", "mean"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--people", type=int, default=2000)
    options = parser.parse_args()
    res = analyse(draw(options.people, seed=0), (TREATMENT, ADHERENCE))
    for part in (
        res.risk_difference("treated"),
        res.weight_summary().round(2),
        res.balance().round(2),
    ):
        print(part, end="\n\n")
    print(f"True risk difference at 10: {true_difference():.4f}. Over {options.samples:,} samples:")
    print(coverage(options.samples, options.people).round(4))


if __name__ == "__main__":
    main()
