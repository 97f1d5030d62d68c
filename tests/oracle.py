"""The slow way, sharing no code with the package: long data and complex-step derivatives."""

import numpy as np
import pandas as pd
import patsy

TIME_FORMULAS = {"constant": "1", "linear": "time", "log": "np.log(time)"}


class Dense:
    """A model held as causes x rows x intervals x coefficients, under the package's names."""

    def __init__(
        self, data, terms, status="event", time_model="disjoint", by=None, strata=None,
        entry=None, offset=None, link="logit", stop=None, end=None,
    ):  # fmt: skip
        self.data, self.by, self.strata, self.offset, self.link = data, by, strata, offset, link
        self.end = end or int(data["t"].max())
        self.disjoint = time_model == "disjoint"
        time = np.arange(1, self.end + 1)
        stop = (data["t"] if stop is None else stop).to_numpy()[:, None]
        start = 0 if entry is None else data[entry].to_numpy()[:, None]
        self.at_risk = (time > start) & (time <= stop)
        self.causes = np.arange(1, data[status].max() + 1)
        ends = self.at_risk & (time == stop)
        self.y = np.array([ends & (data[[status]].to_numpy() == j) for j in self.causes]) * 1.0
        long = self._long(data)
        self.covariates = patsy.dmatrix(terms, long).design_info
        if not self.disjoint:
            self.time = patsy.dmatrix(TIME_FORMULAS.get(time_model, time_model), long).design_info
        self.levels = data[[c for c in (by, strata) if c]].drop_duplicates().to_dict("records")
        columns = self._columns(data)
        self.names = [
            name
            for name, (j, values, timed) in columns.items()
            if not (self.disjoint and timed) or (values * self.y[j]).any()
        ]
        self.X, self.live = self.design(data)

    def _long(self, data):
        long = data.iloc[np.repeat(np.arange(len(data)), self.end)].reset_index(drop=True)
        return long.assign(time=np.tile(np.arange(1.0, self.end + 1), len(data)))

    def _columns(self, data):
        long, columns = self._long(data), {}
        covariates = patsy.dmatrix(self.covariates, long, return_type="dataframe").iloc[:, 1:]
        if self.disjoint:
            time = pd.get_dummies(long["time"].astype(int)) * 1.0
        else:
            time = patsy.dmatrix(self.time, long, return_type="dataframe")
        for timed, frame in enumerate((covariates, time)):
            for j, cause in enumerate(self.causes):
                for cell in self.levels or [{}]:
                    cell = {k: v for k, v in cell.items() if timed or k == self.by}
                    inside = np.prod([long[k] == v for k, v in cell.items()], axis=0)
                    tags = [f"cause={cause}"] * (len(self.causes) > 1)
                    tags += [f"{k}={v}" for k, v in cell.items()]
                    for name, values in frame.items():
                        own = [*tags, str(name)] if timed and self.disjoint else tags
                        name = "time" if timed and self.disjoint else name
                        values = (values * inside).to_numpy().reshape(len(data), self.end)
                        columns[f"{name}[{', '.join(own)}]" if own else name] = j, values, timed
        return columns

    def design(self, data):
        """Return the design, and the cells in which each cause has a hazard at all."""
        columns = self._columns(data)
        X = np.zeros((len(self.causes), len(data), self.end, len(self.names)))
        live = np.full(X.shape[:3], not self.disjoint)
        for position, name in enumerate(self.names):
            j, X[j, :, :, position], timed = columns[name]
            live[j] |= timed * X[j, :, :, position] != 0
        return X, live

    def hazard(self, theta, design=None, data=None):
        X, live = design or (self.X, self.live)
        data = self.data if data is None else data
        odds = live * np.exp(X @ theta + (data[[self.offset]].to_numpy() if self.offset else 0))
        return 1 - np.exp(-odds) if self.link == "cloglog" else odds / (1 + odds.sum(axis=0))

    def cell_scores(self, theta, weight=1.0):
        hazard = self.hazard(theta)
        residual = (self.y - hazard) * self.at_risk * weight
        if self.link == "cloglog":
            residual = residual * -np.log(1 - hazard) / np.where(self.live, hazard, 1)
        return residual

    def scores(self, theta, weight=1.0):
        return np.einsum("jnk,jnkp->np", self.cell_scores(theta, weight), self.X)

    def loglikes(self, theta, weight=1.0):
        hazard = self.hazard(theta)
        chance = (self.y * hazard).sum(axis=0) + (1 - self.y.sum(axis=0)) * (1 - hazard.sum(axis=0))
        return (np.log(chance) * self.at_risk * weight).sum(axis=1)

    def risk_function(self, data, cause=None):
        """Return a function from coefficients to these rows' risks in every interval."""
        design = self.design(data)

        def risks(theta):
            hazard = self.hazard(theta, design, data)
            free = 1 - hazard.sum(axis=0)
            own = hazard.sum(axis=0) if cause is None else hazard[cause - 1]
            return np.cumsum(np.cumprod(free, axis=1) / free * own, axis=1)

        return risks

    def long_table(self):
        """Return the outcome and design of the cells in the likelihood, and their positions."""
        cells = (self.at_risk & self.live.any(axis=0)).nonzero()
        return self.y[0][cells], pd.DataFrame(self.X[0][cells], columns=self.names), cells

    def theta(self, results):
        assert sorted(results.params.index) == sorted(self.names)
        return results.params[self.names].to_numpy()


def jacobian(function, theta):
    steps = 1e-30j * np.eye(len(theta))
    return np.array([function(theta + step).imag / 1e-30 for step in steps]).T


def sandwich(equations, theta, clusters=None):
    """Return the covariance of the root of rows x parameters estimating functions."""
    values = equations(theta).real
    assert np.abs(values.sum(axis=0)).max() < 1e-7 * np.abs(values).sum(axis=0).max()
    if clusters is not None:
        values = pd.DataFrame(values).groupby(np.asarray(clusters)).sum().to_numpy()
    influence = np.linalg.solve(jacobian(lambda t: equations(t).sum(axis=0), theta), values.T)
    return influence @ influence.T


def stacked_means(scores, theta, curves, weight, clusters=None):
    """Stack the paper's equations for some curves' means; return those and their covariance."""
    weight = np.asarray(weight, dtype=float)[:, None]

    def each(coefficients):
        return np.hstack([curve(coefficients) for curve in curves])

    def equations(stack):
        coefficients, means = stack[: len(theta)], stack[len(theta) :]
        return np.hstack([scores(coefficients), weight * (each(coefficients) - means)])

    means = (weight * each(theta)).sum(axis=0) / weight.sum()
    cov = sandwich(equations, np.append(theta, means), clusters)
    return means, cov[len(theta) :, len(theta) :]


def transformed(function, means, cov):
    gradient = jacobian(function, means)
    return function(means), gradient @ cov @ gradient.T


def difference(means):
    return np.subtract(*np.split(means, 2))
