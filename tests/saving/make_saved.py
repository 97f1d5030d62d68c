"""Writes a file of saved objects, with what the saving release said about each.

    python tests/saving/make_saved.py format_N_all.pickle

Run it once for each new format, and never again: the files stand for those that users have saved.
"""

import copy
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from long_trial import histories
from samples import cohort, fit, split_rows

from plogit_sm import (
    IPCW,
    IPTW,
    Curve,
    DoseResponse,
    DoublyRobustResults,
    ImputedResults,
    JournalTable,
    PooledLogitResults,
    Strategy,
    TargetTrial,
    TargetTrialResults,
    pool,
)

DATA = cohort(70, end=5)
NEW = DATA[:6].assign(g="q", a=1)


def readings(saved):
    """Return the numbers and text by which an object is known to be whole."""
    if isinstance(saved, Curve):
        extra = [saved.replicates] if hasattr(saved, "replicates") else []
        limits = [saved.conf_int(), saved.conf_band(), saved.test(), saved.supported_times]
        return [saved.estimate, saved.cov(), *limits, *extra, saved.summary().tables[0].title]
    if isinstance(saved, JournalTable | DoseResponse):
        return [str(saved), saved.summary_frame().select_dtypes("number")]
    if isinstance(saved, ImputedResults | DoublyRobustResults):
        return [str(saved.summary()), *readings(saved.risk_ratio("a"))]
    if isinstance(saved, TargetTrialResults) and saved.model.exog is None:
        return [str(saved.summary()), str(saved.protocol()), saved.attrition()]
    if isinstance(saved, TargetTrialResults):
        curve = saved.risk_difference("arm")
        return [str(saved.summary()), saved.flow(), saved.expand(), curve.estimate, curve.cov()]
    if not isinstance(saved, PooledLogitResults):
        return readings(saved.fit())
    values = [str(saved.summary()), saved.params, saved.cov_params(), saved.predict(NEW)]
    values += [saved.wald_test_terms().table, saved.predict(NEW, which="hazard")]
    if saved.model.exog is not None:
        curve = saved.risk_difference("a", times=[2, 4], subset="x > -1")
        values += [curve.estimate, curve.cov(), saved.dfbeta, saved.compare_kaplan_meier()]
        values += [saved.balance()] if saved.weight_models else []
        values += [str(own.summary()) for own in saved.weight_models.values()]
    return values


def objects():
    weights = "w", IPTW("a ~ x + z", truncate=0.95), IPCW("v", by="a", time_model="log")
    rows, lacking = split_rows(DATA), DATA[(DATA["a"] == 1) | (DATA["g"] != "r")]
    matrix = np.random.default_rng(0).uniform(0.5, 2, (70, 5))
    made = {
        "weighted rows": fit(rows, "t ~ x", by="a", entry="entry", ids="id", weights=weights),
        "competing": fit(DATA, "t ~ a + x", "cause", freq_weights="f", offset="off", horizon=4),
        "smooth": fit(DATA, "t ~ a + rcs(x)", time_model="np.log(time) + time:z", groups="site"),
        "matrix": fit(DATA, weights=matrix, strata="s", link="cloglog", cov_type="bias_reduced"),
        "fractional": fit(DATA.assign(t=DATA["t"] - DATA["w"] / 3), "t ~ a + center(x)"),
        "separated": fit(DATA.assign(s=(1 - DATA["event"]) * DATA["s"]), "t ~ a + x + s"),
    }
    aliased = fit(lacking, "t ~ g + x + I(2 * x)", by="a", time_model="time + I(2 * time)")
    for name, res in {**made, "aliased": aliased}.items():
        made[f"{name}, without data"] = copy.copy(res)
        made[f"{name}, without data"].remove_data()
    res = made["weighted rows"]
    curve = res.risk_difference("a")
    made["trial"] = TargetTrial.from_formula(
        "y ~ x", histories(60, 4), ids="id", start="month", treatment="a", eligible="ok",
        strategies={0: Strategy(0), 1: Strategy(1, grace=1, timing="uniform")},
        weights=(IPTW("a ~ x"), IPCW("x", "lost", "constant")),
    ).fit()  # fmt: skip
    made["imputed"] = pool([fit(DATA.assign(x=DATA[name])) for name in ("x", "z")])
    made["pooled"], made["doses"] = (
        1 - made["imputed"].risk_ratio("a"),
        res.dose_response("x", time=3, plan={"a": 1}),
    )
    made["table"], made["subgroups"] = res.risk_table("a"), res.subgroups("a", ["x > 0"], 3)
    made["robust"] = fit(DATA).doubly_robust(IPTW("a ~ z"), IPCW("x + a"))
    made["compared"], made["overlap"] = (
        made["robust"].compare(3),
        fit(DATA, weights=IPTW("a ~ x", target="overlap")),
    )
    made["baseline"] = res.baseline_table()
    made["protocol"] = made["trial"].protocol()
    made["trial, without data"] = made["trial"].model.fit()
    made["trial, without data"].remove_data()
    return made | {"model": made["smooth"].model, "curve": curve, "boot": res.bootstrap(curve, 9)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    content = {
        name: (
            own,
            [v if isinstance(v, str) else np.asarray(v, float).tolist() for v in readings(own)],
        )
        for name, own in objects().items()
    }
    (Path(__file__).parents[1] / "data" / sys.argv[1]).write_bytes(pickle.dumps(content, 4))
