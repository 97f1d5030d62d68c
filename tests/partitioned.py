"""Cuts frames into partitions, and compares all that a fit reports with the fit in memory."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from samples import close

from plogit_sm import JournalTable

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


def cheap_workers():
    """Return a context in which Dask's worker processes do no work but the test's.

    On Linux they are forked from one process that has imported the package, which saves each of
    them some seconds of imports.
    """
    distributed = pytest.importorskip("distributed")
    settings = {"distributed.worker.profile.enabled": False}
    if sys.platform == "linux":
        settings["distributed.worker.multiprocessing-method"] = "forkserver"
        with dask.config.set(settings):
            context = distributed.utils.get_mp_context()
        context.set_forkserver_preload(["distributed", "dask.dataframe", "plogit_sm"])
    return dask.config.set(settings)


def from_pieces(pieces):
    tasks = [dask.delayed(piece, pure=False) for piece in pieces]
    return dd.from_delayed(tasks, meta=pieces[0].iloc[:0], verify_meta=False)


def cut(data, *at):
    """Cut a frame before these rows; by default into a single row, nothing, and two large parts."""
    edges = [0, *(at or (1, 1, len(data) // 3)), len(data)]
    return from_pieces([data.iloc[a:b] for a, b in itertools.pairwise(edges)])


def same(actual, expected):
    """Numbers agree to 1e-9 of their column's largest, and words exactly."""
    if isinstance(expected, list | tuple):
        assert len(actual) == len(expected)
        for pair in zip(actual, expected, strict=True):
            same(*pair)
    elif isinstance(expected, str):
        assert actual == expected, f"{actual}\n{expected}"
    elif hasattr(expected, "conf_band"):
        same([actual.estimate, actual.cov()], [expected.estimate, expected.cov()])
        # The band's draws are in single precision.
        close(actual.conf_band(), expected.conf_band(), 1e-6)
        assert str(actual) == str(expected)
    elif isinstance(expected, pd.DataFrame):
        assert actual.index.equals(expected.index) and actual.columns.equals(expected.columns)
        numeric = expected.select_dtypes("number")
        same([actual[name] for name in numeric], [numeric[name] for name in numeric])
        words = expected.columns.difference(numeric.columns, sort=False)
        pd.testing.assert_frame_equal(actual[words], expected[words], check_names=False)
    elif isinstance(expected, JournalTable):
        same([actual.summary_frame(), str(actual)], [expected.summary_frame(), str(expected)])
    elif hasattr(expected, "savefig"):
        same(drawn(actual), drawn(expected))
    else:
        close(actual, expected)


def drawn(figure):
    lines = [line.get_xydata() for axis in figure.axes for line in axis.lines]
    shapes = [patch.get_path().vertices for axis in figure.axes for patch in axis.patches]
    figure.canvas.draw()
    texts = figure.findobj(lambda artist: hasattr(artist, "get_text"))
    return [*lines, *shapes, " ".join(text.get_text() for text in texts)]


def coefficients(res):
    summary = [line for line in str(res.summary()).splitlines() if "Iterations" not in line]
    return [res.params, res.bse, np.array(res.llf), "\n".join(summary)]


def outcome(analyse, data):
    """Return what an analysis gives, and the messages of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return analyse(data), [str(warning.message) for warning in caught]


def check(analyse, data, frame=None):
    """Run an analysis in memory and on partitions; its results and its warnings must agree."""
    same(outcome(analyse, cut(data) if frame is None else frame), outcome(analyse, data))
