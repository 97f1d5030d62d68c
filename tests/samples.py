"""Seeded data sets, and shorthand for fitting and comparing."""

import ast
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import plogit_sm
from plogit_sm import PooledLogit, PooledMNLogit

LATE = "survived to enter late"
BLIND = "IPCW.* leaves out"
UNSEEN = "outcome model lacks"


def cohort(n=240, end=8, seed=0, base=-2.2):
    """People with whole-number times, among whom some of each group outlast the study."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    a = (rng.random(n) < expit(0.6 * x)).astype(int)
    event_time = rng.geometric(expit(base + 0.5 * x - 0.3 * z - 0.4 * a))
    censoring = np.minimum(rng.geometric(expit(-2.6 + 0.5 * z)), end)
    event = (event_time <= censoring).astype(int)
    t = np.minimum(event_time, censoring)
    return pd.DataFrame(
        {
            "t": t,
            "event": event,
            "cause": event * (1 + (rng.random(n) < expit(z - 0.3))),
            "a": a,
            "x": x,
            "z": z,
            "g": rng.choice(["p", "q", "r"], n),
            "s": rng.integers(0, 2, n),
            "site": rng.integers(0, 45, n),
            "w": rng.uniform(0.3, 2.5, n),
            "f": rng.integers(1, 4, n),
            "off": rng.normal(0, 0.3, n),
            "entry": np.minimum(rng.integers(0, 4, n) * (rng.random(n) < 0.5), t - 1),
        }
    )


def split_rows(data, seed=0, start=None):
    """Cut each person's follow-up into up to three shuffled rows, with a covariate that changes."""
    rng = np.random.default_rng(seed)
    rows = []
    for number, person in enumerate(data.to_dict("records")):
        first = 0 if start is None else person[start]
        edges = np.unique([first, person["t"], *rng.integers(first, person["t"] + 1, 2)])
        for low, high in zip(edges, edges[1:], strict=False):
            last = high == person["t"]
            ends = {name: person[name] * last for name in ("event", "cause")}
            varying = {"v": person["z"] + rng.normal(0, 0.7), "last": last}
            rows.append({**person, **ends, **varying, "id": number, "entry": low, "t": high})
    return pd.DataFrame(rows).sample(frac=1, random_state=seed).reset_index(drop=True)


def model(data, formula="t ~ a + x", status="event", **options):
    kind = PooledMNLogit if isinstance(status, str) and status == "cause" else PooledLogit
    return kind.from_formula(formula, data, status=status, eval_env=1, **options)


def fit(data, formula="t ~ a + x", status="event", **options):
    keywords = {k: options.pop(k) for k in ("cov_type", "cov_kwds", "use_t") if k in options}
    return model(data, formula, status, **options).fit(**keywords)


def allow(*doubts):
    """Mark a test of algebra, whose questions need not be causally sound."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(doubts)})")


def close(actual, expected, tolerance=1e-9):
    """Compare to a share of the largest expected value."""
    expected = np.asarray(expected, dtype=float)
    assert np.shape(actual) == expected.shape
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    assert_allclose(np.asarray(actual, dtype=float), expected, rtol=0, atol=tolerance * scale)


def same_curve(actual, expected, tolerance=1e-9):
    close(actual.estimate, expected.estimate, tolerance)
    close(actual.cov(), expected.cov(), tolerance)


def same_fit(actual, expected, tolerance=1e-9, **curve):
    close(actual.params, expected.params, tolerance)
    close(actual.bse, expected.bse, tolerance)
    same_curve(*(r.risk_difference("a", **curve) for r in (actual, expected)), tolerance)


def words(printed):
    """Return what an object prints as one line, so that wrapping cannot hide a phrase."""
    return " ".join(str(printed).split())


@cache
def _text_in_the_package():
    paths = Path(plogit_sm.__file__).parent.rglob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant))
    return "\n".join(str(node.value) for node in constants if node not in docstrings)


def assert_omits(printed, phrase):
    """Check that a phrase is not printed. It must be one that the package can print."""
    assert phrase in _text_in_the_package(), f"No message has {phrase!r}, so this cannot fail."
    assert phrase not in words(printed)
