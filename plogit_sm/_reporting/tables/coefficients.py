"""What the summary of a fit says: its title, facts, coefficients and notes.

``summary()`` and ``summary2()`` show the same `SummaryContents`, by the classes in `summaries`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._fitting.fitted import FittedAnalysis
from ..._fitting.report import FitReport
from ..._formulas.model_spec import ModelSpec
from ..._inference.bands import pointwise_critical_value, two_sided_pvalue
from ..._likelihood.layout import CoefficientLabels
from ..._messages.arguments import check_alpha
from ..._messages.formatting import format_count, format_list, format_value
from ..._trials.weights.adherence import SWITCH
from .protocol import protocol_notes

# By default, the time terms are shown only if they are smooth and no more than this many.
_MAX_TIME_ROWS = 60
# A longer time model does not fit among the facts, and goes in a note.
_MAX_TIME_LABEL = 20
_MAX_WEIGHTS_LISTED = 12
# The ``cause_name`` of a model for the outcome. Models for the treatment have others.
_OUTCOME_CAUSE = "cause"


@dataclass
class SummaryContents:
    """The contents of a fit's summary, before they are laid out.

    Attributes
    ----------
    title : str
    facts : list of (str, str)
        Names with their values. The first half go on the left, and the rest on the right.
    blocks : list of (str, DataFrame)
        Tables of coefficients, each with a heading that may be empty.
    notes : list of str
    """

    title: str
    facts: list[tuple[str, str]]
    blocks: list[tuple[str, pd.DataFrame]]
    notes: list[str]


def summary_contents(
    fitted: FittedAnalysis,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    exponentiate: bool,
    show_time: bool | None,
) -> SummaryContents:
    """Gather a fit's summary. The arguments are those of `PooledLogitResults.summary`."""
    check_alpha(alpha)
    if not isinstance(yname, str | None):
        raise TypeError("The first argument is yname. For odds ratios, pass exponentiate=True.")
    n_params = len(fitted.params)
    if show_time is None:
        n_time_terms = n_params - fitted.n_covariates
        show_time = not fitted.spec.time.disjoint and n_time_terms <= _MAX_TIME_ROWS
    # The covariates come first among the coefficients.
    n_shown = n_params if show_time else fitted.n_covariates
    labels = CoefficientLabels(*(field[:n_shown] for field in fitted.layout.labels))
    coefficients = _coefficient_frame(fitted, _row_names(fitted, labels, xname), alpha)
    return SummaryContents(
        title=title or f"{_model_name(fitted)} Regression Results",
        facts=_facts(fitted, yname or fitted.spec.follow_up),
        blocks=_blocks_by_cause(fitted, coefficients, labels, exponentiate),
        notes=[
            *_design_notes(fitted),
            *_term_notes(fitted.spec, n_hidden=n_params - n_shown),
            *_weight_notes(fitted.report),
            *_standard_error_notes(fitted),
            *fitted.report.notes,
        ],
    )


def _row_names(
    fitted: FittedAnalysis, labels: CoefficientLabels, xname: list[str] | None
) -> list[str]:
    names = fitted.spec.coefficient_names(labels)
    if xname is None:
        return names
    n_params = len(fitted.params)
    if len(xname) not in (fitted.n_covariates, n_params):
        raise ValueError(
            f"xname must name the {fitted.n_covariates} covariates, or all {n_params} terms."
        )
    given = [str(name) for name in xname][: len(names)]
    return given + names[len(given) :]


def _coefficient_frame(fitted: FittedAnalysis, names: list[str], alpha: float) -> pd.DataFrame:
    """Give Wald tests and confidence intervals for the first ``len(names)`` coefficients."""
    params = fitted.params[: len(names)]
    se = np.sqrt(fitted.leading_variances(len(names)))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = params / se
    margin = pointwise_critical_value(alpha, fitted.df) * se
    distribution = "t" if fitted.use_t else "z"
    columns = {
        "coef": params,
        "std err": se,
        distribution: statistic,
        f"P>|{distribution}|": two_sided_pvalue(statistic, fitted.df),
        f"[{alpha / 2:g}": params - margin,
        f"{1 - alpha / 2:g}]": params + margin,
    }
    return pd.DataFrame(columns, names)


def _blocks_by_cause(
    fitted: FittedAnalysis,
    coefficients: pd.DataFrame,
    labels: CoefficientLabels,
    exponentiate: bool,
) -> list[tuple[str, pd.DataFrame]]:
    """Split the coefficients by cause. Time terms are never exponentiated, so they may go apart."""
    spec = fitted.spec
    is_time_term = labels.stratum >= 0
    blocks = []
    for number, heading in enumerate(_cause_headings(fitted)):
        of_cause = labels.cause == number
        if exponentiate:
            blocks.append((heading, _exponentiated(coefficients[of_cause & ~is_time_term], spec)))
            blocks.append((heading, coefficients[of_cause & is_time_term]))
        else:
            blocks.append((heading, coefficients[of_cause]))
    return [(heading, block) for heading, block in blocks if len(block)]


def _cause_headings(fitted: FittedAnalysis) -> list[str]:
    spec = fitted.spec
    if spec.causes is None:
        return [""]
    return [
        f"{spec.cause_name} = {format_value(cause)} ({format_count(n_events, 'event')})"
        for cause, n_events in zip(spec.causes, fitted.report.events_by_cause, strict=True)
    ]


