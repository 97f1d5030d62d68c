"""Curves and their covariances against the paper's stacked equations, solved by brute force."""

from functools import cache

import numpy as np
import pytest
from oracle import Dense, assert_root, difference, jacobian, sandwich, stacked_means, transformed
from samples import LATE, UNSEEN, allow, close, cohort, fit, same_curve, words

from plogit_sm.exceptions import ExtrapolationWarning

DATA = cohort()
TIMES = np.arange(1, 9)
MODELS = [
    {"by": "a"},
    {"strata": "a", "offset": "off"},
    {"by": "a", "strata": "g", "time_model": "log"},
    {"time_model": "np.log(time) + np.log(time):a"},
    {"time_model": "time + time:z + time:a", "entry": "entry"},
    {"by": "a", "link": "cloglog"},
    {"by": "a", "status": "cause"},
    {"by": "a", "status": "cause", "time_model": "time + time:z"},
]


def area(risks):
    return np.append(0, np.cumsum(risks)[:-1])


def check(curve, expected):
    close(curve.estimate, expected[0])
    close(curve.cov(), expected[1])


@cache
def brute_force(weights=None, groups=None, **options):
    """Return the scores, and both arms' mean risks with their covariance, for either engine."""
    res = fit(DATA, "t ~ x + s", engine="blocks", weights=weights, groups=groups, **options)
    dense = Dense(DATA, "x + s", **options)
    cause = 2 if "status" in options else None
    weight = DATA[weights].to_numpy() if weights else np.ones(len(DATA))

    def scores(theta):
        return dense.scores(theta, weight[:, None])

    curves = [dense.risk_function(DATA.assign(a=arm), cause) for arm in (1, 0)]
    clusters = DATA[groups] if groups else None
    means, cov = stacked_means(scores, dense.theta(res), curves, weight, clusters)
    return lambda fitted: scores(dense.theta(fitted)), means, cov


@pytest.mark.parametrize("design", [{}, {"weights": "w", "groups": "site"}], ids=str)
@pytest.mark.parametrize("options", MODELS, ids=str)
@allow(LATE)
def test_every_estimand(options, design, engine):
    res = fit(DATA, "t ~ x + s", engine=engine, **options, **design)
    scores_of, means, cov = brute_force(**options, **design)
    assert_root(scores_of(res))
    cause = 2 if "status" in options else None
    sign = -1 if cause is None else 1
    functions = {
        "risk": lambda m: m[:8],
        "cumulative_hazard": lambda m: -np.log(1 - m[:8]),
        "rmst": lambda m: area(m[:8]) if cause else TIMES - area(m[:8]),
        "risk_difference": difference,
        "risk_ratio": lambda m: m[:8] / m[8:],
        "rmst_difference": lambda m: sign * area(difference(m)),
    }
    if cause is None:
        functions["survival"] = lambda m: 1 - m[:8]
    for name, function in functions.items():
        plan = "a" if name.endswith(("difference", "ratio")) else {"a": 1}
        curve = getattr(res, name)(plan, times=TIMES, cause=cause)
        check(curve, transformed(function, means, cov))


@allow(UNSEEN)
def test_rule_against_natural_course_in_a_subset(engine):
    res = fit(DATA, "t ~ a * x", engine=engine)
    dense = Dense(DATA, "a * x")
    curves = [dense.risk_function(d) for d in (DATA.assign(a=1 * (DATA["z"] > 0)), DATA)]
    expected = transformed(
        difference, *stacked_means(dense.scores, dense.theta(res), curves, DATA["g"] == "p")
    )
    chosen = DATA["g"] == "p"
    for subset in ("g == 'p'", chosen, chosen[::-1], DATA.index[chosen], lambda d: d["g"] == "p"):
        check(res.risk_difference({"a": lambda d: d["z"] > 0}, None, subset=subset), expected)


def test_standardising_to_an_independent_sample(engine):
    res = fit(DATA, engine=engine)
    dense = Dense(DATA, "a + x")
    other = cohort(90, seed=5)
    theta = dense.theta(res)
    risks = dense.risk_function(other.assign(a=1))
    gradient = jacobian(lambda t: risks(t).mean(axis=0), theta)
    cov = gradient @ sandwich(dense.scores, theta) @ gradient.T
    cov += np.cov(risks(theta).T, ddof=0) / len(other)
    check(res.risk({"a": 1}, data=other[["x"]]), (risks(theta).mean(axis=0), cov))


