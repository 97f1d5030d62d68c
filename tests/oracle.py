"""The slow way, sharing no code with the package: long data and complex-step derivatives."""

import numpy as np
import pandas as pd
import patsy

TIME_FORMULAS = {"constant": "1", "linear": "time", "log": "np.log(time)"}


class Dense:
    """A model held as causes x rows x intervals x coefficients, under the package's names."""

    def __init__(
        self,
        data,
        terms,
        status="event",
        time_model="disjoint",
        by=None,
        strata=None,
        entry=None,
        offset=None,
        link="logit",
        stop=None,
        end=None,
    ):
        self.data = data
        self.by = by
        self.offset = offset
        self.link = link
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
        self.X, self.live = self._design(columns, len(data))

    def _long(self, data):
        long = data.iloc[np.repeat(np.arange(len(data)), self.end)].reset_index(drop=True)
        return long.assign(time=np.tile(np.arange(1.0, self.end + 1), len(data)))

    def _columns(self, data):
        """Map each coefficient's name to its cause, its column, and whether it is a time term."""
        long = self._long(data)
        covariates = patsy.dmatrix(self.covariates, long, return_type="dataframe").iloc[:, 1:]
        if self.disjoint:
            time = pd.get_dummies(long["time"].astype(int)) * 1.0
        else:
            time = patsy.dmatrix(self.time, long, return_type="dataframe")
        columns = {}
        for timed, frame in ((False, covariates), (True, time)):
            terms = dict(
                zip(frame, frame.to_numpy().T.reshape(-1, len(data), self.end), strict=True)
            )
            for j, cause in enumerate(self.causes):
                for levels in self.levels or [{}]:
                    inside = np.ones((len(data), 1), dtype=bool)
                    tags = [f"cause={cause}"] if len(self.causes) > 1 else []
                    for column, level in levels.items():
                        if timed or column == self.by:
                            inside &= (data[column] == level).to_numpy()[:, None]
                            tags.append(f"{column}={level}")
                    for term, values in terms.items():
                        columns[self._name(term, tags, timed)] = j, values * inside, timed
        return columns

    def _name(self, term, tags, timed):
        if timed and self.disjoint:
            return f"time[{', '.join([*tags, str(term)])}]"
        return f"{term}[{', '.join(tags)}]" if tags else term

    def design(self, data):
        """Return the design, and the cells in which each cause has a hazard at all."""
        return self._design(self._columns(data), len(data))

    def _design(self, columns, n_rows):
        X = np.zeros((len(self.causes), n_rows, self.end, len(self.names)))
        live = np.full(X.shape[:3], not self.disjoint)
        for position, name in enumerate(self.names):
            j, values, timed = columns[name]
            X[j, :, :, position] = values
            if timed:
                live[j] |= values != 0
        return X, live

    def hazard(self, theta, design=None, data=None):
        X, live = design or (self.X, self.live)
        data = self.data if data is None else data
        offset = data[self.offset].to_numpy()[:, None] if self.offset else 0
        predictor = times_real(theta, X.reshape(-1, len(theta)).T).reshape(X.shape[:3])
        odds = live * np.exp(predictor + offset)
        return 1 - np.exp(-odds) if self.link == "cloglog" else odds / (1 + odds.sum(axis=0))

    def cell_scores(self, theta, weight=1.0):
        hazard = self.hazard(theta)
        residual = (self.y - hazard) * self.at_risk * weight
        if self.link == "cloglog":
            residual = residual * -np.log(1 - hazard) / np.where(self.live, hazard, 1)
        return residual

    def scores(self, theta, weight=1.0):
        return times_real(self.cell_scores(theta, weight)[:, :, None], self.X).sum(axis=(0, 2))

    def loglikes(self, theta, weight=1.0):
        hazard = self.hazard(theta)
        probability = (self.y * hazard).sum(axis=0) + (1 - self.y.sum(axis=0)) * (
            1 - hazard.sum(axis=0)
        )
        return (np.log(probability) * self.at_risk * weight).sum(axis=1)

    def risk_function(self, data, cause=None):
        """Return a function from coefficients to these rows' risks in every interval."""
        design = self.design(data)

        def risks(theta):
            hazard = self.hazard(theta, design, data)
            free = 1 - hazard.sum(axis=0)
            asked = hazard.sum(axis=0) if cause is None else hazard[cause - 1]
            return np.cumsum(np.cumprod(free, axis=1) / free * asked, axis=1)

        return risks

    def long_table(self):
        """Return the outcome and design of the cells in the likelihood, and their positions."""
        cells = (self.at_risk & self.live.any(axis=0)).nonzero()
        return self.y[0][cells], pd.DataFrame(self.X[0][cells], columns=self.names), cells

    def theta(self, results):
        assert sorted(results.params.index) == sorted(self.names)
        return results.params[self.names].to_numpy()


def times_real(values, matrix):
    """Return ``values @ matrix``, without making a large real matrix complex."""
    if np.iscomplexobj(values):
        return values.real.copy() @ matrix + 1j * (values.imag.copy() @ matrix)
    return values @ matrix


def jacobian(function, theta):
    steps = 1e-30j * np.eye(len(theta))
    return np.array([function(theta + step).imag / 1e-30 for step in steps]).T


def assert_root(values):
    """Check that rows x parameters estimating functions sum to zero."""
    assert np.abs(values.sum(axis=0)).max() < 1e-7 * np.abs(values).sum(axis=0).max()


def sandwich(equations, theta, clusters=None):
    """Return the covariance of the root of rows x parameters estimating functions."""
    values = equations(theta).real
    assert_root(values)
    if clusters is not None:
        values = pd.DataFrame(values).groupby(np.asarray(clusters)).sum().to_numpy()
    bread = jacobian(lambda t: equations(t).sum(axis=0), theta)
    influence = np.linalg.solve(bread, values.T)
    return influence @ influence.T


def stacked_sandwich(scores, theta, curves, weight, clusters=None):
    """Return the curves' means, and the covariance of (theta, means), by the paper's equations."""
    weight = np.asarray(weight, dtype=float)[:, None]

    def each(coefficients):
        return np.hstack([curve(coefficients) for curve in curves])

    def equations(stack):
        coefficients = stack[: len(theta)]
        means = stack[len(theta) :]
        return np.hstack([scores(coefficients), weight * (each(coefficients) - means)])

    means = (weight * each(theta)).sum(axis=0) / weight.sum()
    return means, sandwich(equations, np.append(theta, means), clusters)


def stacked_means(scores, theta, curves, weight, clusters=None):
    """Return the curves' means, and the covariance of those alone."""
    means, cov = stacked_sandwich(scores, theta, curves, weight, clusters)
    return means, cov[len(theta) :, len(theta) :]


def transformed(function, means, cov):
    gradient = jacobian(function, means)
    return function(means), gradient @ cov @ gradient.T


def difference(means):
    return np.subtract(*np.split(means, 2))
