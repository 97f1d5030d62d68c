"""The arms' baseline characteristics, before and after weighting."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column, is_categorical, is_missing, sort_levels
from .._data.columns.levels import ObservedLevels, codes_among
from .._data.follow_up.durations import positive_duration, refuse_timedelta
from .._data.follow_up.status import MAX_CAUSES
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.formatting import format_list, format_rows, format_value
from .._sums import Distinct, MeanAndSpread
from .._types import Duration
from .weight_balance import balance_frame, balance_table, standardised_differences

_MAX_LEVELS = 100


@dataclass(frozen=True)
class BaselineCharacteristics:
    """``means`` and ``spreads`` are covariates x (stage, arm); ``means`` also has each stage's SMD.

    ``differences`` compares each later arm with the first: arms x covariates x stages.
    """

    treatment: str
    arms: list[Hashable]
    means: pd.DataFrame
    spreads: pd.DataFrame
    differences: Array
    sizes: dict[str, Array]
    notes: list[str]

    @property
    def largest_differences(self) -> pd.DataFrame:
        """The SMD of ``means``, as covariates x stages."""
        return pd.DataFrame({stage: self.means[stage, "smd"] for stage in self.sizes})

    def balance_by_arm(self) -> pd.DataFrame:
        differences = self.differences[..., [0, -1]]
        pairs = [f"{format_value(arm)} vs {format_value(self.arms[0])}" for arm in self.arms[1:]]
        return balance_frame("all", pairs, list(self.means.index), differences)


def weight_model_balance(analysis: Analysis) -> pd.DataFrame:
    return balance_table(analysis.weight_models, analysis.sum(_balances))


def _balances(prepared: AnalysisRows) -> list[Any]:
    pairs = zip(prepared.weight_rows, prepared.weights, strict=True)
    return [rows.balance(weights) for rows, weights in pairs]


@dataclass(frozen=True)
class _BaselineRequest:
    """Whom to describe: everyone, or those at risk in an ``interval``.

    The arms are those of the weight model at ``weighted``, or else the column ``arms``. Of the
    ``names``, those that are not in the data are skipped unless they were ``chosen``.
    """

    interval: Array | None
    arms: str
    weighted: int | None
    names: list[str]
    chosen: bool

    def rows(self, prepared: AnalysisRows) -> Array:
        sample = prepared.sample
        if self.interval is not None:
            present = (sample.start <= self.interval) & (self.interval < sample.stop)
        else:
            present = sample.stop > 0 if prepared.is_trial else prepared.cohort.is_lead()
        return (present & (sample.weight > 0)).nonzero()[0]

    def arm_column(self, prepared: AnalysisRows, rows: Array) -> pd.Series:
        cohort = prepared.cohort
        if not (prepared.is_trial and self.arms == "arm"):
            rows = cohort.lead_rows()[rows]
        return cohort.source().get_column(self.arms).iloc[rows]


@dataclass(frozen=True)
class _CovariateContents:
    """What a column holds: "labels", "numbers" or "dates", with any levels or few values."""

    kinds: set[str]
    missing: bool
    not_binary: bool
    levels: ObservedLevels | None
    values: Distinct | None


def describe_baseline(
    analysis: Analysis, treatment: str | None, columns: Sequence[str] | None, time: Duration | None
) -> BaselineCharacteristics:
    """Describe everyone, or those at risk at a ``time``, under the weights that they have then.

    One pass finds what the columns hold, and a second their moments.
    """
    trial = analysis.protocol is not None
    notes = ["The numbers are of person-trials that follow each arm at first."] if trial else []
    interval = at = None
    if time is not None:
        refuse_timedelta("time", time, analysis.spec.grid.unit)
        at = positive_duration("time", time)
        interval = analysis.spec.grid.n_started(np.array([at])) - 1
        who = "person-trials" if trial else "people"
        notes = [f"Values at baseline, of the {who} who are at risk at time {format_value(at)}."]
    request = _request(analysis, treatment, columns, interval)
    nobody = f"Not every arm has someone at risk at time {format_value(at or 0)}."
    found = analysis.sum(_contents, request)
    if found is None:
        raise ValueError(nobody)
    seen_arms, contents = found
    arms = _arms(analysis, request, seen_arms)
    lines = [line for name in contents for line in _lines(analysis, name, contents[name], request)]
    sums = analysis.sum(_moments, request, arms, lines)
    assert sums is not None
    counts, reweighted, moments = sums
    people, weight, squares = counts
    if not people.all():
        raise ValueError(nobody)
    if not lines:
        raise ValueError("The models have no covariates to describe. Name some, with columns=.")
    sizes = {"before": people}
    if analysis.weight_models or reweighted:
        sizes["after"] = weight**2 / squares
    if analysis.weight_models and (known := analysis.counts.known_weight_names.value):
        notes.append(f"Both parts allow for the weights {format_list(known)}.")
    size = np.array([*sizes.values()])
    summaries = []
    differences = []
    for line, stages in zip(lines, moments, strict=True):
        means = np.array([stage.means[:, 0] for stage in stages[: len(sizes)]])
        variances = np.array([stage.variances[:, 0] for stage in stages[: len(sizes)]])
        with np.errstate(divide="ignore", invalid="ignore"):
            spreads = np.sqrt(variances * size / (size - 1))
        summaries.append([means, spreads * (np.nan if line.is_share else 1)])
        # Each arm against every earlier one, beginning with the first.
        pairs = [
            standardised_differences(stages[0], stages[1], first) for first in range(len(arms) - 1)
        ]
        differences.append(np.concatenate(pairs)[:, 0, : len(sizes)])
    labels = [line.label for line in lines]
    return _tabulated(
        request.arms, arms, labels, np.array(summaries), np.array(differences), sizes, notes
    )


def _request(
    analysis: Analysis, treatment: str | None, columns: Sequence[str] | None, interval: Array | None
) -> _BaselineRequest:
    models = analysis.weight_models
    weighted = None
    if analysis.arms is not None:
        name: str | None = treatment or analysis.arms.column
    elif treatment is None and any(model.treatment for model in models):
        weighted = next(number for number, model in enumerate(models) if model.treatment)
        name = models[weighted].specs[0].status
    else:
        name = treatment or analysis.spec.strata.by
    if name is None:
        raise ValueError('Name the column that holds the arms, as in baseline_table("treat").')
    if columns is None:
        skipped = {name, *(column for model in models for column in model.treatment)}
        names = [
            column for spec in analysis.specs for column in spec.kinds if column not in skipped
        ]
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
    return _BaselineRequest(
        interval, name, weighted, list(dict.fromkeys(names)), columns is not None
    )


def _arms(
    analysis: Analysis, request: _BaselineRequest, seen: ObservedLevels | None
) -> list[Hashable]:
    if request.weighted is not None:
        return analysis.weight_models[request.weighted].arms
    if analysis.arms is not None and request.arms == "arm":
        if len(analysis.arms.strategies) < 2:
            raise ValueError(
                "The trial has one strategy, so there are no arms to compare. Name the column that "
                'holds them, as in baseline_table("assigned"), or give it to the trial as by=.'
            )
        return analysis.arms.strategies
    assert seen is not None
    if not 2 <= len(seen.labels) <= MAX_CAUSES:
        raise ValueError(
            f"{request.arms!r} must have 2 to {MAX_CAUSES} arms, but has {format_list(seen.labels)}."
        )
    return seen.labels


def _factor_sizes(specs: list[Any], name: str) -> set[int]:
    """Return the numbers of levels of the models' factors that read this column alone."""
    factors = [factor for spec in specs for factor in spec.formula.factors if factor.levels]
    return {len(factor.levels) for factor in factors if factor.expression.columns == [name]}


