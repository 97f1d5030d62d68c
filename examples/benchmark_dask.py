"""Fits from Parquet on a local Dask cluster, beside the same analysis in memory.

    python examples/benchmark_dask.py [--folder path] [--only registry workers trial] [--quick]

It writes about 4 GB of Parquet to the folder. Each figure is one
run in a fresh process, which is the client; the time leaves out starting the cluster. Unix only.
"""

import argparse
import pickle
import resource
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import benchmark_cases as cases
from benchmark import _measure, heading, in_fresh_process, show

from plogit_sm import datasets
from plogit_sm._partitions import on_dask
from plogit_sm._partitions.scheduler import Scheduler

# The cluster for which 500 million people are estimated.
WORKERS = 32
BYTES_PER_SECOND = 125e6
# By default Dask's workers hand every freed array back to the system, which halves NumPy's speed.
REUSE_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


@dataclass
class Run:
    """``passes`` holds, for each pass over all partitions, the bytes out and back for one."""

    seconds: float = 0
    client: float = 0
    worker: float = 0
    restarts: int = 0
    partitions: int = 0
    passes: list[tuple[int, int]] = field(default_factory=list)

    def __str__(self) -> str:
        memory = f"client {self.client:.2f} GB, workers {self.worker:.2f} GB"
        return f"{self.seconds:,.0f} s; {memory}; {self.restarts} restarts"


def peak_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def write(folder: Path, case: str, people: int, per_file: int) -> list[Path]:
    files = [folder / f"{case}-{per_file}-{k:04}.parquet" for k in range(people // per_file)]
    for seed, path in enumerate(files):
        if path.exists():
            continue
        if case == "registry":
            data = cases.registry_data(per_file, seed=seed).drop(columns="cause")
        else:
            data = datasets.simulate_visits(per_file, 60, seed=seed)
            data["id"] += seed * per_file
        data.to_parquet(path)
    return files


def on_cluster(case: str, files: list[Path], n_workers: int) -> Run:
    import dask
    import dask.dataframe as dd
    from distributed import Client

    run = Run()
    sent = [0]
    make_task = on_dask.task
    make_pass = Scheduler.run

    def counted_task(function, *arguments):
        if function is bytes:
            sent[0] = len(arguments[0])
        return make_task(function, *arguments)

    def counted_pass(scheduler, summands, *arguments):
        total, kept = make_pass(scheduler, summands, *arguments)
        run.partitions = len(summands)
        run.passes.append((sent[0], len(pickle.dumps(total))))
        return total, kept

    options = {"threads_per_worker": 1, "memory_limit": "3GB", "dashboard_address": None}
    with (
        dask.config.set(REUSE_MEMORY),
        Client(n_workers=n_workers, local_directory=files[0].parent, **options) as client,
        mock.patch.object(on_dask, "task", counted_task),
        mock.patch.object(Scheduler, "run", counted_pass),
    ):
        # The workers' imports are no part of the analysis.
        workers = client.run(_imported)
        started = time.perf_counter()
        getattr(cases, case)(0, data=dd.read_parquet(list(map(str, files))))()
        run.seconds = time.perf_counter() - started
        peaks = client.run(peak_gigabytes)
    run.client = peak_gigabytes()
    run.worker = max(peaks.values())
    run.restarts = len(peaks.keys() - workers.keys())
    return run


def without_client(files: list[Path]):
    import dask
    import dask.dataframe as dd

    dask.config.set(num_workers=2)
    return cases.registry(0, data=dd.read_parquet(list(map(str, files))))


def _imported() -> None:
    import plogit_sm  # noqa: F401


def registry(folder: Path, million: int) -> None:
    # A quick run needs only one file for each worker.
    multiple = 40 if million == 1_000_000 else 10
    per_file = max(million // 2, 50_000)
    files = in_fresh_process(write, folder, "registry", multiple * million, per_file)
    memory = in_fresh_process(_measure, cases.registry, (million,), {}, 0)
    run = in_fresh_process(on_cluster, "registry", files, 2)
    heading("case", "measured", "time per person")
    show(f"{million:,} people in memory", memory, "1")
    ratio = run.seconds / multiple / memory.seconds
    show(f"{multiple * million:,} people, two workers", run, f"{ratio:.2f}x")

    out, back = (sorted(sizes) for sizes in zip(*run.passes, strict=True))
    heading(f"{len(out)} passes over {run.partitions} partitions", "median", "largest", "in all")
    for label, sizes in (("out, to each worker", out), ("back, from each partition", back)):
        show(
            label,
            *(f"{size / 1e6:.2f} MB" for size in (sizes[len(sizes) // 2], sizes[-1], sum(sizes))),
        )

    scale = 500 / multiple
    computing = 2 * run.seconds * scale / WORKERS
    sending = (WORKERS * sum(out) + scale * run.partitions * sum(back)) / BYTES_PER_SECOND
    print(
        f"\nEstimate, not measured, for {500 * million:,} people on {WORKERS} such workers: "
        f"{computing:.0f} s of work, and {sending:.0f} s if all traffic shared one gigabit link."
    )


def workers(folder: Path, million: int) -> None:
    files = in_fresh_process(write, folder, "registry", 8 * million, million // 2)
    one, two = (in_fresh_process(on_cluster, "registry", files, count) for count in (1, 2))
    heading(f"{8 * million:,} people", "measured", "speed")
    show("one worker", one, "1")
    show("two workers", two, f"{one.seconds / two.seconds:.2f}x")
    local = in_fresh_process(_measure, without_client, (files,), {}, 0)
    show("no client, two threads", local, f"{one.seconds / local.seconds:.2f}x")


def trial(folder: Path, million: int) -> None:
    files = in_fresh_process(write, folder, "large_trial", million, million // 200)
    memory = in_fresh_process(_measure, cases.large_trial, (million // 10,), {}, 0)
    run = in_fresh_process(on_cluster, "large_trial", files, 2)
    heading("sequential per-protocol trials, 60 months", "measured", "time per person")
    show(f"{million // 10:,} people in memory", memory, "1")
    ratio = f"{run.seconds / 10 / memory.seconds:.2f}x, in {len(run.passes)} passes"
    show(f"{million:,} people, two workers", run, ratio)


def main() -> None:
    sections = {section.__name__: section for section in (registry, workers, trial)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, help="keeps the Parquet files for another run")
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--quick", action="store_true", help="a hundredth of the people or less")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in options.only:
            sections[name](folder, 10_000 if options.quick else 1_000_000)


if __name__ == "__main__":
    main()
