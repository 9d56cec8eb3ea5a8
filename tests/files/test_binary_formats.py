"""Excel, Stata, SAS and Parquet. samples/write.py writes the sample files."""

import datetime
import io
import random
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

from coxjax import DataError, coxph, read_table

SAMPLES = Path(__file__).parent / "samples"
TRIAL = pd.DataFrame(
    {
        "time": [5, 3, 0, 2.5, 9, 4],
        "status": [1.0, 0, 1, 1, 0, 1],
        "age": [50, np.nan, -1.25, 43, 55, 66],
        "arm": np.array(["b", "a", None, "é", "b", "a"]),
        "entry": np.array(
            ["2020-01-01", "2020-01-02", "NaT", "1960-01-01", "1959-12-31", "2020-02-01"], "M8[ms]"
        ),
    }
)
ROWS = [["time", "dead"], [1, 0], [2, 1]]


def sample(suffix):
    return (SAMPLES / f"trial.{suffix}").read_bytes()


def read(raw, **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").write_bytes(raw)
        return read_table(Path(folder, "data"), **options)


def cells(raw):
    """A sheet's rows below the header, as text."""
    return read(raw, text=ROWS[0]).fillna("").to_numpy().tolist()


def written(save, **options):
    save(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def workbook(change=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    return written(book.save)


def patched(raw, old, new):
    source, buffer = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return buffer.getvalue()


def stata(frame, **options):
    return written(frame.to_stata, write_index=False, **options)


def test_every_kind_of_cell():
    day, noon = datetime.date(2020, 2, 1), datetime.datetime(2020, 2, 1, 12)
    row = [3.0, 0.125, True, day, noon, datetime.timedelta(hours=36), datetime.time(6), "#N/A"]
    raw = workbook(a=[["Title"], [], list("abcdefgh"), row])
    texts = ["3", "0.125", "TRUE", "2020-02-01", "2020-02-01T12:00:00", "P1.5D", "P0.25D", "#N/A"]
    assert read(raw, text=list("abcdefgh")).to_numpy().tolist() == [texts]


def test_old_workbooks():
    found = read(sample("xls"), text=["time", "dead", "entry", "stay"], missing="#DIV/0!")
    assert list(found) == ["time", "dead", "entry", "stay", "arm"]
    assert found.fillna("").to_numpy().tolist() == [
        ["5", "TRUE", "2020-01-01", "P1.5D", "a"],
        ["2.5", "FALSE", "2020-01-02", "P3.0D", "a"],
        [""] * 5,
    ]
    with pytest.raises(DataError, match="Row 4 .*'#DIV/0!'"):
        read(sample("xls"))


def test_the_sheet_is_never_guessed():
    assert len(read(workbook(notes=[["About"], ["this"]], data=ROWS))) == 2
    two = workbook(first=ROWS, second=ROWS[:2])
    with pytest.raises(DataError, match="several sheets: 'first', 'second'"):
        read(two)
    assert [len(read(two, sheet=sheet)) for sheet in ("second", 2, "2", 1)] == [1, 1, 1, 2]
    with pytest.raises(DataError, match="Did you mean `second`"):
        read(two, sheet="Secnd")
    with pytest.raises(DataError, match="counted from 1"):
        read(two, sheet=0)
    hidden = workbook(lambda b: setattr(b["old"], "sheet_state", "hidden"), new=ROWS[:2], old=ROWS)
    assert len(read(hidden)) == 1


def test_formulas_need_their_results():
    raw = patched(workbook(a=[*ROWS, ["=A2+A3", 1]]), b"<v />", b"<v></v>")
    raw = patched(raw, b"<v/>", b"<v></v>")
    assert cells(patched(raw, b"<v></v>", b"<v>3</v>"))[2] == ["3", "1"]
    assert cells(patched(raw, b'r="A4"', b'r="A4" t="str"'))[2] == ["", "1"]
    zero = patched(raw, b"<v></v>", b"<v>0</v>")
    assert cells(patched(zero, b'fullCalcOnLoad="1"', b""))[2] == ["0", "1"]
    for unsaved in (raw, zero):
        with pytest.raises(DataError, match="Cell A4 holds a formula"):
            read(unsaved)


def test_merged_cells_and_wrong_dimensions():
    raw = workbook(lambda book: book["a"].merge_cells("B2:B3"), a=ROWS)
    assert cells(patched(raw, b'ref="A1:B3"', b'ref="A1:A1"')) == [["1", "0"], ["2", "0"]]


def test_workbooks_past_the_limits():
    with pytest.raises(DataError, match="unpacks to"):
        read(patched(workbook(a=ROWS), b"<sheetData>", b"<sheetData>" + b" " * 11_000_000))
    with pytest.raises(DataError, match="past Excel's last"):
        read(patched(workbook(a=ROWS), b'<row r="3"', b'<row r="999999999"'))
    with pytest.raises(DataError, match="spans over"):
        read(workbook(lambda book: book["a"].cell(5000, 16000, "x"), a=ROWS))


@pytest.mark.parametrize("suffix", ["xpt", "sas7bdat", "packed.sas7bdat"])
def test_sas(suffix):
    assert_frame_equal(read(sample(suffix)), TRIAL, check_exact=True, check_dtype=False)
    with pytest.raises(DataError, match="cut short"):
        read(sample(suffix)[: -80 if suffix == "xpt" else 30_000])


def test_names_whose_length_is_understated():
    raw = bytearray(sample("sas7bdat"))
    raw[raw.rindex(b"\xfd" + b"\xff" * 7, 0, raw.index(b"status")) + 8] = 40
    assert list(read(bytes(raw))) == list(TRIAL)


@pytest.mark.parametrize(("suffix", "word"), [("sas7bdat", 8), ("packed.sas7bdat", 4)])
def test_rows_deleted_in_place_are_refused(suffix, word):
    raw = bytearray(sample(suffix))
    sizes = raw.index(b"\xf7" * 4)
    assert raw[sizes + 6 * word] == len(TRIAL)
    raw[sizes + 7 * word] = 1
    with pytest.raises(DataError, match="deleted in place"):
        read(bytes(raw))


def test_blank_text_at_the_end_of_a_transport_file_is_not_padding():
    raw = sample("xpt")
    start = raw.index(b"HEADER RECORD*******OBS") + 80
    width = 4 * 8 + 2
    last = start + 5 * width
    # Eight blanks are also a number, if a tiny one.
    assert len(read(raw[: last + 6] + b" " * 8 + raw[last + 14 :])) == 6


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version):
    raw = stata(TRIAL.fillna({"arm": ""}), version=version, convert_dates={"entry": "td"})
    assert_frame_equal(read(raw).astype({"entry": "M8[ms]"}), TRIAL, check_dtype=False)


def test_stata_keeps_parts_of_days_and_counts_months_as_numbers():
    def formatted(values, pattern):
        raw = stata(pd.DataFrame({"x": values}), version=118)
        return read(raw.replace(b"%10.0g", pattern.ljust(6, b"\0")))["x"].tolist()

    assert formatted([21915.5], b"%td") == [pd.Timestamp("2020-01-01 12:00")]
    assert formatted([1500.0], b"%tc") == [pd.Timestamp("1960-01-01 00:00:01.5")]
    assert formatted([720.0], b"%tm") == [720]
    with pytest.raises(DataError, match="'x' is formatted as a date"):
        formatted([1.9e12], b"%td")


def test_stata_floats_are_the_decimals_that_were_typed():
    typed = [0.1, -1.2, 0, 123.456, 9.87e-5, 123456792, np.nan]
    found = read(stata(pd.DataFrame({"x": np.float32(typed)})))
    np.testing.assert_array_equal(found["x"], typed)


def test_stata_labels_and_extended_missing_values():
    codes = pd.DataFrame({"dose": np.int8([2, 1, 77, 2])})

    def dose(labels):
        raw = stata(codes, value_labels={"dose": labels})
        return read(raw.replace(bytes([2, 1, 77, 2]), bytes([2, 1, 102, 2])))["dose"]  # .a

    found = dose({1: "low", 2: "high", 3: "unused", 102: "refused"})
    assert (list(found.cat.categories), list(found.cat.codes)) == (["low", "high"], [1, 0, -1, 1])
    assert list(dose({1: "x", 2: "x"}).cat.categories) == ["x (1)", "x (2)"]
    with pytest.warns(UserWarning, match="2 = unknown"):
        np.testing.assert_array_equal(dose({2: "unknown"}), [2, 1, np.nan, 2])


def test_old_stata_in_another_code_page():
    raw = stata(pd.DataFrame({"arm": ["да".encode("cp1251").decode("latin-1")]}), version=114)
    assert read(raw, encoding="cp1251")["arm"].tolist() == ["да"]


def test_parquet_keeps_types_and_long_identifiers():
    frame = TRIAL.assign(arm=pd.Categorical(TRIAL.arm, ["é", "b", "a"])).iloc[[4, 0, 1]]
    assert_frame_equal(read(written(frame.to_parquet)), frame.reset_index(drop=True))
    table = pa.table({"id": [2**60, 2**60 + 1, None]})
    assert read(written(lambda file: pq.write_table(table, file)))["id"].nunique() == 2


@pytest.mark.parametrize("kind", ["xlsx", "dta", "parquet"])
def test_each_format_gives_the_same_model(kind, tmp_path):
    data = TRIAL.dropna().assign(exit=lambda d: d.entry + pd.to_timedelta(d.time, unit="D"))
    path = tmp_path / f"trial.{kind}"
    if kind == "xlsx":
        path.write_bytes(workbook(a=[["A title"], [], list(data), *data.to_numpy().tolist()]))
    else:
        path.write_bytes(stata(data) if kind == "dta" else written(data.to_parquet))
    options = {"init": [0.02, 0.3, -0.4], "max_iter": 0}
    found = coxph("Surv(exit - entry, status) ~ age + arm", read_table(path), **options)
    expected = coxph("Surv(time, status) ~ age + arm", data, **options)
    assert_frame_equal(found.baseline_hazard(), expected.baseline_hazard(), check_exact=True)
    assert found.score.to_dict() == expected.score.to_dict()
    np.testing.assert_array_equal(found.predict(), expected.predict())


def test_other_formats_are_named_and_text_is_left_alone():
    with pytest.raises(DataError, match="Feather"):
        read(b"ARROW1\0\0")
    with pytest.raises(DataError, match="The file is empty"):
        read(b"")
    for text in (b"PAR1,time\n1,2\n", "id,time\n1,2".encode("utf-16-le"), b"id,time\n1,2\n"):
        assert read(text)["time"].tolist() == [2]


@pytest.mark.parametrize(
    "kind", ["xlsx", "xls", "xpt", "sas7bdat", "packed.sas7bdat", "dta", "parquet"]
)
def test_damaged_files_give_our_error(kind):
    makers = {
        "xlsx": lambda: workbook(a=ROWS),
        "dta": lambda: stata(TRIAL.fillna({"arm": ""}), time_stamp=datetime.datetime(2020, 1, 1)),
        "parquet": lambda: written(TRIAL.to_parquet),
    }
    raw, rng, refused = makers.get(kind, lambda: sample(kind))(), random.Random(0), 0
    filled = [i for i, byte in enumerate(raw) if byte not in b"\0 "]
    for _ in range(40):
        damaged = bytearray(raw[: rng.choice(filled)] if rng.random() < 0.2 else raw)
        for place in rng.sample(filled, 3):
            damaged[place % len(damaged)] = rng.randrange(256)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                read(bytes(damaged))
        except DataError:
            refused += 1
    assert refused > 5
