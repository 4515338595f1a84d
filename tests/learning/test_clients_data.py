import numpy as np
import pytest

from fedqueue.learning.clients_data import read_clients_data


@pytest.mark.parametrize(("classes", "clients", "held"), [(10, 5, 3), (2, 4, 1), (10, 2, 5)])
def test_a_split_by_labels_is_skewed_and_covers_every_class(tmp_path, classes, clients, held):
    labels = np.arange(200) % classes
    np.savez(tmp_path / "rows.npz", x_train=np.ones((200, 3)), y_train=labels)
    _, split, _ = read_clients_data(str(tmp_path / "rows.npz"), "abcde"[:clients], "labels", 0, 0.5, False)
    assert [len(set(labels[rows])) for rows in split] == [held] * clients
    assert len(set(labels[np.concatenate(split)])) == classes
