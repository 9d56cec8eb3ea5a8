"""The laws of the draws."""

import numpy as np
import pytest

from coxjax._analyses.resampling import draws

STRATUM = np.array([2, 0, 1, 0, 2, 2, 0, 2])
COPIES = np.array([1.0, 3, 2, 1, 4, 1, 2, 2])


@pytest.mark.parametrize("stratum", [STRATUM, 0 * STRATUM], ids=["strata", "plain"])
@pytest.mark.parametrize("copies", [COPIES**0, COPIES, 1e6 * COPIES], ids=["one", "few", "many"])
def test_counts_are_multinomial_within_strata(copies, stratum):
    counts = np.array([*map(draws.seeded(draws.multinomial(copies, stratum), 1), range(2000))])
    member = stratum[:, None] == np.unique(stratum)
    assert (counts @ member == copies @ member).all()
    share = copies / np.bincount(stratum, copies)[stratum]
    variance = copies * (1 - share)
    assert (abs(counts.mean(axis=0) - copies) <= 4 * np.sqrt(variance / 2000)).all()
    np.testing.assert_allclose(counts.var(axis=0), variance, rtol=0.15)


def test_bayesian_weights_are_dirichlet_within_strata():
    weights = np.array([*map(draws.seeded(draws.dirichlet(COPIES, STRATUM), 1), range(4000))])
    size = np.bincount(STRATUM, COPIES)[STRATUM]
    shares, mean = weights * COPIES / size, COPIES / size
    np.testing.assert_allclose(shares @ (STRATUM[:, None] == np.arange(3)), 1)
    np.testing.assert_allclose(shares.mean(axis=0), mean, atol=0.01)
    np.testing.assert_allclose(shares.var(axis=0), mean * (1 - mean) / (size + 1), 0.15, 1e-20)


@pytest.mark.parametrize("copies", [COPIES**0, COPIES, 1001 * COPIES])
def test_groups_divide_the_units_evenly(copies):
    gone = copies - np.array([*map(draws.without_groups(copies, 3, 1), range(3))])
    assert gone.min() >= 0
    assert np.ptp(gone.sum(axis=1)) <= 1
    np.testing.assert_array_equal(gone.sum(axis=0), copies)
