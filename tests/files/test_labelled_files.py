"""SPSS, later and earlier formats of SAS and Stata, and the codes behind labels."""

import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import coxjax as cj
from coxjax._cli.reading import read_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CODED = pd.DataFrame({"T": [5.0, 8, 3, 9, 12, 7, 4, 10, 2], "DOSE": [0.0, 10, 40] * 3})
LABELS = {"DOSE": {0: "none", 10: "low", 40: "high"}}
FORMULA = "Surv(`T`) ~ as.numeric(DOSE)"
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda *args, **options: pyreadstat.write_sav(*args, compress=True, **options),
    "por": pyreadstat.write_por,
    "xpt8": pyreadstat.write_xport,
    "xpt5": lambda *args, **more: pyreadstat.write_xport(*args, file_format_version=5, **more),
}


@pytest.fixture
def saved(tmp_path):
    def saved(kind, frame, **options):
        WRITERS[kind](frame, str(tmp_path / "data"), **options)
        return tmp_path / "data"

    return saved


@pytest.mark.parametrize("kind", WRITERS)
def test_values_come_back_and_a_cut_file_is_refused(saved, kind):
    frame = pd.DataFrame(
        {
            "X": [0, -1.25, np.nan, -99] * 10,
            "ARM": ["a", "", ".", "b"] * 10,
            "DAY": pd.to_datetime(
                ["2020-01-31", "1959-12-31 12:00", None, None] * 10, format="mixed"
            ),
        }
    )
    path = saved(kind, frame)
    data = cj.read_table(path, missing=[".", -99])
    assert_array_equal(data["X"], [0, -1.25, np.nan, np.nan] * 10)
    assert list(data["ARM"].fillna("-")) == ["a", "-", "-", "b"] * 10
    assert_array_equal(data["DAY"], frame["DAY"])
    path.write_bytes(path.read_bytes()[:-160])
    with pytest.raises(cj.DataError, match="cut short"):
        cj.read_table(path)


@pytest.mark.parametrize(
    ("kind", "form", "stored", "expected"),
    [
        *(("xpt8", form, 21915, "2020-01-01") for form in ("YYMMDD10.", "IS8601DA.", "NLDATE20.")),
        ("xpt5", "E8601DA10.", 21915, "2020-01-01"),
        ("xpt8", "E8601DT19.", 86400, "1960-01-02"),
        ("xpt8", "TIME8.", 90, pd.Timedelta(seconds=90)),
        ("xpt8", "BEST12.", 90, 90),
        *(("sav", form, 86400, "1582-10-15") for form in ("EDATE10", "MOYR8", "QYR8")),
        ("sav", "DTIME11", 90, pd.Timedelta(seconds=90)),
    ],
)
def test_formats_mark_dates(saved, kind, form, stored, expected):
    path = saved(kind, pd.DataFrame({"X": [float(stored)]}), variable_format={"X": form})
    expected = pd.Timestamp(expected) if isinstance(expected, str) else expected
    assert cj.read_table(path)["X"][0] == expected


def test_spss_missing_codes_and_labelled_text(saved):
    frame = pd.DataFrame({"x": [1.0, 9, 2], "sex": ["m", "f", "m"]})
    labels = {"x": {1: "né", 2: "unknown", 9: "refused"}, "sex": {"m": "male", "f": "female"}}
    path = saved("sav", frame, variable_value_labels=labels, missing_ranges={"x": [9]})
    data = cj.read_table(path, missing="unknown")
    assert (list(data["x"].cat.categories), list(data["x"].cat.codes)) == (["né"], [0, -1, -1])
    assert list(data["sex"]) == ["male", "female", "male"]


def test_a_fault_in_another_column_does_no_harm(saved):
    path = saved("sav", CODED.assign(far=1e30), variable_format={"far": "DATE11"})
    with pytest.raises(cj.DataError, match="'far' is formatted as a date"):
        cj.read_table(path)
    assert list(cj.read_table(path, columns=["DOSE", "T"])) == ["DOSE", "T"]
    assert_array_equal(read_data(str(path), FORMULA)["T"], CODED["T"])


