"""The collection of partitions, and the values that add up over it, on plain arrays."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from partitioned import dask, same
from samples import close

from plogit_sm._data.columns.levels import ObservedLevels
from plogit_sm._likelihood.conditioning import Gram
from plogit_sm._messages.checks import check_totals, collect_notes, note
from plogit_sm._partitions import quantiles as exact
from plogit_sm._partitions.collection import InMemory, totals
from plogit_sm._partitions.on_dask import DaskData, OnDask
from plogit_sm._partitions.scheduler import Scheduler
from plogit_sm._sums import Distinct, Lowest, MeanAndSpread, Range, RowSample, Tally, add


def on_dask(pieces):
    data = DaskData(Scheduler(None, dask.get), [len(piece) for piece in pieces])
    return OnDask(data, [dask.delayed(piece, pure=False) for piece in pieces])


def in_pieces(values, rng):
    """Cut an array at random, with one piece empty."""
    return np.split(values, np.sort(np.append(0, rng.integers(0, len(values), 5))))


def named(values):
    return [("x", values)]


@pytest.mark.parametrize("pivots", [4, 2000])
@pytest.mark.parametrize(
    ("seed", "size", "decimals", "order"),
    [
        (0, 10, 12, "shuffled"),
        (1, 100, 1, "shuffled"),
        (2, 1000, 0, "shuffled"),
        (3, 10_000, 12, "sorted"),
        (4, 10, 1, "sorted"),
        (5, 100, 0, "sorted"),
    ],
)
def test_quantiles_are_numpys(seed, size, decimals, order, pivots, monkeypatch):
    monkeypatch.setattr(exact, "_PIVOTS", pivots)
    rng = np.random.default_rng(seed)
    values = rng.standard_cauchy(size).round(decimals)
    parts = on_dask(in_pieces(np.sort(values) if order == "sorted" else values, rng))
    shares = np.append([0, 1], rng.random(10))
    for method in ("linear", "nearest"):
        quantiles = exact.quantiles(parts, named, shares, nearest=method == "nearest")["x"]
        assert (quantiles == np.quantile(values, shares, method=method)).all()
    tally = Tally.of(values, None)
    assert (exact.quantiles_of_tally(tally, shares) == np.quantile(values, shares)).all()


SUMMARIES = {
    "lowest": lambda x: Lowest.of(x[:, 0], np.ones(len(x)), 7),
    "tally": lambda x: Tally.of(np.rint(x[:, 0]).astype(int), x[:, 1], None),
    "moments": lambda x: MeanAndSpread.of(x + 1e6, np.abs(x.T)),
    "distinct": lambda x: Distinct.of(np.sign(x[:, 0]).tolist(), 3),
}


@pytest.mark.parametrize("name", SUMMARIES)
@pytest.mark.parametrize("seed", range(3))
def test_the_summary_of_everyone_is_the_sum_of_the_pieces(name, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(2 * seed, 1, (200, 2))
    summed = reduce(add, map(SUMMARIES[name], in_pieces(values, rng)))
    for field, expected in vars(SUMMARIES[name](values)).items():
        close(getattr(summed, field), expected)


def test_ranges_and_cross_products_add():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 3)) @ np.array([[1, 1, 0], [0, 1e-6, 0], [0, 0, 5]])
    pieces = in_pieces(values, rng)
    extremes = reduce(add, map(Range.of, pieces))
    close([extremes.lowest, extremes.highest], [values.min(axis=0), values.max(axis=0)])
    gram = reduce(add, (Gram.of([piece]) for piece in pieces))
    exact_diagonal = np.abs(np.diag(np.linalg.qr(values, mode="r")))
    close(np.abs(np.diag(gram.factor)) / exact_diagonal, np.ones(3), 1e-8)


def test_a_sample_represents_pieces_by_their_size():
    pieces = [np.zeros(9000), np.ones(500), np.full(500, 2)]
    (sample,) = reduce(add, (RowSample.of([piece], 100) for piece in pieces)).columns
    assert np.abs(np.bincount(sample.astype(int)) - [90, 5, 5]).max() <= 1


def test_levels_keep_a_declared_order():
    series = pd.Series(pd.Categorical(["high", "low", "mid"], ["low", "none", "mid", "high"]))
    for column, expected in ((series, "low mid high"), (series.astype(str), "high low mid")):
        levels = ObservedLevels.of_series(column[:1]) + ObservedLevels.of_series(column[1:])
        assert levels.labels == expected.split()


@pytest.mark.parametrize(
    ("left", "right", "error"),
    [("a", "a", TypeError), (np.zeros(1), np.zeros(2), ValueError), ([1], [1, 2], ValueError)],
)
def test_what_does_not_add_up_is_refused(left, right, error):
    with pytest.raises(error):
        add(left, right)


def test_collections_combine_and_partitions_may_leave():
    def pipeline(parts):
        kept = parts.map(lambda x: x[x > 2] if (x > 2).any() else None).keep()
        squares = kept.map(np.square)
        return totals([kept.map(np.sum), kept.map(np.dot, squares)]), kept.sum(len)

    pieces = [np.array([1, 2]), np.array([3]), np.array([0, 4])]
    assert pipeline(on_dask(pieces)) == pipeline(InMemory(np.arange(5))) == ([7, 91], 2)


def test_a_check_is_judged_once_on_everyones_counts_and_in_order():
    def judge(count):
        yield f"{count} in all", None

    def step(values):
        if values.max() > 2:
            note("large")
        check_totals(judge, int(values.sum()))
        return values

    parts = on_dask([np.array([1, 2]), np.array([3])]).map(step)
    with collect_notes() as notes:
        assert parts.sum(len) == parts.sum(len) == 3
    assert notes == ["large", "6 in all"]


def test_kept_parts_are_not_computed_again_and_cannot_be_changed():
    def spoil(values):
        values += 1

    parts = on_dask([np.zeros(100), np.zeros(100)])
    random = parts.map(lambda x: np.random.default_rng().random(len(x)))
    assert random.sum(np.sum) != random.sum(np.sum)
    assert random.keep().sum(np.sum) == random.sum(np.sum)
    with pytest.raises(ValueError, match="read-only"):
        random.sum(spoil)


def test_the_parity_check_compares_words():
    table = pd.DataFrame({"estimate": [1.0], "note": ["not reached"]})
    with pytest.raises(AssertionError):
        same(table.assign(note=""), table)
