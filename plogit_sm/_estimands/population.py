"""The people whom a curve is averaged over.

They are either the people of the fit (`fitted_population`), or an independent sample that the user
gave as ``data=`` (`external_population`). A ``subset=`` may narrow either. Predictions read new
rows with the same `read_new_data`.
"""

import hashlib
from dataclasses import dataclass, field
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
from .._estimators.queries import ExternalSample, QueryRows
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.model_spec import ModelSpec
from .._inference.influence import Units
from .._likelihood.sample import Design
from .._messages.checks import collect_notes, warn
from .._messages.formatting import format_list, format_rows
from .._types import Data, Namespace, Subset
from ..exceptions import DataWarning

# For each argument of the fit, such as "weights" or "ids", the columns that it named.
_Roles = dict[str, list[str]]


@dataclass
class SelectorRows:
    """The value for each person of a selector: a subset, a plan's rule or a subgroup column.

    The warnings about a question use it to find what the selector depends on.

    Attributes
    ----------
    values : (people,)
        The selector's value. For a subset, it is whether the person is selected.
    source : DataSource
        The people's rows of the data frame.
    model_columns : dict
        Their values of the outcome model's columns, and their times of entry.
    columns_read : list of str or None
        The columns that the selector names, if it was given as an expression.
    """

    values: CleanColumn
    source: DataSource
    model_columns: dict[str, CleanColumn]
    columns_read: list[str] | None = None


@dataclass(frozen=True)
class PersonHistories:
    """All the rows of data in which a person may have several, and whose each row is."""

    source: DataSource
    people: People


@dataclass
class Population:
    """The people to average over, with one row for each: their first.

    Attributes
    ----------
    source : DataSource
        Their rows of the data frame, with all its columns.
    table : ColumnTable
        Their values of the outcome model's columns, in the fitted types.
    model_columns : dict
        Those columns, and their times of entry.
    weight : (people,)
        Their weights in the average.
    rows : (people,)
        Their positions among the fitted rows, or in the independent sample.
    subset_rows : SelectorRows or None
        If there is a subset, its value for everyone, including those whom it leaves out.
    histories : PersonHistories or None
        Every row of the data, if people may have several.
    design : Design or None
        For people of the fit, their rows as the model coded them.
    external_sample : ExternalSample or None
        For an independent sample, its units.
    description : str or None
        For an independent sample, the words by which the notes name it.
    under_plans : list of QueryRows
        For each plan, the same people with its columns set, coded for the outcome model. It is
        empty until `apply_plans` fills it.
    """

    source: DataSource
    table: ColumnTable
    model_columns: dict[str, CleanColumn]
    weight: Array
    rows: Array
    subset_rows: SelectorRows | None
    histories: PersonHistories | None
    design: Design | None = None
    external_sample: ExternalSample | None = None
    description: str | None = None
    under_plans: list[QueryRows] = field(default_factory=list)


# The people of the fit


def fitted_population(
    analysis_rows: AnalysisRows, subset: Subset, namespace: Namespace
) -> Population:
    """Return the fitted people, or a trial's person-trials, whom a subset selects at baseline."""
    cohort = analysis_rows.cohort
    spec = analysis_rows.spec
    source = cohort.source()
    model_columns = {name: cohort.table.columns[name] for name in spec.column_types}
    model_columns |= dict.fromkeys(spec.roles["entry"], cohort.follow_up.entry)

    is_baseline = cohort.is_lead()
    histories = None
    if not analysis_rows.is_trial and not is_baseline.all():
        histories = PersonHistories(cohort.source(), cohort.people)

    is_kept = is_baseline
    subset_rows = None
    if subset is not None:
        selection = _evaluate_subset(source, subset, namespace, required_in=is_baseline)
        is_kept = is_baseline & selection.selected
        subset_rows = SelectorRows(
            values=is_kept[is_baseline],
            source=source.where(is_baseline),
            model_columns=_take_rows(model_columns, is_baseline),
            columns_read=selection.columns_read,
        )

    rows = np.flatnonzero(is_kept)
    table = cohort.table
    weight = cohort.population_weight
    design = analysis_rows.design
    # The usual population is every row, which needs no copies.
    if not is_kept.all():
        source = source.where(is_kept)
        model_columns = _take_rows(model_columns, rows)
        table = ColumnTable(
            {name: model_columns[name] for name in spec.column_types}, source.frame.index
        )
        weight = weight[rows]
        design = design.take(rows)
    return Population(
        source=source,
        table=table,
        model_columns=model_columns,
        weight=weight,
        rows=rows,
        subset_rows=subset_rows,
        histories=histories,
        design=design,
    )


