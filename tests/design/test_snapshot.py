"""Overwriting the input after a fit changes no answer, or else is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import coxjax as cj
from tests.knobs import set_limits

FORMULA = "Surv(t, e) ~ x + z"
CHANGED = "overwritten since the fit"


def columns(n=60):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    numbers = {"t": rng.exponential(size=n), "e": rng.random(n) < 0.7, "x": x, "z": z}
    return numbers | {"g": rng.integers(0, 9, n), "gaps": np.where(x > 1, np.nan, z)}


def overwrite(arrays):
    for values in arrays.values():
        values[:] = np.roll(values, 1)


def holding(kind, arrays):
    """A table that shares the arrays' memory."""
    if kind == "pandas":
        return pd.DataFrame(arrays, copy=False)
    if kind == "polars":
        return pytest.importorskip("polars").DataFrame(arrays)
    return pytest.importorskip("pyarrow").table(arrays) if kind == "arrow" else arrays


@pytest.fixture(params=[False, True], ids=["small", "large"])
def large(request, monkeypatch):
    if request.param:
        set_limits(monkeypatch, copied_values=0)
    return request.param


def check(large, ask, change):
    before = ask()
    change()
    if large:
        with pytest.raises(cj.DataError, match=CHANGED):
            ask()
    else:
        assert_array_equal(ask(), before)


@pytest.mark.parametrize("kind", ["dict", "pandas", "polars", "arrow"])
def test_a_column_named_after_the_fit(kind, large):
    arrays = columns()
    fit = cj.coxph(FORMULA, holding(kind, arrays))
    fit._model.source.table.column("gaps")  # NaN is not a change
    check(large, lambda: fit.residuals("score", by="g"), lambda: overwrite(arrays))


@pytest.mark.parametrize("dtype", ["int64", "Int64", "category", "string", object])
def test_cells_of_a_frame(dtype, large):
    frame = pd.DataFrame(columns()).astype({"g": dtype})
    fit = cj.coxph(FORMULA, frame)
    before = fit.residuals(by="g")
    frame.loc[:29, "g"] = frame["g"][0]
    try:  # pandas 3 writes to a copy
        assert_array_equal(fit.residuals(by="g"), before)
    except cj.DataError as error:
        assert large and f"`g` has been {CHANGED}" in str(error)


def test_unused_columns_of_any_type_are_kept(large):
    pa = pytest.importorskip("pyarrow")
    views = pd.arrays.ArrowExtensionArray(pa.array(["a", "b"] * 30, pa.string_view()))
    frame = pd.DataFrame(columns()).assign(views=views, swapped=(np.arange(60) % 2).astype(">f8"))
    fit = cj.coxph(FORMULA, frame)
    assert_array_equal(fit.residuals(by="views"), fit.residuals(by="swapped"))


def test_the_rows_of_a_path(large):
    arrays = columns()
    path = cj.coxnet(FORMULA, arrays, lambdas=[0.05])
    check(large, lambda: [*path.predict(at=0.05), *path.coef_at(0.01)], lambda: overwrite(arrays))


def test_what_names_no_column_never_reads_the_input(large):
    arrays = columns()
    fits = [cj.coxph(FORMULA, data, cluster="g") for data in (columns(), arrays)]
    overwrite(arrays)
    for ask in (
        str,
        lambda fit: fit.jackknife().se,
        lambda fit: fit.predict(),
        lambda fit: fit.residuals("partial"),
    ):
        assert_array_equal(*map(ask, fits))


@pytest.mark.parametrize("kind", ["dict", "pandas", "polars", "arrow", "matrix"])
@pytest.mark.parametrize("cells", [[7], [7, 8], [7, 4_999]])
def test_an_edit_to_a_few_cells_is_found(kind, cells, monkeypatch):
    set_limits(monkeypatch, copied_values=0, sampled_rows=1)
    arrays = columns(5_000)
    arrays["h"] = np.arange(5_000) % 3.0
    if kind == "matrix":
        matrix = np.column_stack(list(arrays.values()))
        arrays = dict(zip(arrays, matrix.T, strict=True))
    data = holding(kind, arrays)
    fit, path = cj.coxph(FORMULA, data), cj.coxnet(FORMULA, data, lambdas=[0.05])
    before = fit.residuals(by="g")
    for name in "hx":  # exchange two cells, or change one
        arrays[name][cells] = arrays[name][cells[::-1]] + (len(cells) == 1) + (cells[-1] == 4_999)
    assert_array_equal(fit.residuals(by="g"), before)
    for ask in (lambda: fit.residuals(by="h"), lambda: path.predict(at=0.05)):
        with pytest.raises(cj.DataError, match=CHANGED):
            ask()


@pytest.mark.parametrize("dtype", ["Int64", "category", "datetime64[s]", object])
def test_labels_of_any_type_in_a_subset(dtype, monkeypatch):
    set_limits(monkeypatch, copied_values=0, sampled_rows=1)
    frame = pd.DataFrame(columns()).astype({"g": dtype})
    fit = cj.coxph(FORMULA, frame, subset="x > -1")
    before = fit.residuals(by="g")
    frame["g"].array[:20] = frame["g"][0]  # behind the back of pandas
    try:
        assert_array_equal(fit.residuals(by="g"), before)
    except cj.DataError as error:
        assert CHANGED in str(error)
