"""Parquet as Spark, Impala, polars and the table formats write it."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coxjax as cj
from coxjax._cli.reading import read_data

ROWS = pd.DataFrame({"t": [5.0, 4, 3, 9, 12, 7], "arm": list("zazaaz")})


def assert_same_fit(path, frame, formula="Surv(t) ~ arm"):
    expected = cj.coxph(formula, frame).coef
    for data in (cj.read_table(path), cj.scan_parquet(path), read_data(str(path), formula)):
        pd.testing.assert_series_equal(cj.coxph(formula, data).coef, expected)


@pytest.mark.parametrize("schema", [False, True])
def test_int96_reaches_the_year_9999(tmp_path, schema):
    ends = np.where(ROWS.arm == "z", np.datetime64("9999-12-31", "us"), np.datetime64("2020", "us"))
    frame, path = ROWS.assign(end=ends), tmp_path / "a.parquet"
    frame.to_parquet(path, use_deprecated_int96_timestamps=True, store_schema=schema)
    assert_same_fit(path, frame, 'Surv(t) ~ I(end > "2021-01-01")')


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["z", "a"]), None])
def test_the_reference_level_outlasts_saving(tmp_path, kind):
    path = tmp_path / "a.parquet"
    if kind is None:
        (frame := ROWS.assign(arm=pd.Categorical(ROWS.arm, ["z", "a"]))).to_parquet(path)
    else:
        (frame := pl.DataFrame(ROWS.to_dict("list")).cast({"arm": kind})).write_parquet(path)
    assert_same_fit(path, frame)


def test_plain_bytes_are_text_if_they_can_be(tmp_path):
    path = tmp_path / "a.parquet"
    ROWS.assign(arm=ROWS.arm.map(str.encode), blob=b"\xff").to_parquet(path)
    assert_same_fit(path, ROWS)
    assert cj.read_table(path)["blob"][0] == b"\xff"
    with pytest.raises(cj.DataError, match="`blob` holds bytes that are not UTF-8"):
        cj.coxph("Surv(t) ~ blob", cj.scan_parquet(path))


def test_columns_skips_a_fault_elsewhere(tmp_path):
    far = pa.StructArray.from_arrays([pa.array([2 * 10**18], pa.timestamp("us", "UTC"))], ["b"])
    pq.write_table(pa.table({"a": far, "a.b": [1.5]}), path := tmp_path / "a.parquet")
    assert cj.read_table(path, columns="a.b").to_dict("list") == {"a.b": [1.5]}


def write(folder, files, **texts):
    for name in [*files, *texts]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if name in texts:
            (folder / name).write_text("\n".join(map(json.dumps, texts[name])))
        else:
            ROWS.to_parquet(folder / name)


def test_a_delta_table_is_read_by_its_log(tmp_path):
    def commit(number, *actions):
        write(table, [], **{f"_delta_log/{number:020}.json": actions})

    def found(folder):
        return [path.rpartition("part")[2] for path in cj.scan_parquet(folder).paths]

    write(table := tmp_path / "table", ["y=1/part0.parquet", "y=1/part 1.parquet", "part2.parquet"])
    commit(0, {"add": {"path": "y=1/part0.parquet"}})
    commit(1, {"add": {"path": "y=1/part%201.parquet"}}, {"remove": {"path": "y=1/part0.parquet"}})
    assert found(table) == found(table / "y=1") == found(tmp_path) == [" 1.parquet"]

    (table / f"_delta_log/{0:020}.json").unlink()
    with pytest.raises(cj.DataError, match="Delta.*incomplete"):
        found(table)
    state = pa.table({"add": [{"path": "y=1/part%201.parquet", "size": 1}, None], "txn": [None, 1]})
    pq.write_table(state, table / f"_delta_log/{1:020}.checkpoint.parquet")
    commit(2, {"add": {"path": "part2.parquet"}})
    assert found(table) == ["2.parquet", " 1.parquet"]

    for cause, action in {
        "deletion vectors": {"add": {"path": "part2.parquet", "deletionVector": {"offset": 1}}},
        "column mapping": {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}},
        "not in the folder": {"add": {"path": "gone.parquet"}},
    }.items():
        commit(3, action)
        with pytest.raises(cj.DataError, match=cause):
            found(table)


@pytest.mark.parametrize("kind", ["Iceberg", "Hudi"])
def test_other_tables_are_read_only_if_no_file_was_replaced(tmp_path, kind):
    snapshot = {"snapshot-id": 7, "summary": {"total-data-files": "1"}}
    log = {
        "Iceberg": {
            "metadata/v2.metadata.json": [{"current-snapshot-id": 7, "snapshots": [snapshot]}]
        },
        "Hudi": {".hoodie/100.commit": [], ".hoodie/200.commit": []},
    }
    write(tmp_path, ["data/group_0_100.parquet"], **log[kind])
    assert cj.scan_parquet(tmp_path).n_rows == len(ROWS)
    write(tmp_path, ["data/group_0_200.parquet"])
    for folder in (tmp_path, tmp_path / "data"):
        with pytest.raises(cj.DataError, match=f"{kind}.*replaced files"):
            cj.scan_parquet(folder)
