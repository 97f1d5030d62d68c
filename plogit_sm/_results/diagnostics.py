"""Checks of a fit: against Kaplan-Meier, person by person, and of its estimated weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design.columns import clean, encode
from .._design.messages import text
from .._design.targets import check_plan
from .._engine.arrays import Array
from .._inference.analysis import Weighted
from .._inference.balance import balance
from .._inference.covariance import Sandwich, unit_vectors
from .._inference.gcomputation import Estimand, Question
from .._inference.influence import Units
from .._inference.observed import martingale_residuals, numbers_at_risk, observed_risk
from .._inference.times import default_times, even_times, involved, listed_times, read_times
from .._model.core import check_cells
from .._model.problem import Problem
from .estimands import Estimands
from .report import Inference, report

_MAX_LEVELS = 20


@dataclass
class Comparison:
    """The natural course and the observed risk of some of the fitted people."""

    label: str
    times: Array
    fitted: Array
    observed: Array
    counts: Array


class Diagnostics(Estimands):
    def _levels(self, by: str | None) -> Iterator[tuple[str, Array]]:
        """Yield a label and a mask over rows for each level of a baseline column."""
        cohort, strata = self.model._data("This check").study.cohort, self.model._spec.strata
        by = by or strata.by
        if by is None:
            yield "everyone", np.ones(len(cohort.rows), dtype=bool)
            return
        codes, levels = encode(clean(cohort.source().require(by)))
        if len(levels) > _MAX_LEVELS or (codes < 0).any():
            raise ValueError(f"by={by!r} must be complete, with at most {_MAX_LEVELS} levels.")
        codes = cohort.people.spread(cohort.people.at_baseline(codes))
        for code in np.unique(codes):
            yield f"{by} = {text(levels[code])}", codes == code

    def _comparisons(self, by: str | None, times: Any, cause: Any) -> Iterator[Comparison]:
        """``times`` may also be a function from a level's default times to those wanted."""
        study, spec = self.model._data("This check").study, self.model._spec
        check_plan(spec, None)
        cohort, number = study.cohort, spec.cause_number(cause, "risk")
        for label, members in self._levels(by):
            weight = self._fit.likelihood.sample.weight * members
            rows = (cohort.people.is_first(len(weight)) & (weight > 0)).nonzero()[0]
            if not len(rows):
                continue
            design = study.sample.design.take(rows)
            strata = involved(self.model._layout, design)
            if callable(times):
                own = times(default_times(spec, strata))
            else:
                own = np.unique(read_times(spec, strata, times))
            question = Question(
                Estimand("risk", None, number), own, [design], weight[rows], rows, None, [False]
            )
            fitted = self._answer(question, derive=False).estimate
            observed = observed_risk(cohort.follow_up, spec.grid, weight, own, number)
            yield Comparison(label, own, fitted, observed, cohort.counts * members)

    def compare_kaplan_meier(
        self, by: str | None = None, *, times: Any = None, cause: Any = None
    ) -> pd.DataFrame:
        """Tabulate the model's natural course beside one minus Kaplan-Meier.

        Both use the fit's per-row weights, IPTW included, and neither uses per-interval
        ones. They should agree unless the model is wrong or censoring is informative.

        Parameters
        ----------
        by : str, optional
            Compare within each level of this column. Default: the model's `by`.
        times : array_like, optional
            Default: round times.
        cause : object, optional
            Compare one cause's incidence with the Aalen-Johansen estimate.

        Examples
        --------
        >>> res.compare_kaplan_meier(times=[24]).round(2)
                           at_risk  natural_course  kaplan_meier  difference
        group        time
        thiotepa = 0 24.0     15.0            0.56          0.57       -0.01
        thiotepa = 1 24.0     16.0            0.45          0.46       -0.01
        """
        follow_up, grid = (
            self.model._data("This check").study.cohort.follow_up,
            self.model._spec.grid,
        )
        if times is None:
            times = lambda steps: listed_times(steps, grid.width, chosen=False)  # noqa: E731
        observed = "kaplan_meier" if cause is None else "aalen_johansen"
        tables = {
            c.label: pd.DataFrame(
                {
                    "at_risk": numbers_at_risk(follow_up, grid, c.counts, c.times),
                    "natural_course": c.fitted,
                    observed: c.observed,
                    "difference": c.fitted - c.observed,
                },
                index=c.times,
            )
            for c in self._comparisons(by, times, cause)
        }
        return pd.concat(tables, names=["group", "time"])

    def fitted_hazard(
        self, by: str | None = None, *, bins: int = 60, cause: Any = None
    ) -> pd.DataFrame:
        """Tabulate the hazard over time under the natural course, beside the observed one.

        The hazard is the probability of the event in one interval (or one unit of time, if
        there are no even intervals) among those still free of it.

        Parameters
        ----------
        by : str, optional
            Give it for each level of this column. Default: the model's `by`.
        bins : int
            Average within at most this many equal spans of time, each labelled by its end.
        cause : object, optional
            Give the hazard of one cause.

        Examples
        --------
        >>> res.fitted_hazard(bins=3).columns.tolist()
        ['fitted', 'observed']
        """
        if not isinstance(bins, int | np.integer) or bins < 1:
            raise ValueError(f"bins={bins!r} must be a whole number, 1 or more.")
        width = self.model._spec.grid.width

        def ends(steps: Array) -> Array:
            return even_times(float(steps[-1]), width, bins)

        overall = list(self._comparisons(by, ends, None))
        specific = overall if cause is None else self._comparisons(by, ends, cause)
        tables = {}
        for whole, own in zip(overall, specific, strict=True):
            lengths = np.diff(whole.times, prepend=0) / (width or 1)
            hazards = {
                "fitted": _hazard(whole.fitted, own.fitted, lengths),
                "observed": _hazard(whole.observed, own.observed, lengths),
            }
            tables[whole.label] = pd.DataFrame(hazards, index=whole.times)
        return pd.concat(tables, names=["group", "time"])

    @property
    def martingale_residuals(self) -> pd.Series | pd.DataFrame:
        """Each person's observed less expected events; a column for each cause if several."""
        people = self.model._data("martingale_residuals").study.cohort.people
        columns = [people.totals(by_row) for by_row in martingale_residuals(self._fit).T]
        causes = self.model._spec.causes
        if causes is None:
            return pd.Series(columns[0], people.labels, name="martingale_residual")
        return pd.DataFrame(np.column_stack(columns), people.labels, pd.Index(causes, name="cause"))

    @property
    def dfbeta(self) -> pd.DataFrame:
        """To first order, each coefficient less its value without each person.

        Disjoint time terms are left out. With `freq_weights`, one copy of the row is removed.
        """
        problem, size = self.model._data("dfbeta"), len(self._params)
        cohort = problem.study.cohort
        count = self._n_covariates if self.model._spec.time.disjoint else size
        check_cells("dfbeta", len(cohort.people), count, "Fit it on a part of the data.")
        influence = np.zeros((len(cohort.people), count))
        if count:
            people = Units(len(cohort.rows), cohort.people.codes)
            sandwich = Sandwich(self._fit, problem.weighted.weights, people)
            gradient = self.model._layout.internal_gradient(unit_vectors(size, np.arange(count)))
            influence = sandwich.stream.collect(sandwich.sources(gradient), count)
        influence /= cohort.people.at_baseline(cohort.counts)[:, None]
        influence[:, self._diverging[:count]] = np.nan
        return pd.DataFrame(influence, cohort.people.labels, self._names[:count])

    @cached_property
    def weight_models(self) -> dict[str, Any]:
        """The results of each treatment and censoring model, by name, such as "IPTW"."""
        fitted = {}
        if self._report.weight_table is not None:
            for name, study, fit in self.model._data("weight_models").weight_fits():
                problem = Problem(study, [])
                problem.weighted = Weighted(fit.likelihood, [])
                inference = Inference.of(problem, self._inference.clusters)
                model, facts = self.model._weight_model(problem), report(problem, fit, "newton", [])
                fitted[name] = self._of(model, fit, inference, facts, self.use_t)
        return fitted

    def weight_summary(self) -> pd.DataFrame:
        """Describe each set of estimated weights, and their product.

        ``count`` and ``effective_size`` (Kish's) are in people for IPTW, and in
        person-intervals otherwise.

        Examples
        --------
        >>> weights = IPTW("thiotepa ~ tumours + size")
        >>> model = PooledLogit.from_formula("months ~ thiotepa", data, "event", weights=weights)
        >>> model.fit().weight_summary().columns.tolist()
        ['count', 'mean', 'sd', 'min', 'max', 'effective_size']
        """
        if self._report.weight_table is None:
            raise ValueError("The model has no estimated weights. Pass IPTW or IPCW as weights=.")
        return self._report.weight_table.copy()

    def balance(self) -> pd.DataFrame:
        """Tabulate the weight models' standardised mean differences, before and after weighting.

        IPTW compares each arm with the first. IPCW compares the person-intervals that end in
        censoring with those that do not, each weighted by one over its probability. The
        denominator is the pooled standard deviation before weighting.

        Examples
        --------
        >>> weights = IPTW("thiotepa ~ tumours + size")
        >>> model = PooledLogit.from_formula("months ~ thiotepa", data, "event", weights=weights)
        >>> model.fit().balance().round(2)
                                      before  after
        weights comparison covariate
        IPTW    1 vs 0     tumours      0.23   0.00
                           size        -0.10  -0.01
        """
        self.weight_summary()
        problem, rows = self.model._data("balance()"), {}
        for model, weights in zip(problem.weight_models, problem.weighted.weights, strict=True):
            arms = model.arms or ["uncensored", "censored"]
            names = model.studies[0].spec.formula.names
            for arm, differences in zip(arms[1:], balance(weights), strict=True):
                for name, pair in zip(names, differences, strict=True):
                    rows[model.name, f"{text(arm)} vs {text(arms[0])}", name] = pair
        index = pd.MultiIndex.from_tuples(rows, names=["weights", "comparison", "covariate"])
        return pd.DataFrame(list(rows.values()), index, ["before", "after"])


def _hazard(any_cause: Array, own: Array, lengths: Array) -> Array:
    """Return the steady hazard that would give these risks over spans of these lengths."""
    events = np.diff(any_cause, prepend=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = np.minimum(events / (1 - any_cause + events), 1)
        share = np.where(events > 0, np.diff(own, prepend=0) / events, 0)
        return -np.expm1(np.log1p(-lost) / lengths) * share
