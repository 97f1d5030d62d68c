"""G-computation: curves averaged over a population, with their stacked-sandwich covariance.

A person's influence is their own curve's distance from the mean, plus the gradient of the
mean times their influence on the coefficients. Contrasts only scale and add such terms.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._engine.arrays import Array
from .._engine.averaging import Curves
from .._engine.likelihood import Source
from .._engine.sample import Design
from .covariance import Sandwich
from .influence import Stream, Units
from .prediction import Predictor
from .separation import DISAGREEMENT

Measure = Literal["risk", "survival", "cumulative_hazard", "rmst"]
Contrast = Literal["difference", "ratio"]

# Below this, one minus an interpolated risk has too few digits for its logarithm.
_SMALL_SURVIVAL = 1e-3
# A risk on its way to 0 or 1 is within this of it when a separated fit stops.
_AT_LIMIT = 1e-7


@dataclass(frozen=True)
class Estimand:
    """With a ``cause``, "rmst" is the time lost to that cause."""

    measure: Measure
    contrast: Contrast | None = None
    cause: int | None = None


@dataclass(frozen=True)
class Question:
    """An estimand for a population under one or two plans, each coded as a design.

    The population is ``rows`` of the fit, or an independent sample with its own ``units``.
    A plan that is ``natural`` needs the fit without treatment weights.
    """

    estimand: Estimand
    times: Array
    designs: list[Design]
    weight: Array
    rows: Array | None
    units: Units | None
    natural: list[bool]


@dataclass
class _Part:
    rows: Array
    curves: Curves
    shared: slice
    shared_gradient: Array
    local: slice
    local_gradient: Array | None


class _Mean:
    """The mean risk under one plan, its area, or with ``complement`` its survival."""

    def __init__(
        self,
        predictor: Predictor,
        question: Question,
        design: Design,
        derive: bool,
        complement: bool,
    ) -> None:
        times, estimand = question.times, question.estimand
        self.complement = complement
        self.weight = question.weight / question.weight.sum()
        self.value = np.zeros(len(times))
        self.parts = []
        # From here on, everyone has had an event for certain.
        self.ended = np.ones(len(times), dtype=bool)
        horizon = int(predictor.grid.completed(times[-1:])[0])
        for target in predictor.targets(design, self.weight.nonzero()[0], horizon):
            group, stratum = target.group, target.stratum
            area = estimand.measure == "rmst"
            curves = predictor.curves(target, times, estimand.cause, area, complement)
            size = group.local_shape[1]
            n_blocks = 1 if group.smooth else len(target.step)
            local = np.zeros((n_blocks, size, len(times))) if derive else None
            value, raw = curves.total(self.weight[target.rows], target.columns, local)
            shared = (group.basis[:, 1:].T @ raw).reshape(group.n_shared, len(times))
            middle = target.span.start + group.n_shared
            first = middle + stratum.first_block * size
            spans = slice(target.span.start, middle), slice(first, first + n_blocks * size)
            self.parts.append(_Part(target.rows, curves, spans[0], shared, spans[1], local))
            self.value += value
            certain = np.append(False, np.logical_or.accumulate(target.certain))
            self.ended &= certain[curves.course.readout.positions]
        any_cause = estimand.cause is None or predictor.layout.n_causes == 1
        self.ended &= any_cause and estimand.measure != "rmst"
        if estimand.measure != "rmst" and not complement:
            self.value = np.maximum.accumulate(np.clip(self.value, 0, 1))
        self.value[self.ended] = 0 if complement else 1
        self.fixed = self.ended.copy()

    def settle(self, top: Array | float) -> None:
        """Move values that are on their way to a limit onto it."""
        for limit in (0 * top, top):
            near = np.abs(self.value - limit) <= _AT_LIMIT * top
            self.value = np.where(near, limit, self.value)
            self.fixed |= near

    def gradient(self, size: int, scale: Array) -> Array:
        """Return the risk's gradient times ``scale``, and let go of its parts."""
        total = np.zeros((size, len(scale)))
        for part in self.parts:
            assert part.local_gradient is not None
            total[part.shared] += part.shared_gradient * scale
            part.local_gradient *= scale
            total[part.local] += part.local_gradient.reshape(-1, len(scale))
            part.local_gradient = None
        return total

    def sources(self, scale: Array, rows: Array, stream: Stream) -> list[Source]:
        """Return each person's own term of the risk's influence, in the stream's order."""
        scale = -scale if self.complement else scale

        def source(part: _Part) -> Source:
            order = stream.ordered(rows[part.rows])
            weight = self.weight[part.rows[order]]
            return rows[part.rows[order]], lambda positions: part.curves.values(
                order[positions], weight[positions], scale, self.value
            )

        return [source(part) for part in self.parts]


