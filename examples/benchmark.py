"""Speed and memory, as ratios measured side by side.

    python examples/benchmark.py [--wihs path/to/lau.csv] [--seqdata path/to/SEQdata.csv]
        [--only peers ...] [--quick]

The peers need the `benchmark` extra. Each figure comes from a fresh process: the median of up to
seven runs (at registry scale, the best of three processes), and the peak memory of that whole
process, data and imports included. Unix only.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import benchmark_cases as cases
import benchmark_records
import numpy as np


@dataclass
class Timing:
    seconds: float
    gigabytes: float
    estimate: np.ndarray
    se: np.ndarray | None

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.gigabytes:.2f} GB"


def _measure(case, args, options, budget: float) -> Timing:
    work = case(*args, **options)
    seconds = []
    while len(seconds) < 7 and sum(seconds) <= budget:
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Timing(
        float(np.median(seconds)), peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), *result
    )


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def show(*cells) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    show(*cells)
    show(*["---"] * len(cells))


class Benchmark:
    def __init__(self, wihs: Path | None, seqdata: Path | None, quick: bool, output: Path) -> None:
        self.wihs = wihs
        self.seqdata = seqdata
        self.quick = quick
        self.output = output
        self.million = 10_000 if quick else 1_000_000

    def measure(self, case, *args, **options) -> Timing:
        return in_fresh_process(_measure, case, args, options, 0 if self.quick else 12)

    def _analyses(self):
        names = ["bladder", "months", "days"] if self.wihs else ["bladder"]
        for name in names:
            for form in ("disjoint", "spline"):
                label = f"{name if name == 'bladder' else 'WIHS in ' + name}, {form}"
                yield (
                    label,
                    lambda tool, key=(name, form): self.measure(
                        cases.example, *key, tool, self.wihs
                    ),
                )

    def peers(self) -> None:
        heading(
            "analysis",
            "times",
            "plogit_sm",
            "delicatessen",
            "ratio",
            "gap in estimates",
            "gap in standard errors",
        )
        for label, measure in self._analyses():
            ours = measure("plogit_sm")
            peer = measure("delicatessen")
            gaps = [
                f"{np.abs(a - b).max():.0e}"
                for a, b in ((ours.estimate, peer.estimate), (ours.se, peer.se))
            ]
            show(label, len(ours.se), ours, peer, f"{peer.seconds / ours.seconds:,.0f}x", *gaps)

    def long_data(self) -> None:
        heading(
            "analysis",
            "plogit_sm",
            "GLM, one fit",
            "1,000 refits (extrapolated)",
            "gap in estimates",
        )
        for label, measure in self._analyses():
            ours = measure("plogit_sm")
            long = measure("glm")
            gap = np.abs(ours.estimate - long.estimate).max()
            show(label, ours, long, f"{1000 * long.seconds:,.0f} s", f"{gap:.0e}")

    def registry(self) -> None:
        """Run each case once per process, in three rounds, and keep its best time."""
        n = self.million
        forms = ("disjoint", "spline")
        variants = {
            "ten times the people": (10 * n, {}, 1),
            "ten times the intervals": (n, {"days": 36_530}, 1),
            "two wild outliers": (n, {"outlier": True}, 1),
            "20-level text covariate, 1,000 clusters": (n, {"text": True}, 29 / 10),
        }
        plan = {"yardstick": (cases.yardstick, (n,), {})}
        for form in forms:
            plan[form] = cases.registry, (n, form), {}
            plan |= {(form, k): (cases.registry, (v[0], form), v[1]) for k, v in variants.items()}
        plan["untied"] = cases.registry, (n // 5,), {"continuous": True}
        best = self._best(plan, 3)

        heading("case", "measured", "ratio")
        show(f"yardstick: `smf.logit`, {n:,} rows", best["yardstick"], "")
        for form in forms:
            ratio = best[form].seconds / best["yardstick"].seconds
            show(f"{n:,} people, {form}", best[form], f"{ratio:.1f}x the yardstick")
            for label, (*_, columns) in variants.items():
                ratio = best[form, label].seconds / best[form].seconds / columns
                show(
                    f"... {label}",
                    best[form, label],
                    f"{ratio:.2f}x per column" if columns > 1 else f"{ratio:.2f}x",
                )
        show(f"{n // 5:,} people, untied times", best["untied"], "")

    def models(self) -> None:
        """As `registry`, for the models whose cells depend on two numbers or more."""
        n = self.million
        plan = {"yardstick": (cases.yardstick, (self.million,), {})}
        models = {
            "two causes": {"status": "cause"},
            "covariate x time": {"time_model": "rcs(time) + np.log(time):x0"},
            "IPTW and IPCW": {"weighted": True},
            "doubly robust": {"robust": True},
        }
        for name, options in models.items():
            plan[name] = cases.registry, (n,), options
            plan[name, "people"] = cases.registry, (n // 10,), options
            plan[name, "days"] = cases.registry, (n,), options | {"days": 36_530}
            plan[name, "related"] = cases.registry, (n,), options | {"related": True}
        plan["three"] = cases.registry, (n // 10,), {"status": "cause", "causes": 3}
        reduced = {"time_model": "spline", "cov_type": "bias_reduced"}
        for days in (3653, 36_530):
            plan[days] = cases.registry, (n // 10,), reduced | {"days": days}
        best = self._best(plan, 2)

        def ratio(key, other) -> str:
            return f"{best[key].seconds / best[other].seconds:.1f}x"

        print(f"\nYardstick: `smf.logit`, {n:,} rows: {best['yardstick']}")
        heading(
            f"{n:,} people",
            "measured",
            "yardsticks",
            "over a tenth of the people",
            "ten times the intervals",
            "related covariates, in yardsticks",
        )
        for name in models:
            show(
                name,
                best[name],
                ratio(name, "yardstick"),
                ratio(name, (name, "people")),
                ratio((name, "days"), name),
                ratio((name, "related"), "yardstick"),
            )
        heading(f"{n // 10:,} people", "measured", "ten times the intervals")
        show("three causes", best["three"], "")
        show("`bias_reduced`, spline time", best[3653], ratio(36_530, 3653))

    def _best(self, plan: dict, n_rounds: int) -> dict:
        rounds = [
            {key: in_fresh_process(_measure, *case, 0) for key, case in plan.items()}
            for _ in range(1 if self.quick else n_rounds)
        ]
        return {key: min((r[key] for r in rounds), key=lambda t: t.seconds) for key in plan}

    def parts(self) -> None:
        n = self.million // 20
        heading("case", "measured", "ratio")
        one_pass, exp = in_fresh_process(cases.blocks_against_exp, n)
        show(
            f"blocks engine, one pass, {n:,} people",
            f"{one_pass:.3g} s",
            f"{one_pass / exp:.1f}x `exp` alone",
        )
        show("sup-t critical value, 500 times", self.measure(cases.band, 20_000), "")
        reps = 20 if self.quick else 1000
        show(f"{reps:,} bootstrap replicates, bladder", self.measure(cases.bootstrap, reps), "")
        show(
            f"IPTW and IPCW, {2 * n:,} people, five rows each",
            self.measure(cases.weighted, 2 * n),
            "",
        )
        competing = self.measure(cases.registry, n, status="cause", days=365)
        show(f"two causes, {n:,} people, 365 intervals", competing, "")
        if self.wihs:
            show("two causes, WIHS in days", self.measure(cases.wihs_competing, self.wihs), "")
        small = cases.example, "bladder", "spline", "plogit_sm", None
        default = self.measure(*small)
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"):
            single = self.measure(*small)
        show(
            "bladder, default BLAS threads",
            default,
            f"{default.seconds / single.seconds:.2f}x one thread",
        )
        ours, theirs = np.median(
            [
                [_import_seconds(m) for m in ("plogit_sm", "statsmodels.api")]
                for _ in range(1 if self.quick else 5)
            ],
            axis=0,
        )
        show(
            "`import plogit_sm`", f"{ours:.2f} s", f"{ours / theirs:.2f}x `import statsmodels.api`"
        )

    def trials(self) -> None:
        heading("trial", "plogit_sm", "other", "ratio")
        for weighted in [False, True] if self.seqdata else []:
            case = cases.peer_trial, self.seqdata, 1 if self.quick else 10, weighted
            ours, peer = (self.measure(*case, tool) for tool in ("plogit_sm", "pySEQTarget"))
            gap = (
                "" if weighted else f"; gap in the arm {abs(ours.estimate - peer.estimate)[0]:.0e}"
            )
            label = "weighted per protocol" if weighted else "intention to treat"
            show(
                label,
                ours,
                f"pySEQTarget: {peer}",
                f"{peer.seconds / ours.seconds:.0f}x faster{gap}",
            )
        n = self.million // 10
        ours, logit = (self.measure(cases.large_trial, n, plain) for plain in (False, True))
        ratio = f"{ours.seconds / logit.seconds:.1f}x its time"
        show(f"{n:,} people, 60 months, both weights", ours, f"one `smf.logit`: {logit}", ratio)

    def records(self) -> None:
        """Each case runs once in each of three processes, and its best time is kept."""
        n = self.million
        plan = {
            "yardstick": (benchmark_records.sort_and_merge_asof, (n,), {}),
            "all": (benchmark_records.person_periods, (n,), {}),
            "tenth": (benchmark_records.person_periods, (n // 10,), {}),
            "all, warm": (benchmark_records.person_periods, (n,), {"warm": True}),
            "tenth, warm": (benchmark_records.person_periods, (n // 10,), {"warm": True}),
        }
        best = self._best(plan, 3)
        seconds = {key: timing.seconds for key, timing in best.items()}
        n_periods, gigabytes = best["all"].estimate
        heading("case", "measured", "ratio")
        show("yardstick: one sort and `merge_asof`", best["yardstick"], "")
        show(
            f"{n:,} people, {20 * n:,} records, {n_periods:,.0f} periods",
            best["all"],
            f"{seconds['all'] / seconds['yardstick']:.1f}x the yardstick; "
            f"{best['all'].gigabytes / gigabytes:.1f}x the result's {gigabytes:.2f} GB; "
            f"{seconds['all'] / seconds['tenth']:.1f}x a tenth of the people",
        )
        show(
            "... with memory that was in use just before",
            f"{seconds['all, warm']:.3g} s",
            f"{seconds['all, warm'] / seconds['tenth, warm']:.1f}x a tenth of the people",
        )

    def scaling(self) -> None:
        from matplotlib.figure import Figure

        sizes = [
            self.million // 1000 * k
            for k in ((100, 1000) if self.quick else (3, 10, 100, 1000, 3000))
        ]
        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        axis = figure.subplots()
        for label, colour, marker, case, *options in (
            (
                "disjoint time, to a banded risk difference",
                "#0072B2",
                "o",
                cases.registry,
                "disjoint",
            ),
            ("spline time, to a banded risk difference", "#D55E00", "s", cases.registry, "spline"),
            ("one smf.logit fit, a row per person", "0.35", "^", cases.yardstick),
        ):
            seconds = [self.measure(case, n, *options).seconds for n in sizes]
            axis.loglog(sizes, seconds, color=colour, marker=marker, label=label)
        axis.set(xlabel="People", ylabel="Seconds")
        axis.spines[["top", "right"]].set_visible(False)
        axis.legend(frameon=False)
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / "scaling.png", dpi=100)


def _import_seconds(module: str) -> float:
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def main() -> None:
    sections = ["peers", "long_data", "registry", "models", "parts", "trials", "records", "scaling"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--wihs", type=Path, help="the authors' WIHS file; see paper.py")
    parser.add_argument("--seqdata", type=Path, help="SEQdata.csv, from pySEQTarget's repository")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the people")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    benchmark = Benchmark(options.wihs, options.seqdata, options.quick, options.output)
    for section in options.only:
        getattr(benchmark, section)()


if __name__ == "__main__":
    main()
