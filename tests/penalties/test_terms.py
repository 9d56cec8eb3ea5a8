"""How ridge(), pspline() and frailty() are read from a formula."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import coxjax as cj
from coxjax._design import from_formula
from coxjax._formulas.penalised import Tuning

R = json.loads((Path(__file__).parents[1] / "reference" / "terms.json").read_text())
RNG = np.random.default_rng(6)
DATA = pd.DataFrame(
    {
        "time": RNG.exponential(size=40),
        "a": RNG.normal(50, 9, 40),
        "b": RNG.gamma(2, size=40),
        "g": np.arange(40) % 5 * 10,
        "ward": np.tile(["y", "x"], 20),
        "count": RNG.integers(0, 4, 40),
        "one": 1.1,
    }
)


def design(terms, data=DATA, **options):
    return from_formula(f"Surv(time) ~ {terms}", data, **options)


def columns(rows):
    return rows.x.rows(0, rows.x.shape[0])


@pytest.mark.parametrize("options", R["splines"])
def test_spline_basis_and_penalty_are_rs(options):
    data = {"time": np.arange(1.0, 10), "x": R["x"]}
    sample = design(f"pspline(x, {options}, Boundary.knots = c(1, 10))", data).sample
    assert_allclose(columns(sample), R["splines"][options]["basis"], atol=1e-10)
    assert_allclose(sample.quadratics[0].matrix, R["splines"][options]["penalty"])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_line_through_the_centres_is_free_and_goes_on_beyond_the_data(degree):
    found = design(f"pspline(a, degree = {degree})")
    (term,) = found.sample.quadratics
    line = term.centres - (2 * term.centres[0] - term.centres[1])
    x = np.array([-100, 40, 55, 300.0])
    recipe = pickle.loads(pickle.dumps(found.recipe))
    assert_allclose(np.diff(columns(recipe.encode({"a": x})) @ line), np.diff(x))
    assert_allclose(term.matrix @ line, 0, atol=1e-9)


def test_ridge_scales_by_the_variances_of_the_rows_used():
    data = DATA.assign(b=DATA.b.where(DATA.index > 3))
    sample = design("ward + ridge(a, log(b), one, theta = 2)", data, weights=DATA.b).sample
    (term,) = sample.quadratics
    assert sample.names == ("wardy", "ridge(a)", "ridge(log(b))", "ridge(one)")
    assert term.term == 1
    assert_allclose(term.matrix, np.diag([DATA.a[4:].var(), np.log(data.b).var(), 0]))


@pytest.mark.parametrize(
    "term",
    [
        "ridge(a, b, df = 1)",
        "pspline(a)",
        "ns(a, 4)",
        "bs(a, 5)",
        "rcs(a, 4)",
        "poly(a, 3)",
        "scale(a)",
    ],
)
def test_frequencies_count_as_repeated_rows(term):
    data = DATA.assign(count=DATA["count"].where(DATA.index != 7))
    counted = design(term, data, frequencies="count")
    repeated = design(term, data.loc[data.index.repeat(data["count"].fillna(0))])
    assert_allclose(*(columns(d.recipe.encode(DATA)) for d in (counted, repeated)), atol=1e-10)
    for ours, theirs in zip(counted.sample.quadratics, repeated.sample.quadratics, strict=True):
        assert_allclose(ours.matrix, theirs.matrix)


@pytest.mark.parametrize(
    ("term", "tuning"),
    [
        ("pspline(a)", Tuning("df", 4)),
        ("pspline(a, 3, eps = 0.01)", Tuning("df", 3)),
        ("pspline(a, df = 0, caic = T)", Tuning("caic")),
        ("ridge(a, b, method = 'aic')", Tuning("aic")),
        ("frailty(g)", Tuning("ml")),
        ("frailty.gamma(g, method = 'em')", Tuning("ml")),
        ("frailty(g, 'gauss')", Tuning("reml")),
        ("frailty.gaussian(g, method = 'ml')", Tuning("ml")),
        ("frailty(g, theta = 0, method = 'fixed')", Tuning("fixed", 0)),
    ],
)
def test_tuning(term, tuning):
    sample = design(term).sample
    assert [found.tuning for found in (*sample.quadratics, *sample.frailties)] == [tuning]


def test_frailties_keep_their_places_and_have_no_columns():
    terms = "a:b + frailty(g, sparse = TRUE) + strata(ward) + a + frailty.gaussian(strata(g, ward))"
    sample = design(terms).sample
    assert sample.names == ("a", "a:b")
    assert [
        (f.place, f.distribution, f.sparse, len(f.groups.labels)) for f in sample.frailties
    ] == [
        (0, "gamma", True, 5),
        (1, "gaussian", None, 10),
    ]


def test_new_rows_name_a_known_group_or_a_new_one():
    recipe = design("a + frailty(g)").recipe
    new = recipe.encode({"a": [1, 1, 1], "g": [20.0, 25, np.nan]})
    assert new.groups[0].tolist() == [2, -1, -1]
    assert new.complete.tolist() == [True, True, False]
    assert recipe.encode({"a": [1, 1], "g": ["new", "40"]}).groups[0].tolist() == [-1, 4]
    unnamed = recipe.encode({"a": [1]})
    assert unnamed.groups[0].tolist() == [-1]
    assert unnamed.complete.all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ward * pspline(a)", "interaction"),
        ("a:frailty(g)", "interaction"),
        ("I(ridge(a, theta = 1))", "on its own"),
        ("strata(frailty(g))", "on its own"),
        ("ridge(a, b)", "needs `theta`"),
        ("ridge(theta = 1)", "one or more columns"),
        ("ridge(a, b, 1)", "needs a column"),
        ("ridge(a, b, df = 2)", "below 2"),
        ("ridge(a, theta = -1)", "at least 0"),
        ("ridge(a, lambda = 1)", "takes only"),
        ("pspline(a, df = 3, theta = 0.5)", "not both"),
        ("pspline(a, theta = 1)", "straight line"),
        ("pspline(a, df = 1)", "above 1"),
        ("pspline(a, df = 8, nterm = 4)", "nterm"),
        ("pspline(g)", "only 5 different"),
        ("pspline(a, df = 3, method = 'aic')", "disagrees"),
        ("pspline(a, caic = TRUE)", "only with"),
        ("pspline(a, method = 'fixed')", "needs `theta`"),
        ("frailty(g, dist = 't')", "one of"),
        ("frailty(g, dist = 'ga')", "one of"),
        ("frailty(g, method = 'reml')", "one of"),
        ("frailty(g, df = 4)", "below 4"),
        ("frailty(g, sparse = 5)", "TRUE or FALSE"),
        ("frailty(g) + frailty(ward) + frailty(count)", "at most 2"),
    ],
)
def test_bad_options_are_refused(terms, message):
    with pytest.raises(cj.FormulaError, match=message):
        cj.coxph(f"Surv(time) ~ {terms}", DATA)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("pspline(one)", "two different"),
        ("pspline(a, Boundary.knots = c(0, 1))", "no values between"),
        ("ridge(a, ward, theta = 1)", "numbers are needed"),
        ("frailty(one)", "two groups"),
        ("frailty(g) + frailty.gaussian(-g)", "same groups"),
    ],
)
def test_unsuitable_data_is_refused(terms, message):
    with pytest.raises(cj.DataError, match=message):
        cj.coxph(f"Surv(time) ~ {terms}", DATA)


@pytest.mark.parametrize("function", [cj.survfit, cj.logrank])
@pytest.mark.parametrize("term", ["frailty(g)", "pspline(a)", "ridge(a, theta = 1)"])
def test_curves_and_tests_take_no_penalties(function, term):
    with pytest.raises(cj.FormulaError, match="without a model"):
        function(f"Surv(time) ~ ward + {term}", DATA)
