"""Format 4: the one mapping between the keys of a saved file and the names in the code.

`SCHEMA`, at the end, gives the form of each public class, from the records above it. In each, the
left is a key in the file, and the right is an attribute or a keyword. To rename something in the
code, change only the right. Once a format is released, any change on the left needs a new format,
and a reader for the old one like `format_2`. So does a change to the strings that are saved as
values, such as a link's name or an estimate's kind.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._data.cohort import Cohort
from .._data.columns.column_types import FittedColumnType
from .._data.columns.table import ColumnTable
from .._data.expressions.expression import Expression
from .._data.follow_up.grid import TimeGrid
from .._data.follow_up.people import People
from .._data.follow_up.placement import FollowUp
from .._estimands.curve_values import CurveValues, EstimateMetadata
from .._estimands.labels import EstimandLabels
from .._estimands.risk_table import RiskTableEstimates
from .._fitting.analysis import Analysis, AnalysisWithoutData
from .._fitting.analysis_rows import AnalysisRows
from .._fitting.covariance_options import CovarianceOptions
from .._fitting.fitted import FittedAnalysis, StoredCovariance
from .._fitting.report import FitReport
from .._formulas.factors import Factor
from .._formulas.formula import Formula, Term
from .._formulas.model_spec import ModelSpec
from .._formulas.regression import RegressionRows
from .._formulas.strata import Strata
from .._formulas.time_models import TimeModel
from .._inference.estimates import Estimates
from .._inference.mover import PlanRisks
from .._likelihood.layout import CoefficientGroup, ParameterLayout, Stratum
from .._likelihood.sample import Design, TimeTerms
from .._partitions.collection import InMemory
from .._reporting.plots.forest import ForestPlot, ForestRow
from .._reporting.tables.journal_columns import FIXED_RATIO_NOTE
from .._reporting.tables.printed_table import PrintedTable
from .._trials.trial_protocol import TrialDesign, TrialProtocol, WeightDescription
from .._trials.weights.adherence import AdherenceRows
from .._trials.weights.loss import LossRows
from .._weights.censoring import CensoringRows
from .._weights.models import WeightRows
from .._weights.treatment import TreatmentRows
from ..strategy import Strategy
from .records import ByColumn, Converted, DictRecord, KeyMapping, ListOf, Record, Saved, SavedForm

FORMAT = 4

# What was learnt from the data.

COLUMN_TABLE = Record(
    ColumnTable,
    {
        "columns": "columns",
        "index": "index",
        "text": "text_columns",
        "declared": "declared_levels",
        "optional": "optional_columns",
    },
)
# What rcs and rqs have learnt. Patsy's transforms keep patsy's own names.
SPLINE = DictRecord({"knots": "knots"})
EXPRESSION = Record(
    Expression,
    {
        "code": "code",
        "columns": "columns",
        "constants": "constants",
        "transforms": "transforms",
        "bare": "is_bare_column",
        "plain": "known_rowwise",
        "optional": "optional_columns",
    },
)


def _write_recorded_values(recorded: tuple[ColumnTable, Array] | None) -> Any:
    if recorded is None:
        return None
    table, values = recorded
    return COLUMN_TABLE.write(table), values


def _read_recorded_values(saved: tuple[Saved, Array] | None) -> Any:
    if saved is None:
        return None
    table, values = saved
    return COLUMN_TABLE.read(table), values


# Some rows, and what a user's function gave for them in the fit.
RECORDED_VALUES = Converted(_write_recorded_values, _read_recorded_values)
FACTOR = Record(
    Factor,
    {
        "levels": "levels",
        "width": "width",
        "rowwise": "rowwise",
        "witness": ("recorded_values", RECORDED_VALUES),
    },
)
FACTOR_WITH_EXPRESSION = Converted(
    lambda factor: FACTOR.write(factor) | EXPRESSION.write(factor.expression),
    lambda saved: FACTOR.read(saved, expression=EXPRESSION.read(saved)),
)
TERM = Record(
    Term,
    {
        "name": "name",
        "start": "start",
        "stop": "stop",
        "parts": "subterms",
    },
)
FORMULA = Record(
    Formula,
    {
        "factors": ("factors", ListOf(FACTOR_WITH_EXPRESSION)),
        "terms": ("terms", ListOf(TERM)),
        "names": "names",
    },
)
TIME_MODEL = Record(
    TimeModel,
    {
        "label": "label",
        "names": "names",
        "terms": "terms",
        "table": "basis",
        "clocks": "time_names",
        "knots": "knots",
        "formula": ("formula", FORMULA),
    },
)
GRID = Record(
    TimeGrid,
    {
        "size": "size",
        "limit": "max_time",
        "width": "width",
        "points": "points",
        "noise": "noise",
        "unit": "unit",
    },
)
STRATA = Record(
    Strata,
    {
        "by": "by",
        "by_levels": "by_levels",
        "strata": "strata",
        "strata_levels": "strata_levels",
        "cells": "code_pairs",
        "arm_levels": "arm_levels",
    },
)
COLUMN_TYPE = Record(
    FittedColumnType,
    {
        "dtype": "dtype",
        "levels": "levels",
        "ordered": "ordered",
        "optional": "optional",
        "as_typed": "float32_as_decimals",
        "zone": "zone",
        "in_utc": "in_utc",
    },
)
ROLES = DictRecord(
    {
        "weights": "weights",
        "freq_weights": "freq_weights",
        "groups": "groups",
        "ids": "ids",
        "entry": "entry",
    }
)
MODEL_SPEC = Record(
    ModelSpec,
    {
        "follow_up": "follow_up",
        "status": "status",
        "causes": "causes",
        "cause_name": "cause_name",
        "link": "link",
        "engine": "engine",
        "offset": "offset",
        "varying": "varying_columns",
        "roles": ("roles", ROLES),
        "covariates": ("formula", FORMULA),
        "time": ("time", TIME_MODEL),
        "intervals": ("grid", GRID),
        "strata": ("strata", STRATA),
        "kinds": ("column_types", ByColumn(COLUMN_TYPE)),
    },
)

# The rows of one regression.

PEOPLE = Record(
    People,
    {
        "labels": "labels",
        "codes": "codes",
        "previous": "previous_row",
        "baseline": "first_row",
        "late": "after_horizon",
    },
)
FOLLOW_UP = Record(
    FollowUp,
    {
        "time": "time",
        "entry": "entry",
        "start": "start",
        "stop": "stop",
        "cause": "cause",
    },
)
COHORT = Record(
    Cohort,
    {
        "frame": "frame",
        "index": "index",
        "rows": "rows",
        "weight": "weight",
        "frequency": "frequency",
        "sampling": "sampling_weight",
        "matrix": "interval_weights",
        "weight_names": "weight_names",
        "clusters": "clusters",
        "leads": "trial_lead_rows",
        "owner": "outcome_row",
        "cleaned": ("table", COLUMN_TABLE),
        "people": ("people", PEOPLE),
        "follow_up": ("follow_up", FOLLOW_UP),
    },
)
TIME_TERMS = Record(
    TimeTerms,
    {
        "tables": "tables",
        "track": "interaction",
        "pattern": "pattern",
        "modifiers": "modifiers",
    },
)
# The design is kept, since a formula's own functions may be gone when it is read.
DESIGN = Record(
    Design,
    {
        "exog": "exog",
        "time_columns": ("time", TIME_TERMS),
    },
)


def _write_regression(regression: RegressionRows) -> Saved:
    terms = {"terms": MODEL_SPEC.write(regression.spec)}
    return terms | COHORT.write(regression.cohort) | DESIGN.write(regression.design)


def _read_regression(saved: Saved) -> RegressionRows:
    spec = MODEL_SPEC.read(saved["terms"])
    cohort = COHORT.read(saved)
    stratum = spec.strata.codes(cohort.table)
    design = DESIGN.read(saved, stratum=stratum, offset=spec.offsets(cohort.table))
    return RegressionRows(spec, cohort, design)


REGRESSION = Converted(_write_regression, _read_regression)

# Estimated weights.

WEIGHT_KINDS: dict[str, type[WeightRows]] = {
    "treatment": TreatmentRows,
    "censoring": CensoringRows,
    "adherence": AdherenceRows,
    "loss": LossRows,
}
# The keywords of `TreatmentWeights`, and then those of `CloneWeights`.
WEIGHT_DETAILS = DictRecord(
    {
        "target": "target",
        "slots": "slots",
        "bounds": "person_bounds",
        "origin": "origin",
        "spans": "spans",
        "lag": "lag",
        "arm": "arm",
        "groups": "balance_group",
        "shares": "log_stabiliser",
        "grace_marks": "grace_marks",
        "start_probabilities": "start_probabilities",
        "skipped": "n_unweighted",
    }
)
WEIGHT_MODEL = Record(
    dict,
    {
        "name": "name",
        "formula": "formula",
        "truncate": "truncate",
        "arms": "arms",
        "treatment": "treatment",
    },
)
WEIGHT_ROWS = Record(
    dict,
    {
        "details": ("details", WEIGHT_DETAILS),
        "regressions": ("regressions", ListOf(REGRESSION)),
    },
)


def _write_weight_model(rows: WeightRows) -> Saved:
    (kind,) = (key for key, rows_class in WEIGHT_KINDS.items() if type(rows) is rows_class)
    return {"kind": kind} | WEIGHT_MODEL.write(rows.model) | WEIGHT_ROWS.write(rows)


def _read_weight_model(saved: Saved) -> WeightRows:
    rows_class = WEIGHT_KINDS[saved["kind"]]
    keywords = WEIGHT_ROWS.read(saved)
    specs = [regression.spec for regression in keywords["regressions"]]
    target = keywords.get("details", {}).get("target", "all")
    model = rows_class.describe(**WEIGHT_MODEL.read(saved), specs=specs, target=target)
    return rows_class(model, **keywords)


WEIGHT_MODELS = ListOf(Converted(_write_weight_model, _read_weight_model))

# A model, with its data or without.

TRIAL_CHOICES = DictRecord(
    {
        "strategies": "strategies",
        "eligibility": "eligibility",
        "trials": "trials",
        "period": "period",
        "horizon": "horizon",
        "ties": "ties",
        "weight_baseline": "weight_baseline",
        "prior_treatment": "prior treatment",
        "weight_models": "weight models",
    }
)
STRATEGY = Record(
    Strategy,
    {
        "value": "value",
        "grace": "grace",
        "when": "when",
        "otherwise": "otherwise",
        "sustain": "sustain",
        "excused": "excused",
        "timing": "timing",
    },
)
WEIGHT_DESCRIPTION = Record(
    WeightDescription,
    {
        "name": "name",
        "formula": "formula",
        "time_model": "time_model",
        "for_treatment": "is_for_treatment",
        "stabilised": "is_stabilised",
        "truncate": "truncate",
    },
)
TRIAL_DESIGN = Record(
    TrialDesign,
    {
        "subset": "subset",
        "criteria": "criteria",
        "trials": "trials",
        "starts": "starts",
        "attrition": "attrition",
        "treatment": "treatment",
        "levels": "levels",
        "prior_treatment": "prior_treatment",
        "period": "period",
        "horizon": "horizon",
        "time_unit": "time_unit",
        "time_unit_length": "time_unit_length",
        "confounders": "confounders",
        "sampling_weights": "sampling_weights",
        "weight_baseline": "weight_baseline",
        "strategies": ("strategies", ListOf(STRATEGY)),
        "weights": ("weights", ListOf(WEIGHT_DESCRIPTION)),
    },
)
TRIAL_PROTOCOL = Record(
    TrialProtocol,
    {
        "lines": "description",
        "flow": "flow",
        "choices": ("choices", TRIAL_CHOICES),
        "design": ("design", TRIAL_DESIGN),
    },
)
STRATUM = Record(
    Stratum,
    {
        "code": "code",
        "intervals": "intervals",
        "certain": "certain",
        "absent": "absent",
        "end": "end",
    },
)


def _write_layout(layout: ParameterLayout) -> list[Saved]:
    """For each level of ``by``, keep its strata's steps and its aliased directions."""
    return [
        {
            "code": group.code,
            "strata": ListOf(STRATUM).write(group.strata),
            "aliased": group.unscaled_null_vectors,
        }
        for group in layout.groups
    ]


