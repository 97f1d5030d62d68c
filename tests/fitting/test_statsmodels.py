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
from samples import assert_omits, close, cohort, fit, model, words
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.imputation.mice import MICE, MICEData
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from plogit_sm import PooledLogit

DATA = cohort()
LAYOUTS = [{}, {"by": "a"}, {"strata": "s"}, {"by": "a", "strata": "s"}, {"status": "cause"}]


def test_is_a_likelihood_model(bladder_fit):
    assert isinstance(bladder_fit.model, LikelihoodModel)
    assert isinstance(bladder_fit, LikelihoodModelResults)
    assert bladder_fit.model.endog_names == "months"
    assert bladder_fit.model.exog.shape == (86, 2)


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


@pytest.fixture(scope="module", params=LAYOUTS, ids=str)
def layout(request):
    return request.param


@pytest.fixture(scope="module", params=["disjoint", "log"])
def laid_out(request, layout):
    return fit(DATA, "t ~ g + x", time_model=request.param, **layout)


def copies_of_each_term(layout):
    return 2 if "by" in layout or "status" in layout else 1


def test_t_tests_read_the_names_in_every_layout(laid_out):
    for name in laid_out.params.index[[0, -1]]:
        close(laid_out.t_test(f"{name} = 0").pvalue, laid_out.pvalues[name])


def test_joint_tests_of_a_factor_in_every_layout(laid_out, layout):
    of_factor = laid_out.params.index.str.startswith("g[")
    params = laid_out.params[of_factor]
    cov = laid_out.cov_params().loc[of_factor, of_factor]
    statistic = params @ np.linalg.solve(cov, params)
    close(laid_out.wald_test_terms().table.loc["g", "statistic"], statistic)
    restrictions = np.eye(len(of_factor))[of_factor]
    close(laid_out.f_test(restrictions).fvalue * 2 * copies_of_each_term(layout), statistic)


def test_pairwise_tests_in_every_layout(laid_out, layout):
    assert len(laid_out.t_test_pairwise("g").result_frame) == 3 * copies_of_each_term(layout)


def test_summary_col_in_every_layout(laid_out):
    assert f"{laid_out.params.iloc[0]:.4f}" in str(summary_col([laid_out, fit(DATA)], stars=True))


def test_summaries_render_in_every_layout(laid_out):
    first = f"{laid_out.params.iloc[0]:.4f}"
    for summary in (laid_out.summary(), laid_out.summary2()):
        for render in (summary.as_text, summary.as_html, summary.as_latex, summary.as_csv):
            assert first in render()
        rows = csv.reader(io.StringIO(summary.as_csv()))
        assert [laid_out.params.index[0], first] in [row[:2] for row in rows]


def test_cov_params_options():
    res = fit(DATA)
    contrasts = np.random.default_rng(0).normal(size=(3, 10))
    cov = res.cov_params()
    close(res.cov_params(contrasts), contrasts @ cov.to_numpy() @ contrasts.T)
    close(
        res.cov_params(contrasts, other=contrasts[:1]), contrasts @ cov.to_numpy() @ contrasts[:1].T
    )
    close(res.cov_params(column="x", scale=2), 2 * cov.loc["x", "x"])
    close(res.normalized_cov_params, fit(DATA, cov_type="nonrobust").cov_params())


def test_the_summary_describes_the_sample_and_the_fit(bladder_fit):
    printed = words(bladder_fit.summary())
    for fact in ("People: 86", "Events: 47", "intervals: 1,556", "27 disjoint", "Converged: True"):
        assert fact in printed


def test_time_coefficients_are_shown_only_on_request(bladder_fit):
    assert_omits(bladder_fit.summary(), "time[")
    assert "time[thiotepa=1, 38]" in words(bladder_fit.summary(show_time=True))


def test_exponentiated_coefficients_are_odds_ratios(bladder_fit):
    ratios = bladder_fit.summary2(exponentiate=True, alpha=0.1).tables[1]
    close(ratios["odds ratio"], np.exp(bladder_fit.params[:4]))
    close(ratios[["[0.05", "0.95]"]], np.exp(bladder_fit.conf_int(0.1)[:4]))


def test_under_cloglog_they_are_hazard_ratios(bladder):
    summary = fit(bladder, "months ~ size", link="cloglog").summary(exponentiate=True)
    assert "hazard ratio" in words(summary)


def test_a_model_without_covariates_has_a_summary(bladder):
    assert "No. People" in words(fit(bladder, "months ~ 1").summary())


def test_tiny_coefficients_keep_their_figures():
    assert "e-09" in str(fit(DATA.assign(x=DATA["x"] * 1e8)).summary())


