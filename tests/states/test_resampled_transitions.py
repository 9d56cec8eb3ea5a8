"""A replicate of a multi-state fit is the fit to the drawn subjects, with all their transitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj

N = 60
FIRST = "Surv(stop, state) ~ x"
PATHS = "Surv(start, stop, state) ~ x"


@pytest.fixture(scope="module")
def paths():
    """Illness and death. The later rows come first, so that stacking reorders them."""
    rng = np.random.default_rng(3)
    first = pd.DataFrame(
        {
            "id": np.arange(N),
            "x": rng.normal(size=N),
            "start": 0.0,
            "stop": rng.integers(1, 12, N),
            "state": rng.choice(["censor", "ill", "dead"], N, p=[0.2, 0.5, 0.3]),
            "copies": rng.integers(1, 4, N),
        }
    )
    ill = first[first["state"] == "ill"]
    later = ill.assign(start=ill["stop"], stop=ill["stop"] + rng.integers(1, 9, len(ill)))
    return pd.concat([later.assign(state="dead"), first], ignore_index=True)


@pytest.mark.parametrize("extra", ["", " + ridge(id, theta = 2, scale = FALSE)", " + tt(x * t)"])
@pytest.mark.parametrize("frequencies", [None, "copies"])
def test_a_row_is_drawn_with_all_its_transitions(paths, extra, frequencies):
    rows = paths.tail(N).assign(x=lambda d: d["x"].mask(d["id"] == 0))
    fit = cj.coxph_states(FIRST + extra, rows, frequencies=frequencies)
    counts = np.random.default_rng(1).poisson(1, (2, N - 1))
    drawn = fit.bootstrap(counts=counts)
    for found, count in zip(drawn.coefs.to_numpy(), counts, strict=True):
        again = rows.iloc[np.repeat(np.arange(1, N), count)]
        assert_allclose(found, cj.coxph_states(FIRST + extra, again).coef, atol=1e-6)


def test_the_jackknife_leaves_out_subjects(paths):
    fit = cj.coxph_states(PATHS, paths, id="id")
    without = cj.coxph_states(PATHS, paths[paths["id"] != 7], id="id")
    assert_allclose(fit.jackknife().coefs.loc[7], without.coef, atol=1e-6)
    assert_allclose(fit.jackknife(kind="infinitesimal").cov, fit.cov, atol=1e-10)


def test_the_influence_of_a_row_adds_its_transitions(paths):
    rows = paths.tail(N)
    fit = cj.coxph_states(FIRST, rows, frequencies="copies")
    robust = cj.coxph_states(FIRST, rows.loc[rows.index.repeat(rows["copies"])], robust=True)
    assert_allclose(fit.jackknife(kind="infinitesimal").cov, robust.cov, atol=1e-10)


def test_copies_of_a_subject_are_not_drawn_as_one(paths):
    fit = cj.coxph_states(PATHS, paths, id="id", frequencies="copies", robust=False)
    for resample in (fit.bootstrap, fit.jackknife):
        with pytest.raises(ValueError, match="copies of a subject"):
            resample()


@pytest.mark.parametrize("ties", ["exact", "discrete"])
def test_fine_gray_names_the_rules_that_it_takes(paths, ties):
    with pytest.raises(ValueError, match=r"available here.*'efron' or 'breslow'"):
        cj.finegray(FIRST, paths.tail(N), cause="ill", ties=ties)


def test_a_frailty_follows_the_terms_of_all_transitions_and_is_drawn_whole(paths):
    rows, formula = paths.tail(N).assign(g=np.arange(N) % 6), FIRST + " + frailty(g, theta = 0.5)"
    fit = cj.coxph_states(formula, rows)
    assert list(fit.terms.index[:-1]) == list(fit.coef.index)
    again = pd.concat([rows[rows["g"] != 1], rows[rows["g"] == 0].assign(g=6)])
    drawn = fit.bootstrap(counts=[[2, 0, 1, 1, 1, 1], [1] * 6], cluster="g")
    assert_allclose(drawn.coefs.iloc[0], cj.coxph_states(formula, again).coef, atol=1e-6)
