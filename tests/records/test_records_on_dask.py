"""Tables in Dask frames give the periods, the notes and the errors that they give in memory."""

import pandas as pd
import pytest
from day_by_day import make_periods, random_registry, same_periods
from partitioned import cut, dd

pytestmark = pytest.mark.filterwarnings("ignore:.*changes too often")


def assert_same_on_dask(tables, options, on_dask):
    expected = make_periods(tables, options)
    lazy = make_periods(tables | on_dask, options)
    assert isinstance(lazy, dd.DataFrame)
    computed = lazy.compute()
    assert computed.dtypes.equals(lazy.dtypes)
    same_periods(computed.sort_values(["id", "period"]), expected)
    assert sorted(computed.attrs["notes"]) == sorted(expected.attrs["notes"])


@pytest.mark.parametrize("seed", range(3))
def test_every_table_in_uneven_partitions(seed):
    tables, options = random_registry(seed)
    assert_same_on_dask(tables, options, {name: cut(table) for name, table in tables.items()})


@pytest.mark.parametrize("name", ["people", "labs"])
def test_one_table_on_dask_with_more_partitions_than_people(name):
    tables, options = random_registry(4, n=6)
    options["treatment"] = "drugs"
    table = tables[name]
    assert_same_on_dask(tables, options, {name: cut(table, *range(6), 5, 5, 5)})


def test_ids_of_different_types_meet_in_one_partition():
    tables, options = random_registry(5)
    tables["labs"]["id"] = tables["labs"]["id"].map("{:04}".format)
    tables["fills"] = tables["fills"].astype({"id": float}).set_index("id")
    on_dask = {name: dd.from_pandas(table, npartitions=3) for name, table in tables.items()}
    assert_same_on_dask(tables, options, on_dask)


def test_a_bad_record_is_refused_at_once_with_its_row():
    tables, options = random_registry(6)
    labs = tables["labs"].query("id < 25").copy()
    labs.loc[labs.index[40], "date"] = pd.NaT
    with pytest.raises(ValueError, match=rf"'date' is missing in 1 row \(index {labs.index[40]}\)"):
        make_periods(tables | {"labs": cut(labs)}, options)


def test_categories_that_dask_does_not_know():
    tables, options = random_registry(7)
    options["treatment"] = "drugs"
    tables["people"]["region"] = list("aaaaaaaabbbbbbbbccccccccc")
    tables["fills"] = tables["fills"].sort_values("drug", ascending=False, ignore_index=True)
    on_dask = {
        name: dd.from_pandas(tables[name], npartitions=3).astype({column: "category"})
        for name, column in {"people": "region", "fills": "drug"}.items()
    }
    assert_same_on_dask(tables, options, on_dask)
    levels = make_periods(tables | on_dask, options).compute()["taken"].cat.categories
    assert levels.tolist() == ["none", "a", "b"]


def test_periods_from_a_cluster_outlive_it():
    distributed = pytest.importorskip("distributed")
    tables, options = random_registry(8)
    on_dask = {name: dd.from_pandas(table, npartitions=2) for name, table in tables.items()}
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        lazy = make_periods(on_dask, options)
        on_cluster = lazy.compute()
    for computed in (on_cluster, lazy.compute()):
        same_periods(computed.sort_values(["id", "period"]), make_periods(tables, options))
