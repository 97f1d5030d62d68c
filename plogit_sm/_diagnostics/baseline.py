"""The baseline characteristics of each arm, before and after weighting: a paper's Table 1.

`describe_baseline` makes two passes over the data. The first finds the arms and what each column
holds, which decides the rows of the table: a `Characteristic` for each mean or percentage. The
second sums each characteristic's moments in each arm. Medians take a few more passes. The two
stages of weighting are called "before" and "after".

See "Checks of a fit" in docs/method.md.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import (
    CleanColumn,
    clean_column,
    is_missing,
)
from .._data.columns.levels import ObservedLevels, codes_among
from .._data.follow_up.durations import positive_duration, refuse_timedelta
from .._data.follow_up.status import MAX_CAUSES
from .._fitting.analysis import Analysis
from .._fitting.analysis_rows import AnalysisRows
from .._messages.formatting import format_list, format_rows, format_value
from .._partitions.quantiles import weighted_quantiles
from .._sums import MeanAndSpread
from .._types import Duration
from .baseline_rows import Characteristic, CovariateContents, characteristics_of, column_contents
from .weight_balance import balance_frame, balance_table, standardised_differences

_QUARTILES = {"median": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}


@dataclass(frozen=True)
class BaselineCharacteristics:
    """The means of some covariates in each arm, and how far the arms differ in them.

    The stages are "before" weighting and, if there are any weights, "after" it.

    Attributes
    ----------
    treatment : str
        The column that holds the arms.
    arms : list
    rows : list of Characteristic
    names : dict
        The user's name for each column that has one.
    means : DataFrame
        A row for each characteristic, and a column for each stage and arm. Each stage also has a
        column "smd": the standardised mean difference of the pair of arms that differ the most.
    sds : DataFrame
        The standard deviations, arranged like the means. They are NaN for a proportion.
    counts : (characteristics, arms)
        For a proportion, the unweighted number who have the characteristic.
    quartiles : dict of (stages, arms, 3)
        The median and the lower and upper quartiles of each column for which they were asked.
    smds_from_first_arm : (arms - 1, characteristics, stages)
    sizes : dict
        For each stage, the arms' sizes. After weighting, they are Kish's effective sizes.
    n_people : (arms,) or None
        In a trial, whose sizes count person-trials, the numbers of people.
    notes : list of str
    """

    treatment: str
    arms: list[Hashable]
    rows: list[Characteristic]
    names: Mapping[str, str]
    means: pd.DataFrame
    sds: pd.DataFrame
    counts: Array
    quartiles: dict[str, Array]
    smds_from_first_arm: Array
    sizes: dict[str, Array]
    n_people: Array | None
    notes: list[str]

    @property
    def numbers(self) -> pd.DataFrame:
        """The ``means``, followed by a row for each of the ``quartiles``."""
        numbers = self.means.copy()
        for column, quartiles in self.quartiles.items():
            for position, name in enumerate(_QUARTILES):
                with_no_smd = np.insert(quartiles[..., position], len(self.arms), np.nan, axis=1)
                numbers.loc[f"{column} {name}"] = with_no_smd.ravel()
        return numbers

    @property
    def largest_differences(self) -> pd.DataFrame:
        """The "smd" columns of ``means``, by stage, and under any names that the user gave."""
        labels = [
            row.label(self.names[row.column]) if row.column in self.names else row.key
            for row in self.rows
        ]
        return pd.DataFrame({stage: self.means[stage, "smd"].array for stage in self.sizes}, labels)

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
    analysis: Analysis,
    treatment: str | None,
    columns: Sequence[str] | Mapping[str, str] | None,
    time: Duration | None,
    medians: bool | Sequence[str] = False,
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
        characteristics += characteristics_of(name, contents, analysis.specs, request.user_chose)
    with_medians = _columns_for_medians(medians, characteristics)

    sums = analysis.sum(_sum_by_arm, request, arms, characteristics)
    assert sums is not None
    if not sums.size.all():
        raise ValueError(empty_arm)
    if not characteristics:
        raise ValueError("The models have no covariates to describe. Name some, with columns=.")
    sizes = {"before": sums.size}
    if analysis.weight_models or sums.has_weights:
        sizes["after"] = sums.total_weight**2 / sums.total_squared_weight
    quartiles = _quartiles(analysis, request, arms, sums.n_known, with_medians)
    means, sds, smds_from_first_arm = _tabulate(
        characteristics, sums, treatment=request.arm_column, arms=arms, sizes=sizes
    )
    names = columns if isinstance(columns, Mapping) else {}
    return BaselineCharacteristics(
        treatment=request.arm_column,
        arms=arms,
        rows=characteristics,
        names={column: str(name) for column, name in names.items()},
        means=means,
        sds=sds,
        counts=np.array(sums.totals),
        quartiles={column: by_stage[: len(sizes)] for column, by_stage in quartiles.items()},
        smds_from_first_arm=smds_from_first_arm,
        sizes=sizes,
        n_people=sums.n_people,
        notes=_notes(analysis, time),
    )


def _columns_for_medians(medians: bool | Sequence[str], rows: list[Characteristic]) -> list[str]:
    numeric = [row.column for row in rows if row.statistic == "mean"]
    if isinstance(medians, bool):
        return numeric if medians else []
    chosen = [medians] if isinstance(medians, str) else list(medians)
    for name in chosen:
        if name not in numeric:
            raise ValueError(
                f"medians has {name!r}, but the table's columns of numbers are "
                f"[{format_list(numeric, most=12)}]. Use their names in the data."
            )
    return chosen


def _notes(analysis: Analysis, time: float | None) -> list[str]:
    is_trial = analysis.protocol is not None
    notes = []
    if time is not None:
        who = "person-trials" if is_trial else "people"
        notes.append(
            f"Values at baseline, of the {who} who are at risk at time {format_value(time)}."
        )
    elif is_trial:
        notes.append("Each column describes the person-trials that follow its arm at time zero.")
    known_weights = analysis.counts.known_weight_names.value
    if analysis.weight_models and known_weights:
        notes.append(
            f"Both parts allow for the weights {format_list(known_weights)}. Counts do not."
        )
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
    analysis: Analysis,
    treatment: str | None,
    columns: Sequence[str] | Mapping[str, str] | None,
    time: float | None,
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
class _BaselineSurvey:
    """The ``arms``, unless a weight model gives them, and the contents of each covariate."""

    arms: ObservedLevels | None
    covariates: dict[str, CovariateContents]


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
        name: column_contents(source.get_column(name).iloc[baseline_rows], name, specs)
        for name in request.columns
        if request.user_chose or name in source.names
    }
    return _BaselineSurvey(arms, covariates)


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


# The second pass: each characteristic's moments in each arm.


@dataclass(frozen=True)
class _ArmSums:
    """Sums over the people in each arm.

    Attributes
    ----------
    size, total_weight, total_squared_weight : (arms,)
    n_people : (arms,) or None
        In a trial, the number of people to whom each arm's clones belong.
    has_weights : bool
        Whether anyone's weight is other than 1.
    n_known : dict of (arms,)
        For each column, the number who have a value.
    totals : list of (arms,)
        Each characteristic's unweighted total.
    before, after : list of MeanAndSpread
        Each characteristic's moments in each arm, before and after weighting.
    """

    size: Array
    total_weight: Array
    total_squared_weight: Array
    n_people: Array | None
    has_weights: bool
    n_known: dict[str, Array]
    totals: list[Array]
    before: list[MeanAndSpread]
    after: list[MeanAndSpread]


@dataclass(frozen=True)
class _Described:
    """The people, or the clones, whom the table describes.

    Attributes
    ----------
    rows : AnalysisRows
    positions : (people,) int
        A row for each of them.
    in_arm : (arms, people) bool
    counts, weight_before, weight_after : (people,)
        Their frequencies, and their weights at each stage.
    """

    rows: AnalysisRows
    positions: Array
    in_arm: Array
    counts: Array
    weight_before: Array
    weight_after: Array

    @classmethod
    def of(
        cls, rows: AnalysisRows, request: _BaselineRequest, arms: list[Hashable]
    ) -> "_Described | None":
        positions = request.described_rows(rows)
        if not len(positions):
            return None
        if request.treatment_model is None:
            arm = codes_among(clean_column(request.arm_values(rows, positions)), arms)
        else:
            denominator = rows.weight_rows[request.treatment_model].regressions[0]
            arm = denominator.sample.cause[rows.cohort.lead_rows()[positions]]
        counts = rows.cohort.counts[positions]
        return cls(
            rows=rows,
            positions=positions,
            in_arm=arm == np.arange(len(arms))[:, None],
            counts=counts,
            # Known weights are what is being checked, unless estimated ones come on top of them.
            weight_before=rows.sample.weight[positions] if rows.weights else counts,
            weight_after=rows.weights_at(positions, request.interval),
        )

    def baseline_values(self, name: str) -> tuple[CleanColumn, Array]:
        """Return a column's known values at baseline, and mark the people who have one."""
        cohort = self.rows.cohort
        series = cohort.source().get_column(name).iloc[cohort.lead_rows()[self.positions]]
        is_known = ~is_missing(series)
        return clean_column(series[is_known]), is_known

    def n_people_in_trial(self) -> Array | None:
        if not self.rows.is_trial:
            return None
        people = self.rows.cohort.people
        person = people.broadcast_to_rows(np.arange(len(people)))[self.positions]
        return np.array([len(np.unique(person[members])) for members in self.in_arm])


