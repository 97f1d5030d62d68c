import gc
import os
import sys
from pathlib import Path

# The tests run in parallel, so threads within each would only compete. This must precede NumPy.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib
import numpy as np
import pandas as pd
import pytest

from plogit_sm import IPTW, PooledLogit, TargetTrial, datasets

matplotlib.use("agg")


def pytest_collection_finish():
    # Spares each garbage collection a walk through the imported libraries.
    gc.freeze()


@pytest.fixture(params=["interpolate", "blocks"])
def engine(request):
    return request.param


@pytest.fixture
def bladder():
    return datasets.load_bladder()


@pytest.fixture
def bladder_fit(bladder):
    formula = "months ~ tumours + size"
    return PooledLogit.from_formula(formula, bladder, status="event", by="thiotepa").fit()


@pytest.fixture(scope="session")
def imputed_fits():
    data = datasets.load_bladder()
    rng = np.random.default_rng(0)
    drawn = (data["size"].where(data.index % 5 > 0, rng.choice(data["size"], 86)) for _ in range(3))
    formula = "months ~ tumours + size"
    return [
        PooledLogit.from_formula(formula, data.assign(size=size), "event", by="thiotepa").fit()
        for size in drawn
    ]


@pytest.fixture(scope="session")
def wihs_path():
    path = os.environ.get("PLOGIT_WIHS")
    if not path:
        pytest.skip("PLOGIT_WIHS does not give the path of the WIHS file")
    return Path(path).resolve()


@pytest.fixture(scope="session")
def peer_data():
    path = os.environ.get("PLOGIT_TRIALS")
    if not path:
        pytest.skip("PLOGIT_TRIALS does not give the folder of other packages' trial data")
    return lambda name: pd.read_csv(Path(path) / f"{name}.csv")


@pytest.fixture(scope="session")
def trial():
    return TargetTrial.from_formula(
        "death ~ age + ldl",
        datasets.simulate_visits(2000, seed=1),
        ids="id",
        start="month",
        treatment="statin",
        eligible="naive",
        strategies="per-protocol",
        horizon=12,
        weights=IPTW("statin ~ age + ldl"),
    ).fit()


@pytest.fixture(scope="session")
def wihs(wihs_path):
    data = pd.read_csv(wihs_path)
    data["days"] = np.ceil(np.minimum(data["t"], 10) * 365.25)
    data["event"] = (data["eventtype"] == 2) & (data["t"] <= 10)
    return data


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
