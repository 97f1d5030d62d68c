"""How often the limits of pooled curves, subgroups, doses and medians hold a known truth."""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy.special import expit

from plogit_sm import PooledLogit, pool

END = 24
IMPUTATIONS = 5
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
DOSES = np.linspace(-1.5, 1.5, 13)


def hazard(a, w, x):
    return expit(-3.4 - 0.5 * a + 1.0 * w + 0.4 * x)


def risk(times, a, x=None):
    """Return the true risk if everyone had this treatment, and perhaps this value of x."""
    each = hazard(a, np.array([[0], [1]]), NODES if x is None else x + 0 * NODES)
    risks = 1 - (1 - each) ** np.reshape(times, (-1, 1, 1))
    return risks.mean(axis=1) @ MASSES / MASSES.sum()


def draw(rng, size):
    w = rng.integers(0, 2, size)
    sex = rng.integers(0, 2, size)
    x = rng.normal(size=size)
    a = 1 * (rng.random(size) < expit(-0.8 + 1.6 * w))
    event = rng.geometric(hazard(a, w, x))
    lost = np.minimum(rng.geometric(0.02, size), END)
    columns = {"t": np.minimum(event, lost), "event": 1 * (event <= lost)}
    return pd.DataFrame(columns | {"a": a, "w": w, "x": x, "sex": sex})


def imputations(rng, data):
    """Hide the confounder more often in the treated who die, and draw it again with its doubt."""
    hidden = rng.random(len(data)) < expit(-1.2 + 1.8 * data["a"] * data["event"])
    terms = data.assign(one=1, at=data["a"] * data["t"], xt=data["x"] * data["t"])
    exog = terms[["one", "a", "x", "event", "t", "at", "xt"]]
    model = sm.Logit(data["w"][~hidden], exog[~hidden]).fit(disp=0)
    draws = rng.multivariate_normal(model.params, model.cov_params(), IMPUTATIONS)
    filled = (1 * (rng.random(len(data)) < expit(exog @ beta)) for beta in draws)
    return data[~hidden], [data.assign(w=data["w"].mask(hidden, values)) for values in filled]


def holds(limits, truth):
    return bool(((limits[:, 0] <= truth) & (truth <= limits[:, 1])).all())


def one_sample(seed, size):
    def fit(data):
        return PooledLogit.from_formula("t ~ w + x + sex", data, "event", by="a").fit()

    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    data = draw(rng, size)
    complete, imputed = imputations(rng, data)
    res = fit(data)
    fits = list(map(fit, imputed))
    covered = {}
    for name, fitted in ("complete cases", fit(complete)), ("one imputation", fits[0]):
        limits = fitted.risk_difference("a", times=END).conf_int()
        covered[f"difference, {name}"] = holds(limits, risk(END, 1) - risk(END, 0))
    for name, contrast in ("difference", np.subtract), ("ratio", np.divide):
        curve = getattr(pool(fits), f"risk_{name}")("a")
        truth = contrast(risk(curve.times, 1), risk(curve.times, 0))
        known = curve.bse > 0
        covered[f"{name}, pooled"] = holds(curve.conf_int()[-1:], truth[-1])
        covered[f"{name}, pooled band"] = holds(curve.conf_band()[known], truth[known])
    for name, fitted in ("", res), (", pooled", pool(fits)):
        tests = fitted.subgroups("a", "sex", END).heterogeneity
        covered[f"no heterogeneity{name}"] = tests["pvalue"].iloc[0] > 0.05
    men, women = (res.risk_difference("a", subset=f"sex == {sex}") for sex in (0, 1))
    covered["difference between subgroups, band"] = holds((men - women).conf_band(), 0)
    band = res.dose_response("x", DOSES, time=END, plan={"a": 1}).conf_band()
    covered["doses, band"] = holds(band, np.ravel([risk(END, 1, x) for x in DOSES]))
    steps = np.arange(1, END + 1)
    limits = res.quantile({"a": 0})[["ci_lower", "ci_upper"]].fillna(np.inf).to_numpy()
    covered["median"] = holds(limits, steps[risk(steps, 0) >= 0.5][0])
    return covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--people", type=int, default=600)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    tasks = (delayed(one_sample)(seed, options.people) for seed in range(options.samples))
    covered = pd.DataFrame(Parallel(options.jobs)(tasks))
    print((100 * covered.mean()).round(1).to_string())
