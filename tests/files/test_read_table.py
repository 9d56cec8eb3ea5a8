import contextlib
import gzip
import io
import random
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._cli.reading import read_data
from tests.knobs import set_limits


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cj.read_table(path, **options)

    return read


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["lung", "pbc", "cgd", "kidney"])
@pytest.mark.parametrize(
    "style",
    [{}, {"sep": ";", "decimal": ",", "na_rep": "."}, {"sep": "\t", "encoding": "utf-16"}],
)
def test_a_data_set_reads_as_pandas_reads_the_clean_file(tmp_path, name, style):
    data, path = cj.datasets.load(name), tmp_path / "data.csv"
    data = data.drop(columns="random", errors="ignore")  # dates, which pandas leaves as text
    # pandas' own float parser can be wrong in the last bit.
    floats = data.select_dtypes(float)
    expected = pd.read_csv(io.StringIO(data.to_csv(index=False))).assign(**floats)
    data.to_csv(path, **style)
    pd.testing.assert_frame_equal(
        cj.read_table(path), expected, check_dtype=False, check_exact=True
    )


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,234.5", "2,000"], {}, [1234.5, 2000]),
        (["1.234,5", "2.000"], {}, [1234.5, 2000]),
        (["1,234,567", "2,000"], {}, [1234567, 2000]),
        (["1\u00a0234,5", "2,000"], {}, [1234.5, 2]),
        (["1'234.5", "2.000"], {}, [1234.5, 2]),
        (["0,125", "2,000"], {}, [0.125, 2]),
        (["1.234", "5"], {"decimal": "."}, [1.234, 5]),
        (["1.234", "5"], {"decimal": ","}, [1234, 5]),
        (["1,234", "5"], {"decimal": "."}, [1234, 5]),
        (["1,234", "5"], {"decimal": ","}, [1.234, 5]),
        (["-99.0", "?", "1"], {"missing": [-99, "?"]}, [np.nan, np.nan, 1]),
        (["-9,90", "0,5"], {"missing": "-9,9"}, [np.nan, 0.5]),
        (["Unknown", "1"], {"missing": "unknown"}, [np.nan, 1]),
    ],
)
def test_numbers(read, cells, options, values):
    content = "id;x\n" + "".join(f"1;{cell}\n" for cell in cells)
    np.testing.assert_array_equal(read(content, **options)["x"], values)


@pytest.mark.parametrize(
    "cells", [["1.234", "5"], ["1,234", "5"], ["1,234", "0.5"], ["1.234", "0,5"]]
)
@pytest.mark.parametrize("separator", ";\t|")
def test_thousands_are_never_guessed(read, cells, separator):
    with pytest.raises(cj.DataError, match="on line 2, where the mark.*decimal="):
        read(f"id{separator}x\n" + "".join(f"1{separator}{cell}\n" for cell in cells))


def test_types(read):
    data = read(
        "n,x,ok,day,arm,id,code,\n"
        "1,0.5,TRUE,2020-01-31,inf,9007199254740993,007,late\n"
        "2,,false,,ant,9007199254740992,NA,\n",
        text="code",
    )
    expected = {
        "n": [1, 2],
        "x": [0.5, np.nan],
        "ok": pd.array([True, False], "boolean"),
        "day": pd.to_datetime(["2020-01-31", None]).astype(data["day"].dtype),
        "arm": ["inf", "ant"],
        "id": ["9007199254740993", "9007199254740992"],
        "code": ["007", "NA"],
        "column_8": ["late", np.nan],
    }
    pd.testing.assert_frame_equal(data, pd.DataFrame(expected))


def test_a_stray_word_is_refused_until_it_is_settled(read):
    content = "a,b,c\n1,2,7\n3,?,8\n5,6,9\n"
    with pytest.raises(cj.DataError, match=r"'\?' on line 3.*missing='\?'.*text=\['b'\]"):
        read(content)
    assert read(content, columns=["c", "a"]).to_numpy().tolist() == [[7, 1], [8, 3], [9, 5]]
    assert list(read(content, text="b")["b"]) == ["2", "?", "6"]


def test_several_stray_words_do_not_outvote_a_column_of_0_and_1(read):
    with pytest.raises(cj.DataError, match="'lost' on line 12"):
        read("a,b\n" + "1,0\n1,1\n" * 5 + "1,lost\n1,?\n1,refused\n")


def test_numbers_with_units_warn(read):
    with pytest.warns(UserWarning, match="'5 mg' on line 2"):
        read("a,b\n1,5 mg\n2,7 mg\n")


