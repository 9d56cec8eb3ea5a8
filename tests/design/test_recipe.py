"""New rows are coded as the fitted ones were."""

import pickle

import numpy as np
import pandas as pd
import pytest

from coxjax import DataError, FormulaError
from coxjax._design import from_arrays, from_formula


@pytest.fixture
def recipe(frame):
    formula = "Surv(time, status) ~ age + arm + offset(log(age)) + strata(site) + cluster(dose)"
    return from_formula(formula, frame.assign(status=frame.status + 1)).recipe


def test_incomplete_rows_are_nan(recipe):
    new = recipe.encode(pd.DataFrame({"age": [1, 2, None], "arm": ["c", None, "a"]}, [7, 3, 5]))
    np.testing.assert_array_equal(new.x.rows(0, 3), [[1, 0, 1], [np.nan] * 3, [np.nan] * 3])
    np.testing.assert_array_equal(new.offset, [0, np.nan, np.nan])
    assert (new.complete.tolist(), list(new.index)) == ([True, False, False], [7, 3, 5])
    assert not recipe.encode({"age": [1], "arm": [None]}).complete.any()
    assert recipe.encode({"age": [], "arm": []}).x.rows(0, 0).shape == (0, 3)


def test_strata_and_response_on_request(recipe):
    rows = {"age": [1, 1], "arm": ["a", "a"], "site": [2.0, None], "time": [3, 4], "status": [1, 1]}
    assert recipe.encode(rows, strata=True).strata.tolist() == [1, -1]
    new = recipe.encode(rows, response=True)
    assert (new.stop.tolist(), new.event.tolist()) == ([3, 4], [False, False])
    with pytest.raises(DataError, match="never saw"):
        recipe.encode(rows | {"site": [1, 3]}, strata=True)
    with pytest.raises(DataError, match="2 as an event"):
        recipe.encode(rows | {"status": [0, 1]}, response=True)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"age": [1], "arm": ["z"]}, "`arm` is 'z' in row 0"),
        ({"age": [np.inf], "arm": ["a"]}, "infinite"),
        ({"age": [-1], "arm": ["a"]}, "undefined"),
        ({"age": ["1"], "arm": ["a"]}, "now holds text"),
        ({"age": [1], "arm": [1]}, "now holds numbers"),
    ],
)
def test_refused(recipe, rows, message):
    with pytest.raises(DataError, match=message):
        recipe.encode(rows)


def test_numeric_categories_may_come_as_numbers(frame):
    data = frame.assign(site=pd.Categorical(frame.site, [2, 1]))
    recipe = from_formula("Surv(time, status) ~ site + as.numeric(site)", data).recipe
    assert recipe.encode({"site": [1.0, 2.0]}).x.rows(0, 2).tolist() == [[1, 2], [0, 1]]


def test_array_fits(frame):
    x = frame[["age", "site"]]
    named = from_arrays(x, frame.time, frame.status).recipe
    for new in (frame[["site", "arm", "age"]], x.to_numpy(), {"x": x}, x.to_dict("list")):
        np.testing.assert_array_equal(named.encode(new).x.rows(0, 6), x)
    for row in ([50, 2], x.iloc[0, ::-1]):
        assert named.encode(row).x.rows(0, 1).tolist() == [[50, 2]]
    with pytest.raises(FormulaError, match="no column `site`"):
        named.encode(frame[["age", "dose"]])
    with pytest.raises(DataError, match="3 columns"):
        named.encode(np.ones((2, 3)))

    full = from_arrays(
        x.to_numpy(), frame.time, frame.status, offset=x.age, strata=frame.arm
    ).recipe
    new = full.encode({"x": x, "offset": x.site, "strata": frame.arm}, strata=True)
    assert (new.offset.tolist(), new.strata.tolist()) == (x.site.tolist(), [1, 0, 2, 0, 1, 2])
    with pytest.raises(DataError, match="offset"):
        full.encode(x)


def test_a_design_survives_pickling(frame):
    design = from_formula("Surv(time, status) ~ ns(age, 2) + arm", frame)
    copy = pickle.loads(pickle.dumps(design))
    np.testing.assert_array_equal(
        copy.recipe.encode(frame).x.rows(0, 6), design.sample.x.rows(0, 6)
    )
    assert list(copy.source.groups("site", "by").labels) == [1, 2]
