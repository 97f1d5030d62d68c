"""A trial the slow way, sharing no code with the package: every clone, period by period."""

import numpy as np
import pandas as pd
import patsy
from oracle import difference, jacobian, sandwich
from scipy import sparse
from scipy.special import expit


def histories(n=260, months=6, seed=0, levels=2):
    """Person-period rows with late entry, switching both ways, two causes, and losses."""
    rng = np.random.default_rng(seed)
    rows = []
    for person in range(n):
        v = rng.integers(0, 2)
        x = rng.normal()
        a = 0
        fixed = {"id": person, "v": v, "site": person % 40, "w": rng.uniform(0.5, 2)}
        for month in range(int(rng.random() < 0.2), months):
            x = 0.6 * x - 0.3 * (a > 0) + rng.normal(0, 0.8)
            naive = a == 0
            if rng.random() < expit(-0.9 + 0.5 * x * (1 if a == 0 else -1) - 0.3 * v):
                a = (a + rng.integers(1, levels)) % levels
            event = rng.random() < expit(-2.1 + 0.5 * x - 0.3 * (a > 0))
            lost = not event and rng.random() < expit(-2.6 + 0.5 * x)
            flags = {"ok": naive and x > -1, "high": x > 0.4, "ill": rng.random() < 0.12}
            cause = event * rng.integers(1, 3)
            rows.append({**fixed, **flags, "month": month, "x": x, "a": a, "y": 1 * event})
            rows[-1] |= {"cause": cause, "lost": 1 * lost}
            if event or lost:
                break
    return pd.DataFrame(rows)


def chances(strategy, periods, observed=None):
    """Yield the strategy's chance of each period's treatment; None where it does not bind."""
    triggered = strategy.when is None
    started = False
    excused = False
    waited = 0
    for period in periods:
        excused = excused or (strategy.excused is not None and period[strategy.excused])
        triggered = triggered or period[strategy.when]
        on = period["a"] == strategy.value
        if excused or (started and not strategy.sustain):
            yield None
        elif not triggered:
            yield 1.0 * (period["a"] == strategy.otherwise)
        elif started or waited == strategy.grace:
            yield 1.0 * on
        elif strategy.timing != "natural":
            start = observed[waited] if observed else 1 / (strategy.grace - waited + 1)
            yield start if on else 1 - start
        else:
            yield None
        started = started or (triggered and on)
        waited = waited + triggered


def observed_timing(strategy, trials):
    """Return the chance of starting in each period of grace, for those still waiting."""
    waiting, starting = np.zeros((2, strategy.grace + 1))
    for weight, periods in trials:
        waited = 0
        triggered = strategy.when is None
        for period in periods:
            triggered = triggered or period[strategy.when]
            excused = strategy.excused is not None and period[strategy.excused]
            if excused or waited > strategy.grace or (not triggered and period["a"]):
                break
            if triggered:
                waiting[waited] += weight
                starting[waited] += weight * period["a"]
                waited += 1
                if period["a"]:
                    break
    shares = starting / waiting
    return [share / (1 - np.prod(1 - shares[j:])) for j, share in enumerate(shares)]


class Multinomial:
    """Some of the rows of a table, with the first of their outcomes as the reference."""

    def __init__(self, table, terms, outcome, rows):
        self.rows = np.asarray(rows)
        self.X = np.asarray(patsy.dmatrix(terms, table))
        self.y = np.array([outcome == level for level in np.unique(outcome[rows])]).T
        self.size = self.X.shape[1] * (self.y.shape[1] - 1)

    def probabilities(self, theta, X=None):
        X = self.X if X is None else X
        odds = np.column_stack([np.ones(len(X)), np.exp(X @ theta.reshape(X.shape[1], -1))])
        return odds / odds.sum(axis=1)[:, None]

    def logs(self, theta):
        return (np.log(self.probabilities(theta)) * self.y).sum(axis=1) * self.rows

    def scores(self, theta, weight):
        residuals = (self.y - self.probabilities(theta))[:, 1:] * (self.rows * weight)[:, None]
        return (self.X[:, :, None] * residuals[:, None]).reshape(len(self.X), -1)

    def solve(self, weight):
        def total(coefficients):
            return self.scores(coefficients, weight).sum(axis=0)

        theta = np.zeros(self.size)
        for _ in range(12):
            step = np.linalg.solve(jacobian(total, theta), total(theta))
            theta -= step
            # Newton's method converges quadratically, so the next step would be lost in rounding.
            if np.abs(step).max() < 1e-9:
                break
        return theta


