"""The augmented estimator, against its formula cell by cell, and against a simulated truth."""

import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from oracle import Dense, stacked_means, transformed
from samples import allow, close, cohort, fit, same_curve, split_rows, words
from scipy.special import expit
from stack import censoring_models

from plogit_sm import IPCW, IPTW, DoublyRobustResults, pool
from plogit_sm.exceptions import DataWarning, ExtrapolationWarning, ExtremeWeightsWarning

DATA = cohort(150)
STEPS = np.arange(1, 9)
DATA["arm"] = DATA["a"] + DATA["a"] * (DATA["g"] == "p")
TREATMENT = IPTW("a ~ x + z")
CENSORING = IPCW("z + a")


def brute_force(
    robust, outcome, treated, staying, plans, *, cause=None, weight=1.0, clusters=None, arm="a"
):
    """Write out each person's summands, and stack their means with all three models."""
    fits = robust.weighted.weight_models
    models = [outcome, treated, staying]
    named = [robust.outcome.params, *(fits[name].params for name in ("IPTW", "IPCW"))]
    named[1] = named[1].rename(lambda name: name.replace(f"{arm}=", "cause="))
    thetas = [params[dense.names].to_numpy() for params, dense in zip(named, models, strict=True)]
    cuts = np.cumsum([len(theta) for theta in thetas])[:-1]
    weight = weight * np.ones(len(DATA))

    def risks(plan, planned, design, stack):
        beta, alpha, gamma = np.split(stack, cuts)
        hazard = outcome.hazard(beta, design, planned)
        h = hazard.sum(axis=0)
        y = outcome.y.sum(axis=0)
        h_cause = h if cause is None else hazard[cause - 1]
        y_cause = y if cause is None else outcome.y[cause - 1]
        survival = np.cumprod(1 - h, axis=1)
        risk = np.cumsum(survival / (1 - h) * h_cause, axis=1)
        stay = 1 - staying.hazard(gamma)[0]
        counted = (
            outcome.at_risk
            * (planned[[arm]] == DATA[[arm]]).to_numpy()
            * stay
            / np.cumprod(stay, axis=1)
        )
        counted = counted / (1 if plan is None else np.exp(treated.loglikes(alpha))[:, None])
        terms = [
            counted * (y_cause - h_cause - (y - h) * (risk[:, [t]] - risk) / survival)
            for t in range(8)
        ]
        return risk + np.array([term[:, : t + 1].sum(axis=1) for t, term in enumerate(terms)]).T

    def scores(stack):
        parts = zip(models, np.split(stack, cuts), strict=True)
        return np.hstack([dense.scores(theta, weight[:, None]) for dense, theta in parts])

    frames = [DATA.assign(**({} if plan is None else {arm: plan})) for plan in plans]
    curves = [partial(risks, p, f, outcome.design(f)) for p, f in zip(plans, frames, strict=True)]
    return stacked_means(scores, np.concatenate(thetas), curves, weight, clusters)


