import pytest
from flwr.supercore.task_identity import TaskIdentity

from examples.flower.fashion_app import client_app as example_client
from fedqueue.flower import _journal, client
from tests.flower.grid import TIME


@pytest.fixture(autouse=True)
def inside_a_server_app(monkeypatch, tmp_path):
    """Virtual time, an empty working folder, and the identity that Flower gives a ServerApp's process."""
    TIME.now = 0.0
    for module in (_journal, client, example_client):
        monkeypatch.setattr(module, "time", TIME)
    for name in ("_task_id", "_run_id", "_node_id"):
        monkeypatch.setattr(TaskIdentity, name, 1)
    monkeypatch.chdir(tmp_path)