def test_labels_stay_text():
    res = fit(DATA.assign(a=DATA["a"].map({0: "<b>_&", 1: "$5%\\x"})), "t ~ x", by="a")
    for summary in (res.summary(), res.summary2(), res.risk_difference("a").summary()):
        assert "&lt;b&gt;_&amp;" in summary.as_html()
        assert "<b>" not in summary._repr_html_()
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
    assert outputs[0] == outputs[1]
    assert b"W = 0.5" in outputs[0]


def test_labels_cannot_become_formulas_markup_or_rows():
    labels = {"p": "=1+1", "q": "@a,<b>", "r": "-two\nlines"}
    data = DATA.assign(g=DATA["g"].map(labels)).rename(columns={"x": "+x"})
    res = PooledLogit(data["t"], data[["+x"]], data["event"], by=data["g"]).fit()
    summary = res.summary(title="=title")
    for text in (summary.as_csv(), summary.tables[1].as_csv(), res.summary2().as_csv()):
        rows = [row for row in csv.reader(io.StringIO(text)) if row[0].startswith("'+x")]
        assert [row[0] for row in rows] == [f"'+x[g={v}]" for v in ("-two lines", "=1+1", "@a,<b>")]
        close([float(row[1]) for row in rows], res.params[:3].round(4))
    assert summary.as_csv().startswith("'=title")
    assert ",-" in summary.as_csv()
    assert "<b>" not in summary.tables[1].as_html() + summary.tables[1]._repr_html_()
    assert "two lines" in summary.as_text()
    assert "two lines" in words(summary.tables[1])


def test_edits_to_a_summary_show(bladder_fit):
    summary = bladder_fit.summary()
    summary.tables[1][1][0].data = "Tumours, placebo"
    assert "No. People" in words(summary.as_html())
    del summary.tables[0]
    assert "Tumours, placebo" in summary.as_text()
    assert_omits(summary.as_html(), "No. People")


def test_edits_to_a_summary2_show(bladder_fit):
    summary = bladder_fit.summary2()
    assert "size[" in summary.as_text()
    summary.add_title("Table 3")
    summary.add_dict({"Trial:": "VACURG", "Year:": "1977"})
    summary.tables[1] = summary.tables[1].iloc[:1, :2].assign(note="checked")
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(word in text for word in ("Table 3", "VACURG", "checked"))
        assert "size[" not in text


def test_mice():
    np.random.seed(0)
    data = DATA[["t", "event", "a", "x", "z"]].assign(x=DATA["x"].where(DATA.index % 6 > 0))
    analysis = MICE("t ~ a + x", PooledLogit, MICEData(data), init_kwds={"status": "event"})
    pooled = analysis.fit(n_burnin=2, n_imputations=4)
    draws = np.array([res.params for res in analysis.results_list])
    within = np.mean([res.bse**2 for res in analysis.results_list], axis=0)
    close(pooled.params, draws.mean(axis=0))
    close(pooled.bse**2, within + 1.25 * draws.var(axis=0, ddof=1))
    assert "time[8]" in str(pooled.summary())


def test_retall_keeps_every_iterate():
    pooled = model(DATA)
    res = pooled.fit(skip_hessian=True, retall=True)
    close(res.mle_retvals["allvecs"][-1], res.params)


def test_predict_takes_exog():
    pooled = model(DATA)
    res = pooled.fit()
    close(res.predict(exog=DATA[:3]), pooled.predict(res.params, exog=DATA[:3]))
    assert res.predict(exog=DATA[:3]).shape == (3, 8)


def test_the_convergence_warning_can_be_turned_off():
    pooled = model(DATA)
    assert "did not converge" in words(pooled.fit(maxiter=1, warn_convergence=False).summary())


def test_options_reach_scipys_minimize():
    pooled = model(DATA)
    with pytest.warns(ConvergenceWarning):
        stopped = pooled.fit(method="minimize", min_method="CG", options={"maxiter": 1})
    assert stopped.mle_retvals["iterations"] == 1


def test_inherited_methods_that_cannot_work_say_so():
    res = fit(DATA)
    summaries = res.summary().add_table_params, res.summary2().add_base
    for method in (res.initialize, *summaries):
        with pytest.raises(NotImplementedError, match="cannot"):
            method(res)


def test_too_large_a_bias_reduction_is_refused_before_fitting():
    many = cohort(100_001)
    with pytest.raises(ValueError, match="100,000,000 pairs"):
        model(many.assign(t=many["t"] - many["w"] / 3), "t ~ a").fit(
            cov_type="bias_reduced", callback=pytest.fail
        )


def test_too_wide_a_formula_is_refused_before_it_is_built():
    many = cohort(8000).assign(g=np.arange(8000) // 2, h=np.arange(8000) % 4000)
    with pytest.raises(ValueError, match=r"'C\(g\):C\(h\)' needs at least 15,992,001 columns"):
        model(many, "t ~ C(g):C(h)")