def _contents(
    prepared: AnalysisRows, request: _BaselineRequest
) -> tuple[ObservedLevels | None, dict[str, _CovariateContents]] | None:
    rows = request.rows(prepared)
    if not len(rows):
        return None
    arms = None
    if request.weighted is None:
        series = request.arm_column(prepared, rows)
        if (missing := is_missing(series)).any():
            where = format_rows(series.index, missing)
            raise ValueError(f"{request.arms!r} is missing in {where}. Fill it in.")
        arms = ObservedLevels.of_series(series)
    source = prepared.cohort.source()
    leads = prepared.cohort.lead_rows()[rows]
    specs = [prepared.spec, *(kind.model.specs[0] for kind in prepared.weight_rows)]
    names = [name for name in request.names if request.chosen or name in source.names]
    return arms, {n: _column_contents(source.get_column(n).iloc[leads], n, specs) for n in names}


def _column_contents(series: pd.Series, name: str, specs: list[Any]) -> _CovariateContents:
    missing = is_missing(series)
    if missing.all():
        return _CovariateContents(set(), True, False, None, None)
    series = series[~missing]
    column = clean_column(series)
    kind = "numbers" if column.dtype.kind in "fib" else "dates"
    kind = "labels" if is_categorical(column) else kind
    levels = values = None
    if kind == "labels" or any(name in spec.strata.columns for spec in specs):
        levels = ObservedLevels.of_series(series, column)
    elif kind == "numbers" and (sizes := _factor_sizes(specs, name)):
        values = Distinct.of(pd.unique(column)[: max(sizes) + 1].tolist(), max(sizes))
    not_binary = kind != "numbers" or not np.isin(column, (0, 1)).all()
    return _CovariateContents({kind}, bool(missing.any()), not_binary, levels, values)


