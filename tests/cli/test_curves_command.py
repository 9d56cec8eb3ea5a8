import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import coxjax as cj
from coxjax._cli import main

SEX = "Surv(time, status) ~ sex"


def run(capsys, *arguments):
    status = main(["curves", *map(str, arguments)])
    return status, *capsys.readouterr()


def run_json(capsys, *arguments):
    status, out, err = run(capsys, *arguments, "--json")
    assert (status, err) == (0, "")
    return json.loads(out, parse_constant=pytest.fail)


def test_json_holds_the_values_that_r_gives(capsys):
    result = run_json(capsys, "lung", SEX, "--times", "365,730")
    assert [row["time"] for row in result["medians"]] == [270, 426]
    assert result["at"][0]["survival"] == pytest.approx(0.3361, abs=1e-4)
    assert result["logrank"]["statistic"] == pytest.approx(10.3267, abs=1e-4)
    assert result["logrank"]["table"]["sex=2"]["observed"] == 53


def test_the_printout_has_curves_times_and_test(capsys):
    status, out, _ = run(capsys, "lung", SEX, "--times=365", "--rho=1")
    assert status == 0
    assert all(part in out for part in ("426", "0.3361", "Chi-squared = 12.71"))
    assert "rank" not in run(capsys, "lung", "Surv(time, status) ~ 1")[1]


@pytest.mark.parametrize("option", ["weights", "frequencies", "cluster"])
def test_a_file_and_options_give_the_library_s_curves(capsys, tmp_path, option):
    lung = cj.datasets.load("lung").assign(w=lambda data: 1 + data["age"] % 7)
    lung.to_csv(tmp_path / "lung.csv", index=False)
    flags = "--estimator=nelson-aalen", "--conf-type=logit", "--level=0.9", f"--{option}=w"
    result = run_json(capsys, tmp_path / "lung.csv", SEX, *flags)
    options = {"estimator": "nelson-aalen", "conf_type": "logit", "level": 0.9, option: "w"}
    expected = cj.survfit(SEX, lung, **options).table
    assert pd.DataFrame(result["table"])["lower"].tolist() == pytest.approx(expected["lower"])
    if option == "frequencies":
        assert result["logrank"]["p"] == cj.logrank(SEX, lung, frequencies="w").p
    else:
        assert result["logrank"] is None and "independent" in result["logrank_omitted"]


def test_curves_stand_where_there_is_no_test(capsys):
    status, out, _ = run(capsys, "lung", "Surv(time, status == 3) ~ sex")
    assert status == 0 and "sex=2" in out and "no events" in out


@pytest.mark.parametrize(("name", "mark"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_a_plot_is_written(capsys, tmp_path, name, mark):
    assert run(capsys, "aml", "Surv(time, status) ~ x", "--plot", tmp_path / name)[0] == 0
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [mark]


def test_a_failed_write_leaves_the_old_plot(capsys, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", fail)
    (tmp_path / "a.svg").write_text("old")
    status, out, err = run(capsys, "aml", "Surv(time, status) ~ x", "--plot", tmp_path / "a.svg")
    assert (status, out) == (2, "") and "No space" in err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plot", "data.csv"], "is the data file"),
        (["--plot", "link.png"], "is the data file"),
        (["--plot", "a.doc"], "must end in"),
        (["--plot", "absent/a.png"], "does not exist"),
        (["--rho", "1", "--weights", "time"], "--rho"),
        (["--level", "95"], "between 0 and 1"),
        (["--id", "nobody"], "nobody"),
    ],
)
def test_refusals(capsys, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(text := "time,status,sex\n1,1,f\n2,0,m\n")
    Path("link.png").symlink_to("data.csv")
    status, out, err = run(capsys, "data.csv", SEX, *flags)
    assert (status, out) == (2, "") and message in err
    assert Path("data.csv").read_text() == text


def test_without_matplotlib_the_message_says_how_to_get_it(capsys, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run(capsys, "lung", SEX, "--plot", tmp_path / "a.png")
    assert status == 2 and "coxjax[plot]" in err


def test_the_number_at_risk_counts_entrants_and_says_if_it_is_weighted(capsys):
    arguments = "heart", "Surv(start, stop, event) ~ 1", "--times=0"
    assert run_json(capsys, *arguments)["at"][0]["n_risk"] == 103
    assert "weighted" not in run(capsys, *arguments)[1]
    assert "weighted at risk" in run(capsys, *arguments, "--weights=id")[1]
