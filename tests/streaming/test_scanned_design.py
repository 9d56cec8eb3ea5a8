"""A design read from files in small chunks equals the design of the same rows in memory."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coxjax as cj
from coxjax._design import from_formula
from coxjax._formulas.calls import Values
from coxjax._streaming.design import scan_design
from tests.knobs import set_limits

N = 150
FUNCTIONS = {"cube": lambda x: x**3, "centred": lambda x: x - x.mean()}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    set_limits(monkeypatch, scan_rows=32, pending_examples=4)


def make_frame():
    rng = np.random.default_rng(1)
    row = np.arange(N)
    frame = pd.DataFrame(
        {
            "time": rng.integers(1, 30, N) + 0.5,
            "entry": rng.random(N),
            "status": np.where(row < 40, 1, rng.integers(1, 3, N)),
            "x": np.sort(rng.normal(size=N)),
            "z": np.where((row // 32 == 1) | (row % 11 == 0), np.nan, rng.normal(size=N)),
            "ph.k": pd.array(np.where(row % 13 == 0, None, row // 40), "Int64"),
            "g": np.where(row % 17 == 0, None, np.array(list("dcba"))[row // 40]),
            "rare": np.where(row == 33, "only", np.array(["u", "v"])[row % 2]),
            "arm": pd.Categorical(
                np.array(["lo", "hi", "mid"])[row // 50], ["no", "mid", "lo", "hi"]
            ),
            "flag": pd.array(np.where(row % 19 == 0, None, row % 3 == 0), "boolean"),
            "dose": np.where(row < 100, 1e5, row % 2 + 0.5),
            "w": np.where(row < 32, 0, rng.random(N)),
            "f": np.where(row == 70, np.nan, rng.integers(0, 4, N)),
            "wide": pd.array([None if i == 3 else i // 2 + 2**60 * (i > 99) for i in range(N)]),
            "u": (row // 3).astype(np.uint64) + np.uint64(2**63 - 20),
            "day": pd.to_datetime(row % 4, unit="D"),
        }
    )
    return frame


def write(frame, folder):
    paths = [folder / "a.parquet", folder / "b.parquet"]
    frame.iloc[:90].to_parquet(paths[0], row_group_size=64)
    frame.iloc[90:].to_parquet(paths[1])
    return cj.scan_parquet(paths)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    frame = make_frame()
    return frame, write(frame, tmp_path_factory.mktemp("design"))


def joined(chunks, name):
    parts = [getattr(chunk, name) for chunk in chunks]
    return None if parts[0] is None else np.concatenate(parts)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("1", {}),
        ("x + z + ph.k + offset(entry)", {"weights": "w", "cluster": "ph.k"}),
        ("g * x + arm + flag + rare + z", {"cluster": "g"}),
        ("factor(dose) + factor(ph.k) + strata(day)", {"cluster": "wide"}),
        ("I(factor(dose) %in% c(100000, 0.5))", {}),
        ("x:strata(arm) + strata(g, ph.k) + cluster(u)", {}),
        ("ns(x, 3) + z", {"frequencies": "f", "cluster": "z"}),
        ("bs(x, df=5, Boundary.knots=c(-1, 1)) + rcs(entry, 3)", {"cluster": "arm"}),
        ("poly(scale(x), 3) + cut(entry, 3) + z", {"frequencies": "f"}),
        ('relevel(g, "b") + as.numeric(relevel(arm, "hi")) + as.numeric(arm)', {}),
        ('factor(rare, labels=c("p", "q", "r")) + as.numeric(factor(rare)) + z', {}),
        ("ifelse(scale(x) > 0, z, 0) + is.na(g) + cube(x) + cluster(ph.k %/% 2)", {}),
        ("ridge(x, z, theta=1) + pspline(entry, df=3)", {"frequencies": "f"}),
    ],
)
def test_equals_the_design_in_memory(data, right, options):
    frame, scan = data
    formula = f"Surv(entry, time, status) ~ {right}"
    held = from_formula(formula, frame, functions=FUNCTIONS, **options)
    design = scan_design(formula, scan, functions=FUNCTIONS, **options)
    sample, chunks = held.sample, list(design.chunks())
    for name in ("names", "terms", "notes"):
        assert getattr(design.sample, name) == getattr(sample, name)
    assert (design.n_rows, design.sample.n_dropped) == (len(sample.stop), sample.n_dropped)
    repeats = np.ones(design.n_rows) if sample.frequencies is None else sample.frequencies
    assert (design.n, design.n_events) == (repeats.sum(), repeats[sample.event].sum())
    assert design.fractional_weights == ("weights" in options)
    np.testing.assert_array_equal(joined(chunks, "row"), sample.index)
    np.testing.assert_allclose(joined(chunks, "x"), sample.x.rows(0, N), rtol=0, atol=1e-12)
    for name in ("stop", "event", "start", "offset", "weights", "frequencies"):
        np.testing.assert_array_equal(joined(chunks, name), getattr(sample, name))
    if sample.strata is not None:
        assert list(design.strata) == list(sample.strata.labels)
        np.testing.assert_array_equal(joined(chunks, "stratum"), sample.strata.codes)
    if sample.cluster is not None:
        codes = np.unique(joined(chunks, "cluster"), return_inverse=True)[1]
        np.testing.assert_array_equal(codes, sample.cluster.codes)
    for own, theirs in zip(design.sample.quadratics, sample.quadratics, strict=True):
        np.testing.assert_allclose(own.matrix, theirs.matrix, rtol=1e-12)
    new = frame.loc[sample.index[::9]]
    coded = [recipe.encode(new).x.rows(0, N) for recipe in (design.recipe, held.recipe)]
    np.testing.assert_allclose(*coded, rtol=0, atol=1e-12)


def test_a_range_of_rows_without_covariates_and_with_other_clusters(data):
    frame, scan = data
    design = scan_design("Surv(time, status) ~ z", scan)
    chunks = list(design.chunks(x=False, rows=range(70, 101), cluster="rare"))
    wanted = frame.iloc[70:101].dropna(subset="z")
    np.testing.assert_array_equal(joined(chunks, "row"), wanted.index)
    np.testing.assert_array_equal(joined(chunks, "cluster"), wanted.rare == "v")
    assert joined(chunks, "x").shape == (len(wanted), 0)
    for column in ("g", "ph.k"):
        with pytest.raises(cj.DataError, match=r"is missing or infinite in rows? \d.*a\.parquet"):
            list(design.chunks(cluster=column))


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, ph.k) ~ x",
        "Surv(time, g) ~ x",
        "Surv(time, x > 99) ~ x",
        "Surv(time, status) ~ log(nothing)",
        "Surv(time, status) ~ ns(nothing, 2)",
        "Surv(time, status) ~ gamma(x)",
        "Surv(time, status) ~ day",
        "Surv(time, status) ~ wide",
        "Surv(time, status) ~ centred(x)",
        "Surv(time, status) ~ centred(as.numeric(arm))",
        "Surv(time, status) ~ poly(status, 2)",
        'Surv(time, status) ~ relevel(g, "e")',
        "Surv(1, 1) ~ 1",
        "Surv(time, status) ~ I(2)",
    ],
)
def test_errors_are_those_in_memory(data, formula):
    frame, scan = data
    with pytest.raises(ValueError, match=".") as held:
        from_formula(formula, frame, functions=FUNCTIONS)
    with pytest.raises(type(held.value)) as streamed:
        scan_design(formula, scan, functions=FUNCTIONS)
    assert str(streamed.value) == str(held.value)


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("x", np.inf, {}, "`x` is infinite in row 40"),
        ("x", np.nan, {"missing": "raise"}, "missing: `x` in row 40"),
        ("time", -1, {}, "`time` is negative in row 40"),
        ("w", -1, {"weights": "w"}, "`w` is -1.0 in row 40"),
    ],
)
def test_errors_name_the_file_and_its_row(tmp_path, column, value, options, message):
    frame = make_frame()
    frame.loc[130, column] = value
    with pytest.raises(cj.DataError, match=rf"{message}.*b\.parquet"):
        scan_design("Surv(time, status) ~ x", write(frame, tmp_path), **options)


@pytest.mark.parametrize("right", ["x", "ns(x, 2)"])
def test_no_rows_left(tmp_path, right):
    scan = write(make_frame().assign(w=0.0, z=np.nan), tmp_path)
    with pytest.raises(cj.DataError, match="`w` is 0 in every row"):
        scan_design(f"Surv(time, status) ~ {right}", scan, weights="w")
    with pytest.raises(cj.DataError, match="Every row has a missing value: `z`"):
        scan_design(f"Surv(time, status) ~ z + {right}", scan)


def test_too_many_levels_are_refused_without_holding_them_all(tmp_path, monkeypatch):
    set_limits(monkeypatch, scan_rows=12_000)
    pq.write_table(pa.table({"t": np.arange(30_000)}), tmp_path / "a.parquet")
    with pytest.raises(cj.DataError, match=r"the limit is 10,000.*counting stopped early"):
        scan_design("Surv(t) ~ factor(t)", cj.scan_parquet(tmp_path))


def test_what_needs_rows_in_memory_is_refused(data):
    for term in ("tt(x * t)", "frailty(g)"):
        with pytest.raises(cj.FormulaError, match="needs every row in memory"):
            scan_design(f"Surv(time, status) ~ {term}", data[1])
    with pytest.raises(ValueError, match="`weights` must be the name"):
        scan_design("Surv(time, status) ~ x", data[1], weights=np.ones(N))


def test_types_and_categories_are_joined_across_files(tmp_path):
    def part(x, g):
        return pa.table({"t": [1, 2], "x": x, "g": pa.array(g).dictionary_encode()})

    pq.write_table(part([1, 2], ["z", "m"]), tmp_path / "1.parquet")
    pq.write_table(part([None, None], ["q", "m"]), tmp_path / "2.parquet")
    pq.write_table(part([0.5, 4.0], ["a", "z"]).select([2, 0, 1]), tmp_path / "3.parquet")
    design = scan_design("Surv(t) ~ .", cj.scan_parquet(tmp_path))
    assert design.sample.names == ("x", "gm", "ga")
    expected = [[1, 0, 0], [2, 1, 0], [0.5, 0, 1], [4, 0, 0]]
    np.testing.assert_array_equal(joined(list(design.chunks()), "x"), expected)


def test_text_and_enums_written_by_polars(tmp_path):
    text = [None] * 40 + ["b", "a"] * 10 + ["c"] * 20
    ranked = pl.Series(text[::-1], dtype=pl.Enum(["unused", "c", "a", "b"]))
    frame = pl.DataFrame({"t": np.arange(80), "s": text, "r": ranked})
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=25)
    for formula in ("Surv(t) ~ s", "Surv(t) ~ r + as.numeric(r)"):
        design = scan_design(formula, cj.scan_parquet(tmp_path))
        held = from_formula(formula, frame).sample
        assert design.sample.names == held.names
        np.testing.assert_array_equal(joined(list(design.chunks()), "x"), held.x.rows(0, 80))


@pytest.mark.parametrize("repeated", [False, True])
def test_order_statistics_of_runs_are_exact(repeated):
    rng = np.random.default_rng(2)
    x = rng.normal(size=200) * 10.0 ** rng.integers(-300, 300, 200)
    x = rng.permutation(np.r_[x, x[:20], np.nextafter(x[:20], 0), 0.0, -0.0, 5e-324, -5e-324])
    counts = rng.integers(1, 4, len(x)) if repeated else np.ones(len(x), int)
    runs = [(x[i::3], counts[i::3] * 1.0 if repeated else None) for i in range(3)]
    expected = np.sort(np.repeat(x, counts))
    np.testing.assert_array_equal(Values(runs.copy).ranked(np.arange(len(expected))), expected)
