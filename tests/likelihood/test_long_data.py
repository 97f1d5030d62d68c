"""Coefficients and their covariances against statsmodels on long data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracle import Dense, jacobian
from samples import close, cohort, fit, model, words
from statsmodels.duration.survfunc import SurvfuncRight

from plogit_sm import rqs

DATA = cohort()
SITES = DATA["site"].to_numpy()
TIME_MODELS = [
    "disjoint",
    "constant",
    "linear",
    "log",
    "time + I(time**2)",
    "C(time > 3)",
    "np.log(time) + np.log(time):s",
    "time + time:z",
    "time + time:z + np.log(time):w + time:s",
    "np.log(time + f)",
]
LAYOUTS = [{}, {"by": "a"}, {"strata": "g"}, {"by": "a", "strata": "g"}, {"offset": "off"}]
LINKS = {"logit": sm.families.links.Logit(), "cloglog": sm.families.links.CLogLog()}


def glm(dense, weight=None, **options):
    y, X, cells = dense.long_table()
    offset = dense.data[dense.offset].to_numpy()[cells[0]] if dense.offset else None
    weight = None if weight is None else np.broadcast_to(weight, dense.at_risk.shape)[cells]
    family = sm.families.Binomial(LINKS[dense.link])
    long = sm.GLM(y, X, family, offset=offset, var_weights=weight)
    return long.fit(long.fit().params, method="newton", tol=1e-12, **options)


def gee(dense, groups, cov_type="robust", weights=None, start=None):
    y, X, cells = dense.long_table()
    offset = dense.data[dense.offset].to_numpy()[cells[0]] if dense.offset else None
    cell_weights = None if weights is None else np.broadcast_to(weights, dense.at_risk.shape)[cells]
    long = sm.GEE(
        y,
        X,
        np.asarray(groups)[cells[0]],
        family=sm.families.Binomial(),
        offset=offset,
        weights=cell_weights,
    )
    if start is None:
        start = glm(dense, weights).params
    return long.fit(start_params=start.to_numpy(), cov_type=cov_type)


def same_inference(res, other, tolerance=1e-8):
    names = other.params.index
    assert sorted(names) == sorted(res.params.index)
    close(res.params[names], other.params, tolerance)
    close(res.bse[names], other.bse, tolerance)
    close(res.cov_params().loc[names, names], other.cov_params(), tolerance)


@cache
def long_fits(time_model, **layout):
    """Return statsmodels' GLM and GEE, which serve for both engines."""
    dense = Dense(DATA, "x + s", time_model=time_model, **layout)
    independent = glm(dense)
    return independent, gee(dense, DATA.index, start=independent.params)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("time_model", TIME_MODELS)
def test_equals_glm_and_gee(time_model, layout, engine):
    long_glm, long_gee = long_fits(time_model, **layout)
    pooled = model(DATA, "t ~ x + s", time_model=time_model, engine=engine, **layout)
    naive = pooled.fit(cov_type="nonrobust")
    same_inference(naive, long_glm)
    close(
        [naive.llf, naive.aic, naive.df_resid],
        [long_glm.llf, long_glm.aic, long_glm.df_resid],
        1e-11,
    )
    # The maximum is the same for every covariance, so it need not be found again.
    same_inference(pooled.fit(start_params=naive.params), long_gee)


def test_named_spline_and_array_equal_their_formula(engine):
    named = fit(DATA, time_model="spline", engine=engine)
    knots = np.unique(np.quantile(DATA["t"][DATA["event"] == 1], [0.05, 0.35, 0.65, 0.95]))
    bends = [
        f"I(np.maximum(time - {k}, 0)**2 - np.maximum(time - {knots[-1]}, 0)**2)"
        for k in knots[:-1]
    ]
    long = gee(Dense(DATA, "a + x", time_model=" + ".join(["time", *bends])), DATA.index)
    table = np.column_stack([np.ones(8), rqs(np.arange(1, 9), knots)])
    for res in (named, fit(DATA, time_model=table, engine=engine)):
        close(res.params, long.params, 1e-8)
        close(res.bse, long.bse, 1e-8)


