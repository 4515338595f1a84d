import numpy as np
import pytest

from fedqueue.learning import split_by_labels, split_dirichlet, split_homogeneous

LABELS = np.arange(3000) % 10


def counts(parts, labels=LABELS):
    return np.array([np.bincount(labels[part], minlength=labels.max() + 1) for part in parts])


def test_homogeneous():
    parts = split_homogeneous(LABELS, 7)
    assert sorted(np.concatenate(parts)) == list(range(3000))
    assert set(counts(parts).ravel()) == {42, 43}


@pytest.mark.parametrize("concentration", [1e-4, 0.5, 100])
def test_dirichlet_is_disjoint_complete_and_leaves_nobody_short(concentration):
    parts = split_dirichlet(LABELS, 50, concentration=concentration, min_size=20)
    assert sorted(np.concatenate(parts)) == list(range(3000))
    assert min(map(len, parts)) >= 20


def test_dirichlet_shares_have_the_right_variance():
    shares = np.array([counts(split_dirichlet(LABELS, 5, seed)) / 300 for seed in range(100)])
    assert shares.var() == pytest.approx(0.2 * 0.8 / (5 * 0.5 + 1), rel=0.1)


def test_labels_go_round_in_a_cycle():
    held = [set(LABELS[part]) for part in split_by_labels(LABELS, 20)]
    assert held[:5] == [{0, 1, 2}, {3, 4, 5}, {6, 7, 8}, {9, 0, 1}, {2, 3, 4}]
    assert np.array_equal(counts(split_by_labels(LABELS, 10, per_client=1)), 300 * np.eye(10))


def test_uneven_cycle_gives_equal_disjoint_parts():
    labels = np.arange(10_000) % 100
    parts = split_by_labels(labels, 30, per_client=31)
    assert ((counts(parts, labels) == 10).sum(axis=1) == 31).all()
    assert len(set(np.concatenate(parts))) == 30 * 310


def test_impossible_splits_are_refused():
    with pytest.raises(ValueError, match="min_size"):
        split_dirichlet(LABELS, 301)
    with pytest.raises(ValueError, match="cannot cover"):
        split_by_labels(LABELS, 3)
    with pytest.raises(ValueError, match="labels"):
        split_dirichlet([0.5, 1], 1, min_size=1)
