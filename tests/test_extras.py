"""Without the optional packages, each feature that needs one names its extra."""

import importlib
import io
import re
import sys
import tomllib
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import coxjax as cj
from coxjax import _errors
from coxjax._cli import main

FORMULA = "Surv(time, status) ~ age + sex"
LUNG = cj.datasets.load("lung")


@pytest.fixture
def bare(monkeypatch, tmp_path):
    """Hide the optional packages, and forget our modules that import them when they load."""
    for name in [*sys.modules, *_errors._EXTRAS]:
        if name.partition(".")[0] in _errors._EXTRAS and not name.startswith("pyarrow"):
            monkeypatch.setitem(sys.modules, name, None)
    for name in (
        "coxjax.sklearn",
        "coxjax._reports.plots.log_axis",
        "coxjax._reports.plots.risk_table",
    ):
        parent, _, child = name.rpartition(".")
        monkeypatch.delitem(sys.modules, name, raising=False)
        monkeypatch.delattr(importlib.import_module(parent), child, raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_arrow(bare, monkeypatch):
    """Apart from `bare`, as pandas goes on using a pyarrow that it found when it was imported."""
    monkeypatch.setitem(sys.modules, "pyarrow", None)


def advice(extra):
    return f'pip install "coxjax[{extra}]"'


def path():
    return cj.coxnet(FORMULA, LUNG, lambdas=[0.1, 0.01], folds=2, seed=0)


def curves():
    return cj.survfit("Surv(time, status) ~ 1", LUNG)


STATES = {"time": [1, 2, 3, 4], "end": ["relapse", "censor", "death", "relapse"]}
EXPECTED = pd.DataFrame({"curve": "all", "time": [0.0, 900.0], "survival": [1, 0.9]})
PLOTS = {
    "effect": lambda fit: fit.plot_effect("age"),
    "forest": lambda fit: fit.plot_forest(),
    "survival": lambda fit: fit.plot_survival("sex"),
    "martingale": lambda fit: fit.plot_martingale("age"),
    "cox_snell": lambda fit: fit.plot_cox_snell(),
    "deviance": lambda fit: fit.plot_deviance(),
    "dfbeta": lambda fit: fit.plot_dfbeta("age"),
    "checks": lambda fit: fit.plot_checks(),
    "ph_test": lambda fit: fit.ph_test().plot("age"),
    "score_process": lambda fit: fit.score_process(seed=0).plot("age"),
    "curves": lambda _: curves().plot(),
    "log-log": lambda _: curves().plot(kind="log-log"),
    "expected": lambda _: cj.plot_expected(curves(), EXPECTED),
    "states": lambda _: cj.state_probabilities("Surv(time, end) ~ 1", STATES).plot(),
    "path": lambda _: path().plot(),
    "cv": lambda _: path().plot_cv(),
}


@pytest.mark.parametrize("plot", PLOTS)
def test_plots(plot, lung_fit, bare):
    with pytest.raises(ImportError, match=re.escape(advice("plot"))):
        PLOTS[plot](lung_fit)


def test_the_estimator(bare):
    with pytest.raises(ImportError, match=re.escape(advice("sklearn"))):
        importlib.import_module("coxjax.sklearn")


def workbook():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    return buffer.getvalue()


FILES = {
    "trial.xlsx": ("excel", workbook()),
    "trial.xls": ("excel", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600)),
    "trial.parquet": ("parquet", b"PAR1\x15" + bytes(20) + b"PAR1"),
}


@pytest.mark.parametrize("name", FILES)
def test_files(name, no_arrow, capsys):
    extra, content = FILES[name]
    Path(name).write_bytes(content)
    with pytest.raises(ImportError, match=re.escape(advice(extra))):
        cj.read_table(name)
    for command in ("fit", "curves"):
        assert main([command, name, "Surv(time, status) ~ sex"]) == 2
        assert advice(extra) in capsys.readouterr().err


def test_a_broken_package_is_not_called_absent(tmp_path, monkeypatch):
    (tmp_path / "xlrd.py").write_text("import a_library_that_it_lacks")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "xlrd", raising=False)
    with pytest.raises(ImportError, match=r"could not be imported.*a_library_that_it_lacks"):
        _errors.import_extra("xlrd")


def test_each_named_extra_installs_its_package():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    extras = project["project"]["optional-dependencies"]
    for package, (_, extra) in _errors._EXTRAS.items():
        wanted = {"sklearn": "scikit-learn"}.get(package, package)
        assert any(requirement.startswith(wanted) for requirement in extras[extra])
