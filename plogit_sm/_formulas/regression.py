"""The two ends of one hazard regression: its right-hand side as read, and its rows as coded.

`learning` leads from the first to the second. The outcome has such a regression, and so has each
model for a weight.
"""

from dataclasses import dataclass
from functools import cached_property

from .._data.cohort import Cohort
from .._data.expressions.expression import Expression
from .._data.expressions.terms import ParsedTerms
from .._data.source import DataSource
from .._likelihood.sample import Design, Sample, WeightMatrix
from .._types import Column, Namespace
from .model_spec import ModelSpec
from .time_models import TimeModelRequest


@dataclass
class Predictors:
    """The right-hand side of a hazard model, before anything has been learnt from the data.

    Attributes
    ----------
    terms : ParsedTerms
        The terms of the covariates.
    time : TimeModelRequest
    by, strata, offset : str or None
        The columns that were given for these arguments.
    by_arm : bool
        Whether each arm of a trial has a separate model.
    """

    terms: ParsedTerms
    time: TimeModelRequest
    by: str | None = None
    strata: str | None = None
    offset: str | None = None
    by_arm: bool = False

    @property
    def columns(self) -> list[str]:
        """The columns of the data that the right-hand side reads."""
        names = _columns_of(self.terms)
        for name in _columns_of(self.time.terms or []):
            if name not in self.time.time_names:
                names.append(name)
        names += [name for name in (self.by, self.strata, self.offset) if name is not None]
        if self.by_arm:
            names.append("arm")
        return list(dict.fromkeys(names))


def _columns_of(terms: ParsedTerms) -> list[str]:
    return [name for term in terms for expression in term for name in expression.columns]


@dataclass
class PredictorReader:
    """Reads the right-hand sides of an analysis, and keeps its outcome out of them.

    Attributes
    ----------
    source : DataSource
        The data, with which the columns that are read get registered.
    namespace : Namespace
        The caller's variables.
    follow_up : Expression
        The outcome's follow-up time.
    status : str
        The column of the outcome's status.
    """

    source: DataSource
    namespace: Namespace
    follow_up: Expression
    status: str

    def predictors(
        self,
        terms: ParsedTerms,
        time_model: Column,
        by: Column | None = None,
        strata: Column | None = None,
        offset: Column | None = None,
    ) -> Predictors:
        time_names: tuple[str, ...] = ("time",)
        if self.follow_up.is_bare_column:
            # A time formula may also call time by the name of the follow-up column.
            time_names = ("time", *self.follow_up.columns)
        predictors = Predictors(
            terms=terms,
            time=TimeModelRequest.read(time_model, self.source, self.namespace, time_names),
            by=self.source.register_column("by", by),
            strata=self.source.register_column("strata", strata),
            offset=self.source.register_column("offset", offset),
        )
        self.refuse_outcome_in(predictors.columns)
        return predictors

    def refuse_outcome_in(self, columns: list[str]) -> None:
        status_columns = self.source.condition_inputs.get(self.status, [self.status])
        for name in columns:
            if name in self.follow_up.columns:
                raise ValueError(
                    f"The follow-up column {name!r} is also a predictor, which would use the "
                    "outcome to predict itself. Put functions of time in time_model=."
                )
            if name in status_columns:
                raise ValueError(f"The status column {name!r} is also a predictor. Remove it.")


@dataclass
class RegressionRows:
    """One partition's rows in a hazard regression.

    Attributes
    ----------
    spec : ModelSpec
        The model, which all partitions share.
    cohort : Cohort
        The rows as data.
    design : Design
        The same rows coded as numbers.
    """

    spec: ModelSpec
    cohort: Cohort
    design: Design

    @cached_property
    def sample(self) -> Sample:
        """The rows as the likelihood takes them, with their known weights but no estimated ones."""
        spec = self.spec
        cohort = self.cohort
        follow_up = cohort.follow_up
        weight_matrix = None
        if cohort.interval_weights is not None:
            weight_matrix = WeightMatrix(cohort.interval_weights, follow_up.stop)
        return Sample(
            design=self.design,
            start=follow_up.start,
            stop=follow_up.stop,
            cause=follow_up.cause,
            weight=cohort.weight,
            group_of_stratum=spec.strata.code_pairs[:, 0],
            n_causes=len(spec.causes) if spec.causes else 1,
            link=spec.link,
            engine=spec.engine,
            weight_matrix=weight_matrix,
            outcome_row=cohort.outcome_row,
        )
