"""Bootstrap replicates of a curve: reweight the units, refit everything, average again."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._design.grid import Grid
from .._design.messages import warn
from .._engine.arrays import Array, chunks
from .analysis import Analysis, WarmStart, refit
from .gcomputation import Answer, Question
from .influence import Units
from .prediction import Predictor, Undetermined

Kind = Literal["fractional", "resample"]
KINDS = ("fractional", "resample")
_BATCH = 25


class _Failed(Exception):
    pass


# Dask hashes the function that it is given, which comparing by arrays would prevent.
@dataclass(frozen=True, eq=False)
class Replicator:
    """All that a worker needs. ``analyses`` has one for each value in the question's ``natural``.

    Each comes with warm starts: the outcome's, then the weight models'.
    """

    analyses: dict[bool, tuple[Analysis, list[WarmStart | None]]]
    units: Units
    grid: Grid
    question: Question
    kind: Kind
    seed: int

    def __call__(self, numbers: range) -> list[Array | str]:
        """Return these replicates: the estimate above each plan's mean, or why it failed."""
        results: list[Array | str] = []
        for number in numbers:
            # A stream for each replicate makes the result independent of the workers.
            generator = np.random.default_rng([self.seed, number])
            try:
                results.append(self._replicate(generator))
            except _Failed as failure:
                results.append(str(failure))
            except Undetermined:
                results.append("a coefficient that the curve needs could not be estimated")
        return results

    def _replicate(self, generator: np.random.Generator) -> Array:
        question, multiplier = self.question, self._multiplier(self.units, generator)
        if question.rows is None:
            assert question.units is not None
            weight = question.weight * self._multiplier(question.units, generator)
        else:
            weight = question.weight * multiplier[question.rows]
        if not weight.any():
            raise _Failed("nobody of the population was drawn")
        fits = {key: self._refit(*own, multiplier) for key, own in self.analyses.items()}
        predictors = [fits[natural] for natural in question.natural]
        for predictor, design in zip(predictors, question.designs, strict=True):
            codes = np.unique(design.stratum[weight > 0]).tolist()
            if not all(predictor.layout.strata[code][2].end for code in codes):
                raise _Failed("nobody of a stratum was drawn")
        answer = Answer(predictors, replace(question, weight=weight), False)
        return np.array([answer.estimate, *(mean.value for mean in answer.means)])

    def _refit(
        self, analysis: Analysis, warm: list[WarmStart | None], multiplier: Array
    ) -> Predictor:
        weighted = analysis.prepare(multiplier, warm[1:])
        fit = refit(weighted.likelihood, warm[0])
        if any(f.outcome not in ("converged", "separated") for f in (fit, *weighted.weight_fits)):
            raise _Failed("a fit did not converge")
        separated = fit.outcome == "separated"
        return Predictor(weighted.likelihood.layout, fit.point.theta, self.grid, separated)

    def _multiplier(self, units: Units, generator: np.random.Generator) -> Array:
        copies = units.copies
        if self.kind == "fractional":
            draws: Array = generator.gamma(copies)
        else:
            draws = generator.multinomial(round(copies.sum()), copies / copies.sum())
        return (draws / copies)[units.row_codes]


def run(replicator: Replicator, reps: int, n_jobs: int | None, progress: bool) -> list[Array | str]:
    batches = [range(part.start, part.stop) for part in chunks(reps, _BATCH)]
    done = _mapped(replicator, batches, n_jobs)
    results: list[Array | str] = []
    for batch in _shown(done, reps) if progress else done:
        results += batch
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
    with tqdm(total=total, desc="Bootstrap") as bar:
        for batch in batches:
            bar.update(len(batch))
            yield batch
