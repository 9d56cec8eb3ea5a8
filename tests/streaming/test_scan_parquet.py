"""Finding, opening and distrusting Parquet files."""

import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coxjax as cj

FORMULA = "Surv(t, e) ~ x"
FRAME = pd.DataFrame({"t": np.arange(1.0, 501), "e": 1, "x": np.sin(np.arange(500))})


@pytest.fixture
def path(tmp_path):
    FRAME.to_parquet(tmp_path / "it's [a] *.parquet", write_page_checksum=True)
    return tmp_path / "it's [a] *.parquet"


def test_a_folder_is_its_visible_parquet_files_in_order(path, tmp_path):
    for name in ("b=1/part", "_temporary/part.parquet", ".hidden.parquet"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        FRAME.sample(frac=1, random_state=0).to_parquet(tmp_path / name)  # saves an index too
    FRAME.iloc[:0].to_parquet(tmp_path / "empty.pq")
    (tmp_path / "notes.csv").write_text("PAR1,b\n")
    scan = cj.scan_parquet(tmp_path)
    assert scan.paths == (str(tmp_path / "b=1/part"), str(tmp_path / "empty.pq"), str(path))
    assert repr(scan) == "<Parquet scan: 1,000 rows, 3 columns, 3 files>"
    assert cj.coxph(FORMULA, scan).n == 1000


def test_bad_sources(path, tmp_path):
    (tmp_path / "none").mkdir()
    for source, message in (
        ([], "is empty"),
        ("", "no file or folder"),
        (tmp_path / "absent", "no file or folder"),
        (tmp_path / "none", "holds no Parquet files"),
        ([path, tmp_path], "given twice"),
        (FRAME, "a path or a list of paths, not DataFrame"),
    ):
        with pytest.raises(ValueError, match=message):
            cj.scan_parquet(source)
    with pytest.raises(ValueError, match="`scratch` must be a folder"):
        cj.scan_parquet(path, scratch=path)


@pytest.mark.parametrize(
    ("other", "message"),
    [(FRAME.drop(columns="x"), "only one of .* has 'x'"), (FRAME.assign(x="a"), "`x` is .*string")],
)
def test_files_must_agree(path, tmp_path, other, message):
    other.to_parquet(tmp_path / "other.parquet")
    with pytest.raises(cj.DataError, match=message):
        cj.coxph(FORMULA, cj.scan_parquet(tmp_path))


def test_text_may_be_stored_differently_and_unused_columns_may_disagree(tmp_path):
    for name, kind, note in (("a", pa.string(), 1), ("b", pa.string_view(), "one")):
        rows = {"t": [1, 2], "g": pa.array([name, "c"], kind), "note": [note] * 2}
        pq.write_table(pa.table(rows), tmp_path / f"{name}.pq")
    fit = cj.coxph("Surv(t) ~ g", cj.scan_parquet(tmp_path), max_iter=0)
    assert list(fit.coef.index) == ["gb", "gc"]


def test_a_damaged_file_is_named(path):
    whole = path.read_bytes()
    for damaged in (b"", whole[:-20]):
        path.write_bytes(damaged)
        with pytest.raises(cj.DataError, match=r"\.parquet. is damaged"):
            cj.scan_parquet(path)
    path.write_bytes(whole[:500] + bytes([whole[500] ^ 1]) + whole[501:])
    scan = cj.scan_parquet(path)
    with pytest.raises(cj.DataError, match=r"\.parquet. is damaged"):
        cj.coxph(FORMULA, scan)


def test_a_changed_or_removed_file_is_noticed(path):
    fit = cj.coxph(FORMULA, cj.scan_parquet(path))
    FRAME.iloc[1:].to_parquet(path)
    with pytest.raises(cj.DataError, match="has changed"):
        fit.baseline_hazard()
    path.unlink()
    with pytest.raises(cj.DataError, match=r"Cannot read .*No such file"):
        fit.baseline_hazard()


def test_only_columns_in_use_must_be_plain(tmp_path):
    pq.write_table(pa.table({"t": [1, 2], "x": [1, 3], "nested": [[1], [2]]}), tmp_path / "a.pq")
    scan = cj.scan_parquet(tmp_path)
    assert list(cj.coxph("Surv(t) ~ x", scan, max_iter=0).coef.index) == ["x"]
    with pytest.raises(cj.DataError, match="`nested` must hold only numbers or only text"):
        cj.coxph("Surv(t) ~ .", scan)


def test_other_entry_points_say_that_only_coxph_streams(path):
    scan = cj.scan_parquet(path)
    for function in (cj.survfit, cj.coxnet, cj.clogit, cj.logrank):
        with pytest.raises(cj.DataError, match="Only coxph"):
            function("e ~ x + strata(t)" if function is cj.clogit else FORMULA, scan)
    with pytest.raises(cj.DataError, match="Only coxph"):
        cj.coxph_arrays(scan, FRAME.t, FRAME.e)


def test_the_extra_is_named(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"coxjax\[parquet\]"):
        cj.scan_parquet(path)
