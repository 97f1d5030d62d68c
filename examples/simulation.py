"""The simulation study of Zivich et al., and the coverage of whole-curve bands.

    python examples/simulation.py [--quick] [--log-spline] [--samples 5000] [--output output]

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
LOG_SPLINE = {"Log spline": "rcs(np.log(time))"}
BANDED = ("Spline", "Disjoint", *LOG_SPLINE)
# The bias-reduced sandwich costs a solve per person, so only these samples try it.
REDUCED_SIZE, REDUCED_SAMPLES = 250, 1000


def true_risks() -> dict[str, np.ndarray]:
    """Integrate the Weibull risks over W, at times 1 to 30."""
    w, weights = np.polynomial.legendre.leggauss(40)
    time = np.arange(1, 31)[:, None]
    treated = -np.expm1(-((time / (65 + 5 * w)) ** 0.75)) @ weights / 2
    untreated = -np.expm1(-((time / (50 + 5 * w)) ** 1.5)) @ weights / 2
    return {
        "treated": treated,
        "untreated": untreated,
        "difference": treated - untreated,
        "ratio": treated / untreated,
    }


TRUTH = true_risks()


def draw(n: int, sample: int) -> pd.DataFrame:
    data = datasets.simulate(n, np.random.default_rng([n, sample]))
    # The authors' spline for W: the cubic analogue of rqs, with knots at -0.8, 0 and 0.8.
    cubes = np.maximum(data[["W"]].to_numpy() - [-0.8, 0, 0.8], 0) ** 3
    return data.assign(W1=cubes[:, 0] - cubes[:, 2], W2=cubes[:, 1] - cubes[:, 2])


def specify(data: pd.DataFrame, time_model: str) -> PooledLogit:
    formula = "time ~ W + W1 + W2"
    return PooledLogit.from_formula(formula, data, status="event", by="A", time_model=time_model)


def early_risks() -> pd.DataFrame:
    """Show what each spline gives the treated arm early on, in a sample too large for chance."""
    data, risks = draw(2_000_000, 0), {"Truth": TRUTH["treated"][:5]}
    for name, time_model in {"Spline": TIME_MODELS["Spline"], **LOG_SPLINE}.items():
        risks[name] = specify(data, time_model).fit().risk({"A": 1}, times=range(1, 6)).estimate
    return pd.DataFrame(risks, index=pd.RangeIndex(1, 6, name="time"))


def curves(res, times=None) -> dict:
    return {
        "treated": res.risk({"A": 1}, times=times),
        "untreated": res.risk({"A": 0}, times=times),
        "difference": res.risk_difference("A", times=times),
        "ratio": res.risk_ratio("A", times=times),
    }


def holds(estimand: str, curve, limits: np.ndarray) -> bool:
    """Whether the limits hold the truth at every time of the curve at which they exist."""
    truth = TRUTH[estimand][curve.times.astype(int) - 1]
    return not ((truth < limits[:, 0]) | (truth > limits[:, 1])).any()


def band_coverage(model, res, reduced: bool) -> dict:
    found = {}
    for estimand, curve in curves(res).items():
        found[estimand, "band"] = holds(estimand, curve, curve.conf_band())
        found[estimand, "pointwise"] = holds(estimand, curve, curve.conf_int())
        found[estimand, "linear"] = holds(estimand, curve, curve.conf_band(scale="linear"))
    variants = {"later": curves(res, np.arange(curve.supported_times.min(initial=30), 31))}
    if reduced:
        variants["HC1"] = curves(model.fit(res.params, cov_type="HC1", use_t=True))
        variants["reduced"] = curves(model.fit(res.params, cov_type="bias_reduced", use_t=True))
    for variant, own in variants.items():
        for estimand, curve in own.items():
            found[estimand, variant] = holds(estimand, curve, curve.conf_band())
    return found


def analyse(time_models: dict[str, str], n: int, samples: range) -> tuple[list, list]:
    estimates, bands = [], []
    for sample in samples:
        data = draw(n, sample)
        for name, time_model in time_models.items():
            # Each fit's outcome is counted below, in place of its warnings.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                model = specify(data, time_model)
                res = model.fit()
                curve = res.risk_difference("A", times=TIMES)
                if name in BANDED:
                    reduced = n == REDUCED_SIZE and sample < REDUCED_SAMPLES
                    found = band_coverage(model, res, reduced)
                    bands += [(n, name, sample, *key, held) for key, held in found.items()]
            errors = curve.estimate - TRUTH["difference"][TIMES - 1]
            rows = zip(TIMES, errors, curve.bse, strict=True)
            estimates += [(n, name, sample, res.converged, *row) for row in rows]
    return estimates, bands


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="10 samples of each size")
    parser.add_argument("--log-spline", action="store_true", help="try only a spline in log time")
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    count = 10 if options.quick else options.samples
    batches = [(n, range(i, min(i + 25, count))) for i in range(0, count, 25) for n in SIZES]
    tasks = (
        delayed(analyse)(LOG_SPLINE if options.log_spline else TIME_MODELS, *b) for b in batches
    )
    running = Parallel(options.jobs, return_as="generator")(tasks)
    done = list(tqdm(running, total=len(batches), desc="Batches"))
    estimates = pd.DataFrame(
        [row for rows, _ in done for row in rows],
        columns=["n", "model", "sample", "converged", "time", "error", "se"],
    )
    bands = pd.DataFrame(
        [row for _, rows in done for row in rows],
        columns=["n", "model", "sample", "estimand", "variant", "held"],
    )
    if options.log_spline:
        print(early_risks().round(4))
        print(simulation_report.performance(estimates).xs(15, level="time").round(3).to_string())
    else:
        simulation_report.write(estimates, options.output)
    simulation_report.show_bands(bands)


if __name__ == "__main__":
    main()
