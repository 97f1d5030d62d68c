import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import close, cohort, fit

from plogit_sm import datasets


def texts(axis):
    return [text.get_text() for text in (*axis.texts, *axis.get_legend().get_texts())]


def estimates(axis):
    return [line for line in axis.lines if line.get_gid() == "estimate"]


def test_risk_plot(bladder, bladder_fit):
    settings = dict(matplotlib.rcParams)
    figure, axis = plt.subplots()
    assert bladder_fit.plot_risk("thiotepa", axis) is figure
    for arm, (line, shading) in enumerate(zip(estimates(axis), axis.collections, strict=True)):
        curve = bladder_fit.risk({"thiotepa": arm})
        close(line.get_ydata()[2::2], curve.estimate)
        close(line.get_xdata()[2::2], curve.times)
        close(shading.get_paths()[0].vertices[:, 1].max(), curve.conf_band().max())
        months = bladder["months"][bladder["thiotepa"] == arm]
        counts = " ".join(str((months >= tick).sum()) for tick in axis.get_xticks())
        assert f"thiotepa = {arm} {counts}" in " ".join(texts(axis))
    assert "95% simultaneous band" in texts(axis)
    assert "90% pointwise intervals" in texts(bladder_fit.plot_risk(band=False, alpha=0.1).axes[0])
    assert dict(matplotlib.rcParams) == settings


def test_a_ratio_is_drawn_on_a_log_scale(bladder_fit):
    axis = bladder_fit.risk_ratio("thiotepa").plot().axes[0]
    assert axis.get_yscale() == "log"
    assert list(axis.lines[-1].get_ydata()) == [1, 1]


def test_a_twister_plot_says_which_side_favours_which_arm(bladder_fit):
    curve = bladder_fit.risk_difference("thiotepa")
    axis = curve.plot(twister=True, labels={0: "placebo", 1: "drug"}).axes[0]
    close(estimates(axis)[0].get_ydata()[2::2], curve.times)
    assert texts(axis)[:2] == ["\u2190 Favours drug", "Favours placebo \u2192"]
    assert sum(axis.get_xlim()) == 0
    axis = bladder_fit.rmst_difference("thiotepa").plot(twister=True).axes[0]
    assert texts(axis)[1] == "Favours thiotepa = 1 \u2192"


def test_a_few_chosen_times_are_points(bladder_fit):
    axis = bladder_fit.risk(times=[24, 12]).plot().axes[0]
    assert estimates(axis)[0].get_linestyle() == "None"
    assert estimates(axis)[0].get_xdata().tolist() == [12, 24]


def test_causes_side_by_side():
    res = fit(cohort(), status="cause")
    assert [axis.get_title() for axis in res.plot_risk("a").axes] == ["cause = 1", "cause = 2"]
    assert len(res.plot_risk("a", cause=2).axes) == 1
    with pytest.raises(ValueError, match="2 axes"):
        res.plot_risk("a", plt.subplots()[1])


def test_labels_are_not_mathematics():
    data = cohort().assign(a=lambda d: d["a"].map({0: "$\\nosuch$", 1: "_x"}))
    res = fit(data, "t ~ x", by="a")
    plots = [
        res.plot_risk([{"a": "_x"}, None], labels=["$\\nosuch$", "_x"]),
        res.plot_hazard(),
        res.plot_kaplan_meier(),
    ]
    for figure in (*plots, res.risk_ratio("a").plot(twister=True)):
        figure.canvas.draw()
        assert any("_x" in text for text in texts(figure.axes[0]))


def test_the_hazard_plot_shows_its_table(bladder_fit):
    axis = bladder_fit.plot_hazard(bins=5).axes[0]
    shown = np.concatenate([line.get_ydata() for line in axis.lines])
    close(shown, bladder_fit.fitted_hazard(bins=5)["observed"])


def test_the_kaplan_meier_plot_shows_its_table(bladder_fit):
    lines = bladder_fit.plot_kaplan_meier().axes[0].lines
    table = bladder_fit.compare_kaplan_meier(times=59)[["natural_course", "kaplan_meier"]]
    close([np.ravel(line.get_ydata())[-1] for line in lines], table.to_numpy().ravel())


