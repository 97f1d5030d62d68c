"""A model's arguments become an analysis: the outcome's regression with its weight models."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._data.conditions import read_status
from .._data.expressions import Expression, ParsedTerms
from .._data.gaps import carry_forward
from .._data.messages import announce, check_option
from .._data.reading import CohortReader, Options, formula_source
from .._data.source import Source
from .._engine.arrays import Array
from .._engine.layout import Layout
from .._engine.likelihood import Likelihood
from .._engine.links import LINKS
from .._engine.newton import Fit
from .._progress import working
from .._terms.regression import Regression, TermReader
from .._terms.specification import Specification
from .._types import Column, Data, Namespace, Subset
from ..exceptions import DataWarning
from ..weights._base import Request, WeightModel, Weights, weigh
from ..weights._summaries import weight_table
from .census import Census
from .trial_arms import RiskSets, compared_column, risk_sets

ENGINES = ("auto", "interpolate", "blocks")
LEFT_IN_DASK = "These results hold none of their data, which stayed in Dask's partitions."


@dataclass(frozen=True)
class TrialProtocol:
    """What a trial did: in words, and as counts by arm. It outlives the data.

    ``choices`` holds what the user specified, which fits must share if they are to be pooled.
    """

    lines: list[str]
    flow: pd.DataFrame
    choices: dict[str, object]

    @property
    def strategies(self) -> pd.Index:
        return self.flow.index.unique("arm")


@dataclass
class Analysis(Regression):
    weight_models: list[WeightModel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    protocol: TrialProtocol | None = None
    _common: ClassVar[tuple[str, ...]] = ()

    @cached_property
    @working("Weighting")
    def weighted(self) -> tuple[Likelihood, list[Weights]]:
        return weigh(self.sample, [model.recipe(self.cohort) for model in self.weight_models])

    @property
    def likelihood(self) -> Likelihood:
        return self.weighted[0]

    @property
    def weights(self) -> list[Weights]:
        return self.weighted[1]

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @cached_property
    def census(self) -> Census:
        return Census.of(self.cohort, self.sample, self.likelihood)

    @cached_property
    def first_weights(self) -> Array:
        """Each row's weight at baseline, estimated weights included."""
        factors = [own.at_start() for own in self.weights]
        return reduce(np.multiply, factors, self.likelihood.sample.weight)

    @property
    def regressions(self) -> list[Regression]:
        """The outcome's regression, and each weight's denominator."""
        return [self, *(model.regressions[0] for model in self.weight_models)]

    def weights_at(self, rows: Array, interval: Array | None) -> Array:
        """Return all these rows' weights together, in an interval or else in their first."""
        matrix = self.cohort.matrix
        if interval is None:
            weight, interval = self.first_weights[rows], self.sample.start[rows]
            interval = np.minimum(interval, self.spec.grid.size - 1)
        else:
            weight = self.likelihood.sample.weight[rows]
            factors: list[Any] = [own for own in self.weights if own.by_interval]
            for own in factors:
                weight = weight * own.block(rows, interval)[:, 0]
        return weight if matrix is None else weight * matrix[rows, interval]

    @cached_property
    def arm_sizes(self) -> dict[int, RiskSets]:
        """The risk sets of each arm that a trial compares."""
        return risk_sets(self, self.weights, compared_column(self))

    @cached_property
    def strategy_sizes(self) -> dict[int, RiskSets]:
        """The same for each strategy, which differ from the arms in a randomised trial."""
        if compared_column(self) == "arm":
            return self.arm_sizes
        return risk_sets(self, self.weights, "arm")

    @cached_property
    def weight_table(self) -> pd.DataFrame | None:
        return weight_table(self.weight_models, self.weights) if self.weight_models else None

    def weight_fits(self) -> Iterator[tuple[str, Regression, Fit]]:
        for model, weights in zip(self.weight_models, self.weights, strict=True):
            for named, fit in zip(model.named_regressions, weights.fits, strict=True):
                yield *named, fit

    def require(self, purpose: str) -> "Analysis":
        """Return the analysis, if its rows are still somewhere."""
        return self

    def in_memory(self, purpose: str) -> "Analysis":
        """Return the analysis, if its rows are in this process."""
        return self


