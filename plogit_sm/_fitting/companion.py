"""Other analyses of a fit's own people: by arm and time alone, with or without new weights."""

from dataclasses import fields, replace

from .. import _across as across
from .._data.expressions import Expression, caller_namespace
from .._data.messages import announce, rows_text
from .._data.reading import Outcome
from .._engine.newton import newton
from .._terms.regression import Regression, TermReader
from ..weights import IPCW, IPTW
from .analysis import Analysis, add_weight_models
from .checks import analysis_findings, fit_findings
from .fitted import Fitted
from .report import Report
from .scattered import derived


def _refuse_unsuited(analysis: Analysis) -> None:
    cohort, remedy = analysis.cohort, "Use g-computation or weights alone."
    problems = {
        "is a target trial": analysis.protocol is not None,
        "has several rows for a person": cohort.people.previous is not None
        and across.anywhere(cohort.people.previous >= 0),
        "has delayed entry": across.anywhere(cohort.follow_up.start),
        "has weights that change by interval": cohort.matrix is not None,
    }
    for problem in (name for name, found in problems.items() if found):
        raise ValueError(
            f"doubly_robust is for a treatment at time 0 and one row a person, but this fit "
            f"{problem}. {remedy}"
        )
    if analysis.weight_models:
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


@derived
def weighted_by_arm(analysis: Analysis, treatment: IPTW, censoring: list[IPCW]) -> Analysis:
    """Return weighted Kaplan-Meier for the same rows. Other censoring is by time and arm."""
    _refuse_unsuited(analysis)
    _refuse_options(treatment, censoring)
    spec, source, namespace = analysis.spec, analysis.cohort.source(), caller_namespace(0)
    reader = TermReader(source, namespace, Expression.of_column(spec.follow_up), spec.status)
    name = "".join(source.formula(treatment.formula, namespace)[0]).strip()
    arm = source.expression(name or "1", namespace)
    if not arm.bare or arm.columns[0] not in spec.kinds:
        raise ValueError(
            f"The left of {treatment.formula!r} must be the bare name of a column that the outcome "
            "model uses, in its formula or as by=."
        )
    builders = [(own._label, own._register(reader)) for own in (treatment, *censoring)]
    remainder = IPCW("1", by=arm.columns[0])._register(reader)
    predictors = reader.predictors([], "disjoint", by=arm.columns[0])
    missing, counts = source.incomplete()
    if across.anywhere(missing):
        raise ValueError(
            f"The weights' columns are missing in {rows_text(source.frame.index, missing)}; by "
            f"column, {counts}. Impute them, or fit the outcome without those rows."
        )
    known, table = analysis.cohort.table, source.table(without=analysis.cohort.table.columns)
    table = replace(
        known,
        columns=table.columns | known.columns,
        text=table.text | known.text,
        declared=table.declared | known.declared,
        optional=table.optional | known.optional,
    )
    cohort = replace(analysis.cohort, frame=source.frame, table=table)
    outcome = Outcome(**{field.name: getattr(spec, field.name) for field in fields(Outcome)})
    regression = Regression.learn(predictors, outcome, cohort)
    weighted = Analysis(regression.spec, cohort, regression.design)
    add_weight_models(weighted, builders, weighted.weight_models)
    # Weighting may ignore independent censoring, but a sum of residuals must allow for all of it.
    rest = remainder(
        f"IPCW {len(censoring) + 1}" if censoring else "IPCW", weighted, weighted.weight_models
    )
    weighted.weight_models += [] if isinstance(rest, str) else [rest]
    weighted.notes += announce(analysis_findings(weighted))
    return weighted


@derived
def unweighted(analysis: Analysis) -> Analysis:
    return replace(analysis, weight_models=[], notes=[])


def fitted_like(fitted: Fitted, analysis: Analysis) -> Fitted:
    """Fit another analysis of the same people, with the same clusters."""
    fit = newton(analysis.likelihood)
    report = Report.of(
        analysis, fit, "newton", analysis.notes + announce(fit_findings(analysis.spec, fit))
    )
    variance = replace(fitted.variance, cov_type="cluster", corrected=False, factor=1.0)
    return Fitted.at(fit, analysis, variance, report, fitted.use_t)
