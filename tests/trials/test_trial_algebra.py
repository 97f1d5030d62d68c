"""Trials against long data, a brute-force stack, and other packages' recorded answers."""

import numpy as np
import pandas as pd
import pytest
from long_trial import LongTrial, histories
from samples import allow, close, same_curve
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from plogit_sm import IPCW, IPTW, Strategy, TargetTrial

DATA = histories()
LAYOUT = {"ids": "id", "start": "month", "treatment": "a"}
NEVER = Strategy(0)
ARMS = ({"arm": 1}, {"arm": 0})
STRATEGIES = {
    "sustained": Strategy(1),
    "initiation": Strategy(1, sustain=False),
    "grace": Strategy(1, grace=2),
    "grace, initiation": Strategy(1, grace=1, sustain=False),
    "uniform": Strategy(1, grace=2, timing="uniform"),
    "observed": Strategy(1, grace=2, timing="observed"),
    "observed, dynamic": Strategy(1, when="high", grace=1, timing="observed", excused="ill"),
    "dynamic": Strategy(1, when="high"),
    "dynamic with grace": Strategy(1, when="high", grace=1),
    "excused": Strategy(1, excused="ill"),
    "everything": Strategy(1, when="high", grace=2, timing="uniform", sustain=False, excused="ill"),
}
pytestmark = allow(
    "Few people represent", "no weights correct for", "one hazard ratio", "are capped"
)


def trial(data=DATA, formula="y ~ x", strategies="per-protocol", **options):
    return TargetTrial.from_formula(formula, data, strategies=strategies, **LAYOUT | options)


def check_clones(model, long):
    expanded = model.expand()
    assert expanded["arm"].tolist() == long.cells["arm"].tolist()
    close(expanded["time"], long.cells["time"])
    close(expanded["weight"], long.weight, 1e-8)


def check_curve(model, expected, plans=ARMS, cause=None):
    estimate, cov = expected
    curve = model.fit().risk_difference(*plans, times=[1, 2, 3], cause=cause)
    close(curve.estimate, estimate, 1e-8)
    close(curve.cov(), cov, 1e-7)


def check(model, long, plans=ARMS, cause=None, clusters="id"):
    check_clones(model, long)
    check_curve(model, long.difference(plans, 3, cause or 1, clusters), plans, cause)


@pytest.mark.parametrize("stabilize", [True, False], ids=["stabilised", "unstabilised"])
@pytest.mark.parametrize("name", STRATEGIES)
def test_each_kind_of_strategy(name, stabilize):
    strategies = {0: NEVER, 1: STRATEGIES[name]}
    weights = IPTW("a ~ x + v", stabilize), IPCW("x + a", "lost", "constant", stabilize=stabilize)
    model = trial(
        DATA, "y ~ arm + x + trial", strategies, eligible="ok", weights=weights, time_model="linear"
    )
    options = {"iptw": "x + v", "ipcw": "x + a", "stabilize": stabilize, "eligible": "ok"}
    check(model, LongTrial(DATA, strategies, "arm + x + trial + time", **options))


PER_PROTOCOL = {0: NEVER, 1: Strategy(1)}


@pytest.mark.parametrize(
    ("formula", "options", "terms", "long_options"),
    [
        ("y ~ x", {"horizon": 3}, "0 + C(arm):C(time) + C(arm):x", {"horizon": 3}),
        ("y ~ arm", {"time_model": "time + time:x"}, "arm + time + time:x", {}),
        ("y ~ x", {"strata": "arm", "time_model": "log"}, "x + arm * np.log(time)", {}),
        (
            "y ~ x",
            {"by": "v", "time_model": "constant", "weights": IPTW("a ~ x + v")},
            "arm * v * x",
            {"iptw": "x + v"},
        ),
        (
            "y ~ arm + x",
            {"time_model": "linear", "weight_baseline": False},
            "arm + x + time",
            {"baseline": False},
        ),
        (
            "y ~ arm + v + trial",
            {
                "time_model": "linear",
                "weights": IPTW("a ~ x + v", numerator="v", time_model="linear"),
            },
            "arm + v + trial + time",
            {"iptw": "x + v + month", "numerator": "v + month"},
        ),
        (
            "y ~ arm",
            {"time_model": "linear", "weights": IPTW("a ~ x + month", truncate=0.9)},
            "arm + time",
            {"iptw": "x + month", "truncate": 0.9},
        ),
        (
            "y ~ arm",
            {"time_model": "linear", "weights": IPCW("x", "lost", "linear", by="a")},
            "arm + time",
            {"iptw": None, "ipcw": "a * (x + month)"},
        ),
    ],
    ids=["disjoint", "x by time", "strata", "by", "no baseline", "numerator", "truncated", "loss"],
)
def test_models_and_weights(formula, options, terms, long_options):
    long = LongTrial(DATA, PER_PROTOCOL, terms, eligible="ok", **{"iptw": "x"} | long_options)
    options = {"weights": IPTW("a ~ x"), "eligible": "ok"} | options
    expected = long.difference(ARMS, 3)
    for engine in ("interpolate", "blocks"):
        model = trial(DATA, formula, engine=engine, **options)
        check_clones(model, long)
        check_curve(model, expected)


