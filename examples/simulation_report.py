"""The tables and figures of simulation.py, set against the figures that the paper prints."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

KEYS = ["n", "model", "time"]
PUBLISHED = pd.read_csv(Path(__file__).with_name("simulation_published.csv"), index_col=KEYS)
PUBLISHED_SAMPLES = 5000
ROUNDING = pd.Series({"bias": 0.0005, "ese": 0.0005, "ser": 0.005, "coverage": 0.005})
COLOURS = ["#E69F00", "#CC79A7", "#009E73", "#D55E00", "#0072B2"]


def performance(estimates: pd.DataFrame) -> pd.DataFrame:
    """An estimate without a standard error counts as not covering, and is counted."""
    estimates = estimates.assign(covers=estimates["error"].abs() <= 1.959964 * estimates["se"])
    table = estimates.groupby(KEYS, sort=False).agg(
        bias=("error", "mean"),
        ese=("error", "std"),
        ser=("se", "mean"),
        coverage=("covers", "mean"),
        samples=("sample", "size"),
        not_converged=("converged", lambda converged: (~converged).sum()),
        undefined=("se", lambda se: se.isna().sum()),
    )
    return table.assign(ser=table["ser"] / table["ese"])


def distances(table: pd.DataFrame) -> pd.DataFrame:
    """Return each gap from the paper, less its rounding, in Monte Carlo errors of the gap."""
    ours = table.loc[PUBLISHED.index]
    spread = pd.DataFrame(
        {
            "bias": ours["ese"],
            "ese": ours["ese"] / np.sqrt(2),
            "ser": ours["ser"] / np.sqrt(2),
            "coverage": np.sqrt(PUBLISHED["coverage"] * (1 - PUBLISHED["coverage"])),
        }
    )
    errors = spread.mul(np.sqrt(1 / ours["samples"] + 1 / PUBLISHED_SAMPLES), axis=0)
    return ((ours[PUBLISHED.columns] - PUBLISHED).abs() - ROUNDING).clip(lower=0) / errors


def figure(table: pd.DataFrame, column: str, label: str, target: float, path: Path) -> None:
    canvas = Figure(figsize=(9, 6.5), layout="constrained")
    axes = canvas.subplots(2, 2, sharex=True, sharey=True)
    for axis, (n, of_size) in zip(axes.flat, table[column].groupby("n"), strict=True):
        axis.axhline(target, color="0.35", linestyle=":", linewidth=0.9)
        models = of_size.groupby("model", sort=False)
        for (model, values), colour, marker in zip(models, COLOURS, "v^Dso", strict=True):
            times = values.index.get_level_values("time")
            axis.plot(times, values, color=colour, marker=marker, markersize=4, label=model)
        axis.set_title(f"n = {n:,}")
        axis.spines[["top", "right"]].set_visible(False)
    canvas.supxlabel("Time")
    canvas.supylabel(label)
    canvas.legend(
        *axis.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    canvas.savefig(path, dpi=100)


def write(estimates: pd.DataFrame, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    table = performance(estimates)
    table.round(4).to_csv(output / "simulation.csv")
    print(table.loc[PUBLISHED.index].round(3).to_string())
    gaps = distances(table).stack()
    print(f"\nLargest gaps from the paper's {len(gaps)} cells, in Monte Carlo errors:")
    print(gaps.nlargest(5).round(1).to_string())
    figure(table, "bias", "Bias of the risk difference", 0, output / "simulation_bias.png")
    figure(table, "coverage", "Coverage of 95% intervals", 0.95, output / "simulation_coverage.png")
