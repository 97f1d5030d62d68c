"""The simulation study of Zivich et al.

    python examples/simulation.py [--quick] [--samples 5000] [--output output]

Needs the `parallel` extra. Every sample has its own seed, so the number of jobs changes nothing.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import simulation_report
from joblib import Parallel, delayed
from tqdm import tqdm

from plogit_sm import PooledLogit, datasets

SIZES = (250, 500, 1000, 2000)
TIMES = np.arange(5, 31, 5)
TIME_MODELS = {
    "Intercept-only": "constant",
    "Linear": "linear",
    "Log-linear": "log",
    "Spline": "rqs(time, knots=[5, 10, 15, 20, 25])",
    "Disjoint": "disjoint",
}


def true_differences() -> np.ndarray:
    """Integrate the Weibull risks over W."""
    w, weights = np.polynomial.legendre.leggauss(40)
    treated = -np.expm1(-((TIMES[:, None] / (65 + 5 * w)) ** 0.75))
    untreated = -np.expm1(-((TIMES[:, None] / (50 + 5 * w)) ** 1.5))
    return (treated - untreated) @ weights / 2


TRUTH = true_differences()


def draw(n: int, sample: int) -> pd.DataFrame:
    data = datasets.simulate(n, np.random.default_rng([n, sample]))
    # The authors' spline for W: the cubic analogue of rqs, with knots at -0.8, 0 and 0.8.
    cubes = np.maximum(data[["W"]].to_numpy() - [-0.8, 0, 0.8], 0) ** 3
    return data.assign(W1=cubes[:, 0] - cubes[:, 2], W2=cubes[:, 1] - cubes[:, 2])


def specify(data: pd.DataFrame, time_model: str) -> PooledLogit:
    formula = "time ~ W + W1 + W2"
    return PooledLogit.from_formula(formula, data, status="event", by="A", time_model=time_model)


def analyse(n: int, samples: range) -> list:
    estimates = []
    for sample in samples:
        data = draw(n, sample)
        for name, time_model in TIME_MODELS.items():
            # Each fit's outcome is counted below, in place of its warnings.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                res = specify(data, time_model).fit()
                curve = res.risk_difference("A", times=TIMES)
            rows = zip(TIMES, curve.estimate - TRUTH, curve.bse, strict=True)
            estimates += [(n, name, sample, res.converged, *row) for row in rows]
    return estimates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="10 samples of each size")
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    count = 10 if options.quick else options.samples
    batches = [(n, range(i, min(i + 25, count))) for i in range(0, count, 25) for n in SIZES]
    running = Parallel(options.jobs, return_as="generator")(delayed(analyse)(*b) for b in batches)
    estimates = pd.DataFrame(
        [row for rows in tqdm(running, total=len(batches), desc="Batches") for row in rows],
        columns=["n", "model", "sample", "converged", "time", "error", "se"],
    )
    simulation_report.write(estimates, options.output)


if __name__ == "__main__":
    main()
