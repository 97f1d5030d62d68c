"""An outcome model with its data and its weight models."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design.expressions import Expression
from .._design.formula import ParsedTerms
from .._design.source import Source
from .._design.study import Options, Study, StudyReader
from .._engine.newton import Fit
from .._inference.analysis import Analysis, Weighted
from .._inference.balance import STATISTICS, combined_statistics, weight_statistics
from .._inference.weighting import Histories
from .._storage import record
from ..weights import IPCW, IPTW
from .weight_models import CensoringReader, TreatmentReader, WeightModel


@record
@dataclass
class Problem:
    study: Study
    weight_models: list[WeightModel]

    @cached_property
    def analysis(self) -> Analysis:
        cohort = self.study.cohort
        histories = Histories(
            cohort.people.previous, cohort.counts * (cohort.population_weight > 0)
        )
        weightings = [model.weighting for model in self.weight_models]
        return Analysis(self.study.sample, histories, weightings)

    @cached_property
    def weighted(self) -> Weighted:
        return self.analysis.prepare()

    def weight_fits(self) -> Iterator[tuple[str, Study, Fit]]:
        for model, weights in zip(self.weight_models, self.weighted.weights, strict=True):
            yield from zip(model.study_names, model.studies, weights.fits, strict=True)

    @cached_property
    def weight_table(self) -> pd.DataFrame:
        weights = self.weighted.weights
        names = [model.name for model in self.weight_models]
        rows = dict(zip(names, map(weight_statistics, weights), strict=True))
        if len(rows) > 1:
            rows["product"] = combined_statistics(weights)
        return pd.DataFrame(list(rows.values()), list(rows), list(STATISTICS), dtype=float)


def read_problem(
    source: Source,
    formula: tuple[Expression, ParsedTerms],
    status: Any,
    options: Options,
    namespace: Mapping[str, Any],
    competing: bool,
) -> Problem:
    requests = _weight_requests(options.weights, source)
    known = [request for request in requests if not isinstance(request, IPTW | IPCW)]
    reader = StudyReader(source, *formula, status, known, options, namespace)
    censorings = [CensoringReader(r, reader, namespace) for r in requests if isinstance(r, IPCW)]
    on_every_row = {*source.used, *source.optional}
    treatments = [TreatmentReader(r, reader, namespace) for r in requests if isinstance(r, IPTW)]
    reader.carry_forward([name for name in source.used if name not in on_every_row])
    study = reader.read(competing)
    models = [t.read(_numbered("IPTW", i), study) for i, t in enumerate(treatments)]
    for index, censoring in enumerate(censorings):
        if (model := censoring.read(_numbered("IPCW", index), study, models)) is not None:
            models.append(model)
    return Problem(study, models)


def _numbered(name: str, index: int) -> str:
    return f"{name} {index + 1}" if index else name


def _weight_requests(weights: Any, source: Source) -> list[Any]:
    """Tell several weights to multiply from one sequence of numbers."""
    if weights is None:
        return []
    if isinstance(weights, tuple | list) and len(weights):
        named = any(isinstance(item, str | IPTW | IPCW) for item in weights)
        arrays = np.ndim(weights[0]) > 0 and len(weights) != len(source.index)
        if named or arrays:
            return [item for item in weights if item is not None]
    return [weights]
