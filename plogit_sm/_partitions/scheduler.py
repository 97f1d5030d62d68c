"""Hands tasks to Dask, shows how far they are, and takes them back when interrupted."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .._progress import tick

_SUMMANDS_PER_TASK = 4
# A local scheduler cannot spill, so beyond this it computes values again for each pass.
_LOCAL_BYTES = 1e9
# Workers spill from 70% of their memory, and their imports and tasks may take half of that.
_KEPT_SHARE = 1 / 3


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a Dask task that calls the function."""
    import dask

    return dask.delayed(function, pure=False)(*arguments)


@dataclass(frozen=True)
class Scheduler:
    """Where tasks run: on a distributed ``client``, or else on a ``local`` scheduler.

    An analysis keeps the one with which it began, even if another client becomes the default.
    """

    client: Any
    local: Any

    @classmethod
    def of(cls, frame: Any) -> "Scheduler":
        """Take the client that holds the frame, if one does; otherwise what Dask would use."""
        from dask.base import get_scheduler

        with suppress(ImportError):
            from distributed import futures_of

            for future in futures_of(frame):
                if future.client is not None:
                    return cls(future.client, None)
        scheduler = get_scheduler(collections=[frame])
        owner = getattr(scheduler, "__self__", None)
        return cls(owner, None) if hasattr(owner, "cancel") else cls(None, scheduler)

    @property
    def is_gone(self) -> bool:
        return self.client is not None and self.client.status != "running"

    def _require_cluster(self) -> None:
        if self.is_gone:
            raise ValueError(
                "The Dask cluster that held these data is gone, and this needs their rows. "
                "The coefficients, save() and predict() still work. For curves, tables, a trial's "
                "effect and weight_models, keep the Client open until they are made, or fit again."
            )

    def memory(self) -> float:
        """Return the bytes that are start hand for keeping values between passes."""
        if self.client is None:
            return _LOCAL_BYTES
        self._require_cluster()
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        return float(
            sum(worker["memory_limit"] or _LOCAL_BYTES for worker in workers) * _KEPT_SHARE
        )

    def run(
        self,
        summands: Sequence[Any],
        add: Callable[..., Any],
        to_keep: Sequence[Sequence[Any]] = (),
    ) -> tuple[Any, list[list[Any]]]:
        """Make one pass: add up some tasks' values, in order, and keep those of some others."""
        level = list(summands)
        while len(level) > 1:
            level = [
                task(add, *level[start : start + _SUMMANDS_PER_TASK])
                for start in range(0, len(level), _SUMMANDS_PER_TASK)
            ]
        wanted = [*level, *(part for parts in to_keep for part in parts)]
        compute = self._locally if self.client is None else self._on_cluster
        total, *kept = compute(summands, wanted)
        size = len(summands)
        return total, [kept[start : start + size] for start in range(0, len(kept), size)]

    def _locally(self, counted: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
        import dask

        pending = {item.key for item in counted}

        def done(key: Any, *_: Any) -> None:
            pending.discard(key)
            _show_progress(len(counted) - len(pending), len(counted))

        with dask.callbacks.Callback(posttask=done):
            total, *kept = dask.compute(*wanted, scheduler=self.local, optimize_graph=False)
        return [total, *(dask.delayed(value, pure=False, traverse=False) for value in kept)]

    def _on_cluster(self, counted: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
        self._require_cluster()
        futures: list[Any] = []
        pending: list[Any] = []
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                pending = self.client.compute([*wanted, *counted], optimize_graph=False)
            futures = pending[: len(wanted)]
            # A future that is let go no longer keeps its value on a worker.
            del pending[: len(wanted)]
            started = time.monotonic()
            while not all(future.done() for future in futures):
                # Not distributed.wait: its timeouts' tracebacks keep spent rows on the workers.
                time.sleep(min(0.002 + (time.monotonic() - started) / 50, 0.25))
                self._require_cluster()
                pending = [future for future in pending if not future.done()]
                _show_progress(len(counted) - len(pending), len(counted))
            return [futures[0].result(), *futures[1:]]
        except BaseException:
            self._require_cluster()
            self.client.cancel([*futures, *pending])
            raise


def _show_progress(done: int, size: int) -> None:
    tick(f"partition {min(done + 1, size):,} of {size:,}" if size > 2 else "")
