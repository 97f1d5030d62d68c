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
        return saved | {"basis": saved["basis"] | {"protocol": None}}
    if kind != "model":
        return saved
    if (trial := saved["trial"]) is not None:
        # Of a trial's choices, only its strategies can be recovered.
        strategies = [line for line in trial["lines"] if line.startswith("Arm ")]
        saved = saved | {"trial": trial | {"choices": {"strategies": strategies}}}
    if "weight_models" in saved:
        models = [
            model | {"details": _details(model["details"])} for model in saved["weight_models"]
        ]
        saved = saved | {"weight_models": models}
    return saved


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
