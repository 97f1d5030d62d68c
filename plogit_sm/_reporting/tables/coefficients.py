"""What the summary of a fit says; `_output.tables` lays it out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._fitting.fitted import FittedAnalysis
from ..._inference.bands import pointwise_critical_value, two_sided_pvalue
from ..._likelihood.layout import CoefficientLabels
from ..._messages.arguments import check_alpha
from ..._messages.formatting import format_count, format_list, format_value
from ..._trials.weights.adherence import SWITCH

_MAX_TIME_ROWS = 60


@dataclass
class SummaryContents:
    """``blocks`` are tables of coefficients, each with a heading that may be empty."""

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
    check_alpha(alpha)
    spec = fitted.spec
    if not isinstance(yname, str | None):
        raise TypeError("The first argument is yname. For odds ratios, pass exponentiate=True.")
    size, n_covariates = len(fitted.params), fitted.n_covariates
    if show_time is None:
        show_time = not spec.time.disjoint and size - n_covariates <= _MAX_TIME_ROWS
    count = size if show_time else n_covariates
    labels = CoefficientLabels(*(field[:count] for field in fitted.layout.labels))
    index = spec.names(labels)
    if xname is not None:
        if len(xname) not in (n_covariates, size):
            raise ValueError(f"xname must name the {n_covariates} covariates, or all {size} terms.")
        index[: len(xname)] = list(map(str, xname))[:count]
    table = _coefficients(fitted, index, alpha)

    blocks = []
    ratio = "hazard ratio" if spec.link == "cloglog" else "odds ratio"
    for number, cause in enumerate(spec.causes or [None]):
        heading = ""
        if spec.causes is not None:
            events = format_count(fitted.report.events_by_cause[number], "event")
            heading = f"{spec.cause_name} = {format_value(cause)} ({events})"
        own, timed = labels.cause == number, labels.stratum >= 0
        if exponentiate:
            blocks += [
                (heading, _ratios(table[own & ~timed], ratio)),
                (heading, table[own & timed]),
            ]
        else:
            blocks.append((heading, table[own]))
    notes = _notes(fitted, 0 if show_time else size - n_covariates)
    default = "Pooled Logit" if spec.causes is None else "Pooled Multinomial Logit"
    if fitted.analysis.protocol is not None:
        default = f"Target Trial: {default}"
    elif spec.cause_name == SWITCH:
        default = "Treatment Model"
        notes.insert(0, "The events are the periods in which the treatment changes.")
    elif spec.cause_name != "cause":
        default = "Treatment Model"
        notes.insert(0, f"The events are the people above the lowest level of {spec.status}.")
    return SummaryContents(
        title or f"{default} Regression Results",
        _facts(fitted, yname or spec.follow_up),
        [(heading, block) for heading, block in blocks if len(block)],
        notes,
    )


def _coefficients(fitted: FittedAnalysis, index: list[str], alpha: float) -> pd.DataFrame:
    params, se = fitted.params[: len(index)], np.sqrt(fitted.leading_variances(len(index)))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = params / se
    margin, letter = pointwise_critical_value(alpha, fitted.df) * se, "t" if fitted.use_t else "z"
    columns = {
        "coef": params,
        "std err": se,
        letter: statistic,
        f"P>|{letter}|": two_sided_pvalue(statistic, fitted.df),
        f"[{alpha / 2:g}": params - margin,
        f"{1 - alpha / 2:g}]": params + margin,
    }
    return pd.DataFrame(columns, index)


def _ratios(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Leave out the standard error, which belongs to the log scale."""
    table = table.drop(columns="std err").rename(columns={"coef": name})
    with np.errstate(over="ignore"):
        return table.assign(**{c: np.exp(table[c]) for c in (name, *table.columns[-2:])})


def _facts(fitted: FittedAnalysis, yname: str) -> list[tuple[str, str]]:
    """Return the left column of the heading, then the right."""
    spec, report, variance = fitted.spec, fitted.report, fitted.cov_options
    width = "event times" if spec.grid.width is None else format_value(spec.grid.width)
    return [
        ("Dep. Variable:", yname),
        ("Status:", spec.status),
        ("Link:", spec.link),
        ("Time model:", "formula" if len(spec.time.label) > 20 else spec.time.label),
        ("Interval:", width),
        ("Method:", report.method),
        ("Converged:", str(report.convergence == "converged")),
        ("Covariance Type:", variance.cov_type),
        ("No. People:", f"{round(report.n_people):,}"),
        ("No. Events:", f"{round(sum(report.events_by_cause)):,}"),
        ("No. Person-intervals:", f"{report.n_person_intervals:,.0f}"),
        ("No. Parameters:", f"{len(fitted.params):,}"),
        ("No. Iterations:", str(report.iterations)),
        ("Log-Likelihood:", f"{report.llf:.2f}"),
        ("AIC:", f"{fitted.aic:.2f}"),
        ("BIC:", f"{fitted.bic:.2f}"),
    ]


def _notes(fitted: FittedAnalysis, hidden: int) -> list[str]:
    spec, report, variance = fitted.spec, fitted.report, fitted.cov_options
    protocol = fitted.analysis.protocol
    notes = [] if protocol is None else protocol.description[:]
    if hidden:
        kind = "disjoint indicator" if spec.time.disjoint else "term"
        notes.append(f"Time: {format_count(hidden, kind)}, not shown; pass show_time=True.")
    if len(spec.time.label) > 20:
        notes.append(f"Time model: {spec.time.label}")
    if spec.time.knots is not None:
        notes.append(f"Knots for time: {', '.join(f'{knot:g}' for knot in spec.time.knots)}.")
    if spec.strata.by is not None:
        by = spec.strata.by + " and arm" * bool(spec.strata.arm_levels)
        notes.append(f"A separate model for each level of {by}.")
    if spec.strata.strata is not None:
        notes.append(f"A separate time model for each level of {spec.strata.strata}.")
    if spec.offset is not None:
        notes.append(f"Offset: {spec.offset}.")
    if report.weight_names:
        notes.append(f"Weights: {format_list(report.weight_names, 12, quote=False)}.")
    if report.weight_table is not None:
        for name, w in report.weight_table.iterrows():
            spread = f"{name}: mean {w['mean']:.3g}, range {w['min']:.3g} to {w['max']:.3g}"
            size = f", effective size {w['effective_size']:,.0f} of {w['count']:,.0f}"
            notes.append(f"{spread}." if report.arm_size_notes else f"{spread}{size}.")
        notes += report.arm_size_notes
    if variance.cov_type == "nonrobust":
        caveat = ", as if the weights were frequencies" * bool(report.weight_names)
        notes.append(f"Standard errors: model-based{caveat}. Curves use the sandwich.")
    else:
        stacked = ", stacked with the weight models" * (report.weight_table is not None)
        notes += [
            f"Standard errors: {variance.sandwich_text}{stacked}.",
            *variance.few_units_notes,
        ]
        if variance.n_units <= len(fitted.params):
            notes.append(
                f"There are no more {variance.unit_name} than coefficients, so the covariance is "
                "singular and joint tests of many terms are unreliable."
            )
    if fitted.use_t:
        notes.append(f"Tests and limits use t with {fitted.df:,.0f} df.")
    return notes + report.notes
