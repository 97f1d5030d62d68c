"""The baseline characteristics of each arm, before and after weighting: a paper's Table 1.

`describe_baseline` makes two passes over the data. The first finds the arms and what each column
holds, which decides the rows of the table: a `_Characteristic` for each mean or percentage. The
second sums each characteristic's moments in each arm. The two stages of weighting are called
"before" and "after".

See "Checks of a fit" in docs/method.md.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import clean_column, is_categorical, is_missing, sort_levels
from .._data.columns.levels import ObservedLevels, codes_among
from .._data.follow_up.durations import positive_duration, refuse_timedelta
from .._data.follow_up.status import MAX_CAUSES
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._messages.formatting import format_list, format_rows, format_value
from .._sums import Distinct, MeanAndSpread
from .._types import Duration
from .weight_balance import balance_frame, balance_table, standardised_differences

# A column with more levels than this is left out of the table.
_MAX_LEVELS = 100


@dataclass(frozen=True)
class BaselineCharacteristics:
    """The means of some covariates in each arm, and how far the arms differ in them.

    The stages are "before" weighting and, if there are any weights, "after" it.

    Attributes
    ----------
    treatment : str
        The column that holds the arms.
    arms : list
    means : DataFrame
        A row for each characteristic, and a column for each stage and arm. Each stage also has a
        column "smd": the standardised mean difference of the pair of arms that differ the most.
    sds : DataFrame
        The standard deviations, arranged like the means. They are NaN for a proportion.
    smds_from_first_arm : (arms - 1, characteristics, stages)
    sizes : dict
        For each stage, the arms' sizes. After weighting, they are Kish's effective sizes.
    notes : list of str
    """

    treatment: str
    arms: list[Hashable]
    means: pd.DataFrame
    sds: pd.DataFrame
    smds_from_first_arm: Array
    sizes: dict[str, Array]
    notes: list[str]

    @property
    def largest_differences(self) -> pd.DataFrame:
        """The "smd" columns of ``means``, with a column for each stage."""
        return pd.DataFrame({stage: self.means[stage, "smd"] for stage in self.sizes})

    def balance_by_arm(self) -> pd.DataFrame:
        """Compare each later arm with the first. With no weights, "after" repeats "before"."""
        first_arm, *later_arms = map(format_value, self.arms)
        comparisons = [f"{arm} vs {first_arm}" for arm in later_arms]
        before_and_after = self.smds_from_first_arm[..., [0, -1]]
        return balance_frame("all", comparisons, list(self.means.index), before_and_after)


def weight_model_balance(analysis: Analysis) -> pd.DataFrame:
    """Tabulate the balance that each weight model achieves in its own covariates."""
    return balance_table(analysis.weight_models, analysis.sum(_balance_sums))


def _balance_sums(rows: AnalysisRows) -> list[Any]:
    return [
        weight_rows.balance(weights)
        for weight_rows, weights in zip(rows.weight_rows, rows.weights, strict=True)
    ]


def describe_baseline(
    analysis: Analysis, treatment: str | None, columns: Sequence[str] | None, time: Duration | None
) -> BaselineCharacteristics:
    """Describe everyone, or those at risk at a ``time``, under the weights that they have then."""
    if time is not None:
        refuse_timedelta("time", time, analysis.spec.grid.unit)
        time = positive_duration("time", time)
    request = _read_request(analysis, treatment, columns, time)
    empty_arm = f"Not every arm has someone at risk at time {format_value(time or 0)}."

    survey = analysis.sum(_survey_columns, request)
    if survey is None:
        raise ValueError(empty_arm)
    arms = _list_arms(analysis, request, survey.arms)
    characteristics = []
    for name, contents in survey.covariates.items():
        characteristics += _characteristics_of(name, contents, analysis.specs, request.user_chose)

    sums = analysis.sum(_sum_by_arm, request, arms, characteristics)
    assert sums is not None
    if not sums.n_people.all():
        raise ValueError(empty_arm)
    if not characteristics:
        raise ValueError("The models have no covariates to describe. Name some, with columns=.")
    sizes = {"before": sums.n_people}
    if analysis.weight_models or sums.has_weights:
        sizes["after"] = sums.total_weight**2 / sums.total_squared_weight
    return _tabulate(
        characteristics,
        sums,
        treatment=request.arm_column,
        arms=arms,
        sizes=sizes,
        notes=_notes(analysis, time),
    )


def _notes(analysis: Analysis, time: float | None) -> list[str]:
    is_trial = analysis.protocol is not None
    notes = []
    if time is not None:
        who = "person-trials" if is_trial else "people"
        notes.append(
            f"Values at baseline, of the {who} who are at risk at time {format_value(time)}."
        )
    elif is_trial:
        notes.append("The numbers are of person-trials that follow each arm at first.")
    known_weights = analysis.counts.known_weight_names.value
    if analysis.weight_models and known_weights:
        notes.append(f"Both parts allow for the weights {format_list(known_weights)}.")
    return notes


# Whom and what to describe.


@dataclass(frozen=True)
class _BaselineRequest:
    """The people, the arms and the columns that the table is to describe.

    Attributes
    ----------
    interval : (1,) int, or None
        Describe those at risk in this interval, or with None everyone.
    arm_column : str
        The name of the treatment.
    treatment_model : int or None
        The position of the weight model whose outcome gives the arms. With None, they are read from
        ``arm_column``.
    columns : list of str
    user_chose : bool
        Whether the user named the columns. If not, any that cannot be described is left out.
    """

    interval: Array | None
    arm_column: str
    treatment_model: int | None
    columns: list[str]
    user_chose: bool

    def described_rows(self, rows: AnalysisRows) -> Array:
        """Return the position of one row for each person, or clone, who is to be described."""
        sample = rows.sample
        if self.interval is not None:
            is_described = (sample.start <= self.interval) & (self.interval < sample.stop)
        elif rows.is_trial:
            is_described = sample.stop > 0
        else:
            is_described = rows.cohort.is_lead()
        return (is_described & (sample.weight > 0)).nonzero()[0]

    def arm_values(self, rows: AnalysisRows, positions: Array) -> pd.Series:
        """Read ``arm_column`` at baseline. A trial's "arm" is the clone's own."""
        if not (rows.is_trial and self.arm_column == "arm"):
            positions = rows.cohort.lead_rows()[positions]
        return rows.cohort.source().get_column(self.arm_column).iloc[positions]


def _read_request(
    analysis: Analysis, treatment: str | None, columns: Sequence[str] | None, time: float | None
) -> _BaselineRequest:
    """Fill in the defaults for the arms and for the columns."""
    models = analysis.weight_models
    treatment_models = [position for position, model in enumerate(models) if model.treatment]
    treatment_model = None
    arm_column: str | None
    if analysis.arms is not None:
        arm_column = treatment or analysis.arms.column
    elif treatment is None and treatment_models:
        treatment_model = treatment_models[0]
        arm_column = models[treatment_model].specs[0].status
    else:
        arm_column = treatment or analysis.spec.strata.by
    if arm_column is None:
        raise ValueError('Name the column that holds the arms, as in baseline_table("treat").')

    if columns is None:
        treatments = {arm_column, *(column for model in models for column in model.treatment)}
        names = [
            name for spec in analysis.specs for name in spec.column_types if name not in treatments
        ]
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
    return _BaselineRequest(
        interval=None if time is None else analysis.spec.grid.n_started(np.array([time])) - 1,
        arm_column=arm_column,
        treatment_model=treatment_model,
        columns=list(dict.fromkeys(names)),
        user_chose=columns is not None,
    )


# The first pass: what the columns hold.


@dataclass(frozen=True)
class _CovariateContents:
    """What one column holds, in a form that adds up over partitions.

    Attributes
    ----------
    has_values, has_missing : bool
        Whether any value is known, and whether any is missing.
    has_dates : bool
        Whether it holds dates or durations.
    not_binary : bool
        Whether it holds anything but the numbers 0 and 1.
    levels : ObservedLevels or None
        The levels of a column of labels, or of one that stratifies a model.
    few_numbers : Distinct or None
        The values of a column of numbers that a model treats as a factor, as in ``C(x)``.
    """

    has_values: bool = False
    has_missing: bool = False
    has_dates: bool = False
    not_binary: bool = False
    levels: ObservedLevels | None = None
    few_numbers: Distinct | None = None


@dataclass(frozen=True)
class _BaselineSurvey:
    """The ``arms``, unless a weight model gives them, and the contents of each covariate."""

    arms: ObservedLevels | None
    covariates: dict[str, _CovariateContents]


def _survey_columns(rows: AnalysisRows, request: _BaselineRequest) -> _BaselineSurvey | None:
    positions = request.described_rows(rows)
    if not len(positions):
        return None
    arms = None
    if request.treatment_model is None:
        series = request.arm_values(rows, positions)
        missing = is_missing(series)
        if missing.any():
            where = format_rows(series.index, missing)
            raise ValueError(f"{request.arm_column!r} is missing in {where}. Fill it in.")
        arms = ObservedLevels.of_series(series)

    source = rows.cohort.source()
    baseline_rows = rows.cohort.lead_rows()[positions]
    specs = [rows.spec, *(weight_rows.model.specs[0] for weight_rows in rows.weight_rows)]
    covariates = {
        name: _column_contents(source.get_column(name).iloc[baseline_rows], name, specs)
        for name in request.columns
        if request.user_chose or name in source.names
    }
    return _BaselineSurvey(arms, covariates)


def _column_contents(series: pd.Series, name: str, specs: list[ModelSpec]) -> _CovariateContents:
    missing = is_missing(series)
    if missing.all():
        return _CovariateContents(has_missing=True)
    series = series[~missing]
    column = clean_column(series)
    holds_labels = is_categorical(column)
    holds_numbers = not holds_labels and column.dtype.kind in "fib"
    factor_sizes = _factor_sizes(specs, name)
    levels = None
    few_numbers = None
    if holds_labels or any(name in spec.strata.columns for spec in specs):
        levels = ObservedLevels.of_series(series, column)
    elif holds_numbers and factor_sizes:
        most = max(factor_sizes)
        few_numbers = Distinct.of(pd.unique(column)[: most + 1].tolist(), most)
    return _CovariateContents(
        has_values=True,
        has_missing=bool(missing.any()),
        has_dates=not holds_labels and not holds_numbers,
        not_binary=not holds_numbers or not np.isin(column, (0, 1)).all(),
        levels=levels,
        few_numbers=few_numbers,
    )


def _factor_sizes(specs: list[ModelSpec], name: str) -> set[int]:
    """Return the number of levels of each factor in the models that reads this column alone."""
    return {
        len(factor.levels)
        for spec in specs
        for factor in spec.formula.factors
        if factor.levels and factor.expression.columns == [name]
    }


def _list_arms(
    analysis: Analysis, request: _BaselineRequest, observed: ObservedLevels | None
) -> list[Hashable]:
    if request.treatment_model is not None:
        return analysis.weight_models[request.treatment_model].arms
    if analysis.arms is not None and request.arm_column == "arm":
        if len(analysis.arms.strategies) < 2:
            raise ValueError(
                "The trial has one strategy, so there are no arms to compare. Name the column that "
                'holds them, as in baseline_table("assigned"), or give it to the trial as by=.'
            )
        return analysis.arms.strategies
    assert observed is not None
    if not 2 <= len(observed.labels) <= MAX_CAUSES:
        raise ValueError(
            f"{request.arm_column!r} must have 2 to {MAX_CAUSES} arms, but has "
            f"{format_list(observed.labels)}."
        )
    return observed.labels


# The rows of the table.


@dataclass(frozen=True)
class _Characteristic:
    """One row of the table.

    Attributes
    ----------
    label : str
    column : str
    statistic : {"mean", "binary", "level", "missing"}
        The column's mean; or else the proportion of its values that are 1, that are one ``level``,
        or that are missing.
    level : object
    """

    label: str
    column: str
    statistic: Literal["mean", "binary", "level", "missing"]
    level: Hashable = None


def _characteristics_of(
    name: str, contents: _CovariateContents, specs: list[ModelSpec], user_chose: bool
) -> list[_Characteristic]:
    """Return the rows that describe one column. Dates, and very many levels, get none."""
    levels = _levels_to_list(name, contents, specs)
    characteristics = []
    if contents.has_dates:
        if user_chose:
            raise ValueError(
                f"{name!r} holds dates or durations. Make it a number, such as a year."
            )
    elif levels is None:
        if contents.has_values:
            characteristics = [
                _Characteristic(name, name, "mean" if contents.not_binary else "binary")
            ]
    elif len(levels) <= _MAX_LEVELS:
        characteristics = [
            _Characteristic(f"{name}[{format_value(level)}]", name, "level", level)
            for level in levels
        ]
    elif user_chose:
        raise ValueError(f"{name!r} has {len(levels):,} levels. Merge them, or leave it out.")
    if contents.has_missing:
        characteristics.append(_Characteristic(f"{name} missing", name, "missing"))
    return characteristics


def _levels_to_list(
    name: str, contents: _CovariateContents, specs: list[ModelSpec]
) -> list[Hashable] | None:
    """Return a column's levels if each is to have a row, or None if one row will describe it."""
    if contents.has_dates or not contents.not_binary:
        return None
    if contents.levels is not None:
        return contents.levels.labels
    if contents.few_numbers is not None:
        # A factor such as C(x > 2) has fewer levels than x has values, so x is still a number.
        numbers = contents.few_numbers.values or []
        if len(numbers) in _factor_sizes(specs, name):
            return sort_levels(numbers)
    return None


