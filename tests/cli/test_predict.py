import json
import re
import shlex
from pathlib import Path

import pytest

import fedqueue as fq
from fedqueue.cli import main
from fedqueue.measurement import write_log

ROOT = Path(__file__).parents[2]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command beside the log of four clients whose jobs of two steps take 2 s."""
    monkeypatch.chdir(tmp_path)
    write_log(fq.simulate_federation(fq.Fleet([1.0] * 4), fq.FedAvg(2), updates=20).events, "log.csv")
    return lambda line: (main(["predict", *line.split()]), *capsys.readouterr())


@pytest.mark.parametrize(
    ("flags", "makespan"),
    [("", 6), ("--steps 5", 15), ("--set sample=6 --set online-only=True", 12), ("--cores 4", 18)],
)
def test_json_gives_the_duration_of_whole_rounds(command, flags, makespan):
    status, out, err = command(f"log.csv --strategy fedavg --clients 12 --updates 36 --json {flags}")
    report = json.loads(out)
    assert (status, err, report["format"], report["clients"]) == (0, "", "fedqueue predict 1", 12)
    assert report["low"] < report["makespan"] == pytest.approx(makespan) and makespan < report["high"]


def test_the_plot_and_the_fleet_are_written(command):
    status, out, _ = command(
        "log.csv --strategy FedAvg --set sample=6 --clients 9 --updates 12 --plot p.png --fleet f"
    )
    assert status == 0 and "The bottleneck is local training" in out
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert fq.Fleet.load("f").clients == 9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("log.csv --strategy FedAvf", "did you mean 'fedavg'"),
        ("log.csv --strategy FedBuff --set bufer=3", "did you mean 'buffer'"),
        ("log.csv --strategy FedAvg --fleet log.csv", "also an input"),
        ("log.csv cut.csv --strategy FedAvg --plot p.png", "cut.csv is too short or was cut off"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(command, line, message):
    Path("cut.csv").write_text("".join(Path("log.csv").read_text().splitlines(keepends=True)[:15]))
    status, out, err = command(f"{line} --updates 8")
    assert (status, out) == (1, "") and message in err
    assert sorted(path.name for path in Path().iterdir()) == ["cut.csv", "log.csv"]


def test_the_guide_shows_what_the_command_prints(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    page = (ROOT / "book" / "howto" / "predict.md").read_text(encoding="utf-8")
    line, shown = re.search(r"```console\n\$ fedqueue (.*?)\n(.*?)```", page, re.S).groups()
    assert main(shlex.split(line)) == 0
    digits = re.compile(r"\d+(\.\d+)?")
    assert digits.sub("#", capsys.readouterr().out).split()[:40] == digits.sub("#", shown).split()[:40]
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    assert names["p"].makespan == pytest.approx(float(re.search(r"updates: ([\d.]+) s", shown)[1]), rel=0.03)


def test_the_steps_are_those_of_the_log_that_trains(command):
    write_log(fq.simulate_federation(fq.Fleet([1e-4] * 4), fq.FedAvg(50), updates=20).events, "probe.csv")
    _, out, _ = command("probe.csv log.csv --strategy FedAvg --updates 12 --json")
    assert json.loads(out)["makespan"] == pytest.approx(6)


def test_fedcompass_takes_its_steps_from_the_log(command):
    run = fq.simulate_federation(fq.Fleet([1, 1.3, 2.1, 7]), fq.FedCompass(20, 100), updates=40)
    write_log(run.events, "compass.csv")
    _, out, _ = command("compass.csv --strategy FedCompass --updates 40 --json")
    assert json.loads(out)["makespan"] == pytest.approx(run.makespan, rel=0.1)
    _, out, _ = command("compass.csv --strategy FedCompass --updates 40 --set max_steps=10 --json")
    assert "up to 100 steps" in out


def test_parallel_jobs_may_end_at_the_same_time(command):
    rows = [f"{name},{10 * k + late},{10 * k + 6}" for name in "abc" for k in range(6) for late in (0, 1)]
    Path("jobs.csv").write_text("\n".join(["client,dispatched,received", *rows]))
    assert command("jobs.csv --strategy FedAsync --updates 30 --overlap parallel")[0] == 0
    assert "--overlap parallel" in command("jobs.csv --strategy FedAsync --updates 30")[2]
