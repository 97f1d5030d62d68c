import numpy as np
import pandas as pd
import pytest
from samples import assert_omits, close, cohort, fit, words
from scipy import integrate, stats

from plogit_sm import IPTW
from plogit_sm._inference.bands import simulate_maxima, supt_critical_value
from plogit_sm.exceptions import DataWarning

DATA = cohort()
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def res():
    return fit(DATA)


def test_a_risks_interval_on_the_linear_and_arcsine_scales(res):
    risk = res.risk()
    margin = Z * np.array([-1, 1])
    p = risk.estimate[:, None]
    se = risk.bse[:, None]
    close(risk.conf_int(scale="linear"), p + margin * se)
    close(risk.conf_int(), np.sin(np.arcsin(p**0.5) + margin * se / (2 * (p - p * p) ** 0.5)) ** 2)


def test_the_band_for_survival_mirrors_that_for_risk(res):
    risk = res.risk()
    close(res.survival().conf_band(), 1 - risk.conf_band()[:, ::-1], 1e-6)


def test_a_ratios_interval_is_on_the_log_scale(res):
    ratio = res.risk_ratio("a")
    margin = Z * np.array([-1, 1])
    close(
        np.log(ratio.conf_int()),
        np.log(ratio.estimate)[:, None] + np.outer(ratio.bse / ratio.estimate, margin),
    )


def test_the_summary_frame_holds_the_interval_and_the_band(res):
    risk = res.risk()
    frame = risk.summary_frame(0.1, band=True)
    assert " ".join(frame.columns) == "estimate se ci_lower ci_upper band_lower band_upper"
    close(
        frame, np.column_stack([risk.estimate, risk.bse, risk.conf_int(0.1), risk.conf_band(0.1)])
    )


def test_the_bonferroni_critical_value(res):
    close(res.risk().critical_value(method="bonferroni"), stats.norm.isf(0.025 / 8))


@pytest.mark.parametrize("size", [10, 500])
@pytest.mark.parametrize("rho", [0, 0.9])
def test_supt_against_quadrature_for_equal_correlations(size, rho):
    cov = rho + (1 - rho) * np.eye(size)
    critical = supt_critical_value(simulate_maxima(cov, None, 0), size, 0.05, None)

    def coverage(value):
        def given(shared):
            ends = (np.array([-value, value]) - rho**0.5 * shared) / (1 - rho) ** 0.5
            return np.diff(stats.norm.cdf(ends))[0] ** size * stats.norm.pdf(shared)

        return integrate.quad(given, -8, 8)[0]

    assert coverage(critical - 0.03) < 0.95 < coverage(critical + 0.03)


def test_student_bands():
    curve = fit(DATA, groups=DATA["site"] % 6, use_t=True).risk_difference("a", times=[2, 8])
    close(np.diff(curve.conf_int())[:, 0], 2 * stats.t.ppf(0.975, 5) * curve.bse)
    draws = stats.multivariate_t(shape=curve.cov() / np.outer(curve.bse, curve.bse), df=5).rvs(
        400_000, 1
    )
    assert (np.abs(draws).max(axis=1) < curve.critical_value()).mean() == pytest.approx(
        0.95, abs=0.004
    )


def test_seeds():
    first, second = (fit(DATA).risk_difference("a") for _ in range(2))
    assert first.critical_value() == second.critical_value() != first.critical_value(seed=1)
    assert first.critical_value(seed=np.int64(1)) == second.critical_value(seed=1)
    assert first.critical_value(seed=np.random.default_rng(2)) == pytest.approx(
        first.critical_value(), abs=0.05
    )


CONTRASTS = ["risk_difference", "risk_ratio", "rmst_difference"]


@pytest.mark.parametrize("options", [{"by": "a"}, {"strata": "a", "use_t": True}], ids=str)
@pytest.mark.parametrize("name", CONTRASTS)
def test_the_test_rejects_exactly_when_the_band_does(name, options):
    curve = getattr(fit(DATA, "t ~ x", **options), name)("a")
    null = name == "risk_ratio"
    pvalue = curve.test().pvalue
    for alpha, excluded in ((pvalue * 1.02, True), (pvalue / 1.02, False)):
        lower, upper = curve.conf_band(alpha).T
        assert ((lower > null + 1e-12) | (upper < null - 1e-12)).any() == excluded


def test_mover_limits_from_each_plans_own():
    data = DATA.assign(t=DATA["t"] + 2 * DATA["a"])
    res = fit(data, "t ~ x", by="a", weights="w", freq_weights="f")
    curve = res.risk_difference("a")
    risks = [res.risk({"a": arm}, times=curve.times) for arm in (1, 0)]
    spread = risks[0].bse * risks[1].bse
    shared = (risks[0].bse ** 2 + risks[1].bse ** 2 - curve.bse**2) / 2
    r = shared / np.where(spread > 0, spread, np.inf)

    def expected(critical):
        sides = []
        for arm, risk in zip((1, 0), risks, strict=True):
            people = data[data["a"] == arm]
            F = risk.estimate
            cap = (people["f"] @ people["w"]) ** 2 / (people["f"] @ people["w"] ** 2)
            m = np.minimum(F * (1 - F) / np.maximum(risk.bse, 1e-99) ** 2 + 1e99 * (F == 0), cap)
            beta = stats.beta(m * F + 0.5, m * (1 - F) + 0.5)
            tail = stats.norm.cdf(-critical)
            sides += [(F - beta.ppf(tail)) * (F > 0), beta.isf(tail) - F]
        l1, u1, l0, u0 = sides
        reach = [
            -np.sqrt(l1**2 + u0**2 - 2 * r * l1 * u0),
            np.sqrt(u1**2 + l0**2 - 2 * r * u1 * l0),
        ]
        return (curve.estimate + reach).T

    close(curve.conf_int(scale="mover"), expected(Z))
    band = expected(curve.critical_value())
    interval = curve.conf_int()
    close(curve.conf_band(scale="mover"), band)
    close(curve.conf_band()[:, 0], np.minimum(band, interval)[:, 0])
    close(curve.conf_band()[:, 1], np.maximum(band, interval)[:, 1])
    margins = np.outer(curve.bse, [-1, 1]) * curve.critical_value()
    close(curve.conf_band(scale="linear"), curve.estimate[:, None] + margins)
    assert not res.risk_difference("a", times=[0, 0.5]).conf_band().any()


