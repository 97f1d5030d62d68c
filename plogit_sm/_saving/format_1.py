"""Reads format 1, a snapshot of the classes of release 0.1.0, by rewriting it as format 2.

The keys in this module are those of the two formats, and never follow the names in the code. What
it does should change only if it misreads a file.

Format 1 recorded no values by which to tell whether a user's function has changed since the fit. So
a model with data tries its functions on those (`disable_changed_functions`), and one without data
compares their bytecode (`_fingerprint`).
"""

import hashlib
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._data.columns.file_quirks import tidy_column
from .._data.expressions.expression import Expression
from .._data.expressions.namespace import UnavailableObject
from .._fitting.analysis import Analysis, AnalysisWithoutData
from .._fitting.analysis_rows import AnalysisRows
from .._formulas.formula import Formula
from .._messages.formatting import decode_bytes
from .codec import Decoder
from .records import Saved

# The kind of estimate that format 2 records for each measure or contrast.
_ESTIMATE_KINDS = {
    "risk": "share",
    "survival": "share",
    "cumulative_hazard": "hazard",
    "rmst": "duration",
    "difference": "linear",
    "ratio": "ratio",
}


class _Format1Decoder(Decoder):
    """A decoder that reads each of the old classes as a dict of its fields.

    Attributes
    ----------
    check_fingerprints : bool
        Whether to refuse a function from a script if its bytecode has changed.
    """

    def __init__(self, check_fingerprints: bool = False) -> None:
        super().__init__()
        self.check_fingerprints = check_fingerprints

    def _decode_tagged(self, tag: str, *parts: Any) -> Any:
        if tag == "record":
            class_name, encoded_fields = parts
            fields = {name: self.decode(value) for name, value in encoded_fields.items()}
            if class_name == "Unavailable":
                return UnavailableObject(fields["description"])
            return fields
        value = super()._decode_tagged(tag, *parts)
        if tag == "function" and self.check_fingerprints:
            _, name, fingerprint = parts
            if fingerprint != _fingerprint(value):
                return UnavailableObject(repr(name))
        return value


def _fingerprint(function: Any) -> str | None:
    """Hash the bytecode of a function that was defined in the main script."""
    if getattr(function, "__module__", None) != "__main__" or not hasattr(function, "__code__"):
        return None
    code = function.__code__
    constants = [
        constant for constant in code.co_consts if not isinstance(constant, types.CodeType)
    ]
    return hashlib.sha256(repr((code.co_code, constants, code.co_names)).encode()).hexdigest()


def from_format_1(kind: str, encoded: Any) -> Saved:
    """Decode an object of this kind, and give it the keys of format 2."""
    saved = _Format1Decoder().decode(encoded)
    if kind == "results":
        return saved | {"variance": saved["inference"]}
    if kind != "model":
        return saved | _curve(saved["values"])
    model = {"formula": saved["formula"], "notes": saved["notes"], "trial": None}
    problem = saved["problem"]
    if problem is None:
        saved = _Format1Decoder(check_fingerprints=True).decode(encoded)
        return model | {
            "terms": _terms(saved["spec"], saved["layout"]),
            "steps": [_steps(group) for group in saved["layout"]["groups"]],
        }
    return model | {
        "outcome": _regression(problem["study"]),
        "weight_models": [_weight_model(weights) for weights in problem["weight_models"]],
    }


def _curve(saved: Saved) -> Saved:
    """Format 1 did not keep the plans' risks behind a contrast, so its band stays Wald's."""
    df = None if saved["df"] is None else np.full(len(saved["times"]), saved["df"])
    return _pick(saved, ["times", "shown", "listed", "whole"]) | {
        "wording": _pick(saved, ["measure", "contrast", "cause", "plans", "levels"]),
        "basis": _pick(saved, ["time_name", "supported", "variance", "notes"]),
        "estimates": {
            "kind": _ESTIMATE_KINDS[saved["contrast"] or saved["measure"]],
            "value": saved["estimate"],
            "cov": saved["cov"],
            "df": df,
        },
        "risks": None,
    }


def _pick(saved: Saved, keys: list[str]) -> Saved:
    return {key: saved[key] for key in keys}


def _bytes_as_text(value: Any) -> Any:
    """Decode the bytes that format 1 kept in levels and in columns."""
    if isinstance(value, pd.Categorical):
        return tidy_column(pd.Series(value)).array
    if type(value) is dict:
        return {key: _bytes_as_text(item) for key, item in value.items()}
    if type(value) is list:
        return [_bytes_as_text(item) for item in value]
    return decode_bytes(value)


def _formula(saved: Saved | None) -> Saved | None:
    if saved is None:
        return None
    new_keys: Saved = {"optional": [], "witness": None}
    factors = [
        _bytes_as_text(factor | factor["expression"]) | new_keys for factor in saved["factors"]
    ]
    return saved | {"factors": factors}


