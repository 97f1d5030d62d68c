"""The bladder data as Stata, SAS and SPSS users have them, and as they would type about them."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from samples import UNSEEN, allow, close, cohort, fit, model, same_curve, same_fit, words

from plogit_sm import IPCW, PooledLogit, PooledMNLogit, datasets
from plogit_sm.exceptions import DataWarning

DATA = datasets.load_bladder().rename(columns={"thiotepa": "a"})
FORMULA = "months ~ a + size"
CLEAN = fit(DATA, FORMULA)
SAS_ZERO = 5.397605346934028e-79


def through_stata(data, value_labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=value_labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(
    "status",
    [
        "date.notna()",
        "~date.isna()",
        "pd.notnull(date) and date < '2021-01-01'",
        "code == code",
        "not np.isnan(code)",
        "code.fillna(0)",
        "cause.fillna('none') == 'cvd'",
        "cause.notna() and cause == 'cvd'",
        "event == 1 and cause == 'cvd'",
        "cause.str.startswith('c', na=False)",
    ],
)
def test_a_status_about_missing_values_keeps_the_censored(status):
    blanks = {"date": pd.Timestamp("2020-01-01"), "code": 1, "cause": "cvd"}
    data = DATA.assign(
        **{k: pd.Series(v, DATA.index).where(DATA["event"] == 1) for k, v in blanks.items()}
    )
    for typed in (data, data.convert_dtypes(), data.astype({"cause": "category"})):
        res = fit(typed, "months ~ 1", status)
        assert res.nobs == 86 and round(res.risk(times=24).estimate[0], 3) == 0.521


@pytest.mark.parametrize(
    ("status", "message"),
    [
        ("cause == 'cvd'", "unknown in 39 rows, where 'cause' is missing.*cause.notna()"),
        ("code", "unknown in 39 rows, where 'code' is missing"),
    ],
)
def test_a_status_that_is_blank_for_survivors_says_so(status, message):
    code = DATA["event"].where(DATA["event"] == 1)
    with pytest.warns(DataWarning, match=message):
        res = fit(DATA.assign(code=code, cause=code.map({1: "cvd"})), FORMULA, status)
    assert "unknown in 39 rows" in words(res.risk())


def test_losing_all_the_censored_warns():
    few = pd.concat([DATA[DATA["event"] == 1], DATA[DATA["event"] == 0][:3].assign(size=np.nan)])
    with pytest.warns(DataWarning, match="Everyone left.*has an event"):
        model(few, FORMULA)


def test_losing_many_people_warns():
    gapped = DATA.assign(size=DATA["size"].where(DATA.index % 3 > 0))
    with pytest.warns(DataWarning, match=r"removed 34% of people \(size: 29\)"):
        model(gapped, FORMULA)
    with pytest.warns(DataWarning, match="29 rows where subset is missing"):
        model(gapped, "months ~ a", subset="size > 0")


@allow(UNSEEN)
@pytest.mark.parametrize(
    "subset", ["prior.isna() or size > 2", "prior.notna() & (prior > 1)", "prior > 1 or size > 0"]
)
def test_a_subset_about_missing_values_equals_query(subset):
    data = DATA.assign(prior=DATA["tumours"].where(DATA.index % 3 == 0))
    same_fit(fit(data, FORMULA, subset=subset), fit(data.query(subset, engine="python"), FORMULA))
    res = fit(data, FORMULA)
    chosen = data.eval(subset, engine="python")
    same_curve(res.risk(subset=subset), res.risk(subset=chosen))


def test_terms_about_missing_values():
    data = cohort().assign(
        x=lambda d: d["x"].mask(d["f"] == 1), g=lambda d: d["g"].mask(d["s"] == 1)
    )
    filled = data.assign(gap=data["x"].isna(), x=data["x"].fillna(0), g=data["g"].fillna("none"))
    res = fit(data, "t ~ a + x.isna() + C(g.fillna('none')) + x.fillna(0)")
    expected = fit(filled, "t ~ a + gap + g + x")
    same_fit(res, expected)
    close(res.predict(data[:20]), expected.predict(filled[:20]))
    same_curve(res.risk({"a": 1}, data=data), expected.risk({"a": 1}, data=filled))
    same_curve(res.risk({"x": 1}), expected.risk({"x": 1, "gap": False}))
    same_curve(res.risk({"x": np.nan}), expected.risk({"x": 0, "gap": True}))


def test_ipcws_status_may_be_blank_too():
    data = cohort().assign(why=lambda d: d["g"].where(d["event"] == 0))
    marked = IPCW("z + a", status=data["why"].eq("p").fillna(False).to_numpy(bool))
    written = IPCW("z + a", status="why.notna() and why == 'p'")
    same_fit(fit(data, weights=written), fit(data, weights=marked))


LABELLED = DATA.assign(
    lab=pd.Categorical.from_codes(DATA["event"], ["Alive", "Dead", "Lost"]),
    word=DATA["event"].map({0: "no", 1: "yes"}),
    flag=DATA["a"].map({0: b"N", 1: b"Y"}),
)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("lab != 0", "'lab' with 0, which it can never equal: it holds 'Alive', 'Dead'"),
        ("1 == word", "'word' with 1, which it can never"),
        ("lab not in [0, 2]", "never equal"),
        ("word.ne(False)", "never equal"),
        ("event != '0'", "'event' with '0', which it can never"),
        ("word != event", "a column of another type"),
        ("lab != 'Living'", "'Living', which is not among its values"),
        ("word != 'No'", "Did you mean 'no'"),
        ("word.str.lower() != 0", "never equal"),
        ("word.str.upper() != 'No'", "Did you mean 'NO'"),
        ("lab and size > 1", "holds text, which is not true or false"),
    ],
)
def test_a_comparison_that_cannot_be_met_is_refused(condition, message):
    with pytest.raises(ValueError, match=message):
        model(LABELLED, FORMULA, condition)
    with pytest.raises(ValueError, match=message):
        fit(LABELLED, FORMULA).risk(subset=condition)


def test_other_comparisons_with_labels():
    same_fit(fit(LABELLED, FORMULA, "lab == 'Dead'", subset="lab != 'Lost'"), CLEAN)
    with pytest.raises(ValueError, match="never equal"):
        model(LABELLED, "months ~ I(flag != 0)")
    with pytest.warns(DataWarning, match="'never', which is not among its values 'no', 'yes'"):
        model(LABELLED, FORMULA, subset="word != 'never'")
    with pytest.warns(DataWarning, match="gives everyone the same value.*'flag' holds"):
        fit(LABELLED, "months ~ flag").risk({"flag": lambda d: np.where(d.flag != 0, "Y", "N")})


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("no", ["N", b"N"])
def test_bytes_are_text(no, dtype):
    data = LABELLED.astype({"flag": dtype})
    assert fit(data, "months ~ size", subset=f"flag != {no!r}").nobs == 38
    assert fit(data, "months ~ size", subset="flag.str.decode('ascii') != 'N'").nobs == 38
    res = fit(data, "months ~ flag + size")
    assert res.params.index[0] == "flag[T.Y]"
    same_curve(res.risk_difference("flag", reference=no), CLEAN.risk_difference("a"))
    same_curve(res.risk({"flag": no}), CLEAN.risk({"a": 0}))
    for subset in (lambda d: d["flag"] != no, lambda d: ~d["flag"].isin([no])):
        same_curve(res.risk(subset=subset), CLEAN.risk(subset="a == 1"))
    close(res.predict(data), res.predict(DATA.assign(flag=DATA["a"].map({0: "N", 1: "Y"}))))
    competing = PooledMNLogit(data["months"], None, data["flag"], censored=no).fit()
    same_curve(competing.risk(cause=b"Y"), competing.risk(cause="Y"))


def test_numbers_with_a_value_label_are_no_factor():
    data = DATA.assign(age=np.arange(86) % 50 + 31)
    stata = through_stata(data, {"age": {80: "80 or older"}})
    spss = data.assign(
        age=pd.Categorical(data["age"].astype(object).mask(data["age"] == 31, "Refused"))
    )
    for labelled in (stata, spss, stata[data["age"] < 80]):
        with pytest.raises(ValueError, match="'age' mixes 49 numbers.*convert_categoricals=False"):
            model(labelled, "months ~ age")
    with pytest.warns(DataWarning, match="categorical of 50 numbers"):
        model(through_stata(data, {"age": {99: "Refused"}}), "months ~ age")
    with pytest.raises(ValueError, match="'age' holds numbers as text"):
        model(data.assign(age=[b"%d" % age for age in data["age"]]), "months ~ age")
    with pytest.raises(ValueError, match="with 80, which one of its value labels may stand for"):
        model(stata, FORMULA, subset="age != 80")
    scale = through_stata(DATA, {"size": {1: "small"}})
    with pytest.warns(DataWarning, match="mixes 6 numbers with the labels 'small'"):
        model(scale, "months ~ size")
    assert model(scale, "months ~ C(size)").exog.shape == (86, 6)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "uint64"])
def test_rules_see_wide_integers(dtype):
    data = DATA.assign(age=np.arange(86) % 50 + 40)
    res, wide = (fit(d, "months ~ a + age") for d in (data.astype({"age": dtype}), data))
    for rule in (lambda p: p.age * 2 > 130, lambda p: p.age - 65 > 0):
        same_curve(res.risk({"a": rule}, subset=rule), wide.risk({"a": 1}, subset="age > 65"))


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_single_precision_holds_the_decimals_that_were_typed(dtype):
    data = DATA.assign(dose=np.resize([0.1, 0.2, 0.3], 86))
    narrow = data.astype({"dose": dtype})
    limit = np.float32(0.2)
    assert fit(narrow, FORMULA, subset="dose <= 0.2").nobs == 58
    assert (
        PooledLogit.from_formula(FORMULA, narrow, "event", subset="dose >= limit").fit().nobs == 57
    )
    res, wide = (fit(d, "months ~ a + C(dose)") for d in (narrow, data))
    for value in (0.2, limit):
        same_curve(res.risk({"dose": value}), wide.risk({"dose": 0.2}))
    close(res.predict(data), wide.predict(narrow))


def test_a_caret_is_no_power():
    for formula in ("months ~ I(size^2)", "months ~ size^2", "months ~ (a + size)^2"):
        with pytest.raises(ValueError, match=r"write \*\*"):
            model(DATA, formula)
    with pytest.raises(ValueError, match=r"write \*\*"):
        model(DATA, FORMULA, subset="size^2 > 4")
    either = fit(DATA, "months ~ a + I((size > 2) ^ (tumours > 2))")
    same_fit(either, fit(DATA, "months ~ a + I((size > 2) != (tumours > 2))"))


@pytest.mark.parametrize("per_year", [12, 365.25])
def test_differences_of_decimal_years_keep_their_ties(per_year):
    start = np.random.default_rng(0).uniform(1990, 2060, 86)
    data = DATA.assign(start=start, stop=start + DATA["months"] / per_year)
    res = fit(data, "I(stop - start) ~ a + size")
    same_fit(res, CLEAN)
    steps = np.arange(1, 60)
    same_curve(res.risk(times=steps / per_year), CLEAN.risk(times=steps))
    cut = fit(data, "I(stop - start) ~ a + size", horizon=2 / per_year)
    assert cut.n_events == fit(DATA, FORMULA, horizon=2).n_events


def test_many_cells_of_text_by_and_strata():
    rng = np.random.default_rng(0)
    arm, site = np.divmod(np.arange(6000) % 300, 100)
    data = pd.DataFrame({"arm": arm, "site": site, "x": rng.normal(size=6000)})
    data = data.assign(t=rng.integers(1, 4, 6000), event=np.arange(6000) < 3000)
    named = data.assign(arm=[f"a{v}" for v in arm], site=[f"s{v:02}" for v in site])
    options = {"by": "arm", "strata": "site", "time_model": "constant"}
    res = fit(named, "t ~ x", **options)
    assert len(res.params) == 303
    close(res.params, fit(data, "t ~ x", **options).params)


@allow(UNSEEN)
def test_the_zeros_of_a_sas_transport_file():
    clean = DATA.assign(entry=0, w=1 * (DATA.index > 2), keep=1 * (DATA.index < 80))
    data = clean.astype(float).replace(0, SAS_ZERO)
    options = {"formula": "months ~ size", "by": "a", "entry": "entry", "weights": "w"}
    res, expected = (fit(d, subset=d["keep"], **options) for d in (data, clean))
    same_fit(res, expected)
    for subset in ("a == 0", "not a", lambda d: d["a"] == 0):
        same_curve(res.risk(subset=subset), expected.risk(subset="a == 0"))
    close(res.predict(data), expected.predict(clean))


def test_statas_missing_values():
    data = DATA.assign(size=DATA["size"].where(DATA.index > 2))
    read = through_stata(data, convert_missing=True)
    res = fit(read, FORMULA)
    same_fit(res, fit(data, FORMULA))
    assert res.predict(read)[:3].isna().all(axis=None)
    assert fit(read, "months ~ a", subset=lambda d: d["size"] > 0).nobs == 83


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_dates_as_levels(unit):
    dates = pd.Series(pd.to_datetime(np.resize(["2020-01-01", "2021-06-30"], 86)))
    data, other = (DATA.assign(date=dates.dt.as_unit(each)) for each in (unit, "ms"))
    res = fit(data, "months ~ C(date)")
    stratified = fit(data, FORMULA, strata="date")
    assert res.params.index[0] == "C(date)[T.2021-06-30]"
    assert stratified.params.index[2] == "time[date=2020-01-01, 1]"
    for results in (res, stratified):
        close(results.predict(other), results.predict())
        first = results.risk({"date": dates[0]})
        for value in ("2020-01-01", datetime.date(2020, 1, 1), np.datetime64("2020-01-01")):
            same_curve(results.risk({"date": value}), first)


@pytest.mark.parametrize("options", [{}, {"time_model": "log", "interval": 1 / 365.25}], ids=str)
@pytest.mark.parametrize("last_day", [1825, 1826])
def test_the_five_year_risk_from_days(last_day, options):
    days = np.minimum(DATA["months"] * 45, last_day)
    res = fit(DATA.assign(years=days / 365.25), "years ~ size", by="a", **options)
    curve = res.risk_difference("a", times=5)
    same_curve(curve, res.risk_difference("a", times=last_day / 365.25))
    assert "held flat to 5" in words(curve)
    with pytest.raises(ValueError, match="after all follow-up"):
        res.risk(times=5.02)


def test_index_levels_work_by_name():
    data = cohort().assign(id=lambda d: d.index)
    indexed = data.set_index(["site", "id", "a"])
    options = {"groups": "site", "ids": "id"}
    res = fit(indexed, "t ~ x + I(2 * a)", subset="site < 40", **options)
    same_fit(res, fit(data, "t ~ x + I(2 * a)", subset="site < 40", **options))
    close(res.predict(indexed), res.predict(data))
    same_curve(res.risk({"a": lambda d: d.a}), res.risk())
    for labels in (indexed.index[:200], list(indexed.index[:200])):
        same_fit(fit(indexed, subset=labels), fit(data[:200]))
    with pytest.raises(ValueError, match="a tuple for each label"):
        model(indexed, subset=[1, 2])


@pytest.mark.parametrize("name", ["dose_\u00b5g", "น้ำหนัก", "आयु", "ph.ecog", "Intercept"])
def test_names(name):
    data = DATA.rename(columns={"size": name})
    for terms in ("{}", "np.log({})", "C({} > 2)"):
        res = fit(data, f"months ~ a + {terms.format(name)}", subset=f"{name} < 7")
        expected = fit(DATA, f"months ~ a + {terms.format('size')}", subset="size < 7")
        same_curve(res.risk({name: 3}), expected.risk({"size": 3}))
        assert any(name in label for label in res.params.index[:2])
    same_fit(PooledLogit(data["months"], data[["a", name]], data["event"]).fit(), CLEAN)


def test_querys_own_marks():
    size = 2  # noqa: F841
    data = DATA.assign(**{"my size": DATA["size"]})
    for subset in ("size > @size", "`my size` > @size and a in [0, @size - 1]"):
        res = PooledLogit.from_formula(FORMULA, data, "event", subset=subset).fit()
        assert res.nobs == (DATA["size"] > 2).sum()
    with pytest.raises(ValueError, match="@nosuch is not defined"):
        model(DATA, FORMULA, subset="size > @nosuch")


def test_no_coding_is_suggested_as_if_it_were_known():
    data = DATA.assign(CNSR=(1 - DATA["event"]) * (1 + DATA["a"]))
    with pytest.raises(ValueError, match="If this is CDISC's coding.*CNSR == 0") as caught:
        model(data, FORMULA, "CNSR")
    # The advice is built from the data's codes, so no message in the source has this phrase.
    assert "== 2" not in words(caught.value)
    with pytest.raises(ValueError, match="code == 0.*code == 1.*code == 2"):
        model(data.rename(columns={"CNSR": "code"}), FORMULA, "code")
    with pytest.warns(DataWarning, match="its name suggests the opposite"):
        model(DATA.assign(CNSR=1 - DATA["event"]), FORMULA, "CNSR")
    same_fit(fit(data, FORMULA, "CNSR == 0"), CLEAN)


def test_values_beyond_bins_and_bases():
    with pytest.raises(ValueError, match="no value in 1 row.*outside the bins of pd.cut"):
        model(DATA, "months ~ pd.cut(size, [0, 2, 6])")
    with pytest.raises(ValueError, match="outside the bins"):
        fit(DATA, "months ~ pd.cut(size, [0, 2, 7])").risk({"size": 7.5})
    with pytest.raises(ValueError, match="upper_bound=, or use rcs"):
        fit(DATA, "months ~ bs(size, df=3)").risk({"size": 7.5})


def test_text_that_is_scored_or_classed():
    grade = np.select([DATA["size"] < 2, DATA["size"] < 4], ["<=1", "2-3"], ">3")
    data = DATA.assign(grade=grade)
    scores = {"<=1": 0, "2-3": 5, ">3": 20}
    res = fit(data, f"months ~ a + grade.map({scores})")
    expected = fit(data.assign(score=data["grade"].map(scores)), "months ~ a + score")
    same_fit(res, expected)
    same_curve(res.risk({"grade": ">3"}), expected.risk({"score": 20}))
    assert model(data, "months ~ grade").exog.shape == (86, 2)


def test_a_computed_status_is_bracketed_in_the_advice():
    with pytest.raises(ValueError, match=r'status="\(size - 1\) == 0"'):
        model(DATA, "months ~ a", "size - 1")
