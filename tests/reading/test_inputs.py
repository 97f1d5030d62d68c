"""Ordinary data give the answer of clean data; ambiguous data say what is wrong."""

import decimal
import io

import numpy as np
import pandas as pd
import pytest
from samples import UNSEEN, allow, close, cohort, fit, model, same_curve, same_fit, words

from plogit_sm import PooledLogit
from plogit_sm.exceptions import DataWarning

DATA = cohort().assign(b=lambda d: d["z"] > 0)
FORMULA = "t ~ x + g + b + f"
OPTIONS = {"by": "a", "weights": "w", "groups": "site"}
CLEAN = fit(DATA, FORMULA, **OPTIONS)
NEW = DATA[:5]


def arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def polars(data):
    return pytest.importorskip("polars").DataFrame({c: data[c].tolist() for c in data})


FORMS = {
    "nullable": pd.DataFrame.convert_dtypes,
    "arrow": arrow,
    "polars": polars,
    "dict": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(index=False),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d["x"].map(decimal.Decimal)),
    "small integers": lambda d: d.astype({"t": "uint8", "f": "int8", "a": "uint8"}),
    "floats": lambda d: d.astype({"t": "float32", "event": float, "a": float}),
    "categorical": lambda d: d.astype(dict.fromkeys(["g", "a", "event", "site"], "category")),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d["g"], ["o", "p", "q", "r", "z"])),
    "timedelta": lambda d: d.assign(t=pd.to_timedelta(d["t"], unit="D")),
    "booleans": lambda d: d.astype({"event": bool, "a": bool}),
    "duplicated index": lambda d: d.set_axis(np.arange(len(d)) % 3),
    "two-level index": lambda d: d.set_index(["g", "s"], drop=False),
    "unused NaN": lambda d: d.assign(z=np.nan),
    "huge labels": lambda d: d.assign(site=d["site"] + 2**62),
    "negative labels": lambda d: d.assign(site=-d["site"]),
    "text labels": lambda d: d.assign(site="site " + d["site"].astype(str)),
    "noisy times": lambda d: d.assign(t=d["t"] * 0.1 * 3 / 0.3 + 1e-13 * d["z"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_answer_as_clean_data(form):
    res = fit(FORMS[form](DATA), FORMULA, **OPTIONS)
    same_fit(res, CLEAN)
    for results in (res, CLEAN):
        close(results.predict(FORMS[form](NEW)), CLEAN.predict(NEW))


@allow(UNSEEN)
def test_the_users_data_are_neither_changed_nor_watched():
    data = DATA.copy()
    res = fit(data, FORMULA, by=data["a"].to_numpy(), weights="w")
    res.risk({"x": lambda d: d.pop("z")})
    pd.testing.assert_frame_equal(data, DATA)
    before = res.risk(subset="z > 0")
    data.loc[:, ["x", "z", "w"]] = 1.0
    same_curve(res.risk(subset="z > 0"), before)


def test_series_are_matched_by_index_and_follow_the_subset():
    shuffled = DATA.sample(frac=1, random_state=1)
    keep = DATA["s"] == 1
    series = {role: shuffled[name] for role, name in OPTIONS.items()}
    expected = fit(DATA[keep], FORMULA, **OPTIONS)
    for subset in ("s == 1", keep[::-1], keep.to_numpy(), DATA.index[keep]):
        same_fit(fit(DATA, FORMULA, shuffled["event"], subset=subset, **series), expected)
    arrays = PooledLogit(DATA["t"], shuffled[["a", "x"]], shuffled["event"][::-1]).fit()
    same_fit(arrays, fit(DATA))


def test_plain_arrays():
    res = PooledLogit(*(DATA[c].to_numpy() for c in ("t", ["a", "x"], "event"))).fit()
    same_curve(res.risk_difference("x1"), fit(DATA).risk_difference("a"))
    close(res.predict(NEW[["a", "x"]].to_numpy()), fit(DATA).predict(NEW))
    with pytest.raises(ValueError, match=r"missing in 1 row \(index 3\)"):
        PooledLogit(DATA["t"], DATA["x"].where(DATA.index != 3), DATA["event"])


@pytest.mark.parametrize("form", ["nullable", "arrow", "objects", "categorical"])
def test_missing_values_are_dropped_once_and_counted(form):
    data = DATA.astype({"b": object})
    for row, name in enumerate(["t", "event", "x", "g", "b", "a", "w", "site"]):
        data[name] = data[name].where(~data.index.isin([0, row + 1]))
    formula = "t ~ center(x) + I(x > 1) + g + b"
    res = fit(FORMS[form](data), formula, **OPTIONS)
    same_fit(res, fit(DATA[9:], formula, **OPTIONS))
    assert "Dropped 9 rows" in words(res.summary())
    assert "Dropped 9 rows" in words(res.risk())
    predicted = res.predict(data[:9])
    assert predicted.isna().all(axis=1).tolist() == [i in (0, 3, 4, 5, 6) for i in range(9)]


def test_cov_kwds_groups_are_trimmed_with_the_rows():
    data = DATA.assign(x=DATA["x"].where(DATA.index > 4))
    same_fit(fit(data, cov_kwds={"groups": data["site"].to_numpy()}), fit(data, groups="site"))


def test_awkward_names():
    data = DATA.rename(columns={"x": "C", "z": "my z", "t": "follow up", "w": "time"})
    formula = "Q('follow up') ~ a + C + C(g) + Q('my z') + time"
    for time_model in ("disjoint", "linear", "np.log(time)"):
        res = fit(data, formula, time_model=time_model)
        same_fit(res, fit(DATA, "t ~ a + x + g + z + w", time_model=time_model))
        assert res.params.index.is_unique
    same_fit(fit(DATA, time_model="np.log(t)"), fit(DATA, time_model="log"))


def test_formulas_see_the_callers_names():
    def halve(values):
        return values / 2

    knots = [-1, 0, 1]  # noqa: F841
    res = PooledLogit.from_formula("t ~ a + rcs(halve(x), knots)", DATA, "event").fit()
    same_curve(res.risk({"x": 1}), fit(DATA, "t ~ a + rcs(x, [-2, 0, 2])").risk({"x": 1}))


def test_fractional_times_on_a_grid():
    tenths = DATA.assign(t=[sum([0.1] * t) for t in DATA["t"]])
    for options in ({}, {"interval": 0.1}, {"interval": 0.1, "time_model": "linear"}):
        curve = fit(tenths, **options).risk(times=[0.1 + 0.2, 0.7, 0.8])
        whole = fit(DATA, time_model=options.get("time_model", "disjoint"))
        same_curve(curve, whole.risk(times=[3, 7, 8]))


@pytest.mark.parametrize("time_model", ["disjoint", "log"])
def test_units_and_large_means(time_model, engine):
    options = {"time_model": time_model, "engine": engine}
    expected = fit(DATA, "t ~ a + x + z + I(z**2)", **options)
    for scale in (1e-8, 1e8):
        data = DATA.assign(x=DATA["x"] * scale, z=2000 + 5 * DATA["z"])
        res = fit(data, "t ~ a + x + z + I(z**2)", **options)
        same_curve(res.risk_difference("a"), expected.risk_difference("a"))
        close(res.tvalues[["x", "I(z ** 2)"]], expected.tvalues[["x", "I(z ** 2)"]], 1e-8)
        tests = [r.wald_test("x = 0, I(z ** 2) = 0").statistic for r in (res, expected)]
        close(*tests, 1e-8)


@pytest.mark.parametrize(("spline", "count"), [("rcs", 4), ("rqs", 3)])
def test_a_count_given_as_knots_is_pointed_to_df(spline, count):
    with pytest.raises(ValueError, match=rf"give df= instead: df=3 makes {count} knots\.$"):
        fit(DATA, f"t ~ a + {spline}(x, {count})")


@pytest.mark.parametrize("term", ["rqs(x)", "rcs(x, df=3)", "bs(x, df=4)", "standardize(x)"])
def test_plans_and_new_data_keep_the_fitted_coding(term):
    res = fit(DATA, f"t ~ C(a) + g + {term}")
    close(res.predict(DATA[3:4]), res.predict()[3:4])
    curve = res.risk({"a": True, "g": "q", "x": 0.3})
    close(curve.estimate, res.predict({"a": 1.0, "g": "q", "x": 0.3}).iloc[0])


def changed(name, value, rows=(4,)):
    return DATA.assign(**{name: DATA[name].astype(object).mask(DATA.index.isin(rows), value)})


def commas():
    text = DATA.round(1).to_csv(sep=";", decimal=",", index=False)
    return pd.read_csv(io.StringIO(text), sep=";")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(event=DATA["event"] + 1), {}, 'R\'s coding.*status="event == 2"'),
        (DATA.assign(event=DATA["cause"]), {}, "event == 2.*PooledMNLogit"),
        (changed("t", -1), {}, r"'t' is negative in 1 row \(index 4\)"),
        (changed("t", np.inf), {}, r"'t' is infinite.*index 4"),
        (changed("x", np.inf), {}, r"'x' is infinite.*index 4"),
        (changed("x", "n/a"), {}, r"'x' holds numbers as text.*'n/a'.*index 4"),
        (commas(), {}, "'x' holds numbers as text.*decimal="),
        (DATA.assign(t=pd.Timestamp("2020-01-01")), {}, "dates, not durations"),
        (DATA.assign(event=0), {}, "no events"),
        (DATA[:0], {}, "no rows"),
        (DATA, {"subset": "x > 99"}, "no rows"),
        (changed("x", None), {"missing": "raise"}, "index 4.*x: 1"),
        (DATA, {"formula": "t ~ sight"}, "no column 'sight'. Did you mean 'site'"),
        (DATA, {"status": "evnt"}, "Did you mean 'event'"),
        (DATA, {"status": None}, "status is required"),
        (DATA, {"formula": "t ~ np.log(t)"}, "'t' is also a predictor"),
        (DATA, {"formula": "t ~ event"}, "'event' is also a predictor"),
        (DATA, {"formula": "t + event ~ x"}, "goes in status="),
        (DATA, {"formula": "t ~ np.log(x)"}, "undefined in"),
        (DATA, {"formula": "event ~ x"}, "both the follow-up and the status"),
        (DATA, {"formula": "Surv(t, event) ~ x"}, "goes in status="),
        (DATA, {"status": "cause == 1 | 2"}, "each comparison in full"),
        (DATA, {"by": ["a", "s"]}, "combine several"),
        (DATA, {"cluster": "site"}, "groups="),
        (DATA, {"stratta": "g"}, "Did you mean 'strata'"),
        (DATA, {"time_model": "splines"}, "Did you mean 'spline'"),
        (DATA, {"time_model": np.ones((3, 1))}, "each of the 8 intervals"),
        (DATA, {"link": "probit"}, "link='probit'"),
        (DATA, {"interval": 0}, "positive number"),
        (DATA, {"cov_type": "HC3"}, "cov_type='HC3'"),
        (DATA, {"cov_kwds": {"group": "site"}}, "Did you mean 'groups'"),
        (DATA.assign(t=DATA["t"] / 3), {"time_model": "log"}, "Pass interval="),
        (DATA.assign(t=DATA["t"] * 10**9), {"time_model": "log"}, "at most 500,000.*interval="),
    ],
)
def test_clear_errors(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(data, **options)


def test_misspelt_fit_option():
    with pytest.raises(TypeError, match="Did you mean 'cov_type'"):
        model(DATA).fit(covtype="HC1")


def test_unseen_levels_are_refused():
    with pytest.raises(ValueError, match="'g' is 'new' in the plan.*'p', 'q', 'r'"):
        CLEAN.risk({"g": "new"})
    with pytest.raises(ValueError, match=r"'a' is 2 in 1 row \(index 4\)"):
        CLEAN.predict(changed("a", 2))


def test_new_data_need_every_column():
    with pytest.raises(ValueError, match="no column 'f'"):
        CLEAN.risk(data=DATA.drop(columns="f"))


def test_a_plan_cannot_set_a_column_that_a_term_summarises():
    for term in ("I(site - site.mean())", "np.minimum(site, site.quantile(0.5, 'lower'))"):
        with pytest.raises(ValueError, match="depends on all the rows"):
            fit(DATA.sort_values("site"), f"t ~ {term}").risk({"site": 40})


def test_time_zero_counts_in_the_first_interval():
    with pytest.warns(DataWarning, match="2 rows") as caught:
        res = fit(changed("t", 0, rows=(4, 5)))
    assert caught[0].filename.endswith("samples.py")
    same_fit(res, fit(changed("t", 1, rows=(4, 5))))


def test_levels_that_differ_in_spaces_warn():
    with pytest.warns(DataWarning, match="differ only in spaces"):
        model(changed("g", "p ", rows=range(30)), "t ~ g")


@pytest.mark.parametrize(
    "condition",
    [
        "f > 1 & b",
        "x > 0 & s == 1 | g == 'p'",
        "x > 0 and not s == 1",
        "-1 < x < 1",
        "g in ['p', 'q'] or f not in [1, 2]",
        "~b & (x > -1)",
    ],
)
@allow(UNSEEN)
def test_conditions_read_as_in_query(condition):
    same_fit(fit(DATA, subset=condition), fit(DATA.query(condition)))
    same_curve(CLEAN.risk(subset=condition), CLEAN.risk(subset=DATA.eval(condition)))


def test_conditions_on_zero_one_columns():
    same_fit(
        fit(DATA, status="cause == 1 & ~s"),
        fit(DATA, status=(DATA["cause"] == 1) & (DATA["s"] == 0)),
    )


def test_the_reference_level_can_be_named():
    close(CLEAN.risk_difference("a", reference=1).estimate, -CLEAN.risk_difference("a", 0).estimate)
    same_curve(CLEAN.risk_ratio("a", reference=1), CLEAN.risk_ratio({"a": 0}, {"a": 1}))