def _terms(spec: Saved, options: Saved) -> Saved:
    new_keys = {"optional": False, "as_typed": False}
    return spec | {
        "link": options["link"],
        "engine": options["engine"],
        "causes": _bytes_as_text(spec["causes"]),
        "covariates": _formula(spec["formula"]),
        "time": spec["time"] | {"formula": _formula(spec["time"]["formula"])},
        "intervals": spec["grid"],
        "strata": _bytes_as_text(spec["strata"]),
        "kinds": {name: _bytes_as_text(kind) | new_keys for name, kind in spec["kinds"].items()},
    }


def _regression(study: Saved) -> Saved:
    cohort = study["cohort"]
    sample = study["sample"]
    return cohort | {
        "weight": sample["weight"],
        "leads": None,
        "owner": None,
        "matrix": None if sample["matrix"] is None else sample["matrix"]["values"],
        "weight_names": study["weight_names"],
        "terms": _terms(study["spec"], sample),
        "cleaned": _bytes_as_text(cohort["table"]),
        "exog": sample["design"]["exog"],
        "time_columns": sample["design"]["time"],
    }


def _weight_model(saved: Saved) -> Saved:
    return saved | {
        "regressions": [_regression(study) for study in saved["studies"]],
        "arms": saved["arms"] or ["uncensored", "censored"],
        "details": {},
    }


def _steps(group: Saved) -> Saved:
    """Convert what a model without data keeps for one level of ``by``."""
    keys = ["code", "intervals", "certain", "absent", "end"]
    return {
        "code": group["code"],
        "strata": [_pick(stratum, keys) for stratum in group["strata"]],
        "aliased": [
            (position, _unscaled_null_vector(group, position, vector))
            for position, vector in group["nulls"]
        ],
    }


def _unscaled_null_vector(group: Saved, position: int, vector: Array) -> Array:
    """Convert a direction that the data cannot determine, from theta to the reported coefficients.

    ``position`` is that of the aliased coefficient. If it is a time term, the vector covers only
    that stratum's time terms. Otherwise it covers the covariates, and then all the time terms.
    """
    n_causes = group["n_causes"]
    constant = group["constant"]  # The time terms' coefficients that add 1 to the linear predictor.
    n_covariate_params = n_causes * len(group["centre"])
    if group["strata"][0]["basis"] is None:
        # Disjoint time terms were not rescaled.
        time_bases = np.eye(1)[None]
    else:
        time_bases = np.array([stratum["basis"] for stratum in group["strata"]])

    if position >= n_covariate_params:
        block = (position - n_covariate_params) // (n_causes * len(constant))
        time_basis = time_bases[min(block, len(time_bases) - 1)]
        return (vector.reshape(n_causes, -1) @ time_basis.T).ravel()

    covariate_basis = group["basis"][1:, 1:]
    beta = vector[:n_covariate_params].reshape(n_causes, -1)
    gamma = vector[n_covariate_params:].reshape(-1, n_causes, len(constant))
    gamma = gamma @ time_bases.transpose(0, 2, 1)
    # Centring the covariates shifted the intercept, which the time terms hold.
    intercept_shift = group["basis"][0, 1:] - group["centre"] @ covariate_basis
    gamma += np.outer(beta @ intercept_shift, constant)
    return np.append(beta @ covariate_basis.T, gamma)


def disable_changed_functions(analysis: Analysis | AnalysisWithoutData) -> None:
    """Mark as unavailable any of the user's functions that no longer gives the saved design."""
    if not isinstance(analysis, Analysis) or analysis.rows_in_memory is None:
        return
    rows = analysis.rows_in_memory
    _disable_if_changed(rows, rows.spec.formula, _gives_same_covariates)
    if rows.spec.time.formula is not None:
        _disable_if_changed(rows, rows.spec.time.formula, _gives_same_time_terms)


def _disable_if_changed(
    rows: AnalysisRows, formula: Formula, is_unchanged: Callable[[AnalysisRows, Expression], bool]
) -> None:
    for factor in formula.factors:
        expression = factor.expression
        try:
            if not expression.user_objects or is_unchanged(rows, expression):
                continue
        except ValueError:
            # The term cannot be evaluated at all, and will say why when it is used.
            continue
        for name in expression.user_objects:
            expression.constants[name] = UnavailableObject(f"{name!r} as it was in the fit")


def _gives_same_covariates(rows: AnalysisRows, expression: Expression) -> bool:
    saved = rows.design.exog
    rebuilt = rows.spec.formula.rebuild(rows.cohort.table, saved, set(expression.columns))
    return _same_values(rebuilt, saved)


def _gives_same_time_terms(rows: AnalysisRows, _: Expression) -> bool:
    rebuilt = rows.spec.time.build(rows.cohort.table, rows.spec.grid)
    return all(
        _same_values(getattr(rebuilt, name), getattr(rows.design.time, name))
        for name in ("tables", "modifiers")
    )


def _same_values(rebuilt: Array, saved: Array) -> bool:
    if rebuilt is saved:
        return True
    return rebuilt.shape == saved.shape and np.allclose(rebuilt, saved, rtol=1e-9, atol=0)