def _take_rows(columns: dict[str, CleanColumn], rows: Array) -> dict[str, CleanColumn]:
    return {name: column[rows] for name, column in columns.items()}


def _evaluate_subset(
    source: DataSource, subset: Subset, namespace: Namespace, required_in: Array | bool = True
) -> SubsetRows:
    """Evaluate a subset, and refuse it if it is missing in a row that it is ``required_in``."""
    selection = select_rows(source, subset, namespace)
    missing = selection.missing & required_in
    if missing.any():
        raise ValueError(
            f"subset is missing in {format_rows(source.frame.index, missing)}. Say whether "
            "those rows belong, for example with .fillna(False)."
        )
    return selection


# New data


def read_new_data(spec: ModelSpec, data: Any, planned: set[str]) -> DataSource:
    """Read new rows, which must have the model's columns, apart from the ``planned`` ones."""
    frame = _new_data_as_frame(spec, data)
    # The model knows a column that is labelled by a number under that number's text.
    renamed = {label: str(label) for label in frame.columns if str(label) in spec.column_types}
    source = DataSource(frame.rename(columns=renamed))
    if not len(source.rows):
        raise ValueError("data has no rows.")
    for name, column_type in spec.column_types.items():
        if name in planned:
            continue
        # This raises an error if the column is absent.
        source.get_column(name)
        if column_type.optional:
            source.optional_columns[name] = None
        else:
            source.required_columns[name] = None
    return source


def _new_data_as_frame(spec: ModelSpec, data: Any) -> pd.DataFrame:
    if isinstance(data, np.ndarray | list) and not np.asarray(data).dtype.names:
        data = _matrix_as_frame(np.asarray(data), spec.formula.columns)
    elif isinstance(data, pd.Series):
        is_one_column = data.name in list(spec.column_types)
        data = data.to_frame() if is_one_column else data.to_frame().T
    return as_frame(data)


def _matrix_as_frame(matrix: Array, columns: list[str]) -> pd.DataFrame:
    """Label a matrix with the formula's columns. A vector is one row, or else the only column."""
    if matrix.ndim == 1 and len(columns) == 1:
        matrix = matrix.reshape(-1, 1)
    matrix = np.atleast_2d(matrix)
    if matrix.shape[1:] != (len(columns),):
        raise ValueError(
            f"data must be a data frame, or have the columns {format_list(columns, most=12)}."
        )
    return pd.DataFrame(matrix, columns=columns)


def table_in_fitted_types(spec: ModelSpec, source: DataSource) -> ColumnTable:
    """Clean the registered columns of new rows. The model's get the types that they had in it."""
    table = source.clean_table(without=spec.column_types)
    for name, column_type in spec.column_types.items():
        if name in source.required_columns or name in source.optional_columns:
            table.columns[name] = column_type.read(name, source.get_column(name), table.index)
    return table


def external_population(
    spec: ModelSpec, data: Data, *, subset: Subset, planned: set[str], namespace: Namespace
) -> Population:
    """Read an independent sample, using any of the fit's weight, cluster and id columns in it.

    The ``planned`` columns are those that every plan sets, which the sample need not have.
    """
    source = read_new_data(spec, data, planned)
    all_rows = source.where(None)
    roles = {
        role: [name for name in names if name in source.names] for role, names in spec.roles.items()
    }
    histories = _read_histories(spec, source, roles)
    if histories is not None:
        source = source.where(histories.people.is_first(len(source.rows)))

    subset_rows = None
    if subset is not None:
        selection = _evaluate_subset(source, subset, namespace)
        subset_rows = _subset_of_complete_rows(source, selection, roles)
        source = source.where(selection.selected)
        if not len(source.rows):
            raise ValueError("subset selects nobody in data.")

    weight_columns = [*roles.get("weights", []), *roles.get("freq_weights", [])]
    _drop_incomplete_rows(source, weight_columns, roles.get("groups", []))
    table = table_in_fitted_types(spec, source)
    model_columns = {**table.columns, **_entry_times(source, roles)}
    weight = np.ones(len(table))
    for name in weight_columns:
        weight = weight * read_weights("weights", name, table)
    for name in roles.get("freq_weights", []):
        # This raises an error unless they are whole numbers.
        read_frequencies(name, table)

    # A single cluster would leave the sample no variance, so it is ignored.
    cluster_columns = [
        name for name in roles.get("groups", []) if source.get_column(name).nunique() > 1
    ]
    units = _sample_units(all_rows, cluster_columns, roles.get("freq_weights", []))
    return Population(
        source=source,
        table=table,
        model_columns=model_columns,
        weight=weight,
        rows=source.rows,
        subset_rows=subset_rows,
        histories=histories,
        external_sample=ExternalSample(units, _digest(spec, all_rows, units)),
        description=_describe_sample(subset, weight_columns, cluster_columns),
    )


