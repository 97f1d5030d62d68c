"""The arms' baseline characteristics, before and after weighting."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _across as across
from .._data.columns import clean, encode, is_categorical, is_missing
from .._data.followup import MAX_CAUSES, positive
from .._data.grid import refuse_timedelta
from .._data.messages import listing, rows_text, text
from .._engine.arrays import Array
from .._fitting.analysis import Analysis
from .._fitting.trial_arms import compared_column
from .._partitions.remote import spread
from .._types import Duration
from ..weights._summaries import balance_frame, balance_table, standardised_differences

_MAX_LEVELS = 100


@dataclass(frozen=True)
class Baseline:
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
    def largest(self) -> pd.DataFrame:
        """The SMD of ``means``, as covariates x stages."""
        return pd.DataFrame({stage: self.means[stage, "smd"] for stage in self.sizes})

    def balance(self) -> pd.DataFrame:
        differences = self.differences[..., [0, -1]]
        pairs = [f"{text(arm)} vs {text(self.arms[0])}" for arm in self.arms[1:]]
        return balance_frame("all", pairs, list(self.means.index), differences)


def _arms(
    analysis: Analysis, treatment: str | None, rows: Array
) -> tuple[str, Array, list[Hashable]]:
    cohort, trial = analysis.cohort, analysis.protocol is not None
    weighted = [model for model in analysis.weight_models if model.treatment and not trial]
    if treatment is None and weighted:
        regression = weighted[0].regressions[0]
        return (
            regression.spec.status,
            regression.sample.cause[cohort.lead_rows()[rows]],
            weighted[0].arms,
        )
    name = treatment or (compared_column(analysis) if trial else analysis.spec.strata.by)
    if name is None:
        raise ValueError('Name the column that holds the arms, as in baseline_table("treat").')
    if trial and name == "arm":
        codes, arms = encode(cohort.table.columns[name])
        if len(arms) < 2:
            raise ValueError(
                "The trial has one strategy, so there are no arms to compare. Name the column that "
                'holds them, as in baseline_table("assigned"), or give it to the trial as by=.'
            )
        return name, codes[rows], arms
    series = cohort.source().require(name).iloc[cohort.lead_rows()[rows]]
    if across.anywhere(missing := is_missing(series)):
        raise ValueError(f"{name!r} is missing in {rows_text(series.index, missing)}. Fill it in.")
    codes, arms = encode(clean(series))
    if not 2 <= len(arms) <= MAX_CAUSES:
        raise ValueError(f"{name!r} must have 2 to {MAX_CAUSES} arms, but has {listing(arms)}.")
    return name, codes, arms


def _characteristics(
    analysis: Analysis, names: list[str], rows: Array, chosen: bool
) -> Iterator[tuple[str, Array, bool]]:
    """Yield a label, values with NaN where missing, and whether their mean is a share."""
    source, specs = analysis.cohort.source(), [own.spec for own in analysis.regressions]
    factors = [f for spec in specs for f in spec.formula.factors if f.levels is not None]
    for name in names:
        series = source.require(name).iloc[rows]
        known = ~is_missing(series)
        column, values = clean(series[known]), np.full(len(rows), np.nan)
        sizes = {len(f.levels or []) for f in factors if f.expression.columns == [name]}
        stratifies = any(name in spec.strata.columns for spec in specs)
        numeric = not is_categorical(column) and column.dtype.kind in "fib"
        binary = numeric and across.everywhere(np.isin(column, (0, 1)))
        coded = numeric and not binary and (stratifies or _has_levels(column, sizes))
        if is_categorical(column) or coded:
            codes, levels = encode(column)
            if len(levels) > _MAX_LEVELS and chosen:
                raise ValueError(
                    f"{name!r} has {len(levels):,} levels. Merge them, or leave it out."
                )
            for code, level in enumerate(levels if len(levels) <= _MAX_LEVELS else []):
                values[known] = codes == code
                yield f"{name}[{text(level)}]", values.copy(), True
        elif numeric:
            values[known] = column
            yield name, values, bool(binary)
        elif chosen:
            raise ValueError(
                f"{name!r} holds dates or durations. Make it a number, such as a year."
            )
        if not across.everywhere(known):
            yield f"{name} missing", 1.0 * ~known, True


def _has_levels(column: Array, sizes: set[int]) -> bool:
    if not sizes:
        return False
    return len(across.distinct(pd.unique(column).tolist(), max(sizes)) or []) in sizes


@spread
def weights_balance(analysis: Analysis) -> pd.DataFrame:
    return balance_table(analysis.weight_models, analysis.weights)


@spread
def describe_baseline(
    analysis: Analysis, treatment: str | None, columns: Sequence[str] | None, time: Duration | None
) -> Baseline:
    """Describe everyone, or those at risk at a ``time``, under the weights that they have then."""
    cohort, sample, trial = analysis.cohort, analysis.sample, analysis.protocol is not None
    notes = ["The numbers are of person-trials that follow each arm at first."] * trial
    if time is None:
        rows = ((sample.stop > 0 if trial else cohort.is_lead()) & (sample.weight > 0)).nonzero()[0]
        after = analysis.weights_at(rows, None)
    else:
        refuse_timedelta("time", time, analysis.spec.grid.unit)
        at = positive("time", time)
        interval = analysis.spec.grid.started(np.array([at])) - 1
        rows = (
            (sample.start <= interval) & (interval < sample.stop) & (sample.weight > 0)
        ).nonzero()[0]
        if not across.anywhere(len(rows)):
            raise ValueError(f"Not every arm has someone at risk at time {text(at)}.")
        after = analysis.weights_at(rows, interval)
        who = "person-trials" if trial else "people"
        notes = [f"Values at baseline, of the {who} who are at risk at time {text(at)}."]
    name, codes, arms = _arms(analysis, treatment, rows)
    inside = codes == np.arange(len(arms))[:, None]
    if not across.agreed(inside.any(axis=1), np.logical_or).all():
        raise ValueError(f"Not every arm has someone at risk at time {text(time or 0)}.")
    counts = cohort.counts[rows]
    # Known weights are what is being checked, unless estimated ones come on top of them.
    masses = {"before": inside * (sample.weight[rows] if analysis.weight_models else counts)}
    sizes = {"before": across.total(inside @ counts)}
    if analysis.weight_models or across.anywhere(after != counts):
        total, squares = across.total((inside @ after, inside @ (after**2 / counts)))
        masses["after"], sizes["after"] = inside * after, total**2 / squares
    if analysis.weight_models and cohort.weight_names:
        notes.append(f"Both parts allow for the weights {listing(cohort.weight_names)}.")

    if columns is None:
        used = [n for own in analysis.regressions for n in own.spec.kinds]
        skipped = {name, *(n for model in analysis.weight_models for n in model.treatment)}
        names = [n for n in used if n not in skipped and n in cohort.source().names]
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
    labels, moments, differences = [], [], []
    described = _characteristics(
        analysis, list(dict.fromkeys(names)), cohort.lead_rows()[rows], columns is not None
    )
    for label, values, share in described:
        known = ~np.isnan(values)
        stages, values = np.array([mass[:, known] for mass in masses.values()]), values[known]
        with np.errstate(divide="ignore", invalid="ignore"):
            total, mass = across.total((stages @ values, stages.sum(axis=2)))
            means = total / mass
            squares = across.total((stages * (values - means[..., None]) ** 2).sum(axis=2)) / mass
            spreads = np.sqrt(squares * (size := np.array([*sizes.values()])) / (size - 1))
            # Each arm against every earlier one, beginning with the first.
            smd = np.concatenate(
                [
                    standardised_differences(values[:, None], *stages[[0, -1], a:])
                    for a in range(len(arms) - 1)
                ]
            )
        labels.append(label)
        moments.append([means, spreads * (np.nan if share else 1)])
        differences.append(smd[:, 0, : len(masses)])
    if not labels:
        raise ValueError("The models have no covariates to describe. Name some, with columns=.")
    return _tabulated(name, arms, labels, np.array(moments), np.array(differences), sizes, notes)


def _tabulated(
    name: str,
    arms: list[Hashable],
    labels: list[str],
    moments: Array,
    differences: Array,
    sizes: dict[str, Array],
    notes: list[str],
) -> Baseline:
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
    return Baseline(
        name, arms, means, spreads, differences.transpose(1, 0, 2)[: len(arms) - 1], sizes, notes
    )
