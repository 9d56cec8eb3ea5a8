import json
import os
import subprocess
import sys

import pytest

import coxjax as cj
from coxjax._cli import main

LUNG = "Surv(time, status) ~ age + sex + ph.ecog"
BLADDER = "Surv(start, stop, event) ~ rx + number + size"


def run_json(capsys, *arguments):
    assert main(["fit", *map(str, arguments), "--json"]) == 0
    out, err = capsys.readouterr()
    return json.loads(out, parse_constant=pytest.fail), err


def test_json_holds_the_values_that_r_gives(capsys):
    result, err = run_json(capsys, "lung", LUNG)
    assert (result["n"], result["n_events"], result["n_dropped"]) == (227, 164, 1)
    assert result["converged"] is True and result["infinite"] == [] and err == ""
    assert result["loglik"] == pytest.approx(-729.2301, abs=1e-4)
    sex = result["coefficients"]["sex"]
    assert list(sex) == ["coef", "hazard_ratio", "se", "z", "p", "lower", "upper"]
    assert (sex["coef"], sex["se"]) == pytest.approx((-0.552612, 0.167739), abs=1e-6)
    assert result["tests"]["likelihood_ratio"]["statistic"] == pytest.approx(30.5, abs=0.01)


@pytest.mark.parametrize("option", ["weights", "frequencies"])
def test_a_file_and_options_give_the_library_s_fit(capsys, tmp_path, option):
    lung = cj.datasets.load("lung").assign(w=lambda data: 1 + data["age"] % 3)
    lung.to_csv(tmp_path / "lung.csv", index=False)
    result, _ = run_json(capsys, tmp_path / "lung.csv", LUNG, "--ties=breslow", f"--{option}=w")
    fit = cj.coxph(LUNG, lung, ties="breslow", **{option: "w"})
    assert (result["loglik"], result["n"]) == (pytest.approx(fit.loglik, rel=1e-12), fit.n)


@pytest.mark.parametrize(
    ("flags", "robust", "se"),
    [
        (["--cluster", "id"], True, 0.265561),
        (["--cluster", "id", "--no-robust"], False, 0.199732),
        ([], False, 0.199732),
    ],
)
def test_the_variance_is_r_s(capsys, flags, robust, se):
    result, _ = run_json(capsys, "bladder2", BLADDER, *flags)
    assert result["robust"] is robust and "bootstrap" not in result
    assert result["coefficients"]["rx"]["se"] == pytest.approx(se, abs=1e-6)
    assert result["model_se"]["rx"] == pytest.approx(0.199732, abs=1e-6)


def test_robust_without_a_cluster(capsys):
    result, _ = run_json(capsys, "lung", LUNG, "--robust")
    assert result["coefficients"]["sex"]["se"] == pytest.approx(0.164748, abs=1e-6)


def test_a_file_s_clusters_may_mix_numbers_and_words(capsys, tmp_path):
    data = cj.datasets.load("bladder2")
    data["patient no"] = [f"{i}b" if i % 2 else str(i) for i in data["id"]]
    data.to_csv(tmp_path / "rows.csv", index=False)
    result, _ = run_json(capsys, tmp_path / "rows.csv", BLADDER, "--cluster", "patient no")
    assert result["coefficients"]["rx"]["se"] == pytest.approx(0.265561, abs=1e-6)


def test_the_bootstrap_is_the_library_s(capsys):
    arguments = ["bladder2", BLADDER, "--cluster=id", "--bootstrap=50", "--seed=0"]
    fit = cj.coxph(BLADDER, cj.datasets.load("bladder2"), cluster="id")
    resamples = fit.bootstrap(50, seed=0)
    result, _ = run_json(capsys, *arguments)
    rows = resamples.summary().to_dict("index")
    assert result["bootstrap"] == {"replicates": 50, "failed": 0, "seed": 0, "coefficients": rows}
    assert main(["fit", *arguments]) == 0
    assert capsys.readouterr().out == f"{fit}\n\n{resamples}\n"


def test_the_reported_seed_repeats_the_bootstrap(capsys):
    arguments = ["bladder2", BLADDER, "--cluster=id", "--bootstrap=50"]
    first, _ = run_json(capsys, *arguments)
    assert run_json(capsys, *arguments, "--seed", first["bootstrap"]["seed"])[0] == first


def test_a_redundant_column_is_null(capsys):
    result, _ = run_json(capsys, "lung", "Surv(time, status) ~ age + sex + I(2 * age)")
    assert set(list(result["coefficients"].values())[-1].values()) == {None}


def test_a_warning_is_a_plain_line_on_stderr(capsys):
    result, err = run_json(capsys, "lung", "Surv(time, status) ~ age + sex + status")
    assert result["infinite"] == ["status"]
    assert err.startswith("coxjax: warning: ") and ".py" not in err


def test_the_printout(capsys):
    assert main(["fit", "lung", LUNG]) == 0
    assert capsys.readouterr().out == f"{cj.coxph(LUNG, cj.datasets.load('lung'))}\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nowhere.csv", LUNG], "no file or bundled data set 'nowhere.csv'"),
        ([".", LUNG], "holds no Parquet files"),
        (["lung", "Surv(time, status) ~ height"], "height"),
        (["lung", LUNG, "--ties", "exact"], "exact"),
        (["lung", LUNG, "--weights", "wt.loss"], "wt.loss"),
        (["lung", LUNG, "--cluster", "ward"], "ward"),
        (["lung", LUNG, "--seed", "1"], "--bootstrap"),
        (["lung", LUNG, "--bootstrap", "0"], "at least 2"),
        (["lung", LUNG, "--bootstrap", "9", "--seed", "-1"], "seed"),
        (["pbc", "Surv(time, status) ~ age"], "status"),
    ],
)
def test_bad_input_exits_2(capsys, arguments, cause):
    assert main(["fit", *arguments]) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("coxjax: error: ") and cause in err


def test_an_error_names_the_file_s_line(capsys, tmp_path):
    (tmp_path / "rows.csv").write_text("a,b,event,x\n0,2,1,1\n\n3,1,1,0\n0,4,0,1\n")
    assert main(["fit", str(tmp_path / "rows.csv"), "Surv(a, b, event) ~ x"]) == 2
    err = capsys.readouterr().err
    assert "row 4" in err and "the file's lines" in err


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"coxjax {cj.__version__}\n"


def test_an_interrupt_is_quiet(capsys, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(cj, "coxph", interrupt)
    assert main(["fit", "lung", LUNG]) == 130
    assert capsys.readouterr() == ("", "")


def test_the_module_runs_and_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "coxjax", "fit", "lung", LUNG]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert done.returncode == 141 and b"Error" not in done.stderr