def test_stata_7(tmp_path):
    names = b"".join(name.ljust(33, b"\0") for name in (b"n", b"x"))
    head = struct.pack("<4BhI", 110, 2, 1, 0, 2, 2) + bytes(99) + b"if" + names + bytes(6)
    head += b"%9.0g".ljust(12, b"\0") * 2 + bytes(2 * (33 + 81) + 5)
    (tmp_path / "old").write_bytes(head + struct.pack("<hfhf", 7, 0.1, 32767, 2))
    assert_array_equal(cj.read_table(tmp_path / "old"), [[7, 0.1], [np.nan, 2]])


def test_without_the_extra(saved, monkeypatch):
    samples = sorted((Path(__file__).parent / "samples").glob("*.sas7bdat"))
    expected = [cj.read_table(path) for path in samples]
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    for path, frame in zip(samples, expected, strict=True):
        pd.testing.assert_frame_equal(cj.read_table(path), frame)
    for kind in ("dta", "xpt5"):
        pd.testing.assert_frame_equal(cj.read_table(saved(kind, CODED)), CODED)
    for kind in ("sav", "por", "xpt8"):
        with pytest.raises(ImportError, match=r"coxjax\[readstat\]"):
            cj.read_table(saved(kind, CODED))


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_as_numeric_gives_the_stored_codes(saved, tmp_path, kind):
    path = saved(kind, CODED, variable_value_labels=LABELS)
    data, expected = cj.read_table(path), cj.coxph("Surv(`T`) ~ DOSE", CODED).coef.item()
    assert list(data["DOSE"].cat.categories) == ["none", "low", "high"]
    data.to_parquet(copy := tmp_path / "copy.parquet")
    for same in (
        data[data["T"] > 0].copy(),
        data.merge(CODED[["T"]]),
        data.assign(DOSE=data["DOSE"].cat.reorder_categories(["low", "high", "none"])),
        *(read_data(str(source), FORMULA) for source in (path, copy)),
        cj.read_table(copy),
        cj.scan_parquet(copy),
    ):
        assert_allclose(cj.coxph(FORMULA, same).coef, expected)
    positions = cj.coxph("Surv(`T`) ~ DOSE", CODED.assign(DOSE=[1, 2, 3] * 3)).coef
    assert_allclose(cj.coxph("Surv(`T`) ~ as.numeric(factor(DOSE))", data).coef, positions)
    with pytest.warns(UserWarning, match="positions .* none for 'other'"):
        cj.coxph(FORMULA, data.assign(DOSE=data["DOSE"].cat.add_categories("other")))


def test_new_rows_and_saved_models_use_the_codes(saved, tmp_path):
    data = cj.read_table(saved("dta", CODED, variable_value_labels=LABELS))
    fit = cj.coxph(FORMULA, data)
    fit.save(tmp_path / "model")
    for model in (fit, cj.load(tmp_path / "model")):
        for new in (data[1:3], {"DOSE": ["low", "high"]}, {"DOSE": [10, 40]}):
            assert_allclose(np.diff(model.predict(new)), 30 * fit.coef.item())
        with pytest.raises(cj.DataError, match="'middle'"):
            model.predict({"DOSE": ["middle"]})


def test_renamed_labels_warn_that_their_codes_are_lost(saved, tmp_path):
    data = cj.read_table(saved("dta", CODED, variable_value_labels=LABELS))
    data["DOSE"] = data["DOSE"].cat.rename_categories(str.upper)
    cj.coxph("Surv(`T`) ~ DOSE", data).save(tmp_path / "factor")
    with pytest.warns(UserWarning, match="positions of the levels of `DOSE`"):
        fit = cj.coxph(FORMULA, data)
    assert_allclose(fit.coef, cj.coxph("Surv(`T`) ~ x", CODED.assign(x=[1, 2, 3] * 3)).coef)


def test_a_comparison_with_a_code_names_as_numeric(saved):
    data = cj.read_table(saved("dta", CODED, variable_value_labels=LABELS))
    with pytest.raises(cj.DataError, match=r"as\.numeric"):
        cj.coxph("Surv(`T`) ~ I(DOSE > 5)", data)
    with pytest.warns(UserWarning, match=r"as\.numeric"):
        cj.coxph("Surv(`T`) ~ 1", data, subset="DOSE != 40")
