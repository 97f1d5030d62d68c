"""The numbers of a journal's table of risks, with their differences and ratios.

`estimate_risk_table` estimates them. The number needed to treat and the E-value are computed from
its columns. `_reporting.tables.journal` turns the numbers into a printed table.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._inference.bands import Scale
from .._inference.estimates import Estimates
from .._messages.formatting import decode_bytes, format_list
from .._types import Times
from .algebra import CombinedEstimand, Contrast, Estimand, PlanEstimand
from .curve_values import EstimateMetadata
from .estimation import estimate_table
from .followers import mean_counts, plan_counts
from .plans import NOT_GIVEN, is_rule
from .questions import Question

# The table's contrasts, each with its value in the row of the reference plan.
_NULL_VALUES: dict[Contrast, int] = {"difference": 0, "ratio": 1}


def find_reference(plans: list[Any], levels: list[Hashable] | None, reference: Any) -> int | None:
    """Return the position among the plans of the user's reference, which is a level or a plan.

    Return None if it is a plan that is not among them.
    """
    if reference is NOT_GIVEN:
        return 0
    if reference is None or isinstance(reference, Mapping):
        for position, plan in enumerate(plans):
            if _same_plan(plan, reference):
                return position
        return None
    decoded = [decode_bytes(level) for level in levels or []]
    if np.ndim(reference) or decode_bytes(reference) not in decoded:
        options = (
            "a plan" if levels is None else f"one of the levels, {format_list(decoded, most=10)}"
        )
        raise ValueError(f"reference={reference!r} must be {options}.")
    return decoded.index(decode_bytes(reference))


def _same_plan(plan: Any, reference: Mapping[str, Any] | None) -> bool:
    plan = plan or {}
    reference = reference or {}
    # The plans have not been checked yet.
    if not isinstance(plan, Mapping) or plan.keys() != reference.keys():
        return False
    return all(_same_value(plan[name], reference[name]) for name in plan)


def _same_value(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if is_rule(first) or is_rule(second):
        return False
    return bool(decode_bytes(first) == decode_bytes(second))


@dataclass(frozen=True)
class RiskTableEstimates:
    """Each plan's counts and risk, with its difference from and ratio to the reference plan's.

    Attributes
    ----------
    times : (times,)
    reference : int
        The position of the reference plan.
    counts : dict of (times, plans)
    estimates : dict of list of Estimates
        For "risk", "difference" and "ratio", the plans' estimates at each time. The contrasts lack
        the reference plan, and are absent if it is the only one.
    metadata : EstimateMetadata
    """

    times: Array
    reference: int
    counts: dict[str, Array]
    estimates: dict[str, list[Estimates]]
    metadata: EstimateMetadata

    def frame(
        self,
        names: list[Hashable],
        *,
        alpha: float,
        scale: Scale | None = None,
        pvalues: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the counts and the estimates by time and plan.

        Parameters
        ----------
        names : list
            Each plan's label in the index.
        alpha, scale
            The level of all the confidence intervals, and the scale of the contrasts' intervals.
        pvalues : bool
            Whether to add the contrasts' p-values.
        """
        # Until the end, each column has the shape (times, plans).
        columns = self.counts | _estimate_columns("risk", self.estimates["risk"], alpha, scale=None)
        for contrast, null_value in _NULL_VALUES.items():
            if contrast not in self.estimates:
                continue
            by_time = self.estimates[contrast]
            of_others = _estimate_columns(contrast, by_time, alpha, scale)
            if pvalues:
                of_others[f"{contrast}_pvalue"] = np.array([at.pvalues(scale) for at in by_time])
            for name, values in of_others.items():
                of_reference = null_value if name == contrast else np.nan
                columns[name] = np.insert(values, self.reference, of_reference, axis=1)

        plans = pd.Index(names, tupleize_cols=False)
        index = pd.MultiIndex.from_product([self.times, plans], names=["time", "plan"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def estimate_risk_table(
    questions: list[Question], times: Times, *, reference: int, unit: float
) -> RiskTableEstimates:
    """Answer a question about the risks under some plans, which ``questions`` has for each fit.

    ``times`` and ``unit`` are as in `estimate_table`.
    """
    table = estimate_table(
        [_risks_and_contrasts(question.estimands, reference) for question in questions],
        times,
        unit,
    )
    counts = mean_counts([plan_counts(question, table.times) for question in questions])
    return RiskTableEstimates(table.times, reference, counts, table.estimates, table.metadata)


def _risks_and_contrasts(risks: list[PlanEstimand], reference: int) -> dict[str, list[Estimand]]:
    families: dict[str, list[Estimand]] = {"risk": list(risks)}
    others = [risk for position, risk in enumerate(risks) if position != reference]
    if others:
        for contrast in _NULL_VALUES:
            families[contrast] = [
                CombinedEstimand(contrast, risk, risks[reference]) for risk in others
            ]
    return families


def _estimate_columns(
    name: str, by_time: list[Estimates], alpha: float, scale: Scale | None
) -> dict[str, Array]:
    """Return the estimates, standard errors and confidence limits, each as (times, estimands)."""
    intervals = np.array([estimates.interval(alpha, scale) for estimates in by_time])
    return {
        name: np.array([estimates.estimate for estimates in by_time]),
        f"{name}_se": np.array([estimates.se for estimates in by_time]),
        f"{name}_lower": intervals[..., 0],
        f"{name}_upper": intervals[..., 1],
    }


def number_needed_to_treat(frame: pd.DataFrame) -> pd.DataFrame:
    """Return -1 / RD for the risk difference RD of a risk table's frame, and for its limits.

    A positive number of people must be treated to prevent one event, and a negative one to cause
    one.
    """
    differences = frame[["difference", "difference_lower", "difference_upper"]]
    # Negating would turn a difference of 0 into -0.0, whose inverse is minus infinity.
    inverses = 1 / (0.0 - differences)
    inverses = inverses.where(differences["difference_lower"].notna(), axis=0)
    return inverses.set_axis(["nnt", "nnt_lower", "nnt_upper"], axis=1)


def e_values(frame: pd.DataFrame) -> pd.DataFrame:
    """Return VanderWeele and Ding's E-values for the risk ratio RR of a risk table's frame.

    The E-value is RR + sqrt(RR (RR - 1)), after a ratio below 1 has been inverted. It is given for
    the estimate, and for the point of its confidence interval that is nearest to 1.
    """
    nearest_to_one = np.minimum(np.maximum(1, frame["ratio_lower"]), frame["ratio_upper"])
    ratios = pd.DataFrame({"e_value": frame["ratio"], "e_value_limit": nearest_to_one})
    ratios = ratios.where(frame["ratio_lower"].notna(), axis=0)
    ratios = ratios.where(ratios >= 1, 1 / ratios)
    return ratios + (ratios * (ratios - 1)) ** 0.5
