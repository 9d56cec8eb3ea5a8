"""A stream cut anywhere among the members of a team, here threads, against the fit in memory."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import coxjax as cj
from coxjax import _engine
from coxjax._streaming.backend import Processes
from coxjax._streaming.design import scan_design
from coxjax._streaming.passes import robust_variance
from coxjax._streaming.scratch import Scratch
from coxjax._streaming.sorting import tied_chunks
from coxjax._streaming.team import Team
from tests.devices.process_cases import table
from tests.knobs import set_limits

pytest.importorskip("pyarrow")


class Member(Team):
    def __init__(self, rank, board, barrier):
        self.rank, self.size, self.board, self.barrier = rank, len(board), board, barrier
        self.sent = 0

    def collect(self, value):
        self.sent += sum(map(np.size, jax.tree.leaves(value)))
        self.board[self.rank] = value
        self.barrier.wait()
        values = list(self.board)
        self.barrier.wait()
        return values


def together(size, work):
    board, barrier = [None] * size, threading.Barrier(size, timeout=120)
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(lambda rank: work(Member(rank, board, barrier)), range(size)))


@pytest.fixture
def shared(tmp_path, monkeypatch):
    """Runs `work(likelihood, design, scratch)` in each member, with the stream cut at `cuts`."""
    set_limits(monkeypatch, block_rows=23)
    table().to_parquet(tmp_path / "rows.parquet", index=False)

    def run(formula, cuts, work, ties="efron", **columns):
        design = scan_design(formula, cj.scan_parquet(tmp_path / "rows.parquet"), **columns)
        with Scratch(str(tmp_path)) as scratch:
            chunks = list(tied_chunks(design, scratch))
            names = [name for name, values in vars(chunks[0]).items() if values is not None]
            whole = {name: np.concatenate([vars(c)[name] for c in chunks]) for name in names}
            bounds = [0, *cuts, len(whole["row"])]

            def member(team):
                lo, hi = bounds[team.rank : team.rank + 2]
                own = replace(chunks[0], **{name: v[lo:hi] for name, v in whole.items()})
                own = [own] if hi > lo else []
                with Processes(own, ties, scratch, length=bounds[-1], team=team) as held:
                    return work(held.objective(), design, scratch)

            return together(len(cuts) + 1, member)

    return run


# Empty runs at either end and between, and runs of one row that lie wholly within a tie.
@pytest.mark.parametrize("cuts", [(0, 5, 6, 7, 7, 130), (50, 100, 101, 240)])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, event) ~ x + z + strata(site)", {"frequencies": "copies"}),
        ("Surv(start, time, event) ~ x + z", {"weights": "w", "cluster": "id"}),
        ("Surv(start, time, event) ~ x + far + strata(site)", {"ties": "breslow"}),
    ],
)
def test_any_cuts_give_the_fit_in_memory(shared, formula, options, cuts):
    def work(likelihood, design, scratch):
        estimate = _engine.maximise(likelihood, init=None, max_iter=100)
        robust = robust_variance(likelihood, design, estimate, scratch)
        return np.hstack([estimate.coef, estimate.loglik, *robust.sandwich.covariance()])

    fit = cj.coxph(formula, table(), robust=True, **options)
    found = shared(formula, cuts, work, **options)
    assert_allclose(found[0], np.hstack([fit.coef, fit.loglik, *fit.cov.to_numpy()]), rtol=1e-9)
    for other in found[1:]:
        assert_array_equal(other, found[0])


def test_what_a_member_sends_does_not_depend_on_its_rows(shared):
    def work(likelihood, *_):
        before = likelihood.backend.team.sent
        likelihood.with_information(likelihood.at(np.array([0.1, 0.2])))
        return likelihood.backend.team.sent - before

    few, many = shared("Surv(time, event) ~ x + z", (3,), work)
    assert few == many < 120  # two columns are padded to 8


def test_overflow_in_one_run_is_seen_by_all(shared):
    def work(likelihood, *_):
        with pytest.raises(cj.DataError, match="overflow"):
            likelihood.at(np.array([1e3, 0]))

    shared("Surv(time, event) ~ x + z", (0, 100), work)


def test_members_that_step_apart_are_stopped(shared):
    def work(likelihood, *_):
        with pytest.raises(ValueError, match="different steps"):
            likelihood.at(np.array([0.01 * likelihood.backend.team.rank, 0]))
        return likelihood.at(np.array([0.1 + 1e-15 * likelihood.backend.team.rank, 0])).coef

    assert_array_equal(*shared("Surv(time, event) ~ x + z", (100,), work))


def test_dealing_brings_each_key_to_one_member(monkeypatch):
    set_limits(monkeypatch, dealt_values=40)
    keys = [np.arange(-10, n - 10) * 3 for n in (50, 0, 20)]

    def work(team):
        own = keys[team.rank]
        dealt = list(team.deal([(own, own[:, None] / 2)]))
        assert all((values[:, 0] == some / 2).all() for some, values in dealt)
        return np.concatenate([some for some, _ in dealt])

    found = together(3, work)
    assert_array_equal(np.sort(np.concatenate(found)), np.sort(np.concatenate(keys)))
    assert sum(len(set(own)) for own in found) == 50


def test_turns_keep_their_order_and_their_failures():
    def work(team):
        return list(team.in_turn(lambda i: None if i == 1 else np.array([i, team.rank]), 5))

    for found in together(3, work):
        assert [r if r is None else list(r) for r in found] == [
            [0, 0],
            None,
            [2, 2],
            [3, 0],
            [4, 1],
        ]
