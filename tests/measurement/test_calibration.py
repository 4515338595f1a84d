"""Calibration recovers a known fleet, and comparison gives values that can be worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fedqueue as fq
from fedqueue.measurement import calibrate, compare_logs, write_log

TRUTH = fq.Fleet(
    np.linspace(0.01, 0.03, 8),
    jitter="lognormal",
    spread=0.2,
    latency=0.01,
    send_time=0.05,
    receive_time=0.17,
    aggregate_time=0.02,
    merge_time=0.01,
)
TABLE = """client,dispatched,received
Lyon,2025-03-19T23:59:50,2025-03-19T23:59:54
007,2025-03-19T23:59:50.5,2025-03-20T00:00:00.5
Lyon,2025-03-20T00:00:03,2025-03-20T00:00:09
007,2025-03-20T00:00:03.5,2025-03-20T00:00:13.5
"""


@pytest.mark.parametrize("strategy", [fq.FedAvg(5), fq.FedAsync(5), fq.FedCompass()])
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_small_busy_run_recovers_the_fleet_and_predicts_a_large_one(strategy, symmetric):
    log = fq.simulate_federation(TRUTH, strategy, updates=1600).events
    fleet = calibrate(log, pooled=True, symmetric=symmetric)
    if symmetric:
        assert fleet.latency == pytest.approx(TRUTH.latency)
    assert fleet.step_time == pytest.approx(TRUTH.step_time, rel=0.06)
    assert fleet.jitter.std() == pytest.approx(0.2, rel=0.1)
    assert (fleet.send_time, fleet.receive_time) == pytest.approx((0.05, 0.17), rel=0.01)
    real, predicted = (
        fq.simulate_federation(each.scaled(200), strategy, updates=2000) for each in (TRUTH, fleet)
    )
    assert predicted.makespan == pytest.approx(real.makespan, rel=0.04)


def test_replies_that_leave_together_count_as_merging():
    # The log shows a send every second, but nothing leaves until all four replies are ready.
    fleet = fq.Fleet([0.01] * 4, send_time=1, receive_time=2)
    log = fq.simulate_federation(fleet, fq.FedAvg(), updates=40).events
    moved = log["event"].str.startswith("client") & (log["version"] > 0)
    log.loc[moved, "time"] += 3 - log["client"]
    found = calibrate(log.sort_values("time", kind="stable"), symmetric=True)
    assert (found.merge_time, found.send_time) == pytest.approx((0.75, 0.25))


def test_an_idle_server_is_not_blamed_for_a_slow_uplink(tmp_path):
    truth = fq.Fleet(
        [30, 41, 53], model_bytes=10, up_bandwidth=[5, 2, 1], jitter="lognormal", names=["a", "b", "c"]
    )
    write_log(fq.simulate_federation(truth, fq.FedAsync(), updates=600).events, tmp_path / "log.csv")
    fleet = calibrate(tmp_path / "log.csv")
    assert fleet.receive_time < 0.1
    assert 2 * fleet.latency + fleet.receive_time == pytest.approx([2, 5, 10], rel=0.02)
    assert fleet.names == truth.names


def test_a_wait_for_a_deadline_is_not_taken_for_aggregation():
    truth = replace(TRUTH, step_time=np.linspace(5, 15, 8), spread=0.4)
    fleet = calibrate(fq.simulate_federation(truth, fq.FedCompass(deadline_factor=2), updates=800).events)
    assert (fleet.aggregate_time, fleet.merge_time) == pytest.approx((0.02, 0.01), rel=0.2)


def test_a_log_of_the_server_alone_counts_transfer_as_training():
    events = fq.simulate_federation(fq.Fleet([1, 3], latency=0.5), fq.FedAsync(2), updates=20).events
    assert calibrate(events[~events["event"].str.startswith("client")]).step_time.tolist() == [1.5, 3.5]


@pytest.mark.parametrize("form", ["file", "spreadsheet", "frame"])
def test_a_plain_table(tmp_path, form):
    path = tmp_path / "table.csv"
    if form == "spreadsheet":
        text = TABLE.replace("client,dispatched,received", "Run 3\n Site ;Dispatch Time;Return Time")
        path.write_text(text.replace(",", ";"), encoding="utf-16")
    else:
        path.write_text(TABLE)
    fleet = calibrate(pd.read_csv(path, dtype=str) if form == "frame" else path)
    assert (fleet.names, fleet.step_time.tolist()) == (("Lyon", "007"), [5, 10])
    assert [row.tolist() for row in fleet.jitter] == [[0.8, 1.2], [1, 1]]
    assert (fleet.send_time, fleet.aggregate_time) == (0.5, 2)


def test_a_job_that_queued_is_timed_from_the_end_of_the_one_before():
    table = pd.DataFrame({"client": "a", "dispatched": [0, 0], "received": [4, 8], "steps": 2})
    assert calibrate(table, overlap="queued").step_time.tolist() == [2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,0,1\na,3,2", "line 3.*received after"),
        ("a,0,1\na,0,1", "line 3.*same time"),
        ("a,0,", "line 2.*empty"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, rows, message):
    (tmp_path / "table.csv").write_text(f"client,dispatched,received\n{rows}\n")
    with pytest.raises(ValueError, match=message):
        calibrate(tmp_path / "table.csv")


def log_of(*step_time):
    return fq.simulate_federation(fq.Fleet(step_time), fq.FedAsync(), updates=len(step_time) ** 2).events


def test_a_log_is_at_no_distance_from_itself():
    assert compare_logs(log_of(1, 2, 3), log_of(1, 2, 3)).to_frame().to_numpy() == pytest.approx(0, abs=1e-12)


def test_divergences_of_logs_that_share_half_their_events():
    # Of the four events, S1 and S2 are at time 0 in both logs, and S3 and S4 fall into different bins.
    result = compare_logs(log_of(4), log_of(1), bins=(2, 1), smoothing=0.2)
    assert result.jensen_shannon == pytest.approx(math.log(2) / 2)
    assert result.bhattacharyya == pytest.approx(math.log(2))
    assert result.kullback_leibler == pytest.approx(2 * (0.225 - 0.025) * math.log(0.225 / 0.025))
    assert result.makespan_error == -0.75
    assert compare_logs(log_of(4), log_of(1), smoothing=0).kullback_leibler == math.inf


def test_the_error_in_staleness():
    # The staleness is 0, 1, 1, 1 with equal speeds, and always 0 if one client does all the work.
    result = compare_logs(log_of(1, 1), log_of(1, 9))
    assert (result.staleness_distance, result.staleness_error) == (0.75, 1)


def test_half_of_a_round_trip_is_the_latency():
    table = pd.DataFrame({"client": ["z", "a"], "seconds": [1, 2], "delay": [3, 0]})
    assert calibrate(table).latency.tolist() == [1.5, 0]
