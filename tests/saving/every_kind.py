"""One saved object of every kind that release 0.2.0 can save, and what is read from each.

    PYTHONPATH=<a checkout of f5c3ee5> python tests/saving/every_kind.py

That made tests/data/format_2_kinds.pickle.gz. Never make it again: it stands for users' files.
"""

import copy
import gzip
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from long_trial import histories
from samples import cohort, fit, split_rows

import plogit_sm
from plogit_sm import (
    IPCW,
    IPTW,
    Curve,
    DoseResponse,
    DoublyRobustResults,
    ForestTable,
    ImputedResults,
    JournalTable,
    PooledLogitResults,
    Strategy,
    Subgroups,
    TargetTrial,
    TargetTrialResults,
    pool,
)

DATA = cohort(120, end=4)
DATA["day"] = pd.date_range("2019-12-01", periods=120, freq="D", tz="Europe/Berlin")
HISTORIES = histories(130, 4)
STRATEGIES = {
    "initiation": Strategy(1, sustain=False),
    "natural grace": Strategy(1, grace=1),
    "uniform grace": Strategy(1, grace=2, timing="uniform"),
    "dynamic": Strategy(1, when="high"),
    "excused": Strategy(1, excused="ill"),
    "everything": Strategy(1, when="high", grace=1, timing="uniform", sustain=False, excused="ill"),
}


def trial(data=HISTORIES, formula="y ~ x", **options):
    defaults = {"ids": "id", "start": "month", "treatment": "a", "eligible": "ok"}
    defaults |= {"strategies": "per-protocol", "weights": IPTW("a ~ x"), "time_model": "linear"}
    return TargetTrial.from_formula(formula, data, **defaults | options).fit()


def one_row_trial():
    wait = (DATA["t"] * DATA["w"] * 5).round()
    data = DATA.assign(days=10 * DATA["t"], wait=wait.where(wait < 10 * DATA["t"]))
    layout = {"ids": None, "start": None, "treatment": None, "eligible": None}
    layout |= {"stop": "days", "treated_from": "wait", "interval": 10}
    strategies = {"none": Strategy(0), "soon": Strategy(1, grace=1)}
    return trial(data, "event ~ 1", strategies=strategies, weights=IPTW("treated ~ x"), **layout)


def without_data(res):
    res = copy.copy(res)
    res.remove_data()
    return res


def on_dask(data):
    import dask.dataframe as dd

    return dd.from_pandas(data.drop(columns="day", errors="ignore"), npartitions=2)


def robust(data=DATA, status="event"):
    return fit(data, status=status).doubly_robust(IPTW("a ~ z"), IPCW("x + a", time_model="log"))


def weighted():
    return fit(DATA, "t ~ x", by="a", weights=IPTW("a ~ x + z"))


def imputations(data):
    return [data.assign(x=data["x"] + share * data["w"]) for share in (0, 0.2)]


def bootstrapped(res, column):
    return res.bootstrap(res.risk_difference(column), 7)


MAKERS = {
    "trial: per protocol": trial,
    "trial: intention to treat": lambda: trial(strategies="itt", weights=None),
    **{
        f"trial: {name}": lambda s=strategy: trial(strategies={0: Strategy(0), 1: s})
        for name, strategy in STRATEGIES.items()
    },
    "trial: uniform, no baseline weight": lambda: trial(
        strategies={0: Strategy(0), 1: STRATEGIES["uniform grace"]}, weight_baseline=False
    ),
    "trial: numerator": lambda: trial(formula="y ~ v", weights=IPTW("a ~ x + v", numerator="v")),
    "trial: truncated": lambda: trial(weights=IPTW("a ~ x", truncate=0.95, time_model="log")),
    "trial: losses, clusters, causes": lambda: trial(
        formula="cause ~ arm + x",
        weights=("w", IPTW("a ~ x"), IPCW("x", "lost", "constant"), IPCW("a", None, "constant")),
        groups="site",
    ),
    "trial: three levels": lambda: trial(histories(200, 3, levels=3), "y ~ arm"),
    "trial: randomised": lambda: trial(strategies={"adhere": Strategy(0)}, by="v", eligible=None),
    "trial: one row each": one_row_trial,
    "trial: without data": lambda: without_data(trial()),
    "trial: model": lambda: trial().model,
    "trial: on Dask": lambda: trial(on_dask(HISTORIES)),
    "IPTW": weighted,
    "IPTW: numerator": lambda: fit(DATA, "t ~ a + z", weights=IPTW("a ~ x + z", numerator="z")),
    "IPTW: treated": lambda: fit(DATA, weights=IPTW("a ~ x", target="treated")),
    "IPTW: overlap": lambda: fit(DATA, weights=IPTW("a ~ x", target="overlap")),
    "IPTW: three arms": lambda: fit(DATA, "t ~ a + g", weights=IPTW("g ~ x", False)),
    "IPCW: truncated": lambda: fit(DATA, weights=IPCW("z + a", truncate=(0.05, 0.95))),
    "IPCW: start-stop rows": lambda: fit(
        split_rows(DATA), entry="entry", ids="id", weights=IPCW("v", by="a", time_model="linear")
    ),
    "zoned dates": lambda: fit(DATA, "t ~ a + day.dt.day"),
    "fit on Dask": lambda: fit(on_dask(DATA), "t ~ a + rcs(x)", groups="site"),
    "doubly robust": robust,
    "doubly robust: causes": lambda: robust(status="cause"),
    "pooled fits": lambda: pool([fit(data) for data in imputations(DATA)]),
    "pooled doubly robust": lambda: pool([robust(data) for data in imputations(DATA)]),
    "pooled trials": lambda: pool([trial(data) for data in imputations(HISTORIES)]),
    "curve: risk": lambda: weighted().risk({"a": 1}),
    "curve: survival": lambda: weighted().survival({"a": 1}),
    "curve: cumulative hazard": lambda: weighted().cumulative_hazard({"a": 1}),
    "curve: RMST difference": lambda: weighted().rmst_difference("a"),
    "curve: ratio": lambda: weighted().risk_ratio("a"),
    "curve: arithmetic": lambda: 100 * (1 - weighted().risk_ratio("a")),
    "curve: cause": lambda: fit(DATA, status="cause").risk_difference("a", cause=2),
    "curve: pooled": lambda: pool([fit(d).risk_difference("a") for d in imputations(DATA)]),
    "curve: doubly robust": lambda: robust().risk_difference("a"),
    "curve: trial": lambda: trial().risk_difference("arm"),
    "curve: on Dask": lambda: fit(on_dask(DATA)).risk_difference("a"),
    "curve: bootstrap": lambda: bootstrapped(trial(), "arm"),
    "doses": lambda: fit(DATA).dose_response("x", time=3, plan={"a": 1}),
    "table: risks": lambda: weighted().risk_table("a", nnt=True, e_value=True, pvalues=True),
    "table: trial": lambda: trial().risk_table("arm", limits="mover"),
    "table: on Dask": lambda: fit(on_dask(DATA)).risk_table("a"),
    "table: baseline": lambda: weighted().baseline_table(columns=["x", "g"]),
    "table: subgroups": lambda: fit(DATA, "t ~ a * g").subgroups("a", ["g"], 3, scale="ratio"),
    "table: compared": lambda: robust().compare(3),
}
NAMES = list(MAKERS)