def test_dates_without_separators_warn(read):
    with pytest.warns(UserWarning, match="'day' is read as numbers, but 20200201"):
        read("id,day\n20200100,20200131\n20200101,20200201\n20200102,\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('"a,b"\n"1,2"\n"3,4"\n', "single field that holds ','"),
        ("a,b;;\n1,2;;\n3,4;;\n", "single field that holds ','"),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', "row name"),
        ("x,u,1.5\ny,v,2.5\n", "holds values, not column names"),
        ("2020-01-01,x\n2020-02-01,y\n", "holds values, not column names"),
        ("Trial,March\na,b\n1,2\n3,4\n", "header=2"),
    ],
)
def test_a_doubtful_layout_is_refused_with_its_cause(read, content, message):
    with pytest.raises(cj.DataError, match=message):
        read(content)


def test_an_unnamed_column_is_judged_by_all_its_rows(read):
    rows = "".join(f"{i},1,,,2\n" for i in range(300))
    assert list(read(",a,,,b\n" + rows)) == ["a", "b"]
    data = read(",a,,,b\n" + rows + "7,1,2.5,,2\n")
    assert data.iloc[-1].to_dict() == {"column_1": 7, "a": 1, "column_3": 2.5, "b": 2}


@pytest.mark.parametrize("mark", ["#", "# "])
def test_a_header_may_start_like_a_comment(read, mark):
    content = f"{mark}id,x\nu,unknown\nv,1\nw,2\n"
    assert list(read(content, missing="unknown")[f"{mark}id"]) == ["u", "v", "w"]
    with pytest.raises(cj.DataError, match="'unknown' on line 2"):
        read(content)


@pytest.mark.parametrize("note", ["Source: registry", "*censored", "Confidential", "As of 2024"])
@pytest.mark.parametrize("margin", ["", ","])
def test_a_padded_footnote_is_not_a_row(read, note, margin):
    content = "".join(f"{margin}{row}\n" for row in ("id,x,y", "p1,1,2", "p2,3,4", "p3,,"))
    assert list(read(content)["id"]) == ["p1", "p2", "p3"]
    with pytest.raises(cj.DataError, match="Line 5 .* footnote"):
        read(f"{content}{margin}{note},,\n")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_long_file_is_read_like_a_short_one(read, monkeypatch, end):
    set_limits(monkeypatch, text_block_bytes=2000, text_column_bytes=1, text_chunk_cells=1)
    rng = random.Random(0)
    numbers = [f"{rng.gauss(0, 99):.{rng.randrange(17)}{rng.choice('fffe')}}" for _ in range(3000)]
    words = rng.choices(["a", "né", " b c ", ""], k=3000)
    words[900], words[1500] = "x" * 40, "two,\nlines"
    rows = ["x,arm", *(f'{x},"{word}"' for x, word in zip(numbers, words, strict=True)), ""]
    rows[2000:2000] = [",", "# checked,"]
    data = read(end.join(rows))
    assert data["x"].to_numpy().tobytes() == np.array(list(map(float, numbers))).tobytes()
    assert list(data["arm"].fillna("")) == [" ".join(word.split()) for word in words]
    for row, message in {"x,arm": "2802 repeats", "1,a,b": "2802 has 3", "?,a": "2802,"}.items():
        with pytest.raises(cj.DataError, match=message):
            read(end.join([*rows[:2800], row, *rows[2800:]]))


def test_the_order_of_a_date_is_asked_for(read):
    content = "a,day\n1,01/02/2024\n2,03/04/2024\n"
    with pytest.warns(UserWarning, match="ambiguous.*date_order.*the column is text"):
        assert list(read(content)["day"]) == ["01/02/2024", "03/04/2024"]
    assert list(read(content, date_order="dmy")["day"].dt.month) == [2, 4]


