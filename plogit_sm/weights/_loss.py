"""A trial's IPCW: a model for loss to follow-up in each period that some clone follows."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy import special

from .. import _across as across
from .._data.columns import Table, is_missing
from .._data.messages import Finding
from .._engine.arrays import Array, add_rows, chunks
from .._inference.quadratic_form import quadratic_form
from .._terms.regression import Regression
from .._trials.clones import Trial, covered
from .._trials.treatment import MISSING
from ..exceptions import DataWarning
from ._base import WeightModel, Weights, fitted_chances
from ._censoring import Censoring
from ._period_models import (
    PeriodModel,
    log_products,
    refuse_trial_columns,
    regress_on_periods,
    schedule,
    staying_shares,
)

# Every fit is tested, and a sound one should not warn.
_UNLIKELY = 1e-5


class LossBuilder:
    """Builds the models of an ``IPCW``.

    A loss comes after the period's event, unless it leaves the outcome blank. Those are different
    ways to leave, with different people at risk, so data that have both get a model for each.
    """

    def __init__(
        self, censoring: Censoring, stabilize: bool, truncate: tuple[float, float] | None
    ) -> None:
        self.censoring = censoring
        self.stabilize = stabilize
        self.truncate = truncate

    def __call__(self, name: str, parent: Regression, trial: Trial) -> list[WeightModel] | str:
        periods = trial.periods
        refuse_trial_columns("IPCW", self.censoring.predictors.columns, trial.treatment.name)
        marked = periods.at_exit(self._marked_people(trial))
        unobserved = periods.at_exit(periods.exits.unobserved)
        followed = covered(trial.clones.start, trial.clones.stop, len(periods))
        # Whoever has left by an event, or by an earlier kind of loss, cannot leave again.
        exposed_early = followed & ~(trial.lost & unobserved)
        exposed_late = followed & ~trial.lost & ~unobserved
        exposed_late &= periods.at_exit(periods.exits.cause) == 0
        if self.censoring.status is None:
            goes_on = periods.before_the_end(slice(None))
            exposed_late &= goes_on
            if not across.anywhere(followed & ~goes_on & ~unobserved):
                exposed_early &= goes_on

        models: list[WeightModel] = []
        for exposed, lost, lag in (
            (exposed_late, marked & exposed_late, 1),
            (exposed_early, marked & exposed_early & unobserved, 0),
        ):
            if across.anywhere(lost):
                label = f"{name}, outcome blank" if models else name
                models.append(self._model(label, parent, trial, exposed, lost, lag))
                trial.lost = trial.lost | lost
        return models or f"{name} found nobody censored before the end; its weights are 1."

    def _marked_people(self, trial: Trial) -> Array:
        periods = trial.periods
        source = periods.source
        table = Table({}, source.frame.index)
        if (status := self.censoring.status) is not None:
            series = source.require(status)
            missing = is_missing(series) & source.selected
            if across.anywhere(missing):
                raise ValueError(
                    f"IPCW's status {status!r} is missing for {periods.people.name(missing)}. If a "
                    "blank means not lost, fill it with 0."
                )
            # The rows before follow-up say nothing about a loss.
            table.add(status, series.astype(object).where(source.selected, 0).infer_objects())
        return self.censoring.marked(table, periods.people)[periods.exits.row]

    def _model(
        self, name: str, parent: Regression, trial: Trial, exposed: Array, lost: Array, lag: int
    ) -> WeightModel:
        """``lag`` is 1 if a loss follows the event, and so bears on the next period's weight."""
        censoring = self.censoring
        clones = trial.clones
        positions = exposed.nonzero()[0]
        cause = lost[positions].astype(np.int8)
        status = censoring.status or "censored"
        regressions = regress_on_periods(
            [censoring.predictors], parent, trial, positions, cause, status=status
        )
        details = schedule(trial, positions, [(clones.start, clones.stop)], lag, groups=cause)
        if self.stabilize:
            ends_lost = lost[clones.stop - 1] & (clones.stop > clones.start)
            shares = staying_shares(trial, parent, trial.periods_at_risk, ends_lost)
            details["shares"] = log_products(shares)
        arms: list[Hashable] = ["uncensored", "censored"]
        model = LossModel(name, censoring.formula, regressions, self.truncate, arms, [], details)
        taken = trial.treatment.taken[positions]
        modelled = trial.treatment.name in censoring.predictors.columns
        if not modelled and not across.anywhere(taken == MISSING):
            model.evidence = taken
        return model


class LossModel(PeriodModel):
    """Its ``evidence`` is the treatment in each of its rows, if the model leaves that out."""

    def estimate_findings(self, weights: Weights) -> Iterator[Finding]:
        taken = self.evidence
        if taken is None or not across.varies(taken):
            return
        hazard = np.nan_to_num(fitted_chances(weights.fits[0])[:, 0])
        if _treatment_p_value(self.regressions[0], hazard, taken) < _UNLIKELY:
            yield (
                f"{self.name} leaves out the treatment, but the data show that loss depends on it. "
                "Such weights can be worse than none. Give it to IPCW, as by= or in its formula.",
                DataWarning,
            )


def _treatment_p_value(regression: Regression, hazard: Array, taken: Array) -> float:
    """Test, by the score, for an interaction of the treatment with the whole model for loss.

    With rows x of the model (p,), their products z with the treatment's indicators (q,), and the
    weighted regression z ~ B'x, the score is U = sum w (lost - hazard) (z - B'x). Its variance is
    estimated twice: from the people's totals, and as sum w^2 hazard (1 - hazard) (z - B'x)^2. The
    first is too small if the treated have few losses, and the second if a person's rows are
    correlated, so the larger p-value counts.
    """
    sample = regression.sample
    people = regression.cohort.people
    person = np.asarray(people.codes)
    residual = sample.weight * (sample.cause - hazard)
    variance = sample.weight * hazard * (1 - hazard)
    score_variance = sample.weight * variance
    exog = regression.design.exog
    levels = across.union(taken)[1:]
    origin = across.first(exog[0] if len(exog) else None)

    n_fitted = exog.shape[1] + 1
    n_columns = n_fitted * (len(levels) + 1)
    information = np.zeros((n_columns, n_columns))
    expected = np.zeros((n_columns, n_columns))
    scores = np.zeros((len(people), n_columns))
    for rows in chunks(len(taken), 65536):
        design = np.column_stack([np.ones(len(taken[rows])), exog[rows] - origin])
        products = [design * (taken[rows, None] == level) for level in levels]
        columns = np.hstack([design, *products])
        information += columns.T @ (columns * variance[rows, None])
        expected += columns.T @ (columns * score_variance[rows, None])
        add_rows(scores, person[rows], columns * residual[rows, None])
    information, expected = across.total((information, expected))

    fitted = information[:n_fitted]
    slopes = np.linalg.lstsq(fitted[:, :n_fitted], fitted[:, n_fitted:], rcond=None)[0]
    adjustment = np.vstack([-slopes, np.eye(n_columns - n_fitted)])
    scores = scores @ adjustment
    score, observed = across.total((scores.sum(axis=0), scores.T @ scores))
    expected = adjustment.T @ expected @ adjustment
    return max(_chi_squared_p_value(score, observed), _chi_squared_p_value(score, expected))


def _chi_squared_p_value(score: Array, covariance: Array) -> float:
    """Refer U' V^- U to chi-squared, with the rank of V as its degrees of freedom."""
    statistic, rank = quadratic_form(score, covariance, tolerance=1e-12)
    return float(special.chdtrc(max(rank, 1), statistic))