@dataclass(frozen=True)
class _Characteristic:
    """A row of the table: a column's "mean", or the share with a "level" or that is "missing"."""

    label: str
    column: str
    statistic: str
    is_share: bool
    level: Hashable = None


def _lines(
    analysis: Analysis, name: str, contents: _CovariateContents, request: _BaselineRequest
) -> Iterator[_Characteristic]:
    levels = None
    if contents.levels is not None and contents.not_binary and "dates" not in contents.kinds:
        levels = contents.levels.labels
    elif contents.values is not None and contents.not_binary:
        values = contents.values.values or []
        levels = sort_levels(values) if len(values) in _factor_sizes(analysis.specs, name) else None
    if levels is not None:
        if len(levels) > _MAX_LEVELS and request.chosen:
            raise ValueError(f"{name!r} has {len(levels):,} levels. Merge them, or leave it out.")
        for level in levels if len(levels) <= _MAX_LEVELS else []:
            yield _Characteristic(f"{name}[{format_value(level)}]", name, "level", True, level)
    elif "dates" in contents.kinds:
        if request.chosen:
            raise ValueError(
                f"{name!r} holds dates or durations. Make it a number, such as a year."
            )
    elif contents.kinds:
        yield _Characteristic(name, name, "mean", not contents.not_binary)
    if contents.missing:
        yield _Characteristic(f"{name} missing", name, "missing", True)


def _moments(
    prepared: AnalysisRows,
    request: _BaselineRequest,
    arms: list[Hashable],
    lines: list[_Characteristic],
) -> tuple[Array, bool, list[tuple[MeanAndSpread, MeanAndSpread]]] | None:
    """Return each arm's people, weight and squared weight; whether any weight is not 1; and the
    moments of each line before and after weighting."""
    cohort = prepared.cohort
    rows = request.rows(prepared)
    if not len(rows):
        return None
    leads = cohort.lead_rows()[rows]
    if request.weighted is None:
        codes = codes_among(clean_column(request.arm_column(prepared, rows)), arms)
    else:
        codes = prepared.weight_rows[request.weighted].regressions[0].sample.cause[leads]
    inside = codes == np.arange(len(arms))[:, None]
    counts = cohort.counts[rows]
    after = prepared.weights_at(rows, request.interval)
    # Known weights are what is being checked, unless estimated ones come on top of them.
    before = prepared.sample.weight[rows] if prepared.weights else counts
    moments = []
    source = cohort.source()
    for name, its_lines in groupby(lines, key=lambda line: line.column):
        series = source.get_column(name).iloc[leads]
        known = ~is_missing(series)
        column = clean_column(series[known])
        for line in its_lines:
            counted = slice(None) if line.statistic == "missing" else known
            if line.statistic == "missing":
                values = ~known
            elif line.statistic == "level":
                values = codes_among(column, [line.level]) == 0
            else:
                values = column
            values = np.asarray(values, dtype=float)[:, None]
            masses = [(inside * weight)[:, counted] for weight in (before, after)]
            moments.append(
                (MeanAndSpread.of(values, masses[0]), MeanAndSpread.of(values, masses[1]))
            )
    totals = np.array([inside @ counts, inside @ after, inside @ (after**2 / counts)])
    return totals, bool((after != counts).any()), moments


def _tabulated(
    name: str,
    arms: list[Hashable],
    labels: list[str],
    moments: Array,
    differences: Array,
    sizes: dict[str, Array],
    notes: list[str],
) -> BaselineCharacteristics:
    def frame(values: Array, keys: list[Hashable]) -> pd.DataFrame:
        pairs = [(stage, key) for stage in sizes for key in keys]
        columns = pd.MultiIndex.from_tuples(pairs, names=["weighting", name])
        return pd.DataFrame(
            values.reshape(len(labels), -1), pd.Index(labels, name="covariate"), columns
        )

    worst = np.nan_to_num(np.abs(differences)).argmax(axis=1)[:, None]
    largest = np.take_along_axis(differences, worst, axis=1).transpose(0, 2, 1)
    means = frame(np.concatenate([moments[:, 0], largest], axis=2), [*arms, "smd"])
    spreads = frame(moments[:, 1], arms)
    return BaselineCharacteristics(
        name, arms, means, spreads, differences.transpose(1, 0, 2)[: len(arms) - 1], sizes, notes
    )