@pytest.mark.parametrize("time_model", ["disjoint", "log", "time + time:z"])
def test_cloglog_equals_glm(time_model, engine):
    dense = Dense(DATA, "a + x", time_model=time_model, link="cloglog")
    pooled = model(DATA, time_model=time_model, link="cloglog", engine=engine)
    same_inference(pooled.fit(cov_type="naive"), glm(dense))
    keywords = {"groups": dense.long_table()[2][0], "use_correction": False}
    same_inference(pooled.fit(), glm(dense, cov_type="cluster", cov_kwds=keywords))


@pytest.mark.parametrize("time_model", ["disjoint", "log"])
class TestClusters:
    @pytest.fixture
    def dense(self, time_model):
        return Dense(DATA, "x", time_model=time_model, by="a")

    @pytest.fixture
    def by_person(self, time_model, engine):
        return model(DATA, "t ~ x", time_model=time_model, by="a", engine=engine)

    @pytest.fixture
    def by_site(self, time_model, engine):
        return model(DATA, "t ~ x", time_model=time_model, by="a", engine=engine, groups="site")

    def test_the_sandwich_equals_gee(self, by_site, dense):
        same_inference(by_site.fit(), gee(dense, SITES))

    def test_groups_may_be_given_to_fit(self, by_site, by_person):
        same_inference(by_person.fit(cov_kwds={"groups": SITES}), by_site.fit())

    def test_bias_reduction_by_site_equals_gee(self, by_site, dense):
        same_inference(by_site.fit(cov_type="bias_reduced"), gee(dense, SITES, "bias_reduced"))

    def test_bias_reduction_by_person_equals_gee(self, by_person, dense):
        long = gee(dense, DATA.index, "bias_reduced")
        same_inference(by_person.fit(cov_type="bias_reduced"), long)

    def test_the_correction_and_students_t_equal_glm(self, by_site, dense):
        _, _, (rows, _) = dense.long_table()
        long = glm(dense, cov_type="cluster", cov_kwds={"groups": SITES[rows]}, use_t=True)
        corrected = by_site.fit(cov_kwds={"use_correction": True}, use_t=True)
        same_inference(corrected, long)
        close(corrected.conf_int().loc[dense.names], long.conf_int(), 1e-8)
        close(corrected.pvalues[dense.names], long.pvalues, 1e-8)

    def test_hc1_inflates_the_coefficients_and_the_curves_alike(self, by_site, dense):
        n_sites = len(set(SITES))
        factor = n_sites / (n_sites - len(dense.names))
        plain = by_site.fit()
        inflated = by_site.fit(cov_type="HC1")
        close(inflated.cov_params(), factor * plain.cov_params())
        close(inflated.risk_difference("a").cov(), factor * plain.risk_difference("a").cov())


@pytest.mark.parametrize("time_model", ["disjoint", "log"])
@pytest.mark.parametrize("shape", ["person", "interval"])
def test_weights_and_entry_equal_glm_and_gee(shape, time_model, engine):
    weights = DATA[["w"]].to_numpy()
    if shape == "interval":
        weights = np.random.default_rng(1).uniform(0.2, 3, (len(DATA), 8))
    dense = Dense(DATA, "a + x", time_model=time_model, entry="entry")
    pooled = model(DATA, time_model=time_model, entry="entry", weights=weights, engine=engine)
    same_inference(pooled.fit(cov_type="nonrobust"), glm(dense, weights))
    same_inference(pooled.fit(), gee(dense, DATA.index, weights=weights))


