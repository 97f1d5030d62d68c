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