def test_sampling_weights_clusters_causes_and_disjoint_loss():
    data = DATA[DATA["month"] < 4]
    weights = "w", IPTW("a ~ x"), IPCW("x + a", "lost")
    model = trial(data, "cause ~ arm + x", weights=weights, groups="site", time_model="linear")
    options = {"iptw": "x", "ipcw": "x + a + C(month)", "weights": "w", "status": "cause"}
    check(
        model, LongTrial(data, PER_PROTOCOL, "arm + x + time", **options), cause=2, clusters="site"
    )


def test_three_levels():
    data = histories(500, 4, levels=3)
    model = trial(data, "y ~ arm + x", weights=IPTW("a ~ x"), eligible="ok", time_model="linear")
    strategies = {level: Strategy(level) for level in range(3)}
    long = LongTrial(data, strategies, "C(arm) + x + time", iptw="x", eligible="ok")
    check(model, long, ({"arm": 2}, {"arm": 1}))


@pytest.mark.parametrize("levels", [2, 3])
def test_an_unknown_prior_treatment_gives_first_rows_a_model_of_their_own(levels):
    data = histories(400, 4, levels=levels)
    strategies = {level: Strategy(level) for level in range(levels)}
    options = {"weights": IPTW("a ~ x"), "eligible": "ok", "time_model": "linear"}
    model = trial(data, "y ~ arm + x", prior_treatment="unknown", **options)
    check(model, LongTrial(data, strategies, "C(arm) + x + time", iptw="x", eligible="ok", prior=9))


def test_observed_timing_counts_the_sampling_weights():
    strategies = {0: NEVER, 1: STRATEGIES["observed"]}
    model = trial(DATA, "y ~ arm", strategies, weights=("w", IPTW("a ~ x")), time_model="linear")
    check(model, LongTrial(DATA, strategies, "arm + time", iptw="x", weights="w"))


def test_a_blank_outcome_is_a_loss_before_the_event():
    blank = DATA.assign(y=DATA["y"].mask(DATA["lost"] == 1))
    weights = IPTW("a ~ x", False), IPCW("x + a", "lost", "constant", stabilize=False)
    model = trial(blank, "y ~ arm + x", eligible="ok", weights=weights, time_model="linear")
    options = {"iptw": "x", "ipcw": "x + a", "stabilize": False, "loss_first": True}
    check(model, LongTrial(DATA, PER_PROTOCOL, "arm + x + time", eligible="ok", **options))


def test_chunks_change_nothing(monkeypatch):
    data = histories(700)

    def curve():
        weights = (IPTW("a ~ x"), IPCW("x + a", "lost"))
        strategies = {0: NEVER, 1: STRATEGIES["everything"]}
        return (
            trial(data, strategies=strategies, weights=weights, eligible="ok")
            .fit()
            .risk_difference("arm")
        )

    expected = curve()
    monkeypatch.setattr("plogit_sm._trials.weights.clone_weights._CHUNK_ENTRIES", 1)
    monkeypatch.setattr("plogit_sm._likelihood.blocks_engine._BLOCK_CELLS", 100)
    same_curve(curve(), expected)


