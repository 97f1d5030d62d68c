"""Sums, differences, ratios and multiples of curves."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
from oracle import Dense, stacked_means, transformed
from samples import close, cohort, fit, same_curve, split_rows, words

from plogit_sm import IPCW, IPTW
from plogit_sm.exceptions import DataWarning

DATA = cohort(400)
OTHER = cohort(300, seed=5)
TIMES = [3, 5, 8]
AT = np.array(TIMES) - 1


def brute_force(res, dense, parts, weight=1.0, clusters=None):
    """Stack the mean risks of (arm, mask, cause); a subgroup's is a ratio of two means."""
    curves = []
    for arm, mask, cause in parts:
        risks = dense.risk_function(DATA.assign(a=arm), cause)
        inside = 1.0 * np.c_[mask]
        curves += [lambda t, r=risks, i=inside: r(t)[:, AT] * i, lambda t, i=inside: i * np.ones(3)]
    weight = weight * np.ones(len(DATA))
    means, cov = stacked_means(
        lambda t: dense.scores(t, weight[:, None]), dense.theta(res), curves, weight, clusters
    )
    return transformed(lambda m: np.divide(*m.reshape(-1, 2, 3).swapaxes(0, 1)).ravel(), means, cov)


FORMS = {
    "difference of differences": lambda a, b, c, d: (a - b) - (c - d),
    "ratio of ratios": lambda a, b, c, d: (a / b) / (c / d),
    "mixture": lambda a, b, c, d: 0.3 * a + c * 0.7,
    "relative difference": lambda a, b, c, d: (a - b) / b,
    "ratio of survivals": lambda a, b, c, d: (1 - a) / (1 - b),
    "difference of ratios": lambda a, b, c, d: a / b - c / d,
    "shared reference": lambda a, b, c, d: -(a - d) / 2 + (c - d) - 0.1,
}


DESIGNS = {"event": {}, "cause": {"weights": "w", "groups": "site"}}


@cache
def four_risks(status):
    """Return both arms' risks in two subgroups, and their brute-force means and covariance."""
    options = DESIGNS[status]
    res = fit(DATA, "t ~ x + s", status, by="a", cov_kwds={"use_correction": False}, **options)
    cause = 1 if status == "cause" else None
    parts = [(arm, DATA["s"] == s, cause) for s in (1, 0) for arm in (1, 0)]
    means, cov = brute_force(
        res,
        Dense(DATA, "x + s", status, by="a"),
        parts,
        DATA["w"].to_numpy() if options else 1.0,
        DATA["site"] if options else None,
    )
    risks = [res.risk({"a": a}, subset=s, times=TIMES, cause=c) for a, s, c in parts]
    return risks, means, cov


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("status", DESIGNS)
class TestCombinations:
    @pytest.fixture
    def curve(self, form, status):
        risks, _, _ = four_risks(status)
        return FORMS[form](*risks)

    def test_joint_errors_equal_a_brute_force_stack(self, curve, form, status):
        _, means, cov = four_risks(status)
        estimate, expected = transformed(lambda m: FORMS[form](*m.reshape(4, 3)), means, cov)
        close(curve.estimate, estimate)
        close(curve.cov(), expected, 1e-8)

    def test_the_band_holds_the_interval_which_holds_the_estimate(self, curve):
        band = curve.conf_band()
        interval = curve.conf_int()
        assert (band[:, 0] <= interval[:, 0]).all()
        assert (interval[:, 1] <= band[:, 1]).all()
        assert (interval[:, 0] < curve.estimate).all()
        assert (curve.estimate < interval[:, 1]).all()

    def test_it_prints_and_plots(self, curve):
        assert str(curve)
        assert curve.plot().axes

    def test_it_pickles(self, curve):
        same_curve(pickle.loads(pickle.dumps(curve)), curve, 0)