def _exponentiated(coefficients: pd.DataFrame, spec: ModelSpec) -> pd.DataFrame:
    """Turn coefficients into ratios. Drop the standard error, which is on the log scale."""
    ratio = "hazard ratio" if spec.link == "cloglog" else "odds ratio"
    table = coefficients.drop(columns="std err").rename(columns={"coef": ratio})
    lower, upper = table.columns[-2:]
    with np.errstate(over="ignore"):
        return table.assign(**{name: np.exp(table[name]) for name in (ratio, lower, upper)})


def _model_name(fitted: FittedAnalysis) -> str:
    name = "Pooled Logit" if fitted.spec.causes is None else "Pooled Multinomial Logit"
    if fitted.analysis.protocol is not None:
        return f"Target Trial: {name}"
    return name if fitted.spec.cause_name == _OUTCOME_CAUSE else "Treatment Model"


def _facts(fitted: FittedAnalysis, yname: str) -> list[tuple[str, str]]:
    spec = fitted.spec
    report = fitted.report
    time_model = "formula" if len(spec.time.label) > _MAX_TIME_LABEL else spec.time.label
    interval = "event times" if spec.grid.width is None else format_value(spec.grid.width)
    left = [
        ("Dep. Variable:", yname),
        ("Status:", spec.status),
        ("Link:", spec.link),
        ("Time model:", time_model),
        ("Interval:", interval),
        ("Method:", report.method),
        ("Converged:", str(report.convergence == "converged")),
        ("Covariance Type:", fitted.cov_options.cov_type),
    ]
    right = [
        ("No. People:", f"{round(report.n_people):,}"),
        ("No. Events:", f"{round(sum(report.events_by_cause)):,}"),
        ("No. Person-intervals:", f"{report.n_person_intervals:,.0f}"),
        ("No. Parameters:", f"{len(fitted.params):,}"),
        ("No. Iterations:", str(report.iterations)),
        ("Log-Likelihood:", f"{report.llf:.2f}"),
        ("AIC:", f"{fitted.aic:.2f}"),
        ("BIC:", f"{fitted.bic:.2f}"),
    ]
    return left + right


def _design_notes(fitted: FittedAnalysis) -> list[str]:
    """Give a target trial's protocol, or say what counts as an event in a treatment model."""
    spec = fitted.spec
    if fitted.analysis.protocol is not None:
        return protocol_notes(fitted.analysis.protocol, spec)
    if spec.cause_name == _OUTCOME_CAUSE:
        return []
    if spec.cause_name == SWITCH:
        return ["The events are the periods in which the treatment changes."]
    return [f"The events are the people above the lowest level of {spec.status}."]


def _term_notes(spec: ModelSpec, n_hidden: int) -> list[str]:
    """Describe the parts of the model that the table of coefficients does not show."""
    notes = []
    if n_hidden:
        noun = "disjoint indicator" if spec.time.disjoint else "term"
        notes.append(f"Time: {format_count(n_hidden, noun)}, not shown; pass show_time=True.")
    if len(spec.time.label) > _MAX_TIME_LABEL:
        notes.append(f"Time model: {spec.time.label}")
    if spec.time.knots is not None:
        knots = ", ".join(f"{knot:g}" for knot in spec.time.knots)
        notes.append(f"Knots for time: {knots}.")
    if spec.strata.by is not None:
        by = f"{spec.strata.by} and arm" if spec.strata.arm_levels else spec.strata.by
        notes.append(f"A separate model for each level of {by}.")
    if spec.strata.strata is not None:
        notes.append(f"A separate time model for each level of {spec.strata.strata}.")
    if spec.offset is not None:
        notes.append(f"Offset: {spec.offset}.")
    return notes


def _weight_notes(report: FitReport) -> list[str]:
    notes = []
    if report.weight_names:
        names = format_list(report.weight_names, _MAX_WEIGHTS_LISTED, quote=False)
        notes.append(f"Weights: {names}.")
    if report.weight_table is None:
        return notes
    for name, row in report.weight_table.iterrows():
        note = f"{name}: mean {row['mean']:.3g}, range {row['min']:.3g} to {row['max']:.3g}"
        # A trial gives its effective sizes by arm instead.
        if not report.arm_size_notes:
            note += f", effective size {row['effective_size']:,.0f} of {row['count']:,.0f}"
        notes.append(f"{note}.")
    return notes + report.arm_size_notes


def _standard_error_notes(fitted: FittedAnalysis) -> list[str]:
    options = fitted.cov_options
    if options.cov_type == "nonrobust":
        caveat = ", as if the weights were frequencies" if fitted.report.weight_names else ""
        notes = [f"Standard errors: model-based{caveat}. Curves use the sandwich."]
    else:
        method = options.sandwich_text
        if fitted.report.weight_table is not None:
            method += ", stacked with the weight models"
        notes = [f"Standard errors: {method}.", *options.few_units_notes]
        if options.n_units <= len(fitted.params):
            notes.append(
                f"There are no more {options.unit_name} than coefficients, so the covariance is "
                "singular and joint tests of many terms are unreliable."
            )
    if fitted.use_t:
        notes.append(f"Tests and limits use t with {fitted.df:,.0f} df.")
    return notes
