"""Checks the user's functions in a model of format 1, against the data that were saved with it."""

from typing import Any

import numpy as np

from .._data.expressions.namespace import UnavailableObject
from .._fitting.analysis_rows import AnalysisRows


def disown_changed_functions(prepared: AnalysisRows) -> None:
    """Format 1 has no witnesses, so try the user's functions on the saved data instead."""
    spec, table, design = prepared.spec, prepared.cohort.table, prepared.design

    def covariates(columns: set[str]) -> list[tuple[Any, Any]]:
        return [(spec.formula.rebuild(table, design.exog, columns), design.exog)]

    def time(_: set[str]) -> list[tuple[Any, Any]]:
        now = spec.time.build(table, spec.grid)
        return [(getattr(now, key), getattr(design.time, key)) for key in ("tables", "modifiers")]

    for formula, pairs in ((spec.formula, covariates), (spec.time.formula, time)):
        factors = [] if formula is None else formula.factors
        for expression in [
            factor.expression for factor in factors if factor.expression.user_objects
        ]:
            try:
                same = all(
                    now is then or (now.shape == then.shape and np.allclose(now, then, 1e-9, 0))
                    for now, then in pairs(set(expression.columns))
                )
            except ValueError:
                continue
            if not same:
                for name in expression.user_objects:
                    expression.constants[name] = UnavailableObject(f"{name!r} as it was in the fit")
