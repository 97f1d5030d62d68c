"""Estimated weights the slow way, stacked with an outcome's dense model."""

import numpy as np
from oracle import Dense, difference, sandwich, stacked_means, times_real, transformed
from samples import close


class Stack:
    """Every estimating function of a weighted analysis, over one long parameter vector."""

    def __init__(self, res, data, outcome, weight=1.0):
        self.res = res
        self.data = data
        self.outcome = outcome
        self.weight = np.ones((len(data), 1)) * weight
        self.first = (data["entry"] == 0).to_numpy() if "id" in data else np.ones(len(data), bool)
        self.same = (
            np.equal.outer(*[data["id"].to_numpy() if "id" in data else data.index] * 2) * 1.0
        )
        self.parts = []
        self.theta = outcome.theta(res)

    def add(self, name, denominator, numerator, limits=None):
        """Add a pair of dense models; `limits` takes the raw weights and gives their caps."""
        models = []
        for dense, key, power in ((denominator, name, -1), (numerator, f"{name} numerator", 1)):
            if dense is not None:
                fitted = self.res.weight_models[key].params.rename(
                    lambda n: n.replace("arm=", "cause=")
                )
                span = slice(len(self.theta), len(self.theta) + len(fitted))
                self.theta = np.append(self.theta, fitted[dense.names])
                models.append((dense, span, power))
        raw = self._raw(name, models, self.theta)
        self.parts.append((name, models, (0, np.inf) if limits is None else limits(raw)))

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
        return times_real(values.T, self.same).T if "id" in self.data else values

    def weights(self, theta):
        total = self.weight
        for name, models, (low, high) in self.parts:
            raw = self._raw(name, models, theta)
            capped = np.clip(raw.real, low, high)
            total = total * np.where(np.abs(capped / raw.real - 1) > 1e-12, capped, raw)
        return total

    def scores(self, theta):
        own = self.outcome.scores(theta[: len(self.outcome.names)], self.weights(theta))
        others = [d.scores(theta[span], self.weight) for _, m, _ in self.parts for d, span, _ in m]
        return np.hstack([own, *others])

    def check(self, clusters=None, cause=None):
        size = len(self.outcome.names)
        names = self.outcome.names
        cov = sandwich(self.scores, self.theta, clusters)[:size, :size]
        close(self.res.cov_params().loc[names, names], cov, 1e-8)
        close(self.res.bse[names], np.sqrt(np.diag(cov)), 1e-8)
        risks = [self.outcome.risk_function(self.data.assign(a=arm), cause) for arm in (1, 0)]
        curves = [lambda theta, own=own: own(theta[:size]) for own in risks]
        means = stacked_means(
            self.scores, self.theta, curves, self.first * self.weight[:, 0], clusters
        )
        estimate, cov = transformed(difference, *means)
        curve = self.res.risk_difference({"a": 1}, {"a": 0}, times=range(1, 9), cause=cause)
        close(curve.estimate, estimate, 1e-8)
        close(curve.cov(), cov, 1e-8)


def treatment_models(data, terms, arm="a"):
    first = 1 * (data["entry"] == 0) if "id" in data else data["t"] * 0 + 1
    return [Dense(data, own, arm, "constant", stop=first, end=1) for own in (terms, "1")]


def censoring_models(data, terms, marked=True, gone=0, time_model="disjoint", by=None):
    censored = (data["event"] == 0) & (data["t"] < 8) & data.get("last", True) & marked
    data = data.assign(censored=1 * censored)
    options = {"stop": (data["t"] - data["event"] - gone).clip(upper=7), "by": by}
    options["entry"] = "entry" if "id" in data else None
    marginal = time_model.replace(" + time:z", "")
    return [
        Dense(data, t, "censored", m, **options) for t, m in ((terms, time_model), ("1", marginal))
    ]
