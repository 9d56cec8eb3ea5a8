"""Parquet files on the command line."""

import json

import pytest

import coxjax as cj
from coxjax._cli import main
from tests.knobs import set_limits

FORMULA = "Surv(time, status) ~ age + sex"


@pytest.fixture
def folder(tmp_path):
    lung = cj.datasets.load("lung")
    lung = lung.assign(sex=lung.sex.map({1: "m", 2: "f"}).astype("category"))
    (tmp_path / "data").mkdir()
    lung.iloc[:100].to_parquet(tmp_path / "data" / "a.parquet")
    lung.iloc[100:].to_parquet(tmp_path / "data" / "b.parquet")
    return tmp_path / "data"


@pytest.fixture
def streamed(monkeypatch):
    """For each fit, its scan, or None if the rows were loaded."""
    seen, coxph = [], cj.coxph

    def spy(formula, data, **options):
        seen.append(data if hasattr(data, "paths") else None)
        return coxph(formula, data, **options)

    monkeypatch.setattr(cj, "coxph", spy)
    return seen


def run(capsys, *args):
    return main([str(arg) for arg in args]), *capsys.readouterr()


def test_loaded_and_streamed_files_give_the_bundled_fit(capsys, folder, streamed, tmp_path):
    options = ["--cluster", "inst", "--json"]
    wanted = json.loads(run(capsys, "fit", "lung", FORMULA, *options)[1])
    for data, more in (([folder], []), (sorted(folder.iterdir()), ["--scratch", tmp_path])):
        status, out, err = run(capsys, "fit", *data, FORMULA, *options, *more)
        assert (status, err) == (0, "")
        got = json.loads(out)
        assert (got["n"], got["n_dropped"]) == (227, 1)
        assert got["coefficients"]["age"] == pytest.approx(wanted["coefficients"]["age"], rel=1e-9)
    assert streamed[1] is None
    assert streamed[2].scratch == str(tmp_path)
    assert list(tmp_path.iterdir()) == [folder]


def test_large_files_are_streamed_unless_told_otherwise(capsys, folder, streamed, monkeypatch):
    set_limits(monkeypatch, command_memory=20_000)
    status, _, err = run(capsys, "fit", folder, FORMULA)
    assert status == 0
    assert "streaming 228 rows" in err
    assert run(capsys, "fit", folder, FORMULA, "--no-stream")[0] == 0
    assert [scan is None for scan in streamed] == [False, True]


def test_curves_read_parquet(capsys, folder):
    formula = "Surv(time, status) ~ ph.ecog"
    assert run(capsys, "curves", folder, formula) == run(capsys, "curves", "lung", formula)


def test_refusals(capsys, folder):
    (folder.parent / "bad.parquet").write_text("time,status\n")
    for args, message in (
        (["lung", FORMULA, "--stream"], "Only Parquet files can be streamed"),
        ([folder, "lung", FORMULA], "Only Parquet files can be joined"),
        ([folder, FORMULA, "--no-stream", "--scratch", folder], "--scratch is for"),
        ([folder, FORMULA, "--scratch", folder / "absent"], "must be a folder"),
        ([folder, "Surv(a, b) ~ c"], "no column `c`"),
        ([folder.parent / "bad.parquet", FORMULA], "damaged or is not a Parquet file"),
    ):
        status, out, err = run(capsys, "fit", *args)
        assert (status, out) == (2, "")
        assert message in err
