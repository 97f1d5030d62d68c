"""G-computation: the mean of each person's predicted risk.

A person's influence is their own curve's distance from the mean, plus the gradient of the
mean times their influence on the coefficients.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.grid import Grid
from .._engine.arrays import Array
from .._engine.averaging import Curves
from .._engine.likelihood import RowTerms
from .._engine.sample import Sample
from .._engine.warm import WarmStart, refit
from .._fitting.fitted import Fitted
from .._inference.covariance import Sandwich
from .._inference.influence import Stream
from .._inference.separation import DISAGREEMENT
from ..weights._base import Recipe, weigh
from .bootstrap import FailedReplicate
from .estimator import MeanRisk, Query, Resampler
from .prediction import Predictor, explaining, predictors
from .times import involved

# Below this, one minus an interpolated risk has too few digits for its logarithm.
_SMALL_SURVIVAL = 1e-3
# A risk on its way to 0 or 1 is within this of it when a separated fit stops.
_AT_LIMIT = 1e-7
# A term this small in a person's own curve does not show in a variance.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class GComputation:
    fitted: Fitted

    def _fit_for(self, query: Query) -> Fitted:
        return self.fitted.natural if query.natural else self.fitted

    def mean_risk(self, query: Query, times: Array, derive: bool = True) -> MeanRisk:
        fitted = self._fit_for(query)
        first, *others = predictors(fitted)
        with explaining(fitted.spec):
            mean = _mean(first, query, times, fitted.sandwich if derive else None)
            for other in others:
                gap = np.abs(_mean(other, query, times, None).value - mean.value)
                mean.undetermined |= gap > DISAGREEMENT * (times if query.area else 1)
        return mean

    def resampler(self, queries: list[Query]) -> Resampler:
        refits = {}
        for query in queries:
            fitted = self._fit_for(query)
            analysis = fitted.analysis.require("The bootstrap")
            pairs = zip(analysis.weight_models, analysis.weights, strict=True)
            recipes = [model.recipe(analysis.cohort, weights) for model, weights in pairs]
            warm, grid = WarmStart.of(fitted.fit), fitted.spec.grid
            refits[query.natural] = partial(_refitted, analysis.sample, recipes, warm, grid)
        return partial(_resampled, refits)


def _refitted(
    sample: Sample, recipes: list[Recipe], warm: WarmStart | None, grid: Grid, multiplier: Array
) -> Predictor:
    likelihood, weights = weigh(sample, recipes, multiplier)
    fit = refit(likelihood, warm)
    fits = [fit, *(own for each in weights for own in each.fits)]
    if any(own.outcome not in ("converged", "separated") for own in fits):
        raise FailedReplicate("a fit did not converge")
    return Predictor(likelihood.layout, fit.point.theta, grid, fit.outcome == "separated")


def _resampled(
    refits: Mapping[bool, Callable[[Array], Predictor]],
    multiplier: Array,
    queries: list[Query],
    times: Array,
) -> list[MeanRisk]:
    fits = {natural: own(multiplier) for natural, own in refits.items()}
    for query in queries:
        strata = involved(fits[query.natural].layout, query.design, query.weight)
        if not all(stratum.end for stratum in strata):
            raise FailedReplicate("nobody of a stratum was drawn")
    return [_mean(fits[query.natural], query, times, None) for query in queries]


def _mean(predictor: Predictor, query: Query, times: Array, sandwich: Sandwich | None) -> "_Mean":
    mean = _Mean(predictor, query, times, sandwich, complement=False)
    if predictor.separated:
        mean.settle(times if query.area else 1.0)
    elif query.logged and (1 - mean.value[~mean.fixed] < _SMALL_SURVIVAL).any():
        return _Mean(predictor, query, times, sandwich, complement=True)
    return mean


@dataclass
class _Part:
    rows: Array
    curves: Curves
    shared: slice
    shared_gradient: Array
    local: slice
    local_gradient: Array | None


class _Mean:
    """A `MeanRisk`. Without a sandwich it has a value alone."""

    def __init__(
        self,
        predictor: Predictor,
        query: Query,
        times: Array,
        sandwich: Sandwich | None,
        complement: bool,
    ) -> None:
        self.complement, self.sandwich = complement, sandwich
        self.weight = query.weight / query.weight.sum()
        self.value, self.undetermined = np.zeros(len(times)), np.zeros(len(times), dtype=bool)
        self.parts = []
        # From here on, everyone has had an event for certain.
        self.fixed = np.ones(len(times), dtype=bool)
        horizon = int(predictor.grid.completed(times[-1:])[0])
        for target in predictor.targets(query.design, self.weight.nonzero()[0], horizon):
            group, stratum = target.group, target.stratum
            curves = predictor.curves(target, times, query.cause, query.area, complement)
            size = group.local_shape[1]
            n_blocks = 1 if group.smooth else len(target.step)
            local = None if sandwich is None else np.zeros((n_blocks, size, len(times)))
            value, raw = curves.total(self.weight[target.rows], target.columns, local)
            shared = (group.basis[:, 1:].T @ raw).reshape(group.n_shared, len(times))
            middle = target.span.start + group.n_shared
            first = middle + stratum.first_block * size
            spans = slice(target.span.start, middle), slice(first, first + n_blocks * size)
            self.parts.append(_Part(target.rows, curves, spans[0], shared, spans[1], local))
            self.value += value
            certain = np.append(False, np.logical_or.accumulate(target.certain))
            self.fixed &= certain[curves.course.readout.positions]
        self.fixed &= (query.cause is None or predictor.layout.n_causes == 1) and not query.area
        if not query.area and not complement:
            self.value = np.maximum.accumulate(np.clip(self.value, 0, 1))
        self.value[self.fixed] = 0 if complement else 1

    def settle(self, top: Array | float) -> None:
        """Move values that are on their way to a limit onto it."""
        for limit in (0 * top, top):
            near = np.abs(self.value - limit) <= _AT_LIMIT * top
            self.value = np.where(near, limit, self.value)
            self.fixed |= near

    def model_terms(self, scale: Array) -> list[RowTerms]:
        assert self.sandwich is not None
        gradient = np.zeros((self.sandwich.layout.size, len(scale)))
        for part in self.parts:
            assert part.local_gradient is not None
            gradient[part.shared] += part.shared_gradient * scale
            part.local_gradient *= scale
            gradient[part.local] += part.local_gradient.reshape(-1, len(scale))
            # This is the largest array of a curve, and is needed only once.
            part.local_gradient = None
        return self.sandwich.sources(gradient)

    def own_terms(self, scale: Array, rows: Array, stream: Stream) -> list[RowTerms]:
        scale = -scale if self.complement else scale

        def source(part: _Part) -> RowTerms:
            own = rows[part.rows]
            order = stream.ordered(own)
            weight = self.weight[part.rows[order]]
            return own[order], part.curves.reader(order, weight, scale, self.value, _NEGLIGIBLE)

        return [source(part) for part in self.parts]
