"""Turns plans, a population and times into a curve."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._curve_values import CurveValues
from .._design.expressions import caller_namespace
from .._design.grid import is_whole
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
)
from .._engine.arrays import Array
from .._inference.gcomputation import Answer, Estimand, Question
from .._inference.influence import Units
from .._inference.prediction import Predictor, explaining
from .._inference.support import supported_span
from .._inference.times import default_times, involved, listed_times, read_times
from .._model.checks import announce, plan_findings, population_findings
from ..curve import Curve
from ..exceptions import ExtrapolationWarning
from .core import ResultsCore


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
        levels = [own[plan] for own in plans]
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

    def _answer(self, question: Question, derive: bool = True) -> Answer:
        """Answer a question, with NaN for whatever separation leaves open."""
        spec, separated = self.model._spec, self._report.outcome in ("separated", "singular")
        with explaining(spec):
            answer, *others = (
                Answer(Predictor(self.model._layout, theta, spec.grid), question, separated, own)
                for theta, own in [(self._theta, derive), *((t, False) for t in self._equally_good)]
            )
        for other in others:
            answer.undetermined |= answer.disagrees(other)
        answer.estimate = np.where(answer.undetermined, np.nan, answer.estimate)
        return answer

    def _curve(
        self, estimand: Estimand, given: Plans, times: Any, subset: Any, data: Any, cause: Any
    ) -> Curve:
        spec = self.model._spec
        estimand = replace(estimand, cause=spec.cause_number(cause, estimand.measure))
        plans = [check_plan(spec, plan) for plan in given.plans]
        population = self._population(plans, subset, data)
        designs = [apply_plan(spec, population, plan) for plan in plans]
        arms = [involved(self.model._layout, design, population.weight) for design in designs]
        strata = list({stratum.code: stratum for arm in arms for stratum in arm}.values())
        study = self.model._data("A curve").study
        starts, stops = zip(*(supported_span(study, a, estimand.cause) for a in arms), strict=True)
        shown = default_times(spec, strata) if times is None else read_times(spec, strata, times)
        listed = listed_times(shown, spec.grid.width, chosen=times is not None)
        ascending = np.union1d(shown, listed)
        units = None
        if population.rows is None:
            frequency = population.frequency if population.clusters is None else None
            units = Units(len(population.weight), population.clusters, frequency)
        question = Question(estimand, ascending, designs, population.weight, population.rows, units)

        answer = self._answer(question)
        cov = answer.covariance(self._sandwich)
        cause_text = None if cause is None else f"{spec.status} = {text(cause)}"
        notes = self._curve_notes(population, plans, shown, ascending[answer.undetermined])
        if cause is None and spec.causes is not None:
            notes.insert(0, "The event is any of the causes; pass cause= for one.")
        values = CurveValues(
            estimand.measure, estimand.contrast, cause_text,
            [describe_plan(plan) for plan in plans], given.levels, spec.follow_up,
            ascending, answer.estimate, cov,
            np.searchsorted(ascending, shown), np.searchsorted(ascending, listed),
            times is None, (max(starts), min(stops)), self._df, self._variance_text(),
            notes,
        )  # fmt: skip
        curve = Curve._from_state({"values": values})
        curve._origin = self._params, question
        return curve

    def _variance_text(self) -> str:
        weights = ", allowing for the estimated weights" * (self._report.weight_table is not None)
        return f"stacked {self._inference.sandwich_text}{weights}"

    def _curve_notes(
        self, population: Population, plans: list[dict[str, Any]], times: Array, undetermined: Array
    ) -> list[str]:
        problem, grid = self.model._data("A curve"), self.model._spec.grid
        notes = [f"Averaged over {population.description}."]
        notes += announce(population_findings(problem, population, plans))
        notes += announce(plan_findings(problem.study, plans))
        if grid.width is not None and not is_whole(times / grid.width, grid.noise):
            notes.append(
                f"Risks step at multiples of {text(grid.width)}; a time in between has the risk "
                "of the step before."
            )
        if len(undetermined):
            lost = listing(undetermined, quote=False)
            notes.append(f"Separation leaves the curve undetermined (NaN) at {lost}.")
            warn(notes[-1], ExtrapolationWarning)
        return notes + self._inference.few_units_note + self._report.notes