# The second pass: each characteristic's moments in each arm.


@dataclass(frozen=True)
class _ArmSums:
    """Sums over the people in each arm.

    Attributes
    ----------
    n_people, total_weight, total_squared_weight : (arms,)
    has_weights : bool
        Whether anyone's weight is other than 1.
    before, after : list of MeanAndSpread
        Each characteristic's moments in each arm, before and after weighting.
    """

    n_people: Array
    total_weight: Array
    total_squared_weight: Array
    has_weights: bool
    before: list[MeanAndSpread]
    after: list[MeanAndSpread]


def _sum_by_arm(
    rows: AnalysisRows,
    request: _BaselineRequest,
    arms: list[Hashable],
    characteristics: list[_Characteristic],
) -> _ArmSums | None:
    positions = request.described_rows(rows)
    if not len(positions):
        return None
    baseline_rows = rows.cohort.lead_rows()[positions]
    if request.treatment_model is None:
        arm = codes_among(clean_column(request.arm_values(rows, positions)), arms)
    else:
        denominator = rows.weight_rows[request.treatment_model].regressions[0]
        arm = denominator.sample.cause[baseline_rows]
    in_arm = arm == np.arange(len(arms))[:, None]  # (arms, people)

    counts = rows.cohort.counts[positions]
    weight_after = rows.weights_at(positions, request.interval)
    # Known weights are what is being checked, unless estimated ones come on top of them.
    weight_before = rows.sample.weight[positions] if rows.weights else counts

    before = []
    after = []
    source = rows.cohort.source()
    for name, of_column in groupby(characteristics, key=lambda row: row.column):
        series = source.get_column(name).iloc[baseline_rows]
        is_known = ~is_missing(series)
        column = clean_column(series[is_known])
        for characteristic in of_column:
            counted: Array | slice = is_known
            if characteristic.statistic == "missing":
                values = ~is_known
                counted = slice(None)
            elif characteristic.statistic == "level":
                values = codes_among(column, [characteristic.level]) == 0
            else:
                values = column
            values = np.asarray(values, dtype=float)[:, None]
            before.append(MeanAndSpread.of(values, (in_arm * weight_before)[:, counted]))
            after.append(MeanAndSpread.of(values, (in_arm * weight_after)[:, counted]))
    return _ArmSums(
        n_people=in_arm @ counts,
        total_weight=in_arm @ weight_after,
        # A row that stands for c people has the weight c w, and adds c w^2.
        total_squared_weight=in_arm @ (weight_after**2 / counts),
        has_weights=bool((weight_after != counts).any()),
        before=before,
        after=after,
    )


