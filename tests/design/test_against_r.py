"""Names, order and values of the design columns are those of R's coxph()."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coxjax._design import from_formula

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "design.json").read_text())
DATA, NEW = pd.DataFrame(REFERENCE["data"]), pd.DataFrame(REFERENCE["new"])


def digest(matrix):
    n = matrix.shape[0]
    x = np.vstack([matrix.rows(lo, lo + 23) for lo in range(0, n, 23)])
    assert x.shape == matrix.shape
    return np.sin(np.arange(1, n + 1)) @ x


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["right"])
def test_design_matrix(case):
    design = from_formula("Surv(time, status) ~ " + case["right"], DATA)
    sample = design.sample
    assert list(sample.names) == case["names"]
    assert (len(sample.strata.labels) if sample.strata else 0) == case["strata"]
    np.testing.assert_allclose(digest(sample.x), case["fitted"], rtol=1e-9, atol=1e-10)
    np.testing.assert_array_equal(digest(design.recipe.encode(DATA).x), digest(sample.x))
    if case["new"] is not None:
        new = design.recipe.encode(NEW).x
        np.testing.assert_allclose(digest(new), case["new"], rtol=1e-9, atol=1e-10)


def test_rcs_is_the_truncated_power_formula():
    x = np.linspace(0, 30, 200) ** 1.5
    k = np.quantile(x, [0.05, 0.275, 0.5, 0.725, 0.95])
    cube = [np.maximum(x - knot, 0) ** 3 for knot in k]
    expected = [x] + [
        (cube[j] - (cube[3] * (k[4] - k[j]) - cube[4] * (k[3] - k[j])) / (k[4] - k[3]))
        / (k[4] - k[0]) ** 2
        for j in range(3)
    ]
    for term in ("rcs(x)", "rcs(x, 5)", f"rcs(x, c({', '.join(map(str, k))}))"):
        sample = from_formula(f"Surv(t) ~ {term}", {"t": x, "x": x}).sample
        np.testing.assert_allclose(sample.x.rows(0, 200).T, expected, atol=1e-10)


def test_cut_into_equal_intervals_keeps_the_fitted_breaks():
    design = from_formula("Surv(t) ~ cut(x, 2)", {"t": [1, 2, 3, 4], "x": [0, 4, 6, 10]})
    assert design.sample.names == ("cut(x, 2)(5,10]",)
    assert design.recipe.encode({"x": [6, 7]}).x.rows(0, 2).tolist() == [[1], [1]]


def test_terms_own_their_columns():
    terms = from_formula("Surv(time, status) ~ a * x + strata(k)", DATA).sample.terms
    assert [(t.label, t.columns, t.variables) for t in terms] == [
        ("a", range(2), {"a"}),
        ("x", range(2, 3), {"x"}),
        ("a:x", range(3, 5), {"a", "x"}),
    ]
