"""Reads format 2, that of release 0.2.0, by rewriting it as format 3.

This module is frozen: it changes only if it misreads a file.
"""

from typing import Any

import numpy as np

_Saved = dict[str, Any]


def from_format_2(kind: str, saved: _Saved) -> _Saved:
    """Upgrade the keys of an object of this kind."""
    if kind == "results":
        return saved | {"report": saved["report"] | {"arm_sizes": []}}
    if kind in ("curve", "bootstrap", "doses"):
        values = {key: saved[key] for key in ("times", "shown", "listed", "whole", "wording")}
        values["basis"] = saved["basis"] | {"protocol": None}
        values["estimates"] = saved["estimates"] | {"risks": saved["risks"]}
        return saved | {"values": values}
    if kind in ("forest", "subgroups"):
        keys = "label", "cells", "interval", "bold"
        rows = [dict(zip(keys, row, strict=True)) for row in saved["forest"]["rows"]]
        return saved | {"forest": saved["forest"] | {"rows": rows}}
    return _model(saved) if kind == "model" else saved


def _model(saved: _Saved) -> _Saved:
    if (trial := saved["trial"]) is not None:
        # Of a trial's choices, only its strategies can be recovered.
        strategies = [line for line in trial["lines"] if line.startswith("Arm ")]
        saved = saved | {"trial": trial | {"choices": {"strategies": strategies}}}
    if "outcome" not in saved:
        return _in_utc(saved)
    weight_models = [
        model
        | {
            "details": _details(model["details"]),
            "regressions": list(map(_in_utc, model["regressions"])),
        }
        for model in saved["weight_models"]
    ]
    return saved | {"outcome": _in_utc(saved["outcome"]), "weight_models": weight_models}


def _in_utc(saved: _Saved) -> _Saved:
    """Zoned dates were moved to UTC for the fit, so those of new data must be too."""
    kinds = {name: kind | {"in_utc": True} for name, kind in saved["terms"]["kinds"].items()}
    return saved | {"terms": saved["terms"] | {"kinds": kinds}}


def _details(saved: _Saved) -> _Saved:
    """An even grace period was given by its length for each clone, as a fourth mark."""
    details = {key: value for key, value in saved.items() if key not in ("spread", "unmodelled")}
    if "spread" in saved:
        grace = saved["spread"][3]
        lengths = {int(arm): grace[saved["arm"] == arm][0] for arm in np.unique(saved["arm"])}
        details["grace_marks"] = saved["spread"][:3]
        details["start_probabilities"] = {
            arm: np.full(length + 1, 1 / (length + 1)) for arm, length in lengths.items() if length
        }
    return details
