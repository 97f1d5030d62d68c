"""Format 3: what a saved model, fit or curve holds, and how each is read back.

A file has cleaned columns, options, learnt terms and labelled estimates. Every key that it can
hold is written out here, so the classes are free to change. Once a format is released, any change
of its keys needs a new one, and a reader for the old like `format_2`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.cohort import Cohort
from .._data.columns import Kind, Table
from .._data.expressions import Expression
from .._data.followup import FollowUp, People
from .._data.grid import Grid
from .._engine.layout import Group, Layout, Stratum
from .._engine.sample import Design, TimeTerms
from .._estimands.values import Basis, CurveValues, Wording
from .._fitting.analysis import Analysis, Remains, TrialProtocol
from .._fitting.fitted import Fitted, Kept
from .._fitting.report import Report, Variance
from .._fitting.scattered import Scattered, remains_of
from .._inference.estimates import Estimates
from .._inference.mover import PlanRisks
from .._terms.formula import Factor, Formula, Term
from .._terms.regression import Regression
from .._terms.specification import Specification, Strata
from .._terms.time_models import TimeModel
from ..weights._base import WeightModel

FORMAT = 3
Saved = dict[str, Any]

# Where a key is also the name of an attribute, it is listed here.
_TABLE = "columns index text declared optional"
_EXPRESSION = "code columns constants transforms bare plain optional"
_FACTOR = "levels width rowwise"
_TERM = "name start stop parts"
_TIME = "label names terms table clocks knots"
_GRID = "size limit width points noise"
_STRATA = "by by_levels strata strata_levels cells arm_levels"
_KIND = "dtype levels ordered optional as_typed"
_OPTIONS = "follow_up status causes cause_name roles link engine offset varying"
_DATA = "frame index rows weight frequency sampling matrix weight_names clusters leads owner"
_PEOPLE = "labels codes previous baseline late"
_FOLLOW_UP = "time entry start stop cause"
_TIME_COLUMNS = "tables track pattern modifiers"
_WEIGHT_MODEL = "name formula truncate arms treatment details"
_STEPS = "code intervals certain absent end"
_VARIANCE = "cov_type corrected factor n_units clustered clusters cells"
_REPORT = (
    "method outcome iterations llf people events person_intervals engines weights weight_table "
    "notes arm_sizes"
)
_KEPT = "variances leading equally_good"
_TIMES = "times shown listed whole"
_WORDING = "measure contrast cause plans levels title"
_BASIS = "time_name supported variance notes n_units imputations protocol"
_ESTIMATES = "kind value cov df factor shift"
_RISKS = "means cov span cap cap_per_event slack signs divisors"


def _write(value: object, keys: str) -> Any:
    return None if value is None else {key: getattr(value, key) for key in keys.split()}


def _pick(saved: Saved, keys: str) -> Saved:
    return {key: saved[key] for key in keys.split()}


def _write_formula(formula: Formula | None) -> Saved | None:
    if formula is None:
        return None
    factors = [
        _write(factor, _FACTOR)
        | _write(factor.expression, _EXPRESSION)
        | {"witness": factor.witness and (_write(factor.witness[0], _TABLE), factor.witness[1])}
        for factor in formula.factors
    ]
    terms = [_write(term, _TERM) for term in formula.terms]
    return {"factors": factors, "terms": terms, "names": formula.names}


def _read_formula(saved: Saved) -> Formula:
    factors = [
        Factor(
            Expression(**_pick(own, _EXPRESSION)),
            **_pick(own, _FACTOR),
            witness=own["witness"] and (Table(**own["witness"][0]), own["witness"][1]),
        )
        for own in saved["factors"]
    ]
    return Formula(factors, [Term(**term) for term in saved["terms"]], saved["names"])


def _write_terms(spec: Specification) -> Saved:
    return _write(spec, _OPTIONS) | {
        "covariates": _write_formula(spec.formula),
        "time": _write(spec.time, _TIME) | {"formula": _write_formula(spec.time.formula)},
        "intervals": _write(spec.grid, _GRID),
        "strata": _write(spec.strata, _STRATA),
        "kinds": {name: _write(kind, _KIND) for name, kind in spec.kinds.items()},
    }


def _read_terms(saved: Saved) -> Specification:
    time = saved["time"]
    return Specification(
        **_pick(saved, _OPTIONS),
        formula=_read_formula(saved["covariates"]),
        time=TimeModel(
            **_pick(time, _TIME), formula=time["formula"] and _read_formula(time["formula"])
        ),
        grid=Grid(**saved["intervals"]),
        strata=Strata(**saved["strata"]),
        kinds={name: Kind(**kind) for name, kind in saved["kinds"].items()},
    )


def _write_regression(regression: Regression) -> Saved:
    """The design is kept, since a formula's own functions may be gone when it is read."""
    cohort, design = regression.cohort, regression.design
    return _write(cohort, _DATA) | {
        "terms": _write_terms(regression.spec),
        "cleaned": _write(cohort.table, _TABLE),
        "people": _write(cohort.people, _PEOPLE),
        "follow_up": _write(cohort.follow_up, _FOLLOW_UP),
        "exog": design.exog,
        "time_columns": _write(design.time, _TIME_COLUMNS),
    }


def _read_regression(saved: Saved) -> Regression:
    spec, table = _read_terms(saved["terms"]), Table(**saved["cleaned"])
    people, follow_up = People(**saved["people"]), FollowUp(**saved["follow_up"])
    cohort = Cohort(**_pick(saved, _DATA), table=table, people=people, follow_up=follow_up)
    time = saved["time_columns"] and TimeTerms(**saved["time_columns"])
    return Regression(
        spec, cohort, Design(saved["exog"], spec.strata.codes(table), spec.offsets(table), time)
    )


