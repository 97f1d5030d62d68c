"""Adds, subtracts and divides two curves, by combining their estimands.

The curves' numbers alone do not give their covariance with each other. So the combination is a new
estimand, which is estimated afresh from the fit that made both curves.

See "Contrasts and the delta method" in docs/method.md.
"""

from dataclasses import astuple
from itertools import zip_longest
from typing import Any

import numpy as np

from .._estimators.interface import Estimator
from .._estimators.queries import QueryRows
from .._inference.estimates import Estimates
from .algebra import CombinedEstimand, Contrast, Estimand, PlanEstimand, RescaledEstimand


def same_fit(first: Estimator, second: Estimator) -> bool:
    return all(a is b for a, b in zip_longest(first.identity, second.identity))


def combine_curves(
    contrast: Contrast,
    left: tuple[list[Estimand] | None, Estimates],
    right: tuple[list[Estimand] | None, Estimates],
) -> list[RescaledEstimand]:
    """Combine the estimands of two curves, or refuse if their covariance cannot be known.

    Each curve is given as its estimands, or None if it no longer has them, and its estimates,
    which hold any factor and shift that the user has applied to it.

    Return the combination for each fit. Its ``inner`` estimand is the one to estimate. The
    estimates and confidence limits are then to be reported times ``factor``, plus ``shift``.
    """
    left_estimands, left_estimates = left
    right_estimands, right_estimates = right
    if left_estimands is None or right_estimands is None:
        raise ValueError(
            "A loaded, copied or bootstrapped curve no longer knows its fit, which a joint "
            "covariance needs. Make both curves from the results, and combine them first."
        )
    _require_same_fits(left_estimands, right_estimands)
    combinations = [
        _simplified(
            contrast,
            RescaledEstimand(first, left_estimates.factor, left_estimates.shift),
            RescaledEstimand(second, right_estimates.factor, right_estimates.shift),
        )
        for first, second in zip(left_estimands, right_estimands, strict=True)
    ]
    # The combination has the same form for every fit, so the first speaks for all.
    _refuse_different_samples(combinations[0])
    return combinations


def _require_same_fits(left: list[Estimand], right: list[Estimand]) -> None:
    pairs = zip(left, right, strict=False)
    if len(left) != len(right) or not all(same_fit(a.estimator, b.estimator) for a, b in pairs):
        raise ValueError(
            "The curves come from different fits, so their covariance is unknown. Fit one model "
            "to all the people, with by= if need be, and choose groups with subset=."
        )


def _refuse_different_samples(estimand: Estimand) -> None:
    samples = {query.external_sample for query in estimand.queries} - {None}
    if len(samples) > 1:
        raise ValueError(
            "The curves average over different data=, which may share people. Put them in one "
            "frame, and choose from it with subset=."
        )


def _simplified(
    contrast: Contrast, left: RescaledEstimand, right: RescaledEstimand
) -> RescaledEstimand:
    """Combine two estimands, so that equal expressions get the same limits and the same null."""
    if contrast == "ratio":
        return _simplified_ratio(left, right)
    combined = CombinedEstimand(contrast, _unwrapped(left), _unwrapped(right))
    return RescaledEstimand(combined, factor=1.0, shift=0)


def _simplified_ratio(left: RescaledEstimand, right: RescaledEstimand) -> RescaledEstimand:
    """Move constant factors outside a ratio, and write a relative difference as a ratio."""
    factor = 1.0
    numerator: Estimand = left
    if not left.shift:
        factor = left.factor
        numerator = left.inner
    denominator: Estimand = right
    if not right.shift:
        factor = factor / right.factor
        denominator = right.inner

    if isinstance(numerator, CombinedEstimand) and numerator.contrast == "difference":
        if _same_estimand(numerator.right, denominator):
            # (a - b) / b = a / b - 1
            ratio = CombinedEstimand("ratio", numerator.left, denominator)
            return RescaledEstimand(ratio, factor=factor, shift=-factor)
        if _same_estimand(numerator.left, denominator):
            # (a - b) / a = 1 - b / a
            ratio = CombinedEstimand("ratio", numerator.right, denominator)
            return RescaledEstimand(ratio, factor=-factor, shift=factor)
    ratio = CombinedEstimand("ratio", numerator, denominator)
    return RescaledEstimand(ratio, factor=factor, shift=0)


def _unwrapped(estimand: RescaledEstimand) -> Estimand:
    """Drop a rescaling that changes nothing."""
    if estimand.factor == 1 and estimand.shift == 0:
        return estimand.inner
    return estimand


def _same_estimand(first: Estimand, second: Estimand) -> bool:
    """Whether two estimands are equal, even if they come from separate calls."""
    if not isinstance(first, PlanEstimand) or not isinstance(second, PlanEstimand):
        return first is second
    return (
        first.measure == second.measure
        and first.cause_label == second.cause_label
        and first.query.external_sample == second.query.external_sample
        and first.query.needs_fit_without_iptw == second.query.needs_fit_without_iptw
        and not first.query.people.sum(_people_differ, second.query.people)
    )


def _people_differ(first: QueryRows, second: QueryRows) -> bool:
    return not all(map(np.array_equal, _defining_arrays(first), _defining_arrays(second)))


def _defining_arrays(people: QueryRows) -> list[Any]:
    """Return all that decides the mean risk of some people under a plan."""
    design = people.design
    arrays = [people.rows, people.weight, design.exog, design.stratum, design.offset]
    if design.time is not None:
        arrays.extend(astuple(design.time))
    return arrays
