from functools import partial

import jax
import numpy as np
import pytest

from coxjax._core import scan


@pytest.mark.parametrize("route", [scan.serial_scan, scan.parallel_scan])
@pytest.mark.parametrize("shape", [(37,), (37, 3)])
def test_both_routes_follow_the_recurrence(route, shape):
    rng = np.random.default_rng(0)
    decay, values = rng.random(37) * (rng.random(37) > 0.2), rng.normal(size=shape)
    want, state = [], 0
    for a, b in zip(decay, values, strict=True):
        state = a * state + b
        want.append(state)
    with jax.enable_x64(True):
        got = jax.jit(partial(route, step=scan._add, reverse=False))(
            scan.per_row(decay, values), values
        )
    np.testing.assert_allclose(got, want, rtol=1e-12)


def test_cumlogsumexp_restarts_and_never_overflows():
    x = np.array([-np.inf, -np.inf, -900, 800, 799, -700, -701, 5.0])
    restart = np.arange(8) == 5
    want = np.concatenate([np.logaddexp.accumulate(x[:5]), np.logaddexp.accumulate(x[5:])])
    with jax.enable_x64(True):
        np.testing.assert_allclose(scan.cumlogsumexp(x, restart), want, rtol=1e-14)


def test_derivatives_and_batching_follow_the_matrix_of_the_recurrence():
    rng = np.random.default_rng(1)
    decay, values = rng.random((2, 6)).astype("f4"), rng.normal(size=6).astype("f4")
    matrices = [np.linalg.inv(np.eye(6) - np.diag(a[1:], -1)) for a in decay]
    for jacobian in (jax.jacfwd, jax.jacrev):
        got = jax.jit(jax.vmap(jacobian(scan.linear_scan, 1), (0, None)))(decay, values)
        np.testing.assert_allclose(got, matrices, rtol=1e-5, atol=1e-7)