def test_bias_reduction_reaches_the_curve():
    res = fit(DATA, cov_type="bias_reduced")
    dense = Dense(DATA, "a + x")
    theta = dense.theta(res)
    risks = dense.risk_function(DATA.assign(a=1))
    information = jacobian(lambda t: -dense.scores(t).ravel(), theta).reshape(
        len(DATA), len(theta), -1
    )
    dfbeta = np.linalg.solve(information.sum(axis=0) - information, dense.scores(theta)[..., None])[
        ..., 0
    ]
    influence = dfbeta @ jacobian(lambda t: risks(t).mean(axis=0), theta).T
    influence += (risks(theta) - risks(theta).mean(axis=0)) / len(DATA)
    close(res.risk({"a": 1}).cov(), influence.T @ influence)


def test_curves_use_the_sandwich_whatever_the_covariance_type():
    same_curve(fit(DATA, cov_type="nonrobust").risk(), fit(DATA).risk())


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_predict(options, engine):
    res = fit(DATA, "t ~ x + s", engine=engine, **options)
    dense = Dense(DATA, "x + s", **options)
    theta = dense.theta(res)
    risks = dense.risk_function(DATA)(theta)
    close(res.predict(times=TIMES), risks)
    close(res.predict(DATA[::-1], TIMES[::-1], "survival"), 1 - risks[::-1, ::-1])
    close(res.predict(times=TIMES, which="hazard"), dense.hazard(theta).sum(axis=0))


def test_curves_are_right_continuous_steps_in_the_order_asked():
    res = fit(DATA)
    steps = res.risk().estimate
    curve = res.risk(times=[2.5, 0, 2, 0.9, 2])
    close(curve.estimate, [steps[1], 0, steps[1], 0, steps[1]])
    assert curve.times.tolist() == [2.5, 0, 2, 0.9, 2]
    assert curve.bse[[1, 3]].tolist() == [0, 0]
    close(res.rmst(times=2.5).estimate, [2.5 - steps[0] - 0.5 * steps[1]])


def test_curves_stop_with_the_shorter_arm():
    data = DATA[(DATA["a"] == 0) | (DATA["t"] <= 6)]
    data = data.assign(event=data["event"] * (data["t"] != 6))
    res = fit(data, "t ~ x", by="a")
    assert res.risk_difference("a").times[-1] == 6
    assert res.risk({"a": 0}).times[-1] == 8
    with pytest.warns(ExtrapolationWarning, match=r"a=1 \(6\)"):
        res.risk_difference("a", times=7)
    with pytest.raises(ValueError, match="after all follow-up"):
        res.risk(times=9)


def test_default_times_are_thinned():
    fine = fit(DATA, time_model="linear", interval=0.005).risk().times
    assert len(fine) == 500
    assert fine[-1] == 8


def test_an_interval_equals_recoding_the_times():
    coarse = fit(DATA.assign(t=np.ceil(DATA["t"] / 2)), time_model="log").risk_difference("a")
    curve = fit(DATA, time_model="log", interval=2).risk_difference("a")
    same_curve(curve, coarse)
    assert curve.times.tolist() == [2, 4, 6, 8]


def test_a_horizon_equals_censoring_the_data():
    cut = DATA.assign(t=DATA["t"].clip(upper=5), event=DATA["event"] * (DATA["t"] <= 5))
    res = fit(DATA, horizon=5)
    same_curve(res.risk(), fit(cut).risk())
    assert f"{DATA['event'].sum() - cut['event'].sum()} later events" in words(res.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.risk({"z": 1}), "'z', which the model never uses"),
        (lambda r: r.risk({"a": np.nan}), "missing"),
        (lambda r: r.risk("a"), "A plan is a dict"),
        (lambda r: r.risk_difference({"a": 1}), "two plans"),
        (lambda r: r.risk_difference("x"), "different values"),
        (lambda r: r.risk_difference("g"), "not two"),
        (lambda r: r.risk(times=-1), "0 or later"),
        (lambda r: r.risk(subset="x > 99"), "nobody"),
        (lambda r: r.risk(cause=1), "PooledMNLogit"),
        (lambda r: r.risk().test(), "Only a contrast"),
        (lambda r: r.risk_difference("a").conf_int(scale="log"), "scale='log'"),
        (lambda r: r.risk().conf_band(95), "alpha=95"),
        (lambda r: r.predict(which="rsk"), "Did you mean 'risk'"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit(DATA, "t ~ a + x + g"))