def _read_layout(saved: list[Saved], spec: ModelSpec) -> ParameterLayout:
    """Rebuild the layout of a model without data. Its theta is neither centred nor scaled."""
    n_covariates = len(spec.formula.names)
    n_time_terms = max(len(spec.time.names), 1)
    time_basis = None if spec.time.disjoint else np.eye(n_time_terms)
    groups = []
    for level in saved:
        strata: list[Stratum] = []
        for steps in level["strata"]:
            first_block = strata[-1].blocks.stop if strata else 0
            strata.append(STRATUM.read(steps, first_block=first_block, basis=time_basis))
        group = CoefficientGroup(
            code=level["code"],
            n_causes=len(spec.causes or [1]),
            strata=strata,
            centre=np.zeros(n_covariates),
            basis=np.eye(n_covariates + 1),
            constant=np.zeros(n_time_terms),
            null_vectors=level["aliased"],
        )
        group.free = group.present()
        group.free[[position for position, _ in group.null_vectors]] = False
        groups.append(group)
    return ParameterLayout(groups, spec.link, spec.engine)


def _write_model(parts: Saved) -> Saved:
    """Write a model with its rows, or without them if they were removed or are on a cluster."""
    analysis = parts["analysis"]
    if isinstance(analysis, Analysis) and analysis.rows_in_memory is None:
        analysis = analysis.without_data()
    saved = {
        "formula": parts["formula"],
        "notes": analysis.notes,
        "trial": TRIAL_PROTOCOL.write(analysis.protocol),
    }
    if isinstance(analysis, AnalysisWithoutData):
        saved["terms"] = MODEL_SPEC.write(analysis.spec)
        saved["steps"] = _write_layout(analysis.layout)
    else:
        saved["outcome"] = REGRESSION.write(analysis.rows_in_memory)
        saved["weight_models"] = WEIGHT_MODELS.write(analysis.rows_in_memory.weight_rows)
    return saved


