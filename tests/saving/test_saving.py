import copy
import errno
import gzip
import inspect
import io
import os
import pickle
import subprocess
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import every_kind
import numpy as np
import pandas as pd
import patsy
import pytest
from make_saved import objects, readings
from samples import (
    BLIND,
    LATE,
    UNSEEN,
    allow,
    assert_omits,
    close,
    cohort,
    fit,
    same_curve,
    same_fit,
    split_rows,
)
from scipy import special

import plogit_sm
from plogit_sm import IPCW, IPTW, PooledLogit, PooledLogitResults
from plogit_sm._saving import schema
from plogit_sm._saving.records import Record
from plogit_sm._saving.saveable import Saveable
from plogit_sm._saving.schema import FORMAT

SAVED = Path(__file__).parents[1] / "data"
DATA = cohort()
FORMULA = "t ~ np.log(w) + rqs(x) + bs(z, df=3) + C(g, Treatment('q')) + center(off)"
PLAN = {"a": 1, "w": 2, "x": 0.5, "z": 0.1, "g": "r", "off": 0}


def reloaded(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("duplicate", [reloaded, copy.deepcopy, copy.copy])
@pytest.mark.parametrize(
    "options",
    [
        {
            "time_model": "rcs(time) + time:z",
            "groups": "site",
            "cov_type": "bias_reduced",
            "use_t": True,
        },
        {"status": "cause", "strata": "s", "freq_weights": "f", "offset": "off"},
        {"weights": (np.ones((240, 8)), IPTW("a ~ x"), IPCW("cr(z, df=3, constraints='center')"))},
    ],
    ids=["smooth", "competing", "weighted"],
)
@allow(BLIND, UNSEEN)
def test_round_trip(options, duplicate):
    res = fit(DATA, "t ~ a + rqs(x)", **options)
    again = duplicate(res)
    same_fit(again, res)
    assert str(again.summary()) == str(res.summary())
    assert str(again.risk({"x": 1}, subset="g == 'p'")) == str(
        res.risk({"x": 1}, subset="g == 'p'")
    )
    again.remove_data()
    close(duplicate(res.model).fit().params, res.params)


def test_a_new_process_gives_the_same_tests_and_curves(tmp_path):
    res = fit(DATA, FORMULA, by="a", time_model="np.log(time)")
    res.save(tmp_path / "fit.pickle")
    pairs = "res.t_test_pairwise(\"C(g, Treatment('q'))\").result_frame"
    report = f"str([res.wald_test_terms(), res.risk({PLAN}), {pairs}])"
    code = f"import pickle; res = pickle.load(open('fit.pickle', 'rb')); print({report}, end='')"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == eval(report)


@allow(UNSEEN)
def test_any_column_survives():
    data = DATA.convert_dtypes().assign(
        when=pd.date_range("2020-01-01", periods=240, tz="UTC"),
        band=pd.cut(DATA["z"], 3),
        wait=pd.to_timedelta(DATA["f"], unit="D"),
        note=pd.array(["a", None] * 120, dtype="string"),
    )
    res = fit(data.set_index(["site", "g"]), "t ~ a + band")
    again = reloaded(res)
    pd.testing.assert_frame_equal(
        *(r.model._analysis.rows_in_memory.cohort.frame for r in (again, res))
    )
    same_curve(
        *(r.risk_difference("a", subset=lambda d: d["when"].dt.month < 5) for r in (again, res))
    )


def test_the_file_names_no_class_but_the_public_ones():
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("plogit_sm.") and name in plogit_sm.__all__
            return super().find_class(module, name)

    res = fit(DATA, FORMULA, by="a", weights=IPTW("a ~ x"))
    boot = res.bootstrap(res.risk_ratio("a"), 5)
    again, boot_again = Strict(io.BytesIO(pickle.dumps([res, boot]))).load()
    same_curve(again.risk(PLAN), res.risk(PLAN))
    assert str(boot_again) == str(boot)


def test_a_function_that_cannot_be_saved_says_so():
    def cube(values):
        return values**3

    res = PooledLogit.from_formula("t ~ a + cube(x)", DATA, "event").fit()
    same_curve(copy.deepcopy(res).risk({"x": 1}), res.risk({"x": 1}))
    same_fit(reloaded(res), res)
    with pytest.raises(ValueError, match="cube.*could not bring back"):
        reloaded(res).risk({"x": 1})


PATIENTS = split_rows(DATA).assign(id=lambda d: "patient" + d["id"].astype(str), secret="diagnosis")
# Censored people leave at times that would identify them.
PATIENTS["t"] -= PATIENTS["last"] * (1 - PATIENTS["event"]) * PATIENTS["w"] / 4


def fit_patients():
    options = {"entry": "entry", "ids": "id", "groups": "site", "weights": ("w", IPTW("a ~ z"))}
    return fit(PATIENTS, "t ~ a + rqs(x, df=2)", **options)


@pytest.fixture(scope="module")
def file_without_data(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.pickle"
    fit_patients().save(path, remove_data=True)
    return path


def test_remove_data_leaves_nobodys_values_in_the_file(file_without_data):
    content = file_without_data.read_bytes()
    times = PATIENTS["t"]
    censored = times[(times % 1 > 0) & (times < times.max())]
    values = [*PATIENTS["x"], *PATIENTS["w"], *censored]
    assert not any(np.float64(value).tobytes() in content for value in values)
    assert b"patient" not in content
    assert b"diagnosis" not in content


def test_remove_data_keeps_the_summary_tests_and_predictions(file_without_data):
    again = PooledLogitResults.load(file_without_data)
    full = fit_patients()
    assert str(again.summary(show_time=True)) == str(full.summary(show_time=True))
    close(again.cov_params(), full.cov_params())
    close(again.wald_test_terms().table, full.wald_test_terms().table)
    for which in ("risk", "hazard"):
        close(*(r.predict(DATA, [0.5, 1, 2.7, 3, 8], which) for r in (again, full)))


def test_what_needs_removed_data_says_so(file_without_data):
    again = PooledLogitResults.load(file_without_data)
    for call in (again.risk, again.predict, again.balance, again.model.fit, lambda: again.dfbeta):
        with pytest.raises(ValueError, match=r"remove_data\(\)"):
            call()


def test_a_newer_format_is_refused():
    state = {**fit(DATA).__getstate__(), "format": FORMAT + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        PooledLogitResults.__new__(PooledLogitResults).__setstate__(state)


def keys(saved):
    """Collect the keys of a file's dicts, and the tags of its values."""
    names = set()
    if isinstance(saved, Saveable):
        return keys(saved.__getstate__()["state"])
    if type(saved) is tuple and saved[:1] == ("dict",):
        names = {key for key, _ in saved[1]}
    return names.union(*map(keys, saved)) if type(saved) in (tuple, list) else names


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_the_saved_keys_are_those_of_this_format(monkeypatch):
    """If this fails for a released format, raise FORMAT, and commit a new file."""
    written = keys(list(objects().values()))
    stored = []
    restore = Saveable.__setstate__

    def record_and_restore(instance, saved):
        stored.append(saved)
        restore(instance, saved)

    monkeypatch.setattr(Saveable, "__setstate__", record_and_restore)
    pickle.loads((SAVED / f"format_{FORMAT}_all.pickle").read_bytes())
    assert written == keys([saved["state"] for saved in stored])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "duplicate", [lambda saved: saved, reloaded], ids=["opened", "saved again"]
)
@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_files_of_every_format_open_whole(version, duplicate):
    content = pickle.loads((SAVED / f"format_{version}_all.pickle").read_bytes())
    assert len(content) >= 16
    for saved, expected in content.values():
        for now, then in zip(readings(duplicate(saved)), expected, strict=True):
            if isinstance(then, str):
                assert now == then
            else:
                # Bands are simulated in single precision, and separated fits stop short.
                close(now, then, 1e-5 if isinstance(saved, plogit_sm.Curve) else 1e-7)


@pytest.fixture(scope="module")
def saved_by_0_2_0():
    with gzip.open(SAVED / "format_2_kinds.pickle.gz") as file:
        return pickle.load(file)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("name", every_kind.NAMES)
def test_every_kind_that_0_2_0_could_save_opens_whole(name, saved_by_0_2_0):
    saved, expected = saved_by_0_2_0[name]
    for opened in (saved, reloaded(saved)):
        now = every_kind.readings(opened)
        assert now.keys() == expected.keys()
        for reading, then in expected.items():
            if isinstance(then, str):
                assert now[reading] == then, reading
            else:
                # Bands are simulated in single precision.
                close(now[reading], then, 1e-5 if "band" in reading else 1e-7)


def test_a_curve_of_0_2_0_is_pooled_only_with_those_of_its_population(saved_by_0_2_0):
    old = saved_by_0_2_0["curve: risk"][0]
    data = every_kind.imputations(every_kind.DATA)[1]
    res = fit(data, "t ~ x", by="a", weights=plogit_sm.IPTW("a ~ x + z"))
    assert (plogit_sm.pool([old, res.risk({"a": 1})]).times == old.times).all()
    with pytest.raises(ValueError, match="differ in their population"):
        plogit_sm.pool([old, res.risk({"a": 1}, subset="x > 0")])


def test_a_trial_of_0_2_0_is_pooled_only_with_the_same_strategies(saved_by_0_2_0):
    old = saved_by_0_2_0["trial: per protocol"][0]
    with pytest.raises(ValueError, match="differ in their strategies"):
        plogit_sm.pool([old, saved_by_0_2_0["trial: intention to treat"][0]])
    plogit_sm.pool([old, every_kind.trial()])


RECORDS = {name: form for name, form in vars(schema).items() if isinstance(form, Record)}
# What is worked out again when a file is read, or has a form of its own.
UNSAVED = {
    "FACTOR": {"expression"},
    "COHORT": {"n_shared_clusters", "total_frequency"},
    "DESIGN": {"stratum", "offset"},
    "STRATUM": {"first_block", "basis"},
    "FITTED": {"analysis"},
}


@pytest.mark.parametrize("name", [n for n, form in RECORDS.items() if is_dataclass(form.make)])
def test_the_schema_maps_every_field(name):
    names = {field.name for field in fields(RECORDS[name].make)}
    assert set(RECORDS[name].attributes) == names - UNSAVED.get(name, set())


def test_the_schema_maps_every_keyword_of_the_weights():
    kinds = {model.weights_class for model in schema.WEIGHT_KINDS.values()}
    keywords = {name for kind in kinds for name in inspect.signature(kind).parameters}
    assert set(schema.WEIGHT_DETAILS.attributes) == keywords - {
        "fits",
        "histories",
        "outcome_sample",
    }
    with pytest.raises(KeyError, match="no key for .'new'."):
        schema.WEIGHT_DETAILS.write({"new": 1})


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_no_name_in_the_code_reaches_a_file(monkeypatch):
    """With every mapped key spelt otherwise, none of the old spellings is left, and files open."""
    examples = objects()
    forms = [*RECORDS.values(), *(entry.form for entry in schema.SCHEMA.values())]
    records = {id(form): form for form in forms if isinstance(form, Record)}.values()
    attributes = {name for record in records for name in record.attributes}
    for record in records:
        respelt = {f"saved {key}": entry for key, entry in record.keys.items()}
        monkeypatch.setitem(vars(record), "keys", respelt)
    # These are spelt out in the schema's functions, or are columns of the sample data.
    literal = {"formula", "notes", "names", "terms", "code", "strata", "kind", "outcome"}
    assert keys(list(examples.values())) & attributes <= literal | {
        "entry",
        "cause",
        "arm",
        "previous",
    }
    for name in ("trial", "subgroups", "boot", "smooth, without data"):
        assert str(readings(reloaded(examples[name]))) == str(readings(examples[name]))


@pytest.mark.parametrize("term", ["expit(x)", "logit(expit(x) / 2)", "special.expit(x)"])
def test_scipys_functions_are_saved_by_their_public_names(term):
    namespace = patsy.EvalEnvironment([{"special": special, **vars(special)}])
    res = PooledLogit.from_formula(f"t ~ a + {term}", DATA, "event", eval_env=namespace).fit()
    same_curve(reloaded(res).risk({"x": 1}), res.risk({"x": 1}))
    assert b"_ufuncs" not in pickle.dumps(res)


def test_format_1s_functions_and_levels(monkeypatch):
    data = cohort(60)
    data = data.assign(day=pd.to_datetime(np.where(data["s"], "2020-01-01", "2021-01-01")))
    monkeypatch.setattr(sys.modules["__main__"], "above", above, raising=False)
    content = (SAVED / "format_1_terms.pickle").read_bytes()
    saved = pickle.loads(content)
    close(saved["function"].predict(data), saved["function"].predict())
    for flags in (data["g"], data["g"].map(str.encode)):
        close(saved["levels"].predict(data.assign(flag=flags)), saved["levels"].predict())
    monkeypatch.setitem(globals(), "CUT", 0.1)
    with pytest.raises(ValueError, match="'above' as it was in the fit"):
        pickle.loads(content)["function"].predict(data)


def test_format_1s_single_precision_is_read_as_it_was():
    data = cohort(60).assign(dose=lambda d: (d["f"] / 10).astype("float32"))
    res = PooledLogitResults.load(SAVED / "format_1_single.pickle")
    close(res.predict(data), res.predict())


@allow(BLIND, LATE)
def test_format_1_still_opens():
    """Never regenerate this file: it stands for those that users have saved."""
    saved = pickle.loads((SAVED / "format_1.pickle").read_bytes())
    data = pd.DataFrame(saved["data"])
    weights = IPTW("a ~ x"), IPCW("z", time_model="log")
    formula = "t ~ np.log(w) + rqs(x, df=2) + center(z) + g"
    fresh = fit(data, formula, by="a", weights=weights, groups="site")
    plan = {"a": 1, "w": 2, "x": 0.5, "z": 0.1, "g": "r"}
    same_fit(saved["weighted"], fresh)
    same_curve(saved["weighted"].risk(plan), fresh.risk(plan))
    close(saved["weighted"].balance(), fresh.balance())
    close(saved["without data"].cov_params(), fresh.cov_params())
    close(saved["without data"].predict(data), fresh.predict())
    same_curve(saved["curve"], fresh.risk_ratio("a"))
    close(saved["bootstrap"].bse, saved["bootstrap"].replicates.std(axis=0, ddof=1))
    competing = fit(data, status="cause", time_model="np.log(time) + time:z", entry="entry")
    same_fit(saved["competing"], competing, cause=2)
    assert all("People" in str(saved[key].summary()) for key in ("weighted", "without data"))


CUT = 0.0


def above(values):
    return 1.0 * (values > CUT)


@pytest.mark.parametrize("remove_data", [False, True], ids=["with data", "without data"])
def test_a_function_is_checked_by_what_it_computes(remove_data, monkeypatch):
    res = PooledLogit.from_formula("t ~ a + above(x)", DATA, "event").fit()
    expected = res.predict(DATA)
    if remove_data:
        res.remove_data()
    content = pickle.dumps(res)
    if remove_data:
        assert not any(value.tobytes() in content for value in DATA["x"].to_numpy())
    # Other code for the same function, as another Python would compile it.
    monkeypatch.setitem(globals(), "above", lambda values: np.where(values <= CUT, 0.0, 1.0))
    close(pickle.loads(content).predict(DATA), expected)
    monkeypatch.setitem(globals(), "CUT", 0.1)
    for results in (pickle.loads(content), res):
        with pytest.raises(ValueError, match="no longer gives the values.*'above'"):
            results.predict(DATA)


def test_a_failed_save_changes_nothing(tmp_path, monkeypatch):
    res = fit(DATA)
    path = tmp_path / "fit.pickle"
    res.save(path)
    path.chmod(0o600)
    before = path.read_bytes()
    with pytest.raises(FileNotFoundError):
        res.save(tmp_path / "nowhere" / "fit.pickle", remove_data=True)

    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("os.fsync", interrupt)
        res.save(path, remove_data=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
    same_fit(res, PooledLogitResults.load(path))
    mode = path.stat().st_mode
    res.save(str(path), remove_data=True)
    assert res.model.exog is None
    assert path.read_bytes() != before
    assert path.stat().st_mode == mode


@pytest.mark.skipif(not hasattr(os, "chown"), reason="files have no groups here")
def test_saving_over_a_file_keeps_its_group(tmp_path, monkeypatch):
    res = fit(DATA)
    path = tmp_path / "fit.pickle"
    res.save(path)
    groups = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user has no second group")
    os.chown(path, -1, min(groups))
    path.chmod(0o640)
    os.utime(path, (0, 0))
    res.save(path)
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (min(groups), 0o640)
    assert path.stat().st_mtime > 0

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("os.chown", refuse)
    with pytest.warns(UserWarning, match="gives no group access"):
        res.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_read_only_folder_is_named(tmp_path, monkeypatch):
    def refuse(path, *_):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    # Permissions do not bind root, as whom the tests may run.
    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(PermissionError, match="Cannot write in the folder.*fit.pickle") as refusal:
        fit(DATA).save(tmp_path / "fit.pickle")
    monkeypatch.undo()
    assert_omits(refusal.value, ".part")


def test_a_file_with_arrow_columns_opens_without_pyarrow():
    """The file has unused Arrow columns, and the oldest libraries are tested without pyarrow."""
    same_fit(PooledLogitResults.load(SAVED / "format_1_arrow.pickle"), fit(cohort(60)))