FITS = {
    "by arm": lambda: fit(DATA, "t ~ x", by="a"),
    "weighted": lambda: fit(
        DATA, "t ~ 1", by="a", weights=(IPTW("a ~ x"), IPCW("z", by="a")), use_t=True
    ),
    "several rows": lambda: fit(
        split_rows(DATA), "t ~ a + x", ids="id", entry="entry", time_model="log", strata="s"
    ),
}


@pytest.fixture(scope="module", params=FITS)
def each_fit(request):
    return FITS[request.param]()


def test_two_risks_make_the_built_in_contrasts(each_fit):
    res = each_fit
    one, none = (res.risk({"a": a}) for a in (1, 0))
    pairs = [
        (one - none, res.risk_difference("a")),
        (one / none, res.risk_ratio("a")),
        (res.rmst({"a": 1}) - res.rmst({"a": 0}), res.rmst_difference("a")),
        (one - res.risk(), res.risk_difference({"a": 1}, None)),
    ]
    for combined, built_in in pairs:
        same_curve(combined, built_in, 1e-12)
        close(combined.conf_band(), built_in.conf_band())
        assert combined.test() == pytest.approx(built_in.test())
        assert str(combined) == str(built_in)


def test_a_gain_in_survival_mirrors_the_risk_difference(each_fit):
    gain = each_fit.survival({"a": 1}) - each_fit.survival({"a": 0})
    close(gain.conf_band(), -each_fit.risk_difference("a").conf_band()[:, ::-1])


def test_a_curve_minus_itself_has_no_variance(each_fit):
    risk = each_fit.risk({"a": 1})
    assert not (risk - risk).cov().any()
    assert not (risk - each_fit.risk({"a": 1})).cov().any()


def test_default_times_become_those_of_both(bladder_fit):
    one, none = (bladder_fit.risk({"thiotepa": a}) for a in (1, 0))
    assert len(one.times) != len(none.times)
    same_curve(one - none, bladder_fit.risk_difference("thiotepa"))


def test_causes_add_up_to_any_event():
    res = fit(DATA, status="cause")
    same_curve(sum(res.risk({"a": 1}, cause=cause) for cause in (1, 2)), res.risk({"a": 1}))


def test_limits_go_with_a_multiple():
    res = fit(DATA)
    risk = res.risk({"a": 1})
    ratio = res.risk_ratio("a")
    close((np.float64(100) * risk).conf_band(), 100 * risk.conf_band())
    close((1 - risk).conf_int(), res.survival({"a": 1}).conf_int())
    efficacy = pickle.loads(pickle.dumps(100 * (1 - ratio)))
    close(efficacy.conf_band(), 100 - 100 * ratio.conf_band()[:, ::-1])
    close(efficacy.bse, 100 * ratio.bse)
    assert efficacy.test() == ratio.test()
    assert "100 - 100 x risk ratio" in words(efficacy)


def test_replicates_go_with_a_multiple():
    res = fit(DATA)
    ratio = res.risk_ratio("a")
    boot = res.bootstrap(ratio, 20)
    for scaled in (1 - boot, res.bootstrap(1 - ratio, 20)):
        close(scaled.replicates, 1 - boot.replicates)
        close(scaled.conf_int(method="percentile"), 1 - boot.conf_int(method="percentile")[:, ::-1])


def test_a_shifted_difference_is_tested_against_zero():
    curve = fit(DATA).risk_difference("a", times=8)
    for limit in curve.conf_int(0.1)[0]:
        close((curve - limit).summary_frame(pvalues=True)["pvalue"], [0.1])
    with pytest.raises(ValueError, match="null to test"):
        (fit(DATA).risk_ratio("a") - 0.8).test()


@pytest.mark.parametrize("scale", [None, "mover"])
@pytest.mark.parametrize("method", ["risk_difference", "risk_ratio"])
def test_pointwise_pvalues_match_the_intervals(method, scale):
    res = fit(DATA, use_t=True, groups="site")
    curve = getattr(res, method)("a", times=TIMES)
    pvalues = curve.summary_frame(scale=scale, pvalues=True)["pvalue"]
    for row, alpha in enumerate(pvalues):
        assert np.abs(curve.conf_int(alpha, scale)[row] - (method == "risk_ratio")).min() < 1e-7
    assert f"{pvalues[8]:.3f}" in str(curve.summary(scale=scale, pvalues=True))
    with pytest.raises(ValueError, match="null to test"):
        res.risk().summary_frame(pvalues=True)


