"""A trial's steps decide from everyone's rows, though a partition's own would mislead them."""

import numpy as np
import pandas as pd
import pytest
from partitioned import check, coefficients, cut, dask

from plogit_sm import TargetTrial, datasets
from plogit_sm.exceptions import DataWarning

VISITS = datasets.simulate_visits(900, 12, seed=1).assign(stop=lambda d: d["month"] + 1)
MONTHLY = VISITS[VISITS["id"] < 450]
ONE_ROW_EACH = VISITS[VISITS["id"] >= 450].groupby("id").tail(1).assign(month=0)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def trial(data, formula="death ~ arm + age", **options):
    return TargetTrial.from_formula(
        formula, data, ids="id", start="month", treatment="statin", strategies="itt", **options
    )


def in_two(data):
    return cut(data, data["id"].searchsorted(450))


def test_the_same_transform_in_two_conditions_learns_twice():
    def analyse(data):
        condition = "center(age) > 0"
        return trial(data, subset=condition, eligible=condition, trials="first").flow()

    check(analyse, VISITS, in_two(VISITS))


def test_only_some_partitions_have_periods_that_begin_within_a_row():
    first_halves = MONTHLY.assign(stop=MONTHLY["month"] + 0.5, death=0)
    second_halves = MONTHLY.assign(month=MONTHLY["month"] + 0.5)
    data = pd.concat([first_halves, second_halves, ONE_ROW_EACH])
    data = data.sort_values(["id", "month"], ignore_index=True)

    def analyse(frame):
        eligible = "center(ldl + 0 * month) < 0"
        return trial(frame, stop="stop", interval=1, eligible=eligible).flow()

    check(analyse, data, in_two(data))


def test_a_lags_fill_has_the_same_place_among_the_levels():
    n_levels = np.where(VISITS["id"] < 450, 2, 3)
    data = VISITS.assign(g=np.array(["p", "q", "r"])[VISITS["id"] % n_levels])

    def analyse(frame):
        res = trial(frame, 'death ~ arm + lag(g, fill="none")', eligible="naive").fit()
        return coefficients(res)

    check(analyse, data, in_two(data))


def test_a_subset_that_drops_a_whole_partition_of_long_rows():
    long_rows = ONE_ROW_EACH[ONE_ROW_EACH["stop"] > 6]
    data = pd.concat([MONTHLY, long_rows], ignore_index=True)
    with pytest.warns(DataWarning, match=f"subset drops {len(long_rows)} rows whole"):
        trial(in_two(data), stop="stop", subset="stop <= 6")
