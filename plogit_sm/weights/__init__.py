"""Inverse-probability weights that a model estimates for itself; pass them as ``weights``."""

from __future__ import annotations

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from .._formulas.regression import PredictorReader
from .._messages.arguments import check_option
from .._trials.weights.adherence import AdherenceBuilder
from .._trials.weights.loss import LossBuilder
from .._types import Column
from .._weights.censoring import CensoringBuilder
from .._weights.planning import WeightBuilder, WeightRequest
from .._weights.treatment import TreatmentBuilder

__all__ = ["IPCW", "IPTW"]


@dataclass(frozen=True, eq=False)
class IPTW(WeightRequest):
    """Inverse-probability-of-treatment weights, from a (multinomial) logistic model.

    The treatment model's score is stacked with the outcome's, so every standard error
    and band allows for the weights being estimated.

    Parameters
    ----------
    formula : str
        ``"treatment ~ covariates"``, for two or more arms. With start-stop rows the
        covariates are read from each person's first row. In a `TargetTrial` they are read in
        every period.
    stabilize : bool
        Multiply by the marginal probability of the treatment received.
    truncate : float or (float, float), optional
        Cap the weights at this upper quantile, or at these two. The variance treats the
        caps as fixed numbers, and a capped weight as no longer depending on the model.
    numerator : str, optional
        Stabilise by the same model on these covariates alone, such as ``"sex + age"``. They must
        not change within a person, and the outcome model must include them.
    time_model : str or array_like
        In a `TargetTrial`, how starting and stopping depend on the data's own time; see
        `PooledLogit`. By default they do not, and a warning says if the data disagree.
    target : {"all", "treated", "overlap"}
        The target population: the arms are weighted to resemble it, and curves average over it.
        The treated are those with the higher of two levels. Overlap weights favour people who
        could have been in any arm. Weights for those two targets are not stabilised.

    Examples
    --------
    >>> from plogit_sm import PooledLogit, datasets
    >>> data = datasets.simulate(1000, seed=1)
    >>> model = PooledLogit.from_formula(
    ...     "time ~ 1", data, status="event", by="A", weights=IPTW("A ~ W")
    ... )
    >>> list(model.fit().weight_models)
    ['IPTW', 'IPTW numerator']
    """

    formula: str
    stabilize: bool = True
    _: KW_ONLY
    truncate: float | tuple[float, float] | None = None
    numerator: str | None = None
    time_model: Column = "constant"
    target: Literal["all", "treated", "overlap"] = "all"
    _at_baseline = True

    def __post_init__(self) -> None:
        _check_arguments(self.stabilize, self.truncate)
        if self.numerator is not None and not self.stabilize:
            raise ValueError("numerator is a way to stabilise, so it needs stabilize=True.")
        check_option("target", self.target, ("all", "treated", "overlap"))
        if self.numerator is not None and self.target != "all":
            raise ValueError(f"Weights for target={self.target!r} take no numerator.")

    def _register(self, reader: PredictorReader) -> WeightBuilder:
        if not isinstance(self.time_model, str) or self.time_model != "constant":
            raise ValueError("IPTW's time_model is for a TargetTrial; here it weights at baseline.")
        return self._treatment_builder(reader)

    def _register_trial(self, reader: PredictorReader, treatment: str) -> WeightBuilder:
        if self.target != "all":
            raise ValueError("A trial's population is set by eligible=, not by IPTW's target.")
        return AdherenceBuilder.of(
            self._treatment_builder(reader), treatment, has_numerator=self.numerator is not None
        )

    def _treatment_builder(self, reader: PredictorReader) -> TreatmentBuilder:
        return TreatmentBuilder.register(
            reader,
            self.formula,
            numerator_formula=self.numerator,
            time_model=self.time_model,
            stabilize=self.stabilize and self.target == "all",
            truncate=_truncation_quantiles(self.truncate),
            target=self.target,
        )


@dataclass(frozen=True, eq=False)
class IPCW(WeightRequest):
    """Inverse-probability-of-censoring weights, from a pooled logistic model for censoring.

    Events come before censoring, so the weight in interval k is one over the probability
    of staying uncensored through interval k - 1. The censoring model's score is stacked
    with the outcome's.

    Parameters
    ----------
    formula : str
        The covariates, as the right-hand side of a formula. They may change over time.
    status : str or array_like, optional
        Marks the rows that end in the kind of censoring to weight for. By default, all
        censoring before the last interval of the study. In a `TargetTrial`, a loss that leaves
        the row's outcome blank comes before that period's event.
    time_model : str or array_like
        The censoring hazard's form in time, as in `PooledLogit`.
    by : str or array_like, optional
        Fit a separate censoring model for each level, usually of the treatment.
    stabilize : bool
        Multiply by the probability of staying uncensored under a model in time alone.
        That model keeps `by` if the outcome model also uses that column.
    truncate : float or (float, float), optional
        Cap the weights at this upper quantile over person-intervals, or at these two. The
        variance treats the caps as fixed numbers, and a capped weight as no longer
        depending on the model.

    Examples
    --------
    >>> from plogit_sm import PooledLogit, datasets
    >>> data = datasets.simulate(1000, seed=1)
    >>> weights = IPTW("A ~ W"), IPCW("W", time_model="linear", by="A")
    >>> model = PooledLogit.from_formula("time ~ 1", data, status="event", by="A", weights=weights)
    >>> model.fit().weight_summary().index.tolist()
    ['IPTW', 'IPCW', 'product']
    """

    formula: str
    status: Column | None = None
    time_model: Column = "disjoint"
    by: Column | None = None
    stabilize: bool = True
    _: KW_ONLY
    truncate: float | tuple[float, float] | None = None
    _at_baseline = False

    def __post_init__(self) -> None:
        _check_arguments(self.stabilize, self.truncate, self.status)

    def _register(self, reader: PredictorReader) -> CensoringBuilder:
        return CensoringBuilder.register(
            reader,
            self.formula,
            status=self.status,
            time_model=self.time_model,
            by=self.by,
            stabilize=self.stabilize,
            truncate=_truncation_quantiles(self.truncate),
        )

    def _register_trial(self, reader: PredictorReader, treatment: str) -> WeightBuilder:
        return LossBuilder(self._register(reader))


def _check_arguments(stabilize: object, truncate: object, status: Any = None) -> None:
    # A data frame that is passed by position ends up as stabilize, or as status.
    status_has_several_columns = np.shape(status)[1:] > (1,)
    if not isinstance(stabilize, bool | np.bool_) or status_has_several_columns:
        raise TypeError(
            "Weights take no data of their own: they read the model's. stabilize is True or False, "
            "and IPCW's status is one column."
        )
    _truncation_quantiles(truncate)


def _truncation_quantiles(truncate: Any) -> tuple[float, float] | None:
    """Check the argument ``truncate``, and return it as a lower and an upper quantile."""
    if truncate is None:
        return None
    pair = (0, truncate) if np.ndim(truncate) == 0 else tuple(truncate)
    is_two_numbers = len(pair) == 2 and all(isinstance(share, numbers.Real) for share in pair)
    if not is_two_numbers or not 0 <= pair[0] < 0.5 < pair[1] <= 1:
        raise ValueError(
            f"truncate={truncate!r} must be an upper quantile such as 0.99, or a pair such as "
            "(0.01, 0.99)."
        )
    return float(pair[0]), float(pair[1])
