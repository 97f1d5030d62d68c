import numpy as np
import pytest
from samples import close, cohort, fit
from scipy import integrate, stats

from plogit_sm._inference.bands import simulate_maxima, supt_value
from plogit_sm.exceptions import DataWarning

DATA = cohort()
Z = stats.norm.ppf(0.975)


def test_interval_scales():
    res = fit(DATA)
    risk, ratio, margin = res.risk(), res.risk_ratio("a"), Z * np.array([-1, 1])
    p, se = risk.estimate[:, None], risk.bse[:, None]
    close(risk.conf_int(scale="linear"), p + margin * se)
    close(risk.conf_int(), np.sin(np.arcsin(p**0.5) + margin * se / (2 * (p - p * p) ** 0.5)) ** 2)
    close(res.survival().conf_band(), 1 - risk.conf_band()[:, ::-1], 1e-6)
    close(
        np.log(ratio.conf_int()),
        np.log(ratio.estimate)[:, None] + np.outer(ratio.bse / ratio.estimate, margin),
    )
    frame = risk.summary_frame(0.1, band=True)
    assert " ".join(frame.columns) == "estimate se ci_lower ci_upper band_lower band_upper"
    close(frame, np.hstack([p, se, risk.conf_int(0.1), risk.conf_band(0.1)]))
    close(risk.critical_value(method="bonferroni"), stats.norm.isf(0.025 / 8))


@pytest.mark.parametrize("size", [10, 500])
@pytest.mark.parametrize("rho", [0, 0.9])
def test_supt_against_quadrature_for_equal_correlations(size, rho):
    cov = rho + (1 - rho) * np.eye(size)
    critical = supt_value(simulate_maxima(cov, None, 0), size, 0.05, None)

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


@pytest.mark.parametrize("name", ["risk_difference", "risk_ratio"])
def test_the_test_rejects_exactly_when_the_band_does(name):
    curve, null = getattr(fit(DATA, "t ~ x", by="a"), name)("a"), name == "risk_ratio"
    pvalue = curve.test().pvalue
    for alpha, excluded in ((pvalue * 1.02, True), (pvalue / 1.02, False)):
        lower, upper = curve.conf_band(alpha).T
        assert ((lower > null) | (upper < null)).any() == excluded


def test_a_verdict_from_a_handful_of_events_is_flagged():
    late = DATA.assign(t=DATA["t"] + 3 * DATA["a"])
    curve = fit(late, "t ~ x", by="a").risk_difference("a", times=[3, 8])
    assert curve.supported_times.tolist() == [8]
    with pytest.warns(DataWarning, match="from time 3.*under 5 events"):
        curve.test()
    assert "too narrow" in str(curve) and "too narrow" not in str(fit(DATA).risk())


def test_supported_times_end_when_few_are_left():
    data = {"t": np.arange(1, 31), "event": np.ones(30)}
    assert fit(data, "t ~ 1").risk().supported_times.tolist() == list(range(5, 22))
