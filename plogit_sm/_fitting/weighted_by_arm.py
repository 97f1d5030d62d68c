"""Sets up the weight models of ``doubly_robust()``, on the rows of an existing fit.

They belong to a second analysis, whose outcome model has only disjoint time within each arm. Its
fit is a weighted Kaplan-Meier estimate, and its weights are those of the AIPW correction.

See "Doubly robust curves" in docs/method.md.
"""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace

from .._data.cohort import Cohort
from .._data.columns.column_types import ColumnType, column_types, conform_table
from .._data.expressions.expression import Expression
from .._data.expressions.namespace import caller_namespace
from .._data.options import OutcomeDefinition
from .._data.source import DataSource, counts_by_column
from .._diagnostics.fit_checks import check_analysis
from .._formulas.learning import RegressionRequest
from .._formulas.model_spec import ModelSpec
from .._formulas.regression import PredictorReader, Predictors
from .._messages.checks import collect_notes
from .._messages.formatting import format_rows
from .._sums import First
from .._types import Namespace
from .._weights.censoring import CensoringBuilder
from .._weights.planning import WeightBuilder
from ..weights import IPCW, IPTW
from .analysis import Analysis
from .analysis_rows import AnalysisRows
from .models import learn_with_weights


def weighted_by_arm(analysis: Analysis, treatment: IPTW, censoring: list[IPCW]) -> Analysis:
    """Return the analysis of the same rows by arm and time alone, with these weights."""
    partitions = analysis.partitions
    arguments = {"treatment": treatment, "censoring": censoring}
    partitions.check_arguments(arguments)
    namespace = partitions.variables(caller_namespace(0), arguments)
    with collect_notes() as notes:
        extended = partitions.map(_read_weight_models, treatment, censoring, namespace)
        sums = extended.sum(_ExtendedCohort.sums)
        cohorts = extended.map(_ExtendedCohort.typed_cohort, sums.column_types)
        request = RegressionRequest(cohorts, sums.predictors.value, _outcome_of(analysis.spec))
        weighted = learn_with_weights(request, sums.builders.value)
    weighted.notes = notes
    return check_analysis(weighted)


def _outcome_of(spec: ModelSpec) -> OutcomeDefinition:
    values = {field.name: getattr(spec, field.name) for field in fields(OutcomeDefinition)}
    return OutcomeDefinition(**values)


@dataclass(frozen=True)
class _ExtendedCohortSums:
    """The models, which every partition reads alike, and the types of everyone's columns."""

    predictors: First[Predictors]
    builders: First[list[WeightBuilder]]
    column_types: dict[str, ColumnType]


@dataclass(frozen=True)
class _ExtendedCohort:
    """One partition's cohort, with the further columns that the weight models read.

    Attributes
    ----------
    cohort : Cohort
    predictors : Predictors
        The right-hand side of the new outcome model: disjoint time, by arm.
    builders : list of WeightBuilder
        The weight models, as read.
    """

    cohort: Cohort
    predictors: Predictors
    builders: list[WeightBuilder]

    def sums(self) -> _ExtendedCohortSums:
        types = column_types(self.cohort.table)
        return _ExtendedCohortSums(First(self.predictors), First(self.builders), types)

    def typed_cohort(self, types: dict[str, ColumnType]) -> Cohort:
        return replace(self.cohort, table=conform_table(self.cohort.table, types))


def _read_weight_models(
    rows: AnalysisRows, treatment: IPTW, censoring: list[IPCW], namespace: Namespace
) -> _ExtendedCohort:
    _check_design(rows)
    _check_weight_options(treatment, censoring)
    spec = rows.spec
    source = rows.cohort.source()
    reader = PredictorReader(source, namespace, Expression.of_column(spec.follow_up), spec.status)
    arm = _treatment_column(treatment, reader, outcome_columns=spec.column_types)
    builders = [request._register(reader) for request in (treatment, *censoring)]
    # Weighting may ignore independent censoring, but a sum of residuals must allow for all of it.
    # So a last model takes whatever censoring is left, by time and arm.
    remaining = CensoringBuilder.register(
        reader,
        "1",
        status=None,
        time_model="disjoint",
        by=arm,
        stabilize=True,
        truncate=None,
        quiet=True,
    )
    builders.append(remaining)
    predictors = reader.predictors(terms=[], time_model="disjoint", by=arm)
    cohort = _with_registered_columns(rows.cohort, source)
    return _ExtendedCohort(cohort, predictors, builders)


def _check_design(rows: AnalysisRows) -> None:
    problem = _unsupported_design(rows)
    if problem is not None:
        raise ValueError(
            "doubly_robust is for a treatment at time 0 and one row per person, but this fit "
            f"{problem}. Use g-computation or weights alone."
        )
    if rows.weight_rows:
        raise ValueError(
            "This fit already has estimated weights. Fit the outcome without them, and give them "
            "to doubly_robust."
        )


def _unsupported_design(rows: AnalysisRows) -> str | None:
    cohort = rows.cohort
    if rows.is_trial:
        return "is a target trial"
    if len(cohort.people) < len(cohort.rows):
        return "has several rows for a person"
    if cohort.follow_up.start.any():
        return "has delayed entry"
    if cohort.interval_weights is not None:
        return "has weights that change by interval"
    return None


def _check_weight_options(treatment: IPTW, censoring: list[IPCW]) -> None:
    if not isinstance(treatment, IPTW) or not all(isinstance(model, IPCW) for model in censoring):
        raise TypeError('doubly_robust takes an IPTW and then an IPCW, as in IPTW("treat ~ age").')
    if treatment.target != "all" or treatment.numerator is not None:
        raise ValueError(
            "doubly_robust takes an IPTW without target or numerator. For another target, give "
            "that IPTW to the model as weights=."
        )
    if any(model.truncate is not None for model in censoring):
        raise ValueError("doubly_robust cannot truncate an IPCW. Shorten follow-up with horizon=.")


def _treatment_column(
    treatment: IPTW, reader: PredictorReader, outcome_columns: Collection[str]
) -> str:
    """Return the column on the left of the treatment model, which the outcome model must use."""
    left, _ = reader.source.register_formula(treatment.formula, reader.namespace)
    code = "".join(left).strip() or "1"
    expression = reader.source.register_expression(code, reader.namespace)
    if not expression.is_bare_column or expression.columns[0] not in outcome_columns:
        raise ValueError(
            f"The left-hand side of {treatment.formula!r} must be the bare name of a column that "
            "the outcome model uses, in its formula or as by=."
        )
    return expression.columns[0]


def _with_registered_columns(cohort: Cohort, source: DataSource) -> Cohort:
    """Add the source's columns to the cohort. No row may be dropped, since the fit used it."""
    incomplete, missing_counts = source.find_incomplete()
    if incomplete.any():
        raise ValueError(
            f"The weights' columns are missing in {format_rows(source.frame.index, incomplete)}; "
            f"by column, {counts_by_column(missing_counts)}. Impute them, or fit the outcome "
            "without those rows."
        )
    existing = cohort.table
    added = source.clean_table(without=existing.columns)
    table = replace(
        existing,
        columns=added.columns | existing.columns,
        text_columns=added.text_columns | existing.text_columns,
        declared_levels=added.declared_levels | existing.declared_levels,
        optional_columns=added.optional_columns | existing.optional_columns,
    )
    return replace(cohort, frame=source.frame, table=table)