def _read_histories(spec: ModelSpec, source: DataSource, roles: _Roles) -> PersonHistories | None:
    """Group the rows of new data by person, if they have the fit's id and entry columns."""
    if not roles.get("ids"):
        return None
    id_column = roles["ids"][0]
    ids = source.get_column(id_column)
    check_exact_labels("ids", id_column, ids)
    needed = roles["ids"] + roles["entry"]
    if any(source.get_column(name).hasnans for name in needed):
        raise ValueError(f"data has missing values in {format_list(needed)}.")
    if roles["entry"]:
        entry = _entry_times(source, roles)[roles["entry"][0]]
        return PersonHistories(source, identify_people(ids, entry, ids.index))
    if spec.roles["entry"] and ids.duplicated().any():
        raise ValueError(
            f"data has several rows for some {ids.name!r}, but no {spec.roles['entry'][0]!r} "
            "to tell which is first. Add that column, or give one row for each person."
        )
    return None


def _entry_times(source: DataSource, roles: _Roles) -> dict[str, Array]:
    """Return the times of entry under their column's name, if every row has one."""
    times = {}
    for name in roles.get("entry", []):
        series = source.get_column(name)
        if len(series) and not series.hasnans:
            times[name] = read_durations(f"entry {name!r}", clean_column(series), series.index)
    return times


def _subset_of_complete_rows(
    source: DataSource, selection: SubsetRows, roles: _Roles
) -> SelectorRows:
    is_complete = ~source.find_incomplete()[0]
    complete = source.where(is_complete)
    return SelectorRows(
        values=selection.selected[is_complete],
        source=complete,
        model_columns={**complete.clean_table().columns, **_entry_times(complete, roles)},
        columns_read=selection.columns_read,
    )


def _drop_incomplete_rows(
    source: DataSource, weight_columns: list[str], cluster_columns: list[str]
) -> None:
    """Drop, with a warning, the rows that lack a column of the model, a weight or a cluster."""
    for name in weight_columns:
        source.register_column(name, name)
    for name in cluster_columns:
        source.register_column(name, name, as_labels=True)
    with collect_notes() as notes:
        source.drop_incomplete("drop")
    for note in notes:
        warn(f"In data: {note}", DataWarning)


def _sample_units(
    all_rows: DataSource, cluster_columns: list[str], frequency_columns: list[str]
) -> Units:
    """Return the independent units of a sample. Each list has one column or none.

    The units span the whole frame, so that curves for its subsets can be combined. Rows outside
    the population have not been checked and have no influence, so any valid value serves for them.
    """
    n_rows = len(all_rows.rows)
    if cluster_columns:
        codes, _ = pd.factorize(all_rows.get_column(cluster_columns[0]))
        return Units(n_rows, codes.clip(0))
    if frequency_columns:
        column = pd.to_numeric(all_rows.get_column(frequency_columns[0]), errors="coerce")
        counts = np.nan_to_num(column.to_numpy(float, na_value=1), posinf=1)
        return Units(n_rows, frequency=np.rint(counts).clip(1))
    return Units(n_rows)


def _digest(spec: ModelSpec, source: DataSource, units: Units) -> bytes:
    """Hash a sample, so that two curves can tell whether they average over the same one."""
    digest = hashlib.sha256(pd.util.hash_pandas_object(source.index).to_numpy().tobytes())
    for name in spec.column_types:
        if source.names.count(name) == 1:
            digest.update(pd.util.hash_pandas_object(source.get_column(name)).to_numpy().tobytes())
    is_unclustered = units.codes is None
    return digest.digest() + bytes([is_unclustered])


def _describe_sample(subset: Subset, weight_columns: list[str], cluster_columns: list[str]) -> str:
    description = "an independent sample"
    if isinstance(subset, str):
        description += f" with {subset}"
    for name in weight_columns:
        description += f", weighted by {name}"
    for name in cluster_columns:
        description += f", clustered by {name}"
    return description