def curve_readings(curve):
    found = {"estimate": curve.estimate, "cov": curve.cov(), "interval": curve.conf_int()}
    return found | {"band": curve.conf_band(), "times": curve.times}


def table_readings(table):
    numbers = table.summary_frame().select_dtypes("number")
    found = {"text": str(table), "numbers": numbers}
    if isinstance(table, JournalTable):
        found |= {"csv": table.as_csv(), "html": table.as_html()}
    if isinstance(table, ForestTable):
        axis = table.plot().axes[0]
        found["plotted"] = np.concatenate([line.get_xdata() for line in axis.lines])
        found["written"] = "|".join(text.get_text() for text in axis.texts)
    if isinstance(table, Subgroups):
        found |= {"overall": table.overall, "heterogeneity": table.heterogeneity}
    return found


def fit_readings(res):
    is_trial = isinstance(res, TargetTrialResults)
    found = {"summary": str(res.summary()), "params": res.params, "cov": res.cov_params()}
    if is_trial:
        found["flow"] = res.flow()
    else:
        found["predicted"] = res.predict(DATA[:9])
    if res.model.exog is None:
        return found
    plan = {"a": 1, "g": "p"} if "+ g" in res.model.formula else {"a": 1}
    if is_trial:
        plan = {"v": 1} if res.flow().index[-1] == "adhere" else {"arm": res.flow().index[-1]}
    curve = res.risk(plan)
    found |= {f"curve {name}": value for name, value in curve_readings(curve).items()}
    found["replicates"] = res.bootstrap(curve, 2).replicates
    for name, model in res.weight_models.items():
        found |= {f"{name} params": model.params, f"{name} errors": model.bse}
    if res.weight_models:
        found |= {"weights": res.fitted_weights(), "spread": res.weight_summary()}
    if is_trial:
        found["long data"] = res.expand().select_dtypes("number")
    if is_trial and len(res.flow()) == 2:
        found["difference's band"] = res.risk_difference("arm").conf_band()
    return found


def readings(saved):
    """Return the numbers and the text by which an object is known to be whole."""
    if isinstance(saved, Curve):
        extra = {"replicates": saved.replicates} if hasattr(saved, "replicates") else {}
        return curve_readings(saved) | extra | {"text": str(saved)}
    if isinstance(saved, JournalTable | DoseResponse):
        return table_readings(saved)
    if isinstance(saved, ImputedResults | DoublyRobustResults):
        column = "arm" if "y ~" in repr(saved) else "a"
        return {"summary": str(saved.summary())} | curve_readings(saved.risk_difference(column))
    if isinstance(saved, PooledLogitResults):
        return fit_readings(saved)
    return {"params": saved.fit().params, "flow": saved.flow()}


if __name__ == "__main__":
    assert plogit_sm.__version__ == "0.2.0" and fit(DATA).__getstate__()["format"] == 2
    warnings.simplefilter("ignore")
    content = {}
    for name, make in MAKERS.items():
        # The readings are of the object as the release itself opens it.
        saved = pickle.loads(pickle.dumps(make()))
        content[name] = (
            saved,
            {
                reading: value if isinstance(value, str) else np.asarray(value, float).tolist()
                for reading, value in readings(saved).items()
            },
        )
    path = Path(__file__).parents[1] / "data" / "format_2_kinds.pickle.gz"
    with path.open("xb") as file:
        file.write(gzip.compress(pickle.dumps(content, 4), mtime=0))
