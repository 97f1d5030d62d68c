"""Turns plans, a population and times into a curve."""

from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._curve_values import CurveValues
from .._design.columns import Column, comparable
from .._design.expressions import caller_namespace
from .._design.foreign import as_text
from .._design.messages import listing, text, warn
from .._design.targets import (
    Plan,
    Population,
    apply_plan,
    check_plan,
    describe_plan,
    fitted_population,
    level_plans,
    new_population,
    planned_columns,
)
from .._engine.arrays import Array
from .._engine.layout import Stratum
from .._engine.newton import newton
from .._inference.gcomputation import Answer, Estimand, Question
from .._inference.influence import Units
from .._inference.mover import PlanRisks
from .._inference.prediction import Predictor, explaining
from .._inference.support import effective_size, members, supported_span, thinly_certain
from .._inference.times import default_times, involved, listed_times, read_times
from .._model.checks import announce, fit_findings
from .._model.problem import Problem
from ..curve import Curve
from ..exceptions import ExtrapolationWarning
from . import doubts
from .core import ResultsCore
from .report import report


class _NotGiven:
    """None is a plan too: the natural course."""

    def __repr__(self) -> str:
        return "<not given>"


NOT_GIVEN: Any = _NotGiven()


class Plans(NamedTuple):
    """``levels`` are those of the column, if the plans were given by its name."""

    plans: list[Plan]
    levels: list[str] | None = None


