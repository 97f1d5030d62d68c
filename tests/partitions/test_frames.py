"""What Dask frames bring with them: series from elsewhere, Hive keys, and output by row."""

import numpy as np
import pandas as pd
import pytest
from partitioned import check, coefficients, cut, dask, dd, from_pieces, same
from samples import cohort, fit, model

from plogit_sm import IPCW, IPTW, PooledLogit, Strategy, TargetTrial, datasets
from plogit_sm._data import cohort as cohorts
from plogit_sm._partitions import frames
from plogit_sm.exceptions import DataWarning

DATA = cohort(300).assign(year=lambda d: 2000 + d["f"], dose=lambda d: d["f"] / 2)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def files(tmp_path):
    """Three files, each with an index from 0."""
    for number in range(3):
        piece = DATA[100 * number : 100 * number + 100]
        piece.reset_index(drop=True).to_parquet(tmp_path / f"{number}.parquet")
    return dd.read_parquet(tmp_path)


@pytest.mark.parametrize("role", ["status", "weights", "subset"])
def test_a_series_from_another_graph_is_refused_if_the_index_repeats(files, role):
    def series(data):
        by_role = {"status": data["cause"] == 1, "weights": 2 * data["w"], "subset": data["x"] < 1}
        return by_role[role]

    kept = files.persist()
    with pytest.raises(ValueError, match=f"{role} is a Dask series.*the very frame.*no remedy"):
        model(kept, **{role: series(files)})
    expected = fit(DATA, **{role: series(DATA)}).params
    for frame in (kept, files):
        same(fit(frame, **{role: series(frame)}).params, expected)