class LongTrial:
    def __init__(
        self,
        data,
        strategies,
        terms,
        *,
        eligible=None,
        horizon=99,
        status="y",
        iptw=None,
        numerator=None,
        ipcw=None,
        stabilize=True,
        baseline=True,
        weights=None,
        truncate=None,
        prior=0,
        loss_first=False,
    ):
        self.loss_first = loss_first
        self.data = data
        self.strategies = strategies
        self.truncate = truncate
        self.sampling = data[weights].to_numpy() if weights else np.ones(len(data))
        self._expand(eligible, horizon, baseline)
        cells = self.cells
        start = self.cells["start"]
        self.long = data.iloc[start].assign(trial=data["month"].to_numpy()[start])
        self.long = self.long.assign(arm=cells["arm"].to_numpy(), time=cells["time"].to_numpy())
        self.outcome = Multinomial(
            self.long, terms, data[status].to_numpy()[cells["row"]], start >= 0
        )
        self.design = patsy.dmatrix(terms, self.long).design_info

        self.models = []
        self.fixed = np.exp(cells["chance"].to_numpy())
        previous = data.groupby("id")["a"].shift(fill_value=prior)
        a = data["a"].to_numpy()
        for formula, sign in ((iptw, -1), (numerator, 1)):
            for level in np.unique(previous) if formula else []:
                rows = (self.binding & (previous == level)).to_numpy()
                if len(np.unique(a[rows])) > 1:
                    self.models.append((Multinomial(data, formula, a, rows), sign * self.bound))
        if ipcw:
            rows = np.isin(np.arange(len(data)), cells["row"]) & (data["y"] == 0).to_numpy()
            rows = self.followed if loss_first else rows
            self.models.append(
                (Multinomial(data, ipcw, data["lost"].to_numpy(), rows), -self.before)
            )
        self.fixed = self.fixed if iptw else np.ones(len(cells))
        if stabilize:
            self._stabilise(bool(iptw and not numerator), bool(ipcw), baseline)
        thetas = [model.solve(self.sampling) for model, _ in self.models]
        self.splits = np.cumsum([self.outcome.size, *map(len, thetas)])
        self.cap = np.inf
        if truncate:
            self.cap = np.quantile(self.raw(thetas), truncate, method="inverted_cdf")
        self.weight = self.weights(thetas)
        self.theta = np.concatenate([self.outcome.solve(self.weight), *thetas])

    def _expand(self, eligible, horizon, baseline):
        data = self.data
        cells = []
        self.deviations = []
        bound = []
        records = data.to_dict("records")
        self.binding = np.zeros(len(data), dtype=bool)
        marks = data[eligible] if eligible else ~data["id"].duplicated()
        self.starts = np.flatnonzero(marks)
        self.followed = np.zeros(len(data), dtype=bool)
        trials = {
            start: [r for r in records[start : start + horizon] if r["id"] == records[start]["id"]]
            for start in self.starts
        }
        weighted = [(self.sampling[start], periods) for start, periods in trials.items()]
        timings = {
            arm: observed_timing(strategy, weighted)
            for arm, strategy in self.strategies.items()
            if strategy.timing == "observed"
        }
        for start, periods in trials.items():
            for arm, strategy in self.strategies.items():
                rows = []
                total = 0.0
                for time, chance in enumerate(chances(strategy, periods, timings.get(arm))):
                    self.binding[start + time] |= chance is not None
                    if chance == 0:
                        self.deviations.append((arm, time + 1, self.sampling[start]))
                        break
                    self.followed[start + time] = True
                    if self.loss_first and periods[time]["lost"]:
                        break
                    if chance is not None and (baseline or time):
                        rows = [*rows, start + time]
                        total = total + np.log(chance)
                    cells.append((start, arm, time + 1, start + time, total))
                    bound.append(rows)
        self.cells = pd.DataFrame(cells, columns=["start", "arm", "time", "row", "chance"])
        self.bound, self.before = np.zeros((2, len(cells), len(data)))
        for number, (cell, rows) in enumerate(zip(cells, bound, strict=True)):
            self.bound[number, rows] = 1
            self.before[number, cell[0] : cell[3] + self.loss_first] = 1
        self.bound = sparse.csr_matrix(self.bound)
        self.before = sparse.csr_matrix(self.before)

    def _stabilise(self, deviations, losses, baseline):
        cells = self.cells.assign(w=self.sampling[self.cells["start"]])
        cells["lost"] = cells["w"] * self.data["lost"].to_numpy()[cells["row"]]
        stopped = pd.DataFrame(self.deviations, columns=["arm", "time", "w"])
        table = cells.groupby(["arm", "time"])[["w", "lost"]].sum()
        gone = stopped.groupby(["arm", "time"])["w"].sum().reindex(table.index, fill_value=0)
        share = pd.Series(1.0, table.index)
        if deviations:
            counted = baseline | (table.index.get_level_values("time") > 1)
            share *= table["w"] / (table["w"] + gone * counted)
        if losses:
            lost = table["lost"].groupby("arm").shift(fill_value=0)
            share *= table["w"] / (table["w"] + lost)
        factors = share.groupby("arm").cumprod()
        self.fixed = (
            self.fixed * factors[list(zip(cells["arm"], cells["time"], strict=True))].to_numpy()
        )

    def raw(self, thetas):
        pairs = zip(self.models, thetas, strict=True)
        return self.fixed * np.exp(
            sum(periods @ model.logs(theta) for (model, periods), theta in pairs)
        )

    def weights(self, thetas):
        raw = self.raw(thetas)
        capped = np.where(raw.real > self.cap * (1 + 1e-12), self.cap, raw)
        return capped * self.sampling[self.cells["start"]]

    def _by_row(self, rows, values):
        total = np.zeros((len(self.data), values.shape[1]), dtype=values.dtype)
        np.add.at(total, rows, values)
        return total

    def equations(self, theta):
        beta, *thetas = np.split(theta, self.splits[:-1])
        scores = self._by_row(self.cells["row"], self.outcome.scores(beta, self.weights(thetas)))
        pairs = zip(self.models, thetas, strict=True)
        return np.hstack([scores, *(model.scores(t, self.sampling) for (model, _), t in pairs)])

    def difference(self, plans, end, cause=1, clusters="id"):
        """Return the difference in risk at times 1 to `end`, and its covariance."""
        people = self.data.iloc[self.starts].assign(trial=lambda d: d["month"])
        designs = [
            [
                np.asarray(patsy.dmatrix(self.design, people.assign(time=t + 1, **plan)))
                for t in range(end)
            ]
            for plan in plans
        ]
        size = len(self.theta)
        weight = self.sampling[self.starts, None]

        def risks(theta):
            beta = theta[: self.outcome.size]
            columns = []
            for by_time in designs:
                p = np.stack([self.outcome.probabilities(beta, X) for X in by_time], axis=1)
                free = np.cumprod(p[..., 0], axis=1) / p[..., 0]
                columns.append(np.cumsum(free * p[..., cause], axis=1))
            return np.hstack(columns)

        def equations(stack):
            residuals = self._by_row(self.starts, weight * (risks(stack[:size]) - stack[size:]))
            return np.hstack([self.equations(stack[:size]), residuals])

        means = (weight * risks(self.theta)).sum(axis=0) / weight.sum()
        cov = sandwich(equations, np.append(self.theta, means), self.data[clusters])[size:, size:]
        contrast = jacobian(difference, means)
        return difference(means), contrast @ cov @ contrast.T
