"""The steps from a user's request for a weight to a plan of its regressions.

A `WeightRequest` registers its columns and returns a `WeightBuilder`. That looks at the data and
returns a `WeightPlan` for each weight that is needed. `draft_weights`, `sum_drafts` and
`plan_weights` take all of a model's builders through those steps. The builders' order matters,
because someone who is lost in one way cannot then be lost in a later one.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from .._data.cohort import Cohort
from .._data.expressions.expression import Expression
from .._data.follow_up.grid import TimeGrid
from .._data.follow_up.placement import FollowUp
from .._data.options import OutcomeDefinition
from .._formulas.regression import PredictorReader, Predictors, RegressionRows
from .models import WeightModel, WeightRows


class WeightRequest(ABC):
    """A weight that the user asks for. Its members are private, because its subclasses are public.

    Attributes
    ----------
    _at_baseline : bool
        Whether, outside a trial, it reads only each person's first row.
    """

    _at_baseline: ClassVar[bool]

    @abstractmethod
    def _register(self, reader: PredictorReader) -> "WeightBuilder":
        """Register the columns that are needed, before any row is dropped."""

    def _register_trial(self, reader: PredictorReader, treatment: str) -> "WeightBuilder":
        """Do the same for a target trial of this ``treatment``."""
        raise ValueError(f"{type(self).__name__} cannot weight a target trial.")


class WeightBuilder(ABC):
    """A requested weight whose columns have been registered.

    Its methods are called in order. `draft` and `sums` see one partition's people at a time, and
    `plans` sees the sums over everyone. Each kind of weight has its own types of draft and sums.

    Attributes
    ----------
    label : str
        The name of the weight's kind in summaries, such as "IPCW".
    """

    label: ClassVar[str]

    @property
    def expressions(self) -> list[Expression]:
        """The expressions that `draft` evaluates on the outcome's columns."""
        return []

    @abstractmethod
    def draft(self, rows: Any, grid: TimeGrid, earlier: list[Any]) -> Any:
        """Read what the weight needs from some people's rows. The result is called a draft.

        ``rows`` is the outcome's `Cohort` or a `Trial`, and ``grid`` has its intervals or periods.
        ``earlier`` has the drafts of the builders that come before this one.
        """

    @abstractmethod
    def sums(self, draft: Any) -> Any:
        """Return these people's part of what must be known of everyone."""

    @abstractmethod
    def plans(
        self,
        name: str,
        totals: Any,
        *,
        outcome: OutcomeDefinition,
        adjusted_for: set[str],
        earlier: list["WeightBuilder"],
    ) -> list["WeightPlan"]:
        """Plan the weights from the ``totals`` of `sums`, or `note` why none is needed.

        Parameters
        ----------
        outcome : OutcomeDefinition
            The left-hand side of the outcome's model.
        adjusted_for : set of str
            The columns on its right-hand side that do not change within a person.
        earlier : list of WeightBuilder
            The builders before this one that did plan a weight.
        """


@dataclass(frozen=True, kw_only=True)
class WeightPlan(ABC):
    """The regressions of one weight, before their design matrices are built.

    Attributes
    ----------
    model : WeightModel
        The weight's description. It has no ``specs`` until the regressions have been learnt.
    predictors : list of Predictors
        The right-hand sides of the denominator and of any numerator.
    outcome : OutcomeDefinition
        The left-hand side that they share: the treatment, a switch of treatment, or censoring.
    draft_number : int
        The position of its builder's draft among all the drafts. `plan_weights` sets it.
    """

    model: WeightModel
    predictors: list[Predictors]
    outcome: OutcomeDefinition
    draft_number: int = 0

    @abstractmethod
    def make_cohort(self, draft: Any) -> Cohort:
        """Return some people's rows for the regressions, from the builder's draft of them."""

    @abstractmethod
    def make_rows(
        self, draft: Any, model: WeightModel, regressions: list[RegressionRows]
    ) -> WeightRows:
        """Join some people's design matrices with whatever else their weights need."""


def draft_weights(rows: Any, grid: TimeGrid, builders: list[WeightBuilder]) -> list[Any]:
    """Let each builder read some people's ``rows``, which are a `Cohort` or a `Trial`."""
    drafts: list[Any] = []
    for builder in builders:
        drafts.append(builder.draft(rows, grid, drafts))
    return drafts


def sum_drafts(drafts: list[Any], builders: list[WeightBuilder]) -> list[Any]:
    return [builder.sums(draft) for builder, draft in zip(builders, drafts, strict=True)]


def plan_weights(
    builders: list[WeightBuilder],
    totals: list[Any],
    outcome: OutcomeDefinition,
    adjusted_for: set[str],
) -> list[WeightPlan]:
    """Plan the weights from everyone's `sum_drafts`. A builder may plan none, one or several."""
    n_of_kind: Counter[str] = Counter()
    plans: list[WeightPlan] = []
    for number, builder in enumerate(builders):
        # Weights of one kind are called "IPCW", "IPCW 2" and so on.
        label = builder.label
        n_of_kind[label] += 1
        name = label if n_of_kind[label] == 1 else f"{label} {n_of_kind[label]}"
        earlier = [builders[plan.draft_number] for plan in plans]
        new_plans = builder.plans(
            name, totals[number], outcome=outcome, adjusted_for=adjusted_for, earlier=earlier
        )
        plans += [replace(plan, draft_number=number) for plan in new_plans]
    return plans


def with_outcome(cohort: Cohort, follow_up: FollowUp) -> Cohort:
    """Give some rows another outcome, under their sampling weights alone."""
    return replace(
        cohort,
        follow_up=follow_up,
        weight=cohort.population_weight,
        interval_weights=None,
        weight_names=[],
    )
