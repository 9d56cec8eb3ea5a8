"""A missing covariate costs a row only the transitions that use it. Separate fits are the check."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

MGUS = cj.datasets.load("mgus2").head(600)
MGUS["state"] = np.select([MGUS["pstat"] == 1, MGUS["death"] == 1], ["pcm", "death"], "censor")
MGUS["band"] = pd.cut(MGUS["hgb"], [0, 12, 14, 30], labels=["low", "mid", "high"])
MGUS.loc[::7, "creat"] = np.nan


def cause(name, terms, data=MGUS, **options):
    return cj.coxph(f'Surv(ptime, state == "{name}") ~ {terms}', data, **options)


@pytest.mark.parametrize(
    "terms", [["creat"], ["ns(creat, 2)", "band"], ["log(creat)", "age:log(creat)"]]
)
def test_each_transition_is_its_own_fit(terms, tmp_path):
    right, rows = " + ".join(["age", *terms, "strata(sex)"]), "id > 5"
    only = dict.fromkeys(terms, "initial -> pcm")
    fit = cj.coxph_states(f"Surv(ptime, state) ~ {right}", MGUS, only=only, id="id", subset=rows)
    options = {"cluster": "id", "subset": rows}
    fits = cause("death", "age + strata(sex)", **options), cause("pcm", right, **options)
    assert_allclose(fit.coef, np.concatenate([own.coef for own in fits]), rtol=1e-6)
    assert_allclose(fit.se, np.concatenate([own.se for own in fits]), rtol=1e-6)
    assert fit.transitions["rows"].tolist() == [own.n for own in fits]
    assert fit.transitions["events"].tolist() == [own.n_events for own in fits]
    assert fit.n == 595 and f"initial -> pcm leaves out {595 - fits[1].n} rows" in str(fit)
    both = [own.ph_test("identity", by="coef").table["statistic"][:-1] for own in fits]
    got = fit.ph_test("identity", by="coef").table["statistic"][:-1]
    assert_allclose(got, np.concatenate(both), rtol=1e-5)

    new = MGUS.dropna().head(2)
    staying = np.prod([own.predict_survival(new, 100).to_numpy()[:, 0] for own in fits], axis=0)
    fit.save(tmp_path / "fit")
    for model in (fit, cj.load(tmp_path / "fit")):
        at = model.state_probabilities(new).at(100)
        assert_allclose(at["probability"][at["state"] == "initial"], staying, rtol=1e-6)


def test_a_row_with_no_transition_left_is_dropped_and_counted():
    formula, only = "Surv(ptime, state) ~ ns(age, 2) + creat", {"creat": "initial -> *"}
    fit, want = cj.coxph_states(formula, MGUS, only=only), cj.coxph_states(formula, MGUS)
    assert_allclose(fit.coef, want.coef)
    assert (fit.n, fit.n_dropped) == (want.n, want.n_dropped)
    with pytest.raises(cj.DataError, match="Values are missing: `creat`"):
        cj.coxph_states(formula, MGUS, only={"creat": "initial -> pcm"}, missing="raise")


def test_a_covariate_may_exist_only_in_a_later_state():
    ill = MGUS.query("pstat == 1 and futime > ptime")
    end = np.where(ill["death"] == 1, "death", "censor")
    later = ill.assign(start=ill["ptime"], ptime=ill["futime"], state=end, onset=ill["ptime"])
    data = pd.concat([MGUS.assign(start=0), later])
    formula, only = "Surv(start, ptime, state) ~ onset", {"onset": "pcm -> death"}
    fit = cj.coxph_states(formula, data, id="id", only=only, missing="raise")
    assert_allclose(fit.coef, cj.coxph('Surv(start, ptime, state == "death") ~ onset', later).coef)
    assert fit.n == len(data) and fit.transitions["rows"].tolist() == [600, 600, len(later)]


def test_a_transition_that_loses_all_its_events_is_named():
    data = MGUS.assign(creat=MGUS["creat"].where(MGUS["state"] != "pcm"))
    with pytest.warns(UserWarning, match="transition initial -> pcm lacks"):
        fit = cj.coxph_states("Surv(ptime, state) ~ creat", data, only={"creat": "* -> *"})
    assert fit.transitions.index.tolist() == ["initial -> death"]
