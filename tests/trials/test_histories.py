"""What came before a period: the prior treatment, rows before a subset, and the history terms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from long_trial import histories
from samples import allow, close, same_curve

from plogit_sm import IPCW, IPTW, PooledLogit, Strategy, TargetTrial
from plogit_sm.exceptions import DataWarning

DATA = histories(400)
FIRST = ~DATA["id"].duplicated()
BY_PERSON = DATA.groupby("id")
pytestmark = allow("Few people represent")


def trial(data=DATA, formula="y ~ x", **options):
    defaults = {
        "ids": "id",
        "start": "month",
        "treatment": "a",
        "eligible": "previous == 0",
        "strategies": "per-protocol",
        "weights": IPTW("a ~ x"),
        "horizon": 3,
        "eval_env": 1,
    }
    return TargetTrial.from_formula(formula, data, **defaults | options)


def same_trial(actual, expected):
    close(actual.flow(), expected.flow())
    same_curve(actual.fit().risk_difference("arm"), expected.fit().risk_difference("arm"))


def run_lengths(flags):
    lengths = [0]
    for flag in flags[:-1]:
        lengths.append(lengths[-1] + 1 if flag else 0)
    return lengths


def by_hand(function, values):
    return values.groupby(DATA["id"]).transform(lambda one: function(one.tolist()))


TERMS = {
    "lag(x)": by_hand(lambda x: x[:1] + x[:-1], DATA["x"]),
    "lag(x, 2, fill=-1)": by_hand(lambda x: ([-1, -1] + x)[: len(x)], DATA["x"]),
    "lag(a, periods=2)": by_hand(lambda a: ([0, 0] + a)[: len(a)], DATA["a"]),
    "lag(a * x)": by_hand(lambda v: [0] + v[:-1], DATA["a"] * DATA["x"]),
    "cumulative(x)": by_hand(lambda x: [sum(x[:k]) for k in range(len(x))], DATA["x"]),
    "cumulative(x > 0, 2)": by_hand(
        lambda x: [sum(x[max(k - 2, 0) : k]) for k in range(len(x))], 1 * (DATA["x"] > 0)
    ),
    "consecutive(a == 0 and x > -1)": by_hand(run_lengths, 1 * DATA.eval("a == 0 and x > -1")),
    "at_entry(x)": BY_PERSON["x"].transform("first"),
    "cumulative(lag(x))": by_hand(
        lambda x: [sum((x[:1] + x)[:k]) for k in range(len(x))], DATA["x"]
    ),
}


@pytest.mark.parametrize("term", TERMS)
def test_history_terms_equal_columns_made_by_hand(term):
    """The trials skip periods, so a term computed on a model's own rows would differ."""

    def analysis(data, code):
        weights = IPTW(f"a ~ x + {code}"), IPCW(f"a + I({code} * 2)", "lost", "constant")
        eligible = f"month in [1, 3] and {code} < 1.5"
        return trial(data, f"y ~ {code}", eligible=eligible, weights=weights)

    hidden = DATA.assign(lag=0, cumulative=0, consecutive=0, at_entry=0)
    shuffled = hidden.sample(frac=1, random_state=0)
    same_trial(analysis(shuffled, term), analysis(DATA.assign(made=TERMS[term]), "made"))


def test_history_terms_in_strategies_strata_curves_and_saved_results():
    with_columns = DATA.assign(
        run=by_hand(run_lengths, DATA["a"]), first=BY_PERSON["high"].transform("first")
    )
    length = 2  # noqa: F841

    model = TargetTrial.from_formula(
        "y ~ lag(x)",
        DATA,
        ids="id",
        start="month",
        treatment="a",
        eligible="previous == 0",
        strategies={
            0: Strategy(0),
            1: Strategy(0, when="consecutive(a == 1) >= @length", otherwise=1),
        },
        weights=IPTW("a ~ x"),
        strata="at_entry(high)",
        horizon=4,
    )
    strategies = {0: Strategy(0), 1: Strategy(0, when="run >= 2", otherwise=1)}
    expected = trial(with_columns, "y ~ lag(x)", strategies=strategies, strata="first", horizon=4)
    same_trial(model, expected)
    res = pickle.loads(pickle.dumps(model.fit()))
    eligible = DATA.assign(**{"lag(x)": TERMS["lag(x)"], "at_entry(high)": with_columns["first"]})
    eligible = eligible[(BY_PERSON["a"].shift(fill_value=0) == 0) & (eligible["lag(x)"] > 0)]
    close(
        res.risk({"arm": 0}, times=3, subset="lag(x) > 0").estimate,
        res.predict(eligible.assign(arm=0), times=3).mean(),
    )
    with pytest.raises(ValueError, match="in a column of that name"):
        res.predict(DATA.assign(arm=0))


