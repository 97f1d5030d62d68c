"""Other analyses of a fit's own people: by arm and time alone, with or without new weights."""

from dataclasses import dataclass, fields, replace

from .._data.cohort import Cohort
from .._data.column_types import ColumnType, column_types
from .._data.expressions import Expression, caller_namespace
from .._data.messages import announce, noting, rows_text
from .._data.reading import Outcome
from .._data.source import counts_by_column
from .._engine.newton import newton
from .._sums import First
from .._terms.learning import ModelRequest
from .._terms.regression import Predictors, TermReader
from .._types import Namespace
from ..weights import IPCW, IPTW
from ..weights._censoring import CensoringBuilder, read_model
from .analysis import Analysis
from .checks import check_analysis, fit_findings
from .fitted import Fitted
from .models import Builders, with_types
from .prepared import Prepared
from .reading import learn_with_weights
from .report import Report


def _refuse_unsuited(prepared: Prepared) -> None:
    cohort = prepared.cohort
    problems = {
        "is a target trial": prepared.is_trial,
        "has several rows for a person": len(cohort.people) < len(cohort.rows),
        "has delayed entry": cohort.follow_up.start.any(),
        "has weights that change by interval": cohort.matrix is not None,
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
    parts = analysis.prepared
    requests = {"treatment": treatment, "censoring": censoring}
    parts.check_arguments(requests)
    variables = parts.variables(caller_namespace(0), requests)
    outcome = Outcome(
        **{field.name: getattr(analysis.spec, field.name) for field in fields(Outcome)}
    )
    with noting() as notes:
        extended = parts.map(_with_weights_columns, treatment, censoring, variables)
        registered, types = extended.sum(_extension_sums)
        predictors, builders = registered.value
        cohorts = extended.map(_typed_cohort, types)
        weighted = learn_with_weights(ModelRequest(cohorts, predictors, outcome), builders)
    weighted.notes = notes
    return check_analysis(weighted)


@dataclass(frozen=True)
class _Extended:
    """A cohort with the columns that new models need."""

    cohort: Cohort
    predictors: Predictors
    builders: Builders


def _with_weights_columns(
    prepared: Prepared, treatment: IPTW, censoring: list[IPCW], namespace: Namespace
) -> _Extended:
    _refuse_unsuited(prepared)
    _refuse_options(treatment, censoring)
    spec = prepared.spec
    source = prepared.cohort.source()
    reader = TermReader(source, namespace, Expression.of_column(spec.follow_up), spec.status)
    name = "".join(source.formula(treatment.formula, namespace)[0]).strip()
    arm = source.expression(name or "1", namespace)
    if not arm.bare or arm.columns[0] not in spec.kinds:
        raise ValueError(
            f"The left of {treatment.formula!r} must be the bare name of a column that the outcome "
            "model uses, in its formula or as by=."
        )
    builders = [(request._label, request._register(reader)) for request in (treatment, *censoring)]
    # Weighting may ignore independent censoring, but a sum of residuals must allow for all of it.
    rest = read_model(reader, "1", None, "disjoint", arm.columns[0])
    builders.append(("IPCW", CensoringBuilder(rest, stabilize=True, truncate=None, quiet=True)))
    predictors = reader.predictors([], "disjoint", by=arm.columns[0])
    missing, counts = source.incomplete()
    if missing.any():
        raise ValueError(
            f"The weights' columns are missing in {rows_text(source.frame.index, missing)}; by "
            f"column, {counts_by_column(counts)}. Impute them, or fit the outcome without those "
            "rows."
        )
    known = prepared.cohort.table
    new = source.table(without=known.columns)
    table = replace(
        known,
        columns=new.columns | known.columns,
        text=new.text | known.text,
        declared=new.declared | known.declared,
        optional=new.optional | known.optional,
    )
    cohort = replace(prepared.cohort, frame=source.frame, table=table)
    return _Extended(cohort, predictors, Builders(builders))


def _extension_sums(
    extended: _Extended,
) -> tuple[First[tuple[Predictors, Builders]], dict[str, ColumnType]]:
    return First((extended.predictors, extended.builders)), column_types(extended.cohort.table)


def _typed_cohort(extended: _Extended, types: dict[str, ColumnType]) -> Cohort:
    return with_types(extended.cohort, types)


def fitted_like(fitted: Fitted, analysis: Analysis) -> Fitted:
    """Fit another analysis of the same people, with the same clusters."""
    fit = newton(analysis.likelihood)
    report = Report.of(
        analysis, fit, "newton", analysis.notes + announce(fit_findings(analysis.spec, fit))
    )
    variance = replace(fitted.variance, cov_type="cluster", corrected=False, factor=1.0)
    return Fitted.at(fit, analysis, variance, report, fitted.use_t)
