"""Table 1, the love plot, fitted weights and overlap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import close, cohort, fit, split_rows

from plogit_sm import IPCW, IPTW

DATA = cohort(400)


def means(data, weight, by="a", columns=("x", "z")):
    totals = data[list(columns)].mul(weight, axis=0).groupby(data[by]).sum()
    return totals.div(weight.groupby(data[by]).sum(), axis=0).T


@pytest.fixture(scope="module", params=["one row each", "several rows"])
def weighted(request):
    weights = IPTW("a ~ x + z")
    if request.param == "one row each":
        return fit(DATA, "t ~ a", weights=weights)
    return fit(split_rows(DATA), "t ~ a", weights=weights, ids="id", entry="entry")


@pytest.fixture(scope="module")
def propensity():
    return smf.logit("a ~ x + z", DATA).fit(disp=0).predict()


@pytest.fixture(scope="module")
def weight(propensity):
    share = DATA["a"].mean()
    return pd.Series(np.where(DATA["a"] == 1, share / propensity, (1 - share) / (1 - propensity)))


def test_fitted_weights_by_hand(weighted, propensity, weight):
    expected = np.column_stack([propensity, weight, weight])
    close(weighted.fitted_weights().sort_index(), expected, 1e-7)


def test_means_before_and_after_weighting_by_hand(weighted, weight):
    frame = weighted.baseline_table(labels={0: "No", 1: "Yes"}).summary_frame()
    close(frame["before"][[0, 1]], means(DATA, pd.Series(1, DATA.index)))
    close(frame["after"][[0, 1]], means(DATA, weight), 1e-7)
    close(frame.xs("smd", axis=1, level=1), weighted.balance())


def test_an_arms_column_shows_its_size_and_its_means(weighted):
    column = weighted.baseline_table(labels={0: "No", 1: "Yes"}).as_frame()["Yes"]
    treated = DATA["x"][DATA["a"] == 1]
    assert column.iloc[0] == str(len(treated))
    assert column.iloc[1] == f"{treated.mean():.2f} ({treated.std():.2f})"


def test_known_weights_give_the_same_table(weighted, weight):
    known = fit(DATA.assign(ipw=weight), "t ~ a", weights="ipw").baseline_table("a", ["x", "z"])
    close(known.summary_frame(), weighted.baseline_table().summary_frame(), 1e-7)


def test_the_love_plot_shows_the_balance(weighted):
    before, after, _ = weighted.plot_balance().axes[0].lines
    close([before.get_xdata(), after.get_xdata()], weighted.balance().abs().sort_values("before").T)


@pytest.fixture(scope="module")
def three_arms():
    data = DATA.assign(bmi=DATA["z"].mask(DATA.index < 40))
    return data, fit(data, "t ~ g", weights=IPTW("g ~ x + C(f)"))


def test_three_arms_have_multinomial_propensities(three_arms):
    data, res = three_arms
    chances = smf.mnlogit("y ~ x + C(f)", data.assign(y=data["g"].factorize(sort=True)[0]))
    close(res.fitted_weights().iloc[:, :3], chances.fit(disp=0).predict(), 1e-6)


def test_factors_and_missing_values_get_rows(three_arms):
    data, res = three_arms
    frame = res.baseline_table(columns=["f", "bmi", "s"]).summary_frame()["before"]
    assert frame.index.tolist() == ["f[1]", "f[2]", "f[3]", "bmi", "bmi missing", "s"]
    close(frame.iloc[:3, :3], pd.crosstab(data["f"], data["g"], normalize="columns"))
    close(frame.iloc[3, :3], data.groupby("g")["bmi"].mean())


def test_three_arms_show_their_largest_difference(three_arms):
    data, res = three_arms
    mean = data.groupby("g")["x"].mean()
    variance = data.groupby("g")["x"].var(ddof=0)
    largest = max(
        (mean[a] - mean[b]) / np.sqrt(variance[[a, b]].mean()) for a in "pqr" for b in "pqr"
    )
    close(abs(res.baseline_table().summary_frame().loc["x", ("before", "smd")]), largest)


def test_each_of_three_arms_has_a_panel_of_overlap(three_arms):
    _, res = three_arms
    assert len(res.plot_overlap().axes) == 3


def test_frequencies_are_repeated_rows():
    options = {"weights": ("w", IPTW("a ~ x + z"))}
    repeated = fit(DATA.loc[DATA.index.repeat(DATA["f"])], "t ~ a", **options)
    assert str(fit(DATA, "t ~ a", freq_weights="f", **options).baseline_table()) == str(
        repeated.baseline_table()
    )


def test_censoring_weights_at_a_time_and_at_the_end():
    res = fit(DATA, "t ~ x", by="a", weights=IPCW("z + a", time_model="constant", stabilize=False))
    stays = 1 - res.weight_models["IPCW"].predict(times=1).iloc[:, 0]
    close(res.fitted_weights()["IPCW"], stays ** -(DATA["t"] - 1.0))
    at_risk = DATA["t"] >= 5
    frame = res.baseline_table(time=5).summary_frame()
    close(frame["after"][[0, 1]], means(DATA[at_risk], stays[at_risk] ** -4))


def test_overlap_needs_a_treatment_model():
    res = fit(DATA, "t ~ x", by="a", weights=IPCW("z + a", time_model="constant", stabilize=False))
    with pytest.raises(ValueError, match="no model for the treatment"):
        res.plot_overlap()


def test_a_table_needs_to_know_the_arms():
    with pytest.raises(ValueError, match="Name the column"):
        fit(DATA).baseline_table()


def test_a_trials_weights_and_table(trial):
    long = trial.expand()
    weights = trial.fitted_weights()
    close(weights["weight"], long.groupby(["id", "trial", "arm"])["weight"].last())
    first = long[long["time"] == 1]
    close(
        trial.baseline_table().summary_frame()["after"][[0, 1]],
        means(first, first["weight"], "arm", ["age", "ldl"]),
    )
    # In the first period a weight is its arm's share over the chance of that arm.
    chance = np.where(first["arm"] == 1, weights["propensity"], 1 - weights["propensity"])
    close(chance * first["weight"], first["arm"].map(first["arm"].value_counts(normalize=True)))


def test_a_trials_overlap_is_shown_by_previous_treatment(trial):
    axes = trial.plot_overlap().axes
    assert [axis.get_title() for axis in axes] == ["After statin = 0", "After statin = 1"]
    close([patch.get_data().values.sum() for patch in axes[0].patches], [100] * 4)


@pytest.mark.parametrize("value", [0.3, 1.0, 2019.7])
def test_a_column_that_never_varies_has_no_standardised_difference(value):
    data = cohort(500).assign(same=value, split=lambda d: value + d["a"])
    res = fit(data, weights=("w", IPTW("a ~ x")))
    frame = res.baseline_table("a", columns=["same", "split"]).summary_frame()
    differences = frame.xs("smd", axis=1, level=1)
    assert differences.loc["same"].isna().all()
    assert (differences.loc["split"] == np.inf).all()


def test_a_dict_names_the_rows_and_percentages_have_their_counts():
    data = cohort(300)
    data.loc[:9, "x"] = np.nan
    res = fit(data, "t ~ a", weights=IPTW("a ~ z"))
    names = {"x": "Marker", "g": "Group"}
    table = res.baseline_table(columns=names)
    printed = table.as_frame()
    levels = [f"Group: {level}, n (%)" for level in "pqr"]
    assert printed.index.tolist() == [
        "Number",
        "Marker, mean (SD)",
        "Marker missing, n (%)",
        *levels,
    ]
    in_q = data.query("a == 1")["g"] == "q"
    assert printed.loc[levels[1], "a = 1"] == f"{in_q.sum()} ({100 * in_q.mean():.1f})"
    weighted = table.summary_frame().loc["g[q]", ("after", 1)]
    assert printed.loc[levels[1], "a = 1 (weighted)"] == f"{100 * weighted:.1f}%"
    ticks = res.plot_balance(columns=names).axes[0].get_yticklabels()
    assert {"Marker", "Group: q"} < {tick.get_text() for tick in ticks}


QUARTILES = {"x median": 0.5, "x lower quartile": 0.25, "x upper quartile": 0.75}


def test_medians_with_frequencies_are_those_of_the_repeated_rows():
    data = cohort(9000)
    data.loc[::7, "x"] = np.nan
    table = fit(data, "t ~ a", freq_weights="f").baseline_table("a", ["x", "z"], medians=["x"])
    repeated = data.loc[data.index.repeat(data["f"])]
    shares = list(QUARTILES.values())
    expected = repeated.groupby("a")["x"].quantile(shares).unstack("a").loc[shares]
    close(table.summary_frame().loc[list(QUARTILES), "before"][[0, 1]], expected, 1e-14)
    assert {"x, median (IQR)", "z, mean (SD)"} < set(table.as_frame().index)


def test_weighted_quartiles_split_the_weight():
    data = cohort(9000)
    res = fit(data, "t ~ a", weights=IPTW("a ~ x"))
    frame = res.baseline_table(columns=["x"], medians=True).summary_frame()
    for arm, rows in data.assign(weight=res.fitted_weights()["weight"]).groupby("a"):
        for name, share in QUARTILES.items():
            below = rows["x"] <= frame.loc[name, ("after", arm)]
            heaviest = rows["weight"].max() / rows["weight"].sum()
            assert abs(np.average(below, weights=rows["weight"]) - share) < heaviest


def test_a_median_needs_a_column_of_numbers_in_the_table():
    with pytest.raises(ValueError, match=r"medians has 'g', but .* numbers are \['x'\]"):
        fit(cohort()).baseline_table("a", ["x", "g"], medians=["g"])
