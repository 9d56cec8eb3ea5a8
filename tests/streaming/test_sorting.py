"""The external sort against NumPy's sort of everything at once."""

import tracemalloc
from dataclasses import fields

import numpy as np
import pytest

from coxjax._streaming import sorting
from coxjax._streaming.design import Chunk
from coxjax._streaming.external_sort import group_sums, sorted_records
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sorting import sorted_chunks, sorted_times
from tests.knobs import set_limits

# Bytes of a run, a batch and a page, and the runs merged at once.
SIZES = {"one-record": (1, 1, 1, 4), "tiny": (4000, 900, 500, 3), "small": (9000, 5000, 700, 256)}


def resize(monkeypatch, *sizes):
    names = ("run_bytes", "batch_bytes", "page_bytes", "fan_in")
    set_limits(monkeypatch, **dict(zip(names, sizes, strict=False)))


@pytest.fixture
def scratch(tmp_path):
    with Scratch(tmp_path) as folder:
        yield folder


def batches(columns, size):
    for begin in range(0, len(next(iter(columns.values()))), size):
        yield {name: values[begin : begin + size] for name, values in columns.items()}


def joined(chunks, name):
    return np.concatenate([getattr(chunk, name) for chunk in chunks])


class Design:
    """Rows in memory that are served as files would be. It notes whose covariates are read."""

    def __init__(self, *, start=False, strata=False, ordered=False, n=300, times=25):
        rng = np.random.default_rng(3)
        stop, stratum = rng.integers(times, size=n) - 5.0, rng.integers(4, size=n) * strata
        if ordered:
            order = np.lexsort([-stop, stratum])
            stop, stratum = stop[order], stratum[order]
        self.columns = {
            "x": np.asfortranarray(rng.normal(size=(n, 3))),
            "stop": stop,
            "event": rng.random(n) < 0.6,
            "weights": rng.random(n),
            "cluster": rng.integers(2**62, size=n),
            "row": 2 * np.arange(n),
        }
        if start:
            self.columns["start"] = stop - rng.integers(1, 9, n)
        if strata:
            self.columns["stratum"] = stratum
        self.n_rows, self.has_start, self.strata = n, start, range(4) if strata else None
        self.read = 0

    def chunks(self, *, x=True, rows=None, cluster=None):
        keep = slice(None) if rows is None else np.isin(self.columns["row"], rows)
        for batch in batches({name: v[keep] for name, v in self.columns.items()}, 37):
            self.read += x * len(batch["row"])
            batch["x"] = batch["x"][:, : 3 * x]
            yield Chunk(**{field.name: batch.get(field.name) for field in fields(Chunk)})

    def check(self, chunks):
        columns, n = self.columns, self.n_rows
        time = np.concatenate([columns["stop"], columns.get("start", [])])
        stratum = np.resize(columns.get("stratum", 0), len(time))
        order = np.lexsort([-time, stratum])
        assert all(len(chunk.time) for chunk in chunks)
        np.testing.assert_array_equal(joined(chunks, "time"), time[order])
        for name, values in columns.items():
            expected = values[order % n] & (order < n) if name == "event" else values[order % n]
            np.testing.assert_array_equal(joined(chunks, name), expected, strict=True)
        if self.has_start:
            np.testing.assert_array_equal(joined(chunks, "leaves"), order >= n)


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("kind", ["random", "ties", "equal", "rising", "falling", "extreme"])
def test_records_are_sorted_stably_and_leave_no_files(scratch, monkeypatch, sizes, kind):
    resize(monkeypatch, *SIZES[sizes])
    rng, n = np.random.default_rng(1), 40 if sizes == "one-record" else 901
    key = {
        "random": rng.normal(size=n),
        "ties": rng.integers(5, size=n),
        "equal": np.ones(n),
        "rising": np.arange(n),
        "falling": -np.arange(n),
        "extreme": rng.choice([0.0, -0.0, 5e-324, -1e308, 1.0, np.nextafter(1, 2)], n),
    }[kind]
    columns = {"key": key, "x": rng.normal(size=(n, 2)), "none": np.empty((n, 0))}
    result = list(sorted_records(batches(columns, 53), ["-key"], scratch))
    for name, values in columns.items():
        np.testing.assert_array_equal(
            np.concatenate([batch[name] for batch in result]),
            values[np.argsort(-key, kind="stable")],
        )
    assert not list(scratch.folder.iterdir())


