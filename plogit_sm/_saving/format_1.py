"""Reads format 1, which was a snapshot of the classes of 0.1.0, by rewriting it as format 2.

This module is frozen: it changes only if it misreads a file.
"""

import hashlib
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns.file_quirks import tidy_column
from .._data.expressions.namespace import UnavailableObject
from .._messages.formatting import decode_bytes
from .codec import Decoder

_Saved = dict[str, Any]
_KINDS = {
    "risk": "share",
    "survival": "share",
    "cumulative_hazard": "hazard",
    "rmst": "duration",
    "difference": "linear",
    "ratio": "ratio",
}


class _Format1Decoder(Decoder):
    """Reads each class as a dict of its fields."""

    def __init__(self, by_fingerprint: bool = False) -> None:
        super().__init__()
        self.by_fingerprint = by_fingerprint

    def _untagged(self, tag: str, *parts: Any) -> Any:
        if tag == "record":
            saved = {name: self.decode(item) for name, item in parts[1].items()}
            return UnavailableObject(saved["description"]) if parts[0] == "Unavailable" else saved
        value = super()._untagged(tag, *parts)
        if tag == "function" and self.by_fingerprint and parts[2] != _fingerprint(value):
            return UnavailableObject(repr(parts[1]))
        return value


def _fingerprint(function: Any) -> str | None:
    if getattr(function, "__module__", None) != "__main__" or not hasattr(function, "__code__"):
        return None
    code = function.__code__
    constants = [c for c in code.co_consts if not isinstance(c, types.CodeType)]
    return hashlib.sha256(repr((code.co_code, constants, code.co_names)).encode()).hexdigest()


def read_format_1(state: Any, kind: str, read: Callable[..., _Saved]) -> _Saved:
    """Return the parts of an object of this kind, given the schema's way to ``read`` it."""
    saved = _Format1Decoder().decode(state)
    if kind == "results":
        return read(**saved, variance=saved["inference"])
    if kind != "model":
        return read(**saved | _curve(saved["values"]))
    common = {"formula": saved["formula"], "notes": saved["notes"], "trial": None}
    if saved["problem"] is None:
        # With no data to try a script's function on, its bytecode is all that there is.
        saved = _Format1Decoder(by_fingerprint=True).decode(state)
        steps = list(map(_steps, saved["layout"]["groups"]))
        return read(**common, terms=_terms(saved["spec"], saved["layout"]), steps=steps)
    models = [
        own
        | {
            "regressions": list(map(_regression, own["studies"])),
            "arms": own["arms"] or ["uncensored", "censored"],
            "details": {},
        }
        for own in saved["problem"]["weight_models"]
    ]
    return read(**common, outcome=_regression(saved["problem"]["study"]), weight_models=models)


def _curve(saved: _Saved) -> _Saved:
    """Format 1 kept no risks behind a contrast, which so keeps its Wald band."""

    def pick(keys: str) -> _Saved:
        return {key: saved[key] for key in keys.split()}

    kind, size = _KINDS[saved["contrast"] or saved["measure"]], len(saved["times"])
    df = None if saved["df"] is None else np.full(size, saved["df"])
    return pick("times shown listed whole") | {
        "wording": pick("measure contrast cause plans levels"),
        "basis": pick("time_name supported variance notes"),
        "estimates": {"kind": kind, "value": saved["estimate"], "cov": saved["cov"], "df": df},
        "risks": None,
    }


def _text(value: Any) -> Any:
    """Format 1 kept bytes as bytes, in levels and in columns."""
    if isinstance(value, pd.Categorical):
        return tidy_column(pd.Series(value)).array
    if type(value) is dict:
        return {key: _text(item) for key, item in value.items()}
    return list(map(_text, value)) if type(value) is list else decode_bytes(value)


def _formula(saved: _Saved | None) -> _Saved | None:
    if saved is None:
        return None
    extra: _Saved = {"optional": [], "witness": None}
    return saved | {"factors": [_text(own | own["expression"]) | extra for own in saved["factors"]]}


def _terms(spec: _Saved, options: _Saved) -> _Saved:
    extra = {"optional": False, "as_typed": False}
    return spec | {
        "link": options["link"],
        "engine": options["engine"],
        "causes": _text(spec["causes"]),
        "covariates": _formula(spec["formula"]),
        "time": spec["time"] | {"formula": _formula(spec["time"]["formula"])},
        "intervals": spec["grid"],
        "strata": _text(spec["strata"]),
        "kinds": {name: _text(kind) | extra for name, kind in spec["kinds"].items()},
    }


def _regression(study: _Saved) -> _Saved:
    cohort, sample = study["cohort"], study["sample"]
    return cohort | {
        "weight": sample["weight"],
        "leads": None,
        "owner": None,
        "matrix": sample["matrix"] and sample["matrix"]["values"],
        "weight_names": study["weight_names"],
        "terms": _terms(study["spec"], sample),
        "cleaned": _text(cohort["table"]),
        "exog": sample["design"]["exog"],
        "time_columns": sample["design"]["time"],
    }


def _steps(group: _Saved) -> _Saved:
    """Take the null vectors out of the conditioned coordinates in which they were saved."""
    n_causes, basis, constant = group["n_causes"], group["basis"], group["constant"]
    n_shared, size, strata = (
        n_causes * len(group["centre"]),
        n_causes * len(constant),
        group["strata"],
    )
    bases = np.array([np.eye(1) if own["basis"] is None else own["basis"] for own in strata])
    bases = bases if strata[0]["basis"] is not None else bases[:1]
    moved, aliased = basis[0, 1:] - group["centre"] @ basis[1:, 1:], []
    for position, null in group["nulls"]:
        if position >= n_shared:
            own = bases[min((position - n_shared) // size, len(bases) - 1)]
            aliased.append((position, (null.reshape(n_causes, -1) @ own.T).ravel()))
            continue
        shared = null[:n_shared].reshape(n_causes, -1)
        local = null[n_shared:].reshape(-1, n_causes, len(constant)) @ bases.transpose(0, 2, 1)
        local += np.outer(shared @ moved, constant)
        aliased.append((position, np.append(shared @ basis[1:, 1:].T, local)))
    keys = "code", "intervals", "certain", "absent", "end"
    return {
        "code": group["code"],
        "strata": [{key: own[key] for key in keys} for own in strata],
        "aliased": aliased,
    }
