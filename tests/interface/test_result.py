"""A fit cannot be altered, and prints what a reader needs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coxjax as cj

MEMBERS = ["coef", "se", "cov", "model_cov", "score", "information", "tests"]
METHODS = ["summary", "confint", "predict"]


@pytest.mark.parametrize("name", MEMBERS + METHODS)
def test_what_is_handed_out_is_a_float64_copy(lung_fit, name):
    def get():
        return getattr(lung_fit, name)() if name in METHODS else getattr(lung_fit, name)

    handed, before = get(), get().copy(deep=True)
    assert handed.to_numpy().dtype == np.float64
    handed.iloc[0] = 99.0
    handed.index.name = "changed"
    assert get().equals(before)
    assert get().index.name is None


@pytest.mark.parametrize("name", ["coef", "n", "anything"])
def test_attributes_cannot_be_set(lung_fit, name):
    with pytest.raises(AttributeError):
        setattr(lung_fit, name, 0)


def test_changing_the_input_afterwards_changes_nothing(lung):
    x, init = lung[["age", "sex"]].to_numpy(float, copy=True), np.array([0.01, 0.0])
    time, event = lung["time"].to_numpy(float, copy=True), np.array(lung["status"] == 2)
    fit, twin = (cj.coxph_arrays(x, time, event, init=init) for _ in range(2))
    text, lp = repr(twin), twin.predict()
    x[:], init[:], time[:], event[:] = 0, 5, 1, False
    assert repr(fit) == text
    assert fit.predict().equals(lp)


def test_printout(lung):
    formula = "Surv(time, status) ~ age + ph.ecog + strata(sex)"
    fit = cj.coxph(formula, lung, ties="breslow")
    text = str(fit)
    for part in (formula, "n = 227, events = 164", "1 row dropped", "Strata: 2", "Breslow"):
        assert part in text
        assert part in fit._repr_html_()
    lines = {line.split()[0]: line.split() for line in text.splitlines() if line}
    shown = ["coef", "hazard_ratio", "lower", "upper", "se", "z", "p"]
    for name, row in fit.summary()[shown].iterrows():
        assert [float(cell) for cell in lines[name][1:]] == pytest.approx(list(row), rel=5e-3)
    for label, (_, row) in zip(["Likelihood", "Wald", "Score"], fit.tests.iterrows(), strict=True):
        assert [float(cell) for cell in lines[label][-3:]] == pytest.approx(list(row), rel=5e-3)


@pytest.mark.parametrize(
    ("terms", "options", "expected"),
    [
        ("1", {}, "No covariates"),
        ("age + I(2 * age)", {}, "Not estimated: I(2"),
        ("sex + strata(sex)", {}, "Not estimated: sex"),
        ("age", {"max_iter": 0}, "Not fitted"),
        ("age", {"init": [0.01]}, "Test of coef = init"),
        ("age", {"frequencies": "sex"}, "n = 318"),
        ("age", {"weights": "sex"}, "weighted"),
        ("I(age / 1e9)", {}, "1.872e+07"),
        ("I(age * 1e9)", {}, "1.872e-11"),
    ],
)
def test_printout_states(lung, terms, options, expected):
    fit = cj.coxph(f"Surv(time, status) ~ {terms}", lung, **options)
    assert expected in repr(fit)
    assert expected in fit._repr_html_()


def test_names_stay_text(lung):
    names = ["<script>a</script>", "red\x1b[31m\n"]
    fit = cj.coxph_arrays(lung[["age", "sex"]], lung["time"], lung["status"], names=names)
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()
    assert r"red\x1b[31m\n" in repr(fit)
    assert fit.coef.index.equals(pd.Index(names))


def test_import_leaves_slow_packages_for_later():
    program = (
        "import sys, jax, pandas; before = set(sys.modules); import coxjax;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    root = Path(__file__).parents[2]
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=root).split()
    assert "coxjax" in loaded
    assert not {"scipy", "tqdm", "optax", "matplotlib", "sklearn", "openpyxl"} & set(loaded)
