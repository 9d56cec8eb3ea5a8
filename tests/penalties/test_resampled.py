"""Replicates of penalised fits equal fits to the really repeated rows."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from coxjax._analyses.resampling import refitting
from coxjax._cli import main

KIDNEY = cj.datasets.load("kidney").assign(pair=lambda d: (d["id"] - 1) // 2)
LEFT = "Surv(time, status) ~ "


def drawn(units, seed=0):
    return np.random.default_rng(seed).multinomial(units, np.full(units, 1 / units), 2)


def repeated(data, count):
    rows = data.loc[data.index.repeat(count)]
    return rows.assign(copy=rows.groupby(level=0).cumcount().to_numpy())


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("sex + ridge(age, frail, df=1, scale=FALSE)", {}),
        ("age + sex", {"firth": True}),
        ("age + sex", {"penalty": lambda b: 3 * (b**2).sum()}),
    ],
)
def test_rows(terms, options):
    counts = drawn(len(KIDNEY))
    boot = cj.coxph(LEFT + terms, KIDNEY, **options).bootstrap(counts=counts)
    for i, count in enumerate(counts):
        refit = cj.coxph(LEFT + terms, repeated(KIDNEY, count), **options)
        assert_allclose(boot.coefs.iloc[i], refit.coef, atol=1e-6)
        assert_allclose(boot.thetas.iloc[i], refit.terms["theta"].dropna(), rtol=1e-4)


def test_a_spline_keeps_its_basis_and_a_count_replaces_the_frequency():
    formula, counts = LEFT + "sex + pspline(age, df=3)", drawn(len(KIDNEY)) + 1
    fit = cj.coxph(formula, KIDNEY, frequencies=1 + KIDNEY["id"] % 2)
    boot = fit.bootstrap(counts=[counts[0], counts[1], counts[0] * (KIDNEY["age"] < 60)])
    assert_allclose(boot.coefs.iloc[0], cj.coxph(formula, repeated(KIDNEY, counts[0])).coef, 1e-5)
    assert boot.converged.all()  # the penalty determines the basis beyond the replicate's rows


@pytest.mark.parametrize(
    ("terms", "cluster", "private"),
    [
        ("frailty(id)", "id", ["id"]),
        ("frailty(id, dist='gaussian') + frailty(disease, theta=0.3)", "id", ["id"]),
        ("frailty(id, theta=1) + strata(pair)", "pair", ["id", "pair"]),
    ],
)
def test_a_group_drawn_twice_is_two_groups(terms, cluster, private):
    formula, (codes, labels) = LEFT + "age + sex + " + terms, pd.factorize(KIDNEY[cluster])
    counts = drawn(len(labels))
    boot = cj.coxph(formula, KIDNEY).bootstrap(counts=counts, cluster=cluster)
    for i, count in enumerate(counts):
        rows = repeated(KIDNEY, count[codes])
        refit = cj.coxph(formula, rows.assign(**{k: rows[k] + 100 * rows["copy"] for k in private}))
        assert_allclose(boot.coefs.iloc[i], refit.coef, atol=1e-5)
        assert_allclose(boot.thetas.iloc[i], refit.terms["theta"].dropna(), atol=1e-4)


def test_rows_of_a_frailty_fit_are_drawn_with_a_warning():
    formula, counts = LEFT + "age + sex + frailty(id, theta=0.5)", drawn(len(KIDNEY))
    fit = cj.coxph(formula, KIDNEY)
    with pytest.warns(UserWarning, match="pass cluster='id'"):
        boot = fit.bootstrap(counts=counts)
    assert_allclose(boot.coefs.iloc[0], cj.coxph(formula, repeated(KIDNEY, counts[0])).coef, 1e-5)
    assert "split the groups" in str(boot)
    with pytest.raises(ValueError, match="no Bayesian bootstrap"):
        fit.bootstrap(kind="bayesian")


def test_the_jackknife_and_its_linear_approximation():
    formula = LEFT + "age + sex + frailty(id, dist='gaussian', theta=0.5)"
    without, part = cj.coxph(formula, KIDNEY[KIDNEY["id"] % 4 != 1]).coef, KIDNEY["id"] % 4
    assert_allclose(cj.coxph(formula, KIDNEY).jackknife(part).coefs.loc[1], without, atol=1e-6)
    # Among many copies of the data, one group is a small change, which is nearly linear.
    many = pd.concat([KIDNEY.assign(id=KIDNEY["id"] + 100 * k) for k in range(3)])
    fit = cj.coxph(formula, many, ties="breslow")
    fewer = cj.coxph(formula, many[many["id"] != 7], ties="breslow").coef
    linear = fit.jackknife("id", kind="infinitesimal").coefs.loc[7]
    assert_allclose(linear - fit.coef, fewer - fit.coef, rtol=0.1)


def test_a_replicate_without_events_fails():
    fit = cj.coxph(LEFT + "ridge(age, sex, theta=1)", KIDNEY)
    with pytest.warns(cj.ConvergenceWarning, match="1 of 3 replicates failed"):
        boot = fit.bootstrap(counts=[1 - KIDNEY["status"], *drawn(len(KIDNEY))])
    assert boot.thetas.iloc[:, 0].tolist() == pytest.approx([np.nan, 1, 1], nan_ok=True)


def test_the_cost_of_a_penalised_refit_is_measured(monkeypatch):
    monkeypatch.setattr(refitting, "_timed_refit", lambda population: 360.0)
    monkeypatch.setattr(refitting, "_TUNED_AT_MOST", (1000.0, 1000))
    with pytest.raises(ValueError, match=r"7\.6 hours"):
        cj.coxph(LEFT + "ridge(age, sex, theta=1)", KIDNEY).jackknife()


def test_the_command_line(capsys):
    formula = LEFT + "ridge(age, theta=2) + sex + frailty(id)"
    main(["fit", "kidney", formula, "--json"])
    found, fit = json.loads(capsys.readouterr().out), cj.coxph(formula, KIDNEY)
    assert_allclose(pd.DataFrame(found["terms"], dtype=float).T, fit.terms)
    assert found["frailties"]["id"]["21"] == pytest.approx(fit.frailties[21])
    main(["fit", "kidney", LEFT + "sex", "--firth"])
    assert capsys.readouterr().out == f"{cj.coxph(LEFT + 'sex', KIDNEY, firth=True)}\n"
