import os
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

from plogit_sm import PooledLogit, datasets

matplotlib.use("agg")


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
def wihs_path():
    path = os.environ.get("PLOGIT_WIHS")
    if not path:
        pytest.skip("PLOGIT_WIHS does not give the path of the WIHS file")
    return Path(path).resolve()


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
