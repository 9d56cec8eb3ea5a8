"""Made-up rows in the layouts of cBioPortal, the GDC and TCGA, and those habits in other files."""

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._cli import main
from coxjax._cli.reading import read_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = pd.DataFrame(
    {
        "months": [1.125, 2, 3, 4, 5, 6, np.nan, 8],
        "status": ["Dead", "Dead", "Alive", "Dead", np.nan, "Alive", "Dead", "Dead"],
        "marker": [1, 0, 1, np.nan, 0, 0, 1, 1],
    }
)
ODD = {
    "age": ["61", "70", ">89", "55", "48", "66", "72", "59"],
    "site": ["05", "22", "NC", "05", "33", "L9", "22", "05"],
    "histology": ["8070/3", "8140/3"] * 4,
    "edition": ["6th", "7th"] * 4,
    "form_date": ["3/21/14", "1/2/13"] * 4,
    "note": ["N/A", "left, upper"] * 4,
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_text(content)
        return cj.read_table(tmp_path / "data", **options)

    return read


def download(layout):
    key, gap = {
        "cbioportal": ("PATIENT_ID", "[Not Available]"),
        "biotab": ("barcode", "[Not Applicable]"),
        "gdc": ("case_submitter_id", "'--"),
        "old gdc": ("submitter_id", "--"),
    }[layout]
    ids = {key: [f"TCGA-66-{2781 + i}" for i in range(8)], "case_id": "c", "project_id": "p"}
    frame = pd.DataFrame(ids | dict(CLEAN) | ODD)
    header, *rows = frame.to_csv(sep="\t", na_rep=gap, index=False).splitlines()
    above, below = [], []
    if layout == "cbioportal":
        words = ("Title", '"Yes", or no; see notes', "STRING", "1")
        above = ["#" + "\t".join([word] * frame.shape[1]) for word in words]
        above[0] = "#" + header
    if layout == "biotab":
        below = [header.replace("marker", "other"), "\t".join(["CDE_ID:1"] * 11 + ["CDE_ID:"])]
    return "\n".join([*above, header, *below, *rows, ""])


@pytest.mark.parametrize("layout", ["cbioportal", "biotab", "gdc", "old gdc"])
def test_a_download_gives_the_clean_table(read, tmp_path, layout):
    content = download(layout)
    line = 5 if layout == "cbioportal" else 1
    for options in ({}, {"columns": list(CLEAN)}, {"header": line}):
        pd.testing.assert_frame_equal(read(content, **options)[list(CLEAN)], CLEAN)
    data = read(content)
    assert list(data["age"]) == ODD["age"] and list(data["form_date"]) == ODD["form_date"]
    with pytest.raises(cj.DataError, match=">89"):
        cj.coxph("Surv(months) ~ age", data)
    used = read_data(str(tmp_path / "data"), 'Surv(months, status == "Dead") ~ marker')
    assert used[list(CLEAN)].isna().sum().tolist() == [1, 1, 1]


def test_cases_that_the_gdc_repeats_are_pointed_out(read):
    content = "case_submitter_id\tdays\ttreatment_type\nA\t5\tRadiation\nA\t5\tDrug\n"
    with pytest.warns(UserWarning, match=r"drop_duplicates\('case_submitter_id'\)"):
        assert len(read(content)) == 2


def test_placeholders_are_missing_among_numbers_and_dates_but_levels_among_words(read):
    data = read("x,day,snp\n1,--,AG\n[Not Available],2020-01-31,--\n--,'--,'--\n")
    assert data.isna().sum().tolist() == [2, 2, 1]
    assert (data["x"][0], data["day"][1].day, data["snp"][1]) == (1, 31, "--")


def test_two_dashes_can_be_named_on_the_command_line(tmp_path, capsys):
    (path := tmp_path / "data").write_text("t,arm\n1,a\n2,b\n3,a\n4,b\n5,--\n")
    assert main(["fit", str(path), "Surv(t) ~ arm", "--json", "--no-cache", "--missing=--"]) == 0
    assert '"n":4' in "".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(("cell", "cause"), [("01/02/2024", "ambiguous"), ("3/21/14", "century")])
def test_unsettled_dates_stay_text_and_cannot_be_used_as_dates(read, tmp_path, cell, cause):
    with pytest.warns(UserWarning, match=cause):
        data = read(f"start,end\n2010-01-01,{cell}\n2010-01-02,{cell}\n")
    assert list(data["end"]) == [cell] * 2
    with pytest.raises(cj.DataError, match="order of day and month"):
        cj.coxph("Surv(end - start) ~ 1", data)
    with pytest.raises(cj.DataError, match=cause):
        read_data(str(tmp_path / "data"), "Surv(end - start) ~ 1")


def test_other_columns_prove_the_order_of_day_and_month(read):
    late = "a;b\n" + "02.03.2020;01.01.2020\n" * 300 + "02.03.2020;13.01.2020\n"
    assert read(late)["a"][0] == pd.Timestamp("2020-03-02")
    assert read("a,b\n2/3/2020,1/13/2020\n", columns="a")["a"][0] == pd.Timestamp("2020-02-03")
    for others in ("13/1/2020,1/13/2020", "13.1.2020,13.1.2020"):
        with pytest.warns(UserWarning, match="'a' has dates such as '2/3/2020'"):
            read(f"a,b,c\n2/3/2020,{others}\n")


@pytest.mark.parametrize("form", ["{n}-{letters}", "TCGA-66-{n}", "01-{n}", "0{n}B", "SUB-01-{n}"])
def test_identifiers_do_not_warn(read, form):
    ids = [form.format(n=2781 + i, letters=chr(65 + i) * 5) for i in range(20)]
    assert list(read("id,x\n" + "".join(f"{own},1\n" for own in ids))["id"]) == ids


def test_aligned_numbers_need_a_header(read):
    rows = "    1   15may90     5\n    2   16may90    13\n"
    with pytest.raises(cj.DataError, match="Add a header"):
        read(rows)
    assert list(read("   id       day  time\n" + rows, text="day")["time"]) == [5, 13]