def test_a_lag_of_text():
    grade = np.where(DATA["high"], "high", "low")
    data = DATA.assign(grade=grade)
    data["before"] = data.groupby("id")["grade"].shift(fill_value="none")
    same_trial(trial(data, "y ~ lag(grade, fill='none')"), trial(data, "y ~ before"))


def test_a_missing_value_matters_only_to_the_terms_that_reach_it():
    gapped = DATA.assign(z=DATA["x"].mask(DATA["month"] == 1))
    for term in ("lag(z)", "cumulative(z)", "consecutive(z > 0)"):
        with pytest.raises(ValueError, match="is missing for ids"):
            trial(gapped, f"y ~ {term}")
    late = {"eligible": "previous == 0 and month >= 3"}
    same_trial(trial(gapped, "y ~ cumulative(z, 1)", **late), trial(DATA, "y ~ lag(x)", **late))


def shifted(values):
    return np.append(0, np.asarray(values)[:-1])


def person_mean(values, ids):
    return values.groupby(ids).transform("mean")


@pytest.mark.parametrize(
    "code",
    ["x.shift(1).fillna(0)", "x.groupby(id).cumsum()", "shifted(x)", "rcs(person_mean(x, id))"],
)
def test_other_terms_that_read_other_rows_are_refused(code):
    uses = [{"formula": f"y ~ {code}"}, {"weights": IPTW(f"a ~ {code}")}, {"weights": IPCW(code)}]
    if "rcs" not in code:
        uses += [{"eligible": f"{code} < 1"}, {"formula": f"y ~ lag({code})"}]
    for options in uses:
        with pytest.raises(ValueError, match=r"reads other rows.*lag\(x\)"):
            trial(**options)


def test_a_summary_of_a_column_is_allowed():
    same_trial(trial(formula="y ~ I(x - x.mean())"), trial())