@dataclass
class Remains:
    """What remove_data() leaves of an analysis."""

    spec: Specification
    layout: Layout
    notes: list[str]
    protocol: TrialProtocol | None

    def require(self, purpose: str) -> Analysis:
        why = "stayed in Dask" if LEFT_IN_DASK in self.notes else "remove_data() took out"
        raise ValueError(f"{purpose} needs the data, which {why}. Fit the model again.")

    def in_memory(self, purpose: str) -> Analysis:
        return self.require(purpose)


def read_formula(
    data: Data,
    options: Options,
    formula: str,
    status: Column | None,
    subset: Subset,
    competing: bool,
    namespace: Namespace,
) -> Analysis:
    source, follow_up, terms = formula_source(formula, data, subset, namespace)
    return read_analysis(source, follow_up, terms, status, options, namespace, competing)


def read_analysis(
    source: Source,
    follow_up: Expression,
    terms: ParsedTerms,
    status: Column | None,
    options: Options,
    namespace: Namespace,
    competing: bool,
) -> Analysis:
    check_option("link", options.link, LINKS)
    check_option("engine", options.engine, ENGINES)
    reader = TermReader(
        source, namespace, follow_up, read_status(source, "status", status, namespace)
    )
    if [reader.status] == follow_up.columns:
        raise ValueError(
            f"{reader.status!r} is both the follow-up and the status. The left of the "
            "formula is the time to the event or censoring."
        )
    predictors = reader.predictors(
        terms, options.time_model, options.by, options.strata, options.offset
    )
    given = listed_weights(options.weights, len(source.index))
    known = [weights for weights in given if not isinstance(weights, Request)]
    requests = [weights for weights in given if isinstance(weights, Request)]
    rows = CohortReader(source, follow_up, reader.status, known, options)

    # Columns that only baseline weights read may have gaps after a person's first row.
    later = [(r._label, r._register(reader)) for r in requests if not r._at_baseline]
    on_every_row = {*source.used, *source.optional}
    builders = [(r._label, r._register(reader)) for r in requests if r._at_baseline] + later
    if rows.ids is not None and rows.entry is not None:
        carry_forward(
            source, [n for n in source.used if n not in on_every_row], rows.ids, rows.entry
        )

    cohort, outcome = rows.read(competing)
    regression = Regression.learn(predictors, outcome, cohort)
    analysis = Analysis(regression.spec, cohort, regression.design, notes=source.notes)
    add_weight_models(analysis, builders, analysis.weight_models)
    return analysis


def add_weight_models(
    analysis: Analysis, builders: Sequence[tuple[str, Any]], context: object
) -> None:
    """Build each kind's models in turn, numbering those of one kind."""
    counts: Counter[str] = Counter()
    for label, build in builders:
        counts[label] += 1
        name = label if counts[label] == 1 else f"{label} {counts[label]}"
        model = build(name, analysis, context)
        if isinstance(model, str):
            analysis.notes += announce([(model, DataWarning)])
        elif model is None:
            analysis.notes.append(f"{name} has nothing to weight for; its weights are 1.")
        else:
            analysis.weight_models += model if isinstance(model, list) else [model]


def listed_weights(weights: Any, n_rows: int) -> list[Any]:
    """Tell several weights to multiply from one sequence of numbers."""
    if weights is None:
        return []
    if isinstance(weights, tuple | list) and len(weights):
        named = any(isinstance(item, str | Request) for item in weights)
        arrays = np.ndim(weights[0]) > 0 and len(weights) != n_rows
        if named or arrays:
            return [item for item in weights if item is not None]
    return [weights]
