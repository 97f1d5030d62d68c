"""Bootstrap replicates of a curve: reweight the units, refit everything, average again."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._arrays import Array, chunks
from .._estimators.hazard_model import AliasedCoefficientNeeded
from .._estimators.interface import Resampler
from .._estimators.refitting import FailedReplicate
from .._inference.influence import Units
from .._messages.checks import warn
from .._progress import tick, working
from .algebra import Estimand
from .joint_estimates import mover_terms

Resampling = Literal["fractional", "resample"]
_BATCH = 25


# Dask hashes the function that it is given, which comparing by arrays would prevent.
@dataclass(frozen=True, eq=False)
class Replicator:
    """All that a worker needs."""

    resampler: Resampler
    estimand: Estimand
    times: Array
    units: Units
    kind: Resampling
    seed: int

    def __call__(self, numbers: range) -> list[Array | str]:
        """Return these replicates: the estimate above each plan's mean, or why it failed."""
        results: list[Array | str] = []
        for number in numbers:
            # A stream for each replicate makes the result independent of the workers.
            generator = np.random.default_rng([self.seed, number])
            try:
                results.append(self._replicate(generator))
            except FailedReplicate as failure:
                results.append(str(failure))
            except AliasedCoefficientNeeded:
                results.append("a coefficient that the curve needs could not be estimated")
        return results

    def _replicate(self, generator: np.random.Generator) -> Array:
        multiplier, asked = self._multiplier(self.units, generator), self.estimand.queries
        other = next(
            (query.external_sample for query in asked if query.external_sample is not None), None
        )
        own = multiplier if other is None else self._multiplier(other.units, generator)
        queries = []
        for query in asked:
            people = query.people.whole
            assert people is not None
            counts = (multiplier if query.external_sample is None else own)[people.rows]
            queries.append((query, replace(people, weight=people.weight * counts)))
        means = dict(zip(asked, self.resampler(multiplier, queries, self.times), strict=True))
        form = mover_terms(self.estimand, means, self.times)
        plans = [] if form is None else [means[query].value for query in form[0]]
        return np.array([self.estimand.evaluate(means, self.times)[0], *plans])

    def _multiplier(self, units: Units, generator: np.random.Generator) -> Array:
        copies = units.copies
        if self.kind == "fractional":
            draws: Array = generator.gamma(copies)
        else:
            draws = generator.multinomial(round(copies.sum()), copies / copies.sum())
        return (draws / copies)[units.row_codes]


def run_replicates(
    replicator: Replicator, reps: int, n_jobs: int | None, progress: bool
) -> list[Array | str]:
    batches = [range(part.start, part.stop) for part in chunks(reps, _BATCH)]
    results: list[Array | str] = []
    with working(f"Bootstrap of {reps:,}", shown=not progress):
        done = _mapped(replicator, batches, n_jobs)
        for batch in _shown(done, reps) if progress else done:
            results += batch
            tick(f"{len(results):,} done")
    return results


def _mapped(replicator: Replicator, batches: list[range], n_jobs: int | None) -> Iterable[Any]:
    if n_jobs == 1:
        return map(replicator, batches)
    try:
        import joblib
    except ImportError:
        if n_jobs is not None:
            warn("n_jobs needs joblib, which is not installed; using one process.", UserWarning)
        return map(replicator, batches)
    tasks = (joblib.delayed(replicator)(batch) for batch in batches)
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # Some backends can only hand back all the results at once.
        parallel = joblib.Parallel(n_jobs=n_jobs)
    return parallel(tasks)


def _shown(batches: Iterable[Any], total: int) -> Iterator[Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        count = 0
        for batch in batches:
            count += len(batch)
            print(f"\rBootstrap: {count} of {total}", end="\n" * (count == total), flush=True)
            yield batch
        return
    with tqdm(total=total, desc="Bootstrap", disable=sys.stderr is None) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield batch
