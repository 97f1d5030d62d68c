"""Whom a curve or a prediction is about."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.cleaning import CleanColumn, check_exact_labels, clean_column
from .._data.columns.frames import as_frame
from .._data.columns.table import ColumnTable
from .._data.conditions import SubsetRows, select_rows
from .._data.follow_up.durations import read_durations
from .._data.follow_up.people import People, identify_people
from .._data.known_weights import read_frequencies, read_weights
from .._data.source import DataSource
from .._estimators.queries import ExternalSample
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._inference.influence import Units
from .._likelihood.sample import Design
from .._messages.checks import collect_notes, warn
from .._messages.formatting import format_list, format_rows
from .._types import Data, Namespace, Subset
from ..exceptions import DataWarning


@dataclass
class SelectorRows:
    """The ``values`` of a subset or a rule for the people of ``source``.

    ``known`` holds the model's columns for them, and ``reads`` the columns of an expression.
    """

    values: CleanColumn
    source: DataSource
    model_columns: dict[str, CleanColumn]
    columns_read: list[str] | None = None


@dataclass
class Population:
    """One row per person. ``rows`` places them among the fitted rows, or in another sample.

    ``known`` holds the model's columns and the times of entry. ``history`` holds every row of
    people who have several.
    """

    source: DataSource
    table: ColumnTable
    model_columns: dict[str, CleanColumn]
    weight: Array
    choice: SelectorRows | None
    history: tuple[DataSource, People] | None
    rows: Array
    design: Design | None = None


def fitted_population(prepared: AnalysisRows, subset: Subset, namespace: Namespace) -> Population:
    cohort = prepared.cohort
    spec = prepared.spec
    source = cohort.source()
    weight = cohort.population_weight
    known = {name: cohort.table.columns[name] for name in spec.kinds}
    known |= dict.fromkeys(spec.roles["entry"], cohort.follow_up.entry)
    keep = first = cohort.is_lead()
    history = None if prepared.is_trial or first.all() else (cohort.source(), cohort.people)
    choice = None
    if subset is not None:
        selection = _selection(source, subset, namespace, first)
        keep = first & selection.selected
        choice = SelectorRows(
            keep[first], source.where(first), _rows_of(known, first), selection.columns_read
        )
    rows = keep.nonzero()[0]
    if keep.all():
        return Population(
            source, cohort.table, known, weight, choice, history, rows, prepared.design
        )
    source = source.where(keep)
    known = _rows_of(known, rows)
    table = ColumnTable({name: known[name] for name in spec.kinds}, source.frame.index)
    design = prepared.design.take(rows)
    return Population(source, table, known, weight[rows], choice, history, rows, design)


def _rows_of(columns: dict[str, CleanColumn], rows: Array) -> dict[str, CleanColumn]:
    return {name: column[rows] for name, column in columns.items()}


def _selection(
    source: DataSource, subset: Subset, namespace: Namespace, among: Array | bool
) -> SubsetRows:
    selection = select_rows(source, subset, namespace)
    if (missing := selection.missing & among).any():
        raise ValueError(
            f"subset is missing in {format_rows(source.frame.index, missing)}. Say whether "
            "those rows belong, for example with .fillna(False)."
        )
    return selection


def read_new_data(spec: ModelSpec, data: Any, planned: set[str]) -> DataSource:
    """Register the columns that new rows need, apart from those that every plan sets."""
    names = list(spec.kinds)
    if isinstance(data, np.ndarray | list) and not getattr(np.asarray(data).dtype, "names", None):
        matrix, columns = np.asarray(data), spec.formula.columns
        matrix = matrix.reshape(-1, 1) if len(columns) == 1 and matrix.ndim == 1 else matrix
        if np.atleast_2d(matrix).shape[1:] != (len(columns),):
            raise ValueError(
                f"data must be a data frame, or have the columns {format_list(columns, 12)}."
            )
        data = pd.DataFrame(np.atleast_2d(matrix), columns=columns)
    elif isinstance(data, pd.Series):
        data = data.to_frame() if data.name in names else data.to_frame().T
    frame = as_frame(data)
    source = DataSource(frame.rename(columns={c: str(c) for c in frame.columns if str(c) in names}))
    if not len(source.rows):
        raise ValueError("data has no rows.")
    for name in names:
        if name not in planned:
            source.get_column(name)
            (source.optional_columns if spec.kinds[name].optional else source.required_columns)[
                name
            ] = None
    return source


def table_in_fitted_types(spec: ModelSpec, source: DataSource) -> ColumnTable:
    table = source.clean_table(without=spec.kinds)
    for name in (
        n for n in spec.kinds if n in source.required_columns or n in source.optional_columns
    ):
        table.columns[name] = spec.kinds[name].read(name, source.get_column(name), table.index)
    return table


def new_population(
    spec: ModelSpec, data: Data, subset: Subset, planned: set[str], namespace: Namespace
) -> tuple[Population, ExternalSample, str]:
    """Read an independent sample, with any of the fit's weight, cluster and id columns.

    Also return its units, and the words for it.
    """
    source = read_new_data(spec, data, planned)
    whole = source.where(None)
    roles = {r: [n for n in names if n in source.names] for r, names in spec.roles.items()}
    history = None
    if roles.get("ids"):
        ids = source.get_column(roles["ids"][0])
        check_exact_labels("ids", roles["ids"][0], ids)
        if any(source.get_column(name).hasnans for name in roles["ids"] + roles["entry"]):
            raise ValueError(
                f"data has missing values in {format_list(roles['ids'] + roles['entry'])}."
            )
        if not roles["entry"] and spec.roles["entry"] and ids.duplicated().any():
            raise ValueError(
                f"data has several rows for some {ids.name!r}, but no {spec.roles['entry'][0]!r} "
                "to tell which is first. Add that column, or give one row for each person."
            )
        if roles["entry"]:
            people = identify_people(ids, _entries(source, roles)[roles["entry"][0]], ids.index)
            history, source = (source, people), source.where(people.is_first(len(ids)))
    choice = None
    if subset is not None:
        selection = _selection(source, subset, namespace, True)
        chosen = selection.selected
        complete = ~source.find_incomplete()[0]
        among = source.where(complete)
        known = {**among.clean_table().columns, **_entries(among, roles)}
        choice = SelectorRows(chosen[complete], among, known, selection.columns_read)
        source = source.where(chosen)
        if not len(source.rows):
            raise ValueError("subset selects nobody in data.")
    weights = [*roles.get("weights", []), *roles.get("freq_weights", [])]
    for name in weights:
        source.register_column(name, name)
    for name in roles.get("groups", []):
        source.register_column(name, name, as_labels=True)
    with collect_notes() as notes:
        source.drop_incomplete("drop")
    for note in notes:
        warn(f"In data: {note}", DataWarning)

    table = table_in_fitted_types(spec, source)
    known = {**table.columns, **_entries(source, roles)}
    weight, description = np.ones(len(table)), "an independent sample"
    description += f" with {subset}" if isinstance(subset, str) else ""
    for name in weights:
        weight = weight * read_weights("weights", name, table)
        description += f", weighted by {name}"
    # Units span the whole frame, so that curves for its subsets can be combined.
    units = Units(len(whole.rows))
    for name in roles.get("freq_weights", []):
        read_frequencies(name, table)
        counts = pd.to_numeric(whole.get_column(name), errors="coerce").to_numpy(float, na_value=1)
        units = Units(len(counts), frequency=np.rint(np.nan_to_num(counts, posinf=1)).clip(1))
    for name in roles.get("groups", []):
        if source.get_column(name).nunique() > 1:
            units = Units(units.n_rows, pd.factorize(whole.get_column(name))[0].clip(0))
            description += f", clustered by {name}"
    sample = ExternalSample(units, _digest(spec, whole) + bytes([units.codes is None]))
    return (
        Population(source, table, known, weight, choice, history, source.rows),
        sample,
        description,
    )


def _digest(spec: ModelSpec, source: DataSource) -> bytes:
    digest = hashlib.sha256(pd.util.hash_pandas_object(source.index).to_numpy().tobytes())
    for name in (name for name in spec.kinds if source.names.count(name) == 1):
        digest.update(pd.util.hash_pandas_object(source.get_column(name)).to_numpy().tobytes())
    return digest.digest()


def _entries(source: DataSource, roles: dict[str, list[str]]) -> dict[str, Array]:
    series = [source.get_column(name) for name in roles.get("entry", [])]
    return {
        str(s.name): read_durations(f"entry {s.name!r}", clean_column(s), s.index)
        for s in series
        if len(s) and not s.hasnans
    }