def test_a_series_from_another_graph_is_matched_by_a_unique_sorted_index():
    other = dd.from_pandas(DATA.sample(frac=1, random_state=0), npartitions=5)
    res = fit(dd.from_pandas(DATA, npartitions=3), weights=other["w"] + 1)
    same(res.params, fit(DATA, weights=DATA["w"] + 1).params)
    repeated = DATA.set_axis(DATA.index // 2)
    other = dd.from_pandas(repeated[::-1], npartitions=2)
    with pytest.raises(ValueError, match="cannot be matched"):
        model(dd.from_pandas(repeated, npartitions=3), weights=other["w"] + 1)


def test_a_series_with_more_rows_is_matched_within_partitions(files):
    same(
        fit(files[files["x"] > 0], weights=files["w"] + 1).params,
        fit(DATA, weights=DATA["w"] + 1, subset="x > 0").params,
    )
    with pytest.raises(ValueError, match="cannot be matched"):
        model(files, weights=files[files["x"] > 0]["w"] + 1)


def test_an_array_as_long_as_a_partition_is_still_a_constant():
    def analyse(data):
        knots = np.array([-1.0, 0, 1])  # noqa: F841
        return coefficients(PooledLogit.from_formula("t ~ rcs(x, knots)", data, "event").fit())

    check(analyse, DATA, cut(DATA, 3))


@pytest.mark.parametrize("filesystem", ["fsspec", "arrow"])
def test_hive_keys_are_numbers_again(tmp_path, filesystem):
    DATA.to_parquet(tmp_path, partition_cols=["year"])
    frame = dd.read_parquet(tmp_path, filesystem=filesystem)
    for formula in ("t ~ a + year", "t ~ a + C(year)"):
        check(lambda data, f=formula: coefficients(fit(data, f, subset="year > 2001")), DATA, frame)
    names = fit(frame.astype({"year": "category"}), "t ~ year").params.index
    assert names.str.startswith("year[T.").sum() == 2


def test_a_hive_key_of_unknown_origin_gets_a_warning(tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["year"])
    frame = dd.read_parquet(tmp_path).persist()
    with pytest.warns(DataWarning, match=r"'year' is a categorical of numbers.*astype"):
        model(frame, "t ~ a + year")
    same(fit(frame.astype({"year": int}), "t ~ year").params, fit(DATA, "t ~ year").params)
    same(fit(frame, "t ~ C(year)", by="a").params, fit(DATA, "t ~ C(year)", by="a").params)


def test_a_hive_key_is_not_lost_in_other_steps(tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["year"])
    frame = dd.read_parquet(tmp_path)
    same(fit(frame.categorize(["g"]), "t ~ year").params, fit(DATA, "t ~ year").params)
    with pytest.warns(DataWarning, match="'copy' is a categorical of numbers"):
        model(frame.assign(copy=frame["year"]), "t ~ copy")
    with pytest.warns(DataWarning, match="'year' is a categorical of numbers"):
        model(frame.persist(), "t ~ a", weights=IPCW("year"))
    res = fit(frame.persist(), "t ~ a", subset="year != 2001")
    with pytest.warns(DataWarning, match="'year' is a categorical of numbers"):
        res.doubly_robust(IPTW("a ~ year"))


def test_a_hive_key_of_booleans(tmp_path):
    data = DATA.assign(old=DATA["x"] > 0)
    data.to_parquet(tmp_path, partition_cols=["old"])

    def analyse(frame):
        res = fit(frame, "t ~ a + old")
        return coefficients(res), res.risk({"old": True})

    check(analyse, data, dd.read_parquet(tmp_path))


def test_a_hive_key_of_fractions_is_not_taken_for_a_factor(tmp_path):
    DATA.to_parquet(tmp_path, partition_cols=["dose"])
    frame = dd.read_parquet(tmp_path)
    with pytest.raises(ValueError, match="'dose' holds numbers as text"):
        model(frame, "t ~ a + dose")
    numeric = frame.assign(dose=dd.to_numeric(frame["dose"]))
    same(fit(numeric, "t ~ dose").params, fit(DATA, "t ~ dose").params)


def test_predictions_allow_a_blank_partition_and_can_be_written(tmp_path):
    data = DATA.assign(x=DATA["x"].mask(DATA.index < 50))
    res = fit(DATA)
    predicted = res.predict(cut(data, 50, 50, 120), times=[2.5, 4])
    expected = res.predict(data, times=[2.5, 4])
    same(predicted.compute(), expected)
    predicted.to_parquet(tmp_path)
    same(pd.read_parquet(tmp_path), expected.set_axis(["2.5", "4"], axis=1))
    predicted.dropna().rename(columns=str).to_parquet(tmp_path / "complete")
    same(pd.read_parquet(tmp_path / "complete").to_numpy(), expected.dropna().to_numpy())


def test_transforms_in_conditions_learn_from_everyone():
    data = DATA.sort_values("x")

    def analyse(frame):
        weights = IPTW("I(center(x) > 0) ~ z")
        res = fit(frame, "t ~ a * s + z", subset="abs(standardize(x)) < 2 and w > 0.4")
        return (
            coefficients(res),
            res.risk({"a": 1}, subset="center(z) > 0"),
            res.subgroups("a", "center(s) > 0", 4),
            coefficients(fit(frame, "t ~ a", weights=weights)),
        )

    check(analyse, data)
    with pytest.raises(ValueError, match="needs all the rows.*fixed number"):
        model(cut(data), "t ~ a", "center(x) > 0")


def test_transforms_in_a_trials_conditions_learn_from_everyone():
    visits = datasets.simulate_visits(400, 6, seed=2).sort_values(["age", "id"], kind="stable")
    visits["id"] = pd.factorize(visits["id"])[0]

    def analyse(frame):
        strategies = {0: Strategy(0, excused="standardize(ldl) > 2"), 1: Strategy(1)}
        trial = TargetTrial.from_formula(
            "death ~ age",
            frame,
            ids="id",
            start="month",
            treatment="statin",
            eligible="naive and center(age) > 0",
            strategies=strategies,
        )
        return trial.flow()

    check(analyse, visits, cut(visits, *visits["id"].searchsorted([100, 300])))


def test_conditions_do_not_depend_on_a_partitions_levels():
    stage = pd.Categorical.from_codes(DATA["f"] - 1, ["I", "II", "III"], ordered=True)
    data = DATA.assign(stage=stage, h=DATA["g"].to_numpy()[::-1]).sort_values(["f", "g"])

    def analyse(frame):
        weights = IPTW("stage.map({'I': 'z', 'II': 'y', 'III': 'x'}) ~ x")
        res = fit(frame, "t ~ stage + g", subset="stage >= 'II' or g == h", weights=weights)
        return coefficients(res), res.balance()

    check(analyse, data, cut(data, 1, 20, 150))


@pytest.mark.parametrize("odd_hours", [0, 7], ids=["whole days", "some part days"])
def test_daylight_saving_is_undone_for_everyone_or_no_one(odd_hours):
    hours = 24 * DATA["t"] + (DATA.index < 5) + odd_hours * (DATA.index > 290)
    data = DATA.assign(t=pd.to_timedelta(hours, unit="h"))
    check(lambda frame: coefficients(fit(frame, interval=1)), data, cut(data, 100))


def test_a_column_may_be_blank_in_a_whole_partition():
    blank = DATA.index < 100
    data = DATA.assign(g=DATA["g"].mask(blank), f=DATA["f"].astype("Int64").mask(blank))

    def analyse(frame):
        res = fit(frame, "t ~ g.fillna('none') + C(f.fillna(1))", weights=IPCW("z"))
        return coefficients(res), res.baseline_table("a")

    check(analyse, data, cut(data, 100, 200))


def test_a_column_of_two_kinds_is_refused():
    pieces = [DATA[:100].assign(g=DATA["f"][:100].astype(object)), DATA[100:].astype({"g": object})]
    with dask.config.set({"dataframe.convert-string": False}):
        frame = from_pieces(pieces)
        with pytest.raises(ValueError, match="'g' holds different kinds of value.*astype"):
            model(frame, "t ~ C(g)")
        expected = fit(pd.concat(pieces).astype({"g": str}), "t ~ C(g)")
        same(fit(frame.astype({"g": str}), "t ~ C(g)").params, expected.params)


@pytest.mark.parametrize("subset", ["~id.duplicated()", lambda d: ~d["id"].duplicated()])
def test_copies_in_other_partitions_are_not_overlooked(subset):
    data = DATA.assign(id=np.arange(300) % 290)
    with pytest.raises(ValueError, match="depends on other rows, or on random numbers"):
        model(cut(data, 150), subset=subset)


def test_a_person_whose_unused_row_has_another_cluster(monkeypatch):
    monkeypatch.setattr(frames, "SPANNING_CLUSTERS", 10)
    monkeypatch.setattr(cohorts, "SPANNING_CLUSTERS", 10)
    early = DATA.assign(id=range(300), entry=0, t=1, event=0, site=np.arange(300) // 4)
    late = early.assign(entry=1, t=DATA["t"] + 1, event=DATA["event"], site=np.arange(300) % 70)
    data = pd.concat([early.assign(event=0), late]).sort_values(["id", "entry"], ignore_index=True)

    def analyse(frame, **options):
        return coefficients(fit(frame, "t ~ x", ids="id", entry="entry", groups="site", **options))

    with pytest.raises(ValueError, match="groups has another value in a row that the analysis"):
        analyse(cut(data, 200, 400), subset="entry == 1")
    check(analyse, late)
    # A move is harmless if it comes after the rows that are analysed.
    movers = pd.concat([late, late.assign(entry=late["t"], t=late["t"] + 1, site=-late["id"])])
    movers = movers.sort_values(["id", "entry"], ignore_index=True)
    check(lambda frame: analyse(frame, subset="entry == 1"), movers, cut(movers, 200, 400))