def _sum_by_arm(
    rows: AnalysisRows,
    request: _BaselineRequest,
    arms: list[Hashable],
    characteristics: list[Characteristic],
) -> _ArmSums | None:
    described = _Described.of(rows, request, arms)
    if described is None:
        return None
    in_arm = described.in_arm
    counts = described.counts
    weight_after = described.weight_after

    n_known = {}
    totals = []
    before = []
    after = []
    for name, of_column in groupby(characteristics, key=lambda row: row.column):
        column, is_known = described.baseline_values(name)
        n_known[name] = in_arm @ (counts * is_known)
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
            totals.append((in_arm * counts)[:, counted] @ values[:, 0])
            before.append(MeanAndSpread.of(values, (in_arm * described.weight_before)[:, counted]))
            after.append(MeanAndSpread.of(values, (in_arm * weight_after)[:, counted]))
    return _ArmSums(
        size=in_arm @ counts,
        total_weight=in_arm @ weight_after,
        # A row that stands for c people has the weight c w, and adds c w^2.
        total_squared_weight=in_arm @ (weight_after**2 / counts),
        n_people=described.n_people_in_trial(),
        has_weights=bool((weight_after != counts).any()),
        n_known=n_known,
        totals=totals,
        before=before,
        after=after,
    )


def _quartiles(
    analysis: Analysis,
    request: _BaselineRequest,
    arms: list[Hashable],
    n_known: dict[str, Array],
    columns: list[str],
) -> dict[str, Array]:
    """Return each column's `_QUARTILES`, as (before and after, arms, 3)."""
    if not columns:
        return {}
    sizes = {
        (column, stage, arm): round(size)
        for column in columns
        for stage in range(2)
        for arm, size in enumerate(n_known[column])
        if size
    }
    described = analysis.weighted_partitions.map(_Described.of, request, arms)
    values_of = partial(_weighted_values, columns=columns)
    found = weighted_quantiles(described, values_of, list(_QUARTILES.values()), sizes)
    quartiles = {column: np.full((2, len(arms), len(_QUARTILES)), np.nan) for column in columns}
    for column, stage, arm in sizes:
        quartiles[column][stage, arm] = found[column, stage, arm]
    return quartiles


def _weighted_values(
    described: _Described, columns: list[str]
) -> Iterator[tuple[Hashable, Array, Array]]:
    for name in columns:
        values, is_known = described.baseline_values(name)
        for stage, weight in enumerate([described.weight_before, described.weight_after]):
            for arm, members in enumerate(described.in_arm):
                yield (name, stage, arm), values[members[is_known]], weight[members & is_known]


def _tabulate(
    characteristics: list[Characteristic],
    sums: _ArmSums,
    *,
    treatment: str,
    arms: list[Hashable],
    sizes: dict[str, Array],
) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
    """Turn the sums into the ``means``, ``sds`` and ``smds_from_first_arm`` of the table.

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

    index = pd.Index([row.key for row in characteristics], name="covariate")

    def by_stage(values: Array, keys: list[Hashable]) -> pd.DataFrame:
        pairs = [(stage, key) for stage in sizes for key in keys]
        columns = pd.MultiIndex.from_tuples(pairs, names=["weighting", treatment])
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    return (
        by_stage(np.concatenate([means, largest_smds], axis=2), [*arms, "smd"]),
        by_stage(sds, arms),
        np.moveaxis(smds[..., : len(arms) - 1], 2, 0),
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