def _write_steps(layout: Layout) -> list[Saved]:
    """Without data: each level of ``by`` has its strata's steps, and undetermined directions."""
    return [
        {
            "code": group.code,
            "strata": [_write(own, _STEPS) for own in group.strata],
            "aliased": group.unscaled_nulls,
        }
        for group in layout.groups
    ]


def _read_steps(saved: list[Saved], spec: Specification) -> Layout:
    width, n_time, groups = len(spec.formula.names), max(len(spec.time.names), 1), []
    for own in saved:
        strata: list[Stratum] = []
        for steps in own["strata"]:
            first, basis = strata[-1].blocks.stop if strata else 0, np.eye(n_time)
            strata.append(
                Stratum(**steps, first_block=first, basis=None if spec.time.disjoint else basis)
            )
        unscaled = np.zeros(width), np.eye(width + 1), np.zeros(n_time)
        group = Group(own["code"], len(spec.causes or [1]), strata, *unscaled, nulls=own["aliased"])
        group.free = group.present()
        group.free[[position for position, _ in group.nulls]] = False
        groups.append(group)
    return Layout(groups, spec.link, spec.engine)


def _write_model(formula: str | None, analysis: Analysis | Remains) -> Saved:
    if isinstance(analysis, Scattered):
        analysis = remains_of(analysis)
    saved = {
        "formula": formula,
        "notes": analysis.notes,
        "trial": _write(analysis.protocol, "lines flow choices"),
    }
    if isinstance(analysis, Remains):
        return saved | {
            "terms": _write_terms(analysis.spec),
            "steps": _write_steps(analysis.layout),
        }
    weight_models = [
        _write(model, f"kind {_WEIGHT_MODEL}")
        | {"regressions": list(map(_write_regression, model.regressions))}
        for model in analysis.weight_models
    ]
    return saved | {"outcome": _write_regression(analysis), "weight_models": weight_models}


def _read_model(formula: str | None, notes: list[str], trial: Saved | None, **saved: Any) -> Saved:
    protocol = None if trial is None else TrialProtocol(**trial)
    if "outcome" not in saved:
        spec = _read_terms(saved["terms"])
        return {
            "formula": formula,
            "analysis": Remains(spec, _read_steps(saved["steps"], spec), notes, protocol),
        }
    outcome = _read_regression(saved["outcome"])
    weight_models = [
        WeightModel.kinds[own["kind"]](
            **_pick(own, _WEIGHT_MODEL),
            regressions=list(map(_read_regression, own["regressions"])),
        )
        for own in saved["weight_models"]
    ]
    analysis = Analysis(
        outcome.spec, outcome.cohort, outcome.design, weight_models, notes, protocol
    )
    return {"formula": formula, "analysis": analysis}


def _write_results(model: object, fitted: Fitted) -> Saved:
    if isinstance(fitted.analysis, Scattered):
        fitted = fitted.without_data()
    return _write(fitted, "params diverging use_t") | {
        "model": model,
        "names": list(fitted.names),
        "variance": _write(fitted.variance, _VARIANCE),
        "report": _write(fitted.report, _REPORT),
        "kept": _write(fitted.kept, _KEPT),
    }


def _read_results(model: Any, **saved: Any) -> Saved:
    fitted = Fitted(
        model._analysis,
        **_pick(saved, "params diverging use_t"),
        variance=Variance(**saved["variance"]),
        report=Report(**saved["report"]),
        kept=saved["kept"] and Kept(**saved["kept"]),
    )
    return {"model": model, "fitted": fitted}


def _write_curve(values: CurveValues, **others: Any) -> Saved:
    return (
        others
        | _write(values, _TIMES)
        | {
            "wording": _write(values.wording, _WORDING),
            "basis": _write(values.basis, _BASIS),
            "estimates": _write(values.estimates, _ESTIMATES),
            "risks": _write(values.estimates.risks, _RISKS),
        }
    )


def _read_curve(
    wording: Saved, basis: Saved, estimates: Saved, risks: Saved | None, **saved: Any
) -> Saved:
    read = Estimates(**estimates, risks=None if risks is None else PlanRisks(**risks))
    values = CurveValues(Wording(**wording), Basis(**basis), read, **_pick(saved, _TIMES))
    return saved | {"values": values}


class Entry(NamedTuple):
    """The attributes that make up a public object, and how they become a file's keys."""

    parts: tuple[str, ...]
    write: Callable[..., Saved]
    read: Callable[..., Saved]


_TABLE_PARTS = "_title", "_numbers", "_strings", "_footnotes"
SCHEMA = {
    "model": Entry(("formula", "_analysis"), _write_model, _read_model),
    "results": Entry(("model", "_fitted"), _write_results, _read_results),
    "curve": Entry(("_values",), _write_curve, _read_curve),
    "bootstrap": Entry(("_values", "_replicates", "_failures"), _write_curve, _read_curve),
    "doses": Entry(("_values", "_time", "_seen"), _write_curve, _read_curve),
    "table": Entry(_TABLE_PARTS, dict, dict),
    "forest": Entry((*_TABLE_PARTS, "_forest"), dict, dict),
    "robust": Entry(("outcome", "weighted"), dict, dict),
    "subgroups": Entry((*_TABLE_PARTS, "_everyone", "_tests", "_forest"), dict, dict),
    "imputed": Entry(("_fits",), dict, dict),
}