@pytest.mark.parametrize(
    ("terms", "options", "censoring"),
    [
        ("x", {"by": "a"}, {}),
        ("a + x", {"link": "cloglog", "strata": "s", "offset": "off"}, {"by": "s"}),
        ("a + x", {"time_model": "time + np.log(time):z"}, {"time_model": "log"}),
        ("a", {}, {"time_model": "time + time:z"}),
        ("x", {"by": "a", "status": "cause"}, {"time_model": "constant"}),
        ("a + x", {"status": "cause", "time_model": "log", "weights": "w", "groups": "site"}, {}),
    ],
    ids=str,
)
def test_it_equals_a_brute_force_stack(terms, options, censoring):
    fits = [fit(DATA, f"t ~ {terms}", engine=e, **options) for e in ("interpolate", "blocks")]
    both = [res.doubly_robust(TREATMENT, IPCW("x + a", **censoring)) for res in fits]
    cause = 2 if "status" in options else None
    shape = {k: v for k, v in options.items() if k not in ("weights", "groups")}
    rule = 1 * (DATA["z"] > 0)
    means, cov = brute_force(
        both[0],
        Dense(DATA, terms, **shape),
        Dense(DATA, "x + z", "a", "constant", stop=DATA["t"] * 0 + 1, end=1),
        censoring_models(DATA, "x + a", **censoring)[0],
        [1, rule, None],
        cause=cause,
        weight=DATA["w"].to_numpy() if "weights" in options else 1.0,
        clusters=DATA["site"] if "groups" in options else None,
    )
    asked = {"times": STEPS, "cause": cause}
    ruled = {"a": lambda d: 1 * (d["z"] > 0)}
    area = np.tril(np.ones((8, 8)), -1) * (1 if cause else -1)
    for robust in both:
        for curve, function in [
            (robust.risk_ratio({"a": 1}, ruled, **asked), lambda m: m[:8] / m[8:16]),
            (robust.rmst_difference(ruled, None, **asked), lambda m: area @ (m[8:16] - m[16:])),
            (robust.risk({"a": 1}, times=[2.5, 5], cause=cause), lambda m: m[[1, 4]]),
        ]:
            estimate, expected = transformed(function, means, cov)
            close(curve.estimate, estimate)
            close(curve.cov(), expected, 1e-8)


@allow("leaves out")
def test_three_arms_equal_a_brute_force_stack(engine):
    robust = fit(DATA, "t ~ C(arm) + x", engine=engine).doubly_robust(IPTW("arm ~ z"), IPCW("z"))
    treated = Dense(DATA, "z", "arm", "constant", stop=DATA["t"] * 0 + 1, end=1)
    models = Dense(DATA, "C(arm) + x"), treated, censoring_models(DATA, "z")[0]
    means, cov = brute_force(robust, *models, [2, 1], arm="arm")
    frame = robust.risk_table("arm", STEPS, 1).summary_frame().xs(2, level="plan")
    estimate, expected = transformed(lambda m: m[:8] - m[8:], means, cov)
    close(frame["difference"], estimate)
    close(frame["difference_se"], np.sqrt(np.diag(expected)), 1e-8)
    compared = robust.compare(8, arm=2, reference=1).summary_frame()
    close(compared.loc[(8, "doubly robust"), "estimate"], estimate[-1])


@pytest.mark.parametrize(("status", "cause"), [("event", None), ("cause", 1)])
def test_with_saturated_models_it_is_g_computation(status, cause):
    data = cohort(1500).assign(cell=lambda d: 2 * d["a"] + d["s"])
    res = fit(data, "t ~ 1", status, by="a", strata="s")
    robust = res.doubly_robust(IPTW("a ~ s"), IPCW("1", by="cell"))
    for name in ("risk_difference", "rmst_difference"):
        same_curve(
            getattr(robust, name)("a", cause=cause), getattr(res, name)("a", cause=cause), 1e-8
        )
    question = {"plan": {"a": 0}, "subset": "s == 1", "cause": cause}
    same_curve(robust.risk(**question), res.risk(**question), 1e-8)


@allow("end of the curve")
@pytest.mark.parametrize("status", ["event", "cause"])
def test_a_hazard_of_one_does_no_harm(status, engine):
    data = DATA.assign(event=DATA["event"] | (DATA["t"] == 8))
    data["cause"] = np.where(data["t"] == 8, 1 + data["s"], data["cause"])
    robust = fit(data, "t ~ x", status, by="a", engine=engine).doubly_robust(TREATMENT, CENSORING)
    curve = robust.risk({"a": 1}, times=[7, 8])
    assert curve.estimate[1] == 1
    assert curve.bse[1] == 0 < curve.bse[0] < 0.1
    if status == "cause":
        same_curve(sum(robust.risk({"a": 1}, times=[7, 8], cause=c) for c in (1, 2)), curve)