def _read_model(saved: Saved) -> Saved:
    protocol = TRIAL_PROTOCOL.read(saved["trial"])
    analysis: Analysis | AnalysisWithoutData
    if "outcome" in saved:
        outcome = REGRESSION.read(saved["outcome"])
        weight_rows = WEIGHT_MODELS.read(saved["weight_models"])
        rows = AnalysisRows(outcome.spec, outcome.cohort, outcome.design, weight_rows)
        models = [weights.model for weights in weight_rows]
        analysis = Analysis(InMemory(rows), outcome.spec, models, saved["notes"], protocol)
    else:
        spec = MODEL_SPEC.read(saved["terms"])
        layout = _read_layout(saved["steps"], spec)
        analysis = AnalysisWithoutData(spec, layout, saved["notes"], protocol)
    return {"formula": saved["formula"], "analysis": analysis}


# Curves.

ESTIMAND_LABELS = Record(
    EstimandLabels,
    {
        "measure": "measure",
        "contrast": "contrast",
        "cause": "cause",
        "plans": "plans",
        "levels": "levels",
        "title": "title",
    },
)
ESTIMATE_METADATA = Record(
    EstimateMetadata,
    {
        "time_name": "time_name",
        "supported": "supported_span",
        "variance": "variance_method",
        "notes": "notes",
        "populations": "populations",
        "n_units": "n_units",
        "imputations": "n_imputations",
        "protocol": ("protocol", TRIAL_CHOICES),
    },
)
PLAN_RISKS = Record(
    PlanRisks,
    {
        "means": "means",
        "cov": "cov",
        "span": "upper_bound",
        "cap": "size_cap",
        "cap_per_event": "size_cap_per_event",
        "slack": "extra_margin",
        "signs": "signs",
        "divisors": "divisors",
    },
)
ESTIMATES = Record(
    Estimates,
    {
        "kind": "kind",
        "value": "value",
        "cov": "cov",
        "df": "df",
        "factor": "factor",
        "shift": "shift",
        "risks": ("plan_risks", PLAN_RISKS),
    },
)
CURVE_VALUES = Record(
    CurveValues,
    {
        "times": "times",
        "shown": "curve_rows",
        "listed": "summary_rows",
        "whole": "has_default_times",
        "wording": ("labels", ESTIMAND_LABELS),
        "basis": ("metadata", ESTIMATE_METADATA),
        "estimates": ("estimates", ESTIMATES),
    },
)

