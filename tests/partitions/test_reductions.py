"""The rounds by which partitions agree, on plain arrays."""

from functools import partial

import numpy as np
import pytest
from partitioned import dask

from plogit_sm import _across as across
from plogit_sm._partitions.remote import Held, Job


def on_partitions(function, pieces):
    held = Held([dask.delayed(piece, pure=False) for piece in pieces])
    with dask.config.set(scheduler="synchronous"):
        return Job(partial(function, held), {}).result()


@pytest.mark.parametrize("seed", range(6))
def test_quantiles_are_numpys(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_cauchy(10 ** (seed % 5 + 1)).round([12, 1][seed % 2])
    values = np.sort(values) if seed > 2 else values
    pieces = np.split(values, np.sort(rng.integers(0, len(values), 6)))
    shares = np.append([0, 1], rng.random(30))
    for method in ("linear", "nearest"):
        find = partial(across.quantiles, shares=shares, nearest=method == "nearest")
        assert (on_partitions(find, pieces) == np.quantile(values, shares, method=method)).all()


def test_an_error_that_rests_on_a_wrong_guess_is_not_raised():
    def spread(values):
        if across.total(len(values)) < 3:
            raise ValueError("too few")
        return across.highest(values) - across.lowest(values)

    assert on_partitions(spread, [np.array([1]), np.array([4, 9])]) == 8
    with pytest.raises(ValueError, match="too few"):
        on_partitions(spread, [np.array([1]), np.array([4])])


@pytest.mark.parametrize(
    "careless", [np.sum, lambda values: across.total(1) if values[0] > 1 else 2]
)
def test_code_that_forgets_the_other_partitions_is_caught(careless):
    with pytest.raises(RuntimeError, match="partitions disagree"):
        on_partitions(careless, [np.array([1]), np.array([4, 9])])