@allow("weights are extreme")
@pytest.mark.parametrize(
    "options", [{}, {"time_model": "np.log(time)"}, {"status": "cause"}], ids=str
)
def test_the_engines_agree_over_many_steps(options):
    data = cohort(1200, end=60, base=-3.8)
    data["t"] = data["t"] + data.index % 3 * (data["t"] < 58)
    data.loc[0, ["x", "t", "event", "cause"]] = 30, 1, 1, 1
    data.loc[1, ["z", "t", "event", "cause"]] = 12, 1, 0, 0
    curves = []
    for engine in ("interpolate", "blocks"):
        robust = fit(data, "t ~ x", by="a", engine=engine, **options).doubly_robust(
            IPTW("a ~ s"), CENSORING
        )
        asked = {"times": [1, 7, 30], "cause": options.get("status") and 2}
        curves.append([robust.risk_difference("a", **asked), robust.rmst({"a": 1}, **asked)])
    for pair in zip(*curves, strict=True):
        same_curve(*pair)


def with_two_kinds_of_censoring(data, **options):
    censoring = [IPCW("z", "s == 1"), IPCW("x", "s == 0", "constant")]
    res = fit(data, "t ~ x", by="a", **options)
    return res.doubly_robust(IPTW("a ~ x + z", truncate=0.98), censoring)


@pytest.fixture(scope="module")
def counted():
    return with_two_kinds_of_censoring(DATA, freq_weights="f")


@pytest.fixture(scope="module")
def difference(counted):
    return counted.risk_difference("a")


@pytest.fixture(scope="module")
def imputed():
    shifted = (DATA.assign(x=DATA["x"] + shift * DATA["off"]) for shift in (0, 1))
    return [with_two_kinds_of_censoring(data) for data in shifted]


def test_frequencies_equal_repeated_rows(difference):
    repeated = with_two_kinds_of_censoring(DATA.loc[DATA.index.repeat(DATA["f"])])
    same_curve(difference, repeated.risk_difference("a"))


def test_its_curves_can_be_combined(counted, difference):
    same_curve(difference, counted.risk({"a": 1}) - counted.risk({"a": 0}))


def test_its_curves_are_not_combined_with_the_outcome_models(counted, difference):
    with pytest.raises(ValueError, match="different fits"):
        difference - counted.outcome.risk_difference("a")


def test_the_bootstrap_agrees(counted, difference):
    close(counted.bootstrap(difference, 120).bse, difference.bse, 0.15)


def test_it_can_be_saved(counted, difference):
    file = io.BytesIO()
    counted.save(file)
    loaded = DoublyRobustResults.load(io.BytesIO(file.getvalue()))
    same_curve(loaded.risk_difference("a"), difference)
    assert str(loaded.summary()) == str(counted.summary())


def test_its_curves_can_be_pickled(difference):
    assert str(pickle.loads(pickle.dumps(difference))) == str(difference)


def test_its_risks_can_be_plotted(counted):
    assert counted.plot_risk("a").axes


def test_its_subgroups_are_subsets(counted):
    effects = counted.subgroups("a", "g", 6).summary_frame()
    close(effects["se"][:1], counted.risk_difference("a", times=6, subset="g == 'p'").bse)


def test_it_can_be_pooled(imputed):
    same_curve(pool(imputed).risk({"a": 1}), pool([robust.risk({"a": 1}) for robust in imputed]))


def test_it_is_not_pooled_with_g_computation(imputed):
    with pytest.raises(ValueError, match="differ in their estimator"):
        pool([imputed[0].risk(), imputed[1].outcome.risk()])


def test_without_an_ipcw_censoring_is_by_time_and_arm():
    res = fit(DATA, "t ~ x", by="a")
    robust = res.doubly_robust(TREATMENT)
    same_curve(
        robust.risk({"a": 1}), res.doubly_robust(TREATMENT, IPCW("1", by="a")).risk({"a": 1})
    )
    for shown in (robust.summary(), robust.risk({"a": 1})):
        assert "by time and arm alone" in words(shown)


def test_without_censoring_the_curve_says_so():
    complete = fit(DATA.assign(t=DATA["t"].where(DATA["event"] == 1, 8)), "t ~ x", by="a")
    assert "nobody is censored" in words(complete.doubly_robust(TREATMENT).risk())