def test_a_list_of_labels_cannot_swap_a_columns_levels(bladder_fit):
    with pytest.raises(ValueError, match="a dict with a name for each of 1, 0"):
        bladder_fit.risk_difference("thiotepa").plot(labels=["placebo", "drug"])


def at_risk(axis):
    axis.figure.canvas.draw()
    numbers = [text for text in axis.texts if text.get_text().isdigit()]
    return [(text.xy[0], int(text.get_text())) for text in numbers]


def test_numbers_at_risk_follow_the_axis(bladder, bladder_fit):
    def expected(ticks, length):
        arms = (bladder["months"][bladder["thiotepa"] == arm] for arm in (0, 1))
        return [(tick, (months >= tick * length).sum()) for months in arms for tick in ticks]

    axis = bladder_fit.plot_risk("thiotepa").axes[0]
    axis.set_xticks([0, 12, 36], ["0", "1", "3"])
    assert at_risk(axis) == expected([0, 12, 36], 1)
    years = bladder_fit.plot_risk("thiotepa", time_unit=("Years", 12))
    axis = pickle.loads(pickle.dumps(years)).axes[0]
    assert at_risk(axis) == expected(range(5), 12)
    assert axis.get_xlabel() == "Years"
    axis.set_xlim(0, 2)
    assert at_risk(axis) == expected(axis.get_xticks(), 12)
    assert axis.get_xticks()[-1] == 2
    axis.clear()
    assert not at_risk(axis)


def test_plans_on_a_continuous_column_have_no_numbers_at_risk():
    data = cohort().assign(x=lambda d: d["x"].round(1))
    assert not fit(data).plot_risk([{"x": 0}, {"x": 1}]).axes[0].texts


def test_survival_in_percent_by_year_without_shading(bladder_fit):
    options = {"percent": True, "shade": False, "time_unit": ("Years", 12)}
    axis = bladder_fit.plot_risk("thiotepa", survival=True, **options).axes[0]
    curve = bladder_fit.survival({"thiotepa": 0})
    line = estimates(axis)[0]
    close(line.get_ydata()[::2], [100, *100 * curve.estimate])
    close(line.get_xdata()[2::2], curve.times / 12)
    assert axis.get_ylabel() == "Survival (%)"
    assert not axis.collections


def test_a_band_in_percent(bladder_fit):
    curve = bladder_fit.risk_difference("thiotepa")
    axis = curve.plot(percent=True).axes[0]
    close(axis.collections[0].get_paths()[0].vertices[:, 1].min(), 100 * curve.conf_band().min())


def test_percent_is_only_for_risks(bladder_fit):
    for curve in (bladder_fit.rmst(), bladder_fit.risk_ratio("thiotepa")):
        with pytest.raises(ValueError, match="percent= is for risks"):
            curve.plot(percent=True)


def test_a_time_unit_rescales_rmst(bladder_fit):
    curve = bladder_fit.rmst()
    axis = curve.plot(time_unit=("Years", 12)).axes[0]
    close(estimates(axis)[0].get_ydata()[1:], curve.estimate / 12)
    assert axis.get_ylabel() == "RMST (years)"


def test_a_time_unit_needs_its_length(bladder_fit):
    with pytest.raises(ValueError, match=r'\("Years", 365.25\)'):
        bladder_fit.risk_difference("thiotepa").plot(time_unit="years")


def looks(res, **options):
    lines = estimates(res.plot_risk("thiotepa", **options).axes[0])
    return [(line.get_color(), line.get_linestyle()) for line in lines]


@pytest.mark.parametrize(
    ("options", "first", "second"),
    [
        ({}, "#0072B2", "#D55E00"),
        ({"colors": "black"}, "black", "black"),
        ({"colors": {1: "r", 0: "b"}}, "b", "r"),
        ({"colors": ["b", "r"]}, "b", "r"),
    ],
    ids=["default", "one colour", "by level", "list"],
)
def test_arms_differ_in_style_whatever_their_colours(bladder_fit, options, first, second):
    assert looks(bladder_fit, **options) == [(first, "-"), (second, "--")]


