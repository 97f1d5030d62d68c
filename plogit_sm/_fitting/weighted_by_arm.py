"""Other analyses of a fit's own people: by arm and time alone, with or without new weights."""

from dataclasses import dataclass, fields, replace

from .._data.cohort import Cohort
from .._data.columns.column_types import ColumnType, column_types
from .._data.expressions.expression import Expression
from .._data.expressions.namespace import caller_namespace
from .._data.options import OutcomeDefinition
from .._data.source import counts_by_column
from .._diagnostics.fit_checks import check_analysis, convergence_diagnostics
from .._formulas.learning import RegressionRequest
from .._formulas.regression import PredictorReader, Predictors
from .._likelihood.newton import newton
from .._messages.checks import collect_notes, issue_diagnostics
from .._messages.formatting import format_rows
from .._sums import First
from .._types import Namespace
from .._weights.censoring import CensoringBuilder, read_censoring_terms
from ..weights import IPCW, IPTW
from .analysis import Analysis
from .analysis_rows import AnalysisRows
from .fitted import FittedAnalysis
from .models import WeightBuilders, learn_with_weights, with_column_types
from .report import FitReport


def _refuse_unsuited(prepared: AnalysisRows) -> None:
    cohort = prepared.cohort
    problems = {
        "is a target trial": prepared.is_trial,
        "has several rows for a person": len(cohort.people) < len(cohort.rows),
        "has delayed entry": cohort.follow_up.start.any(),
        "has weights that change by interval": cohort.interval_weights is not None,
    }
    if found := [problem for problem, holds in problems.items() if holds]:
        raise ValueError(
            f"doubly_robust is for a treatment at time 0 and one row a person, but this fit "
            f"{found[0]}. Use g-computation or weights alone."
        )
    if prepared.weight_rows:
        raise ValueError(
            "This fit already has estimated weights. Fit the outcome without them, and give them "
            "to doubly_robust."
        )


def _refuse_options(treatment: IPTW, censoring: list[IPCW]) -> None:
    if not isinstance(treatment, IPTW) or not all(isinstance(own, IPCW) for own in censoring):
        raise TypeError('doubly_robust takes an IPTW and then an IPCW, as in IPTW("treat ~ age").')
    if treatment.target != "all" or treatment.numerator is not None:
        raise ValueError(
            "doubly_robust takes an IPTW without target or numerator. For another target, give "
            "that IPTW to the model as weights=."
        )
    if any(own.truncate is not None for own in censoring):
        raise ValueError("doubly_robust cannot truncate an IPCW. Shorten follow-up with horizon=.")


def weighted_by_arm(analysis: Analysis, treatment: IPTW, censoring: list[IPCW]) -> Analysis:
    """Return weighted Kaplan-Meier for the same rows. Other censoring is by time and arm."""
    parts = analysis.partitions
    requests = {"treatment": treatment, "censoring": censoring}
    parts.check_arguments(requests)
    variables = parts.variables(caller_namespace(0), requests)
    outcome = OutcomeDefinition(
        **{field.name: getattr(analysis.spec, field.name) for field in fields(OutcomeDefinition)}
    )
    with collect_notes() as notes:
        extended = parts.map(_with_weights_columns, treatment, censoring, variables)
        registered, types = extended.sum(_extension_sums)
        predictors, builders = registered.value
        cohorts = extended.map(_typed_cohort, types)
        weighted = learn_with_weights(RegressionRequest(cohorts, predictors, outcome), builders)
    weighted.notes = notes
    return check_analysis(weighted)


@dataclass(frozen=True)
class _Extended:
    """A cohort with the columns that new models need."""

    cohort: Cohort
    predictors: Predictors
    builders: WeightBuilders


def _with_weights_columns(
    prepared: AnalysisRows, treatment: IPTW, censoring: list[IPCW], namespace: Namespace
) -> _Extended:
    _refuse_unsuited(prepared)
    _refuse_options(treatment, censoring)
    spec = prepared.spec
    source = prepared.cohort.source()
    reader = PredictorReader(source, namespace, Expression.of_column(spec.follow_up), spec.status)
    name = "".join(source.register_formula(treatment.formula, namespace)[0]).strip()
    arm = source.register_expression(name or "1", namespace)
    if not arm.is_bare_column or arm.columns[0] not in spec.kinds:
        raise ValueError(
            f"The left of {treatment.formula!r} must be the bare name of a column that the outcome "
            "model uses, in its formula or as by=."
        )
    builders = [(request._label, request._register(reader)) for request in (treatment, *censoring)]
    # Weighting may ignore independent censoring, but a sum of residuals must allow for all of it.
    rest = read_censoring_terms(reader, "1", None, "disjoint", arm.columns[0])
    builders.append(("IPCW", CensoringBuilder(rest, stabilize=True, truncate=None, quiet=True)))
    predictors = reader.predictors([], "disjoint", by=arm.columns[0])
    missing, counts = source.find_incomplete()
    if missing.any():
        raise ValueError(
            f"The weights' columns are missing in {format_rows(source.frame.index, missing)}; by "
            f"column, {counts_by_column(counts)}. Impute them, or fit the outcome without those "
            "rows."
        )
    known = prepared.cohort.table
    new = source.clean_table(without=known.columns)
    table = replace(
        known,
        columns=new.columns | known.columns,
        text_columns=new.text_columns | known.text_columns,
        declared_levels=new.declared_levels | known.declared_levels,
        optional_columns=new.optional_columns | known.optional_columns,
    )
    cohort = replace(prepared.cohort, frame=source.frame, table=table)
    return _Extended(cohort, predictors, WeightBuilders(builders))


def _extension_sums(
    extended: _Extended,
) -> tuple[First[tuple[Predictors, WeightBuilders]], dict[str, ColumnType]]:
    return First((extended.predictors, extended.builders)), column_types(extended.cohort.table)


def _typed_cohort(extended: _Extended, types: dict[str, ColumnType]) -> Cohort:
    return with_column_types(extended.cohort, types)


def fitted_like(fitted: FittedAnalysis, analysis: Analysis) -> FittedAnalysis:
    """Fit another analysis of the same people, with the same clusters."""
    fit = newton(analysis.likelihood)
    report = FitReport.of(
        analysis,
        fit,
        "newton",
        analysis.notes + issue_diagnostics(convergence_diagnostics(analysis.spec, fit)),
    )
    variance = replace(
        fitted.cov_options, cov_type="cluster", use_correction=False, correction_factor=1.0
    )
    return FittedAnalysis.at(fit, analysis, variance, report, fitted.use_t)
