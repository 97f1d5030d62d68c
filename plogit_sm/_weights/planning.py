"""What every kind of estimated weight is made of.

A kind has three classes. Its `WeightRequest` is what the user writes. That reads some `WeightRows`, which
hold regressions and are saved. Fitting those gives its `Weights`, which hold arrays alone. A
`WeightModel` describes any kind, without its rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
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


@dataclass(frozen=True)
class OutcomeTerms:
    """What weights need to know of the outcome's model: its left side, and its ``columns``.

    Those that are ``varying`` change within someone.
    """

    outcome: OutcomeDefinition
    columns: list[str]
    varying: set[str]

    def conditions_on(self, column: str | None) -> bool:
        return column in self.columns and column not in self.varying


@dataclass(frozen=True)
class WeightPlan:
    """The regressions of one `WeightModel`, still to be learnt.

    ``cohort`` makes their rows from a builder's draft. Once they are learnt, ``describe`` takes
    their specifications, and ``rows`` the draft, that description and the regressions.
    """

    predictors: list[Predictors]
    outcome: OutcomeDefinition
    make_cohort: Callable[[Any], Cohort]
    describe: Callable[[list[ModelSpec]], WeightModel]
    make_rows: Callable[[Any, WeightModel, list[RegressionRows]], WeightRows]


@dataclass(frozen=True)
class CohortOnGrid:
    """Some people of the outcome's cohort, and the grid that they are placed on."""

    cohort: Cohort
    grid: TimeGrid


class WeightBuilder(ABC):
    """A `WeightRequest` whose columns have been registered."""

    @property
    def expressions(self) -> list[Expression]:
        """Those that `draft` evaluates on the outcome's columns."""
        return []

    @abstractmethod
    def draft(self, rows: Any, earlier: list[Any]) -> Any:
        """Read some people, `CohortOnGrid` or in a `Trial`, after the ``earlier`` builders' drafts."""

    @abstractmethod
    def sums(self, draft: Any) -> Any:
        """Return what must be known of everyone, before the models can be planned."""

    @abstractmethod
    def plans(
        self, name: str, totals: Any, terms: OutcomeTerms, earlier: list["WeightBuilder"]
    ) -> list[WeightPlan]:
        """Plan the models, or `note` why there are none. The ``earlier`` builders have some."""


class WeightRequest(ABC):
    """Weights that a user asks for. Those ``_at_baseline`` read only each person's first row."""

    _label: ClassVar[str]
    _at_baseline: ClassVar[bool]

    @abstractmethod
    def _register(self, reader: PredictorReader) -> WeightBuilder:
        """Register the columns needed, before any row is dropped."""

    def _register_trial(self, reader: PredictorReader, treatment: str) -> WeightBuilder:
        raise ValueError(f"{self._label} cannot weight a target trial.")


def with_outcome(cohort: Cohort, follow_up: FollowUp) -> Cohort:
    """Give some rows another outcome, under their sampling weights alone."""
    weight = cohort.population_weight
    return replace(
        cohort, follow_up=follow_up, weight=weight, interval_weights=None, weight_names=[]
    )
