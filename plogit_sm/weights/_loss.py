"""A trial's IPCW: a model for loss to follow-up in each period that some clone follows."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy import special

from .. import _across as across
from .._data.columns import Table, is_missing
from .._data.messages import Finding
from .._engine.arrays import Array, add_rows, chunks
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

# With few losses the test rejects too often, so it needs a very small p-value.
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
        """Test, by the score, whether loss depends on a treatment that the model leaves out."""
        if (taken := self.evidence) is None or not across.varies(taken):
            return
        regression, sample = self.regressions[0], self.regressions[0].sample
        hazard = np.nan_to_num(fitted_chances(weights.fits[0])[:, 0])
        residual, variance = (
            sample.weight * (sample.cause - hazard),
            sample.weight * hazard * (1 - hazard),
        )
        exog, levels = regression.design.exog, across.union(taken)[1:]
        origin = across.first(exog[0] if len(exog) else None)
        width = exog.shape[1] + 1
        gram = np.zeros((width * (len(levels) + 1),) * 2)
        scores = np.zeros((len(regression.cohort.people), len(gram)))
        for rows in chunks(len(taken), 65536):
            design = np.column_stack([np.ones(len(taken[rows])), exog[rows] - origin])
            columns = np.hstack([design, *(design * (taken[rows, None] == a) for a in levels)])
            gram += columns.T @ (columns * variance[rows, None])
            add_rows(
                scores,
                np.asarray(regression.cohort.people.codes)[rows],
                columns * residual[rows, None],
            )
        gram = across.total(gram)
        slopes = np.linalg.lstsq(gram[:width, :width], gram[:width, width:], rcond=None)[0]
        scores = scores[:, width:] - scores[:, :width] @ slopes
        total, squares = across.total((scores.sum(axis=0), scores.T @ scores))
        scale = np.where(np.diag(squares) > 0, np.diag(squares), np.inf) ** -0.5
        explained = np.linalg.lstsq(squares * np.outer(scale, scale), total * scale, rcond=1e-12)
        if special.chdtrc(max(explained[2], 1), (total * scale) @ explained[0]) < _UNLIKELY:
            yield (
                f"{self.name} leaves out the treatment, but the data show that loss depends on it. "
                "Such weights can be worse than none. Give it to IPCW, as by= or in its formula.",
                DataWarning,
            )