def test_a_users_own_function_hides_a_history_term():
    def cumulative(values):
        return np.tanh(values)

    same_trial(trial(formula="y ~ cumulative(x)"), trial(formula="y ~ np.tanh(x)"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ lag(x, 0)"}, "only at earlier periods"),
        ({"formula": "y ~ lag(x, k=2)"}, r"form lag\(x, periods=1, fill=None\)"),
        ({"formula": "y ~ consecutive(x)"}, "true or false"),
        ({"formula": "y ~ at_entry(y)"}, "status column 'y' is also a predictor"),
        ({"formula": "y ~ lag(trial)"}, "before people are cloned into trials"),
        ({"formula": "y ~ lag(a)", "prior_treatment": "unknown", "eligible": None}, "fill="),
        ({"subset": "at_entry(x) > 0"}, "only in a TargetTrial's formulas, and in eligible"),
        ({"prior_treatment": 2}, "not a column, nor one of the levels"),
        ({"prior_treatment": "site"}, "prior_treatment 'site' is 2, 3"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(ValueError, match=message):
        trial(**options)


def test_history_terms_are_refused_outside_a_trial():
    with pytest.raises(ValueError, match="reads a history"):
        PooledLogit.from_formula("month ~ lag(x)", DATA, "y")


def test_rows_before_a_subset_are_history():
    washout = "consecutive(a == 0) >= 2"
    options = {"formula": "y ~ lag(x)", "weights": (IPTW("a ~ x"), IPCW("x", "lost", "constant"))}
    expected = trial(eligible=f"{washout} and month >= 2", **options)
    same_trial(trial(subset="month >= 2", eligible=washout, **options), expected)
    # What only follow-up needs may be blank before it.
    later = DATA["month"] >= 2
    blank = DATA.assign(y=DATA["y"].where(later), lost=DATA["lost"].where(later))
    same_trial(trial(blank, subset="month >= 2", eligible=washout, **options), expected)


def test_an_array_of_weights_may_cover_only_the_subset():
    later = DATA["month"] >= 2
    weights = DATA["w"][later].to_numpy(), IPTW("a ~ x")
    same_trial(
        trial(subset="month >= 2", weights=weights),
        trial(eligible="previous == 0 and month >= 2", weights=("w", IPTW("a ~ x"))),
    )


def test_the_only_trial_starts_where_the_subset_does():
    same_trial(
        trial(subset="1 < month < 5", eligible=None),
        trial(DATA[DATA["month"] < 5], eligible="month == 2"),
    )


def test_gaps_before_a_subset_warn():
    with pytest.warns(DataWarning, match="history that subset leaves out has .* gaps"):
        trial(DATA[DATA["month"] != 1], subset="month >= 2")


def test_someone_treated_before_entry_is_no_new_user():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 6, 900)
    data = pd.DataFrame({"entry": entry, "exit": entry + rng.integers(1, 9, 900)})
    data = data.assign(x=rng.normal(size=900), y=rng.random(900) < 0.5)
    since = entry + rng.geometric(0.15, 900) - 1 - 9 * (rng.random(900) < 0.3)
    data["since"] = np.where(since < data["exit"], since, np.nan)
    options = {"ids": None, "treatment": None, "start": "entry", "stop": "exit"}
    options |= {"treated_from": "since", "weights": IPTW("treated ~ x")}
    new_users = data[~(data["since"] < data["entry"])]
    same_trial(trial(data, **options), trial(new_users, **options))
    with pytest.warns(DataWarning, match="already 1"):
        trial(data, eligible=None, **options)


TEXT = DATA.assign(a=DATA["a"].map({0: "Untreated", 1: "Treated"}))


def test_a_guess_by_the_alphabet_is_doubted_where_it_matters():
    untreated = {"eligible": "previous == 'Untreated'"}
    with pytest.warns(DataWarning, match="'Treated'.*who is eligible.*prior_treatment="):
        trial(TEXT, **untreated, weights=None, strategies="itt")
    stated = trial(TEXT, prior_treatment="Untreated", **untreated).fit()
    expected = trial().fit().risk_difference("arm")
    same_curve(stated.risk_difference("arm", reference="Untreated"), expected)
    lucky = DATA.assign(a=DATA["a"].map({0: "none", 1: "statin"}))
    with pytest.warns(DataWarning, match="first in the alphabet. That guess affects IPTW"):
        trial(lucky, eligible=None)
    # First rows are then never eligible, or have the treatment model to themselves.
    trial(TEXT, eligible="previous == 'Untreated' and month > 1")
    trial(TEXT, eligible=None, strategies="itt")


@pytest.mark.parametrize("levels", [[1, 0], [0, 1]])
def test_a_categorical_of_zero_and_one_is_those_numbers(levels):
    data = DATA.assign(a=pd.Categorical(DATA["a"], levels))
    same_trial(trial(data, "y ~ cumulative(a)"), trial(DATA, "y ~ cumulative(a)"))


def test_a_column_of_prior_treatments_is_like_an_earlier_row():
    cut = DATA.assign(before=BY_PERSON["a"].shift(fill_value=0)).query("month >= 2")
    options = {"formula": "y ~ x + lag(a)", "eligible": "x > -1"}
    expected = trial(subset="month >= 2", **options)
    same_trial(trial(cut, prior_treatment="before", **options), expected)
    same_trial(trial(cut, prior_treatment=cut["before"].to_numpy(), **options), expected)


def test_an_unknown_prior_treatment_matches_no_level():
    previous = BY_PERSON["a"].shift()
    for eligible, count in (("previous == 0", previous == 0), ("previous != 1", previous != 1)):
        for prior in ("unknown", np.full(len(DATA), np.nan)):
            model = trial(eligible=eligible, prior_treatment=prior)
            assert model.flow()["eligible"].tolist() == [count.sum()] * 2
    res = model.fit()
    assert "x[previous=unknown]" in res.weight_models["IPTW"].params
    assert res.plot_overlap().axes[-1].get_title() == "At entry"
    assert "1 vs 0, at entry" in res.balance().index.unique("comparison")


def test_first_rows_that_contradict_the_guess():
    # Most people are on the treatment when their records begin.
    prevalent = DATA.assign(a=DATA["a"].mask(FIRST & (DATA["id"] % 10 > 0), 1))
    options = {"weights": None, "strategies": "itt"}
    with pytest.warns(DataWarning, match="of first rows have another level.*prior_treatment="):
        trial(prevalent, **options)
    trial(prevalent, prior_treatment="unknown", **options)
