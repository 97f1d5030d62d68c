"""One hazard model with its data. The outcome has one, and so has each model for a weight."""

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
    """The right-hand side of a hazard model, read but not yet fitted."""

    terms: ParsedTerms
    time: TimeModelRequest
    by: str | None = None
    strata: str | None = None
    offset: str | None = None
    by_arm: bool = False

    @property
    def columns(self) -> list[str]:
        names = [name for term in self.terms for e in term for name in e.columns]
        timed = [name for term in self.time.terms or [] for e in term for name in e.columns]
        names += [name for name in timed if name not in self.time.time_names]
        names += [name for name in (self.by, self.strata, self.offset) if name is not None]
        return list(dict.fromkeys(names + ["arm"] * self.by_arm))


@dataclass
class PredictorReader:
    """Registers right-hand sides with a source, and keeps the outcome out of them."""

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
        clocks = ("time", *self.follow_up.columns) if self.follow_up.is_bare_column else ("time",)
        predictors = Predictors(
            terms,
            TimeModelRequest.read(time_model, self.source, self.namespace, clocks),
            self.source.register_column("by", by),
            self.source.register_column("strata", strata),
            self.source.register_column("offset", offset),
        )
        self.refuse_outcome_in(predictors.columns)
        return predictors

    def refuse_outcome_in(self, columns: list[str]) -> None:
        for name in columns:
            if name in self.follow_up.columns:
                raise ValueError(
                    f"The follow-up column {name!r} is also a predictor, which would use the "
                    "outcome to predict itself. Put functions of time in time_model=."
                )
            if name in self.source.condition_inputs.get(self.status, [self.status]):
                raise ValueError(f"The status column {name!r} is also a predictor. Remove it.")


@dataclass
class RegressionRows:
    """A model's ``spec``, which all people share, and some rows, as data and coded as numbers."""

    spec: ModelSpec
    cohort: Cohort
    design: Design

    @cached_property
    def sample(self) -> Sample:
        """The rows as the engine takes them."""
        spec, cohort, follow_up = self.spec, self.cohort, self.cohort.follow_up
        return Sample(
            self.design,
            follow_up.start,
            follow_up.stop,
            follow_up.cause,
            cohort.weight,
            group_of_stratum=spec.strata.code_pairs[:, 0],
            n_causes=len(spec.causes or [1]),
            link=spec.link,
            engine=spec.engine,
            weight_matrix=None
            if cohort.interval_weights is None
            else WeightMatrix(cohort.interval_weights, follow_up.stop),
            cohort_row=cohort.owner,
        )