def people(n=500, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    wait = rng.exponential(100, n).round()
    days = np.ceil(rng.exponential(250 * np.exp(-0.4 * x)))
    end = rng.integers(100, 300, n)
    data = pd.DataFrame({"id": range(n), "x": x, "days": np.minimum(days, end), "y": days <= end})
    return data.assign(wait=np.where(wait < data["days"], wait, np.nan))


@allow("is already 1", "first row")
@pytest.mark.parametrize("eligible", [None, "from_ < 70 and x > -1"])
def test_splitting_rows_changes_nothing(eligible):
    whole = people().assign(from_=0)
    rng = np.random.default_rng(1)
    options = {
        "strategies": {"none": NEVER, "soon": Strategy(1, grace=2)},
        "weights": (IPTW("treated ~ rcs(x) + from_"), IPCW("x + treated", time_model="linear")),
        "interval": 30,
        "ids": "id",
        "start": "from_",
        "eligible": eligible,
    }

    def curve(data, **layout):
        res = TargetTrial.from_formula("y ~ rcs(x)", data, **options, **layout).fit()
        return res.risk_difference("arm", reference="none")

    expected = curve(whole, stop="days", treated_from="wait")
    cut = whole["days"] * rng.uniform(0.1, 0.9, len(whole))
    split = pd.concat([whole.assign(from_=cut), whole.assign(days=cut, y=False)])
    same_curve(
        curve(split.sample(frac=1, random_state=0), stop="days", treated_from="wait"), expected
    )
    waiting = whole.assign(days=whole["wait"], y=False, treated=0)[whole["wait"] > 0]
    after = whole.assign(from_=whole["wait"].fillna(0), treated=1 * whole["wait"].notna())
    same_curve(curve(pd.concat([waiting, after]), stop="days", treatment="treated"), expected)


def error(res, name="arm"):
    """Return a standard error with the small-sample factor that TrialEmulation applies."""
    return res.bse[name] * (res.nobs / (res.nobs - 1)) ** 0.5


@allow("is already 1")
def test_trial_emulations_example(peer_data):
    data = peer_data("trial_example")
    options = {"ids": "id", "start": "period", "treatment": "treatment", "eligible": "eligible"}

    def model(wrap, strategies="itt"):
        terms = " + ".join(f"{wrap}(catvar{c}) + nvar{c}" for c in "ABC")
        formula = f"outcome ~ arm + trial + {terms}"
        return TargetTrial.from_formula(
            formula, data, strategies=strategies, time_model="linear", **options
        )

    res = model("I").fit()
    assert res.flow()[["person_trials", "person_periods"]].sum().tolist() == [22_710, 1_939_053]
    assert res.params["arm"] == pytest.approx(-0.279511046771, abs=1e-6)
    assert error(res) == pytest.approx(0.309527599563, abs=1e-4)
    assert len(model("I", "per-protocol").expand()) == 963_883
    with pytest.warns(PerfectSeparationWarning, match=r"C\(catvarA\)\[T.3\]"):
        res = model("C").fit()
    assert res.params["arm"] == pytest.approx(-0.268581621197, abs=1e-6)
    risks = [res.risk({"arm": arm}, times=6).estimate[0] for arm in (0, 1)]
    assert risks == pytest.approx([0.027621639, 0.021254780], abs=1e-7)


def test_trial_emulations_raw_data(peer_data):
    def fit(**options):
        return TargetTrial.from_formula(
            "Y ~ arm + trial + X1 + X2 + X3 + X4 + age_s",
            peer_data("trial_raw"),
            ids="ID",
            start="t",
            treatment="A",
            eligible="eligible",
            strategies="per-protocol",
            time_model="linear",
            **options,
        ).fit()

    res = fit(trials=range(2, 9))
    assert (len(res.expand()), res.nobs) == (1041, 181)
    assert res.params["arm"] == pytest.approx(-1.87374327, abs=1e-6)
    assert error(res) == pytest.approx(1.26128915, abs=1e-4)
    res = fit(
        weights=IPTW("A ~ X1 + X2 + X3 + X4 + age_s", numerator="X3 + X4"), weight_baseline=False
    )
    assert len(res.expand()) == 4138
    assert res.params["arm"] == pytest.approx(-1.1285224840, abs=1e-8)
    assert res.bse["arm"] == pytest.approx(0.4653407733, abs=1e-8)
