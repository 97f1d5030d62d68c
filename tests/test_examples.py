"""Runs the example scripts, on samples small enough to be quick."""

import os
import pickle
import runpy
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from samples import words

EXAMPLES = Path(__file__).parents[1] / "examples"
OUTPUT = Path("output")
unix_only = pytest.mark.skipif(sys.platform == "win32", reason="it reads Unix's peak memory")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Give a function that runs a script in an empty folder, and returns what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run_script(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        return capsys.readouterr().out

    return run_script


def run_in_new_process(script, *arguments, cwd):
    command = [sys.executable, "-W", "error::UserWarning:__main__", EXAMPLES / script, *arguments]
    environment = {**os.environ, "MPLBACKEND": "agg"}
    return subprocess.check_output(command, cwd=cwd, text=True, env=environment)


def test_quickstart(tmp_path):
    assert "-0.1892" in run_in_new_process("quickstart.py", cwd=tmp_path)
    assert (tmp_path / "output" / "quickstart.png").exists()


def test_rotterdam_example(run):
    assert "cause = recurrence" in run("rotterdam.py")
    assert (OUTPUT / "rotterdam.png").exists()


def test_paper_example(wihs_path, run):
    printed = words(run("paper.py", wihs_path, "--reps", "5"))
    for row in ("disjoint sandwich -0.19 -0.42 0.04", "spline sandwich -0.18 -0.42 0.06"):
        assert row in printed
    assert "WIHS in days disjoint sandwich 0.16 0.06 0.27" in printed
    assert len(list(OUTPUT.glob("figure_?.png"))) == 2


def test_per_protocol_example(run):
    lines = run("per_protocol.py", "--samples", "2", "--people", "40000").splitlines()
    naive_bias, _, se, _ = map(float, lines[-3].split()[-4:])
    weighted_bias = float(lines[-1].split()[-4])
    assert abs(weighted_bias) < 3 * se / 2**0.5 < abs(naive_bias)


def test_simulation_quick_mode(run):
    pytest.importorskip("joblib")
    pytest.importorskip("tqdm")
    assert "Largest gaps" in run("simulation.py", "--quick", "--jobs", "1")
    assert len((OUTPUT / "simulation.csv").read_text().splitlines()) == 1 + 4 * 5 * 6


@unix_only
def test_benchmark_sides_agree(run, monkeypatch):
    # Fresh processes matter only to the timings.
    monkeypatch.setattr("concurrent.futures.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    table = run("benchmark.py", "--quick", "--only", "long_data").splitlines()
    assert [float(row.split("|")[-2]) < 1e-6 for row in table[3:]] == [True, True]


@unix_only
def test_records_benchmark(run, monkeypatch):
    monkeypatch.setattr("concurrent.futures.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    assert "10,000 people, 200,000 records" in run("benchmark.py", "--quick", "--only", "records")


@unix_only
def test_a_benchmark_can_measure_in_a_fresh_process(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from benchmark import in_fresh_process

    assert in_fresh_process(os.getpid) != os.getpid()


def as_if_in_fresh_process(*call):
    """Pickle a call and its result, as another process would need, but spare it the imports."""
    function, *arguments = pickle.loads(pickle.dumps(call))
    return pickle.loads(pickle.dumps(function(*arguments)))


@unix_only
def test_dask_benchmark(run, monkeypatch):
    from partitioned import cheap_workers

    monkeypatch.setattr("benchmark.in_fresh_process", as_if_in_fresh_process)
    with cheap_workers():
        printed = run("benchmark_dask.py", "--quick", "--only", "registry")
    assert "100,000 people, two workers" in printed
    assert "Estimate, not measured" in printed


def test_bands_example(run):
    pytest.importorskip("joblib")
    printed = run("bands.py", "--samples", "1", "--people", "250", "--jobs", "1")
    assert printed.count("risk_difference") == 17


def test_trials_example_finds_the_truth(run):
    pytest.importorskip("joblib")
    arguments = "--samples", "6", "--truth", "200000", "--jobs", "1"
    lines = run("trials.py", *arguments).splitlines()[2:]
    assert len(lines) == 5
    for line in lines:
        bias, se = map(float, line.split()[-6:-4])
        assert abs(bias) < 3 * se / 6**0.5


def test_daily_histories_example_finds_the_truth(run):
    pytest.importorskip("joblib")
    arguments = "--samples", "1", "--people", "20000", "--truth", "5000", "--jobs", "1"
    lines = run("daily_histories.py", *arguments).splitlines()[2:]
    assert len(lines) == 4
    for line in lines:
        bias, se, _, warned = map(float, line.split()[-4:])
        assert abs(bias) < 3 * se
        assert not warned


def test_registry_example_finds_the_truth(run):
    pytest.importorskip("joblib")
    arguments = "--samples", "1", "--people", "4000", "--truth", "40000", "--jobs", "1"
    lines = run("registry_trial.py", *arguments).splitlines()[2:]
    assert len(lines) == 12
    for line in lines:
        bias, _, se, _, warned = map(float, line.split()[-5:])
        assert abs(bias) < 3 * se
        assert not warned


def test_report_coverage_example(run):
    pytest.importorskip("joblib")
    lines = run("report_coverage.py", "--samples", "8", "--jobs", "1").splitlines()
    complete_cases, _, *sound = (float(line.split()[-1]) for line in lines)
    assert len(sound) == 9
    assert complete_cases < 50
    assert min(sound) >= 75


def test_the_doubly_robust_estimate_survives_one_wrong_model(run):
    pytest.importorskip("joblib")
    arguments = "--samples", "1", "--people", "60000", "--jobs", "1"
    lines = run("double_robustness.py", *arguments).splitlines()
    errors = {line[:13].strip(): line.split()[-5:-3] for line in lines if "doubly robust" in line}
    near = {name: abs(float(bias)) < 3 * float(se) for name, (bias, se) in errors.items()}
    assert near == {
        "both right": True,
        "outcome wrong": True,
        "weights wrong": True,
        "both wrong": False,
    }
