import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from coxjax import DataError, read_table
from coxjax._cli.reading import read_data

FORMULA = "Surv(time, event) ~ dose + arm"
CLEAN = "time,event,dose,arm\n5,1,0.5,né\n8,0,,b c\n13,1,-12.25,né\n"


@pytest.fixture
def read(tmp_path):
    def read(content, formula=FORMULA, *others):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(str(path), formula, *others)

    return read


SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "big-endian": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "title": "My trial\n" + CLEAN,
    "padded title": "My trial,,,\n,,,\n" + CLEAN,
    "title with commas": "Trial of A, B, C, D\n" + CLEAN.replace(",", ";"),
    "comments": "# Made, by, us, today\n# n: 3\n" + CLEAN + "# end\n",
    "padded comments": CLEAN.replace("\n8", "\n# checked,,,\n8") + "# end,,,\n",
    "details": "Exported,2024,,\n" + CLEAN,
    "group names": "Outcome,,Treatment,\n" + CLEAN,
    "spaces": CLEAN.replace(",,", ",NA,").replace("b c", '"b c"').replace(",", "  "),
    "spaces round quotes": CLEAN.replace("b c", ' "b c" '),
    "separator ends the rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "separator ends the header": CLEAN.replace("\n", ",\n", 1),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("-12.25", '"-12,25"'),
    "wide digits": CLEAN.replace("13", "１３"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "padding": CLEAN.replace(",", " , "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "row names": "".join(f'"{i or ""}",{row}\n' for i, row in enumerate(CLEAN.splitlines())),
    "spaces in levels": CLEAN.replace("né", "né\u00a0", 1).replace("b c", "b  c"),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "booleans": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",false,"),
    **{f"missing {mark}": CLEAN.replace(",,", f",{mark},") for mark in ("NA", "#N/A", ".", "nan")},
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
@pytest.mark.parametrize("with_formula", [True, False])
def test_other_spellings_give_the_same_values(read, tmp_path, content, with_formula):
    data = read(content)
    if not with_formula:
        data = read_table(tmp_path / "data.csv")
    assert list(data) == ["time", "event", "dose", "arm"]
    np.testing.assert_array_equal(
        data[["time", "event", "dose"]].astype(float),
        [[5, 1, 0.5], [8, 0, np.nan], [13, 1, -12.25]],
    )
    assert list(data["arm"]) == ["né", "b c", "né"]


REFUSED = {
    "Line 4 is not UTF-8": CLEAN.encode()[:-3] + b"\xe9\n",
    "Line 4 holds a NUL": CLEAN.replace("13", "1\x003"),
    "damaged, cut short": gzip.compress(CLEAN.encode())[:-9],
    "above the header": "1,1,2,a\n" + CLEAN,
    "joins the rows down to line 4": CLEAN.replace("né", '"'),
    "spreadsheet error '#REF!'": CLEAN.replace("b c", "#REF!"),
    "'10²' on line 2": CLEAN.replace("0.5", "10²"),
    "Line 6 holds the totals or averages of 'dose'": "arm,time,event,dose\n"
    + "a,1,1,1\nb,2,0,2\na,3,1,4\nb,4,1,6\nMean,,,3.25\n",
    "is empty": "\n",
    "no rows": CLEAN.splitlines()[0],
    "holds values, not column names": CLEAN.split("\n", 1)[1],
    "none of the columns.*Did you mean `ARM`": CLEAN.upper(),
    "more than one column 'dose'": "time,event,dose,arm,dose\n1,1,2,a,3\n",
    "Line 3 has 3 fields": CLEAN.replace(",,", ","),
    "Line 2 has 5 fields": CLEAN.replace("0.5", "0,5"),
    "Line 5 repeats the header": CLEAN + CLEAN,
    "Line 6 holds the totals": CLEAN + "4,1,1,b c\n30,3,,\n",
    "line 3 has a stray or unclosed": CLEAN.replace("b c", '"b c'),
    "'unknown' on line 3, which is not a number": CLEAN.replace(",,", ",unknown,"),
    "'<0.5' on line 2": CLEAN.replace("0.5", "<0.5"),
    "'1_0' on line 2": CLEAN.replace("0.5", "1_0"),
    "'0,5' on line 2.*different decimal marks": CLEAN.replace("0.5", '"0,5"'),
    "'0.5%' on line 2": CLEAN.replace("0.5", "0.5%").replace("25", "25%"),
    "'0.5 mg' on line 2": CLEAN.replace("0.5", "0.5 mg").replace("25", "25 mg"),
    "'maybe' on line 3, which is not TRUE": CLEAN.replace(",1,", ",TRUE,").replace(
        ",0,", ",maybe,"
    ),
    "separate thousands": CLEAN.replace(",", ";").replace(".", ",").replace("13", "1.300"),
    "could be a decimal mark": CLEAN.replace("13", '"1,300"'),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_doubtful_file_is_refused_with_its_cause(read, message):
    with pytest.raises(DataError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize("odd", ["unknown", "2 g"])
@pytest.mark.parametrize("form", ["{} mg", "USD {}"])
def test_an_odd_cell_does_not_make_a_factor_of_amounts(read, form, odd):
    rows = [f"1,1,{dose},a\n" for dose in (odd, *map(form.format, range(20)))]
    with pytest.raises(DataError, match="not plain numbers"):
        read("time,event,dose,arm\n" + "".join(rows))
    assert read("time,event,dose,arm\n" + "".join(rows[:4]))["dose"].nunique() == 4


def test_numbers_survive_to_the_last_bit(read):
    values = np.random.default_rng(0).lognormal(0, 30, (60_000, 2))
    data = read(pd.DataFrame(values, columns=["time", "event"]).to_csv(), "Surv(time, event) ~ 1")
    np.testing.assert_array_equal(data, values)
    assert list(data.index[[0, -1]]) == [2, 60_001]


@pytest.mark.parametrize("terms", ["arm", ". - dose"])
def test_a_fault_in_an_unused_column_is_harmless(read, terms):
    data = read(CLEAN.replace(",,", ",unknown,"), f"Surv(time, event) ~ {terms}")
    assert list(data["arm"]) == ["né", "b c", "né"]


@pytest.mark.parametrize("terms", [".", "log(dose)", "strata(dose) + dose", "I(time - dose)"])
def test_a_fault_is_found_however_the_column_is_used(read, terms):
    with pytest.raises(DataError, match="'unknown'"):
        read(CLEAN.replace(",,", ",unknown,"), f"Surv(time, event) ~ {terms}")


def test_a_column_named_by_an_option_is_read(read):
    assert read(CLEAN, "Surv(time, event) ~ arm", "dose")["dose"].iloc[0] == 0.5


@pytest.mark.parametrize("terms", ["factor(dose)", "strata(arm, dose)", 'I(dose == "2b")'])
def test_labels_may_mix_numbers_and_words(read, terms):
    data = read(CLEAN.replace(",,", ",2b,"), f"Surv(time, event) ~ {terms}")
    assert list(data["dose"]) == ["0.5", "2b", "-12.25"]


@pytest.mark.parametrize("ids", [("1.1", "1.10"), ("9007199254740992", "9007199254740993")])
def test_labels_are_not_merged_by_reading_them_as_numbers(read, ids):
    with pytest.raises(DataError, match="equal as floating-point numbers"):
        read(f"time,event,id\n1,1,{ids[0]}\n2,1,{ids[1]}\n", "Surv(time, event) ~ strata(id)")


def test_a_level_that_is_read_as_missing_warns(read):
    with pytest.warns(UserWarning, match="read as missing"):
        read(CLEAN.replace("b c", "N/A"))


def test_a_file_comes_before_a_bundled_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lung").write_text(CLEAN, "utf-8")
    (tmp_path / "aml").mkdir()
    assert len(read_data("lung", FORMULA)) == 3
    assert len(read_data("aml", FORMULA)) == 23