def test_a_code_page_is_assumed_aloud(read):
    with pytest.warns(UserWarning, match="Windows-1252. If 'né€' is misspelt"):
        assert read("a,b\n1,né€\n".encode("cp1252"))["b"][0] == "né€"
    with warnings.catch_warnings(action="error"):
        assert read("a,b\n1,Łódź\n".encode("cp1250"), encoding="cp1250")["b"][0] == "Łódź"
        assert read("a,b\n1,Łódź\n".encode("cp1250"), columns="a")["a"][0] == 1


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a:b\n1:2\n", {"separator": ":"}, {"a": [1], "b": [2]}),
        ("x,y\n2020,2021\n1,2\n", {"header": 2}, {"2020": [1], "2021": [2]}),
        ("a\n1\n2\n", {}, {"a": [1, 2]}),
        ("a\nb c\nd e\n", {"columns": "a"}, {"a": ["b c", "d e"]}),
        ("a,b\nu,v\nw,x\n", {}, {"a": ["u", "w"], "b": ["v", "x"]}),
        ("a,,c\nu,v,w\nx,y,z\n", {}, {"a": ["u", "x"], "column_2": ["v", "y"], "c": ["w", "z"]}),
        ("a,b,c\n1,,\n2,,\n3,4,5\n", {"columns": "a"}, {"a": [1, 2, 3]}),
        ("a, u;b, v\n1,5;2,5\n", {}, {"a, u": [1.5], "b, v": [2.5]}),
        (zipped(one="a,b\n1,2\n"), {}, {"a": [1], "b": [2]}),
        (",a\n0,5\n1,6\n", {}, {"a": [5, 6]}),
        ("#id,a\nu,NA\nv,1\n", {"columns": "#id"}, {"#id": ["u", "v"]}),
        ("a,,c\nu,v,\nu,y,1\n", {"columns": "a"}, {"a": ["u", "u"]}),
        ("a,,c\nu,v,NA\nx,y,1\n", {"columns": "a"}, {"a": ["u", "x"]}),
        ('"a, kg"\n"1,5"\n', {"separator": ","}, {"a, kg": [1.5]}),
    ],
)
def test_layouts(read, content, options, expected):
    assert read(content, **options).to_dict("list") == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separator": ";;"}, "one character"),
        ({"decimal": "'"}, "decimal must be"),
        ({"encoding": "zlib"}, "text encoding"),
        ({"header": 0}, "from 1"),
        ({"header": 9}, "past the end"),
        ({"sheet": 1}, "does not apply to a text file"),
        ({"columns": "agee"}, "Did you mean `age`"),
        ({"text": [1]}, "list of texts"),
        ({"decimal": ","}, "not a number with the decimal mark"),
    ],
)
def test_an_option_is_honoured_or_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read("age,b\n1.5,2\n", **options)


def test_a_workbook_is_laid_out_like_text(read):
    frame = pd.DataFrame({"a": [1.234, 2.5], "b": ["u", "v"]})
    frame.to_excel(buffer := io.BytesIO(), index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(read(buffer.getvalue()), frame)


def test_a_point_in_a_workbooks_text_may_separate_thousands(read):
    pd.DataFrame({"a": ["2.912", "75"], "b": 1}).to_excel(buffer := io.BytesIO(), index=False)
    with pytest.warns(UserWarning, match="'2.912'.*thousands"):
        assert list(read(buffer.getvalue())["a"]) == [2.912, 75]


def test_limits(read, monkeypatch):
    content = b"a,b\n" + b"1,2\n" * 100_000
    with pytest.raises(cj.DataError, match="holds 'one', 'two'"):
        read(zipped(one="", two=""))
    with pytest.raises(cj.DataError, match="limit is 100,000"):
        read("a," * 100_001)
    set_limits(monkeypatch, text_memory=1e5)
    with pytest.raises(cj.DataError, match="does not fit in memory"):
        read(content)
    set_limits(monkeypatch, line_bytes=100)
    with pytest.raises(cj.DataError, match="line is longer"):
        read("a" * 300)
    set_limits(monkeypatch, always_unpacked=1000)
    with pytest.raises(cj.DataError, match="unpacks to more"):
        read(gzip.compress(content))
    set_limits(monkeypatch, file_bytes=1000)
    with pytest.raises(cj.DataError, match="larger than"):
        read(content)


SEED_TEXT = (
    'Trial,,,,\ntime,event,dose,arm,day\n5,1,0.5,né,2020-01-31\n8,0,,"b, c",2020-02-13\n'
    "13,1,-12.25,né,\n21,1,3,a,2021-12-01\n"
)
PIECES = [
    *',;\t| "\n\r.#-e0\0\x1a\ufeff\u00a0é²٣',
    *["NA", "inf", "1e999", "9" * 400, "1,234", "TRUE", "sep=;\n", "Total", "31/12/99", "time"],
]
WRAPPERS = [str.encode] * 5 + [
    lambda text: text.encode("utf-16"),
    lambda text: text.encode("cp1252", "replace"),
    lambda text: gzip.compress(text.encode(), mtime=0),
    lambda text: zipped(one=text),
]
OPTIONS = [{}] * 4 + [{"decimal": ","}, {"header": 2}, {"separator": " "}, {"encoding": "utf-16"}]


def damaged(rng):
    text = SEED_TEXT.replace(",", rng.choice(",,;\t"))
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 0, 1, 5, 60]) :]
    raw = bytearray(rng.choice(WRAPPERS)(text))
    if rng.random() < 0.3:
        raw[rng.randrange(len(raw))] = rng.randrange(256)
    return bytes(raw)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_files_give_a_frame_or_our_own_error(read, tmp_path):
    rng, outcomes = random.Random(0), set()
    for _ in range(600):
        try:
            outcomes.add(type(read(damaged(rng), **rng.choice(OPTIONS))))
        except cj.DataError:
            outcomes.add(cj.DataError)
        with contextlib.suppress(cj.DataError, cj.FormulaError):
            read_data(str(tmp_path / "data"), "Surv(time, event) ~ dose + strata(arm)")
    assert outcomes == {pd.DataFrame, cj.DataError}
