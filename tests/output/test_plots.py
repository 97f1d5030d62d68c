import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import close, cohort, fit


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


def test_contrasts(bladder_fit):
    axis = bladder_fit.risk_ratio("thiotepa").plot().axes[0]
    assert axis.get_yscale() == "log" and list(axis.lines[-1].get_ydata()) == [1, 1]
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


def test_diagnostic_plots_show_their_tables(bladder_fit):
    axis = bladder_fit.plot_hazard(bins=5).axes[0]
    shown = np.concatenate([line.get_ydata() for line in axis.lines])
    close(shown, bladder_fit.fitted_hazard(bins=5)["observed"])
    lines = bladder_fit.plot_kaplan_meier().axes[0].lines
    table = bladder_fit.compare_kaplan_meier(times=59)[["natural_course", "kaplan_meier"]]
    close([np.ravel(line.get_ydata())[-1] for line in lines], table.to_numpy().ravel())


def test_a_list_of_labels_cannot_swap_a_columns_levels(bladder_fit):
    with pytest.raises(ValueError, match="a dict with a name for each of 1, 0"):
        bladder_fit.risk_difference("thiotepa").plot(labels=["placebo", "drug"])