class Questions(ResultsCore):
    def _two_plans(self, plan: Any, reference: Any) -> Plans:
        if not isinstance(plan, str):
            if reference is NOT_GIVEN:
                raise TypeError(
                    'A contrast needs two plans, such as {"treat": 1} and {"treat": 0} or None for '
                    "the natural course; or the name of a column with two levels."
                )
            return Plans([plan, reference])
        plans = level_plans(self.model._data("A curve").study, plan)
        if len(plans) != 2:
            raise ValueError(
                f"{plan!r} has the levels {listing(p[plan] for p in plans)}, not two. Give two "
                f"plans, such as {plans[-1]} and {plans[0]}."
            )
        levels, reference = [as_text(own[plan]) for own in plans], as_text(reference)
        if reference is not NOT_GIVEN and (np.ndim(reference) or reference not in levels):
            raise ValueError(
                f"With a column's name, reference is one of its levels, {listing(levels)}; not "
                f"{reference!r}."
            )
        order = (0, 1) if reference == levels[1] else (1, 0)
        return Plans([plans[i] for i in order], [text(levels[i]) for i in order])

    def _population(self, plans: list[dict[str, Any]], subset: Any, data: Any) -> Population:
        study, namespace = self.model._data("A curve").study, caller_namespace(0)
        if data is None:
            return fitted_population(study, subset, namespace)
        planned = set(plans[0]).intersection(*plans[1:])
        return new_population(study.spec, data, subset, planned, namespace)

    @cached_property
    def _natural(self) -> "Questions":
        """The same fit without treatment weights, in which people keep their own treatment."""
        whole = self.model._data("A curve")
        problem = Problem(whole.study, [m for m in whole.weight_models if m.kind != "treatment"])
        fit = newton(problem.weighted.likelihood)
        notes = announce(fit_findings(whole.study.spec, fit))
        facts = report(problem, fit, "newton", notes)
        return self._of(self.model._weight_model(problem), fit, self._inference, facts, self.use_t)

    def _fits(self, question: Question) -> list["Questions"]:
        return [self._natural if natural else self for natural in question.natural]

    def _predictor(self, theta: Array) -> Predictor:
        separated = self._report.outcome in ("separated", "singular")
        return Predictor(self.model._layout, theta, self.model._spec.grid, separated)

    def _answer(self, question: Question, derive: bool = True) -> Answer:
        """Answer a question, with NaN for whatever separation leaves open."""
        fits = self._fits(question)
        with explaining(self.model._spec):
            answer = Answer([fit._predictor(fit._theta) for fit in fits], question, derive)
            for thetas in zip_longest(*(fit._equally_good for fit in fits)):
                pairs = zip(fits, thetas, strict=True)
                others = [fit._predictor(fit._theta if t is None else t) for fit, t in pairs]
                answer.undetermined |= answer.disagrees(Answer(others, question, False))
        answer.estimate = np.where(answer.undetermined, np.nan, answer.estimate)
        return answer

    def _curve(
        self, estimand: Estimand, given: Plans, times: Any, subset: Any, data: Any, cause: Any
    ) -> Curve:
        spec, problem = self.model._spec, self.model._data("A curve")
        estimand = replace(estimand, cause=spec.cause_number(cause, estimand.measure))
        plans = [check_plan(spec, plan) for plan in given.plans]
        natural = [doubts.needs_natural_fit(problem, plan) for plan in plans]
        population = self._population(plans, subset, data)
        settings = [planned_columns(spec, population, plan) for plan in plans]
        designs = [apply_plan(spec, population, columns) for columns in settings]
        arms = [involved(self.model._layout, design, population.weight) for design in designs]
        strata = list({stratum.code: stratum for arm in arms for stratum in arm}.values())
        study = problem.study
        starts, stops = zip(*(supported_span(study, a, estimand.cause) for a in arms), strict=True)
        thin = [stratum for stratum in strata if thinly_certain(study, stratum)]
        if times is None:
            shown = default_times(spec, strata, min((s.end - 1 for s in thin), default=None))
        else:
            shown = read_times(spec, strata, times)
        listed = listed_times(shown, spec.grid.width, chosen=times is not None)
        ascending = np.union1d(shown, listed)
        units = None
        if population.rows is None:
            frequency = population.frequency if population.clusters is None else None
            units = Units(len(population.weight), population.clusters, frequency)
        question = Question(
            estimand, ascending, designs, population.weight, population.rows, units, natural
        )

        answer = self._answer(question)
        cov, between = answer.covariance([fit._sandwich for fit in self._fits(question)])
        cause_text = None if cause is None else f"{spec.status} = {text(cause)}"
        notes = [f"Averaged over {population.description}."]
        if cause is None and spec.causes is not None:
            notes.insert(0, "The event is any of the causes; pass cause= for one.")
        if any(natural):
            notes.append("The natural course is from the same model without IPTW.")
            notes += self._natural._report.notes
        notes += announce(doubts.question_findings(problem, population, plans, settings))
        notes += announce(doubts.certain_endings(study, thin, strata, shown, times is None))
        notes += doubts.interval_notes(study, shown, estimand.measure == "rmst")
        if answer.undetermined.any():
            lost = listing(ascending[answer.undetermined], quote=False)
            notes.append(f"Separation leaves the curve undetermined (NaN) at {lost}.")
            warn(notes[-1], ExtrapolationWarning)
        risks = None
        if estimand.contrast is not None:
            risks = self._plan_risks(answer, between, arms, plans, settings, population)
        values = CurveValues(
            estimand.measure, estimand.contrast, cause_text,
            [describe_plan(plan) for plan in plans], given.levels, spec.follow_up,
            ascending, answer.estimate, cov,
            np.searchsorted(ascending, shown), np.searchsorted(ascending, listed),
            times is None, (max(starts), min(stops)), self._df, self._variance_text(),
            list(dict.fromkeys(notes + self._inference.few_units_note + self._report.notes)), risks,
        )  # fmt: skip
        curve = Curve._from_state({"values": values})
        curve._origin = self._params, question
        return curve

    def _plan_risks(
        self,
        answer: Answer,
        cov: Array,
        arms: list[list[Stratum]],
        plans: list[dict[str, Any]],
        settings: list[dict[str, Column]],
        population: Population,
    ) -> PlanRisks:
        """Set how large a sample each plan's risk may claim to rest on; see docs/method.md."""
        study, question = self.model._data("A curve").study, answer.question
        spec, times, estimand = study.spec, question.times, question.estimand
        means, caps = np.array([mean.value for mean in answer.means]), []
        for number, fit in enumerate(self._fits(question)):
            rows, weight = members(study, arms[number]), fit._fit.likelihood.sample.weight
            caps.append(effective_size(study, rows, weight, times))
            if (alone := (means[number] == 0) & means.any(axis=0)).any():
                # Only those who followed a plan can show that it has no events.
                for name, value in plans[number].items():
                    if not callable(value) and not np.ndim(value):
                        planned = comparable(settings[number][name])[0]
                        rows = rows & (comparable(study.cohort.table.columns[name]) == planned)
                followers = effective_size(study, rows, weight, times)
                caps[-1] = np.where(alone, np.minimum(followers, caps[-1]), caps[-1])
        cap = np.array(caps)
        if estimand.measure == "rmst":
            # Under a steady hazard, time lost has two thirds of the binomial variance.
            return PlanRisks(
                means, cov, np.maximum(times - (spec.grid.width or 0), 0), 1.5 * cap, cap / 2
            )
        own_events_only = (
            spec.time.disjoint
            and population.choice is None
            and population.rows is not None
            and all(plan and set(plan) <= set(spec.strata.columns) for plan in plans)
        )
        growth = 1 / 4 if not own_events_only else 1 / 20 if estimand.contrast == "ratio" else 0
        begun = times > 0 if spec.grid.width is None else spec.grid.completed(times) > 0
        return PlanRisks(means, cov, 1.0 * begun, cap, growth * cap)

    def _variance_text(self) -> str:
        weights = ", allowing for the estimated weights" * (self._report.weight_table is not None)
        return f"stacked {self._inference.sandwich_text}{weights}"
