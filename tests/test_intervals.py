import numpy as np
import pytest
from scipy import stats

from fedqueue.intervals import Interval, every


def test_three_seeds_need_students_factor():
    # The mean is 2 and its standard error 1 / sqrt(3); tables give 4.303 for two degrees of freedom.
    interval = Interval.of([1, 2, 3])
    assert (interval.mean, interval.margin) == pytest.approx((2, 4.303 / 3**0.5), rel=1e-4)
    assert interval.above(0) is None
    peer = stats.ttest_1samp([1, 2, 3], 0).confidence_interval(0.99)
    assert Interval.of([1, 2, 3], comparisons=5).low == pytest.approx(peer.low)


def test_several_intervals_hold_together_as_often_as_they_say():
    draws = np.random.default_rng(0).normal(size=(600, 4, 3))
    missed = [any(Interval.of(row, comparisons=4).above() is not None for row in rows) for rows in draws]
    assert np.mean(missed) == pytest.approx(0.05, abs=0.025)


def test_each_test_has_three_outcomes():
    interval = Interval(2, 1, 3)
    assert [interval.above(x) for x in (0, 2, 3)] == [True, None, False]
    assert [interval.below(x) for x in (1, 2, 4)] == [False, None, True]
    assert [interval.within(*ends) for ends in ((1, 3), (2, 9), (4, 9))] == [True, None, False]
    assert [every(each) for each in ([True, np.True_], [True, None], [None, False], [])] == [
        True,
        None,
        False,
        None,
    ]


def test_one_seed_decides_nothing():
    assert Interval.of([5]).above() is None
    assert f"{Interval.of([5]):+.1f} and {Interval.around(5, 1):+.1f}" == "+5.0 (one seed) and +5.0 ± 1.0"
    with pytest.raises(ValueError, match="samples"):
        Interval.of([1, np.nan])
