"""Runs the code of the README, the manual, the docstrings and the example scripts."""

import contextlib
import doctest
import importlib
import io
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import plogit_sm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(plogit_sm.__path__, "plogit_sm.")]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_pages_print_what_they_show(page, tmp_path, monkeypatch):
    if page.stem == "dask":
        pytest.importorskip("dask.dataframe")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        assert printed.getvalue().split() == shown.split()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, bladder, bladder_fit, trial, imputed_fits):
    names = {
        "fits": imputed_fits,
        **vars(plogit_sm),
        "trial": trial,
        "data": bladder,
        "res": bladder_fit,
    }
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    assert not doctest.testmod(
        importlib.import_module(name), extraglobs=names, optionflags=flags
    ).failed


def run(script, *arguments, cwd):
    command = [
        sys.executable,
        "-W",
        "error::UserWarning:__main__",
        ROOT / "examples" / script,
        *arguments,
    ]
    return subprocess.check_output(
        command, cwd=cwd, text=True, env={**os.environ, "MPLBACKEND": "agg"}
    )


@pytest.mark.parametrize(
    ("script", "printed"), [("quickstart", "-0.1892"), ("rotterdam", "cause = recurrence")]
)
def test_examples(script, printed, tmp_path):
    assert printed in run(f"{script}.py", cwd=tmp_path)
    assert (tmp_path / "output" / f"{script}.png").exists()


def test_paper_example(wihs_path, tmp_path):
    words = " ".join(run("paper.py", wihs_path, "--reps", "5", cwd=tmp_path).split())
    for row in ("disjoint sandwich -0.19 -0.42 0.04", "spline sandwich -0.18 -0.42 0.06"):
        assert row in words
    assert "WIHS in days disjoint sandwich 0.16 0.06 0.27" in words
    assert len(list((tmp_path / "output").glob("figure_?.png"))) == 2


def test_per_protocol_example(tmp_path):
    lines = run("per_protocol.py", "--samples", "2", "--people", "40000", cwd=tmp_path).splitlines()
    (naive, _, se, _), _, (bias, *_) = (map(float, line.split()[-4:]) for line in lines[-3:])
    assert abs(bias) < 3 * se / 2**0.5 < abs(naive)


def test_simulation_quick_mode(tmp_path):
    pytest.importorskip("joblib"), pytest.importorskip("tqdm")
    assert "Largest gaps" in run("simulation.py", "--quick", cwd=tmp_path)
    assert len((tmp_path / "output" / "simulation.csv").read_text().splitlines()) == 1 + 4 * 5 * 6


@pytest.mark.skipif(sys.platform == "win32", reason="the benchmark reads Unix's peak memory")
def test_benchmark_sides_agree(tmp_path):
    table = run("benchmark.py", "--quick", "--only", "long_data", cwd=tmp_path).splitlines()
    assert [float(row.split("|")[-2]) < 1e-6 for row in table[3:]] == [True, True]


@pytest.mark.skipif(sys.platform == "win32", reason="the benchmark reads Unix's peak memory")
def test_dask_benchmark(tmp_path):
    pytest.importorskip("distributed")
    printed = run("benchmark_dask.py", "--quick", "--only", "registry", cwd=tmp_path)
    assert "400,000 people, two workers" in printed and "Estimate, not measured" in printed


def test_bands_example(tmp_path):
    pytest.importorskip("joblib")
    printed = run("bands.py", "--samples", "1", "--people", "250", "--jobs", "1", cwd=tmp_path)
    assert printed.count("risk_difference") == 17


def test_trials_example_finds_the_truth(tmp_path):
    pytest.importorskip("joblib")
    arguments = "--samples", "6", "--truth", "200000", "--jobs", "1"
    for line in run("trials.py", *arguments, cwd=tmp_path).splitlines()[2:]:
        bias, se = map(float, line.split()[-6:-4])
        assert abs(bias) < 3 * se / 6**0.5


def test_daily_histories_example_finds_the_truth(tmp_path):
    pytest.importorskip("joblib")
    arguments = "--samples", "1", "--people", "20000", "--truth", "5000", "--jobs", "1"
    lines = run("daily_histories.py", *arguments, cwd=tmp_path).splitlines()[2:]
    assert len(lines) == 4
    for line in lines:
        bias, se, _, warned = map(float, line.split()[-4:])
        assert abs(bias) < 3 * se and not warned


def test_report_coverage_example(tmp_path):
    pytest.importorskip("joblib")
    lines = run("report_coverage.py", "--samples", "8", "--jobs", "1", cwd=tmp_path).splitlines()
    complete_cases, _, *sound = (float(line.split()[-1]) for line in lines)
    assert len(sound) == 9 and complete_cases < 50 and min(sound) >= 75


def test_the_doubly_robust_estimate_survives_one_wrong_model(tmp_path):
    pytest.importorskip("joblib")
    arguments = "--samples", "1", "--people", "60000", "--jobs", "1"
    lines = run("double_robustness.py", *arguments, cwd=tmp_path).splitlines()
    errors = {line[:13].strip(): line.split()[-5:-3] for line in lines if "doubly robust" in line}
    near = {name: abs(float(bias)) < 3 * float(se) for name, (bias, se) in errors.items()}
    assert near == dict.fromkeys(["both right", "outcome wrong", "weights wrong"], True) | {
        "both wrong": False
    }
