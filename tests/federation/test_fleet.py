import math

import numpy as np
import pandas as pd
import pytest

import fedqueue as fq

EVERYTHING = {
    "names": ["Zürich", "007"],
    "slowdown": [[1, 2], [3]],
    "jitter": [[0.9, 1.1], [1.0]],
    "model_bytes": 10,
    "latency": [0.1, 0.2],
    "up_bandwidth": [5, 6],
    "server_bandwidth": 8,
    "uptime": 50,
    "downtime": 2,
    "outages": [(1, 80, math.inf)],
    "timeout": 30,
}


def test_a_saved_fleet_runs_like_the_original(tmp_path):
    fleet = fq.Fleet([1, 2], **EVERYTHING)
    fleet.save(tmp_path / "fleet.json")
    logs = [
        fq.simulate_federation(each, fq.FedAsync(), updates=60).events
        for each in (fleet, fq.Fleet.load(tmp_path / "fleet.json"))
    ]
    pd.testing.assert_frame_equal(*logs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not a fleet"),
        ('{"format": "fedqueue fleet 9"}', "format"),
        ('{"format": "fedqueue fleet 1"}', "step_time"),
        ('{"format": "fedqueue fleet 1", "step_time": [1], "latancy": 1}', "did you mean 'latency'"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, text, message):
    (tmp_path / "fleet.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        fq.Fleet.load(tmp_path / "fleet.json")


def test_scaling_repeats_the_clients_and_keeps_the_server():
    fleet = fq.Fleet([1, 2], **EVERYTHING).scaled(5)
    assert fleet.step_time.tolist() == [1, 2, 1, 2, 1]
    assert fleet.names == ("Zürich", "007", "Zürich (2)", "007 (2)", "Zürich (3)")
    assert fleet.slowdown[3].tolist() == [3]
    assert [client for client, _, _ in fleet.outages] == [1, 3]
    assert fleet.server_bandwidth == 8


@pytest.mark.parametrize(
    "settings",
    [
        {"step_time": []},
        {"step_time": [1, 0]},
        {"step_time": range(1, 10**10)},
        {"names": ["one"]},
        {"slowdown": [[1]]},
        {"slowdown": [[1], []]},
        {"jitter": 0.12},
        {"jitter": "normal"},
        {"jitter": [1, -1]},
        {"latency": [1, 2, 3]},
        {"up_bandwidth": 5},
        {"send_time": np.nan},
        {"uptime": 5},
        {"outages": [(2, 0, 1)]},
        {"outages": [(0, 3, 1)]},
        {"loss": 1.5},
        {"timeout": 0},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        fq.Fleet(**{"step_time": [1, 2], **settings})