def test_the_bootstrap_of_a_combination_agrees():
    res = fit(DATA, "t ~ x + s", by="a")
    first, second = (res.risk_ratio("a", subset=f"s == {s}", times=8) for s in (0, 1))
    boot = res.bootstrap(first / second, 300)
    close(boot.bse, (first / second).bse, 0.12)
    close(boot.conf_int(scale="mover"), (first / second).conf_int(scale="mover"), 0.08)


class TestAnotherSample:
    @pytest.fixture
    def res(self):
        return fit(DATA, "t ~ x + s", by="a", groups="site")

    @pytest.fixture
    def whole(self, res):
        return res.risk({"a": 1}, data=OTHER, times=TIMES)

    def test_its_subsets_average_to_the_whole(self, res, whole):
        share = OTHER["s"].mean()
        parts = [res.risk({"a": 1}, data=OTHER, subset=f"s == {s}", times=TIMES) for s in (0, 1)]
        close(((1 - share) * parts[0] + share * parts[1]).estimate, whole.estimate)

    def test_a_copy_is_the_same_sample(self, res, whole):
        same_curve(
            whole - res.risk({"a": 0}, data=OTHER.copy(), times=TIMES),
            res.risk_difference("a", data=OTHER, times=TIMES),
        )

    def test_its_gap_from_the_fitted_people_agrees_with_the_bootstrap(self, res, whole):
        # Against the fit's own people, the coefficients' error mostly cancels.
        gap = whole - res.risk({"a": 1}, times=TIMES)
        close(res.bootstrap(gap, 300).bse, gap.bse, 0.15)

    def test_a_third_sample_is_refused(self, res, whole):
        with pytest.raises(ValueError, match="different data="):
            whole - res.risk({"a": 1}, data=OTHER[:200], times=TIMES)


def test_unlike_curves_are_not_combined():
    res = fit(DATA)
    risk = res.risk(times=TIMES)
    refused = {
        "different fits": fit(DATA).risk(times=TIMES),
        "different times": res.risk(times=[3, 5]),
        "no longer knows its fit": copy.copy(risk),
        "bootstrapped": res.bootstrap(risk, 5),
    }
    for message, other in refused.items():
        with pytest.raises(ValueError, match=message):
            risk - other


def test_unsupported_operations_are_refused():
    risk = fit(DATA).risk(times=TIMES)
    for wrong in (lambda: risk * risk, lambda: 1 / risk, lambda: risk + "1", lambda: risk * TIMES):
        with pytest.raises(TypeError):
            wrong()
    for wrong in (lambda: 0 * risk, lambda: risk + np.nan):
        with pytest.raises(ValueError, match="finite"):
            wrong()


def test_a_denominator_that_may_be_zero_warns():
    weak = fit(DATA, "t ~ a + s")
    with pytest.warns(DataWarning, match="denominator may be zero"):
        weak.risk_difference("a") / weak.risk_difference("s")


def test_equal_expressions_have_the_same_limits_and_null():
    res = fit(DATA)
    a, b = (res.risk({"a": arm}, times=TIMES) for arm in (1, 0))
    gap = res.risk_difference("a", times=TIMES)
    for first, second in [
        (100 * a / b, 100 * (a / b)),
        (a / (1.3 * b), a / b / 1.3),
        ((a - b) / b, a / b - 1),
        (100 * (b - a) / b, 100 - 100 * a / b),
        (-gap / b, 1 - a / b),
    ]:
        close(*(curve.summary_frame(band=True, pvalues=True) for curve in (first, second)))
        assert first.test() == pytest.approx((a / b).test())
    assert "P: against 100." in words((100 * a / b).summary(pvalues=True))
