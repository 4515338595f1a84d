import numpy as np
import pandas as pd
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


@pytest.mark.parametrize(("classes", "least"), [(10, 10), (2, 10), (10, 80), (40, 10)])
def test_a_smaller_concentration_gives_more_skew(classes, least):
    labels, shares = np.arange(12_000) % classes, []
    for concentration in (10, 0.5, 0.1, 0.01, 0.001):
        parts = split_dirichlet(labels, 150, concentration=concentration, min_size=least)
        assert np.array_equal(np.sort(np.concatenate(parts)), np.arange(12_000))
        held = counts(parts, labels)
        assert held.sum(axis=1).min() >= least
        shares.append((held.max(axis=1) / held.sum(axis=1)).mean())
    assert shares == sorted(shares)
    assert shares[-1] > 0.9


def test_a_split_that_needs_no_topping_up_is_the_plain_draw():
    rng = np.random.default_rng(3)
    classes = [rng.permutation(np.flatnonzero(label == LABELS)) for label in range(10)]
    cut = [
        np.split(rows, np.rint(300 * rng.dirichlet([0.5] * 4).cumsum()[:3]).astype(int)) for rows in classes
    ]
    for client, part in enumerate(split_dirichlet(LABELS, 4, seed=3)):
        assert np.array_equal(part, rng.permutation(np.concatenate([pieces[client] for pieces in cut])))


@pytest.mark.parametrize(
    "labels", [LABELS[:, None], LABELS.astype(float), pd.Series(LABELS).map("class {}".format)]
)
def test_classes_in_any_form(labels):
    assert all(map(np.array_equal, split_dirichlet(labels, 5), split_dirichlet(LABELS, 5)))


@pytest.mark.parametrize("targets", [np.linspace(0, 1, 3000), np.zeros((3000, 4), int)])
def test_other_targets_are_dealt_evenly_at_random(targets):
    parts = split_homogeneous(targets, 7)
    assert sorted(np.concatenate(parts)) == list(range(3000))
    assert set(map(len, parts)) == {428, 429}
    assert not np.array_equal(parts[0], split_homogeneous(targets, 7, seed=1)[0])
