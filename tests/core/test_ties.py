import math

import jax
import numpy as np

from coxjax._core.likelihood import efron


def test_the_closed_form_equals_the_sum_with_two_derivatives():
    shares = [0, 1e-12, 1e-6, 1e-3, 0.05, 0.3, 0.9, 0.999, 1]
    cases = [(q, d) for q in shares for d in (1, 2, 3, 5, 6, 7, 8, 17, 100, 20_000)]
    want = []
    for share, count in cases:
        f = np.arange(count) / count
        odds = share * f / (1 - share * f)
        terms = np.log1p(-share * f), -odds, -(odds**2)
        want.append([math.fsum(term) / count for term in terms])

    def all_three(q, d):
        # The likelihood moves the share in proportion to itself, so these are what it feels.
        return efron(q, d), q * jax.grad(efron)(q, d), q * q * jax.grad(jax.grad(efron))(q, d)

    with jax.enable_x64(True):
        got = np.transpose(jax.jit(jax.vmap(all_three))(*np.array(cases, float).T))
    np.testing.assert_allclose(got, want, rtol=1e-10, atol=1e-15)
