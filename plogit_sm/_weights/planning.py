"""The steps from a user's request for a weight to a plan of its regressions.

A `WeightRequest` registers its columns and returns a `WeightBuilder`. That looks at the data and
returns a `WeightPlan` for each weight that is needed. `_fitting.models` drives these steps.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from .._data.cohort import Cohort
from .._data.expressions.expression import Expression
from .._data.follow_up.grid import TimeGrid
from .._data.follow_up.placement import FollowUp
from .._data.options import OutcomeDefinition
from .._formulas.model_spec import ModelSpec
from .._formulas.regression import PredictorReader, Predictors, RegressionRows
from .models import WeightModel, WeightRows


class WeightRequest(ABC):
    """A weight that the user asks for. Its members are private, because its subclasses are public.

    Attributes
    ----------
    _label : str
        The weight's name in summaries.
    _at_baseline : bool
        Whether, outside a trial, it reads only each person's first row.
    """

    _label: ClassVar[str]
    _at_baseline: ClassVar[bool]

    @abstractmethod
    def _register(self, reader: PredictorReader) -> "WeightBuilder":
        """Register the columns that are needed, before any row is dropped."""

    def _register_trial(self, reader: PredictorReader, treatment: str) -> "WeightBuilder":
        """Do the same for a target trial of this ``treatment``."""
        raise ValueError(f"{self._label} cannot weight a target trial.")


class WeightBuilder(ABC):
    """A requested weight whose columns have been registered.

    Its methods are called in order. `draft` and `sums` see one partition's people at a time, and
    `plans` sees the sums over everyone. Each kind of weight has its own types of draft and sums.
    """

    @property
    def expressions(self) -> list[Expression]:
        """The expressions that `draft` evaluates on the outcome's columns."""
        return []

    @abstractmethod
    def draft(self, rows: Any, earlier: list[Any]) -> Any:
        """Read what the weight needs from some people's rows. The result is called a draft.

        ``rows`` is a `CohortOnGrid`, or a `Trial`. ``earlier`` has the drafts of the builders that
        come before this one, since someone who is censored in one way cannot be in another.
        """

    @abstractmethod
    def sums(self, draft: Any) -> Any:
        """Return these people's part of what must be known of everyone."""

    @abstractmethod
    def plans(
        self, name: str, totals: Any, terms: "OutcomeTerms", earlier: list["WeightBuilder"]
    ) -> list["WeightPlan"]:
        """Plan the weights from the ``totals`` of `sums`, or `note` why none is needed.

        ``earlier`` has the builders before this one that did plan a weight.
        """


@dataclass(frozen=True, kw_only=True)
class WeightPlan(ABC):
    """The regressions of one weight, before their design matrices are built.

    Attributes
    ----------
    name, formula : str
        The weight's name in summaries, and its formula as the user wrote it.
    predictors : list of Predictors
        The right-hand sides of the denominator and of any numerator.
    outcome : OutcomeDefinition
        The left-hand side that they share: the treatment, a switch of treatment, or censoring.
    truncate : (float, float) or None
        The two quantiles at which the weight is capped.
    """

    name: str
    formula: str
    predictors: list[Predictors]
    outcome: OutcomeDefinition
    truncate: tuple[float, float] | None

    @abstractmethod
    def make_cohort(self, draft: Any) -> Cohort:
        """Return some people's rows for the regressions, from the builder's draft of them."""

    @abstractmethod
    def describe(self, specs: list[ModelSpec]) -> WeightModel:
        """Describe the weight, once the regressions have learnt their levels and knots."""

    @abstractmethod
    def make_rows(
        self, draft: Any, model: WeightModel, regressions: list[RegressionRows]
    ) -> WeightRows:
        """Join some people's design matrices with whatever else their weights need."""


@dataclass(frozen=True)
class CohortOnGrid:
    """Some people of the outcome's cohort, and the grid of intervals that they are placed on."""

    cohort: Cohort
    grid: TimeGrid


@dataclass(frozen=True)
class OutcomeTerms:
    """What a weight needs to know of the outcome's model.

    Attributes
    ----------
    outcome : OutcomeDefinition
        Its left-hand side.
    columns : list of str
        The columns on its right-hand side.
    varying : set of str
        The columns that change within a person.
    """

    outcome: OutcomeDefinition
    columns: list[str]
    varying: set[str]

    def conditions_on(self, column: str | None) -> bool:
        """Say whether the model adjusts for this column as a baseline covariate."""
        return column in self.columns and column not in self.varying


def with_outcome(cohort: Cohort, follow_up: FollowUp) -> Cohort:
    """Give some rows another outcome, under their sampling weights alone."""
    return replace(
        cohort,
        follow_up=follow_up,
        weight=cohort.population_weight,
        interval_weights=None,
        weight_names=[],
    )
