"""Curves that survive one wrong model."""

from collections.abc import Hashable
from functools import cached_property
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Literal

from statsmodels.iolib.smpickle import load_pickle

from ._estimand_methods import EstimandMethods
from ._estimands.plans import NOT_GIVEN, two_plans
from ._estimands.questions import pose_question
from ._estimators.aipw.estimator import AIPWEstimator
from ._estimators.gcomputation import GComputation
from ._estimators.interface import Estimator
from ._fitting.weighted_by_arm import fitted_like
from ._messages.formatting import format_count, format_list, format_value
from ._reporting.tables.journal import comparison_table_parts
from ._reporting.tables.printed_table import PrintedTable
from ._reporting.tables.summaries import Summary
from ._saving.files import write_pickle
from ._saving.saveable import Saveable
from ._types import PlanLabels, Times, TimeUnit
from .tables import ForestTable

if TYPE_CHECKING:
    from .results import PooledLogitResults

__all__ = ["DoublyRobustResults"]


class DoublyRobustResults(EstimandMethods, Saveable):
    """Augmented estimates, from ``doubly_robust()``. It has the estimands of `PooledLogitResults`.

    They are consistent if the outcome model is right, or else those for treatment and censoring.
    Plans set the treatment alone. A risk is left to dip; outside 0 to 1 it is moved to the bound.

    Attributes
    ----------
    outcome : PooledLogitResults
        The outcome's fit, which gives g-computation.
    weighted : PooledLogitResults
        Weighted Kaplan-Meier in each arm. It has the ``weight_models``, ``baseline_table()``,
        ``plot_balance()`` and ``plot_overlap()``.

    Examples
    --------
    >>> robust = res.doubly_robust(IPTW("thiotepa ~ tumours + size"))
    >>> robust.risk_difference("thiotepa", times=24).estimate.round(2)
    array([-0.12])
    """

    outcome: "PooledLogitResults"
    weighted: "PooledLogitResults"
    _saved_as = "robust"

    def __init__(self) -> None:
        raise TypeError("These come from the results' doubly_robust().")

    def __getstate__(self) -> dict[str, Any]:
        self.outcome._fitted.analysis.require_in_memory(
            "Saving doubly robust results", "Save their curves and tables, which hold no rows."
        )
        return super().__getstate__()

    @cached_property
    def _estimator(self) -> AIPWEstimator:
        return AIPWEstimator(
            self.outcome._fitted, self.weighted._fitted.analysis.require_data("A curve")
        )

    @property
    def _estimators(self) -> list[Estimator]:
        return [self._estimator]

    def summary(self) -> Summary:
        """Say what the three models are, and describe the weights.

        Examples
        --------
        >>> print(res.doubly_robust(IPTW("thiotepa ~ size")).summary())
        Doubly Robust Results
        ...and censoring is modelled by time and arm alone...
        """
        fitted, estimator = self.outcome._fitted, self._estimator
        arms = estimator.weighted.weight_models[0].arms
        facts = [
            ("Treatment:", estimator.treatment),
            ("Arms:", ", ".join(map(format_value, arms))),
            ("No. People:", f"{self.outcome.nobs:,}"),
            ("No. Events:", f"{self.outcome.n_events:,}"),
        ]
        weights = self.weighted.weight_summary().drop(columns="count")
        outcome = self.outcome.model.formula or ", ".join(fitted.spec.formula.names)
        split = "".join(f", by {name}" for name in fitted.spec.strata.columns)
        notes = [
            f"Outcome: {outcome}{split}, with the time model {fitted.spec.time.label}.",
            estimator.description,
            "Effective sizes are in people for IPTW, and otherwise in person-intervals.",
            f"Standard errors: stacked {fitted.cov_options.sandwich_text}{estimator.standard_error_note}.",
            *dict.fromkeys([*fitted.report.notes, *self.weighted._fitted.report.notes]),
        ]
        tables = (
            PrintedTable.from_facts("Doubly Robust Results", facts),
            PrintedTable.from_frame("", weights, "%.2f"),
        )
        return Summary(list(tables), notes)

    def __repr__(self) -> str:
        people = format_count(self.outcome.nobs, "person", "people")
        return f"<DoublyRobustResults: {self._estimator.treatment}; {people}. See summary().>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def compare(
        self,
        times: Times = None,
        arm: Hashable = NOT_GIVEN,
        reference: Hashable = NOT_GIVEN,
        *,
        scale: Literal["difference", "ratio"] = "difference",
        cause: Hashable = None,
        alpha: float = 0.05,
        labels: PlanLabels = None,
        time_unit: TimeUnit = None,
        decimals: int | None = None,
    ) -> ForestTable:
        """Set the crude, g-computation, weighted and doubly robust estimates side by side.

        If g-computation and weighting disagree, at least one of their models is wrong.

        Parameters
        ----------
        times : array_like, optional
            By default, round times.
        arm, reference : level, optional
            The levels of the treatment to compare. With two, the higher against the lower.
        scale : {"difference", "ratio"}
            The contrast.
        cause, alpha, labels, time_unit, decimals
            As in `risk_table`.

        Returns
        -------
        ForestTable
            Its ``summary_frame()`` is indexed by time and estimator, and ``plot()`` draws it.

        Examples
        --------
        >>> robust = res.doubly_robust(IPTW("thiotepa ~ tumours + size"))
        >>> robust.compare(24).summary_frame().loc[24, "estimate"].round(2).to_dict()
        {'crude': -0.1, 'g-computation': -0.13, 'weighted': -0.13, 'doubly robust': -0.12}
        """
        name, weighted = self._estimator.treatment, self._estimator.weighted
        arms = weighted.weight_models[0].arms
        for level in (own for own in (arm, reference) if own is not NOT_GIVEN and own not in arms):
            raise ValueError(
                f"{level!r} is not a level of {name!r}, which has {format_list(arms)}."
            )
        if arm is NOT_GIVEN and len(arms) > 2:
            raise ValueError(f"{name!r} has {len(arms)} levels. Say which to compare, with arm=.")
        if arm is NOT_GIVEN:
            plans, levels = two_plans(self._analyses, name, reference)
        else:
            pair = [arm, next(a for a in arms if a != arm) if reference is NOT_GIVEN else reference]
            plans, levels = [{name: level} for level in pair], list(map(format_value, pair))
        crude = fitted_like(self.outcome._fitted, weighted.with_weight_models([]))
        estimators: dict[str, Estimator] = {
            "crude": GComputation(crude),
            "g-computation": GComputation(self.outcome._fitted),
            "weighted": GComputation(self.weighted._fitted),
            "doubly robust": self._estimator,
        }
        questions = {
            k: pose_question(own, "risk", plans, None, None, cause) for k, own in estimators.items()
        }
        parts = comparison_table_parts(
            questions, levels, times, scale,
            alpha=alpha, labels=labels, time_unit=time_unit, decimals=decimals,
        )  # fmt: skip
        return ForestTable._from_state(**parts)

    def save(self, fname: "str | PathLike[str] | IO[bytes]") -> None:
        """Pickle these results with their data, which every curve needs.

        Examples
        --------
        >>> import io
        >>> file = io.BytesIO()
        >>> res.doubly_robust(IPTW("thiotepa ~ size")).save(file)
        >>> DoublyRobustResults.load(io.BytesIO(file.getvalue())).outcome.nobs
        86
        """
        write_pickle(self, fname)

    @classmethod
    def load(cls, fname: "str | PathLike[str] | IO[bytes]") -> "DoublyRobustResults":
        """Read what `save` wrote. As with any pickle, load only files that you trust.

        Examples
        --------
        >>> DoublyRobustResults.load("robust.pickle")  # doctest: +SKIP
        """
        loaded: DoublyRobustResults = load_pickle(fname)
        return loaded