def _tabulate(
    characteristics: list[_Characteristic],
    sums: _ArmSums,
    *,
    treatment: str,
    arms: list[Hashable],
    sizes: dict[str, Array],
    notes: list[str],
) -> BaselineCharacteristics:
    """Turn the sums into means, SDs and standardised mean differences (SMDs).

    With an arm's weighted variance v and its size n, its SD is sqrt(v n / (n - 1)).
    See "Checks of a fit" in docs/method.md.
    """
    n_stages = len(sizes)
    moments = [stages[:n_stages] for stages in zip(sums.before, sums.after, strict=True)]
    # These three have the shape (characteristics, stages, arms).
    means = np.array([[stage.means[:, 0] for stage in stages] for stages in moments])
    variances = np.array([[stage.variances[:, 0] for stage in stages] for stages in moments])
    n = np.array(list(sizes.values()))
    with np.errstate(divide="ignore", invalid="ignore"):
        sds = np.sqrt(variances * n / (n - 1))
    sds[[row.statistic != "mean" for row in characteristics]] = np.nan

    smds = _pairwise_smds(sums, len(arms))[:, :n_stages]
    largest_pair = np.nan_to_num(np.abs(smds)).argmax(axis=2)[..., None]
    largest_smds = np.take_along_axis(smds, largest_pair, axis=2)

    index = pd.Index([row.label for row in characteristics], name="covariate")

    def by_stage(values: Array, keys: list[Hashable]) -> pd.DataFrame:
        pairs = [(stage, key) for stage in sizes for key in keys]
        columns = pd.MultiIndex.from_tuples(pairs, names=["weighting", treatment])
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    return BaselineCharacteristics(
        treatment=treatment,
        arms=arms,
        means=by_stage(np.concatenate([means, largest_smds], axis=2), [*arms, "smd"]),
        sds=by_stage(sds, arms),
        smds_from_first_arm=np.moveaxis(smds[..., : len(arms) - 1], 2, 0),
        sizes=sizes,
        notes=notes,
    )


def _pairwise_smds(sums: _ArmSums, n_arms: int) -> Array:
    """Compare each arm with every earlier one: (characteristics, before and after, pairs).

    The pairs with the first arm come first.
    """
    smds = []
    for before, after in zip(sums.before, sums.after, strict=True):
        pairs = [standardised_differences(before, after, earlier) for earlier in range(n_arms - 1)]
        smds.append(np.concatenate(pairs)[:, 0].T)
    return np.array(smds)
