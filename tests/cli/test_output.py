import csv
import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coxjax._cli import curves, fit, main, output, predict
from tests.cli.exact_csv import read_exactly

LUNG = "Surv(time, status) ~ age + sex + ph.ecog"
SEX = "Surv(time, status) ~ sex"
ACTIVE = ["=1+1", "+a", "-a", "@b", "=<b>$x$", '=a,"b"', "'c"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(capsys, *arguments):
    assert main([*arguments, "--csv"]) == 0
    return read_exactly(capsys.readouterr().out)


def test_a_fit_s_tables_keep_every_digit(capsys, lung_fit):
    expected = {
        "coefficients": lung_fit.summary(),
        "tests": lung_fit.tests,
        "terms": lung_fit.terms,
    }
    for name, frame in expected.items():
        got = table(capsys, "fit", "lung", LUNG, "--table", name)
        assert got.iloc[:, 0].tolist() == frame.index.tolist()
        np.testing.assert_array_equal(got[frame.columns], frame.astype(float))
    got = table(capsys, "fit", "lung", LUNG, "--table=baseline")
    np.testing.assert_array_equal(got["cumhaz"], lung_fit.baseline_hazard()["cumhaz"])


def test_the_tables_of_curves_hold_the_values_that_r_gives(capsys):
    assert table(capsys, "curves", "lung", SEX)["n_event"].sum() == 165
    at = table(capsys, "curves", "lung", SEX, "--times=365")
    assert at["survival"].tolist() == pytest.approx([0.3361, 0.5265], abs=1e-4)
    assert table(capsys, "curves", "lung", SEX, "--table=medians")["time"].tolist() == [270, 426]
    test = table(capsys, "curves", "lung", SEX, "--table=logrank")
    assert test["observed"].tolist() == [112, 53]
    assert test["statistic"][0] == pytest.approx(10.3267, abs=1e-4)


def test_the_name_of_the_output_sets_its_form(capsys, lung_fit):
    for name in ("a.csv", "a.JSON", "a.txt"):
        assert main(["fit", "lung", LUNG, "-o", name]) == 0
    assert capsys.readouterr() == ("", "coxjax: note: 1 row dropped for missing values.\n")
    assert Path("a.csv").read_text().startswith("name,coef,hazard_ratio,se,z,p,lower,upper\nage,")
    assert json.loads(Path("a.JSON").read_text())["n"] == 227
    assert Path("a.txt").read_text("utf-8") == f"{lung_fit}\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o data.csv", "is the data file"),
        ("--save link", "is the data file"),
        ("--save a.json -o ./a.json", "also the file of --save"),
        ("--save .", "is not a file"),
        ("--save absent/a", "does not exist"),
        ("-o a.xlsx", "cannot write a .xlsx"),
        ("-o a.csv --json", "does not match"),
        ("--no-curves", "Add --save"),
        ("--table tests", "Add --csv"),
        ("--csv --table test", "tests"),
        ("--csv --bootstrap 9", "go together"),
        ("--csv --table frailties --save a", "needs a frailty"),
        ("--separator ab", "one character"),
        ("--sheet a", "does not apply"),
    ],
)
def test_refusals_write_nothing(capsys, lung, flags, message):
    Path("data.csv").write_text(text := lung.to_csv(index=False))
    Path("link").symlink_to("data.csv")
    assert main(["fit", "data.csv", LUNG, *flags.split()]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err
    assert {path.name: path.read_text() for path in Path().iterdir()} == dict.fromkeys(
        ["data.csv", "link"], text
    )


def test_the_reader_s_flags_reach_it(capsys, lung, lung_fit):
    rows = lung.assign(age=lung["age"] / 8).to_csv(sep="\t", decimal=",", na_rep="é?", index=False)
    Path("a.txt").write_text(f"Lung cancer\n{rows}", "cp850")
    flags = "--separator tab --decimal , --encoding cp850 --header 2 --missing é? --missing x"
    got = table(capsys, "fit", "a.txt", LUNG, *flags.split())
    np.testing.assert_allclose(got["coef"], lung_fit.coef * [8, 1, 1], rtol=1e-7)


def test_csv_cells():
    texts = [*ACTIVE, " =a", "\t=a", "a\nb", "a;b", "<b>", "$1", "-1.5", "é", "-1+1"]
    frame = pd.DataFrame({"=h": texts, "x": -0.1, "gap": np.nan, "day": pd.Timestamp("2020-01-31")})
    header, *rows = csv.reader(io.StringIO("".join(output.csv_text(frame))))
    assert header == ["'=h", "x", "gap", "day"]
    assert [row[0].removeprefix("'") for row in rows] == texts
    assert [row[0] for row in rows if row[0][0] != "'"] == texts[-7:-1]
    assert {tuple(row[1:]) for row in rows} == {("-0.1", "", "2020-01-31")}


def test_no_table_holds_a_formula(capsys, lung):
    lung = lung.assign(**{"=g": np.resize(ACTIVE, 228), "@x": lung["age"]})
    lung.to_csv("a.csv", index=False)
    model = "a.csv", "Surv(time, status) ~ `@x` + `=g`"
    groups = "a.csv", "Surv(time, status) ~ `=g`"
    commands = [
        ["fit", *model, "--save=m"],
        ["fit", *model, "--table=terms"],
        ["fit", "a.csv", "Surv(time, status) ~ `@x` + strata(`=g`)", "--table=baseline"],
        *(["curves", *groups, f"--table={name}"] for name in curves._TABLES),
        ["predict", "m", "a.csv", "--keep", "=g"],
    ]
    for command in commands:
        assert main([*command, "--csv"]) == 0
        cells = [cell for row in csv.reader(io.StringIO(capsys.readouterr().out)) for cell in row]
        assert any("=g" in cell for cell in cells)
        assert not [cell for cell in cells if re.match(r"[=+@]|-(?![\d.e+-]+$)", cell)]


@pytest.mark.parametrize("command", [fit, predict, curves])
def test_help_has_examples_whose_options_exist(capsys, command):
    name = command.EXAMPLES[0].split()[0]
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    options, examples = capsys.readouterr().out.split("examples:")
    assert f"coxjax {name} " in examples
    assert all(word in options for word in shlex.split(examples) if word.startswith("--"))


def test_what_a_table_leaves_out_is_said_beside_it(capsys):
    assert main(["fit", "lung", f"{SEX} + I(2 * sex)", "--csv"]) == 0
    assert "not estimated: I(2 * sex)" in capsys.readouterr().err
    ecog = ["curves", "lung", "Surv(time, status) ~ ph.ecog"]
    assert main([*ecog, "--csv"]) == 0
    warning, note = capsys.readouterr().err.splitlines()
    assert warning.startswith("coxjax: warning: The expected number of events is under 1")
    assert note == "coxjax: note: 1 row dropped for missing values."
    assert main([*ecog, "--json"]) == 0
    assert "1 row dropped for missing values." in json.loads(capsys.readouterr().out)["notes"]


@pytest.mark.parametrize("flags", ["--cluster inst --cluster sex", "-o a.csv --output b.csv"])
def test_a_second_value_does_not_replace_the_first(capsys, flags):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "lung", LUNG, *flags.split()])
    assert "given twice" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--level=0.9", "--conf-type=log", "--estimator=nelson-aalen"])
def test_options_of_the_curves_are_refused_for_the_test_alone(capsys, flag):
    assert main(["curves", "lung", SEX, "--csv", "--table=logrank", flag]) == 2
    assert "does not change the log-rank test" in capsys.readouterr().err


@pytest.mark.parametrize("function", ["interaction", "addNA", "as.character", "ordered"])
def test_a_function_of_labels_does_not_merge_codes(capsys, tmp_path, function):
    rows = [f"{time},{code}" for time, code in enumerate(["1.1", "1.10", "01"] * 4, 1)]
    (tmp_path / "d.csv").write_text("\n".join(["time,code", *rows]))
    assert main(["fit", str(tmp_path / "d.csv"), f"Surv(time) ~ {function}(code)"]) == 2
    assert "'1.1' on line 2 and '1.10' on line 3" in capsys.readouterr().err
