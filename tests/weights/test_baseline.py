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


@pytest.mark.parametrize("rows", [False, True])
def test_weights_and_means_by_hand(rows):
    layout = {"ids": "id", "entry": "entry"} if rows else {}
    res = fit(split_rows(DATA) if rows else DATA, "t ~ a", weights=IPTW("a ~ x + z"), **layout)
    chance = smf.logit("a ~ x + z", DATA).fit(disp=0).predict()
    share = DATA["a"].mean()
    weight = pd.Series(np.where(DATA["a"] == 1, share / chance, (1 - share) / (1 - chance)))
    close(res.fitted_weights().sort_index(), np.column_stack([chance, weight, weight]), 1e-7)
    table = res.baseline_table(labels={0: "No", 1: "Yes"})
    frame = table.summary_frame()
    close(frame["before"][[0, 1]], means(DATA, weight * 0 + 1))
    close(frame["after"][[0, 1]], means(DATA, weight), 1e-7)
    close(frame.xs("smd", axis=1, level=1), res.balance())
    treated = DATA["x"][DATA["a"] == 1]
    assert table.as_frame()["Yes"].tolist()[:2] == [
        str(len(treated)),
        f"{treated.mean():.2f} ({treated.std():.2f})",
    ]
    by_hand = fit(DATA.assign(ipw=weight), "t ~ a", weights="ipw").baseline_table("a", ["x", "z"])
    close(by_hand.summary_frame(), frame, 1e-7)
    before, after, _ = res.plot_balance().axes[0].lines
    close([before.get_xdata(), after.get_xdata()], res.balance().abs().sort_values("before").T)


def test_three_arms_factors_and_gaps():
    data = DATA.assign(bmi=DATA["z"].mask(DATA.index < 40))
    res = fit(data, "t ~ g", weights=IPTW("g ~ x + C(f)"))
    chances = smf.mnlogit("y ~ x + C(f)", data.assign(y=data["g"].factorize(sort=True)[0]))
    close(res.fitted_weights().iloc[:, :3], chances.fit(disp=0).predict(), 1e-6)
    frame = res.baseline_table(columns=["f", "bmi", "s"]).summary_frame()["before"]
    assert frame.index.tolist() == ["f[1]", "f[2]", "f[3]", "bmi", "bmi missing", "s"]
    close(frame.iloc[:3, :3], pd.crosstab(data["f"], data["g"], normalize="columns"))
    close(frame.iloc[3, :3], data.groupby("g")["bmi"].mean())
    mean = data.groupby("g")["x"].mean()
    variance = data.groupby("g")["x"].var(ddof=0)
    largest = max(
        (mean[a] - mean[b]) / np.sqrt(variance[[a, b]].mean()) for a in "pqr" for b in "pqr"
    )
    close(abs(res.baseline_table().summary_frame().loc["x", ("before", "smd")]), largest)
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
    with pytest.raises(ValueError, match="no model for the treatment"):
        res.plot_overlap()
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
    axes = trial.plot_overlap().axes
    assert [axis.get_title() for axis in axes] == ["After statin = 0", "After statin = 1"]
    close([patch.get_data().values.sum() for patch in axes[0].patches], [100] * 4)


@pytest.mark.parametrize("value", [0.3, 1.0, 2019.7])
def test_a_column_that_never_varies_has_no_standardised_difference(value):
    data = cohort(500).assign(same=value, split=lambda d: value + d["a"])
    res = fit(data, weights=("w", IPTW("a ~ x")))
    frame = res.baseline_table("a", columns=["same", "split"]).summary_frame()
    differences = frame.xs("smd", axis=1, level=1)
    assert differences.loc["same"].isna().all() and (differences.loc["split"] == np.inf).all()
