"""Reads format 2, that of release 0.2.0, by rewriting it as format 3.

The keys in this module are those of the two formats, and never follow the names in the code. What
it does should change only if it misreads a file.
"""

import numpy as np

from .records import Saved


def from_format_2(kind: str, saved: Saved) -> Saved:
    """Give a decoded object of this kind the keys of format 3."""
    if kind == "model":
        return _model(saved)
    if kind == "results":
        return saved | {"report": saved["report"] | {"arm_sizes": []}}
    if kind in ("curve", "bootstrap", "doses"):
        return saved | {"values": _curve_values(saved)}
    if kind in ("forest", "subgroups"):
        return saved | {"forest": _forest(saved["forest"])}
    return saved


def _curve_values(saved: Saved) -> Saved:
    values = {key: saved[key] for key in ("times", "shown", "listed", "whole", "wording")}
    values["basis"] = saved["basis"] | {"protocol": None, "populations": _populations(saved)}
    values["estimates"] = saved["estimates"] | {"risks": saved["risks"]}
    return values


def _populations(saved: Saved) -> list[str]:
    """Format 2 named a curve's population only in a note."""
    opening = "Averaged over "
    notes = [note for note in saved["basis"]["notes"] if note.startswith(opening)]
    return [note.removeprefix(opening).removesuffix(".") for note in notes]


def _forest(saved: Saved) -> Saved:
    """Format 2 saved each row as a tuple."""
    keys = ("label", "cells", "interval", "bold")
    return saved | {"rows": [dict(zip(keys, row, strict=True)) for row in saved["rows"]]}


def _model(saved: Saved) -> Saved:
    trial = saved["trial"]
    if trial is not None:
        # Format 2 kept a trial's choices only as sentences. Its strategies can be told from those.
        strategies = [line for line in trial["lines"] if line.startswith("Arm ")]
        saved = saved | {"trial": trial | {"choices": {"strategies": strategies}}}
    if "outcome" not in saved:
        return _with_dates_in_utc(saved)
    return saved | {
        "outcome": _with_dates_in_utc(saved["outcome"]),
        "weight_models": [_weight_model(model) for model in saved["weight_models"]],
    }


def _weight_model(saved: Saved) -> Saved:
    return saved | {
        "details": _weight_details(saved["details"]),
        "regressions": [_with_dates_in_utc(regression) for regression in saved["regressions"]],
    }


def _with_dates_in_utc(saved: Saved) -> Saved:
    """Release 0.2.0 converted dates with a time zone to UTC, so new data must be converted too."""
    kinds = {name: kind | {"in_utc": True} for name, kind in saved["terms"]["kinds"].items()}
    return saved | {"terms": saved["terms"] | {"kinds": kinds}}


def _weight_details(saved: Saved) -> Saved:
    """Give each arm with a grace period its probabilities of starting, which were always uniform.

    Format 2 had the length of each clone's grace period instead, as the last row of "spread".
    """
    details = {key: value for key, value in saved.items() if key not in ("spread", "unmodelled")}
    if "spread" not in saved:
        return details
    details["grace_marks"] = saved["spread"][:3]
    grace_lengths = saved["spread"][3]
    details["start_probabilities"] = {}
    for arm in np.unique(saved["arm"]):
        length = grace_lengths[saved["arm"] == arm][0]
        if length:
            details["start_probabilities"][int(arm)] = np.full(length + 1, 1 / (length + 1))
    return details
