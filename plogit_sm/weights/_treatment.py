"""Weights for a treatment given at baseline."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from .._data.columns import encode
from .._data.expressions import Expression
from .._data.followup import MAX_CAUSES, FollowUp, column_of
from .._data.grid import Grid
from .._data.messages import Finding, listing, text
from .._data.reading import Outcome
from .._engine.arrays import Array, row_products
from .._engine.likelihood import Point
from .._engine.newton import Fit
from .._engine.sample import Sample
from .._inference.influence import row_values
from .._terms.regression import Predictors, Regression, TermReader
from .._terms.specification import Specification
from .._types import Column
from ..exceptions import DataWarning
from ._base import (
    Builder,
    Histories,
    WeightModel,
    Weights,
    WeightValues,
    fitted_chances,
    regress,
    row_losses,
)

_UNTREATED = re.compile(
    r"placebo|control|sham|usual|standard|obs|un(treat|expos|vacc)|no(ne|t)?\b", re.I
)


def read_treatment(
    reader: TermReader, formula: str, numerator: str | None, time_model: Column
) -> tuple[Expression, Predictors, Predictors]:
    """Register the treatment, and the right-hand sides of the denominator and the numerator."""
    left, terms = reader.source.formula(formula, reader.namespace)
    if len(left) != 1:
        raise ValueError(f'IPTW needs "treatment ~ covariates", not {formula!r}.')
    treatment = reader.source.expression(left[0], reader.namespace)
    below = reader.predictors(terms, time_model)
    others, fewer = reader.source.formula("1" if numerator is None else numerator, reader.namespace)
    if others not in ([], left):
        raise ValueError(f"numerator={numerator!r} must be the right-hand side of a formula.")
    above = Predictors(fewer, below.time.marginal())
    reader.refuse_outcome_in([*treatment.columns, *above.columns])
    for name in set(treatment.columns) & {*below.columns, *above.columns}:
        raise ValueError(f"The treatment {name!r} is on both sides of {formula!r}.")
    return treatment, below, above


def check_numerator(columns: Iterable[str], outcome: Specification) -> None:
    """The treatment stays tied to a numerator's columns, so the outcome must adjust for them."""
    if lacking := [n for n in columns if n not in outcome.kinds or n in outcome.varying]:
        raise ValueError(
            f"IPTW's numerator has {listing(lacking)}, so the weights do not adjust for that, and "
            "nor does the outcome model at baseline. Add it to the outcome's formula, or take it "
            "out of the numerator."
        )


def register(
    reader: TermReader,
    formula: str,
    numerator: str | None,
    stabilize: bool,
    truncate: tuple[float, float] | None,
    target: str,
) -> Builder:
    treatment, below, above = read_treatment(reader, formula, numerator, "constant")
    code = treatment.code

    def build(name: str, parent: Regression, earlier: list[WeightModel]) -> WeightModel:
        cohort, spec = parent.cohort, parent.spec
        arm, arms = encode(column_of(treatment, cohort.table))
        if not 2 <= len(arms) <= MAX_CAUSES:
            raise ValueError(
                f"IPTW needs a treatment with 2 to {MAX_CAUSES} arms, but {code!r} has the "
                f"values {listing(arms)}."
            )
        if target == "treated" and len(arms) > 2:
            raise ValueError(
                f'target="treated" needs two arms, but {code!r} has {listing(arms)}. Fit two at a '
                "time, with subset=."
            )
        others = [model for model in earlier if model.treatment]
        if others and (target != "all" or any(model.details for model in others)):
            raise ValueError("With a target, give one IPTW. Join several treatments in one column.")
        cohort.people.require_constant(
            f"The treatment {code!r}",
            arm,
            "IPTW is for a treatment given at baseline. Censor people when they leave it, and "
            "weight for that with IPCW.",
        )
        # One interval on each person's first row makes this an ordinary logistic model.
        stop = cohort.people.is_first(len(arm)).astype(np.int64)
        follow_up = FollowUp(1.0 * stop, None, 0 * stop, stop, (arm * stop).astype(np.int8))
        causes, grid = arms[1:] if len(arms) > 2 else None, Grid(1, 1.0, 1.0)
        outcome = Outcome(code, code, causes, grid, spec.roles, "logit", spec.engine, code)
        check_numerator(above.columns, spec)
        regressions = regress([below, above][: 1 + bool(stabilize)], outcome, follow_up, cohort)
        details = {} if target == "all" else {"target": target}
        return TreatmentModel(
            name, formula, regressions, truncate, arms, treatment.columns, details
        )

    return build


