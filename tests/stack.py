"""Estimated weights the slow way, stacked with an outcome's dense model."""

from functools import cached_property

import numpy as np
from oracle import Dense, assert_root, difference, stacked_sandwich, times_real, transformed
from samples import close


class Stack:
    """Every estimating function of a weighted analysis, over one long parameter vector."""

    def __init__(self, res, data, outcome, weight=1.0, clusters=None, cause=None):
        self.res = res
        self.clusters = clusters
        self.cause = cause
        self.data = data
        self.outcome = outcome
        self.weight = np.ones((len(data), 1)) * weight
        self.first = (data["entry"] == 0).to_numpy() if "id" in data else np.ones(len(data), bool)
        ids = data["id"].to_numpy() if "id" in data else data.index.to_numpy()
        self.same_person = 1.0 * np.equal.outer(ids, ids)
        self.parts = []
        self.weight_models = {}
        self.theta = outcome.theta(res)

    def add(self, name, denominator, numerator, limits=None):
        """Add a pair of dense models; `limits` takes the raw weights and gives their caps."""
        models = []
        for dense, key, power in ((denominator, name, -1), (numerator, f"{name} numerator", 1)):
            if dense is not None:
                self.weight_models[key] = dense
                span = slice(len(self.theta), len(self.theta) + len(dense.names))
                self.theta = self.parameters(self.res)
                models.append((dense, span, power))
        raw = self._raw(name, models, self.theta)
        self.parts.append((name, models, (0, np.inf) if limits is None else limits(raw)))

    def parameters(self, res):
        """Return a fit's coefficients: the outcome model's, and then each weight model's."""
        thetas = [self.outcome.theta(res)]
        for key, dense in self.weight_models.items():
            params = res.weight_models[key].params.rename(lambda n: n.replace("arm=", "cause="))
            assert len(params) == len(dense.names)
            thetas.append(params[dense.names])
        return np.concatenate(thetas)

    def _raw(self, name, models, theta):
        logs = 0
        for dense, span, power in models:
            if name == "IPTW":
                logs = logs + power * self._by_person(dense.loglikes(theta[span])[:, None])
            else:
                stay = self._by_person(np.log(1 - dense.hazard(theta[span])[0]) * dense.at_risk)
                logs = logs + power * (np.cumsum(stay, axis=1) - stay)
        return np.exp(logs)

    def _by_person(self, values):
        """Give each row the total over its person's rows."""
        return times_real(values.T, self.same_person).T if "id" in self.data else values

    def weights(self, theta):
        total = self.weight
        for name, models, (low, high) in self.parts:
            raw = self._raw(name, models, theta)
            capped = np.clip(raw.real, low, high)
            total = total * np.where(np.abs(capped / raw.real - 1) > 1e-12, capped, raw)
        return total

    def scores(self, theta):
        outcome = self.outcome.scores(theta[: len(self.outcome.names)], self.weights(theta))
        others = [d.scores(theta[span], self.weight) for _, m, _ in self.parts for d, span, _ in m]
        return np.hstack([outcome, *others])

    @cached_property
    def expected(self):
        """The outcome's coefficients' covariance, the risk difference, and its covariance."""
        size = len(self.outcome.names)
        risks = [self.outcome.risk_function(self.data.assign(a=a), self.cause) for a in (1, 0)]
        curves = [lambda theta, risk=risk: risk(theta[:size]) for risk in risks]
        weight = self.first * self.weight[:, 0]
        means, cov = stacked_sandwich(self.scores, self.theta, curves, weight, self.clusters)
        of_means = slice(len(self.theta), None)
        return cov[:size, :size], *transformed(difference, means, cov[of_means, of_means])

    def check(self, res):
        """Check a fit of this analysis, by either engine. Add every weight first."""
        assert_root(self.scores(self.parameters(res)))
        coefficient_cov, estimate, curve_cov = self.expected
        names = self.outcome.names
        close(res.cov_params().loc[names, names], coefficient_cov, 1e-8)
        close(res.bse[names], np.sqrt(np.diag(coefficient_cov)), 1e-8)
        curve = res.risk_difference({"a": 1}, {"a": 0}, times=range(1, 9), cause=self.cause)
        close(curve.estimate, estimate, 1e-8)
        close(curve.cov(), curve_cov, 1e-8)


def treatment_models(data, terms, arm="a"):
    first = 1 * (data["entry"] == 0) if "id" in data else data["t"] * 0 + 1
    return [Dense(data, rhs, arm, "constant", stop=first, end=1) for rhs in (terms, "1")]


def censoring_models(data, terms, marked=True, gone=0, time_model="disjoint", by=None):
    censored = (data["event"] == 0) & (data["t"] < 8) & data.get("last", True) & marked
    data = data.assign(censored=1 * censored)
    options = {"stop": (data["t"] - data["event"] - gone).clip(upper=7), "by": by}
    options["entry"] = "entry" if "id" in data else None
    marginal = time_model.replace(" + time:z", "")
    return [
        Dense(data, t, "censored", m, **options) for t, m in ((terms, time_model), ("1", marginal))
    ]
