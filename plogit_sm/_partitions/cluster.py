"""Hands tasks to Dask, shows how far they are, and takes them back when interrupted."""

import asyncio
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from .._progress import tick

_FAN_IN = 4
# A local scheduler cannot spill, so beyond this it computes values again for each pass.
_LOCAL_BYTES = 1e9


def client() -> Any:
    """Return the distributed client that Dask would use, or None."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "cancel") else None


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    import dask

    return dask.delayed(function, pure=False)(*arguments)


def constant(value: bytes) -> Any:
    """Make a value that travels once to each worker, however many tasks read it."""
    return task(bytes, value)


def reduced(tasks: Sequence[Any], merge: Callable[..., Any]) -> Any:
    """Compute tasks and merge their values in order, a few at a time, where they are."""
    level = list(tasks)
    while len(level) > 1:
        level = [task(merge, *level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)]
    if (cluster := client()) is None:
        return _locally(tasks, level)[0]
    return _finished(cluster, tasks, level)[0].result()


def memory() -> float:
    """Return the bytes that are at hand for keeping values between passes."""
    if (cluster := client()) is None:
        return _LOCAL_BYTES
    workers = cluster.scheduler_info(n_workers=-1)["workers"].values()
    return float(sum(own["memory_limit"] or _LOCAL_BYTES for own in workers)) / 2


def can_keep(nbytes: float) -> bool:
    return client() is not None or nbytes <= _LOCAL_BYTES


def kept(tasks: Sequence[Any]) -> list[Any]:
    """Compute tasks for later use. Only a cluster can spill them."""
    import dask

    if (cluster := client()) is not None:
        return _finished(cluster, tasks, tasks)
    return [dask.delayed(own, pure=False, traverse=False) for own in _locally(tasks, tasks)]


def _show(done: int, size: int) -> None:
    tick(f"partition {min(done + 1, size):,} of {size:,}" if size > 2 else "")


def _locally(counted: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
    import dask

    pending = {own.key for own in counted}

    def done(key: Any, *_: Any) -> None:
        pending.discard(key)
        _show(len(counted) - len(pending), len(counted))

    with dask.callbacks.Callback(posttask=done):
        return list(dask.compute(*wanted, optimize_graph=False))


def _finished(cluster: Any, counted: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
    from distributed import wait

    futures: list[Any] = []
    pending: list[Any] = []
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            pending = cluster.compute([*wanted, *counted], optimize_graph=False)
        futures = pending[: len(wanted)]
        # A future that is let go no longer keeps its value on a worker.
        del pending[: len(wanted)]
        while not all(own.done() for own in futures):
            with suppress(TimeoutError, asyncio.TimeoutError):
                wait(futures, timeout=0.25)
            pending = [own for own in pending if not own.done()]
            _show(len(counted) - len(pending), len(counted))
        for own in (own for own in futures if own.status != "finished"):
            own.result()
    except BaseException:
        cluster.cancel([*futures, *pending])
        raise
    return futures
