"""Shared links, against cases worked out by hand."""

import json

import pytest

import fedqueue as fq


def one_round(fleet):
    return fq.simulate_federation(fleet, fq.FedAvg(steps=1), updates=fleet.clients).jobs


@pytest.mark.parametrize(
    ("transfers", "delivered"),
    [(1, [1, 2, 3, 4, 5]), (2, [2, 2, 4, 4, 5]), (3, [3, 3, 3, 5, 5]), (5, [5] * 5), (None, [5] * 5)],
)
def test_a_broadcast_goes_in_batches_of_server_transfers(transfers, delivered):
    fleet = fq.Fleet([10] * 5, model_bytes=6, server_bandwidth=6, server_transfers=transfers)
    jobs = one_round(fleet)
    assert jobs["delivered"].tolist() == pytest.approx(delivered)


def test_each_direction_has_its_own_queue():
    fleet = fq.Fleet([0.5, 2.25, 1], model_bytes=1, server_bandwidth=1, server_transfers=1)
    jobs = one_round(fleet)
    assert jobs["finished"].tolist() == pytest.approx([1.5, 4.25, 4])
    assert jobs["arrived"].tolist() == pytest.approx([2.5, 6, 5])


def test_a_slow_client_holds_its_turn():
    links = {"model_bytes": 4, "down_bandwidth": [1, 8], "server_bandwidth": 4, "server_transfers": 1}
    assert one_round(fq.Fleet([1, 1], **links))["delivered"].tolist() == pytest.approx([4, 5])


def test_only_a_fleet_that_needs_it_is_saved_in_the_newer_format(tmp_path):
    path, links = tmp_path / "fleet.json", {"model_bytes": 1, "server_bandwidth": 1}
    for transfers, version in [(None, 1), (3, 2)]:
        fq.Fleet([1], server_transfers=transfers, **links).scaled(4).save(path)
        saved = json.loads(path.read_text())
        assert saved["format"] == f"fedqueue fleet {version}"
        assert ("server_transfers" in saved) == (version == 2)
        assert fq.Fleet.load(path).server_transfers == transfers


@pytest.mark.parametrize(
    "settings", [{"server_transfers": 2}, {"server_transfers": 0.5, "server_bandwidth": 1}]
)
def test_bad_server_transfers_are_refused(settings):
    with pytest.raises(ValueError, match="server_transfers"):
        fq.Fleet([1], model_bytes=1, **settings)