# Results.

COVARIANCE_OPTIONS = Record(
    CovarianceOptions,
    {
        "cov_type": "cov_type",
        "corrected": "use_correction",
        "factor": "correction_factor",
        "n_units": "n_units",
        "clustered": "clustered",
        "clusters": "clusters",
        "cells": "n_cells",
    },
)
FIT_REPORT = Record(
    FitReport,
    {
        "method": "method",
        "outcome": "convergence",
        "iterations": "iterations",
        "llf": "llf",
        "people": "n_people",
        "events": "events_by_cause",
        "person_intervals": "n_person_intervals",
        "engines": "engines",
        "weights": "weight_names",
        "weight_table": "weight_table",
        "notes": "notes",
        "arm_sizes": "arm_size_notes",
    },
)
STORED_COVARIANCE = Record(
    StoredCovariance,
    {
        "variances": "variances",
        "leading": "leading_cov",
        "equally_good": "equally_likely_params",
    },
)
RISK_TABLE_COUNTS = DictRecord(
    {
        "people": "people",
        "person_trials": "person_trials",
        "events": "events",
        "distinct_events": "distinct_events",
        "person_time": "person_time",
    }
)
RISKS_AND_CONTRASTS = DictRecord(
    {
        "risk": ("risk", ListOf(ESTIMATES)),
        "difference": ("difference", ListOf(ESTIMATES)),
        "ratio": ("ratio", ListOf(ESTIMATES)),
    }
)
RISK_TABLE_ESTIMATES = Record(
    RiskTableEstimates,
    {
        "times": "times",
        "reference": "reference",
        "counts": ("counts", RISK_TABLE_COUNTS),
        "estimates": ("estimates", RISKS_AND_CONTRASTS),
        "basis": ("metadata", ESTIMATE_METADATA),
    },
)
FITTED = Record(
    FittedAnalysis,
    {
        "params": "params",
        "diverging": "diverging",
        "use_t": "use_t",
        "variance": ("cov_options", COVARIANCE_OPTIONS),
        "report": ("report", FIT_REPORT),
        "kept": ("stored", STORED_COVARIANCE),
        "effect": ("trial_effect", ListOf(RISK_TABLE_ESTIMATES)),
    },
)


