import numpy as np
import pytest

from coxjax._engine.times import order_times


def distinct(times):
    return order_times(np.array(times, float)).new_time.sum()


@pytest.mark.parametrize("seed", range(3))
def test_the_order_is_that_of_a_plain_sort(seed):
    rng = np.random.default_rng(seed)
    # Whole numbers far from 0 beside tiny ones differ only in the bits that packing drops.
    time = np.concatenate([2.0**52 + rng.permutation(2000), rng.normal(size=2000), [0.0, -0.0]])
    strata = rng.integers(7, size=len(time))
    before = time.copy()
    order = order_times(time, strata)
    np.testing.assert_array_equal(order.row, np.lexsort((-time, strata)))
    np.testing.assert_array_equal(order.time, time[order.row])
    np.testing.assert_array_equal(time, before)


@pytest.mark.parametrize("unit", [1e-12, 1, 365.25, 1e9])
def test_rounding_ties_times_in_any_unit(unit):
    assert distinct(np.array([0.1 + 0.2, 0.3, 64.1 - 63.8, 0.30001, 2]) * unit) == 3
    assert distinct(np.array([0.3 - 0.1 - 0.2, 0, 1, 2]) * unit) == 3


def test_whole_numbers_and_really_tiny_times_stay_apart():
    assert distinct([0, 9e15, 9e15 + 1, 9e15 + 2]) == 4
    assert distinct(1.7e9 + np.arange(5) / 1000) == 5
    assert distinct(10.0 ** -np.arange(40)) == 40
