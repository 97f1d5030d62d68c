"""IPTW for the treated, and for the overlap population."""

import pickle

import numpy as np
import pytest
from oracle import Dense, difference, stacked_means, transformed
from samples import close, cohort, fit, same_curve, split_rows, words
from scipy.special import expit
from stack import treatment_models

from plogit_sm import IPTW, TargetTrial, pool
from plogit_sm.exceptions import DataWarning

DATA = cohort(300)
DATA["arm"] = DATA["a"] + DATA["a"] * (DATA["g"] == "p")


TARGETS = pytest.mark.parametrize(
    ("target", "arm"), [("treated", "a"), ("overlap", "a"), ("overlap", "arm")]
)


def fit_for(target, arm, sampled):
    iptw = IPTW(f"{arm} ~ x + z", target=target)
    design = {"weights": ["w", iptw], "groups": "site"} if sampled else {"weights": [iptw]}
    return fit(DATA, f"t ~ C({arm}) + x", **design)


@TARGETS
@pytest.mark.parametrize("sampled", [False, True], ids=["cohort", "clustered sample"])
def test_weights_and_average_equal_a_brute_force_stack(target, arm, sampled):
    res = fit_for(target, arm, sampled)
    outcome = Dense(DATA, f"C({arm}) + x")
    treated = treatment_models(DATA, "x + z", arm)[0]
    named = res.weight_models["IPTW"].params.rename(lambda name: name.replace("arm=", "cause="))
    size = len(outcome.names)
    weight = DATA["w"].to_numpy() if sampled else np.ones(300)

    def density(stack):
        higher = treated.hazard(stack[size:])[..., 0]
        return (
            higher[0]
            if target == "treated"
            else 1 / ((1 / higher).sum(0) + 1 / (1 - higher.sum(0)))
        )

    def scores(stack):
        product = weight * density(stack) / np.exp(treated.loglikes(stack[size:]))
        return np.hstack(
            [
                outcome.scores(stack[:size], product[:, None]),
                treated.scores(stack[size:], weight[:, None]),
            ]
        )

    def tilt(stack):
        return (DATA["a"].to_numpy() if target == "treated" else density(stack))[:, None]

    risks = [outcome.risk_function(DATA.assign(**{arm: level})) for level in (1, 0)]
    curves = [*(lambda s, risk=risk: tilt(s) * risk(s[:size]) for risk in risks), tilt]
    theta = np.append(outcome.theta(res), named[treated.names])
    means = stacked_means(scores, theta, curves, weight, DATA["site"] if sampled else None)
    estimate, cov = transformed(lambda m: difference(m[:-1]) / m[-1], *means)
    curve = pickle.loads(pickle.dumps(res)).risk_difference({arm: 1}, {arm: 0}, times=range(1, 9))
    close(curve.estimate, estimate, 1e-8)
    close(curve.cov(), cov, 1e-8)
    population = {"treated": "the treated (a = 1)", "overlap": "the overlap population"}
    assert population[target] in words(curve)


@TARGETS
def test_the_bootstrap_agrees(target, arm):
    res = fit_for(target, arm, sampled=True)
    curve = res.risk({arm: 1}, times=8)
    close(res.bootstrap(curve, 150).bse, curve.bse, 0.15)


def test_overlap_weights_balance_exactly():
    res = fit(DATA, "t ~ 1", by="a", weights=IPTW("a ~ x + z", target="overlap"))
    assert res.balance()["after"].abs().max() < 1e-9 < res.balance()["before"].abs().min()


def for_the_treated(data, **options):
    return fit(data, "t ~ 1", by="a", weights=IPTW("a ~ x + z", target="treated"), **options)


def test_the_treated_keep_their_observed_risk():
    res = for_the_treated(DATA)
    same_curve(res.risk({"a": 1}), fit(DATA[DATA["a"] == 1], "t ~ 1").risk())
    same_curve(res.risk(times=8), res.risk({"a": 1}, times=8))


def test_splitting_rows_leaves_the_effect_in_the_treated():
    rows = for_the_treated(split_rows(DATA), ids="id", entry="entry")
    same_curve(rows.risk_difference("a"), for_the_treated(DATA).risk_difference("a"))


def test_a_table_for_the_treated_counts_everyone():
    assert for_the_treated(DATA).risk_table("a", 8).summary_frame()["people"].sum() == len(DATA)


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
@pytest.mark.parametrize("formula", ["t ~ 1", "t ~ w"])
def test_each_target_finds_its_own_truth(target, formula):
    rng = np.random.default_rng(0)
    n = 40_000
    w = rng.binomial(1, 0.4, n)
    chance = np.array([0.08, 0.6])
    a = 1 * (rng.random(n) < chance[w])
    time = rng.geometric(expit(-3 + 1.2 * w - 1.5 * a * w))
    data = {"t": np.minimum(time, 10), "event": time <= 10, "a": a, "w": w}
    curve = fit(data, formula, by="a", weights=IPTW("a ~ w", target=target)).risk_difference(
        "a", times=10
    )
    density = (
        np.array([0.6, 0.4])
        * {"all": 1, "treated": chance, "overlap": chance * (1 - chance)}[target]
    )
    truth = (expit(1.8) ** 10 - expit(3.3) ** 10) * density[1] / density.sum()
    assert abs(curve.estimate[0] - truth) < 3 * curve.bse[0] < 0.03


OVERLAP = IPTW("a ~ x + z", target="overlap")
REFUSALS = {
    "not one of 'all'": lambda: IPTW("a ~ x", target="ATT"),
    "no numerator": lambda: IPTW("a ~ x", target="treated", numerator="x"),
    "needs two arms": lambda: fit(DATA, weights=IPTW("arm ~ x", target="treated")),
    "give one IPTW": lambda: fit(DATA, weights=(OVERLAP, IPTW("s ~ x"))),
    "natural course in the overlap": lambda: fit(DATA, weights=OVERLAP).risk(),
    "none of": lambda: fit(DATA, weights=IPTW("a ~ x", target="treated")).risk(subset="a == 0"),
    "set by eligible=": lambda: TargetTrial.from_formula(
        "event ~ 1", cohort(), stop="t", treatment="a", strategies="itt", weights=OVERLAP
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_a_target_cannot_do(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_the_treated_are_not_a_placebo_by_accident():
    data = DATA.assign(a=DATA["a"].map({0: "placebo", 1: "drug"}))
    with pytest.warns(DataWarning, match="'placebo', to be the treated"):
        fit(data, weights=IPTW("a ~ x", target="treated"))


def test_different_targets_are_not_pooled():
    with pytest.raises(ValueError, match="differ in their target"):
        pool([fit(DATA, weights=IPTW("a ~ x", target=target)) for target in ("treated", "overlap")])
