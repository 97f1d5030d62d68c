"""Builds the treatment and censoring models that ``IPTW`` and ``IPCW`` describe."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._design.columns import encode
from .._design.followup import MAX_CAUSES, FollowUp, column_of, indicator, share_intervals
from .._design.grid import Grid
from .._design.messages import listing, warn
from .._design.study import Outcome, Predictors, Study, StudyReader, specify
from .._design.time_models import TimeRequest
from .._engine.arrays import Array
from .._engine.sample import Sample
from .._inference.weighting import Weighting
from .._storage import record
from ..exceptions import DataWarning
from ..weights import IPCW, IPTW, _quantiles


@record
@dataclass
class WeightModel:
    """A denominator study and, if stabilised, a numerator.

    ``arms`` are the levels of a treatment, which reads the columns ``treatment``.
    """

    name: str
    kind: Literal["treatment", "censoring"]
    formula: str
    studies: list[Study]
    truncate: tuple[float, float] | None
    arms: list[Any]
    treatment: list[str]

    @property
    def weighting(self) -> Weighting:
        return Weighting(self.kind, [study.sample for study in self.studies], self.truncate)

    @property
    def study_names(self) -> list[str]:
        return [self.name, f"{self.name} numerator"][: len(self.studies)]


class TreatmentReader:
    """Registers the columns of an ``IPTW``; `read` builds its models."""

    def __init__(self, request: IPTW, reader: StudyReader, namespace: Mapping[str, Any]) -> None:
        self.request = request
        left, terms = reader.source.formula(request.formula, namespace)
        if len(left) != 1:
            raise ValueError(f'IPTW needs "treatment ~ covariates", not {request.formula!r}.')
        self.treatment = reader.source.expression(left[0], namespace)
        self.predictors = Predictors(terms, TimeRequest("constant", ()))
        reader.refuse_outcome_in([*self.predictors.columns, *self.treatment.columns])
        for name in set(self.treatment.columns) & set(self.predictors.columns):
            raise ValueError(f"The treatment {name!r} is on both sides of {request.formula!r}.")

    def read(self, name: str, study: Study) -> WeightModel:
        cohort, code = study.cohort, self.treatment.code
        arm, arms = encode(column_of(self.treatment, cohort.table))
        if not 2 <= len(arms) <= MAX_CAUSES:
            raise ValueError(
                f"IPTW needs a treatment with 2 to {MAX_CAUSES} arms, but {code!r} has the "
                f"values {listing(arms)}."
            )
        cohort.people.require_constant(
            f"The treatment {code!r}",
            arm,
            "IPTW is for a treatment given at baseline. Censor people when they leave it, and "
            "weight for that with IPCW.",
        )
        # One interval on each person's first row makes this an ordinary logistic model.
        stop = cohort.people.is_first(len(arm)).astype(np.int64)
        follow_up = FollowUp(1.0 * stop, None, 0 * stop, stop, (arm * stop).astype(np.int8))
        causes = arms[1:] if len(arms) > 2 else None
        outcome = Outcome(code, code, causes, Grid(1, 1.0, 1.0), follow_up)
        models = [self.predictors, Predictors([], self.predictors.time)]
        studies = [_study(p, outcome, study) for p in models[: 1 + bool(self.request.stabilize)]]
        for own in studies:
            own.spec.cause_name = code
        truncate = _quantiles(self.request.truncate)
        return WeightModel(
            name, "treatment", self.request.formula, studies, truncate, arms, self.treatment.columns
        )


class CensoringReader:
    """Registers the columns of an ``IPCW``; `read` builds its models."""

    def __init__(self, request: IPCW, reader: StudyReader, namespace: Mapping[str, Any]) -> None:
        self.request, source = request, reader.source
        left, terms = source.formula(request.formula, namespace)
        if left:
            raise ValueError(
                f"IPCW takes only the right-hand side of a formula, not {request.formula!r}. "
                "Mark the kind of censoring with status=."
            )
        self.status = None
        if request.status is not None:
            self.status = source.argument("censoring", request.status, namespace)
        time = TimeRequest.read(request.time_model, source, namespace, reader.clocks)
        self.predictors = Predictors(terms, time, source.column("by", request.by))
        reader.refuse_outcome_in(self.predictors.columns)

    def read(self, name: str, study: Study, earlier: list[WeightModel]) -> WeightModel | None:
        """Return None if nobody is censored in this way."""
        follow_up = self._follow_up(study, earlier)
        if not (follow_up.cause * study.cohort.population_weight).any():
            study.notes.append(f"{name} found nobody censored before the end; its weights are 1.")
            warn(study.notes[-1], DataWarning)
            return None
        label = self.status or "censored"
        outcome = Outcome(study.spec.follow_up, label, None, study.spec.grid, follow_up)
        # A numerator may only depend on what the outcome model conditions on.
        by = self.predictors.by
        conditioned = by in study.spec.kinds and by not in study.spec.varying
        numerator = Predictors([], self.predictors.time.marginal(), by if conditioned else None)
        models = [self.predictors, numerator][: 1 + bool(self.request.stabilize)]
        studies = [_study(predictors, outcome, study) for predictors in models]
        truncate = _quantiles(self.request.truncate)
        return WeightModel(name, "censoring", self.request.formula, studies, truncate, [], [])

    def _follow_up(self, study: Study, earlier: list[WeightModel]) -> FollowUp:
        own, people, last_interval = (
            study.cohort.follow_up,
            study.cohort.people,
            study.spec.grid.size,
        )
        marked = self._marked(study) & (people.spread(people.totals(1.0 * own.cause)) == 0)
        marked = (marked & (own.stop < last_interval)).astype(np.int8)
        if people.previous is not None:
            marked = share_intervals(own.start, own.stop, marked, people.previous)[1]
        # Whoever has left by an event, or by an earlier kind of censoring, cannot leave again.
        left = own.cause > 0
        for model in earlier:
            if model.kind == "censoring":
                left = left | (model.studies[0].cohort.follow_up.cause > 0)
        stop = np.minimum(own.stop - left, last_interval - 1)
        return FollowUp(own.time, own.entry, np.minimum(own.start, stop), stop, marked * ~left)

    def _marked(self, study: Study) -> Array:
        table, people = study.cohort.table, study.cohort.people
        last = people.is_last(len(table))
        if self.status is None:
            return last
        marked = indicator("IPCW's status", self.status, table) > 0
        if (marked & ~last).any():
            raise ValueError(
                f"IPCW's status {self.status!r} marks a row that is not the last for "
                f"{people.name(marked & ~last)}. Remove the rows that follow censoring."
            )
        return marked


def _study(predictors: Predictors, outcome: Outcome, parent: Study) -> Study:
    follow_up = outcome.follow_up
    cohort = replace(parent.cohort, follow_up=follow_up)
    spec, design = specify(predictors, outcome, cohort)
    spec.roles = parent.spec.roles
    sample = Sample(
        design, follow_up.start, follow_up.stop, follow_up.cause, cohort.population_weight,
        spec.strata.cells[:, 0], len(outcome.causes or [1]), "logit", parent.sample.engine,
    )  # fmt: skip
    return Study(spec, cohort, sample)