def test_matplotlibs_settings_are_followed(bladder_fit):
    cycle = matplotlib.cycler(color=["teal", "navy"], linestyle=[":", "-"])
    settings = {"axes.prop_cycle": cycle, "lines.linewidth": 3, "figure.figsize": (7, 3)}
    with matplotlib.rc_context(settings):
        assert looks(bladder_fit) == [("teal", ":"), ("navy", "-")]
        figure = bladder_fit.risk().plot()
        assert estimates(figure.axes[0])[0].get_linewidth() == 3
        assert figure.get_figheight() == 3
        assert bladder_fit.plot_kaplan_meier().axes[0].lines[0].get_color() == "teal"


def test_the_colours_of_a_given_axis_are_followed(bladder_fit):
    axis = plt.subplots()[1]
    axis.set_prop_cycle(color=["olive", "plum"])
    assert looks(bladder_fit, ax=axis) == [("olive", "-"), ("plum", "--")]


def test_greyscale_is_pointed_to_black(bladder_fit):
    with pytest.raises(ValueError, match='pass "black"'):
        looks(bladder_fit, colors="greyscale")


def test_early_ratios_do_not_flatten_the_rest():
    data = datasets.load_colon()
    curve = fit(data, "days ~ 1", "death", by="rx").risk_ratio({"rx": "Lev+5FU"}, {"rx": "Obs"})
    low, high = curve.plot().axes[0].get_ylim()
    late = curve.conf_band()[curve.times > 730]
    assert np.nanmax(curve.conf_band()) > 20
    assert 0.3 < low < late.min() < late.max() < high < 4
    low, high = (1 - curve).plot(percent=True).axes[0].get_ylim()
    assert -200 < low < 100 - 100 * late.max()
    assert high < 100


def test_a_rare_cause_has_a_scale_of_its_own():
    data = cohort(900).assign(cause=lambda d: d["event"] * (1 + (d.index % 25 == 0)))
    common, rare = fit(data, status="cause").plot_risk("a").axes
    assert rare.get_ylim()[1] < common.get_ylim()[1] / 4


def test_a_notebook_shows_a_plot_once(bladder_fit, monkeypatch):
    assert not hasattr(bladder_fit.plot_risk(), "_repr_mimebundle_")
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure = bladder_fit.plot_risk()
    assert plt.fignum_exists(figure.number)
    assert figure._repr_mimebundle_(include=None) is None
    assert not plt.fignum_exists(figure.number)


def test_a_notebook_shows_results_in_words(bladder_fit):
    assert "86 people, 47 events" in repr(bladder_fit)
    assert "0x" not in repr(bladder_fit.model)
    assert bladder_fit._repr_html_() == bladder_fit.summary().as_html()


def test_an_empty_list_of_causes_is_refused(bladder_fit):
    with pytest.raises(ValueError, match="cause is an empty list"):
        bladder_fit.plot_risk("thiotepa", cause=[])


@pytest.mark.parametrize("contrast", ["risk_difference", "risk_ratio"])
def test_a_contrasts_band_has_the_tables_intervals_inside_it(bladder_fit, contrast):
    curve = getattr(bladder_fit, contrast)("thiotepa")
    (axis,) = curve.plot().axes
    for shading, limits in zip(
        axis.collections, [curve.conf_band(), curve.conf_int()], strict=True
    ):
        heights = shading.get_paths()[-1].vertices[:, 1]
        assert np.isin(limits[-1], heights).all()
    keys = [text.get_text() for text in axis.get_legend().get_texts()]
    assert keys[-2:] == ["95% simultaneous band", "95% pointwise intervals"]
    assert len(curve.plot(band=False).axes[0].collections) == 1


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_forest_plots_axis_is_filled_by_its_intervals(scale):
    effects = fit(cohort(30000), "t ~ a * s").subgroups("a", "s", 8, scale=scale)
    frame = effects.summary_frame()
    null = float(scale == "ratio")
    assert frame["ci_upper"].max() < null
    (axis,) = effects.plot().axes
    to_share = axis.transData + axis.transAxes.inverted()
    lower_limit = frame["ci_lower"].min() * (100 if scale == "difference" else 1)
    lowest, at_null = to_share.transform([(lower_limit, 0), (null, 0)])[:, 0]
    assert 0 < lowest < 0.1
    assert 0.8 < at_null < 0.95