class TreatmentWeights(Weights):
    """The ``target`` population's density over the probability of the treatment received."""

    by_interval = False
    row_weight: Array

    def __init__(
        self, fits: list[Fit], histories: Histories, outcome: Sample, target: str = "all"
    ) -> None:
        super().__init__(fits, histories, outcome)
        losses = sum(sign * row_losses(fit, with_events=True) for sign, fit in self.signed_fits)
        self.raw, self.target = np.exp(losses)[histories.baseline], target
        if target != "all":
            density, _ = self._density()
            self.raw = self.raw * density
            treated = 1.0 * fits[0].likelihood.sample.cause[histories.baseline]
            self.tilt = density if target == "overlap" else treated
        self.row_weight = self.raw
        self._coupling: tuple[Point, Array] | None = None

    def _density(self) -> tuple[Array, Array]:
        """Return the target's density, and its log's derivative in each arm's predictor."""
        higher = np.nan_to_num(fitted_chances(self.fits[0]))[self.histories.baseline].clip(1e-300)
        if self.target == "treated":
            return higher[:, 0], 1 - higher
        lowest = (1 - higher.sum(axis=1)).clip(1e-300)
        density = 1 / (1 / lowest + (1 / higher).sum(axis=1))
        return density, density[:, None] / higher - higher

    def _density_derivatives(self) -> Array:
        """Return the derivative of each row's log density in the denominator's coefficients."""
        slopes = self._density()[1]
        derivatives = np.zeros((len(slopes), self.fits[0].likelihood.layout.size))
        for piece in self.fits[0].likelihood.all_pieces():
            assert piece.table is not None
            own = slopes[piece.rows]
            derivatives[piece.rows] = np.hstack(
                [row_products(own, piece.exog[:, 1:]), own * piece.table[0, 0]]
            )
        return derivatives[self.histories.baseline]

    def tilt_derivatives(self) -> Array | None:
        return self._density_derivatives() if self.target == "overlap" else None

    def values(self, *others: "Weights") -> WeightValues:
        rows = (self.fits[0].likelihood.sample.stop * self.histories.counts).nonzero()[0]
        yield rows, self.row_weight[rows], self.histories.counts[rows]

    def masses(self) -> tuple[Array, Array]:
        sample = self.fits[0].likelihood.sample
        arms = np.arange(sample.n_causes + 1)[:, None]
        before = (sample.cause == arms) * (sample.stop > 0) * sample.weight
        return before, before * self.row_weight

    def log_derivatives(self, n_models: int = 2) -> Array:
        """Return the derivative of each row's log weight in the first models' coefficients."""
        parts = []
        for sign, fit in list(self.signed_fits)[:n_models]:
            size, weight = fit.likelihood.layout.size, fit.likelihood.sample.weight
            part = np.zeros((len(weight), size))
            for rows, scores in row_values(fit.point.scores(np.eye(size)), size):
                part[rows] = scores * (-sign / weight[rows, None])
            parts.append(part)
        derivatives = np.hstack(parts)[self.histories.baseline]
        if self.target != "all":
            derivatives += self._density_derivatives()
        derivatives[~self.responsive(self.raw)] = 0
        return derivatives

    def gradients(self, outcome: Point, directions: Array) -> list[Array]:
        if self._coupling is None or self._coupling[0] is not outcome:
            self._coupling = outcome, outcome.score_products(self.log_derivatives())
        total = self._coupling[1].T @ directions
        return np.split(total, [self.fits[0].likelihood.layout.size])[: len(self.fits)]


class TreatmentModel(WeightModel):
    weights = TreatmentWeights

    @property
    def population(self) -> str | None:
        target, name = self.details.get("target"), self.regressions[0].spec.status
        if target == "treated":
            return f"the treated ({name} = {text(self.arms[1])})"
        return target and f"the overlap population of {self.name}"

    def fit_findings(self, outcome: Regression) -> Iterator[Finding]:
        if self.details.get("target") == "treated" and _UNTREATED.match(str(self.arms[1])):
            yield (
                f"{self.name} takes the higher level, {self.arms[1]!r}, to be the treated. If they "
                f"are {self.arms[0]!r}, put that last, with pd.Categorical.",
                DataWarning,
            )
