"""Seeded random problems, and what must hold for all of them."""

import numpy as np
import pandas as pd
import pytest
from oracle import Dense
from samples import LATE, allow, close, cohort, fit, model, same_curve, same_fit
from scipy.special import expit

CHUNK_SIZES = [
    "_chebyshev.sums._CHUNK",
    "_likelihood.assembly._CHUNK",
    "_likelihood.blocks_engine._BLOCK_CELLS",
    "_inference.influence._CHUNK_CELLS",
    "_inference.influence._BATCH_CELLS",
]


def random_problem(seed, span, base):
    rng = np.random.default_rng(seed)
    n = 500
    end = int(rng.integers(5, 150))
    x = rng.uniform(-0.5, 0.5, n)
    a = rng.integers(0, 2, n)
    event_time = rng.geometric(np.clip(expit(base + span * x), 1e-15, 1))
    censoring = np.minimum(rng.integers(1, 2 * end, n), end)
    t = np.minimum(event_time, censoring)
    data = pd.DataFrame({"t": t, "event": event_time <= censoring, "x": x, "a": a})
    data = data.assign(w=rng.uniform(0.5, 2, n), entry=rng.integers(0, t) * (rng.random(n) < 0.3))
    options = {
        "time_model": ["disjoint", "log"][seed % 2],
        "link": ["logit", "cloglog"][seed // 2 % 2],
    }
    return data, {**options, **({"weights": "w", "entry": "entry"} if seed > 3 else {})}


@pytest.mark.filterwarnings("ignore::plogit_sm.exceptions.DataWarning")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("span", "base"), [(2, -4), (30, -6), (30, 0), (3, 1), (0, -3)])
def test_the_engines_agree(seed, span, base):
    data, options = random_problem(seed, span, base)
    formula = "t ~ x" if span else "t ~ 1"
    fast, direct = (
        fit(data, formula, by="a", engine=e, **options) for e in ("interpolate", "blocks")
    )
    assert fast.converged
    assert fast.mle_retvals["engines"] == ["interpolate"]
    same_fit(fast, direct)
    close(fast.llf, direct.llf, 1e-12)
    for name in ("risk_ratio", "rmst_difference"):
        same_curve(getattr(fast, name)("a"), getattr(direct, name)("a"))
    same_curve(fast.cumulative_hazard(), direct.cumulative_hazard())
    # Small risks keep their relative accuracy.
    np.testing.assert_allclose(fast.predict(), direct.predict(), rtol=1e-9)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("outlier", [-1e4, 1e4, 1e9])
def test_a_wild_outlier(outlier, link):
    data = cohort()
    data.loc[0, ["x", "t", "event"]] = outlier, 3, 0
    fast, direct = (fit(data, engine=e, link=link) for e in ("interpolate", "blocks"))
    assert fast.converged
    same_fit(fast, direct)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("level", [-800, -40, 5, 40])
def test_extreme_predictors_stay_finite_and_right(level, link, engine):
    data = cohort()
    pooled = model(data, "t ~ 1", time_model="constant", link=link, engine=engine)
    events = data["event"].sum()
    survived = data["t"].sum() - data["event"].sum()
    if link == "logit":
        expected = -events * np.logaddexp(0, -level) - survived * np.logaddexp(0, level)
    else:
        chance = level if level < -30 else np.log(-np.expm1(-np.exp(level)))
        expected = events * chance - survived * np.exp(level)
    close(pooled.loglike([level]), expected, 1e-12)
    assert np.isfinite([*pooled.score([level]), *pooled.hessian([level])[0]]).all()
    close(pooled.fit(start_params=[level]).params, pooled.fit().params)


@pytest.mark.parametrize("seed", range(6))
def test_order_units_and_names_change_nothing(seed):
    data = cohort(seed=seed)
    rng = np.random.default_rng(seed)
    time_model = ["disjoint", "spline", "log"][seed % 3]
    unit = 10.0 ** rng.integers(-3, 4)
    res = fit(data, "t ~ rcs(x) + g", by="a", groups="site", time_model=time_model)
    other = data.sample(frac=1, random_state=seed).assign(
        t=lambda d: d["t"] * unit,
        x=lambda d: d["x"] * 10 ** rng.uniform(-6, 6),
        g=lambda d: d["g"].map({"p": "zeta", "q": "<b>", "r": "$1 & 2"}),
        a=lambda d: d["a"].map({0: "control", 1: "drug"}),
        site=lambda d: rng.permutation(45)[d["site"]],
    )
    renamed = fit(
        other, "t ~ rcs(x) + g", by="a", groups="site", time_model=time_model, interval=unit
    )
    same_curve(renamed.risk_difference("a"), res.risk_difference("a"))
    close(renamed.risk_difference("a").conf_band(), res.risk_difference("a").conf_band(), 1e-5)


@pytest.mark.parametrize("seed", range(8))
@allow(LATE)
def test_risks_are_monotone_and_bands_hold_their_intervals(seed, engine):
    data, options = random_problem(seed, 12, -3)
    res = fit(data, engine=engine, **options)
    for risks in (res.predict().to_numpy(), res.risk({"a": 1}).estimate[None]):
        assert (np.diff(risks) >= 0).all()
        assert risks.min() >= 0
        assert risks.max() <= 1
    for curve in (res.risk(), res.survival(), res.risk_ratio("a"), res.rmst_difference("a")):
        bounds = [curve.conf_band(method="bonferroni"), curve.conf_band(), curve.conf_int()]
        nested = [*(b[:, 0] for b in bounds), curve.estimate, *(b[:, 1] for b in bounds[::-1])]
        assert (np.diff(nested, axis=0) >= -1e-15).all()
    assert res.risk().conf_band().min() >= 0
    assert res.risk().conf_band().max() <= 1


@allow(LATE)
def test_chunk_sizes_change_nothing(monkeypatch, engine):
    """Small samples otherwise never cross the edge of a chunk."""
    data = cohort(3000, end=12)
    options = {"entry": "entry", "by": "a", "weights": "w"}
    dense = Dense(data, "x", entry="entry", by="a")
    for groups in (None, data.index // 2):
        expected = fit(data, "t ~ x", groups=groups, engine="blocks", **options)
        curve = expected.risk_difference("a")
        bse = expected.bse
        with monkeypatch.context() as patch:
            for name in CHUNK_SIZES:
                patch.setattr(f"plogit_sm.{name}", 100)
            res = fit(data, "t ~ x", groups=groups, engine=engine, **options)
            same_curve(res.risk_difference("a"), curve)
            close(res.bse, bse)
    assert np.abs(dense.scores(dense.theta(res), data[["w"]].to_numpy()).sum(axis=0)).max() < 1e-7
