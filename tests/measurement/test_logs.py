import json
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pandas as pd
import pytest

import fedqueue as fq
from fedqueue.federation import check_log, schedule_of, write_trace
from fedqueue.measurement import Recorder, read_log, write_log


def small_run(strategy, **settings):
    fleet = fq.Fleet(
        [1, 1.7, 3.1], jitter="lognormal", spread=0.5, latency=0.1, receive_time=0.01, **settings
    )
    return fq.simulate_federation(fleet, strategy, updates=80)


@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz"])
def test_a_log_survives_a_file(tmp_path, name):
    events = small_run(fq.FedCompass(), names=["=1+1", "007", "NA"], loss=0.1, timeout=60).events
    write_log(events, tmp_path / name)
    pd.testing.assert_frame_equal(read_log(tmp_path / name), events.astype({"name": str}), check_exact=True)
    if name == "log.csv":
        assert ",=1+1" not in (tmp_path / name).read_text()


@pytest.mark.parametrize("strategy", [fq.FedAvg(), fq.FedAsync(), fq.FedBuff(buffer=5), fq.FedCompass()])
def test_three_columns_are_enough_to_recover_the_staleness(tmp_path, strategy):
    run = small_run(strategy)
    run.events[["time", "event", "client"]].to_csv(tmp_path / "log.csv", index=False)
    columns = ["time", "client", "base_version", "version"]
    recovered = schedule_of(read_log(tmp_path / "log.csv")).to_frame()[columns]
    pd.testing.assert_frame_equal(recovered, run.schedule.to_frame()[columns])


def test_a_late_update_is_told_from_a_newer_one_that_waits_in_another_group(tmp_path):
    fleet = fq.Fleet(range(1, 25), jitter="exponential", receive_time=0.01)
    events = fq.simulate_federation(fleet, fq.FedCompass(1, 3), updates=1500).events
    events[["time", "event", "client"]][events["event"] != "discard"].to_csv(
        tmp_path / "log.csv", index=False
    )
    recovered = schedule_of(read_log(tmp_path / "log.csv")).base_version
    # At the very end, the log cannot show which of the two was used.
    assert (recovered == schedule_of(events).base_version)[:1400].all()


def test_recorders_of_two_processes_merge(tmp_path):
    clock = count(1000).__next__
    server, site = Recorder(clock), Recorder(clock)
    for _ in range(2):
        server.record("server_send", "Lyon", steps=5)
        site.record("client_receive", "Lyon")
        site.record("client_send", "Lyon")
        server.record("server_receive", "Lyon")
        server.aggregate(["Lyon"])
    server.save(tmp_path / "server.csv")
    site.save(tmp_path / "site.csv")
    log = read_log(tmp_path / "server.csv", tmp_path / "site.csv")
    assert log["time"].tolist() == list(range(10))
    assert log["version"].tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 1, 2]
    assert set(zip(log["name"], log["client"], log["steps"], strict=True)) == {("Lyon", 0, 5)}
    assert check_log(log, "asynchronous") == check_log(server.events, "asynchronous") == []


def test_client_numbers_that_a_spreadsheet_gave_a_point(tmp_path):
    (tmp_path / "log.csv").write_text("Time (ms);Event;Site\n500;Server send;1.0\n700;server_send;0.0\n")
    log = read_log(tmp_path / "log.csv")
    assert (log["client"].tolist(), log["time"].tolist()) == ([1, 0], pytest.approx([0, 0.2]))


def test_a_recorder_keeps_the_events_of_every_thread():
    recorder = Recorder()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda client: recorder.record("server_send", client), range(500)))
    assert sorted(recorder.events["client"]) == list(range(500))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,server_send,a,1\n1,sever_receive,a,1", "line 3.*did you mean 'server_receive'"),
        ("0,server_send,a,1\n1,server_receive,b,1", "line 3.*'b' belongs to no job"),
        ("0,server_send,a,1\n1,aggregate,a,1", "line 3.*belongs to no job"),
        ("0,client_send,a,1", "no server_send"),
        ("0,server_send,a,2", "line 2.*log_format 1 only"),
    ],
)
def test_a_bad_log_is_refused_with_its_line(tmp_path, rows, message):
    (tmp_path / "log.csv").write_text(f"time,event,client,log_format\n{rows}\n")
    with pytest.raises(ValueError, match=message):
        read_log(tmp_path / "log.csv")


def test_the_chrome_trace_has_a_span_for_each_phase(tmp_path):
    run = fq.simulate_federation(fq.Fleet([2], latency=0.5, names=['"Å"']), fq.FedAsync(), updates=1)
    write_trace(run.events, tmp_path / "trace.json")
    records = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    spans = [(each["name"], each["ts"], each["dur"]) for each in records if each["ph"] == "X"]
    assert spans == [("download", 0, 5e5), ("train", 5e5, 2e6), ("upload", 2.5e6, 5e5)]
    assert [each["args"]["name"] for each in records if each["name"] == "thread_name"] == ['"Å"']
    assert [each["ts"] for each in records if each["name"] == "aggregate"] == [3e6]


def test_a_recorders_clock_is_never_taken_for_a_spreadsheets_days(tmp_path):
    """A monotonic clock reads like this when its machine has been up for twelve hours."""
    recorder = Recorder(iter([43_000.0, 43_001.5, 43_002.0]).__next__)
    for event in ("server_send", "client_receive", "server_receive"):
        recorder.record(event, 0)
    recorder.save(tmp_path / "log.csv")
    assert read_log(tmp_path / "log.csv")["time"].diff()[1:].tolist() == [1.5, 0.5]