def test_nothing_sorts_to_nothing(scratch):
    assert not list(sorted_records([], ["key"], scratch))
    assert not list(sorted_records([{"key": np.empty(0)}], ["key"], scratch))
    assert not list(group_sums([(np.empty(0, int), np.empty((0, 2)))], scratch))


def test_the_sort_holds_a_small_part_of_the_records(scratch, monkeypatch):
    resize(monkeypatch, 1 << 20, 1 << 16, 1 << 13)
    rng = np.random.default_rng(2)
    list(sorted_records([{"key": np.zeros(1)}], ["key"], scratch))  # imports Arrow
    source = ({"key": rng.random(500), "x": np.ones((500, 50))} for _ in range(100))
    tracemalloc.start()
    try:
        count = sum(len(batch["key"]) for batch in sorted_records(source, ["key"], scratch))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 50_000
    assert peak < 3 << 20  # of 20 MB


def test_a_run_that_is_cut_short_is_noticed(scratch, monkeypatch):
    resize(monkeypatch, *SIZES["small"])
    result = sorted_records([{"key": np.arange(2000.0)}], ["key"], scratch)
    next(result)
    for path in scratch.folder.iterdir():
        path.write_bytes(b"")
    with pytest.raises(OSError, match="cut short"):
        list(result)


@pytest.mark.parametrize("sizes", SIZES)
def test_group_sums(scratch, monkeypatch, sizes):
    resize(monkeypatch, *SIZES[sizes])
    rng, n = np.random.default_rng(4), 90 if sizes == "one-record" else 1500
    codes, values = rng.integers(n // 9, size=n), rng.normal(size=(n, 3))
    pairs = (tuple(b.values()) for b in batches({"k": codes + 2**60, "v": values}, 20))
    keys, sums = map(np.concatenate, zip(*group_sums(pairs, scratch), strict=True))
    np.testing.assert_array_equal(keys, np.unique(codes) + 2**60)
    expected = [values[codes == code].sum(0) for code in np.unique(codes)]
    np.testing.assert_allclose(sums, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("shares", [1, 3])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("strata", [False, True])
@pytest.mark.parametrize("start", [False, True])
def test_shares_join_to_make_the_stream(scratch, monkeypatch, start, strata, ordered, shares):
    resize(monkeypatch, *SIZES["small"])
    set_limits(monkeypatch, share_sample=200)
    design = Design(start=start, strata=strata, ordered=ordered)
    parts = [list(sorted_chunks(design, scratch, share=(k, shares))) for k in range(shares)]
    design.check([chunk for part in parts for chunk in part])
    lengths = [len(joined(part, "time")) for part in parts]
    assert max(lengths) < 2 * min(lengths)


def test_shares_may_be_empty(scratch):
    design = Design(times=1)
    parts = [list(sorted_chunks(design, scratch, share=(k, 3))) for k in range(3)]
    assert sum(map(bool, parts)) == 1
    design.check([chunk for part in parts for chunk in part])


@pytest.mark.parametrize("strata", [False, True])
def test_ordered_files_are_read_once_and_not_sorted(scratch, monkeypatch, strata):
    monkeypatch.delattr(sorting, "sorted_records")
    design = Design(strata=strata, ordered=True)
    design.check([c for k in range(2) for c in sorted_chunks(design, scratch, share=(k, 2))])
    assert design.read == design.n_rows


@pytest.mark.parametrize("position", [1, 37, 299])
@pytest.mark.parametrize(("name", "value"), [("stop", 99), ("stratum", 0)])
def test_one_row_out_of_place_is_found(scratch, position, name, value):
    design = Design(strata=True, ordered=True)
    design.columns["stratum"] += 1
    design.columns[name][position] = value
    design.check(list(sorted_chunks(design, scratch)))


def test_times_are_distinct_across_strata(scratch, monkeypatch):
    resize(monkeypatch, 1000, 100, 100)
    design = Design(start=True, strata=True)
    np.testing.assert_array_equal(
        np.concatenate(list(sorted_times(design, scratch))),
        np.union1d(design.columns["start"], design.columns["stop"])[::-1],
    )
