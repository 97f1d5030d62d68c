"""Rubin's rules, against their formulas and on simulated missing data."""

import pickle

import numpy as np
import pytest
from samples import close, cohort, fit, same_curve, words
from scipy import stats

from plogit_sm import pool
from plogit_sm.exceptions import DataWarning

DATA = cohort(300)
TIMES = [3, 8]
RNG = np.random.default_rng(0)
IMPUTED = [DATA.assign(x=DATA["x"].where(DATA["s"] == 1, RNG.normal(size=300))) for _ in range(4)]
FITS = [fit(data, "t ~ x + s", by="a") for data in IMPUTED]


def rubin(estimates, errors, n=300):
    """Return the estimate, its error and its 95% limits, by the book."""
    m = len(estimates)
    between = np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    old = (m - 1) / share**2
    observed = n / (n + 2) * (n - 1) * (1 - share)
    margin = stats.t.ppf(0.975, old * observed / (old + observed)) * np.sqrt(total)
    mean = np.mean(estimates, axis=0)
    return np.column_stack([mean, np.sqrt(total), mean - margin, mean + margin])


def test_curves_follow_the_book():
    curves = [res.risk_difference("a", times=TIMES) for res in FITS]
    expected = rubin([c.estimate for c in curves], [c.bse for c in curves])
    for pooled in pool(curves), pool(pickle.loads(pickle.dumps(curves))):
        close(pooled.summary_frame(), expected)
    assert "pooled over 4 imputations" in words(pooled)


def test_ratios_are_pooled_on_the_log_scale():
    ratios = [res.risk_ratio("a", times=TIMES) for res in FITS]
    logs = rubin([np.log(c.estimate) for c in ratios], [c.bse / c.estimate for c in ratios])
    close(pool(ratios).summary_frame().drop(columns="se"), np.exp(logs[:, [0, 2, 3]]))


def test_coefficients_follow_the_book():
    pooled = pickle.loads(pickle.dumps(pool(iter(FITS))))
    expected = rubin([r.params[:4] for r in FITS], [r.bse[:4] for r in FITS])
    close(np.column_stack([pooled.params, pooled.bse, pooled.conf_int()]), expected)
    assert f"{np.exp(expected[0, 3]):.4f}" in words(pooled.summary(exponentiate=True))


@pytest.fixture(scope="module")
def pooled():
    return pool(FITS)


@pytest.fixture(scope="module")
def difference(pooled):
    return pooled.risk_difference("a")


def test_a_curve_of_pooled_results_is_the_pool_of_the_curves(difference):
    same_curve(difference, pool([res.risk_difference("a") for res in FITS]))


def test_pooled_curves_can_be_combined(pooled, difference):
    close((pooled.risk({"a": 1}) - pooled.risk({"a": 0})).conf_band(), difference.conf_band())


def test_a_pooled_risk_table(pooled, difference):
    row = pooled.risk_table("a", 8).summary_frame().iloc[-1]
    close(row[["difference_lower", "difference_upper"]], difference.conf_int()[-1])


def test_pooled_subgroups(pooled):
    first, second = (pooled.risk_difference("a", subset=f"s == {s}", times=8) for s in (0, 1))
    gap = first - second
    close(pooled.subgroups("a", "s", 8).heterogeneity["statistic"], (gap.estimate / gap.bse) ** 2)


def test_a_pooled_dose_response(pooled):
    response = pooled.dose_response("x", [0, 1], time=8)
    close(response.conf_int()[:1], pooled.risk({"x": 0}, times=8).conf_int())


def test_a_pooled_quantile(pooled):
    risk = pooled.risk({"a": 0})
    assert pooled.quantile({"a": 0}, 0.3)["estimate"][0.3] == risk.times[risk.estimate >= 0.3][0]


def test_pooled_plots(pooled, difference):
    assert pooled.plot_risk("a").axes
    assert difference.plot().axes


def test_the_pooled_test_rejects_when_the_band_does(difference):
    def excludes_zero(alpha):
        return (np.prod(difference.conf_band(alpha), axis=1) > 0).any()

    pvalue = difference.test().pvalue
    assert excludes_zero(1.05 * pvalue)
    assert not excludes_zero(0.95 * pvalue)


def test_an_imputed_treatment_gives_each_curve_its_own_steps():
    data = DATA.assign(t=DATA["t"] - DATA["w"] / 3)
    fits = [fit(data.assign(a=np.roll(data["a"], shift)), "t ~ x", by="a") for shift in range(3)]
    curves = [res.risk({"a": 1}) for res in fits]
    pooled = pool([100 * curve for curve in curves])
    close(
        pooled.estimate,
        100 * np.mean([r.risk({"a": 1}, times=pooled.times).estimate for r in fits], 0),
    )
    with pytest.raises(ValueError, match="same times="):
        pool(pickle.loads(pickle.dumps(curves)))


def test_bootstrapped_curves_can_be_pooled():
    curves = [res.bootstrap(res.risk_difference("a", times=TIMES), 10) for res in FITS]
    close(
        pool(curves).summary_frame(), rubin([c.estimate for c in curves], [c.bse for c in curves])
    )
    with pytest.raises(ValueError, match="pool those"):
        pool(FITS).bootstrap(pool(FITS).risk())


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (lambda: FITS[:1], "two or more"),
        (lambda: [FITS[0], FITS[0]], "same fit"),
        (lambda: [FITS[0].risk(), FITS[0].risk()], "same fit"),
        (lambda: [FITS[0], fit(DATA, "t ~ x", by="a")], "differ in their terms"),
        (
            lambda: [FITS[0].risk(), fit(DATA, "t ~ x + s", "cause == 1", by="a").risk()],
            "their outcome",
        ),
        (lambda: [FITS[0].risk({"a": 0}), FITS[1].risk({"a": 1})], "differ in their plans"),
        (lambda: [FITS[0].risk(), FITS[1].survival()], "differ in their estimand"),
        (lambda: [FITS[0].risk(), FITS[1].risk(subset="s == 1")], "differ in their population"),
        (lambda: [FITS[0].risk(times=2), FITS[1].risk(times=3)], "different times"),
        (lambda: [pool(FITS[:2]).risk(), pool(FITS[2:]).risk()], "pooled already"),
        (lambda: [FITS[0], FITS[1].risk()], "list of curves, or of fitted results"),
    ],
)
def test_unlike_things_are_not_pooled(items, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pool(items())


def test_sites_are_not_imputations():
    sites = [fit(DATA[:200]), fit(DATA[200:])]
    for items in sites, [res.risk(times=4) for res in sites]:
        with pytest.warns(DataWarning, match="100 to 200 people"):
            pool(items)