@pytest.fixture(
    scope="module",
    params=[{"formula": "t ~ x", "by": "a"}, {"formula": "t ~ a + x", "time_model": "log_spline"}],
    ids=["by arm", "smooth"],
)
def large_fit(request):
    return fit(cohort(60_000), **request.param)


@pytest.mark.parametrize("subset", [None, "x < -1"])
@pytest.mark.parametrize("name", CONTRASTS)
def test_with_many_events_mover_is_wald(large_fit, name, subset):
    curve = getattr(large_fit, name)("a", times=8, subset=subset)
    mover = curve.conf_int(scale="mover")[-1] - curve.estimate[-1]
    wald = curve.conf_int()[-1] - curve.estimate[-1]
    np.testing.assert_allclose(mover, wald, rtol=0.06)
    assert curve.test().pvalue < 1e-10


@pytest.mark.parametrize("name", CONTRASTS)
def test_swapping_the_plans_mirrors_the_band(name):
    res = fit(DATA, "t ~ x", by="a")
    band, swapped = (getattr(res, name)("a", reference=r).conf_band() for r in (0, 1))
    close(band, (1 / swapped if name == "risk_ratio" else -swapped)[:, ::-1], 1e-4)


def test_equal_plans_have_no_band():
    curve = fit(DATA).risk_difference({"a": 1}, {"a": 1})
    assert np.abs(curve.conf_band()).max() < 1e-6


@pytest.mark.filterwarnings("ignore:.*no events in")
def test_bands_hold_with_a_tenth_treated():
    held = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        time = np.ceil(rng.exponential(170, 250))
        data = {"t": np.minimum(time, 50), "event": time <= 50, "a": np.arange(250) < 25}
        res = fit(data, "t ~ 1", by="a")
        curves = res.risk_difference("a"), res.rmst_difference("a")
        bands = [curve.conf_band(scale=scale) for scale in (None, "linear") for curve in curves]
        held.append([(band.prod(axis=1) <= 0).all() for band in bands])
    default, wald = np.mean(held, axis=0).reshape(2, 2)
    assert default.min() > 0.9
    assert wald.max() < 0.8


def test_a_handful_of_events_gives_no_verdict():
    late = DATA.assign(t=DATA["t"] + 3 * DATA["a"])
    few = pd.concat([late[late["a"] == 0], late[late["a"] == 1][:5]])
    curve = fit(few, "t ~ 1", by="a").risk_difference("a", times=[1, 2])
    assert curve.conf_band(scale="linear").max() < 0 < curve.test().pvalue - 0.05


def test_times_before_enough_events_are_unsupported_and_noted():
    late = DATA.assign(t=DATA["t"] + 3 * DATA["a"])
    curve = fit(late, "t ~ x", by="a").risk_difference("a", times=[3, 8])
    assert curve.supported_times.tolist() == [8]
    assert curve.test().pvalue < 0.01
    assert "too narrow" in words(curve)
    assert_omits(fit(DATA).risk(), "too narrow")
    assert_omits(curve.summary(scale="mover"), "too narrow")


def test_a_verdict_from_the_last_few_people_is_flagged():
    data = {"t": [*range(1, 21), *[20] * 30], "event": [1] * 19 + [0] * 26 + [1] * 5}
    res = fit({**data, "a": [1] * 20 + [0] * 30}, "t ~ 1", by="a")
    with pytest.warns(DataWarning, match="comes from time 19.*under 10 at risk"):
        res.risk_difference("a").test()


def test_a_covariance_spoilt_by_underflow_still_gives_a_band():
    cov = np.array([[1e-320, 1.01e-160], [1.01e-160, 1]])
    assert supt_critical_value(simulate_maxima(cov, None, 0), 2, 0.05, None) == pytest.approx(
        Z, abs=0.05
    )


def test_supported_times_end_when_few_are_left():
    data = {"t": np.arange(1, 31), "event": np.ones(30)}
    assert fit(data, "t ~ 1").risk().supported_times.tolist() == list(range(5, 22))


@pytest.mark.parametrize("time_model", ["disjoint", "spline", "rcs(time) + time:x"])
def test_no_time_is_lost_in_the_first_interval_so_it_does_not_widen_a_band(time_model):
    res = fit(cohort(400), "t ~ x", by="a", time_model=time_model)
    for source in (res, res.doubly_robust(IPTW("a ~ x"))):
        whole, later = (source.rmst_difference("a", times=range(first, 8)) for first in (1, 2))
        assert whole.bse[0] == 0
        close(whole.conf_band()[1:], later.conf_band(), 1e-6)
