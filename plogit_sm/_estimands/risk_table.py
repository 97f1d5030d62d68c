"""The numbers of a journal's table of risks, differences and ratios."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._inference.bands import Scale
from .._inference.estimates import Estimates
from .._messages.formatting import decode_bytes, format_list
from .algebra import CombinedEstimand, Estimand
from .curve_values import EstimateMetadata
from .estimation import estimate_table
from .followers import plan_counts
from .plans import NOT_GIVEN, is_rule
from .questions import Question


def find_reference(plans: list[Any], levels: list[Hashable] | None, reference: Any) -> int | None:
    """Find the reference among the plans; None if it is one more."""
    if reference is NOT_GIVEN:
        return 0
    if reference is None or isinstance(reference, Mapping):
        return next((i for i, plan in enumerate(plans) if _same_plan(plan, reference)), None)
    known = [decode_bytes(level) for level in levels or []]
    if np.ndim(reference) or decode_bytes(reference) not in known:
        options = "a plan" if levels is None else f"one of the levels, {format_list(known, 10)}"
        raise ValueError(f"reference={reference!r} must be {options}.")
    return known.index(decode_bytes(reference))


def _same_plan(first: Any, second: Any) -> bool:
    first, second = first or {}, second or {}
    return (
        isinstance(first, Mapping)
        and first.keys() == second.keys()
        and all(
            a is b or (not is_rule(a) and not is_rule(b) and decode_bytes(a) == decode_bytes(b))
            for a, b in ((first[name], second[name]) for name in first)
        )
    )


def with_limits(
    name: str, estimates: list[Estimates], alpha: float, scale: Scale | None
) -> dict[str, Array]:
    """Return columns, each as times x estimands."""
    lower, upper = np.array([own.interval(alpha, scale) for own in estimates]).transpose(2, 0, 1)
    return {
        name: np.array([own.estimate for own in estimates]),
        f"{name}_se": np.array([own.se for own in estimates]),
        f"{name}_lower": lower,
        f"{name}_upper": upper,
    }


def mean_counts(counts: list[list[dict[str, Array]]]) -> dict[str, Array]:
    """Average tallies over imputed data sets, into columns that are times x plans."""
    return {
        name: np.mean([[own[name] for own in plans] for plans in counts], axis=0).T
        for name in counts[0][0]
    }


def risk_frame(
    questions: list[Question],
    times: Any,
    names: list[Hashable],
    reference: int,
    *,
    alpha: float,
    scale: Scale | None,
    pvalues: bool,
    unit: float,
) -> tuple[pd.DataFrame, EstimateMetadata]:
    def families(question: Question) -> list[list[Estimand]]:
        risks, base = question.estimands, question.estimands[reference]
        others = [risk for risk in risks if risk is not base]
        contrasts: list[list[Estimand]] = [
            [CombinedEstimand(kind, risk, base) for risk in others]
            for kind in ("difference", "ratio")
        ]
        return [[*risks], *(contrasts if others else [])]

    chosen, (risks, *contrasts), basis = estimate_table(
        [(own.estimator, families(own)) for own in questions], times, unit
    )
    columns = mean_counts([plan_counts(question, chosen) for question in questions])
    columns |= with_limits("risk", risks, alpha, None)
    for (name, null), estimates in zip((("difference", 0), ("ratio", 1)), contrasts, strict=False):
        own = with_limits(name, estimates, alpha, scale)
        if pvalues:
            own[f"{name}_pvalue"] = np.array([each.pvalues(scale) for each in estimates])
        for key, values in own.items():
            columns[key] = np.insert(values, reference, null if key == name else np.nan, axis=1)
    plans = pd.Index(names, tupleize_cols=False)
    index = pd.MultiIndex.from_product([chosen, plans], names=["time", "plan"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index), basis


def number_needed_to_treat(frame: pd.DataFrame) -> pd.DataFrame:
    """Invert the difference: positive numbers prevent an event, and negative ones cause one."""
    columns = frame[["difference", "difference_lower", "difference_upper"]]
    inverse = (1 / (0.0 - columns)).where(columns["difference_lower"].notna(), axis=0)
    return inverse.set_axis(["nnt", "nnt_lower", "nnt_upper"], axis=1)


def e_values(frame: pd.DataFrame) -> pd.DataFrame:
    """Give VanderWeele and Ding's E-value, for the ratio and for its limit nearer to 1."""
    nearer = np.minimum(np.maximum(1, frame["ratio_lower"]), frame["ratio_upper"])
    ratios = pd.DataFrame({"e_value": frame["ratio"], "e_value_limit": nearer})
    ratios = ratios.where(frame["ratio_lower"].notna(), axis=0)
    ratios = ratios.where(ratios >= 1, 1 / ratios)
    return ratios + (ratios * (ratios - 1)) ** 0.5
