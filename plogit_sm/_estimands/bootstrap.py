"""Bootstrap replicates of a curve.

A replicate gives each independent unit a random multiplier m_u, refits every model with the
weights so multiplied, and evaluates the estimand again. `Replicator` computes replicates, and
`run_replicates` shares them among workers.

See "The bootstrap" in docs/method.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .._arrays import Array, chunks
from .._estimators.hazard_model import AliasedCoefficientNeeded
from .._estimators.interface import Resampler
from .._estimators.queries import ExternalSample
from .._estimators.refitting import FailedReplicate
from .._inference.influence import Units
from .._messages.checks import warn
from .._progress import counting
from .algebra import Estimand, MeanRisks

Resampling = Literal["fractional", "resample"]
# A replicate's numbers, as `Replicator` describes them, or the reason why it failed.
Replicate = Array | str

_REPLICATES_PER_BATCH = 25


# Dask hashes the function that it is given, which comparing by arrays would prevent.
@dataclass(frozen=True, eq=False)
class Replicator:
    """A function that computes bootstrap replicates. It holds all that a worker needs.

    A replicate is an array of shape (1 + plans, times). Its first row is the estimand. The others
    are the mean risks under the plans, if the estimand has MOVER limits.

    Attributes
    ----------
    resampler : Resampler
        Refits the models, and returns the mean risks.
    estimand : Estimand
    times : (times,)
    units : Units
        The independent unit, a person or a cluster, of each fitted row.
    kind : {"fractional", "resample"}
        How the multipliers are drawn.
    seed : int
    """

    resampler: Resampler
    estimand: Estimand
    times: Array
    units: Units
    kind: Resampling
    seed: int

    def __call__(self, numbers: range) -> list[Replicate]:
        """Compute the replicates that have these numbers."""
        replicates: list[Replicate] = []
        for number in numbers:
            # A stream for each replicate makes the result independent of the workers.
            generator = np.random.default_rng([self.seed, number])
            try:
                replicates.append(self._replicate(generator))
            except FailedReplicate as failure:
                replicates.append(str(failure))
            except AliasedCoefficientNeeded:
                replicates.append("a coefficient that the curve needs could not be estimated")
        return replicates

    def _replicate(self, generator: np.random.Generator) -> Array:
        queries = self.estimand.queries
        # The fitted people are drawn, and then the people of an independent sample, if any.
        fit_multiplier = self._multiplier(self.units, generator)
        multipliers: dict[ExternalSample | None, Array] = {None: fit_multiplier}
        reweighted = []
        for query in queries:
            sample = query.external_sample
            if sample is not None and sample not in multipliers:
                multipliers[sample] = self._multiplier(sample.units, generator)
            people = query.people.whole
            assert people is not None
            weight = people.weight * multipliers[sample][people.rows]
            reweighted.append((query, replace(people, weight=weight)))
        means = self.resampler(fit_multiplier, reweighted, self.times)
        return self._estimate_and_plan_risks(dict(zip(queries, means, strict=True)))

    def _estimate_and_plan_risks(self, means: MeanRisks) -> Array:
        value, _ = self.estimand.evaluate(means, self.times)
        plan_risks = [means[query].value for query in self.estimand.mover_queries]
        return np.array([value, *plan_risks])

    def _multiplier(self, units: Units, generator: np.random.Generator) -> Array:
        """Draw each unit's multiplier m_u = N_u / c_u, and return it for each of the unit's rows.

        ``copies`` is c_u, the number of identical units that unit u stands for, and ``draws`` is
        N_u. Both have the shape (units,).
        """
        copies = units.copies
        if self.kind == "fractional":
            draws: Array = generator.gamma(copies)
        else:
            draws = generator.multinomial(round(copies.sum()), copies / copies.sum())
        return (draws / copies)[units.row_codes]


def run_replicates(
    replicator: Replicator, reps: int, n_jobs: int | None, progress: bool
) -> list[Replicate]:
    """Compute ``reps`` replicates in order. With ``progress``, always show how many are done."""
    batches = [range(part.start, part.stop) for part in chunks(reps, _REPLICATES_PER_BATCH)]
    replicates: list[Replicate] = []
    with counting("Bootstrap", total=reps, always_shown=progress) as report_done:
        for batch in _run_batches(replicator, batches, n_jobs):
            replicates += batch
            report_done(len(replicates))
    return replicates


def _run_batches(
    replicator: Replicator, batches: list[range], n_jobs: int | None
) -> Iterable[list[Replicate]]:
    """Run the batches through joblib, if it is installed and wanted, or else in this process."""
    if n_jobs == 1:
        return map(replicator, batches)
    try:
        import joblib
    except ImportError:
        if n_jobs is not None:
            warn("n_jobs needs joblib, which is not installed; using one process.", UserWarning)
        return map(replicator, batches)
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # Some backends can only hand back all the results at once.
        parallel = joblib.Parallel(n_jobs=n_jobs)
    return parallel(joblib.delayed(replicator)(batch) for batch in batches)