def test_the_four_estimates_side_by_side():
    res = fit(DATA, "t ~ x", by="a")
    robust = res.doubly_robust(TREATMENT, CENSORING)
    table = robust.compare([4, 8], scale="ratio")
    others = (
        fit(DATA, "t ~ 1", by="a"),
        res,
        fit(DATA, "t ~ 1", by="a", weights=(TREATMENT, CENSORING)),
    )
    expected = pd.concat(
        [each.risk_ratio("a", times=8).summary_frame() for each in (*others, robust)]
    )
    close(table.summary_frame().loc[8][expected.columns], expected)
    lines = pickle.loads(pickle.dumps(table)).plot().axes[0].lines
    close(
        [line.get_xdata()[0] for line in lines if line.get_gid()], table.summary_frame()["estimate"]
    )


@allow("weights are extreme", "Overlap is poor")
def test_a_curve_may_dip_but_stays_within_bounds_with_its_error():
    data = cohort(60, seed=2)
    robust = fit(data, "t ~ a + x", time_model="constant").doubly_robust(TREATMENT)
    curves = [robust.risk({"a": a}, subset=f"z > {z}") for a in (0, 1) for z in (-1, 0, 0.5, 1)]
    clipped = [curve for curve in curves if "moved to the nearest bound" in words(curve)]
    assert clipped
    assert any("dips in places" in words(curve) for curve in curves)
    for curve in clipped:
        at = (curve.estimate == 0) & (curve.bse > 0)
        (lower, upper) = curve.conf_int().T
        assert at.any()
        assert lower.min() == 0
        assert upper.max() <= 1
        close(upper[at], np.minimum(1.96 * curve.bse[at], 1), 1e-4)


def test_poor_overlap_warns():
    rng = np.random.default_rng(0)
    data = DATA.assign(a=1 * (rng.random(150) < expit(5 * DATA["x"])))
    with pytest.warns(ExtremeWeightsWarning) as warned:
        fit(data).doubly_robust(IPTW("a ~ x")).risk({"a": 1})
    assert any("Overlap is poor" in words(warning.message) for warning in warned)