@pytest.mark.parametrize(
    "options",
    [
        {"time_model": "disjoint", "by": "a"},
        {"time_model": "time + time:z", "strata": "g", "offset": "off"},
        {"time_model": "log", "link": "cloglog", "entry": "entry"},
        {"time_model": "disjoint", "status": "cause"},
        {"time_model": "time + time:z", "status": "cause", "by": "a"},
    ],
    ids=str,
)
def test_likelihood_methods_away_from_the_maximum(options, engine):
    dense = Dense(DATA, "x + s", **options)
    weight = DATA[["w"]].to_numpy()
    pooled = model(DATA, "t ~ x + s", weights="w", engine=engine, **options)
    order = [pooled.exog_names.index(name) for name in dense.names]
    params = np.random.default_rng(2).normal(-0.2, 0.15, len(order))
    theta = params[order]
    close(pooled.loglikeobs(params), dense.loglikes(theta, weight), 1e-11)
    close(pooled.loglike(params), dense.loglikes(theta, weight).sum(), 1e-12)
    close(pooled.score(params)[order], jacobian(lambda t: dense.loglikes(t, weight).sum(), theta))
    close(pooled.score_obs(params)[:, order], jacobian(lambda t: dense.loglikes(t, weight), theta))
    hessian = jacobian(lambda t: dense.scores(t, weight).sum(axis=0), theta)
    close(pooled.hessian(params)[np.ix_(order, order)], hessian)
    close(pooled.information(params)[np.ix_(order, order)], -hessian)


@pytest.mark.parametrize("continuous", [False, True])
def test_survival_equals_kaplan_meier_and_greenwood(bladder, continuous, engine):
    if continuous:
        bladder["months"] += np.random.default_rng(0).random(len(bladder))
    curve = fit(bladder, "months ~ 1", engine=engine).survival()
    product_limit = SurvfuncRight(bladder["months"], bladder["event"])
    close(curve.times[:-1], product_limit.surv_times)
    close(curve.estimate[:-1], product_limit.surv_prob, 1e-11)
    close(curve.bse[:-1], product_limit.surv_prob_se, 1e-10)


def test_delayed_entry_equals_kaplan_meier(engine):
    rng = np.random.default_rng(3)
    entry = rng.uniform(0, 2, 200) * (rng.random(200) < 0.7)
    data = pd.DataFrame({"entry": entry, "t": entry + rng.exponential(3, 200)})
    data = data.assign(event=(rng.random(200) < 0.7) & (data["t"] < 6))
    curve = fit(data, "t ~ 1", entry="entry", engine=engine).survival()
    product_limit = SurvfuncRight(data["t"], data["event"], entry=data["entry"])
    close(curve.estimate[:-1], product_limit.surv_prob, 1e-11)
    # Under delayed entry the sandwich is the infinitesimal jackknife, not quite Greenwood.
    times = product_limit.surv_times
    at_risk = product_limit.n_risk
    present = (data[["entry"]].to_numpy() < times) & (times <= data[["t"]].to_numpy())
    residuals = (data[["t"]].to_numpy() == times) - present / at_risk
    influence = np.cumsum(residuals / (at_risk - 1), axis=1) * product_limit.surv_prob
    close(curve.bse[:-1], np.sqrt((influence**2).sum(axis=0)), 1e-10)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "ncg", "nm", "powell", "minimize"])
def test_other_optimisers_reach_the_same_maximum(method):
    pooled = model(DATA, time_model="log")
    other = pooled.fit(method=method)
    assert other.converged
    assert method in other.summary().as_text()
    close(other.params, pooled.fit().params)


def test_start_params_callback_and_disp(capsys):
    pooled = model(DATA)
    seen = []
    res = pooled.fit(start_params=np.zeros(10), callback=seen.append, disp=True)
    close(res.params, pooled.fit().params)
    close(seen[-1], res.params)
    assert capsys.readouterr().out.count("log-likelihood") == len(seen) > 2
    assert pooled.fit(start_params=res.params[::-1]).mle_retvals["iterations"] == 0


def test_log_spline_is_a_restricted_cubic_in_log_time():
    data = cohort(600, end=30, base=-3)
    knots = np.quantile(data["t"][data["event"] == 1], [0.05, 0.35, 0.65, 0.95])
    res = fit(data, time_model="log_spline")
    written = fit(data, time_model=f"rcs(np.log(time), {np.log(knots).tolist()})")
    close(res.params, written.params)
    assert res.params.index[-1] == "rcs(np.log(time))[2]"
    assert f"Knots for time: {knots[0]:g}, " in words(res.summary())
