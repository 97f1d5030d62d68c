"""Risk tables, subgroups, quantiles and doses, against the curves and against other methods."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import Dense, stacked_means
from samples import allow, assert_omits, close, cohort, fit, split_rows, words
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

from plogit_sm import IPCW, IPTW, PooledLogit, datasets
from plogit_sm.exceptions import DataWarning

DATA = cohort(400)
FITS = {
    "by": lambda: fit(DATA, "t ~ x + s", by="a"),
    "weighted": lambda: fit(
        DATA,
        "t ~ x + a * s",
        weights=("w", IPTW("a ~ x"), IPCW("z + a + x")),
        groups="site",
        use_t=True,
    ),
    "rows": lambda: fit(split_rows(DATA), "t ~ x + a * s", ids="id", entry="entry", strata="g"),
    "causes": lambda: fit(DATA, "t ~ x + s", "cause", by="a", time_model="log", freq_weights="f"),
}


@pytest.fixture(scope="module", params=FITS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def each_fit(name):
    return FITS[name]()


def limits(frame, column):
    return frame[[column, f"{column}_se", f"{column}_lower", f"{column}_upper"]]


@pytest.mark.parametrize("kind", ["wald", "mover"])
class TestRiskTable:
    @pytest.fixture
    def asked(self, name):
        return {"times": [3, 8], "cause": 2 if name == "causes" else None, "subset": "x > -1"}

    @pytest.fixture
    def frame(self, each_fit, asked, kind):
        table = each_fit.risk_table("a", **asked, pvalues=True, alpha=0.1, limits=kind)
        return table.summary_frame()

    def test_it_holds_each_arms_risks(self, frame, each_fit, asked):
        assert frame.index.tolist() == [(3, 0), (3, 1), (8, 0), (8, 1)]
        for arm in (0, 1):
            expected = each_fit.risk({"a": arm}, **asked).summary_frame(0.1)
            close(limits(frame.xs(arm, level="plan"), "risk"), expected)

    def test_it_counts_people_and_events(self, frame, name):
        for arm in (0, 1):
            rows = frame.xs(arm, level="plan")
            people = DATA.query("x > -1 and a == @arm")
            count = people["f"] if name == "causes" else pd.Series(1, people.index)
            happened = people["cause"] == 2 if name == "causes" else people["event"] == 1
            assert rows["people"].tolist() == [count.sum()] * 2
            events = [count[happened & (people["t"] <= time)].sum() for time in (3, 8)]
            assert rows["events"].tolist() == events

    def test_it_holds_the_contrasts(self, frame, each_fit, asked, kind):
        treated = frame.xs(1, level="plan")
        scale = None if kind == "wald" else kind
        for contrast in ("difference", "ratio"):
            curve = getattr(each_fit, f"risk_{contrast}")("a", **asked)
            expected = curve.summary_frame(0.1, scale=scale, pvalues=True)
            close(limits(treated, contrast).join(treated[f"{contrast}_pvalue"]), expected, 1e-7)


def test_a_trials_table_counts_as_its_flow_does(trial):
    frame = trial.risk_table("arm", 12).summary_frame().loc[12]
    counts = ["people", "person_trials", "events"]
    close(frame[counts], trial.flow()[counts], 0)
    close(frame["difference_se"][1:], trial.risk_difference("arm", times=12).bse)


def test_a_trials_subgroups_are_subsets(trial):
    effects = trial.subgroups("arm", "age > 60", 12).summary_frame()
    close(effects["se"][1:], trial.risk_difference("arm", subset="age > 60", times=12).bse)
    assert effects["person_trials"].sum() == trial.flow()["person_trials"].sum()


def test_a_trials_quantiles_follow_its_arms(trial):
    assert trial.quantile("arm", 0.05)["estimate"].is_monotonic_increasing


class TestReferencesAndPlans:
    PLANS = [{"g": "p"}, {"g": "q"}]

    @pytest.fixture
    def res(self):
        return fit(DATA, "t ~ g + x")

    def test_a_level_as_the_reference(self, res):
        frame = res.risk_table("g", 5, "q").summary_frame().loc[5]
        close(frame["difference"], frame["risk"] - frame["risk"]["q"])
        assert frame.loc["q", ["difference", "ratio"]].tolist() == [0, 1]

    def test_a_plan_as_the_reference(self, res):
        by_plan = res.risk_table(self.PLANS, 5, {"g": "q"}).summary_frame()
        by_level = res.risk_table("g", 5, "q").summary_frame().loc[5]
        close(by_plan["ratio"], by_level["ratio"][:2])

    def test_the_natural_course_as_the_reference(self, res):
        frame = res.risk_table(self.PLANS, 5, None).summary_frame().loc[5]
        assert frame.index.tolist() == ["natural course", "g = p", "g = q"]
        assert frame["people"].iloc[0] == len(DATA)

    def test_doses_have_no_counts(self, res):
        table = res.risk_table([{"x": 0}, {"x": 1}], 5)
        assert table.summary_frame()["people"].isna().all()
        assert_omits(table, "People")

    def test_the_natural_course_alone_has_no_contrast(self, res):
        assert_omits(res.risk_table(None), "Ratio")

    def test_an_unknown_reference_is_refused(self, res):
        with pytest.raises(ValueError, match="one of the levels, 'p', 'q', 'r'"):
            res.risk_table("g", 5, "s")


@pytest.fixture(scope="module")
def colon_table():
    """Its rows are the reference, a weak effect and a strong one."""
    res = PooledLogit.from_formula("days ~ 1", datasets.load_colon(), "death", by="rx").fit()
    return res.risk_table("rx", 1826, nnt=True, e_value=True)


def test_numbers_needed_to_treat(colon_table):
    reference, _, strong = (row for _, row in colon_table.summary_frame().iterrows())
    difference = strong[["difference", "difference_lower", "difference_upper"]]
    close(strong[["nnt", "nnt_lower", "nnt_upper"]], -1 / difference)
    assert np.isnan(reference["nnt"])


def test_numbers_needed_to_treat_are_printed_as_benefit_or_harm(colon_table):
    reference, weak, strong = colon_table.as_frame()["NNT (95% CI)"]
    assert reference == ""
    assert " to inf to NNTH " in weak
    assert strong.startswith("NNTB 9.")


def test_e_values(colon_table):
    reference, weak, strong = (row for _, row in colon_table.summary_frame().iterrows())
    # At its E-value, a confounder's bounding factor is the observed ratio.
    for e, ratio in strong[["e_value", "ratio"]], strong[["e_value_limit", "ratio_upper"]]:
        close(e**2 / (2 * e - 1), 1 / ratio)
    assert weak["e_value_limit"] == 1
    assert np.isnan(reference["e_value"])


@pytest.fixture(scope="module")
def awkward_table():
    """A table whose labels mean something in a spreadsheet, in HTML and in LaTeX."""
    data = DATA.assign(a=DATA["a"].map({0: "=no", 1: "5% & <b>"}), t=DATA["t"] * 30)
    res = fit(data, "t ~ x", by="a", interval=30)
    labels = {"=no": "=no", "5% & <b>": "5% & <b>"}
    return res.risk_table("a", 240, "=no", labels=labels, time_unit=("Months", 30))


def test_a_table_as_text(awkward_table):
    row = awkward_table.summary_frame().iloc[0]
    cells = awkward_table.as_frame().loc["8", "5% & <b>"]
    d, low, high = (100 * row[f"difference{end}"] for end in ("", "_lower", "_upper"))
    assert cells["Difference, % (95% CI)"] == f"{d:.1f} ({low:.1f} to {high:.1f})"
    assert all(cell in str(awkward_table) for cell in cells)


def test_a_table_as_csv(awkward_table):
    read = pd.read_csv(io.StringIO(awkward_table.as_csv()), dtype=str)
    assert read.iloc[0, 2:].tolist() == awkward_table.as_frame().loc["8", "5% & <b>"].tolist()
    assert read["Plan"][1] == "'=no"


def test_a_table_as_html(awkward_table):
    assert "5% &amp; &lt;b&gt;" in awkward_table.as_html()
    assert awkward_table.as_html() == awkward_table._repr_html_()


def test_a_table_as_latex(awkward_table):
    difference = 100 * awkward_table.summary_frame()["difference"].iloc[0]
    assert difference < 0
    assert f"$-${-difference:.1f}" in awkward_table.as_latex()
    assert r"5\% \& $<$b$>$" in awkward_table.as_latex()


def test_a_table_can_be_pickled(awkward_table):
    again = pickle.loads(pickle.dumps(awkward_table))
    assert str(again) == str(awkward_table)
    assert again.summary_frame().equals(awkward_table.summary_frame())


def test_rare_events_keep_their_figures():
    data = DATA.assign(f=np.where(DATA["event"] == 1, 1, 3000))
    table = fit(data, "t ~ 1", by="a", freq_weights="f").risk_table("a", 8)
    risk = table.summary_frame()["risk"].iloc[0]
    assert table.as_frame()["Risk, % (95% CI)"].iloc[0].startswith(f"{100 * risk:.3f} (")


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_subgroups_are_subsets_with_a_joint_test(each_fit, name, scale):
    res = each_fit
    cause = 1 if name == "causes" else None
    effects = res.subgroups("a", "s", 6, scale=scale, cause=cause)
    contrast = getattr(res, f"risk_{scale}")
    first, second = (contrast("a", subset=f"s == {s}", times=6, cause=cause) for s in (0, 1))
    expected = pd.concat([first.summary_frame(), second.summary_frame()])
    close(effects.summary_frame()[expected.columns], expected)
    close(
        effects.overall[expected.columns],
        contrast("a", times=6, cause=cause).summary_frame().iloc[0],
    )
    gap = first - second if scale == "difference" else first / second
    close(effects.heterogeneity["pvalue"], gap.summary_frame(pvalues=True)["pvalue"], 1e-7)
    assert effects.summary_frame()["people"].sum() == effects.overall["people"] == res.nobs
    assert str(pickle.loads(pickle.dumps(effects))) == str(effects)


def test_heterogeneity_over_three_levels_equals_a_brute_force_stack():
    res = fit(DATA, "t ~ g + x", by="a", cov_kwds={"use_correction": False})
    dense = Dense(DATA, "g + x", by="a")
    one, none = (dense.risk_function(DATA.assign(a=a)) for a in (1, 0))
    inside = 1.0 * pd.get_dummies(DATA["g"]).to_numpy()
    curves = [lambda t: (one(t) - none(t))[:, [5]] * inside, lambda t: inside]
    means, cov = stacked_means(dense.scores, dense.theta(res), curves, np.ones(len(DATA)))
    effects = means[:3] / means[3:]
    gradient = np.diff(np.hstack([np.diag(1 / means[3:]), np.diag(-effects / means[3:])]), axis=0)
    statistic = np.diff(effects) @ np.linalg.solve(gradient @ cov @ gradient.T, np.diff(effects))
    test = res.subgroups("a", ["g", "x > 0"], 6).heterogeneity.loc["g"]
    close(test, [statistic, 2, stats.chi2.sf(statistic, 2)], 1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("t ~ a + s", {}),
        ("t ~ a", {}),
        ("t ~ a * x + s", {}),
        ("t ~ s", {"strata": "a"}),
        ("t ~ a", {"strata": "s"}),
    ],
    ids=str,
)
def test_subgroups_say_when_the_model_allows_no_modification(formula, options):
    res = fit(DATA, formula, **options)
    with pytest.warns(DataWarning, match="gives 's' no way to modify the hazard ratio of 'a'"):
        effects = res.subgroups("a", "s", 6)
    assert "no way to modify" in words(effects)
    assert effects.as_frame().iloc[1, -1].endswith("*")
    assert any("assumes one hazard ratio" in t.get_text() for t in effects.plot().axes[0].texts)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("t ~ a * C(s)", {}),
        ("t ~ s", {"by": "a"}),
        ("t ~ a", {"by": "s"}),
        ("t ~ 1", {"by": "s", "strata": "a"}),
        ("t ~ a + s", {"time_model": "time + time:a:s"}),
    ],
    ids=str,
)
def test_subgroups_are_silent_when_the_model_allows_modification(formula, options):
    assert_omits(fit(DATA, formula, **options).subgroups("a", "s", 6), "no way to modify")


@pytest.fixture(scope="module")
def banded():
    data = DATA.assign(band=pd.cut(DATA["x"], [-9, 0, 9]), gaps=DATA["s"].mask(DATA.index == 3))
    return fit(data, "t ~ x + s", by="a")


def test_subgroups_by_a_category_or_a_condition(banded):
    effects = banded.subgroups("a", ["band", "x > 0", "s"], 6)
    frame = effects.summary_frame()
    close(frame.loc["band"], frame.loc["x > 0"])
    assert [level for _, level in effects.as_frame().index[3:]] == ["no", "yes", "0", "1"]


def test_the_forest_plot_marks_each_subgroup(banded):
    effects = banded.subgroups("a", ["band", "x > 0", "s"], 6)
    marks = [line for line in effects.plot().axes[0].lines if line.get_gid() == "estimate"]
    close([line.get_xdata()[0] for line in marks[1:]], 100 * effects.summary_frame()["estimate"])


def test_subgroups_of_another_sample(banded):
    other = cohort(seed=3)
    frame = banded.subgroups("a", "s", 6, data=other).summary_frame()
    close(frame["se"][1:], banded.risk_difference("a", times=6, data=other, subset="s == 1").bse)


@pytest.mark.parametrize(
    ("by", "time", "message"),
    [
        ("x", 6, "pd.cut"),
        ("gaps", 6, r"missing in 1 row \(index 3"),
        ("sx", 6, "no column"),
        ("event", 6, "not known at baseline"),
        ("t > 3", 6, "not known at baseline"),
        ("s", [3, 6], "one time"),
    ],
)
def test_bad_subgroups(banded, by, time, message):
    with pytest.raises(ValueError, match=message):
        banded.subgroups("a", by, time)


@pytest.mark.parametrize("size", [41, 301, 4001])
def test_quantiles_are_kaplan_meiers(size):
    rng = np.random.default_rng(size)
    event = rng.exponential(1, size)
    censoring = rng.uniform(0.2, 3, size)
    data = pd.DataFrame({"t": np.minimum(event, censoring), "event": event < censoring})
    res = fit(data, "t ~ 1", cov_kwds={"use_correction": False})
    peer = SurvfuncRight(data["t"], data["event"])
    frame = res.quantile(q=[0.26, 0.5])
    close(frame["estimate"], [peer.quantile(q) for q in frame.index], 0)
    expected = [peer.quantile_ci(q, method="asinsqrt") for q in frame.index]
    close(frame[["ci_lower", "ci_upper"]], expected, 0)


def test_quantiles_read_every_step_of_a_smooth_curve():
    res = PooledLogit.from_formula(
        "days ~ age", datasets.load_colon(), "death", by="rx", time_model="log"
    ).fit()
    frame = res.quantile("rx", [0.3, 0.6])
    every = res.risk({"rx": "Obs"}, times=np.arange(500, 1400)).summary_frame()
    reached = (every[["estimate", "ci_upper", "ci_lower"]] >= 0.3).idxmax()
    assert frame.loc["Obs", 0.3].tolist() == [*reached, ""]
    never = frame.loc["Lev+5FU", 0.6]
    assert np.isnan(never["estimate"])
    assert never["note"] == "not reached by time 3309"
    with pytest.raises(ValueError, match="0.5 is the median"):
        res.quantile(q=50)


def test_a_quantile_that_is_hit_exactly():
    data = pd.DataFrame({"t": np.arange(1, 11), "event": 1})
    frame = fit(data, "t ~ 1").quantile(q=[0.5, 0.95])
    assert frame["estimate"].tolist() == [5, 10]
    assert np.isnan(frame["ci_upper"][0.95])


def test_a_quantile_of_one_cause():
    res = fit(DATA, status="cause")
    curve = res.risk({"a": 0}, cause=1)
    expected = curve.times[curve.estimate >= 0.2][0]
    assert res.quantile({"a": 0}, 0.2, cause=1)["estimate"].tolist() == [expected]


@pytest.fixture(scope="module")
def doses():
    """Return a fit, its unpickled dose response, and the brute-force means and covariance."""
    res = fit(DATA, "t ~ a + x + I(x**2)", cov_kwds={"use_correction": False})
    dense = Dense(DATA, "a + x + I(x**2)")
    values = [-1, 0, 0.5, 1]
    curves = [dense.risk_function(DATA.assign(x=x)) for x in values]
    means, cov = stacked_means(
        dense.scores, dense.theta(res), [lambda t, c=c: c(t)[:, [5]] for c in curves], np.ones(400)
    )
    response = pickle.loads(pickle.dumps(res.dose_response("x", values[::-1], time=6)))
    return res, response, means, cov


def test_doses_equal_a_brute_force_stack(doses):
    res, response, means, cov = doses
    close(response.estimate, means)
    close(response.cov(), cov, 1e-8)
    close(response.conf_int()[:1], res.risk({"x": -1}, times=6).conf_int())


def test_the_band_over_doses_is_sup_t(doses):
    _, response, means, cov = doses
    draws = np.random.default_rng(0).multivariate_normal(0 * means, cov, 40_000) / response.bse
    angles = np.arcsin(np.sqrt([response.conf_band()[:, 1], means, response.conf_int()[:, 1]]))
    widening = (angles[0] - angles[1]) / (angles[2] - angles[1])
    close(1.96 * widening, [np.quantile(np.abs(draws).max(axis=1), 0.95)] * 4, 0.015)


def test_the_plot_of_doses(doses):
    _, response, means, _ = doses
    axis = response.plot(percent=True).axes[0]
    close(axis.lines[0].get_ydata(), 100 * means)
    assert axis.get_xlabel() == "x"
    assert axis.get_ylabel() == "Risk by t = 6 (%)"


@allow("leaves out")
def test_default_doses(each_fit):
    res = each_fit
    response = res.dose_response("x", time=4, plan={"a": 1})
    assert len(response.values) == 25
    assert 0.93 < DATA["x"].between(*response.values[[0, -1]]).mean() < 0.97
    close(response.bse[:1], res.risk({"a": 1, "x": response.values[0]}, times=4).bse)
    with pytest.raises(ValueError, match="other than 'x'"):
        res.dose_response("x", time=4, plan={"x": 1})


def test_default_times_and_notes_are_in_the_unit_shown(bladder_fit):
    table = bladder_fit.risk_table("thiotepa", time_unit=("Years", 12))
    assert table.summary_frame().index.unique("time").tolist() == [12, 24, 36, 48, 59]
    assert "from 2.92 years" in words(table)


@pytest.mark.parametrize("labels", [{0: "same", 1: "same"}, {0: "SMD", 1: "Characteristic"}])
def test_a_baseline_table_keeps_columns_whose_headings_repeat(bladder_fit, labels):
    table = bladder_fit.baseline_table(labels=labels)
    expected = bladder_fit.baseline_table().as_frame()
    assert table.as_frame().to_numpy().tolist() == expected.to_numpy().tolist()
