"""Zoned dates, long integers, and the types of Arrow and polars."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from samples import allow, close, cohort, fit, model, same_curve, same_fit, split_rows

from plogit_sm import PooledLogit
from plogit_sm._saving.codec import Decoder, Encoder
from plogit_sm.exceptions import DataWarning

DATA = cohort()
# Midnights around a new year and a change of the clocks; in UTC each is the day before.
DAYS = pd.to_datetime(np.resize(["2019-12-31", "2020-01-01", "2020-03-01", "2020-04-01"], 240))
LOCAL = DATA.assign(d=DAYS)
ZONED = DATA.assign(d=DAYS.tz_localize("Europe/Berlin"))
ZONED_CUT = pd.Timestamp("2020-01-01", tz="Europe/Berlin")
NAIVE_CUT = pd.Timestamp("2020-01-01")
BIG = 10**17


def as_polars(data):
    pytest.importorskip("pyarrow")
    return pytest.importorskip("polars").from_pandas(data)


def as_table(data):
    table = pytest.importorskip("pyarrow").Table.from_pandas(data, preserve_index=False)
    return table.replace_schema_metadata()


def as_arrow_types(data):
    return as_table(data).to_pandas(types_mapper=pd.ArrowDtype)


def as_partitions(data):
    from partitioned import cut

    return cut(data, 100)


FORMS = {
    "pandas": lambda data: data,
    "polars": as_polars,
    "Arrow table": as_table,
    "Arrow types": as_arrow_types,
    "dict of polars": lambda data: as_polars(data).to_dict(),
    "dict of Arrow": lambda data: dict(zip(data, as_table(data).columns, strict=True)),
    "Dask": as_partitions,
    "Dask with Arrow types": lambda data: as_partitions(as_arrow_types(data)),
}


def people(data, subset):
    return PooledLogit.from_formula("t ~ a", data, "event", subset=subset).fit().nobs


@pytest.mark.parametrize("form", [*FORMS, "objects"])
def test_zoned_dates_are_read_on_their_own_clocks(form):
    data = ZONED.astype({"d": object}) if form == "objects" else FORMS[form](ZONED)
    assert people(data, "d.dt.year == 2020 and d >= @ZONED_CUT") == 180
    formula = "t ~ a + d.dt.month + I(d >= NAIVE_CUT)"
    same_fit(*(PooledLogit.from_formula(formula, d, "event").fit() for d in (data, LOCAL)))


@pytest.mark.parametrize(
    "subset",
    [
        "d == @ZONED_CUT",
        "d > @ZONED_CUT.tz_convert('Asia/Tokyo')",
        "d.dt.tz_convert('UTC').dt.year == 2020",
        "d.dt.day == 1",
        "d > other",
    ],
)
def test_conditions_on_zoned_dates_agree_with_query(subset):
    # In summer, but not in winter, this is an earlier instant.
    other = (DAYS - pd.Timedelta(minutes=90)).tz_localize("UTC")
    data = ZONED.assign(other=other)
    assert people(data, subset) == len(data.query(subset)) < 240


@pytest.mark.parametrize(
    ("subset", "count"),
    [
        ("d >= '2020-01-01'", 180),
        ("d >= @NAIVE_CUT", 180),
        ("d == @NAIVE_CUT", 60),
        ("d.isin([@NAIVE_CUT])", 60),
        ("d >= pd.Timestamp('2020-01-01')", 180),
        ("d.dt.date == datetime.date(2020, 1, 1)", 60),
        ("d == naive", 240),
    ],
)
def test_a_date_without_a_zone_is_local_beside_one_with(subset, count):
    assert people(ZONED.assign(naive=DAYS), subset) == count


def above_the_cut(dates):
    return dates >= NAIVE_CUT


@pytest.mark.parametrize(
    "term",
    [
        "I((d == ZONED_CUT) & (naive < '2030-01-01') | (d > ZONED_CUT))",
        "I(d.dt.tz_convert('Europe/Berlin').dt.year + naive.dt.year)",
        "I(d.fillna(NAIVE_CUT) >= ZONED_CUT)",
        "I(naive >= ZONED_CUT)",
        "I(d.dt.tz_localize(None) >= NAIVE_CUT)",
        "I(d.map({NAIVE_CUT: 1}).fillna(0) + (d > NAIVE_CUT))",
        "I(~d.isin(['2019-12-31']))",
        "I(~np.isnat(d) & (d >= '2020-01-01'))",
        "above_the_cut(d)",
    ],
)
def test_terms_may_mix_dates_with_a_zone_and_without(term):
    res = PooledLogit.from_formula(f"t ~ a + {term}", ZONED.assign(naive=DAYS), "event").fit()
    close(res.predict(), fit(LOCAL, "t ~ a + d.dt.year").predict())


def test_objects_in_several_zones_keep_their_instants():
    objects = [datetime.datetime.fromisoformat(day.isoformat()) for day in ZONED["d"]]
    data = DATA.assign(d=pd.Series(objects, dtype=object))
    with pytest.warns(DataWarning, match="mixes time zones.*240 rows.*tz_convert"):
        assert people(data, "d == @ZONED_CUT") == 60
    mended = data.assign(d=pd.to_datetime(data["d"], utc=True).dt.tz_convert("Europe/Berlin"))
    assert people(mended, "d.dt.day == 1") == 180


def test_daylight_saving_moves_no_event_to_another_interval():
    stays = pd.to_timedelta(30 * DATA["t"].to_numpy(), unit="D")
    leaves = (DAYS + stays).tz_localize("Europe/Berlin")
    assert (leaves - ZONED["d"]).dt.seconds.any()
    res = fit(ZONED.assign(leaves=leaves), "I(leaves - d) ~ a + x", interval=30)
    close(res.params, fit(DATA).params)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "dateutil/Europe/Berlin", "+05:30", "UTC"])
def test_zoned_dates_as_levels_in_plans_new_data_and_files(zone):
    if zone.startswith("dateutil") and pd.__version__ < "2.1":
        pytest.skip("this pandas cannot itself use dateutil's zones")
    zoned = DATA.assign(d=DAYS.tz_localize(zone))
    for formula, options in (
        ("t ~ a + C(d)", {}),
        ("t ~ a + d.dt.day", {}),
        ("t ~ a", {"by": "d"}),
    ):
        res, expected = (fit(data, formula, **options) for data in (zoned, LOCAL))
        assert res.params.index.equals(expected.params.index)
        res = pickle.loads(pickle.dumps(res))
        for day in ("2020-01-01", NAIVE_CUT, zoned["d"][1], zoned["d"][1].tz_convert("Asia/Tokyo")):
            same_curve(res.risk({"d": day}), expected.risk({"d": "2020-01-01"}))
        for new in (LOCAL, zoned, zoned.assign(d=zoned["d"].dt.tz_convert("Asia/Tokyo"))):
            close(res.predict(new), expected.predict())
        close(res.predict(zoned.astype({"d": str})), expected.predict())
        close(expected.predict(zoned), expected.predict())


def with_long_labels(data, name, offset=BIG, dtype="Int64"):
    labels = [None, *(offset + int(label) for label in data[name][1:])]
    return data.assign(**{name: pd.array(labels, dtype=dtype)})


@pytest.mark.parametrize("form", FORMS)
def test_long_labels_stay_apart_beside_a_null(form):
    res = fit(FORMS[form](with_long_labels(DATA, "site")), groups="site")
    same_fit(res, fit(DATA[1:], groups="site"))


@allow("only some of the rows", "survived to enter late")
@pytest.mark.parametrize("form", ["pandas", "polars", "Arrow table"])
@pytest.mark.parametrize(("offset", "dtype"), [(BIG, "Int64"), (2**63 + 1, "UInt64")])
def test_long_labels_as_ids_strata_factors_and_arrays(form, offset, dtype):
    rows = split_rows(DATA)
    long = FORMS[form](with_long_labels(rows, "id", offset, dtype))
    same_fit(*(fit(data, entry="entry", ids="id") for data in (long, rows[1:])))
    long = FORMS[form](with_long_labels(DATA, "f", offset, dtype))
    same_fit(fit(long, strata="f"), fit(DATA[1:], strata="f"))
    same_fit(fit(long, "t ~ a + C(f)"), fit(DATA[1:], "t ~ a + C(f)"))
    assert people(long, f"f.notna() & (f.fillna(0) == {offset + 2})") == (DATA["f"][1:] == 2).sum()
    sites = FORMS[form](with_long_labels(DATA, "site", offset, dtype))["site"]
    same_fit(fit(DATA, groups=sites), fit(DATA[1:], groups="site"))


def test_long_labels_in_a_list():
    labels = [None, *(BIG + DATA["f"][1:]).tolist()]
    expected = fit(DATA[1:], strata="f")
    same_fit(fit(DATA.to_dict("list") | {"f": labels}, strata="f"), expected)
    same_fit(fit(DATA, strata=labels), expected)


def test_periods_are_listed_as_text_and_saved_as_constants():
    data = DATA.assign(p=DAYS.to_period("Y"))
    assert people(data, "p not in ['2019']") == 180
    year = pd.Period("2020", "Y")
    res = PooledLogit.from_formula("t ~ a + I(p >= year)", data, "event").fit()
    assert (data["p"] >= year).sum() == 180
    close(pickle.loads(pickle.dumps(res)).predict(data), fit(LOCAL, "t ~ a + d.dt.year").predict())


@pytest.mark.parametrize("saved_as", ["Y-DEC", "2Y-DEC", "Q-DEC", "M", "W-SUN", "D", "2h", "min"])
def test_periods_are_saved_under_one_spelling_by_every_pandas(saved_as):
    periods = pd.period_range("2020", periods=3, freq=saved_as.removesuffix("-DEC")).array
    saved = Encoder(PooledLogit).encode(periods)
    assert saved[-1] == saved_as
    assert Decoder().decode(saved).equals(periods)


def test_a_categorical_of_numbers_says_how_to_use_them_as_numbers():
    data = DATA.astype({"f": "category"})
    for subset in ("f > 1", "f * 2 > 2"):
        with pytest.raises(ValueError, match=r"astype\(float\)"):
            people(data, subset)
    assert people(data, "f.astype(float) > 1") == (DATA["f"] > 1).sum()


@pytest.mark.parametrize("dtype", [float, "Float64", object, "category", np.float32])
def test_floats_too_large_to_be_labels_are_refused(dtype):
    offset = 2.0**24 if dtype is np.float32 else float(BIG)
    data = DATA.assign(site=(DATA["site"] + offset).astype(dtype))
    for options in ({"groups": "site"}, {"ids": "site"}, {"cov_kwds": {"groups": data["site"]}}):
        with pytest.raises(ValueError, match="'site' holds floats too large.*240 rows.*Int64"):
            fit(data, **options)
    exact = DATA.assign(site=(DATA["site"] + 2.0**23).astype(dtype))
    same_fit(fit(exact, groups="site"), fit(DATA, groups="site"))


CODED = DATA.assign(
    arm=pd.Categorical.from_codes(DATA["a"], ["placebo", "drug"]),
    size=pd.Categorical.from_codes(DATA["f"] - 1, ["small", "medium", "large"], ordered=True),
)


@pytest.mark.parametrize("form", [f for f in FORMS if "polars" not in f])
def test_dictionaries_are_categoricals(form):
    data = CODED.assign(f=pd.Categorical(DATA["f"], [3, 1, 2]))
    res, expected = (
        fit(d, "t ~ arm + f", subset="size > 'small' or x > 0") for d in (FORMS[form](data), data)
    )
    assert res.params.index[:3].tolist() == ["arm[T.drug]", "f[T.1]", "f[T.2]"]
    same_curve(res.risk_difference("arm"), expected.risk_difference("arm"))


def test_one_parquet_file_gives_one_answer(tmp_path):
    pytest.importorskip("pyarrow")
    CODED.to_parquet(tmp_path / "data.parquet", row_group_size=50)
    data = pd.read_parquet(tmp_path / "data.parquet", dtype_backend="pyarrow")
    before = data.copy()
    expected = fit(CODED, "t ~ x", by="arm")
    for res in (
        fit(data, "t ~ x", by="arm"),
        fit(DATA, "t ~ x", by=data["arm"]),
        fit(data.set_index("arm"), "t ~ x", by="arm"),
    ):
        same_curve(res.risk_difference("arm"), expected.risk_difference("arm"))
    close(expected.predict(data), expected.predict())
    pd.testing.assert_frame_equal(data, before)


def test_an_enum_is_an_ordered_categorical():
    pl = pytest.importorskip("polars")
    sizes = [None, *CODED["size"][1:]]
    data = pl.DataFrame({name: DATA[name].tolist() for name in ("t", "event", "a")})
    data = data.with_columns(size=pl.Series(sizes, dtype=pl.Enum(["small", "medium", "large"])))
    assert people(data, "size >= 'medium'") == (DATA["f"][1:] > 1).sum()
    names = fit(data, "t ~ size").params.index[:2].tolist()
    assert names == ["size[T.medium]", "size[T.large]"]
    assert people(data, "size.fillna('unknown') != 'small'") == 1 + (DATA["f"][1:] > 1).sum()


def test_unused_columns_of_any_polars_type():
    pl = pytest.importorskip("polars")
    data = pl.DataFrame({name: DATA[name].tolist() for name in ("t", "event", "a", "x", "site")})
    data = data.with_columns(
        record=pl.struct("t", "x"),
        array=pl.concat_list("t", "a").cast(pl.Array(pl.Int64, 2)),
        several=pl.int_ranges(0, "t"),
        wide=pl.col("site").cast(pl.Int128) * BIG * BIG + 1,
        narrow=pl.col("t").cast(pl.Int128),
        exact=pl.col("t").cast(pl.Decimal(9, 2)),
        clock=pl.time(1, 2),
        nothing=pl.lit(None),
        raw=pl.lit(b"\xff"),
    )
    res = pickle.loads(pickle.dumps(fit(data, groups="wide")))
    same_fit(res, fit(DATA, groups="site"))
    res.risk({"a": 1}, subset=lambda d: d["x"] > 0)
    same_fit(fit(data, "t ~ a + x", weights=data["narrow"]), fit(DATA, weights="t"))
    for name in ("record", "array", "several"):
        with pytest.raises(ValueError, match=f"'{name}' holds lists or records"):
            model(data, f"t ~ {name}")
