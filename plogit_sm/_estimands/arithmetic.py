"""Combines the estimands of two curves, if they have a joint covariance."""

from dataclasses import astuple
from itertools import zip_longest
from typing import Any

import numpy as np

from .._estimators.interface import Estimator
from .._estimators.queries import QueryRows
from .._inference.estimates import Estimates
from .algebra import CombinedEstimand, Contrast, Estimand, PlanEstimand, RescaledEstimand
from .estimation import FittedEstimand

# An estimand, and the factor and the shift by which it is reported.
_Scaled = tuple[Estimand, float, float]


def same_fit(first: Estimator, second: Estimator) -> bool:
    return all(a is b for a, b in zip_longest(first.identity, second.identity))


def combine_curves(
    contrast: Contrast, *sides: tuple[list[FittedEstimand] | None, Estimates]
) -> tuple[list[FittedEstimand], float, float]:
    """Return the combination for each fit, with the factor and the shift to report it by."""
    (lefts, first), (rights, second) = sides
    if lefts is None or rights is None:
        raise ValueError(
            "A loaded, copied or bootstrapped curve no longer knows its fit, which a joint "
            "covariance needs. Make both curves from the results, and combine them first."
        )
    pairs = list(zip(lefts, rights, strict=False))
    if len(lefts) != len(rights) or not all(same_fit(a.estimator, b.estimator) for a, b in pairs):
        raise ValueError(
            "The curves come from different fits, so their covariance is unknown. Fit one model "
            "to all the people, with by= if need be, and choose groups with subset=."
        )
    made = [
        _simplest(
            contrast,
            (a.estimand, first.factor, first.shift),
            (b.estimand, second.factor, second.shift),
        )
        for a, b in pairs
    ]
    if len({query.external_sample for query in made[0][0].queries} - {None}) > 1:
        raise ValueError(
            "The curves average over different data=, which may share people. Put them in one "
            "frame, and choose from it with subset=."
        )
    return [FittedEstimand(a.estimator, own[0]) for a, own in zip(lefts, made, strict=True)], *made[
        0
    ][1:]


def _simplest(contrast: Contrast, left: _Scaled, right: _Scaled) -> _Scaled:
    """Give equal expressions one form, and so the same limits and the same null."""
    factor = 1.0
    if contrast == "ratio" and not left[2]:
        factor, left = left[1], (left[0], 1, 0)
    if contrast == "ratio" and not right[2]:
        factor, right = factor / right[1], (right[0], 1, 0)
    top, bottom = (own[0] if own[1:] == (1, 0) else RescaledEstimand(*own) for own in (left, right))
    if contrast == "ratio" and isinstance(top, CombinedEstimand) and top.contrast == "difference":
        if _alike(top.right, bottom):
            return CombinedEstimand("ratio", top.left, bottom), factor, -factor
        if _alike(top.left, bottom):
            return CombinedEstimand("ratio", top.right, bottom), -factor, factor
    return CombinedEstimand(contrast, top, bottom), factor, 0


def _alike(first: Estimand, second: Estimand) -> bool:
    if not isinstance(first, PlanEstimand) or not isinstance(second, PlanEstimand):
        return first is second
    return _same_measure(first, second)


def _same_measure(first: PlanEstimand, second: PlanEstimand) -> bool:
    facts = [
        (m.measure, m.cause, m.query.external_sample, m.query.natural_course)
        for m in (first, second)
    ]
    if facts[0] != facts[1]:
        return False
    return not first.query.people.sum(_differ, second.query.people)


def _differ(first: QueryRows, second: QueryRows) -> bool:
    def arrays(people: QueryRows) -> list[Any]:
        design = people.design
        time = () if design.time is None else astuple(design.time)
        return [people.rows, people.weight, design.exog, design.stratum, design.offset, *time]

    return not all(map(np.array_equal, arrays(first), arrays(second)))