@allow("survived to enter late", "leaves out")
@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: fit(DATA, entry="entry").doubly_robust(TREATMENT), "delayed entry"),
        (
            lambda: fit(split_rows(DATA), ids="id", entry="entry").doubly_robust(TREATMENT),
            "several rows",
        ),
        (lambda: fit(DATA, weights=TREATMENT).doubly_robust(TREATMENT), "already has estimated"),
        (lambda: fit(DATA, weights=np.ones((150, 8))).doubly_robust(TREATMENT), "by interval"),
        (lambda: fit(DATA, "t ~ x").doubly_robust(TREATMENT), "bare name of a column"),
        (lambda: fit(DATA).doubly_robust(CENSORING, TREATMENT), "an IPTW and then an IPCW"),
        (lambda: fit(DATA).doubly_robust(IPTW("a ~ x", target="treated")), "without target"),
        (lambda: fit(DATA).doubly_robust(TREATMENT, IPCW("z", truncate=0.9)), "cannot truncate"),
        (lambda: fit(DATA.assign(z=DATA["z"][1:])).doubly_robust(TREATMENT), r"1 row \(index 0"),
        (lambda: fit(DATA).doubly_robust(TREATMENT).risk({"x": 0}), "Set that alone"),
        (lambda: fit(DATA).doubly_robust(TREATMENT).risk({"a": 0.5}), "to one of 0, 1"),
        (lambda: fit(DATA).doubly_robust(TREATMENT).risk(data=DATA), "takes no data="),
        (lambda: fit(DATA).doubly_robust(TREATMENT).risk(subset="a == 1"), "reads the treatment"),
        (lambda: fit(DATA).doubly_robust(TREATMENT).risk(subset=DATA["a"] == 1), "reads the treat"),
        (lambda: fit(DATA).doubly_robust(TREATMENT).risk(subset="t > 2"), "not known at baseline"),
    ],
)
def test_what_the_formula_does_not_cover_is_refused(ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask()


def test_a_trial_is_refused(trial):
    with pytest.raises(ValueError, match="is a target trial"):
        trial.doubly_robust(IPTW("statin ~ age"))


def staggered(n=40_000):
    """Loss depends on w; the study also closes on people at random. The true risk is returned."""
    rng = np.random.default_rng(1)
    w = rng.integers(0, 2, n)
    a = 1 * (rng.random(n) < 0.25 + 0.5 * w)
    event = rng.geometric(0.03 + 0.15 * w)
    lost = rng.geometric(0.02 + 0.1 * w)
    t = np.minimum(np.minimum(event, lost), rng.integers(2, 11, n))
    columns = {"t": t, "event": event == t, "lost": (lost == t) & (event > t), "a": a, "w": w}
    return pd.DataFrame(columns), 1 - (0.97**8 + 0.82**8) / 2


@pytest.fixture(scope="module")
def partly_covered():
    data, truth = staggered()
    return data, truth, fit(data, "t ~ a").doubly_robust(IPTW("a ~ w"), IPCW("w", "lost"))


def test_censoring_that_no_ipcw_covers_is_still_allowed_for(partly_covered):
    _, truth, robust = partly_covered
    curve = robust.risk({"a": 0}, times=8)
    assert abs(curve.estimate[0] - truth) < 3 * curve.bse[0] < 0.03
    assert "the rest by time and arm alone" in words(curve)


def test_a_mask_is_doubted_only_if_it_follows_the_treatment(partly_covered):
    data, _, robust = partly_covered
    with pytest.warns(DataWarning, match="must not depend on the treatment"):
        robust.risk({"a": 0}, subset=(data["a"] == 1) | (data.index % 2 == 0))
    same_curve(robust.risk({"a": 0}, subset=data["w"] == 1), robust.risk({"a": 0}, subset="w == 1"))


@pytest.mark.parametrize("side", ["IPTW", "IPCW"])
def test_a_subset_on_a_column_that_the_weights_lack(side):
    """The outcome model is wrong, and the weights are right only for everyone together."""
    rng = np.random.default_rng(0)
    n = 8000
    x = rng.normal(size=n)
    region = rng.integers(0, 2, n)
    on_treatment = 2.4 if side == "IPTW" else 0
    on_censoring = 0.2 if side == "IPCW" else 0
    a = rng.random(n) < 1 / (1 + np.exp(1.2 - on_treatment * region - 0.6 * x))
    hazard = 1 / (1 + np.exp(2.5 - 0.9 * x))
    ends = rng.geometric(0.02 + on_censoring * region).clip(max=6)
    times = rng.geometric(hazard)
    columns = {"t": np.minimum(times, ends), "event": times <= ends, "a": 1 * a, "x": x}
    res = fit(pd.DataFrame(columns).assign(region=region, coin=rng.integers(0, 2, n)), "t ~ a")
    robust = res.doubly_robust(IPTW("a ~ x"), IPCW("a"))
    with pytest.warns(DataWarning, match=f"outcome model alone. Put 'region' in the {side}"):
        robust.risk({"a": 0}, times=6, subset="region == 1")
    robust.risk({"a": 0}, times=6, subset="coin == 1")
    mended = res.doubly_robust(IPTW("a ~ x + region"), IPCW("a + region"))
    curve = mended.risk({"a": 0}, times=6, subset="region == 1")
    assert abs(curve.estimate[0] - np.mean(1 - (1 - hazard[region == 1]) ** 6)) < 3 * curve.bse[0]


def test_curves_stop_when_a_plans_followers_run_out():
    cut = (DATA["a"] == 1) & (DATA["t"] > 4)
    data = DATA.assign(t=DATA["t"].mask(cut, 4), event=DATA["event"].mask(cut, 0))
    robust = fit(data).doubly_robust(TREATMENT)
    assert robust.risk({"a": 1}).times[-1] == 4
    assert robust.risk({"a": 0}).times[-1] == 8
    assert robust.compare().summary_frame().groupby("time").size().to_dict() == dict.fromkeys(
        range(1, 5), 4
    )
    with pytest.warns(ExtrapolationWarning, match="at risk after 4"):
        robust.risk_table("a", 8)
