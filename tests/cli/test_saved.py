import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coxjax as cj
from coxjax._cli import main
from tests.cli.exact_csv import read_exactly

FORMULA = "Surv(time, status) ~ age + factor(stage) + strata(sex)"
STAGES = ["01", "1", "2a"]
NEW = pd.DataFrame(
    {"id": ["007", "8", "9"], "age": [50, np.nan, 70], "stage": ["01", "1", "1"], "sex": [1, 2, 2]}
).assign(time=[100.0, 200, 300], status=[1, 2, 2])


@pytest.fixture(scope="module")
def fit():
    return cj.coxph(FORMULA, cj.datasets.load("lung").assign(stage=np.resize(STAGES, 228)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, fit):
    monkeypatch.chdir(tmp_path)
    fit.save("m")
    NEW.to_csv("new.csv", index=False)


def table(capsys, command):
    assert main([*command.split(), "--csv"]) == 0
    return read_exactly(capsys.readouterr().out, dtype={"id": str, "curve": str})


def test_a_saved_fit_predicts_what_r_does(capsys):
    assert main(["fit", "lung", "Surv(time, status) ~ age + sex", "--save", "lung.coxjax"]) == 0
    assert "age" in capsys.readouterr().out
    got = table(capsys, "predict lung.coxjax lung")
    assert list(got) == ["row", "lp", "risk"] and len(got) == 228
    assert got["lp"][0] == pytest.approx(74 * 0.017045332 - 0.513218517, abs=1e-7)


def test_predictions_are_the_library_s_and_labels_stay_as_written(capsys, fit):
    flags = "--kind lp --kind expected --times 200,365.5 --given time --keep id"
    got = table(capsys, f"predict m new.csv {flags}")
    assert list(got) == ["line", "id", "lp", "expected", "survival_200", "survival_365.5"]
    assert got["id"].tolist() == ["007", "8", "9"] and got["line"].tolist() == [2, 3, 4]
    for kind in ("lp", "expected"):
        np.testing.assert_array_equal(got[kind], fit.predict(NEW, kind))
    survival = fit.predict_survival(NEW, [200, 365.5], given="time")
    np.testing.assert_array_equal(got.iloc[:, -2:], survival)


def test_one_row_needs_only_the_covariates(capsys, fit):
    Path("one.csv").write_text("stage,age\n01,50\n")
    assert main(["predict", "m", "one.csv", "--kind=risk", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["predictions"]
    assert row == {"line": 2, "risk": pytest.approx(np.exp(50 * fit.coef["age"]))}


def test_curves_from_a_model(capsys, fit):
    got = table(capsys, "curves m new.csv --label id --times 365 --level 0.9 --estimator breslow")
    expected = fit.survfit(NEW, level=0.9, estimator="breslow").at(365)
    assert got["curve"].tolist() == ["007", "8", "9"]
    np.testing.assert_array_equal(got.iloc[:, 1:], expected.iloc[:, 1:])
    assert main(["curves", "m", "new.csv", "--plot", "a.svg"]) == 0
    assert "Cox model" in capsys.readouterr().out and "<svg" in Path("a.svg").read_text()


def test_a_model_without_covariates_needs_no_rows(capsys, lung):
    null = cj.coxph("Surv(time, status) ~ strata(sex)", lung)
    null.save("null")
    np.testing.assert_array_equal(table(capsys, "curves null")["se"], null.survfit().table["se"])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict m new.csv -o m", "is the model file"),
        ("predict m new.csv -o new.csv", "is the data file"),
        ("predict m new.csv --keep idd", "'id'"),
        ("predict m lung", "stage"),
        ("predict m new.csv --given 3", "--times"),
        ("predict m new.csv --at best", "elastic-net"),
        ("predict new.csv m", "new.csv"),
        ("predict absent new.csv", "absent"),
        ("fit m Surv(time,status)~age", "is a saved model"),
        ("curves m", "Give DATA"),
        ("curves lung sex", "give a formula"),
        ("curves m new.csv --weights age", "not for a saved model"),
        ("curves m new.csv --label sex", "different value"),
        ("curves m new.csv --csv --table logrank", "no log-rank test"),
        ("curves lung Surv(time,status)~1 --given 3", "from a saved model"),
    ],
)
def test_refusals(capsys, command, message):
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err.replace("`", "'")


def test_a_model_saved_without_curves_gives_only_risks(capsys):
    assert main(["fit", "lung", "Surv(time, status) ~ age", "--save=bare", "--no-curves"]) == 0
    assert main(["predict", "bare", "new.csv"]) == 0
    assert main(["predict", "bare", "new.csv", "--times=9"]) == 2
    assert "curves" in capsys.readouterr().err


def test_a_fine_gray_model_gives_incidence(capsys, lung):
    lung["state"] = np.where(lung["status"] == 1, "censor", np.resize(["a", "b"], 228))
    fit = cj.finegray("Surv(time, state) ~ age", lung, cause="a")
    fit.save("m")
    got = table(capsys, "predict m new.csv --times 200")["incidence_200"]
    np.testing.assert_allclose(got, fit.cumulative_incidence(NEW, 200)["incidence"])
    assert main(["curves", "m", "new.csv", "--csv"]) == 0
    assert "1 - cumulative incidence" in capsys.readouterr().err


def test_an_elastic_net_path_needs_a_lambda(capsys, lung):
    path = cj.coxnet("Surv(time, status) ~ age + sex", lung, lambdas=[0.1, 0.01])
    path.save("m")
    got = table(capsys, "predict m new.csv --at 0.01")["lp"]
    np.testing.assert_array_equal(got, path.predict(NEW, at=0.01))
    assert main(["predict", "m", "new.csv"]) == 2
    assert "--at" in capsys.readouterr().err


def test_a_kept_column_does_not_replace_the_line_numbers(capsys):
    NEW.assign(line=[7, 8, 9]).to_csv("new.csv", index=False)
    got = table(capsys, "predict m new.csv --keep line")
    assert got["line_"].tolist() == [2, 3, 4] and got["line"].tolist() == [7, 8, 9]


def test_a_frailty_s_absent_column_is_pointed_out(capsys, lung):
    cj.coxph("Surv(time, status) ~ age + frailty(inst, theta = 1)", lung).save("m")
    assert main(["predict", "m", "new.csv"]) == 0
    assert "no column `inst`" in capsys.readouterr().err
    assert main(["predict", "m", "lung"]) == 0
    assert "no column" not in capsys.readouterr().err
