"""Dask data frames on the local scheduler, against the same data in memory."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from partitioned import check, coefficients, cut, dask, dd, from_pieces, outcome, same
from samples import cohort, fit, model, split_rows, words

from plogit_sm import (
    IPCW,
    IPTW,
    PooledLogit,
    PooledLogitResults,
    Strategy,
    TargetTrial,
    datasets,
    pool,
)
from plogit_sm._inference import sandwich
from plogit_sm._partitions import frames, scheduler

DATA = cohort(300).sort_values("g", ignore_index=True)
ROWS = split_rows(DATA)
VISITS = datasets.simulate_visits(500, 8, seed=2).assign(site=lambda d: d["id"] % 7)
START_STOP = {"entry": "entry", "ids": "id"}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def to_a_curve(formula="t ~ a + x", **options):
    def analyse(data):
        res = fit(data, formula, **options)
        cause = 1 if options.get("status") == "cause" else None
        return coefficients(res), res.risk_difference("a", cause=cause)

    return analyse


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("t ~ a + g + rcs(x) + rqs(z, df=4) + C(f)", {"time_model": "spline"}),
        ("t ~ a + bs(x, df=5) + center(z) + standardize(w)", {"time_model": "log_spline"}),
        ("t ~ a + cr(x, df=3, constraints='center') + np.log(w)", {"time_model": "linear"}),
        ("t ~ a + C(g, Treatment('q'))", {"time_model": "rcs(time) + time:z"}),
        ("t ~ a", {"time_model": "np.log(time + f)", "link": "cloglog", "offset": "off"}),
        ("t ~ x", {"by": "a", "strata": "g", "groups": "site", "cov_type": "HC1"}),
        ("t ~ a + x", {"weights": "w", "freq_weights": "f", "time_model": "spline"}),
        ("t ~ a + x", {"entry": "entry", "horizon": 6, "engine": "interpolate"}),
        ("I(t / 3) ~ a + x + I(2 * x)", {"subset": "g != 'p' and z < 1"}),
        ("t ~ a + x", {"status": "cause", "interval": 2, "cov_type": "nonrobust"}),
        ("t ~ a", {"weights": (IPTW("a ~ x", truncate=0.9), IPCW("a + z", truncate=0.95))}),
        ("t ~ a", {"weights": IPTW("a ~ x + g", target="overlap"), "groups": "site"}),
    ],
    ids=lambda value: value if isinstance(value, str) else " ".join(value),
)
def test_fits_agree(formula, options):
    check(to_a_curve(formula, **options), DATA)


def test_the_callers_functions_and_variables_reach_the_partitions():
    def analyse(data):
        limit = 1  # noqa: F841
        knots = [-1, 0, 1]  # noqa: F841

        def tripled(x):
            return np.vectorize(lambda value: 3 * value)(x)

        formula = "t ~ a + tripled(x) + rcs(z, knots)"
        res = PooledLogit.from_formula(formula, data, "event", subset="w > @limit").fit()
        return coefficients(res), res.risk({"x": 0}, subset="z < limit")

    check(analyse, DATA)


def test_people_in_several_partitions_are_regrouped():
    weights = IPCW("a + v", time_model="linear")
    check(to_a_curve(weights=weights, groups="site", **START_STOP), ROWS)


def test_a_person_cut_between_sorted_partitions_counts_once():
    ordered = ROWS.sort_values("id")
    inside = ordered["id"].duplicated().to_numpy().nonzero()[0][100]
    assert fit(cut(ordered, inside), **START_STOP).nobs == len(DATA)


def test_an_id_repeated_in_another_partition_is_refused():
    with pytest.raises(ValueError, match="several rows for ids 0\\."):
        model(cut(DATA.assign(id=[*range(299), 0])), ids="id")


@pytest.mark.parametrize("dtype", ["category", object, "str"])
def test_ids_match_whatever_is_missing_beside_them(dtype):
    rows = ROWS.assign(id=ROWS["id"].astype(dtype).mask(ROWS.index == 0))
    pieces = [rows[:200], rows[200:]]
    if dtype is object:
        pieces[0] = pieces[0].astype({"id": float})
    with dask.config.set({"dataframe.convert-string": False}):
        res = fit(from_pieces(pieces), **START_STOP)
    same(res.bse, fit(rows, **START_STOP).bse)


@pytest.mark.parametrize("options", [{}, {"groups": "site"}, {"status": "cause"}], ids=str)
def test_the_errors_of_many_time_terms(options, monkeypatch):
    expected = fit(DATA, "t ~ x", by="a", **options).bse
    monkeypatch.setattr(sandwich, "_STREAMED_CELLS", 0)
    same(fit(cut(DATA), "t ~ x", by="a", **options).bse, expected)


def in_many_homes():
    return cohort(5000).assign(id=range(5000), home=lambda d: "h" + (d["id"] % 2300).astype(str))


def test_many_clusters_are_regrouped():
    check(to_a_curve(groups="home", ids="id"), in_many_homes())


def test_a_person_in_two_of_many_clusters_is_refused():
    data = in_many_homes()
    data.loc[0, "event"] = 0
    in_a_second_home = data[:1].assign(entry=8, t=9, home="h7")
    with pytest.raises(ValueError, match="groups changes within a person, for ids 0"):
        model(cut(pd.concat([data, in_a_second_home])), groups="home", **START_STOP)


def test_large_partitions_are_cut_and_large_data_are_not_kept(monkeypatch):
    monkeypatch.setattr(frames, "_MOST_ROWS", 150)
    monkeypatch.setattr(scheduler, "_LOCAL_BYTES", 0)
    rows = ROWS.sort_values("id")
    analyse = to_a_curve(subset="id > 100", **START_STOP)
    check(analyse, rows, dd.from_pandas(rows, npartitions=1, sort=False))


def test_knots_are_the_same_to_the_last_bit():
    data = cohort(30_000, end=400, base=-5)

    def knots(frame):
        spec = model(frame, "t ~ rcs(x, df=6) + bs(z, df=6)", time_model="spline")._analysis.spec
        first, second = (factor.expression.transforms[1] for factor in spec.formula.factors)
        return [*first.knots, *second._all_knots, *spec.time.knots]

    assert knots(cut(data, 1, 20_000)) == knots(data)


def test_partitions_may_differ_in_their_types():
    data = DATA.assign(f=DATA["f"].mask(DATA.index == 299), g=DATA["g"].astype("category"))
    first = data[:60].astype({"f": int}).assign(g=lambda d: d["g"].cat.remove_unused_categories())
    last = data[250:].assign(g=lambda d: d["g"].cat.remove_unused_categories())
    frame = from_pieces([first, data[60:250], last])
    check(to_a_curve("t ~ a + g + C(f)"), data, frame)


def test_dask_series_serve_as_arguments():
    def analyse(data):
        options = {"by": data["a"], "weights": 2 * data["w"], "subset": data["x"] < 1}
        return coefficients(fit(data, "t ~ x", data["cause"] == 1, **options))

    check(analyse, DATA, dd.from_pandas(DATA, npartitions=3))


@pytest.fixture(scope="module")
def weighted_fits():
    """Give one fit on partitions and in memory. Its warnings are the same in both."""

    def analyse(data):
        return fit(data, "t ~ a * s + x + g", weights=IPTW("a ~ x + s"))

    with dask.config.set(scheduler="synchronous"):
        partitioned, messages = outcome(analyse, cut(DATA, 70))
    in_memory, expected_messages = outcome(analyse, DATA)
    assert messages == expected_messages
    return partitioned, in_memory


OUTPUTS = {
    "survival under a rule": lambda res: res.survival(
        {"a": lambda d: d["x"] > 0}, subset="g == 'r'"
    ),
    "cumulative hazard": lambda res: res.cumulative_hazard(
        {"a": 0}, subset=lambda d: d["g"] == "p"
    ),
    "RMST in new data": lambda res: res.rmst_difference("a", data=DATA[:50]),
    "arithmetic on curves": lambda res: (res.risk() - res.risk({"a": 1})) / res.risk(),
    "quantile": lambda res: res.quantile("a", 0.25),
    "dose response": lambda res: res.dose_response("x", [-1, 9], time=4, plan={"a": 1}),
    "risk table": lambda res: res.risk_table("a", [3, 6], nnt=True, limits="mover"),
    "subgroups": lambda res: res.subgroups("a", ["s", "g"], 5),
    "baseline table": lambda res: res.baseline_table(),
    "balance": lambda res: res.balance(),
    "weight summary": lambda res: res.weight_summary(),
    "weight model": lambda res: coefficients(res.weight_models["IPTW"]),
    "Kaplan-Meier table": lambda res: res.compare_kaplan_meier("g"),
    "predictions": lambda res: res.predict(DATA[:3]),
    "Hessian": lambda res: res.model.hessian(res.params),
    "risk plot": lambda res: res.plot_risk("a", band=False),
    "overlap plot": lambda res: res.plot_overlap(),
    "Kaplan-Meier plot": lambda res: res.plot_kaplan_meier(),
    "hazard plot": lambda res: res.plot_hazard(),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_each_output_and_its_warnings_agree(name, weighted_fits):
    partitioned, in_memory = weighted_fits
    same(outcome(OUTPUTS[name], partitioned), outcome(OUTPUTS[name], in_memory))


def test_doubly_robust_and_pooled_fits(monkeypatch):
    monkeypatch.setattr(scheduler, "_LOCAL_BYTES", 0)

    def shifted(data):
        other = DATA.assign(x=DATA["x"] + DATA["off"])
        return other if data is DATA else cut(other, 100, 200)

    def analyse(data):
        res = fit(data, groups="site")
        robust = res.doubly_robust(IPTW("a ~ x + g"), IPCW("a + z"))
        pooled = pool([res, fit(shifted(data), groups="site")])
        return robust.risk_difference("a", subset="g != 'p'"), pooled.risk_ratio("a", times=4)

    check(analyse, DATA, cut(DATA, 70))


@pytest.mark.parametrize(
    "options",
    [
        {"strategies": "per-protocol", "eligible": "naive and id > 60", "groups": "site"},
        {"strategies": {0: Strategy(0), 1: Strategy(1, grace=2)}, "time_model": "arm * time"},
    ],
    ids=["sequential", "grace"],
)
def test_trials_agree(options):
    def analyse(data):
        res = TargetTrial.from_formula(
            "death ~ age + ldl",
            data,
            ids="id",
            start="month",
            treatment="statin",
            horizon=6,
            weights=(IPTW("statin ~ age + ldl"), IPCW("ldl", status="lost")),
            **options,
        ).fit()
        tables = res.flow(), res.weights_over_time(), res.balance(3), res.risk_table("arm", 6)
        return coefficients(res), res.risk_difference("arm"), *tables

    starts = np.searchsorted(VISITS["id"], [40, 250])
    check(analyse, VISITS, cut(VISITS, *starts))


@pytest.mark.parametrize("first", ["without events", "never eligible", "treated at once"])
def test_a_partition_of_a_trial_that_lacks_something(first):
    people = VISITS.groupby("id")
    chosen = {
        "without events": people["death"].transform("max") == 0,
        "never eligible": people["age"].transform("first") <= 50,
        "treated at once": people["statin"].transform("first") == 1,
    }[first]
    data = VISITS.assign(id=VISITS["id"] + 1000 * ~chosen).sort_values(["id", "month"])

    def analyse(data):
        res = TargetTrial.from_formula(
            "death ~ age",
            data,
            ids="id",
            start="month",
            treatment="statin",
            eligible="naive and age > 50",
            strategies="per-protocol",
            weights=(IPTW("statin ~ ldl"), IPCW("ldl", status="lost")),
        ).fit()
        return coefficients(res), res.risk_difference("arm"), res.flow(), res.balance()

    assert chosen.any()
    check(analyse, data, cut(data, chosen.sum()))


def trial_agrees(data, **options):
    def analyse(data):
        res = TargetTrial.from_formula(
            "death ~ at_entry(ldl)", data, ids="id", start="month", treatment="statin", **options
        ).fit()
        tables = res.flow(), res.balance(), res.compare_kaplan_meier()
        return coefficients(res), res.risk_difference("arm"), *tables

    check(analyse, data, cut(data, *np.searchsorted(data["id"], [40, 250])))


def test_dated_histories_with_blank_outcomes_in_the_last_partition():
    is_blank = (VISITS["id"] > 250) & (VISITS["lost"] == 1)
    blank = VISITS.assign(death=VISITS["death"].mask(is_blank))
    grid = pd.MultiIndex.from_product([range(500), range(8)], names=["id", "month"])
    data = blank.set_index(["id", "month"]).reindex(grid).reset_index()
    data["statin"] = data["statin"].map({0: "none", 1: "drug"})
    data["month"] = pd.date_range("2020-01-01", periods=8, freq="MS")[data["month"]]
    trial_agrees(
        data,
        strategies="per-protocol",
        subset="month >= '2020-02'",
        eligible="previous == 'none' and consecutive(ldl > 2) >= 1",
        prior_treatment="unknown",
        weights=(IPTW("statin ~ lag(ldl) + cumulative(ldl)"), IPCW("ldl", "lost", "log")),
    )


def test_changes_within_periods_with_ties_in_the_last_partition():
    start = 10 * VISITS["month"] - 20
    dies_at_once = (VISITS["id"] > 250) & (VISITS["death"] == 1)
    trial_agrees(
        VISITS.assign(month=start, stop=np.where(dies_at_once, start, start + 10)),
        strategies={0: Strategy(0), 1: Strategy(1, grace=2, timing="observed")},
        stop="stop",
        interval=15,
        weights=IPTW("statin ~ ldl", truncate=0.9),
    )


def spoil(name, value, rows=(0, 50, 299), data=DATA):
    return data.assign(**{name: data[name].mask(data.index.isin(rows), value)})


def refusal(data, options):
    with pytest.raises(ValueError) as caught:
        model(data, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (spoil("t", -1), {}),
        (spoil("x", np.nan), {"missing": "raise"}),
        (DATA.assign(x=DATA["x"].astype(str).mask(DATA.index % 99 == 0, "1,5")), {}),
        (DATA.assign(event=0), {}),
        (DATA.assign(site=1), {"groups": "site"}),
        (DATA.assign(w=0), {"weights": "w"}),
        (DATA, {"subset": "x > 99"}),
        (DATA, {"subset": "g == 'P'"}),
        (DATA, {"by": ["a", "s"]}),
        (DATA[:0], {}),
    ],
    ids=[
        "negative time",
        "missing value",
        "numbers as text",
        "no events",
        "one cluster",
        "no weight",
        "empty subset",
        "misspelt level",
        "two by columns",
        "no rows",
    ],
)
def test_errors_about_everyone_are_those_in_memory(data, options):
    assert refusal(cut(data), options) == refusal(data, options)


@pytest.mark.parametrize(
    ("name", "value", "options"),
    [
        ("event", 2, {}),
        ("x", np.inf, {}),
        ("w", -1, {"weights": "w"}),
        ("entry", 9, {"entry": "entry"}),
        ("w", 0, {"formula": "t ~ np.log(w)"}),
    ],
    ids=["third status", "infinite value", "negative weight", "entry after exit", "log of zero"],
)
def test_an_error_about_rows_counts_the_first_partition_that_has_any(name, value, options):
    data = spoil(name, value, [120, 150, 299])
    alone = "(Found in partition 2 of 3. Any count of rows or people is for that partition alone.)"
    assert refusal(cut(data, 100, 200), options) == f"{refusal(data[100:200], options)} {alone}"


def test_notes_and_warnings_count_over_all_partitions():
    data = spoil("t", 0, [3, 200], spoil("x", np.nan, range(0, 300, 4)))
    check(to_a_curve(), data)
    check(to_a_curve(entry="entry", groups="id"), ROWS)


def one_level_in_each_partition():
    return cut(DATA.sort_values("f"), *np.searchsorted(np.sort(DATA["f"]), [2, 3]))


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "t ~ I(x - x.mean())"},
        {"formula": "t ~ I(f - f.min())"},
        {"subset": "x > x.median()"},
        {"subset": lambda d: np.random.default_rng().random(len(d)) < 0.5},
    ],
    ids=["mean", "minimum of a constant", "median", "random numbers"],
)
def test_what_needs_other_rows_is_refused(options):
    with pytest.raises(ValueError, match="depends on other rows.*make it a column"):
        model(one_level_in_each_partition(), **options)


def test_a_pandas_series_beside_a_dask_frame_is_refused():
    frame = one_level_in_each_partition()
    for options in ({"weights": DATA["w"]}, {"subset": DATA["x"] > 0}):
        with pytest.raises(ValueError, match="outside the Dask data frame.*Merge"):
            model(frame, **options)
    outside = DATA["x"]  # noqa: F841
    with pytest.raises(ValueError, match="outside the Dask data frame"):
        PooledLogit.from_formula("t ~ outside", frame, "event")


def test_output_by_person_is_refused_with_a_remedy():
    frame = cut(DATA)
    res = fit(frame, weights=IPTW("a ~ x"))
    for refused in (
        res.predict,
        res.fitted_weights,
        lambda: res.dfbeta,
        lambda: res.martingale_residuals,
        lambda: res.model.score_obs(res.params),
        lambda: res.bootstrap(None),
        lambda: res.model.fit(cov_type="bias_reduced"),
        lambda: res.model.fit(cov_kwds={"groups": "site"}),
    ):
        with pytest.raises(ValueError, match=r"not available for a Dask data frame.*\. \w.*"):
            refused()
    with pytest.raises(TypeError, match="use subset="):
        res.risk({"a": 1}, data=frame)


def test_predictions_stay_partitioned():
    frame = cut(DATA)
    formula = "t ~ g + bs(x, df=4)"
    predicted = fit(frame, formula, by="a").predict(frame)
    assert predicted.npartitions == frame.npartitions
    same(predicted.compute(), fit(DATA, formula, by="a").predict(DATA))
    with pytest.raises(ValueError, match="no column 'x'"):
        fit(DATA).predict(frame.drop(columns="x"))


def test_saved_results_hold_no_data_and_say_so():
    data = cohort(4000)
    res = fit(cut(data), "t ~ a + bs(x, df=4)", weights=IPTW("a ~ x"))
    file = io.BytesIO()
    res.save(file)
    assert len(file.getvalue()) < 4000 * 8
    assert b"dask" not in file.getvalue()
    loaded = PooledLogitResults.load(io.BytesIO(file.getvalue()))
    same([loaded.bse, loaded.predict(data[:5])], [res.bse, res.predict(data[:5])])
    assert "hold none of their data" in words(loaded.summary())
    with pytest.raises(ValueError, match="stayed in Dask when the results were saved"):
        loaded.risk()
    curve = copy.deepcopy(res).risk_difference("a")
    same(pickle.loads(pickle.dumps(curve)), curve)


def test_a_frame_that_changes_is_refused(monkeypatch):
    monkeypatch.setattr(scheduler, "_LOCAL_BYTES", 0)
    sizes = iter(range(100, 0, -1))
    frame = dd.from_pandas(DATA, 2).map_partitions(lambda d: d[: next(sizes)], meta=DATA[:0])
    with pytest.raises(ValueError, match="each time"):
        model(frame)