def _write_results(parts: Saved) -> Saved:
    fitted = parts["fitted"]
    if isinstance(fitted.analysis, Analysis) and fitted.analysis.rows_in_memory is None:
        fitted = fitted.without_data()
    return {"model": parts["model"], "names": list(fitted.names)} | FITTED.write(fitted)


def _read_results(saved: Saved) -> Saved:
    model = saved["model"]
    return {"model": model, "fitted": FITTED.read(saved, analysis=model._analysis)}


# Tables.

FOREST_ROW = Record(
    ForestRow,
    {
        "label": "label",
        "cells": "cells",
        "interval": "interval",
        "bold": "bold",
    },
)


def _forest_plot(rows: list[ForestRow], **fields: Any) -> ForestPlot:
    """A file has no key for the plot's footnote, and records it only by the asterisks."""
    has_asterisk = any(row.cells[-1].endswith("*") for row in rows)
    return ForestPlot(rows=rows, footnote=FIXED_RATIO_NOTE if has_asterisk else "", **fields)


FOREST = Record(
    _forest_plot,
    {
        "header": "header",
        "label": "axis_label",
        "sides": "plans",
        "ratio": "is_ratio",
        "rows": ("rows", ListOf(FOREST_ROW)),
    },
)
# A `PrintedTable` is saved as its title and its text, beside the other parts of its public table.
TABLE_TEXT = Record(
    PrintedTable.from_text_frame, {"title": "title", "strings": "text_frame", "prose": "has_prose"}
)
JOURNAL_TABLE = DictRecord({"numbers": "numbers", "footnotes": "footnotes"})
FOREST_TABLE = DictRecord({**JOURNAL_TABLE.keys, "forest": ("forest", FOREST)})
SUBGROUPS = DictRecord({**FOREST_TABLE.keys, "everyone": "overall", "tests": "heterogeneity"})

# The public classes.


class SavedObject(NamedTuple):
    """How the objects of one public class are saved.

    Attributes
    ----------
    parts : tuple of str
        The attributes that make up an object.
    form : SavedForm
        It takes those as a dict, by their names without any leading underscore.
    """

    parts: tuple[str, ...]
    form: SavedForm


def _with_private_parts(keys: KeyMapping) -> SavedObject:
    form = DictRecord(keys)
    return SavedObject(tuple(f"_{name}" for name in form.attributes), form)


def _with_printed_table(other_parts: DictRecord) -> SavedObject:
    def write(parts: Saved) -> Saved:
        others = {name: parts[name] for name in other_parts.attributes}
        return TABLE_TEXT.write(parts["table"]) | other_parts.write(others)

    def read(saved: Saved) -> Saved:
        return {"table": TABLE_TEXT.read(saved)} | other_parts.read(saved)

    names = ["table", *other_parts.attributes]
    return SavedObject(tuple(f"_{name}" for name in names), Converted(write, read))


_CURVE: KeyMapping = {"values": ("values", CURVE_VALUES)}
SCHEMA = {
    "model": SavedObject(("formula", "_analysis"), Converted(_write_model, _read_model)),
    "results": SavedObject(("model", "_fitted"), Converted(_write_results, _read_results)),
    "robust": SavedObject(
        ("outcome", "weighted"), DictRecord({"outcome": "outcome", "weighted": "weighted"})
    ),
    "imputed": _with_private_parts({"fits": "fits"}),
    "curve": _with_private_parts(_CURVE),
    "bootstrap": _with_private_parts(
        {**_CURVE, "replicates": "replicates", "failures": "failures"}
    ),
    "doses": _with_private_parts({**_CURVE, "time": "time", "seen": "seen"}),
    "table": _with_printed_table(JOURNAL_TABLE),
    "forest": _with_printed_table(FOREST_TABLE),
    "subgroups": _with_printed_table(SUBGROUPS),
}
