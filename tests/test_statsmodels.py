"""The results object among statsmodels' tests and tables."""

import csv
import io
import os
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from oracle import Dense
from samples import close, cohort, fit
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

DATA = cohort()
LAYOUTS = [{}, {"by": "a"}, {"strata": "s"}, {"by": "a", "strata": "s"}, {"status": "cause"}]


def test_is_a_likelihood_model(bladder_fit):
    assert isinstance(bladder_fit.model, LikelihoodModel)
    assert isinstance(bladder_fit, LikelihoodModelResults)
    assert bladder_fit.model.endog_names == "months" and bladder_fit.model.exog.shape == (86, 2)


@pytest.mark.parametrize("use_t", [False, True])
def test_wald_tests_equal_those_on_long_data(use_t):
    rows, time = Dense(DATA, "1").at_risk.nonzero()
    long = DATA.iloc[rows].assign(time=time + 1, y=lambda d: d["event"] * (d["time"] == d["t"]))
    other = smf.logit("y ~ g + a * x + time", long).fit(
        disp=False, tol=1e-12, cov_type="cluster", cov_kwds={"groups": rows}, use_t=use_t
    )
    res = fit(
        DATA, "t ~ g + a * x", time_model="linear", cov_kwds={"use_correction": True}, use_t=use_t
    )
    hypothesis = "g[T.q] = g[T.r], 2 * a + a:x = 0.1, time"
    close(res.t_test(hypothesis).summary_frame(), other.t_test(hypothesis).summary_frame())
    for test in (lambda r: r.wald_test(hypothesis, scalar=True), lambda r: r.f_test(hypothesis)):
        close([test(res).statistic, test(res).pvalue], [test(other).statistic, test(other).pvalue])
        assert "p-value" in str(test(res)) or "p=" in str(test(res))
    terms = [r.wald_test_terms(combine_terms=["x"], scalar=True).table for r in (res, other)]
    close(terms[0].sort_index(kind="stable"), terms[1].sort_index(kind="stable").astype(float))
    pairs = [r.t_test_pairwise("g").result_frame for r in (res, other)]
    close(*pairs)
    assert pairs[0].index.tolist() == pairs[1].index.tolist()


@pytest.mark.parametrize("time_model", ["disjoint", "log"])
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_tests_and_tables_in_every_layout(layout, time_model):
    res = fit(DATA, "t ~ g + x", time_model=time_model, **layout)
    copies = 2 if {"by", "status"} & set(layout) else 1
    for name in res.params.index[[0, -1]]:
        close(res.t_test(f"{name} = 0").pvalue, res.pvalues[name])
    own = res.params.index.str.startswith("g[")
    params, cov = res.params[own], res.cov_params().loc[own, own]
    close(res.wald_test_terms().table.loc["g", "statistic"], params @ np.linalg.solve(cov, params))
    close(
        res.f_test(np.eye(len(own))[own]).fvalue * 2 * copies, params @ np.linalg.solve(cov, params)
    )
    assert len(res.t_test_pairwise("g").result_frame) == 3 * copies
    first = f"{res.params.iloc[0]:.4f}"
    assert first in str(summary_col([res, fit(DATA)], stars=True))
    for summary in (res.summary(), res.summary2()):
        for rendered in (
            summary.as_text(),
            summary.as_html(),
            summary.as_latex(),
            summary.as_csv(),
        ):
            assert first in rendered
        assert [res.params.index[0], first] in [
            row[:2] for row in csv.reader(io.StringIO(summary.as_csv()))
        ]


def test_cov_params_options():
    res, contrasts = fit(DATA), np.random.default_rng(0).normal(size=(3, 10))
    cov = res.cov_params()
    close(res.cov_params(contrasts), contrasts @ cov.to_numpy() @ contrasts.T)
    close(
        res.cov_params(contrasts, other=contrasts[:1]), contrasts @ cov.to_numpy() @ contrasts[:1].T
    )
    close(res.cov_params(column="x", scale=2), 2 * cov.loc["x", "x"])
    close(res.normalized_cov_params, fit(DATA, cov_type="nonrobust").cov_params())


def test_summary_contents(bladder, bladder_fit):
    words = " ".join(str(bladder_fit.summary()).split())
    for fact in ("People: 86", "Events: 47", "intervals: 1,556", "27 disjoint", "Converged: True"):
        assert fact in words
    assert "time[" not in words and "time[thiotepa=1, 38]" in str(
        bladder_fit.summary(show_time=True)
    )
    ratios = bladder_fit.summary2(exponentiate=True, alpha=0.1).tables[1]
    close(ratios["odds ratio"], np.exp(bladder_fit.params[:4]))
    close(ratios[["[0.05", "0.95]"]], np.exp(bladder_fit.conf_int(0.1)[:4]))
    hazards = fit(bladder, "months ~ size", link="cloglog").summary(exponentiate=True)
    assert "hazard ratio" in str(hazards)
    assert "No. People" in str(fit(bladder, "months ~ 1").summary())
    assert "e-09" in str(fit(DATA.assign(x=DATA["x"] * 1e8)).summary())


def test_labels_stay_text():
    res = fit(DATA.assign(a=DATA["a"].map({0: "<b>_&", 1: "$5%\\x"})), "t ~ x", by="a")
    for summary in (res.summary(), res.summary2(), res.risk_difference("a").summary()):
        assert "&lt;b&gt;_&amp;" in summary.as_html() and "<b>" not in summary._repr_html_()
        assert r"$<$b$>$\_\&" in summary.as_latex()
        assert r"\$5\%\textbackslash{}x" in summary.as_latex()
    assert "&lt;b&gt;" in res.risk_difference("a")._repr_html_()


def test_curve_summary_is_short_and_exact(bladder_fit):
    for name in ("risk", "rmst"):
        rows = getattr(bladder_fit, name)().summary().tables[0].data[1:]
        assert [row[0] for row in rows] == ["10", "20", "30", "40", "50", "59"]
        expected = getattr(bladder_fit, name)(times=[10, 20, 30, 40, 50, 59]).estimate
        assert [row[1] for row in rows] == [f"{value:.4f}" for value in expected]


def test_import_is_light_and_the_formula_engine_is_irrelevant():
    pytest.importorskip("formulaic")
    code = """
import sys
from plogit_sm import PooledLogit, datasets
assert "matplotlib" not in sys.modules
data = datasets.simulate(400, 1)
res = PooledLogit.from_formula("time ~ rcs(W) + C(W > 0)", data, "event", by="A").fit()
print(res.risk({"W": 0.5}), res.t_test("time[A=1, 2]"), res.wald_test_terms())
"""
    outputs = [
        subprocess.check_output(
            [sys.executable, "-c", code], env={**os.environ, "SM_FORMULA_ENGINE": name}
        )
        for name in ("patsy", "formulaic")
    ]
    assert outputs[0] == outputs[1] and b"W = 0.5" in outputs[0]