class Answer:
    """The estimate for a question; with ``derive``, ready to give its covariance."""

    def __init__(
        self, predictors: list[Predictor], question: Question, derive: bool = True
    ) -> None:
        self.question = question
        self.undetermined = np.zeros(len(question.times), dtype=bool)
        pairs = zip(predictors, question.designs, strict=True)
        self.means = [self._mean(predictor, design, derive) for predictor, design in pairs]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.estimate, self.scales = self._combine()

    def _mean(self, predictor: Predictor, design: Design, derive: bool) -> _Mean:
        estimand = self.question.estimand
        mean = _Mean(predictor, self.question, design, derive, complement=False)
        logged = estimand.measure == "cumulative_hazard" and estimand.cause is None
        if predictor.separated:
            mean.settle(self.question.times if estimand.measure == "rmst" else 1.0)
        elif logged and (1 - mean.value[~mean.ended] < _SMALL_SURVIVAL).any():
            return _Mean(predictor, self.question, design, derive, complement=True)
        return mean

    def _combine(self) -> tuple[Array, list[Array]]:
        """Return the estimate, and its derivative in each plan's mean risk."""
        estimand, ones = self.question.estimand, np.ones(len(self.question.times))
        values, slopes = [], []
        for mean in self.means:
            value, slope = mean.value, ones
            if estimand.measure == "cumulative_hazard":
                slope = 1 / (value if mean.complement else 1 - value)
                value = -np.log(value) + 0.0 if mean.complement else -np.log1p(-value)
            elif estimand.measure == "survival":
                value, slope = 1 - value, -ones
            elif estimand.measure == "rmst" and estimand.cause is None:
                value, slope = self.question.times - value, -ones
            values.append(value)
            slopes.append(np.where(mean.fixed, 0, slope))
        if estimand.contrast is None:
            return values[0], slopes
        if estimand.contrast == "difference":
            return values[0] - values[1], [slopes[0], -slopes[1]]
        ratio = np.where(values[1] > 0, values[0] / values[1], np.nan)
        return ratio, [slopes[0] / values[1], -slopes[1] * ratio / values[1]]

    def disagrees(self, other: "Answer") -> Array:
        """Mark the times at which another fit gives any plan a different risk."""
        size = self.question.times if self.question.estimand.measure == "rmst" else 1
        gaps = [np.abs(a.value - b.value) for a, b in zip(self.means, other.means, strict=True)]
        return np.max(gaps, axis=0) > DISAGREEMENT * size

    def covariance(self, sandwiches: list[Sandwich]) -> tuple[Array, Array]:
        """Return the covariance, which is NaN where the estimate is not finite.

        Also return that of the plans' mean risks at each time, as plans x plans x times.
        """
        question, width = self.question, len(self.estimate)
        undefined = ~np.isfinite(self.estimate)
        if question.estimand.contrast == "ratio":
            # The log of a ratio of zero has no standard error.
            undefined |= self.estimate == 0
        scales = [np.where(undefined, 0, scale) for scale in self.scales]
        terms = list(zip(self.means, scales, sandwiches, strict=True))
        fitted = [
            sandwich.sources(mean.gradient(sandwich.layout.size, scale))
            for mean, scale, sandwich in terms
        ]

        stream, factor = sandwiches[0].stream, sandwiches[0].factor
        if question.rows is None:
            assert question.units is not None
            sample, rows = Stream(question.units, []), np.arange(len(question.weight))
            own = [mean.sources(scale, rows, sample) for mean, scale, _ in terms]
            cov, between = (
                factor * first + second
                for first, second in zip(
                    stream.joint(fitted, width), sample.joint(own, width), strict=True
                )
            )
        else:
            for sources, (mean, scale, _) in zip(fitted, terms, strict=True):
                sources += mean.sources(scale, question.rows, stream)
            cov, between = (factor * part for part in stream.joint(fitted, width))
        self._clear_rounding(cov, scales)
        cov[undefined], cov[:, undefined] = np.nan, np.nan
        units = np.where(np.equal(scales, 0), np.inf, scales)
        return cov, between / (units * units[:, None])

    def _clear_rounding(self, cov: Array, scales: list[Array]) -> None:
        """Zero the variances that are only the rounding left by terms that cancel."""
        size = sum(
            np.abs(scale * mean.value) for scale, mean in zip(scales, self.means, strict=True)
        )
        noise = np.sqrt(np.diag(cov)) <= 1e-12 * size
        cov[noise], cov[:, noise] = 0, 0
