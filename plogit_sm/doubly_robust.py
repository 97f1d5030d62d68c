"""Doubly robust curves, by augmented inverse probability weighting (AIPW)."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from os import PathLike
from typing import IO, Any, Generic, Literal, TypeVar

from statsmodels.iolib.smpickle import load_pickle

from ._estimand_methods import EstimandMethods
from ._estimands.plans import NOT_GIVEN, two_plans
from ._estimands.questions import pose_question
from ._estimators.aipw.estimator import AIPWEstimator
from ._estimators.gcomputation import GComputation
from ._estimators.interface import Estimator
from ._messages.formatting import format_count, format_list, format_value
from ._reporting.tables.journal import comparison_table_parts
from ._reporting.tables.printed_table import PrintedTable
from ._reporting.tables.summaries import Summary
from ._results_base import ResultsBase
from ._saving.files import write_pickle
from ._saving.saveable import Saveable
from ._types import Plan, PlanLabels, Times, TimeUnit
from .tables import ForestTable

__all__ = ["DoublyRobustResults"]

# This is always `PooledLogitResults`, whose module imports this one.
_Fit = TypeVar("_Fit", bound=ResultsBase)


class DoublyRobustResults(EstimandMethods, Saveable, Generic[_Fit]):
    """Estimates by augmented inverse probability weighting (AIPW), from ``doubly_robust()``.

    They are consistent if either the outcome model is right, or the treatment and censoring models
    both are. The methods for curves and tables are those of `PooledLogitResults`, but a plan may
    set only the treatment.

    An AIPW risk can fall slightly over time, and is not smoothed. One that lies outside 0 to 1 is
    moved to the nearer bound.

    Attributes
    ----------
    outcome : PooledLogitResults
        The fit of the outcome model, which gives the g-computation estimates.
    weighted : PooledLogitResults
        The weighted Kaplan-Meier estimate in each arm. Check the weights with its
        ``weight_models``, ``baseline_table()``, ``plot_balance()`` and ``plot_overlap()``.

    Examples
    --------
    >>> robust = res.doubly_robust(IPTW("thiotepa ~ tumours + size"))
    >>> robust.risk_difference("thiotepa", times=24).estimate.round(2)
    array([-0.12])
    """

    outcome: _Fit
    weighted: _Fit
    _saved_as = "robust"

    def __init__(self) -> None:
        raise TypeError("These come from the results' doubly_robust().")

    def __getstate__(self) -> dict[str, Any]:
        self.outcome._fitted.analysis.require_in_memory(
            "Saving doubly robust results", "Save their curves and tables, which hold no rows."
        )
        return super().__getstate__()

    def __repr__(self) -> str:
        people = format_count(self.outcome.nobs, "person", "people")
        return f"<DoublyRobustResults: {self._estimator.treatment}; {people}. See summary().>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def _estimator(self) -> AIPWEstimator:
        weighted_analysis = self.weighted._fitted.analysis.require_data("A curve")
        return AIPWEstimator(self.outcome._fitted, weighted_analysis)

    @property
    def _estimators(self) -> list[Estimator]:
        return [self._estimator]

    @property
    def _arms(self) -> list[Hashable]:
        treatment_model = self._estimator.weighted.weight_models[0]
        return treatment_model.arms

    def summary(self) -> Summary:
        """Describe the outcome, treatment and censoring models, and the weights.

        Examples
        --------
        >>> print(res.doubly_robust(IPTW("thiotepa ~ size")).summary())
        Doubly Robust Results
        ...and censoring is modelled by time and arm alone...
        """
        facts = [
            ("Treatment:", self._estimator.treatment),
            ("Arms:", ", ".join(format_value(arm) for arm in self._arms)),
            ("No. People:", f"{self.outcome.nobs:,}"),
            ("No. Events:", f"{self.outcome.n_events:,}"),
        ]
        weights = self.weighted._fitted.report.weight_table
        assert weights is not None
        tables = [
            PrintedTable.from_facts("Doubly Robust Results", facts),
            PrintedTable.from_frame("", weights.drop(columns="count"), "%.2f"),
        ]
        return Summary(tables, self._summary_notes())

    def _summary_notes(self) -> list[str]:
        fitted = self.outcome._fitted
        spec = fitted.spec
        formula = self.outcome.model.formula or ", ".join(spec.formula.names)
        stratification = "".join(f", by {name}" for name in spec.strata.columns)
        sandwich = fitted.cov_options.sandwich_text
        notes_of_fits = [*fitted.report.notes, *self.weighted._fitted.report.notes]
        return [
            f"Outcome: {formula}{stratification}, with the time model {spec.time.label}.",
            self._estimator.description,
            "Effective sizes are in people for IPTW, and otherwise in person-intervals.",
            f"Standard errors: stacked {sandwich}{self._estimator.standard_error_note}.",
            *dict.fromkeys(notes_of_fits),
        ]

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
            The times at which to compare. By default, a few round times are chosen.
        arm, reference : level, optional
            The two levels of the treatment to contrast. If it has only two, the default is the
            higher against the lower.
        scale : {"difference", "ratio"}
            Whether to give risk differences or risk ratios.
        cause, alpha, labels, time_unit, decimals
            These are as in `risk_table`.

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
        plans, levels = self._contrasted_plans(arm, reference)
        unweighted_by_arm = self._estimator.weighted.with_weight_models([])
        estimators: dict[str, Estimator] = {
            "crude": GComputation(self.outcome._fitted.fit_alongside(unweighted_by_arm)),
            "g-computation": GComputation(self.outcome._fitted),
            "weighted": GComputation(self.weighted._fitted),
            "doubly robust": self._estimator,
        }
        questions = {
            name: pose_question(estimator, "risk", plans, subset=None, data=None, cause=cause)
            for name, estimator in estimators.items()
        }
        parts = comparison_table_parts(
            questions,
            levels,
            times,
            scale,
            alpha=alpha,
            labels=labels,
            time_unit=time_unit,
            decimals=decimals,
        )
        return ForestTable._from_state(**parts)

    def _contrasted_plans(
        self, arm: Hashable, reference: Hashable
    ) -> tuple[list[Plan], list[str] | None]:
        """Return the plans for two levels of the treatment, and those levels as text."""
        treatment = self._estimator.treatment
        arms = self._arms
        for level in (arm, reference):
            if level is not NOT_GIVEN and level not in arms:
                raise ValueError(
                    f"{level!r} is not a level of {treatment!r}, which has {format_list(arms)}."
                )
        if arm is NOT_GIVEN:
            if len(arms) > 2:
                raise ValueError(
                    f"{treatment!r} has {len(arms)} levels. Say which to compare, with arm=."
                )
            return two_plans(self._analyses, treatment, reference)
        if reference is NOT_GIVEN:
            reference = next(level for level in arms if level != arm)
        plans: list[Plan] = [{treatment: arm}, {treatment: reference}]
        return plans, [format_value(arm), format_value(reference)]

    def save(self, fname: str | PathLike[str] | IO[bytes]) -> None:
        """Save these results as a pickle. It includes their data, which every curve needs.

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
    def load(cls, fname: str | PathLike[str] | IO[bytes]) -> DoublyRobustResults[Any]:
        """Read what `save` wrote. As with any pickle, load only files that you trust.

        Examples
        --------
        >>> DoublyRobustResults.load("robust.pickle")  # doctest: +SKIP
        """
        loaded: DoublyRobustResults[Any] = load_pickle(fname)
        return loaded
